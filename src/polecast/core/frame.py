"""The one thing that every source makes and every sink takes."""

from dataclasses import dataclass

import numpy as np

from polecast.core.boxes import Boxes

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
