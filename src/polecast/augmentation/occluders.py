"""What stands in a photograph and how far away, from the cloud and the labelled boxes alone."""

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
from polecast.sensors.camera.painter import pixel_rays
from polecast.sensors.foreground import Hits, ShapeCasters, nearest_hits
from polecast.sensors.rays import Rays, bare_rays

_LABEL_ERROR_M = 0.3  # how far a silhouette may move to meet the picture's edges
_LEVELS = 8
_VOTERS, _LIKE_COLOUR = 12, 20.0


@dataclass(frozen=True, eq=False)
class Occluders:
    range_m: np.ndarray  # (H, W) float32; infinite for the ground, the sky and the unknown
    row: np.ndarray  # (H, W) which of the real boxes shows there, or -1


def find_occluders(
    colour: np.ndarray,
    lens: Lens,
    site_from_camera: np.ndarray,
    survey: RecordedInstant,
    shapes: ShapeCasters,
    wanted: np.ndarray,
) -> Occluders:
    """The outlines of static things are made fine only on the (H, W) `wanted` pixels."""
    camera_from_site, shape = invert(site_from_camera), colour.shape[:2]
    static_m = _static_range_m(colour, lens, camera_from_site, survey, wanted)
    boxes = survey.boxes.transformed(MOUNT_FROM_CAMERA @ camera_from_site)
    hits = _cast(shapes, pixel_rays(lens), boxes, _likely_shapes(survey, shapes))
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
            own, source = _silhouette(colour[window], prior[window] == k, slack_px)
            own_m = prior_m[window][source]
            own &= own_m < range_m[window]
            range_m[window][own], row[window][own] = own_m[own], k
    return Occluders(range_m, row)


def _cast(shapes: ShapeCasters, rays: Rays, boxes: Boxes, shape: np.ndarray) -> Hits:
    return shapes.cast(rays, boxes, shape, np.zeros((len(boxes), 3), np.uint8))


def _likely_shapes(survey: RecordedInstant, shapes: ShapeCasters) -> np.ndarray:
    """For each box, the built-in shape of its class that best fits its returns and its size."""
    boxes, rounds = survey.boxes, []
    options = [
        [key for key, s in SHAPES.items() if s.class_name == name] for name in boxes.class_name
    ]
    for turn in range(max(map(len, options), default=0)):
        rounds.append(np.array([own[turn % len(own)] for own in options]))
    if not rounds:
        return np.empty(0, str)
    usual_m = np.array(
        [
            [np.add(SHAPES[key].smallest_m, SHAPES[key].largest_m) / 2 for key in names]
            for names in rounds
        ]
    )
    misfit = 3 * np.abs(np.log(usual_m / boxes.size_m.clip(0.01))).sum(axis=2)
    for standing_m, eye_m in zip(survey.standing_m, survey.eyes_m, strict=True):
        owner, point = np.nonzero(boxes.contains(standing_m, 0.1))
        if len(point):
            range_m = np.linalg.norm(standing_m[point] - eye_m, axis=1).clip(1e-6)
            rays = bare_rays((standing_m[point] - eye_m) / range_m[:, None])
            for row, names in zip(misfit, rounds, strict=True):
                hits = _cast(shapes, rays, replace(boxes, centre_m=boxes.centre_m - eye_m), names)
                nearness = (0.5 - np.abs(hits.surfaces.range_m - range_m[hits.ray])).clip(0)
                row -= np.bincount(hits.actor, nearness * (owner[hits.ray] == hits.actor), len(row))
    return np.array(rounds)[misfit.argmin(axis=0), np.arange(len(boxes))]


def _static_range_m(
    colour: np.ndarray,
    lens: Lens,
    camera_from_site: np.ndarray,
    survey: RecordedInstant,
    wanted: np.ndarray,
) -> np.ndarray:
    """Each unlabelled return covers its own patch. Near an edge, returns of like colour vote."""

    def projected(xyz_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        seen_m = transform_points(camera_from_site, xyz_m)
        shown = lens.holds(pixels := lens.project(seen_m))
        return shown, pixels[shown], np.linalg.norm(seen_m[shown], axis=1)

    static_m, voters, patches_px = np.full(wanted.shape, np.inf, np.float32), [], []
    for standing_m, eye_m in zip(survey.standing_m, survey.eyes_m, strict=True):
        loose = ~survey.boxes.contains(standing_m, 2 * _LABEL_ERROR_M).any(axis=0)
        shown, pixels, range_m = projected(standing_m[loose])
        patches_px.append(
            _cell_sizes_m(standing_m - eye_m)[loose][shown] * lens.K[0, 0] / range_m[:, None]
        )
        _splat(static_m, pixels, (patches_px[-1] / 2).clip(0, 60), range_m)
        voters.append(np.column_stack([pixels, range_m]))
    if sum(map(len, voters)) < _VOTERS:
        return static_m
    patch_px = np.median(np.concatenate(patches_px), axis=0).clip(1, 40)
    near = ndimage.maximum_filter(np.isfinite(static_m), (2 * patch_px[::-1]).astype(int) + 1)
    v, u = np.nonzero(near & wanted)

    # So does a grid of the pixels that no patch covers, for nothing being there.
    grid = np.mgrid[0 : lens.width : max(patch_px[0], 2), 0 : lens.height : max(patch_px[1] / 2, 2)]
    pixels = grid.reshape(2, -1).T.astype(int)
    free = (near & np.isinf(static_m))[pixels[:, 1], pixels[:, 0]]
    table = np.concatenate([*voters, np.column_stack([pixels[free], np.full(free.sum(), np.inf)])])
    at = tuple(table[:, 1::-1].round().astype(int).clip(0).T)
    is_seen = table[:, 2] <= 1.05 * ndimage.maximum_filter(static_m, 3)[at] + 1
    table, tints = table[is_seen], colour[at][is_seen].astype(np.float32)
    apart, which = KDTree(table[:, :2] / patch_px).query(
        np.column_stack([u, v]) / patch_px, min(_VOTERS, len(table))
    )
    unlike = ((tints[which] - colour[v, u, None]) ** 2).sum(axis=2) / _LIKE_COLOUR**2
    order = np.argsort(table[which, 2], axis=1)
    votes = np.take_along_axis(np.exp(-(apart**2)) / (1 + unlike) ** 2 + 1e-30, order, 1).cumsum(
        axis=1
    )
    middle = (votes < votes[:, -1:] / 2).sum(axis=1, keepdims=True)
    static_m[v, u] = table[
        np.take_along_axis(which, np.take_along_axis(order, middle, 1), 1)[:, 0], 2
    ]
    return static_m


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
