"""Intermediate fusion: codecs compress bird's-eye features, and fusers combine them.

The fusers use the element-wise maximum (F-Cooper, Chen et al., 2019), attention across agents
(OPV2V, Xu et al., 2022), or a small transformer that knows each agent's type and delay (after
V2X-ViT, Xu et al., 2022).
"""

import torch
from torch import Tensor, nn

from polecast.perception.config import COMPRESSIONS
from polecast.perception.layers import layer

CODE_STRIDE = 2  # cells of the head's grid to one of a code's
_HEADS = 4


class Codec(nn.Module):
    """An autoencoder that compresses features by `ratio`.

    The ratio compares bytes: a feature value has four, and a code value has one.
    """

    def __init__(self, channels: int, ratio: int) -> None:
        super().__init__()
        self.width, hidden = 4 * channels * CODE_STRIDE**2 // ratio, 2 * channels
        self.shrink = nn.Sequential(
            nn.Conv2d(channels, hidden, CODE_STRIDE, CODE_STRIDE),
            nn.ReLU(),
            nn.Conv2d(hidden, self.width, 1),
        )
        self.grow = nn.Sequential(
            nn.Conv2d(self.width, hidden, 1),
            nn.ReLU(),
            nn.ConvTranspose2d(hidden, channels, CODE_STRIDE, CODE_STRIDE),
        )

    def encode(self, features: Tensor) -> Tensor:
        """Quantise to 0 to 255, with a straight-through gradient (Bengio et al., 2013)."""
        levels = 127.5 * ((self.shrink(features) / 4).tanh() + 1)
        return levels + (levels.round() - levels).detach()

    def decode(self, code: Tensor) -> Tensor:
        return self.grow(4 * (code / 127.5 - 1))


class Fuser(nn.Module):
    """Joins (B, A, rows, columns, channels) features, cell by cell. Agent 0 is the receiver."""

    def __init__(self, kind: str, channels: int, outputs: int) -> None:
        super().__init__()
        self.kind = kind
        if kind != "max":
            self.query, self.key = nn.Linear(channels, 16), nn.Linear(channels, 16)
            self.sure = nn.Linear(channels, _HEADS if kind == "transformer" else 1)
        if kind == "transformer":
            self.who = nn.Sequential(nn.Linear(3, 16), nn.ReLU(), nn.Linear(16, 2 * channels))
            self.norm = nn.LayerNorm(channels)
            self.feed = nn.Sequential(
                nn.Linear(channels, channels), nn.ReLU(), nn.Linear(channels, channels)
            )
        self.refine = nn.Sequential(
            layer(channels, channels // 2), nn.Conv2d(channels // 2, channels, 1)
        )
        self.head = nn.Conv2d(channels, outputs, 1)
        # Each added part starts at zero, so training starts from the single-agent detector.
        for last in (
            self.refine[-1],
            *((self.who[-1], self.feed[-1]) if kind == "transformer" else ()),
        ):
            for weights in last.parameters():
                nn.init.zeros_(weights)

    def forward(self, features: Tensor, present: Tensor, traits: Tensor) -> Tensor:
        """`present` is (B, A, rows, columns), and `traits` (B, A, 3), from `agent_attributes`."""
        if self.kind == "max":
            joined = (features * present[..., None]).amax(1)
        else:
            if self.kind == "transformer":
                gain, shift = self.who(traits)[:, :, None, None].chunk(2, -1)
                features = torch.addcmul(shift, features, 1 + gain)
            sure = self.sure(features)
            match = (
                (self.query(features[:, :1]) * self.key(features))
                .unflatten(-1, (sure.shape[-1], -1))
                .mean(-1)
            )
            weights = (match + sure).masked_fill(~present[..., None], -1e4).softmax(1)
            heads = features.unflatten(-1, (sure.shape[-1], -1))
            joined = heads[:, 0] * weights[:, 0, ..., None]
            for k in range(1, heads.shape[1]):
                joined = torch.addcmul(joined, heads[:, k], weights[:, k, ..., None])
            joined = joined.flatten(-2)
            if self.kind == "transformer":
                joined = joined + self.feed(self.norm(joined))
        grid = joined.permute(0, 3, 1, 2)
        return self.head(grid + self.refine(grid))


class Sharing(nn.Module):
    def __init__(self, channels: int, outputs: int) -> None:
        super().__init__()
        self.codecs = nn.ModuleList(Codec(channels, ratio) for ratio in COMPRESSIONS)
        self.fusers = nn.ModuleList(
            Fuser(kind, channels, outputs) for kind in ("max", "attention", "transformer")
        )

    def codec(self, ratio: int) -> Codec:
        codec = self.codecs[COMPRESSIONS.index(ratio)]
        assert isinstance(codec, Codec)
        return codec

    def fuser(self, kind: str) -> nn.Module:
        return next(fuser for fuser in self.fusers if fuser.kind == kind)


def agent_attributes(on_vehicle: list[bool], delays_s: list[float]) -> Tensor:
    """Whether each agent is the receiver, whether it is on a vehicle, and how late it is."""
    rows = [
        (k == 0, is_on_vehicle, 5 * min(abs(s), 0.5))
        for k, (is_on_vehicle, s) in enumerate(zip(on_vehicle, delays_s, strict=True))
    ]
    return torch.tensor(rows, dtype=torch.float32)
