"""Texture images, and how UV coordinates find their texels."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np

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


def _wrapped(index: np.ndarray, size: int, wrap: int) -> np.ndarray:
    if wrap == CLAMP:
        return np.clip(index, 0, size - 1)
    if wrap == MIRROR:
        return np.minimum(index % (2 * size), (-1 - index) % (2 * size))
    return index % size


def read_image(source: Path | bytes | None) -> np.ndarray | None:
    """(rows, columns, 4) RGBA, or None if the image is missing or unreadable."""
    from PIL import Image

    if source is None:
        return None
    # Pillow would start another program for some of the other formats.
    formats = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "GIF", "DDS", "PPM", "PSD", "SGI", "TGA")
    try:
        file = io.BytesIO(source) if isinstance(source, bytes) else source
        with Image.open(file, formats=formats) as image:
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
