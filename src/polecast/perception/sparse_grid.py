"""The input of the sparse network: the occupied cells of a bird's-eye grid, at several scales.

Only a few cells in a hundred hold anything but road, so only those are listed. The finest cells
have features, which are height slices as in PIXOR (Yang et al., 2018) and the points' history.
Each coarser level joins 2 x 2 cells, and has the tables of indices that its convolutions need.
Indices in those tables count from 1, and 0 stands for an empty cell.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.perception.columns import FOREGROUND, MOTION, SPAN
from polecast.perception.pillars import ROAD_M
from polecast.perception.slices import TOP_M

# A cell is occupied if it has a point between these heights: over a kerb, and under the treetops.
OCCUPIED_M = (0.22, 4.4)
_SLICE_EDGES_M = np.array([ROAD_M, 0.3, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2.05, 2.5, 3.3, 4.4, TOP_M])
_OVERHEAD_M = 2.3  # what is higher may be an awning or a branch over a person
_OVERHEAD_WEIGHT = 0.05
_ROAD_CELL_M = 1.0
# The columns of a cell's features. The slices come first.
_SLICES = len(_SLICE_EDGES_M) - 1
_HIGHEST, _HEAD, _FLOOR, _MEAN_X, _MEAN_Y, _SIGHT_X, _SIGHT_Y, _RANGE = range(_SLICES, _SLICES + 8)
_HISTORY = _SLICES + 8  # the means of the four columns of the points' history
_ROAD = _HISTORY + 4  # whether road shows in each of the 3 x 3 squares around the cell
CELL_FEATURES = _ROAD + 9


class Level(NamedTuple):
    """The N occupied cells of one scale. The next finer scale has F."""

    children: np.ndarray  # (N, 4) the finer cells in each quarter
    quarters: np.ndarray  # (F,) where each finer cell is in the flattened `children`
    neighbours: np.ndarray  # (N, 9) the 3 x 3 cells around each, row by row


class SparseGrid(NamedTuple):
    features: np.ndarray  # (F, CELL_FEATURES) of the finest cells
    levels: list[Level]  # the network gives its outputs for the cells of the first
    centres_m: np.ndarray  # (N, 2) of those cells
    cell_of_point: np.ndarray  # (P,) each point's cell among those, counted from 0; or -1


def build_sparse_grid(points: np.ndarray, cell_m: float, level_count: int) -> SparseGrid:
    """Build the grid of (P, HISTORY_COLUMNS) points, whose z counts from the ground."""
    # The corner lies on the coarsest grid, so that a part of a cloud gets the cells of the whole.
    coarsest_m = cell_m * 2**level_count
    reach_m = np.abs(points[:, :2]).max(initial=0)
    corner_m = -coarsest_m * (reach_m // coarsest_m + 2)

    cells, finest_of_point = _occupied_cells(points, corner_m, cell_m)
    features = _point_features(points, finest_of_point, cells, corner_m, cell_m)
    _add_road_features(features, points, cells, corner_m, cell_m)
    levels, cells_by_level = [], []
    for _ in range(level_count):
        cells, *tables = _coarser(cells)
        levels.append(Level(*tables))
        cells_by_level.append(cells)

    centres_m = corner_m + (cells_by_level[0] + 0.5) * 2 * cell_m
    parent = np.append((levels[0].quarters - 1) // 4, -1)  # the last serves the index -1
    return SparseGrid(features, levels, centres_m, parent[finest_of_point])


@njit(cache=True)
def _lookup_table(cells: np.ndarray) -> tuple[np.ndarray, int, int]:
    """Return a table of zeros that covers (N, 2) cells with a margin, and its first row, column."""
    if not len(cells):
        return np.zeros((1, 1), np.int32), 0, 0
    first_row = cells[:, 0].min() - 1
    first_column = cells[:, 1].min() - 1
    shape = (cells[:, 0].max() - first_row + 2, cells[:, 1].max() - first_column + 2)
    return np.zeros(shape, np.int32), first_row, first_column


@njit(cache=True)
def _occupied_cells(
    points: np.ndarray, corner_m: float, cell_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (F, 2) row and column of each occupied cell, and each point's cell or -1."""
    places = np.empty((len(points), 2), np.int64)
    for i in range(len(points)):
        places[i, 0] = int((points[i, 0] - corner_m) / cell_m)
        places[i, 1] = int((points[i, 1] - corner_m) / cell_m)
    table, first_row, first_column = _lookup_table(places)
    cells = np.empty_like(places)
    count = 0
    for i in range(len(points)):
        row, column = places[i, 0] - first_row, places[i, 1] - first_column
        if OCCUPIED_M[0] < points[i, 2] < OCCUPIED_M[1] and not table[row, column]:
            cells[count, 0], cells[count, 1] = places[i, 0], places[i, 1]
            count += 1
            table[row, column] = count
    cell_of_point = np.full(len(points), -1)
    for i in range(len(points)):
        if ROAD_M < points[i, 2] < TOP_M:
            cell_of_point[i] = table[places[i, 0] - first_row, places[i, 1] - first_column] - 1
    return cells[:count], cell_of_point


@njit(cache=True)
def _point_features(
    points: np.ndarray, cell_of_point: np.ndarray, cells: np.ndarray, corner_m: float, cell_m: float
) -> np.ndarray:
    """Return the features that come from a cell's own points and its place."""
    features = np.zeros((len(cells), CELL_FEATURES), np.float32)
    weights = np.zeros(len(cells), np.float32)
    for i in range(len(points)):
        k = cell_of_point[i]
        if k < 0:
            continue
        z_m = points[i, 2]
        features[k, np.searchsorted(_SLICE_EDGES_M, z_m) - 1] += 1
        if z_m >= OCCUPIED_M[1]:
            continue
        features[k, _HIGHEST] = max(features[k, _HIGHEST], z_m / 2)
        if z_m < _OVERHEAD_M:
            features[k, _HEAD] = max(features[k, _HEAD], z_m)
        weight = 1.0 if z_m < _OVERHEAD_M else _OVERHEAD_WEIGHT
        weights[k] += weight
        for axis in range(2):
            across_cell = (points[i, axis] - corner_m) / cell_m - cells[k, axis]
            features[k, _MEAN_X + axis] += weight * (2 * across_cell - 1)
        for column in range(FOREGROUND, MOTION + 1):
            features[k, _HISTORY + column - FOREGROUND] += weight * points[i, column]
        features[k, _HISTORY + SPAN - FOREGROUND] = points[i, SPAN]

    for k in range(len(cells)):
        for column in range(_SLICES):
            if features[k, column]:
                features[k, column] = 0.8 + 0.25 * np.log(features[k, column])
        for column in (_MEAN_X, _MEAN_Y, _HISTORY, _HISTORY + 1, _HISTORY + 2):
            features[k, column] /= weights[k]
        # The line of sight tells which side of an object shows, and the range how sparse it is.
        x_m = corner_m + (cells[k, 0] + 0.5) * cell_m
        y_m = corner_m + (cells[k, 1] + 0.5) * cell_m
        range_m = np.sqrt(x_m * x_m + y_m * y_m)
        features[k, _SIGHT_X] = x_m / range_m
        features[k, _SIGHT_Y] = y_m / range_m
        features[k, _RANGE] = np.sqrt(range_m) / 4 - 1.4
    return features


@njit(cache=True)
def _add_road_features(
    features: np.ndarray, points: np.ndarray, cells: np.ndarray, corner_m: float, cell_m: float
) -> None:
    """Fill in where road shows around each cell, and the lowest point there.

    No vehicle stands where road shows. The lowest point shows where the height map is wrong.
    """
    side = int(-2 * corner_m / _ROAD_CELL_M) + 2
    lowest_m = np.full((side, side), np.inf, np.float32)
    for i in range(len(points)):
        row = int((points[i, 0] - corner_m) / _ROAD_CELL_M)
        column = int((points[i, 1] - corner_m) / _ROAD_CELL_M)
        lowest_m[row, column] = min(lowest_m[row, column], points[i, 2])
    for k in range(len(cells)):
        row = int((cells[k, 0] + 0.5) * cell_m / _ROAD_CELL_M)
        column = int((cells[k, 1] + 0.5) * cell_m / _ROAD_CELL_M)
        floor_m = 1.0
        for square in range(9):
            square_m = lowest_m[row + square // 3 - 1, column + square % 3 - 1]
            features[k, _ROAD + square] = 0.5 if square_m < ROAD_M else 0.0
            floor_m = min(floor_m, square_m)
        features[k, _FLOOR] = 2 * floor_m


@njit(cache=True)
def _coarser(finer: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Join (F, 2) cells in twos along each axis. Return the new cells, and their `Level`."""
    parents = finer // 2
    table, first_row, first_column = _lookup_table(parents)
    cells = np.empty_like(parents)
    children = np.zeros((len(finer), 4), np.int64)
    quarters = np.empty(len(finer), np.int64)
    count = 0
    for i in range(len(finer)):
        row, column = parents[i, 0] - first_row, parents[i, 1] - first_column
        if not table[row, column]:
            cells[count, 0], cells[count, 1] = parents[i, 0], parents[i, 1]
            count += 1
            table[row, column] = count
        k = table[row, column] - 1
        quarter = 2 * (finer[i, 0] % 2) + finer[i, 1] % 2
        children[k, quarter] = i + 1
        quarters[i] = 4 * k + quarter + 1
    neighbours = np.empty((count, 9), np.int64)
    for k in range(count):
        row, column = cells[k, 0] - first_row, cells[k, 1] - first_column
        for square in range(9):
            neighbours[k, square] = table[row + square // 3 - 1, column + square % 3 - 1]
    return cells[:count], children[:count], quarters, neighbours


def flat_inputs(features: np.ndarray, levels: list[Level]) -> dict[str, np.ndarray]:
    """Return the network's inputs under the names that its ONNX file has for them."""
    inputs = {"features": features}
    for number, level in enumerate(levels):
        inputs |= {f"{name}_{number}": table for name, table in level._asdict().items()}
    return inputs
