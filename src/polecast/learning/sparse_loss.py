"""The training loss of the sparse detector.

Every cell that holds an object's points learns its class, with the focal loss (Lin et al., 2017),
and votes for its box. The second stage learns from the first stage's own proposals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn import functional

from polecast.perception.columns import FOREGROUND, HEIGHT, LENGTH, MOTION, WIDTH, YAW
from polecast.perception.config import ModelConfig
from polecast.perception.crops import MIN_POINTS, Sample
from polecast.perception.decoding import Proposals, voted_proposals
from polecast.perception.loss import box_losses
from polecast.perception.refinement import refiner_inputs
from polecast.perception.refiner import correction_loss, nearest_labels
from polecast.perception.sparse_grid import Level, SparseGrid, build_sparse_grid, flat_inputs
from polecast.perception.sparse_network import SparseNetwork

# One model serves single frames and moving sensors too, so some samples lose their history.
_NO_HISTORY_SHARE = 0.4
_NO_MOTION_SHARE = 0.1
_MARGIN_M = 0.1  # noise takes an object's returns this far out of its box
# An object's weight grows as this power of its number of cells, so that a bus does not drown out
# a person.
_CELLS_POWER = 0.3
_BACKGROUND_WEIGHT = 0.35  # of a cell, where the only cell of an object has 1
_PROPOSALS_A_SAMPLE = 26
_VOTE_SCORE = 0.12  # lower than in detection, so that the second stage meets more clutter
# Matrix products are tuned anew for each shape, so rows are padded to a multiple of this.
_ROW_STEP = 128


class _Example(NamedTuple):
    sample: Sample
    grid: SparseGrid
    labels: np.ndarray  # (L, 7)
    label_groups: np.ndarray  # (L,) -1 for a label that is ignored
    owner: np.ndarray  # (N,) the label that each cell learns, or -1
    weights: np.ndarray  # (N,) of the cells


def sparse_loss(
    network: SparseNetwork, samples: Sequence[Sample], config: ModelConfig, rng: np.random.Generator
) -> Tensor:
    """Return the loss of both stages on a batch."""
    examples = [_example(sample, config, rng) for sample in samples]
    inputs = _batched([example.grid for example in examples])
    device = network.head.weight.device
    outputs, features = network(*(torch.from_numpy(one).to(device) for one in inputs.values()))
    first = _first_stage_loss(outputs, examples, len(config.classes))
    return first + _second_stage_loss(network, outputs, features, examples, config)


def _example(sample: Sample, config: ModelConfig, rng: np.random.Generator) -> _Example:
    points = sample.points
    chance = rng.random()
    if chance < _NO_HISTORY_SHARE:
        points[:, FOREGROUND:] = 0
    elif chance < _NO_HISTORY_SHARE + _NO_MOTION_SHARE:
        points[:, MOTION] = 0
    grid = build_sparse_grid(points, config.preset.cell_m, len(config.preset.channels))

    labels = sample.augmentation.boxes(sample.boxes)
    owner, counts = _owners(points, grid.cell_of_point, len(grid.centres_m), labels)
    label_groups = np.where(counts >= MIN_POINTS, sample.group, -1)

    weights = _BACKGROUND_WEIGHT * _is_counted(sample, grid.centres_m, config)
    owned = np.flatnonzero(owner >= 0)
    is_learnt = label_groups[owner[owned]] >= 0
    cells_of_owner = np.bincount(owner[owned])[owner[owned]]
    weights[owned] = np.where(is_learnt, cells_of_owner ** (_CELLS_POWER - 1), 0)
    owner[owned[~is_learnt]] = -1
    return _Example(sample, grid, labels, label_groups, owner, weights.astype(np.float32))


def _is_counted(sample: Sample, xy_m: np.ndarray, config: ModelConfig) -> np.ndarray:
    is_labelled = sample.frame.level_frame.is_labelled
    return sample.augmentation.is_counted(xy_m, is_labelled, config.range_m)


@njit(cache=True)
def _owners(
    points: np.ndarray, cell_of_point: np.ndarray, cells: int, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the label that has most points in each cell or else -1, and each label's points."""
    owner = np.full(cells, -1)
    most = np.zeros(cells, np.int64)
    counts = np.zeros(len(labels), np.int64)
    if not len(points):
        return owner, counts
    raised = np.flatnonzero(cell_of_point >= 0)
    low_x_m, high_x_m = points[:, 0].min(), points[:, 0].max()
    low_y_m, high_y_m = points[:, 1].min(), points[:, 1].max()
    for k in range(len(labels)):
        x_m, y_m, z_m = labels[k, 0], labels[k, 1], labels[k, 2]
        half_length_m = labels[k, LENGTH] / 2 + _MARGIN_M
        half_width_m = labels[k, WIDTH] / 2 + _MARGIN_M
        top_m = z_m + labels[k, HEIGHT] / 2 + _MARGIN_M
        outside_m = max(low_x_m - x_m, x_m - high_x_m, low_y_m - y_m, y_m - high_y_m)
        if outside_m > half_length_m + half_width_m:
            continue
        cosine, sine = np.cos(labels[k, YAW]), np.sin(labels[k, YAW])
        in_cell = np.zeros(cells, np.int64)
        for i in raised:
            dx_m, dy_m = points[i, 0] - x_m, points[i, 1] - y_m
            if (
                abs(cosine * dy_m - sine * dx_m) < half_width_m
                and abs(cosine * dx_m + sine * dy_m) < half_length_m
                and points[i, 2] < top_m
            ):
                cell = cell_of_point[i]
                counts[k] += 1
                in_cell[cell] += 1
                if in_cell[cell] > most[cell]:
                    most[cell] = in_cell[cell]
                    owner[cell] = k
    return owner, counts


def _batched(grids: Sequence[SparseGrid]) -> dict[str, np.ndarray]:
    """Join grids into the inputs of one, in which no cell has a neighbour from another."""
    finer_counts = [len(grid.features) for grid in grids]
    levels = []
    for parts in zip(*(grid.levels for grid in grids), strict=True):
        counts = [len(part.children) for part in parts]
        levels.append(
            Level(
                children=_joined([part.children for part in parts], finer_counts),
                quarters=_joined([part.quarters for part in parts], [4 * n for n in counts]),
                neighbours=_joined([part.neighbours for part in parts], counts),
            )
        )
        finer_counts = counts
    return flat_inputs(_padded(np.concatenate([grid.features for grid in grids])), levels)


def _joined(tables: Sequence[np.ndarray], target_counts: Sequence[int]) -> np.ndarray:
    """Join tables of indices, each of which points into so many rows of another joined array."""
    starts = np.cumsum([0, *target_counts[:-1]])
    shifted = [
        np.where(table > 0, table + start, 0) for table, start in zip(tables, starts, strict=True)
    ]
    return _padded(np.concatenate(shifted))


def _padded(rows: np.ndarray) -> np.ndarray:
    filling = np.zeros((_ROW_STEP - len(rows) % _ROW_STEP, *rows.shape[1:]), rows.dtype)
    return np.concatenate([rows, filling])


def _first_stage_loss(outputs: Tensor, examples: Sequence[_Example], classes: int) -> Tensor:
    def joined(parts: list[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.concatenate(parts)).to(outputs.device)

    weights = joined([one.weights for one in examples])
    centres_m = joined([one.grid.centres_m for one in examples]).float()
    owned = joined([one.owner >= 0 for one in examples]).nonzero()[:, 0]
    boxes = joined([one.labels[one.owner[one.owner >= 0]] for one in examples]).float()
    groups = joined([one.label_groups[one.owner[one.owner >= 0]] for one in examples])

    logits = outputs[: len(weights), :classes]
    expected = torch.zeros_like(logits)
    expected[owned, groups] = 1
    entropy = functional.binary_cross_entropy_with_logits(logits, expected, reduction="none")
    focal = (entropy * (logits.sigmoid() - expected) ** 2).sum(dim=1)
    votes = box_losses(outputs.index_select(0, owned)[:, classes:], centres_m[owned], boxes)
    objects = weights[owned].sum().clamp(min=len(examples))
    return (2 * (focal * weights).sum() + (votes * weights[owned]).sum()) / objects


def _second_stage_loss(
    network: SparseNetwork,
    outputs: Tensor,
    features: Tensor,
    examples: Sequence[_Example],
    config: ModelConfig,
) -> Tensor:
    all_outputs = outputs.detach().cpu().numpy()
    parts = []
    start = 0
    for example in examples:
        centres_m = example.grid.centres_m
        own_outputs = all_outputs[start : start + len(centres_m)]
        (boxes, heat), cells = voted_proposals(
            own_outputs, centres_m, _PROPOSALS_A_SAMPLE, _VOTE_SCORE
        )
        is_counted = _is_counted(example.sample, boxes[:, :2], config)
        truth, group, is_known = nearest_labels(
            boxes, example.labels, example.label_groups, is_counted
        )
        proposals = Proposals(boxes[is_known], heat[is_known])
        inputs = refiner_inputs(example.sample.points, proposals, config.preset.refiner_points)
        own_cells = start + cells[is_known]
        parts.append((*inputs, own_cells, proposals.boxes, truth[is_known], group[is_known]))
        start += len(centres_m)
    points, about_boxes, cells, boxes, truth, group = map(np.concatenate, zip(*parts, strict=True))
    if not len(boxes):
        return outputs.new_zeros(())

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(outputs.device)

    with_context = torch.cat([tensor(about_boxes), features.index_select(0, tensor(cells))], dim=1)
    return correction_loss(network.refiner(tensor(points), with_context), boxes, truth, group)
