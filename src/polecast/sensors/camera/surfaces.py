"""Looks up the normal and the material of the actor at each ray that shows one."""

import numpy as np
from numba import njit

from polecast.core.raycasting.lanes import (
    LANES,
    bits_of,
    load,
    lowest_bit,
    mask_of,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from polecast.sensors.camera.packets import load_vectors
from polecast.sensors.camera.shading import (
    ALBEDO,
    GLOSS,
    GLOSSINESS,
    LINEAR,
    NORMAL,
    OPENNESS,
    SURFACE_ROWS,
)
from polecast.sensors.camera.visibility import Visible
from polecast.sensors.culling import Placement, rotated, rotated_back, rows
from polecast.sensors.shape_cache import ActorMeshes

_BULGE = 0.55


@njit(cache=True, error_model="numpy", nogil=True)
def actor_surfaces(
    directions: np.ndarray,
    seen: Visible,
    chosen: np.ndarray,
    actors: Placement,
    meshes: ActorMeshes,
    world_from_mount: np.ndarray,
    to_sun: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `chosen` packets' table for `shade`, and the bits of those that face the sun."""
    table = np.empty((len(chosen), SURFACE_ROWS, LANES), np.float32)
    faces_sun, camera = np.empty(len(chosen), np.uint16), rows(world_from_mount.reshape(1, 4, 4), 0)
    normals, materials, colours, takes_actor_colour = meshes.faces
    centre_m, size_m, rotation, tints = (
        actors.centre_m,
        actors.size_m,
        actors.rotation,
        meshes.colour,
    )
    for k, p in enumerate(chosen):
        dx, dy, dz = load_vectors(directions, p)
        range_m, actor, face = (
            load(seen.range_m, p * LANES),
            load(seen.actor, p * LANES),
            load(seen.face, p * LANES),
        )
        nx = ny = red = green = blue = gloss = openness = splat(np.float32(0))
        nz, left = splat(np.float32(1)), np.int64(seen.on_actor[p])
        while left:  # most packets show only one face, or two
            a, f = seen.actor[p, lowest_bit(left)], seen.face[p, lowest_bit(left)]
            is_same = mask_of(left) & (actor == a) & (face == f)
            left &= ~bits_of(is_same)
            axes, sx, sy, sz = (
                rows(rotation, a),
                1 / size_m[a, 0],
                1 / size_m[a, 1],
                1 / size_m[a, 2],
            )
            x, y, z = rotated_back(
                axes,
                dx * range_m - centre_m[a, 0],
                dy * range_m - centre_m[a, 1],
                dz * range_m - centre_m[a, 2],
            )
            fx, fy, fz = rotated(axes, normals[f, 0] * sx, normals[f, 1] * sy, normals[f, 2] * sz)
            scale = 1 / np.sqrt(fx * fx + fy * fy + fz * fz)
            side = where(dx * fx + dy * fy + dz * fz > 0, -scale, splat(np.float32(scale)))
            # Flat panels are shaded as if they bulged a little, as real ones do.
            bx, by, bz = rotated(axes, x * (_BULGE * sx), y * (_BULGE * sy), z * (_BULGE * sz))
            nx, ny = where(is_same, side * fx + bx, nx), where(is_same, side * fy + by, ny)
            nz = where(is_same, side * fz + bz, nz)
            colour = tints[a] if takes_actor_colour[f] else colours[f]
            red, green = (
                where(is_same, LINEAR[colour[0]], red),
                where(is_same, LINEAR[colour[1]], green),
            )
            blue = where(is_same, LINEAR[colour[2]], blue)
            gloss = where(is_same, GLOSS[materials[f]], gloss)
            # The lower a point, the less of the sky it sees.
            above_m = maximum(z + size_m[a, 2] / 2, 0)
            openness = where(is_same, minimum(0.5 + 0.55 * above_m, 1), openness)
        scale_all = 1 / sqrt(nx * nx + ny * ny + nz * nz)
        nx, ny, nz = rotated(camera, nx * scale_all, ny * scale_all, nz * scale_all)
        faces_sun[k] = seen.on_actor[p] & bits_of(
            nx * to_sun[0] + ny * to_sun[1] + nz * to_sun[2] > 0
        )
        at = k * SURFACE_ROWS * LANES
        for row, values in enumerate((nx, ny, nz)):
            store(table, at + (NORMAL + row) * LANES, values)
        for row, values in enumerate((red, green, blue)):
            store(table, at + (ALBEDO + row) * LANES, values)
        store(table, at + GLOSSINESS * LANES, gloss)
        store(table, at + OPENNESS * LANES, openness)
    return table, faces_sun
