"""Computes shadows: the sun's, which are hard, and soft ones where an actor meets the ground."""

import numpy as np
from numba import njit

from polecast.core.raycasting.lanes import (
    LANES,
    absolute,
    bits_of,
    load,
    mask_of,
    maximum,
    sqrt,
    store,
    where,
)
from polecast.core.raycasting.raster import nearest_triangles, new_picture
from polecast.sensors.background import StaticScene
from polecast.sensors.camera.packets import CORNER_LANES, Packets, as_bits, as_flags, load_vectors
from polecast.sensors.culling import (
    RUN_ACTOR,
    RUN_BEGIN,
    RUN_END,
    Placement,
    rotated,
    rotated_back,
    rows,
    run_starts,
    window_runs,
)
from polecast.sensors.rasterised import project_actor
from polecast.sensors.shape_cache import ActorMeshes

_LIFT_M = 0.03  # a shadow ray starts this far out, clear of its own surface
_BELOW_M, _CONTACT_M = 0.3, 0.55
_DEEPEST = 0.85


def cast_shadows(
    packets: Packets,
    actors: Placement,
    meshes: ActorMeshes,
    to_sun: np.ndarray,
    range_m: np.ndarray,
    sunlit: np.ndarray,
) -> None:
    """Clear the `sunlit` bits of the surfaces, at (P, 16) `range_m`, that an actor shades."""
    sun = np.einsum("aij,i->aj", actors.rotation, to_sun)
    throw_m = -sun / sun[:, 2:].clip(0.05) * (actors.size_m[:, 2:] + _BELOW_M)
    grown_m = np.column_stack([throw_m[:, :2], np.full(len(sun), -_BELOW_M)])
    runs = _runs(packets, actors, grown_m, 0)
    _shadow(packets.directions, runs, actors, meshes, to_sun, range_m, sunlit)


def shade_by_site(
    site: StaticScene,
    world_from_mount: np.ndarray,
    to_sun: np.ndarray,
    points_m: tuple[np.ndarray, np.ndarray],
    chosen: np.ndarray,
    sunlit: np.ndarray,
) -> np.ndarray:
    """Return the `sunlit` bits of some packets, less those that the static scene shades.

    `points_m` is the directions and ranges of all packets. A packet whose four corners agree needs
    no other ray.
    """
    pose = world_from_mount.copy()
    pose[:3, 3] -= site.near_m

    def is_open(chosen: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        assert site.caster
        origins = _points(*points_m, chosen, lanes, pose)
        directions = np.tile(to_sun.astype(np.float32), (len(origins), 1))
        flags = as_flags(lanes)
        flags[flags.copy()] = site.caster.cast(origins, directions)[1] < 0
        return as_bits(flags)

    has_corners = sunlit & CORNER_LANES == CORNER_LANES
    corners = is_open(chosen, has_corners * np.uint16(CORNER_LANES))
    agrees = has_corners & ((corners == 0) | (corners == CORNER_LANES))
    return np.where(agrees, sunlit * (corners > 0), is_open(chosen, sunlit * ~agrees))


def darken_contacts(
    packets: Packets, actors: Placement, range_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return which (P,) packets are darkened, and there the (P, 16) share of the sky's light."""
    slabs = actors._replace(
        centre_m=actors.centre_m - actors.rotation[:, :, 2] * actors.size_m[:, 2:] / 2,
        size_m=actors.size_m * (1, 1, 0) + (0, 0, 2 * _BELOW_M),
    )
    runs = _runs(packets, slabs, 0 * actors.size_m, np.array([2, 2, 0]) * _CONTACT_M)
    is_darkened, openness = np.zeros(len(range_m), bool), np.empty_like(range_m)
    _contacts(packets.directions, runs, actors, range_m, is_darkened, openness)
    return is_darkened, openness


def _runs(
    packets: Packets, actors: Placement, grown_m: np.ndarray, more_m: np.ndarray | float
) -> np.ndarray:
    """Return the runs of packets near each box, after it is stretched along its axes."""
    centre_m = actors.centre_m + np.einsum("aij,aj->ai", actors.rotation, grown_m / 2)
    size_m = actors.size_m + np.abs(grown_m) + more_m
    return window_runs(packets.beams, actors._replace(centre_m=centre_m, size_m=size_m), 0.0)


@njit(cache=True, error_model="numpy", nogil=True)
def _shadow(
    directions: np.ndarray,
    runs: np.ndarray,
    actors: Placement,
    meshes: ActorMeshes,
    to_sun: np.ndarray,
    range_m: np.ndarray,
    sunlit: np.ndarray,
) -> None:
    first_runs = run_starts(runs, len(actors.size_m))
    picture = new_picture(meshes.group_count.max() if len(runs) else 0)
    for a in range(len(actors.size_m)):
        if first_runs[a] == first_runs[a + 1]:
            continue
        view = project_actor(picture, actors, meshes, a, to_sun, np.inf)[1]
        cx, cy, cz = actors.centre_m[a, 0], actors.centre_m[a, 1], actors.centre_m[a, 2]
        axes, size_m, groups = rows(actors.rotation, a), actors.size_m[a], meshes.group_count[a]
        reach_m = np.zeros(3)  # of the box, along each axis of the view
        for row in range(3):
            along = rotated_back(axes, view[row][0], view[row][1], view[row][2])
            for axis in range(3):
                reach_m[row] += abs(along[axis]) * size_m[axis] / 2
        right_m, up_m, ahead_m = reach_m[0], reach_m[1], reach_m[2]
        for run in range(first_runs[a], first_runs[a + 1]):
            for p in range(runs[run, RUN_BEGIN], runs[run, RUN_END]):
                if not sunlit[p]:
                    continue
                (dx, dy, dz), r = load_vectors(directions, p), load(range_m, p * LANES)
                x, y, depth = rotated(view, dx * r - cx, dy * r - cy, dz * r - cz)
                is_near = (absolute(x) < right_m) & (absolute(y) < up_m) & (depth < ahead_m)
                is_near = is_near & mask_of(sunlit[p])
                if bits_of(is_near):
                    slot = nearest_triangles(picture, groups, x, y, is_near, depth + _LIFT_M)[1]
                    sunlit[p] &= bits_of(slot < 0)


@njit(cache=True)
def _points(
    directions: np.ndarray,
    range_m: np.ndarray,
    chosen: np.ndarray,
    lanes: np.ndarray,
    pose: np.ndarray,
) -> np.ndarray:
    points_m, count = np.empty((LANES * np.count_nonzero(lanes), 3), np.float32), 0
    for k, p in enumerate(chosen):
        for lane in range(LANES if lanes[k] else 0):
            if lanes[k] >> lane & 1:
                for axis in range(3):
                    points_m[count, axis] = pose[axis, 3] + range_m[p, lane] * (
                        pose[axis, 0] * directions[p, 0, lane]
                        + pose[axis, 1] * directions[p, 1, lane]
                        + pose[axis, 2] * directions[p, 2, lane]
                    )
                count += 1
    return points_m[:count]


@njit(cache=True, error_model="numpy", nogil=True)
def _contacts(
    directions: np.ndarray,
    runs: np.ndarray,
    actors: Placement,
    range_m: np.ndarray,
    is_darkened: np.ndarray,
    openness: np.ndarray,
) -> None:
    for run in range(len(runs)):
        a = runs[run, RUN_ACTOR]
        axes = rows(actors.rotation, a)
        cx, cy, cz = actors.centre_m[a, 0], actors.centre_m[a, 1], actors.centre_m[a, 2]
        length, width, height = actors.size_m[a, 0], actors.size_m[a, 1], actors.size_m[a, 2]
        # A slender body hides less of the sky.
        reach, deepest = min(_CONTACT_M, width / 3), _DEEPEST * min(0.35 + width / 2.5, 1.0)
        for p in range(runs[run, RUN_BEGIN], runs[run, RUN_END]):
            (dx, dy, dz), r = load_vectors(directions, p), load(range_m, p * LANES)
            x, y, z = rotated_back(axes, dx * r - cx, dy * r - cy, dz * r - cz)
            along = maximum(absolute(x) - (length / 2 - 0.6 * reach), 0)
            across = maximum(absolute(y) - (width / 2 - 0.6 * reach), 0)
            near = 1 - sqrt(along * along + across * across) * (1 / (1.6 * reach))
            is_near = (absolute(z + height / 2) < _BELOW_M) & (near > 0)
            if bits_of(is_near):
                left = where(is_near, 1 - deepest * near * near * (3 - 2 * near), 1)
                if is_darkened[p]:
                    left = left * load(openness, p * LANES)
                store(openness, p * LANES, left)
                is_darkened[p] = True
