"""The building blocks that the networks share."""

from torch import Tensor, nn


def layer(into: int, out: int, kernel: int = 3, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(into, out, kernel, stride, (kernel - 1) // 2 * (kernel % 2), bias=False),
        nn.BatchNorm2d(out),
        nn.ReLU(inplace=True),
    )


class Block(nn.Module):
    """A residual 3 x 3 convolution, with a wide depthwise one beside it for long vehicles."""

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
