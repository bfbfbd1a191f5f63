"""Triangulation of the polygons in OBJ and PLY files, which may be concave."""

from pathlib import Path

import numpy as np

from polecast.scenarios.mesh_files.parts import check_faces, check_triangle_count, warn


def triangulate(
    path: Path, vertices: np.ndarray, indices: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each triangle's three places in `indices`, and its polygon. The winding is kept.

    `indices` holds the corners of all polygons in a row, and `sizes` says how many each has.
    """
    check_triangle_count(path, int(np.maximum(sizes - 2, 0).sum()))
    check_faces(path, vertices, indices)
    if (sizes < 3).any():
        warn(path, "faces with fewer than three corners are left out.")
    starts = np.cumsum(sizes) - sizes
    triangles, polygons = [np.empty((0, 3), np.int64)], [np.empty(0, np.int64)]
    for size in np.flatnonzero(np.bincount(sizes)[3:]) + 3:
        chosen = np.flatnonzero(sizes == size)
        if size == 3:
            corners, which = np.arange(3), np.arange(len(chosen))
        else:
            corners, which = _split(path, vertices[indices[starts[chosen, None] + np.arange(size)]])
        triangles.append(starts[chosen[which], None] + corners)
        polygons.append(chosen[which])
    return np.concatenate(triangles), np.concatenate(polygons)


def _split(path: Path, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Corner numbers and polygon of each triangle, for (N, size, 3) polygons."""
    from mapbox_earcut import triangulate_float64

    size = points.shape[1]
    points = points - points[:, :1]
    fan_normals = np.cross(points[:, 1:-1], points[:, 2:])
    normal = fan_normals.sum(axis=1)
    # A fan covers a polygon exactly unless one of its triangles faces backwards.
    facing = np.einsum("ntk,nk->nt", fan_normals, normal)
    is_fan = (facing >= -1e-9 * facing.sum(axis=1, keepdims=True)).all(axis=1)
    fan = np.column_stack([np.zeros(size - 2, int), np.arange(1, size - 1), np.arange(2, size)])
    corners, which = [np.tile(fan, (is_fan.sum(), 1))], [np.flatnonzero(is_fan).repeat(size - 2)]
    concave = np.flatnonzero(~is_fan)
    if len(concave):
        axes = (np.abs(normal[concave]).argmax(axis=1)[:, None] + [1, 2]) % 3
        outlines = np.take_along_axis(points[concave], axes[:, None], axis=2)
        end = np.array([size], np.uint32)
        ears = [triangulate_float64(np.ascontiguousarray(outline), end) for outline in outlines]
        polygon = concave.repeat([len(one) // 3 for one in ears])
        ear = np.concatenate(ears).reshape(-1, 3).astype(np.int64)
        a, b, c = points[polygon, ear.T]
        ear_facing = np.einsum("nk,nk->n", np.cross(b - a, c - a), normal[polygon])
        corners.append(np.where(ear_facing[:, None] < 0, ear[:, ::-1], ear))
        which.append(polygon)
        covered = np.bincount(polygon, np.abs(ear_facing), len(points))
        if not np.allclose(covered[concave], facing[concave].sum(axis=1), rtol=0.01, atol=0):
            warn(path, "some faces cross themselves and may be filled wrongly. Triangulate them.")
    return np.concatenate(corners), np.concatenate(which)
