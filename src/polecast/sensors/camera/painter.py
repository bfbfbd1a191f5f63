"""Renders actors in front of a background, which is either simulated or photographed."""

import functools
from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.core.geometry.lens import MOUNT_FROM_CAMERA, Lens
from polecast.core.geometry.pose import invert
from polecast.scenarios.actors import Actors
from polecast.sensors.background import StaticScene
from polecast.sensors.camera.shading import Light, shade
from polecast.sensors.camera.shadows import cast_shadows, darken_contacts
from polecast.sensors.culling import Placement, rotated, rotated_back, rows
from polecast.sensors.foreground import Hits, ShapeCasters, nearest_hits
from polecast.sensors.rays import Rays, bare_rays

_BULGE = 0.55


def pixel_directions(lens: Lens, step: int = 1) -> np.ndarray:
    """Return the pixels' (R, 3) float32 unit directions, row by row, in the mount's frame."""
    directions = lens.unproject(lens.pixel_grid(step)).reshape(-1, 3) @ MOUNT_FROM_CAMERA[:3, :3].T
    # The lens model may not reach the corners of the image. Those rays point backward.
    directions = np.where(np.isnan(directions), (-1, 0, 0), directions)
    return (directions / np.linalg.norm(directions, axis=1, keepdims=True)).astype(np.float32)


@functools.lru_cache(maxsize=4)
def pixel_rays(lens: Lens, step: int = 1) -> Rays:
    """Return the indexed rays of every `step`-th pixel, in the mount's frame."""
    return bare_rays(pixel_directions(lens, step))


class ActorLayer(NamedTuple):
    """The V pixels that show actors, and what actors do to the light on all R pixels."""

    pixel: np.ndarray  # (V,)
    actor: np.ndarray  # (V,)
    range_m: np.ndarray  # (V,)
    colour: np.ndarray  # (V, 3) uint8
    alone: np.ndarray  # (A,) the pixels that each would cover if nothing hid it
    shadowed: np.ndarray  # the pixels that they hide from the sun
    openness: np.ndarray  # (R,) float32: the share of the sky's light that they leave


class PixelBackground(NamedTuple):
    """What each of R pixels shows before the actors are rendered."""

    hiding_m: np.ndarray  # (R,) range of the nearest surface that can occlude an actor
    surface_m: np.ndarray  # (R,) range of the surface that shadows fall on
    sunlit: np.ndarray  # (R,) bool: whether the sun shines on that surface
    site: StaticScene | None = None  # the static scene that casts shadows on the actors


def paint(
    shapes: ShapeCasters,
    rays: Rays,
    world_from_mount: np.ndarray,
    actors: Actors,
    light: Light,
    reach_m: tuple[float, float],
    background: PixelBackground,
) -> ActorLayer:
    """Render actors, given in the world frame, and the shadows that they cast."""
    hiding_m, surface_m, sunlit, site = background
    boxes, mount_rotation = (
        actors.boxes.transformed(invert(world_from_mount)),
        world_from_mount[:3, :3],
    )
    hits = shapes.cast(rays, boxes, actors.shape, actors.colour)
    nearest = nearest_hits(hits, hiding_m)
    surface_m, sunlit, origin_m = surface_m.copy(), sunlit.copy(), world_from_mount[:3, 3].copy()
    placed = Placement.still(
        actors.boxes.centre_m - origin_m, actors.boxes.rotations(), boxes.size_m
    )
    seen = _surfaces(rays, hits, nearest, reach_m, shapes.normals, mount_rotation.copy(), placed)
    surface_m[seen.pixel] = seen.range_m
    lit = _facing(seen.normal, light.to_sun) & (light.sun > 0)
    shadowed = np.empty(0, np.int32)
    if light.sun:
        if site and site.caster:
            origins = _points(seen.world_directions, seen.range_m, lit, origin_m - site.near_m)
            lit[lit] = site.caster.cast(origins, toward(light, len(origins)))[1] < 0
        sunlit[seen.pixel], to_sun = lit, mount_rotation.T @ light.to_sun
        shadowed = cast_shadows(shapes, rays, boxes, actors.shape, to_sun, surface_m, sunlit)
        sunlit[shadowed] = False
        lit = sunlit[seen.pixel]
    openness = np.ones(len(surface_m), np.float32)
    darken_contacts(rays, boxes, surface_m, openness)
    colour = shade(
        light,
        origin_m,
        seen.world_directions,
        seen.range_m,
        seen.normal,
        seen.material,
        seen.colour,
        lit,
        seen.openness,
    )
    return ActorLayer(seen.pixel, seen.actor, seen.range_m, colour, seen.alone, shadowed, openness)


def toward(light: Light, count: int) -> np.ndarray:
    """Return `count` copies of the direction to the sun, for shadow rays."""
    return np.tile(light.to_sun.astype(np.float32), (count, 1))


class _VisibleHits(NamedTuple):
    """The hits that show, with their rays and normals in the world."""

    pixel: np.ndarray
    actor: np.ndarray
    range_m: np.ndarray
    world_directions: np.ndarray
    normal: np.ndarray
    material: np.ndarray
    colour: np.ndarray
    openness: np.ndarray  # the lower a point, the less of the sky it sees
    alone: np.ndarray  # (A,)


@njit(cache=True, error_model="numpy", fastmath={"nsz", "arcp", "contract"})
def _surfaces(
    rays: Rays,
    hits: Hits,
    nearest: np.ndarray,
    reach_m: tuple[float, float],
    normals: np.ndarray,
    mount_rotation: np.ndarray,
    actors: Placement,
) -> _VisibleHits:
    """Collect the visible hits. `actors` are relative to the camera, along the world's axes."""
    most, alone = len(hits.ray), np.zeros(len(actors.size_m), np.int64)
    pixel, actor = np.empty(most, np.int32), np.empty(most, np.int32)
    range_m, openness = np.empty(most, np.float32), np.empty(most, np.float32)
    world_directions, normal = np.empty((most, 3), np.float32), np.empty((most, 3), np.float32)
    material, colour = np.empty(most, np.uint8), np.empty((most, 3), np.uint8)
    directions, (ranges_m, _, materials, colours) = rays.directions, hits.surfaces
    centre_m, per_m, rotation = actors.centre_m, 1 / actors.size_m, actors.rotation
    camera, k = rows(mount_rotation.reshape(1, 3, 3), 0), np.uint64(0)
    for h in range(most):
        i, a, f, r = (
            np.uint32(hits.ray[h]),
            np.uint32(hits.actor[h]),
            np.uint32(hits.face[h]),
            ranges_m[h],
        )
        alone[a] += 1
        if nearest[i] != h or not reach_m[0] <= r <= reach_m[1]:
            continue
        actor_axes, (sx, sy, sz) = rows(rotation, a), (per_m[a, 0], per_m[a, 1], per_m[a, 2])
        dx, dy, dz = rotated(camera, directions[i, 0], directions[i, 1], directions[i, 2])
        x, y, z = rotated_back(
            actor_axes, dx * r - centre_m[a, 0], dy * r - centre_m[a, 1], dz * r - centre_m[a, 2]
        )
        nx, ny, nz = rotated(actor_axes, normals[f, 0] * sx, normals[f, 1] * sy, normals[f, 2] * sz)
        scale = (-1 if nx * dx + ny * dy + nz * dz > 0 else 1) / np.sqrt(
            nx * nx + ny * ny + nz * nz
        )
        # Flat panels are shaded as if they bulged a little, as real ones do.
        bx, by, bz = rotated(actor_axes, _BULGE * x * sx, _BULGE * y * sy, _BULGE * z * sz)
        nx, ny, nz = nx * scale + bx, ny * scale + by, nz * scale + bz
        scale = 1 / np.sqrt(nx * nx + ny * ny + nz * nz)
        pixel[k], actor[k], range_m[k], material[k] = i, a, r, materials[h]
        world_directions[k, 0], world_directions[k, 1], world_directions[k, 2] = dx, dy, dz
        normal[k, 0], normal[k, 1], normal[k, 2] = nx * scale, ny * scale, nz * scale
        colour[k, 0], colour[k, 1], colour[k, 2] = colours[h, 0], colours[h, 1], colours[h, 2]
        openness[k] = min(0.5 + 0.55 * max(z + actors.size_m[a, 2] / 2, 0.0), 1.0)
        k += np.uint64(1)
    n = np.int64(k)
    return _VisibleHits(
        pixel[:n],
        actor[:n],
        range_m[:n],
        world_directions[:n],
        normal[:n],
        material[:n],
        colour[:n],
        openness[:n],
        alone,
    )


@njit(cache=True)
def _facing(normal: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return whether each normal faces `direction`.

    A matrix product would wake the BLAS threads, which then spin for the whole frame.
    """
    return (
        normal[:, 0] * direction[0] + normal[:, 1] * direction[1] + normal[:, 2] * direction[2] > 0
    )


@njit(cache=True)
def _points(
    world_directions: np.ndarray, range_m: np.ndarray, chosen: np.ndarray, origin_m: np.ndarray
) -> np.ndarray:
    points_m, count = np.empty((len(world_directions), 3), np.float32), 0
    for k in range(len(world_directions)):
        for axis in range(3):
            points_m[count, axis] = origin_m[axis] + world_directions[k, axis] * range_m[k]
        count += chosen[k]
    return points_m[:count]


@njit(cache=True)
def outline(
    pixel: np.ndarray, actor: np.ndarray, count: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (A, 4) 2D box around each actor's pixels, and the (A,) number of those pixels.

    A box is left, top, right and bottom. It is NaN for an actor that has no pixel.
    """
    left, top, right, bottom = 0, 1, 2, 3
    boxes_px, pixel_counts = np.empty((count, 4)), np.zeros(count)
    boxes_px[:, :right], boxes_px[:, right:] = np.inf, -np.inf
    for k in range(len(pixel)):
        a, (v, u) = actor[k], divmod(pixel[k], width)
        boxes_px[a, left] = min(boxes_px[a, left], u - 0.5)
        boxes_px[a, top] = min(boxes_px[a, top], v - 0.5)
        boxes_px[a, right] = max(boxes_px[a, right], u + 0.5)
        boxes_px[a, bottom] = max(boxes_px[a, bottom], v + 0.5)
        pixel_counts[a] += 1
    for a in np.flatnonzero(pixel_counts == 0):
        boxes_px[a] = np.nan
    return boxes_px, pixel_counts
