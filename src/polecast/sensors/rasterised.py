"""Finds the hits on actors of rays that leave one point at one instant, by rasterisation."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from polecast.core.raycasting.lanes import (
    LANES,
    bits_of,
    convert,
    lane_numbers,
    load,
    lowest_bit,
    store,
)
from polecast.core.raycasting.raster import (
    Picture,
    face_of,
    nearest_triangles,
    new_picture,
    project,
)
from polecast.sensors.background import Surfaces
from polecast.sensors.culling import (
    RUN_BEGIN,
    RUN_END,
    Placement,
    rotated,
    rotated_back,
    rows,
    run_starts,
    window_runs,
)
from polecast.sensors.rays import Rays
from polecast.sensors.shape_cache import ActorMeshes

# Perspective stretches a body that reaches back to the sensor, which would cost precision.
_NEAREST_SHARE = 0.2
# With more triangles, a bounding volume hierarchy is faster for the few rays of a LiDAR.
_MOST_GROUPS = 1200
View = tuple[tuple[float, float, float], ...]


class Hits(NamedTuple):
    """H places where a ray would hit an actor if nothing else were there."""

    ray: np.ndarray  # (H,) int32
    actor: np.ndarray  # (H,) int32 index into the boxes
    face: np.ndarray  # (H,) int32 index into all shapes' faces
    surfaces: Surfaces


@njit(cache=True, error_model="numpy")
def project_actor(
    picture: Picture,
    actors: Placement,
    meshes: ActorMeshes,
    a: int,
    forward: np.ndarray,
    distance_m: float,
) -> tuple[bool, View]:
    """Project an actor as it looks along `forward`, from a distance that may be infinite.

    Returns:
        Whether it is far enough for that, and the view's right, up and forward axes.
    """
    x, y, z = forward[0], forward[1], forward[2]
    length, level = np.sqrt(x * x + y * y + z * z), np.sqrt(x * x + y * y)
    rx, ry = (y / level, -x / level) if level > 1e-9 * length else (1.0, 0.0)
    x, y, z = x / length, y / length, z / length
    view = (rx, ry, 0.0), (ry * z, -rx * z, rx * y - ry * x), (x, y, z)
    view_from_cube, axes = np.empty((3, 3), np.float32), rows(actors.rotation, a)
    for row in range(3):
        along = rotated_back(axes, view[row][0], view[row][1], view[row][2])
        for axis in range(3):
            view_from_cube[row, axis] = along[axis] * actors.size_m[a, axis]
    depth_m = abs(view_from_cube[2, 0]) + abs(view_from_cube[2, 1]) + abs(view_from_cube[2, 2])
    if not depth_m / 2 < (1 - _NEAREST_SHARE) * distance_m:
        return False, view
    first = meshes.first_group[a]
    corners = meshes.groups.corners[first : first + meshes.group_count[a]]
    project(picture, corners, view_from_cube, 1 / distance_m, meshes.is_solid[a] > 0)
    return True, view


@njit(inline="always")
def centre_distance_m(actors: Placement, a: int) -> float:
    centre_m = actors.centre_m
    return np.sqrt(centre_m[a, 0] ** 2 + centre_m[a, 1] ** 2 + centre_m[a, 2] ** 2)


@njit(inline="always", error_model="numpy")
def cast_lanes(
    picture: Picture, groups: int, view: View, distance_m: float, directions: Any, is_used: Any
) -> tuple[Any, Any]:
    """Return the range and the slot of the hit of each of 16 rays on a projected actor."""
    dx, dy = convert(directions[0], np.float64), convert(directions[1], np.float64)
    right, up, ahead = rotated(view, dx, dy, convert(directions[2], np.float64))
    to_plane_m = distance_m / ahead  # each ray is followed to the plane through the actor's centre
    x, y = convert(right * to_plane_m, np.float32), convert(up * to_plane_m, np.float32)
    depth, slot = nearest_triangles(picture, groups, x, y, is_used & (ahead > 0), -np.inf)
    range_m = to_plane_m / (1 - convert(depth, np.float64) * (1 / distance_m))
    return convert(range_m, np.float32), slot


@njit(cache=True, error_model="numpy", nogil=True)
def rasterise(rays: Rays, actors: Placement, meshes: ActorMeshes) -> tuple[Hits, np.ndarray]:
    """Return the hits, and which actors are left out because they are too near or too detailed."""
    runs = window_runs(rays, actors, 0.0)
    most = int((runs[:, RUN_END] - runs[:, RUN_BEGIN]).sum())
    ray, actor, face = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most, np.int32)
    range_m, cos_incidence = np.empty(most, np.float32), np.empty(most, np.float32)
    material, colour = np.empty(most, np.uint8), np.empty((most, 3), np.uint8)
    normals, materials, colours, takes_actor_colour = meshes.faces
    picture, is_left_out = new_picture(_MOST_GROUPS), np.zeros(len(actors.size_m), np.bool_)
    lane_slot, lane_range_m = np.empty(LANES, np.int32), np.empty(LANES, np.float32)
    local = np.empty((3, LANES), np.float32)  # the rays along the actor's axes
    table, stride, order = rays.sorted_directions, rays.sorted_directions.shape[1], rays.order
    h, first_runs = np.uint64(0), run_starts(runs, len(actors.size_m))
    for a in range(len(actors.size_m)):
        if first_runs[a] == first_runs[a + 1]:
            continue
        distance_m, groups = centre_distance_m(actors, a), meshes.group_count[a]
        is_left_out[a] = True
        if groups > _MOST_GROUPS:
            continue
        fits, view = project_actor(picture, actors, meshes, a, actors.centre_m[a], distance_m)
        if not fits:
            continue
        is_left_out[a], axes, size_m = False, rows(actors.rotation, a), actors.size_m[a]
        sx, sy, sz = np.float32(1 / size_m[0]), np.float32(1 / size_m[1]), np.float32(1 / size_m[2])
        tint = meshes.colour[a, 0], meshes.colour[a, 1], meshes.colour[a, 2]
        first_face, slot_faces = meshes.first_face[a], meshes.groups.face[meshes.first_group[a] :]
        for run in range(first_runs[a], first_runs[a + 1]):
            end = runs[run, RUN_END]
            for k in range(runs[run, RUN_BEGIN], end, LANES):
                x, y, z = load(table, k), load(table, stride + k), load(table, 2 * stride + k)
                is_used = lane_numbers() < end - k
                ranges_m, slot = cast_lanes(picture, groups, view, distance_m, (x, y, z), is_used)
                hit = bits_of(slot >= 0)
                x, y, z = rotated_back(axes, x, y, z)
                store(lane_slot, 0, slot)
                store(lane_range_m, 0, ranges_m)
                store(local, 0, x)
                store(local, LANES, y)
                store(local, 2 * LANES, z)
                while hit:  # unsigned indices spare the check for negative ones
                    lane = np.uint64(lowest_bit(hit))
                    hit &= hit - 1
                    f = np.uint64(first_face + face_of(slot_faces, lane_slot[lane]))
                    ray[h], actor[h], face[h] = order[np.uint64(k) + lane], a, f
                    range_m[h], material[h] = lane_range_m[lane], materials[f]
                    nx, ny, nz = normals[f, 0] * sx, normals[f, 1] * sy, normals[f, 2] * sz
                    facing = nx * local[0, lane] + ny * local[1, lane] + nz * local[2, lane]
                    cos_incidence[h] = abs(facing) / np.sqrt(nx * nx + ny * ny + nz * nz)
                    plain = colours[f, 0], colours[f, 1], colours[f, 2]
                    colour[h, 0], colour[h, 1], colour[h, 2] = (
                        tint if takes_actor_colour[f] else plain
                    )
                    h += np.uint64(1)
    n = np.int64(h)
    surfaces = Surfaces(range_m[:n], cos_incidence[:n], material[:n], colour[:n])
    return Hits(ray[:n], actor[:n], face[:n], surfaces), is_left_out
