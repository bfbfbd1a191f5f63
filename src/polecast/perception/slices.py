"""A bird's-eye grid of height slices, in the manner of PIXOR (Yang et al., 2018).

It uses no intensity, which differs from sensor to sensor and is often missing.
"""

import numpy as np
from numba import njit

from polecast.perception.pillars import LOWEST_M, POINT_FEATURES, ROAD_M, Pillars

# The top slice tells a wall or a tree, which goes on upward, from a lorry.
SLICE_EDGES_M = np.array([ROAD_M, 0.35, 0.6, 0.9, 1.2, 1.55, 1.9, 2.5, 3.3, 4.4, 6.5])
TOP_M = float(SLICE_EDGES_M[-1])
# The columns of a cell's features. The slices come first.
_SLICES = len(SLICE_EDGES_M) - 1
_GROUND, _HIGHEST, _MEAN_X, _MEAN_Y, _SIGHT_X, _SIGHT_Y = range(_SLICES, _SLICES + 6)
SLICE_FEATURES = _SLICES + 6
_VOXEL_M, _GROUND_VOXEL_M = 0.1, 0.3
_VEHICLE_TOP_M = 4.4


def thinned(points: np.ndarray, range_m: float) -> np.ndarray:
    """One point for each small voxel, so that dense, dual-return and merged clouds look alike."""
    return points.take(thinned_indices(points, range_m), axis=0)


@njit(cache=True)
def thinned_indices(xyzi: np.ndarray, range_m: float) -> np.ndarray:
    """Return the rows that `thinned` keeps. A hash table holds the voxels that have a point."""
    size = 1024
    while size < 2 * len(xyzi):
        size *= 2
    table = np.zeros(size, np.int64)
    kept = np.empty(len(xyzi), np.int64)
    count = 0
    for i in range(len(xyzi)):
        x, y, z = xyzi[i, 0], xyzi[i, 1], xyzi[i, 2]
        if not (LOWEST_M < z < TOP_M and x * x + y * y < range_m * range_m):
            continue
        is_coarse = z < ROAD_M / 2 or z > _VEHICLE_TOP_M
        per_m = 1 / (_GROUND_VOXEL_M if is_coarse else _VOXEL_M)
        layer = 0 if z < ROAD_M / 2 else int(z * per_m) + (100 if is_coarse else 1)
        key = (int(x * per_m + 2**15) << 32) + (int(y * per_m + 2**15) << 8) + layer
        slot = (key * 0x2545F4914F6CDD1D >> 24) & (size - 1)
        while table[slot] and table[slot] != key:
            slot = (slot + 1) & (size - 1)
        if not table[slot]:
            table[slot] = key
            kept[count] = i
            count += 1
    return kept[:count]


@njit(cache=True)
def build_slices(
    xyzi: np.ndarray, corner_m: tuple[float, float], shape: tuple[int, int], cell_m: float
) -> Pillars:
    """The grid of (P, 4) points whose z counts from the ground. It has no pillars of points."""
    rows, columns = shape
    maps = np.zeros((rows, columns, SLICE_FEATURES), np.float32)
    occupied, count = np.empty((len(xyzi), 2), np.int32), 0
    for i in range(len(xyzi)):
        u, v, z = (
            (xyzi[i, 0] - corner_m[0]) / cell_m,
            (xyzi[i, 1] - corner_m[1]) / cell_m,
            xyzi[i, 2],
        )
        if not (0 <= u < rows and 0 <= v < columns and LOWEST_M < z < TOP_M):
            continue
        row, column = int(u), int(v)
        if z <= ROAD_M:
            maps[row, column, _GROUND] = 1
            continue
        if not maps[row, column, _SIGHT_X]:  # until the end, this column counts the points
            occupied[count, 0], occupied[count, 1] = row, column
            count += 1
        maps[row, column, _SIGHT_X] += 1
        maps[row, column, np.searchsorted(SLICE_EDGES_M, z) - 1] += 1
        maps[row, column, _MEAN_X] += 2 * (u - row) - 1
        maps[row, column, _MEAN_Y] += 2 * (v - column) - 1
        if z < _VEHICLE_TOP_M:
            maps[row, column, _HIGHEST] = max(maps[row, column, _HIGHEST], z / 2)
    for row, column in occupied[:count]:
        cell = maps[row, column]
        cell[_MEAN_X] /= cell[_SIGHT_X]
        cell[_MEAN_Y] /= cell[_SIGHT_X]
        for k in range(_SLICES):
            cell[k] = 0.8 + 0.25 * np.log(cell[k]) if cell[k] else 0
        x, y = corner_m[0] + (row + 0.5) * cell_m, corner_m[1] + (column + 0.5) * cell_m
        range_m = np.hypot(x, y) + 1e-6
        cell[_SIGHT_X], cell[_SIGHT_Y] = x / range_m, y / range_m
    return Pillars(np.empty((0, 1, POINT_FEATURES), np.float32), np.empty(0, np.int64), maps)
