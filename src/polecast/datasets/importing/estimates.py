"""What sources leave unsaid: where the sensor really is, and where objects are labelled."""

import numpy as np
from scipy.spatial import KDTree

from polecast.core.boxes import Boxes

_SAMPLE = 30_000
_CLEARLY_BETTER, _NOISE = 0.75, 0.01
_ALL_ROUND_GAP_RAD = np.radians(100)


def estimate_origin_m(xyz_m: np.ndarray, plane: np.ndarray | None) -> np.ndarray:
    """The viewpoint from which no return lies behind another; (0, 0, 0) if that will do."""
    if plane is None or len(xyz_m) < 2000:
        return np.zeros(3)
    xyz_m = xyz_m[np.random.default_rng(0).permutation(len(xyz_m))[:_SAMPLE]].astype(float)

    def overlap(origin_m: np.ndarray) -> float:
        """How often the next return by direction lies at another depth."""
        ranges_m = np.linalg.norm(xyz_m - origin_m, axis=1).clip(1e-6)
        ways = (xyz_m - origin_m) / ranges_m[:, None]
        beside = KDTree(ways, balanced_tree=False, compact_nodes=False).query(ways[::3], k=2)[1][
            :, 1
        ]
        return float((np.abs(np.log(ranges_m[beside] / ranges_m[::3])) > 0.15).mean())

    up = plane[:3]
    best = min(((height - plane[3]) * up for height in np.arange(1.0, 12.5)), key=overlap)
    for step_m in (0.5, 0.25, 0.1):
        best = min((best + step_m * k * up for k in (0, -1, 1)), key=overlap)
    return best if overlap(best) + _NOISE < _CLEARLY_BETTER * overlap(np.zeros(3)) else np.zeros(3)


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
        start, span = (
            used[(gaps.argmax() + 1) % len(used)],
            2 * np.pi - gaps.max() + np.radians(1.1),
        )
        return sector_m(
            start - 1e-3,
            start + (span if gaps.max() > _ALL_ROUND_GAP_RAD else 2 * np.pi),
            self._reach_m + 2,
        )
