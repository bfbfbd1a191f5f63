"""Which points lie in which boxes, in one pass over the points."""

import numpy as np
from numba import njit

_CELLS = 128  # along x and along y


@njit(cache=True, nogil=True)
def points_in_boxes(
    xyz_m: np.ndarray,
    centre_m: np.ndarray,
    rotations: np.ndarray,
    half_m: np.ndarray,
    reach_m: np.ndarray,
) -> np.ndarray:
    """(K, 2) pairs of a box and a point in it, by point. `reach_m` bounds boxes in x and y."""
    low, high = centre_m[:, :2] - reach_m, centre_m[:, :2] + reach_m
    x0, y0 = low[:, 0].min(), low[:, 1].min()
    per_x, per_y = (_CELLS - 1) / (high[:, 0].max() - x0), (_CELLS - 1) / (high[:, 1].max() - y0)
    # Each cell of a grid from above starts a linked list of the boxes that touch it.
    head, links = np.full((_CELLS, _CELLS), -1), [(0, 0) for _ in range(0)]
    for k in range(len(centre_m)):
        for u in range(int((low[k, 0] - x0) * per_x), int((high[k, 0] - x0) * per_x) + 1):
            for v in range(int((low[k, 1] - y0) * per_y), int((high[k, 1] - y0) * per_y) + 1):
                links.append((k, head[u, v]))
                head[u, v] = len(links) - 1
    pairs = [(0, 0) for _ in range(0)]
    for i in range(len(xyz_m)):
        across, along = (xyz_m[i, 0] - x0) * per_x, (xyz_m[i, 1] - y0) * per_y
        link = head[int(across), int(along)] if 0 <= across < _CELLS and 0 <= along < _CELLS else -1
        while link >= 0:
            k, link = links[link]
            x = xyz_m[i, 0] - centre_m[k, 0]
            y = xyz_m[i, 1] - centre_m[k, 1]
            z = xyz_m[i, 2] - centre_m[k, 2]
            for axis in range(3):
                local = (
                    x * rotations[k, 0, axis]
                    + y * rotations[k, 1, axis]
                    + z * rotations[k, 2, axis]
                )
                if not abs(local) <= half_m[k, axis]:
                    break
            else:
                pairs.append((k, i))
    found = np.empty((len(pairs), 2), np.int64)
    for row, (k, i) in enumerate(pairs):
        found[row, 0], found[row, 1] = k, i
    return found
