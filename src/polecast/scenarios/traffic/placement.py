"""Draws the bodies of arranged traffic, and holds road users that have been given a place."""

import bisect
import itertools
from dataclasses import dataclass, fields, replace

import numpy as np

from polecast.scenarios.actors import Body
from polecast.scenarios.shapes.catalogue import COMBINATIONS
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.traffic.demand import DRAWBAR_M
from polecast.scenarios.traffic.placer import draw_body
from polecast.scenarios.traffic.settings import SamplerSettings


@dataclass(frozen=True, eq=False)
class Placed:
    """N candidates for a frame. Points and vectors in plan are complex numbers, x + iy."""

    bodies: list[Body]
    xy_m: np.ndarray
    map_z_m: np.ndarray  # the map's height, which tells a bridge from the road under it
    yaw_rad: np.ndarray
    velocity_mps: np.ndarray
    yaw_rate_radps: np.ndarray
    is_towed: np.ndarray  # by the body before it

    @classmethod
    def concatenate(cls, parts: list["Placed"]) -> "Placed":
        bodies = [body for part in parts for body in part.bodies]
        arrays = {
            field.name: np.concatenate([getattr(part, field.name) for part in parts])
            for field in fields(cls)
            if field.name != "bodies"
        }
        return cls(bodies, **arrays)


class Mix:
    """Draws bodies from weighted shapes. It is false if it has none."""

    def __init__(
        self, weights: dict[str, float], shapes: ShapeLibrary, settings: SamplerSettings
    ) -> None:
        self._names, self._shapes, self._settings = sorted(weights), shapes, settings
        self._cumulative = list(itertools.accumulate(weights[name] for name in self._names))

    def __bool__(self) -> bool:
        return bool(self._names)

    def draw(self, rng: np.random.Generator) -> list[tuple[Body, float]]:
        """Return one road user's bodies, each with how far its front is behind the first's."""
        name = self._names[bisect.bisect(self._cumulative, rng.random() * self._cumulative[-1])]
        parts, gap_m = _coupling(name, self._shapes)
        drawn: list[tuple[Body, float]] = []
        behind_m = 0.0
        for part in parts:
            body = draw_body(0, part, self._shapes, self._settings, rng)
            drawn.append((replace(body, colour=drawn[0][0].colour) if drawn else body, behind_m))
            behind_m += float(body.size_m[0]) + gap_m
        return drawn


def _coupling(name: str, shapes: ShapeLibrary) -> tuple[tuple[str, ...], float]:
    """The shapes that are labelled for this shape, and the gap between them."""
    parts = COMBINATIONS.get(name)
    if parts and all(map(shapes.is_built_in, (name, *parts))):
        return parts, DRAWBAR_M
    return (name,), 0.0
