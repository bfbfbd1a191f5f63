"""Finds the nearest triangle on rays that share an origin, or that are parallel, by rasterisation.

Such rays are points in a picture of the mesh. So the mesh is projected once, and 16 neighbouring
rays at a time are tested against the few triangles near them. For a small mesh, that is several
times faster than a bounding volume hierarchy. The test is watertight (Woop et al., 2013).
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from polecast.core.raycasting.lanes import (
    LANES,
    append_positions,
    bits_of,
    convert,
    gather,
    greatest,
    least,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)

_INFINITY = np.float32(np.inf)
_EDGE_ON = 1e-5  # the width in the picture under which a triangle may face either way
_GROUP_VALUES = 9 * LANES
# The rows of a projected group: x, y and depth of each corner, and then the triangle's bounds.
_LEFT, _RIGHT, _BOTTOM, _TOP, _ROWS = 9, 10, 11, 12, 13


class Groups(NamedTuple):
    """Triangles in G groups of 16 that lie close together. The last group may repeat some."""

    corners: np.ndarray  # (G, 9, 16) float32 x, y and z of each of the three corners
    face: np.ndarray  # (G, 16) int32


class Picture(NamedTuple):
    """The working memory for the projection of one mesh."""

    triangles: np.ndarray  # flat (G, _ROWS, 16)
    bounds: np.ndarray  # flat (G / 16, 4, 16): the left, right, bottom and top of each group
    near_groups: np.ndarray  # int32 lists of what lies near some rays
    masks: np.ndarray
    near_triangles: np.ndarray


@njit(cache=True)
def wound_outward(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Return the faces of closed parts, each of them wound one way, anticlockwise from outside."""
    part = np.arange(len(vertices))  # a union-find forest
    for f in range(len(faces)):
        for corner in (1, 2):
            part[_root(part, faces[f, corner])] = _root(part, faces[f, 0])
    volumes, out = np.zeros(len(vertices)), faces.copy()
    for f in range(len(faces)):
        a, b, c = vertices[faces[f, 0]], vertices[faces[f, 1]], vertices[faces[f, 2]]
        for x, y, z in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            volumes[_root(part, faces[f, 0])] += a[x] * (b[y] * c[z] - b[z] * c[y])
    for f in range(len(faces)):
        if volumes[_root(part, faces[f, 0])] < 0:
            out[f, 1], out[f, 2] = faces[f, 2], faces[f, 1]
    return out


@njit(cache=True)
def _root(part: np.ndarray, vertex: int) -> int:
    while part[vertex] != vertex:
        part[vertex] = part[part[vertex]]
        vertex = part[vertex]
    return vertex


@njit(cache=True)
def group_triangles(corners: np.ndarray) -> Groups:
    """Group (F, 3, 3) triangles, by splitting them again and again along their widest spread."""
    count = len(corners)
    bounds = np.empty((count, 6), np.float32)  # with both ends, large triangles group together
    for f in range(count):
        for axis in range(3):
            a, b, c = corners[f, 0, axis], corners[f, 1, axis], corners[f, 2, axis]
            bounds[f, axis], bounds[f, 3 + axis] = min(a, b, c), max(a, b, c)
    order, groups = np.arange(count), -(-count // LANES)
    pending = [(0, groups)]
    while pending:
        first, end = pending.pop()
        if end - first > 1:
            _sort_along_widest(order[first * LANES : end * LANES], bounds)
            pending.append((first, (first + end) // 2))
            pending.append(((first + end) // 2, end))
    out = Groups(np.empty((groups, 9, LANES), np.float32), np.empty((groups, LANES), np.int32))
    for slot in range(groups * LANES):
        f = order[min(slot, count - 1)]
        out.face[slot // LANES, slot % LANES] = f
        for row in range(9):
            out.corners[slot // LANES, row, slot % LANES] = corners[f, row // 3, row % 3]
    return out


@njit(cache=True)
def _sort_along_widest(part: np.ndarray, bounds: np.ndarray) -> None:
    widest, most = 0, -1.0
    for column in range(6):
        total, squares = 0.0, 0.0
        for f in part:
            total += bounds[f, column]
            squares += bounds[f, column] * bounds[f, column]
        if squares - total * total / len(part) > most:
            widest, most = column, squares - total * total / len(part)
    keys, before = np.empty(len(part), np.float32), part.copy()
    for k in range(len(part)):
        keys[k] = bounds[part[k], widest]
    for k, place in enumerate(np.argsort(keys)):
        part[k] = before[place]


@njit(cache=True)
def new_picture(most_groups: int) -> Picture:
    return Picture(
        _aligned(most_groups * _ROWS * LANES),
        _aligned(4 * (most_groups + LANES)),
        np.empty(most_groups + 2 * LANES, np.int32),
        np.empty(most_groups, np.int32),
        np.empty((most_groups + 2) * LANES, np.int32),
    )


@njit(cache=True)
def _aligned(count: int) -> np.ndarray:
    """Return float32 memory in which no 16 lanes cross a cache line."""
    memory = np.empty(count + LANES, np.float32)
    return memory[-np.int64(memory.ctypes.data) % 64 // 4 :]


@njit(cache=True, error_model="numpy")
def project(
    picture: Picture,
    corners: np.ndarray,
    view_from_mesh: np.ndarray,
    per_distance: float,
    is_solid: bool,
) -> None:
    """Project the `corners` of some groups, as seen from a distance along the view's -z.

    A corner at x, y, z in the view's frame goes to (x, y, z) / (1 + z / distance). The last of
    those is its depth, which is linear in the picture. `per_distance` is 0 for parallel rays.
    The back faces of a solid mesh are culled. `view_from_mesh` must be left-handed for that.
    """
    triangles, bounds = picture.triangles, picture.bounds
    m = view_from_mesh
    for block in range(0, len(corners), LANES):
        for side in range(4):
            store(bounds, 4 * block + side * LANES, splat(-_INFINITY if side % 2 else _INFINITY))
    for group in range(len(corners)):
        out = group * _ROWS * LANES
        left = bottom = splat(_INFINITY)
        right = top = splat(-_INFINITY)
        for corner in range(3):
            at = group * _GROUP_VALUES + 3 * corner * LANES
            px, py, pz = load(corners, at), load(corners, at + LANES), load(corners, at + 2 * LANES)
            z = px * m[2, 0] + py * m[2, 1] + pz * m[2, 2]
            scale = 1 / (1 + z * per_distance)
            x = (px * m[0, 0] + py * m[0, 1] + pz * m[0, 2]) * scale
            y = (px * m[1, 0] + py * m[1, 1] + pz * m[1, 2]) * scale
            store(triangles, out + 3 * corner * LANES, x)
            store(triangles, out + (3 * corner + 1) * LANES, y)
            store(triangles, out + (3 * corner + 2) * LANES, z * scale)
            left, right = minimum(left, x), maximum(right, x)
            bottom, top = minimum(bottom, y), maximum(top, y)
        if is_solid:
            ax, ay = load(triangles, out), load(triangles, out + LANES)
            bx, by = load(triangles, out + 3 * LANES) - ax, load(triangles, out + 4 * LANES) - ay
            cx, cy = load(triangles, out + 6 * LANES) - ax, load(triangles, out + 7 * LANES) - ay
            # A face that is seen nearly edge-on stays, so that rounding opens no gap.
            is_back = by * cx - bx * cy > (right - left + top - bottom) * _EDGE_ON
            left, right = where(is_back, _INFINITY, left), where(is_back, -_INFINITY, right)
            bottom, top = where(is_back, _INFINITY, bottom), where(is_back, -_INFINITY, top)
        store(triangles, out + _LEFT * LANES, left)
        store(triangles, out + _RIGHT * LANES, right)
        store(triangles, out + _BOTTOM * LANES, bottom)
        store(triangles, out + _TOP * LANES, top)
        k = np.uint64(4 * (group - group % LANES) + group % LANES)
        bounds[k], bounds[k + np.uint64(LANES)] = least(left), greatest(right)
        bounds[k + np.uint64(2 * LANES)] = least(bottom)
        bounds[k + np.uint64(3 * LANES)] = greatest(top)


@njit(inline="always")
def _overlapping(table: np.ndarray, at: int, box: tuple[float, float, float, float]) -> int:
    """Return as bits which of 16 rectangles overlap this one."""
    left, right, bottom, top = box
    in_x = (load(table, at) <= right) & (load(table, at + LANES) >= left)
    return bits_of(
        in_x & (load(table, at + 2 * LANES) <= top) & (load(table, at + 3 * LANES) >= bottom)
    )


@njit(inline="always")
def _value(triangles: np.ndarray, at: int, row: int) -> np.float32:
    return triangles[np.uint64(at) + np.uint64(row * LANES)]


@njit(inline="always", error_model="numpy")
def nearest_triangles(
    picture: Picture, groups: int, x: Any, y: Any, is_used: Any, start: Any
) -> tuple[Any, Any]:
    """For the lanes of points x, y that are used, find the first triangle beyond depth `start`.

    Returns:
        Its depth, and its slot in the picture for `face_of`, or -1 if there is none.
    """
    triangles, bounds, near_groups, masks, near = picture
    box = (
        least(where(is_used, x, _INFINITY)),
        greatest(where(is_used, x, -_INFINITY)),
        least(where(is_used, y, _INFINITY)),
        greatest(where(is_used, y, -_INFINITY)),
    )
    nearest, slot = where(is_used, splat(_INFINITY), -_INFINITY), splat(np.int32(-1))
    # The triangles are listed first, since a branch for each would often be mispredicted.
    group_count = count = 0
    for block in range(0, groups, LANES):
        bits = _overlapping(bounds, 4 * block, box)
        group_count = append_positions(near_groups, group_count, bits, block)
    for k in range(group_count):
        first = near_groups[np.uint64(k)] * _ROWS * LANES
        masks[np.uint64(k)] = _overlapping(triangles, first + _LEFT * LANES, box)
    for k in range(group_count):
        first = near_groups[np.uint64(k)] * _ROWS * LANES
        count = append_positions(near, count, masks[np.uint64(k)], first)
    for k in range(count):
        at = np.uint32(near[np.uint64(k)])
        ax, ay = _value(triangles, at, 0) - x, _value(triangles, at, 1) - y
        bx, by = _value(triangles, at, 3) - x, _value(triangles, at, 4) - y
        cx, cy = _value(triangles, at, 6) - x, _value(triangles, at, 7) - y
        # Two triangles get the same value from their shared edge, but for its sign.
        a, b, c = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
        is_inside = (minimum(minimum(a, b), c) >= 0) | (maximum(maximum(a, b), c) <= 0)
        # Rounding can put a point inside a triangle that is seen edge-on, from afar.
        is_inside = (
            is_inside
            & (x >= _value(triangles, at, _LEFT))
            & (x <= _value(triangles, at, _RIGHT))
            & (y >= _value(triangles, at, _BOTTOM))
            & (y <= _value(triangles, at, _TOP))
        )
        depth = (
            a * _value(triangles, at, 2)
            + b * _value(triangles, at, 5)
            + c * _value(triangles, at, 8)
        ) / (a + b + c)
        depth = where(is_inside & (depth > start), depth, _INFINITY)
        slot = where(depth < nearest, at, slot)
        nearest = minimum(depth, nearest)
    return nearest, slot


@njit(inline="always")
def face_of(faces: np.ndarray, slot: int) -> int:
    """Return the face in a slot, given the `face` of the groups that were projected."""
    return faces[np.uint32(slot) // np.uint32(_ROWS * LANES), np.uint32(slot) % np.uint32(LANES)]


@njit(inline="always")
def faces_of(faces: np.ndarray, slots: Any) -> Any:
    """Like `face_of`, for lanes. An empty slot gives any face."""
    slots = maximum(slots, 0)
    group = convert((convert(slots >> 4, np.float32) + 0.5) * (1 / _ROWS), np.int32)
    return gather(faces, group * LANES + (slots & (LANES - 1)))
