"""Tells from the clouds whether frames are close enough in time to track what moves.

Timestamps may be a guess. In frames that are close together, nearly everything that moves has a
counterpart nearby in the next frame. In frames that are seconds apart, it has one no more often
than in any other frame.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from polecast.perception.columns import SEEN_THROUGH, SPAN

_PAIRS = 5
_BODY_M = (0.4, 2.0)  # the heights that all road users have returns at
_CELL_M = 0.5
_NEARBY_M = 2.0  # with its own length, this covers a car on a motorway at 10 Hz
_MOVING_SHARE = 0.3  # of the other frames see through a return that moves
_LEAST_CELLS = 40  # with fewer that move, the timestamps are believed
_LEAST_AGREEMENT = 0.5  # where chance gives 0, and a counterpart for every cell gives 1


def seem_far_apart(points_of: Callable[[int], np.ndarray], count: int) -> bool:
    """Judge a sequence of so many frames. `points_of` gives a frame's points with their history."""
    if count < 4:
        return False
    cells = in_next = by_chance = 0
    for first in np.unique(np.linspace(0, count - 2, _PAIRS).astype(int)).tolist():
        distant = (first + count // 2) % count
        own_m, next_m, distant_m = (_moving_m(points_of(k)) for k in (first, first + 1, distant))
        cells += len(own_m)
        in_next += _with_counterpart(own_m, next_m)
        by_chance += _with_counterpart(own_m, distant_m)
    is_chance = in_next - by_chance < _LEAST_AGREEMENT * (cells - by_chance)
    return cells >= _LEAST_CELLS and is_chance


def _moving_m(points: np.ndarray) -> np.ndarray:
    """Return the (N, 2) cells in which something moves. For a moving sensor, all things do."""
    is_body = (points[:, 2] > _BODY_M[0]) & (points[:, 2] < _BODY_M[1])
    moves = (points[:, SEEN_THROUGH] > _MOVING_SHARE) | (points[:, SPAN] == 0)
    return np.unique(np.floor(points[is_body & moves, :2] / _CELL_M), axis=0) * _CELL_M


def _with_counterpart(own_m: np.ndarray, other_m: np.ndarray) -> int:
    distances_m, _ = KDTree(other_m).query(own_m, distance_upper_bound=_NEARBY_M)
    return int(np.isfinite(distances_m).sum())
