"""This module presents a dataset in the level frame: z up from the ground, and x forward."""

import numpy as np
from numba import njit

from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.datasets.ground import is_bare_plane
from polecast.datasets.height_map import HeightMap, fit_height_map
from polecast.datasets.levelling import LevelFrame
from polecast.datasets.manifest import SensorInfo
from polecast.datasets.mount import Mount
from polecast.datasets.picture_frames import PictureFrames, clouds_or_pictures
from polecast.datasets.reader import Dataset, DatasetSource, as_dataset, read_points, with_clouds

_GROUND_FRAMES = 8


def frames_for(source: DatasetSource, inputs: str, advice: str) -> Dataset:
    """Open the frames for a model with these inputs. `advice` ends the error for only pictures."""
    frames = clouds_or_pictures(source)
    if isinstance(frames, PictureFrames) and inputs != "camera":
        raise PolecastError(f"{frames.root} has no clouds, only pictures. {advice}")
    return with_clouds(frames)


def level_points(records: np.ndarray, level_from_sensor: np.ndarray) -> np.ndarray:
    """(P, 4) float32 x, y, z and intensity, from a frame's point records."""
    return _transformed(
        *(records[name] for name in ("x", "y", "z", "intensity")), level_from_sensor
    )


@njit(cache=True)
def _transformed(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, intensity: np.ndarray, pose: np.ndarray
) -> np.ndarray:
    xyzi = np.empty((len(x), 4), np.float32)
    for i in range(len(x)):
        for axis in range(3):
            xyzi[i, axis] = (
                pose[axis, 0] * x[i] + pose[axis, 1] * y[i] + pose[axis, 2] * z[i] + pose[axis, 3]
            )
        xyzi[i, 3] = intensity[i]
    return xyzi


class LevelledDataset:
    """A dataset whose points and labels are given in each sensor's level frame.

    A fixed sensor's level frame is steady: it stays where it is when the pole is knocked. A moving
    sensor's stands on the ground of each frame.
    """

    def __init__(self, source: DatasetSource) -> None:
        self.dataset = as_dataset(source)
        self.sensor_numbers = self.dataset.sensor_numbers()
        self.mounts = [Mount(self.dataset, key) for key in self.dataset.sensors]
        self._stamps_ns = self.dataset.stamps_ns
        self._height_maps: dict[int, HeightMap] = {}
        for mount in self.mounts:
            mount.warn()

    def __len__(self) -> int:
        return len(self.dataset)

    def labelled(self) -> list[int]:
        return [k for k in range(len(self)) if self.dataset.is_labelled(k)]

    def spread(self, max_frames: int | None) -> np.ndarray:
        """Return the indices of about `max_frames` frames, spaced evenly for each sensor."""
        step = max(-(-len(self) // (max_frames or len(self) or 1)), 1)
        by_sensor = (np.flatnonzero(self.sensor_numbers == k) for k in range(len(self.mounts)))
        return np.sort(
            np.concatenate([np.empty(0, int), *(indices[::step] for indices in by_sensor)])
        )

    def mount(self, index: int) -> Mount:
        return self.mounts[self.sensor_numbers[index]]

    def sensor_info(self, index: int) -> SensorInfo:
        return self.mount(index).info

    def level_frame(self, index: int) -> LevelFrame:
        return self.mount(index).level_frame(int(self._stamps_ns[index]))

    def world_from_sensor(self, index: int) -> np.ndarray:
        """The (4, 4) pose of a frame's sensor. Unlike the stored pose, it allows for knocks."""
        return self.mount(index).world_from_sensor(int(self._stamps_ns[index]))

    def world_from_level(self, index: int) -> np.ndarray:
        """The (4, 4) pose of a frame's level frame. Unlike a stored pose, it allows for knocks."""
        return self.mount(index).world_from_level(int(self._stamps_ns[index]))

    def is_fixed(self, index: int) -> bool:
        """Whether a frame's sensor stays in one place, by its poses and by its clouds."""
        return self.mount(index).motion.is_fixed

    def height_map(self, index: int) -> HeightMap:
        """The ground under a frame. A fixed sensor's is fitted once, to several of its frames."""
        number = int(self.sensor_numbers[index])
        if number not in self._height_maps:
            if self.mount(index).ground.plane is None or is_bare_plane(self.dataset):
                self._height_maps[number] = HeightMap.level()
            elif not self.is_fixed(index):
                return fit_height_map(self.points(index)[:, :3])
            else:
                indices = np.flatnonzero(self.sensor_numbers == number)
                clouds = [
                    self.points(k) for k in indices[:: len(indices) // _GROUND_FRAMES + 1].tolist()
                ]
                self._height_maps[number] = fit_height_map(np.vstack(clouds)[:, :3])
        return self._height_maps[number]

    def points(self, index: int) -> np.ndarray:
        """(P, 4) float32 x, y, z and intensity."""
        records = read_points(self.dataset, index)
        return level_points(records, self.level_frame(index).level_from_sensor)

    def labels(self, index: int) -> Boxes | None:
        labels = self.dataset.labels(index)
        return (
            None
            if labels is None
            else labels.transformed(self.level_frame(index).level_from_sensor)
        )
