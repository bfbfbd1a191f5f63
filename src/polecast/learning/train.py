"""`train` trains a detector, and tunes its score thresholds on held-out frames."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from polecast.core.classes import CLASSES
from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim
from polecast.core.files.text import read_bytes
from polecast.core.geometry.overlap import upright
from polecast.core.names import find_name, match_name
from polecast.core.optional import require
from polecast.core.running.progress import Progress, silent
from polecast.core.running.workers import Workers, worthwhile_workers
from polecast.datasets.levelled import LevelledDataset, frames_for
from polecast.datasets.picture_frames import PictureFrames, clouds_or_pictures
from polecast.datasets.reader import Dataset, DatasetSource
from polecast.datasets.splits import split
from polecast.factory.identity import describe
from polecast.learning.scenario_crops import STEPS_A_SITE, ScenarioCrops
from polecast.learning.simulated_frames import require_pole_lidar
from polecast.learning.sparse_loss import sparse_loss
from polecast.learning.thresholds import best_threshold_of, tune_thresholds
from polecast.learning.train_tracks import DETECTOR_STEPS_A_SITE, LEAST_SITES, train_tracks
from polecast.perception.agent_group import AgentGroup
from polecast.perception.config import (
    INPUTS,
    LARGE_BACKBONE,
    PRESETS,
    WEIGHTS_NAME,
    ModelConfig,
    model_folder,
)
from polecast.perception.crops import Crop, DatasetCrops, FramePool
from polecast.perception.detector import Detector
from polecast.perception.fitting import (
    Schedule,
    begin,
    finish,
    fit,
    has_fast_bfloat16,
    is_finished,
    remove_checkpoints,
    write_weights,
)
from polecast.perception.groups import (
    parse_groups,
)
from polecast.perception.loss import detection_loss
from polecast.perception.refiner import refinement_loss
from polecast.perception.shared_crops import SharedCrops
from polecast.perception.train_sharing import fit_sharing
from polecast.scenarios.load import ScenarioSource, built_in_names, load_scenario
from polecast.scenarios.schema import Scenario

_ROAD_USERS = ("car", "van", "truck=truck+trailer", "bus", "cyclist", "pedestrian")
_FINE_TUNING_RATE = 0.15  # of the preset's learning rate


@dataclass(frozen=True, eq=False)
class _Sources:
    scenarios: list[Scenario]
    training: list[LevelledDataset]
    tuning: list[LevelledDataset]


def train(
    datasets: DatasetSource | ScenarioSource | Sequence[DatasetSource | ScenarioSource],
    out: str | os.PathLike[str],
    *,
    val: DatasetSource | None = None,
    classes: Sequence[str] | None = None,
    preset: str = "small",
    inputs: str = "lidar",
    image_weights: str | os.PathLike[str] | None = None,
    image_backbone: str | None = None,
    sharing: bool = False,
    init: str | os.PathLike[str] | None = None,
    steps: int = 3000,
    range_m: float = 100.0,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = silent,
) -> Path:
    """Train a 3D object detector. Training is seeded, and the same call resumes it.

    Args:
        datasets: One dataset, folder or scenario, or a list of them, which are sampled equally. A
            scenario is simulated during training, with a new seed every 100 steps.
        out: The model folder to write.
        val: The dataset on which score thresholds are tuned. By default, each dataset is split 4:1
            and the held-out fifths are used, with new seeds of each scenario.
        classes: The classes to detect. Each is a class, `vehicle`, `cyclist`, or a group written as
            `NAME=class+class`. The default is those of `init`, or those that are labelled,
            or all road users for a scenario.
        preset: The network: `small`, `large`, `two-stage` or `sparse`.
        inputs: What the network uses: `lidar`, `camera` or `fused`. A dataset without clouds needs
            `camera`.
        image_weights: A local safetensors file with the weights of `image_backbone`.
        image_backbone: The name of a timm model. The default is `efficientnet_b4` with the large
            preset or `image_weights`, and otherwise a small built-in network.
        sharing: Whether to train for cooperative perception too. The model then also learns merged
            clouds, and learns to share features for half as many steps again.
        init: A model folder, or `pretrained`, to fine-tune. Its preset replaces `preset`.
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
    if steps < 1 or seed < 0 or not 0 < range_m <= 500:
        raise PolecastError(
            "--steps must be 1 or more, --seed 0 or more, and --range from 0 to 500 m."
        )
    require("onnx", "train")  # it is needed only at the very end
    inputs, preset = match_name(inputs, INPUTS, "input"), match_name(preset, PRESETS, "preset")
    folder, sources = Path(out), _open_sources(datasets, val, inputs)
    start = None if init is None else Detector.load(init)
    if image_weights or (preset == "large" and inputs != "lidar"):
        image_backbone = image_backbone or LARGE_BACKBONE
    if start and not classes:
        groups = start.config.classes
    else:
        default = _ROAD_USERS if sources.scenarios else None
        groups = parse_groups(classes or default or _labelled_classes(sources.training))
    config = ModelConfig(
        preset=start.config.preset if start else PRESETS[preset],
        inputs=inputs,
        sharing=sharing,
        image_backbone=image_backbone,
        classes=groups,
        range_m=range_m,
        training={"steps": steps, "seed": seed, "data": _data_digest(sources)},
    )
    config.format_version = config.preset.format_version
    if init is not None:
        weights = (model_folder(init) / WEIGHTS_NAME).read_bytes()
        config.training["init"] = hashlib.sha256(weights).hexdigest()[:16]
    _check_options(config, sources, start)
    if is_finished(folder, config):
        remove_checkpoints(folder)  # a kill at the very end leaves them
        return folder
    with claim("train", folder, check=lambda: is_finished(folder, config)):
        torch.manual_seed(seed)
        detector = Detector(config, device)
        if start:
            _copy_weights(start, detector)
        if image_weights:
            detector.network.camera.load_backbone(Path(image_weights))
        rate = config.preset.learning_rate * (_FINE_TUNING_RATE if start else 1)
        schedule = Schedule(rate, steps, seed, _muon_dtype(detector))
        _fit(detector, sources, schedule, folder, progress)
        write_weights(detector.network, config, folder)
        track_sites = steps // DETECTOR_STEPS_A_SITE
        # Simulated tracks would not suit a detector that has also learnt from recordings.
        if config.preset.is_sparse and not sources.training and track_sites >= LEAST_SITES:
            by_group = train_tracks(
                detector, sources.scenarios, track_sites, seed, folder, progress
            )
            if by_group is not None:
                config.refined_track_thresholds = [
                    best_threshold_of(matches) for matches in by_group
                ]
        finish(config, folder)
    return folder


def _muon_dtype(detector: Detector) -> torch.dtype | None:
    """Return the precision of Muon's steps, or None for a preset that learns with AdamW alone."""
    preset = detector.config.preset
    if preset.is_sparse and has_fast_bfloat16(detector.network.head.weight.device):
        return torch.bfloat16
    return torch.float32 if preset.is_two_stage else None


def _open_sources(datasets: Any, val: DatasetSource | None, inputs: str) -> _Sources:
    given = datasets if isinstance(datasets, list | tuple) else [datasets]
    if not given:
        raise PolecastError("give at least one dataset or scenario to train on.")
    scenarios = [load_scenario(one) for one in given if _is_scenario(one)]
    for scenario in scenarios if inputs == "lidar" else ():  # other inputs take no scenario
        require_pole_lidar(scenario)
    advice = "Give --inputs camera."
    opened = [frames_for(one, inputs, advice) for one in given if not _is_scenario(one)]
    if val is not None:
        training, tuning = opened, [frames_for(val, inputs, advice)]
    else:
        training, tuning = (
            [clouds_or_pictures(split(one)[part]) for one in opened] for part in ("train", "val")
        )
    if not all(map(len, training + tuning)):
        raise PolecastError(
            "there are too few frames to keep some for tuning. Add frames, or give --val."
        )
    return _Sources(scenarios, *([LevelledDataset(d) for d in part] for part in (training, tuning)))


def _is_scenario(source: Any) -> bool:
    if isinstance(source, Dataset | Scenario | Mapping):
        return not isinstance(source, Dataset)
    path = Path(source)
    return path.is_file() or (not path.exists() and bool(find_name(str(path), built_in_names())))


def _check_options(config: ModelConfig, sources: _Sources, start: Detector | None) -> None:
    is_plain = config.inputs == "lidar" and not config.sharing
    if config.inputs == "lidar" and config.image_backbone:
        raise PolecastError("an image backbone needs --inputs camera or --inputs fused.")
    if config.sharing and config.inputs != "lidar":
        raise PolecastError("--sharing is between LiDARs. Leave out --inputs.")
    if config.preset.is_two_stage and not is_plain:
        raise PolecastError("a two-stage model uses one LiDAR. Leave out --inputs and --sharing.")
    if sources.scenarios and not is_plain:
        raise PolecastError(
            "--inputs and --sharing need stored frames. Run `polecast generate` on the scenario."
        )
    if start and (start.config.inputs, start.config.image_backbone) != (
        config.inputs,
        config.image_backbone,
    ):
        raise PolecastError(
            f"the model of --init has the inputs '{start.config.inputs}'. Give the same --inputs "
            "and --image-backbone as it had."
        )


def _copy_weights(start: Detector, detector: Detector) -> None:
    """With other classes, the layers whose size or meaning depends on them start anew."""
    weights, wanted = start.network.state_dict(), detector.network.state_dict()
    is_same = start.config.classes == detector.config.classes
    anew = () if is_same else ("head.", "refiner.head.")
    kept = {
        name: value
        for name, value in weights.items()
        if name in wanted and wanted[name].shape == value.shape and not name.startswith(anew)
    }
    detector.network.load_state_dict(kept, strict=False)


def _fit(
    detector: Detector, sources: _Sources, schedule: Schedule, folder: Path, progress: Progress
) -> None:
    """Train the detector, and put its tuned thresholds into its config."""
    config, network = detector.config, detector.network
    stored = [DatasetCrops(source, config, progress) for source in sources.training]
    groups = [AgentGroup(source.dataset) for source in sources.training if config.sharing]
    shared = SharedCrops(groups, config) if groups else None
    device = network.head.weight.device.type
    has_bfloat16 = has_fast_bfloat16(network.head.weight.device)
    with _simulating_worker(sources, schedule) as workers:
        simulated = [
            ScenarioCrops(one, config, schedule.seed, schedule.steps, workers)
            for one in sources.scenarios
        ]
        # Each source is drawn from equally, so a few real frames are not lost among simulated ones.
        crops: list[DatasetCrops | ScenarioCrops] = [*stored, *simulated]

        def loss(rng: np.random.Generator, step: int) -> torch.Tensor:
            def any_pool() -> FramePool:
                return crops[rng.integers(len(crops))].pool(step)

            if config.preset.is_sparse:
                samples = [any_pool().sample(rng) for _ in range(config.preset.batch)]
                with torch.autocast(device, torch.bfloat16, enabled=has_bfloat16):
                    return sparse_loss(network, samples, config, rng)
            count = config.preset.batch - (config.preset.batch // 2 if shared else 0)
            drawn = [any_pool().draw(rng) for _ in range(count)]
            while shared and len(drawn) < config.preset.batch:
                crop = shared.draw(rng, rng.integers(2, 4).item(), merged=True)
                drawn.append(Crop(crop.clouds[0], None, crop.targets))
            pillars, views, targets = zip(*drawn, strict=True)
            if not config.preset.is_two_stage:
                return detection_loss(network(pillars, views), targets)
            with torch.autocast(device, torch.bfloat16, enabled=has_bfloat16):
                outputs = network(pillars)
                second = refinement_loss(network.refiner, outputs, targets, config)
            return detection_loss(outputs, targets) + second

        for source in simulated if not folder.exists() else ():
            source.pool(0)  # so that a bad scenario leaves no folder
        begin(config, folder)
        fit(network, loss, schedule, folder, progress)
    if shared:
        fit_sharing(detector, shared, -(-schedule.steps // 2), schedule.seed, folder, progress)
    progress("Thresholds", 0, 1)
    tune_thresholds(detector, sources.tuning, simulated)


@contextlib.contextmanager
def _simulating_worker(sources: _Sources, schedule: Schedule) -> Iterator[Workers | None]:
    """A process that simulates ahead, if there is a core for it and work enough."""
    if not sources.scenarios or worthwhile_workers(schedule.steps / (2 * STEPS_A_SITE)) < 2:
        yield None
        return
    with Workers(2, None, None) as pool:
        yield pool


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


def _data_digest(sources: _Sources) -> str:
    """Return a hash of the scenarios, the time stamps, every label and a few clouds or pictures."""
    digest = hashlib.sha256()
    for scenario in sources.scenarios:
        manifest = describe(scenario, [scenario.seed])
        digest.update(json.dumps([manifest.scenario, manifest.origin]).encode())
    for source in sources.training + sources.tuning:
        digest.update(source.dataset.stamps_ns.tobytes())
        for k in source.spread(8).tolist():
            digest.update(source.dataset[k].points.tobytes())
            if isinstance(source.dataset, PictureFrames):
                digest.update(read_bytes(source.dataset.pictures[k].path))
        for labels in filter(None, map(source.dataset.labels, range(len(source)))):
            digest.update(upright(labels).tobytes() + " ".join(labels.class_name).encode())
    return digest.hexdigest()[:16]
