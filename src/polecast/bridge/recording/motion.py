"""Moves each object along the parabola through its observations, in compiled loops."""

import numpy as np
from numba import njit

# Beyond these, an acceleration is a discontinuity, and is not used for interpolation.
_MAX_ACCELERATION_MPS2, _MAX_ACCELERATION_RADPS2 = 40.0, 10.0
_LINEAR, _ANGULAR = 0, 1  # the rows of a change in pose, or of its rate


@njit(cache=True)
def advance(
    times_s: np.ndarray, centres_m: np.ndarray, rotations: np.ndarray, sent: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (N, 3) centres, (N, 3, 3) rotations and (N, 2, 3) velocities at time 0.

    Args:
        times_s: The (N, 3) times of each object's observations. Missing ones are NaN, and last.
        centres_m: The (N, 3, 3) centre at each of them.
        rotations: The (N, 3, 3, 3) rotation at each of them.
        sent: The (N, 2, 3) linear and angular velocity at the first, or NaN.
    """
    count = len(times_s)
    centre_m, rotation = np.empty((count, 3)), np.zeros((count, 3, 3))
    velocities = np.empty((count, 2, 3))
    slope, quadratic, change = np.empty((2, 3)), np.empty((2, 3)), np.empty((2, 3))
    turn = np.empty((3, 3))
    for n in range(count):
        _fit(times_s[n], centres_m[n], rotations[n], sent[n], slope, quadratic)
        ahead_s, first_s = -times_s[n, 0], _or_zero(times_s[n, 1] - times_s[n, 0])
        for part in range(2):
            for i in range(3):
                rate = slope[part, i] + quadratic[part, i] * (ahead_s - first_s)
                change[part, i] = rate * ahead_s
        _rotation_from_vector(change[_ANGULAR], turn)
        for i in range(3):
            centre_m[n, i] = centres_m[n, 0, i] + change[_LINEAR, i]
            for j in range(3):
                rotation[n, i, j] = _dot(turn[i], rotations[n, 0, :, j])
            for part in range(2):
                velocities[n, part, i] = _dot(turn[i], sent[n, part])
        # A sent velocity is updated by the measured change of speed along it.
        velocity = velocities[n, _LINEAR]
        gain = 2 * ahead_s * _dot(quadratic[_LINEAR], velocity)
        gain /= max(_dot(velocity, velocity), 1e-18)
        for i in range(3):
            velocity[i] += gain * velocity[i]
            for part in range(2):
                if first_s != 0 and np.isnan(velocities[n, part, i]):
                    rate = slope[part, i] + quadratic[part, i] * (2 * ahead_s - first_s)
                    velocities[n, part, i] = rate
    return centre_m, rotation, velocities


@njit(cache=True, error_model="numpy")
def _fit(
    times_s: np.ndarray,
    centres_m: np.ndarray,
    rotations: np.ndarray,
    sent: np.ndarray,
    slope: np.ndarray,
    quadratic: np.ndarray,
) -> None:
    """Fill in the (2, 3) first and second divided differences of one object's pose."""
    first_s, second_s = times_s[1] - times_s[0], times_s[2] - times_s[0]
    _vector_between(rotations[0], rotations[1], slope[_ANGULAR])
    _vector_between(rotations[0], rotations[2], quadratic[_ANGULAR])
    sent_mps = 0.0
    for i in range(3):
        slope[_LINEAR, i] = centres_m[1, i] - centres_m[0, i]
        quadratic[_LINEAR, i] = centres_m[2, i] - centres_m[0, i]
        sent_mps += abs(_or_zero(sent[_LINEAR, i]))
    for part, limit in enumerate((_MAX_ACCELERATION_MPS2, _MAX_ACCELERATION_RADPS2)):
        for i in range(3):
            rate = _or_zero(sent[part, i]) if np.isnan(first_s) else slope[part, i] / first_s
            slope[part, i] = rate
            quadratic[part, i] = (quadratic[part, i] / second_s - rate) / (second_s - first_s)
        if not 2 * np.sqrt(_dot(quadratic[part], quadratic[part])) <= limit:
            quadratic[part] = 0.0
    # With fewer than three observations, the angular velocity gives the curvature.
    if np.isnan(second_s) and sent_mps > 0:
        turning, moving = slope[_ANGULAR], slope[_LINEAR]
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            quadratic[_LINEAR, i] = (turning[j] * moving[k] - turning[k] * moving[j]) / 2


@njit(cache=True, error_model="numpy")
def _vector_between(start: np.ndarray, end: np.ndarray, out: np.ndarray) -> None:
    """Fill in the rotation vector that turns `start` into `end`, by Shepperd's method (1978)."""
    xx, yy, zz = _dot(end[0], start[0]), _dot(end[1], start[1]), _dot(end[2], start[2])
    trace = xx + yy + zz
    if trace >= max(xx, yy, zz):
        w = 1 + trace
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            out[i] = _dot(end[k], start[j]) - _dot(end[j], start[k])
    else:
        i = 0 if xx >= max(yy, zz) else 1 if yy >= zz else 2
        j, k = (i + 1) % 3, (i + 2) % 3
        w = _dot(end[k], start[j]) - _dot(end[j], start[k])
        out[i] = 1 - trace + 2 * max(xx, yy, zz)
        out[j] = _dot(end[j], start[i]) + _dot(end[i], start[j])
        out[k] = _dot(end[k], start[i]) + _dot(end[i], start[k])
    length = max(np.sqrt(_dot(out, out)), 1e-30)
    for axis in range(3):
        out[axis] *= 2 * np.arctan(length / w) / length


@njit(cache=True)
def _rotation_from_vector(vector: np.ndarray, out: np.ndarray) -> None:
    """Fill in the (3, 3) rotation, by Rodrigues' formula."""
    angle = max(np.sqrt(_dot(vector, vector)), 1e-30)
    sine, versine = np.sin(angle) / angle, 2 * (np.sin(angle / 2) / angle) ** 2
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        out[i, i] = 1 - versine * (vector[j] ** 2 + vector[k] ** 2)
        out[i, j] = versine * vector[i] * vector[j] - sine * vector[k]
        out[j, i] = versine * vector[i] * vector[j] + sine * vector[k]


@njit(cache=True)
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@njit(cache=True)
def _or_zero(value: float) -> float:
    return 0.0 if np.isnan(value) else value
