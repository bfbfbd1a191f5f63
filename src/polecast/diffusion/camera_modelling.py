"""Explicit camera modelling: a pixel gathers features from where its ray falls in other views."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from polecast.diffusion.geometry import Camera, anchored, depth_anchors_m

_PRIOR_WEIGHT = 0.1  # so that a pixel which finds next to nothing gets next to nothing


class Link(NamedTuple):
    """A view that is generated, and one of its target views, by their places in their batches."""

    query: int
    key: int
    query_camera: Camera
    key_camera: Camera


class ExplicitCameraModelling(nn.Module):
    """Adds the target views' features to each pixel's, weighted by a predicted depth distribution.

    Each key pixel also has a gate, so that of several frames, those that show the road can count
    for more than one in which a vehicle hid it.
    """

    def __init__(self, channels: int, key_channels: int, width: int, anchors: int) -> None:
        super().__init__()
        self.anchors = anchors
        self.value = nn.Conv2d(key_channels, 1 + width, 1)
        self.depth = nn.Sequential(
            nn.Conv2d(channels, width, 1), nn.SiLU(), nn.Conv2d(width, anchors, 1)
        )
        self.out = zero_convolution(1 + width, channels)

    def forward(
        self, query: Tensor, keys: Tensor, links: Sequence[Link], log_range: Tensor | None = None
    ) -> Tensor:
        """`log_range` says where each pixel's depth distribution starts from, unless it is NaN."""
        if not links:
            return query
        gate, values = self.value(keys).float().tensor_split([1], dim=1)
        gate = gate.sigmoid()
        weight, total = self.aggregate(
            query, torch.cat([gate, gate * values], 1), links, log_range
        ).tensor_split([1], dim=1)
        return query + self.out(torch.cat([weight, total], 1) / (weight + _PRIOR_WEIGHT))

    def aggregate(
        self, query: Tensor, values: Tensor, links: Sequence[Link], log_range: Tensor | None = None
    ) -> Tensor:
        """Sum the values over the links and the depth anchors."""
        count, _, height, width = query.shape
        total = values.new_zeros(count, values.shape[1], height, width)
        # A fixed camera's own frame has the same pixel at every depth, whose weights sum to 1.
        same = [link for link in links if link.query_camera == link.key_camera]
        others = [link for link in links if link.query_camera != link.key_camera]
        if same:
            rows, keys = _indices(same, query.device)
            total = total.index_add(0, rows, values[keys])
        if others:
            rows, keys = _indices(others, query.device)
            grids = [anchored(*link[2:], (width, height), self.anchors) for link in others]
            grid = torch.from_numpy(np.stack(grids)).to(query.device)
            logits = self.depth(query).float()
            if log_range is not None:
                logits = logits + self._prior(log_range)
            weights = logits.softmax(1)[rows] * grid[..., 0].isfinite()
            sampled = functional.grid_sample(
                values[keys],
                grid.nan_to_num().flatten(1, 2),
                padding_mode="border",
                align_corners=False,
            ).unflatten(2, (self.anchors, height))
            total = total.index_add(0, rows, (sampled * weights[:, None]).sum(2))
        return total

    def _prior(self, log_range: Tensor) -> Tensor:
        """Return the logits of a Gaussian that is about one anchor wide."""
        anchors = log_range.new_tensor(depth_anchors_m(self.anchors)).log()
        apart = log_range.clamp(anchors[0], anchors[-1]) - anchors[:, None, None]
        return (-2 * (apart / (anchors[1] - anchors[0])) ** 2).clamp(-20).nan_to_num()


def _indices(links: Sequence[Link], device: torch.device) -> tuple[Tensor, Tensor]:
    rows, keys = torch.tensor([link[:2] for link in links], device=device).T
    return rows, keys


def zero_convolution(in_channels: int, out_channels: int) -> nn.Conv2d:
    """Return a 1 x 1 convolution that starts at zero, and so leaves a pretrained U-Net as it is."""
    layer = nn.Conv2d(in_channels, out_channels, 1)
    for weight in layer.parameters():
        nn.init.zeros_(weight)
    return layer
