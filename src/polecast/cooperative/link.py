"""Models the latency, message loss and pose error of the V2X link between agents."""

import math
from dataclasses import dataclass, fields

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import make_pose
from polecast.core.names import match_name
from polecast.scenarios.seeds import stream

# Message sizes in bytes, with latencies in seconds. V2X-ReaLO (Xiang et al., 2025) measured the
# Wi-Fi values for boxes, features and point clouds.
_PRESETS = {"wifi": ((3.63e3, 0.010), (840e3, 0.0417), (3.7e6, 0.1442)), "ideal": ((0, 0), (1, 0))}


@dataclass(frozen=True)
class Link:
    """The V2X communication link between agents, for `coop`.

    Attributes:
        preset: How latency depends on message size: `wifi` follows the measurements of V2X-ReaLO
            (Xiang et al., 2025), and `ideal` has no latency.
        delay_s: A fixed delay that is added to every message, in seconds.
        jitter_s: The mean of an additional, exponentially distributed delay, in seconds.
        loss: The probability that a message is lost, from 0 to 1.
        range_m: The greatest distance between agents at which a message arrives, in metres.
        pose_error_m: The standard deviation of each agent's position error along the world's x and
            y axes, in metres. The error is drawn for each frame.
        pose_error_deg: The standard deviation of each agent's yaw error, in degrees.
        seed: The random seed for loss, jitter and pose errors.

    Raises:
        PolecastError: The preset is unknown, or a value is out of range.
    """

    preset: str = "wifi"
    delay_s: float = 0.0
    jitter_s: float = 0.005
    loss: float = 0.0
    range_m: float = 300.0
    pose_error_m: float = 0.0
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
        """Compute the latency of a message, without jitter.

        Args:
            size_bytes: The size of the serialized message, in bytes.

        Returns:
            The preset's latency plus `delay_s`, in seconds.
        """
        sizes, times_s = np.transpose(_PRESETS[self.preset])
        beyond_s = (
            max(size_bytes - sizes[-1], 0) * (times_s[-1] - times_s[-2]) / (sizes[-1] - sizes[-2])
        )
        return float(np.interp(size_bytes, sizes, times_s) + beyond_s + self.delay_s)

    def transit_s(
        self, size_bytes: int, apart_m: float, sender: str, receiver: str, stamp_ns: int
    ) -> float:
        """Draw the transit time of one message. All fusion strategies get the same random draws.

        Args:
            size_bytes: The size of the serialized message, in bytes.
            apart_m: The distance between the two agents, in metres.
            sender: The name of the sending agent.
            receiver: The name of the receiving agent.
            stamp_ns: The stamp of the sender's frame, in nanoseconds.

        Returns:
            The time in seconds, which is infinite if the message is lost or out of range.
        """
        rng = stream(self.seed, "link", sender, receiver, stamp_ns)
        if rng.random() < self.loss or apart_m > self.range_m:
            return math.inf
        return self.latency_s(size_bytes) + rng.exponential(self.jitter_s)

    def believed(self, world_from_sensor: np.ndarray, name: str, stamp_ns: int) -> np.ndarray:
        """Add localization error to a pose.

        Args:
            world_from_sensor: The true (4, 4) pose of the sensor, in metres.
            name: The name of the agent.
            stamp_ns: The stamp of the frame, in nanoseconds.

        Returns:
            The (4, 4) `world_from_sensor` as the agent estimates it.
        """
        dx, dy, dyaw = stream(self.seed, "pose", name, stamp_ns).normal(size=3)
        pose = (
            make_pose((0, 0, 0), (0, 0, np.radians(dyaw * self.pose_error_deg))) @ world_from_sensor
        )
        pose[:3, 3] = world_from_sensor[:3, 3] + self.pose_error_m * np.array([dx, dy, 0])
        return pose
