"""Lets a dataset's pictures stand in for its frames."""

import numpy as np

from polecast.core.frame import POINT_DTYPE
from polecast.datasets.images import CameraImage
from polecast.datasets.reader import Dataset, DatasetSource, as_dataset


class PictureFrames(Dataset):
    """A dataset's pictures as its frames, for the work that needs no cloud.

    Each frame has its camera's pose and labels, its own picture as its only image, and no points.
    """

    def __init__(self, dataset: Dataset) -> None:
        index = dataset._picture_index
        super().__init__(dataset.root, dataset.manifest, index, dataset._picture_names, index)

    def images(self, index: int) -> list[CameraImage]:
        image = self.pictures[index]
        return [image.seen_from(image.world_from_camera)]

    def world_from_sensor(self, index: int) -> np.ndarray:
        return self.pictures[index].world_from_camera

    def as_pictures(self) -> Dataset:
        """Return these pictures as an ordinary dataset, which has no frames."""
        return super()._part(self._index[:0], self._index)

    def _part(self, index: np.ndarray, picture_index: np.ndarray) -> "PictureFrames":
        return PictureFrames(super()._part(index, index))

    def _points(self, index: int) -> np.ndarray:
        return np.empty(0, POINT_DTYPE)


def clouds_or_pictures(source: DatasetSource) -> Dataset:
    """Open a dataset. If it has only cameras, its pictures become its frames."""
    dataset = as_dataset(source)
    return dataset if len(dataset) or not len(dataset.pictures) else PictureFrames(dataset)
