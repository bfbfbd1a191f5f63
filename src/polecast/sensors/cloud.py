"""Builds a point cloud, with lost returns and noise, in one pass over the rays."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.sensors.echoes import CHANCE, INTENSITY, NOISE, RANGE, Response
from polecast.sensors.rays import Rays

# A normal variate is one of these quantiles, picked by 13 random bits.
_NORMAL = np.array([NormalDist().inv_cdf((k + 0.5) / 8192) for k in range(8192)], np.float32)
_BLOCK = 256
_INTENSITY_NOISE = 0.05
# Drops and fog scatter light back from this far beyond the minimum range, on average.
_SPRAY_DEPTH_M = 3.0
_SPRAY_INTENSITY = 0.01
# More than float32 points and six-decimal labels can disagree by, out to 500 m.
_INSIDE_M = 5e-5


class Foreground(NamedTuple):
    """The H echoes that take the place of the background's in one frame."""

    row_of_ray: np.ndarray  # (R,) int32, or -1 for the background
    table: np.ndarray  # (H, 4) with the columns of `echoes`
    actor: np.ndarray  # (H,) int32 index into the boxes, or -1


@njit(cache=True, inline="always")
def _random_bits(key: np.uint64, counter: int) -> np.uint64:
    """Return 64 bits by SplitMix64 (Steele, Lea and Flood, 2014), independently for each ray."""
    z = key + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@njit(cache=True, inline="always")
def _field(bits: np.uint64, start: int, width: int) -> np.uint32:
    return np.uint32((bits >> np.uint64(start)) & np.uint64((1 << width) - 1))


@njit(cache=True, inline="always")
def _uniform(bits: np.uint64, start: int) -> np.float32:
    return np.float32(np.int32(_field(bits, start, 24))) * np.float32(2.0**-24)


@njit(cache=True)
def _spray_m(bits: np.uint64, extinction_per_m: float, reach_m: tuple[float, float]) -> np.float32:
    """Return the range of a false return from rain or fog, or infinity if there is none."""
    if _uniform(bits, 0) < min(extinction_per_m, 0.2):
        range_m = reach_m[0] - _SPRAY_DEPTH_M * np.log(1 - _uniform(bits, 24))
        if range_m <= reach_m[1]:
            return np.float32(range_m)
    return np.float32(np.inf)


@njit(cache=True, inline="always")
def is_detected(key: np.uint64, draw: int, chance: float) -> bool:
    """Return True with this chance, independently for each key and number of the draw."""
    return bool(_uniform(_random_bits(key, draw), 0) < chance)


@njit(cache=True)
def is_returned(
    key: np.uint64,
    ray: int,
    range_m: float,
    chance: float,
    extinction_per_m: float,
    reach_m: tuple[float, float],
) -> bool:
    """Return whether `measure` would keep this ray's return from this surface."""
    if (
        extinction_per_m > 0
        and _spray_m(_random_bits(~key, ray), extinction_per_m, reach_m) < range_m
    ):
        return False
    return is_detected(key, ray, chance)


@njit(cache=True)
def measure(
    points: np.ndarray,
    rays: Rays,
    background: np.ndarray,
    in_front: Foreground,
    ids: np.ndarray,
    sensor: Response,
    key: np.uint64,
    return_number: int | None,
) -> tuple[int, np.ndarray]:
    """Fill `points` from its start. Return the number of points, and the number on each actor.

    `background` has a row of `echoes` for each ray. `return_number` is None if the points have no
    such field.
    """
    # The loop is compiled apart for each None, so that what a sensor lacks costs it nothing.
    tables = background, in_front, ids
    if len(rays.origins_m):
        return _measure(points, rays, tables, sensor, key, return_number, rays.origins_m)
    return _measure(points, rays, tables, sensor, key, return_number, None)


@njit(cache=True, error_model="numpy")
def _measure(
    points: np.ndarray,
    rays: Rays,
    tables: tuple[np.ndarray, Foreground, np.ndarray],
    sensor: Response,
    key: np.uint64,
    return_number: int | None,
    origins_m: np.ndarray | None,
) -> tuple[int, np.ndarray]:
    background, (nearest, foreground, actor_of_hit), ids = tables
    returns = np.zeros(len(ids), np.int64)
    speckle = np.float32(0.0 if sensor.ideal or sensor.lgsvl_intensity else _INTENSITY_NOISE)
    has_spray = sensor.extinction_per_m > 0 and not sensor.ideal
    directions, ring, time_s = rays.directions, rays.ring, rays.time_s
    # Random bits are drawn for a block of rays at once, in a loop that the compiler vectorises.
    bits = np.empty(_BLOCK, np.uint64)
    count = np.uint64(0)
    for first in range(0, len(nearest), _BLOCK):
        for k in range(_BLOCK):
            bits[k] = _random_bits(key, first + k)
        for k in range(min(_BLOCK, len(nearest) - first)):
            i = np.uint64(first + k)
            if nearest[i] < 0:
                actor = -1
                range_m, noise_m, intensity, chance = (
                    background[i, RANGE],
                    background[i, NOISE],
                    background[i, INTENSITY],
                    background[i, CHANCE],
                )
            else:
                h = np.uint64(nearest[i])
                actor = actor_of_hit[h]
                range_m, noise_m, intensity, chance = (
                    foreground[h, RANGE],
                    foreground[h, NOISE],
                    foreground[h, INTENSITY],
                    foreground[h, CHANCE],
                )
            if has_spray:
                spray_m = _spray_m(_random_bits(~key, i), sensor.extinction_per_m, sensor.reach_m)
                if spray_m < range_m:
                    actor, range_m, noise_m = -1, spray_m, np.float32(0)
                    intensity, chance = np.float32(_SPRAY_INTENSITY), np.float32(1)
            if chance == 0:
                continue
            kept = _uniform(bits[k], 0) < chance
            range_m += noise_m * _NORMAL[_field(bits[k], 24, 13)]
            intensity += intensity * speckle * _NORMAL[_field(bits[k], 37, 13)]
            # A lost return is written too, and then overwritten: that is faster than a branch.
            point = points[count]
            point.x = directions[i, 0] * range_m
            point.y = directions[i, 1] * range_m
            point.z = directions[i, 2] * range_m
            if origins_m is not None:
                point.x += origins_m[i, 0]
                point.y += origins_m[i, 1]
                point.z += origins_m[i, 2]
            if return_number is not None:
                point.return_number = return_number
            point.intensity = min(intensity, np.float32(1))
            point.ring = ring[i]
            point.time = time_s[i]
            point.instance = 0
            if actor >= 0:
                point.instance = ids[actor]
                returns[actor] += kept
            count += np.uint64(kept)
    return int(count), returns.astype(np.float64)


@njit(cache=True)
def pull_inside(
    points: np.ndarray,
    ids: np.ndarray,
    centre_m: np.ndarray,
    rotation: np.ndarray,
    size_m: np.ndarray,
) -> None:
    """Move returns on a box's face slightly inward, so that rounding cannot put them outside."""
    a = 0
    for k in range(len(points)):
        point = points[k]
        if point.instance == 0:
            continue
        while ids[a] != point.instance:
            a = (a + 1) % len(ids)
        x, y, z = point.x - centre_m[a, 0], point.y - centre_m[a, 1], point.z - centre_m[a, 2]
        for axis in range(3):
            ax, ay, az = rotation[a, 0, axis], rotation[a, 1, axis], rotation[a, 2, axis]
            along = x * ax + y * ay + z * az
            excess = abs(along) - (size_m[a, axis] / 2 - _INSIDE_M)
            if 0 < excess < 4 * _INSIDE_M:
                step = np.sign(along) * excess
                x, y, z = x - step * ax, y - step * ay, z - step * az
        point.x, point.y, point.z = x + centre_m[a, 0], y + centre_m[a, 1], z + centre_m[a, 2]
