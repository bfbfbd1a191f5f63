"""Texture images, and how UV coordinates find their texels."""

import functools
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.core.files.pictures import SAFE_FORMATS, open_picture

_MOST_PIXELS = 8192**2  # the largest usual texture, which stored scenarios may have

REPEAT, CLAMP, MIRROR = 10497, 33071, 33648  # glTF's numbers for the wrap modes
# OBJ and PLY count v up from the image's bottom. glTF counts it down from the top, as rows run.
FLIP_V = np.array([[1.0, 0, 0], [0, -1, 1], [0, 0, 1]])


@dataclass(frozen=True, eq=False)
class Texture:
    pixels: np.ndarray  # (rows, columns, channels) uint8
    image_from_uv: np.ndarray  # (3, 3); the image spans 0 to 1, from its top left corner
    wrap: tuple[int, int] = (REPEAT, REPEAT)  # along u and v
    uv_set: int = 0

    def texel_xy(self, uv: np.ndarray) -> np.ndarray:
        """Fractional column and row, before wrapping."""
        xy = np.nan_to_num(uv @ self.image_from_uv[:2, :2].T + self.image_from_uv[:2, 2])
        return np.clip(xy * self.pixels.shape[1::-1], -(2**30), 2**30)

    def sample(self, uv: np.ndarray) -> np.ndarray:
        """(N, channels) from 0 to 1, of the nearest texels."""
        xy = np.floor(self.texel_xy(uv)).astype(np.int64).T
        column, row = map(_wrapped, xy, self.pixels.shape[1::-1], self.wrap)
        return self.pixels[row, column] / np.float32(255)

    def filtered(self, uv: np.ndarray, texels: np.ndarray) -> np.ndarray:
        """Like `sample`, for pixels that are this many texels wide: bilinear, in a mipmap."""
        levels = np.log2(np.nan_to_num(texels).clip(1)).round().clip(0, len(self._mipmap) - 1)
        out, place = np.empty((len(uv), self.pixels.shape[2]), np.float32), self.texel_xy(uv)
        for level in np.unique(levels):
            pixels, rows = self._mipmap[int(level)], levels == level
            size = np.array(pixels.shape[1::-1])
            first, share = np.divmod(place[rows] * (size / self.pixels.shape[1::-1]) - 0.5, 1)
            (x0, x1), (y0, y1) = (
                _wrapped(first[:, k].astype(np.int64) + np.array([[0], [1]]), size[k], self.wrap[k])
                for k in range(2)
            )
            right, down = share.T.astype(np.float32)[:, :, None]
            above, below = (pixels[y, x0] * (1 - right) + pixels[y, x1] * right for y in (y0, y1))
            out[rows] = (above * (1 - down) + below * down) / 255
        return out

    @functools.cached_property
    def _mipmap(self) -> list[np.ndarray]:
        from PIL import Image

        levels = [self.pixels]
        while max(levels[-1].shape[:2]) > 1:
            size = tuple(max(side // 2, 1) for side in levels[-1].shape[1::-1])
            planes = (Image.fromarray(plane.copy()) for plane in levels[-1].transpose(2, 0, 1))
            halved = [np.asarray(one.resize(size, Image.Resampling.BOX)) for one in planes]  # type: ignore[arg-type]
            levels.append(np.dstack(halved))
        return levels


def _wrapped(index: np.ndarray, size: int, wrap: int) -> np.ndarray:
    if wrap == CLAMP:
        return np.clip(index, 0, size - 1)
    if wrap == MIRROR:
        return np.minimum(index % (2 * size), (-1 - index) % (2 * size))
    return index % size


def read_image(source: Path | bytes | None, name: str = "") -> np.ndarray | None:
    """(rows, columns, 4) RGBA, or None if the image is missing or unreadable.

    One with too many pixels is refused, under `name` if it is not a file of its own.
    """
    from PIL import Image

    if source is None:
        return None
    try:
        file = io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")
        with file, open_picture(file, name or source, SAFE_FORMATS, _MOST_PIXELS) as image:
            if image.mode.startswith("I"):  # Pillow clips 16-bit grey where it should scale
                grey = (np.asarray(image) >> 8).astype(np.uint8)
                return np.asarray(Image.fromarray(grey).convert("RGBA"))
            return np.asarray(image.convert("RGBA"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return None


def linear_from_srgb(colour: np.ndarray) -> np.ndarray:
    return np.where(colour <= 0.04045, colour / 12.92, ((colour + 0.055) / 1.055) ** 2.4)


def srgb_from_linear(colour: np.ndarray) -> np.ndarray:
    return np.where(colour <= 0.0031308, colour * 12.92, 1.055 * colour ** (1 / 2.4) - 0.055)
