"""Targets for the centre head, and its losses: focal, L1, generalised IoU, and IoU quality."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from polecast.core.geometry.overlap import paired_iou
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
    """`centres_m` is (rows, columns, 2). Boxes of group -1 are neither sought nor punished."""
    heat, counted = np.zeros((classes, *counted.shape), np.float32), counted.copy()
    step_m = centres_m[1, 0, 0] - centres_m[0, 0, 0]
    nearest_m2, owner = np.full(counted.shape, np.inf), np.full(counted.shape, -1)
    for k, (box, number) in enumerate(zip(boxes, group, strict=True)):
        apart_m2 = ((centres_m - box[:2]) ** 2).sum(axis=2)
        centre = np.unravel_index(apart_m2.argmin(), apart_m2.shape)
        if number < 0 or apart_m2[centre] > step_m**2 / 2:  # the latter: its centre is off the crop
            counted &= apart_m2 > (max(box[3:5]) / 2) ** 2
            continue
        sigma_m = max(0.45 * step_m, 0.25 * np.sqrt(box[3] * box[4]))
        np.maximum(
            heat[number], np.exp(-apart_m2 / (2 * sigma_m**2)).clip(0, 0.99), out=heat[number]
        )
        heat[number][centre] = 1
        # A peak may land a cell off, so the cells around the centre learn the box too.
        own = (apart_m2 <= max(step_m, 1.7 * sigma_m) ** 2) & (apart_m2 < nearest_m2)
        nearest_m2[own], owner[own] = apart_m2[own], k
    return Targets(
        heat, counted, np.argwhere(owner >= 0), centres_m[owner >= 0], boxes[owner[owner >= 0]]
    )


def detection_loss(outputs: Tensor, targets: Sequence[Targets]) -> Tensor:
    def joined(name: str, join: object = np.concatenate) -> Tensor:
        return torch.from_numpy(join([getattr(t, name) for t in targets])).to(outputs.device)  # type: ignore[operator]

    heat, counted = joined("heat", np.stack), joined("counted", np.stack)[:, None]
    logits, is_centre = outputs[:, : heat.shape[1]], heat == 1
    chance = logits.sigmoid()
    missed = -functional.logsigmoid(logits) * (1 - chance) ** 2
    imagined = -functional.logsigmoid(-logits) * chance**2 * (1 - heat) ** 4 * counted
    loss = torch.where(is_centre, missed, imagined).sum() / is_centre.sum().clamp(min=len(targets))

    cells = joined("cells")
    boxes = joined("boxes").float()
    places = joined("cell_centres_m").float()
    if not len(cells):
        return loss
    sample = np.repeat(np.arange(len(targets)), [len(t.cells) for t in targets])
    got, yaw = outputs[sample, heat.shape[1] :, cells[:, 0], cells[:, 1]], boxes[:, 6:]
    wanted = torch.cat(
        [
            boxes[:, :2] - places,
            boxes[:, 2:3],
            boxes[:, 3:6].log(),
            (2 * yaw).sin(),
            (2 * yaw).cos(),
            yaw.sin(),
            yaw.cos(),
        ],
        dim=1,
    )
    decoded = decode(got, places)
    iou = torch.from_numpy(
        paired_iou(decoded.detach().cpu().double().numpy(), boxes.cpu().double().numpy())
    ).to(got)
    regression = ((got[:, :10] - wanted).abs() * got.new_tensor(_WEIGHTS)).sum(dim=1).mean()
    quality = functional.binary_cross_entropy_with_logits(got[:, 10], iou)
    return loss + 0.5 * regression + (1 - generalised_iou(decoded, boxes)).mean() + quality


def generalised_iou(found: Tensor, truth: Tensor) -> Tensor:
    """(N,) in 3D, along the true box's axes as if the headings agreed. L1 teaches the heading."""
    offset, c, s = found[:, :3] - truth[:, :3], truth[:, 6].cos(), truth[:, 6].sin()
    offset = torch.stack(
        [c * offset[:, 0] + s * offset[:, 1], c * offset[:, 1] - s * offset[:, 0], offset[:, 2]],
        dim=1,
    )
    low, high, half = offset - found[:, 3:6] / 2, offset + found[:, 3:6] / 2, truth[:, 3:6] / 2
    shared = (torch.minimum(high, half) - torch.maximum(low, -half)).clamp(min=0).prod(dim=1)
    union = found[:, 3:6].prod(dim=1) + truth[:, 3:6].prod(dim=1) - shared
    hull = (torch.maximum(high, half) - torch.minimum(low, -half)).prod(dim=1)
    return shared / union - (hull - union) / hull
