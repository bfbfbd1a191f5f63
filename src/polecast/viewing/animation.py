"""Encodes animations as their frames are drawn, so that few are in memory at once."""

import io
import itertools
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import GifImagePlugin, Image

_TRANSPARENT = 255  # the last of a GIF's 256 colours
_KEEP_PREVIOUS_FRAME = 1  # a GIF's disposal method
_GIF_TRAILER = b";"
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_RGB = 2  # a colour type


def encode_gif(frames: Iterator[Image.Image], duration_ms: int) -> bytes:
    """Encode RGB frames of one size. Pillow's own `save` would keep them all until the last."""
    encoded = io.BytesIO()
    previous = None
    for frame in frames:
        pixels = np.asarray(frame)
        indexed = frame.convert("P", palette=Image.Palette.ADAPTIVE, colors=_TRANSPARENT)
        palette = bytes(indexed.getpalette() or ())
        indexed.putpalette(palette.ljust(3 * (_TRANSPARENT + 1), b"\0"))
        options = {"duration": duration_ms, "disposal": _KEEP_PREVIOUS_FRAME}
        if previous is None:
            header, _ = GifImagePlugin.getheader(indexed, info={"loop": 0, **options})
            encoded.writelines(header)
        else:
            # Unchanged pixels show the frame before, which compresses far better.
            red, green, blue = (pixels == previous).transpose(2, 0, 1)
            indexed.paste(_TRANSPARENT, mask=Image.fromarray(red & green & blue))
            options |= {"transparency": _TRANSPARENT, "include_color_table": True}
        encoded.writelines(GifImagePlugin.getdata(indexed, (0, 0), **options))
        previous = pixels
    encoded.write(_GIF_TRAILER)
    return encoded.getvalue()


def encode_webp(frames: Iterator[Image.Image], count: int, duration_ms: int) -> bytes:
    """Encode `count` RGB frames of one size, without loss."""
    encoded = io.BytesIO()
    next(frames).save(
        encoded,
        "WEBP",
        save_all=True,
        append_images=[_FramesOnDemand(frames, count - 1)],
        duration=duration_ms,
        loop=0,
        lossless=True,
        # The least effort is several times faster, for a file that is little larger.
        method=0,
        quality=0,
    )
    return encoded.getvalue()


def encode_png(frames: Iterator[Image.Image], count: int, duration_ms: int) -> bytes:
    """Encode `count` RGB frames of one size as an animated PNG, each of them whole."""
    encoded = io.BytesIO()
    encoded.write(_PNG_SIGNATURE)
    sequence_numbers = itertools.count()

    def write_chunk(kind: bytes, data: bytes) -> None:
        checksum = zlib.crc32(kind + data)
        encoded.write(struct.pack(">I", len(data)) + kind + data + struct.pack(">I", checksum))

    for index, frame in enumerate(frames):
        if index == 0:
            write_chunk(b"IHDR", struct.pack(">2I2B3x", *frame.size, 8, _PNG_RGB))
            write_chunk(b"acTL", struct.pack(">I4x", count))  # it loops for ever
        # The zeros put the frame at the top left corner, in place of the one before.
        control = struct.pack(">3I8x2H2x", next(sequence_numbers), *frame.size, duration_ms, 1000)
        write_chunk(b"fcTL", control)
        rows = np.asarray(frame).reshape(frame.height, -1)
        data = zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes())  # 0 means "no filter"
        if index == 0:
            write_chunk(b"IDAT", data)
        else:
            write_chunk(b"fdAT", struct.pack(">I", next(sequence_numbers)) + data)
    write_chunk(b"IEND", b"")
    return encoded.getvalue()


class _FramesOnDemand:
    """Stands for an image of many frames, which Pillow seeks through once and in order.

    Pillow makes a list of any iterator that it is given, which would draw every frame first.
    """

    def __init__(self, frames: Iterator[Image.Image], count: int) -> None:
        self.n_frames = count
        self._frames = frames
        self._current: Image.Image | None = None

    def seek(self, _index: int) -> None:
        self._current = next(self._frames)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._current, name)
