"""Estimates the range of the occluders in a photograph, from the cloud and labels alone."""

from dataclasses import dataclass, replace

import numpy as np
from numba import njit
from scipy import ndimage
from scipy.spatial import KDTree

from polecast.augmentation.recorded_site import RecordedInstant
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.lens import MOUNT_FROM_CAMERA, Lens
from polecast.core.geometry.pose import invert, transform_points
from polecast.scenarios.shapes.catalogue import SHAPES
from polecast.sensors.camera.packets import pixel_rays
from polecast.sensors.foreground import Hits, ShapeCasters, nearest_hits
from polecast.sensors.rays import Rays, bare_rays

_LABEL_ERROR_M = 0.3  # how far a silhouette may move to meet the picture's edges
_LEVELS = 8
_RANGE = 2  # a row of the table of voters holds u, v and the range
_VOTERS, _LIKE_COLOUR = 12, 20.0


@dataclass(frozen=True, eq=False)
class Occluders:
    """The real objects and static structures that can hide an inserted actor, by pixel."""

    range_m: np.ndarray  # (H, W) float32; infinite for the ground, the sky and the unknown
    row: np.ndarray  # (H, W) which of the real boxes shows there, or -1


def find_occluders(
    colour: np.ndarray,
    lens: Lens,
    site_from_camera: np.ndarray,
    instant: RecordedInstant,
    shapes: ShapeCasters,
    wanted: np.ndarray,
) -> Occluders:
    """Find an image's occluders. Static outlines are refined only on (H, W) `wanted` pixels."""
    camera_from_site, shape = invert(site_from_camera), colour.shape[:2]
    static_m = _static_range_m(colour, lens, camera_from_site, instant, wanted)
    boxes = instant.boxes.transformed(MOUNT_FROM_CAMERA @ camera_from_site)
    hits = _cast(shapes, pixel_rays(lens), boxes, likely_shapes(instant, shapes))
    nearest = nearest_hits(hits, np.full(static_m.size, np.inf, np.float32))
    prior = np.append(hits.actor, -1)[nearest].reshape(shape)
    prior_m = np.append(hits.surfaces.range_m, np.inf)[nearest].reshape(shape)
    range_m, row = static_m.copy(), np.full(shape, -1)
    for k, window in enumerate(ndimage.find_objects(prior + 1)):
        if window is not None:
            slack_m = min(_LABEL_ERROR_M, boxes.size_m[k, 1] / 4)
            slack_px = slack_m * lens.K[0, 0] / max(np.linalg.norm(boxes.centre_m[k]), 3)
            margin = int(2.5 * slack_px) + 3
            window = tuple(
                slice(max(side.start - margin, 0), side.stop + margin) for side in window
            )
            silhouette, source = _silhouette(colour[window], prior[window] == k, slack_px)
            silhouette_m = prior_m[window][source]
            silhouette &= silhouette_m < range_m[window]
            range_m[window][silhouette], row[window][silhouette] = silhouette_m[silhouette], k
    return Occluders(range_m, row)


def _cast(shapes: ShapeCasters, rays: Rays, boxes: Boxes, shape: np.ndarray) -> Hits:
    return shapes.cast(rays, boxes, shape, np.zeros((len(boxes), 3), np.uint8))


def likely_shapes(instant: RecordedInstant, shapes: ShapeCasters) -> np.ndarray:
    """Return, for each box, the shape of its class that best fits its returns and its size."""
    boxes, rounds = instant.boxes, []
    options = [
        [key for key, s in SHAPES.items() if s.class_name == name] for name in boxes.class_name
    ]
    for turn in range(max(map(len, options), default=0)):
        rounds.append(np.array([names[turn % len(names)] for names in options]))
    if not rounds:
        return np.empty(0, str)
    usual_m = np.array(
        [
            [np.add(SHAPES[key].smallest_m, SHAPES[key].largest_m) / 2 for key in names]
            for names in rounds
        ]
    )
    misfit = 3 * np.abs(np.log(usual_m / boxes.size_m.clip(0.01))).sum(axis=2)
    for standing_m, origin_m in zip(instant.standing_m, instant.origins_m, strict=True):
        owner, point = np.nonzero(boxes.contains(standing_m, 0.1))
        if len(point):
            range_m = np.linalg.norm(standing_m[point] - origin_m, axis=1).clip(1e-6)
            rays = bare_rays((standing_m[point] - origin_m) / range_m[:, None])
            for row, names in zip(misfit, rounds, strict=True):
                hits = _cast(
                    shapes, rays, replace(boxes, centre_m=boxes.centre_m - origin_m), names
                )
                nearness = (0.5 - np.abs(hits.surfaces.range_m - range_m[hits.ray])).clip(0)
                row -= np.bincount(hits.actor, nearness * (owner[hits.ray] == hits.actor), len(row))
    return np.array(rounds)[misfit.argmin(axis=0), np.arange(len(boxes))]


def _static_range_m(
    colour: np.ndarray,
    lens: Lens,
    camera_from_site: np.ndarray,
    instant: RecordedInstant,
    wanted: np.ndarray,
) -> np.ndarray:
    """Return the (H, W) range of static occluders.

    Each unlabelled return is splatted as a patch. Near an edge, a pixel takes the median range
    of nearby returns, weighted by distance and by similarity of colour.
    """

    def projected(xyz_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        seen_m = transform_points(camera_from_site, xyz_m)
        shown = lens.holds(pixels := lens.project(seen_m))
        return shown, pixels[shown], np.linalg.norm(seen_m[shown], axis=1)

    static_m, voters, patches_px = np.full(wanted.shape, np.inf, np.float32), [], []
    for standing_m, origin_m in zip(instant.standing_m, instant.origins_m, strict=True):
        loose = ~instant.boxes.contains(standing_m, 2 * _LABEL_ERROR_M).any(axis=0)
        shown, pixels, range_m = projected(standing_m[loose])
        patches_px.append(
            _cell_sizes_m(standing_m - origin_m)[loose][shown] * lens.K[0, 0] / range_m[:, None]
        )
        _splat(static_m, pixels, (patches_px[-1] / 2).clip(0, 60), range_m)
        voters.append(np.column_stack([pixels, range_m]))
    if sum(map(len, voters)) < _VOTERS:
        return static_m
    patch_px = np.median(np.concatenate(patches_px), axis=0).clip(1, 40)
    near = ndimage.maximum_filter(np.isfinite(static_m), (2 * patch_px[::-1]).astype(int) + 1)
    v, u = np.nonzero(near & wanted)
    if not len(v):
        return static_m

    # A grid of the pixels that no patch covers also votes, for empty space.
    grid = np.mgrid[0 : lens.width : max(patch_px[0], 2), 0 : lens.height : max(patch_px[1] / 2, 2)]
    pixels = grid.reshape(2, -1).T.astype(int)
    free = (near & np.isinf(static_m))[pixels[:, 1], pixels[:, 0]]
    table = np.concatenate([*voters, np.column_stack([pixels[free], np.full(free.sum(), np.inf)])])
    at = tuple(table[:, 1::-1].round().astype(int).clip(0).T)
    is_seen = table[:, _RANGE] <= 1.05 * ndimage.maximum_filter(static_m, 3)[at] + 1
    table, tints = table[is_seen], colour[at][is_seen].astype(np.float32)
    apart, which = KDTree(table[:, :2] / patch_px).query(
        np.column_stack([u, v]) / patch_px, min(_VOTERS, len(table))
    )
    unlike = ((tints[which] - colour[v, u, None]) ** 2).sum(axis=2) / _LIKE_COLOUR**2
    order = np.argsort(table[which, _RANGE], axis=1)
    votes = np.take_along_axis(np.exp(-(apart**2)) / (1 + unlike) ** 2 + 1e-30, order, 1).cumsum(
        axis=1
    )
    middle = (votes < votes[:, -1:] / 2).sum(axis=1, keepdims=True)
    static_m[v, u] = table[
        np.take_along_axis(which, np.take_along_axis(order, middle, 1), 1)[:, 0], _RANGE
    ]
    return static_m


def _cell_sizes_m(offsets_m: np.ndarray) -> np.ndarray:
    """Return the (P, 2) width and height of the surface that each return stands for."""
    if len(offsets_m) < 30:
        return np.zeros((len(offsets_m), 2))
    range_m = np.linalg.norm(offsets_m, axis=1, keepdims=True)
    directions = offsets_m / range_m
    angles = KDTree(directions).query(directions[:: len(directions) // 2000 + 1], k=[2, 25])[0]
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
    """Fit the prior mask to the image by foreground and background colour histograms.

    Return the new mask, and the indices of each pixel's nearest pixel in the prior.
    """
    outside_px, source = ndimage.distance_transform_edt(~prior, return_indices=True)
    if slack_px < 1.5:
        return prior.copy(), tuple(source)
    inside = (ndimage.distance_transform_edt(prior) - outside_px) / slack_px
    bins = (colour // (256 // _LEVELS)).astype(int) @ (_LEVELS**2, _LEVELS, 1)
    silhouette = prior
    for _ in range(2):
        foreground, background = (
            (np.bincount(bins[part], minlength=_LEVELS**3) + 0.05)
            / (part.sum() + 0.05 * _LEVELS**3)
            for part in (silhouette & (inside > -1), ~silhouette & (inside < 0) & (inside > -2.5))
        )
        evidence = ndimage.gaussian_filter(
            np.log(foreground / background).clip(-3, 3)[bins], max(slack_px / 10, 0.6)
        )
        silhouette = evidence + 2.2 * inside + 0.5 * np.sign(inside) > 0
    return silhouette, tuple(source)
