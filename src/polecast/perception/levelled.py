"""A dataset as detectors see it: z up from the ground, and x the way the sensor faces."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import transform_points
from polecast.datasets.ground import ground_plane, level_from_sensor
from polecast.datasets.reader import DatasetSource, as_dataset

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Station:
    level_from_sensor: np.ndarray
    region: Any  # shapely: where objects are labelled; None is everywhere

    def is_labelled(self, xy_m: np.ndarray) -> np.ndarray:
        if self.region is None:
            return np.ones(xy_m.shape[:-1], dtype=bool)
        return shapely.intersects_xy(self.region, xy_m[..., 0], xy_m[..., 1])


class LevelledDataset:
    def __init__(self, source: DatasetSource) -> None:
        self.dataset = dataset = as_dataset(source)
        self.sensor_numbers = dataset.sensor_numbers()
        self._stations = []
        for info in (info for info in dataset.manifest.sensors if info.key in dataset.sensors):
            plane = ground_plane(dataset, info.key)
            if plane is None:
                log.warning("%s: found no ground, so its frame is taken as level.", info.key)
            pose = level_from_sensor(
                plane, 0.0, is_exact=dataset.manifest.origin.get("source") != "import"
            )
            region = None
            if info.labelled_region_m:
                outline = transform_points(pose, np.insert(info.labelled_region_m, 2, 0, axis=1))
                region = shapely.make_valid(shapely.Polygon(outline[:, :2]))
                shapely.prepare(region)
            self._stations.append(Station(pose, region))

    def __len__(self) -> int:
        return len(self.dataset)

    def labelled(self) -> list[int]:
        return [k for k in range(len(self)) if self.dataset.is_labelled(k)]

    def spread(self, most: int | None) -> np.ndarray:
        """About that many frames' indices, evenly over each sensor's."""
        step = max(-(-len(self) // (most or len(self) or 1)), 1)
        own = (np.flatnonzero(self.sensor_numbers == k) for k in range(len(self._stations)))
        return np.sort(np.concatenate([np.empty(0, int), *(indices[::step] for indices in own)]))

    def station(self, index: int) -> Station:
        return self._stations[self.sensor_numbers[index]]

    def points(self, index: int) -> np.ndarray:
        """(P, 4) float32 x, y, z and intensity."""
        frame = self.dataset[index]
        xyz_m = transform_points(self.station(index).level_from_sensor, frame.xyz_m)
        return np.column_stack([xyz_m, frame.points["intensity"]]).astype(np.float32)

    def labels(self, index: int) -> Boxes | None:
        labels = self.dataset.labels(index)
        return None if labels is None else labels.transformed(self.station(index).level_from_sensor)
