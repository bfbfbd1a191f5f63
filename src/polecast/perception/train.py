"""`train` trains a detector, and tunes its score thresholds on held-out frames."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from polecast.core.classes import CLASSES
from polecast.core.errors import PolecastError
from polecast.core.geometry.overlap import upright
from polecast.core.names import match_name
from polecast.core.running.progress import Progress, silent
from polecast.datasets.reader import DatasetSource, with_clouds
from polecast.datasets.splits import split
from polecast.perception.agent_group import AgentGroup
from polecast.perception.config import (
    INPUTS,
    LARGE_BACKBONE,
    PRESETS,
    ModelConfig,
)
from polecast.perception.crops import Crop, Crops
from polecast.perception.detector import Detector
from polecast.perception.fitting import begin, finish, fit, is_finished
from polecast.perception.groups import parse_groups
from polecast.perception.levelled import LevelledDataset
from polecast.perception.loss import detection_loss
from polecast.perception.metrics import Matches, MatchingRules
from polecast.perception.shared_crops import SharedCrops
from polecast.perception.train_sharing import fit_sharing

_TUNING_FRAMES, _DEFAULT_THRESHOLD = 60, 0.5


def train(
    datasets: DatasetSource | Sequence[DatasetSource],
    out: str | os.PathLike[str],
    *,
    val: DatasetSource | None = None,
    classes: Sequence[str] | None = None,
    preset: str = "small",
    inputs: str = "lidar",
    image_weights: str | os.PathLike[str] | None = None,
    image_backbone: str | None = None,
    sharing: bool = False,
    steps: int = 3000,
    range_m: float = 100.0,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = silent,
) -> Path:
    """Train a 3D object detector. Training is seeded, and the same call resumes it.

    Args:
        datasets: One dataset or folder, or a list of them, which are sampled equally.
        out: The model folder to write.
        val: The dataset on which score thresholds are tuned. By default, each dataset is split 4:1
            and the held-out fifths are used.
        classes: The classes to detect. Each is a class, `vehicle`, `cyclist`, or a group written as
            `NAME=class+class`. The default is the classes that are labelled.
        preset: The size of the network, `small` or `large`.
        inputs: What the network uses: `lidar`, `camera` or `fused`.
        image_weights: A local safetensors file with the weights of `image_backbone`.
        image_backbone: The name of a timm model. The default is `efficientnet_b4` with the large
            preset or `image_weights`, and otherwise a small built-in network.
        sharing: Whether to train for cooperative perception too. The model then also learns merged
            clouds, and learns to share features for half as many steps again.
        steps: The number of optimiser steps.
        range_m: The horizontal detection range in metres, at most 500.
        seed: The random seed of training, 0 or more.
        device: The torch device, such as `cpu` or `cuda`.
        progress: A function that is called with a task's name, the count done and the total.

    Returns:
        The model folder.

    Raises:
        PolecastError: The data lacks the frames, labels or images needed, `out` holds other files
            or another model, or an argument is invalid.
    """
    sources: Any = datasets if isinstance(datasets, list | tuple) else [datasets]
    folder, opened = Path(out), [with_clouds(one) for one in sources]
    if not opened:
        raise PolecastError("give at least one dataset to train on.")
    if steps < 1 or seed < 0 or not 0 < range_m <= 500:
        raise PolecastError(
            "--steps must be 1 or more, --seed 0 or more, and --range from 0 to 500 m."
        )
    parts = [
        split(one) if val is None else {"train": one, "val": with_clouds(val)} for one in opened
    ]
    if not all(len(part) for pair in parts for part in pair.values()):
        raise PolecastError(
            "there are too few frames to keep some for tuning. Add frames, or give --val."
        )
    training = [LevelledDataset(pair["train"]) for pair in parts]
    tuning = [LevelledDataset(pair["val"]) for pair in (parts if val is None else parts[:1])]
    inputs, preset = match_name(inputs, INPUTS, "input"), match_name(preset, PRESETS, "preset")
    if inputs == "lidar" and (image_weights or image_backbone):
        raise PolecastError("an image backbone needs --inputs camera or --inputs fused.")
    if sharing and inputs != "lidar":
        raise PolecastError("--sharing is between LiDARs. Leave out --inputs.")
    if image_weights or (preset == "large" and inputs != "lidar"):
        image_backbone = image_backbone or LARGE_BACKBONE
    config = ModelConfig(
        preset=PRESETS[preset],
        inputs=inputs,
        sharing=sharing,
        image_backbone=image_backbone,
        classes=parse_groups(classes or _labelled_classes(training)),
        range_m=range_m,
        training={"steps": steps, "seed": seed, "data": data_digest(training + tuning)},
    )
    if is_finished(folder, config):
        return folder
    torch.manual_seed(seed)
    detector, crops = Detector(config, device), Crops(training, config, progress)
    shared = SharedCrops([AgentGroup(pair["train"]) for pair in parts], config) if sharing else None
    if image_weights:
        detector.network.camera.load_backbone(Path(image_weights))
    begin(config, folder)

    def loss(rng: np.random.Generator) -> torch.Tensor:
        merged_count = config.preset.batch // 2 if shared else 0
        drawn = [crops.draw(rng) for _ in range(config.preset.batch - merged_count)]
        while shared and len(drawn) < config.preset.batch:
            crop = shared.draw(rng, rng.integers(2, 4).item(), merged=True)
            drawn.append(Crop(crop.clouds[0], None, crop.targets))
        pillars, views, targets = zip(*drawn, strict=True)
        return detection_loss(detector.network(pillars, views), targets)

    fit(detector.network, loss, config.preset.learning_rate, steps, seed, folder, progress)
    if shared:
        fit_sharing(detector, shared, -(-steps // 2), seed, folder, progress)

    progress("Thresholds", 0, 1)
    config.thresholds = tuned_thresholds(
        detector, tuning, MatchingRules(config.classes, range_m=range_m)
    )
    finish(detector.network, config, folder)
    return folder


def tuned_thresholds(
    detector: Detector, sources: Sequence[LevelledDataset], rules: MatchingRules
) -> list[float]:
    """Return the score threshold that gives the best F1 for each group."""
    outcomes = Matches.concatenate(
        [detector.outcomes(one, rules, _TUNING_FRAMES) for one in sources]
    )
    return [
        round(outcomes[outcomes.group == k].best_threshold(_DEFAULT_THRESHOLD), 4)
        for k in range(len(rules.groups))
    ]


def _labelled_classes(sources: Sequence[LevelledDataset]) -> list[str]:
    names = {
        name
        for s in sources
        for k in s.spread(200).tolist()
        if (b := s.dataset.labels(k))
        for name in b.class_name
    }
    if not names:
        raise PolecastError(f"{sources[0].dataset.root} has no labels to learn from.")
    return [name for name in CLASSES if name in names]


def data_digest(sources: Sequence[LevelledDataset]) -> str:
    """Return a hash of the time stamps, every label, and a few of the point clouds."""
    digest = hashlib.sha256()
    for source in sources:
        digest.update(source.dataset.stamps_ns.tobytes())
        for k in source.spread(8).tolist():
            digest.update(source.dataset[k].points.tobytes())
        for labels in filter(None, map(source.dataset.labels, range(len(source)))):
            digest.update(upright(labels).tobytes() + " ".join(labels.class_name).encode())
    return digest.hexdigest()[:16]
