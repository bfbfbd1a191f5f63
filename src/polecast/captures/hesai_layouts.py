"""The packet layouts of Hesai's spinning LiDARs, and the models that use each.

A packet has a header, blocks, and a tail with the time and the return mode. A block has an azimuth
and then a distance and a reflectivity for each laser. With several returns, neighbouring blocks
hold the returns of one firing. The offsets are those in Hesai's SDKs and in TIER IV's Nebula.
"""

import functools
from dataclasses import dataclass

import numpy as np

_START = b"\xee\xff"
_HEADERLESS_START = b"\xff\xee"
_PANDAR40_SIZES = (1256, 1260)  # each size also occurs with a sequence number of 4 bytes
_PANDAR40P_SIZES = (1262, 1266)
_BODY_CRC_BYTES = 4
_SAFETY_BYTES = 17
_HAS_SAFETY = 0x04  # a flag in the header's last byte
_HAS_CHOSEN_CHANNELS = 0x40  # likewise, in a QT128
_LEAST_CHANNEL_BYTES = 3  # distance and reflectivity; a confidence and other bytes may follow

# By the return mode in the tail.
_RETURNS = {
    **dict.fromkeys((0x33, 0x34, 0x35, 0x36, 0x37, 0x38), 1),
    **dict.fromkeys((0x39, 0x3A, 0x3B, 0x3C, 0x3E), 2),
    0x3D: 3,
}


@dataclass(frozen=True)
class _Tail:
    """Offsets from the start of the tail."""

    microseconds_at: int
    return_mode_at: int
    date_at: int | None
    least_bytes: int


@dataclass(frozen=True)
class _Protocol:
    """Offsets from the start of the header."""

    tail: _Tail
    header_bytes: int = 12
    lasers_at: int = 6  # the number of blocks follows
    distance_unit_at: int = 9
    has_body_crc: bool = False  # then a block for functional safety may also precede the tail


_PANDAR40_TAIL = _Tail(microseconds_at=10, return_mode_at=14, date_at=None, least_bytes=16)
_PANDAR_TAIL = _Tail(microseconds_at=10, return_mode_at=14, date_at=16, least_bytes=22)
_QT64_TAIL = _Tail(microseconds_at=12, return_mode_at=16, date_at=18, least_bytes=24)
_XT_TAIL = _Tail(microseconds_at=19, return_mode_at=10, date_at=13, least_bytes=24)
_128_TAIL = _Tail(microseconds_at=21, return_mode_at=12, date_at=15, least_bytes=26)

# By the two bytes after the start: a version, or else a Pandar64's lasers and blocks.
_PROTOCOLS = {
    (64, 6): _Protocol(_PANDAR_TAIL, header_bytes=8, lasers_at=2, distance_unit_at=5),
    (1, 3): _Protocol(_QT64_TAIL, distance_unit_at=4),
    (1, 4): _Protocol(_128_TAIL, has_body_crc=True),
    (3, 1): _Protocol(_QT64_TAIL),
    (3, 2): _Protocol(_128_TAIL, has_body_crc=True),
    (6, 1): _Protocol(_XT_TAIL),
}


@dataclass(frozen=True)
class Product:
    """A model, as far as its packets tell it."""

    name: str
    nominal_angles: str | None  # a key of hesai_angles.yaml; None if the packets fit several
    least_range_m: float  # nearer distances are noise, or codes for a blocked window


_PANDAR40 = Product("Pandar40", None, 0.3)
_PANDAR40P = Product("Pandar40P or 40M", "pandar40p", 0.3)
# By the protocol, the lasers and the blocks.
_PRODUCTS = {
    ((64, 6), 64, 6): Product("Pandar64", "pandar64", 0.3),
    ((1, 3), 128, 2): Product("Pandar128", None, 0.1),
    ((1, 4), 128, 2): Product("Pandar128 or OT128", None, 0.1),
    ((3, 1), 64, 4): Product("QT64", "qt64", 0.1),
    ((3, 2), 128, 2): Product("QT128", "qt128", 0.05),
    ((6, 1), 16, 8): Product("XT16", "xt16", 0.05),
    ((6, 1), 32, 8): Product("XT32", "xt32", 0.05),
    ((6, 1), 32, 6): Product("XT32M2X", "xt32m2x", 0.05),
}


@dataclass(frozen=True)
class Layout:
    """Where the fields of one sensor's packets are, in bytes from the packet's start."""

    product: Product
    packet_bytes: int
    lasers: int
    blocks: int
    distance_unit_m: float
    body_at: int
    azimuth_in_block_at: int
    channel_bytes: int
    tail_at: int
    tail: _Tail

    def return_mode(self, payload: bytes) -> int:
        """Return the byte that says which returns a packet holds."""
        return payload[self.tail_at + self.tail.return_mode_at]

    def returns(self, payload: bytes) -> int:
        """Return how many returns each firing of a packet has, or 0 if its mode makes no sense."""
        returns = _RETURNS.get(self.return_mode(payload), 0)
        return returns if returns and self.blocks % returns == 0 else 0

    def dtype(self) -> np.dtype:
        """Return a packet's record: `blocks`, each with `azimuth` and `channels`."""
        channel = np.dtype(
            {
                "names": ["distance", "reflectivity"],
                "formats": ["<u2", "u1"],
                "itemsize": self.channel_bytes,
            }
        )
        block = np.dtype(
            {
                "names": ["azimuth", "channels"],
                "formats": ["<u2", (channel, self.lasers)],
                "offsets": [self.azimuth_in_block_at, self.azimuth_in_block_at + 2],
            }
        )
        return np.dtype(
            {
                "names": ["blocks"],
                "formats": [(block, self.blocks)],
                "offsets": [self.body_at],
                "itemsize": self.packet_bytes,
            }
        )


def is_hesai(payload: bytes) -> bool:
    """Return whether a packet starts like those of Hesai's LiDARs, of any model."""
    if payload.startswith(_HEADERLESS_START):
        return len(payload) in _PANDAR40_SIZES + _PANDAR40P_SIZES
    return payload.startswith(_START)


def find_layout(payload: bytes) -> Layout | None:
    """Return a packet's layout, or None if it is damaged or from a model that is not read."""
    if not is_hesai(payload) or len(payload) < 12:
        return None
    if payload.startswith(_HEADERLESS_START):
        return _pandar40_layout(len(payload))
    return _layout_from_header(payload[:12], len(payload))


def unread_kind(payload: bytes) -> str | None:
    """Return words for the sensor that sent a Hesai packet, or None if the packet can be read."""
    if layout := find_layout(payload):
        if layout.returns(payload):
            return None
        mode = layout.return_mode(payload)
        return f"a Hesai {layout.product.name} in the unknown return mode 0x{mode:02x}"
    version = tuple(payload[2:4])
    if version == (3, 2) and len(payload) >= 12 and payload[11] & _HAS_CHOSEN_CHANNELS:
        return "a QT128 that sends only chosen channels"
    if version[:1] == (4,):
        return "a Hesai of the AT series"
    return f"a Hesai that sends {len(payload):,} bytes with protocol {'.'.join(map(str, version))}"


@functools.cache
def _pandar40_layout(size: int) -> Layout:
    has_date = size in _PANDAR40P_SIZES
    return Layout(
        product=_PANDAR40P if has_date else _PANDAR40,
        packet_bytes=size,
        lasers=40,
        blocks=10,
        distance_unit_m=0.004,
        body_at=0,
        azimuth_in_block_at=2,
        channel_bytes=3,
        tail_at=1240,
        tail=_PANDAR_TAIL if has_date else _PANDAR40_TAIL,
    )


@functools.lru_cache(maxsize=256)
def _layout_from_header(header: bytes, size: int) -> Layout | None:
    version = (header[2], header[3])
    protocol = _PROTOCOLS.get(version)
    flags = header[11]
    if protocol is None or (version == (3, 2) and flags & _HAS_CHOSEN_CHANNELS):
        return None
    lasers = header[protocol.lasers_at]
    blocks = header[protocol.lasers_at + 1]
    distance_unit_mm = header[protocol.distance_unit_at]
    if not (lasers and blocks and distance_unit_mm):
        return None

    before_tail_bytes = 0
    if protocol.has_body_crc:
        before_tail_bytes = _BODY_CRC_BYTES + (_SAFETY_BYTES if flags & _HAS_SAFETY else 0)
    # Firmware adds bytes to each channel. The packet's size tells how many, since everything
    # optional after the tail is shorter than one more byte for every channel.
    other_bytes = protocol.header_bytes + 2 * blocks + before_tail_bytes
    channel_bytes = (size - other_bytes - protocol.tail.least_bytes) // (lasers * blocks)
    if channel_bytes < _LEAST_CHANNEL_BYTES:
        return None

    unlisted = Product(f"LiDAR with {lasers} lasers", None, 0.1)
    return Layout(
        product=_PRODUCTS.get((version, lasers, blocks), unlisted),
        packet_bytes=size,
        lasers=lasers,
        blocks=blocks,
        distance_unit_m=distance_unit_mm / 1000,
        body_at=protocol.header_bytes,
        azimuth_in_block_at=0,
        channel_bytes=channel_bytes,
        tail_at=other_bytes + channel_bytes * lasers * blocks,
        tail=protocol.tail,
    )
