"""This module gathers points into pillars, as in PointPillars (Lang et al., 2019)."""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.perception.columns import INTENSITY

POINT_FEATURES, MAP_FEATURES = 7, 4
LOWEST_M, HIGHEST_M = -1.0, 4.6
# Most points are road. They are only counted, which keeps the pillars few.
ROAD_M = 0.12
_ROAD, _OTHER = 0, 1  # the columns of a cell's point counts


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
    max_points: int,
) -> Pillars:
    """Gather (P, 4) points into the pillars of a grid. The sensor is above the origin.

    A pillar with more than `max_points` points keeps an evenly spaced sample of them.
    """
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
    cells = np.flatnonzero(counts[:, _OTHER])
    slot, seen = np.zeros(rows * columns, np.int32), np.zeros(len(cells), np.int32)
    slot[cells] = np.arange(len(cells))
    points = np.empty((len(cells), max_points, POINT_FEATURES), np.float32)
    for j in np.flatnonzero(cell_of >= 0):
        cell, x, y, z = cell_of[j], xyzi[j, 0], xyzi[j, 1], xyzi[j, 2]
        k, total = slot[cell], counts[cell, _OTHER]
        for p in range(seen[k] * max_points // total, (seen[k] + 1) * max_points // total):
            points[k, p, 0] = 2 * ((x - corner_m[0]) / cell_m - cell // columns) - 1
            points[k, p, 1] = 2 * ((y - corner_m[1]) / cell_m - cell % columns) - 1
            points[k, p, 2], points[k, p, 3] = z - 1, min(z, 1.0) * 2 - 1
            points[k, p, 4] = 2 * np.sqrt(xyzi[j, INTENSITY]) - 1
            points[k, p, 5], points[k, p, 6] = np.hypot(x, y) / 50 - 1, np.log1p(total) / 2 - 1
        seen[k] += 1
    maps = np.zeros((rows, columns, MAP_FEATURES), np.float32)
    for cell in np.flatnonzero(counts.sum(axis=1)):
        u, v = cell // columns, cell % columns
        x, y = corner_m[0] + (u + 0.5) * cell_m, corner_m[1] + (v + 0.5) * cell_m
        maps[u, v, 0], maps[u, v, 1] = (
            min(counts[cell, _ROAD], 1),
            np.log1p(counts[cell, _OTHER]) / 2,
        )
        if counts[cell, _OTHER]:  # the line of sight tells which side of an object is visible
            maps[u, v, 2], maps[u, v, 3] = x / (np.hypot(x, y) + 1e-6), y / (np.hypot(x, y) + 1e-6)
    return Pillars(points, cells, maps)
