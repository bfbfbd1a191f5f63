"""The lazy reader of a dataset folder."""

import bisect
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, overload

import numpy as np

from polecast.core.boxes import Boxes
from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.core.names import find_name, match_name, suggest
from polecast.core.text import read_json
from polecast.datasets.labels import read_labels
from polecast.datasets.manifest import Manifest, SensorInfo, read_manifest
from polecast.datasets.pcd import read_pcd

_CLOUD_NAME = re.compile(r"[0-8][0-9]{18}\.pcd")


def frame_path(root: Path, sensor_key: str, stamp_ns: int, suffix: str) -> Path:
    return root / sensor_key / f"{stamp_ns:019d}{suffix}"


def list_stamps(folder: Path) -> np.ndarray:
    """Sorted stamps of a sensor's clouds. A cloud is written last, so each is a whole frame."""
    if not folder.is_dir():
        return np.empty(0, np.int64)
    with os.scandir(folder) as entries:
        stamps = (int(e.name[:19]) for e in entries if _CLOUD_NAME.fullmatch(e.name))
        return np.sort(np.fromiter(stamps, np.int64))


@dataclass(frozen=True, eq=False)
class CameraImage:
    """A picture that goes with a cloud. Its camera has x right, y down and z forward."""

    camera: str
    path: Path
    K: np.ndarray  # (3, 3)
    distortion: np.ndarray  # OpenCV's coefficients; empty if there is none
    camera_from_sensor: np.ndarray  # (4, 4) from the cloud's frame, as calibrated: maybe not rigid


def _read_notes(path: Path) -> dict[str, Any]:
    notes = read_json(path) if path.exists() else {}
    if not isinstance(notes, dict):
        raise PolecastError(f"{path}: expected a JSON object. Mend or remove it.")
    return notes


class Dataset(Sequence[Frame]):
    """Frames in order of stamp, then sensor. Each is read from disk only when asked for."""

    def __init__(self, root: Path, manifest: Manifest, index: np.ndarray) -> None:
        self.root = root
        self.manifest = manifest
        self._index = index  # (N, 2) int64: stamp, position in manifest.sensors

    def __repr__(self) -> str:
        return f"<Dataset {self.root}: {len(self)} frames from {', '.join(self.sensors)}>"

    def __len__(self) -> int:
        return len(self._index)

    def __iter__(self) -> Iterator[Frame]:
        return (self[k] for k in range(len(self)))

    @overload
    def __getitem__(self, which: int) -> Frame: ...
    @overload
    def __getitem__(self, which: slice | np.ndarray) -> "Dataset": ...
    def __getitem__(self, which: Any) -> "Frame | Dataset":
        if not isinstance(which, int | np.integer):
            return Dataset(self.root, self.manifest, self._index[which])
        k = int(which)
        sensor = self._sensor(k)
        return Frame(
            sensor.unit,
            sensor.name,
            int(self._index[k, 0]),
            self.world_from_sensor(k),
            read_pcd(self._path(k, ".pcd")),
            self.labels(k),
        )

    @property
    def sensors(self) -> list[str]:
        """`unit/sensor` for each sensor that has frames here."""
        return [self.manifest.sensors[k].key for k in np.unique(self._index[:, 1])]

    @property
    def stamps_ns(self) -> np.ndarray:
        """(N,) int64, one for each frame."""
        return self._index[:, 0].copy()

    def labels(self, index: int) -> Boxes | None:
        """A frame's labels, without reading its cloud. None if it is unlabelled."""
        path = self._path(index, ".txt")
        return read_labels(path) if path.exists() else None

    def notes(self, index: int) -> dict[str, Any]:
        """What a frame's `<stamp>.json` says, if it has one."""
        return _read_notes(self._path(index, ".json"))

    def images(self, index: int) -> list[CameraImage]:
        """The pictures that came with a frame."""
        unit, images = self._sensor(index).unit, []
        named = self.notes(index).get("images", {})
        for info in (s for s in self.manifest.sensors if s.unit == unit and s.name in named):
            path = self.root / info.key / Path(str(named[info.name])).name
            if not path.is_file():
                raise PolecastError(
                    f"{path}: its frame names this image, but it is gone. Import again."
                )
            lens = info.model_dump() | _read_notes(path.with_suffix(".json"))
            from_sensor = np.linalg.solve(lens["world_from_sensor"], self.world_from_sensor(index))
            images.append(
                CameraImage(
                    info.name,
                    path,
                    np.array(lens["K"]),
                    np.array(lens["distortion"] or ()),
                    from_sensor,
                )
            )
        return images

    def sensor_numbers(self) -> np.ndarray:
        """(N,) each frame's position in `sensors`."""
        return np.unique(self._index[:, 1], return_inverse=True)[1]

    def sequence_numbers(self) -> np.ndarray:
        """(N,) each frame's position in the manifest's sequences."""
        starts = [sequence.start_ns for sequence in self.manifest.sequences[1:]]
        return np.searchsorted(np.array(starts, np.int64), self._index[:, 0], side="right")

    def world_from_sensor(self, index: int) -> np.ndarray:
        """A frame's pose, without reading its cloud. The identity where none is known."""
        path = self._path(index, ".json")
        try:
            pose = (
                self.notes(index).get("world_from_sensor") or self._sensor(index).world_from_sensor
            )
            return np.array(pose, dtype=np.float64).reshape(4, 4) if pose else np.eye(4)
        except (AttributeError, TypeError, ValueError):
            raise PolecastError(f"{path}: world_from_sensor must be 4 rows of 4 numbers.") from None

    def sequence_of(self, stamp_ns: int) -> str:
        """The name of the sequence that a stamp falls in."""
        starts = [sequence.start_ns for sequence in self.manifest.sequences]
        return self.manifest.sequences[max(bisect.bisect_right(starts, stamp_ns) - 1, 0)].name

    def select(
        self, sensor: str | None = None, *, sequence: str | None = None, stamp_ns: int | None = None
    ) -> "Dataset":
        """The frames of one `unit/sensor` or whole unit, one sequence, one stamp, or all three."""
        stamps, sensors = self._index.T
        keep = np.ones(len(self), dtype=bool)
        if sensor is not None:
            names = [name for info in self.manifest.sensors for name in (info.key, info.unit)]
            name = find_name(sensor, names)
            if name is None:
                raise PolecastError(
                    f"{self.root} has no sensor '{sensor}'. {suggest(sensor, names)}"
                )
            keep &= np.array([name in (s.key, s.unit) for s in self.manifest.sensors])[sensors]
        if sequence is not None:
            names = [info.name for info in self.manifest.sequences]
            keep &= self.sequence_numbers() == names.index(match_name(sequence, names, "sequence"))
        if stamp_ns is not None:
            keep &= stamps == stamp_ns
        return self[keep]

    def first(self, frames: int) -> "Dataset":
        """Each sensor's first frames."""
        if frames < 1:
            raise PolecastError(f"frames is {frames}. Give 1 or more.")
        sensors = self._index[:, 1]
        keep = np.zeros(len(self), dtype=bool)
        for k in np.unique(sensors):
            keep[np.flatnonzero(sensors == k)[:frames]] = True
        return self[keep]

    def _sensor(self, index: int) -> SensorInfo:
        return self.manifest.sensors[int(self._index[index, 1])]

    def _path(self, index: int, suffix: str) -> Path:
        return frame_path(self.root, self._sensor(index).key, int(self._index[index, 0]), suffix)


def open_dataset(path: str | os.PathLike[str]) -> Dataset:
    """Open a dataset folder. Only `dataset.json` and the file names are read."""
    root = Path(path)
    manifest = read_manifest(root)
    parts = [np.empty((0, 2), np.int64)]
    for k, sensor in enumerate(manifest.sensors):
        stamps = list_stamps(root / sensor.key)
        parts.append(np.column_stack([stamps, np.full(len(stamps), k)]))
    index = np.concatenate(parts)
    return Dataset(root, manifest, index[np.argsort(index[:, 0], kind="stable")])
