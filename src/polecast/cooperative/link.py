"""The radio between agents."""

import math
from dataclasses import dataclass, fields

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import make_pose
from polecast.core.names import match_name
from polecast.scenarios.seeds import stream

# Bytes and seconds. Wi-Fi's were measured by V2X-ReaLO for boxes, features and clouds.
_PRESETS = {"wifi": ((3.63e3, 0.010), (840e3, 0.0417), (3.7e6, 0.1442)), "ideal": ((0, 0), (1, 0))}


@dataclass(frozen=True)
class Link:
    """Latency follows a message's size by the preset, `wifi` or `ideal`. The rest adds to it."""

    preset: str = "wifi"
    delay_s: float = 0.0
    jitter_s: float = 0.005  # the mean of an exponential wait
    loss: float = 0.0  # the share of messages
    range_m: float = 300.0
    pose_error_m: float = 0.0  # standard deviations of where each agent believes that it is
    pose_error_deg: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "preset", match_name(self.preset, _PRESETS, "link"))
        for field in fields(self)[1:]:
            if (
                not 0
                <= (value := getattr(self, field.name))
                <= (1 if field.name == "loss" else 1e9)
            ):
                raise PolecastError(
                    f"the link's {field.name} is {value}. Give 0 or more; for loss, up to 1."
                )

    def latency_s(self, size_bytes: int) -> float:
        sizes, times_s = np.transpose(_PRESETS[self.preset])
        beyond_s = (
            max(size_bytes - sizes[-1], 0) * (times_s[-1] - times_s[-2]) / (sizes[-1] - sizes[-2])
        )
        return float(np.interp(size_bytes, sizes, times_s) + beyond_s + self.delay_s)

    def transit_s(
        self, size_bytes: int, apart_m: float, sender: str, receiver: str, stamp_ns: int
    ) -> float:
        """Infinite if it never arrives. Every fusion meets the same luck."""
        rng = stream(self.seed, "link", sender, receiver, stamp_ns)
        if rng.random() < self.loss or apart_m > self.range_m:
            return math.inf
        return self.latency_s(size_bytes) + rng.exponential(self.jitter_s)

    def believed(self, world_from_sensor: np.ndarray, name: str, stamp_ns: int) -> np.ndarray:
        dx, dy, turn = stream(self.seed, "pose", name, stamp_ns).normal(size=3)
        pose = (
            make_pose((0, 0, 0), (0, 0, np.radians(turn * self.pose_error_deg))) @ world_from_sensor
        )
        pose[:3, 3] = world_from_sensor[:3, 3] + self.pose_error_m * np.array([dx, dy, 0])
        return pose
