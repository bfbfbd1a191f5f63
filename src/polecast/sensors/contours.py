"""Divides the beams that meet an actor's edge, along the contours of its mesh.

A contour is an edge of the mesh whose two faces lie on the same side as seen from the sensor.
Every jump in range is on one, so no part is missed however thin it is.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.scenarios.mesh import Mesh
from polecast.sensors.culling import Candidates
from polecast.sensors.footprint import (
    BEAM_RAYS,
    EVERY_SUB_RAY,
    HALO_RADII,
    OFFSETS,
    RETRO,
    WHOLE_BEAM,
    Parts,
    Target,
    Traced,
    Vector,
    beam_axes,
)

# In beam radii: a ray that is further off the line from the viewpoint is divided fully.
_MOST_DRIFT = 0.1
# The columns of a table of contours: the start in the picture with its inverse depth, the step
# to the end, and the distance in beam radii within which it matters.
U, V, PER_M, STEP_U, STEP_V, STEP_PER_M, RADII = range(7)
_LEFT, _TOP = OFFSETS[:BEAM_RAYS].T.astype(np.float32).copy()


class Edges(NamedTuple):
    """The E edges of a shape that can be contours, in its unit cube."""

    ends: np.ndarray  # (E, 2, 3)
    planes: np.ndarray  # (8, E) both faces' planes; a contour has the same sign in both
    is_retroreflective: np.ndarray  # (E,)
    retroreflector_bounds: np.ndarray  # (2, 2, 3) two boxes that hold all of them


def mesh_edges(mesh: Mesh) -> Edges:
    """List a mesh's creases, its open borders and the outlines of its retroreflectors."""
    vertices, welded = np.unique(mesh.vertices_m.round(6), axis=0, return_inverse=True)
    faces = welded.ravel()[mesh.faces]
    corners = np.concatenate([np.roll(faces, k, axis=1) for k in range(3)])
    pairs, opposite = np.sort(corners[:, :2], axis=1), corners[:, 2]
    start = vertices[pairs[:, 0]]
    normal = np.cross(vertices[pairs[:, 1]] - start, vertices[opposite] - start)
    length = np.linalg.norm(normal, axis=1)
    normal /= length.clip(1e-30)[:, None]
    planes = np.column_stack([normal, -(normal * start).sum(axis=1)])
    is_retro = np.tile(mesh.material == RETRO, 3)
    keys = (pairs[:, 0].astype(np.int64) * len(vertices) + pairs[:, 1]) * 2 + is_retro
    order = np.flatnonzero(length > 0)
    order = order[np.argsort(keys[order], kind="stable")]
    _, first, count = np.unique(keys[order], return_index=True, return_counts=True)
    # An edge without exactly two faces is paired with itself, which makes it always a contour.
    one, other = order[first], order[first + (count == 2)]
    is_crease = (normal[one] * normal[other]).sum(axis=1) > -1 + 1e-9
    one, other = one[is_crease], other[is_crease]
    return Edges(
        vertices[pairs[one]].astype(np.float32),
        np.ascontiguousarray(np.hstack([planes[one], planes[other]]).T, np.float32),
        is_retro[one],
        _retroreflector_bounds(mesh),
    )


def _retroreflector_bounds(mesh: Mesh) -> np.ndarray:
    """Return the (2, 2, 3) low and high corners around the rear and the front retroreflectors."""
    corners = mesh.vertices_m[mesh.faces[mesh.material == RETRO]]
    is_front, bounds = corners[:, :, 0].mean(axis=1) > 0, np.zeros((2, 2, 3))
    for k, some in enumerate([corners[~is_front], corners[is_front]]):
        if len(some):
            bounds[k] = some.min(axis=(0, 1)) - 1e-4, some.max(axis=(0, 1)) + 1e-4
    return bounds


class Optics(NamedTuple):
    """What the search for contours must know of a sensor's beams."""

    radius_rad: float
    blooms: bool
    may_drift: bool  # actors move during the sweep, or the beams have their own origins


class View(NamedTuple):
    """A perspective picture of one body. Its axes take steps in the unit cube to metres."""

    viewpoint: Vector  # in the unit cube
    across: Vector
    upward: Vector
    forward: Vector
    gap_m: float  # from the viewpoint to the box


class Picture(NamedTuple):
    """A body's K beams in its picture, sorted into a square grid of cells."""

    beam: np.ndarray  # (K,) index into the traced axes
    u: np.ndarray  # (K,)
    v: np.ndarray  # (K,)
    cell_starts: np.ndarray  # cell c holds the beams cell_starts[c]:cell_starts[c + 1]
    side: int
    corner: tuple[float, float]
    cells_per_unit: tuple[float, float]
    widest: float  # no beam has a larger radius in the picture
    drifts: bool  # motion, or the beams' own origins, move rays off their lines from the viewpoint


class Near(NamedTuple):
    """A body's beams and contours, with the pairs of them that `_near_pairs` finds."""

    picture: Picture
    contours: np.ndarray
    pairs: np.ndarray
    per_m: np.ndarray


@njit(cache=True, error_model="numpy", fastmath=True)
def divide_beams(
    parts: Parts,
    axes: Traced,
    target: Target,
    bodies: tuple[int, int],
    edges: Edges,
    optics: Optics,
) -> None:
    """Divide the beams at the contours of the `bodies` (first, end), which have the same shape."""
    (starts, _, entry_m, origins, directions), (radius_rad, blooms, may_drift) = axes.rays, optics
    for a in range(*bodies):
        first, end, size_m = starts[a], starts[a + 1], target.size_m[a]
        if first == end:
            continue
        c, diagonal_m = (first + end) // 2, np.sqrt((size_m**2).sum())
        view = _view(origins[c] - entry_m[c] * directions[c], size_m)
        if view.gap_m < 0.1 + 2 * radius_rad * (view.gap_m + diagonal_m):  # no picture holds it
            for c in range(first, end):
                parts.extra[c] = BEAM_RAYS - 1
                for part in range(BEAM_RAYS):
                    parts.masks[c, part] = EVERY_SUB_RAY[part]
            continue
        drift_rad = _drift_rad(axes.rays, first, end, view, diagonal_m) if may_drift else 0.0
        picture = _picture(axes.rays, first, end, view, drift_rad, radius_rad)
        contours = _contours(edges, view, blooms)
        near = Near(picture, contours, *_near_pairs(picture, contours))
        kept = _unhidden(parts.has_halo, axes, target, a, view, near)
        _divide(parts, kept, _cuts(kept, axes, target, a, view, near, radius_rad), near)


@njit(cache=True, inline="always")
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@njit(cache=True, inline="always")
def _times(a: Vector, b: Vector) -> Vector:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@njit(cache=True, error_model="numpy", inline="always")
def _project(view: View, x: float, y: float, z: float) -> Vector:
    """Return the place in the picture of a point in the unit cube, and its inverse depth."""
    step = x - view.viewpoint[0], y - view.viewpoint[1], z - view.viewpoint[2]
    per_m = 1 / _dot(step, view.forward)
    return _dot(step, view.across) * per_m, _dot(step, view.upward) * per_m, per_m


@njit(cache=True, error_model="numpy")
def _view(viewpoint: np.ndarray, size_m: np.ndarray) -> View:
    """Face the box's nearest point, so that the whole box is in front of the viewpoint."""
    x, y, z = np.float64(viewpoint[0]), np.float64(viewpoint[1]), np.float64(viewpoint[2])
    size = size_m[0], size_m[1], size_m[2]
    step = min(max(x, -0.5), 0.5) - x, min(max(y, -0.5), 0.5) - y, min(max(z, -0.5), 0.5) - z
    step_m = _times(step, size)
    gap_m = np.sqrt(_dot(step_m, step_m)) + 1e-30
    forward = step_m[0] / gap_m, step_m[1] / gap_m, step_m[2] / gap_m
    across, upward = beam_axes(forward, (0.0, 0.0, 1.0), 1.0)
    return View((x, y, z), _times(across, size), _times(upward, size), _times(forward, size), gap_m)


@njit(cache=True, error_model="numpy", fastmath=True)
def _drift_rad(rays: Candidates, first: int, end: int, view: View, diagonal_m: float) -> float:
    """Return the most that a ray moves in the picture on its way through the box."""
    (_, _, entry_m, origins, directions), (x, y, z), off_m = rays, view.viewpoint, 0.0
    for c in range(np.uint64(first), np.uint64(end)):
        off = (
            origins[c, 0] - entry_m[c] * directions[c, 0] - x,
            origins[c, 1] - entry_m[c] * directions[c, 1] - y,
            origins[c, 2] - entry_m[c] * directions[c, 2] - z,
        )
        aside_m = abs(_dot(off, view.across)) + abs(_dot(off, view.upward))
        off_m = max(off_m, aside_m + abs(_dot(off, view.forward)))
    return off_m / view.gap_m * min(diagonal_m / view.gap_m, 1)


@njit(cache=True, error_model="numpy", fastmath=True)
def _picture(
    rays: Candidates, first: int, end: int, view: View, drift_rad: float, radius_rad: float
) -> Picture:
    count = end - first
    u, v, cell = (
        np.empty(count, np.float32),
        np.empty(count, np.float32),
        np.empty(count, np.uint32),
    )
    origins = rays.origins[first:end].ravel()
    for k in range(count):  # the compiler vectorises this loop
        u[k], v[k], _ = _project(view, origins[3 * k], origins[3 * k + 1], origins[3 * k + 2])
    low_u, low_v, high_u, high_v = u[0], v[0], u[0], v[0]
    for k in range(count):
        low_u, high_u = min(low_u, u[k]), max(high_u, u[k])
        low_v, high_v = min(low_v, v[k]), max(high_v, v[k])
    stretch = 1 + max(-low_u, high_u) ** 2 + max(-low_v, high_v) ** 2
    side = int(1.4 * np.sqrt(count))
    per_u, per_v = side / (high_u - low_u + 1e-4), side / (high_v - low_v + 1e-4)
    starts = np.zeros(side * side + 2, np.uint32)
    for k in range(count):  # a counting sort
        row, column = int((v[k] - low_v) * per_v), int((u[k] - low_u) * per_u)
        cell[k] = min(row, side - 1) * side + min(column, side - 1)
        starts[cell[k] + np.uint32(2)] += 1
    total = np.uint32(0)
    for j in range(len(starts)):
        total += starts[j]
        starts[j] = total
    beam, sorted_u, sorted_v = np.empty(count, np.uint32), np.empty_like(u), np.empty_like(v)
    for k in range(count):
        j = starts[cell[k] + np.uint32(1)]
        beam[j], sorted_u[j], sorted_v[j] = first + k, u[k], v[k]
        starts[cell[k] + np.uint32(1)] += 1
    widest, drifts = (radius_rad + drift_rad) * stretch, drift_rad > _MOST_DRIFT * radius_rad
    return Picture(
        beam, sorted_u, sorted_v, starts, side, (low_u, low_v), (per_u, per_v), widest, drifts
    )


@njit(cache=True, error_model="numpy", fastmath=True)
def _contours(edges: Edges, view: View, blooms: bool) -> np.ndarray:
    """Return the contours in the picture, as a table with the columns from U to RADII."""
    (ends, planes, is_retro, _), (x, y, z) = edges, view.viewpoint
    chosen, count = np.empty(len(ends), np.uint32), 0
    is_contour = np.empty(len(ends), np.bool_)
    for e in range(len(ends)):  # the compiler vectorises this loop, but not the next
        one = planes[0, e] * x + planes[1, e] * y + planes[2, e] * z + planes[3, e]
        other = planes[4, e] * x + planes[5, e] * y + planes[6, e] * z + planes[7, e]
        is_contour[e] = (one * other >= 0) | is_retro[e]
    for e in range(len(ends)):
        chosen[np.uint64(count)] = e
        count += is_contour[e]
    table = np.empty((count, 7))
    for k in range(count):
        e = chosen[k]
        u0, v0, per_m0 = _project(view, ends[e, 0, 0], ends[e, 0, 1], ends[e, 0, 2])
        u1, v1, per_m1 = _project(view, ends[e, 1, 0], ends[e, 1, 1], ends[e, 1, 2])
        table[k, U], table[k, V], table[k, PER_M] = u0, v0, per_m0
        table[k, STEP_U], table[k, STEP_V], table[k, STEP_PER_M] = u1 - u0, v1 - v0, per_m1 - per_m0
        table[k, RADII] = HALO_RADII if blooms and is_retro[e] else 1.0
    return table


@njit(cache=True, error_model="numpy", fastmath=True)
def _near_pairs(picture: Picture, contours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the beams near each contour.

    Returns:
        (P, 3) rows of a contour, a beam of the picture, and whether the disc and not only the halo
        may reach it; and the (P,) inverse depths of the contours there.
    """
    _, u, v, starts, side, (low_u, low_v), (per_u, per_v), widest, _ = picture
    most = 4 * len(u) + len(contours)
    while True:  # a second pass is needed only if the guess `most` is too small
        pairs, per_m, n = np.empty((most + 1, 3), np.uint32), np.empty(most + 1), 0
        for e in range(len(contours)):
            u0, v0, du, dv = (
                contours[e, U],
                contours[e, V],
                contours[e, STEP_U],
                contours[e, STEP_V],
            )
            margin, per_length = widest * contours[e, RADII], 1 / (du * du + dv * dv + 1e-30)
            left = min(max(int((u0 + min(du, 0) - margin - low_u) * per_u), 0), side - 1)
            right = min(max(int((u0 + max(du, 0) + margin - low_u) * per_u), 0), side - 1)
            bottom = max(int((v0 + min(dv, 0) - margin - low_v) * per_v), 0)
            top = min(int((v0 + max(dv, 0) + margin - low_v) * per_v), side - 1)
            for row in range(bottom * side, (top + 1) * side, side):
                for k in range(starts[np.uint64(row + left)], starts[np.uint64(row + right + 1)]):
                    along = min(max(((u[k] - u0) * du + (v[k] - v0) * dv) * per_length, 0.0), 1.0)
                    apart = (u0 + along * du - u[k]) ** 2 + (v0 + along * dv - v[k]) ** 2
                    # A far pair is written too, and then overwritten: that is faster than a branch.
                    j = np.uint64(min(n, most))
                    pairs[j, 0], pairs[j, 1], pairs[j, 2] = e, k, apart < widest * widest
                    per_m[j] = contours[e, PER_M] + along * contours[e, STEP_PER_M]
                    n += apart < margin * margin
        if n <= most:
            return pairs[:n], per_m[:n]
        most = n


@njit(cache=True, error_model="numpy", fastmath=True)
def _unhidden(
    has_halo: np.ndarray, axes: Traced, target: Target, body: int, view: View, near: Near
) -> np.ndarray:
    """Mark the halos, and return the pairs whose contour may cross the disc in plain sight."""
    (picture, contours, pairs, per_m), directions = near, axes.rays.directions
    beams, entry_m, twice_widest = picture.beam, axes.rays.entry_m, 2 * picture.widest
    faces, distance_m, normals = axes.face, axes.distance_m, target.faces.normal
    per_size = 1 / target.size_m[body, 0], 1 / target.size_m[body, 1], 1 / target.size_m[body, 2]
    first_face, kept, n = target.first_face[body], np.empty(len(pairs), np.uint32), np.uint64(0)
    for p in range(len(pairs)):  # it has no branch, which would be hard to predict
        c = beams[pairs[p, 1]]
        direction = directions[c, 0], directions[c, 1], directions[c, 2]
        f = np.uint64(first_face + max(faces[c], 0))
        normal = normals[f, 0], normals[f, 1], normals[f, 2]
        scaled = _times(normal, per_size)
        # A contour is hidden if it is further behind the axis's surface than the slant explains.
        hit_m = entry_m[c] + (distance_m[c] if faces[c] >= 0 else np.float32(0))
        depth = hit_m * _dot(direction, view.forward) * per_m[p]  # as a share of the contour's
        behind = (1 - depth) * (abs(_dot(normal, direction)) + 1e-9)
        slack = (twice_widest * depth) ** 2 * _dot(scaled, scaled)
        is_seen = (faces[c] < 0) | (behind * abs(behind) <= slack)
        has_halo[c] |= is_seen & (contours[pairs[p, 0], RADII] > 1)
        kept[n] = p
        n += np.uint64(is_seen & (pairs[p, 2] > 0))
    return kept[: np.int64(n)]


@njit(cache=True, error_model="numpy", fastmath=True)
def _cuts(
    kept: np.ndarray,
    axes: Traced,
    target: Target,
    body: int,
    view: View,
    near: Near,
    radius_rad: float,
) -> np.ndarray:
    """Return the sub-rays that the plane through the viewpoint and each contour cuts off."""
    (picture, contours, pairs, _), directions = near, axes.rays.directions
    beams, u, v = picture.beam, picture.u, picture.v
    size = target.size_m[body, 0], target.size_m[body, 1], target.size_m[body, 2]
    up = target.up[body, 0], target.up[body, 1], target.up[body, 2]
    per_size = 1 / size[0], 1 / size[1], 1 / size[2]
    across, upward = _times(view.across, per_size), _times(view.upward, per_size)
    forward = _times(view.forward, per_size)
    values = np.empty((3, len(kept)), np.float32)
    at_axis, to_left, to_top = values[0], values[1], values[2]
    for j in range(len(kept)):
        e, k = pairs[kept[j], 0], pairs[kept[j], 1]
        c = beams[k]
        direction = _times((directions[c, 0], directions[c, 1], directions[c, 2]), size)
        du, dv = contours[e, STEP_U], contours[e, STEP_V]
        plane = -dv, du, dv * contours[e, U] - du * contours[e, V]
        left, top = beam_axes(direction, up, radius_rad)
        at_axis[j] = _dot(plane, (u[k], v[k], 1.0)) * _dot(direction, forward)
        to_left[j] = _dot(plane, (_dot(left, across), _dot(left, upward), _dot(left, forward)))
        to_top[j] = _dot(plane, (_dot(top, across), _dot(top, upward), _dot(top, forward)))
    cuts = np.zeros(len(kept), np.int32)
    for bit in range(BEAM_RAYS):
        leftward, topward, flag = _LEFT[bit], _TOP[bit], np.int32(1 << bit)
        for j in range(len(kept)):  # the compiler vectorises this loop
            at_sub_ray = at_axis[j] + to_left[j] * leftward + to_top[j] * topward
            cuts[j] |= flag if (at_sub_ray > 0) != (at_axis[j] > 0) else np.int32(0)
    return cuts


@njit(cache=True)
def _divide(parts: Parts, kept: np.ndarray, cuts: np.ndarray, near: Near) -> None:
    """Divide each part of a beam that a cut goes through."""
    (extra, masks, _), beams, pairs = parts, near.picture.beam, near.pairs
    drifts = near.picture.drifts
    for j in range(len(kept)):
        c, cut = beams[pairs[kept[j], 1]], cuts[j]
        if drifts:
            extra[c] = BEAM_RAYS - 1
            for part in range(BEAM_RAYS):
                masks[c, part] = EVERY_SUB_RAY[part]
        elif cut and extra[c] == 0:
            extra[c], masks[c, 0], masks[c, 1] = 1, WHOLE_BEAM & ~cut, cut
        elif cut:
            for part in range(extra[c] + 1):
                if masks[c, part] & cut and masks[c, part] & ~cut:
                    extra[c] += 1
                    masks[c, extra[c]] = masks[c, part] & cut
                    masks[c, part] &= ~cut
