"""The camera branch samples image features into the bird's-eye grid at several heights.

This is bilinear sampling without a depth estimate, as in Simple-BEV (Harley et al., 2023).
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

from polecast.core.errors import PolecastError
from polecast.core.names import match_name
from polecast.core.optional import require
from polecast.perception.config import Preset
from polecast.perception.layers import Block, layer
from polecast.perception.views import VIEW_FEATURES, Views

_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)  # ImageNet's


class _Small(nn.Module):
    mean, deviation = _MEAN, _DEVIATION

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.fine = nn.Sequential(layer(3, channels, 4, 4), Block(channels, None))
        self.coarse = nn.Sequential(layer(channels, 2 * channels, 3, 2), Block(2 * channels, 7))
        self.widths = [channels, 2 * channels]

    def forward(self, images: Tensor) -> list[Tensor]:
        fine = self.fine(images)
        return [fine, self.coarse(fine)]


class _Timm(nn.Module):
    mean: Tensor
    deviation: Tensor

    def __init__(self, name: str, image_size: tuple[int, int]) -> None:
        super().__init__()
        timm = require("timm", "vision")
        names = [*timm.list_models(), *(timm.list_pretrained() if "." in name else ())]
        self.name = match_name(name, names, "timm model")  # never a hub's address
        self._input_size: tuple[int, int] | None = None
        try:
            self.body = timm.create_model(self.name, pretrained=False, features_only=True)
            self.widths = self.body.feature_info.channels()[-3:]
            settings = self.body.pretrained_cfg
            if settings.get("fixed_input_size") and not self._accepts(image_size[::-1]):
                self._input_size = tuple(settings["input_size"][1:])
        except (RuntimeError, AssertionError, AttributeError, TypeError) as error:
            raise PolecastError(
                f"timm's {self.name} gives no feature maps ({error}). Name another model with "
                "--image-backbone."
            ) from None
        self.register_buffer("mean", torch.tensor(settings.get("mean", _MEAN)))
        self.register_buffer("deviation", torch.tensor(settings.get("std", _DEVIATION)))

    def _accepts(self, size: tuple[int, ...]) -> bool:
        try:
            with torch.no_grad():
                self.body.eval()(torch.zeros(1, 3, *size))
        except (RuntimeError, AssertionError):
            return False
        finally:
            self.body.train()
        return True

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # A model that stores no normalisation was trained with ImageNet's.
        state.setdefault(f"{prefix}mean", torch.tensor(_MEAN))
        state.setdefault(f"{prefix}deviation", torch.tensor(_DEVIATION))
        super()._load_from_state_dict(state, prefix, *args)

    def forward(self, images: Tensor) -> list[Tensor]:
        if self._input_size:  # features are sampled by relative position, so a stretch is harmless
            images = functional.interpolate(
                images, self._input_size, mode="bilinear", antialias=True
            )
        levels = self.body(images)[-3:]
        if getattr(self.body, "output_fmt", None) == "NHWC":
            return [level.permute(0, 3, 1, 2) for level in levels]
        return levels


class CameraBranch(nn.Module):
    def __init__(self, preset: Preset, backbone: str | None) -> None:
        super().__init__()
        width = preset.image_channels
        self.backbone = _Timm(backbone, preset.image_size) if backbone else _Small(width)
        self.pyramid = nn.ModuleList(
            nn.Conv2d(channels, width, 1) for channels in self.backbone.widths
        )
        self._channels = width * len(preset.image_heights_m) + VIEW_FEATURES
        self.join = layer(self._channels, preset.channels[0], 1)

    def load_backbone(self, path: Path) -> None:
        """Load the backbone from a timm classifier's weights, and ignore the classifier's head."""
        assert isinstance(self.backbone, _Timm)
        # timm wraps a whole transformer, where it takes a convolutional network apart.
        body = getattr(self.backbone.body, "model", self.backbone.body)
        try:
            # timm's feature extractors flatten `stages.0` into `stages_0`.
            weights = {key.replace("_", "."): value for key, value in load_file(path).items()}
            body.load_state_dict({key: weights[key.replace("_", ".")] for key in body.state_dict()})
        except (OSError, SafetensorError, KeyError, RuntimeError):
            raise PolecastError(
                f"{path}: not the safetensors weights of timm's {self.backbone.name}. Give that "
                "file, or name its model with --image-backbone."
            ) from None

    def forward(self, batch: Sequence[Views]) -> Tensor:
        """(B, channels, rows, columns). Where several cameras see a place, it gets their mean."""
        device = next(self.parameters()).device
        _, heights, rows, columns, _ = batch[0].places.shape
        images, places, maps = (
            torch.from_numpy(np.concatenate(part)).to(device) for part in zip(*batch, strict=True)
        )
        if not len(images):
            return self.join(maps.new_zeros(len(batch), self._channels, rows, columns))
        mean, deviation = (
            255 * torch.as_tensor(values, device=device)
            for values in (self.backbone.mean, self.backbone.deviation)
        )
        levels = self.backbone(images.float().sub_(mean).div_(deviation).permute(0, 3, 1, 2))
        places = places.view(len(images), heights * rows, columns, 2)
        sampled = sum(
            functional.grid_sample(lateral(level), places, align_corners=False)
            for lateral, level in zip(self.pyramid, levels, strict=True)
        )
        assert isinstance(sampled, Tensor)
        visible = (places[:, None, ..., 0].abs() <= 1).float()
        counts = torch.tensor([len(views.images) for views in batch], device=device)
        sample_of_image = torch.repeat_interleave(torch.arange(len(batch), device=device), counts)

        def mean_by_sample(values: Tensor, weights: Tensor) -> Tensor:
            total, weight = (
                part.new_zeros(len(batch), *part.shape[1:]).index_add(0, sample_of_image, part)
                for part in (values, weights)
            )
            return total / weight.clamp(min=1)

        visible_at_any_height = visible.view(-1, heights, rows, columns).amax(1, keepdim=True)
        features = mean_by_sample(sampled, visible).reshape(len(batch), -1, rows, columns)
        sight = mean_by_sample(
            maps.permute(0, 3, 1, 2) * visible_at_any_height, visible_at_any_height
        )
        return self.join(
            torch.cat([features, sight], dim=1).contiguous(memory_format=torch.channels_last)
        )


class Gate(nn.Module):
    """Camera features weight each LiDAR channel, and then the two are concatenated and mixed."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.weigh, self.join = nn.Conv2d(channels, channels, 1), layer(2 * channels, channels, 1)

    def forward(self, lidar: Tensor, camera: Tensor) -> Tensor:
        return self.join(torch.cat([2 * self.weigh(camera).sigmoid() * lidar, camera], dim=1))
