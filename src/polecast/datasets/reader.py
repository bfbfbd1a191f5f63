"""The lazy reader of a dataset folder."""

import bisect
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.unfinished import warn_if_unfinished
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.names import find_name, match_name, suggest
from polecast.datasets.images import CameraImage, list_pictures, read_notes, stored_image
from polecast.datasets.labels import read_labels
from polecast.datasets.manifest import MANIFEST_NAME, Manifest, SensorInfo, read_manifest
from polecast.datasets.pcd import read_pcd

_CLOUD_NAME = re.compile(r"[0-8][0-9]{18}\.pcd")
SAME_INSTANT_NS = 50_000_000
# The columns of an index: the timestamp, and the position in `manifest.sensors`.
STAMP, SENSOR = 0, 1


def frame_path(root: Path, sensor_key: str, stamp_ns: int, suffix: str) -> Path:
    return root.joinpath(sensor_key, f"{stamp_ns:019d}{suffix}")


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
        return self._index[:, STAMP].copy()

    def __getitem__(self, which: Any) -> Any:
        if not isinstance(which, int | np.integer):
            return Pictures(self._dataset, self._index[which])
        return self._dataset._image(*self._index[which].tolist())


class Dataset(Sequence[Frame]):
    """A sequence of LiDAR frames, ordered by timestamp and then by sensor.

    Get one from `open_dataset`. A frame is read from disk only when it is indexed. A slice, a mask
    or an array of indices gives another `Dataset`.

    Attributes:
        root: The dataset's folder.
        manifest: The contents of `dataset.json`.
    """

    root: Path
    manifest: Manifest

    def __init__(
        self,
        root: Path,
        manifest: Manifest,
        index: np.ndarray,
        picture_names: dict[int, dict[int, str]],
        picture_index: np.ndarray,
    ) -> None:
        self.root = root
        self.manifest = manifest
        self._index = index  # (N, 2) int64: stamp, position in manifest.sensors
        self._picture_index = picture_index  # likewise, of the pictures
        self._picture_names = (
            picture_names  # all of the folder's pictures, by that position and stamp
        )
        self._picture_stamps: dict[int, list[int]] = {}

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
            index, stamps = self._index[which], self._picture_index[:, STAMP]
            first, last = index[:, STAMP].min(initial=2**62), index[:, STAMP].max(initial=-(2**62))
            during = (stamps >= first - SAME_INSTANT_NS) & (stamps <= last + SAME_INSTANT_NS)
            return self._part(index, self._picture_index[during])
        k = int(which)
        sensor = self._sensor(k)
        return Frame(
            sensor.unit,
            sensor.name,
            int(self._index[k, STAMP]),
            self.world_from_sensor(k),
            read_points(self, k),
            self.labels(k),
        )

    @property
    def sensors(self) -> list[str]:
        """The `unit/sensor` name of each LiDAR that has frames here."""
        return [self.manifest.sensors[k].key for k in np.unique(self._index[:, SENSOR])]

    @property
    def stamps_ns(self) -> np.ndarray:
        """The (N,) int64 timestamps of the frames, in nanoseconds."""
        return self._index[:, STAMP].copy()

    def labels(self, index: int) -> Boxes | None:
        """Read a frame's labels without reading its point cloud.

        Args:
            index: The frame's position in this dataset.

        Returns:
            The boxes in the sensor's frame, or None if the frame is unlabelled.

        Raises:
            PolecastError: The label file is malformed.
        """
        path = self._path(index, ".txt")
        return read_labels(path) if path.exists() else None

    def is_labelled(self, index: int) -> bool:
        return self._path(index, ".txt").exists()

    def notes(self, index: int) -> dict[str, Any]:
        """Read a frame's metadata from its `<stamp>.json`.

        Args:
            index: The frame's position in this dataset.

        Returns:
            The file's contents, or an empty dictionary if there is no file.

        Raises:
            PolecastError: The file does not hold a JSON object.
        """
        return read_notes(self._path(index, ".json"))

    @property
    def cameras(self) -> list[str]:
        """The `unit/sensor` name of each camera that has pictures here."""
        return [self.manifest.sensors[k].key for k in np.unique(self._picture_index[:, SENSOR])]

    @property
    def pictures(self) -> Pictures:
        """Every camera's pictures. A slice of a dataset keeps those of its stretch of time."""
        return Pictures(self, self._picture_index)

    def images(self, index: int) -> list[CameraImage]:
        """List the camera images that belong to a point cloud.

        These are the images that the frame names, or else the nearest within 50 ms from each camera
        of its unit. The images of units that have no LiDAR follow.

        Args:
            index: The frame's position in this dataset.

        Returns:
            The images, each with its `camera_from_sensor` transform.

        Raises:
            PolecastError: A named image is missing, or a calibration is unusable.
        """
        lidar, stamp_ns, images = self._sensor(index), int(self._index[index, STAMP]), []
        given = self.notes(index).get("images")
        for k in self._cameras_for(lidar):
            info, names = self.manifest.sensors[k], self._picture_names[k]
            named = given if info.unit == lidar.unit else None
            if named is not None and info.name in named:
                name = Path(str(named[info.name])).name
                if not name[:19].isdecimal() or int(name[:19]) not in names:
                    raise PolecastError(
                        f"{self.root / info.key / name}: its frame names this image, but it is "
                        "gone. Import again."
                    )
                images.append(self._image(int(name[:19]), k))
            elif named is None and names and self.manifest.origin.get("source") != "import":
                stamps = self._picture_stamps.get(k) or self._picture_stamps.setdefault(
                    k, list(names)
                )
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
        posed = [k for k in self._picture_names if infos[k].world_from_sensor is not None]
        is_placed = lidar.world_from_sensor and not lidar.has_local_pose
        return [k for k in posed if infos[k].unit == lidar.unit] + [
            k for k in posed if is_placed and infos[k].unit not in with_lidar
        ]

    def _image(self, stamp_ns: int, k: int) -> CameraImage:
        return stored_image(
            self.root, self.manifest.sensors[k], stamp_ns, self._picture_names[k][stamp_ns]
        )

    def sensor_numbers(self) -> np.ndarray:
        """Find the sensor of each frame.

        Returns:
            An (N,) array of positions in `sensors`.
        """
        return np.unique(self._index[:, SENSOR], return_inverse=True)[1]

    def sequence_numbers(self) -> np.ndarray:
        """Find the sequence of each frame.

        Returns:
            An (N,) array of positions in `manifest.sequences`.
        """
        return self._sequences(self._index[:, STAMP])

    def world_from_sensor(self, index: int) -> np.ndarray:
        """Read a frame's pose without reading its point cloud.

        Args:
            index: The frame's position in this dataset.

        Returns:
            The (4, 4) pose of the sensor in the world, in metres, or the identity if it is unknown.

        Raises:
            PolecastError: The stored pose is not a 4 x 4 matrix.
        """
        try:
            pose = (
                self.notes(index).get("world_from_sensor") or self._sensor(index).world_from_sensor
            )
            return np.array(pose, dtype=np.float64).reshape(4, 4) if pose else np.eye(4)
        except (AttributeError, TypeError, ValueError):
            path = self._path(index, ".json")
            raise PolecastError(f"{path}: world_from_sensor must be 4 rows of 4 numbers.") from None

    def sequence_of(self, stamp_ns: int) -> str:
        """Find the sequence that contains a timestamp.

        Args:
            stamp_ns: The timestamp, in nanoseconds.

        Returns:
            The sequence's name.
        """
        starts = [sequence.start_ns for sequence in self.manifest.sequences]
        return self.manifest.sequences[max(bisect.bisect_right(starts, stamp_ns) - 1, 0)].name

    def select(
        self, sensor: str | None = None, *, sequence: str | None = None, stamp_ns: int | None = None
    ) -> "Dataset":
        """Select the frames and pictures that meet all the given conditions.

        Args:
            sensor: A `unit/sensor` name, or a unit's name for all its sensors.
            sequence: A sequence's name.
            stamp_ns: An exact timestamp, in nanoseconds.

        Returns:
            A dataset with the selection. No file is copied.

        Raises:
            PolecastError: The dataset has no such sensor or sequence.
        """
        both = np.concatenate([self._index, self._picture_index])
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
        return self._part(self._index[keep[: len(self)]], self._picture_index[keep[len(self) :]])

    def first(self, frames: int) -> "Dataset":
        """Select the first frames of each LiDAR, with the pictures of that time.

        Args:
            frames: The number of frames for each LiDAR, or for each camera if there is no LiDAR.

        Returns:
            A dataset with the selection.

        Raises:
            PolecastError: `frames` is less than 1.
        """
        if frames < 1:
            raise PolecastError(f"frames is {frames}. Give 1 or more.")
        sensors = (self._index if len(self) else self._picture_index)[:, SENSOR]
        keep = np.zeros(len(sensors), dtype=bool)
        for k in np.unique(sensors):
            keep[np.flatnonzero(sensors == k)[:frames]] = True
        return self[keep] if len(self) else self._part(self._index, self._picture_index[keep])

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

    def _part(self, index: np.ndarray, picture_index: np.ndarray) -> "Dataset":
        return Dataset(self.root, self.manifest, index, self._picture_names, picture_index)

    def _points(self, index: int) -> np.ndarray:
        return read_pcd(self._path(index, ".pcd"))

    def _sequences(self, stamps_ns: np.ndarray) -> np.ndarray:
        starts = [sequence.start_ns for sequence in self.manifest.sequences[1:]]
        return np.searchsorted(np.array(starts, np.int64), stamps_ns, side="right")

    def _sensor(self, index: int) -> SensorInfo:
        return self.manifest.sensors[int(self._index[index, SENSOR])]

    def _path(self, index: int, suffix: str) -> Path:
        return frame_path(
            self.root, self._sensor(index).key, int(self._index[index, STAMP]), suffix
        )


def read_points(dataset: Dataset, index: int) -> np.ndarray:
    """Read a frame's (P,) point records without reading its labels or its pose."""
    return dataset._points(index)


def whole_recording(dataset: Dataset, sensor: str) -> Dataset:
    """Return all the frames that one LiDAR has in a dataset's folder, whatever is selected."""
    position = [info.key for info in dataset.manifest.sensors].index(sensor)
    index = _ordered({position: list_stamps(dataset.root / sensor)})
    return dataset._part(index, dataset._picture_index[:0])


def open_dataset(path: str | os.PathLike[str]) -> Dataset:
    """Open a dataset folder. Only `dataset.json` and the file names are read.

    A warning is logged if the command that writes the dataset has not finished.

    Args:
        path: The folder that holds `dataset.json`.

    Returns:
        The dataset.

    Raises:
        PolecastError: The folder is not a polecast dataset, or its format is too new.
    """
    root = Path(path)
    warn_if_unfinished(root)
    manifest = read_manifest(root)
    folders = {k: root / info.key for k, info in enumerate(manifest.sensors)}
    picture_names = {
        k: list_pictures(folders[k]) for k, s in enumerate(manifest.sensors) if s.type == "camera"
    }
    clouds = _ordered(
        {k: list_stamps(folder) for k, folder in folders.items() if k not in picture_names}
    )
    picture_index = _ordered(
        {k: np.array(list(names), np.int64) for k, names in picture_names.items()}
    )
    return Dataset(root, manifest, clouds, picture_names, picture_index)


DatasetSource = Dataset | str | os.PathLike[str]


def as_dataset(source: DatasetSource) -> Dataset:
    return source if isinstance(source, Dataset) else open_dataset(source)


def dataset_paths(*datasets: Dataset) -> Iterator[Path]:
    """Yield the manifests and the sensors' folders, which no output may replace."""
    for dataset in datasets:
        yield dataset.root / MANIFEST_NAME
        yield from (dataset.root / info.key for info in dataset.manifest.sensors)


def with_clouds(source: DatasetSource) -> Dataset:
    """Open a dataset, and raise an error if it has no point clouds."""
    dataset = as_dataset(source)
    if not len(dataset):
        raise PolecastError(f"{dataset.root} has no clouds. Give a dataset with a LiDAR's frames.")
    return dataset


def _ordered(stamps: dict[int, np.ndarray]) -> np.ndarray:
    parts = [
        np.column_stack([stamps_ns, np.full(len(stamps_ns), k)]) for k, stamps_ns in stamps.items()
    ]
    index = np.concatenate([np.empty((0, 2), np.int64), *parts])
    return index[np.argsort(index[:, STAMP], kind="stable")]
