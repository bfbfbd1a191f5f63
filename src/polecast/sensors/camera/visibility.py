"""Finds the actor and the face that each ray of a camera sees, with a depth buffer."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from polecast.core.raycasting.lanes import LANES, bits_of, count_bits, load, mask_of, store, where
from polecast.core.raycasting.raster import faces_of, new_picture
from polecast.sensors.camera.packets import Packets, load_vectors
from polecast.sensors.culling import (
    RUN_ACTOR,
    RUN_BEGIN,
    RUN_END,
    Placement,
    run_starts,
    window_runs,
)
from polecast.sensors.rasterised import cast_lanes, centre_distance_m, project_actor
from polecast.sensors.shape_cache import ActorMeshes, ShapeCache

_ALL_LANES = 2**LANES - 1


class Visible(NamedTuple):
    """What P packets of rays see of A actors. Only the lanes in `on_actor` are filled."""

    on_actor: np.ndarray  # (P,) uint16 bits
    range_m: np.ndarray  # (P, 16) float32
    actor: np.ndarray  # (P, 16) int32
    face: np.ndarray  # (P, 16) int32 index into all shapes' faces
    alone: np.ndarray  # (A,) the rays that each would cover if nothing hid it


def find_visible(
    packets: Packets,
    actors: Placement,
    shapes: tuple[ShapeCache, np.ndarray, ActorMeshes],
    hiding_m: np.ndarray,
    near_m: float,
) -> Visible:
    """Find the actors before the (P, 16) `hiding_m`. One that is nearer than `near_m` hides, but
    does not show.
    """
    cache, names, meshes = shapes
    count, runs = len(packets.pixel), window_runs(packets.beams, actors, 0.0)
    seen = Visible(
        np.zeros(count, np.uint16),
        np.empty((count, LANES), np.float32),
        np.empty((count, LANES), np.int32),
        np.empty((count, LANES), np.int32),
        np.zeros(len(names), np.int64),
    )
    for a in _rasterise(packets.directions, runs, actors, meshes, hiding_m, seen):
        # This actor reaches around the camera, so its rays go through its BVH.
        spans = runs[runs[:, RUN_ACTOR] == a][:, [RUN_BEGIN, RUN_END]]
        chosen = np.concatenate([np.arange(*span) for span in spans])
        cube_from_mount = actors.rotation[a] / actors.size_m[a]
        directions = packets.directions[chosen].swapaxes(1, 2).reshape(-1, 3) @ cube_from_mount
        has_ray = packets.pixel[chosen].ravel() >= 0
        directions[~has_ray] = 1
        origins = np.tile(-actors.centre_m[a] @ cube_from_mount, (len(directions), 1))
        range_m, face = cache.caster(names[a]).cast(
            origins.astype(np.float32), directions.astype(np.float32)
        )
        face = np.where(has_ray & (face >= 0), face + meshes.first_face[a], -1).astype(np.int32)
        _merge(seen, hiding_m, chosen, a, np.ascontiguousarray(range_m, np.float32), face)
    _clip(seen, np.float32(near_m))
    return seen


@njit(cache=True, error_model="numpy", nogil=True)
def _rasterise(
    directions: np.ndarray,
    runs: np.ndarray,
    actors: Placement,
    meshes: ActorMeshes,
    hiding_m: np.ndarray,
    seen: Visible,
) -> list[int]:
    """Fill `seen`, and return the actors that are too near for that."""
    too_near, first_runs = [], run_starts(runs, len(actors.size_m))
    picture = new_picture(meshes.group_count.max() if len(runs) else 0)
    for a in range(len(actors.size_m)):
        if first_runs[a] == first_runs[a + 1]:
            continue
        distance_m, groups = centre_distance_m(actors, a), meshes.group_count[a]
        fits, view = project_actor(picture, actors, meshes, a, actors.centre_m[a], distance_m)
        if not fits:
            too_near.append(a)
            continue
        first_face, slot_faces = meshes.first_face[a], meshes.groups.face[meshes.first_group[a] :]
        for run in range(first_runs[a], first_runs[a + 1]):
            for p in range(runs[run, RUN_BEGIN], runs[run, RUN_END]):
                rays, every = load_vectors(directions, p), mask_of(_ALL_LANES)
                range_m, slot = cast_lanes(picture, groups, view, distance_m, rays, every)
                if bits_of(slot >= 0):
                    face = where(slot >= 0, faces_of(slot_faces, slot) + first_face, -1)
                    _keep_nearer(seen, hiding_m, p, a, range_m, face)
    return too_near


@njit(cache=True)
def _merge(
    seen: Visible,
    hiding_m: np.ndarray,
    chosen: np.ndarray,
    a: int,
    range_m: np.ndarray,
    face: np.ndarray,
) -> None:
    for k in range(len(chosen)):
        _keep_nearer(seen, hiding_m, chosen[k], a, load(range_m, k * LANES), load(face, k * LANES))


@njit(inline="always")
def _keep_nearer(
    seen: Visible, hiding_m: np.ndarray, p: int, a: int, range_m: Any, face: Any
) -> None:
    at, before = p * LANES, mask_of(seen.on_actor[p])
    nearest_m = where(before, load(seen.range_m, at), load(hiding_m, at))
    is_nearer = (face >= 0) & (range_m < nearest_m)
    seen.alone[a] += count_bits(bits_of(face >= 0))
    seen.on_actor[p] |= bits_of(is_nearer)
    store(seen.range_m, at, where(is_nearer, range_m, nearest_m))
    store(seen.actor, at, where(is_nearer, a, load(seen.actor, at)))
    store(seen.face, at, where(is_nearer, face, load(seen.face, at)))


@njit(cache=True)
def _clip(seen: Visible, near_m: np.float32) -> None:
    for p in range(len(seen.on_actor)):
        if seen.on_actor[p]:
            seen.on_actor[p] &= bits_of(load(seen.range_m, p * LANES) >= near_m)
