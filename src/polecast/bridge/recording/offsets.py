"""Estimates the offset from a 3D model's origin to the centre of its box, from its points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

_OUTSIDE_M = 0.3  # an origin may lie this far outside its model's box
_GROUND_RING_M = 3.0
_GROUND_CLEARANCE_M = 0.2
_MIN_POINTS, _MIN_GROUND_POINTS = 20, 10
_CELLS = 30  # along each side of the box
_SIDEWAYS_PENALTY = 0.3  # vehicles are symmetric, and what stands beside one is not part of it
_NOISE_M = 0.06
# Mirrors, bumpers and limbs make a box this much larger than the surface that a LiDAR sees.
_SLACK_M = 0.2


@dataclass(frozen=True, eq=False)
class View:
    """One sighting of a model, in metres along the box's axes from the model's origin."""

    xyz_m: np.ndarray  # (P, 3) the points within `reach_m`
    may_be_model: np.ndarray  # (P,) false where the sender says that something else was hit
    sensor_m: np.ndarray  # (3,)


def reach_m(size_m: np.ndarray) -> np.ndarray:
    """Return the (3,) distances from the origin within which a `View` needs the points."""
    return size_m + _OUTSIDE_M + np.array([_GROUND_RING_M, _GROUND_RING_M, 0])


def estimate_offset_m(
    views: Sequence[View], size_m: np.ndarray, usual_m: np.ndarray
) -> np.ndarray | None:
    """Return the (3,) offset from the origin to the centre, or None if there are too few points.

    The box is first slid to where it covers most of the points above the ground. A face that was
    turned to the sensor is then moved onto the outermost of them. `usual_m` is the offset that
    the profile expects, which is kept along each axis on which the points agree with it.
    """
    xyz_m = np.vstack([view.xyz_m for view in views])
    is_near = (np.abs(xyz_m) <= size_m + _OUTSIDE_M).all(axis=1)
    ground_m = _ground_m(xyz_m[~is_near, 2])
    is_near &= np.concatenate([view.may_be_model for view in views])
    if ground_m is not None:
        is_near &= xyz_m[:, 2] > ground_m + min(_GROUND_CLEARANCE_M, size_m[2] / 4)
    if len(xyz_m := xyz_m[is_near]) < _MIN_POINTS:
        return None
    sensors_m = np.array([view.sensor_m for view in views])
    offset_m = _densest_m(xyz_m, size_m)
    for _ in range(2):
        inside = (np.abs(xyz_m - offset_m) <= size_m / 2 + size_m / _CELLS + _NOISE_M).all(axis=1)
        if inside.sum() < _MIN_POINTS:
            return None
        low_m, high_m = np.percentile(xyz_m[inside], [0.5, 99.5], axis=0)
        # With the first offset, the box's low faces touch the points; with the second, its high.
        by_low_m, by_high_m = low_m + size_m / 2, high_m - size_m / 2
        is_spanned = by_low_m - by_high_m < _NOISE_M
        sees_low = is_spanned | (sensors_m < low_m).any(axis=0)
        sees_high = is_spanned | (sensors_m > high_m).any(axis=0)
        offset_m = np.select(
            [sees_low & sees_high, sees_low, sees_high],
            [(by_low_m + by_high_m) / 2, by_low_m, by_high_m],
            np.clip(usual_m, by_high_m, by_low_m),
        )
        if ground_m is not None:
            offset_m[2] = max(ground_m + size_m[2] / 2, by_high_m[2])
    holds_points = (by_high_m - _NOISE_M <= usual_m) & (usual_m <= by_low_m + _NOISE_M)
    return np.where(holds_points & (np.abs(offset_m - usual_m) < _SLACK_M), usual_m, offset_m)


def _ground_m(heights_m: np.ndarray) -> float | None:
    """Return the height of the ground, if the lowest of the surrounding points form a level."""
    if len(heights_m) < _MIN_GROUND_POINTS:
        return None
    level_m = heights_m[np.abs(heights_m - np.percentile(heights_m, 10)) < 0.1]
    height_m = float(np.median(level_m)) if len(level_m) else np.inf
    is_level = len(level_m) >= max(_MIN_GROUND_POINTS, len(heights_m) / 4)
    return height_m if is_level and height_m < _OUTSIDE_M else None


def _densest_m(xyz_m: np.ndarray, size_m: np.ndarray) -> np.ndarray:
    """Return the centre of the box that covers the most occupied cells and is near the origin."""
    cell_m = np.maximum(size_m / _CELLS, 0.02)
    counts = np.ceil((size_m + _OUTSIDE_M) / cell_m).astype(int)
    centres_m = [np.arange(-n, n + 1) * step for n, step in zip(counts, cell_m, strict=True)]
    occupied = np.zeros(2 * counts + 1, np.float32)
    np.add.at(occupied, tuple((np.round(xyz_m / cell_m).astype(int) + counts).T), 1)
    window = np.round(size_m / cell_m / 2).astype(int) * 2 + 3
    covered = uniform_filter(np.sqrt(occupied), window, mode="constant")
    for axis, along_m in enumerate(np.ix_(*centres_m)):
        half_m = size_m[axis] / 2 + _OUTSIDE_M
        penalty = _SIDEWAYS_PENALTY if axis == 1 else 1e-3
        covered *= (np.abs(along_m) <= half_m) * (1 - penalty * np.abs(along_m) / half_m)
    return (np.array(np.unravel_index(covered.argmax(), covered.shape)) - counts) * cell_m
