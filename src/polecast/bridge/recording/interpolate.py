"""Interpolates boxes to the time of a point cloud, from the box messages around it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import rpy_from_rotation

_FASTEST_MPS = 100.0  # beyond this, an id has been reused or its object has been teleported
_FASTEST_UNTRACKED_MPS = 45.0
# Beyond these, an acceleration is a discontinuity, and is not used for interpolation.
_MAX_ACCELERATION_MPS2, _MAX_ACCELERATION_RADPS2 = 40.0, 10.0
_LINEAR, _ANGULAR = slice(0, 3), slice(3, 6)  # the columns of a change in pose, or of its rate


def interpolate(samples: Sequence[tuple[float, Boxes]]) -> tuple[Boxes, np.ndarray]:
    """Return the boxes at time 0, and (N,) whether each object was certainly present then.

    `samples` are times in seconds with their boxes: the nearest, then the nearest on the other side
    if there is one, then others. Each object is interpolated quadratically through its first three
    observations, because linear interpolation would cut the corner of a sharp turn.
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

    # The next two observations of each object: the time since the first, and the change in pose.
    rotations = boxes.rotations()
    gaps_s, changes = np.full((2, len(boxes)), np.nan), np.full((2, len(boxes), 6), np.nan)
    for time_s, other in samples[1:]:
        if not np.isnan(gaps_s[1]).any():
            break
        matches = _match(boxes, other, time_s - base_s)
        rows = np.flatnonzero((matches >= 0) & (base_s != time_s) & np.isnan(gaps_s[1]))
        slot, seen = (~np.isnan(gaps_s[0, rows])).astype(int), other[matches[rows]]
        relative_rotations = Rotation.from_matrix(
            seen.rotations() @ rotations[rows].transpose(0, 2, 1)
        )
        gaps_s[slot, rows] = time_s - base_s[rows]
        changes[slot, rows] = np.hstack(
            [seen.centre_m - boxes.centre_m[rows], relative_rotations.as_rotvec()]
        )

    ahead_s, (first_s, second_s) = -base_s[:, None], gaps_s[:, :, None]
    sent = np.hstack([boxes.velocity_mps, boxes.angular_velocity_radps])
    slope = np.where(np.isnan(first_s), np.nan_to_num(sent), changes[0] / first_s)
    quadratic = np.nan_to_num((changes[1] / second_s - slope) / (second_s - first_s))
    for part, limit in ((_LINEAR, _MAX_ACCELERATION_MPS2), (_ANGULAR, _MAX_ACCELERATION_RADPS2)):
        quadratic[2 * np.linalg.norm(quadratic[:, part], axis=1) > limit, part] = 0
    # With fewer than three observations, the angular velocity gives the curvature.
    few = np.isnan(second_s[:, 0]) & (np.abs(np.nan_to_num(sent[:, _LINEAR])).sum(axis=1) > 0)
    quadratic[few, _LINEAR] = np.cross(slope[few, _ANGULAR], slope[few, _LINEAR]) / 2
    first_s = np.nan_to_num(first_s)
    change = (slope + quadratic * (ahead_s - first_s)) * ahead_s

    rotation = Rotation.from_rotvec(change[:, _ANGULAR]).as_matrix()
    measured = np.where(first_s == 0, np.nan, slope + quadratic * (2 * ahead_s - first_s))
    velocity, angular_velocity = (
        np.einsum("nij,nj->ni", rotation, sent[:, part]) for part in (_LINEAR, _ANGULAR)
    )
    # A sent velocity is updated by the measured change of speed along it.
    direction = velocity / np.linalg.norm(velocity, axis=1, keepdims=True).clip(1e-9)
    velocity += direction * (2 * quadratic[:, _LINEAR] * ahead_s * direction).sum(
        axis=1, keepdims=True
    )
    moved = replace(
        boxes,
        centre_m=boxes.centre_m + change[:, _LINEAR],
        rpy_rad=rpy_from_rotation(rotation @ rotations),
        velocity_mps=np.where(np.isnan(velocity), measured[:, _LINEAR], velocity),
        angular_velocity_radps=np.where(
            np.isnan(angular_velocity), measured[:, _ANGULAR], angular_velocity
        ),
    )
    on_both_sides = (base_s * (base_s + np.nan_to_num(gaps_s)) < 0).any(axis=0)
    return moved, on_both_sides | (not is_bracketed)


def _match(boxes: Boxes, other: Boxes, apart_s: np.ndarray) -> np.ndarray:
    """Return each box's index in `other`, or -1.

    Boxes are matched by id. Untracked boxes of one class are matched by linear assignment on their
    squared distance.
    """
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
    matches[rows[moved_m > 0.5 + _FASTEST_MPS * np.abs(apart_s[rows])]] = -1
    return matches
