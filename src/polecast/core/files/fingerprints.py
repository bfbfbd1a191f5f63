"""Telling a file that is as it was written from one that was edited, cut short or zeroed."""

import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

Chunk = bytes | memoryview
PAGE_BYTES = 4096  # a power cut loses whole pages
SMALL_BYTES = 65_536  # reading less costs no more than opening the file
_ZERO_PAGE = bytes(PAGE_BYTES)
_ZERO_TAIL = bytes(32)  # longer than a point's record
_NO_LINES = "-"


class Fingerprint(NamedTuple):
    """What is remembered of a file's bytes. It guards against accidents, and not against fraud."""

    size: int
    checksum: int
    line_marks: str  # of a `.txt` file: two hex digits for each line, of the CRC up to its end


def fingerprint(name: str, chunks: Sequence[Chunk]) -> Fingerprint:
    """Describe the file that consists of these chunks of bytes."""
    size = sum(len(chunk) for chunk in chunks)
    marks = _line_marks(b"".join(chunks)) if name.endswith(".txt") else ""
    return Fingerprint(size, _checksum(chunks, size), marks or _NO_LINES)


def _checksum(chunks: Sequence[Chunk], size: int) -> int:
    """Return the CRC-32 of a file's start, followed by the 64-bit sum of each later page.

    A CRC of every byte would add a tenth to the time of `generate`. The pages are counted from the
    end, so that a cloud's points need not be joined to its header.
    """
    if size <= SMALL_BYTES:
        return zlib.crc32(b"".join(chunks))
    head_bytes = PAGE_BYTES + size % PAGE_BYTES
    start = b"".join(chunks[:-1])
    rest = memoryview(chunks[-1])
    if len(start) > head_bytes:
        return _checksum([b"".join(chunks)], size)
    split = head_bytes - len(start)
    words = np.frombuffer(rest[split:], "<u8").reshape(-1, PAGE_BYTES // 8)
    page_sums = words.sum(axis=1).astype("<u8")
    return zlib.crc32(start + rest[:split] + page_sums.tobytes())


def _line_marks(text: bytes) -> str:
    crc = 0
    marks = bytearray()
    for line in text.split(b"\n")[:-1]:
        crc = zlib.crc32(line + b"\n", crc)
        marks.append(crc & 0xFF)
    return marks.hex()


def has_lost_its_last_lines(text: bytes, written: Fingerprint) -> bool:
    """Return whether a text is just the first lines of the one that was written."""
    is_shorter = len(text) < written.size and text.endswith(b"\n")
    marks = _line_marks(text)
    return is_shorter and marks != written.line_marks and written.line_marks.startswith(marks)


def is_blank(path: Path) -> bool:
    """Return whether a file is empty or ends in zeros, as one does that never reached the disk."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - len(_ZERO_TAIL), 0))
        return not any(file.read())


def has_zero_page(data: bytes) -> bool:
    """Return whether a whole page of a file holds nothing but zeros."""
    starts = range(0, len(data), PAGE_BYTES)
    return any(data.startswith(_ZERO_PAGE, start) for start in starts)


def is_remnant(found: bytes, whole: bytes) -> bool:
    """Return whether `found` is `whole`, apart from a lost end and pages of zeros."""
    if len(found) > len(whole):
        return False
    found = found.rstrip(b"\0")
    for start in range(0, len(found), PAGE_BYTES):
        page = found[start : start + PAGE_BYTES]
        if page != _ZERO_PAGE and not whole.startswith(page, start):
            return False
    return True
