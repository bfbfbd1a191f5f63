"""diffusers' U-Net, with the camera modelling and the conditions inserted into its encoder."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from polecast.core.optional import require
from polecast.diffusion.camera_modelling import ExplicitCameraModelling, Link, zero_convolution
from polecast.diffusion.conditions import (
    BOX_GRID,
    MAP_GRID,
    ElementBatch,
    ElementEncoder,
    IdentityEncoder,
)
from polecast.diffusion.config import CameraModelConfig
from polecast.diffusion.decoder import CONTROL_PLANES, LayerDecoder, Rays
from polecast.diffusion.geometry import pixel_rays, target_views
from polecast.diffusion.views import NAMES, NO_ELEMENTS, SETTINGS, TIMES_OF_DAY, WEATHERS, View

diffusers = require("diffusers", "diffusion")


@dataclass(frozen=True, eq=False)
class Instant:
    """The views that are generated together, and the frames that they may look at."""

    views: Sequence[View]
    context: Sequence[Sequence[View]] = ()  # reference and earlier frames, with their pictures
    is_conditioned: bool = True  # False leaves out boxes, map and text, for guidance
    uses_cross_view: bool = True
    uses_identity: bool = True


class Conditioning(NamedTuple):
    """What a batch's denoising steps share."""

    text: Tensor
    control: Tensor  # (views, channels, H, W)
    context: Tensor  # (context views, channels, H, W)
    cross_view: list[Link]
    temporal: list[Link]
    rays: Rays | None


class CameraNetwork(nn.Module):
    """Models store its parameters by name, so the names must not change."""

    prompts: Tensor
    names: Tensor

    def __init__(self, config: CameraModelConfig) -> None:
        super().__init__()
        self.preset = preset = config.preset
        self.unet: Any = diffusers.UNet2DConditionModel.from_config(config.unet)
        text_width, widths = (
            self.unet.config.cross_attention_dim,
            self.unet.config.block_out_channels,
        )
        if config.vae:  # a text encoder fills these once, and is not needed again
            self.register_buffer(
                "prompts", torch.zeros(len(SETTINGS), config.prompt_tokens, text_width)
            )
            self.register_buffer("names", torch.zeros(len(NAMES), text_width))
        else:
            self.words = nn.Parameter(torch.randn(len(WEATHERS) + len(TIMES_OF_DAY), text_width))
            self.names = nn.Parameter(torch.randn(len(NAMES), text_width))
        channels, context = preset.condition_channels, preset.context_channels
        self.boxes = ElementEncoder(channels, text_width, BOX_GRID)
        self.map = ElementEncoder(channels // 2, text_width, MAP_GRID)
        latent_channels = self.unet.config.in_channels
        self.context = nn.Sequential(
            nn.Conv2d(latent_channels + 1, context, 3, padding=1),
            nn.SiLU(),
            nn.Conv2d(context, context, 1),
        )
        key_channels = latent_channels + 1 + context
        self.identity = IdentityEncoder(channels, key_channels)
        planes, self.decoder = 3 + channels + channels // 2, None
        if preset.decoder_width:
            planes += CONTROL_PLANES
            self.decoder = LayerDecoder(preset.decoder_width, channels, text_width, key_channels)
        self.controls = nn.ModuleList(zero_convolution(planes, w) for w in widths)
        anchors = preset.depth_anchors
        self.cross_view, self.temporal = nn.ModuleDict(), nn.ModuleDict()
        for level, width in enumerate(widths):
            if level in preset.cross_view_levels:
                self.cross_view[str(level)] = ExplicitCameraModelling(
                    width, width, context, anchors
                )
            if level in preset.temporal_levels:
                self.temporal[str(level)] = ExplicitCameraModelling(
                    width, key_channels, context, anchors
                )
            block = self.unet.down_blocks[level].resnets[-1]
            block.register_forward_hook(functools.partial(self._insert, level))
        self._conditioning: Conditioning | None = None

    def condition(
        self, instants: Sequence[Instant], context: Tensor, size: tuple[int, int]
    ) -> Conditioning:
        """Encode all but the noisy latents. `context` has the latents of `context_views`."""
        views = [view for instant in instants for view in instant.views]
        given = [instant.is_conditioned for instant in instants for _ in instant.views]
        earlier_views = context_views(instants)
        if earlier_views:
            covered = context.new_tensor(np.array([view.covered for view in earlier_views]))
            context = torch.cat(
                [context, functional.adaptive_max_pool2d(covered[:, None], size)], 1
            )
            context = torch.cat([context, self.context(context)], 1)

        shown = list(zip(views, given, strict=True))
        boxes = ElementBatch.create(views, [v.boxes if on else NO_ELEMENTS for v, on in shown])
        pieces = ElementBatch.create(views, [v.map if on else NO_ELEMENTS for v, on in shown])
        embedding = self.boxes(boxes, self.names)
        if earlier_views:
            earlier = ElementBatch.create(earlier_views, [view.boxes for view in earlier_views])
            pairs = _same_objects(instants, boxes, earlier)
            embedding = embedding + self.identity(
                self.boxes(earlier, self.names), earlier, context, pairs, len(embedding)
            )
        rises = [pixel_rays(view.camera.lens.resized(*size[::-1])) @ view.up for view in views]
        control = [
            embedding.new_tensor(4 * np.nan_to_num(np.array(rises)))[:, None],
            self.boxes.scatter(embedding, boxes, size),
            self.map.scatter(self.map(pieces, self.names), pieces, size),
        ]
        text = self._text([view.setting if on else SETTINGS[0] for view, on in shown])
        rays = None
        if self.decoder:
            rays = self.decoder.cast(boxes, embedding, self.names, text.sum(1), given)
            control.append(rays.control)
        return Conditioning(text, torch.cat(control, 1), context, *self._links(instants), rays)

    def forward(self, latents: Tensor, timesteps: Tensor, conditioning: Conditioning) -> Tensor:
        self._conditioning = conditioning
        try:
            latents = latents.contiguous(memory_format=torch.channels_last)
            outputs = self.unet(latents, timesteps, conditioning.text).sample.float()
        finally:
            self._conditioning = None
        if not self.decoder:
            return outputs
        return self.decoder(outputs, conditioning.rays, conditioning.context, conditioning.temporal)

    def _insert(self, level: int, _: nn.Module, __: Any, features: Tensor) -> Tensor:
        """Runs after a level's last residual block."""
        assert self._conditioning is not None
        control, context, cross_view, temporal, rays = self._conditioning[1:]
        log_range = _pooled(rays.log_range, features) if rays else None
        features = features + self.controls[level](_pooled(control, features))
        if temporal and str(level) in self.temporal:
            features = self.temporal[str(level)](
                features, _pooled(context, features), temporal, log_range
            )
        if str(level) in self.cross_view:
            features = self.cross_view[str(level)](features, features, cross_view, log_range)
        return features

    def _text(self, settings: list[tuple[str, str]]) -> Tensor:
        if not hasattr(self, "words"):
            return self.prompts[[SETTINGS.index(setting) for setting in settings]]
        rows = [
            (WEATHERS.index(sky), len(WEATHERS) + TIMES_OF_DAY.index(time))
            for sky, time in settings
        ]
        return self.words[torch.tensor(rows)]

    def _links(self, instants: Sequence[Instant]) -> tuple[list[Link], list[Link]]:
        """Choose each view's targets by overlap: among its instant, and in each context frame."""
        cross_view, temporal, first, first_key = [], [], 0, 0
        for instant in instants:
            cameras = [view.camera for view in instant.views]
            for q, camera in enumerate(cameras if instant.uses_cross_view else ()):
                others = [k for k in range(len(cameras)) if k != q]
                targets = target_views(
                    camera, [cameras[k] for k in others], self.preset.target_views
                )
                cross_view += [
                    Link(first + q, first + others[k], camera, cameras[others[k]]) for k in targets
                ]
            for frame in instant.context:
                keys = [view.camera for view in frame]
                temporal += [
                    Link(first + q, first_key + k, camera, keys[k])
                    for q, camera in enumerate(cameras)
                    for k in target_views(camera, keys, 1)
                ]
                first_key += len(frame)
            first += len(cameras)
        return cross_view, temporal


def context_views(instants: Sequence[Instant]) -> list[View]:
    return [view for instant in instants for frame in instant.context for view in frame]


def _pooled(planes: Tensor, like: Tensor) -> Tensor:
    size = like.shape[2], like.shape[3]
    return planes if planes.shape[2:] == size else functional.adaptive_avg_pool2d(planes, size)


def _same_objects(
    instants: Sequence[Instant], boxes: ElementBatch, earlier: ElementBatch
) -> np.ndarray:
    """Return the (P, 2) pairs of a box and a box of the same track in its instant's context."""
    numbers = np.arange(len(instants))
    now = np.repeat(numbers, [len(instant.views) for instant in instants])[boxes.view]
    before = np.repeat(numbers, [sum(map(len, i.context)) for i in instants])[earlier.view]
    is_wanted = np.array([instant.uses_identity for instant in instants])[now] & (
        boxes.elements.id >= 0
    )
    is_same = (now[:, None] == before) & (boxes.elements.id[:, None] == earlier.elements.id)
    return np.argwhere(is_same & is_wanted[:, None])
