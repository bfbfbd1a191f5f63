"""The building blocks that the networks share."""

from torch import Tensor, nn


def layer(in_channels: int, out_channels: int, kernel: int = 3, stride: int = 1) -> nn.Sequential:
    """Return a convolution followed by batch normalisation and a ReLU."""
    return nn.Sequential(
        nn.Conv2d(
            in_channels, out_channels, kernel, stride, (kernel - 1) // 2 * (kernel % 2), bias=False
        ),
        nn.BatchNorm2d(out_channels),
        nn.ReLU(inplace=True),
    )


class Block(nn.Module):
    """A residual block (He et al., 2016) with a 3 x 3 convolution.

    If `kernel` is given, a parallel large-kernel depthwise convolution covers long vehicles.
    """

    def __init__(self, channels: int, kernel: int | None) -> None:
        super().__init__()
        self.near = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
        self.norm, self.wide = nn.BatchNorm2d(channels), None
        if kernel:
            self.wide = nn.Conv2d(
                channels, channels, kernel, 1, kernel // 2, groups=channels, bias=False
            )

    def forward(self, grid: Tensor) -> Tensor:
        mixed = self.near(grid) if self.wide is None else self.near(grid) + self.wide(grid)
        return (grid + self.norm(mixed)).relu()
