"""A dataset with some frames' positions corrected, in memory only."""

import numpy as np

from polecast.datasets.reader import STAMP, Dataset


class ShiftedDataset(Dataset):
    """`shifts_m` holds a vector in the world for some sensors' keys and stamps."""

    def __init__(self, dataset: Dataset, shifts_m: dict[tuple[str, int], np.ndarray]) -> None:
        vars(self).update(vars(dataset))
        self._shifts_m = shifts_m

    def world_from_sensor(self, index: int) -> np.ndarray:
        pose = super().world_from_sensor(index)
        pose[:3, 3] += self._shifts_m.get(
            (self._sensor(index).key, int(self._index[index, STAMP])), 0
        )
        return pose

    def _part(self, index: np.ndarray, picture_index: np.ndarray) -> Dataset:
        return ShiftedDataset(super()._part(index, picture_index), self._shifts_m)
