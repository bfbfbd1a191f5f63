"""The LiDAR and camera frames that simulators, recorders and datasets exchange."""

from dataclasses import dataclass

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.lens import Lens

POINT_DTYPE = np.dtype(
    [
        ("x", "<f4"),
        ("y", "<f4"),
        ("z", "<f4"),
        ("intensity", "<f4"),
        ("ring", "<u2"),
        ("time", "<f4"),
        ("instance", "<u4"),
    ]
)
DUAL_POINT_DTYPE = np.dtype([*POINT_DTYPE.descr, ("return_number", "u1")])
MAX_POINTS = 50_000_000


@dataclass(frozen=True, eq=False)
class Frame:
    """One LiDAR's point cloud at one instant, with the labels of that instant.

    Attributes:
        unit: The name of the roadside unit or vehicle that carries the sensor.
        sensor: The sensor's name within its unit.
        stamp_ns: The timestamp, in nanoseconds.
        world_from_sensor: The (4, 4) pose of the sensor in the world frame, in metres.
        points: (P,) records with `x`, `y` and `z` in metres in the sensor's frame and `intensity`
            from 0 to 1. Where known, they also have `ring`, `time` in seconds and `instance`.
            Dual returns have `return_number`: 1 for a beam's nearer or only return, else 2.
        labels: The boxes in the sensor's frame. None means unlabelled, not an empty road.
    """

    unit: str
    sensor: str
    stamp_ns: int
    world_from_sensor: np.ndarray
    points: np.ndarray
    labels: Boxes | None

    @property
    def xyz_m(self) -> np.ndarray:
        """The (P, 3) float32 positions of the points, in metres in the sensor's frame."""
        return np.stack([self.points["x"], self.points["y"], self.points["z"]], axis=1)


@dataclass(frozen=True, eq=False)
class CameraFrame:
    """One camera's image at one instant. The camera's frame has x right, y down and z forward.

    Attributes:
        unit: The name of the roadside unit or vehicle that carries the sensor.
        sensor: The camera's name within its unit.
        stamp_ns: The timestamp, in nanoseconds.
        world_from_sensor: The (4, 4) pose of the camera in the world frame, in metres.
        lens: The camera's intrinsic calibration.
        colour: The (H, W, 3) uint8 RGB image.
        labels: The boxes in the camera's frame, or None. Their `points` count visible pixels.
        boxes_px: The (N, 4) left, top, right and bottom of each label in pixels, or None. The row
            of a fully occluded object is NaN.
        depth_m: The (H, W) float32 depth along z in metres, infinite for the sky, or None.
            A fisheye also sees behind itself, so its depth is the distance along each pixel's ray.
        mask: The (H, W) uint16 instance mask, or None. A pixel holds its label's row, counted from
            1, or 0 for the background.
        encoded: The bytes of the file that `colour` came from, which are passed on unchanged.
    """

    unit: str
    sensor: str
    stamp_ns: int
    world_from_sensor: np.ndarray
    lens: Lens
    colour: np.ndarray
    labels: Boxes | None = None
    boxes_px: np.ndarray | None = None
    depth_m: np.ndarray | None = None
    mask: np.ndarray | None = None
    encoded: bytes | None = None
