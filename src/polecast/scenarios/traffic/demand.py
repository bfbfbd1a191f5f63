"""Who sets off when, and by which route: SUMO's route file."""

import heapq
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from polecast.core.errors import PolecastError
from polecast.scenarios.actors import Body
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.shapes.catalogue import DEFAULT_MIX, TOWING_SHAPE
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.road import Road
from polecast.scenarios.traffic.routes import Route, driving_routes, walking_routes

DRAWBAR_M = 1.2
# Walkers set off this much before the vehicles' warm-up, to reach the middle by frame 0.
WALKING_HEAD_START_S = 120.0
_TRUCK_LIMIT_MPS = 25.0
_SUMO_CLASS = {
    "truck": "truck",
    "trailer": "truck",
    "bus": "bus",
    "motorcycle": "motorcycle",
    "bicycle": "bicycle",
    "pedestrian": "pedestrian",
}


@dataclass(frozen=True)
class _Trip:
    depart_s: float
    bodies: list[Body]  # one, or a lorry and its trailer
    sumo_class: str
    route: Route
    pace: float  # a factor on the usual speed


def write_demand(
    file: BinaryIO,
    scenario: Scenario,
    road: Road,
    shapes: ShapeLibrary,
    ids: Iterator[int],
    end_s: float,
) -> dict[str, list[Body]]:
    """Write the trips that start before `end_s` on SUMO's clock, and give each one's bodies.

    A later end only adds trips, so a longer run begins exactly as a shorter one does.
    """
    traffic = scenario.traffic
    flows = [
        ("vehicle", traffic.vehicles_per_hour, WALKING_HEAD_START_S),
        ("bicycle", traffic.cyclists_per_hour, WALKING_HEAD_START_S / 2),
        ("pedestrian", traffic.pedestrians_per_hour, 0.0),
    ]
    streams = [_trips(scenario, road, shapes, *flow) for flow in flows if flow[1] > 0]
    bodies = {}
    file.write(b"<routes>\n")
    for trip in heapq.merge(*streams, key=lambda trip: trip.depart_s):
        if trip.depart_s > end_s:
            break
        numbered = [replace(body, id=next(ids)) for body in trip.bodies]
        name = str(numbered[0].id)
        bodies[name] = numbered
        file.writelines(ET.tostring(element) + b"\n" for element in _elements(name, trip))
    file.write(b"</routes>\n")
    return bodies


def _trips(
    scenario: Scenario, road: Road, shapes: ShapeLibrary, kind: str, per_hour: float, time_s: float
) -> Iterator[_Trip]:
    """Endless Poisson arrivals of one kind of road user."""

    def of_this_kind(mix: dict[str, float]) -> dict[str, float]:
        kinds = {name: shapes[name].class_name for name, weight in mix.items() if weight > 0}
        return {
            n: mix[n]
            for n, c in kinds.items()
            if (c if c in ("bicycle", "pedestrian") else "vehicle") == kind
        }

    given = scenario.traffic.mix or {}
    mix = of_this_kind(given) or of_this_kind({**DEFAULT_MIX, **given})  # less those set to 0
    classes = {name: _SUMO_CLASS.get(shapes[name].class_name, "passenger") for name in mix}
    routes = {
        sumo_class: walking_routes(road)
        if kind == "pedestrian"
        else driving_routes(road, sumo_class)
        for sumo_class in set(classes.values())
    }
    names = sorted(name for name in mix if routes[classes[name]])
    if mix and not names and kind == "vehicle":
        raise PolecastError(
            f"{scenario.site.network}: no route leads across the site. Raise site.radius_m, "
            "or set traffic.vehicles_per_hour to 0."
        )
    rng = stream(scenario.seed, "demand", kind)
    while names:
        time_s += rng.exponential(3600 / per_hour)
        name = names[_pick(rng, [mix[name] for name in names])]
        choices = routes[classes[name]]
        route = choices[_pick(rng, [route.weight for route in choices])]
        colour = shapes[name].draw_colour(rng)
        bodies = [
            Body(0, shapes[part].class_name, part, shapes[part].draw_size_m(rng), colour)
            for part in (["lorry", "trailer"] if name == TOWING_SHAPE else [name])
        ]
        pace = float(np.clip(rng.normal(1, 0.1), 0.75, 1.25))
        yield _Trip(time_s, bodies, classes[name], route, pace)


def _pick(rng: np.random.Generator, weights: list[float]) -> int:
    return int(rng.choice(len(weights), p=np.divide(weights, sum(weights))))


def _elements(name: str, trip: _Trip) -> list[ET.Element]:
    length_m = sum(body.size_m[0] + DRAWBAR_M for body in trip.bodies) - DRAWBAR_M
    kind = ET.Element("vType", id=name, vClass=trip.sumo_class, length=f"{length_m:.3f}")
    kind.attrib |= {"width": f"{trip.bodies[0].size_m[1]:.3f}", "speedDev": "0"}
    kind.attrib |= {"speedFactor": f"{trip.pace:.3f}", "lcMaxSpeedLatStanding": "0"}
    if trip.sumo_class == "truck":
        kind.set("maxSpeed", str(_TRUCK_LIMIT_MPS))
    common = {"id": name, "type": name, "depart": f"{trip.depart_s:.1f}"}
    if trip.sumo_class == "pedestrian":
        traveller = ET.Element("person", common, departPos=f"{trip.route.start_m:.2f}")
        ET.SubElement(traveller, "walk", trip.route.attributes)
    else:
        traveller = ET.Element("vehicle", common, departLane="best", departSpeed="max")
        ET.SubElement(traveller, "route", trip.route.attributes)
    return [kind, traveller]
