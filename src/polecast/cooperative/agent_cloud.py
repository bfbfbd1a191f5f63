"""Prepares an agent's point cloud for detection."""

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
    """A point cloud in its agent's aligned frame, which is level and has the world's heading.

    `cache` holds results with their computing times, so that a study of many fusion strategies
    computes each result once.
    """

    name: str
    stamp_ns: int
    aligned_from_sensor: np.ndarray
    world_from_aligned: np.ndarray  # as the agent estimates it
    xyzi: np.ndarray
    cache: dict[Hashable, tuple[Any, float]] = field(default_factory=dict)

    @classmethod
    def create(
        cls, frame: Frame, level_from_sensor: np.ndarray, estimated_pose: np.ndarray, range_m: float
    ) -> "AgentCloud":
        started_s, pose = (
            time.perf_counter(),
            aligned_from_sensor(level_from_sensor, estimated_pose),
        )
        xyzi = np.column_stack(
            [transform_points(pose.astype(np.float32), frame.xyz_m), frame.points["intensity"]]
        )
        xyzi = xyzi[np.hypot(xyzi[:, 0], xyzi[:, 1]) < range_m + 5]
        cache: dict[Hashable, tuple[Any, float]] = {"made": (None, time.perf_counter() - started_s)}
        return cls(frame.unit, frame.stamp_ns, pose, estimated_pose @ invert(pose), xyzi, cache)
