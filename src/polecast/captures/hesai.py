"""Turns the packets of Hesai's spinning LiDARs into points."""

import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from polecast.captures.hesai_angles import BeamAngles, find_angles
from polecast.captures.hesai_layouts import Layout, find_layout
from polecast.captures.spinning import Header, Packet, Rotation
from polecast.captures.sweeps import SensorModel, return_numbers, rings_from_lowest, sweep_points

_LEAST_SURVEYED = 100
_FULL_TURN = 36_000  # azimuths are in hundredths of a degree


class HesaiFormat:
    """The `PacketFormat` of one Hesai. Points have y at azimuth 0 and z up, as in its drivers."""

    clock_period_us = 10**6
    # Half a unit early, so that rounding never moves a column at exactly 0 to the sweep before.
    cut_deg = -0.005

    def __init__(self, name: str, recording: Path, sender: str) -> None:
        """`sender` is the sensor's address or topic, which may name its correction file."""
        self._name = name
        self._recording = recording
        self._sender = sender
        self._angles: dict[tuple[str, int], BeamAngles] = {}

    def header(self, payload: bytes) -> Header | None:
        """Return the packet's header, or None if the packet is damaged."""
        layout = find_layout(payload)
        if layout is None:
            return None
        returns = layout.returns(payload)
        (azimuth,) = struct.unpack_from("<H", payload, layout.body_at + layout.azimuth_in_block_at)
        if not returns or azimuth > _FULL_TURN:
            return None
        (fraction_us,) = struct.unpack_from(
            "<I", payload, layout.tail_at + layout.tail.microseconds_at
        )
        clock_us = _second_of_hour(payload, layout) * 10**6 + fraction_us
        has_seconds = layout.tail.date_at is not None
        return Header(clock_us, azimuth / 100, (layout, returns), has_seconds)

    def packets_needed(self, first_payload: bytes) -> int:
        """Return how many packets `identify` should see."""
        return _LEAST_SURVEYED

    def identify(self, payloads: Sequence[bytes], rotation: Rotation) -> "_Hesai":
        """Return the model that sent these packets, which all have one mode."""
        layout = find_layout(payloads[0])
        assert layout is not None  # `header` has accepted the packet
        key = (layout.product.name, layout.lasers)
        if key not in self._angles:  # a change of the return mode does not ask again
            self._angles[key] = find_angles(self._name, self._recording, self._sender, layout)
        return _Hesai(layout, layout.returns(payloads[0]), self._angles[key], rotation)


def _second_of_hour(payload: bytes, layout: Layout) -> int:
    """The rest of the date is not needed, since stamps are on the recording computer's clock."""
    if layout.tail.date_at is None:
        return 0
    date_at = layout.tail_at + layout.tail.date_at
    date = payload[date_at : date_at + 6]
    year, month, _, _, minute, second = date
    if year == month == 0:  # newer firmware may count seconds since 1970 instead
        return int.from_bytes(date, "big") % 3600
    return 60 * minute + second


class _Hesai:
    def __init__(
        self, layout: Layout, returns: int, angles: BeamAngles, rotation: Rotation
    ) -> None:
        self._layout = layout
        self._returns = returns
        self._angles = angles
        self._rings = rings_from_lowest(angles.elevations_deg)
        columns = layout.blocks // returns
        self._column_offsets_us = np.arange(columns) * rotation.interval_us / columns
        self.description = SensorModel(
            f"Hesai {layout.product.name}",
            rate_hz=rotation.rate_hz,
            azimuth_step_deg=round(rotation.step_deg / columns, 3),
            horizontal_fov_deg=round(rotation.window_deg),
            beam_table=angles.as_csv(),
            beam_table_suffix=".csv",
            angles_from=angles.source,
        )

    def points(self, packets: Sequence[Packet]) -> np.ndarray:
        layout = self._layout
        records = np.frombuffer(b"".join(packet.payload for packet in packets), layout.dtype())
        blocks = records["blocks"].reshape(-1, self._returns)
        packets_us = np.array([packet.sensor_us for packet in packets]) - packets[0].sensor_us
        columns_s = (packets_us[:, None] + self._column_offsets_us).ravel() / 1e6

        # These arrays are (returns, columns, lasers).
        channels = blocks["channels"].transpose(1, 0, 2)
        ranges_m = channels["distance"] * np.float32(layout.distance_unit_m)
        ranges_m[ranges_m < layout.product.least_range_m] = 0
        ranges_m[blocks["azimuth"].T > _FULL_TURN] = 0
        numbers = return_numbers(ranges_m)
        hit = np.nonzero(numbers)
        slot, column, laser = hit

        azimuth_deg = blocks["azimuth"][column, slot] / 100 + self._angles.azimuths_deg[laser]
        azimuth_rad = np.radians(azimuth_deg, dtype=np.float32)
        elevations_rad = np.radians(self._angles.elevations_deg, dtype=np.float32)
        range_m = ranges_m[hit]
        level_m = range_m * np.cos(elevations_rad)[laser]

        points = sweep_points(len(range_m), self._returns > 1)
        points["x"] = level_m * np.sin(azimuth_rad)
        points["y"] = level_m * np.cos(azimuth_rad)
        points["z"] = range_m * np.sin(elevations_rad)[laser]
        points["intensity"] = channels["reflectivity"][hit]
        points["ring"] = self._rings[laser]
        points["time"] = columns_s[column]
        if self._returns > 1:
            points["return_number"] = numbers[hit]
        return points
