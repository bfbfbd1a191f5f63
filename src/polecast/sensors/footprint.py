"""Samples a beam's footprint with sub-rays, and follows its light through glass.

The static scene and the actors share this code. Each gives its beams' axes as `Candidates`, and
says how edges divide each beam into parts. One sub-ray is cast for each part off the axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.scenarios.materials import IS_GLASS, Material
from polecast.sensors.culling import Candidates
from polecast.sensors.echoes import Response, reflections
from polecast.sensors.foreground import gather_hits
from polecast.sensors.shape_cache import Faces


def _ring(count: int, radius: float, turn: float) -> np.ndarray:
    angle = (np.arange(count) + turn) * 2 * np.pi / count
    return radius * np.column_stack([np.cos(angle), np.sin(angle)])


# A beam is an evenly lit disc. Sub-rays are offsets in radii: the rim, the axis, an inner ring,
# and the halo of stray light. Their turns and weights best fit upright and level edges.
HALO_RADII = 3.0
HALO_SHARE = 0.02  # of the beam's light; only retroreflectors send enough of it back
OFFSETS = np.vstack(
    [_ring(8, 0.95, 0.25), [[0, 0]], _ring(7, 0.5, 0.075), _ring(8, HALO_RADII, 0.25)]
)
RIM_RAYS, AXIS, BEAM_RAYS, ALL_RAYS = 8, 8, 16, 24
_WEIGHTS = np.repeat([0.055, 0.07, HALO_SHARE / 8], 8)
# A mask has a bit for each sub-ray. This is its share of the light, byte by byte.
_SHARE_BY_BYTE = _WEIGHTS.reshape(3, 8) @ (np.arange(256) >> np.arange(8)[:, None] & 1)
WHOLE_BEAM = (1 << BEAM_RAYS) - 1
EVERY_SUB_RAY = (1 << np.array([AXIS, *range(AXIS), *range(AXIS + 1, BEAM_RAYS)])).astype(np.uint16)
MOST_PANES = 2  # light ends at the next pane of glass
RETRO = int(Material.RETRO)
_SAME_SURFACE_M, _BEYOND_PANE_M = 0.2, 0.03


class Target(NamedTuple):
    """The bodies for rays to hit: actors in their unit cubes, or the static scene as one body."""

    faces: Faces
    first_face: np.ndarray  # (A,) of each body, in `faces`
    size_m: np.ndarray  # (A, 3)
    up: np.ndarray  # (A, 3) the sensor's z axis in each body's frame
    actor: np.ndarray  # (A,) index into the boxes and into `colour`
    colour: np.ndarray
    # (A, K, 2, 3) the low and high corners of boxes that hold each body's retroreflectors
    retroreflector_bounds: np.ndarray


class Traced(NamedTuple):
    """C rays with what they hit. Each stands for the sub-rays of its mask."""

    rays: Candidates
    distance_m: np.ndarray  # (C,) from the ray's origin
    face: np.ndarray  # (C,) within its body, or -1
    mask: np.ndarray  # (C,) int32


class Parts(NamedTuple):
    """How edges divide C beams. The sub-rays of one part are taken to hit the same surface."""

    extra: np.ndarray  # (C,) uint8 the number of parts besides the one with the axis
    masks: np.ndarray  # (C, 16) uint16 their sub-rays, the axis's part first; unset if undivided
    has_halo: np.ndarray  # (C,) bool: the beam passes near a retroreflector

    @classmethod
    def undivided(cls, count: int) -> "Parts":
        """Return whole beams without halos."""
        masks = np.empty((count, BEAM_RAYS), np.uint16)
        return cls(np.zeros(count, np.uint8), masks, np.zeros(count, np.bool_))

    def divide_fully(self, beams: np.ndarray | slice) -> None:
        """Make each sub-ray of these beams a part of its own."""
        self.extra[beams], self.masks[beams] = BEAM_RAYS - 1, EVERY_SUB_RAY


class Patches(NamedTuple):
    """P pieces of surface that beams would light if nothing else were there."""

    beam: np.ndarray  # (P,) int32
    mask: np.ndarray  # (P,) int32 the sub-rays that hit it
    actor: np.ndarray  # (P,) int32 index into the boxes, or -1
    material: np.ndarray  # (P,) uint8
    reflection: np.ndarray  # (P, 4) with the columns of `reflections`


Vector = tuple[float, float, float]
Trace = Callable[[Candidates], tuple[np.ndarray, np.ndarray]]


def find_patches(
    axes: Traced,
    parts: Parts,
    trace: Trace,
    target: Target,
    radius_rad: float,
    sensor: Response,
) -> Patches:
    """Return the patches that beams light, given what their axes hit and their parts."""
    sub_rays, masks, counts = split_beams(axes.rays, parts, target, radius_rad)
    layers = [_group(axes, parts, Traced(sub_rays, *trace(sub_rays), masks), counts, target)]
    for _ in range(MOST_PANES):
        beyond, mask = _beyond_glass(layers[-1], target)
        layers.append(Traced(beyond, *trace(beyond), mask))
    found = []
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
        found.append((hits.ray, mask, hits.actor, hits.surfaces.material, reflection))
    return Patches(*map(np.concatenate, zip(*found, strict=True)))


@njit(cache=True, inline="always")
def light_share(mask: int) -> float:
    """Return the share of a beam's light that these sub-rays carry."""
    low, middle, high = np.uint8(mask), np.uint8(mask >> 8), np.uint8(mask >> 16)
    return _SHARE_BY_BYTE[0, low] + _SHARE_BY_BYTE[1, middle] + _SHARE_BY_BYTE[2, high]


@njit(cache=True)
def _allocate(bodies: int, count: int) -> Candidates:
    return Candidates(
        np.zeros(bodies + 1, np.int64),
        np.empty(count, np.int32),
        np.empty(count, np.float32),
        np.empty((count, 3), np.float32),
        np.empty((count, 3), np.float32),
    )


@njit(cache=True, error_model="numpy", inline="always")
def beam_axes(direction: Vector, up: Vector, radius_rad: float) -> tuple[Vector, Vector]:
    """Return the steps from a unit direction to the left and to the top of its beam's rim."""
    (x, y, z), (zx, zy, zz) = direction, (up[0] + 1e-7, up[1] + 2e-7, up[2])
    ux, uy, uz = zy * z - zz * y, zz * x - zx * z, zx * y - zy * x
    scale = radius_rad / np.sqrt(ux * ux + uy * uy + uz * uz + 1e-30)
    ux, uy, uz = ux * scale, uy * scale, uz * scale
    return (ux, uy, uz), (y * uz - z * uy, z * ux - x * uz, x * uy - y * ux)


@njit(cache=True, inline="always")
def sub_ray_entry_m(axis_entry_m: float, radius_rad: float) -> float:
    """Return where sub-rays start. The halo is wider than the margin around a box."""
    return axis_entry_m * max(1 - 4 * HALO_RADII * radius_rad, 0.0)


@njit(cache=True, error_model="numpy", inline="always")
def _meets_a_box(bounds: np.ndarray, body: int, origin: Vector, direction: Vector) -> bool:
    per_unit = 1 / (direction[0] + 1e-20), 1 / (direction[1] + 1e-20), 1 / (direction[2] + 1e-20)
    start, meets = (np.float64(origin[0]), np.float64(origin[1]), np.float64(origin[2])), False
    for box in range(bounds.shape[1]):
        enter, leave = 0.0, 1e30
        for axis in range(3):
            one = (bounds[body, box, 0, axis] - start[axis]) * per_unit[axis]
            other = (bounds[body, box, 1, axis] - start[axis]) * per_unit[axis]
            enter, leave = max(enter, min(one, other)), min(leave, max(one, other))
        meets |= enter <= leave
    return meets


@njit(cache=True, error_model="numpy", fastmath=True)
def split_beams(
    axes: Candidates, parts: Parts, target: Target, radius_rad: float
) -> tuple[Candidates, np.ndarray, np.ndarray]:
    """Return the sub-rays of the parts off the axis and of the halos, with their masks.

    The third array has the number of each beam's sub-rays.

    A sub-ray advances a metre along its axis for each unit of its direction, so that its
    distances are ranges along the axis.
    """
    extra, part_masks, has_halo = parts
    count = int(extra.sum()) + (ALL_RAYS - BEAM_RAYS) * int(has_halo.sum())
    masks, counts = np.empty(count, np.int32), np.zeros(len(extra), np.uint8)
    bounds = target.retroreflector_bounds
    split = _allocate(len(target.size_m), count)
    starts, beams, entries_m, origins, directions = split
    axis_starts, axis_beams, axis_entry_m, axis_origins, axis_directions = axes
    n = np.uint64(0)
    for a in range(len(target.size_m)):
        sx, sy, sz = target.size_m[a, 0], target.size_m[a, 1], target.size_m[a, 2]
        up = target.up[a, 0], target.up[a, 1], target.up[a, 2]
        for c in range(axis_starts[a], axis_starts[a + 1]):
            if not (extra[c] or has_halo[c]):
                continue
            dx, dy, dz = axis_directions[c, 0], axis_directions[c, 1], axis_directions[c, 2]
            (ux, uy, uz), (vx, vy, vz) = beam_axes((dx * sx, dy * sy, dz * sz), up, radius_rad)
            ux, uy, uz, vx, vy, vz = ux / sx, uy / sy, uz / sz, vx / sx, vy / sy, vz / sz
            entry_m = sub_ray_entry_m(axis_entry_m[c], radius_rad)
            back_m = axis_entry_m[c] - entry_m
            ox, oy = axis_origins[c, 0] - back_m * dx, axis_origins[c, 1] - back_m * dy
            oz = axis_origins[c, 2] - back_m * dz
            for j in range(extra[c] + (ALL_RAYS - BEAM_RAYS) * has_halo[c]):
                masks[n] = part_masks[c, j + 1] if j < extra[c] else 1 << (BEAM_RAYS + j - extra[c])
                k = 0
                while not masks[n] >> k & 1:
                    k += 1
                u, v = OFFSETS[k, 0], OFFSETS[k, 1]
                ex, ey, ez = u * ux + v * vx, u * uy + v * vy, u * uz + v * vz
                beams[n], entries_m[n] = axis_beams[c], entry_m
                origins[n, 0], directions[n, 0] = ox + entry_m * ex, dx + ex
                origins[n, 1], directions[n, 1] = oy + entry_m * ey, dy + ey
                origins[n, 2], directions[n, 2] = oz + entry_m * ez, dz + ez
                is_needed = j < extra[c]
                if not is_needed:  # the halo matters only on a retroreflector
                    origin = origins[n, 0], origins[n, 1], origins[n, 2]
                    is_needed = _meets_a_box(bounds, a, origin, (dx + ex, dy + ey, dz + ez))
                n += np.uint64(is_needed)
                counts[c] += is_needed
        starts[a + 1] = n
    end = np.int64(n)
    split = Candidates(starts, beams[:end], entries_m[:end], origins[:end], directions[:end])
    return split, masks[:end], counts


@njit(cache=True, error_model="numpy")
def _group(
    axes: Traced,
    parts: Parts,
    split: Traced,
    counts: np.ndarray,
    target: Target,
) -> Traced:
    """Join each beam's sub-rays that hit the same surface. One of them stands for the rest."""
    (extra, part_masks, _), (sub_rays, sub_distance_m, sub_face, sub_mask) = parts, split
    most = len(extra) + len(sub_face)
    source, mask = np.empty(most, np.int32), np.empty(most, np.int32)
    distance_m, face = np.empty(most, np.float32), np.empty(most, np.int32)
    starts, materials = np.zeros(len(target.size_m) + 1, np.int64), target.faces.material
    axis_starts, axis_face, axis_distance_m = axes.rays.starts, axes.face, axes.distance_m
    axis_entry_m, sub_entry_m = axes.rays.entry_m, sub_rays.entry_m
    n, s = 0, 0
    for a in range(len(target.size_m)):
        first_face = target.first_face[a]
        for c in range(axis_starts[a], axis_starts[a + 1]):
            first = n
            if axis_face[c] >= 0:
                source[n], mask[n] = -1 - c, part_masks[c, 0] if extra[c] else WHOLE_BEAM
                distance_m[n], face[n] = axis_distance_m[c], axis_face[c]
                n += 1
            for _ in range(counts[c]):
                f, hit_m, bits = sub_face[s], sub_distance_m[s], sub_mask[s]
                s += 1
                if f < 0 or (bits > WHOLE_BEAM and materials[first_face + f] != RETRO):
                    continue
                for g in range(first, n):
                    # The axis and the sub-rays start at different ranges.
                    shift_m = sub_entry_m[s - 1] - axis_entry_m[c] if source[g] < 0 else 0.0
                    further_m = hit_m + shift_m - distance_m[g]
                    is_same = f == face[g] or (
                        abs(further_m) < _SAME_SURFACE_M
                        and materials[first_face + f] == materials[first_face + face[g]]
                    )
                    if is_same and (bits > WHOLE_BEAM) == (mask[g] > WHOLE_BEAM):
                        mask[g] |= bits
                        distance_m[g] += further_m * light_share(bits) / light_share(mask[g])
                        break
                else:
                    source[n], mask[n], distance_m[n], face[n] = s - 1, bits, hit_m, f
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
def select_candidates(source: Candidates, rows: np.ndarray, starts: np.ndarray) -> Candidates:
    """Return the source's `rows`, among which each body begins at its entry in `starts`."""
    selected = _allocate(len(starts) - 1, len(rows))
    selected.starts[:] = starts
    _copy_rays(source, rows, selected)
    return selected


@njit(cache=True)
def _beyond_glass(traced: Traced, target: Target) -> tuple[Candidates, np.ndarray]:
    """Return the rays that go on behind the glass that they hit, and their masks."""
    face, materials, distance_m = traced.face, target.faces.material, traced.distance_m
    rows, starts, n = np.empty(len(face), np.int32), traced.rays.starts.copy(), 0
    for a in range(len(target.size_m)):
        first_face = target.first_face[a]
        for c in range(traced.rays.starts[a], traced.rays.starts[a + 1]):
            if face[c] >= 0 and IS_GLASS[materials[first_face + face[c]]]:
                rows[n] = c
                n += 1
        starts[a + 1] = n
    beyond = select_candidates(traced.rays, rows[:n], starts)
    _, _, entry_m, origins, directions = beyond
    for k in range(n):
        step_m = distance_m[rows[k]] + _BEYOND_PANE_M
        entry_m[k] += step_m
        for axis in range(3):
            origins[k, axis] += step_m * directions[k, axis]
    return beyond, traced.mask[rows[:n]]
