"""Which points lie in which boxes, in one pass over the points."""

import numpy as np
from numba import njit

_CELLS = 128  # along x and along y
_OUTSIDE = _CELLS * _CELLS  # the cell that stands for everything outside the grid


@njit(cache=True, nogil=True)
def points_in_boxes(
    xyz_m: np.ndarray, centre_m: np.ndarray, rotations: np.ndarray, half_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the points in each box, one box after another, and the (N + 1,) bounds."""
    found = np.empty((len(xyz_m), 2), np.int32)  # too few only if boxes overlap
    spans, frame = _spans(centre_m, rotations, half_m)
    grid = (*_linked_lists(spans), frame)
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
def count_in_boxes(
    xyz_m: np.ndarray, centre_m: np.ndarray, rotations: np.ndarray, half_m: np.ndarray
) -> np.ndarray:
    """The (N,) numbers of points that `points_in_boxes` finds, but much faster for many boxes."""
    spans, frame = _spans(centre_m, rotations, half_m)
    is_covered = np.zeros(_OUTSIDE + 1, np.bool_)
    for k in range(len(spans)):
        for u in range(spans[k, 0], spans[k, 1]):
            for v in range(spans[k, 2], spans[k, 3]):
                is_covered[u * _CELLS + v] = True
    cells = _cells(xyz_m, frame)
    near, count = np.empty(len(cells) + 1, np.uint32), np.uint64(0)
    for i in range(len(cells)):
        near[count] = i
        count += np.uint64(is_covered[cells[i]])
    # The points under any box are sorted by cell, so that each row of a span is one run of them.
    starts = np.zeros(_OUTSIDE + 2, np.uint32)
    for i in near[:count]:
        starts[cells[i] + 2] += 1
    for cell in range(2, len(starts)):
        starts[cell] += starts[cell - 1]
    sorted_m = np.empty((3, int(count)), xyz_m.dtype)
    for i in near[:count]:
        at = starts[cells[i] + 1]
        sorted_m[0, at], sorted_m[1, at], sorted_m[2, at] = xyz_m[i, 0], xyz_m[i, 1], xyz_m[i, 2]
        starts[cells[i] + 1] += 1
    counts = np.zeros(len(spans), np.int64)
    for k in range(len(spans)):
        box, held = _box(centre_m, rotations, half_m, k), 0
        for u in range(spans[k, 0], spans[k, 1]):
            first, end = starts[u * _CELLS + spans[k, 2]], starts[u * _CELLS + spans[k, 3]]
            for j in range(np.uint64(first), np.uint64(end)):
                held += _is_inside(box, sorted_m[0, j], sorted_m[1, j], sorted_m[2, j])
        counts[k] = held
    return counts


@njit(cache=True, inline="always")
def _box(centre_m: np.ndarray, r: np.ndarray, half_m: np.ndarray, k: int) -> tuple:
    """A box's centre, and each of its axes with the half size along it."""
    return (
        (centre_m[k, 0], centre_m[k, 1], centre_m[k, 2]),
        (r[k, 0, 0], r[k, 1, 0], r[k, 2, 0], half_m[k, 0]),
        (r[k, 0, 1], r[k, 1, 1], r[k, 2, 1], half_m[k, 1]),
        (r[k, 0, 2], r[k, 1, 2], r[k, 2, 2], half_m[k, 2]),
    )


@njit(cache=True, inline="always")
def _is_inside(box: tuple, x_m: float, y_m: float, z_m: float) -> bool:
    centre_m, a, b, c = box
    x, y, z = x_m - centre_m[0], y_m - centre_m[1], z_m - centre_m[2]
    return (
        (abs(x * a[0] + y * a[1] + z * a[2]) <= a[3])
        & (abs(x * b[0] + y * b[1] + z * b[2]) <= b[3])
        & (abs(x * c[0] + y * c[1] + z * c[2]) <= c[3])
    )


@njit(cache=True, nogil=True)
def _spans(centre_m: np.ndarray, rotations: np.ndarray, half_m: np.ndarray) -> tuple:
    """Lay a grid over the boxes. Return each one's range of cells in x and y, and the frame."""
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
    spans = np.zeros((len(centre_m), 4), np.int64)
    for k in range(len(centre_m)):
        if is_real[k]:
            u0, u1 = int((low[k, 0] - x0) * per_x), int((high[k, 0] - x0) * per_x) + 1
            v0, v1 = int((low[k, 1] - y0) * per_y), int((high[k, 1] - y0) * per_y) + 1
            spans[k, 0], spans[k, 1], spans[k, 2], spans[k, 3] = u0, u1, v0, v1
    return spans, (x0, y0, per_x, per_y)


@njit(cache=True, nogil=True)
def _cells(xyz_m: np.ndarray, frame: tuple) -> np.ndarray:
    """The (P,) cell of each point. The loop has no branch, so it runs on vectors."""
    x0, y0, per_x, per_y = frame
    cells, flat_m = np.empty(len(xyz_m), np.uint16), xyz_m.reshape(-1)
    for i in range(len(cells)):
        across = (flat_m[np.uint64(3 * i)] - x0) * per_x
        along = (flat_m[np.uint64(3 * i + 1)] - y0) * per_y
        is_on = (across >= 0) & (across < _CELLS) & (along >= 0) & (along < _CELLS)
        cells[i] = np.int32(across if is_on else _CELLS) * _CELLS + np.int32(along if is_on else 0)
    return cells


@njit(cache=True, nogil=True)
def _linked_lists(spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, a list of the boxes that touch it: the heads, and rows of box and next."""
    total = 0
    for k in range(len(spans)):
        total += (spans[k, 1] - spans[k, 0]) * (spans[k, 3] - spans[k, 2])
    head, links = np.full(_OUTSIDE + 1, -1, np.int32), np.empty((total, 2), np.int32)
    for k in range(len(spans)):
        for u in range(spans[k, 0], spans[k, 1]):
            for v in range(spans[k, 2], spans[k, 3]):
                total -= 1
                links[total, 0], links[total, 1] = k, head[u * _CELLS + v]
                head[u * _CELLS + v] = total
    return head, links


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
    head, links, frame = grid
    cells, count = _cells(xyz_m, frame), 0
    for i in range(len(cells)):
        link = head[cells[i]]
        while link >= 0:
            k, link = np.uint32(links[link, 0]), links[link, 1]
            box = _box(centre_m, rotations, half_m, k)
            if _is_inside(box, xyz_m[i, 0], xyz_m[i, 1], xyz_m[i, 2]):
                if count < len(found):
                    found[count, 0], found[count, 1] = k, i
                count += 1
    return count
