"""The second stage's network, a PointNet (Qi et al., 2017), and its training loss."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from polecast.core.geometry.pose import rotate_xy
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
MIN_IOU = 0.2  # a proposal that overlaps a label less than this learns no correction
_NEAR_SIZES = 0.8  # a box belongs to a label whose centre is within this share of its size
QUALITY_IOU = (0.3, 0.7)  # the quality rises from 0 to 1 between these
CORRECTION_WEIGHTS = (3.0, 3.0, 1.5, 3.0, 3.0, 1.5, 2.0)


class Refiner(nn.Module):
    def __init__(self, classes: int, history: int = 0, context: int = 0) -> None:
        """Each point has `history` more inputs, and each box `context` more."""
        super().__init__()
        self.each_point = nn.Sequential(
            nn.Linear(POINT_INPUTS + history, 32), nn.ReLU(), nn.Linear(32, 96), nn.ReLU()
        )
        self.whole = nn.Sequential(
            nn.Linear(2 * 96 + BOX_INPUTS + classes + context, 192),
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
        is_counted = _is_counted(boxes, crop, preset.crop_cells * preset.cell_m)
        truth, group, is_known = nearest_labels(boxes, crop.labels, crop.label_groups, is_counted)
        proposals = Proposals(boxes[is_known], heat[is_known])
        inputs = refiner_inputs(crop.points, proposals, preset.refiner_points)
        parts.append((*inputs, proposals.boxes, truth[is_known], group[is_known]))
    points, about_boxes, boxes, truth, group = map(np.concatenate, zip(*parts, strict=True))
    if not len(boxes):
        return outputs.new_zeros(())
    inputs_on_device = (torch.from_numpy(one).to(outputs.device) for one in (points, about_boxes))
    return correction_loss(refiner(*inputs_on_device), boxes, truth, group)


def correction_loss(
    predicted: Tensor, boxes: np.ndarray, truth: np.ndarray, group: np.ndarray
) -> Tensor:
    """The loss of the outputs for (N, 7) boxes. A box whose `group` is -1 has no true box."""

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(predicted.device)

    near = np.flatnonzero(group >= 0)
    iou = np.zeros(len(boxes))
    iou[near] = approximate_iou(
        corrected(boxes, predicted.detach().cpu().numpy())[near], truth[near]
    )
    quality = tensor(np.interp(iou, QUALITY_IOU, (0, 1))).float()
    loss = 2 * functional.binary_cross_entropy_with_logits(predicted[:, QUALITY], quality)
    if len(fits := near[approximate_iou(boxes[near], truth[near]) > MIN_IOU]):
        errors = (
            predicted[fits, :QUALITY] - tensor(corrections_to(boxes[fits], truth[fits])).float()
        )
        loss = loss + (errors.abs() * errors.new_tensor(CORRECTION_WEIGHTS)).sum(dim=1).mean()
        loss = loss + functional.cross_entropy(predicted[fits, CORRECTIONS:], tensor(group[fits]))
    return loss


def _is_counted(boxes: np.ndarray, crop: Targets, side_m: float) -> np.ndarray:
    cells = ((boxes[:, :2] - crop.corner_m) / side_m * len(crop.counted)).astype(int)
    return crop.counted[tuple(cells.clip(0, len(crop.counted) - 1).T)]


def nearest_labels(
    boxes: np.ndarray, labels: np.ndarray, label_groups: np.ndarray, is_counted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each box's label and that label's group, or -1; and whether its answer is known.

    `is_counted` tells for each box whether it lies where every object has a label.
    """
    if not len(labels):
        return boxes, np.full(len(boxes), -1), is_counted
    offsets_m = rotate_xy(boxes[:, None, :2] - labels[:, :2], -labels[:, YAW])
    apart = np.linalg.norm(offsets_m / labels[:, [LENGTH, WIDTH]], axis=2)
    nearest = apart.argmin(axis=1)
    is_near = apart.min(axis=1) < _NEAR_SIZES
    group = np.where(is_near, label_groups[nearest], -1)
    return labels[nearest], group, np.where(is_near, group >= 0, is_counted)
