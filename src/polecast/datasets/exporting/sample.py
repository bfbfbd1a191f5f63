"""What the exporter hands to a format's writer."""

import contextlib
import hashlib
import json
import math
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np

from polecast.core.files.bulk import LARGE_BYTES, preallocate, write_behind
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.datasets.exporting.camera import Pinhole
from polecast.datasets.pcd import write_pcd
from polecast.datasets.records import packed_xyzi

Dropped = Counter[str]
BLANK = "frames with a blank picture"
POSES_NAME = "polecast-poses.jsonl"
_NAMESPACE = uuid.NAMESPACE_OID.bytes
json_text = json.JSONEncoder(allow_nan=False, check_circular=False).encode


@dataclass(frozen=True, eq=False)
class Sample:
    """One cloud to write. The frame's pose is that of the exported cloud, levelled or not."""

    id: str
    stream: str  # the sensor, or the merged group; safe in a file's name
    is_merged: bool
    on_vehicle: bool
    sequence: int
    split: str
    frame: Frame
    labels: Boxes  # empty if the frame is unlabelled
    cameras: list[Pinhole]
    ground_z_m: float | None  # None if the format keeps the sensor's frame

    def xyzi(self, intensity_scale: float = 1.0) -> np.ndarray:
        return packed_xyzi(self.frame.points, intensity_scale)

    def track_keys(self) -> list[str]:
        """A name for each object that is the same in all its frames, and no other object's."""
        ids = self.labels.id.tolist()
        return [
            f"{self.sequence}/{id}" if id >= 0 else f"{self.id}#{k}" for k, id in enumerate(ids)
        ]


Instants = Iterable[list[Sample]]


def token(*parts: object) -> str:
    """The hex digits of the parts' UUID of version 5. `uuid.uuid5` takes three times as long."""
    digits = hashlib.sha1(_NAMESPACE + "/".join(map(str, parts)).encode()).hexdigest()
    return f"{digits[:12]}5{digits[13:16]}{'89ab'[int(digits[16], 16) % 4]}{digits[17:32]}"


def made(path: Path) -> Path:
    """The path, once its folder exists."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _created(path: Path) -> BinaryIO:
    try:
        return path.open("wb")
    except FileNotFoundError:
        return made(path).open("wb")


def write_bytes(path: Path, data: bytes) -> None:
    """Write a file, and make its folder if that is missing."""
    with _created(path) as file:
        file.write(data)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, data: Any) -> None:
    write_text(path, json_text(data))


@contextlib.contextmanager
def _cloud_file(path: Path, size_bytes: int) -> Iterator[BinaryIO]:
    with _created(path) as file:
        preallocate(file, size_bytes)
        yield file
    if size_bytes >= LARGE_BYTES:
        write_behind(path)


def write_rows(path: Path, rows: np.ndarray, header: bytes = b"") -> None:
    """Write a cloud as the bare bytes of a contiguous array, after the header."""
    with _cloud_file(path, rows.nbytes) as file:
        file.write(header)
        file.write(rows.reshape(-1).data)


def write_xyzi_pcd(path: Path, xyzi: np.ndarray, last_field: str = "intensity") -> None:
    """Write (P, 4) float32 rows as a PCD file."""
    with _cloud_file(path, xyzi.nbytes) as file:
        write_pcd(file, xyzi.view([(name, "<f4") for name in ("x", "y", "z", last_field)]).ravel())


def occlusion_level(visibility: float) -> int | None:
    """0 clear, 1 partly hidden, 2 mostly hidden."""
    return (
        None
        if math.isnan(visibility)
        else 0
        if visibility >= 0.9
        else 1
        if visibility >= 0.5
        else 2
    )


class JsonList:
    """A JSON array that is written as it grows."""

    def __init__(self, path: Path) -> None:
        self._file, self._separator = made(path).open("w", encoding="utf-8"), "[\n"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._file:
            self._file.write("[]\n" if self._separator == "[\n" else "\n]\n")

    def add(self, item: Any) -> None:
        self._file.write(self._separator + json_text(item))
        self._separator = ",\n"
