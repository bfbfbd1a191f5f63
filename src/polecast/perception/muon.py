"""The Muon optimiser (Jordan et al., 2024): momentum, orthogonalised by Newton-Schulz steps."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_COEFFICIENTS, _ITERATIONS = (3.4445, -4.775, 2.0315), 5
_MOMENTUM = 0.95
_ADAM_RMS = 0.2  # updates are scaled to the size of AdamW's, so that one learning rate serves both


def suits_muon(name: str, weight: Tensor) -> bool:
    """Whether a weight is a hidden layer's matrix. Heads and depthwise kernels are not."""
    return weight.ndim > 1 and min(weight.shape[:2]) >= 16 and "head" not in name


class Muon(torch.optim.Optimizer):
    """torch's own takes no convolutions."""

    def __init__(self, weights: Iterable[Tensor], weight_decay: float, dtype: torch.dtype) -> None:
        """The Newton-Schulz steps are computed in `dtype`."""
        super().__init__(weights, {"lr": 0.0, "weight_decay": weight_decay})
        self._dtype = dtype

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,), (a, b, c) = self.param_groups, _COEFFICIENTS
        for weight in (weight for weight in group["params"] if weight.grad is not None):
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
            momentum.lerp_(weight.grad, 1 - _MOMENTUM)
            matrix = weight.grad.lerp(momentum, _MOMENTUM).flatten(1)
            is_tall = matrix.shape[0] > matrix.shape[1]
            x = ((matrix.T if is_tall else matrix) / (matrix.norm() + 1e-7)).to(self._dtype)
            for _ in range(_ITERATIONS):
                gram = x @ x.T
                x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
            update = (x.T if is_tall else x).reshape(weight.shape)
            weight.mul_(1 - group["lr"] * group["weight_decay"])
            weight.sub_(update, alpha=group["lr"] * _ADAM_RMS * max(matrix.shape) ** 0.5)
