"""What every source makes and every sink takes."""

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
MAX_POINTS = 50_000_000


@dataclass(frozen=True, eq=False)
class Frame:
    """What one sensor measured at one instant, and the labels of that instant."""

    unit: str
    sensor: str
    stamp_ns: int
    world_from_sensor: np.ndarray  # (4, 4)
    # (P,) records in the sensor's frame: x, y, z, intensity; ring, time, instance if known
    points: np.ndarray
    labels: Boxes | None  # in the sensor's frame; None means unlabelled, not an empty road

    @property
    def xyz_m(self) -> np.ndarray:
        """(P, 3) float32, in the sensor's frame."""
        return np.stack([self.points["x"], self.points["y"], self.points["z"]], axis=1)


@dataclass(frozen=True, eq=False)
class CameraFrame:
    """A camera's `Frame`. Its frame of reference has x right, y down and z forward."""

    unit: str
    sensor: str
    stamp_ns: int
    world_from_sensor: np.ndarray  # (4, 4)
    lens: Lens
    colour: np.ndarray  # (H, W, 3) uint8
    labels: Boxes | None = None  # in the camera's frame; `points` counts visible pixels
    boxes_px: np.ndarray | None = None  # (N, 4) left, top, right, bottom; NaN if wholly hidden
    depth_m: np.ndarray | None = None  # (H, W) float32 along z; infinite for the sky
    mask: np.ndarray | None = None  # (H, W) uint16: a label's row, counted from 1, or 0
    encoded: bytes | None = None  # the file that `colour` came from, which is passed on as it is
