"""A frame's detections for labelling, with test-time augmentation by flips."""

from collections.abc import Sequence

import numpy as np

from polecast.core.geometry.overlap import overlapping, suppress, upright
from polecast.labelling.store import DETECTION
from polecast.perception.columns import YAW
from polecast.perception.groups import group_numbers
from polecast.perception.inference import BaseDetector

FLIPS = ((1, 1), (-1, 1), (1, -1), (-1, -1))  # the signs of x and y
_LEAST_SCORE = 0.08
_SAME_IOU = 0.25


def detect_flipped(
    detector: BaseDetector, xyzi: np.ndarray, flips: Sequence[tuple[int, int]]
) -> np.ndarray:
    """`DETECTION` rows with box, group and score. The flips' boxes are averaged by their scores."""
    parts = []
    for signs in flips:
        found = detector.candidates(xyzi * np.array([*signs, 1, 1], np.float32))
        rows, boxes = np.zeros(len(found), DETECTION), upright(found)
        boxes[:, :2] *= signs
        boxes[:, YAW] = np.arctan2(
            signs[1] * np.sin(boxes[:, YAW]), signs[0] * np.cos(boxes[:, YAW])
        )
        rows["box"], rows["score"] = boxes, found.score
        rows["group"] = group_numbers(detector.config.classes, found.class_name)
        parts.append(rows)
    rows = parts[0] if len(parts) == 1 else _fused(parts)
    return rows[rows["score"] >= _LEAST_SCORE]


def _fused(parts: list[np.ndarray]) -> np.ndarray:
    """Weighted boxes fusion (Solovyev et al., 2021)."""
    every = np.concatenate(parts)
    flip = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    best = every[suppress(every["box"], every["score"], _SAME_IOU)]
    i, j, iou = overlapping(best["box"], every["box"])
    i, j = i[iou > _SAME_IOU], j[iou > _SAME_IOU]
    weights, boxes = every["score"][j] ** 2, every["box"][j]
    boxes[:, YAW] = (
        best["box"][i, YAW] + (boxes[:, YAW] - best["box"][i, YAW] + np.pi / 2) % np.pi - np.pi / 2
    )
    for column, values in enumerate(boxes.T):
        best["box"][:, column] = np.bincount(i, weights * values) / np.bincount(i, weights)
    scores = np.zeros((len(best), len(parts)))
    np.maximum.at(scores, (i, flip[j]), every["score"][j])
    best["score"] = scores.mean(axis=1)
    return best
