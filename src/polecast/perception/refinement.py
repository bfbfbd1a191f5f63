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
_INSIDE_M = 0.1  # a point that is no further out counts as inside
_STRIP_M = 4.0
_STRIP_KEY = 1e4  # more than any y, so that strips sort before y does
_FIRST_STAGE_WEIGHT = 0.25


class RefinerInputs(NamedTuple):
    points: np.ndarray  # (N, P, POINT_INPUTS), then any history; few points are repeated
    boxes: np.ndarray  # (N, BOX_INPUTS + classes)


def refiner_inputs(xyzi: np.ndarray, proposals: Proposals, most_points: int) -> RefinerInputs:
    nearby, counts = points_near(xyzi, proposals.boxes, most_points)
    points = point_inputs(nearby, proposals.boxes)
    points[~counts.any(axis=1)] = 0
    return RefinerInputs(points, box_inputs(proposals, counts))


def box_inputs(proposals: Proposals, counts: np.ndarray) -> np.ndarray:
    """Return (N, BOX_INPUTS + classes) about boxes in the level frame, scaled to about 1."""
    boxes = proposals.boxes
    sight_rad = np.arctan2(boxes[:, 1], boxes[:, 0]) - boxes[:, YAW]
    columns = [
        np.log(boxes[:, SIZE]) - 0.7,
        boxes[:, 2] - boxes[:, HEIGHT] / 2,
        np.log1p(counts) / 2 - 1.5,
        np.hypot(boxes[:, 0], boxes[:, 1]) / 40 - 1,
        np.cos(sight_rad),
        np.sin(sight_rad),
        2 * proposals.heat,
    ]
    return np.column_stack(columns).astype(np.float32)


@njit(cache=True)
def point_inputs(nearby: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Describe each of `points_near` by its place in its box, and its distances from the faces."""
    count, most, columns = nearby.shape
    inputs = np.empty((count, most, POINT_INPUTS + columns - 3), np.float32)
    for k in range(count):
        half_length_m = boxes[k, LENGTH] / 2
        half_width_m = boxes[k, WIDTH] / 2
        top_m = boxes[k, 2] + boxes[k, HEIGHT] / 2
        for p in range(most):
            x_m, y_m, z_m = nearby[k, p, 0], nearby[k, p, 1], nearby[k, p, 2]
            inputs[k, p, 0] = x_m / (half_length_m + 0.3)
            inputs[k, p, 1] = y_m / (half_width_m + 0.3)
            inputs[k, p, 2] = z_m - 1
            inputs[k, p, 3] = max(abs(x_m) - half_length_m, -2)
            inputs[k, p, 4] = 1.5 * (abs(y_m) - half_width_m)
            inputs[k, p, 5] = z_m - top_m
            inputs[k, p, 6] = x_m / 3
            inputs[k, p, 7] = y_m
            for column in range(3, columns):
                inputs[k, p, POINT_INPUTS + column - 3] = nearby[k, p, column]
    return inputs


@njit(cache=True)
def points_near(xyzi: np.ndarray, boxes: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Sample the points in and around each box. A box with few repeats them.

    Returns:
        (N, most, 3 or more) x and y in the box's frame, z, and any history; and (N, 2) how many
        points lie inside each box and around it.
    """
    nearby = np.zeros((len(boxes), most, xyzi.shape[1] - 1), np.float32)
    counts = np.zeros((len(boxes), 2), np.int32)
    # Sorted by strips of x and then by y, the points near a box are a few short runs.
    rows = np.flatnonzero(xyzi[:, 2] > ROAD_M)
    keys = np.floor(xyzi[rows, 0] / _STRIP_M) * _STRIP_KEY + xyzi[rows, 1].astype(np.float64)
    order = np.argsort(keys)
    rows, keys = rows[order], keys[order]
    found_rows = np.empty(len(rows), np.int64)
    found_xy_m = np.empty((len(rows), 2), np.float32)
    for k, box in enumerate(boxes):
        cosine, sine = np.cos(box[YAW]), np.sin(box[YAW])
        half_length_m = box[LENGTH] / 2
        half_width_m = box[WIDTH] / 2
        top_m = box[2] + box[HEIGHT] / 2
        margin_m = min(_MARGIN_M, 0.3 + half_width_m)
        reach_m = np.hypot(half_length_m + margin_m, half_width_m + margin_m)
        first_strip = int(np.floor((box[0] - reach_m) / _STRIP_M))
        last_strip = int(np.floor((box[0] + reach_m) / _STRIP_M))
        found = 0
        for strip in range(first_strip, last_strip + 1):
            middle = strip * _STRIP_KEY + box[1]
            start = np.searchsorted(keys, middle - reach_m)
            for row in rows[start : np.searchsorted(keys, middle + reach_m)]:
                dx_m, dy_m = xyzi[row, 0] - box[0], xyzi[row, 1] - box[1]
                x_m, y_m = cosine * dx_m + sine * dy_m, cosine * dy_m - sine * dx_m
                sideways_m = max(abs(x_m) - half_length_m, abs(y_m) - half_width_m)
                beyond_m = max(sideways_m, xyzi[row, 2] - top_m)
                if beyond_m < margin_m:
                    found_rows[found] = row
                    found_xy_m[found, 0], found_xy_m[found, 1] = x_m, y_m
                    counts[k, int(beyond_m > _INSIDE_M)] += 1
                    found += 1
        for p in range(most if found else 0):
            i = p * found // most
            nearby[k, p, 0], nearby[k, p, 1] = found_xy_m[i, 0], found_xy_m[i, 1]
            nearby[k, p, 2] = xyzi[found_rows[i], 2]
            for column in range(FOREGROUND, xyzi.shape[1]):
                nearby[k, p, column - 1] = xyzi[found_rows[i], column]
    return nearby, counts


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
