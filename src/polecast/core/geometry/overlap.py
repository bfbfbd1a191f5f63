"""Overlap of upright boxes, as (N, 7) rows of x, y, z, length, width, height and yaw."""

import numpy as np
import shapely

from polecast.core.geometry.boxes import Boxes

_Z, _LENGTH, _HEIGHT, _YAW = 2, 3, 5, 6  # columns of a row
_SQUARE = np.array([(0.5, 0.5), (-0.5, 0.5), (-0.5, -0.5), (0.5, -0.5)])


def upright(boxes: Boxes) -> np.ndarray:
    """Return the boxes as (N, 7) rows, without their roll and pitch."""
    return np.column_stack([boxes.centre_m, boxes.size_m, boxes.rpy_rad[:, 2]])


def footprints(rows: np.ndarray) -> np.ndarray:
    """Return the bird's-eye-view polygon of each row."""
    along, across = (_SQUARE * rows[:, None, _LENGTH:_HEIGHT]).transpose(2, 0, 1)
    c, s = np.cos(rows[:, _YAW:]), np.sin(rows[:, _YAW:])
    return shapely.polygons(
        np.stack([c * along - s * across, s * along + c * across], axis=-1) + rows[:, None, :2]
    )


def paired_iou(a: np.ndarray, b: np.ndarray, *, in_3d: bool = False) -> np.ndarray:
    """Return the (N,) IoU of corresponding rows, in the bird's-eye view or in 3D."""
    shared = shapely.area(shapely.intersection(footprints(a), footprints(b)))
    sizes = slice(_LENGTH, _YAW if in_3d else _HEIGHT)
    if in_3d:
        top = np.minimum(a[:, _Z] + a[:, _HEIGHT] / 2, b[:, _Z] + b[:, _HEIGHT] / 2)
        shared = shared * (
            top - np.maximum(a[:, _Z] - a[:, _HEIGHT] / 2, b[:, _Z] - b[:, _HEIGHT] / 2)
        ).clip(0)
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
    # neighbours. Pairs of suppressed boxes, which are most pairs, are never measured.
    kept = np.ones(len(rows), dtype=bool)
    while len(i):
        sure = ~np.isin(i, j)
        kept[j[sure][paired_iou(rows[i[sure]], rows[j[sure]]) > most_iou]] = False
        undecided = ~sure & kept[i] & kept[j]
        i, j = i[undecided], j[undecided]
    return order[kept[order]]
