"""The second stage's inputs and outputs: each proposal's own points, and corrections to its box.

The method follows LiDAR R-CNN (Li et al., 2021). This module needs no torch.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.core.geometry.pose import rotate_xy
from polecast.perception.columns import FOREGROUND, HEIGHT, LENGTH, SIZE, WIDTH, YAW
from polecast.perception.decoding import Candidates, Proposals, sigmoid
from polecast.perception.pillars import ROAD_M

POINT_INPUTS, BOX_INPUTS = 8, 9
# The columns of the outputs. The class logits follow them.
SHIFT, LOG_SCALE, TURN, QUALITY = slice(0, 3), slice(3, 6), 6, 7
CORRECTIONS = 8
_MARGIN_M = 1.0
_BUCKET_M = 4.0
_FIRST_STAGE_WEIGHT = 0.25


class RefinerInputs(NamedTuple):
    points: np.ndarray  # (N, P, POINT_INPUTS), then any history; few points are repeated
    boxes: np.ndarray  # (N, BOX_INPUTS + classes)


def refiner_inputs(xyzi: np.ndarray, proposals: Proposals, most_points: int) -> RefinerInputs:
    boxes = proposals.boxes
    points, counts = _points_near(xyzi, boxes, most_points)
    sight_rad = np.arctan2(boxes[:, 1], boxes[:, 0]) - boxes[:, YAW]
    about_boxes = np.column_stack(
        [
            np.log(boxes[:, SIZE]) - 0.7,
            boxes[:, 2] - boxes[:, HEIGHT] / 2,
            np.log1p(counts) / 2 - 1.5,
            np.hypot(boxes[:, 0], boxes[:, 1]) / 40 - 1,
            np.cos(sight_rad),
            np.sin(sight_rad),
            2 * proposals.heat,
        ]
    )
    return RefinerInputs(points, about_boxes.astype(np.float32))


@njit(cache=True)
def _points_near(xyzi: np.ndarray, boxes: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Each box's points in its own frame, and (N, 2) how many lie inside it and around it."""
    points = np.zeros((len(boxes), most, POINT_INPUTS + xyzi.shape[1] - FOREGROUND), np.float32)
    counts = np.zeros((len(boxes), 2), np.int32)
    xyz = xyzi[xyzi[:, 2] > ROAD_M]
    # Sorted by strips of x and then by y, the points near a box are a few short runs.
    keys = np.floor(xyz[:, 0] / _BUCKET_M) * 1e4 + xyz[:, 1].astype(np.float64)
    order = np.argsort(keys)
    xyz, keys = xyz[order], keys[order]
    near = np.empty((len(xyz), 3), np.float32)
    near_rows = np.empty(len(xyz), np.int64)
    for k, box in enumerate(boxes):
        c, s, found = np.cos(box[YAW]), np.sin(box[YAW]), 0
        half_length, half_width, top_m = box[LENGTH] / 2, box[WIDTH] / 2, box[2] + box[HEIGHT] / 2
        margin_m = min(_MARGIN_M, 0.3 + half_width)
        reach_m = np.hypot(half_length + margin_m, half_width + margin_m)
        first, last = (
            np.floor((box[0] - reach_m) / _BUCKET_M),
            np.floor((box[0] + reach_m) / _BUCKET_M),
        )
        for strip in range(int(first), int(last) + 1):
            middle = strip * 1e4 + box[1]
            for i in range(
                np.searchsorted(keys, middle - reach_m), np.searchsorted(keys, middle + reach_m)
            ):
                dx, dy, z = xyz[i, 0] - box[0], xyz[i, 1] - box[1], xyz[i, 2]
                x, y = c * dx + s * dy, c * dy - s * dx
                beyond_m = max(abs(x) - half_length, abs(y) - half_width, z - top_m)
                if beyond_m < margin_m:
                    near[found, 0], near[found, 1], near[found, 2] = x, y, z
                    near_rows[found] = i
                    counts[k, int(beyond_m > 0.1)] += 1
                    found += 1
        for p in range(most if found else 0):
            x, y, z = near[p * found // most]
            point = points[k, p]
            point[0], point[1], point[2] = x / (half_length + 0.3), y / (half_width + 0.3), z - 1
            point[3], point[4] = max(abs(x) - half_length, -2), 1.5 * (abs(y) - half_width)
            point[5], point[6], point[7] = z - top_m, x / 3, y
            row = near_rows[p * found // most]
            for column in range(FOREGROUND, xyz.shape[1]):
                point[POINT_INPUTS + column - FOREGROUND] = xyz[row, column]
    return points, counts


def corrections_to(proposals: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(N, 7) what turns each proposal into the true box. A half turn is no correction."""
    offset_m = truth[:, :3] - proposals[:, :3]
    offset_m[:, :2] = rotate_xy(offset_m[:, :2], -proposals[:, YAW])
    shift = offset_m / np.sqrt(proposals[:, SIZE])
    turn_rad = (truth[:, YAW] - proposals[:, YAW] + np.pi / 2) % np.pi - np.pi / 2
    return np.column_stack([shift, np.log(truth[:, SIZE] / proposals[:, SIZE]), turn_rad])


def corrected(proposals: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    shift_m = outputs[:, SHIFT] * np.sqrt(proposals[:, SIZE])
    shift_m[:, :2] = rotate_xy(shift_m[:, :2], proposals[:, YAW])
    return np.column_stack(
        [
            proposals[:, :3] + shift_m,
            proposals[:, SIZE] * np.exp(outputs[:, LOG_SCALE].clip(-1.5, 1.5)),
            proposals[:, YAW] + outputs[:, TURN],
        ]
    )


def refined_candidates(proposals: Proposals, outputs: np.ndarray) -> Candidates:
    """A score is the chance that the box fits an object, whichever class that is."""
    first = proposals.heat.sum(axis=1).clip(0, 1)
    scores = sigmoid(outputs[:, QUALITY]) ** (1 - _FIRST_STAGE_WEIGHT) * first**_FIRST_STAGE_WEIGHT
    group = outputs[:, CORRECTIONS:].argmax(axis=1)
    return Candidates(corrected(proposals.boxes, outputs), group, scores)
