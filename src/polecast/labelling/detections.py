"""One sensor's detections for tracking, frame after frame.

Few of a pole's points are new in any frame. So the network sees the whole cloud only now and then.
In between it sees the surroundings of the new points, and what stands still keeps its last box.
The passes take four flips in turn, as test-time augmentation, which each track then averages.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from polecast.core.geometry.boxes import Boxes, count_members
from polecast.core.geometry.overlap import suppress, upright
from polecast.core.geometry.pose import rotate_xy, wrap_angle
from polecast.labelling.store import DETECTION, KEPT_POINTS
from polecast.perception.columns import FOREGROUND, HEIGHT, LENGTH, MOTION, SIZE, SPAN, YAW
from polecast.perception.flips import FLIPS, SAME_IOU, Flip, detect_flipped
from polecast.perception.groups import group_numbers
from polecast.perception.history import span_input
from polecast.perception.inference import BaseDetector
from polecast.perception.refinement import points_near
from polecast.perception.sparse_grid import OCCUPIED_M

_LEAST_SCORE = 0.08
_REVISIT_S = 0.75
_LEAST_SPAN_S = 3.0  # a walker is a part of any shorter background
_TILE_M = 1.5
_MARGIN_TILES = 2  # around new points, which takes in the rest of a car and its context
_LEAST_NEW_POINTS = 2  # in a tile or a box; a single one is usually a stray return
_LEAST_NEW_SHARE = 0.15  # of a box's returns


class FrameDetector:
    """Detects in the frames of one sensor, which come in the order of time."""

    def __init__(self, detector: BaseDetector) -> None:
        self._detector = detector
        self._whole_flips = itertools.cycle(FLIPS)
        self._part_flips = itertools.cycle(FLIPS)
        self._whole_s = -np.inf  # when the network last saw a whole cloud
        self._standing = np.zeros(0, DETECTION)  # what it found there, and was not new

    def step(self, points: np.ndarray, time_s: float, *, is_lone: bool = False) -> np.ndarray:
        """Return the `DETECTION` rows of (P, HISTORY_COLUMNS) points, with z from the ground.

        A lone frame has no neighbours to share the flips with, so it takes all four.
        """
        if is_lone:
            return self._detect(points, FLIPS)
        has_background = len(points) and points[0, SPAN] >= span_input(_LEAST_SPAN_S)
        if not (has_background and self._detector.config.preset.is_sparse):
            return self._detect(points, [next(self._whole_flips)])

        is_raised = points[:, 2] > OCCUPIED_M[0]
        is_new = is_raised & ((points[:, FOREGROUND] > 0) | (points[:, MOTION] > 0))
        new_m = points[is_new, :3]
        if not 0 <= time_s - self._whole_s < _REVISIT_S:
            rows = self._detect(points, [next(self._whole_flips)])
            self._standing = rows[~_has_changed(rows, new_m)]
            self._whole_s = time_s
            return rows

        has_changed = _has_changed(self._standing, new_m)
        is_near = _is_near_change(points, new_m, self._standing["box"][has_changed])
        found = self._detect(points[is_near], [next(self._part_flips)])
        # A box without new points may have been cut by the edge of the part that was seen.
        found = found[_has_changed(found, new_m)]
        is_there = count_members(upright_boxes(self._standing["box"]), points[is_raised]) > 0
        rows = np.concatenate([found, self._standing[is_there & ~has_changed]])
        return rows[suppress(rows["box"], rows["score"], SAME_IOU)]

    def _detect(self, points: np.ndarray, flips: Sequence[Flip]) -> np.ndarray:
        found = detect_flipped(self._detector.candidates, points, flips)
        found = found[found.score >= _LEAST_SCORE]
        rows = np.zeros(len(found), DETECTION)
        rows["box"] = upright(found)
        rows["score"] = found.score
        rows["group"] = group_numbers(self._detector.config.classes, found.class_name)
        nearby, rows["counts"] = points_near(points, rows["box"], KEPT_POINTS)
        nearby[:, :, 2] -= (rows["box"][:, 2] - rows["box"][:, HEIGHT] / 2)[:, None]
        rows["points"] = nearby
        return rows


def upright_boxes(rows: np.ndarray) -> Boxes:
    """Return (N, 7) rows as boxes without a class."""
    return Boxes.create("", rows[:, :3], rows[:, SIZE], wrap_angle(rows[:, YAW:]) * (0, 0, 1))


def _has_changed(rows: np.ndarray, new_m: np.ndarray) -> np.ndarray:
    """Return whether each detection holds more of the (P, 3) new points than strays would give."""
    new_counts = count_members(upright_boxes(rows["box"]), new_m, margin_m=0.1)
    return new_counts >= np.maximum(_LEAST_NEW_POINTS, _LEAST_NEW_SHARE * rows["counts"][:, 0])


def _is_near_change(points: np.ndarray, new_m: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """Return whether each point is near new points, or near one of the (N, 7) changed boxes."""
    half_side = int(np.abs(points[:, :2]).max() / _TILE_M) + 1
    side = 2 * half_side

    def tiles(xy_m: np.ndarray) -> np.ndarray:
        row = (xy_m[:, 0] / _TILE_M + half_side).astype(int).clip(0, side - 1)
        column = (xy_m[:, 1] / _TILE_M + half_side).astype(int).clip(0, side - 1)
        return row * side + column

    is_changed = np.bincount(tiles(new_m), minlength=side * side) >= _LEAST_NEW_POINTS
    for share in (-0.4, 0, 0.4):  # along the box, since a bus is longer than the margin
        along_m = np.outer(share * changed[:, LENGTH], (1, 0))
        is_changed[tiles(changed[:, :2] + rotate_xy(along_m, changed[:, YAW]))] = True
    is_near = ndimage.maximum_filter(is_changed.reshape(side, side), 2 * _MARGIN_TILES + 1)
    return is_near.ravel()[tiles(points)]
