"""Keeps the footprints of road users from overlapping.

SUMO keeps road users apart along lanes, but a bus that cuts a corner or two people who meet on a
crossing can overlap. A small sidestep fixes that without removing anyone. Overlaps are found with
the separating axis theorem.
"""

import numpy as np
from numba import njit

_CLEARANCE_M = 0.06
_LOOKAHEAD_S = 0.5
_SIDESTEP_MPS = 1.4
_MAX_ITERATIONS = 500


@njit(cache=True)
def _gap(
    dx: float, dy: float, yaw_a: float, a: np.ndarray, yaw_b: float, b: np.ndarray
) -> tuple[float, float, float]:
    """The widest gap along any side's normal (negative: overlap), and that normal from a to b."""
    c, s = abs(np.cos(yaw_a - yaw_b)), abs(np.sin(yaw_a - yaw_b))
    best = (-np.inf, 0.0, 0.0)
    for angle, reach in (
        (yaw_a, a[0] + c * b[0] + s * b[1]),
        (yaw_a + np.pi / 2, a[1] + s * b[0] + c * b[1]),
        (yaw_b, b[0] + c * a[0] + s * a[1]),
        (yaw_b + np.pi / 2, b[1] + s * a[0] + c * a[1]),
    ):
        nx, ny = np.cos(angle), np.sin(angle)
        along = dx * nx + dy * ny
        if abs(along) - reach > best[0]:
            sign = 1.0 if along >= 0 else -1.0
            best = (abs(along) - reach, sign * nx, sign * ny)
    return best


@njit(cache=True)
def _push(xy_m: np.ndarray, half_m: np.ndarray, i: int, j: int, dx: float, dy: float) -> None:
    """Move j by (dx, dy) relative to i. The smaller of the two gives way the most."""
    bulk_i, bulk_j = (half_m[i, 0] * half_m[i, 1]) ** 2, (half_m[j, 0] * half_m[j, 1]) ** 2
    share = bulk_i / (bulk_i + bulk_j)
    xy_m[j, 0] += share * dx
    xy_m[j, 1] += share * dy
    xy_m[i, 0] -= (1 - share) * dx
    xy_m[i, 1] -= (1 - share) * dy


@njit(cache=True)
def separate(
    xy_m: np.ndarray,
    yaw_rad: np.ndarray,
    half_m: np.ndarray,
    velocity_mps: np.ndarray,
    step_s: float,
) -> None:
    """Move the (N, 2) centres, in place, until no footprints of these half sizes touch."""
    radius_m = np.hypot(half_m[:, 0], half_m[:, 1]) + _CLEARANCE_M
    # Road users that are about to meet step aside, so that they do not push each other along.
    for i in range(len(xy_m)):
        for j in range(i):
            vx = velocity_mps[j, 0] - velocity_mps[i, 0]
            vy = velocity_mps[j, 1] - velocity_mps[i, 1]
            dx = xy_m[j, 0] - xy_m[i, 0] + vx * _LOOKAHEAD_S
            dy = xy_m[j, 1] - xy_m[i, 1] + vy * _LOOKAHEAD_S
            if dx * dx + dy * dy > (radius_m[i] + radius_m[j]) ** 2:
                continue
            speed = np.hypot(vx, vy)
            gap = _gap(dx, dy, yaw_rad[i], half_m[i], yaw_rad[j], half_m[j])[0]
            if gap < _CLEARANCE_M and speed > 0.2:
                step = min(_SIDESTEP_MPS * step_s, _CLEARANCE_M - gap) / speed
                step *= 1.0 if vx * dy - vy * dx >= 0 else -1.0
                _push(xy_m, half_m, i, j, -vy * step, vx * step)
    for _ in range(_MAX_ITERATIONS):
        settled = True
        for i in range(len(xy_m)):
            for j in range(i):
                dx, dy = xy_m[j, 0] - xy_m[i, 0], xy_m[j, 1] - xy_m[i, 1]
                if dx * dx + dy * dy > (radius_m[i] + radius_m[j]) ** 2:
                    continue
                gap, nx, ny = _gap(dx, dy, yaw_rad[i], half_m[i], yaw_rad[j], half_m[j])
                if gap < _CLEARANCE_M / 2:
                    _push(xy_m, half_m, i, j, nx * (_CLEARANCE_M - gap), ny * (_CLEARANCE_M - gap))
                    settled = False
        if settled:
            return
