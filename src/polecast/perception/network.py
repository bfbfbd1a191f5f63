"""Pillars with attention, a large-kernel bird's-eye backbone, and a centre head."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from polecast.perception.config import Preset
from polecast.perception.pillars import MAP_FEATURES, POINT_FEATURES, Pillars

STRIDE = 2  # cells to one of the head's
# x and y offsets, z, three log sizes, sine and cosine of twice the yaw and of the yaw, and IoU.
BOX_OUTPUTS = 11


class PillarEncoder(nn.Module):
    """Self-attention among each pillar's points, then pooling."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.heads = max(channels // 16, 1)
        self.embed, self.attend = (
            nn.Linear(POINT_FEATURES, channels),
            nn.Linear(channels, 3 * channels),
        )

    def forward(self, points: Tensor) -> Tensor:
        embedded = self.embed(points).relu()
        count, most, channels = embedded.shape
        parts = self.attend(embedded).view(count, most, 3, self.heads, channels // self.heads)
        query, key, value = parts.permute(2, 0, 3, 1, 4)
        weights = (query @ key.transpose(-1, -2) * query.shape[-1] ** -0.5).softmax(-1)
        return (embedded + (weights @ value).transpose(1, 2).reshape(count, most, channels)).amax(1)


def _layer(into: int, out: int, kernel: int = 3, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(into, out, kernel, stride, kernel // 2, bias=False),
        nn.BatchNorm2d(out),
        nn.ReLU(inplace=True),
    )


class Block(nn.Module):
    """A residual 3 x 3 convolution, with a wide depthwise one beside it for long vehicles."""

    def __init__(self, channels: int, kernel: int | None) -> None:
        super().__init__()
        self.near, self.norm = (
            nn.Conv2d(channels, channels, 3, padding=1, bias=False),
            nn.BatchNorm2d(channels),
        )
        self.wide = (
            nn.Conv2d(channels, channels, kernel, padding=kernel // 2, groups=channels, bias=False)
            if kernel
            else None
        )

    def forward(self, grid: Tensor) -> Tensor:
        mixed = self.near(grid) if self.wide is None else self.near(grid) + self.wide(grid)
        return (grid + self.norm(mixed)).relu()


class Network(nn.Module):
    def __init__(self, preset: Preset, classes: int) -> None:
        super().__init__()
        self.encoder = PillarEncoder(preset.pillar_channels)
        widths, top = [preset.pillar_channels + MAP_FEATURES, *preset.channels], preset.channels[0]
        # On the finest grid a wide kernel costs the most and reaches the least, so it has none.
        self.stages = nn.ModuleList(
            nn.Sequential(
                _layer(widths[k], out, stride=2),
                *(Block(out, preset.kernel if k else None) for _ in range(preset.blocks)),
            )
            for k, out in enumerate(preset.channels)
        )
        self.lifts = nn.ModuleList(
            nn.ConvTranspose2d(out, top, 2**k, 2**k) for k, out in enumerate(preset.channels) if k
        )
        self.neck, self.head = (
            _layer(top, 3 * top // 2),
            nn.Conv2d(3 * top // 2, classes + BOX_OUTPUTS, 1),
        )
        assert self.head.bias is not None
        with torch.no_grad():
            self.head.weight *= 0.1
            self.head.bias[:classes] = -4.0  # nearly every cell is empty

    def forward(self, batch: Sequence[Pillars]) -> Tensor:
        """(B, classes + BOX_OUTPUTS, rows, columns) on the head's grid."""
        device, (rows, columns, _) = self.head.weight.device, batch[0].maps.shape
        points = torch.from_numpy(np.concatenate([one.points for one in batch])).to(device)
        cells = np.concatenate([one.cell + k * rows * columns for k, one in enumerate(batch)])
        features = self.encoder(points)
        canvas = features.new_zeros(len(batch) * rows * columns, features.shape[1])
        canvas = canvas.index_copy(0, torch.from_numpy(cells).to(device), features)
        maps = torch.from_numpy(np.stack([one.maps for one in batch])).to(device)
        grid = torch.cat([canvas.view(len(batch), rows, columns, -1), maps], dim=3).permute(
            0, 3, 1, 2
        )
        grid = joined = self.stages[0](grid)
        for stage, lift in zip(self.stages[1:], self.lifts, strict=True):
            grid = stage(grid)
            joined = joined + lift(grid)
        return self.head(self.neck(joined))


def decode(outputs: Tensor, cell_centres_m: Tensor) -> Tensor:
    """(N, BOX_OUTPUTS) at (N, 2) places, as (N, 7) upright boxes.

    Twice the yaw gives the axis, which a box shows plainly; the yaw itself only picks the front.
    """
    axis = torch.atan2(outputs[:, 6], outputs[:, 7]) / 2
    is_reversed = axis.sin() * outputs[:, 8] + axis.cos() * outputs[:, 9] < 0
    sizes = outputs[:, 3:6].clamp(-3, 3.5).exp()
    return torch.cat(
        [
            cell_centres_m + outputs[:, :2],
            outputs[:, 2:3],
            sizes,
            (axis + torch.pi * is_reversed)[:, None],
        ],
        dim=1,
    )


def peaks(heat: Tensor) -> Tensor:
    return heat == functional.max_pool2d(heat, 3, 1, 1)
