"""The U-Net that each preset starts from: a small new one, or Stable Diffusion's."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_json
from polecast.core.optional import require
from polecast.core.privacy import hugging_face_offline
from polecast.diffusion.decoder import PATCH, UNET_OUTPUTS
from polecast.diffusion.model import CameraModel
from polecast.diffusion.views import NAMES, SETTINGS, prompt_of

# From weak noise to nearly pure noise. Pixels repeat each other, so a vehicle's colour is decided
# in far stronger noise than a latent's would be.
_LOG_SNR, _TIMESTEPS = (2.0, -8.0), 250
_PARTS = ("unet", "vae", "text_encoder")


def small_parts() -> dict[str, Any]:
    """Return the fields of a config for a U-Net that works on pixels."""
    signal = 1 / (1 + np.exp(-np.linspace(*_LOG_SNR, _TIMESTEPS)))
    betas = 1 - signal / np.append(1, signal[:-1])
    unet = {
        "in_channels": 3 * PATCH**2,
        "out_channels": UNET_OUTPUTS,
        "block_out_channels": [32, 48, 64],
        "down_block_types": ["DownBlock2D"] * 3,
        "up_block_types": ["UpBlock2D"] * 3,
        "layers_per_block": 1,
        "norm_num_groups": 8,
        "cross_attention_dim": 32,
        "attention_head_dim": 2,
    }
    scheduler = {
        "num_train_timesteps": _TIMESTEPS,
        "trained_betas": betas.round(8).tolist(),
        "prediction_type": "sample",
    }
    return {"unet": unet, "scheduler": scheduler, "prompt_tokens": 2}


def stable_diffusion_parts(folder: Path) -> dict[str, Any]:
    """Return the fields of a config for the Stable Diffusion in a local folder."""
    for part in _PARTS:
        if not any((folder / part).glob("*.safetensors")):
            raise PolecastError(
                f"{folder / part} has no .safetensors file. Give a Stable Diffusion 1.5 folder as "
                "diffusers saves it. Pickled weights (.bin or .ckpt) are never read."
            )
    unet, vae, text = (_settings(folder / part / "config.json") for part in _PARTS)
    if unet.get("addition_embed_type") or unet.get("in_channels") != vae.get("latent_channels", 4):
        raise PolecastError(f"{folder}: its U-Net takes more inputs than Stable Diffusion 1.5's.")
    given = _settings(folder / "scheduler" / "scheduler_config.json")
    kept = ("num_train_timesteps", "beta_start", "beta_end", "beta_schedule", "prediction_type")
    return {
        "unet": unet,
        "vae": vae,
        "scheduler": {key: given[key] for key in kept if key in given},
        "prompt_tokens": text.get("max_position_embeddings", 77),
    }


def _settings(path: Path) -> dict[str, Any]:
    if not isinstance(data := read_json(path), dict):
        raise PolecastError(f"{path}: expected a JSON object. Copy the model again.")
    return {key: value for key, value in data.items() if not key.startswith("_")}


@torch.no_grad()
def load_stable_diffusion(model: CameraModel, folder: Path) -> None:
    """Copy the U-Net and the VAE, and embed every prompt and class name with the text encoder."""
    transformers = require("transformers", "diffusion")
    local: dict[str, Any] = {"local_files_only": True, "use_safetensors": True}
    try:
        for part, module in (("unet", model.network.unet), ("vae", model.vae)):
            variant = _variant(folder / part)
            loaded = type(module).from_pretrained(
                folder / part, variant=variant, low_cpu_mem_usage=False, **local
            )
            module.load_state_dict(loaded.state_dict())
        tokenizer = transformers.CLIPTokenizer.from_pretrained(
            folder / "tokenizer", local_files_only=True
        )
        variant = _variant(folder / "text_encoder")
        with hugging_face_offline():
            encoder = transformers.CLIPTextModel.from_pretrained(
                folder / "text_encoder", variant=variant, **local
            )
        tokens = tokenizer(
            [*map(prompt_of, SETTINGS), *NAMES],
            padding="max_length",
            max_length=model.config.prompt_tokens,
            truncation=True,
            return_tensors="pt",
        )
        encoded = encoder.float()(tokens.input_ids)
        model.network.prompts.copy_(encoded.last_hidden_state[: len(SETTINGS)])
        model.network.names.copy_(encoded.pooler_output[len(SETTINGS) :])
    except Exception as error:  # the loaders raise whatever the damage leads them to
        cause = (str(error) or type(error).__name__).splitlines()[0][:200]
        raise PolecastError(f"{folder}: cannot be loaded ({cause}). Copy it again.") from None


def _variant(folder: Path) -> str | None:
    """Return `fp16` where the folder has only such weights."""
    return "fp16" if all(".fp16" in path.name for path in folder.glob("*.safetensors")) else None
