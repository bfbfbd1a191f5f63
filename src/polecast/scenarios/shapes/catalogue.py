"""The built-in shapes by name, with their classes and the sizes that they come in."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polecast.scenarios.mesh import Mesh
from polecast.scenarios.shapes import people, vehicles

Size = tuple[float, float, float]
RGB = tuple[int, int, int]
_WHITE, _SILVER, _GREY, _BLACK = (232, 232, 230), (176, 180, 184), (104, 108, 112), (28, 28, 32)
_PAINTS = (_WHITE, _WHITE, _SILVER, _GREY, _GREY, _BLACK, _BLACK, (36, 66, 130), (160, 32, 34))
_CLOTHES = (_WHITE, _GREY, _BLACK, (44, 70, 128), (170, 50, 48), (70, 110, 78), (200, 170, 90))


@dataclass(frozen=True)
class Shape:
    class_name: str
    build: Callable[[], Mesh]
    smallest_m: Size
    largest_m: Size
    colours: tuple[RGB, ...] = _PAINTS

    def draw_size_m(self, rng: np.random.Generator) -> np.ndarray:
        """A size in range, to the millimetre. Longer models tend to be wider and taller too."""
        share = 0.6 * rng.random() + 0.4 * rng.random(3)
        return (self.smallest_m + share * np.subtract(self.largest_m, self.smallest_m)).round(3)

    def draw_colour(self, rng: np.random.Generator) -> RGB:
        return self.colours[rng.integers(len(self.colours))]


def _pedestrian(build: Callable[[], Mesh], depth_m: float) -> Shape:
    smallest, largest = (0.85 * depth_m, 0.5, 1.5), (1.1 * depth_m, 0.68, 1.95)
    return Shape("pedestrian", build, smallest, largest, _CLOTHES)


TOWING_SHAPE = "lorry-with-trailer"
SHAPES = {
    "hatchback": Shape("car", vehicles.hatchback, (3.6, 1.62, 1.42), (4.45, 1.84, 1.56)),
    "saloon": Shape("car", vehicles.saloon, (4.35, 1.72, 1.39), (5.1, 1.92, 1.52)),
    "suv": Shape("car", vehicles.suv, (4.25, 1.78, 1.58), (5.1, 2.02, 1.84)),
    "jeep": Shape("car", vehicles.jeep, (3.7, 1.68, 1.72), (4.85, 1.96, 1.98)),
    "van": Shape("van", vehicles.van, (4.5, 1.8, 1.85), (6.2, 2.08, 2.7), (_WHITE, *_PAINTS)),
    "box-truck": Shape("truck", vehicles.box_truck, (5.9, 2.1, 2.8), (8.4, 2.5, 3.7)),
    "lorry": Shape("truck", vehicles.lorry, (8.6, 2.45, 3.6), (10.2, 2.55, 4.0)),
    "trailer": Shape("trailer", vehicles.trailer, (6.5, 2.45, 3.6), (7.4, 2.55, 4.0)),
    TOWING_SHAPE: Shape(
        "truck", vehicles.lorry_with_trailer, (16.5, 2.45, 3.6), (18.75, 2.55, 4.0)
    ),
    "bus": Shape(
        "bus", vehicles.bus, (10.4, 2.45, 3.0), (12.4, 2.55, 3.4), (_WHITE, (170, 36, 36))
    ),
    "school-bus": Shape(
        "bus", vehicles.school_bus, (8.5, 2.35, 2.9), (12, 2.5, 3.2), ((240, 176, 20),)
    ),
    "motorcycle": Shape("motorcycle", people.motorcycle, (1.85, 0.7, 1.5), (2.3, 0.9, 1.75)),
    "bicycle": Shape("bicycle", people.bicycle, (1.62, 0.55, 1.58), (1.9, 0.7, 1.88), _CLOTHES),
    "pedestrian-walking": _pedestrian(people.walking, 0.62),
    "pedestrian-striding": _pedestrian(people.striding, 0.85),
    "pedestrian-backpack": _pedestrian(people.with_backpack, 0.66),
    "pedestrian-standing": _pedestrian(people.standing, 0.34),
    "pedestrian-phone": _pedestrian(people.on_phone, 0.45),
    "cone": Shape("cone", vehicles.cone, (0.28, 0.28, 0.5), (0.42, 0.42, 0.78)),
    "box": Shape("other", vehicles.box, (1, 1, 1), (1, 1, 1), (_SILVER,)),
}
SHAPE_FOR_CLASS = {
    "car": "saloon",
    "van": "van",
    "truck": "box-truck",
    "trailer": "trailer",
    "bus": "bus",
    "motorcycle": "motorcycle",
    "bicycle": "bicycle",
    "pedestrian": "pedestrian-walking",
    "cone": "cone",
    "other": "box",
}
DEFAULT_MIX = {
    "hatchback": 24.0,
    "saloon": 24.0,
    "suv": 20.0,
    "jeep": 4.0,
    "van": 10.0,
    "box-truck": 5.0,
    TOWING_SHAPE: 2.0,
    "bus": 3.0,
    "school-bus": 1.0,
    "motorcycle": 6.0,
    "bicycle": 1.0,
    "pedestrian-walking": 4.0,
    "pedestrian-striding": 2.0,
    "pedestrian-backpack": 2.0,
    "pedestrian-standing": 1.0,
    "pedestrian-phone": 1.0,
}
