"""Finds where a site's scenery leaves no room for a person."""

import numpy as np

from polecast.scenarios.site.build import StaticSite

_CELL_M = 0.3
_BODY_M = (0.3, 1.8)  # the heights above the ground at which scenery is in the way
_MOST_STEPS = 400
_COLUMNS = 1 << 32
_NEIGHBOURS = (np.arange(-1, 2)[:, None] * _COLUMNS + np.arange(-1, 2)).ravel()


class Obstacles:
    """The cells of a grid in plan that hold a pole or a steep face. Points are x + iy."""

    def __init__(self, site: StaticSite, units_m: np.ndarray, reach_m: float) -> None:
        vertices_m, faces = site.mesh.vertices_m, np.ascontiguousarray(site.mesh.faces.T)
        xy_m, z_m = (vertices_m[:, 0] + 1j * vertices_m[:, 1]), vertices_m[:, 2][faces]
        units = units_m @ (1, 1j)
        low_m, high_m = z_m.min(axis=0), z_m.max(axis=0)
        rows = np.flatnonzero(high_m - low_m > 0.05)
        a, b, c = xy_m[faces[:, rows]]
        span_m = np.maximum(np.abs(b - a), np.abs(c - a))
        is_steep = np.abs(((b - a) * (c - a).conj()).imag) < 2 * span_m * (high_m - low_m)[rows]
        rows = rows[is_steep & (np.abs(a[:, None] - units).min(axis=1) < reach_m + span_m)]
        corners, low_m, high_m = xy_m[faces[:, rows]], low_m[rows], high_m[rows]
        middles = corners.mean(axis=0)
        plan_m = np.column_stack([middles.real, middles.imag])
        floor_m = site.ground.terrain_z_m(plan_m, site.ground.level_at(plan_m, low_m), low_m)
        corners = corners[:, (high_m - floor_m > _BODY_M[0]) & (low_m - floor_m < _BODY_M[1])]
        starts, edges = corners.ravel(), (np.roll(corners, 1, axis=0) - corners).ravel()
        steps = (np.abs(edges) / _CELL_M).astype(int).clip(0, _MOST_STEPS) + 1
        edge = np.repeat(np.arange(len(steps)), steps)
        share = (np.arange(len(edge)) - (np.cumsum(steps) - steps)[edge]) / steps[edge]
        # A unit's pole stands a little behind its position.
        poles = (units[:, None] + _CELL_M * np.array([1, 1j, -1, -1j])).ravel()
        self._cells = np.unique(_cell(np.append(starts[edge] + share * edges[edge], poles)))

    def centres_m(self) -> np.ndarray:
        """Return the (N, 2) x and y of the cells that hold an obstacle."""
        row = np.rint(self._cells / _COLUMNS).astype(np.int64)
        column = self._cells - row * _COLUMNS
        return (np.column_stack([row, column]) + 0.5) * _CELL_M

    def touch(self, xy_m: np.ndarray) -> np.ndarray:
        """Return (N,) whether an obstacle is in each point's cell or in one next to it."""
        around = _cell(xy_m)[:, None] + _NEIGHBOURS
        found = self._cells[np.searchsorted(self._cells, around).clip(0, len(self._cells) - 1)]
        return (found == around).any(axis=1)


def _cell(xy_m: np.ndarray) -> np.ndarray:
    row, column = np.floor(np.array([xy_m.real, xy_m.imag]) / _CELL_M).astype(np.int64)
    return row * _COLUMNS + column
