"""Overlap of upright boxes, as (N, 7) rows of x, y, z, length, width, height and yaw."""

import numpy as np
import shapely

from polecast.core.geometry.boxes import Boxes

_SQUARE = np.array([(0.5, 0.5), (-0.5, 0.5), (-0.5, -0.5), (0.5, -0.5)])


def upright(boxes: Boxes) -> np.ndarray:
    return np.column_stack([boxes.centre_m, boxes.size_m, boxes.rpy_rad[:, 2]])


def footprints(rows: np.ndarray) -> np.ndarray:
    along, across = (_SQUARE * rows[:, None, 3:5]).transpose(2, 0, 1)
    c, s = np.cos(rows[:, 6:]), np.sin(rows[:, 6:])
    return shapely.polygons(
        np.stack([c * along - s * across, s * along + c * across], axis=-1) + rows[:, None, :2]
    )


def paired_iou(a: np.ndarray, b: np.ndarray, *, in_3d: bool = False) -> np.ndarray:
    """(N,) each row of `a` with the same row of `b`: from above, or by volume."""
    shared = shapely.area(shapely.intersection(footprints(a), footprints(b)))
    sizes = slice(3, 6 if in_3d else 5)
    if in_3d:
        top = np.minimum(a[:, 2] + a[:, 5] / 2, b[:, 2] + b[:, 5] / 2)
        shared = shared * (top - np.maximum(a[:, 2] - a[:, 5] / 2, b[:, 2] - b[:, 5] / 2)).clip(0)
    return shared / (a[:, sizes].prod(axis=1) + b[:, sizes].prod(axis=1) - shared).clip(1e-12)


def overlapping(
    a: np.ndarray, b: np.ndarray, *, in_3d: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices into `a` and `b` of the pairs that touch, and their IoU, by a spatial index."""
    i, j = shapely.STRtree(footprints(b)).query(footprints(a), "intersects")
    return i, j, paired_iou(a[i], b[j], in_3d=in_3d)


def suppress(rows: np.ndarray, scores: np.ndarray, most_iou: float) -> np.ndarray:
    """Rotated non-maximum suppression: the indices kept, best first."""
    order, outlines = np.argsort(-scores, kind="stable"), footprints(rows)
    rank, (i, j) = np.argsort(order), shapely.STRtree(outlines).query(outlines, "intersects")
    i, j = i[rank[i] < rank[j]], j[rank[i] < rank[j]]
    # In each round, the boxes that no better one touches any more are kept, and try their
    # neighbours. Pairs of beaten boxes, which are most pairs, are never measured.
    kept = np.ones(len(rows), dtype=bool)
    while len(i):
        sure = ~np.isin(i, j)
        kept[j[sure][paired_iou(rows[i[sure]], rows[j[sure]]) > most_iou]] = False
        undecided = ~sure & kept[i] & kept[j]
        i, j = i[undecided], j[undecided]
    return order[kept[order]]
