"""Actors as a camera sees them before any background, simulated or photographed."""

import functools
from dataclasses import dataclass

import numpy as np
from numba import njit

from polecast.core.boxes import Boxes
from polecast.core.lens import MOUNT_FROM_CAMERA, Lens
from polecast.core.pose import invert
from polecast.scenarios.actors import Actors
from polecast.sensors.background import StaticScene
from polecast.sensors.camera.shading import Light, shade
from polecast.sensors.camera.shadows import cast_shadows, darken_contacts
from polecast.sensors.foreground import Hits, ShapeCasters, occlude
from polecast.sensors.rays import Rays, index_rays


@functools.lru_cache(maxsize=4)
def pixel_rays(lens: Lens, step: int = 1) -> Rays:
    """Row by row, in the mount's frame."""
    ways = lens.unproject(lens.pixel_grid(step)).reshape(-1, 3) @ MOUNT_FROM_CAMERA[:3, :3].T
    ways = np.where(np.isnan(ways), (-1, 0, 0), ways)  # corners that the lens's model cannot reach
    none = np.zeros(len(ways), np.uint16)
    return index_rays(ways / np.linalg.norm(ways, axis=1, keepdims=True), none, none)


@dataclass(frozen=True, eq=False)
class Layer:
    """The V pixels that show actors, and what actors do to the light on all R pixels."""

    pixel: np.ndarray  # (V,)
    actor: np.ndarray  # (V,)
    range_m: np.ndarray  # (V,)
    colour: np.ndarray  # (V, 3) uint8
    visibility: np.ndarray  # (A,)
    in_view: np.ndarray  # (A,) bool: whether it would show if nothing hid it
    shadowed: np.ndarray  # the pixels that they hide from the sun
    openness: np.ndarray  # (R,) float32: the share of the sky's light that they leave


def paint(
    shapes: ShapeCasters,
    rays: Rays,
    world_from_mount: np.ndarray,
    actors: Actors,
    light: Light,
    reach_m: tuple[float, float],
    hiding_m: np.ndarray,
    surface_m: np.ndarray,
    sunlit: np.ndarray,
    site: StaticScene | None = None,
) -> Layer:
    """For each ray: what can hide an actor, what shadows fall on, and whether the sun is on it."""
    boxes, turn = actors.boxes.transformed(invert(world_from_mount)), world_from_mount[:3, :3]
    hits = shapes.cast(rays, boxes, actors.shape, actors.colour)
    nearest, visibility = occlude(hits, hiding_m, len(boxes), reach_m)
    hit = np.flatnonzero(nearest[hits.ray] == np.arange(len(hits.ray)))
    hit = hit[
        (hits.surfaces.range_m[hit] >= reach_m[0]) & (hits.surfaces.range_m[hit] <= reach_m[1])
    ]
    pixel, range_m = hits.ray[hit], hits.surfaces.range_m[hit]
    ways, normal, lowness = _surfaces(rays, hits, hit, shapes.normals, turn, *_placed(boxes))

    surface_m, sunlit = surface_m.copy(), sunlit.copy()
    surface_m[pixel] = range_m
    sunlit[pixel] = (normal @ light.to_sun.astype(np.float32) > 0) & (light.sun > 0)
    shadowed = np.empty(0, np.int32)
    if light.sun:
        if site and site.caster:
            lit = np.flatnonzero(sunlit[pixel])
            origins = ways[lit] * range_m[lit, None] + np.float32(
                world_from_mount[:3, 3] - site.near_m
            )
            sunlit[pixel[lit]] = site.caster.cast(origins, toward(light, len(lit)))[1] < 0
        to_sun = turn.T @ light.to_sun
        shadowed = cast_shadows(shapes, rays, boxes, actors.shape, to_sun, surface_m, sunlit)
        sunlit[shadowed] = False
    openness = np.ones(len(surface_m), np.float32)
    darken_contacts(rays, boxes, surface_m, openness)
    _, _, material, tint = hits.surfaces
    origin_m = world_from_mount[:3, 3].copy()
    colour = shade(
        light, origin_m, ways, range_m, normal, material[hit], tint[hit], sunlit[pixel], lowness
    )
    in_view = np.bincount(hits.actor, minlength=len(boxes)) > 0
    return Layer(pixel, hits.actor[hit], range_m, colour, visibility, in_view, shadowed, openness)


def toward(light: Light, count: int) -> np.ndarray:
    return np.tile(light.to_sun.astype(np.float32), (count, 1))


def _placed(boxes: Boxes) -> tuple[np.ndarray, ...]:
    return boxes.centre_m, boxes.rotations(), boxes.size_m


@njit(cache=True, error_model="numpy")
def _surfaces(
    rays: Rays,
    hits: Hits,
    chosen: np.ndarray,
    normals: np.ndarray,
    turn: np.ndarray,
    centre_m: np.ndarray,
    rotation: np.ndarray,
    size_m: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each hit's ray and normal in the world, and how open to the sky its height leaves it."""
    ways, normal = np.empty((len(chosen), 3), np.float32), np.empty((len(chosen), 3), np.float32)
    openness, own, seen = np.empty(len(chosen), np.float32), np.empty(3), np.empty(3)
    for k, h in enumerate(chosen):
        i, a, f, range_m = hits.ray[h], hits.actor[h], hits.face[h], hits.surfaces.range_m[h]
        d, facing, length = rays.directions[i], 0.0, 0.0
        for j in range(3):
            own[j] = normals[f, j] / size_m[a, j]
            facing += own[j] * (
                d[0] * rotation[a, 0, j] + d[1] * rotation[a, 1, j] + d[2] * rotation[a, 2, j]
            )
            length += own[j] ** 2
        scale, length = (-1 if facing > 0 else 1) / np.sqrt(length), 0.0
        for j in range(3):
            local_m = 0.0
            for axis in range(3):
                local_m += (d[axis] * range_m - centre_m[a, axis]) * rotation[a, axis, j]
            # Flat panels are shaded as if they bulged a little, as real ones do.
            own[j] = own[j] * scale + 0.55 * local_m / size_m[a, j]
            length += own[j] ** 2
        openness[k] = min(0.5 + 0.55 * max(local_m + size_m[a, 2] / 2, 0.0), 1.0)
        for j in range(3):
            seen[j] = (
                own[0] * rotation[a, j, 0] + own[1] * rotation[a, j, 1] + own[2] * rotation[a, j, 2]
            )
        for j in range(3):
            ways[k, j] = turn[j, 0] * d[0] + turn[j, 1] * d[1] + turn[j, 2] * d[2]
            normal[k, j] = (
                turn[j, 0] * seen[0] + turn[j, 1] * seen[1] + turn[j, 2] * seen[2]
            ) / np.sqrt(length)
    return ways, normal, openness


@njit(cache=True)
def outline(pixel: np.ndarray, actor: np.ndarray, count: int, width: int) -> np.ndarray:
    """(A, 5) left, top, right and bottom of each actor's pixels, or NaN, and their number."""
    table = np.zeros((count, 5))
    table[:, :2], table[:, 2:4] = np.inf, -np.inf
    for k in range(len(pixel)):
        a, (v, u) = actor[k], divmod(pixel[k], width)
        table[a, 0], table[a, 1] = min(table[a, 0], u - 0.5), min(table[a, 1], v - 0.5)
        table[a, 2], table[a, 3] = max(table[a, 2], u + 0.5), max(table[a, 3], v + 0.5)
        table[a, 4] += 1
    for a in np.flatnonzero(table[:, 4] == 0):
        table[a, :4] = np.nan
    return table
