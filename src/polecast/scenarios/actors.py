"""Defines the road users of one instant, and the interface of the sources that give them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.scenarios.shapes.catalogue import RGB

# The columns of an (N, 4) array of poses, after x and y. The base is the bottom of the body.
BASE_Z, YAW = 2, 3


@dataclass(frozen=True, eq=False)
class Body:
    """The properties of a road user that do not change with time."""

    id: int
    class_name: str
    shape: str
    size_m: np.ndarray  # (3,)
    colour: RGB


@dataclass(frozen=True, eq=False)
class Actors:
    boxes: Boxes  # in the world frame
    shape: np.ndarray  # (N,) str, a key of the scenario's shape library
    colour: np.ndarray  # (N, 3) uint8
    hosts: dict[str, int] = field(default_factory=dict)  # each connected vehicle's actor id

    @classmethod
    def create(cls, bodies: Sequence[Body], poses: np.ndarray, rates: np.ndarray) -> "Actors":
        """Build actors from (N, 4) `poses` (x, y, base z, yaw) and their `rates` per second."""
        size_m = np.array([body.size_m for body in bodies]).reshape(-1, 3)
        poses, rates = np.reshape(poses, (-1, 4)), np.reshape(rates, (-1, 4))
        up = np.array([0.0, 0.0, 1.0])
        boxes = Boxes.create(
            [body.class_name for body in bodies],
            poses[:, :3] + up * size_m / 2,
            size_m,
            up * poses[:, YAW, None],
            id=[body.id for body in bodies],
            velocity_mps=rates[:, :3],
            angular_velocity_radps=up * rates[:, YAW, None],
        )
        shapes = np.array([body.shape for body in bodies], dtype=str)
        return cls(boxes, shapes, np.array([b.colour for b in bodies], np.uint8).reshape(-1, 3))

    @classmethod
    def concatenate(cls, parts: Sequence["Actors"]) -> "Actors":
        return cls(
            Boxes.concatenate([part.boxes for part in parts]),
            np.concatenate([part.shape for part in parts]),
            np.concatenate([part.colour for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.boxes)

    def __getitem__(self, which: Any) -> "Actors":
        return Actors(self.boxes[which], self.shape[which], self.colour[which])


class ActorSource(Protocol):
    def at(self, time_s: float) -> Actors: ...
