"""Random losses of returns, wider than the simulator's own, as real roadside LiDARs show them.

Glossy roofs and bonnets mirror the beam away, some vehicles show only their bumpers and wheels,
and a far wall comes back in patches that look like the side of a vehicle.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import upright
from polecast.perception.columns import HEIGHT, LENGTH, WIDTH, YAW
from polecast.perception.groups import VEHICLE_CLASSES

_SIDE_M = 0.35  # returns further than this inside a box's outline are from its top
_PATCH_M, _PATCHES_FROM_M = 3.5, 35.0


class SensorFlaws(NamedTuple):
    jitter_m: float
    faint_share: float  # the chance of each kind of loss on a road user
    patchy_share: float  # of the far patches of the background, those that are lost
    patch_seed: int

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "SensorFlaws":
        return cls(
            rng.uniform(0, 0.04) * (rng.random() < 0.6),
            rng.uniform(0.05, 0.45),
            rng.uniform(0.1, 0.6) * (rng.random() < 0.4),
            int(rng.integers(2**20)),
        )


def lost_returns(
    points: np.ndarray,
    owner: np.ndarray,
    labels: Boxes,
    flaws: SensorFlaws,
    rng: np.random.Generator,
) -> np.ndarray:
    """(P,) bool for points of a level frame. `owner` is each one's index into `labels`, or -1."""
    count = len(labels)
    has_loss = rng.random((count, 3)) < flaws.faint_share
    has_loss[:, 1:] &= np.isin(labels.class_name, VEHICLE_CLASSES)[:, None]
    # The share that is kept: anywhere, on the top, and above a height that is drawn too.
    kept = np.where(has_loss, rng.uniform((0.2, 0, 0), (1, 0.3, 0.4), (count, 3)), 1)
    cut_shares = rng.uniform(0.4, 0.85, count)
    dice = rng.random(len(points), np.float32)
    return _lost(points, owner, upright(labels), kept, cut_shares, dice, flaws)


@njit(cache=True)
def _lost(
    points: np.ndarray,
    owner: np.ndarray,
    boxes: np.ndarray,
    kept: np.ndarray,
    cut_shares: np.ndarray,
    dice: np.ndarray,
    flaws: SensorFlaws,
) -> np.ndarray:
    is_lost = np.zeros(len(points), np.bool_)
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        k = owner[i]
        if k >= 0:
            box = boxes[k]
            anywhere, on_top, up_high = kept[k]
            c, s, dx, dy = np.cos(box[YAW]), np.sin(box[YAW]), x - box[0], y - box[1]
            inside_m = min(
                box[LENGTH] / 2 - abs(c * dx + s * dy), box[WIDTH] / 2 - abs(c * dy - s * dx)
            )
            is_high = (z - box[2]) / box[HEIGHT] + 0.5 > cut_shares[k]
            share = anywhere * min(on_top if inside_m > _SIDE_M else 1, up_high if is_high else 1)
            is_lost[i] = dice[i] > share
        elif flaws.patchy_share and x * x + y * y > _PATCHES_FROM_M**2:
            u, v, w = np.floor(x / _PATCH_M), np.floor(y / _PATCH_M), np.floor(z / 2)
            patch = int(u) * 73856093 ^ int(v) * 19349663 ^ int(w) * 83492791 ^ flaws.patch_seed
            is_gone = patch * 2654435761 % 1021 < 1021 * flaws.patchy_share
            is_lost[i] = is_gone & (dice[i] > 0.05)
    return is_lost
