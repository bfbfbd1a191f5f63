"""Surfaces that give the height of the land at any point."""

import functools
from typing import Any

import numpy as np
import shapely
from numba import njit

from polecast.core.raycasting.caster import make_caster
from polecast.scenarios.mesh import Mesh

HORIZON_M = 20_000.0
# Cells are this size near the centre, and grow in proportion to their distance further out.
_CELL_M, _CELLS_A_DISTANCE = 1.25, 56
_MOST_LAYERS = 8
# Surfaces this close above one another are one ground, as a road's mesh on the land's mesh.
_STEP_UP_M = 0.7
_STEEPEST_COS = 0.3
_UP = np.array([0, 0, 1], np.float32)


class Surface:
    def z_m(self, xy_m: np.ndarray, near_z_m: np.ndarray | None = None) -> np.ndarray:
        """(N,) heights at (N, 2) points. `near_z_m` chooses among several, where it is not NaN."""
        raise NotImplementedError

    def covers(self, xy_m: np.ndarray) -> np.ndarray:
        """(N,) bool: where the height is known, and not just carried on from the nearest edge."""
        raise NotImplementedError

    @functools.cached_property
    def triangles_m(self) -> np.ndarray:
        """(F, 3, 3) the faces that `z_m` interpolates."""
        raise NotImplementedError

    @functools.cached_property
    def tree(self) -> Any:
        """The triangles in plan, as a shapely index."""
        return shapely.STRtree(shapely.polygons(self.triangles_m[..., :2]))


def plane_z_m(triangles_m: np.ndarray, xy_m: np.ndarray) -> np.ndarray:
    """(N,) the height of each of (N, 3, 3) triangles' planes at its own point."""
    a, b, c = triangles_m.transpose(1, 0, 2)
    normals = np.cross(b - a, c - a)
    return a[:, 2] - ((xy_m - a[:, :2]) * normals[:, :2]).sum(axis=1) / normals[:, 2]


def grid_points_m(
    centre_m: np.ndarray,
    reach_m: float,
    cell_m: float = _CELL_M,
    fine_cells: int = _CELLS_A_DISTANCE,
) -> np.ndarray:
    """(rows, columns, 2) the nodes of a height grid, which is finest at the centre."""
    offsets_m = [0.0]
    while offsets_m[-1] < reach_m:
        offsets_m.append(offsets_m[-1] + max(cell_m, offsets_m[-1] / fine_cells))
    axis_m = np.concatenate([-np.array(offsets_m[:0:-1]), offsets_m])
    return np.stack(np.meshgrid(axis_m, axis_m), axis=-1) + centre_m


class HeightGrid(Surface):
    """Two triangles to a cell. The heights of the edges carry on to the horizon."""

    def __init__(
        self, points_m: np.ndarray, heights_m: np.ndarray, is_known: np.ndarray | None = None
    ) -> None:
        self._x_m, self._y_m = (
            np.concatenate([[axis[0] - HORIZON_M], axis, [axis[-1] + HORIZON_M]])
            for axis in (points_m[0, :, 0], points_m[:, 0, 1])
        )
        self._z_m = np.pad(heights_m, 1, "edge")
        self._is_known = None if is_known is None else np.pad(is_known, 1)

    def z_m(self, xy_m: np.ndarray, near_z_m: np.ndarray | None = None) -> np.ndarray:
        return _grid_z_m(self._z_m, *self._cells(xy_m))

    def _cells(self, xy_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's row and column, with a fraction."""
        x_m, y_m = np.array(xy_m[:, :2].T, float, order="C")
        return _along_axis(self._y_m, y_m), _along_axis(self._x_m, x_m)

    def covers(self, xy_m: np.ndarray) -> np.ndarray:
        if self._is_known is None:
            return np.ones(len(xy_m), bool)
        return self._is_known[tuple(np.rint(self._cells(xy_m)).astype(int))]

    def vertices_and_faces(self) -> tuple[np.ndarray, np.ndarray]:
        vertices_m = np.stack([*np.meshgrid(self._x_m, self._y_m), self._z_m], axis=-1)
        columns = len(self._x_m)
        first = np.arange(self._z_m.size).reshape(self._z_m.shape)[:-1, :-1, None]
        faces = first + np.array([0, 1, columns + 1, 0, columns + 1, columns])
        return vertices_m.reshape(-1, 3), faces.reshape(-1, 3)

    @functools.cached_property
    def triangles_m(self) -> np.ndarray:
        vertices_m, faces = self.vertices_and_faces()
        return vertices_m[faces]


@njit(cache=True)
def _along_axis(nodes_m: np.ndarray, places_m: np.ndarray) -> np.ndarray:
    """The index of each place among rising nodes, with a fraction. It stops at the two ends."""
    indices, last = np.empty(len(places_m)), len(nodes_m) - 1
    for n, place_m in enumerate(places_m):
        low, count = 0, last
        while count > 1:  # a binary search without branches, which scattered places mispredict
            half = count >> 1
            low += half * (nodes_m[low + half] <= place_m)
            count -= half
        index = 1.0 / (nodes_m[low + 1] - nodes_m[low]) * (place_m - nodes_m[low]) + low
        indices[n] = last if place_m >= nodes_m[last] else 0.0 if index < 0 else index
    return indices


@njit(cache=True)
def _grid_z_m(z_m: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    heights_m = np.empty(len(rows))
    for n in range(len(rows)):
        row = max(0, min(int(rows[n]), z_m.shape[0] - 2))
        column = max(0, min(int(columns[n]), z_m.shape[1] - 2))
        u, v = columns[n] - column, rows[n] - row
        # The corner is the one off the diagonal.
        low, high = (u, v) if v > u else (v, u)
        corner_m = z_m[row + 1, column] if v > u else z_m[row, column + 1]
        heights_m[n] = (
            z_m[row, column] * (1 - high) + corner_m * (high - low) + z_m[row + 1, column + 1] * low
        )
    return heights_m


class MeshSurface(Surface):
    """The ground of a user's meshes: their lowest upward face, under any tree, roof or bridge."""

    def __init__(self, mesh: Mesh, centre_m: np.ndarray) -> None:
        a, b, c = (mesh.vertices_m[mesh.faces[:, k]] for k in range(3))
        normals = np.cross(b - a, c - a)
        is_level = np.abs(normals[:, 2]) > _STEEPEST_COS * np.linalg.norm(normals, axis=1)
        self._vertices_m, self._faces, up = (
            mesh.vertices_m,
            mesh.faces[is_level],
            normals[is_level, 2],
        )
        # A solid's underside is no ground. But where most faces point down, winding says nothing.
        self._is_top = (up > 0) | (-up[up < 0].sum() > 1.5 * up[up > 0].sum())
        self._origin_m = np.append(centre_m, mesh.vertices_m[:, 2].min(initial=np.inf) - 1)
        self._caster = None
        if len(self._faces):
            self._caster = make_caster(mesh.vertices_m - self._origin_m, self._faces)

    def _layers_m(self, xy_m: np.ndarray) -> np.ndarray:
        """(N, layers) the heights that could be the ground, rising, with NaN between and after."""
        heights_m = np.full((len(xy_m), _MOST_LAYERS), np.nan)
        is_top, rows = np.zeros(heights_m.shape, bool), np.arange(len(xy_m))
        origins = np.column_stack([xy_m - self._origin_m[:2], np.zeros(len(xy_m))]).astype(
            np.float32
        )
        used = 1
        for layer in range(_MOST_LAYERS):
            if self._caster is None or not len(rows):
                break
            distance_m, face = self._caster.cast(origins, np.tile(_UP, (len(rows), 1)))
            if not (hit := face >= 0).any():
                break
            rows, origins, face = rows[hit], origins[hit], face[hit]
            origins[:, 2] += distance_m[hit] + 0.002
            heights_m[rows, layer] = plane_z_m(self._vertices_m[self._faces[face]], xy_m[rows])
            is_top[rows, layer] = self._is_top[face]
            used = layer + 1
        heights_m, is_top = heights_m[:, :used], is_top[:, :used]
        return np.where(is_top | ~is_top.any(axis=1, keepdims=True), heights_m, np.nan)

    def z_m(self, xy_m: np.ndarray, near_z_m: np.ndarray | None = None) -> np.ndarray:
        layers_m = self._layers_m(xy_m)
        start_m = np.fmin.reduce(layers_m, axis=1)
        if near_z_m is not None:
            start_m = np.fmax(start_m, near_z_m)
        reachable = layers_m <= start_m[:, None] + _STEP_UP_M
        z_m = np.fmax.reduce(np.where(reachable, layers_m, np.nan), axis=1)
        if (outside := np.isnan(z_m)).any():
            z_m[outside] = self._nearest_z_m(xy_m[outside])
        return z_m

    def covers(self, xy_m: np.ndarray) -> np.ndarray:
        return ~np.isnan(self._layers_m(xy_m)).all(axis=1)

    def _nearest_z_m(self, xy_m: np.ndarray) -> np.ndarray:
        if not len(self.triangles_m):
            return np.zeros(len(xy_m))
        points = shapely.points(xy_m)
        face = self.tree.nearest(points)
        ends_m = shapely.get_coordinates(shapely.shortest_line(self.tree.geometries[face], points))
        return plane_z_m(self.triangles_m[face], ends_m[::2])

    @functools.cached_property
    def triangles_m(self) -> np.ndarray:
        triangles_m = self._vertices_m[self._faces]
        middles_m = triangles_m.mean(axis=1)
        lowest_m = np.fmin.reduce(self._layers_m(middles_m[:, :2]), axis=1)
        return triangles_m[np.abs(middles_m[:, 2] - lowest_m) <= _STEP_UP_M]
