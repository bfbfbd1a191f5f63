"""Interpolates boxes to the time of a point cloud, from the box messages around it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import rotation_from_rpy, rpy_from_rotation

_FASTEST_MPS = 100.0  # beyond this, an id has been reused or its object has been teleported
_FASTEST_UNTRACKED_MPS = 45.0
_OBSERVATIONS = 3


def interpolate(samples: Sequence[tuple[float, Boxes]]) -> tuple[Boxes, np.ndarray]:
    """Return the boxes at time 0, and (N,) whether each object was certainly present then.

    `samples` are times in seconds with their boxes: the nearest, then the nearest on the other side
    if there is one, then others. Each object is interpolated quadratically through its first three
    observations, because linear interpolation would cut the corner of a sharp turn.
    """
    from polecast.bridge.recording.motion import advance

    first_s, boxes = samples[0]
    is_bracketed = len(samples) > 1 and first_s * samples[1][0] < 0
    base_s = np.full(len(boxes), first_s)
    if is_bracketed:
        time_s, other = samples[1]
        matches, only_there = _match(boxes, other, time_s - base_s), np.ones(len(other), bool)
        only_there[matches[matches >= 0]] = False
        if only_there.any():
            boxes = Boxes.concatenate([boxes, other[only_there]])
            base_s = np.append(base_s, np.full(only_there.sum(), time_s))
    if not len(boxes):
        return boxes, np.zeros(0, dtype=bool)

    times_s, found = np.full((len(boxes), _OBSERVATIONS), np.nan), np.ones(len(boxes), int)
    centres_m, rpy_rad = np.zeros((2, len(boxes), _OBSERVATIONS, 3))
    times_s[:, 0], centres_m[:, 0], rpy_rad[:, 0] = base_s, boxes.centre_m, boxes.rpy_rad
    for time_s, other in samples[1:]:
        if not (is_short := found < _OBSERVATIONS).any():
            break
        matches = _match(boxes, other, time_s - base_s)
        rows = np.flatnonzero((matches >= 0) & (base_s != time_s) & is_short)
        slots, seen = (rows, found[rows]), matches[rows]
        times_s[slots] = time_s
        centres_m[slots], rpy_rad[slots] = other.centre_m[seen], other.rpy_rad[seen]
        found[rows] += 1

    sent = np.stack([boxes.velocity_mps, boxes.angular_velocity_radps], axis=1)
    centre_m, rotation, velocities = advance(times_s, centres_m, rotation_from_rpy(rpy_rad), sent)
    moved = replace(
        boxes,
        centre_m=centre_m,
        rpy_rad=rpy_from_rotation(rotation),
        velocity_mps=velocities[:, 0],
        angular_velocity_radps=velocities[:, 1],
    )
    return moved, (times_s * base_s[:, None] < 0).any(axis=1) | (not is_bracketed)


def _match(boxes: Boxes, other: Boxes, apart_s: np.ndarray) -> np.ndarray:
    """Return each box's index in `other`, or -1.

    Boxes are matched by id. Untracked boxes of one class are matched by linear assignment on their
    squared distance.
    """
    is_tracked = boxes.id.min(initial=0) >= 0
    if is_tracked and np.array_equal(boxes.id, other.id):  # as in most pairs of messages
        moved_m = np.linalg.norm(other.centre_m - boxes.centre_m, axis=1)
        return np.where(_is_jump(moved_m, apart_s), -1, np.arange(len(boxes)))
    index_of = {id: k for k, id in enumerate(other.id.tolist()) if id >= 0}
    matches = np.array([index_of.get(id, -1) for id in boxes.id.tolist()], dtype=int)
    untracked, other_untracked = np.flatnonzero(boxes.id < 0), np.flatnonzero(other.id < 0)
    if len(untracked) and len(other_untracked):
        distance_m = np.linalg.norm(
            boxes.centre_m[untracked, None] - other.centre_m[other_untracked], axis=2
        )
        possible = distance_m < 0.5 + _FASTEST_UNTRACKED_MPS * np.abs(apart_s[untracked, None])
        possible &= boxes.class_name[untracked, None] == other.class_name[other_untracked]
        rows, columns = linear_sum_assignment(np.where(possible, distance_m**2, 1e9))
        matches[untracked[rows]] = np.where(possible[rows, columns], other_untracked[columns], -1)
    rows = np.flatnonzero(matches >= 0)
    moved_m = np.linalg.norm(other.centre_m[matches[rows]] - boxes.centre_m[rows], axis=1)
    matches[rows[_is_jump(moved_m, apart_s[rows])]] = -1
    return matches


def _is_jump(moved_m: np.ndarray, apart_s: np.ndarray) -> np.ndarray:
    return moved_m > 0.5 + _FASTEST_MPS * np.abs(apart_s)
