"""This module presents a dataset in the level frame: z up from the ground, and x forward."""

import logging

import numpy as np
from numba import njit

from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.datasets.ground import is_bare_plane
from polecast.datasets.height_map import HeightMap, fit_height_map
from polecast.datasets.levelling import LevelFrame, level_frame
from polecast.datasets.manifest import SensorInfo
from polecast.datasets.picture_frames import PictureFrames, clouds_or_pictures
from polecast.datasets.reader import Dataset, DatasetSource, as_dataset, read_points, with_clouds

_GROUND_FRAMES = 8
_MOVED_M = 3.0  # the published poses of a fixed sensor can differ by a metre
log = logging.getLogger(__name__)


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
    """A dataset whose points and labels are given in each sensor's level frame."""

    def __init__(self, source: DatasetSource) -> None:
        self.dataset = dataset = as_dataset(source)
        self.sensor_numbers = dataset.sensor_numbers()
        self._infos = [info for info in dataset.manifest.sensors if info.key in dataset.sensors]
        self._level_frames = []
        self._height_maps: dict[int, HeightMap] = {}
        self._is_fixed: dict[int, bool] = {}
        for key in dataset.sensors:
            self._level_frames.append(level := level_frame(dataset, key))
            if level.plane is None:
                log.warning("%s: found no ground, so its frame is taken as level.", key)

    def __len__(self) -> int:
        return len(self.dataset)

    def labelled(self) -> list[int]:
        return [k for k in range(len(self)) if self.dataset.is_labelled(k)]

    def spread(self, max_frames: int | None) -> np.ndarray:
        """Return the indices of about `max_frames` frames, spaced evenly for each sensor."""
        step = max(-(-len(self) // (max_frames or len(self) or 1)), 1)
        by_sensor = (
            np.flatnonzero(self.sensor_numbers == k) for k in range(len(self._level_frames))
        )
        return np.sort(
            np.concatenate([np.empty(0, int), *(indices[::step] for indices in by_sensor)])
        )

    def sensor_info(self, index: int) -> SensorInfo:
        return self._infos[self.sensor_numbers[index]]

    def level_frame(self, index: int) -> LevelFrame:
        return self._level_frames[self.sensor_numbers[index]]

    def is_fixed(self, index: int) -> bool:
        """Whether a frame's sensor stays in one place. Not every source names those that do not."""
        number = int(self.sensor_numbers[index])
        if number not in self._is_fixed:
            indices = np.flatnonzero(self.sensor_numbers == number)
            spread = indices[:: len(indices) // _GROUND_FRAMES + 1].tolist()
            places_m = [self.dataset.world_from_sensor(k)[:3, 3] for k in spread]
            stays = np.ptp(places_m, axis=0).max() < _MOVED_M
            self._is_fixed[number] = bool(stays) and not self._infos[number].on_vehicle
        return self._is_fixed[number]

    def height_map(self, index: int) -> HeightMap:
        """The ground under a frame. A fixed sensor's is fitted once, to several of its frames."""
        number = int(self.sensor_numbers[index])
        if number not in self._height_maps:
            if self._level_frames[number].plane is None or is_bare_plane(self.dataset):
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
