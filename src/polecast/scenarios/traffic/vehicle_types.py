"""Bodies for the road users of a user's `vType`s."""

import logging
import xml.etree.ElementTree as ET

import numpy as np

from polecast.scenarios.actors import Body
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.shapes.catalogue import COMBINATIONS, SHAPE_FOR_CLASS
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.traffic.demand import DRAWBAR_M, kind_of, mix_of

log = logging.getLogger(__name__)
# For each of SUMO's vehicle classes: our class, and the length in metres that SUMO assumes.
_CARS = ("passenger", "private", "taxi", "evehicle", "hov", "vip", "authority", "army", "ignoring")
_CLASSES = {
    **dict.fromkeys((*_CARS, "custom1", "custom2"), ("car", 5.0)),
    **dict.fromkeys(("delivery", "emergency"), ("van", 6.5)),
    "truck": ("truck", 7.1),
    "trailer": ("truck", 16.5),
    "bus": ("bus", 12.0),
    "coach": ("bus", 14.0),
    "motorcycle": ("motorcycle", 2.2),
    "moped": ("motorcycle", 2.1),
    "bicycle": ("bicycle", 1.6),
    "scooter": ("bicycle", 1.2),
    "pedestrian": ("pedestrian", np.inf),  # SUMO's 0.2 m leaves out the stride
    "wheelchair": ("pedestrian", np.inf),
}
# Older names, which SUMO still reads.
_CLASSES |= {
    "public_transport": _CLASSES["bus"],
    "transport": _CLASSES["truck"],
    "public_emergency": _CLASSES["emergency"],
    "public_authority": _CLASSES["authority"],
    "public_army": _CLASSES["army"],
}
# These say who may use a lane, and little about the body. The type's guiShape says more.
_ANY_BODY = (*_CARS, "custom1", "custom2", "emergency")
_GUI_CLASSES = {name: name for name in ("truck", "bus", "motorcycle", "bicycle")}
_GUI_CLASSES |= {"passenger/van": "van", "delivery": "van", "moped": "motorcycle"}
_GUI_CLASSES |= {"firebrigade": "truck", "police": "car"}
_DEFAULT_TYPES = {"DEFAULT_BIKETYPE": "bicycle", "DEFAULT_RAILTYPE": "rail"}
_BOX_M = {"tram": (22.0, 2.4, 3.2), "rail_urban": (109.5, 3.0, 3.6), "ship": (17.0, 4.0, 4.0)}
_BOX_M |= {"rail": (135.0, 2.84, 3.75), "subway": (109.5, 3.0, 3.6)}
_BOX_M |= dict.fromkeys(("rail_electric", "rail_fast"), (200.0, 2.95, 3.89))
_TRAILER_FROM_M, _LORRY_SHARE = 13.0, 0.57


class VehicleTypes:
    def __init__(self, root: ET.Element, scenario: Scenario, shapes: ShapeLibrary) -> None:
        self._types = {element.get("id"): element.attrib for element in root.iter("vType")}
        self._scenario, self._shapes, self._named = scenario, shapes, set[str]()

    def bodies(self, name: str, type_name: str, is_person: bool) -> list[Body]:
        """One body, or a lorry and its trailer, with ids of 0. Sizes that are given are kept."""
        type_name = type_name if type_name in self._types else type_name.partition("@")[0]
        given = self._types.get(type_name, {})
        sumo_class = given.get("vClass", _DEFAULT_TYPES.get(type_name, "passenger"))
        sumo_class = "pedestrian" if is_person else sumo_class
        size_m = np.array([float(given.get(key, "nan")) for key in ("length", "width", "height")])
        rng = stream(self._scenario.seed, "body", name)
        if sumo_class not in _CLASSES:
            self._warn_of_box(type_name, sumo_class)
            size_m = np.where(np.isnan(size_m), _BOX_M.get(sumo_class, (5.0, 1.8, 1.5)), size_m)
            return [Body(0, "other", "box", size_m, self._shapes["box"].draw_colour(rng))]
        class_name, longest_m = _CLASSES[sumo_class]
        gui_shape = given.get("guiShape", "")
        if sumo_class in _ANY_BODY:
            class_name = _GUI_CLASSES.get(gui_shape.partition("/")[0], class_name)
            class_name = _GUI_CLASSES.get(gui_shape, class_name)
        if sumo_class == "trailer" and np.isnan(size_m[0]):
            size_m[0] = longest_m
        has_trailer = class_name == "truck" and size_m[0] >= _TRAILER_FROM_M
        shape = "lorry" if has_trailer else self._shape(class_name, size_m, rng)
        drawn_m, colour = self._shapes[shape].draw_size_m(rng), self._shapes[shape].draw_colour(rng)
        drawn_m[0] = min(drawn_m[0], longest_m)  # SUMO leaves no more room than this
        size_m = np.where(np.isnan(size_m), drawn_m, size_m)
        if not has_trailer:
            return [Body(0, class_name, shape, size_m, colour)]
        lorry_m = round((size_m[0] - DRAWBAR_M) * _LORRY_SHARE, 3)
        trailer_m = size_m[0] - DRAWBAR_M - lorry_m
        return [
            Body(0, "truck", "lorry", np.array([lorry_m, *size_m[1:]]), colour),
            Body(0, "trailer", "trailer", np.array([trailer_m, *size_m[1:]]), colour),
        ]

    def _shape(self, class_name: str, size_m: np.ndarray, rng: np.random.Generator) -> str:
        """One of the mix's shapes of this class, among those that come nearest to the size."""
        shapes = self._shapes

        def of_class(mix: dict[str, float]) -> dict[str, float]:
            pairs = (
                (name, weight) for name, weight in sorted(mix.items()) if name not in COMBINATIONS
            )
            return {name: weight for name, weight in pairs if shapes[name].class_name == class_name}

        mix = of_class(mix_of(kind_of(class_name), self._scenario.traffic, shapes))
        mix = mix or of_class(shapes.default_mix({})) or {SHAPE_FOR_CLASS[class_name]: 1.0}
        fitted_m = [np.clip(size_m, shapes[n].smallest_m, shapes[n].largest_m) for n in mix]
        misfit_m = np.nansum(np.abs(fitted_m - size_m), axis=1)
        weights = np.array(list(mix.values())) * (misfit_m <= misfit_m.min() + 0.1)
        return list(mix)[rng.choice(len(mix), p=weights / weights.sum())]

    def _warn_of_box(self, type_name: str, sumo_class: str) -> None:
        if type_name not in self._named:
            self._named.add(type_name)
            log.warning(
                "traffic.demand: there is no shape for the vClass '%s' of the vType '%s'. Its "
                "vehicles are boxes of the class 'other'.",
                *(sumo_class, type_name),
            )
