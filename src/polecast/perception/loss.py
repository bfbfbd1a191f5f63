"""This module makes the targets of the centre head, and computes the training loss.

The targets are Gaussian heatmaps, as in CenterPoint (Yin et al., 2021). The heatmap loss is the
focal loss (Lin et al., 2017) in the penalty-reduced form of CornerNet (Law and Deng, 2018).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn import functional

from polecast.core.geometry.pose import rotate_xy
from polecast.perception.columns import (
    COS_2YAW,
    COS_YAW,
    IOU_LOGIT,
    LENGTH,
    LOG_SIZE,
    SIN_2YAW,
    SIN_YAW,
    SIZE,
    WIDTH,
    YAW,
)

_WEIGHTS = (1.0, 1.0, 1.0, 1.5, 1.5, 1.5, 1.0, 1.0, 0.2, 0.2)


@dataclass(frozen=True, eq=False)
class Targets:
    heat: np.ndarray  # (classes, rows, columns)
    counted: np.ndarray  # (rows, columns) bool: where an empty cell is known to be empty
    cells: np.ndarray  # (K, 2) that regress a box
    cell_centres_m: np.ndarray  # (K, 2)
    boxes: np.ndarray  # (K, 7)
    # For a second stage: the crop's own labels and points, and its lowest x and y.
    labels: np.ndarray  # (N, 7)
    label_groups: np.ndarray  # (N,)
    corner_m: np.ndarray
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 4), np.float32))


def make_targets(
    boxes: np.ndarray, group: np.ndarray, centres_m: np.ndarray, counted: np.ndarray, classes: int
) -> Targets:
    """Make the targets of (N, 7) boxes on a grid whose `centres_m` is (rows, columns, 2).

    The loss ignores the cells around boxes of group -1.
    """
    heat, counted = np.zeros((classes, *counted.shape), np.float32), counted.copy()
    step_m = centres_m[1, 0, 0] - centres_m[0, 0, 0]
    corner_m = centres_m[0, 0] - step_m / 2
    box_of_cell = _draw_boxes(heat, counted, boxes, group, corner_m, step_m)
    assigned = box_of_cell >= 0
    cell_boxes = boxes[box_of_cell[assigned]]
    return Targets(
        heat,
        counted,
        np.argwhere(assigned),
        centres_m[assigned],
        cell_boxes,
        boxes,
        group,
        corner_m,
    )


@njit(cache=True)
def _draw_boxes(
    heat: np.ndarray,
    counted: np.ndarray,
    boxes: np.ndarray,
    group: np.ndarray,
    corner_m: np.ndarray,
    step_m: float,
) -> np.ndarray:
    """Fill `heat` and clear `counted`. Return the box that each cell regresses, or -1."""
    rows, columns = counted.shape
    nearest_m2, box_of_cell = np.full(counted.shape, np.inf), np.full(counted.shape, -1)
    for k, box in enumerate(boxes):
        u, v = (box[0] - corner_m[0]) / step_m, (box[1] - corner_m[1]) / step_m
        is_ignored = group[k] < 0 or not (0 <= u < rows and 0 <= v < columns)
        sigma_m = max(0.45 * step_m, 0.25 * np.sqrt(box[LENGTH] * box[WIDTH]))
        half_m = max(box[LENGTH], box[WIDTH], step_m) / 2
        reach = int((half_m if is_ignored else 5 * sigma_m) / step_m) + 2
        for row in range(max(int(u) - reach, 0), min(int(u) + reach, rows)):
            for column in range(max(int(v) - reach, 0), min(int(v) + reach, columns)):
                distance_m2 = ((row + 0.5 - u) ** 2 + (column + 0.5 - v) ** 2) * step_m**2
                if is_ignored:
                    counted[row, column] &= distance_m2 > half_m**2
                    continue
                value = min(np.exp(-distance_m2 / (2 * sigma_m**2)), 0.99)
                value = 1.0 if row == int(u) and column == int(v) else value
                heat[group[k], row, column] = max(heat[group[k], row, column], value)
                # A peak may land a cell off, so the cells around the centre learn the box too.
                if distance_m2 < min(max(step_m, 1.7 * sigma_m) ** 2, nearest_m2[row, column]):
                    nearest_m2[row, column], box_of_cell[row, column] = distance_m2, k
    return box_of_cell


def detection_loss(outputs: Tensor, targets: Sequence[Targets]) -> Tensor:
    """Return the weighted sum of the focal, L1, generalised IoU and IoU prediction losses."""

    def joined(name: str, join: object = np.concatenate) -> Tensor:
        return torch.from_numpy(join([getattr(t, name) for t in targets])).to(outputs.device)  # type: ignore[operator]

    heat, counted = joined("heat", np.stack), joined("counted", np.stack)[:, None]
    logits, is_centre = outputs[:, : heat.shape[1]], heat == 1
    probability = logits.sigmoid()
    positive_loss = -functional.logsigmoid(logits) * (1 - probability) ** 2
    negative_loss = -functional.logsigmoid(-logits) * probability**2 * (1 - heat) ** 4 * counted
    loss = torch.where(is_centre, positive_loss, negative_loss).sum() / is_centre.sum().clamp(
        min=len(targets)
    )

    cells = joined("cells")
    boxes = joined("boxes").float()
    places = joined("cell_centres_m").float()
    if not len(cells):
        return loss
    sample = np.repeat(np.arange(len(targets)), [len(t.cells) for t in targets])
    predicted = outputs[sample, heat.shape[1] :, cells[:, 0], cells[:, 1]]
    return loss + box_losses(predicted, places, boxes).mean()


def box_losses(predicted: Tensor, places: Tensor, boxes: Tensor) -> Tensor:
    """Return (N,) losses of the box outputs of cells at (N, 2) places, for (N, 7) true boxes."""
    yaw = boxes[:, YAW:]
    expected = torch.cat(
        [
            boxes[:, :2] - places,
            boxes[:, 2:3],
            boxes[:, SIZE].log(),
            (2 * yaw).sin(),
            (2 * yaw).cos(),
            yaw.sin(),
            yaw.cos(),
        ],
        dim=1,
    )
    decoded = decode(predicted, places)
    iou = torch.from_numpy(
        approximate_iou(decoded.detach().cpu().double().numpy(), boxes.cpu().double().numpy())
    ).to(predicted)
    errors = (predicted[:, :IOU_LOGIT] - expected).abs()
    regression = (errors * predicted.new_tensor(_WEIGHTS)).sum(dim=1)
    quality = functional.binary_cross_entropy_with_logits(
        predicted[:, IOU_LOGIT], iou, reduction="none"
    )
    return 0.5 * regression + (1 - generalised_iou(decoded, boxes)) + quality


def decode(outputs: Tensor, centres_m: Tensor) -> Tensor:
    """The (N, 7) boxes that `decoding` makes of these outputs, with their gradients."""
    axis = torch.atan2(outputs[:, SIN_2YAW], outputs[:, COS_2YAW]) / 2
    is_reversed = axis.sin() * outputs[:, SIN_YAW] + axis.cos() * outputs[:, COS_YAW] < 0
    sizes = outputs[:, LOG_SIZE].clamp(-3, 3.5).exp()
    return torch.cat(
        [
            centres_m + outputs[:, :2],
            outputs[:, 2:3],
            sizes,
            (axis + torch.pi * is_reversed)[:, None],
        ],
        dim=1,
    )


def approximate_iou(boxes: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """(N,) the bird's-eye IoU of pairs of boxes, right to first order in their difference of yaw.

    Clipping the polygons exactly would take a sixth of a training step.
    """
    offsets_m = np.abs(rotate_xy(boxes[:, :2] - truth[:, :2], -truth[:, YAW]))
    sizes_m, true_sizes_m = boxes[:, [LENGTH, WIDTH]], truth[:, [LENGTH, WIDTH]]
    shared_m = np.minimum(
        (sizes_m + true_sizes_m) / 2 - offsets_m, np.minimum(sizes_m, true_sizes_m)
    )
    aspect = true_sizes_m.max(axis=1) / true_sizes_m.min(axis=1)
    turned = np.abs(np.sin(boxes[:, YAW] - truth[:, YAW])) * (aspect + 1 / aspect) / 4
    shared_m2 = shared_m.clip(0).prod(axis=1) * np.maximum(1 - turned, np.minimum(1 / aspect, 0.87))
    return shared_m2 / (sizes_m.prod(axis=1) + true_sizes_m.prod(axis=1) - shared_m2)


def generalised_iou(predicted: Tensor, truth: Tensor) -> Tensor:
    """Return the (N,) generalised IoU (Rezatofighi et al., 2019) of pairs of boxes, in 3D.

    It is computed along the true box's axes as if the headings agreed. The L1 loss trains the
    heading.
    """
    offset, c, s = predicted[:, :3] - truth[:, :3], truth[:, YAW].cos(), truth[:, YAW].sin()
    offset = torch.stack(
        [c * offset[:, 0] + s * offset[:, 1], c * offset[:, 1] - s * offset[:, 0], offset[:, 2]],
        dim=1,
    )
    low, high, half = (
        offset - predicted[:, SIZE] / 2,
        offset + predicted[:, SIZE] / 2,
        truth[:, SIZE] / 2,
    )
    intersection = (torch.minimum(high, half) - torch.maximum(low, -half)).clamp(min=0).prod(dim=1)
    union = predicted[:, SIZE].prod(dim=1) + truth[:, SIZE].prod(dim=1) - intersection
    enclosing = (torch.maximum(high, half) - torch.minimum(low, -half)).prod(dim=1)
    return intersection / union - (enclosing - union) / enclosing
