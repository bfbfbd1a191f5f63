"""The detector's network: a pillar encoder, a bird's-eye backbone and a centre head.

The encoder follows PointPillars (Lang et al., 2019), with self-attention (Vaswani et al., 2017)
added. The head follows CenterPoint (Yin et al., 2021).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from polecast.perception.camera_branch import CameraBranch, Gate
from polecast.perception.columns import BOX_OUTPUTS, COS_2YAW, COS_YAW, LOG_SIZE, SIN_2YAW, SIN_YAW
from polecast.perception.config import ModelConfig
from polecast.perception.layers import Block, layer
from polecast.perception.pillars import MAP_FEATURES, POINT_FEATURES, Pillars
from polecast.perception.sharing import Sharing
from polecast.perception.views import Views

STRIDE = 2  # pillar cells along one side of a cell of the head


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
        self.encoder = PillarEncoder(preset.pillar_channels)
        widths, top = [preset.pillar_channels + MAP_FEATURES, *preset.channels], preset.channels[0]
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
        self.neck = layer(top, 3 * top // 2)
        self.head = nn.Conv2d(3 * top // 2, classes + BOX_OUTPUTS, 1)
        assert self.head.bias is not None
        with torch.no_grad():
            self.head.weight *= 0.1
            self.head.bias[:classes] = -4.0  # nearly every cell is empty
        if config.inputs != "lidar":
            self.camera = CameraBranch(preset, config.image_backbone)
        if config.inputs == "fused":
            self.gate = Gate(top)
        if config.sharing:
            self.sharing = Sharing(3 * top // 2, classes + BOX_OUTPUTS)

    def forward(self, batch: Sequence[Pillars], views: Sequence[Views] = ()) -> Tensor:
        """(B, classes + BOX_OUTPUTS, rows, columns) on the head's grid."""
        return self.head(self.features(batch, views))

    def features(self, batch: Sequence[Pillars], views: Sequence[Views] = ()) -> Tensor:
        """Return the bird's-eye features that are the input of the head."""
        stages: Any = self.stages
        (first, *blocks), *later = stages
        grid = self.camera(views) if self._inputs == "camera" else first(self._scatter(batch))
        if self._inputs == "fused":
            grid = self.gate(grid, self.camera(views))
        for block in blocks:
            grid = block(grid)
        joined = grid
        for stage, lift in zip(later, self.lifts, strict=True):
            grid = stage(grid)
            joined = joined + lift(grid)
        return self.neck(joined)

    def _scatter(self, batch: Sequence[Pillars]) -> Tensor:
        device, (rows, columns, _) = self.head.weight.device, batch[0].maps.shape
        points = torch.from_numpy(np.concatenate([one.points for one in batch])).to(device)
        cells = np.concatenate([one.cell + k * rows * columns for k, one in enumerate(batch)])
        features = self.encoder(points)
        canvas = features.new_zeros(len(batch) * rows * columns, features.shape[1])
        canvas = canvas.index_copy(0, torch.from_numpy(cells).to(device), features)
        maps = torch.from_numpy(np.stack([one.maps for one in batch])).to(device)
        grid = torch.cat([canvas.view(len(batch), rows, columns, -1), maps], dim=3)
        return grid.permute(0, 3, 1, 2)


def cell_centres_m(corner_m: np.ndarray, shape: Sequence[int], cell_m: float) -> np.ndarray:
    """Return the (rows, columns, 2) cell centres of the head, for a pillar grid of this shape."""
    steps_m = [(np.arange(side // STRIDE) + 0.5) * STRIDE * cell_m for side in shape]
    return np.stack(np.meshgrid(*steps_m, indexing="ij"), axis=2) + corner_m


def decode(outputs: Tensor, centres_m: Tensor) -> Tensor:
    """Decode (N, BOX_OUTPUTS) outputs at (N, 2) cell centres into (N, 7) upright boxes.

    Twice the yaw gives the box's axis, which is easy to see. The yaw itself only selects the front.
    """
    axis = torch.atan2(outputs[:, SIN_2YAW], outputs[:, COS_2YAW]) / 2
    is_reversed = axis.sin() * outputs[:, SIN_YAW] + axis.cos() * outputs[:, COS_YAW] < 0
    sizes = outputs[:, LOG_SIZE].clamp(-3, 3.5).exp()
    return torch.cat(
        [
            centres_m + outputs[:, :2],
            outputs[:, 2:3],
            sizes,
            (axis + torch.pi * is_reversed)[:, None],
        ],
        dim=1,
    )


def peaks(heatmap: Tensor) -> Tensor:
    """Mark the cells that are the maximum of their 3 x 3 window. Slices are faster than pooling."""
    maxima = functional.pad(heatmap, (1, 1, 1, 1))
    maxima = torch.maximum(torch.maximum(maxima[:, :-2], maxima[:, 1:-1]), maxima[:, 2:])
    return heatmap >= torch.maximum(
        torch.maximum(maxima[..., :-2], maxima[..., 1:-1]), maxima[..., 2:]
    )
