"""The lazy reader of a dataset folder."""

import bisect
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.names import find_name, match_name, suggest
from polecast.datasets.images import CameraImage, list_pictures, read_notes, stored_image
from polecast.datasets.labels import read_labels
from polecast.datasets.manifest import Manifest, SensorInfo, read_manifest
from polecast.datasets.pcd import read_pcd

_CLOUD_NAME = re.compile(r"[0-8][0-9]{18}\.pcd")
SAME_INSTANT_NS = 50_000_000


def frame_path(root: Path, sensor_key: str, stamp_ns: int, suffix: str) -> Path:
    return root / sensor_key / f"{stamp_ns:019d}{suffix}"


def list_stamps(folder: Path) -> np.ndarray:
    """Sorted stamps of a sensor's clouds. A cloud is written last, so each is a whole frame."""
    if not folder.is_dir():
        return np.empty(0, np.int64)
    with os.scandir(folder) as entries:
        stamps = (int(e.name[:19]) for e in entries if _CLOUD_NAME.fullmatch(e.name))
        return np.sort(np.fromiter(stamps, np.int64))


class Pictures(Sequence[CameraImage]):
    """Cameras' pictures in order of stamp, then camera."""

    def __init__(self, dataset: "Dataset", index: np.ndarray) -> None:
        self._dataset, self._index = dataset, index

    def __len__(self) -> int:
        return len(self._index)

    @property
    def stamps_ns(self) -> np.ndarray:
        return self._index[:, 0].copy()

    def __getitem__(self, which: Any) -> Any:
        if not isinstance(which, int | np.integer):
            return Pictures(self._dataset, self._index[which])
        return self._dataset._image(*self._index[which].tolist())


class Dataset(Sequence[Frame]):
    """Clouds in order of stamp, then sensor. Each is read from disk only when asked for."""

    root: Path
    manifest: Manifest

    def __init__(
        self,
        root: Path,
        manifest: Manifest,
        index: np.ndarray,
        album: dict[int, dict[int, str]],
        shots: np.ndarray,
    ) -> None:
        self.root = root
        self.manifest = manifest
        self._index = index  # (N, 2) int64: stamp, position in manifest.sensors
        self._shots = shots  # likewise, of the pictures
        self._album = album  # all of the folder's pictures, by that position and stamp
        self._album_stamps: dict[int, list[int]] = {}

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
            index, stamps = self._index[which], self._shots[:, 0]
            first, last = index[:, 0].min(initial=2**62), index[:, 0].max(initial=-(2**62))
            during = (stamps >= first - SAME_INSTANT_NS) & (stamps <= last + SAME_INSTANT_NS)
            return self._part(index, self._shots[during])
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

    def is_labelled(self, index: int) -> bool:
        return self._path(index, ".txt").exists()

    def notes(self, index: int) -> dict[str, Any]:
        """What a frame's `<stamp>.json` says, if it has one."""
        return read_notes(self._path(index, ".json"))

    @property
    def cameras(self) -> list[str]:
        """`unit/sensor` for each camera that has pictures here."""
        return [self.manifest.sensors[k].key for k in np.unique(self._shots[:, 1])]

    @property
    def pictures(self) -> Pictures:
        """Every camera's pictures. A slice of a dataset keeps those of its stretch of time."""
        return Pictures(self, self._shots)

    def images(self, index: int) -> list[CameraImage]:
        """The pictures that go with a cloud: those it names, or else its unit's within 50 ms.

        After them come those of units that have no LiDAR of their own.
        """
        own, stamp_ns, images = self._sensor(index), int(self._index[index, 0]), []
        given = self.notes(index).get("images")
        for k in self._cameras_for(own):
            info, names = self.manifest.sensors[k], self._album[k]
            named = given if info.unit == own.unit else None
            if named is not None and info.name in named:
                name = Path(str(named[info.name])).name
                if not name[:19].isdecimal() or int(name[:19]) not in names:
                    raise PolecastError(
                        f"{self.root / info.key / name}: its frame names this image, but it is "
                        "gone. Import again."
                    )
                images.append(self._image(int(name[:19]), k))
            elif named is None and names and self.manifest.origin.get("source") != "import":
                stamps = self._album_stamps.get(k) or self._album_stamps.setdefault(k, list(names))
                after = bisect.bisect(stamps, stamp_ns)
                nearest = min(
                    stamps[max(after - 1, 0) : after + 1], key=lambda s: abs(s - stamp_ns)
                )
                if abs(nearest - stamp_ns) <= SAME_INSTANT_NS:
                    images.append(self._image(nearest, k))
        return [image.seen_from(self.world_from_sensor(index)) for image in images]

    def _cameras_for(self, lidar: SensorInfo) -> list[int]:
        infos = self.manifest.sensors
        with_lidar = {info.unit for info in infos if info.type == "lidar"}
        posed = [k for k in self._album if infos[k].world_from_sensor is not None]
        is_placed = lidar.world_from_sensor and not lidar.has_local_pose
        return [k for k in posed if infos[k].unit == lidar.unit] + [
            k for k in posed if is_placed and infos[k].unit not in with_lidar
        ]

    def _image(self, stamp_ns: int, k: int) -> CameraImage:
        return stored_image(self.root, self.manifest.sensors[k], stamp_ns, self._album[k][stamp_ns])

    def sensor_numbers(self) -> np.ndarray:
        """(N,) each frame's position in `sensors`."""
        return np.unique(self._index[:, 1], return_inverse=True)[1]

    def sequence_numbers(self) -> np.ndarray:
        """(N,) each frame's position in the manifest's sequences."""
        return self._sequences(self._index[:, 0])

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
        both = np.concatenate([self._index, self._shots])
        (stamps, sensors), keep = both.T, np.ones(len(both), dtype=bool)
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
            keep &= self._sequences(stamps) == names.index(match_name(sequence, names, "sequence"))
        if stamp_ns is not None:
            keep &= stamps == stamp_ns
        return self._part(self._index[keep[: len(self)]], self._shots[keep[len(self) :]])

    def first(self, frames: int) -> "Dataset":
        """Each LiDAR's first frames, with the pictures of that time; with none, each camera's."""
        if frames < 1:
            raise PolecastError(f"frames is {frames}. Give 1 or more.")
        sensors = (self._index if len(self) else self._shots)[:, 1]
        keep = np.zeros(len(sensors), dtype=bool)
        for k in np.unique(sensors):
            keep[np.flatnonzero(sensors == k)[:frames]] = True
        return self[keep] if len(self) else self._part(self._index, self._shots[keep])

    def derived_manifest(self, command: str, settings: dict[str, Any]) -> Manifest:
        """For a dataset that a command makes from this one. An import stays known as one."""
        origin = self.manifest.origin | {command: settings}
        origin["source"] = "import" if origin.get("source") == "import" else command
        units = {key.split("/")[0] for key in self.sensors}
        others = {info.unit for info in self.manifest.sensors if info.type == "lidar"} - units
        sensors = [
            info
            for info in self.manifest.sensors
            if info.key in self.sensors or (info.type == "camera" and info.unit not in others)
        ]
        return self.manifest.model_copy(update={"origin": origin, "sensors": sensors})

    def _part(self, index: np.ndarray, shots: np.ndarray) -> "Dataset":
        return Dataset(self.root, self.manifest, index, self._album, shots)

    def _sequences(self, stamps_ns: np.ndarray) -> np.ndarray:
        starts = [sequence.start_ns for sequence in self.manifest.sequences[1:]]
        return np.searchsorted(np.array(starts, np.int64), stamps_ns, side="right")

    def _sensor(self, index: int) -> SensorInfo:
        return self.manifest.sensors[int(self._index[index, 1])]

    def _path(self, index: int, suffix: str) -> Path:
        return frame_path(self.root, self._sensor(index).key, int(self._index[index, 0]), suffix)


def open_dataset(path: str | os.PathLike[str]) -> Dataset:
    """Open a dataset folder. Only `dataset.json` and the file names are read."""
    root = Path(path)
    manifest = read_manifest(root)
    folders = {k: root / info.key for k, info in enumerate(manifest.sensors)}
    album = {
        k: list_pictures(folders[k]) for k, s in enumerate(manifest.sensors) if s.type == "camera"
    }
    clouds = _ordered({k: list_stamps(folder) for k, folder in folders.items() if k not in album})
    shots = _ordered({k: np.array(list(names), np.int64) for k, names in album.items()})
    return Dataset(root, manifest, clouds, album, shots)


DatasetSource = Dataset | str | os.PathLike[str]


def as_dataset(source: DatasetSource) -> Dataset:
    return source if isinstance(source, Dataset) else open_dataset(source)


def with_clouds(source: DatasetSource) -> Dataset:
    dataset = as_dataset(source)
    if not len(dataset):
        raise PolecastError(f"{dataset.root} has no clouds. Give a dataset with a LiDAR's frames.")
    return dataset


def _ordered(stamps: dict[int, np.ndarray]) -> np.ndarray:
    parts = [np.column_stack([own, np.full(len(own), k)]) for k, own in stamps.items()]
    index = np.concatenate([np.empty((0, 2), np.int64), *parts])
    return index[np.argsort(index[:, 0], kind="stable")]
