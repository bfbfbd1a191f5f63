"""Boxes at a cloud's instant, from the box messages around it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import rpy_from_rotation

_FASTEST_MPS = 100.0  # beyond this, an id has been reused or its owner has been teleported
_FASTEST_UNTRACKED_MPS = 45.0
# Beyond these, a bend in the track is a step, and says nothing of the interval beside it.
_HARDEST_MPS2, _HARDEST_RADPS2 = 40.0, 10.0


def interpolate(samples: Sequence[tuple[float, Boxes]]) -> tuple[Boxes, np.ndarray]:
    """Boxes at time 0, and (N,) whether each was surely there then.

    `samples` are times in seconds with their boxes: the nearest, then the nearest on the other
    side if there is one, then others. Each object follows a parabola through its first three
    sightings, which holds a sharp turn where a straight line would cut the corner.
    """
    times_s = np.array([time_s for time_s, _ in samples])
    is_bracketed = len(samples) > 1 and times_s[0] * times_s[1] < 0
    boxes, base_s = samples[0][1], np.full(len(samples[0][1]), times_s[0])
    if is_bracketed:
        other = samples[1][1]
        only_there = ~np.isin(np.arange(len(other)), _match(boxes, other, times_s[1] - base_s))
        boxes = Boxes.concatenate([boxes, other[only_there]])
        base_s = np.append(base_s, np.full(only_there.sum(), times_s[1]))
    if not len(boxes):
        return boxes, np.zeros(0, dtype=bool)

    # The next two sightings of each object: the time since the first, and the move and turn.
    rotations = boxes.rotations()
    gaps_s, changes = np.full((2, len(boxes)), np.nan), np.full((2, len(boxes), 6), np.nan)
    for time_s, other in samples[1:]:
        if not np.isnan(gaps_s[1]).any():
            break
        found = _match(boxes, other, time_s - base_s)
        rows = np.flatnonzero((found >= 0) & (base_s != time_s) & np.isnan(gaps_s[1]))
        slot, seen = (~np.isnan(gaps_s[0, rows])).astype(int), other[found[rows]]
        turns = Rotation.from_matrix(seen.rotations() @ rotations[rows].transpose(0, 2, 1))
        gaps_s[slot, rows] = time_s - base_s[rows]
        changes[slot, rows] = np.hstack([seen.centre_m - boxes.centre_m[rows], turns.as_rotvec()])

    ahead_s, (first_s, second_s) = -base_s[:, None], gaps_s[:, :, None]
    sent = np.hstack([boxes.velocity_mps, boxes.angular_velocity_radps])
    slope = np.where(np.isnan(first_s), np.nan_to_num(sent), changes[0] / first_s)
    bend = np.nan_to_num((changes[1] / second_s - slope) / (second_s - first_s))
    bend[2 * np.linalg.norm(bend[:, :3], axis=1) > _HARDEST_MPS2, :3] = 0
    bend[2 * np.linalg.norm(bend[:, 3:], axis=1) > _HARDEST_RADPS2, 3:] = 0
    # With fewer than three sightings, the turn shows how the path bends.
    few = np.isnan(second_s[:, 0]) & (np.abs(np.nan_to_num(sent[:, :3])).sum(axis=1) > 0)
    bend[few, :3] = np.cross(slope[few, 3:], slope[few, :3]) / 2
    first_s = np.nan_to_num(first_s)
    change = (slope + bend * (ahead_s - first_s)) * ahead_s

    turn = Rotation.from_rotvec(change[:, 3:]).as_matrix()
    measured = np.where(first_s == 0, np.nan, slope + bend * (2 * ahead_s - first_s))
    velocity, spin = (np.einsum("nij,nj->ni", turn, sent[:, k : k + 3]) for k in (0, 3))
    # A sent velocity is moved on by the measured change of speed along it.
    way = velocity / np.linalg.norm(velocity, axis=1, keepdims=True).clip(1e-9)
    velocity += way * (2 * bend[:, :3] * ahead_s * way).sum(axis=1, keepdims=True)
    moved = replace(
        boxes,
        centre_m=boxes.centre_m + change[:, :3],
        rpy_rad=rpy_from_rotation(turn @ rotations),
        velocity_mps=np.where(np.isnan(velocity), measured[:, :3], velocity),
        angular_velocity_radps=np.where(np.isnan(spin), measured[:, 3:], spin),
    )
    on_both_sides = (base_s * (base_s + np.nan_to_num(gaps_s)) < 0).any(axis=0)
    return moved, on_both_sides | (not is_bracketed)


def _match(boxes: Boxes, other: Boxes, apart_s: np.ndarray) -> np.ndarray:
    """(N,) each box's index in `other`, or -1: by id, or else by class and nearness."""
    index_of = {id: k for k, id in enumerate(other.id.tolist()) if id >= 0}
    found = np.array([index_of.get(id, -1) for id in boxes.id.tolist()], dtype=int)
    mine, theirs = np.flatnonzero(boxes.id < 0), np.flatnonzero(other.id < 0)
    if len(mine) and len(theirs):
        distance_m = np.linalg.norm(boxes.centre_m[mine, None] - other.centre_m[theirs], axis=2)
        possible = distance_m < 0.5 + _FASTEST_UNTRACKED_MPS * np.abs(apart_s[mine, None])
        possible &= boxes.class_name[mine, None] == other.class_name[theirs]
        rows, columns = linear_sum_assignment(np.where(possible, distance_m**2, 1e9))
        found[mine[rows]] = np.where(possible[rows, columns], theirs[columns], -1)
    rows = np.flatnonzero(found >= 0)
    moved_m = np.linalg.norm(other.centre_m[found[rows]] - boxes.centre_m[rows], axis=1)
    found[rows[moved_m > 0.5 + _FASTEST_MPS * np.abs(apart_s[rows])]] = -1
    return found
