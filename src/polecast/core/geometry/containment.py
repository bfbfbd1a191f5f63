"""Which points lie in which boxes, in one pass over the points."""

import numpy as np
from numba import njit

_CELLS = 128  # along x and along y
_BLOCK = 1024  # points that are looked up in the grid before any is tested


@njit(cache=True, nogil=True)
def points_in_boxes(
    xyz_m: np.ndarray, centre_m: np.ndarray, rotations: np.ndarray, half_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the points in each box, one box after another, and the (N + 1,) bounds."""
    found = np.empty((len(xyz_m), 2), np.int32)  # too few only if boxes overlap
    grid = _grid(centre_m, rotations, half_m)
    count = _pairs(xyz_m, centre_m, rotations, half_m, grid, found)
    if count > len(found):
        found = np.empty((count, 2), np.int32)
        _pairs(xyz_m, centre_m, rotations, half_m, grid, found)
    bounds = np.zeros(len(centre_m) + 2, np.int64)
    for row in range(count):
        bounds[found[row, 0] + 2] += 1
    for k in range(2, len(bounds)):
        bounds[k] += bounds[k - 1]
    members = np.empty(count, np.int64)
    for row in range(count):
        members[bounds[found[row, 0] + 1]] = found[row, 1]
        bounds[found[row, 0] + 1] += 1
    return members, bounds[:-1]


@njit(cache=True, nogil=True)
def _grid(centre_m: np.ndarray, rotations: np.ndarray, half_m: np.ndarray) -> tuple:
    """A grid from above, in which each cell starts a linked list of the boxes that touch it."""
    low, high = np.empty((len(centre_m), 2)), np.empty((len(centre_m), 2))
    is_real = np.empty(len(centre_m), np.bool_)
    x0, y0, x1, y1 = np.inf, np.inf, -np.inf, -np.inf
    for k in range(len(centre_m)):
        is_real[k] = half_m[k, 0] >= 0 and half_m[k, 1] >= 0 and half_m[k, 2] >= 0
        for axis in range(2):
            reach_m = 1e-3
            for side in range(3):
                reach_m += abs(rotations[k, axis, side]) * half_m[k, side]
            low[k, axis], high[k, axis] = centre_m[k, axis] - reach_m, centre_m[k, axis] + reach_m
            is_real[k] &= abs(centre_m[k, axis]) + reach_m < 1e9
        if is_real[k]:
            x0, y0 = min(x0, low[k, 0]), min(y0, low[k, 1])
            x1, y1 = max(x1, high[k, 0]), max(y1, high[k, 1])
    per_x, per_y = (_CELLS - 1) / (x1 - x0), (_CELLS - 1) / (y1 - y0)
    spans, total = np.zeros((len(centre_m), 4), np.int64), 0
    for k in range(len(centre_m)):
        if is_real[k]:
            u0, u1 = int((low[k, 0] - x0) * per_x), int((high[k, 0] - x0) * per_x) + 1
            v0, v1 = int((low[k, 1] - y0) * per_y), int((high[k, 1] - y0) * per_y) + 1
            spans[k, 0], spans[k, 1], spans[k, 2], spans[k, 3] = u0, u1, v0, v1
            total += (u1 - u0) * (v1 - v0)
    # The last cell stays empty, and stands for everything outside the grid.
    head, links = np.full(_CELLS * _CELLS + 1, -1, np.int32), np.empty((total, 2), np.int32)
    for k in range(len(centre_m)):
        for u in range(spans[k, 0], spans[k, 1]):
            for v in range(spans[k, 2], spans[k, 3]):
                total -= 1
                links[total, 0], links[total, 1] = k, head[u * _CELLS + v]
                head[u * _CELLS + v] = total
    return head, links, x0, y0, per_x, per_y


@njit(cache=True, nogil=True)
def _pairs(
    xyz_m: np.ndarray,
    centre_m: np.ndarray,
    rotations: np.ndarray,
    half_m: np.ndarray,
    grid: tuple,
    found: np.ndarray,
) -> int:
    """Count the pairs of a box and a point in it, and put as many into `found` as it holds."""
    head, links, x0, y0, per_x, per_y = grid
    cells, count = np.empty(_BLOCK, np.uint32), 0
    flat_m = xyz_m.reshape(-1)
    for start in range(0, len(xyz_m), _BLOCK):
        block_m = flat_m[3 * start : 3 * (start + _BLOCK)]
        for j in range(len(block_m) // 3):  # it has no branch, so it runs on vectors
            across, along = (block_m[3 * j] - x0) * per_x, (block_m[3 * j + 1] - y0) * per_y
            is_on = (across >= 0) & (across < _CELLS) & (along >= 0) & (along < _CELLS)
            u, v = np.int32(across if is_on else _CELLS), np.int32(along if is_on else 0)
            cells[j] = u * _CELLS + v
        for j in range(len(block_m) // 3):
            link = head[cells[j]]
            while link >= 0:
                k, link = np.uint32(links[link, 0]), links[link, 1]
                x = block_m[3 * j] - centre_m[k, 0]
                y = block_m[3 * j + 1] - centre_m[k, 1]
                z = block_m[3 * j + 2] - centre_m[k, 2]
                is_inside = True
                for axis in range(3):
                    local = (
                        x * rotations[k, 0, axis]
                        + y * rotations[k, 1, axis]
                        + z * rotations[k, 2, axis]
                    )
                    is_inside &= abs(local) <= half_m[k, axis]
                if is_inside:
                    if count < len(found):
                        found[count, 0], found[count, 1] = k, start + j
                    count += 1
    return count
