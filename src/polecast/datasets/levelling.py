"""The level frame of a sensor: z is up from the ground, and x is the way the sensor faces.

Detectors, exports, checks, digital twins and augmentation all get it from here, most of them
through `LevelledDataset`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from polecast.core.geometry.lens import MOUNT_FROM_CAMERA
from polecast.datasets.ground import ground_plane
from polecast.datasets.manifest import SensorInfo
from polecast.datasets.reader import Dataset
from polecast.datasets.regions import labelled_region


@dataclass(frozen=True, eq=False)
class LevelFrame:
    level_from_sensor: np.ndarray  # (4, 4); the identity if no ground was found
    plane: np.ndarray | None = None  # (4,) the ground, in the sensor's frame
    region: Any = None  # a shapely area in which objects are labelled; None is everywhere

    def is_labelled(self, xy_m: np.ndarray) -> np.ndarray:
        if self.region is None:
            return np.ones(xy_m.shape[:-1], dtype=bool)
        return shapely.intersects_xy(self.region, xy_m[..., 0], xy_m[..., 1])


def level_frame(dataset: Dataset, sensor: str) -> LevelFrame:
    """The level frame of one `unit/sensor`. `LevelledDataset` also follows a sensor that moves."""
    return level_frame_over(ground_plane(dataset, sensor), dataset.manifest.sensor(sensor))


def level_frame_over(plane: np.ndarray | None, info: SensorInfo) -> LevelFrame:
    """The level frame of a sensor, over a ground that is given in the sensor's frame."""
    if info.type == "camera":  # it faces along its z, which is its mount's x
        in_mount = None if plane is None else plane @ MOUNT_FROM_CAMERA.T
        return LevelFrame(level_from_sensor(in_mount, 0.0) @ MOUNT_FROM_CAMERA, plane)
    pose = level_from_sensor(plane, 0.0)
    return LevelFrame(pose, plane, labelled_region(info, pose))


def level_from_sensor(plane: np.ndarray | None, ground_z_m: float) -> np.ndarray:
    """A frame with z up, facing the way that the sensor faces, with the ground at this height."""
    pose = np.eye(4)
    if plane is None:
        return pose
    up = plane[:3]
    # A sensor that looks straight down faces the way that its top points.
    ahead = np.array([1.0, 0, 0]) if abs(up[0]) < 1 - 1e-9 else np.array([0, 0, -up[0]])
    ahead = ahead - up * (ahead @ up)
    ahead /= np.linalg.norm(ahead)
    pose[:3, :3] = [ahead, np.cross(up, ahead), up]
    pose[2, 3] = ground_z_m + plane[3]
    return pose
