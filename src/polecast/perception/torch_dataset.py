"""This module presents a polecast dataset to a user's PyTorch model."""

from collections.abc import Sequence

import numpy as np
import torch

from polecast.core.classes import CLASSES
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import upright
from polecast.datasets.levelled import LevelledDataset
from polecast.datasets.reader import DatasetSource
from polecast.perception.groups import Groups, group_numbers, parse_groups


class TorchDataset(torch.utils.data.Dataset):
    """A PyTorch dataset of the labelled frames, in the level frame (z up from the ground).

    An item is a dictionary of tensors: `points` (P, 4: x, y, z in metres, and intensity), `boxes`
    (N, 7: centre, length, width and height in metres, and yaw in radians), `classes` (N,) as
    indices into `.classes`, and `level_from_sensor` (4, 4). Their sizes vary, so give a
    `DataLoader` `collate_fn=list`.

    Args:
        dataset: The dataset, or its folder.
        classes: The classes to keep. Each is a class, `vehicle`, `cyclist`, or a group written as
            `NAME=class+class`.
        min_points: Labels with fewer returns are left out.

    Attributes:
        classes: The names of the classes or groups, in the order of their indices.

    Raises:
        PolecastError: The dataset cannot be read, or a class is unknown or in two groups.
    """

    def __init__(
        self, dataset: DatasetSource, classes: Sequence[str] = CLASSES, min_points: int = 1
    ) -> None:
        self._source = LevelledDataset(dataset)
        self._groups = parse_groups(classes)
        self._min_points = min_points
        self._indices = self._source.labelled()
        self.classes = list(self._groups)

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, item: int) -> dict[str, torch.Tensor]:
        index = self._indices[item]
        labels = self._source.labels(index)
        assert labels is not None
        labels = labels[~(labels.points < self._min_points)]
        pose = self._source.level_frame(index).level_from_sensor
        return torch_item(self._source.points(index), labels, self._groups, pose)


def torch_item(
    points: np.ndarray, labels: Boxes, groups: Groups, level_from_sensor: np.ndarray
) -> dict[str, torch.Tensor]:
    group = group_numbers(groups, labels.class_name)
    return {
        "points": torch.from_numpy(points),
        "boxes": torch.from_numpy(upright(labels)[group >= 0]).float(),
        "classes": torch.from_numpy(group[group >= 0]),
        "level_from_sensor": torch.from_numpy(level_from_sensor.copy()),
    }
