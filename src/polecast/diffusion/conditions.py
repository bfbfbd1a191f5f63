"""Encodes boxes and map elements, and scatters their embeddings through predicted keypoints."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from polecast.diffusion.views import Elements, View

BOX_GRID, MAP_GRID, IDENTITY_GRID = (6, 4, 4), (4, 2, 1), (3, 2, 2)
ELEMENT_FEATURES, _HIDDEN = 12, 64
_USUAL_RANGE_M, _STEP_M = 20.0, 1e-3
_NEARNESS = 10  # where keypoints meet, each counts by this power of its inverse range


class ElementBatch(NamedTuple):
    """The N elements of several views, in order, each in its own camera's frame."""

    views: Sequence[View]
    elements: Elements
    starts: np.ndarray  # (views + 1,)

    @classmethod
    def create(cls, views: Sequence[View], parts: Sequence[Elements]) -> "ElementBatch":
        elements = Elements._make(map(np.concatenate, zip(*parts, strict=True)))
        return cls(views, elements, np.cumsum([0, *(len(part.id) for part in parts)]))

    @property
    def view(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.views)), np.diff(self.starts))

    def sight(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each element's range, and the unit line of sight along its own axes."""
        local_m = np.einsum("ni,nij->nj", self.elements.centre_m, self.elements.rotation)
        range_m = np.linalg.norm(local_m, axis=1, keepdims=True).clip(0.1)
        return range_m, local_m / range_m

    def features(self) -> np.ndarray:
        """Describe each element in 3D, so that neither its depth nor its heading is lost."""
        (range_m, sight), elements = self.sight(), self.elements
        poses = np.array([view.camera.world_from_camera[:2, :3] for view in self.views])
        focal_px = np.array(
            [view.camera.lens.K[0, 0] / view.camera.lens.width for view in self.views]
        )
        return np.column_stack(
            [
                np.log(elements.size_m.clip(0.1)) - 0.7,
                2 * sight,
                np.log(range_m / _USUAL_RANGE_M),
                np.log(range_m[:, 0] / _USUAL_RANGE_M / focal_px[self.view]),
                np.einsum("nij,nj->ni", poses[self.view], elements.rotation[:, :, 0]),
                (elements.centre_m / range_m)[:, :2],
            ]
        )


class Keypoints(NamedTuple):
    """M keypoints of each of N elements, projected into their views."""

    local: Tensor  # (N, M, 3) in the element's unit cube
    weight: Tensor  # (N, M) as logits
    position: Tensor  # (N, M, 2) from 0 to 1 across the picture, or far outside it
    area: Tensor  # (N, M) the share of the picture that each stands for
    range_m: Tensor  # (N, M)


class KeypointPredictor(nn.Module):
    """Predicts keypoints and their weights from an embedding. They start on a regular grid."""

    grid: Tensor

    def __init__(self, channels: int, grid: tuple[int, int, int]) -> None:
        super().__init__()
        axes = [(np.arange(count) + 0.5) / count - 0.5 for count in grid]
        points = torch.tensor(list(itertools.product(*axes)), dtype=torch.float32)
        self.register_buffer("grid", points, persistent=False)
        self.head = nn.Linear(channels, 4 * len(points))
        for weight in self.head.parameters():
            nn.init.zeros_(weight)

    def forward(self, embedding: Tensor, batch: ElementBatch) -> Keypoints:
        predicted = self.head(embedding).unflatten(1, (len(self.grid), 4))
        local, elements = self.grid + 0.2 * predicted[..., :3].tanh(), batch.elements
        axes_m = embedding.new_tensor(elements.rotation * elements.size_m[:, None])
        points_m = embedding.new_tensor(elements.centre_m)[:, None] + local @ axes_m.mT
        position, per_m = map(embedding.new_tensor, _projected(points_m.numpy(force=True), batch))
        # The lens is not written in torch, so its derivative carries the gradient.
        position = position + (per_m * (points_m - points_m.detach())[..., None]).sum(2)
        (xx, xy), (_, yy) = torch.einsum("nmki,nmkj->ijnm", per_m, per_m)
        faces_m2 = elements.size_m.prod(axis=1, keepdims=True) / elements.size_m
        outline_m2 = embedding.new_tensor((faces_m2 * np.abs(batch.sight()[1])).sum(axis=1))
        area = (xx * yy - xy**2).clamp(0).sqrt() * outline_m2[:, None] / len(self.grid)
        return Keypoints(local, predicted[..., 3], position, area, points_m.detach().norm(dim=2))


def _projected(points_m: np.ndarray, batch: ElementBatch) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N, M, 2) positions of (N, M, 3) points, and their (N, M, 3, 2) derivatives."""
    moved_m = points_m[:, :, None] + np.vstack([np.zeros(3), _STEP_M * np.eye(3)])
    position = np.empty((*moved_m.shape[:3], 2))
    for view, (first, end) in zip(batch.views, itertools.pairwise(batch.starts), strict=True):
        lens = view.camera.lens
        pixels = lens.project(moved_m[first:end].reshape(-1, 3))
        position[first:end] = ((pixels + 0.5) / lens.size).reshape(position[first:end].shape)
    position[~(np.abs(position.sum(axis=(2, 3))) < 100)] = -1
    return position[:, :, 0], (position[:, :, 1:] - position[:, :, :1]) / _STEP_M


class ElementEncoder(nn.Module):
    """Embeds elements, and scatters the embeddings into the pictures."""

    def __init__(self, channels: int, name_channels: int, grid: tuple[int, int, int]) -> None:
        super().__init__()
        self.geometry, self.name = (
            nn.Linear(ELEMENT_FEATURES, _HIDDEN),
            nn.Linear(name_channels, _HIDDEN),
        )
        self.embed = nn.Sequential(nn.SiLU(), nn.Linear(_HIDDEN, channels))
        self.keypoints, self.place = KeypointPredictor(channels, grid), nn.Linear(3, channels)

    def forward(self, batch: ElementBatch, names: Tensor) -> Tensor:
        """Return the (N, C) embeddings. `names` has the text embedding of each class."""
        hidden = self.geometry(names.new_tensor(batch.features()))
        return self.embed(hidden + self.name(names)[batch.elements.name])

    def scatter(self, embedding: Tensor, batch: ElementBatch, size: tuple[int, int]) -> Tensor:
        """Return (views, 1 + C, H, W): how much of each pixel is covered, and by what.

        A plain sum would be huge at a far vehicle, whose keypoints share a pixel. So the embeddings
        are averaged, with the nearest first, and scaled by the coverage.
        """
        points, (height, width) = self.keypoints(embedding, batch), size
        values = 2 * points.weight.sigmoid()[..., None] * embedding[:, None] + self.place(
            2 * points.local
        )
        xy = points.position * embedding.new_tensor([width, height]) - 0.5
        steps = embedding.new_tensor([[0, 0], [1, 0], [0, 1], [1, 1]])
        corners = xy.detach().floor()[:, :, None] + steps
        is_inside = ((corners >= 0) & (corners < corners.new_tensor([width, height]))).all(3)
        bilinear = 1 - (corners - xy[:, :, None]).abs()
        shares = bilinear[..., 0] * bilinear[..., 1] * is_inside
        shares = shares * (points.area * height * width).clamp(max=8)[..., None]
        first = torch.as_tensor(batch.view * height * width, device=xy.device)[:, None, None]
        pixel = (first + (corners[..., 1] * width + corners[..., 0]).long() * is_inside).flatten()
        nearness = (_USUAL_RANGE_M / points.range_m.clamp(1, 300)) ** _NEARNESS
        weights, empty = (
            shares.detach() * nearness[..., None],
            xy.new_zeros(len(batch.views) * height * width),
        )
        weights = weights.flatten() / (empty.index_add(0, pixel, weights.flatten()) + 1e-30)[pixel]
        coverage = 1 - torch.exp(-1.5 * empty.index_add(0, pixel, shares.flatten()))
        # Each pixel is a bag of the keypoints that reach it.
        used = weights.nonzero()[:, 0]
        pixel, order = pixel[used].sort(stable=True)
        offsets = torch.searchsorted(pixel, torch.arange(len(empty), device=pixel.device))
        mean = functional.embedding_bag(
            used[order] // 4,
            values.flatten(0, 1),
            offsets,
            mode="sum",
            per_sample_weights=weights[used[order]],
        )
        planes = torch.cat([coverage[:, None], coverage[:, None] * mean], 1)
        return planes.view(len(batch.views), height, width, -1).permute(0, 3, 1, 2)


class IdentityEncoder(nn.Module):
    """Samples each object's appearance, at predicted keypoints, from the frames that show it."""

    def __init__(self, channels: int, context_channels: int) -> None:
        super().__init__()
        self.keypoints = KeypointPredictor(channels, IDENTITY_GRID)
        self.out = nn.Linear(1 + context_channels, channels)

    def forward(
        self,
        embedding: Tensor,
        earlier: ElementBatch,
        features: Tensor,
        pairs: np.ndarray,
        count: int,
    ) -> Tensor:
        """Return (count, C) features, from (P, 2) pairs of a box and an `earlier` box of its id."""
        points, (views, channels, height, width) = (
            self.keypoints(embedding, earlier),
            features.shape,
        )
        is_inside = ((points.position > 0) & (points.position < 1)).all(2)
        # The views are stacked into one tall picture, so that one call samples them all.
        margin = 0.5 / height
        x, y = points.position[..., 0], points.position[..., 1].clamp(margin, 1 - margin)
        y = (y + embedding.new_tensor(earlier.view)[:, None]) / views
        tall = features.permute(1, 0, 2, 3).reshape(1, channels, views * height, width)
        grid = 2 * torch.stack([x, y], 2)[None] - 1
        sampled = functional.grid_sample(tall, grid, padding_mode="border", align_corners=False)[0]
        # A larger view of an object says more about it.
        weights = (
            points.weight.softmax(1)
            * is_inside
            * (points.area * height * width).sqrt().clamp(max=2)
        )
        sums = torch.cat([weights.sum(1)[None], (sampled * weights).sum(2)]).T
        now, before = torch.as_tensor(pairs, device=sums.device).T
        sums = sums.new_zeros(count, 1 + channels).index_add(0, now, sums[before])
        return self.out(sums / (sums[:, :1] + 0.05)) * (sums[:, :1] > 0)
