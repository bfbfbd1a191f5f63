"""A height map of the real ground, which departs from any plane by half a metre or more."""

from dataclasses import dataclass

import numpy as np
from numba import njit

CELL_M, REACH_M = 1.5, 150.0
_SIDE = round(2 * REACH_M / CELL_M)
# The fit goes from coarse to fine. Each step has the width of its Gaussian, and the distances above
# and below the surface so far at which a cell's weight has fallen to nothing.
_STEPS_M = ((24, 0.7, 2.0), (12, 0.6, 1.5), (6, 0.5, 1.0), (3, 0.35, 0.7), (1.5, 0.25, 0.4))
_ROUNDS = 3
# A cell that holds something upright only shows that the ground is no higher than its lowest point.
_LEVEL_SPREAD_M, _CANOPY_M = 0.35, 2.5
_PRIOR_CELLS = 2.0


@dataclass(frozen=True, eq=False)
class HeightMap:
    """The ground's height in a level frame, on a square grid that is centred on the origin."""

    heights_m: np.ndarray  # (side, side) float32, with x along the rows

    @classmethod
    def level(cls) -> "HeightMap":
        return cls(np.zeros((_SIDE, _SIDE), np.float32))

    def z_m(self, xy_m: np.ndarray) -> np.ndarray:
        """(N,) heights at (N, 2) points, interpolated bilinearly."""
        return _interpolate(self.heights_m, np.ascontiguousarray(xy_m, np.float32))

    def flattened(self, rows: np.ndarray) -> np.ndarray:
        """A copy of (N, 3 or more) points or boxes, whose z counts from the ground."""
        rows = rows.copy()
        rows[:, 2] -= self.z_m(rows[:, :2])
        return rows


def fit_height_map(xyz_m: np.ndarray) -> HeightMap:
    """Fit the ground under (P, 3) points of a level frame, in which it lies near z = 0.

    This is iteratively reweighted normalised convolution of each cell's lowest point. Points above
    the surface lose their weight sooner than points below it, since they are mostly objects.
    """
    from scipy import ndimage

    lowest_m, is_level = _lowest_points(np.ascontiguousarray(xyz_m, np.float32))
    is_seen = np.isfinite(lowest_m)
    lowest_m, surface_m = np.where(is_seen, lowest_m, 0), np.zeros_like(lowest_m)

    def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
        for _ in range(2):  # two box filters are nearly a Gaussian, and take no longer when wide
            values = ndimage.uniform_filter(values, int(1.2 * sigma) * 2 + 1, mode="constant")
        return values

    for sigma_m, above_m, below_m in _STEPS_M:
        sigma = sigma_m / CELL_M
        for _ in range(_ROUNDS):
            residual_m = lowest_m - surface_m
            share = residual_m / np.where(residual_m > 0, np.float32(above_m), np.float32(below_m))
            weight = (1 - share**2).clip(0) ** 2 * (is_seen & (is_level | (residual_m < 0)))
            # A lone cell, which far away is often the side of a car, moves the surface little.
            prior = _PRIOR_CELLS / (2 * np.pi * sigma)
            surface_m += blurred(weight * residual_m, sigma) / (blurred(weight, sigma) + prior)
    return HeightMap(surface_m)


@njit(cache=True)
def _lowest_points(xyz_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's height of the ground if it shows any, and whether nothing stands on it."""
    lowest_m = np.full((_SIDE, _SIDE), np.inf, np.float32)
    low_sum_m, counts = np.zeros((_SIDE, _SIDE), np.float32), np.zeros((_SIDE, _SIDE, 2), np.int32)
    for sweep in range(2):
        for x, y, z in xyz_m:
            if abs(x) < REACH_M - 0.01 and abs(y) < REACH_M - 0.01:
                row, column = int((x + REACH_M) / CELL_M), int((y + REACH_M) / CELL_M)
                above_m = z - lowest_m[row, column]
                if sweep == 0:
                    lowest_m[row, column] = min(lowest_m[row, column], z)
                elif above_m < _LEVEL_SPREAD_M:
                    low_sum_m[row, column] += z
                    counts[row, column, 0] += 1
                elif above_m < _CANOPY_M:
                    counts[row, column, 1] += 1
    # The least of many noisy points lies under the ground, so a level cell takes their mean.
    is_level = counts[:, :, 0] > 10 * counts[:, :, 1]
    mean_m = low_sum_m / np.maximum(counts[:, :, 0], 1).astype(np.float32)
    return np.where(is_level, mean_m, lowest_m + np.float32(0.05)), is_level


@njit(cache=True)
def _interpolate(heights_m: np.ndarray, xy_m: np.ndarray) -> np.ndarray:
    z_m = np.empty(len(xy_m), np.float32)
    for k in range(len(xy_m)):
        z_m[k] = height_at(heights_m, xy_m[k, 0], xy_m[k, 1])
    return z_m


@njit(cache=True, inline="always")
def height_at(heights_m: np.ndarray, x_m: float, y_m: float) -> float:
    u, v = (x_m + REACH_M) / CELL_M - 0.5, (y_m + REACH_M) / CELL_M - 0.5
    u, v = min(u, _SIDE - 1.001) if u > 0 else 0.0, min(v, _SIDE - 1.001) if v > 0 else 0.0
    row, column = int(u), int(v)
    u, v = u - row, v - column
    near_m = heights_m[row, column] * (1 - v) + heights_m[row, column + 1] * v
    far_m = heights_m[row + 1, column] * (1 - v) + heights_m[row + 1, column + 1] * v
    return near_m * (1 - u) + far_m * u
