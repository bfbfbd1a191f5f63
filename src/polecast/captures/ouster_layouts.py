"""The layouts of an Ouster's packets.

A packet has columns, and a column has a time, its number in the turn, a status, and a pixel for
each beam. The profile says what a pixel holds. Every profile but LEGACY also has a packet header
and a packet footer. The tests compare each layout with ouster-sdk's.
"""

import functools
from dataclasses import dataclass

import numpy as np

_HEADER_BYTES = 32
_FOOTER_BYTES = 32
_COLUMN_HEADER_BYTES = 12
_LEGACY_COLUMN_HEADER_BYTES = 16
_LEGACY_COLUMN_FOOTER_BYTES = 4
_MEASUREMENT_ID_AT = 8  # in a column
_LIDAR_PACKET_TYPE = 1
_BEAM_COUNTS = (16, 32, 64, 128, 256)
_USUAL_COLUMNS = 16
_LARGEST_UDP_BYTES = 65_535


@dataclass(frozen=True)
class Profile:
    """A pixel. Each return has 4 bytes, which begin with its range."""

    pixel_bytes: int
    range_bits: int
    reflectivity_at: tuple[int, ...]  # for each return
    range_unit_mm: int = 1
    reflectivity_type: str = "u1"


PROFILES = {
    # Before firmware 2.1, reflectivity fills both of its bytes.
    "LEGACY": Profile(12, 20, (4,), reflectivity_type="<u2"),
    "RNG19_RFL8_SIG16_NIR16": Profile(12, 19, (4,)),
    "RNG19_RFL8_SIG16_NIR16_ZONE16": Profile(12, 19, (4,)),
    "RNG19_RFL8_SIG16_NIR16_RGB16": Profile(16, 19, (3,)),
    "RNG19_RFL8_SIG16_NIR16_DUAL": Profile(16, 19, (3, 7)),
    "RNG19_RFL8_SIG16_ZONE16_DUAL": Profile(16, 19, (3, 7)),
    "RNG19_RFL8_SIG16_NIR16_RGB16_DUAL": Profile(20, 19, (3, 7)),
    "FIVE_WORD_PIXEL": Profile(20, 19, (3, 7)),
    "RNG15_RFL8_NIR8": Profile(4, 15, (2,), range_unit_mm=8),
    "RNG15_RFL8_WIN8": Profile(4, 15, (2,), range_unit_mm=8),
    "RNG15_RFL8_NIR8_ZONE16": Profile(8, 15, (2,), range_unit_mm=8),
    "RNG15_RFL8_NIR8_DUAL": Profile(8, 15, (2, 6), range_unit_mm=8),
    "FUSA_RNG15_RFL8_NIR8_DUAL": Profile(8, 15, (2, 6), range_unit_mm=8),
}


@dataclass(frozen=True, eq=False)
class Columns:
    """The valid columns of some packets."""

    packet_index: np.ndarray  # (C,)
    ids: np.ndarray  # (C,) the number in the turn
    times_ns: np.ndarray  # (C,) on the sensor's clock
    ranges_mm: np.ndarray  # (returns, H, C), and 0 for a miss
    reflectivity: np.ndarray  # (returns, H, C)


@dataclass(frozen=True)
class PacketLayout:
    """The packets of one sensor."""

    profile_name: str
    beams: int
    columns: int
    is_fusa: bool = False  # the header for functional safety orders its fields differently

    @property
    def is_legacy(self) -> bool:
        return self.profile_name == "LEGACY"

    @property
    def header_bytes(self) -> int:
        return 0 if self.is_legacy else _HEADER_BYTES

    @property
    def column_bytes(self) -> int:
        pixels_bytes = self.beams * PROFILES[self.profile_name].pixel_bytes
        if self.is_legacy:
            return _LEGACY_COLUMN_HEADER_BYTES + pixels_bytes + _LEGACY_COLUMN_FOOTER_BYTES
        return _COLUMN_HEADER_BYTES + pixels_bytes

    @property
    def packet_bytes(self) -> int:
        footer_bytes = 0 if self.is_legacy else _FOOTER_BYTES
        return self.header_bytes + self.columns * self.column_bytes + footer_bytes

    def frame_id(self, payload: bytes) -> int:
        """Return the number of the turn that a packet belongs to."""
        if self.is_legacy:
            return _integer(payload, 10, 2)
        return _integer(payload, 4, 4) if self.is_fusa else _integer(payload, 2, 2)

    def serial_number(self, payload: bytes) -> int:
        """Return the serial number in a packet, or 0 for the legacy profile, which has none."""
        return 0 if self.is_legacy else _integer(payload, 11 if self.is_fusa else 7, 5)

    def initialization_id(self, payload: bytes) -> int:
        """Return the number that changes whenever the sensor starts, or 0 as above."""
        return 0 if self.is_legacy else _integer(payload, 1 if self.is_fusa else 4, 3)

    def valid_columns(self, payloads: list[bytes]) -> Columns:
        """Decode packets of this layout, and leave out the columns that hold no measurement."""
        profile = PROFILES[self.profile_name]
        packets = np.frombuffer(b"".join(payloads), np.uint8).reshape(len(payloads), -1)
        body = packets[:, self.header_bytes :][:, : self.columns * self.column_bytes]
        columns = body.reshape(-1, self.column_bytes)
        status_at = self.column_bytes - _LEGACY_COLUMN_FOOTER_BYTES if self.is_legacy else 10
        valid = np.flatnonzero(columns[:, status_at] & 1)
        columns = columns[valid]

        pixels_at = _LEGACY_COLUMN_HEADER_BYTES if self.is_legacy else _COLUMN_HEADER_BYTES
        pixels = columns[:, pixels_at : pixels_at + self.beams * profile.pixel_bytes]
        pixels = pixels.reshape(len(valid), self.beams, profile.pixel_bytes)
        ranges = []
        reflectivity = []
        for slot, reflectivity_at in enumerate(profile.reflectivity_at):
            ranges.append(_field(pixels, 4 * slot, "<u4").T & (2**profile.range_bits - 1))
            reflectivity.append(_field(pixels, reflectivity_at, profile.reflectivity_type).T)
        return Columns(
            packet_index=valid // self.columns,
            ids=_field(columns, _MEASUREMENT_ID_AT, "<u2").astype(np.int64),
            times_ns=_field(columns, 0, "<i8"),
            ranges_mm=np.stack(ranges) * profile.range_unit_mm,
            reflectivity=np.stack(reflectivity),
        )


def _integer(payload: bytes, at: int, size: int) -> int:
    return int.from_bytes(payload[at : at + size], "little")


def _field(records: np.ndarray, at: int, type_code: str) -> np.ndarray:
    """Return the number at one offset in each of these (..., bytes) records."""
    return records[..., at : at + np.dtype(type_code).itemsize].view(type_code)[..., 0]


def is_ouster(payload: bytes) -> bool:
    """Return whether a packet has the size and the columns of some Ouster's."""
    for layout in _layouts_by_size().get(len(payload), ()):
        if not layout.is_legacy and payload[0] != _LIDAR_PACKET_TYPE:
            continue
        if layout.columns == _USUAL_COLUMNS:
            return True
        # Other counts give so many sizes that other traffic would match by chance.
        if layout.columns == 1:
            if not layout.is_legacy or payload.endswith(b"\xff" * _LEGACY_COLUMN_FOOTER_BYTES):
                return True
            continue
        first_at = layout.header_bytes + _MEASUREMENT_ID_AT
        first_id = _integer(payload, first_at, 2)
        if _integer(payload, first_at + layout.column_bytes, 2) == first_id + 1:
            return True
    return False


@functools.cache
def _layouts_by_size() -> dict[int, list[PacketLayout]]:
    one_of_each_size = {
        (name == "LEGACY", profile.pixel_bytes): name for name, profile in PROFILES.items()
    }
    layouts: dict[int, list[PacketLayout]] = {}
    for name in one_of_each_size.values():
        for beams in _BEAM_COUNTS:
            most_columns = _LARGEST_UDP_BYTES // PacketLayout(name, beams, 1).column_bytes
            for columns in range(1, most_columns + 1):
                layout = PacketLayout(name, beams, columns)
                layouts.setdefault(layout.packet_bytes, []).append(layout)
    return layouts
