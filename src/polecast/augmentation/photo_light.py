"""Builds the renderer's light from a photograph, whose scenery inserted objects then reflect."""

import functools

import numpy as np
from PIL import Image
from scipy import ndimage

from polecast.augmentation.photo_style import PhotoStyle
from polecast.augmentation.sun import Sun
from polecast.core.frame import CameraFrame
from polecast.core.geometry.pose import invert, transform_points
from polecast.sensors.camera.light import (
    Light,
    environment_directions,
    packed_environment,
    sky_light,
)

_ROWS, _COLUMNS = 180, 360  # of a panorama, from straight down and from an azimuth of -180 degrees
_SKYLINE_ROWS = 20  # from the road, scenery rises this many degrees over the horizon
_CLIPPED, _BRIGHTEST_SUN, _SKY_GAIN = 240, 1.6, 0.55


def photo_light(
    photo: CameraFrame, site_from_camera: np.ndarray, style: PhotoStyle, sun: Sun | None
) -> Light:
    """Return a light under which level ground gets 1, as `PhotoStyle` expects."""
    ambient = float(np.mean(sun.shade)) if sun else 1.0
    to_sun = sun.direction if sun else np.array([0.0, 0.0, 1.0])
    sky = _sky(sun is not None) * _SKY_GAIN
    panorama = _completed(*_seen(photo, site_from_camera, style, sky), sky)
    return Light(
        to_sun,
        float(min((1 - ambient) / to_sun[2], _BRIGHTEST_SUN)),
        # A low sun's sky is brightest near the horizon, and so it lights walls more than roads.
        float(ambient ** (0.5 + 0.5 * to_sun[2])),
        0.0,
        np.ones(3, np.float32),
        0.0,
        packed_environment(panorama[_texels()]),
        from_above=0.32 if sun else 0.44,  # an overcast sky is brightest overhead
    )


@functools.cache
def _directions() -> np.ndarray:
    up, around = np.radians(np.mgrid[-89.5:90, -179.5:180])
    return np.dstack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


@functools.cache
def _sky(is_clear: bool) -> np.ndarray:
    sky = sky_light(_directions(), is_clear)
    # Stronger clouds give paint and glass something to show.
    return sky if is_clear else sky * (sky / sky.mean()) ** 2


@functools.cache
def _texels() -> tuple[np.ndarray, np.ndarray]:
    """The panorama's row and column for each texel of an environment map."""
    x, y, z = np.moveaxis(environment_directions(), -1, 0)
    row = (np.degrees(np.arcsin(z.clip(-1, 1))) + 90).astype(int).clip(0, _ROWS - 1)
    return row, (np.degrees(np.arctan2(y, x)) + 180).astype(int) % _COLUMNS


def _seen(
    photo: CameraFrame, site_from_camera: np.ndarray, style: PhotoStyle, sky: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the panorama's light, and where the photograph shows it."""
    pixels = photo.lens.project(
        transform_points(invert(site_from_camera), site_from_camera[:3, 3] + _directions())
    )
    is_seen, step = photo.lens.holds(pixels), max(photo.lens.width // 160, 1)
    u, v = (pixels[is_seen].clip(0) // step).astype(int).T
    colour = np.asarray(Image.fromarray(photo.colour).reduce(step))[v, u]
    light = np.zeros_like(sky)
    is_sky = (colour.min(axis=1) > _CLIPPED) & (_directions()[is_seen, 2] > 0)
    light[is_seen] = np.where(is_sky[:, None], sky[is_seen], style.ungraded(colour))
    return light, is_seen


def _completed(light: np.ndarray, is_seen: np.ndarray, sky: np.ndarray) -> np.ndarray:
    """Repeat what is seen around the horizon, and continue it down to the road and up to a sky."""
    counts = is_seen.sum(axis=1)
    rows = np.flatnonzero(counts >= max(counts.max() / 3, 1))
    if not len(rows):
        return sky
    filled = np.empty_like(light)
    for row in rows:
        first = np.argmax(is_seen[row] & ~np.roll(is_seen[row], 1))
        order = (first + np.arange(_COLUMNS)) % _COLUMNS
        seen = light[row, order][is_seen[row, order]]
        filled[row, order] = np.pad(seen, ((0, _COLUMNS - len(seen)), (0, 0)), "symmetric")
    every_row = np.arange(_ROWS)[:, None]
    filled = filled[rows[np.abs(every_row - rows).argmin(axis=1)]]
    filled[: rows[0]] = np.median(filled[rows[0]], axis=0)
    skyline = _ROWS / 2 + _SKYLINE_ROWS * (1 + 0.3 * np.sin(np.radians(7 * np.arange(_COLUMNS))))
    share = ((every_row - np.maximum(skyline, rows[-1])) / 6).clip(0, 1)[..., None]
    filled = np.where(is_seen[..., None], light, filled * (1 - share) + sky * share)
    return ndimage.gaussian_filter(filled, (1, 1, 0), mode=("nearest", "wrap", "nearest"))
