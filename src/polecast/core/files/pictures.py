"""Encoding, decoding and resampling of images."""

import functools
import io

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.geometry.lens import MAX_PIXELS, Lens

_JPEG_QUALITY = 92


def encode(pixels: np.ndarray, suffix: str) -> bytes:
    """`.jpg` or `.png`. A (H, W) uint16 array makes a 16-bit PNG."""
    from PIL import Image

    file = io.BytesIO()
    if suffix == ".png":
        Image.fromarray(pixels).save(file, "PNG", compress_level=1)
    else:
        Image.fromarray(pixels).save(file, "JPEG", quality=_JPEG_QUALITY)
    return file.getvalue()


def decode(data: bytes, source: object, mode: str | None = "RGB") -> np.ndarray:
    """With no mode, the values as they are stored."""
    from PIL import Image

    try:
        with Image.open(io.BytesIO(data), formats=["JPEG", "PNG"]) as image:
            if image.width * image.height > MAX_PIXELS:
                raise ValueError
            return np.array(image.convert(mode) if mode else image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        raise PolecastError(
            f"{source}: not a whole JPEG or PNG picture of up to {MAX_PIXELS:,} pixels. Replace it."
        ) from None


def suffix_of(data: bytes) -> str:
    return ".png" if data.startswith(b"\x89PNG") else ".jpg"


def resample(
    colour: np.ndarray, lens: Lens, new_lens: Lens, old_from_new: np.ndarray
) -> np.ndarray:
    """Warp an image to another lens and orientation. Pixels with no source are black."""
    from scipy.ndimage import map_coordinates

    source_px = _source_pixels(lens, new_lens, np.round(old_from_new, 9).tobytes())
    return np.dstack([map_coordinates(colour[..., c], source_px, order=1) for c in range(3)])


@functools.lru_cache(maxsize=4)
def _source_pixels(lens: Lens, new_lens: Lens, rotation: bytes) -> np.ndarray:
    directions = new_lens.rays(new_lens.pixel_grid()) @ np.frombuffer(rotation).reshape(3, 3).T
    return (
        np.nan_to_num(lens.project(directions), nan=-9).astype(np.float32).transpose(2, 0, 1)[::-1]
    )
