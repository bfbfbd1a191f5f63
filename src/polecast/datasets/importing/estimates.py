"""Estimates of a sensor's origin and labelled region, for sources that give neither."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from polecast.core.geometry.boxes import Boxes

log = logging.getLogger(__name__)
_SAMPLE = 30_000
_CLEARLY_BETTER, _NOISE = 0.75, 0.01
_ALL_ROUND_GAP_RAD = np.radians(100)


def estimate_origin_m(clouds_m: Sequence[np.ndarray], plane: np.ndarray | None) -> np.ndarray:
    """Where a fixed sensor's rays start, on the upright through (0, 0, 0)."""
    if plane is None or min(len(clouds_m[0]), len(clouds_m[-1])) < 2000:
        return np.zeros(3)
    origin_m = _where_rays_repeat(clouds_m[0], clouds_m[-1], plane)
    return _where_nothing_overlaps(clouds_m[0], plane) if origin_m is None else origin_m


def _where_rays_repeat(a_m: np.ndarray, b_m: np.ndarray, plane: np.ndarray) -> np.ndarray | None:
    """From the true origin, what moved lies on the rays of the other frame. None if in doubt."""
    moved_m = a_m[np.isinf(KDTree(b_m).query(a_m, distance_upper_bound=0.5)[0])]
    moved_m = moved_m[moved_m @ plane[:3] + plane[3] > 0.3][:2000]
    if len(moved_m) < 50:
        return None
    bearings = np.round(np.degrees(np.arctan2(moved_m[:, 1], moved_m[:, 0])))
    b_m = b_m[np.isin(np.round(np.degrees(np.arctan2(b_m[:, 1], b_m[:, 0]))), bearings)]

    def apart_rad(height_m: float) -> float:
        moved_rays, other_rays = (xyz - (height_m - plane[3]) * plane[:3] for xyz in (moved_m, b_m))
        moved_rays, other_rays = (
            xyz / np.linalg.norm(xyz, axis=1, keepdims=True) for xyz in (moved_rays, other_rays)
        )
        tree = KDTree(other_rays, balanced_tree=False, compact_nodes=False)
        return float(np.median(tree.query(moved_rays, distance_upper_bound=0.05)[0].clip(0, 0.05)))

    heights_m = np.arange(1.0, 12.5, 0.2)
    angles_rad = np.array([apart_rad(height_m) for height_m in heights_m])
    best_m = min(heights_m[angles_rad.argmin()] + np.arange(-0.1, 0.11, 0.02), key=apart_rad)
    is_sharp = apart_rad(best_m) < 0.25 * np.percentile(angles_rad, 20)
    return (best_m - plane[3]) * plane[:3] if is_sharp else None


def _where_nothing_overlaps(xyz_m: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """The viewpoint from which no return lies behind another; (0, 0, 0) if that will do."""
    xyz_m = xyz_m[np.random.default_rng(0).permutation(len(xyz_m))[:_SAMPLE]].astype(float)

    def overlap(origin_m: np.ndarray) -> float:
        """How often the next return by direction lies at another depth."""
        ranges_m = np.linalg.norm(xyz_m - origin_m, axis=1).clip(1e-6)
        directions = (xyz_m - origin_m) / ranges_m[:, None]
        beside = KDTree(directions, balanced_tree=False, compact_nodes=False).query(
            directions[::3], k=2
        )[1][:, 1]
        return float((np.abs(np.log(ranges_m[beside] / ranges_m[::3])) > 0.15).mean())

    up = plane[:3]
    best = min(((height - plane[3]) * up for height in np.arange(1.0, 12.5)), key=overlap)
    for step_m in (0.5, 0.25, 0.1):
        best = min((best + step_m * k * up for k in (0, -1, 1)), key=overlap)
    if overlap(best) + _NOISE >= _CLEARLY_BETTER * overlap(np.zeros(3)):
        return np.zeros(3)
    if best @ up + plane[3] > 11.9:  # from ever higher, less and less hides anything
        log.warning("the clouds do not show where the sensor is. Set its origin_m in dataset.json.")
        return np.zeros(3)
    return best


def sector_m(from_rad: float, to_rad: float, reach_m: float) -> np.ndarray:
    """The outline of a wedge from the origin; of a disc, if it goes all the way round."""
    angles = np.linspace(from_rad, to_rad, 25)
    arc = (
        reach_m
        / np.cos((angles[1] - angles[0]) / 2)
        * np.column_stack([np.cos(angles), np.sin(angles)])
    )
    return (arc[:-1] if to_rad - from_rad >= 2 * np.pi else np.vstack([(0, 0), arc])).round(2)


class LabelledRegion:
    """The wedge that holds the centre of every label seen so far."""

    def __init__(self) -> None:
        self._degrees, self._reach_m = np.zeros(360, dtype=bool), 0.0

    def add(self, boxes: Boxes) -> None:
        x, y = boxes.centre_m[:, :2].T
        self._degrees[np.floor(np.degrees(np.arctan2(y, x))).astype(int) % 360] = True
        self._reach_m = max(self._reach_m, np.hypot(x, y).max(initial=0))

    def outline_m(self) -> np.ndarray | None:
        used = np.radians(np.flatnonzero(self._degrees))
        if not len(used):
            return None
        gaps = np.diff(used, append=used[0] + 2 * np.pi)
        start = used[(gaps.argmax() + 1) % len(used)]
        span = 2 * np.pi - gaps.max() + np.radians(1.1)
        return sector_m(
            start - 1e-3,
            start + (span if gaps.max() > _ALL_ROUND_GAP_RAD else 2 * np.pi),
            self._reach_m + 2,
        )
