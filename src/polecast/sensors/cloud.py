"""Chance, noise and packing, fused into one pass over the rays."""

from statistics import NormalDist

import numpy as np
from numba import njit

from polecast.sensors.echoes import Echoes, Response
from polecast.sensors.rays import Rays

# A normal variate is one of these quantiles, picked by 13 random bits.
_NORMAL = np.array([NormalDist().inv_cdf((k + 0.5) / 8192) for k in range(8192)], np.float32)
_INTENSITY_NOISE = 0.05
# Drops and fog scatter light back from this far beyond the least range, on average.
_SPRAY_DEPTH_M = 3.0
_SPRAY_INTENSITY = 0.01
# More than float32 points and six-decimal labels can disagree by, out to 500 m.
_INSIDE_M = 5e-5


@njit(cache=True, inline="always")
def _random_bits(key: np.uint64, counter: int) -> np.uint64:
    """SplitMix64. Each ray has its own bits, whatever happens to the other rays."""
    z = key + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@njit(cache=True, inline="always")
def _field(bits: np.uint64, start: int, width: int) -> np.uint32:
    return np.uint32((bits >> np.uint64(start)) & np.uint64((1 << width) - 1))


@njit(cache=True, error_model="numpy")
def measure(
    points: np.ndarray,
    rays: Rays,
    background: Echoes,
    foreground: Echoes,
    nearest: np.ndarray,
    actor_of_hit: np.ndarray,
    ids: np.ndarray,
    sensor: Response,
    key: np.uint64,
) -> tuple[int, np.ndarray]:
    """Fill `points` from its start. Gives how many there are, and how many each actor has."""
    returns = np.zeros(len(ids))
    spray_chance = np.float32(0.0 if sensor.ideal else min(sensor.extinction_per_m, 0.2))
    speckle = np.float32(0.0 if sensor.ideal or sensor.lgsvl_intensity else _INTENSITY_NOISE)
    unit, count = np.float32(2.0**-24), 0
    ways, ring, time_s = rays.directions, rays.ring, rays.time_s
    back_m, back_noise_m, back_intensity, back_chance = background
    fore_m, fore_noise_m, fore_intensity, fore_chance = foreground
    for i in range(len(nearest)):
        h, actor = nearest[i], -1
        if h < 0:
            range_m, noise_m, intensity, chance = (
                back_m[i],
                back_noise_m[i],
                back_intensity[i],
                back_chance[i],
            )
        else:
            range_m, noise_m, intensity, chance = (
                fore_m[h],
                fore_noise_m[h],
                fore_intensity[h],
                fore_chance[h],
            )
            actor = actor_of_hit[h]
        if spray_chance > 0:
            bits = _random_bits(~key, i)
            if np.float32(_field(bits, 0, 24)) * unit < spray_chance:
                depth_m = -_SPRAY_DEPTH_M * np.log((_field(bits, 24, 24) + 0.5) * unit)
                spray_m = np.float32(sensor.reach_m[0] + depth_m)
                if spray_m < min(range_m, sensor.reach_m[1]):
                    range_m, noise_m, actor = spray_m, np.float32(0), -1
                    intensity, chance = np.float32(_SPRAY_INTENSITY), np.float32(1)
        if chance == 0:
            continue
        bits = _random_bits(key, i)
        kept = np.float32(_field(bits, 0, 24)) * unit < chance
        range_m += noise_m * _NORMAL[_field(bits, 24, 13)]
        intensity += intensity * speckle * _NORMAL[_field(bits, 37, 13)]
        # A lost return is written too, and then overwritten: that is faster than a branch.
        point = points[count]
        point.x, point.y, point.z = ways[i, 0] * range_m, ways[i, 1] * range_m, ways[i, 2] * range_m
        point.intensity, point.ring, point.time = min(intensity, np.float32(1)), ring[i], time_s[i]
        point.instance = 0
        if actor >= 0:
            point.instance = ids[actor]
            returns[actor] += kept
        count += kept
    return count, returns


@njit(cache=True)
def pull_inside(
    points: np.ndarray,
    ids: np.ndarray,
    centre_m: np.ndarray,
    rotation: np.ndarray,
    size_m: np.ndarray,
) -> None:
    """Move returns on a box's very face just inside it, so that rounding cannot put them out."""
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
