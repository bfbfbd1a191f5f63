"""What the exporter hands to a format's writer."""

import json
import uuid
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.datasets.exporting.camera import Pinhole
from polecast.datasets.pcd import write_pcd

Dropped = Counter[str]
BLANK = "frames with a blank picture"
POSES_NAME = "polecast-poses.jsonl"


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
        return np.column_stack(
            [self.frame.xyz_m, self.frame.points["intensity"] * intensity_scale]
        ).astype("<f4")

    def track_keys(self) -> list[str]:
        """A name for each object that is the same in all its frames, and no other object's."""
        ids = self.labels.id.tolist()
        return [
            f"{self.sequence}/{id}" if id >= 0 else f"{self.id}#{k}" for k, id in enumerate(ids)
        ]


Instants = Iterable[list[Sample]]


def token(*parts: object) -> uuid.UUID:
    return uuid.uuid5(uuid.NAMESPACE_OID, "/".join(map(str, parts)))


def made(path: Path) -> Path:
    """The path, once its folder exists."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def write_text(path: Path, text: str) -> None:
    made(path).write_bytes(text.encode())


def write_json(path: Path, data: Any) -> None:
    write_text(path, json.dumps(data, allow_nan=False))


def write_xyzi_pcd(path: Path, xyzi: np.ndarray) -> None:
    with made(path).open("wb") as file:
        write_pcd(file, xyzi.view([(name, "<f4") for name in ("x", "y", "z", "intensity")]).ravel())


def occlusion_level(visibility: float) -> int | None:
    """0 clear, 1 partly hidden, 2 mostly hidden."""
    return (
        None if np.isnan(visibility) else 0 if visibility >= 0.9 else 1 if visibility >= 0.5 else 2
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
        self._file.write(self._separator + json.dumps(item, allow_nan=False))
        self._separator = ",\n"
