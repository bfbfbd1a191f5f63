"""This module presents a dataset in the level frame: z up from the ground, and x forward."""

import logging

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import transform_points
from polecast.datasets.levelling import LevelFrame, level_frame
from polecast.datasets.reader import DatasetSource, as_dataset

log = logging.getLogger(__name__)


class LevelledDataset:
    """A dataset whose points and labels are given in each sensor's level frame."""

    def __init__(self, source: DatasetSource) -> None:
        self.dataset = dataset = as_dataset(source)
        self.sensor_numbers = dataset.sensor_numbers()
        self._level_frames = []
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

    def level_frame(self, index: int) -> LevelFrame:
        return self._level_frames[self.sensor_numbers[index]]

    def points(self, index: int) -> np.ndarray:
        """(P, 4) float32 x, y, z and intensity."""
        frame = self.dataset[index]
        xyz_m = transform_points(self.level_frame(index).level_from_sensor, frame.xyz_m)
        return np.column_stack([xyz_m, frame.points["intensity"]]).astype(np.float32)

    def labels(self, index: int) -> Boxes | None:
        labels = self.dataset.labels(index)
        return (
            None
            if labels is None
            else labels.transformed(self.level_frame(index).level_from_sensor)
        )
