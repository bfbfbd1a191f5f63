"""Looks up the normal and the material of the actor at each ray that shows one."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from polecast.core.raycasting.lanes import (
    LANES,
    bits_of,
    convert,
    gather,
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
from polecast.sensors.camera.decals import DECAL_FINISHES, SHEET_COLUMNS, SHEET_ROWS, SHEETS, SIDE
from polecast.sensors.camera.light import LINEAR
from polecast.sensors.camera.looks import FACE_IS_TINTED, FaceLooks, LookBook
from polecast.sensors.camera.packets import Packets, as_flags, load_vectors
from polecast.sensors.camera.shading import ALBEDO, GLOW, NORMAL, OPENNESS, SURFACE_ROWS
from polecast.sensors.camera.textured import Samples, apply_appearances, has_textures
from polecast.sensors.camera.visibility import Visible
from polecast.sensors.culling import Placement, rotated, rotated_back, rows
from polecast.sensors.shape_cache import ActorMeshes


class Posed(NamedTuple):
    """A actors in the mount's frame, with their shapes."""

    placement: Placement
    names: np.ndarray
    meshes: ActorMeshes


def actor_surfaces(
    packets: Packets, seen: Visible, actors: Posed, book: LookBook, world_from_mount: np.ndarray
) -> np.ndarray:
    """Return the table for `shade`, of the packets that show an actor."""
    placement, names, meshes = actors
    shown, chosen = np.flatnonzero(seen.alone), np.flatnonzero(seen.on_actor)
    book.learn(names[shown], meshes.first_face[shown])
    looks = book.faces, book.sheets.decals, meshes.faces.normal, LINEAR[meshes.colour]
    table = _surfaces(packets.directions, seen, chosen, placement, looks, world_from_mount)
    textured = [a for a in shown if has_textures(book.shapes.mesh(names[a]))]
    if textured:
        k, lane = np.nonzero(as_flags(seen.on_actor[chosen]))
        owner = seen.actor[chosen[k], lane]
    for a in textured:
        rays = owner == a
        place = chosen[k[rays]], lane[rays]
        range_m, size_m = seen.range_m[place], placement.size_m[a]
        points_m = (
            packets.directions[place[0], :, place[1]] * range_m[:, None] - placement.centre_m[a]
        )
        points, face = (
            points_m @ placement.rotation[a] / size_m,
            seen.face[place] - meshes.first_face[a],
        )
        samples = Samples(k[rays], lane[rays], face, points, range_m * packets.ray_rad)
        apply_appearances(table, book.shapes.mesh(names[a]), size_m, samples, with_normals=False)
    return table


@njit(cache=True, error_model="numpy", nogil=True)
def _surfaces(
    directions: np.ndarray,
    seen: Visible,
    chosen: np.ndarray,
    actors: Placement,
    looks: tuple[FaceLooks, np.ndarray, np.ndarray, np.ndarray],
    world_from_mount: np.ndarray,
) -> np.ndarray:
    (normal, finish, sheet), decals, flat, tints = looks
    table = np.empty((len(chosen), SURFACE_ROWS, LANES), np.float32)
    camera, centre_m, size_m = (
        rows(world_from_mount.reshape(1, 4, 4), 0),
        actors.centre_m,
        actors.size_m,
    )
    lane_decals, zero = np.empty(LANES, np.int32), splat(np.float32(0))
    for k, p in enumerate(chosen):
        dx, dy, dz = load_vectors(directions, p)
        range_m, actor = load(seen.range_m, p * LANES), load(seen.actor, p * LANES)
        face, at, left = (
            load(seen.face, p * LANES),
            k * SURFACE_ROWS * LANES,
            np.int64(seen.on_actor[p]),
        )
        nx, ny, nz, texel = zero, zero, zero + 1, splat(np.int32(-1))
        for row in range(ALBEDO, SURFACE_ROWS):
            store(table, at + row * LANES, zero)
        while left:  # most packets show only one face, or two
            a, f = (
                np.uint32(seen.actor[p, lowest_bit(left)]),
                np.uint32(seen.face[p, lowest_bit(left)]),
            )
            is_same = mask_of(left) & (actor == a) & (face == f)
            left &= ~bits_of(is_same)
            axes, sx, sy, sz = (
                rows(actors.rotation, a),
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
            # The lower a point, the less of the sky it sees.
            openness = minimum(0.5 + 0.55 * maximum(z + size_m[a, 2] / 2, 0), 1)
            _blend(table, at + OPENNESS * LANES, is_same, openness)
            x, y, z = x * sx, y * sy, z * sz
            fx, fy, fz = rotated(rows(normal, f), x, y, z)
            fx, fy, fz = (
                (fx + normal[f, 0, 3]) * sx,
                (fy + normal[f, 1, 3]) * sy,
                (fz + normal[f, 2, 3]) * sz,
            )
            fx, fy, fz = rotated(axes, fx, fy, fz)
            # A face may be seen from either side, so its normal is turned toward the camera.
            gx, gy, gz = rotated(axes, flat[f, 0] * sx, flat[f, 1] * sy, flat[f, 2] * sz)
            is_away = (dx * gx + dy * gy + dz * gz) * (fx * gx + fy * gy + fz * gz) > 0
            side = where(is_away, zero - 1, 1)
            nx, ny = where(is_same, side * fx, nx), where(is_same, side * fy, ny)
            nz = where(is_same, side * fz, nz)
            for column in range(FACE_IS_TINTED):
                is_tint = column < 3 and finish[f, FACE_IS_TINTED] > 0
                value = tints[a, column] if is_tint else finish[f, column]
                _blend(table, at + (ALBEDO + column) * LANES, is_same, value)
            if sheet[f] >= 0:
                across = x if sheet[f] % SHEETS == SIDE else y
                place = _texel(z, SHEET_ROWS) * SHEET_COLUMNS + _texel(across, SHEET_COLUMNS)
                texel = where(is_same, place + sheet[f] * SHEET_ROWS * SHEET_COLUMNS, texel)
        if bits_of(texel >= 0):
            decal = where(texel >= 0, convert(gather(decals, maximum(texel, 0)), np.int32), 0)
            store(lane_decals, 0, decal)
            left = bits_of(decal > 0)
            while left:
                kind = lane_decals[lowest_bit(left)]
                left &= ~bits_of(decal == kind)
                for column in range(GLOW + 1 - ALBEDO):
                    _blend(
                        table,
                        at + (ALBEDO + column) * LANES,
                        decal == kind,
                        DECAL_FINISHES[kind, column],
                    )
        scale = 1 / sqrt(nx * nx + ny * ny + nz * nz + 1e-30)
        for row, values in enumerate(rotated(camera, nx * scale, ny * scale, nz * scale)):
            store(table, at + (NORMAL + row) * LANES, values)
    return table


@njit(inline="always")
def _blend(table: np.ndarray, at: int, mask: Any, value: Any) -> None:
    store(table, at, where(mask, value, load(table, at)))


@njit(inline="always")
def _texel(place: Any, count: int) -> Any:
    return convert(minimum(maximum((place + 0.5) * count, 0), count - 1), np.int32)


@njit(cache=True, nogil=True)
def facing(table: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return the (K,) bits of the surfaces that face a direction in the world."""
    bits, x, y, z = np.empty(len(table), np.uint16), direction[0], direction[1], direction[2]
    for k in range(len(table)):
        at = (k * SURFACE_ROWS + NORMAL) * LANES
        along = load(table, at) * x + load(table, at + LANES) * y + load(table, at + 2 * LANES) * z
        bits[k] = bits_of(along > 0)
    return bits
