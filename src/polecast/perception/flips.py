"""Test-time augmentation: detection in mirrored clouds, and the fusion of their boxes."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import overlapping, suppress, upright
from polecast.core.geometry.pose import wrap_angle
from polecast.perception.columns import SIZE, YAW

Flip = tuple[int, int]  # the signs of x and y
FLIPS = ((1, 1), (-1, 1), (1, -1), (-1, -1))
SAME_IOU = 0.25  # boxes that overlap more are of one object


def detect_flipped(
    detect: Callable[[np.ndarray], Boxes], points: np.ndarray, flips: Sequence[Flip]
) -> Boxes:
    """Detect in each flip of the points, and return one set of boxes in the points' own frame."""
    parts = [_detect_one(detect, points, flip) for flip in flips]
    return parts[0] if len(parts) == 1 else _fused(parts)


def _detect_one(detect: Callable[[np.ndarray], Boxes], points: np.ndarray, flip: Flip) -> Boxes:
    x_sign, y_sign = flip
    flipped = points.copy()
    flipped[:, 0] *= x_sign
    flipped[:, 1] *= y_sign
    boxes = detect(flipped)
    yaw_rad = boxes.rpy_rad[:, 2]
    yaw_rad = np.arctan2(y_sign * np.sin(yaw_rad), x_sign * np.cos(yaw_rad))
    centre_m = boxes.centre_m * (x_sign, y_sign, 1)
    return replace(boxes, centre_m=centre_m, rpy_rad=np.outer(yaw_rad, (0, 0, 1)))


def _fused(parts: list[Boxes]) -> Boxes:
    """Weighted boxes fusion (Solovyev et al., 2021). A flip that misses an object scores it 0."""
    every = Boxes.concatenate(parts)
    if not len(every):
        return every
    rows = upright(every)
    flip = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    best = suppress(rows, every.score, SAME_IOU)
    cluster, member, iou = overlapping(rows[best], rows)
    cluster, member = cluster[iou > SAME_IOU], member[iou > SAME_IOU]

    members = rows[member]
    best_yaw_rad = rows[best[cluster], YAW]
    turn_rad = (members[:, YAW] - best_yaw_rad + np.pi / 2) % np.pi - np.pi / 2
    members[:, YAW] = best_yaw_rad + turn_rad
    weights = every.score[member] ** 2
    sums = np.column_stack([np.bincount(cluster, weights * column) for column in members.T])
    means = sums / np.bincount(cluster, weights)[:, None]

    scores_by_flip = np.zeros((len(best), len(parts)))
    np.maximum.at(scores_by_flip, (cluster, flip[member]), every.score[member])
    fused = replace(
        every[best],
        centre_m=means[:, :3],
        size_m=means[:, SIZE],
        rpy_rad=np.outer(wrap_angle(means[:, YAW]), (0, 0, 1)),
        score=scores_by_flip.mean(axis=1),
    )
    return fused[np.argsort(-fused.score, kind="stable")]
