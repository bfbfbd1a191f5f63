"""One agent's cloud, ready to be worked on."""

import time
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polecast.core.frame import Frame
from polecast.core.geometry.pose import invert, transform_points
from polecast.perception.agent_group import aligned_from_sensor


@dataclass(eq=False)
class AgentCloud:
    """A cloud in its agent's aligned frame. What is worked out from it is kept, with its cost, so
    that a study of many fusions does each thing once."""

    name: str
    stamp_ns: int
    aligned_from_sensor: np.ndarray
    world_from_aligned: np.ndarray  # as the agent believes
    xyzi: np.ndarray
    kept: dict[Hashable, tuple[Any, float]] = field(default_factory=dict)

    @classmethod
    def create(
        cls, frame: Frame, level_from_sensor: np.ndarray, believed: np.ndarray, range_m: float
    ) -> "AgentCloud":
        started_s, pose = time.perf_counter(), aligned_from_sensor(level_from_sensor, believed)
        xyzi = np.column_stack(
            [transform_points(pose.astype(np.float32), frame.xyz_m), frame.points["intensity"]]
        )
        xyzi = xyzi[np.hypot(xyzi[:, 0], xyzi[:, 1]) < range_m + 5]
        kept: dict[Hashable, tuple[Any, float]] = {"made": (None, time.perf_counter() - started_s)}
        return cls(frame.unit, frame.stamp_ns, pose, believed @ invert(pose), xyzi, kept)
