"""The fixed background of a recording: which places are filled in nearly all of its frames."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from polecast.perception.columns import HEIGHT, LENGTH, WIDTH, YAW

STANDING_M = 0.3  # returns this far above the ground belong to something
MIN_FRAMES = 4


class Background:
    def __init__(self, clouds_m: Sequence[np.ndarray]) -> None:
        """Each cloud is one frame's (P, 3) returns that are clear of the ground."""
        self._frames, self._xyz_m = len(clouds_m), np.vstack(clouds_m)
        self._frame = np.repeat(np.arange(len(clouds_m)), [len(cloud) for cloud in clouds_m])
        self._tree = KDTree(self._xyz_m[:, :2], balanced_tree=False, compact_nodes=False)

    def permanence(self, box: np.ndarray) -> float:
        """The share of the frames in which an upright box is about as full as it ever is."""
        near = self._tree.query_ball_point(box[:2], np.hypot(box[LENGTH], box[WIDTH]) / 2 + 0.2)
        offsets_m = self._xyz_m[near] - box[:3]
        local = offsets_m[:, :2] @ (1, 1j) * np.exp(-1j * box[YAW])
        inside = (np.abs(local.real) < box[LENGTH] / 2 + 0.1) & (
            np.abs(local.imag) < box[WIDTH] / 2 + 0.1
        )
        inside &= offsets_m[:, 2] < box[HEIGHT] / 2 + 0.1
        counts = np.bincount(self._frame[near][inside], minlength=self._frames)
        return float((counts > 0.25 * np.percentile(counts, 90)).mean())
