"""A camera model: its latent space, its training loss and its sampling."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional

from polecast.core.errors import PolecastError
from polecast.core.optional import require
from polecast.diffusion.config import VAE_NAME, WEIGHTS_NAME, CameraModelConfig, read_config
from polecast.diffusion.decoder import PATCH
from polecast.diffusion.network import CameraNetwork, Conditioning, Instant, context_views
from polecast.diffusion.views import View
from polecast.perception.detector import find_device
from polecast.perception.fitting import has_fast_bfloat16

diffusers = require("diffusers", "diffusion")
_DETAIL = 0.15  # the spread of what the conditions leave open, in a picture from -1 to 1
_BOX_WEIGHT = 5.0  # of a pixel that looks at a box, in the loss
# The share of instants whose views each have their own timestep. A view has more reason to look at
# another when that one has less noise.
_UNEQUAL_NOISE = 0.6


class CameraModel:
    def __init__(self, config: CameraModelConfig, device: str = "cpu") -> None:
        self.config, self.device = config, find_device(device)
        self.network = CameraNetwork(config).to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.vae: Any = config.vae and diffusers.AutoencoderKL.from_config(config.vae)
        if self.vae:
            self.vae.to(self.device).requires_grad_(False).eval()
        self._noising: Any = diffusers.DDPMScheduler.from_config(config.scheduler)
        self._predicts_sample = self._noising.config.prediction_type == "sample"
        self._signal = self._noising.alphas_cumprod.to(self.device)  # its share of the variance
        width, height = config.preset.size_px
        side = 2 ** (len(self.vae.config.block_out_channels) - 1) if self.vae else PATCH
        self._latent_shape = self.network.unet.config.in_channels, height // side, width // side

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: str = "cpu") -> "CameraModel":
        folder = Path(path)
        if not (config := read_config(folder)).is_finished:
            raise PolecastError(
                f"{folder}: its training has not ended. Run the same `train-camera` again."
            )
        find_device(device)
        try:
            model = cls(config, device)
            model.network.load_state_dict(load_file(folder / WEIGHTS_NAME))
            if model.vae:
                model.vae.load_state_dict(load_file(folder / VAE_NAME))
        except Exception:  # diffusers and safetensors raise whatever the damage leads them to
            raise PolecastError(
                f"{folder}: its weights are missing, damaged, or not of its config. Copy it again."
            ) from None
        model.network.eval()
        return model

    def loss(self, instants: Sequence[Instant], generator: torch.Generator) -> Tensor:
        """Return the denoising loss."""
        views = [view for instant in instants for view in instant.views]
        latents, context = self._encode(views), self._encode(context_views(instants))
        timesteps = self._draw_timesteps(instants, generator).to(self.device)
        noise = self._noise(latents.shape, generator)
        conditioning = self.network.condition(instants, context, self._latent_shape[1:])
        predicted = self._predict(
            self._noising.add_noise(latents, noise, timesteps), timesteps, conditioning
        )

        covered = latents.new_tensor(np.array([view.covered for view in views]))[:, None]
        weights = 1 + (_BOX_WEIGHT - 1) * functional.adaptive_max_pool2d(
            covered, self._latent_shape[1:]
        )
        target = latents if self._predicts_sample else noise
        if self._noising.config.prediction_type == "v_prediction":
            target = self._noising.get_velocity(latents, noise, timesteps)
        return (weights * (predicted - target) ** 2).mean()

    @torch.no_grad()
    def sample(self, instant: Instant, seeds: Sequence[int]) -> np.ndarray:
        """Generate the (V, H, W, 3) uint8 pictures of an instant, from a seed for each view."""
        preset = self.config.preset
        both = [instant, replace(instant, is_conditioned=False)][: 1 + (preset.guidance != 1)]
        context = self._encode(context_views([instant])).repeat(len(both), 1, 1, 1)
        conditioning = self.network.condition(both, context, self._latent_shape[1:])
        generators = (torch.Generator().manual_seed(seed) for seed in seeds)
        latents = torch.stack([self._noise(self._latent_shape, one) for one in generators])
        latents *= preset.temperature
        scheduler: Any = diffusers.UniPCMultistepScheduler.from_config(self.config.scheduler)
        scheduler.set_timesteps(preset.sampling_steps, self.device)
        for timestep in scheduler.timesteps:
            inputs = latents.repeat(len(both), 1, 1, 1)
            parts = self._predict(inputs, timestep.expand(len(inputs)), conditioning).chunk(
                len(both)
            )
            # Classifier-free guidance (Ho and Salimans, 2022).
            predicted = parts[-1] + preset.guidance * (parts[0] - parts[-1])
            if self._predicts_sample:
                predicted = predicted.clamp(-1, 1)
            latents = scheduler.step(predicted, timestep, latents).prev_sample
        return self._decode(latents)

    def _draw_timesteps(self, instants: Sequence[Instant], generator: torch.Generator) -> Tensor:
        """Return a timestep for each view. Those of the instants are spread evenly."""
        counts = torch.tensor([len(instant.views) for instant in instants])
        jitter, chance = torch.rand(2, len(counts), generator=generator)
        shared = (torch.randperm(len(counts), generator=generator) + jitter) / len(counts)
        shares = torch.where(
            (chance < _UNEQUAL_NOISE).repeat_interleave(counts),
            torch.rand(int(counts.sum()), generator=generator),
            shared.repeat_interleave(counts),
        )
        return (shares * (len(self._signal) - 1)).round().long()

    def _predict(self, latents: Tensor, timesteps: Tensor, conditioning: Conditioning) -> Tensor:
        signal, inputs = self._signal[timesteps].view(-1, 1, 1, 1), latents
        if self.network.decoder:  # nearly pure noise would drown the conditions
            inputs = latents * (3 * signal.sqrt()).clamp(max=1)
        is_halved = self.network.training and has_fast_bfloat16(self.device)
        with torch.autocast("cpu", torch.bfloat16, enabled=is_halved):
            outputs = self.network(inputs, timesteps, conditioning)
        if self.network.decoder or not self._predicts_sample:
            return outputs
        # Fine detail goes around the network once the noise is weak (Karras et al., 2022).
        skip = signal * _DETAIL**2 / (signal * _DETAIL**2 + 1 - signal)
        return skip * latents / signal.sqrt() + (1 - skip) * outputs

    def _noise(self, shape: Sequence[int], generator: torch.Generator) -> Tensor:
        return torch.randn(tuple(shape), generator=generator).to(self.device)

    @torch.no_grad()
    def _encode(self, views: Sequence[View]) -> Tensor:
        if not views:
            return torch.zeros(0, *self._latent_shape, device=self.device)
        pictures = torch.from_numpy(np.array([view.picture for view in views])).to(self.device)
        pixels = pictures.permute(0, 3, 1, 2) / 127.5 - 1
        if not self.vae:
            return functional.pixel_unshuffle(pixels, PATCH)
        return self.vae.encode(pixels).latent_dist.mode() * self.vae.config.scaling_factor

    def _decode(self, latents: Tensor) -> np.ndarray:
        if self.vae:
            pixels = self.vae.decode(latents / self.vae.config.scaling_factor).sample
        else:
            pixels = functional.pixel_shuffle(latents, PATCH)
        levels = ((pixels + 1) * 127.5).round().clamp(0, 255).to(torch.uint8)
        return levels.permute(0, 2, 3, 1).contiguous().numpy(force=True)
