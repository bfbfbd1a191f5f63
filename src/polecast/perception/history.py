"""What other frames of a fixed sensor say about each point of a frame.

Each frame is kept as a `Snapshot`: the voxels that it fills, and a range image of the nearest
return in each direction. A point is looked up in the snapshots of the background, which are spread
over the recording, and in one from a moment earlier. That gives it four more columns:

- `FOREGROUND` is 1 if no other frame fills its voxel, and -1 if all do.
- `SEEN_THROUGH` is the share of the other frames in which its ray went further. Unlike an empty
  voxel, which may only have been hidden or have lost its return, that shows free space.
- `MOTION` is 1 if its ray went further a moment earlier, and -1 if its voxel was filled then.
- `SPAN` grows with the time that the background covers. In a short one, people stand still too.

Voxels need no ray origin, so they also serve merged clouds. From a wrong origin, nothing that
stands still is ever seen through, since it hides itself in every snapshot.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from polecast.datasets.height_map import HeightMap
from polecast.perception.columns import FOREGROUND, HISTORY_COLUMNS, MOTION, SEEN_THROUGH, SPAN
from polecast.perception.pillars import ROAD_M
from polecast.perception.slices import thinned_indices

MIN_BACKGROUND_FRAMES = 3
# A return fills the two nearest voxels or directions along each axis. That gives a tolerance of
# half a step to one and a half steps, which covers noise and a pole that sways by 0.15 degrees.
_VOXEL_M = 0.25
_LAYER_M = 0.28
_LAYERS = 16  # the bits of a column of voxels, which reach over the highest vehicle
HISTORY_TOP_M = _LAYERS * _LAYER_M
_AZIMUTHS = 1440
_ELEVATION_STEP = 0.004  # of the elevation's sine, which is 0.23 degrees near the horizon
_ELEVATIONS = round(2 / _ELEVATION_STEP) + 2
_NO_RETURN_CM = 65535
_FURTHER_CM = 60  # a ray must go this much further to have passed a point
_LONGEST_SPAN_S = 300.0


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One frame, ready to be compared with others of its sensor."""

    points: np.ndarray  # (P, 4) with z counted from the ground
    raised: np.ndarray  # (R,) the rows of the points that have a history: those above the road
    keys: np.ndarray  # (R, 4) for each: its column, its layer's bit, its direction, its range in cm
    voxels: np.ndarray  # (columns,) uint16, with a bit for each filled layer
    nearest_cm: np.ndarray  # (directions,) uint16

    @classmethod
    def of(
        cls,
        level_xyzi: np.ndarray,
        ground: HeightMap,
        origin_m: np.ndarray,
        reach_m: float,
        *,
        is_thinned: bool = True,
    ) -> "Snapshot":
        """Take (P, 4) points in the level frame, in which the rays start at `origin_m`.

        Only a one-stage network takes points that are not thinned.
        """
        flattened = ground.flattened(level_xyzi)
        if is_thinned:
            kept = thinned_indices(flattened, reach_m)
        else:
            kept = np.flatnonzero(np.hypot(flattened[:, 0], flattened[:, 1]) < reach_m)
        points = flattened.take(kept, axis=0)
        raised = np.flatnonzero((points[:, 2] > ROAD_M) & (points[:, 2] < HISTORY_TOP_M))
        origin_m = origin_m.astype(np.float32)

        keys = np.empty((len(raised), 4), np.int32)
        voxels = _fill_voxels(points.take(raised, axis=0), reach_m, keys)
        _find_directions(level_xyzi.take(kept[raised], axis=0), origin_m, keys)
        return cls(points, raised, keys, voxels, _range_image(level_xyzi, origin_m))

    def with_history(
        self, background: Sequence["Snapshot"], span_s: float, earlier: "Snapshot | None"
    ) -> np.ndarray:
        """Return the (P, HISTORY_COLUMNS) points. `background` must not hold this frame."""
        points = without_history(self.points)
        if len(background) >= MIN_BACKGROUND_FRAMES:
            filled, seen_through = self._shares(background)
            points[self.raised, FOREGROUND] = 1 - 2 * filled
            points[self.raised, SEEN_THROUGH] = seen_through
            points[:, SPAN] = span_input(span_s)
        if earlier is not None:
            filled, seen_through = self._shares([earlier])
            points[self.raised, MOTION] = seen_through - filled
        return points

    def _shares(self, others: Sequence["Snapshot"]) -> np.ndarray:
        """Return (2, R): the shares of the others that fill each point, and that see through it."""
        counts = np.zeros((2, len(self.keys)), np.float32)
        for other in others:
            _count_evidence(self.keys, other.voxels, other.nearest_cm, counts)
        return counts / len(others)


def span_input(span_s: float) -> float:
    """Return the `SPAN` of a background: from a third for no time at all, to 1 for the longest."""
    share_of_longest = min(np.log1p(span_s) / np.log1p(_LONGEST_SPAN_S), 1)
    return (1 + 2 * share_of_longest) / 3


def without_history(points: np.ndarray) -> np.ndarray:
    """Return a (P, HISTORY_COLUMNS) copy of points, of which nothing more is known."""
    widened = np.zeros((len(points), HISTORY_COLUMNS), np.float32)
    widened[:, :FOREGROUND] = points[:, :FOREGROUND]
    return widened


@njit(cache=True)
def _fill_voxels(points: np.ndarray, reach_m: float, keys: np.ndarray) -> np.ndarray:
    """Return the filled voxels, and put each point's own column and layer into `keys`."""
    half_side = int(reach_m / _VOXEL_M) + 3
    side = 2 * half_side
    voxels = np.zeros(side * side, np.uint16)
    for i in range(len(points)):
        u = points[i, 0] / _VOXEL_M + half_side
        v = points[i, 1] / _VOXEL_M + half_side
        w = points[i, 2] / _LAYER_M
        keys[i, 0] = int(u) * side + int(v)
        keys[i, 1] = 1 << int(w)
        two_layers = ((3 << int(w + 0.5)) >> 1) & 0xFFFF
        first = int(u - 0.5) * side + int(v - 0.5)
        for column in (first, first + 1, first + side, first + side + 1):
            voxels[column] |= two_layers
    return voxels


@njit(cache=True, inline="always", fastmath=True, error_model="numpy")
def _direction(x_m: float, y_m: float, z_m: float) -> tuple[float, float, int]:
    """Return a ray's row and column in the range image, with their fractions, and its range in cm.

    The column runs round a diamond and not a circle, which spares an arctangent for every return.
    """
    range_m = np.sqrt(x_m * x_m + y_m * y_m + z_m * z_m) + 1e-6
    row = (z_m / range_m + 1) / _ELEVATION_STEP + 0.5
    leftward = y_m / (abs(x_m) + abs(y_m) + 1e-6)
    quarters = 1 + leftward if x_m > 0 else 3 - leftward
    column = quarters / 4 * (_AZIMUTHS - 2) + 0.5
    return row, column, min(int(100 * range_m), _NO_RETURN_CM - 1)


@njit(cache=True)
def _find_directions(xyz_m: np.ndarray, origin_m: np.ndarray, keys: np.ndarray) -> None:
    """Put each point's direction and range into `keys`."""
    for i in range(len(xyz_m)):
        row, column, range_cm = _direction(
            xyz_m[i, 0] - origin_m[0], xyz_m[i, 1] - origin_m[1], xyz_m[i, 2] - origin_m[2]
        )
        keys[i, 2] = int(row) * _AZIMUTHS + int(column)
        keys[i, 3] = range_cm


@njit(cache=True)
def _range_image(xyz_m: np.ndarray, origin_m: np.ndarray) -> np.ndarray:
    nearest_cm = np.full(_ELEVATIONS * _AZIMUTHS, _NO_RETURN_CM, np.uint16)
    for i in range(len(xyz_m)):
        # This also leaves out NaN, which would index outside the image.
        if not abs(xyz_m[i, 0]) + abs(xyz_m[i, 1]) + abs(xyz_m[i, 2]) < 1e6:
            continue
        row, column, range_cm = _direction(
            xyz_m[i, 0] - origin_m[0], xyz_m[i, 1] - origin_m[1], xyz_m[i, 2] - origin_m[2]
        )
        first = int(row - 0.5) * _AZIMUTHS + int(column - 0.5)
        for direction in (first, first + 1, first + _AZIMUTHS, first + _AZIMUTHS + 1):
            nearest_cm[direction] = min(nearest_cm[direction], range_cm)
    return nearest_cm


@njit(cache=True)
def _count_evidence(
    keys: np.ndarray, voxels: np.ndarray, nearest_cm: np.ndarray, counts: np.ndarray
) -> None:
    """Add 1 to `counts[0]` where a snapshot fills a point, or to `counts[1]` where it sees past."""
    for i in range(len(keys)):
        if voxels[keys[i, 0]] & keys[i, 1]:
            counts[0, i] += 1
        elif keys[i, 3] + _FURTHER_CM < nearest_cm[keys[i, 2]] < _NO_RETURN_CM:
            counts[1, i] += 1
