"""Whether two agents' clouds line up, before anything is made of sharing them."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from polecast.analysis.coop.scoring import Truth
from polecast.core.pose import invert, transform_points
from polecast.perception.team import Team

_INSTANTS, _MOST_POINTS = 5, 1500
_NEAR_M, _STANDING_M = 0.3, (0.4, 4.5)
_AS_GOOD = 0.8  # along a wall every shift fits alike, so the least of the good ones counts
_SHIFTS_M = np.arange(-2, 2.01, 0.25)


@dataclass(frozen=True)
class Alignment:
    names: tuple[str, str]
    shared: float  # of the sender's standing returns, the share near one of the receiver's
    when_shifted: float  # the same, on average, when they are moved by 2 m
    best_shift_m: float


def clouds_m(team: Team, truth: Truth) -> list[np.ndarray]:
    """Each agent's cloud in the receiver's level frame."""
    frames = [team.dataset[k] for k in truth.indices]
    level_from_world = truth.station.level_from_sensor @ invert(frames[0].world_from_sensor)
    return [
        transform_points(level_from_world @ frame.world_from_sensor, frame.xyz_m)
        for frame in frames
    ]


def align(team: Team, truths: list[Truth], range_m: float) -> Alignment | None:
    """For the first receiver and its first sender. None if they see nothing in common."""
    own = [truth for truth in truths if truth.name == truths[0].name and len(truth.indices) > 1]
    shifts_m = np.stack(np.meshgrid(_SHIFTS_M, _SHIFTS_M, [0.0]), axis=-1).reshape(-1, 3)
    counts, total = np.zeros(len(shifts_m)), 0
    for truth in own[:: len(own) // _INSTANTS + 1]:
        ours, theirs = (
            xyz[
                (xyz[:, 2] > _STANDING_M[0])
                & (xyz[:, 2] < _STANDING_M[1])
                & (np.hypot(*xyz[:, :2].T) < range_m)
            ]
            for xyz in clouds_m(team, truth)[:2]
        )
        if len(ours) and len(theirs := theirs[:: len(theirs) // _MOST_POINTS + 1]):
            apart_m = KDTree(ours).query(theirs + shifts_m[:, None], distance_upper_bound=_NEAR_M)[
                0
            ]
            counts, total = counts + np.isfinite(apart_m).sum(axis=1), total + len(theirs)
    if not counts.any():
        return None
    length_m, sender = np.linalg.norm(shifts_m, axis=1), team.dataset[own[0].indices[1]].unit
    return Alignment(
        (own[0].name, sender),
        float(counts[length_m.argmin()] / total),
        float(counts[np.abs(length_m - 2) < 0.13].mean() / total),
        float(length_m[counts >= _AS_GOOD * counts.max()].min()),
    )
