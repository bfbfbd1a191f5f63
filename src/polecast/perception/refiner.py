"""The second stage's network, a PointNet (Qi et al., 2017), and its training loss."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from polecast.perception.columns import LENGTH, WIDTH, YAW
from polecast.perception.config import ModelConfig
from polecast.perception.decoding import Proposals, propose
from polecast.perception.loss import Targets, approximate_iou
from polecast.perception.refinement import (
    BOX_INPUTS,
    CORRECTIONS,
    POINT_INPUTS,
    QUALITY,
    corrected,
    corrections_to,
    refiner_inputs,
)

_PROPOSALS_A_CROP = 28
_MIN_IOU = 0.2  # a proposal that overlaps a label less than this learns no correction
_QUALITY_IOU = (0.3, 0.7)  # the quality rises from 0 to 1 between these
_WEIGHTS = (3.0, 3.0, 1.5, 3.0, 3.0, 1.5, 2.0)


class Refiner(nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        self.each_point = nn.Sequential(
            nn.Linear(POINT_INPUTS, 32), nn.ReLU(), nn.Linear(32, 96), nn.ReLU()
        )
        self.whole = nn.Sequential(
            nn.Linear(2 * 96 + BOX_INPUTS + classes, 192),
            nn.LayerNorm(192),
            nn.ReLU(),
            nn.Linear(192, 128),
            nn.ReLU(),
        )
        self.head = nn.Linear(128, CORRECTIONS + classes)
        with torch.no_grad():
            self.head.weight *= 0.1
            self.head.bias.zero_()

    def forward(self, points: Tensor, boxes: Tensor) -> Tensor:
        features = self.each_point(points)
        pooled = torch.cat([features.max(dim=1).values, features.mean(dim=1), boxes], dim=1)
        features = self.whole(pooled)
        with torch.autocast(features.device.type, enabled=False):
            return self.head(features.float())


def refinement_loss(
    refiner: Refiner, outputs: Tensor, targets: Sequence[Targets], config: ModelConfig
) -> Tensor:
    """The loss of the second stage, on the first stage's own proposals."""
    preset, classes = config.preset, len(config.classes)
    parts = []
    for grid, crop in zip(outputs.detach().cpu().numpy(), targets, strict=True):
        boxes, heat = propose(grid, classes, crop.corner_m, preset.cell_m, _PROPOSALS_A_CROP)
        truth, group, is_known = _nearest_labels(boxes, crop, preset.crop_cells * preset.cell_m)
        proposals = Proposals(boxes[is_known], heat[is_known])
        inputs = refiner_inputs(crop.points, proposals, preset.refiner_points)
        parts.append((*inputs, proposals.boxes, truth[is_known], group[is_known]))
    points, about_boxes, boxes, truth, group = map(np.concatenate, zip(*parts, strict=True))
    if not len(boxes):
        return outputs.new_zeros(())

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(outputs.device)

    predicted = refiner(tensor(points), tensor(about_boxes))
    near = np.flatnonzero(group >= 0)
    iou = np.zeros(len(boxes))
    iou[near] = approximate_iou(
        corrected(boxes, predicted.detach().cpu().numpy())[near], truth[near]
    )
    quality = tensor(np.interp(iou, _QUALITY_IOU, (0, 1))).float()
    loss = 2 * functional.binary_cross_entropy_with_logits(predicted[:, QUALITY], quality)
    if len(fits := near[approximate_iou(boxes[near], truth[near]) > _MIN_IOU]):
        errors = (
            predicted[fits, :QUALITY] - tensor(corrections_to(boxes[fits], truth[fits])).float()
        )
        loss = loss + (errors.abs() * errors.new_tensor(_WEIGHTS)).sum(dim=1).mean()
        loss = loss + functional.cross_entropy(predicted[fits, CORRECTIONS:], tensor(group[fits]))
    return loss


def _nearest_labels(
    boxes: np.ndarray, crop: Targets, side_m: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each proposal's label and that label's group, or -1; and whether its answer is known."""
    cells = ((boxes[:, :2] - crop.corner_m) / side_m * len(crop.counted)).astype(int)
    is_known = crop.counted[tuple(cells.clip(0, len(crop.counted) - 1).T)]
    if not len(crop.labels):
        return boxes, np.full(len(boxes), -1), is_known
    labels = crop.labels
    offsets = (boxes[:, None, :2] - labels[:, :2]) @ (1, 1j) * np.exp(-1j * labels[:, YAW])
    apart = np.hypot(offsets.real / labels[:, LENGTH], offsets.imag / labels[:, WIDTH])
    nearest, is_near = apart.argmin(axis=1), apart.min(axis=1) < 0.8
    group = np.where(is_near, crop.label_groups[nearest], -1)
    return labels[nearest], group, np.where(is_near, group >= 0, is_known)
