"""This module runs the training loop, and keeps the checkpoints from which it resumes."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np
import torch
from safetensors.torch import load_file, save

from polecast.core.errors import PolecastError
from polecast.core.files.folders import contents
from polecast.core.files.outputs import write_file
from polecast.core.running.progress import Progress
from polecast.perception.config import (
    CONFIG_NAME,
    ONNX_NAMES,
    TRACKS_NAME,
    WEIGHTS_NAME,
    ModelConfig,
    read_config,
)
from polecast.perception.muon import Muon, suits_muon
from polecast.perception.network import Network
from polecast.perception.onnx_export import onnx_files

_CHECKPOINT = "checkpoint-{}.safetensors"
Phase = Literal["detector", "sharing", "tracks"]
_SAVE_EVERY_S = 30.0
_WORK_PER_SAVE = 20  # times as long as the last save took, so a large model saves less often
_UNTUNED = {"thresholds": None, "track_thresholds": None, "refined_track_thresholds": None}
_WARM_UP_SHARE, _LONGEST_WARM_UP = 0.08, 500


class Schedule(NamedTuple):
    learning_rate: float
    steps: int
    seed: int
    muon_dtype: torch.dtype | None = None  # with None, AdamW trains every weight


class OtherModelError(PolecastError):
    """The folder holds a model that was trained on other data or with other settings."""


def has_fast_bfloat16(device: torch.device) -> bool:
    """bfloat16 is twice as fast where the processor has it, and far slower where it has not."""
    return device.type == "cpu" and bool(torch.cpu._is_avx512_bf16_supported())


def is_finished(folder: Path, config: ModelConfig) -> bool:
    """Return whether the folder holds this model, fully trained. Refuse any other contents."""
    if not folder.exists() or (folder.is_dir() and not contents(folder)):
        return False
    if not (folder / CONFIG_NAME).exists():
        raise PolecastError(
            f"{folder} holds files that are not a model. Choose a new or empty folder."
        )
    old = read_config(folder)
    if old.model_copy(update=_UNTUNED) != config:
        raise OtherModelError(
            f"{folder} holds a model of other data or settings. Choose another folder."
        )
    return old.thresholds is not None


def begin(config: ModelConfig, folder: Path) -> None:
    """Create the model folder and write its configuration."""
    write_file(folder / CONFIG_NAME, config.model_dump_json(indent=2).encode())


def write_weights(network: Network, config: ModelConfig, folder: Path) -> None:
    """Write the final weights. The model is unfinished until its config has thresholds."""
    save_tensors(folder / WEIGHTS_NAME, network.state_dict())
    for name, data in onnx_files(network, config).items() if config.inputs == "lidar" else ():
        write_file(folder / name, data)


def finish(config: ModelConfig, folder: Path) -> None:
    """Write the final configuration, and delete the checkpoints."""
    begin(config, folder)
    remove_checkpoints(folder)


def remove_checkpoints(folder: Path) -> None:
    """Delete the checkpoints, which a finished model does not need."""
    for phase in get_args(Phase):  # by name, since the user may have kept a copy beside one
        if (checkpoint := folder / _CHECKPOINT.format(phase)).exists():
            checkpoint.unlink()


def remove_model(folder: Path) -> None:
    """Delete a model's files and no others. Until the last has gone, it counts as unfinished."""
    begin(read_config(folder).model_copy(update=_UNTUNED), folder)
    remove_checkpoints(folder)
    for name in (WEIGHTS_NAME, *ONNX_NAMES, TRACKS_NAME, CONFIG_NAME):
        (folder / name).unlink(missing_ok=True)


def fit(
    network: torch.nn.Module,
    loss: Callable[[np.random.Generator, int], torch.Tensor],
    schedule: Schedule,
    folder: Path,
    progress: Progress,
    phase: Phase = "detector",
) -> None:
    """Train with AdamW (Loshchilov and Hutter, 2019) or Muon, a warm-up and cosine decay.

    `loss` draws a batch with the generator and for the step that it is given, and returns its loss.
    """
    learning_rate, steps, seed, muon_dtype = schedule
    named = dict(network.train().named_parameters())
    matrices = [name for name, weight in named.items() if muon_dtype and suits_muon(name, weight)]
    others = [weight for name, weight in named.items() if name not in matrices]
    optimisers: list[torch.optim.Optimizer] = [
        torch.optim.AdamW(others, weight_decay=0.01, betas=(0.9, 0.99), fused=True)
    ]
    if matrices and muon_dtype:
        optimisers.append(Muon([named[name] for name in matrices], 0.03, muon_dtype))
    checkpoint, saved_s = folder / _CHECKPOINT.format(phase), time.monotonic()
    period_s = _SAVE_EVERY_S
    first = _restore(checkpoint, network, optimisers) if checkpoint.exists() else 0
    for step in range(first, steps):
        done = (step + 0.5) / steps
        warmed_up = max(done / _WARM_UP_SHARE, step / _LONGEST_WARM_UP)
        share = min(warmed_up, (1 + math.cos(math.pi * done)) / 2)
        network.zero_grad()
        loss(np.random.default_rng([seed, step]), step).backward()  # a resumed run draws the same
        torch.nn.utils.clip_grad_norm_(named.values(), 10.0)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = learning_rate * share
            optimiser.step()
        if time.monotonic() - saved_s > period_s or step + 1 == steps:
            saving_s = time.monotonic()
            state = {f"network/{name}": value for name, value in network.state_dict().items()}
            for k, (weight, optimiser) in enumerate(_owners(network, optimisers)):
                state |= {f"{k}/{name}": value for name, value in optimiser.state[weight].items()}
            save_tensors(checkpoint, state | {"run/steps": torch.tensor(step + 1)})
            saved_s = time.monotonic()
            period_s = max(_SAVE_EVERY_S, _WORK_PER_SAVE * (saved_s - saving_s))
        progress("Steps" if phase == "detector" else f"Steps of {phase}", step + 1, steps)


def _owners(
    network: torch.nn.Module, optimisers: list[torch.optim.Optimizer]
) -> list[tuple[torch.Tensor, torch.optim.Optimizer]]:
    """Each weight in order, with the optimiser that changes it."""
    owner = {id(weight): one for one in optimisers for weight in one.param_groups[0]["params"]}
    return [(weight, owner[id(weight)]) for weight in network.parameters()]


def save_tensors(path: Path, tensors: dict[str, torch.Tensor]) -> None:
    """Write tensors as a safetensors file, whole or not at all."""
    write_file(path, save({name: value.cpu().contiguous() for name, value in tensors.items()}))


def _restore(
    checkpoint: Path, network: torch.nn.Module, optimisers: list[torch.optim.Optimizer]
) -> int:
    parts: dict[str, dict[str, torch.Tensor]] = {}
    for key, value in load_file(checkpoint).items():
        prefix, name = key.split("/")
        parts.setdefault(prefix, {})[name] = value
    network.load_state_dict(parts["network"])
    # Moments must be laid out as their weights are.
    for k, (weight, optimiser) in enumerate(_owners(network, optimisers)):
        moments = parts.get(str(k), {})
        optimiser.state[weight] = {
            n: v if n == "step" else torch.empty_like(weight).copy_(v) for n, v in moments.items()
        }
    return int(parts["run"]["steps"])
