"""Measures a photograph's colour, blur and grain, so that inserted objects can match them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from polecast.sensors.camera.light import LINEAR

_GAMMA = 2.2
_RENDERED_WHITE = 0.62  # the light of a road marking, as the renderer shows it
_MARKING_OVER_ROAD = 4.0  # in light. More than this in a picture is its tone curve's doing.
_REBLUR_PX = 1.5
_SHADE, _ALPHA = slice(3, 6), 6  # the channels of a layer that follow red, green and blue


@dataclass(frozen=True, eq=False)
class PhotoStyle:
    """The exposure, the blur and the noise of a photograph."""

    black: np.ndarray  # (3,) linear: what flare adds to every pixel
    white: np.ndarray  # (3,) linear: what a road marking adds to that
    contrast: float  # the exponent of the camera's tone curve
    blur_px: float
    grain: float

    def graded(self, light: np.ndarray) -> np.ndarray:
        """Map rendered linear light to the photograph's."""
        return self.black + self.white * (light / _RENDERED_WHITE) ** self.contrast

    def ungraded(self, colour: np.ndarray) -> np.ndarray:
        """Return the light that would be rendered as these 8-bit colours."""
        share = (LINEAR[colour] - self.black).clip(0) / self.white
        return _RENDERED_WHITE * share ** (1 / self.contrast)


def black_level(colour: np.ndarray) -> np.ndarray:
    """Return the (3,) linear light of a picture's darkest parts."""
    sample = LINEAR[colour[::4, ::4].reshape(-1, 3)]
    level = sample.mean(axis=1)
    darkest = sample[level <= np.percentile(level, 0.3)].mean(axis=0)
    return np.minimum(0.85 * darkest, 0.25 * np.median(level))


def measure_photo_style(colour: np.ndarray, is_road: np.ndarray) -> PhotoStyle:
    """Measure the style. The greyer of the (H, W) `is_road` pixels are assumed to be road."""
    black, sample = black_level(colour), LINEAR[colour[::3, ::3].reshape(-1, 3)]
    ground = sample[is_road[::3, ::3].ravel()] if is_road[::3, ::3].any() else sample
    colourful = np.ptp(ground, axis=1) / (ground.mean(axis=1) + 1e-3)
    road = ground[colourful <= np.percentile(colourful, 75)]  # not the verges
    usual = (np.median(road, axis=0) - black).clip(1e-4)
    # Markings are the brightest of the ground. Without any, the road's own level must do.
    markings = np.percentile(ground.mean(axis=1), 99.5) - black.mean()
    white = min(np.clip(markings, 2.5 * usual.mean(), 12 * usual.mean()), 0.76 - black.mean())
    contrast = np.clip(np.log(white / usual.mean()) / np.log(_MARKING_OVER_ROAD), 1.1, 1.4)
    white = white * (usual / usual.mean()).clip(0.88, 1.14) ** 0.5

    grey = colour.mean(axis=2, dtype=np.float32)
    # On an edge, blurring again lowers the slope by less the more blurred it was.
    first, second = (
        ndimage.gaussian_gradient_magnitude(grey, px) for px in (0.8, np.hypot(0.8, _REBLUR_PX))
    )
    edges = (second >= np.percentile(second[::3, ::3], 99)) & (
        first == ndimage.maximum_filter(first, 3)
    )
    ratio = np.median(first[edges] / second[edges].clip(1e-6)) if edges.any() else np.inf
    blur_px = np.sqrt(max(_REBLUR_PX**2 / max(ratio**2 - 1, 1e-3) - 0.8**2, 0))
    is_flat = is_road if is_road.any() else np.ones_like(is_road)
    is_flat = is_flat & (second <= np.percentile(second[is_flat][::5], 70))
    speckle = np.abs(grey - ndimage.uniform_filter(grey, 5))[is_flat]
    return PhotoStyle(
        black,
        white,
        float(contrast),
        float(np.clip(blur_px, 0.5, 3)),
        float(1.5 * np.median(speckle)),
    )


def blend(
    photo: np.ndarray,
    actors: tuple[np.ndarray, np.ndarray, np.ndarray],
    shadows: tuple[np.ndarray, np.ndarray],
    style: PhotoStyle,
    rng: np.random.Generator,
) -> np.ndarray:
    """Darken the photograph, and composite the actors over it.

    `actors` is flat pixel indices, their (N, 3) rendered light, and the share of each that is
    covered. `shadows` is flat pixel indices, and the (M, 3) share of its light that each keeps.
    """
    (pixel, light, cover), (shaded, kept) = actors, shadows
    layer, touched = np.zeros((*photo.shape[:2], 7), np.float32), np.zeros(photo.shape[:2], bool)
    flat = layer.reshape(-1, 7)
    flat[pixel, :3] = 255 * style.graded(light).clip(0, 1) ** (1 / _GAMMA) * cover[:, None]
    flat[pixel, _ALPHA], flat[shaded, _SHADE] = cover, 1 - kept
    touched.flat[pixel] = touched.flat[shaded] = True
    out, margin = photo.copy(), int(4 * style.blur_px) + 2
    labels = ndimage.label(ndimage.maximum_filter(touched, 2 * margin + 1))[0]
    for number, window in enumerate(ndimage.find_objects(labels), 1):
        is_part = labels[window] == number
        soft = ndimage.gaussian_filter(layer[window], (style.blur_px, style.blur_px, 0))[is_part]
        alpha, under = soft[:, _ALPHA, None], LINEAR[photo[window][is_part]]
        under = under - soft[:, _SHADE] * (under - style.black).clip(0)
        under = 255 * under.clip(0) ** (1 / _GAMMA)
        grain = alpha * rng.normal(0, style.grain, alpha.shape)
        out[window][is_part] = (under * (1 - alpha) + soft[:, :3] + grain + 0.5).clip(0, 255)
    return out
