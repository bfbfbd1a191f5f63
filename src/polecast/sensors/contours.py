"""Divides the beams that meet an actor's edge, along the contours of its mesh.

A contour is an edge of the mesh whose two faces lie on the same side as seen from the sensor.
Every jump in range is on one, so no part is missed however thin it is.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.scenarios.mesh import Mesh
from polecast.sensors.footprint import (
    AXIS,
    BEAM_RAYS,
    EVERY_SUB_RAY,
    HALO_RADII,
    OFFSETS,
    RETRO,
    WHOLE_BEAM,
    Parts,
    Target,
    Traced,
    beam_axes,
)

# In beam radii: a ray that is further off the line from the viewpoint is divided fully.
_MOST_DRIFT = 0.1
_LEFT, _TOP = OFFSETS[:BEAM_RAYS].T.astype(np.float32).copy()


class Edges(NamedTuple):
    """The E edges of a shape that can be contours, in its unit cube."""

    ends: np.ndarray  # (E, 2, 3)
    planes: np.ndarray  # (8, E) both faces' planes; a contour has the same sign in both
    is_retroreflective: np.ndarray  # (E,)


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
    )


@njit(cache=True, error_model="numpy", fastmath=True)
def divide_beams(
    parts: Parts,
    axes: Traced,
    target: Target,
    bodies: tuple[int, int],
    edges: Edges,
    radius_rad: float,
    blooms: bool,
) -> None:
    """Divide the beams at the contours of the `bodies` (first, end), which have the same shape."""
    starts, _, entry_m, origins, directions = axes.rays
    (ends, planes, is_retro), (extra, masks, halos) = edges, parts
    faces, distance_m, normals = axes.face, axes.distance_m, target.faces.normal
    is_contour = np.empty(len(ends), np.bool_)
    for a in range(*bodies):
        first, count, size_m = starts[a], starts[a + 1] - starts[a], target.size_m[a]
        if count == 0:
            continue
        sx, sy, sz = size_m[0], size_m[1], size_m[2]
        first_face, middle = target.first_face[a], first + count // 2
        ex = origins[middle, 0] - entry_m[middle] * directions[middle, 0]
        ey = origins[middle, 1] - entry_m[middle] * directions[middle, 1]
        ez = origins[middle, 2] - entry_m[middle] * directions[middle, 2]
        # The picture plane faces the box's nearest point, so the whole box is in front of it.
        wx, wy = (min(max(ex, -0.5), 0.5) - ex) * sx, (min(max(ey, -0.5), 0.5) - ey) * sy
        wz = (min(max(ez, -0.5), 0.5) - ez) * sz
        gap_m, diagonal_m = np.sqrt(wx * wx + wy * wy + wz * wz), np.sqrt(sx**2 + sy**2 + sz**2)
        if gap_m < 0.1 + 2 * radius_rad * (gap_m + diagonal_m):
            extra[first : first + count], masks[first : first + count] = (
                BEAM_RAYS - 1,
                EVERY_SUB_RAY,
            )
            continue
        wx, wy, wz = wx / gap_m, wy / gap_m, wz / gap_m
        level = np.hypot(wx, wy)
        ux, uy = (-wy / level, wx / level) if level > 1e-6 else (1.0, 0.0)
        vx, vy, vz = -wz * uy, wz * ux, wx * uy - wy * ux

        # Each beam's place in the picture, and how far off that place it may be in the box.
        up, (u, v, drift) = (
            (target.up[a, 0], target.up[a, 1], target.up[a, 2]),
            np.empty((3, count)),
        )
        low_u, low_v, high_u, high_v, widest = 1e9, 1e9, -1e9, -1e9, 0.0
        for k in range(count):
            c = np.uint64(first + k)
            x, y, z = (
                (origins[c, 0] - ex) * sx,
                (origins[c, 1] - ey) * sy,
                (origins[c, 2] - ez) * sz,
            )
            near = 1 / (x * wx + y * wy + z * wz)
            u[k], v[k] = (x * ux + y * uy) * near, (x * vx + y * vy + z * vz) * near
            # Motion and the beams' own origins move a ray off the line from the viewpoint.
            off_m = (
                abs(x - entry_m[c] * directions[c, 0] * sx)
                + abs(y - entry_m[c] * directions[c, 1] * sy)
                + abs(z - entry_m[c] * directions[c, 2] * sz)
            )
            drift[k] = off_m * near * min(diagonal_m * near, 1)
            widest = max(widest, (radius_rad + drift[k]) * (1 + u[k] ** 2 + v[k] ** 2))
            low_u, high_u = min(low_u, u[k]), max(high_u, u[k])
            low_v, high_v = min(low_v, v[k]), max(high_v, v[k])
        side = int(np.sqrt(count))
        per_u, per_v = side / (high_u - low_u + 1e-6), side / (high_v - low_v + 1e-6)
        cell_starts, by_cell = _sort_into_cells((u - low_u) * per_u, (v - low_v) * per_v, side)

        for e in range(len(ends)):
            one = planes[0, e] * ex + planes[1, e] * ey + planes[2, e] * ez + planes[3, e]
            other = planes[4, e] * ex + planes[5, e] * ey + planes[6, e] * ez + planes[7, e]
            is_contour[e] = (one * other >= 0) | is_retro[e]
        for e in range(len(ends)):
            if not is_contour[e]:
                continue
            x, y, z = (
                (ends[e, 0, 0] - ex) * sx,
                (ends[e, 0, 1] - ey) * sy,
                (ends[e, 0, 2] - ez) * sz,
            )
            near0 = 1 / (x * wx + y * wy + z * wz)
            u0, v0 = (x * ux + y * uy) * near0, (x * vx + y * vy + z * vz) * near0
            x, y, z = (
                (ends[e, 1, 0] - ex) * sx,
                (ends[e, 1, 1] - ey) * sy,
                (ends[e, 1, 2] - ez) * sz,
            )
            near1 = 1 / (x * wx + y * wy + z * wz)
            du, dv = (x * ux + y * uy) * near1 - u0, (x * vx + y * vy + z * vz) * near1 - v0
            has_halo = blooms and is_retro[e]
            margin = widest * (HALO_RADII if has_halo else 1.0)
            left = max(int((u0 + min(du, 0) - margin - low_u) * per_u), 0)
            right = min(int((u0 + max(du, 0) + margin - low_u) * per_u), side - 1)
            bottom = max(int((v0 + min(dv, 0) - margin - low_v) * per_v), 0)
            top = min(int((v0 + max(dv, 0) + margin - low_v) * per_v), side - 1)
            if left > right:
                continue
            per_length = 1 / (du * du + dv * dv + 1e-30)
            for row in range(bottom, top + 1):
                for j in range(cell_starts[row * side + left], cell_starts[row * side + right + 1]):
                    k = by_cell[np.uint32(j)]
                    along = min(max(((u[k] - u0) * du + (v[k] - v0) * dv) * per_length, 0.0), 1.0)
                    apart = (u0 + along * du - u[k]) ** 2 + (v0 + along * dv - v[k]) ** 2
                    if apart >= margin * margin:
                        continue
                    c = np.uint64(first + k)
                    dx, dy, dz = directions[c, 0] * sx, directions[c, 1] * sy, directions[c, 2] * sz
                    forward = dx * wx + dy * wy + dz * wz
                    if faces[c] >= 0:  # a contour well behind the axis's surface is hidden
                        f = first_face + faces[c]
                        nx, ny, nz = normals[f, 0] / sx, normals[f, 1] / sy, normals[f, 2] / sz
                        slant = np.sqrt(nx * nx + ny * ny + nz * nz) / (
                            abs(nx * dx + ny * dy + nz * dz) + 1e-9
                        )
                        reach_m = (entry_m[c] + distance_m[c]) * (
                            1 + 2 * (radius_rad + drift[k]) * slant
                        )
                        if reach_m * forward * (near0 + along * (near1 - near0)) < 1:
                            continue
                    halos[c] |= has_halo
                    if apart >= widest * widest or extra[c] == BEAM_RAYS - 1:
                        continue
                    if drift[k] > _MOST_DRIFT * radius_rad:
                        extra[c], masks[c] = BEAM_RAYS - 1, EVERY_SUB_RAY
                        continue
                    # The plane through the viewpoint and the contour divides the sub-rays.
                    level = dv * u0 - du * v0
                    nx, ny = du * vx - dv * ux + level * wx, du * vy - dv * uy + level * wy
                    nz = du * vz + level * wz
                    (lx, ly, lz), (tx, ty, tz) = beam_axes((dx, dy, dz), up, radius_rad)
                    at_axis = np.float32((du * v[k] - dv * u[k] + level) * forward)
                    to_left = np.float32(nx * lx + ny * ly + nz * lz)
                    to_top = np.float32(nx * tx + ny * ty + nz * tz)
                    cut = 0
                    for bit in range(BEAM_RAYS):
                        cut |= (at_axis + to_left * _LEFT[bit] + to_top * _TOP[bit] > 0) << bit
                    cut = cut ^ WHOLE_BEAM if cut >> AXIS & 1 else cut
                    if extra[c] == 0:
                        masks[c, 0] = WHOLE_BEAM
                    for part in range(extra[c] + 1):
                        if masks[c, part] & cut and masks[c, part] & ~cut:
                            extra[c] += 1
                            masks[c, extra[c]] = masks[c, part] & cut
                            masks[c, part] &= ~cut


@njit(cache=True)
def _sort_into_cells(
    column: np.ndarray, row: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sort points into a square grid. Cell c holds order[starts[c]:starts[c + 1]]."""
    starts, order = np.zeros(side * side + 2, np.int32), np.empty(len(row), np.uint32)
    cell = np.empty(len(row), np.int32)
    for k in range(len(row)):
        cell[k] = min(int(row[k]), side - 1) * side + min(int(column[k]), side - 1)
        starts[cell[k] + 2] += 1
    for c in range(2, len(starts)):
        starts[c] += starts[c - 1]
    for k in range(len(row)):
        order[starts[cell[k] + 1]] = k
        starts[cell[k] + 1] += 1
    return starts, order
