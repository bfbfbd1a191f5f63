"""Computes the shadows of actors: ray-cast sun shadows, and soft contact shadows."""

import numpy as np
from numba import njit

from polecast.core.geometry.boxes import Boxes
from polecast.sensors.culling import (
    RUN_ACTOR,
    RUN_BEGIN,
    RUN_END,
    Candidates,
    Placement,
    rotated_back,
    rows,
    window_runs,
)
from polecast.sensors.foreground import ShapeCasters
from polecast.sensors.rays import Rays

_LIFT_M = 0.03  # a shadow ray starts this far out, clear of its own surface
_BELOW_M, _CONTACT_M = 0.3, 0.55
_DEEPEST = 0.85


def cast_shadows(
    shapes: ShapeCasters,
    rays: Rays,
    boxes: Boxes,
    shape: np.ndarray,
    to_sun: np.ndarray,
    range_m: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray:
    """Return the `wanted` rays whose surfaces, at `range_m`, an actor hides from the sun."""
    order = shapes.by_shape(shape)
    boxes = boxes[order]
    rotation = boxes.rotations()
    sun = np.einsum("aij,i->aj", rotation, to_sun)
    throw_m = -sun / sun[:, 2:].clip(0.05) * (boxes.size_m[:, 2:] + _BELOW_M)
    grown_m = np.column_stack([throw_m[:, :2], np.full(len(boxes), -_BELOW_M)])
    actors = Placement.still(boxes.centre_m, rotation, boxes.size_m)
    found = _toward_sun(rays, _runs(rays, actors, grown_m, 0), actors, sun, range_m, wanted)
    return found.ray[shapes.trace(found, shape[order])[1] >= 0]


def darken_contacts(rays: Rays, boxes: Boxes, range_m: np.ndarray, openness: np.ndarray) -> None:
    """Lower `openness`, the share of the sky's light, under and just around each actor."""
    actors = Placement.still(boxes.centre_m, boxes.rotations(), boxes.size_m)
    slabs = actors._replace(
        centre_m=boxes.centre_m - actors.rotation[:, :, 2] * boxes.size_m[:, 2:] / 2,
        size_m=boxes.size_m * (1, 1, 0) + (0, 0, 2 * _BELOW_M),
    )
    runs = _runs(rays, slabs, 0 * boxes.size_m, np.array([2, 2, 0]) * _CONTACT_M)
    _contacts(rays, runs, actors, range_m, openness)


def _runs(
    rays: Rays, actors: Placement, grown_m: np.ndarray, more_m: np.ndarray | float
) -> np.ndarray:
    """Return the runs of rays near each box, after it is stretched along its axes."""
    centre_m = actors.centre_m + np.einsum("aij,aj->ai", actors.rotation, grown_m / 2)
    size_m = actors.size_m + np.abs(grown_m) + more_m
    return window_runs(rays, actors._replace(centre_m=centre_m, size_m=size_m), 0.0)


@njit(cache=True, error_model="numpy", fastmath={"nsz", "arcp", "contract"})
def _toward_sun(
    rays: Rays,
    runs: np.ndarray,
    actors: Placement,
    sun: np.ndarray,
    range_m: np.ndarray,
    wanted: np.ndarray,
) -> Candidates:
    most, count = int((runs[:, RUN_END] - runs[:, RUN_BEGIN]).sum()), 0
    ray, starts = np.empty(most, np.int32), np.zeros(len(sun) + 1, np.int64)
    origins, directions = np.empty((most, 3), np.float32), np.empty((most, 3), np.float32)
    order, ray_directions = rays.order.view(np.uint32), rays.directions
    for run in range(len(runs)):
        a = runs[run, RUN_ACTOR]
        actor_axes, (cx, cy, cz) = rows(actors.rotation, a), actors.centre_m[a]
        sx, sy, sz = 1 / actors.size_m[a, 0], 1 / actors.size_m[a, 1], 1 / actors.size_m[a, 2]
        dx, dy, dz = sun[a, 0] * sx + 1e-30, sun[a, 1] * sy + 1e-30, sun[a, 2] * sz + 1e-30
        px, py, pz, before = 1 / dx, 1 / dy, 1 / dz, count
        for k in range(np.uint64(runs[run, RUN_BEGIN]), np.uint64(runs[run, RUN_END])):
            i = order[k]
            if not wanted[i]:
                continue
            r = range_m[i]
            x, y, z = rotated_back(
                actor_axes,
                ray_directions[i, 0] * r - cx,
                ray_directions[i, 1] * r - cy,
                ray_directions[i, 2] * r - cz,
            )
            x, y, z = x * sx, y * sy, z * sz
            enter = max(-x * px - abs(px) * 0.501, -y * py - abs(py) * 0.501, _LIFT_M)
            enter = max(enter, -z * pz - abs(pz) * 0.501)
            leave = min(-x * px + abs(px) / 2, -y * py + abs(py) / 2, -z * pz + abs(pz) / 2)
            if enter < leave:
                ray[count] = i
                origins[count, 0], directions[count, 0] = x + enter * dx, dx
                origins[count, 1], directions[count, 1] = y + enter * dy, dy
                origins[count, 2], directions[count, 2] = z + enter * dz, dz
                count += 1
        starts[a + 1] += count - before
    none = np.empty(0, np.float32)
    return Candidates(np.cumsum(starts), ray[:count], none, origins[:count], directions[:count])


@njit(cache=True, error_model="numpy", fastmath={"nsz", "arcp", "contract"})
def _contacts(
    rays: Rays, runs: np.ndarray, actors: Placement, range_m: np.ndarray, openness: np.ndarray
) -> None:
    order, ray_directions = rays.order.view(np.uint32), rays.directions
    for run in range(len(runs)):
        a = runs[run, RUN_ACTOR]
        actor_axes, (cx, cy, cz) = rows(actors.rotation, a), actors.centre_m[a]
        length, width, height = actors.size_m[a, 0], actors.size_m[a, 1], actors.size_m[a, 2]
        # A slender body hides less of the sky.
        reach, deepest = min(_CONTACT_M, width / 3), _DEEPEST * min(0.35 + width / 2.5, 1.0)
        for k in range(np.uint64(runs[run, RUN_BEGIN]), np.uint64(runs[run, RUN_END])):
            i = order[k]
            r = range_m[i]
            x, y, z = rotated_back(
                actor_axes,
                ray_directions[i, 0] * r - cx,
                ray_directions[i, 1] * r - cy,
                ray_directions[i, 2] * r - cz,
            )
            if not abs(z + height / 2) < _BELOW_M:
                continue
            along = max(abs(x) - length / 2 + 0.6 * reach, 0.0)
            across = max(abs(y) - width / 2 + 0.6 * reach, 0.0)
            near = 1 - np.sqrt(along * along + across * across) / (1.6 * reach)
            if near > 0:
                openness[i] *= 1 - deepest * near * near * (3 - 2 * near)
