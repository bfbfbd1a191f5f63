"""What stands in a photograph and how far away, from the cloud and the labelled boxes alone."""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import ndimage
from scipy.spatial import KDTree

from polecast.core.boxes import Boxes
from polecast.core.lens import MOUNT_FROM_CAMERA, Lens
from polecast.core.pose import invert, transform_points
from polecast.scenarios.shapes.catalogue import SHAPE_FOR_CLASS, SHAPES
from polecast.sensors.camera.painter import pixel_rays
from polecast.sensors.foreground import ShapeCasters, occlude
from polecast.twin.insertion.site import Survey

_LABEL_ERROR_M = 0.3  # how far a silhouette may move to meet the picture's edges
_LEVELS = 8


@dataclass(frozen=True, eq=False)
class Occluders:
    range_m: np.ndarray  # (H, W) float32; infinite for the ground, the sky and the unknown
    row: np.ndarray  # (H, W) which of the real boxes shows there, or -1


def find_occluders(
    colour: np.ndarray,
    lens: Lens,
    site_from_camera: np.ndarray,
    survey: Survey,
    shapes: ShapeCasters,
) -> Occluders:
    camera_from_site, shape = invert(site_from_camera), colour.shape[:2]
    static_m = np.full(shape, np.inf, np.float32)
    for standing_m, eye_m in zip(survey.standing_m, survey.eyes_m, strict=True):
        cell_m = _cell_sizes_m(standing_m - eye_m)
        loose = ~survey.boxes.contains(standing_m, 2 * _LABEL_ERROR_M).any(axis=0)
        seen_m = transform_points(camera_from_site, standing_m[loose])
        pixels = lens.project(seen_m)
        ok = lens.holds(pixels)
        half_px = cell_m[loose][ok] / 2 * np.diag(lens.K)[:2] / seen_m[ok, 2:]
        _splat(static_m, pixels[ok], half_px.clip(0, 60), np.linalg.norm(seen_m[ok], axis=1))

    boxes = survey.boxes.transformed(MOUNT_FROM_CAMERA @ camera_from_site)
    hits = shapes.cast(
        pixel_rays(lens), boxes, _likely_shapes(boxes), np.zeros((len(boxes), 3), np.uint8)
    )
    nearest = occlude(hits, np.full(static_m.size, np.inf, np.float32), len(boxes), (0.0, np.inf))[
        0
    ]
    prior = np.append(hits.actor, -1)[nearest].reshape(shape)
    prior_m = np.append(hits.surfaces.range_m, np.inf)[nearest].reshape(shape)
    range_m, row = static_m.copy(), np.full(shape, -1)
    for k, window in enumerate(ndimage.find_objects(prior + 1)):
        if window is not None:
            slack_px = (
                min(_LABEL_ERROR_M, boxes.size_m[k, 1] / 4)
                * lens.K[0, 0]
                / np.linalg.norm(boxes.centre_m[k])
            )
            margin = int(2.5 * slack_px) + 3
            window = tuple(
                slice(max(side.start - margin, 0), side.stop + margin) for side in window
            )
            own, source = _silhouette(colour[window], prior[window] == k, slack_px)
            own_m = prior_m[window][source]
            own &= own_m < range_m[window]
            range_m[window][own], row[window][own] = own_m[own], k
    return Occluders(range_m, row)


def _likely_shapes(boxes: Boxes) -> np.ndarray:
    """For each box, the built-in shape of its class that is nearest in size."""

    def nearest(name: str, size_m: np.ndarray) -> str:
        usual_m = {
            key: np.add(s.smallest_m, s.largest_m) / 2
            for key, s in SHAPES.items()
            if s.class_name == name
        }
        misfit = {key: np.abs(np.log(own / size_m)) @ (1, 0.5, 2) for key, own in usual_m.items()}
        return min(misfit, key=misfit.__getitem__, default=SHAPE_FOR_CLASS[name])

    return np.array(
        list(map(nearest, boxes.class_name.tolist(), boxes.size_m.clip(0.01))), dtype=str
    )


def _cell_sizes_m(offsets_m: np.ndarray) -> np.ndarray:
    """(P, 2) the width and height of surface that each return stands for."""
    if len(offsets_m) < 30:
        return np.zeros((len(offsets_m), 2))
    range_m = np.linalg.norm(offsets_m, axis=1, keepdims=True)
    ways = offsets_m / range_m
    angles = KDTree(ways).query(ways[:: len(ways) // 2000 + 1], k=[2, 25])[0]
    along, around = np.median(angles[:, 0]), np.percentile(angles[:, 1], 30)
    return range_m * (1.1 * along, max(np.pi * around**2 / 24 / max(along, 1e-5), along) * 1.1)


@njit(cache=True)
def _splat(
    range_m: np.ndarray, pixels: np.ndarray, half_px: np.ndarray, distance_m: np.ndarray
) -> None:
    rows, columns = range_m.shape
    for k in range(len(pixels)):
        (u, v), (du, dv) = pixels[k], half_px[k]
        for row in range(max(int(v - dv + 0.5), 0), min(int(v + dv + 1.5), rows)):
            for column in range(max(int(u - du + 0.5), 0), min(int(u + du + 1.5), columns)):
                range_m[row, column] = min(range_m[row, column], distance_m[k])


def _silhouette(
    colour: np.ndarray, prior: np.ndarray, slack_px: float
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """The prior, moved to where the colours change; and each pixel's nearest one of the prior."""
    outside_px, source = ndimage.distance_transform_edt(~prior, return_indices=True)
    if slack_px < 1.5:
        return prior.copy(), tuple(source)
    inside = (ndimage.distance_transform_edt(prior) - outside_px) / slack_px
    bins = (colour // (256 // _LEVELS)).astype(int) @ (_LEVELS**2, _LEVELS, 1)
    own = prior
    for _ in range(2):
        ours, theirs = (
            (np.bincount(bins[part], minlength=_LEVELS**3) + 0.05)
            / (part.sum() + 0.05 * _LEVELS**3)
            for part in (own & (inside > -1), ~own & (inside < 0) & (inside > -2.5))
        )
        evidence = ndimage.gaussian_filter(
            np.log(ours / theirs).clip(-3, 3)[bins], max(slack_px / 10, 0.6)
        )
        own = evidence + 2.2 * inside + 0.5 * np.sign(inside) > 0
    return own, tuple(source)
