"""The built-in shapes by name, with their classes and the sizes that they come in."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from polecast.scenarios.mesh import Mesh
from polecast.scenarios.seeds import stream
from polecast.scenarios.shapes import bodywork, people, riders, vehicles
from polecast.scenarios.shapes.walkers import Walker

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
    vary: Callable[[np.random.Generator], Mesh] | None = None  # builds a variant
    traffic_m: tuple[Size, Size] | None = None  # the range of sizes in traffic, where it differs

    def draw_size_m(self, rng: np.random.Generator, *, scripted: bool = False) -> np.ndarray:
        """A size in range, to the millimetre. Longer models tend to be wider and taller too."""
        usual = self.smallest_m, self.largest_m
        smallest_m, largest_m = usual if scripted else self.traffic_m or usual
        share = 0.6 * rng.random() + 0.4 * rng.random(3)
        return (smallest_m + share * np.subtract(largest_m, smallest_m)).round(3)

    def draw_colour(self, rng: np.random.Generator) -> RGB:
        return self.colours[rng.integers(len(self.colours))]


def _pedestrian(build: Callable[[], Mesh], depth_m: float) -> Shape:
    smallest, largest = (0.85 * depth_m, 0.5, 1.5), (1.1 * depth_m, 0.68, 1.95)
    return Shape("pedestrian", build, smallest, largest, _CLOTHES)


def _drawn(
    class_name: str,
    vary: Callable[[np.random.Generator], Mesh],
    smallest_m: Size,
    largest_m: Size,
) -> Shape:
    """A shape whose plain mesh is one of its variants."""

    def build() -> Mesh:
        rng = stream(0, "plain")
        return vary(rng, np.pi / 2) if isinstance(vary, Walker) else vary(rng)

    colours = _CLOTHES if class_name == "pedestrian" else _PAINTS
    return Shape(class_name, build, smallest_m, largest_m, colours, vary)


TOWING_SHAPE = "lorry-with-trailer"
# The shapes that SUMO's traffic splits into two bodies, each with its label.
COMBINATIONS = {
    TOWING_SHAPE: ("lorry", "trailer"),
    "tractor-with-semi-trailer": ("tractor-unit", "semi-trailer"),
}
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
# A scenario may give any later built-in name to a mesh of its own, since stored ones may do so.
RESERVED_NAMES = tuple(SHAPES)
# The variants of the shapes above, and their sizes in traffic. As in labelled recordings, a car's
# box holds its mirrors, and a pedestrian's box holds a whole stride.
_ADULT_M = (0.58, 0.54, 1.5), (0.95, 0.8, 1.9)
_IN_TRAFFIC: dict[str, tuple[Callable[[np.random.Generator], Mesh], tuple[Size, Size] | None]] = {
    "hatchback": (bodywork.hatchback, ((3.3, 1.68, 1.38), (4.5, 2.04, 1.64))),
    "saloon": (bodywork.saloon, ((4.0, 1.76, 1.36), (4.95, 2.12, 1.6))),
    "suv": (bodywork.suv, ((4.0, 1.82, 1.52), (4.95, 2.18, 1.85))),
    "jeep": (bodywork.jeep, ((3.7, 1.78, 1.68), (4.85, 2.12, 1.98))),
    "van": (bodywork.van, ((3.9, 1.8, 1.7), (6.3, 2.38, 2.65))),
    "box-truck": (bodywork.box_truck, ((5.2, 2.0, 2.4), (8.4, 2.8, 3.7))),
    "lorry": (bodywork.lorry, ((8.0, 2.45, 3.4), (10.2, 2.9, 4.1))),
    "trailer": (bodywork.trailer, ((6.5, 2.45, 3.4), (7.4, 2.9, 4.1))),
    TOWING_SHAPE: (bodywork.lorry_with_trailer, None),
    "bus": (bodywork.bus, ((9.8, 2.5, 3.0), (12.6, 2.95, 3.75))),
    "motorcycle": (riders.motorcycle, None),
    "bicycle": (riders.bicycle, ((1.5, 0.55, 1.5), (1.9, 0.78, 1.85))),
    "pedestrian-walking": (Walker(), _ADULT_M),
    "pedestrian-striding": (Walker(0.4), ((0.7, 0.52, 1.55), (1.0, 0.76, 1.95))),
    "pedestrian-backpack": (Walker(carries="backpack"), _ADULT_M),
    "pedestrian-standing": (Walker(0.24, stands_at_rest=True), _ADULT_M),
    "pedestrian-phone": (Walker(0.24, "phone", stands_at_rest=True), _ADULT_M),
}
SHAPES |= {
    name: replace(SHAPES[name], vary=vary, traffic_m=sizes_m)
    for name, (vary, sizes_m) in _IN_TRAFFIC.items()
}
SHAPES |= {
    "pickup": _drawn("car", bodywork.pickup, (4.9, 1.9, 1.7), (5.8, 2.2, 1.98)),
    "tanker": _drawn("truck", bodywork.tanker, (7.5, 2.4, 3.0), (10.2, 2.9, 3.7)),
    "tipper": _drawn("truck", bodywork.tipper, (6.8, 2.4, 2.9), (9.6, 2.9, 3.7)),
    "tractor-unit": _drawn("truck", bodywork.tractor_unit, (2.5, 2.45, 3.3), (3.2, 2.95, 4.1)),
    "semi-trailer": _drawn("trailer", bodywork.semi_trailer, (11, 2.45, 3.5), (13.6, 2.9, 4.15)),
    "tractor-with-semi-trailer": _drawn(
        "truck", bodywork.tractor_with_semi_trailer, (14.3, 2.45, 3.5), (17, 2.9, 4.15)
    ),
    "coach": _drawn("bus", bodywork.coach, (11.5, 2.5, 3.4), (13.8, 2.95, 3.9)),
    "articulated-bus": _drawn("bus", bodywork.articulated_bus, (17.6, 2.5, 3), (18.7, 2.9, 3.6)),
    "scooter": _drawn("motorcycle", riders.scooter, (1.55, 0.62, 1.3), (2.0, 0.85, 1.75)),
    "tricycle": _drawn("motorcycle", riders.tricycle, (2.3, 0.95, 1.5), (3.1, 1.3, 1.9)),
    "child": _drawn("pedestrian", Walker(head_m=0.135), (0.4, 0.34, 0.95), (0.62, 0.52, 1.45)),
    "pedestrian-pram": _drawn(
        "pedestrian", Walker(0.26, "pram"), (1.45, 0.55, 1.55), (1.8, 0.72, 1.88)
    ),
    "pedestrian-umbrella": _drawn(
        "pedestrian", Walker(0.26, "umbrella"), (0.88, 0.88, 1.8), (1.12, 1.12, 2.15)
    ),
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
    "pickup": 3.0,
    "van": 10.0,
    "box-truck": 3.0,
    "tanker": 0.7,
    "tipper": 1.0,
    TOWING_SHAPE: 1.0,
    "tractor-with-semi-trailer": 2.0,
    "bus": 2.2,
    "school-bus": 0.4,
    "coach": 0.8,
    "articulated-bus": 0.5,
    "motorcycle": 2.5,
    "scooter": 3.0,
    "tricycle": 1.0,
    "bicycle": 1.0,
    "pedestrian-walking": 4.0,
    "pedestrian-striding": 2.0,
    "pedestrian-backpack": 2.0,
    "pedestrian-standing": 1.0,
    "pedestrian-phone": 1.0,
    "child": 0.8,
    "pedestrian-pram": 0.3,
    "pedestrian-umbrella": 0.4,
}
