"""Estimates a sensor's labelled region, for sources that give none."""

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.datasets.regions import sector_m

_ALL_ROUND_GAP_RAD = np.radians(100)


class LabelledRegion:
    """The wedge that holds the centre of every label seen so far, in the labels' frame."""

    def __init__(self) -> None:
        self._degrees = np.zeros(360, dtype=bool)
        self._reach_m = 0.0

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
