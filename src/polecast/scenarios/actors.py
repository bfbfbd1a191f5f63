"""Defines the road users of one instant, and the interface of the sources that give them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.scenarios.shapes.catalogue import RGB, SHAPES
from polecast.scenarios.shapes.variants import STANDING, choose_model, choose_poses
from polecast.scenarios.shapes.walkers import Walker

# The columns of an (N, 4) array of poses, after x and y. The base is the bottom of the body.
BASE_Z, YAW = 2, 3
_UP = np.array([0.0, 0.0, 1.0])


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
        rates = np.array([speed_mps or 0.0, 0, 0, 0])
        return str(Actors.create([self], pose, rates, zero_is_rest=speed_mps is not None).shape[0])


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
        poses, rates = np.reshape(poses, (-1, 4)), np.reshape(rates, (-1, 4))
        rows = np.arange(len(bodies))
        return BodyTable(bodies).actors(rows, poses, rates, zero_is_rest=zero_is_rest)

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


class BodyTable:
    """Bodies as columns, from which the actors of an instant are taken without a Python loop."""

    def __init__(self, bodies: Sequence[Body]) -> None:
        self.id = np.array([body.id for body in bodies], np.int64)
        self._class_name = np.array([body.class_name for body in bodies], str)
        self._size_m = np.array([body.size_m for body in bodies], float).reshape(-1, 3)
        self._colour = np.array([body.colour for body in bodies], np.uint8).reshape(-1, 3)
        self._walks, self._stands_at_rest = np.zeros((2, len(bodies)), bool)
        # A walker has a name for each pose, and these follow one another.
        names: list[str] = []
        first_of_model: dict[str, int] = {}
        self._first_name = np.empty(len(bodies), int)
        for row, body in enumerate(bodies):
            model = body.shape
            if body.varies:
                model = choose_model(body.shape, body.id, body.size_m, body.colour)
            walker = SHAPES[body.shape].vary if model != body.shape else None
            if isinstance(walker, Walker):
                self._walks[row], self._stands_at_rest[row] = True, walker.stands_at_rest
            if model not in first_of_model:
                first_of_model[model] = len(names)
                poses = range(STANDING + 1 if self._walks[row] else 0)
                names += [f"{model}{pose}" for pose in poses] or [model]
            self._first_name[row] = first_of_model[model]
        self._names = np.array(names, str)

    def actors(
        self, rows: np.ndarray, poses: np.ndarray, rates: np.ndarray, *, zero_is_rest: bool = False
    ) -> Actors:
        """Return the bodies in these (N,) rows as actors. See `Actors.create` for the rest."""
        id, size_m, name = self.id[rows], self._size_m.take(rows, 0), self._first_name[rows]
        if len(walkers := self._walks[rows].nonzero()[0]):
            speed_mps = np.hypot(rates[walkers, 0], rates[walkers, 1])
            if not zero_is_rest:
                speed_mps[(speed_mps == 0) & ~self._stands_at_rest[rows[walkers]]] = np.inf
            name[walkers] += choose_poses(
                id[walkers], size_m[walkers, 2], poses.take(walkers, 0), speed_mps
            )
        boxes = Boxes.create(
            self._class_name[rows],
            poses[:, :3] + _UP * size_m / 2,
            size_m,
            _UP * poses[:, YAW, None],
            id=id,
            velocity_mps=rates[:, :3],
            angular_velocity_radps=_UP * rates[:, YAW, None],
        )
        return Actors(boxes, self._names[name], self._colour.take(rows, 0))


class ActorSource(Protocol):
    def at(self, time_s: float) -> Actors: ...
