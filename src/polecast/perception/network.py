"""The detector's network: a pillar encoder, a bird's-eye backbone and a centre head.

The encoder follows PointPillars (Lang et al., 2019), with self-attention (Vaswani et al., 2017)
added. The head follows CenterPoint (Yin et al., 2021).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from polecast.perception.camera_branch import CameraBranch, Gate
from polecast.perception.columns import BOX_OUTPUTS
from polecast.perception.config import ModelConfig
from polecast.perception.layers import Block, layer
from polecast.perception.pillars import MAP_FEATURES, POINT_FEATURES, Pillars
from polecast.perception.refiner import Refiner
from polecast.perception.sharing import Sharing
from polecast.perception.slices import SLICE_FEATURES
from polecast.perception.views import Views


class PillarEncoder(nn.Module):
    """Self-attention among each pillar's points, then pooling."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.heads = max(channels // 16, 1)
        self.embed = nn.Linear(POINT_FEATURES, channels)
        self.attend = nn.Linear(channels, 3 * channels)

    def forward(self, points: Tensor) -> Tensor:
        embedded = self.embed(points).relu()
        count, max_points, channels = embedded.shape
        parts = self.attend(embedded).view(count, max_points, 3, self.heads, channels // self.heads)
        query, key, value = parts.permute(2, 0, 3, 1, 4)
        weights = (query @ key.transpose(-1, -2) * query.shape[-1] ** -0.5).softmax(-1)
        return (
            embedded + (weights @ value).transpose(1, 2).reshape(count, max_points, channels)
        ).amax(1)


class Network(nn.Module):
    """The whole detector. Models store its parameters by name, so the names must not change."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        preset, classes, self._inputs = config.preset, len(config.classes), config.inputs
        self._is_two_stage, top = preset.is_two_stage, preset.channels[0]
        if preset.is_two_stage:
            self.refiner = Refiner(classes)
            widths, out_width = [SLICE_FEATURES, *preset.channels], top
        else:
            self.encoder = PillarEncoder(preset.pillar_channels)
            widths = [preset.pillar_channels + MAP_FEATURES, *preset.channels]
            out_width = 3 * top // 2
        # On the finest grid a wide kernel costs the most and reaches the least, so it has none.
        self.stages = nn.ModuleList(
            nn.Sequential(
                layer(widths[k], out, stride=2),
                *(Block(out, preset.kernel if k else None) for _ in range(preset.blocks)),
            )
            for k, out in enumerate(preset.channels)
        )
        self.lifts = nn.ModuleList(
            nn.ConvTranspose2d(out, top, 2**k, 2**k) for k, out in enumerate(preset.channels) if k
        )
        self.neck = layer(top, out_width)
        self.head = nn.Conv2d(out_width, classes + BOX_OUTPUTS, 1)
        assert self.head.bias is not None
        with torch.no_grad():
            self.head.weight *= 0.1
            self.head.bias[:classes] = -4.0  # nearly every cell is empty
        if config.inputs != "lidar":
            self.camera = CameraBranch(preset, config.image_backbone)
        if config.inputs == "fused":
            self.gate = Gate(top)
        if config.sharing:
            self.sharing = Sharing(out_width, classes + BOX_OUTPUTS)

    def forward(self, batch: Sequence[Pillars], views: Sequence[Views] = ()) -> Tensor:
        """(B, classes + BOX_OUTPUTS, rows, columns) on the head's grid."""
        features = self.features(batch, views)
        with torch.autocast(features.device.type, enabled=False):  # boxes need all the digits
            return self.head(features.float())

    def features(self, batch: Sequence[Pillars], views: Sequence[Views] = ()) -> Tensor:
        """Return the bird's-eye features that are the input of the head."""
        if self._inputs == "camera":
            return self.backbone(self.camera(views))
        rows, columns, _ = batch[0].maps.shape
        arrays = (
            np.stack([one.maps for one in batch]),
            np.concatenate([one.points for one in batch]),
            np.concatenate([one.cell + k * rows * columns for k, one in enumerate(batch)]),
        )
        grid = self.lidar_features(
            *(torch.from_numpy(a).to(self.head.weight.device) for a in arrays)
        )
        return self.backbone(
            self.gate(grid, self.camera(views)) if self._inputs == "fused" else grid
        )

    def lidar_features(
        self, maps: Tensor, points: Tensor | None = None, cells: Tensor | None = None
    ) -> Tensor:
        """The first layer's output, from a batch of the three arrays of `Pillars`."""
        if not self._is_two_stage:
            assert cells is not None
            features, (count, rows, columns, _) = self.encoder(points), maps.shape
            canvas = features.new_zeros(count * rows * columns, features.shape[1])
            canvas = canvas.index_copy(0, cells, features)
            maps = torch.cat([canvas.view(count, rows, columns, -1), maps], dim=3)
        stages: Any = self.stages
        return stages[0][0](maps.permute(0, 3, 1, 2))

    def backbone(self, grid: Tensor) -> Tensor:
        stages: Any = self.stages
        (_, *blocks), *later = stages
        for block in blocks:
            grid = block(grid)
        joined = grid
        for stage, lift in zip(later, self.lifts, strict=True):
            grid = stage(grid)
            joined = joined + lift(grid)
        return self.neck(joined)
