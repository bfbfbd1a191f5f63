"""Sets aside the beams that need no patches, which are most of those that meet an actor.

A beam that ends whole on one opaque surface has the echo of a line. An actor that is behind such
a surface gets none of that beam's light.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.scenarios.materials import IS_GLASS
from polecast.sensors.echoes import RANGE
from polecast.sensors.footprint import (
    WHOLE_BEAM,
    Parts,
    Patches,
    Traced,
    select_candidates,
    sub_ray_entry_m,
)
from polecast.sensors.foreground import Hits


class StaticRanges(NamedTuple):
    """Where each of R beams meets the static scene, or infinity."""

    axis_m: np.ndarray  # (R,)
    nearest_m: np.ndarray  # (R,) its nearest patch
    blocked_m: np.ndarray  # (R,) none of its light goes further


def static_ranges(patches: Patches, axis_m: np.ndarray) -> StaticRanges:
    """Return the ranges of the static scene, from its patches and the ranges of the beams' axes."""
    range_m, is_opaque = patches.reflection[:, RANGE].copy(), ~IS_GLASS[patches.material]
    nearest_m, furthest_m = (np.full(len(axis_m), start, np.float32) for start in (np.inf, 0))
    blocked = np.zeros(len(axis_m), np.int32)
    np.minimum.at(nearest_m, patches.beam, range_m)
    np.maximum.at(furthest_m, patches.beam, range_m)
    np.bitwise_or.at(blocked, patches.beam[is_opaque], patches.mask[is_opaque] & WHOLE_BEAM)
    furthest_m[blocked != WHOLE_BEAM] = np.inf
    return StaticRanges(axis_m, nearest_m, furthest_m)


@njit(cache=True)
def screen_beams(
    axes: Traced,
    parts: Parts,
    hits: Hits,
    nearest: np.ndarray,
    static: StaticRanges,
    radius_rad: float,
) -> tuple[Traced, Parts]:
    """Return the axes that need patches, with their parts.

    `nearest` comes with each axis's nearest hit, and keeps it only where that is the whole echo.
    """
    (extra, masks, has_halo), face = parts, axes.face
    beams, entry_m = axes.rays.ray.view(np.uint32), axes.rays.entry_m
    range_m, material = hits.surfaces.range_m, hits.surfaces.material
    _, static_nearest_m, static_blocked_m = static
    # These have a row for each hit: it stops its whole beam, and nothing in front takes a part.
    stops, is_alone = np.empty(len(range_m), np.bool_), np.empty(len(range_m), np.bool_)
    h = np.uint32(0)
    for c in range(len(face)):
        if face[c] >= 0:
            stops[h] = (extra[c] == 0) & ~has_halo[c] & ~IS_GLASS[material[h]]
            is_alone[h] = stops[h] & (range_m[h] < static_nearest_m[beams[c]])
            h += np.uint32(1)
    is_lit = np.zeros(len(face), np.bool_)
    for c in range(len(face)):
        if extra[c] | has_halo[c]:
            front, from_m = nearest[beams[c]], sub_ray_entry_m(entry_m[c], radius_rad)
            if front >= 0 and stops[front]:
                is_lit[c] = from_m <= range_m[front]
                is_alone[front] &= ~is_lit[c]
            else:
                is_lit[c] = front >= 0 or from_m <= static_blocked_m[beams[c]]
    rows, starts, n, h = np.empty(len(face), np.int32), axes.rays.starts.copy(), 0, np.uint32(0)
    for a in range(len(starts) - 1):
        for c in range(np.uint64(axes.rays.starts[a]), np.uint64(axes.rays.starts[a + 1])):
            if face[c] >= 0:
                if not extra[c] | has_halo[c]:
                    front = nearest[beams[c]]
                    if front == h:
                        is_lit[c] = not is_alone[h]
                    elif front < 0 or not stops[front]:
                        is_lit[c] = range_m[h] <= static_blocked_m[beams[c]]
                h += np.uint32(1)
            rows[n] = c
            n += is_lit[c]
        starts[a + 1] = n
    rows = rows[:n]
    lit_masks = np.empty((n, masks.shape[1]), masks.dtype)
    for k in range(n):
        row = np.uint32(rows[k])
        front = nearest[beams[row]]
        if front >= 0 and not is_alone[front]:
            nearest[beams[row]] = -1
        if extra[row]:
            for part in range(masks.shape[1]):
                lit_masks[k, part] = masks[row, part]
    rays = select_candidates(axes.rays, rows, starts)
    return (
        Traced(rays, axes.distance_m[rows], face[rows], axes.mask),
        Parts(extra[rows], lit_masks, has_halo[rows]),
    )
