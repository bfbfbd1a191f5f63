"""Gathers an Ouster's packets into sweeps, and turns those into points."""

import logging
from collections import Counter
from collections.abc import Iterator

import numpy as np

from polecast.captures.ouster_layouts import Columns
from polecast.captures.ouster_metadata import Metadata
from polecast.captures.sweeps import (
    DAMAGED,
    SensorModel,
    Sweep,
    SweepClock,
    return_numbers,
    rings_from_lowest,
    sweep_points,
)
from polecast.core.errors import PolecastError

log = logging.getLogger(__name__)
_LATE_NS = 200_000_000  # after this long, the previous turn's number belongs to a new turn
_LONGEST_TURN_NS = 10**9  # five turns at the lowest speed


class OusterDecoder:
    """A `Decoder` for one Ouster. Points are in Ouster's sensor frame."""

    def __init__(self, name: str, metadata: Metadata, skipped: Counter[str]) -> None:
        self._name = name
        self._metadata = metadata
        self._layout = metadata.layout
        self._skipped = skipped
        self.packet_bytes = metadata.layout.packet_bytes
        offsets_m, directions = metadata.rays()
        self._offsets_m = offsets_m.reshape(-1, 3).T.astype(np.float32, order="C")
        self._directions = directions.reshape(-1, 3).T.astype(np.float32, order="C")
        self._rings = rings_from_lowest(metadata.elevations_deg)
        self._payloads: list[bytes] = []
        self._hosts_ns: list[int] = []
        self._previous_id: int | None = None
        self._clock = SweepClock()
        self._turn_start_ns = 0.0  # of the previous sweep's column 0
        x_m, y_m, z_m = metadata.sensor_from_lidar[:3, 3].round(5).tolist()
        self._description = SensorModel(
            f"Ouster {metadata.product}".strip(),
            rate_hz=metadata.rate_hz,
            azimuth_step_deg=360 / metadata.columns,
            horizontal_fov_deg=360 * metadata.window_columns / metadata.columns,
            origin_m=(x_m, y_m, z_m),
            beam_table=metadata.text,
            beam_table_suffix=".json",
        )

    def add(self, host_ns: int, payload: bytes) -> Iterator[Sweep]:
        """Take a packet with its time of arrival, and yield the sweeps that it completes."""
        if len(payload) != self.packet_bytes:
            self._skipped[DAMAGED] += 1
            return
        if self._previous_id is None and not self._payloads:
            self._check_settings(payload)
        frame_id = self._layout.frame_id(payload)
        if self._payloads and frame_id != self._layout.frame_id(self._payloads[0]):
            if frame_id == self._previous_id and host_ns - self._hosts_ns[0] < _LATE_NS:
                self._skipped[DAMAGED] += 1
                return
            yield from self.finish()
        self._payloads.append(payload)
        self._hosts_ns.append(host_ns)

    def finish(self) -> Iterator[Sweep]:
        """Yield the sweep that remains."""
        if not self._payloads:
            return
        columns = self._layout.valid_columns(self._payloads)
        hosts_ns = np.array(self._hosts_ns)
        self._previous_id = self._layout.frame_id(self._payloads[0])
        self._payloads = []
        self._hosts_ns = []

        self._check_columns(columns)
        used = self._usable(columns)
        if not len(used):
            self._skipped[DAMAGED] += len(hosts_ns)
            return
        times_ns = columns.times_ns[used]
        start_ns = int(times_ns.min())
        offset_ns = int((hosts_ns[columns.packet_index[used]] - times_ns).min())
        yield Sweep(
            self._clock.stamp_ns(start_ns, offset_ns),
            self._points(columns, used, (times_ns - start_ns) / 1e9),
            min(len(used) / self._metadata.window_columns, 1.0),
            self._description,
        )

    def _usable(self, columns: Columns) -> np.ndarray:
        """Return the indices of the columns that belong to the turn, each id once and in order."""
        if not len(columns.ids):
            return np.zeros(0, dtype=int)
        middle_ns = np.sort(columns.times_ns)[len(columns.ids) // 2]
        is_timely = np.abs(columns.times_ns - middle_ns) < _LONGEST_TURN_NS
        sound = np.flatnonzero(is_timely & (columns.ids < self._metadata.columns))
        return sound[np.unique(columns.ids[sound], return_index=True)[1]]

    def _points(self, columns: Columns, used: np.ndarray, times_s: np.ndarray) -> np.ndarray:
        ranges_mm = columns.ranges_mm[..., used]
        numbers = return_numbers(ranges_mm)  # the sensor orders its returns by strength
        hit = np.nonzero(numbers)
        _, row, column = hit
        pixel = row * self._metadata.columns + columns.ids[used][column]
        range_m = ranges_mm[hit].astype(np.float32) / 1000

        is_dual = len(ranges_mm) > 1
        points = sweep_points(len(range_m), is_dual)
        for axis, name in enumerate("xyz"):
            points[name] = self._offsets_m[axis][pixel] + range_m * self._directions[axis][pixel]
        points["intensity"] = columns.reflectivity[..., used][hit]
        points["ring"] = self._rings[row]
        points["time"] = times_s[column]
        if is_dual:
            points["return_number"] = numbers[hit]
        return points

    def _check_columns(self, columns: Columns) -> None:
        """Refuse metadata of another `lidar_mode`, which would put every azimuth wrong."""
        ids = columns.ids
        times_ns = columns.times_ns
        if len(ids) < 2 or not np.ptp(ids) or not np.ptp(times_ns):
            return
        width = self._metadata.columns
        column_ns = np.ptp(times_ns) / np.ptp(ids)
        start_ns = times_ns.min() - ids.min() * column_ns
        columns_per_turn = (start_ns - self._turn_start_ns) / column_ns
        self._turn_start_ns = start_ns
        has_fewer = ids.max() < width / 2 and any(
            abs(columns_per_turn * k / width - 1) < 0.02 for k in (2, 4)
        )
        if has_fewer or np.mean(ids >= width) > 0.2:
            raise PolecastError(
                f"{self._name}: {self._metadata.source} gives {width} columns a turn, but the "
                f"packets have {'fewer' if has_fewer else 'more'}. Save the metadata with the "
                "`lidar_mode` of the recording."
            )

    def _check_settings(self, payload: bytes) -> None:
        """Warn if the packets name another sensor or another start-up than the metadata does."""
        metadata = self._metadata
        serial = self._layout.serial_number(payload)
        start_up = self._layout.initialization_id(payload)
        if serial and (serial, start_up) != (metadata.serial_number, metadata.initialization_id):
            log.warning(
                "%s: the packets are from sensor %s with initialization id %s, but %s has %s and "
                "%s. The points are wrong if the beams or the settings differ.",
                self._name, serial, start_up,
                metadata.source, metadata.serial_number, metadata.initialization_id,
            )  # fmt: skip
