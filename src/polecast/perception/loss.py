"""This module makes the targets of the centre head, and computes the training loss.

The targets are Gaussian heatmaps, as in CenterPoint (Yin et al., 2021). The heatmap loss is the
focal loss (Lin et al., 2017) in the penalty-reduced form of CornerNet (Law and Deng, 2018).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from polecast.core.geometry.overlap import paired_iou
from polecast.perception.columns import IOU_LOGIT, LENGTH, SIZE, WIDTH, YAW
from polecast.perception.network import decode

_WEIGHTS = (1.0, 1.0, 1.0, 1.5, 1.5, 1.5, 1.0, 1.0, 0.2, 0.2)


@dataclass(frozen=True, eq=False)
class Targets:
    heat: np.ndarray  # (classes, rows, columns)
    counted: np.ndarray  # (rows, columns) bool: where an empty cell is known to be empty
    cells: np.ndarray  # (K, 2) that regress a box
    cell_centres_m: np.ndarray  # (K, 2)
    boxes: np.ndarray  # (K, 7)


def make_targets(
    boxes: np.ndarray, group: np.ndarray, centres_m: np.ndarray, counted: np.ndarray, classes: int
) -> Targets:
    """Make the targets of (N, 7) boxes on a grid whose `centres_m` is (rows, columns, 2).

    The loss ignores the cells around boxes of group -1.
    """
    heat, counted = np.zeros((classes, *counted.shape), np.float32), counted.copy()
    step_m = centres_m[1, 0, 0] - centres_m[0, 0, 0]
    nearest_m2, box_of_cell = np.full(counted.shape, np.inf), np.full(counted.shape, -1)
    for k, (box, number) in enumerate(zip(boxes, group, strict=True)):
        distance_m2 = ((centres_m - box[:2]) ** 2).sum(axis=2)
        centre = np.unravel_index(distance_m2.argmin(), distance_m2.shape)
        if number < 0 or distance_m2[centre] > step_m**2 / 2:  # ignored, or centred off the crop
            counted &= distance_m2 > (max(box[LENGTH], box[WIDTH]) / 2) ** 2
            continue
        sigma_m = max(0.45 * step_m, 0.25 * np.sqrt(box[LENGTH] * box[WIDTH]))
        np.maximum(
            heat[number], np.exp(-distance_m2 / (2 * sigma_m**2)).clip(0, 0.99), out=heat[number]
        )
        heat[number][centre] = 1
        # A peak may land a cell off, so the cells around the centre learn the box too.
        assigned = (distance_m2 <= max(step_m, 1.7 * sigma_m) ** 2) & (distance_m2 < nearest_m2)
        nearest_m2[assigned], box_of_cell[assigned] = distance_m2[assigned], k
    return Targets(
        heat,
        counted,
        np.argwhere(box_of_cell >= 0),
        centres_m[box_of_cell >= 0],
        boxes[box_of_cell[box_of_cell >= 0]],
    )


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
    predicted, yaw = outputs[sample, heat.shape[1] :, cells[:, 0], cells[:, 1]], boxes[:, YAW:]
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
        paired_iou(decoded.detach().cpu().double().numpy(), boxes.cpu().double().numpy())
    ).to(predicted)
    regression = (
        ((predicted[:, :IOU_LOGIT] - expected).abs() * predicted.new_tensor(_WEIGHTS))
        .sum(dim=1)
        .mean()
    )
    quality = functional.binary_cross_entropy_with_logits(predicted[:, IOU_LOGIT], iou)
    return loss + 0.5 * regression + (1 - generalised_iou(decoded, boxes)).mean() + quality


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
