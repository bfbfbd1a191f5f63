"""Casts and shades the static scene of a fixed camera, which is done only once."""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.core.raycasting.lanes import LANES
from polecast.scenarios.materials import IS_GLASS, Material
from polecast.sensors.background import StaticScene, Surfaces, cast_background
from polecast.sensors.camera.finishes import GLASS_ALBEDO, METALLIC_OF, ROUGHNESS_OF
from polecast.sensors.camera.light import LINEAR, Light
from polecast.sensors.camera.looks import FACE_IS_TINTED, face_finishes
from polecast.sensors.camera.packets import Packets, as_bits
from polecast.sensors.camera.painter import Background
from polecast.sensors.camera.shading import (
    ALBEDO,
    METALLIC,
    NORMAL,
    OPENNESS,
    ROUGHNESS,
    SURFACE_ROWS,
    shade,
)
from polecast.sensors.camera.textured import Samples, apply_appearances

_OFF_SURFACE_M = 0.02
_MOTTLE = np.zeros(len(Material), np.float32)
_MOTTLE[[Material.ASPHALT, Material.CONCRETE, Material.LANE_PAINT]] = 0.3, 0.2, 0.2
_MOTTLE[[Material.GRASS, Material.FOLIAGE, Material.WALL]] = 0.6, 0.6, 0.12


class Street(NamedTuple):
    """The static scene in P packets, with its (P, 16) packed colours as it is and in the shade."""

    background: Background
    colour: np.ndarray
    in_shade: np.ndarray


def render_street(
    packets: Packets, scenes: list[StaticScene], world_from_mount: np.ndarray, light: Light
) -> Street:
    """Render some scenes, of which the first is the site."""
    pose, site = np.ascontiguousarray(world_from_mount), scenes[0]
    directions = packets.directions.swapaxes(1, 2).reshape(-1, 3)
    directions[packets.pixel.ravel() < 0] = 1, 0, 0
    normal = np.zeros_like(directions)
    face = np.empty(len(directions), np.int32) if site.mesh.appearances else None
    seen = cast_background(scenes, pose, directions, normal, faces=face)
    seen.range_m[packets.pixel.ravel() < 0] = np.inf
    offsets_m = directions @ pose[:3, :3].T.astype(np.float32) * seen.range_m.clip(0, 1e6)[:, None]
    is_lit = (normal @ light.to_sun.astype(np.float32) > 0) & (light.sun > 0)
    for static in scenes:
        if static.caster:
            lit = np.flatnonzero(is_lit)
            origins = offsets_m.take(lit, axis=0) + _OFF_SURFACE_M * normal.take(lit, axis=0)
            origins += (pose[:3, 3] - static.near_m).astype(np.float32)
            to_sun = np.tile(light.to_sun.astype(np.float32), (len(lit), 1))
            is_lit[lit] = static.caster.cast(origins, to_sun)[1] < 0
    points_m = offsets_m + pose[:3, 3]
    table = _surfaces(points_m, normal, seen)
    if face is not None:
        has_appearance = np.zeros(len(site.mesh.faces) + 1, bool)
        for one in site.mesh.appearances:
            has_appearance[one.faces] = True
        rays = np.flatnonzero(has_appearance[face] & (seen.range_m < np.inf))
        width_m = (
            seen.range_m[rays] * packets.ray_rad / np.sqrt(seen.cos_incidence[rays].clip(0.02))
        )
        samples = Samples(rays // LANES, rays % LANES, face[rays], points_m[rays], width_m)
        finish = face_finishes(site.mesh)[samples.face, :FACE_IS_TINTED]
        table[samples.packet, ALBEDO : ALBEDO + FACE_IS_TINTED, samples.lane] = finish
        apply_appearances(table, site.mesh, np.ones(3), samples, with_normals=True)
    range_m, sunlit = seen.range_m.reshape(-1, LANES), as_bits(is_lit)
    colour, in_shade = (
        shade(light, pose, (packets.directions, range_m), np.arange(len(bits)), table, bits)
        for bits in (sunlit, 0 * sunlit)
    )
    return Street(Background(range_m, range_m, sunlit, site), colour, in_shade)


@njit(cache=True)
def _surfaces(points_m: np.ndarray, normal: np.ndarray, seen: Surfaces) -> np.ndarray:
    """Return the table for `shade`, from flat arrays in the world frame."""
    range_m, _, materials, colour = seen
    table = np.zeros((len(range_m) // LANES, SURFACE_ROWS, LANES), np.float32)
    for i in range(len(range_m)):
        p, lane, material, mottle = i // LANES, i % LANES, materials[i], 1.0
        if _MOTTLE[material] and range_m[i] < np.inf:
            x, y = points_m[i, 0] + points_m[i, 2], points_m[i, 1] - points_m[i, 2]
            fine = _lattice(9 * x, 9 * y) * 12 / (12 + range_m[i])
            mottle += _MOTTLE[material] * (0.4 * _lattice(x / 3, y / 3) + 0.6 * fine)
        for axis in range(3):
            table[p, NORMAL + axis, lane] = normal[i, axis]
            albedo = GLASS_ALBEDO[axis] if IS_GLASS[material] else LINEAR[colour[i, axis]]
            table[p, ALBEDO + axis, lane] = albedo * mottle
        table[p, METALLIC, lane], table[p, OPENNESS, lane] = METALLIC_OF[material], 1
        table[p, ROUGHNESS, lane] = ROUGHNESS_OF[material]
    return table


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
