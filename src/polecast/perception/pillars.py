"""Points gathered into the pillars of a bird's-eye grid."""

from typing import NamedTuple

import numpy as np
from numba import njit

POINT_FEATURES, MAP_FEATURES = 7, 4
LOWEST_M, HIGHEST_M = -1.0, 4.6
# Most points are road. They are only counted, which keeps the pillars few.
ROAD_M = 0.12


class Pillars(NamedTuple):
    points: np.ndarray  # (N, P, POINT_FEATURES); a short pillar repeats its points
    cell: np.ndarray  # (N,) row * columns + column, where rows run along x
    maps: np.ndarray  # (rows, columns, MAP_FEATURES) road points, other points, line of sight


@njit(cache=True)
def build_pillars(
    xyzi: np.ndarray,
    corner_m: tuple[float, float],
    shape: tuple[int, int],
    cell_m: float,
    most: int,
) -> Pillars:
    """The sensor stands over the origin. A full pillar keeps points spread evenly over its own."""
    rows, columns = shape
    cell_of, counts = np.full(len(xyzi), -1), np.zeros((rows * columns, 2), np.int32)
    for i in range(len(xyzi)):
        u = (xyzi[i, 0] - corner_m[0]) / cell_m
        v = (xyzi[i, 1] - corner_m[1]) / cell_m
        z = xyzi[i, 2]
        if 0 <= u < rows and 0 <= v < columns and LOWEST_M < z < HIGHEST_M:
            at = int(u) * columns + int(v)
            counts[at, int(abs(z) > ROAD_M)] += 1
            cell_of[i] = at if abs(z) > ROAD_M else -1
    cells = np.flatnonzero(counts[:, 1])
    slot, seen = np.zeros(rows * columns, np.int32), np.zeros(len(cells), np.int32)
    slot[cells] = np.arange(len(cells))
    points = np.empty((len(cells), most, POINT_FEATURES), np.float32)
    for j in np.flatnonzero(cell_of >= 0):
        cell, x, y, z = cell_of[j], xyzi[j, 0], xyzi[j, 1], xyzi[j, 2]
        k, total = slot[cell], counts[cell, 1]
        for p in range(seen[k] * most // total, (seen[k] + 1) * most // total):
            points[k, p, 0] = 2 * ((x - corner_m[0]) / cell_m - cell // columns) - 1
            points[k, p, 1] = 2 * ((y - corner_m[1]) / cell_m - cell % columns) - 1
            points[k, p, 2], points[k, p, 3] = z - 1, min(z, 1.0) * 2 - 1
            points[k, p, 4] = 2 * np.sqrt(xyzi[j, 3]) - 1
            points[k, p, 5], points[k, p, 6] = np.hypot(x, y) / 50 - 1, np.log1p(total) / 2 - 1
        seen[k] += 1
    maps = np.zeros((rows, columns, MAP_FEATURES), np.float32)
    for cell in np.flatnonzero(counts.sum(axis=1)):
        u, v = cell // columns, cell % columns
        x, y = corner_m[0] + (u + 0.5) * cell_m, corner_m[1] + (v + 0.5) * cell_m
        maps[u, v, 0], maps[u, v, 1] = min(counts[cell, 0], 1), np.log1p(counts[cell, 1]) / 2
        if counts[cell, 1]:  # which side of an object shows depends on where it is seen from
            maps[u, v, 2], maps[u, v, 3] = x / (np.hypot(x, y) + 1e-6), y / (np.hypot(x, y) + 1e-6)
    return Pillars(points, cells, maps)
