"""Samples a beam's footprint with sub-rays, and follows its light through glass.

The static scene and the actors share this code. Each gives its beams' axes as `Candidates`, and
says which beams meet an edge. Only those beams are split into sub-rays.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.scenarios.materials import Material
from polecast.sensors.culling import Candidates
from polecast.sensors.echoes import Response, reflections
from polecast.sensors.foreground import Faces, gather_hits


def _ring(count: int, radius: float, turn: float) -> np.ndarray:
    angle = (np.arange(count) + turn) * 2 * np.pi / count
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])


# A beam is an evenly lit disc. Sub-rays are offsets in radii: the rim, the axis, an inner ring,
# and the halo of stray light. The rings are turned so that no upright edge meets two at once.
HALO_RADII = 3.0
OFFSETS = np.vstack(
    [_ring(8, 0.95, 0.25), [[0, 0]], _ring(7, 0.56, 0.125), _ring(8, HALO_RADII, 0.25)]
)
RIM_RAYS, BEAM_RAYS, ALL_RAYS = 8, 16, 24
_WEIGHTS = np.array([0.04] * 8 + [0.085] * 8)
# A mask has a bit for each sub-ray of the disc. This is its share of the light, byte by byte.
SHARE_BY_BYTE = _WEIGHTS.reshape(2, 8) @ (np.arange(256) >> np.arange(8)[:, None] & 1)
WHOLE_BEAM = (1 << BEAM_RAYS) - 1
HALO_SHARE = 0.02  # of the beam's light; only retroreflectors send enough of it back
MOST_PANES = 2  # light ends at the next pane of glass
# The flags that say which sub-rays a beam needs.
AT_EDGE, NEAR_RETROREFLECTOR = 1, 2
GLASS, RETRO = int(Material.GLASS), int(Material.RETRO)
_SAME_SURFACE_M, _BEYOND_PANE_M = 0.2, 0.03


class Target(NamedTuple):
    """A bodies for rays to hit: actors in their unit cubes, or the static scene as one body."""

    faces: Faces
    first_face: np.ndarray  # (A,) of each body, in `faces`
    size_m: np.ndarray  # (A, 3)
    up: np.ndarray  # (A, 3) the sensor's z axis in each body's frame
    actor: np.ndarray  # (A,) index into the boxes and into `colour`
    colour: np.ndarray


class Traced(NamedTuple):
    """C rays with what they hit. Each stands for the sub-rays of its mask."""

    rays: Candidates
    distance_m: np.ndarray  # (C,) from the ray's origin
    face: np.ndarray  # (C,) within its body, or -1
    mask: np.ndarray  # (C,) int32


class Patches(NamedTuple):
    """P pieces of surface that beams would light if nothing else were there."""

    beam: np.ndarray  # (P,) int32
    mask: np.ndarray  # (P,) int32 the sub-rays that hit it
    actor: np.ndarray  # (P,) int32 index into the boxes, or -1
    material: np.ndarray  # (P,) uint8
    reflection: np.ndarray  # (P, 4) with the columns of `reflections`


Trace = Callable[[Candidates], tuple[np.ndarray, np.ndarray]]


def find_patches(
    axes: Traced,
    flags: np.ndarray,
    trace: Trace,
    target: Target,
    radius_rad: float,
    sensor: Response,
) -> Patches:
    """Return the patches that beams light, given what their axes hit and their flags."""
    sub_rays = split_beams(axes.rays, flags, target, radius_rad, BEAM_RAYS)
    layers = [_group(axes, flags, sub_rays, *trace(sub_rays), target)]
    for _ in range(MOST_PANES):
        beyond, mask = _beyond_glass(layers[-1], target)
        layers.append(Traced(beyond, *trace(beyond), mask))
    parts = []
    for rays, distance_m, face, mask in layers:
        mask = mask[face >= 0]
        hits = gather_hits(
            rays,
            distance_m,
            face,
            target.actor,
            target.size_m,
            target.first_face,
            target.colour,
            target.faces,
        )
        reflection = reflections(hits.surfaces, sensor)
        parts.append((hits.ray, mask, hits.actor, hits.surfaces.material, reflection))
    return Patches(*map(np.concatenate, zip(*parts, strict=True)))


@njit(cache=True)
def _allocate(bodies: int, count: int) -> Candidates:
    return Candidates(
        np.zeros(bodies + 1, np.int64),
        np.empty(count, np.int32),
        np.empty(count, np.float32),
        np.empty((count, 3), np.float32),
        np.empty((count, 3), np.float32),
    )


@njit(cache=True, error_model="numpy", fastmath=True)
def split_beams(
    axes: Candidates, flags: np.ndarray, target: Target, radius_rad: float, disc_rays: int
) -> Candidates:
    """Return the first `disc_rays` sub-rays of beams at an edge, and the halos that are flagged.

    A sub-ray advances a metre along its axis for each unit of its direction, so that its
    distances are ranges along the axis.
    """
    count = 0
    for flag in flags:
        count += disc_rays * (flag & AT_EDGE) + (ALL_RAYS - BEAM_RAYS) * (flag >> 1)
    split = _allocate(len(target.size_m), count)
    starts, beams, entries_m, origins, directions = split
    axis_starts, axis_beams, axis_entry_m, axis_origins, axis_directions = axes
    n = np.uint64(0)
    for a in range(len(target.size_m)):
        sx, sy, sz = target.size_m[a, 0], target.size_m[a, 1], target.size_m[a, 2]
        zx, zy, zz = target.up[a, 0] + 1e-7, target.up[a, 1] + 2e-7, target.up[a, 2]
        for c in range(axis_starts[a], axis_starts[a + 1]):
            if not flags[c]:
                continue
            dx, dy, dz = axis_directions[c, 0], axis_directions[c, 1], axis_directions[c, 2]
            x, y, z = dx * sx, dy * sy, dz * sz
            ux, uy, uz = zy * z - zz * y, zz * x - zx * z, zx * y - zy * x  # to the left
            scale = radius_rad / np.sqrt(ux * ux + uy * uy + uz * uz + 1e-30)
            ux, uy, uz = ux * scale, uy * scale, uz * scale
            vx, vy, vz = (y * uz - z * uy) / sx, (z * ux - x * uz) / sy, (x * uy - y * ux) / sz
            ux, uy, uz = ux / sx, uy / sy, uz / sz
            # The halo is wider than the margin around the box, so sub-rays start further back.
            entry_m = axis_entry_m[c] * max(1 - 4 * HALO_RADII * radius_rad, 0.0)
            back_m = axis_entry_m[c] - entry_m
            ox, oy = axis_origins[c, 0] - back_m * dx, axis_origins[c, 1] - back_m * dy
            oz = axis_origins[c, 2] - back_m * dz
            first = 0 if flags[c] & AT_EDGE else BEAM_RAYS
            for k in range(first, ALL_RAYS if flags[c] & NEAR_RETROREFLECTOR else disc_rays):
                u, v = OFFSETS[k, 0], OFFSETS[k, 1]
                ex, ey, ez = u * ux + v * vx, u * uy + v * vy, u * uz + v * vz
                beams[n], entries_m[n] = axis_beams[c], entry_m
                origins[n, 0], directions[n, 0] = ox + entry_m * ex, dx + ex
                origins[n, 1], directions[n, 1] = oy + entry_m * ey, dy + ey
                origins[n, 2], directions[n, 2] = oz + entry_m * ez, dz + ez
                n += np.uint64(1)
        starts[a + 1] = n
    return split


@njit(cache=True, error_model="numpy")
def _group(
    axes: Traced,
    flags: np.ndarray,
    sub_rays: Candidates,
    sub_distance_m: np.ndarray,
    sub_face: np.ndarray,
    target: Target,
) -> Traced:
    """Join each beam's sub-rays that hit the same surface. One of them stands for the rest."""
    most = len(flags) + len(sub_face)
    source, mask = np.empty(most, np.int32), np.empty(most, np.int32)
    distance_m, face = np.empty(most, np.float32), np.empty(most, np.int32)
    starts, materials = np.zeros(len(target.size_m) + 1, np.int64), target.faces.material
    axis_starts, axis_face, axis_distance_m = axes.rays.starts, axes.face, axes.distance_m
    members = np.zeros(ALL_RAYS, np.int32)
    n, s = 0, 0
    for a in range(len(target.size_m)):
        first_face = target.first_face[a]
        for c in range(axis_starts[a], axis_starts[a + 1]):
            if not flags[c] & AT_EDGE and axis_face[c] >= 0:
                source[n], mask[n] = -1 - c, WHOLE_BEAM
                distance_m[n], face[n] = axis_distance_m[c], axis_face[c]
                n += 1
            first = n
            for k in range(
                0 if flags[c] & AT_EDGE else BEAM_RAYS,
                ALL_RAYS if flags[c] & NEAR_RETROREFLECTOR else BEAM_RAYS,
            ):
                f, hit_m = sub_face[s], sub_distance_m[s]
                s += 1
                if f < 0 or (k >= BEAM_RAYS and materials[first_face + f] != RETRO):
                    continue
                for g in range(first, n):
                    if (k >= BEAM_RAYS) == (mask[g] > WHOLE_BEAM) and (
                        f == face[g]
                        or (
                            abs(hit_m - distance_m[g]) < _SAME_SURFACE_M
                            and materials[first_face + f] == materials[first_face + face[g]]
                        )
                    ):
                        members[g - first] += 1
                        distance_m[g] += (hit_m - distance_m[g]) / members[g - first]
                        mask[g] |= 1 << k
                        break
                else:
                    source[n], mask[n], distance_m[n], face[n] = s - 1, 1 << k, hit_m, f
                    members[n - first] = 1
                    n += 1
        starts[a + 1] = n
    rays = _allocate(len(target.size_m), n)
    rays.starts[:] = starts
    _copy_rays(axes.rays, -1 - source[:n], rays)
    _copy_rays(sub_rays, source[:n], rays)
    return Traced(rays, distance_m[:n], face[:n], mask[:n])


@njit(cache=True)
def _copy_rays(source: Candidates, rows: np.ndarray, out: Candidates) -> None:
    """Copy the source's `rows` into `out`, and skip those that are negative."""
    _, beams, entry_m, origins, directions = source
    _, out_beams, out_entry_m, out_origins, out_directions = out
    for n in range(len(rows)):
        if rows[n] >= 0:
            k = np.uint32(rows[n])
            out_beams[n], out_entry_m[n] = beams[k], entry_m[k]
            for axis in range(3):
                out_origins[n, axis] = origins[k, axis]
                out_directions[n, axis] = directions[k, axis]


@njit(cache=True)
def _beyond_glass(traced: Traced, target: Target) -> tuple[Candidates, np.ndarray]:
    """Return the rays that go on behind the glass that they hit, and their masks."""
    face, materials, distance_m = traced.face, target.faces.material, traced.distance_m
    rows, starts, n = np.empty(len(face), np.int32), traced.rays.starts.copy(), 0
    for a in range(len(target.size_m)):
        first_face = target.first_face[a]
        for c in range(traced.rays.starts[a], traced.rays.starts[a + 1]):
            if face[c] >= 0 and materials[first_face + face[c]] == GLASS:
                rows[n] = c
                n += 1
        starts[a + 1] = n
    beyond = _allocate(len(target.size_m), n)
    beyond.starts[:] = starts
    _copy_rays(traced.rays, rows[:n], beyond)
    _, _, entry_m, origins, directions = beyond
    for k in range(n):
        step_m = distance_m[rows[k]] + _BEYOND_PANE_M
        entry_m[k] += step_m
        for axis in range(3):
            origins[k, axis] += step_m * directions[k, axis]
    return beyond, traced.mask[rows[:n]]
