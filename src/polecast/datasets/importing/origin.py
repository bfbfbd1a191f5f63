"""Estimates where a LiDAR's rays start, for sources that do not say.

Each method looks along the vertical through the frame's origin, and answers only if one height is
clearly better than those above and below it. A cloud that several sensors share has no such height.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

_LEAST_POINTS, _SAMPLE = 2000, 30_000
_HEIGHTS_M = (1.0, 13.0)
_SAME_M = 0.15  # an estimate this near to the frame's origin is that origin
_BIN_RAD, _WINDOW_BINS = 3e-4, 61
_FAR_M, _MOST_STRAYS = 10.0, 0.18
_DEEPEST_SHARE, _NOISE = 0.7, 0.01


def estimate_origin_m(
    clouds_m: Sequence[np.ndarray], plane: np.ndarray | None
) -> np.ndarray | None:
    """Estimate the origin of a sensor's rays.

    Args:
        clouds_m: Some of the sensor's (P, 3) clouds, in the order of time.
        plane: The ground in the clouds' frame, if it is known.

    Returns:
        The origin in the clouds' frame, or None if the clouds do not show it.
    """
    clouds_m = [xyz_m for xyz_m in clouds_m if len(xyz_m) >= _LEAST_POINTS]
    if not clouds_m:
        return None
    first_m = clouds_m[0].astype(float)
    up = np.array([0.0, 0.0, 1.0]) if plane is None else plane[:3]
    if _beams_meet(first_m, np.zeros(3), up):
        # Beams that meet here, with many other returns between them, are one sensor of several.
        return np.zeros(3) if _stray_share(first_m) < _MOST_STRAYS else None
    if plane is None:
        return None
    origin_m = _where_beams_meet(first_m, plane)
    if origin_m is not None and _stray_share(first_m - origin_m) >= _MOST_STRAYS:
        return None
    if origin_m is None:
        origin_m = _where_rays_repeat(first_m, clouds_m[-1], plane)
    if origin_m is None:
        origin_m = _where_nothing_overlaps(first_m, plane)
    return None if origin_m is None else origin_m * (np.linalg.norm(origin_m) > _SAME_M)


def _elevation_counts(xyz_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a fine histogram of the elevations, and its running mean over about a degree."""
    elevation_rad = np.arctan2(xyz_m[:, 2], np.hypot(xyz_m[:, 0], xyz_m[:, 1]))
    counts = np.bincount(((elevation_rad + 2) / _BIN_RAD).astype(int)).astype(float)
    return counts, np.convolve(counts, np.full(_WINDOW_BINS, 1 / _WINDOW_BINS), "same")


def _beam_contrast(xyz_m: np.ndarray) -> float:
    """Return how strongly the elevations gather into beams. It is 1 if they do not."""
    counts, mean = _elevation_counts(xyz_m)
    return float(counts @ (counts - 1) / (counts @ mean))


def _stray_share(xyz_m: np.ndarray) -> float:
    """Return the share of the returns that lie between the beams."""
    # Lasers sit a few centimetres off the sensor's axis, which blurs near returns' elevations.
    far_m = xyz_m[np.linalg.norm(xyz_m, axis=1) > _FAR_M]
    xyz_m = far_m if len(far_m) >= _LEAST_POINTS else xyz_m
    counts, mean = _elevation_counts(xyz_m)
    return float(counts[counts < mean].sum() / len(xyz_m))


def _beams_meet(xyz_m: np.ndarray, origin_m: np.ndarray, up: np.ndarray) -> bool:
    """A spinning sensor's beam keeps one elevation, but only as seen from the sensor."""
    below, here, above = (_beam_contrast(xyz_m - origin_m - k * up) for k in (-0.7, 0, 0.7))
    return here > 1.25 * max(below, above, 1)


def _where_beams_meet(xyz_m: np.ndarray, plane: np.ndarray) -> np.ndarray | None:
    """Find a spinning sensor whose frame was lifted but not turned."""
    up, sample_m = plane[:3], xyz_m[:: len(xyz_m) // _SAMPLE + 1]

    def contrast(shift_m: float) -> float:
        return _beam_contrast(sample_m - shift_m * up)

    best_m = max(np.arange(*_HEIGHTS_M, 0.1) - plane[3], key=contrast)
    best_m = max(best_m + np.arange(-0.25, 0.25, 0.01), key=contrast)
    return best_m * up if _beams_meet(xyz_m, best_m * up, up) else None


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

    heights_m = np.arange(*_HEIGHTS_M, 0.2)
    angles_rad = np.array([apart_rad(height_m) for height_m in heights_m])
    best_m = min(heights_m[angles_rad.argmin()] + np.arange(-0.1, 0.11, 0.02), key=apart_rad)
    is_sharp = apart_rad(best_m) < 0.25 * np.percentile(angles_rad, 20)
    return (best_m - plane[3]) * plane[:3] if is_sharp else None


def _where_nothing_overlaps(xyz_m: np.ndarray, plane: np.ndarray) -> np.ndarray | None:
    """Find the viewpoint from which no return lies behind another.

    From ever higher, less and less hides anything. So the answer is the bottom of a valley in the
    overlap, and need not be its lowest value.
    """
    # Whole wedges are kept, since a random sample would break up the scan lines.
    wedge = np.floor(np.degrees(np.arctan2(xyz_m[:, 1], xyz_m[:, 0])) / 6).astype(int)
    wedge = np.unique(wedge, return_inverse=True)[1]
    xyz_m, up = xyz_m[wedge % max(round(len(xyz_m) / _SAMPLE), 1) == 0], plane[:3]

    def overlap(shift_m: float) -> float:
        """How often the next return by direction lies at another depth."""
        ranges_m = np.linalg.norm(xyz_m - shift_m * up, axis=1).clip(1e-6)
        directions = (xyz_m - shift_m * up) / ranges_m[:, None]
        tree = KDTree(directions, balanced_tree=False, compact_nodes=False)
        beside = tree.query(directions[::3], k=2)[1][:, 1]
        return float((np.abs(np.log(ranges_m[beside] / ranges_m[::3])) > 0.15).mean())

    # The steps include the frame's own origin, whose valley may be narrow.
    shifts_m = np.arange(*np.round(2 * (np.array(_HEIGHTS_M) - plane[3]))) / 2
    overlaps = np.array([overlap(shift_m) for shift_m in shifts_m])
    rims = np.array(
        [
            min(overlaps[max(k - 6, 0) : k + 1].max(), overlaps[k : k + 7].max())
            for k in range(len(overlaps))
        ]
    )
    best = int((overlaps / (rims + 1e-9) + (rims - overlaps < _NOISE)).argmin())
    best_m = min(shifts_m[best] + np.array([0, -0.1, 0.1, -0.2, 0.2, -0.3, 0.3]), key=overlap)
    is_deep = overlap(best_m) <= min(_DEEPEST_SHARE * rims[best], rims[best] - _NOISE)
    return best_m * up if is_deep else None
