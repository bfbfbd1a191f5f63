"""`train_camera` trains the generative camera."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim
from polecast.core.files.folders import contents
from polecast.core.files.outputs import write_file
from polecast.core.names import match_name
from polecast.core.running.progress import Progress, silent
from polecast.datasets.reader import DatasetSource, as_dataset
from polecast.diffusion.config import (
    CONFIG_NAME,
    PRESETS,
    VAE_NAME,
    WEIGHTS_NAME,
    CameraModelConfig,
    read_config,
)
from polecast.diffusion.model import CameraModel
from polecast.diffusion.presets import load_stable_diffusion, small_parts, stable_diffusion_parts
from polecast.diffusion.recordings import TrainingViews
from polecast.perception.fitting import (
    Schedule,
    fit,
    has_fast_bfloat16,
    remove_checkpoints,
    save_tensors,
)

_SAMPLED_INSTANTS = 20  # of each sequence, to see what the data holds


def train_camera(
    datasets: DatasetSource | Sequence[DatasetSource],
    out: str | os.PathLike[str],
    *,
    preset: str = "small",
    base: str | os.PathLike[str] | None = None,
    steps: int = 8000,
    seed: int = 0,
    device: str = "cpu",
    progress: Progress = silent,
) -> Path:
    """Train a diffusion model that paints a camera's pictures from boxes, the map and its optics.

    The same call resumes an interrupted run.

    Args:
        datasets: One or more datasets, or their folders, with pictures, poses and boxes. The map
            and the weather of a generated dataset come from its scenario.
        out: The model's folder.
        preset: `small`, which learns from nothing on a CPU, or `large`, which needs `base`.
        base: For `large`, a local folder of Stable Diffusion 1.5 in diffusers' layout, with
            safetensors weights.
        steps: The number of training steps.
        seed: The seed of the first weights, and of the order of the data.
        device: The torch device, such as `cpu` or `cuda`.
        progress: A function that is called with a task's name, the count done and the total.

    Returns:
        The model's folder, for the `camera_model` of `generate`.

    Raises:
        PolecastError: A dataset has no labelled pictures, `base` cannot be read, `out` holds
            something else, or an argument is invalid.
    """
    folder, preset = Path(out), match_name(preset, PRESETS, "preset")
    if steps < 1 or seed < 0:
        raise PolecastError("--steps must be 1 or more, and --seed 0 or more.")
    if (preset == "large") != (base is not None):
        raise PolecastError(
            "--preset large starts from --base, a Stable Diffusion folder. Give both."
        )
    parts = small_parts() if base is None else stable_diffusion_parts(Path(base))
    given = datasets if isinstance(datasets, list | tuple) else [datasets]
    if not given:
        raise PolecastError("give at least one dataset to train on.")
    views = TrainingViews([as_dataset(one) for one in given], PRESETS[preset], progress)  # type: ignore[arg-type]
    settings, digest = _survey(views)
    config = CameraModelConfig(
        preset=PRESETS[preset],
        has_map=any(recording.map for recording in views.recordings),
        settings=settings,
        training={"steps": steps, "seed": seed, "data": digest},
        **parts,
    )
    if _is_finished(folder, config):
        remove_checkpoints(folder)  # a kill at the very end leaves them
        return folder
    with claim("train-camera", folder, check=lambda: _is_finished(folder, config)):
        torch.manual_seed(seed)
        model = CameraModel(config, device)
        if base is not None:
            load_stable_diffusion(model, Path(base))

        def loss(rng: np.random.Generator, _: int) -> torch.Tensor:
            instants = [views.draw(rng) for _ in range(config.preset.instants_a_step)]
            return model.loss(instants, torch.Generator().manual_seed(int(rng.integers(2**62))))

        write_file(folder / CONFIG_NAME, config.model_dump_json(indent=2).encode())
        dtype = torch.bfloat16 if has_fast_bfloat16(model.device) else torch.float32
        schedule = Schedule(config.preset.learning_rate, steps, seed, None if base else dtype)
        fit(model.network, loss, schedule, folder, progress)
        save_tensors(folder / WEIGHTS_NAME, model.network.state_dict())
        if model.vae:
            save_tensors(folder / VAE_NAME, model.vae.state_dict())
        config.is_finished = True
        write_file(folder / CONFIG_NAME, config.model_dump_json(indent=2).encode())
        remove_checkpoints(folder)
    return folder


def _survey(views: TrainingViews) -> tuple[list[tuple[str, str]], str]:
    """Return the settings that the data shows, and a hash of its stamps and of some views."""
    settings, digest = set(), hashlib.sha256()
    for r, recording in enumerate(views.recordings):
        digest.update(recording.stamps_ns.tobytes())
        count = len(recording.instants)
        for k in range(0, count, count // _SAMPLED_INSTANTS + 1):
            view = views.view(r, k, k % len(recording.instants[k]))
            settings.add(view.setting)
            digest.update(np.asarray(view.picture).tobytes() + view.boxes.centre_m.tobytes())
    return sorted(settings), digest.hexdigest()[:16]


def _is_finished(folder: Path, config: CameraModelConfig) -> bool:
    """Return whether the folder holds this model, fully trained. Refuse any other contents."""
    if not folder.exists() or (folder.is_dir() and not contents(folder)):
        return False
    try:
        old = read_config(folder)
    except PolecastError:
        raise PolecastError(
            f"{folder} holds files that are not a camera model. Choose a new or empty folder."
        ) from None
    if old.model_copy(update={"is_finished": False}) != config:
        raise PolecastError(
            f"{folder} holds a model of other data or settings. Choose another folder."
        )
    return old.is_finished
