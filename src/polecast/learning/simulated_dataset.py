"""This module offers endless simulated frames to a user's PyTorch model, with no files."""

import itertools
from collections.abc import Iterator, Sequence

import torch

from polecast.core.classes import CLASSES
from polecast.core.errors import PolecastError
from polecast.datasets.levelled import level_points
from polecast.learning.simulated_frames import require_pole_lidar, simulate_instants
from polecast.perception.groups import parse_groups
from polecast.perception.torch_dataset import torch_item
from polecast.scenarios.load import ScenarioSource, load_scenario


class SimulatedDataset(torch.utils.data.IterableDataset):
    """A PyTorch dataset that simulates a scenario's frames as they are asked for.

    It takes one seed after another, and the workers of a `DataLoader` share the seeds out. Items
    are those of `TorchDataset`, from every LiDAR on a pole. One seed's frames come together, so
    mix them with several workers or a shuffle buffer.

    Args:
        scenario: A built-in name, a YAML or map file, plain data, or a `Scenario`.
        classes: The classes to keep. Each is a class, `vehicle`, `cyclist`, or a group written as
            `NAME=class+class`.
        min_points: Labels with fewer returns are left out.
        seeds: The scenario's seeds. By default they count up from 0 without end.
        instants: The number of frames that each LiDAR gives for each seed.

    Attributes:
        classes: The names of the classes or groups, in the order of their indices.

    Raises:
        PolecastError: The scenario is invalid or has no LiDAR, or a class is unknown.
    """

    def __init__(
        self,
        scenario: ScenarioSource,
        classes: Sequence[str] = CLASSES,
        min_points: int = 1,
        *,
        seeds: Sequence[int] | None = None,
        instants: int = 20,
    ) -> None:
        self._scenario, self._groups = load_scenario(scenario), parse_groups(classes)
        require_pole_lidar(self._scenario)
        if instants < 1:
            raise PolecastError(f"instants is {instants}. Give 1 or more.")
        self._min_points, self._seeds, self._instants = min_points, seeds, instants
        self.classes = list(self._groups)

    def __iter__(self) -> Iterator[dict[str, torch.Tensor]]:
        worker = torch.utils.data.get_worker_info()
        first, step = (worker.id, worker.num_workers) if worker else (0, 1)
        seeds = itertools.count() if self._seeds is None else self._seeds
        for seed in itertools.islice(seeds, first, None, step):
            for instant in simulate_instants(self._scenario, seed, self._instants):
                for one in instant:
                    assert one.frame.labels is not None
                    labels = one.frame.labels.transformed(one.level_from_sensor)
                    labels = labels[labels.points >= self._min_points]
                    points = level_points(one.frame.points, one.level_from_sensor)
                    yield torch_item(points, labels, self._groups, one.level_from_sensor)
