"""Computes a surface's colour under the sun and the sky. docs/cameras.md states the model."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from polecast.core.raycasting.lanes import (
    LANES,
    convert,
    gather,
    load,
    mask_of,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from polecast.scenarios.materials import PAINTS, Material
from polecast.scenarios.schema import Weather
from polecast.sensors.camera.packets import load_vectors
from polecast.sensors.culling import rotated, rows

LINEAR = ((np.arange(256) / 255) ** 2.2).astype(np.float32)
# From light to a pixel's value. Highlights roll off, and do not clip.
_BRIGHTEST, _LEVELS = 4, 4096
_LIGHT = np.arange(_BRIGHTEST * _LEVELS + 1) / _LEVELS
_ROLLED = _LIGHT.clip(0, 0.6) + 0.4 * (_LIGHT - 0.6).clip(0) / ((_LIGHT - 0.6).clip(0) + 0.3)
_ENCODED = np.round(255 * _ROLLED ** (1 / 2.2)).astype(np.uint8)
GLOSS = np.zeros(len(Material), np.float32)
GLOSS[[Material.GLASS, Material.CLEAR_GLASS, Material.METAL]] = 1.0, 1.0, 0.2
GLOSS[list(PAINTS)] = 0.55
_MOTTLE = np.zeros(len(Material), np.float32)
_MOTTLE[[Material.ASPHALT, Material.CONCRETE, Material.LANE_PAINT]] = 0.3, 0.2, 0.2
_MOTTLE[[Material.GRASS, Material.FOLIAGE, Material.WALL]] = 0.6, 0.6, 0.12
_CLEAR_AIR_M, _SKY_M = 6000.0, 150.0
_TINTS = {"day": (1, 1, 1), "dusk": (0.42, 0.33, 0.36), "night": (0.045, 0.05, 0.075)}
# The rows of a (K, SURFACE_ROWS, 16) table of surfaces. Normals are in the world frame.
NORMAL, ALBEDO, GLOSSINESS, OPENNESS, SURFACE_ROWS = 0, 3, 6, 7, 8


class Light(NamedTuple):
    """The sunlight, sky light and haze of a scene."""

    to_sun: np.ndarray  # (3,) in the world
    sun: float  # 0 is overcast
    ambient: float
    haze_per_m: float
    tint: np.ndarray  # (3,) float32 share of the daylight that is left, by colour


def daylight(weather: Weather) -> Light:
    """Return the light in this weather. Rain, fog, dusk and night hide the sun."""
    up, around = np.radians([weather.sun_elevation_deg, weather.sun_azimuth_deg])
    is_clear = weather.sunshine and not (weather.rain_mm_per_h or weather.fog_visibility_m)
    is_clear &= weather.time_of_day in (None, "day")
    return Light(
        np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]),
        0.95 * is_clear,
        0.55 if is_clear else 1.0,
        np.log(20) / (weather.fog_visibility_m or _CLEAR_AIR_M),
        np.array(_TINTS[weather.time_of_day or "day"], np.float32),
    )


@njit(inline="always")
def _sky(up: Any, sun: float) -> tuple[Any, Any, Any]:
    """Return the sky's colour for rays that rise by `up`, or the road's below the horizon."""
    grey, blue = 0.1 + 0.5 * maximum(1 + 8 * up, 0), minimum(2.2 * up, 1) * sun
    return (
        where(up < 0, grey, 0.68 - 0.5 * blue),
        where(up < 0, grey, 0.73 - 0.35 * blue),
        where(up < 0, grey, 0.8 - 0.02 * blue),
    )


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


@njit(cache=True)
def static_surfaces(
    points_m: np.ndarray,
    range_m: np.ndarray,
    normal: np.ndarray,
    material: np.ndarray,
    colour: np.ndarray,
) -> np.ndarray:
    """Return the table for `shade`, from flat arrays of the static scene in the world frame."""
    table = np.empty((len(range_m) // LANES, SURFACE_ROWS, LANES), np.float32)
    for i in range(len(range_m)):
        p, lane, mottle = i // LANES, i % LANES, 1.0
        if _MOTTLE[material[i]] and range_m[i] < np.inf:
            x, y = points_m[i, 0] + points_m[i, 2], points_m[i, 1] - points_m[i, 2]
            fine = _lattice(9 * x, 9 * y) * 12 / (12 + range_m[i])
            mottle += _MOTTLE[material[i]] * (0.4 * _lattice(x / 3, y / 3) + 0.6 * fine)
        for axis in range(3):
            table[p, NORMAL + axis, lane] = normal[i, axis]
            table[p, ALBEDO + axis, lane] = LINEAR[colour[i, axis]] * mottle
        table[p, GLOSSINESS, lane], table[p, OPENNESS, lane] = GLOSS[material[i]], 1
    return table


@njit(inline="always")
def _transmitted(optical_depth: Any) -> Any:
    """Return exp(-optical_depth), to a thousandth."""
    t = minimum(optical_depth, 20) * 0.125
    share = 1 / (1 + t * (1 + t * (0.5 + t * (1 / 6))))
    for _ in range(3):
        share = share * share
    return share


@njit(cache=True, error_model="numpy", nogil=True)
def shade(
    light: Light,
    world_from_mount: np.ndarray,
    rays: tuple[np.ndarray, np.ndarray],
    chosen: np.ndarray,
    surfaces: np.ndarray,
    sunlit: np.ndarray,
) -> np.ndarray:
    """Return (K, 16) packed colours for K `chosen` packets, their surfaces and their sunlit bits.

    `rays` is the directions and the ranges of all packets. An infinite range is the sky.
    """
    (directions, ranges_m), out = rays, np.empty((len(chosen), LANES), np.int32)
    sx, sy, sz = light.to_sun[0], light.to_sun[1], light.to_sun[2]
    camera, haze = rows(world_from_mount.reshape(1, 4, 4), 0), _sky(splat(np.float32(0)), light.sun)
    for k, p in enumerate(chosen):
        at, range_m = k * SURFACE_ROWS * LANES, load(ranges_m, p * LANES)
        dx, dy, dz = load_vectors(directions, p)
        dx, dy, dz = rotated(camera, dx, dy, dz)
        nx, ny, nz = (
            _row(surfaces, at, NORMAL),
            _row(surfaces, at, NORMAL + 1),
            _row(surfaces, at, NORMAL + 2),
        )
        gloss, openness = _row(surfaces, at, GLOSSINESS), _row(surfaces, at, OPENNESS)
        is_surface, facing = range_m < np.inf, 0 - (dx * nx + dy * ny + dz * nz)
        direct = where(mask_of(sunlit[k]), light.sun * maximum(nx * sx + ny * sy + nz * sz, 0), 0)
        diffuse = light.ambient * (0.68 + 0.32 * nz) * openness + direct
        rx, ry, rz = dx + 2 * facing * nx, dy + 2 * facing * ny, dz + 2 * facing * nz
        seen = _sky(where(is_surface, rz, maximum(dz, 0)), light.sun)
        grazing = (1 - facing) * (1 - facing)
        mirrored = where(is_surface, gloss * (0.07 + 0.6 * grazing * grazing) * openness, 1)
        aim = maximum(rx * sx + ry * sy + rz * sz, 0.5)
        for _ in range(6):
            aim = aim * aim
        glint = where(direct > 0, 0.5 * gloss * aim, 0)
        clear = _transmitted(light.haze_per_m * where(is_surface, range_m, _SKY_M))
        packed = splat(np.int32(0))
        for c in range(3):
            value = _row(surfaces, at, ALBEDO + c) * diffuse * (1 - mirrored)
            value = (value + seen[c] * mirrored + glint) * clear + haze[c] * (1 - clear)
            level = convert(
                minimum(maximum(value * light.tint[c], 0), _BRIGHTEST) * _LEVELS, np.int32
            )
            packed = packed + convert(gather(_ENCODED, level), np.int32) * (1 << 8 * c)
        store(out, k * LANES, packed)
    return out


@njit(inline="always")
def _row(surfaces: np.ndarray, at: int, row: int) -> Any:
    return load(surfaces, at + row * LANES)


def unpacked(colour: np.ndarray) -> np.ndarray:
    """Return a view of packed colours as red, green and blue, along a new last axis."""
    return colour.view(np.uint8).reshape(*colour.shape, 4)[..., :3]
