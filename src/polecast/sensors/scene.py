"""Prepares the site and the shapes for ray casting, once for all of a scenario's sensors."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.scenarios.mesh import Mesh, merge
from polecast.scenarios.schema import Scenario
from polecast.scenarios.sensors import Sensor
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.build import unit_body
from polecast.scenarios.units import Unit
from polecast.sensors.background import StaticScene
from polecast.sensors.foreground import ShapeCasters
from polecast.sensors.patches import ActorPatches

if TYPE_CHECKING:
    from polecast.sensors.camera.looks import LookBook


class SensorScene:
    """A scenario with the ray casters of its site and its shapes."""

    def __init__(self, scenario: Scenario, site_mesh: Mesh) -> None:
        self.scenario = scenario
        near_m = scenario.units[0].foot_m
        self.site = StaticScene(site_mesh, near_m)
        library = ShapeLibrary(scenario)
        self.shapes = ShapeCasters(library)
        self.actor_patches = ActorPatches(library, self.shapes)

    @functools.cached_property
    def looks(self) -> "LookBook":
        """How the shapes look to the scene's cameras."""
        from polecast.sensors.camera.looks import LookBook

        return LookBook(self.shapes.cache)

    def scenes(self, unit: Unit, sensor: Sensor) -> list[StaticScene]:
        """Return the static scenes around a sensor: the site and the poles."""
        standing = [other for other in self.scenario.units if other.name != unit.name]
        bodies = merge(map(unit_body, standing if sensor.ideal else [*standing, unit]))
        return [self.site, StaticScene(bodies, self.site.near_m)]


def distance_m(boxes: Boxes) -> np.ndarray:
    """Return the distance from the origin to the nearest point of each box."""
    local_m = np.einsum("aij,ai->aj", boxes.rotations(), boxes.centre_m)
    return np.linalg.norm(np.maximum(np.abs(local_m) - boxes.size_m / 2, 0), axis=1)
