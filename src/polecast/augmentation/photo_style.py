"""Measures a photograph's colour, blur and grain, so that inserted objects can match them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_RENDERED_BLACK, _RENDERED_WHITE = 40.0, 218.0
_REBLUR_PX = 1.5
_ALPHA, _SHADE = 3, 4  # the channels of a layer that follow red, green and blue


@dataclass(frozen=True, eq=False)
class PhotoStyle:
    """The black and white levels, the blur and the noise of a photograph."""

    black: np.ndarray  # (3,)
    white: np.ndarray  # (3,)
    blur_px: float
    grain: float

    def graded(self, colour: np.ndarray) -> np.ndarray:
        """Map rendered colours to the photograph's black and white levels."""
        level = (colour - _RENDERED_BLACK) / (_RENDERED_WHITE - _RENDERED_BLACK)
        return self.black + np.logaddexp(0, 20 * level) / 20 * (
            self.white - self.black
        )  # a soft toe


def measure_photo_style(colour: np.ndarray, is_road: np.ndarray) -> PhotoStyle:
    """Measure the style. The greyest of the (H, W) `is_road` pixels are assumed to be road."""
    sample = colour[::4, ::4].reshape(-1, 3).astype(float)
    road = sample[is_road[::4, ::4].ravel()] if is_road[::4, ::4].any() else sample
    colourful = np.ptp(road, axis=1) / (road.mean(axis=1) + 1)
    road = road[colourful <= np.percentile(colourful, 30)]  # not the verges
    level, usual = sample.mean(axis=1), np.median(road, axis=0) + 1
    black = sample[level <= np.percentile(level, 1)].mean(axis=0).clip(None, 0.6 * usual)
    tint = (usual / usual.mean()).clip(0.92, 1.08) ** 0.6
    white = (
        np.clip(np.percentile(level, 99), 1.7 * usual.mean(), 3 * usual.mean()).clip(None, 242)
        * tint
    )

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
        black, white, float(np.clip(blur_px, 0.5, 3)), float(1.5 * np.median(speckle))
    )


def blend(
    photo: np.ndarray,
    pixel: np.ndarray,
    colour: np.ndarray,
    light: np.ndarray,
    style: PhotoStyle,
    rng: np.random.Generator,
) -> np.ndarray:
    """Darken the photograph to the (H, W) share `light`, and composite these pixels over it.

    `colour` has their red, green and blue, and the share of each that is covered.
    """
    layer = np.zeros((*light.shape, 5), np.float32)
    flat = layer.reshape(-1, 5)
    flat[pixel, :3] = style.graded(colour[:, :3]) * colour[:, _ALPHA:]
    flat[pixel, _ALPHA], layer[..., _SHADE] = colour[:, _ALPHA], 1 - light
    out, margin = photo.copy(), int(4 * style.blur_px) + 2
    touched = ndimage.maximum_filter((layer[..., _ALPHA] > 0) | (light < 1), 2 * margin + 1)
    for window in ndimage.find_objects(ndimage.label(touched)[0]):
        soft = ndimage.gaussian_filter(layer[window], (style.blur_px, style.blur_px, 0))
        alpha, shade = soft[..., _ALPHA, None], soft[..., _SHADE, None]
        under = photo[window] - shade * (photo[window] - style.black).clip(0)
        grain = alpha * rng.normal(0, style.grain, alpha.shape)
        out[window] = (under * (1 - alpha) + soft[..., :3] + grain + 0.5).clip(0, 255)
    return out
