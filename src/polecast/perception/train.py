"""`train`: seeded and resumable, with thresholds tuned on frames that it did not learn from."""

import hashlib
import math
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file, save

from polecast.core.classes import CLASSES
from polecast.core.errors import PolecastError
from polecast.core.names import match_name
from polecast.core.progress import Progress, silent
from polecast.datasets.splits import split
from polecast.perception.config import CONFIG_NAME, PRESETS, WEIGHTS_NAME, ModelConfig, read_config
from polecast.perception.crops import Crops
from polecast.perception.detector import Detector
from polecast.perception.groups import parse_groups
from polecast.perception.levelled import DatasetSource, Levelled, as_dataset
from polecast.perception.loss import detection_loss
from polecast.perception.metrics import Outcomes, Rules

_CHECKPOINT = "checkpoint.safetensors"
_SAVE_EVERY_S = 30.0
_WARM_UP_SHARE = 0.08
_TUNING_FRAMES, _DEFAULT_THRESHOLD = 60, 0.5


def train(
    data: DatasetSource | Sequence[DatasetSource],
    out: str | os.PathLike[str],
    *,
    val: DatasetSource | None = None,
    classes: Sequence[str] | None = None,
    preset: str = "small",
    steps: int = 3000,
    range_m: float = 100.0,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = silent,
) -> Path:
    """Train on one dataset or a list of them, into the model folder `out`. The same call resumes.

    Without `val`, each dataset is split 4:1 and thresholds are tuned on the fifths left out.
    `classes` defaults to those that are labelled.
    """
    sources: Any = data if isinstance(data, list | tuple) else [data]
    folder, datasets = Path(out), [as_dataset(one) for one in sources]
    if steps < 1 or seed < 0 or not 0 < range_m <= 500:
        raise PolecastError(
            "--steps must be 1 or more, --seed 0 or more, and --range from 0 to 500 m."
        )
    parts = [
        split(one) if val is None else {"train": one, "val": as_dataset(val)} for one in datasets
    ]
    if not all(len(part) for pair in parts for part in pair.values()):
        raise PolecastError(
            "there are too few frames to keep some for tuning. Add frames, or give --val."
        )
    learning = [Levelled(pair["train"]) for pair in parts]
    tuning = [Levelled(pair["val"]) for pair in (parts if val is None else parts[:1])]
    config = ModelConfig(
        preset=PRESETS[match_name(preset, PRESETS, "preset")],
        classes=parse_groups(classes or _labelled_classes(learning)),
        range_m=range_m,
        training={"steps": steps, "seed": seed, "data": _digest(learning + tuning)},
    )
    if _is_finished(folder, config):
        return folder
    torch.manual_seed(seed)
    detector, crops = Detector(config, device), Crops(learning, config, progress)
    folder.mkdir(parents=True, exist_ok=True)
    _write(folder / CONFIG_NAME, config.model_dump_json(indent=2).encode())
    _fit(detector, crops, folder / _CHECKPOINT, progress)

    progress("Thresholds", 0, 1)
    rules = Rules(config.classes, range_m=range_m)
    outcomes = Outcomes.concatenate(
        [detector.outcomes(source, rules, _TUNING_FRAMES) for source in tuning]
    )
    config.thresholds = [
        round(outcomes[outcomes.group == k].best_threshold(_DEFAULT_THRESHOLD), 4)
        for k in range(len(config.classes))
    ]
    _write(
        folder / WEIGHTS_NAME,
        save({k: v.cpu().contiguous() for k, v in detector.network.state_dict().items()}),
    )
    _write(folder / CONFIG_NAME, config.model_dump_json(indent=2).encode())
    (folder / _CHECKPOINT).unlink()
    return folder


def _labelled_classes(sources: Sequence[Levelled]) -> list[str]:
    names = {
        name
        for s in sources
        for k in range(0, len(s), len(s) // 200 + 1)
        if (b := s.dataset.labels(k))
        for name in b.class_name
    }
    if not names:
        raise PolecastError(f"{sources[0].dataset.root} has no labels to learn from.")
    return [name for name in CLASSES if name in names]


def _digest(sources: Sequence[Levelled]) -> str:
    digest = hashlib.sha256()
    for source in sources:
        digest.update(source.dataset.stamps_ns.tobytes() + source.dataset[0].points.tobytes())
    return digest.hexdigest()[:16]


def _is_finished(folder: Path, config: ModelConfig) -> bool:
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return False
    if not (folder / CONFIG_NAME).exists():
        raise PolecastError(
            f"{folder} holds files that are not a model. Choose a new or empty folder."
        )
    old = read_config(folder)
    if old.model_copy(update={"thresholds": None}) != config:
        raise PolecastError(
            f"{folder} holds a model of other data or settings. Choose another folder."
        )
    return old.thresholds is not None


def _fit(detector: Detector, crops: Crops, checkpoint: Path, progress: Progress) -> None:
    network, preset, run = (
        detector.network.train(),
        detector.config.preset,
        detector.config.training,
    )
    optimiser = torch.optim.AdamW(
        network.parameters(), weight_decay=0.01, betas=(0.9, 0.99), foreach=True
    )
    first = _restore(checkpoint, network, optimiser) if checkpoint.exists() else 0
    saved_s = time.monotonic()
    for step in range(first, run["steps"]):
        done = (step + 0.5) / run["steps"]
        optimiser.param_groups[0]["lr"] = preset.learning_rate * min(
            done / _WARM_UP_SHARE, (1 + math.cos(math.pi * done)) / 2
        )
        rng = np.random.default_rng([run["seed"], step])  # so that a resumed run draws the same
        pillars, targets = zip(*(crops.draw(rng) for _ in range(preset.batch)), strict=True)
        optimiser.zero_grad()
        detection_loss(network(pillars), targets).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 10.0)
        optimiser.step()
        if time.monotonic() - saved_s > _SAVE_EVERY_S or step + 1 == run["steps"]:
            state = {f"network/{name}": value for name, value in network.state_dict().items()}
            state |= {
                f"{k}/{name}": value
                for k, own in optimiser.state_dict()["state"].items()
                for name, value in own.items()
            }
            _write(
                checkpoint,
                save(
                    {k: v.cpu().contiguous() for k, v in state.items()}
                    | {"run/steps": torch.tensor(step + 1)}
                ),
            )
            saved_s = time.monotonic()
        progress("Steps", step + 1, run["steps"])


def _restore(checkpoint: Path, network: torch.nn.Module, optimiser: torch.optim.Optimizer) -> int:
    parts: dict[str, dict[str, torch.Tensor]] = {}
    for key, value in load_file(checkpoint).items():
        owner, name = key.split("/")
        parts.setdefault(owner, {})[name] = value
    network.load_state_dict(parts["network"])
    for k, weight in enumerate(
        network.parameters()
    ):  # moments must be laid out as their weights are
        own = parts.get(str(k), {})
        optimiser.state[weight] = {
            n: v if n == "step" else torch.empty_like(weight).copy_(v) for n, v in own.items()
        }
    return int(parts["run"]["steps"])


def _write(path: Path, data: bytes) -> None:
    waiting = path.with_name(f".{path.name}.partial")
    waiting.write_bytes(data)
    waiting.replace(path)
