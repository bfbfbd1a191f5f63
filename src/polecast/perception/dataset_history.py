"""Gives the points of a stored recording their history, from the recording's other frames."""

import functools

import numpy as np

from polecast.core.geometry.pose import transform_points
from polecast.datasets.height_map import HeightMap
from polecast.datasets.levelled import LevelledDataset
from polecast.perception.history import Snapshot, without_history
from polecast.perception.slices import thinned

BACKGROUND_FRAMES = 16
# The frame that shows motion is this much earlier, by when a walker has left their own voxels.
EARLIER_S = 0.25
LONGEST_EARLIER_S = 2.0
_STRETCH_FRAMES = 3000  # a longer recording has several backgrounds, since parked cars come and go
_RECENT_FRAMES = 8


class DatasetHistory:
    """Reads frames with their history. It is fastest when it is asked for them in order."""

    def __init__(
        self,
        source: LevelledDataset,
        reach_m: float,
        background_frames: int = BACKGROUND_FRAMES,
        *,
        is_thinned: bool = True,
    ) -> None:
        self._source = source
        self._reach_m = reach_m
        self._background_frames = background_frames
        self._is_thinned = is_thinned
        self._stamps_ns = source.dataset.stamps_ns
        self._sequence_numbers = source.dataset.sequence_numbers()
        sensors = len(source.dataset.sensors)
        self._snapshot = functools.lru_cache(_RECENT_FRAMES * sensors)(self._read_snapshot)
        self._sequence = functools.lru_cache(sensors)(self._find_sequence)
        self._background = functools.lru_cache(sensors)(self._read_background)

    def points(self, index: int, ground: HeightMap | None = None) -> np.ndarray:
        """Return a frame's (P, HISTORY_COLUMNS) points, with z counted from the ground.

        A caller that has the frame's height map gives it, since a moving sensor's is costly.
        """
        source = self._source
        if not source.is_fixed(index):
            flattened = (ground or source.height_map(index)).flattened(source.points(index))
            kept = thinned(flattened, self._reach_m) if self._is_thinned else flattened
            return without_history(kept)

        sequence_key = (int(source.sensor_numbers[index]), int(self._sequence_numbers[index]))
        indices, stamps_ns = self._sequence(*sequence_key)
        position = int(np.searchsorted(stamps_ns, self._stamps_ns[index]))
        stretches = -(-len(indices) // _STRETCH_FRAMES)
        background = self._background(
            *sequence_key, position * stretches // len(indices), stretches
        )
        others = [one for stamp_ns, one in background.items() if stamp_ns != stamps_ns[position]]
        span_s = (max(background) - min(background)) / 1e9

        earlier = _earlier_position(stamps_ns, position)
        earlier_snapshot = None if earlier is None else self._snapshot(int(indices[earlier]))
        return self._snapshot(index).with_history(others, span_s, earlier_snapshot)

    def _find_sequence(self, sensor: int, sequence: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices and stamps of one sensor's sequence, in the order of time."""
        is_member = (self._source.sensor_numbers == sensor) & (self._sequence_numbers == sequence)
        indices = np.flatnonzero(is_member)
        stamps_ns, firsts = np.unique(self._stamps_ns[indices], return_index=True)
        return indices[firsts], stamps_ns

    def _read_background(
        self, sensor: int, sequence: int, stretch: int, stretches: int
    ) -> dict[int, Snapshot]:
        """Return snapshots that are spread evenly over a stretch of a sequence, by their stamps."""
        indices, _ = self._sequence(sensor, sequence)
        first = len(indices) * stretch // stretches
        last = len(indices) * (stretch + 1) // stretches - 1
        positions = np.unique(np.linspace(first, last, self._background_frames).round().astype(int))
        return {int(self._stamps_ns[k]): self._snapshot(k) for k in indices[positions].tolist()}

    def _read_snapshot(self, index: int) -> Snapshot:
        source = self._source
        in_sensor_m = np.array(source.sensor_info(index).origin_m or (0.0, 0.0, 0.0))
        origin_m = transform_points(source.level_frame(index).level_from_sensor, in_sensor_m)
        return Snapshot.of(
            source.points(index),
            source.height_map(index),
            origin_m,
            self._reach_m,
            is_thinned=self._is_thinned,
        )


def _earlier_position(stamps_ns: np.ndarray, position: int) -> int | None:
    """Return the position of the frame that shows a frame's motion, if there is one."""
    wanted_ns = stamps_ns[position] - round(EARLIER_S * 1e9)
    earlier = max(int(np.searchsorted(stamps_ns, wanted_ns, side="right")) - 1, 0)
    age_s = (stamps_ns[position] - stamps_ns[earlier]) / 1e9
    return earlier if 0 < age_s <= LONGEST_EARLIER_S else None
