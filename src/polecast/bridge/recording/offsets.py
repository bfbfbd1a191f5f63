"""Estimates the offset from a 3D model's origin to the centre of its box, from its points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

_OUTSIDE_M = 0.3  # an origin may lie this far outside its model's box
_GROUND_RING_M = 3.0
_GROUND_CLEARANCE_M = 0.2
_MIN_POINTS, _MIN_GROUND_POINTS = 20, 5
_CELLS = 30  # along each side of the box
_SIDEWAYS_PENALTY = 0.3  # vehicles are symmetric, and what stands beside one is not part of it
_NOISE_M = 0.06
_DISTINCT_M = 0.1  # a parked car returns the same few points in every frame, which count once
# Mirrors and bumpers make a box this much larger than the solid body.
_SLACK_M = 0.2
# A vehicle is solid from above its axles to below its windows. These are shares of its height.
_SOLID_FROM, _SOLID_TO = 0.3, 0.5
# The points by which a fitted box must be better. Without rays to judge by, it needs more.
_MIN_GAIN, _SOLID_GAIN_SHARE, _OPEN_GAIN_SHARE = 10, 0.03, 0.3


@dataclass(frozen=True, eq=False)
class View:
    """One sighting of a model, in metres along the box's axes from the model's origin."""

    xyz_m: np.ndarray  # (P, 3) the points within `reach_m`
    may_be_model: np.ndarray  # (P,) false for the points of other objects
    sensor_m: np.ndarray  # (3,)
    ray_ends_m: np.ndarray  # (R, 3) the returns of the rays that pass near the model


def reach_m(size_m: np.ndarray) -> np.ndarray:
    """Return the (3,) distances from the origin within which a `View` needs the points."""
    return size_m + _OUTSIDE_M + np.array([_GROUND_RING_M, _GROUND_RING_M, 0])


def crosses(
    starts_m: np.ndarray, ends_m: np.ndarray, low_m: np.ndarray, high_m: np.ndarray
) -> np.ndarray:
    """Return (R,) whether each segment enters an axis-aligned box, by the slab method."""
    with np.errstate(divide="ignore", invalid="ignore"):
        a, b = ((face_m - starts_m) / (ends_m - starts_m) for face_m in (low_m, high_m))
    enters, leaves = np.minimum(a, b).max(axis=1), np.maximum(a, b).min(axis=1)
    return np.maximum(enters, 0) < np.minimum(leaves, 1)


def estimate_offset_m(
    views: Sequence[View], size_m: np.ndarray, usual_m: np.ndarray, *, is_solid: bool
) -> np.ndarray | None:
    """Return the (3,) offset from the origin to the centre, or None if there are too few points.

    A good box holds many points above the ground, and no ray passes through its solid part.
    `usual_m` is the offset that the profile expects. It is kept along each axis on which the
    fitted box is not clearly better, since a sparse or partial view fits many boxes.
    """
    if not views:
        return None
    xyz_m = np.vstack([view.xyz_m for view in views])
    is_near = (np.abs(xyz_m) <= size_m + _OUTSIDE_M).all(axis=1)
    ground_m = _ground_m(xyz_m[~is_near, 2])
    is_near &= np.concatenate([view.may_be_model for view in views])
    if ground_m is not None:
        is_near &= xyz_m[:, 2] > ground_m + min(_GROUND_CLEARANCE_M, size_m[2] / 4)
    xyz_m = xyz_m[is_near]
    if len(distinct_m := xyz_m[_distinct(xyz_m)]) < _MIN_POINTS:
        return None
    sensors_m = np.array([view.sensor_m for view in views])
    ends_m = np.vstack([view.ray_ends_m for view in views])
    rays = _distinct(ends_m)[: None if is_solid else 0]
    starts_m = np.repeat(sensors_m, [len(view.ray_ends_m) for view in views], axis=0)[rays]
    half_m = np.maximum(size_m[:2] / 2 - _SLACK_M, size_m[:2] / 4)
    low_m = np.append(-half_m, (_SOLID_FROM - 0.5) * size_m[2])
    high_m = np.append(half_m, (_SOLID_TO - 0.5) * size_m[2])

    def score(offset_m: np.ndarray) -> int:
        held = (np.abs(distinct_m - offset_m) <= size_m / 2 + _NOISE_M).all(axis=1).sum()
        return held - crosses(starts_m, ends_m[rays], offset_m + low_m, offset_m + high_m).sum()

    starts = (usual_m, _densest_m(distinct_m, size_m))
    offset_m = max((_fitted_m(xyz_m, sensors_m, size_m, s, ground_m) for s in starts), key=score)
    share = _SOLID_GAIN_SHARE if is_solid else _OPEN_GAIN_SHARE
    least_gain = max(_MIN_GAIN, share * len(distinct_m))
    for axis in (1, 0, 2):
        kept_m = np.where(np.arange(3) == axis, usual_m, offset_m)
        if score(offset_m) < score(kept_m) + least_gain:
            offset_m = kept_m
    return offset_m if score(offset_m) >= score(usual_m) + least_gain else usual_m


def _distinct(xyz_m: np.ndarray) -> np.ndarray:
    """Return the index of one point in each occupied cell."""
    cells = np.round(xyz_m / _DISTINCT_M).astype(np.int64) @ (1, 2**20, 2**40)
    return np.unique(cells, return_index=True)[1]


def _fitted_m(
    xyz_m: np.ndarray,
    sensors_m: np.ndarray,
    size_m: np.ndarray,
    offset_m: np.ndarray,
    ground_m: float | None,
) -> np.ndarray:
    """Move each face of a box that was turned to a sensor onto the outermost of its points."""
    for _ in range(3):
        inside = (np.abs(xyz_m - offset_m) <= size_m / 2 + size_m / _CELLS + _SLACK_M).all(axis=1)
        if not inside.any():
            break
        low_m, high_m = np.percentile(xyz_m[inside], [0.5, 99.5], axis=0)
        # With the first offset, the box's low faces touch the points; with the second, its high.
        by_low_m, by_high_m = low_m + size_m / 2, high_m - size_m / 2
        is_spanned = by_low_m - by_high_m < _NOISE_M
        sees_low = is_spanned | (sensors_m < low_m).any(axis=0)
        sees_high = is_spanned | (sensors_m > high_m).any(axis=0)
        offset_m = np.select(
            [sees_low & sees_high, sees_low, sees_high],
            [(by_low_m + by_high_m) / 2, by_low_m, by_high_m],
            np.clip(offset_m, by_high_m, by_low_m),
        )
        if ground_m is not None:
            offset_m[2] = max(ground_m + size_m[2] / 2, by_high_m[2])
        offset_m = offset_m.clip(-size_m / 2 - _OUTSIDE_M, size_m / 2 + _OUTSIDE_M)
    return offset_m


def _ground_m(heights_m: np.ndarray) -> float | None:
    """Return the height of the ground, which is the lowest level that has many points."""
    low_m = np.sort(heights_m[heights_m < _OUTSIDE_M])
    ends = np.searchsorted(low_m, low_m + 2 * _NOISE_M)
    counts = ends - np.arange(len(low_m))
    if not len(low_m) or counts.max() < _MIN_GROUND_POINTS:
        return None
    first = int(np.argmax(counts >= max(counts.max() / 2, _MIN_GROUND_POINTS)))
    return float(np.median(low_m[first : ends[first]]))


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
