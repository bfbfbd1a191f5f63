"""From one track's detections to a box in every frame: one size, a smooth path, and headings.

Using a track's whole life for each of its boxes follows offboard 3D detection (Qi et al., 2021).
"""

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded

from polecast.labelling.store import TRACKED_BOX
from polecast.labelling.tracker import LONGEST_STEP_S
from polecast.perception.columns import HEIGHT, LENGTH, SIZE, WIDTH, YAW

_POSITION_NOISE_M, _ACCELERATION_MPS2 = 0.1, 4.0
_AXIS_NOISE, _AXIS_ACCELERATION = 0.12, 3.0  # of the unit vector of twice the yaw
_HEIGHT_NOISE_M, _CLIMB_MPS2 = 0.1, 0.7
_HEADED_MPS = 1.5  # above this speed, a vehicle faces the way that it goes
_WALKING_MPS = 0.5
_JUMPING_BOXES = 3
_LEAST_STEP_S = 0.01  # repeated timestamps are stored a nanosecond apart


def travelled_m(track: np.ndarray) -> float:
    """How far a track gets, without counting the few boxes that jump about.

    A car that parks for long and then leaves has only a small share of its boxes on the way. It
    counts if they go further than any jump would.
    """

    def extent_m(left_out: float) -> float:
        low_m, high_m = np.quantile(track["box"][:, :2], [left_out, 1 - left_out], axis=0)
        return float(np.hypot(*(high_m - low_m)))

    whole_m = extent_m(min(0.05, _JUMPING_BOXES / len(track)))
    return whole_m if whole_m > 1 + np.median(track["box"][:, LENGTH]) else extent_m(0.05)


def is_moving(track: np.ndarray) -> bool:
    length_m = np.median(track["box"][:, LENGTH])
    return len(track) > 1 and travelled_m(track) > 0.4 + 0.2 * length_m


def smoothed(
    track: np.ndarray, frames: np.ndarray, times_s: np.ndarray, is_person: bool
) -> np.ndarray:
    """A `TRACKED_BOX` for each of these frames, which run from the track's first to its last."""
    boxes, weights = track["box"], track["score"] ** 2
    times_s = np.append(0, np.diff(times_s).clip(_LEAST_STEP_S).cumsum())
    rows = np.zeros(len(frames), TRACKED_BOX)
    seen = np.searchsorted(frames, track["frame"])
    rows["frame"], rows["group"] = frames, np.bincount(track["group"], weights).argmax()
    after = np.searchsorted(seen, np.arange(len(frames)))
    rows["gap_s"] = track["time_s"][after] - track["time_s"][after - 1]
    rows["gap_s"][seen] = 0

    size_m = typical_size_m(track)
    xy_m, base_m = resized_centres_m(track, size_m), boxes[:, 2] - boxes[:, HEIGHT] / 2
    axes = np.column_stack([np.cos(2 * boxes[:, YAW]), np.sin(2 * boxes[:, YAW])])
    is_still = not is_moving(track)
    is_sparse = len(frames) < 3 or np.diff(times_s).max() > LONGEST_STEP_S
    if is_sparse and (not is_still or len(frames) == 1):
        path_m, base_m, axes = (_between(times_s, seen, v) for v in (xy_m, base_m[:, None], axes))
    elif is_still and (is_sparse or travelled_m(track) < 0.1 + 0.1 * size_m[0]):
        means = (np.average(v, 0, weights) for v in (xy_m, base_m[:, None], axes))
        path_m, base_m, axes = (np.tile(mean, (len(frames), 1)) for mean in means)
    else:
        path_m = _smooth(times_s, seen, xy_m, weights / _POSITION_NOISE_M**2, _ACCELERATION_MPS2)
        base_m = _smooth(times_s, seen, base_m[:, None], weights / _HEIGHT_NOISE_M**2, _CLIMB_MPS2)
        axes = _smooth(times_s, seen, axes, weights / _AXIS_NOISE**2, _AXIS_ACCELERATION)

    velocity_mps = np.gradient(path_m, times_s, axis=0) if len(frames) > 1 else path_m * np.nan
    yaw_rad = np.unwrap(np.arctan2(axes[:, 1], axes[:, 0])) / 2
    yaw_rad = headings(
        yaw_rad, velocity_mps, is_person, weights @ np.cos(boxes[:, YAW] - yaw_rad[seen])
    )
    sizes_m = np.tile(size_m, (len(frames), 1))
    rows["box"] = np.column_stack([path_m, base_m + size_m[2] / 2, sizes_m, yaw_rad])
    rows["velocity_mps"] = velocity_mps
    rows["yaw_rate_radps"] = np.gradient(np.unwrap(yaw_rad), times_s) if len(frames) > 1 else np.nan
    return rows


def typical_size_m(track: np.ndarray) -> np.ndarray:
    weights = track["score"] ** 2
    return np.array([_weighted_median(side_m, weights) for side_m in track["box"][:, SIZE].T])


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return float(np.interp(0.5, shares, values[order]))


def resized_centres_m(track: np.ndarray, size_m: np.ndarray) -> np.ndarray:
    """The centres once each box has the track's size. The sides that face the sensor stay put."""
    boxes = track["box"]
    heading = np.exp(1j * boxes[:, YAW])
    away = (boxes[:, :2] - track["sensor_m"]) @ (1, 1j) / heading
    sight = away / np.abs(away).clip(1e-6)
    # Seen from straight beside it, both ends of a vehicle show, and neither is surer.
    along_m = (3 * sight.real).clip(-1, 1) * (size_m[0] - boxes[:, LENGTH]) / 2
    across_m = (3 * sight.imag).clip(-1, 1) * (size_m[1] - boxes[:, WIDTH]) / 2
    shift = (along_m + 1j * across_m) * heading
    return boxes[:, :2] + np.column_stack([shift.real, shift.imag])


def _between(times_s: np.ndarray, seen: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(times_s, times_s[seen], column) for column in values.T])


def _smooth(
    times_s: np.ndarray, seen: np.ndarray, values: np.ndarray, precision: np.ndarray, spread: float
) -> np.ndarray:
    """The likeliest values at all times, if their second derivative has this standard deviation.

    This least-squares problem gives what a Rauch-Tung-Striebel smoother gives.
    """
    steps_s, count = np.diff(times_s), len(times_s)
    before, after = 1 / steps_s[:-1], 1 / steps_s[1:]
    scale = 2 / (steps_s[:-1] + steps_s[1:]) / spread
    bend = sparse.diags(scale) @ sparse.diags(
        [before, -before - after, after], [0, 1, 2], (count - 2, count)
    )
    normal, mean = bend.T @ bend, values.mean(axis=0)
    bands = np.array([np.pad(normal.diagonal(k), (k, 0)) for k in (2, 1, 0)])
    bands[2, seen] += precision
    right = np.zeros((count, values.shape[1]))
    right[seen] = precision[:, None] * (values - mean)
    return solveh_banded(bands, right) + mean


def headings(
    axis_rad: np.ndarray, velocity_mps: np.ndarray, is_person: bool, vote: float
) -> np.ndarray:
    """Motion says which end is the front. With none, the detections' own `vote` does."""
    speed_mps = np.nan_to_num(np.hypot(*velocity_mps.T))
    course_rad = np.arctan2(velocity_mps[:, 1], velocity_mps[:, 0])
    moves = np.flatnonzero(speed_mps > (_WALKING_MPS if is_person else _HEADED_MPS))
    if not len(moves):
        return axis_rad + np.pi * (vote < 0)
    if is_person:  # a person's box has no axis worth keeping
        return np.interp(np.arange(len(axis_rad)), moves, np.unwrap(course_rad[moves]))
    yaw_rad = axis_rad + np.pi * (np.cos(course_rad - axis_rad)[moves] @ speed_mps[moves] < 0)
    # In a turn the centre slips sideways, so the course only draws the heading part of the way.
    error_rad = (np.nan_to_num(course_rad) - yaw_rad + np.pi / 2) % np.pi - np.pi / 2
    return yaw_rad + error_rad * np.interp(speed_mps, (_HEADED_MPS, 8), (0, 0.7))
