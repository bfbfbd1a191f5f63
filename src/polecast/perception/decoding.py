"""This module makes the network's input grid, and decodes its outputs. It needs no torch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.perception.columns import (
    BOX_OUTPUTS,
    COS_2YAW,
    COS_YAW,
    IOU_LOGIT,
    LENGTH,
    LOG_SIZE,
    SIN_2YAW,
    SIN_YAW,
    WIDTH,
    YAW,
)
from polecast.perception.config import Preset
from polecast.perception.pillars import Pillars, build_pillars
from polecast.perception.slices import build_slices

STRIDE = 2  # input cells along one side of a cell of the head
MIN_SCORE = 0.05
_IOU_WEIGHT = 0.5
_PROPOSAL_SCORE = 0.06


class Candidates(NamedTuple):
    boxes: np.ndarray  # (N, 7)
    group: np.ndarray  # (N,)
    score: np.ndarray  # (N,)


class Proposals(NamedTuple):
    boxes: np.ndarray  # (N, 7)
    heat: np.ndarray  # (N, classes) the first stage's probabilities


def encode(
    xyzi: np.ndarray, corner_m: np.ndarray, shape: tuple[int, int], preset: Preset
) -> Pillars:
    corner = float(corner_m[0]), float(corner_m[1])
    if preset.is_two_stage:
        return build_slices(xyzi, corner, shape, preset.cell_m)
    return build_pillars(xyzi, corner, shape, preset.cell_m, preset.pillar_points)


def grid_over(xy_m: np.ndarray, cell_m: float) -> tuple[np.ndarray, tuple[int, int]]:
    """The corner and shape of a grid of whole tiles, with a margin around these points."""
    tile_m = 16 * cell_m
    low_m, high_m = (np.array([end(axis) for axis in xy_m.T], float) for end in (np.min, np.max))
    corner_m = np.floor(low_m / tile_m - 0.5) * tile_m
    rows, columns = 16 * np.ceil((high_m - corner_m) / tile_m + 0.5)
    return corner_m, (int(rows), int(columns))


def cell_centres_m(corner_m: np.ndarray, shape: Sequence[int], cell_m: float) -> np.ndarray:
    """Return the (rows, columns, 2) cell centres of the head, for an input grid of this shape."""
    steps_m = [(np.arange(side // STRIDE) + 0.5) * STRIDE * cell_m for side in shape]
    return np.stack(np.meshgrid(*steps_m, indexing="ij"), axis=2) + corner_m


def sigmoid(logits: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * logits)


def _boxes_at(
    outputs: np.ndarray, cells: np.ndarray, corner_m: np.ndarray, cell_m: float
) -> np.ndarray:
    return _decoded(outputs, corner_m + (cells + 0.5) * STRIDE * cell_m)


def _decoded(outputs: np.ndarray, centres_m: np.ndarray) -> np.ndarray:
    """(N, 7) upright boxes from the (N, BOX_OUTPUTS) outputs of cells with these centres.

    Twice the yaw gives the box's axis, which is easy to see. The yaw itself only selects the front.
    """
    outputs = outputs.astype(float)
    axis = np.arctan2(outputs[:, SIN_2YAW], outputs[:, COS_2YAW]) / 2
    is_reversed = np.sin(axis) * outputs[:, SIN_YAW] + np.cos(axis) * outputs[:, COS_YAW] < 0
    xy_m = centres_m + outputs[:, :2]
    sizes_m = np.exp(outputs[:, LOG_SIZE].clip(-3, 3.5))
    return np.column_stack([xy_m, outputs[:, 2], sizes_m, axis + np.pi * is_reversed])


def peak_candidates(
    outputs: np.ndarray, classes: int, corner_m: np.ndarray, cell_m: float
) -> Candidates:
    """A box for each cell that is the maximum of its 3 x 3 window, as in CenterPoint."""
    logits = np.pad(outputs[:classes], ((0, 0), (1, 1), (1, 1)), constant_values=-np.inf)
    least = MIN_SCORE / 2
    group, u, v = np.nonzero(logits > np.log(least / (1 - least)))
    around = [logits[group, u + du, v + dv] for du in (-1, 0, 1) for dv in (-1, 0, 1)]
    is_peak = logits[group, u, v] >= np.max(around, axis=0)
    group, u, v = group[is_peak], u[is_peak] - 1, v[is_peak] - 1
    box_outputs = outputs[classes:, u, v].T
    # The predicted IoU rectifies the score, as in AFDetV2 (Hu et al., 2022).
    scores = sigmoid(outputs[group, u, v]) ** (1 - _IOU_WEIGHT)
    scores *= sigmoid(box_outputs[:, IOU_LOGIT]) ** _IOU_WEIGHT
    return Candidates(
        _boxes_at(box_outputs, np.column_stack([u, v]), corner_m, cell_m), group, scores
    )


def propose(
    outputs: np.ndarray, classes: int, corner_m: np.ndarray, cell_m: float, most: int
) -> Proposals:
    """The best boxes of any class. Neighbouring cells may each give one, as in a crowd."""
    cells = np.argwhere(outputs[:classes].max(axis=0) > np.log(_PROPOSAL_SCORE / 2))
    values = outputs[:, cells[:, 0], cells[:, 1]].T
    heat = sigmoid(values[:, :classes])
    scores = heat.sum(axis=1)
    order = np.argsort(-scores * sigmoid(values[:, classes + IOU_LOGIT]), kind="stable")
    order = order[scores[order] > _PROPOSAL_SCORE][: 12 * most]
    boxes = _boxes_at(values[order, classes:], cells[order], corner_m, cell_m)
    kept, _ = _clusters(boxes, most)
    return Proposals(boxes[kept], heat[order[kept]])


def voted_proposals(
    outputs: np.ndarray, centres_m: np.ndarray, most: int, least_probability: float
) -> tuple[Proposals, np.ndarray]:
    """Cluster the votes of a sparse network's cells, and average each cluster's boxes.

    A cell votes if it lies on an object with more than the least probability.

    Returns:
        The proposals, best first, and the cell that gave the best vote for each.
    """
    classes = outputs.shape[1] - BOX_OUTPUTS
    heat = sigmoid(outputs[:, :classes])
    probability = heat.sum(axis=1)
    voters = np.flatnonzero(probability > least_probability)
    scores = probability[voters] * sigmoid(outputs[voters, classes + IOU_LOGIT])
    order = np.argsort(-scores, kind="stable")
    voters, scores = voters[order], scores[order]
    votes = _decoded(outputs[voters, classes:], centres_m[voters])
    best, cluster = _clusters(votes, most)
    boxes = _averaged(votes, scores, best, cluster)
    return Proposals(boxes, heat[voters[best]]), voters[best]


@njit(cache=True)
def _clusters(boxes: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Group boxes, which come best first. A box joins the first in whose middle its centre lies.

    Returns:
        The index of each cluster's first box, and each box's cluster. That is -1 for a box that
        would have begun a cluster beyond the `most`.
    """
    firsts = np.empty(most, np.int64)
    cluster = np.full(len(boxes), -1)
    count = 0
    cosines, sines = np.cos(boxes[:, YAW]), np.sin(boxes[:, YAW])
    for i in range(len(boxes)):
        for k in range(count):
            j = firsts[k]
            dx, dy = boxes[i, 0] - boxes[j, 0], boxes[i, 1] - boxes[j, 1]
            along, across = cosines[j] * dx + sines[j] * dy, cosines[j] * dy - sines[j] * dx
            if abs(along) < 0.4 * boxes[j, LENGTH] and abs(across) < 0.45 * boxes[j, WIDTH]:
                cluster[i] = k
                break
        if cluster[i] < 0 and count < most:
            firsts[count] = i
            cluster[i] = count
            count += 1
    return firsts[:count], cluster


@njit(cache=True)
def _averaged(
    votes: np.ndarray, scores: np.ndarray, best: np.ndarray, cluster: np.ndarray
) -> np.ndarray:
    """Return each cluster's mean box. Sure votes, and those that lie like the best, count most."""
    sums = np.zeros((len(best), 7))
    weights = np.full((len(best), 1), 1e-30)
    for i in range(len(votes)):
        k = cluster[i]
        if k < 0:
            continue
        best_yaw_rad = votes[best[k], YAW]
        turn_rad = (votes[i, YAW] - best_yaw_rad + np.pi / 2) % np.pi - np.pi / 2
        weight = (scores[i] * np.cos(turn_rad)) ** 4
        for column in range(YAW):
            sums[k, column] += weight * votes[i, column]
        sums[k, YAW] += weight * (best_yaw_rad + turn_rad)
        weights[k] += weight
    return sums / weights
