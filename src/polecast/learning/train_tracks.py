"""Trains the network that corrects and scores whole tracks, once the detector is trained.

The detector labels simulated recordings of new sites, as `label` would. The network learns each
track's correction, and the share of its boxes that fit a road user. Every fifth site is kept to
tune the thresholds on.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from polecast.core.files.outputs import write_file
from polecast.core.geometry.overlap import paired_iou
from polecast.core.running.progress import Progress
from polecast.core.running.workers import Workers, worthwhile_workers
from polecast.labelling.track_refinement import TRACK_POINTS, TRACK_STATISTICS
from polecast.learning.track_examples import CLOSE_FRAMES, TrackExample, site_tracks
from polecast.perception.columns import FOREGROUND, HISTORY_COLUMNS
from polecast.perception.config import TRACKS_NAME, ModelConfig
from polecast.perception.decoding import sigmoid
from polecast.perception.detector import Detector
from polecast.perception.fitting import Schedule, fit
from polecast.perception.groups import group_numbers, with_vehicles_joined
from polecast.perception.loss import approximate_iou
from polecast.perception.metrics import Matches, MatchingRules
from polecast.perception.onnx_export import exported
from polecast.perception.refinement import (
    BOX_INPUTS,
    CORRECTIONS,
    POINT_INPUTS,
    QUALITY,
    corrected,
    corrections_to,
    point_inputs,
)
from polecast.perception.refiner import CORRECTION_WEIGHTS, MIN_IOU, QUALITY_IOU, Refiner
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream_key

DETECTOR_STEPS_A_SITE = 400  # so that this phase takes about a tenth of the training's time
LEAST_SITES = _TUNING_EVERY = 5
_STEPS_A_SITE = 50
_BATCH = 96
_LEARNING_RATE = 1.5e-3
_HISTORY = HISTORY_COLUMNS - FOREGROUND
_SIGHT_SINE = BOX_INPUTS - 1  # the one input about a box that changes its sign in a mirror


class TrackNetwork(nn.Module):
    """The detector's second stage once more, which starts from the track's own score."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.refiner = Refiner(classes, _HISTORY, context=TRACK_STATISTICS)

    def forward(self, points: Tensor, boxes: Tensor) -> Tensor:
        outputs = self.refiner(points, boxes)
        own_log_odds = boxes[:, -TRACK_STATISTICS, None]
        return torch.cat([outputs[:, :QUALITY], outputs[:, QUALITY:CORRECTIONS] + own_log_odds], 1)


@dataclass(frozen=True, eq=False)
class _Table:
    """N tracks as arrays, with room for F boxes each."""

    points: np.ndarray  # (N, TRACK_POINTS, 7)
    box: np.ndarray  # (N, 7)
    about: np.ndarray  # (N, inputs)
    group: np.ndarray  # (N,)
    truth: np.ndarray  # (N, F, 7)
    is_counted: np.ndarray  # (N, F)

    @classmethod
    def of(cls, examples: Sequence[TrackExample]) -> "_Table":
        truth = np.full((len(examples), CLOSE_FRAMES, 7), np.nan)
        is_counted = np.zeros(truth.shape[:2], bool)
        for k, example in enumerate(examples):
            truth[k, : len(example.truth)] = example.truth
            is_counted[k, : len(example.truth)] = example.is_counted
        points, box, about = map(np.stack, zip(*(one.inputs for one in examples), strict=True))
        return cls(points, box, about, np.array([one.group for one in examples]), truth, is_counted)

    def __getitem__(self, rows: np.ndarray) -> "_Table":
        return _Table(*(column[rows] for column in vars(self).values()))

    def mirror(self, rows: np.ndarray) -> None:
        """Swap left and right in these tracks."""
        self.points[rows, :, 1] *= -1
        self.about[rows, _SIGHT_SINE] *= -1
        self.truth[rows] *= (1, -1, 1, 1, 1, 1, -1)

    def outputs(self, network: TrackNetwork) -> Tensor:
        points = point_inputs(self.points, self.box)
        return network(torch.from_numpy(points), torch.from_numpy(self.about))


def train_tracks(
    detector: Detector,
    scenarios: Sequence[Scenario],
    sites: int,
    seed: int,
    folder: Path,
    progress: Progress,
) -> list[Matches] | None:
    """Write `tracks.onnx` beside the detector's ONNX files, which the folder must hold.

    Returns:
        For each group, the network's boxes against the labels on sites that it has not learnt.
        If the detector finds nothing to track, the result is None and no file is written.
    """
    config = detector.config
    tasks = [
        (scenarios[k % len(scenarios)], stream_key(seed, "tracks", k) % 2**31, folder, config)
        for k in range(sites)
    ]
    by_site = []
    with Workers(worthwhile_workers(sites / LEAST_SITES)) as workers:
        if workers.has_other_processes:  # the results keep the tasks' order
            results = (
                one.result() for one in [workers.submit(site_tracks, task) for task in tasks]
            )
        else:
            results = (site_tracks(task) for task in tasks)
        with workers.explain_lost_workers():
            for result in results:
                by_site.append(result)
                progress("Sites for tracks", len(by_site), sites)
    tuning = by_site[::_TUNING_EVERY]
    training = [site for k, site in enumerate(by_site) if k % _TUNING_EVERY]
    if not all(any(site.examples for site in part) for part in (training, tuning)):
        return None

    torch.manual_seed(seed)
    network = TrackNetwork(len(config.classes))
    # The detector's second stage has already learnt what the points of a box show.
    network.refiner.each_point.load_state_dict(detector.network.refiner.each_point.state_dict())
    table = _Table.of([example for site in training for example in site.examples])
    # A track counts by its boxes, but less than in proportion, since they are alike.
    weights = np.sqrt(table.is_counted.sum(axis=1))
    cumulative_shares = np.cumsum(weights) / weights.sum()

    def loss(rng: np.random.Generator, step: int) -> Tensor:
        batch = table[np.searchsorted(cumulative_shares[:-1], rng.random(_BATCH))]
        batch.mirror(rng.random(_BATCH) < 0.5)
        return _loss(batch.outputs(network), batch)

    schedule = Schedule(_LEARNING_RATE, _STEPS_A_SITE * sites, seed)
    fit(network, loss, schedule, folder, progress, phase="tracks")
    inputs = {
        "points": torch.zeros(5, TRACK_POINTS, POINT_INPUTS + _HISTORY),
        "boxes": torch.zeros(5, table.about.shape[1]),
    }
    write_file(folder / TRACKS_NAME, exported(network.eval(), inputs))

    held_out = _Table.of([example for site in tuning for example in site.examples])
    label_counts = np.sum([site.label_counts for site in tuning], axis=0)
    return _matches(network, held_out, label_counts, config)


def _loss(outputs: Tensor, batch: _Table) -> Tensor:
    track, frame = np.nonzero(batch.is_counted & ~np.isnan(batch.truth[:, :, 0]))
    truth = batch.truth[track, frame]
    box_counts = batch.is_counted.sum(axis=1)

    iou = approximate_iou(corrected(batch.box, outputs.detach().numpy())[track], truth)
    quality = np.bincount(track, np.interp(iou, QUALITY_IOU, (0, 1)), len(outputs)) / box_counts
    loss = 2 * functional.binary_cross_entropy_with_logits(
        outputs[:, QUALITY], torch.from_numpy(quality).float()
    )

    fits = approximate_iou(batch.box[track], truth) > MIN_IOU
    track, truth = track[fits], truth[fits]
    wanted = torch.from_numpy(corrections_to(batch.box[track], truth)).float()
    errors = (outputs[track, :QUALITY] - wanted).abs() @ torch.tensor(CORRECTION_WEIGHTS)
    return loss + (errors / torch.from_numpy(box_counts[track])).sum() / len(outputs)


@torch.no_grad()
def _matches(
    network: TrackNetwork, table: _Table, label_counts: np.ndarray, config: ModelConfig
) -> list[Matches]:
    """Score every box of the tracks. All kinds of vehicle share their matches, as in `detect`."""
    parts = np.array_split(np.arange(len(table.box)), len(table.box) // _BATCH + 1)
    outputs = np.concatenate([table[rows].outputs(network).numpy() for rows in parts])
    track, frame = np.nonzero(table.is_counted)
    boxes = corrected(table.box, outputs)[track]
    truth = table.truth[track, frame]
    is_true = ~np.isnan(truth[:, 0])
    is_true[is_true] = paired_iou(boxes[is_true], truth[is_true]) >= MatchingRules.iou
    scores = sigmoid(outputs[track, QUALITY])

    first_members = np.array([members[0] for members in config.classes.values()])
    kind_of_group = group_numbers(with_vehicles_joined(config.classes), first_members)
    by_group = []
    for kind in kind_of_group:
        is_of_kind = kind_of_group[table.group[track]] == kind
        missed = max(label_counts[kind_of_group == kind].sum() - is_true[is_of_kind].sum(), 0)
        by_group.append(Matches.of_scores(scores[is_of_kind], is_true[is_of_kind], missed))
    return by_group
