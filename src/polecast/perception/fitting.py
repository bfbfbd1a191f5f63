"""This module runs the training loop, and keeps the checkpoints from which it resumes."""

import math
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save

from polecast.core.errors import PolecastError
from polecast.core.running.progress import Progress
from polecast.perception.config import CONFIG_NAME, WEIGHTS_NAME, ModelConfig, read_config

_CHECKPOINT = "checkpoint-{}.safetensors"
_SAVE_EVERY_S = 30.0
_WARM_UP_SHARE = 0.08


class OtherModelError(PolecastError):
    """The folder holds a model that was trained on other data or with other settings."""


def is_finished(folder: Path, config: ModelConfig) -> bool:
    """Return whether the folder holds this model, fully trained. Refuse any other contents."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return False
    if not (folder / CONFIG_NAME).exists():
        raise PolecastError(
            f"{folder} holds files that are not a model. Choose a new or empty folder."
        )
    old = read_config(folder)
    if old.model_copy(update={"thresholds": None}) != config:
        raise OtherModelError(
            f"{folder} holds a model of other data or settings. Choose another folder."
        )
    return old.thresholds is not None


def begin(config: ModelConfig, folder: Path) -> None:
    """Create the model folder and write its configuration."""
    folder.mkdir(parents=True, exist_ok=True)
    _write(folder / CONFIG_NAME, config.model_dump_json(indent=2).encode())


def finish(network: torch.nn.Module, config: ModelConfig, folder: Path) -> None:
    """Write the final weights and configuration, and delete the checkpoints."""
    _save(folder / WEIGHTS_NAME, network.state_dict())
    begin(config, folder)
    for checkpoint in folder.glob(_CHECKPOINT.format("*")):
        checkpoint.unlink()


def fit(
    network: torch.nn.Module,
    loss: Callable[[np.random.Generator], torch.Tensor],
    learning_rate: float,
    steps: int,
    seed: int,
    folder: Path,
    progress: Progress,
    phase: str = "detector",
) -> None:
    """Train with AdamW (Loshchilov and Hutter, 2019), a linear warm-up and cosine decay.

    `loss` draws a batch with the generator that it is given, and returns the batch's loss.
    """
    optimiser = torch.optim.AdamW(
        network.train().parameters(), weight_decay=0.01, betas=(0.9, 0.99), foreach=True
    )
    checkpoint, saved_s = folder / _CHECKPOINT.format(phase), time.monotonic()
    for step in range(
        _restore(checkpoint, network, optimiser) if checkpoint.exists() else 0, steps
    ):
        done = (step + 0.5) / steps
        share = min(done / _WARM_UP_SHARE, (1 + math.cos(math.pi * done)) / 2)
        optimiser.param_groups[0]["lr"] = learning_rate * share
        optimiser.zero_grad()
        loss(np.random.default_rng([seed, step])).backward()  # a resumed run draws the same
        torch.nn.utils.clip_grad_norm_(network.parameters(), 10.0)
        optimiser.step()
        if time.monotonic() - saved_s > _SAVE_EVERY_S or step + 1 == steps:
            state = {f"network/{name}": value for name, value in network.state_dict().items()}
            for k, moments in optimiser.state_dict()["state"].items():
                state |= {f"{k}/{name}": value for name, value in moments.items()}
            _save(checkpoint, state | {"run/steps": torch.tensor(step + 1)})
            saved_s = time.monotonic()
        progress("Steps" if phase == "detector" else f"Steps of {phase}", step + 1, steps)


def _save(path: Path, tensors: dict[str, torch.Tensor]) -> None:
    _write(path, save({name: value.cpu().contiguous() for name, value in tensors.items()}))


def _restore(checkpoint: Path, network: torch.nn.Module, optimiser: torch.optim.Optimizer) -> int:
    parts: dict[str, dict[str, torch.Tensor]] = {}
    for key, value in load_file(checkpoint).items():
        prefix, name = key.split("/")
        parts.setdefault(prefix, {})[name] = value
    network.load_state_dict(parts["network"])
    # Moments must be laid out as their weights are.
    for k, weight in enumerate(network.parameters()):
        moments = parts.get(str(k), {})
        optimiser.state[weight] = {
            n: v if n == "step" else torch.empty_like(weight).copy_(v) for n, v in moments.items()
        }
    return int(parts["run"]["steps"])


def _write(path: Path, data: bytes) -> None:
    temporary = path.with_name(f".{path.name}.partial")
    temporary.write_bytes(data)
    temporary.replace(path)
