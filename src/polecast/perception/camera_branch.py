"""The camera branch samples image features into the bird's-eye grid at several heights.

This is bilinear sampling without a depth estimate, as in Simple-BEV (Harley et al., 2023).
"""

from collections.abc import Sequence
from pathlib import Path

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
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.fine = nn.Sequential(layer(3, channels, 4, 4), Block(channels, None))
        self.coarse = nn.Sequential(layer(channels, 2 * channels, 3, 2), Block(2 * channels, 7))
        self.widths = [channels, 2 * channels]

    def forward(self, images: Tensor) -> list[Tensor]:
        fine = self.fine(images)
        return [fine, self.coarse(fine)]


class _Timm(nn.Module):
    def __init__(self, name: str) -> None:
        super().__init__()
        timm = require("timm", "vision")
        self.name = match_name(name, timm.list_models(), "timm model")  # never a hub's address
        self.body = timm.create_model(self.name, pretrained=False, features_only=True)
        self.widths = self.body.feature_info.channels()[-3:]

    def forward(self, images: Tensor) -> list[Tensor]:
        return self.body(images)[-3:]


class CameraBranch(nn.Module):
    def __init__(self, preset: Preset, backbone: str | None) -> None:
        super().__init__()
        width = preset.image_channels
        self.backbone = _Timm(backbone) if backbone else _Small(width)
        self.pyramid = nn.ModuleList(
            nn.Conv2d(channels, width, 1) for channels in self.backbone.widths
        )
        self._channels = width * len(preset.image_heights_m) + VIEW_FEATURES
        self.join = layer(self._channels, preset.channels[0], 1)

    def load_backbone(self, path: Path) -> None:
        """Load the backbone from a timm classifier's weights, and ignore the classifier's head."""
        assert isinstance(self.backbone, _Timm)
        body = self.backbone.body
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
        mean, deviation = (255 * maps.new_tensor(values) for values in (_MEAN, _DEVIATION))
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
