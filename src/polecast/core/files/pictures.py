"""Encoding, decoding and resampling of images."""

from __future__ import annotations

import functools
import io
import struct
from collections.abc import Sequence
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.geometry.lens import MAX_PIXELS, Lens

if TYPE_CHECKING:
    from PIL.ImageFile import ImageFile

# Pillow would start another program for some of the other formats.
SAFE_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "GIF", "DDS", "PPM", "PSD", "SGI", "TGA")
_JPEG_QUALITY = 92
_SIGNATURE_BYTES = 16


def encode(pixels: np.ndarray, suffix: str) -> bytes:
    """`.jpg` or `.png`. A (H, W) uint16 array makes a 16-bit PNG."""
    from PIL import Image

    file = io.BytesIO()
    if suffix == ".png":
        Image.fromarray(pixels).save(file, "PNG", compress_level=1)
    else:
        Image.fromarray(pixels).save(file, "JPEG", quality=_JPEG_QUALITY)
    return file.getvalue()


def open_picture(
    file: BinaryIO,
    source: object,
    formats: Sequence[str] = ("JPEG", "PNG"),
    most_pixels: int = MAX_PIXELS,
) -> ImageFile:
    """Read a picture's header, and refuse it if it has too many pixels. `source` names it.

    This stands in for `Image.open`, whose own limit is higher, and which warns or raises without
    giving the size. A file in none of Pillow's `formats` raises `OSError`.
    """
    from PIL import Image

    Image.preinit()
    signature = file.read(_SIGNATURE_BYTES)
    for name in formats:
        if name not in Image.OPEN:
            Image.init()
        read_header, accepts = Image.OPEN[name]
        file.seek(0)
        try:
            if accepts and accepts(signature) is not True:
                continue
            image = read_header(file, "")
        except (SyntaxError, IndexError, TypeError, struct.error, Image.DecompressionBombError):
            continue
        if image.width * image.height > most_pixels:
            raise PolecastError(
                f"{source}: has {image.width} x {image.height} pixels, and a picture may have up "
                f"to {most_pixels:,} pixels. Scale it down."
            )
        return image
    raise OSError("not a picture in a known format")


def decode(data: bytes, source: object, mode: str | None = "RGB") -> np.ndarray:
    """With no mode, the values as they are stored."""
    try:
        with open_picture(io.BytesIO(data), source) as image:
            return np.array(image.convert(mode) if mode else image)
    except (OSError, ValueError, SyntaxError):
        raise PolecastError(f"{source}: not a whole JPEG or PNG picture. Replace it.") from None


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
