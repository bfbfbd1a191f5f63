"""The ways across a network, from one edge of the site to another."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from polecast.scenarios.site.road import Road, is_footway, lane_line

_MOST_GATES = 16
_NEAR_CENTRE_M = 50.0


@dataclass(frozen=True)
class Route:
    weight: float
    attributes: dict[str, str]  # of SUMO's <route> or <walk>
    start_m: float = 0.0  # along the first edge


def driving_routes(road: Road, vehicle_class: str) -> list[Route]:
    """Shortest paths between the ends of roads. Wide, straight and central ones weigh more."""
    edges = [e for e in road.net.getEdges(withInternal=False) if _lanes(e, vehicle_class)]
    usable = set(edges)

    def leads_on(edge: Any, neighbours: Any) -> bool:
        return any(n in usable and not _is_reverse(edge, n) for n in neighbours)

    entries = [e for e in edges if not leads_on(e, e.getIncoming())] or edges
    exits = [e for e in edges if not leads_on(e, e.getOutgoing())] or edges
    far_entries = _outermost(road, entries, [e.getShape()[0] for e in entries])
    far_exits = _outermost(road, exits, [e.getShape()[-1] for e in exits])
    paths = _shortest(road, vehicle_class, far_entries, far_exits)
    if not any(_is_central(road, path) for path in paths):  # the site is by the network's edge
        near = _shortest(road, vehicle_class, entries[:_MOST_GATES], exits[:_MOST_GATES])
        paths += [path for path in near if not paths or _is_central(road, path)]
    return [_route(road, vehicle_class, path) for path in paths]


def _shortest(road: Road, vehicle_class: str, entries: list[Any], exits: list[Any]) -> list[Any]:
    paths = (
        road.net.getShortestPath(first, last, vClass=vehicle_class)[0]
        for first, last in itertools.product(entries, exits)
        if not _is_reverse(first, last)
    )
    return [list(path) for path in paths if path]


def _is_central(road: Road, path: list[Any]) -> bool:
    lines = [lane_line(edge.getLane(0)) for edge in path]
    return bool(shapely.dwithin(lines, shapely.Point(road.centre_m), _NEAR_CENTRE_M).any())


def _route(road: Road, vehicle_class: str, path: list[Any]) -> Route:
    first, last = path[0], path[-1]
    (a, b), (c, d) = np.array(first.getShape()[-2:]), np.array(last.getShape()[:2])
    straight = np.dot(b - a, d - c) > 0.7 * np.linalg.norm(b - a) * np.linalg.norm(d - c)
    weight = _lanes(first, vehicle_class) * _lanes(last, vehicle_class)
    weight *= (3 if straight else 1) * (10 if _is_central(road, path) else 1)
    return Route(weight, {"edges": " ".join(edge.getID() for edge in path)})


def walking_routes(road: Road) -> list[Route]:
    """Walks between the outer ends of pavements that crossings and corners really join."""
    from scipy.cluster.hierarchy import DisjointSet

    edges = road.net.getEdges()
    joined = DisjointSet([edge.getID() for edge in edges])
    for edge in edges:
        for other in edge.getOutgoing():
            if "walkingarea" in (edge.getFunction(), other.getFunction()):
                joined.merge(edge.getID(), other.getID())
    ends = [
        (edge, along_m, lane.getShape()[k])
        for edge in road.net.getEdges(withInternal=False)
        for lane in edge.getLanes()[:1]
        if is_footway(lane) and lane.getLength() > 1
        for k, along_m in ((0, 0.1), (-1, lane.getLength() - 0.1))
    ]
    ends = _outermost(road, ends, [xy for *_, xy in ends])
    return [
        Route(1.0, {"from": a.getID(), "to": b.getID(), "arrivalPos": f"{to_m:.2f}"}, from_m)
        for (a, from_m, a_xy), (b, to_m, b_xy) in itertools.permutations(ends, 2)
        if joined.connected(a.getID(), b.getID())
        and np.hypot(*np.subtract(a_xy, b_xy)) > 40
        # Between the two sides of one road, SUMO can take the wrong end and jump.
        and not _is_reverse(a, b)
    ]


def _lanes(edge: Any, vehicle_class: str) -> int:
    return sum(lane.allows(vehicle_class) for lane in edge.getLanes())


def _is_reverse(a: Any, b: Any) -> bool:
    return a.getFromNode() is b.getToNode() and a.getToNode() is b.getFromNode()


def _outermost(road: Road, gates: list[Any], places_m: list[Any]) -> list[Any]:
    """The gates far from the centre, so that nobody appears or vanishes beside a sensor."""
    if not gates:
        return []
    distances_m = np.linalg.norm(np.array(places_m) - road.centre_m, axis=1)
    far = np.flatnonzero(distances_m >= min(2 * _NEAR_CENTRE_M, 0.4 * distances_m.max()))
    spread = np.linspace(0, len(far) - 1, min(len(far), _MOST_GATES)).round().astype(int)
    return [gates[k] for k in far[spread]]
