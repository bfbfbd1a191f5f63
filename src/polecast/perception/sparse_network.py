"""The sparse detector's first stage: a U-Net on the occupied cells of a bird's-eye grid.

Its convolutions are submanifold sparse convolutions (Graham and van der Maaten, 2017), written as
a gather and a matrix product, so that they need no compiled extension and export to ONNX. No cell
need lie at an object's centre: each one on the object votes for its whole box, as in VoteNet (Qi
et al., 2019).
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from polecast.perception.columns import BOX_OUTPUTS, FOREGROUND, HISTORY_COLUMNS
from polecast.perception.config import ModelConfig
from polecast.perception.refiner import Refiner
from polecast.perception.sparse_grid import CELL_FEATURES

_EMPTY_LOGIT = -3.0  # few cells lie on a road user


def _gathered(rows: Tensor, indices: Tensor) -> Tensor:
    """Return the rows at indices that count from 1, one after another. The index 0 gives zeros."""
    padded = torch.cat([torch.zeros_like(rows[:1]), rows])
    return padded.index_select(0, indices.reshape(-1))


class _Rearrange(torch.autograd.Function):
    """A gather that takes each row once at most. Its gradient is the opposite gather.

    torch's own gradient adds row by row, which is several times slower.
    """

    @staticmethod
    def forward(context: Any, rows: Tensor, indices: Tensor, opposite: Tensor) -> Tensor:
        context.opposite = opposite
        return _gathered(rows, indices)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _gathered(gradient, context.opposite), None, None


class _Convolve(torch.autograd.Function):
    """A 3 x 3 convolution. Neighbours are mutual, so its gradient needs only the same gather."""

    @staticmethod
    def forward(context: Any, rows: Tensor, neighbours: Tensor, weight: Tensor) -> Tensor:
        context.save_for_backward(rows, neighbours, weight)
        return _convolved(rows, neighbours, weight)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, Tensor]:
        rows, neighbours, weight = context.saved_tensors
        channels = rows.shape[1]
        # A cell is its neighbour's neighbour on the opposite side, so the kernel is mirrored.
        around = _gathered(gradient, neighbours.flip(1)).view(-1, 9 * channels)
        by_square = weight.view(channels, 9, channels).transpose(0, 1).reshape(-1, channels)
        of_weight = (around.T @ rows).view(9, channels, channels).transpose(0, 1)
        return around @ by_square, None, of_weight.reshape(weight.shape)


def _convolved(rows: Tensor, neighbours: Tensor, weight: Tensor) -> Tensor:
    return functional.linear(_gathered(rows, neighbours).view(-1, weight.shape[1]), weight)


def _rearranged(rows: Tensor, indices: Tensor, opposite: Tensor) -> Tensor:
    if not torch.is_grad_enabled():  # ONNX cannot hold a function with its own gradient
        return _gathered(rows, indices)
    return _Rearrange.apply(rows, indices, opposite)


class SparseBlock(nn.Module):
    """A residual block with one 3 x 3 convolution."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.kernel = nn.Linear(9 * channels, channels, bias=False)
        self.norm = nn.LayerNorm(channels)

    def forward(self, rows: Tensor, neighbours: Tensor) -> Tensor:
        convolve = _Convolve.apply if torch.is_grad_enabled() else _convolved
        mixed = convolve(rows, neighbours, self.kernel.weight.to(rows.dtype))
        return (rows + self.norm(mixed)).relu()


class _Down(nn.Module):
    """Joins each 2 x 2 cells into one, and convolves at that scale."""

    def __init__(self, finer_channels: int, channels: int, blocks: int) -> None:
        super().__init__()
        self.join = nn.Linear(4 * finer_channels, channels, bias=False)
        self.norm = nn.LayerNorm(channels)
        self.blocks = nn.ModuleList(SparseBlock(channels) for _ in range(blocks))

    def forward(self, finer: Tensor, children: Tensor, quarters: Tensor, neighbours: Tensor) -> Any:
        side_by_side = _rearranged(finer, children, quarters).view(-1, self.join.in_features)
        rows = self.norm(self.join(side_by_side)).relu()
        for block in self.blocks:
            rows = block(rows, neighbours)
        return rows


class _Up(nn.Module):
    """Hands each cell's features to its four quarters, and convolves at their scale."""

    def __init__(self, coarser_channels: int, channels: int) -> None:
        super().__init__()
        self.channels = channels
        self.split = nn.Linear(coarser_channels, 4 * channels, bias=False)
        self.block = SparseBlock(channels)

    def forward(
        self, coarser: Tensor, children: Tensor, quarters: Tensor, rows: Tensor, neighbours: Tensor
    ) -> Any:
        by_quarter = self.split(coarser).view(-1, self.channels)
        return self.block(rows + _rearranged(by_quarter, quarters, children), neighbours)


class SparseNetwork(nn.Module):
    """Both stages. Models store the parameters by name, so the names must not change."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        preset = config.preset
        classes = len(config.classes)
        widths = [preset.pillar_channels, *preset.channels]
        self.embed = nn.Linear(CELL_FEATURES, widths[0])
        # The finest level has the most cells, so it gets one block only.
        self.downs = nn.ModuleList(
            _Down(widths[k], widths[k + 1], preset.blocks if k else 1)
            for k in range(len(preset.channels))
        )
        self.ups = nn.ModuleList(
            _Up(widths[k + 1], widths[k]) for k in range(1, len(preset.channels))
        )
        self.neck = nn.Linear(widths[1], 2 * widths[1])
        self.head = nn.Linear(2 * widths[1], classes + BOX_OUTPUTS)
        with torch.no_grad():
            self.head.weight *= 0.1
            self.head.bias.zero_()
            self.head.bias[:classes] = _EMPTY_LOGIT
        self.refiner = Refiner(classes, HISTORY_COLUMNS - FOREGROUND, context=widths[1])

    def forward(self, features: Tensor, *tables: Tensor) -> tuple[Tensor, Tensor]:
        """Take `sparse_grid.flat_inputs`, in their order.

        Returns:
            For each cell of the first level, (N, classes + BOX_OUTPUTS) outputs, and (N, C)
            features, which the second stage takes as context.
        """
        children, quarters, neighbours = tables[0::3], tables[1::3], tables[2::3]
        rows = self.embed(features).relu()
        by_level = []
        for k, down in enumerate(self.downs):
            rows = down(rows, children[k], quarters[k], neighbours[k])
            by_level.append(rows)
        for k in reversed(range(len(self.ups))):
            rows = self.ups[k](rows, children[k + 1], quarters[k + 1], by_level[k], neighbours[k])
        hidden = self.neck(rows).relu()
        with torch.autocast(hidden.device.type, enabled=False):  # boxes need all the digits
            return self.head(hidden.float()), rows.float()
