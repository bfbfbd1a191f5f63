"""Computes how much light inserted actors take from a photograph's ground."""

import numpy as np
from scipy import ndimage

from polecast.augmentation.photo_style import PhotoStyle
from polecast.augmentation.sun import Sun
from polecast.core.geometry.boxes import Boxes
from polecast.sensors.camera.light import LINEAR

_REACH, _TABLE_SIDE = 2.2, 65  # the reach is in heights of the body
_CLEARANCE_M, _BOUNCE = 0.15, 0.04
# How much a road's log brightness and its log of red over blue vary without any shadow.
_ROAD_SPREAD = np.array([0.3, 0.07])
_MARKING_SHARE = 1 / 90  # of the picture's width


def sky_openness(boxes: Boxes, xyz_m: np.ndarray) -> np.ndarray:
    """Return the share of the sky's light that actors leave at (N, 3) points on the ground.

    This is ambient occlusion by a box a little lower than each body.
    """
    openness, (x_m, y_m) = np.ones(len(xyz_m), np.float32), xyz_m[:, :2].T.copy()
    for centre_m, size_m, rotation in zip(
        boxes.centre_m.tolist(), boxes.size_m, boxes.rotations()[:, :2, :2].tolist(), strict=True
    ):
        reach_m = size_m[:2] / 2 + _REACH * min(size_m[2], 1.5 * size_m[1])
        near = np.flatnonzero(np.abs(x_m - centre_m[0]) < float(np.hypot(*reach_m)))
        dx, dy = x_m[near] - centre_m[0], y_m[near] - centre_m[1]
        along, across = (
            np.abs(dx * rotation[0][k] + dy * rotation[1][k]) / float(reach_m[k]) for k in (0, 1)
        )
        is_inside = (along < 1) & (across < 1)
        grid = np.indices((_TABLE_SIDE,) * 2).transpose(1, 2, 0) / (_TABLE_SIDE - 1)
        hidden = form_factor(grid * reach_m, size_m[:2] * (0.5, 0.49), 0.85 * size_m[2])
        # It fades out at the table's edge. A slender body, such as a rider's, fills its box less.
        hidden *= (3 - 3 * grid.max(axis=2)).clip(0, 1) * min(0.2 + size_m[1] / 2, 1 - _BOUNCE)
        at = np.stack([along[is_inside], across[is_inside]]) * (_TABLE_SIDE - 1)
        openness[near[is_inside]] *= 1 - ndimage.map_coordinates(hidden, at, order=1)
    return openness


def form_factor(xy_m: np.ndarray, half_m: np.ndarray, top_m: float) -> np.ndarray:
    """Return the share of a uniform sky that a raised box hides from (..., 2) points, x, y >= 0.

    It adds up Lambert's formula for a polygon over the faces that each point sees.
    """
    (a, b), low, x, y = half_m, min(_CLEARANCE_M, top_m / 2), xy_m[..., 0], xy_m[..., 1]
    faces = (
        (True, [(a, b, low), (-a, b, low), (-a, -b, low), (a, -b, low)]),
        (x > a, [(a, b, low), (a, -b, low), (a, -b, top_m), (a, b, top_m)]),
        (y > b, [(a, b, low), (-a, b, low), (-a, b, top_m), (a, b, top_m)]),
    )
    total = np.zeros(x.shape)
    for is_seen, corners_m in faces:
        rays = np.array(corners_m) - np.stack([x, y, 0 * x], axis=-1)[..., None, :]
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        following = np.roll(rays, 1, axis=-2)
        normal = np.cross(rays, following)
        sine = np.linalg.norm(normal, axis=-1).clip(1e-9)
        angle = np.arctan2(sine, (rays * following).sum(axis=-1))
        total += is_seen * np.abs((angle * normal[..., 2] / sine).sum(axis=-1)) / (2 * np.pi)
    return total


def sunlit_share(
    colour: np.ndarray, is_road: np.ndarray, style: PhotoStyle, sun: Sun
) -> np.ndarray:
    """Return (H, W) values from 0, where the ground looks like shaded road, to 1 in sunlight."""

    def features(light: np.ndarray) -> np.ndarray:
        logs = np.log(light)
        return np.stack([logs.mean(axis=-1), logs[..., 0] - logs[..., 2]], axis=-1) / _ROAD_SPREAD

    smooth = ndimage.uniform_filter(LINEAR[colour[::2, ::2]], (3, 3, 1))
    side = max(round(smooth.shape[1] * _MARKING_SHARE), 3)
    values = features((ndimage.grey_opening(smooth, (side, side, 1)) - style.black).clip(1e-3))
    into_shade, road = features(np.array(sun.shade)), values[is_road[::2, ::2]][::7]
    if not len(road):
        return np.ones(is_road.shape, np.float32)
    along = road @ into_shade
    values -= np.median(road[along <= np.percentile(along, 60)], axis=0)
    along = values @ into_shade / (into_shade @ into_shade)
    # Dark ground of another colour, such as grass, is no shadow.
    aside = np.abs(values @ (into_shade[::-1] * (1, -1))) / np.linalg.norm(into_shade)
    shaded = ((along - 0.25) / 0.45).clip(0, 1) * (2.5 - aside / 2).clip(0, 1)
    return (
        (1 - shaded).astype(np.float32).repeat(2, 0).repeat(2, 1)[: len(colour), : colour.shape[1]]
    )


def light_left(
    openness: np.ndarray, shadow: np.ndarray, sunlit: np.ndarray, sun: Sun | None
) -> np.ndarray:
    """Return the (N, 3) share of its light that each pixel keeps. Only sunlight can be shadowed."""
    sky = np.array(sun.shade if sun else (1, 1, 1), np.float32)
    direct = (1 - sky) * sunlit[:, None]
    return (sky * openness[:, None] + direct * (1 - shadow[:, None])) / (sky + direct)
