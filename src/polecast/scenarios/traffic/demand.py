"""Who sets off when, and by which route: SUMO's route file."""

import heapq
import logging
import math
import xml.etree.ElementTree as ET
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np
import shapely

from polecast.core.errors import PolecastError
from polecast.scenarios.actors import Body
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.shapes.catalogue import COMBINATIONS
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.road import Road
from polecast.scenarios.traffic.counts import turning_flows
from polecast.scenarios.traffic.pedestrian_groups import has_groups, in_groups
from polecast.scenarios.traffic.routes import Route, Router, unit_spots_m
from polecast.scenarios.traffic.settings import Traffic

log = logging.getLogger(__name__)
DRAWBAR_M = 1.2
_PASSES_WITHIN_M = 50.0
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
class _Kind:
    setting: str
    head_start_s: float  # before the warm-up, to reach the middle by frame 0
    slow_mps: float
    fix: str  # for a site that has no route for it


_KINDS = {
    "vehicle": _Kind("vehicles_per_hour", 0.0, 5.0, "Raise site.radius_m"),
    "bicycle": _Kind("cyclists_per_hour", 60.0, 3.0, "Allow bicycles on the network's lanes"),
    "pedestrian": _Kind(
        "pedestrians_per_hour", 120.0, 1.0, "Add pavements and crossings to the network"
    ),
}


@dataclass(frozen=True)
class _Trip:
    depart_s: float
    bodies: list[Body]  # one, or a lorry and its trailer
    sumo_class: str
    route: Route
    pace: float  # a factor on the usual speed


@dataclass(frozen=True)
class _Flow:
    """Arrivals of one kind of road user."""

    key: tuple[str, ...]  # of its random stream
    per_hour: float
    mix: dict[str, float]
    routes: dict[str, list[Route]]  # by SUMO's class
    lead_s: float  # how long before frame 0 it begins


class GeneratedDemand:
    """Random trips at the scenario's rates or turning counts."""

    def __init__(self, scenario: Scenario, road: Road, shapes: ShapeLibrary) -> None:
        self._scenario, self._road, self._shapes = scenario, road, shapes
        self._flows = [flow for kind in _KINDS for flow in self._flows_of(kind)]
        leads_s = [scenario.traffic.warmup_s + _KINDS["pedestrian"].head_start_s]
        # SUMO's clock at frame 0.
        self.start_s = math.ceil(max(leads_s + [flow.lead_s for flow in self._flows]))

    def write(self, file: BinaryIO, ids: Iterator[int], end_s: float) -> dict[str, list[Body]]:
        """Write the trips that start before `end_s` on SUMO's clock, and give each one's bodies.

        A later end only adds trips, so a longer run begins exactly as a shorter one does.
        """
        bodies = {}
        file.write(b"<routes>\n")
        for trip in heapq.merge(*map(self._grouped, self._flows), key=lambda trip: trip.depart_s):
            if trip.depart_s > end_s:
                break
            numbered = [replace(body, id=next(ids)) for body in trip.bodies]
            name = str(numbered[0].id)
            bodies[name] = numbered
            file.writelines(ET.tostring(element) + b"\n" for element in _elements(name, trip))
        file.write(b"</routes>\n")
        return bodies

    def _grouped(self, flow: _Flow) -> Iterator[_Trip]:
        if flow.key[0] == "pedestrian" and has_groups(self._scenario):
            return in_groups(self._trips(flow), self._scenario.seed)
        return self._trips(flow)

    def _flows_of(self, kind: str) -> list[_Flow]:
        traffic = self._scenario.traffic
        per_hour = getattr(traffic, _KINDS[kind].setting)
        counts = traffic.turning_counts if kind == "vehicle" else None
        mix = mix_of(kind, traffic, self._shapes)
        if not mix or (counts is None and not per_hour):
            return []
        units_m = unit_spots_m(self._scenario)
        routers = {c: Router(self._road, units_m, c) for c in sorted(set(map(self._class, mix)))}
        if counts is not None:
            warn_of_unused_rates(traffic, "turning_counts", ["vehicle"])
            flows = [
                self._flow((kind, str(k)), turning.per_hour, mix, turning.routes)
                for k, turning in enumerate(turning_flows(counts, self._road, routers))
            ]
        else:
            routes = {sumo_class: router.routes() for sumo_class, router in routers.items()}
            if not any(routes.values()):
                self._report_no_route(kind)
                return []
            flows = [self._flow((kind,), per_hour, mix, routes)]
        if flows:
            self._warn_if_unseen(kind, flows, units_m)
        return flows

    def _class(self, shape: str) -> str:
        return _SUMO_CLASS.get(self._shapes[shape].class_name, "passenger")

    def _flow(
        self,
        key: tuple[str, ...],
        per_hour: float,
        mix: dict[str, float],
        routes: dict[str, list[Route]],
    ) -> _Flow:
        kind = _KINDS[key[0]]
        travel_s = max(route.lead_m for own in routes.values() for route in own) / kind.slow_mps
        # The default warm-up is enough for most routes. A longer one gets the time that it lacks.
        head_start_s = max(kind.head_start_s, travel_s - Traffic().warmup_s)
        usable = {name: mix[name] for name in sorted(mix) if routes[self._class(name)]}
        return _Flow(key, per_hour, usable, routes, self._scenario.traffic.warmup_s + head_start_s)

    def _report_no_route(self, kind: str) -> None:
        site, setting = self._scenario.site, _KINDS[kind].setting
        fix = f"{_KINDS[kind].fix}, or set traffic.{setting} to 0."
        if kind == "vehicle":
            raise PolecastError(f"{site.network}: no route leads across the site. {fix}")
        # Nobody expects the default cyclists and pedestrians on the built-in motorway.
        if site.network or not _is_default(self._scenario.traffic, setting):
            subject = site.network or site.layout
            log.warning("%s: the site has no route for a %s, so none comes. %s", subject, kind, fix)

    def _warn_if_unseen(self, kind: str, flows: list[_Flow], units_m: np.ndarray) -> None:
        lines = [route.line for flow in flows for own in flow.routes.values() for route in own]
        away_m = shapely.distance(shapely.multilinestrings(lines), shapely.points(units_m))
        if kind == "vehicle" and away_m.max() > _PASSES_WITHIN_M:
            log.warning(
                "no vehicle's route comes within %.0f m of the unit at %s. Move the unit to a "
                "road, or set site.centre_m and site.radius_m so that its road is on the site.",
                away_m.max(),
                units_m[away_m.argmax()].round(1).tolist(),
            )
        elif kind != "vehicle" and away_m.min() > _PASSES_WITHIN_M:
            log.warning(
                "no %s's route comes within %.0f m of a unit. %s, or set traffic.%s to 0.",
                *(kind, away_m.min(), _KINDS[kind].fix, _KINDS[kind].setting),
            )

    def _trips(self, flow: _Flow) -> Iterator[_Trip]:
        """Endless Poisson arrivals."""
        rng, shapes = stream(self._scenario.seed, "demand", *flow.key), self._shapes
        time_s, names = self.start_s - flow.lead_s, list(flow.mix)
        while True:
            time_s += rng.exponential(3600 / flow.per_hour)
            name = names[_pick(rng, list(flow.mix.values()))]
            choices = flow.routes[self._class(name)]
            route = choices[_pick(rng, [route.weight for route in choices])]
            colour = shapes[name].draw_colour(rng)
            parts = COMBINATIONS.get(name, (name,))
            parts = parts if all(map(shapes.is_built_in, (name, *parts))) else (name,)
            bodies = [
                Body(0, shapes[part].class_name, part, shapes[part].draw_size_m(rng), colour)
                for part in parts
            ]
            pace = float(np.clip(rng.normal(1, 0.1), 0.75, 1.25))
            yield _Trip(time_s, bodies, self._class(name), route, pace)


def mix_of(kind: str, traffic: Traffic, shapes: ShapeLibrary) -> dict[str, float]:
    """The weights of the shapes of one kind: vehicle, bicycle or pedestrian."""

    def of_this_kind(mix: dict[str, float]) -> dict[str, float]:
        return {
            name: weight
            for name, weight in mix.items()
            if weight > 0 and kind_of(shapes[name].class_name) == kind
        }

    given = traffic.mix or {}
    return of_this_kind(given) or of_this_kind(shapes.default_mix(given))  # less those set to 0


def kind_of(class_name: str) -> str:
    return class_name if class_name in _KINDS else "vehicle"


def warn_of_unused_rates(traffic: Traffic, key: str, kinds: Iterable[str] = _KINDS) -> None:
    for setting in (_KINDS[kind].setting for kind in kinds):
        if getattr(traffic, setting) and not _is_default(traffic, setting):
            log.warning("traffic.%s is not used, since traffic.%s takes its place.", setting, key)


def _is_default(traffic: Traffic, setting: str) -> bool:
    return getattr(traffic, setting) == Traffic.model_fields[setting].default


def _pick(rng: np.random.Generator, weights: list[float]) -> int:
    return int(rng.choice(len(weights), p=np.divide(weights, sum(weights))))


def _elements(name: str, trip: _Trip) -> list[ET.Element]:
    length_m = sum(body.size_m[0] + DRAWBAR_M for body in trip.bodies) - DRAWBAR_M
    kind = ET.Element("vType", id=name, vClass=trip.sumo_class, length=f"{length_m:.3f}")
    kind.attrib |= {"width": f"{trip.bodies[0].size_m[1]:.3f}", "speedDev": "0"}
    kind.attrib |= {"speedFactor": f"{trip.pace:.3f}"}
    # With no creep to the side, a vehicle that has stopped in the wrong lane would stay for good.
    kind.set("lcMaxSpeedLatStanding", "0.2")
    if trip.sumo_class == "truck":
        kind.set("maxSpeed", str(_TRUCK_LIMIT_MPS))
    common = {"id": name, "type": name, "depart": f"{trip.depart_s:.1f}"}
    route = trip.route
    start = {} if route.start_m is None else {"departPos": f"{route.start_m:.2f}"}
    end = {} if route.end_m is None else {"arrivalPos": f"{route.end_m:.2f}"}
    if trip.sumo_class == "pedestrian":
        traveller = ET.Element("person", common | start)
        ET.SubElement(traveller, "walk", end, edges=" ".join(route.edges))
    else:
        traveller = ET.Element("vehicle", common | start | end)
        traveller.attrib |= {"departLane": "best", "departSpeed": "max"}
        ET.SubElement(traveller, "route", edges=" ".join(route.edges))
    return [kind, traveller]
