"""From one track's detections to a box in every frame: one size, a smooth path, and headings.

Using a track's whole life for each of its boxes follows offboard 3D detection (Qi et al., 2021).
"""

import itertools

import numpy as np
from scipy.linalg import solveh_banded

from polecast.core.geometry.pose import rotate_xy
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

    if len(track) == 1:
        return 0.0
    ranks = np.linspace(0, 1, len(track))
    sorted_m = np.sort(track["box"][:, :2], axis=0).T

    def extent_m(left_out: float) -> float:
        quantiles_m = [np.interp([left_out, 1 - left_out], ranks, axis_m) for axis_m in sorted_m]
        return float(np.linalg.norm(np.diff(quantiles_m)))

    whole_m = extent_m(min(0.05, _JUMPING_BOXES / len(track)))
    return whole_m if whole_m > 1 + np.median(track["box"][:, LENGTH]) else extent_m(0.05)


def is_moving(track: np.ndarray) -> bool:
    if len(track) == 1:
        return False
    return travelled_m(track) > 0.4 + 0.2 * np.median(track["box"][:, LENGTH])


def smoothed(
    track: np.ndarray,
    frames: np.ndarray,
    times_s: np.ndarray,
    is_person: bool,
    has_true_motion: bool = True,
) -> np.ndarray:
    """A `TRACKED_BOX` for each of these frames, which run from the track's first to its last.

    Without `has_true_motion`, the path includes the sensor's own, so it gives no heading.
    """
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
    is_sparse = len(frames) < 3 or np.median(np.diff(times_s)) > LONGEST_STEP_S
    # Seconds apart, a person has shifted or is another one, so a mean place would fit neither.
    if is_sparse and (is_person or not is_still or len(frames) == 1):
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
    vote = weights @ np.cos(boxes[:, YAW] - yaw_rad[seen])
    course_mps = velocity_mps if has_true_motion else np.zeros_like(velocity_mps)
    yaw_rad = headings(yaw_rad, course_mps, is_person, vote)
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
    away_m = rotate_xy(boxes[:, :2] - track["sensor_m"], -boxes[:, YAW])
    sight = away_m / np.linalg.norm(away_m, axis=1, keepdims=True).clip(1e-6)
    # Seen from straight beside it, both ends of a vehicle show, and neither is surer.
    shift_m = (3 * sight).clip(-1, 1) * (size_m[:2] - boxes[:, [LENGTH, WIDTH]]) / 2
    return boxes[:, :2] + rotate_xy(shift_m, boxes[:, YAW])


def _between(times_s: np.ndarray, seen: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(times_s, times_s[seen], column) for column in values.T])


def _smooth(
    times_s: np.ndarray, seen: np.ndarray, values: np.ndarray, precision: np.ndarray, spread: float
) -> np.ndarray:
    """The likeliest values at all times, if their second derivative has this standard deviation.

    This least-squares problem gives what a Rauch-Tung-Striebel smoother gives.
    """
    count = len(times_s)
    steps_s = np.diff(times_s)
    # The second derivative at each inner time is a weighted sum of three neighbouring values.
    before, after = 1 / steps_s[:-1], 1 / steps_s[1:]
    scale = 2 / (steps_s[:-1] + steps_s[1:]) / spread
    stencil = np.array([before, -before - after, after]) * scale
    # The upper bands of the normal equations, with the diagonal last.
    bands = np.zeros((3, count))
    for first, second in itertools.combinations_with_replacement(range(3), 2):
        bands[2 - (second - first), second : count - 2 + second] += stencil[first] * stencil[second]
    bands[2, seen] += precision
    mean = values.mean(axis=0)
    right = np.zeros((count, values.shape[1]))
    right[seen] = precision[:, None] * (values - mean)
    return solveh_banded(bands, right, check_finite=False) + mean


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
