"""Computes a surface's colour under the sun and the sky. docs/cameras.md states the model."""

from typing import Any

import numpy as np
from numba import njit

from polecast.core.raycasting.lanes import (
    LANES,
    absolute,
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
from polecast.sensors.camera.light import ENVIRONMENT_SIDE, HORIZON, ZENITH_DROP, Light
from polecast.sensors.camera.packets import load_vectors
from polecast.sensors.culling import rotated, rows

# From light to a pixel's value. Highlights roll off, and do not clip.
_BRIGHTEST, _LEVELS = 4, 4096
_LIGHT = np.arange(_BRIGHTEST * _LEVELS + 1) / _LEVELS
_ROLLED = _LIGHT.clip(0, 0.6) + 0.4 * (_LIGHT - 0.6).clip(0) / ((_LIGHT - 0.6).clip(0) + 0.3)
_ENCODED = np.round(255 * _ROLLED ** (1 / 2.2)).astype(np.uint8)
_SKY_M = 150.0
# The rows of a (K, SURFACE_ROWS, 16) table of surfaces. Normals are in the world frame. GLOW is
# how brightly a lamp shines in the dark, and OPENNESS is the share of the sky that a point sees.
NORMAL, ALBEDO, METALLIC, ROUGHNESS, GLOW, OPENNESS, SURFACE_ROWS = 0, 3, 6, 7, 8, 9, 10
_GLOSSY = 0.055  # what paint and glass reflect straight back
_SUN_ROUGHNESS = 0.02  # the width that the sun's disc adds to any highlight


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
    camera, environment = rows(world_from_mount.reshape(1, 4, 4), 0), light.environment
    for k, p in enumerate(chosen):
        at, range_m = k * SURFACE_ROWS * LANES, load(ranges_m, p * LANES)
        dx, dy, dz = load_vectors(directions, p)
        dx, dy, dz = rotated(camera, dx, dy, dz)
        nx, ny = _row(surfaces, at, NORMAL), _row(surfaces, at, NORMAL + 1)
        nz, openness = _row(surfaces, at, NORMAL + 2), _row(surfaces, at, OPENNESS)
        metallic, roughness = _row(surfaces, at, METALLIC), _row(surfaces, at, ROUGHNESS)
        is_surface, facing = range_m < np.inf, absolute(dx * nx + dy * ny + dz * nz)
        direct = where(mask_of(sunlit[k]), light.sun * maximum(nx * sx + ny * sy + nz * sz, 0), 0)
        diffuse = light.ambient * (1 - light.from_above * (1 - nz)) * openness + direct

        # The surroundings are mirrored by Schlick's (1994) approximation of Fresnel's equations.
        rx, ry, rz = dx + 2 * facing * nx, dy + 2 * facing * ny, dz + 2 * facing * nz
        to_disc = (ENVIRONMENT_SIDE - 1) / 2 / (1.001 + absolute(rz))
        column = convert(
            minimum(maximum(rx * to_disc + ENVIRONMENT_SIDE / 2, 0), ENVIRONMENT_SIDE - 1), np.int32
        )
        row = convert(
            minimum(maximum(ry * to_disc + ENVIRONMENT_SIDE / 2, 0), ENVIRONMENT_SIDE - 1), np.int32
        )
        mirrored = gather(
            environment, where(rz < 0, row + ENVIRONMENT_SIDE, row) * ENVIRONMENT_SIDE + column
        )
        smooth, grazing = 1 - roughness, (1 - facing) * (1 - facing)
        sharp, edge = smooth * smooth, 0.75 * smooth * smooth * grazing * grazing * (1 - facing)
        # The sun's highlight follows the GGX distribution (Walter et al., 2007).
        hx, hy, hz = sx - dx, sy - dy, sz - dz
        towards, length = hx * nx + hy * ny + hz * nz, hx * hx + hy * hy + hz * hz + 1e-6
        width = roughness * roughness + _SUN_ROUGHNESS
        spread = towards * towards / length * (width * width - 1) + 1
        highlight = minimum(width * width / (spread * spread * length), 40) * direct

        clear = _transmitted(light.haze_per_m * where(is_surface, range_m, _SKY_M))
        glow, blue = (
            _row(surfaces, at, GLOW) * light.lamps,
            minimum(2.2 * maximum(dz, 0), 1) * light.sun,
        )
        packed = splat(np.int32(0))
        for c in range(3):
            albedo, seen = (
                _row(surfaces, at, ALBEDO + c),
                convert(mirrored >> 8 * c & 255, np.float32),
            )
            straight = _GLOSSY * smooth * (1 - metallic) + albedo * metallic
            reflected = straight + (1 - straight) * edge
            # A rough surface blurs what it mirrors into the light that falls on it.
            seen = seen * seen * (light.brightest / 255**2) * openness * sharp + (
                diffuse - 0.5 * direct
            ) * (1 - sharp)
            value = albedo * (1 - metallic) * diffuse * (1 - reflected) + reflected * seen
            value = where(
                is_surface, value + straight * highlight, HORIZON[c] - ZENITH_DROP[c] * blue
            )
            value = (value * light.tint[c] + albedo * glow) * clear + HORIZON[c] * light.tint[c] * (
                1 - clear
            )
            level = convert(minimum(maximum(value, 0), _BRIGHTEST) * _LEVELS, np.int32)
            packed = packed + convert(gather(_ENCODED, level), np.int32) * (1 << 8 * c)
        store(out, k * LANES, packed)
    return out


@njit(inline="always")
def _row(surfaces: np.ndarray, at: int, row: int) -> Any:
    return load(surfaces, at + row * LANES)


def unpacked(colour: np.ndarray) -> np.ndarray:
    """Return a view of packed colours as red, green and blue, along a new last axis."""
    return colour.view(np.uint8).reshape(*colour.shape, 4)[..., :3]
