"""A dataset's units as agents, each in a level frame that is turned to the world's axes.

With common axes, one agent's bird's-eye features fit another's by a shift of whole cells, so each
sends one message to all, and nothing is resampled.
"""

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import invert, make_pose
from polecast.datasets.levelled import LevelledDataset
from polecast.datasets.merging import instants, unplaced
from polecast.datasets.reader import DatasetSource, as_dataset


def aligned_from_sensor(level_from_sensor: np.ndarray, world_from_sensor: np.ndarray) -> np.ndarray:
    """Return the sensor's pose in its level frame, after that is turned to the world's axes."""
    ahead = (world_from_sensor @ invert(level_from_sensor))[:2, 0]
    return make_pose((0, 0, 0), (0, 0, np.arctan2(ahead[1], ahead[0]))) @ level_from_sensor


class AgentGroup:
    """The agents of one dataset, which are the units' first LiDARs, and their common instants."""

    def __init__(self, data: DatasetSource) -> None:
        dataset = as_dataset(data)
        first_lidars = {
            key.split("/")[0]: k for k, key in reversed(list(enumerate(dataset.sensors)))
        }
        self.dataset = dataset = dataset[
            np.isin(dataset.sensor_numbers(), list(first_lidars.values()))
        ]
        self.infos = [info for info in dataset.manifest.sensors if info.key in dataset.sensors]
        if len(self.infos) < 2 or unplaced(self.infos):
            raise PolecastError(
                f"{dataset.root}: sharing needs two units or more, each with a LiDAR and a known "
                "pose."
            )
        self.levelled, table = LevelledDataset(dataset), instants(dataset)
        self.instants = table[(table >= 0).sum(axis=1) >= 2]  # (T, agents) frames, or -1
        if not len(self.instants):
            raise PolecastError(
                f"{dataset.root}: no two units have frames within 50 ms of each other."
            )

    def aligned_from_sensor(self, index: int) -> np.ndarray:
        return aligned_from_sensor(
            self.levelled.level_frame(index).level_from_sensor,
            self.levelled.world_from_sensor(index),
        )
