"""Computes a surface's colour under the sun and the sky. docs/cameras.md states the model."""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.scenarios.materials import PAINTS, Material
from polecast.scenarios.schema import Weather

_LINEAR = ((np.arange(256) / 255) ** 2.2).astype(np.float32)
# From light to a pixel's value. Highlights roll off, and do not clip.
_BRIGHTEST, _LEVELS = 4, 4096
_LIGHT = np.arange(_BRIGHTEST * _LEVELS + 1) / _LEVELS
_ROLLED = _LIGHT.clip(0, 0.6) + 0.4 * (_LIGHT - 0.6).clip(0) / ((_LIGHT - 0.6).clip(0) + 0.3)
_ENCODED = np.round(255 * _ROLLED ** (1 / 2.2)).astype(np.uint8)
_GLOSS = np.zeros(len(Material), np.float32)
_GLOSS[[Material.GLASS, Material.CLEAR_GLASS, Material.METAL]] = 1.0, 1.0, 0.2
_GLOSS[list(PAINTS)] = 0.55
_MOTTLE = np.zeros(len(Material), np.float32)
_MOTTLE[[Material.ASPHALT, Material.CONCRETE, Material.LANE_PAINT]] = 0.3, 0.2, 0.2
_MOTTLE[[Material.GRASS, Material.FOLIAGE, Material.WALL]] = 0.6, 0.6, 0.12
_CLEAR_AIR_M = 6000.0


class Light(NamedTuple):
    """The sunlight, sky light and haze of a scene."""

    to_sun: np.ndarray  # (3,) in the world
    sun: float  # 0 is overcast
    ambient: float
    haze_per_m: float


def daylight(weather: Weather) -> Light:
    """Return the light in this weather. Rain or fog makes the sky overcast."""
    up, around = np.radians([weather.sun_elevation_deg, weather.sun_azimuth_deg])
    is_clear = weather.sunshine and not (weather.rain_mm_per_h or weather.fog_visibility_m)
    return Light(
        np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]),
        0.95 * is_clear,
        0.55 if is_clear else 1.0,
        np.log(20) / (weather.fog_visibility_m or _CLEAR_AIR_M),
    )


@njit(cache=True, inline="always")
def _sky(up: float, sun: float) -> tuple[float, float, float]:
    """Return the sky's colour for a ray that rises by `up`, or the road's below the horizon."""
    if up < 0:
        grey = 0.1 + 0.5 * max(1 + 8 * up, 0.0)
        return grey, grey, grey
    blue = min(2.2 * up, 1.0) * sun
    return 0.68 - 0.5 * blue, 0.73 - 0.35 * blue, 0.8 - 0.02 * blue


@njit(cache=True, inline="always")
def _lattice(x: float, y: float) -> float:
    """Return value noise from -1 to 1. It is fixed to the ground, so all cameras agree."""
    i, j, total = int(np.floor(x)), int(np.floor(y)), 0.0
    for di in range(2):
        for dj in range(2):
            bits = ((i + di) * 374761393 + (j + dj) * 668265263) & 0xFFFFFFFF
            bits = ((bits ^ (bits >> 13)) * 1274126177) >> 16 & 0xFFFF
            total += bits * (1 - abs(x - i - di)) * (1 - abs(y - j - dj))
    return total / 32768 - 1


@njit(cache=True, fastmath=True)
def shade(
    light: Light,
    origin_m: np.ndarray,
    directions: np.ndarray,
    range_m: np.ndarray,
    normal: np.ndarray,
    material: np.ndarray,
    colour: np.ndarray,
    sunlit: np.ndarray,
    openness: np.ndarray,
) -> np.ndarray:
    """Return (N, 3) uint8 colours for world-frame rays and normals. A zero normal is the sky."""
    out = np.empty((len(directions), 3), np.uint8)
    sx, sy, sz = light.to_sun[0], light.to_sun[1], light.to_sun[2]
    haze = _sky(0.0, light.sun)
    for i in range(len(directions)):
        dx, dy, dz = directions[i, 0], directions[i, 1], directions[i, 2]
        nx, ny, nz = normal[i, 0], normal[i, 1], normal[i, 2]
        if nx == 0 and ny == 0 and nz == 0:
            clear = np.exp(-light.haze_per_m * 150)
            seen, diffuse, mirrored, glint = _sky(max(dz, 0.0), light.sun), 0.0, 1.0, 0.0
        else:
            clear, facing = np.exp(-light.haze_per_m * range_m[i]), -(dx * nx + dy * ny + dz * nz)
            direct = light.sun * sunlit[i] * max(nx * sx + ny * sy + nz * sz, 0.0)
            diffuse = light.ambient * (0.68 + 0.32 * nz) * openness[i] + direct
            if _MOTTLE[material[i]]:
                z = origin_m[2] + dz * range_m[i]
                x, y = origin_m[0] + dx * range_m[i] + z, origin_m[1] + dy * range_m[i] - z
                fine = _lattice(9 * x, 9 * y) * 12 / (12 + range_m[i])
                diffuse *= 1 + _MOTTLE[material[i]] * (0.4 * _lattice(x / 3, y / 3) + 0.6 * fine)
            rx, ry, rz = dx + 2 * facing * nx, dy + 2 * facing * ny, dz + 2 * facing * nz
            seen = _sky(rz, light.sun)
            mirrored = _GLOSS[material[i]] * (0.07 + 0.6 * (1 - facing) ** 4) * openness[i]
            aim = rx * sx + ry * sy + rz * sz
            glint = _GLOSS[material[i]] * aim**64 if direct > 0 and aim > 0.85 else 0.0
        for c in range(3):
            value = (
                _LINEAR[colour[i, c]] * diffuse * (1 - mirrored) + seen[c] * mirrored + glint / 2
            )
            value = value * clear + haze[c] * (1 - clear)
            out[i, c] = _ENCODED[np.uint32(min(max(value, 0.0), _BRIGHTEST) * _LEVELS)]
    return out
