"""Defines the road users of one instant, and the interface of the sources that give them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.scenarios.shapes.catalogue import RGB, SHAPES
from polecast.scenarios.shapes.variants import choose_model, choose_pose
from polecast.scenarios.shapes.walkers import Walker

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
    varies: bool = True  # False keeps the shape's plain mesh

    def variant(self, pose: np.ndarray, speed_mps: float | None) -> str:
        """Return the name of the body's mesh at this pose. A speed of None is unknown."""
        walker = SHAPES[self.shape].vary if self._model != self.shape else None
        if isinstance(walker, Walker):
            return f"{self._model}{choose_pose(walker, self.id, self.size_m[2], pose, speed_mps)}"
        return self._model

    @cached_property
    def _model(self) -> str:
        if not self.varies:
            return self.shape
        return choose_model(self.shape, self.id, self.size_m, self.colour)


@dataclass(frozen=True, eq=False)
class Actors:
    boxes: Boxes  # in the world frame
    shape: np.ndarray  # (N,) str, a shape of the scenario's library, or a variant of one
    colour: np.ndarray  # (N, 3) uint8
    hosts: dict[str, int] = field(default_factory=dict)  # each connected vehicle's actor id

    @classmethod
    def create(
        cls,
        bodies: Sequence[Body],
        poses: np.ndarray,
        rates: np.ndarray,
        *,
        zero_is_rest: bool = False,
    ) -> "Actors":
        """Build actors from (N, 4) `poses` (x, y, base z, yaw) and their `rates` per second.

        A walker with no speed is caught in mid-stride, as a sampled frame needs, unless
        `zero_is_rest` says that the person has stopped.
        """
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
        speeds_mps = np.hypot(rates[:, 0], rates[:, 1]).tolist()
        variants = [
            body.variant(pose, speed_mps if speed_mps or zero_is_rest else None)
            for body, pose, speed_mps in zip(bodies, poses, speeds_mps, strict=True)
        ]
        shapes = np.array(variants, dtype=str)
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
