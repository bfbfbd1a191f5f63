"""Finds the few rays that can hit each actor, and transforms them into its unit cube."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from polecast.sensors.rays import Rays

# The cube is entered a little early, so that a face on its boundary is not behind the ray.
_HALF_CUBE = 0.501
_ANGLE_MARGIN_RAD = 1e-5
Vector = tuple[float, float, float]
# The columns of the table that `window_runs` returns.
RUN_ACTOR, RUN_BEGIN, RUN_END = range(3)


class Placement(NamedTuple):
    """The poses and sizes of A actors in the sensor's frame."""

    centre_m: np.ndarray  # (A, 3)
    rotation: np.ndarray  # (A, 3, 3) each actor's axes as columns
    size_m: np.ndarray  # (A, 3)
    # Motion during the sweep; zero where the world stands still.
    velocity_mps: np.ndarray  # (A, 3) along the actor's own axes
    yaw_rate_radps: np.ndarray  # (A,)

    @classmethod
    def still(cls, centre_m: np.ndarray, rotation: np.ndarray, size_m: np.ndarray) -> "Placement":
        return cls(centre_m, rotation, size_m, 0 * centre_m, np.zeros(len(centre_m)))


class Candidates(NamedTuple):
    """C pairs of a ray and an actor whose box it enters. Actor a has starts[a]:starts[a + 1]."""

    starts: np.ndarray  # (A + 1,)
    ray: np.ndarray  # (C,) int32
    entry_m: np.ndarray  # (C,) float32 range at which the ray enters the box
    origins: np.ndarray  # (C, 3) float32: that point, in the unit cube
    directions: np.ndarray  # (C, 3) float32: a metre along the ray, in the unit cube


@njit(cache=True, error_model="numpy", forceinline=True)
def _window(
    rays: Rays, centre: Vector, rotation: tuple[Vector, ...], half: Vector
) -> tuple[int, int, int, int]:
    """Return the first row, last row, first column and column count of the cells over a box."""
    bearing, level = np.arctan2(centre[1], centre[0]), np.sqrt(centre[0] ** 2 + centre[1] ** 2)
    ux, uy = (centre[0] / level, centre[1] / level) if level > 0 else (1.0, 0.0)
    left, right, rise, fall = -np.inf, np.inf, -np.inf, np.inf
    top, bottom, nearest, furthest = -np.inf, np.inf, np.inf, 0.0
    for corner in range(8):
        x, y, z = centre[0], centre[1], centre[2]
        for axis in range(3):
            step = half[axis] if corner >> axis & 1 else -half[axis]
            x = x + step * rotation[0][axis]
            y = y + step * rotation[1][axis]
            z = z + step * rotation[2][axis]
        ahead, aside = x * ux + y * uy, y * ux - x * uy
        # Ratios of two linear functions are extreme at corners; angles of elevation are not.
        left, right = max(left, aside / ahead), min(right, aside / ahead)
        rise, fall = max(rise, z / ahead), min(fall, z / ahead)
        top, bottom = max(top, z), min(bottom, z)
        nearest, furthest = min(nearest, ahead), max(furthest, np.sqrt(x * x + y * y))
    if nearest > 1e-6:
        shrink = 1 / np.sqrt(1 + max(left, -right) ** 2)
        high, low = np.arctan(max(rise, rise * shrink)), np.arctan(min(fall, fall * shrink))
        per_rad = rays.columns / (2 * np.pi)
        first = int(np.floor((bearing + np.arctan(right) - _ANGLE_MARGIN_RAD + np.pi) * per_rad))
        last = int(np.floor((bearing + np.arctan(left) + _ANGLE_MARGIN_RAD + np.pi) * per_rad))
    else:  # the box may surround the axis of spin
        high = np.pi / 2 if top >= 0 else np.arctan2(top, furthest)
        low = -np.pi / 2 if bottom <= 0 else np.arctan2(bottom, furthest)
        first, last = 0, rays.columns - 1
    first_row = int(np.floor((low - _ANGLE_MARGIN_RAD - rays.lowest_rad) / rays.row_rad))
    last_row = int(np.floor((high + _ANGLE_MARGIN_RAD - rays.lowest_rad) / rays.row_rad))
    return (
        max(first_row, 0),
        min(last_row, rays.rows - 1),
        first % rays.columns,
        min(last - first + 1, rays.columns),
    )


@njit(cache=True, forceinline=True)
def _footprint_m(rays: Rays, actors: Placement, a: int, sweep_s: float) -> float:
    """Return a radius that no beam exceeds at an actor."""
    if rays.radius_rad == 0:
        return 0.0
    furthest_m = rays.origin_radius_m
    for vectors, scale in (
        (actors.centre_m, 1.0),
        (actors.size_m, 0.5),
        (actors.velocity_mps, sweep_s),
    ):
        furthest_m += scale * np.sqrt(vectors[a, 0] ** 2 + vectors[a, 1] ** 2 + vectors[a, 2] ** 2)
    return rays.radius_rad * furthest_m


@njit(cache=True, error_model="numpy")
def window_runs(rays: Rays, actors: Placement, sweep_s: float) -> np.ndarray:
    """Return (K, 3) runs: an actor, and the begin and end of its rays in `rays.order`."""
    runs = np.empty((len(actors.size_m) * rays.rows * 2, 3), np.int32)
    count = 0
    for a in range(len(actors.size_m)):
        length, width, height = actors.size_m[a, 0], actors.size_m[a, 1], actors.size_m[a, 2]
        margin_m = rays.origin_radius_m + _footprint_m(rays, actors, a, sweep_s)
        if sweep_s > 0:
            margin_m += sweep_s * abs(actors.yaw_rate_radps[a]) * np.hypot(length, width) / 2
        half = (
            length * _HALF_CUBE + sweep_s * abs(actors.velocity_mps[a, 0]) + margin_m,
            width * _HALF_CUBE + sweep_s * abs(actors.velocity_mps[a, 1]) + margin_m,
            height * _HALF_CUBE + sweep_s * abs(actors.velocity_mps[a, 2]) + margin_m,
        )
        centre = actors.centre_m[a, 0], actors.centre_m[a, 1], actors.centre_m[a, 2]
        first_row, last_row, first, columns = _window(rays, centre, rows(actors.rotation, a), half)
        wrapped = max(first + columns - rays.columns, 0)  # columns beyond the seam
        for row in range(first_row, last_row + 1):
            for begin, end in ((first, first + columns - wrapped), (0, wrapped)):
                runs[count, RUN_ACTOR] = a
                runs[count, RUN_BEGIN] = rays.starts[row * rays.columns + begin]
                runs[count, RUN_END] = rays.starts[row * rays.columns + end]
                count += runs[count, RUN_END] > runs[count, RUN_BEGIN]
    return runs[:count]


@njit(cache=True)
def run_starts(runs: np.ndarray, actor_count: int) -> np.ndarray:
    """Return (A + 1,) starts, where actor a has the runs starts[a]:starts[a + 1]."""
    starts = np.zeros(actor_count + 1, np.int64)
    for run in range(len(runs)):
        starts[runs[run, RUN_ACTOR] + 1] += 1
    return np.cumsum(starts)


@njit(cache=True, inline="always")
def rows(rotations: np.ndarray, a: int) -> tuple[Vector, ...]:
    """Return rotation matrix `a` as tuples of its rows, which compiled code keeps in registers."""
    r = rotations
    return (
        (r[a, 0, 0], r[a, 0, 1], r[a, 0, 2]),
        (r[a, 1, 0], r[a, 1, 1], r[a, 1, 2]),
        (r[a, 2, 0], r[a, 2, 1], r[a, 2, 2]),
    )


@njit(cache=True, inline="always")
def rotated(r: tuple[Vector, ...], x: Any, y: Any, z: Any) -> tuple[Any, ...]:
    """Multiply a vector, or lanes of vectors, by the rotation `r`."""
    return (
        r[0][0] * x + r[0][1] * y + r[0][2] * z,
        r[1][0] * x + r[1][1] * y + r[1][2] * z,
        r[2][0] * x + r[2][1] * y + r[2][2] * z,
    )


@njit(cache=True, inline="always")
def rotated_back(r: tuple[Vector, ...], x: Any, y: Any, z: Any) -> tuple[Any, ...]:
    """Multiply a vector, or lanes of vectors, by the inverse of the rotation `r`."""
    return (
        r[0][0] * x + r[1][0] * y + r[2][0] * z,
        r[0][1] * x + r[1][1] * y + r[2][1] * z,
        r[0][2] * x + r[1][2] * y + r[2][2] * z,
    )


@njit(cache=True, inline="always")
def _slab(origin: float, direction: float, half_width: float) -> tuple[float, float]:
    """Return where a ray enters and leaves the cube along one axis (Kay and Kajiya, 1986)."""
    per_unit = 1 / (direction + 1e-300)
    middle, half = -origin * per_unit, half_width * abs(per_unit)
    return middle - half, middle + half


@njit(cache=True, error_model="numpy", fastmath={"nnan", "nsz"})
def find_candidates(rays: Rays, actors: Placement, sweep_s: float) -> Candidates:
    """Find the rays that enter each actor's box, grown by a beam's radius, by the slab test.

    `sweep_s` is the time for which the actors move: the duration of the sweep, or 0.
    """
    runs = window_runs(rays, actors, sweep_s)
    most = int((runs[:, RUN_END] - runs[:, RUN_BEGIN]).sum())
    ray, entry_m = np.empty(most, np.int32), np.empty(most, np.float32)
    origins, directions = np.empty((most, 3), np.float32), np.empty((most, 3), np.float32)
    starts = np.zeros(len(actors.size_m) + 1, np.int64)
    order, ray_directions, time_s = rays.order.view(np.uint32), rays.directions, rays.time_s
    ray_origins_m, has_origins = rays.origins_m, len(rays.origins_m) > 0
    margins_m = [_footprint_m(rays, actors, a, sweep_s) for a in range(len(actors.size_m))]
    count = np.uint64(0)  # unsigned indices spare the check for negative ones
    for run in range(len(runs)):
        a = runs[run, RUN_ACTOR]
        (r00, r01, r02), (r10, r11, r12), (r20, r21, r22) = rows(actors.rotation, a)
        cx, cy, cz = actors.centre_m[a, 0], actors.centre_m[a, 1], actors.centre_m[a, 2]
        vx, vy, vz = actors.velocity_mps[a, 0], actors.velocity_mps[a, 1], actors.velocity_mps[a, 2]
        sx, sy, sz = 1 / actors.size_m[a, 0], 1 / actors.size_m[a, 1], 1 / actors.size_m[a, 2]
        margin_m = margins_m[a]
        hx, hy, hz = (
            _HALF_CUBE + margin_m * sx,
            _HALF_CUBE + margin_m * sy,
            _HALF_CUBE + margin_m * sz,
        )
        yaw_rate, before = actors.yaw_rate_radps[a], count
        for k in range(np.uint64(runs[run, RUN_BEGIN]), np.uint64(runs[run, RUN_END])):
            i = order[k]
            x, y, z = ray_directions[i, 0], ray_directions[i, 1], ray_directions[i, 2]
            dx, ox = x * r00 + y * r10 + z * r20, -(cx * r00 + cy * r10 + cz * r20)
            dy, oy = x * r01 + y * r11 + z * r21, -(cx * r01 + cy * r11 + cz * r21)
            dz, oz = x * r02 + y * r12 + z * r22, -(cx * r02 + cy * r12 + cz * r22)
            if has_origins:
                x, y, z = ray_origins_m[i, 0], ray_origins_m[i, 1], ray_origins_m[i, 2]
                ox += x * r00 + y * r10 + z * r20
                oy += x * r01 + y * r11 + z * r21
                oz += x * r02 + y * r12 + z * r22
            if sweep_s > 0:  # meet the actor where it is when this ray fires
                t = time_s[i]
                ox, oy, oz = ox - vx * t, oy - vy * t, oz - vz * t
                cos, sin = np.cos(yaw_rate * t), np.sin(yaw_rate * t)
                ox, oy = cos * ox + sin * oy, cos * oy - sin * ox
                dx, dy = cos * dx + sin * dy, cos * dy - sin * dx
            ox, oy, oz, dx, dy, dz = ox * sx, oy * sy, oz * sz, dx * sx, dy * sy, dz * sz
            (x0, x1), (y0, y1), (z0, z1) = _slab(ox, dx, hx), _slab(oy, dy, hy), _slab(oz, dz, hz)
            enter = max(max(x0, y0), max(z0, 0.0))
            if enter <= min(x1, min(y1, z1)):
                ray[count], entry_m[count] = i, enter
                origins[count, 0], directions[count, 0] = ox + enter * dx, dx
                origins[count, 1], directions[count, 1] = oy + enter * dy, dy
                origins[count, 2], directions[count, 2] = oz + enter * dz, dz
                count += np.uint64(1)
        starts[a + 1] += count - before
    n = np.int64(count)
    return Candidates(np.cumsum(starts), ray[:n], entry_m[:n], origins[:n], directions[:n])
