"""The damage that a frame's file shows by itself, with no list of what was written."""

import os
from pathlib import Path

from polecast.core.errors import PolecastError
from polecast.core.files.fingerprints import is_blank
from polecast.core.files.pictures import decode
from polecast.datasets.images import read_notes
from polecast.datasets.labels import read_labels
from polecast.datasets.pcd import read_header

_OUR_CLOUD_START = b"VERSION 0.7\nFIELDS x y z"
_PICTURE_ENDINGS = {".jpg": b"\xff\xd9", ".png": b"IEND\xaeB`\x82"}


def is_broken(path: Path) -> bool:
    """Return whether a generated file is so cut or zeroed that it cannot hold anybody's work."""
    if path.suffix == ".pcd":
        return _is_broken_cloud(path)
    if path.suffix in _PICTURE_ENDINGS:
        return _is_broken_picture(path)
    return not any(path.read_bytes())


def _is_broken_cloud(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(len(_OUR_CLOUD_START)).rstrip(b"\0")
        if not _OUR_CLOUD_START.startswith(start):  # another program saved it
            return False
        file.seek(0)
        try:
            read_header(file, path)
        except PolecastError:
            return True
    return is_blank(path)  # no simulated point lies at the sensor


def _is_broken_picture(path: Path) -> bool:
    ending = _PICTURE_ENDINGS[path.suffix]
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - len(ending), 0))
        if file.read() == ending:
            return False
    try:
        decode(path.read_bytes(), path, None)  # an editor may add data after the picture's end
    except PolecastError:
        return True
    return is_blank(path)


def is_unreadable_text(path: Path) -> bool:
    """Return whether this is a file of labels or notes that is zeroed or cannot be parsed."""
    readers = {".txt": read_labels, ".json": read_notes}
    if path.suffix not in readers:
        return False
    try:
        readers[path.suffix](path)
    except PolecastError:
        return True
    return path.read_bytes().endswith(bytes(4))  # even UTF-32 has only three zeros in a row
