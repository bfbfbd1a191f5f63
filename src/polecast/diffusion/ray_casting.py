"""Casts a view's rays at its boxes."""

from typing import NamedTuple

import numpy as np

from polecast.core.geometry.lens import Lens
from polecast.diffusion.geometry import pixel_rays


class BoxHits(NamedTuple):
    """The P meetings of a ray and a box, by pixel and then from near to far."""

    pixel: np.ndarray  # (P,) index into the flattened picture
    box: np.ndarray  # (P,)
    layer: np.ndarray  # (P,) how many boxes the ray has entered before
    range_m: np.ndarray  # (P,) where the ray enters
    ends: np.ndarray  # (P, 2, 3) where it enters and leaves, from -1 to 1 along the box's axes


def cast_at_boxes(
    lens: Lens, centre_m: np.ndarray, rotation: np.ndarray, size_m: np.ndarray
) -> BoxHits:
    """Intersect each pixel's ray with N boxes in the camera's frame."""
    rays = np.nan_to_num(pixel_rays(lens)).reshape(-1, 3)
    # Only the rays that meet a box's bounding sphere are tried.
    tangent_m2 = (centre_m**2).sum(axis=1) - (size_m**2).sum(axis=1) / 4
    least_m = np.where(tangent_m2 > 0, np.sqrt(np.abs(tangent_m2)), -np.inf)
    pixel, box = np.nonzero((rays @ centre_m.T > least_m) & rays.any(axis=1)[:, None])
    axes_per_m = rotation / size_m[:, None].clip(1e-3) * 2
    origin = -np.einsum("ni,nij->nj", centre_m, axes_per_m)[box]
    per_m = np.einsum("pi,pij->pj", rays[pixel], axes_per_m[box]) + 1e-12
    middle_m, half_m = -origin / per_m, 1 / np.abs(per_m)
    enter_m, leave_m = (middle_m - half_m).max(axis=1).clip(0), (middle_m + half_m).min(axis=1)
    rows = np.flatnonzero(enter_m < leave_m)
    rows = rows[np.lexsort((enter_m[rows], pixel[rows]))]
    ranges_m = np.stack([enter_m[rows], leave_m[rows]], axis=1)
    ends = origin[rows, None] + ranges_m[..., None] * per_m[rows, None]
    layer = np.arange(len(rows)) - np.searchsorted(pixel[rows], pixel[rows])
    return BoxHits(pixel[rows], box[rows], layer, enter_m[rows], ends)
