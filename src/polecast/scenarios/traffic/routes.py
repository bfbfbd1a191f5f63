"""Routes that pass the site's centre and its units, and begin and end far from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.road import Road
from polecast.scenarios.traffic.graph import GraphLink, links_for, shortest_paths
from polecast.scenarios.traffic.junction import Movement, distances_m, movements, whole_junction

# The roads at a spot are the nearest one and those up to this much further away.
_AROUND_M = 25.0
# A spot this close to another has the same traffic.
_SAME_SPOT_M = 30.0
# Road users should come and go at least this far from every spot, where the network allows it.
_FAR_M = 150.0
# Routes that end nearer than the first distance are left out, and than the second, are rare.
_TOO_NEAR_M, _NEAR_M = 45.0, 100.0
# Longer roads are joined and left this far out, so that their traffic is there by frame 0.
_FURTHEST_DRIVE_M, _FURTHEST_WALK_M = 400.0, 200.0
_SAMPLE_M = 5.0
# At a crossroads, one vehicle in seven then turns left, and one in seven right.
_STRAIGHT_WEIGHT = 5


@dataclass(frozen=True)
class Route:
    weight: float
    edges: tuple[str, ...]
    start_m: float | None  # on the first edge; None is its beginning
    end_m: float | None  # on the last edge; None is its end
    line: Any
    lead_m: float  # from its start to the spot that it is there to pass
    clearance_m: float  # of its nearer end from any spot


def unit_spots_m(scenario: Scenario) -> np.ndarray:
    """(N, 2) where the units stand, or stood before `place` moved them."""
    return np.array(scenario.site.keep_clear_m or [unit.position_m for unit in scenario.units])


class Router:
    """Finds the routes of one of SUMO's vehicle classes."""

    def __init__(self, road: Road, units_m: np.ndarray, sumo_class: str) -> None:
        self._net, self._walks = road.net, sumo_class == "pedestrian"
        self._spots_m = np.vstack([road.centre_m, units_m])
        self._spots = shapely.multipoints(self._spots_m)
        self.links = links_for(road.net, sumo_class)

    def routes(self) -> list[Route]:
        """One for each movement at each spot. Wide and straight ones weigh more."""
        routes: dict[object, Route] = {}
        done_m: list[np.ndarray] = []
        for spot_m in self._spots_m if self.links else ():
            if all(np.linalg.norm(spot_m - other_m) > _SAME_SPOT_M for other_m in done_m):
                done_m.append(spot_m)
                for route in self._routes_past(spot_m):
                    routes.setdefault((route.edges, route.start_m, route.end_m), route)
        return list(routes.values())

    def _routes_past(self, spot_m: np.ndarray) -> list[Route]:
        away_m = distances_m(self.links, spot_m)
        reach_m = away_m.min() + _AROUND_M
        close = [link for link, m in zip(self.links, away_m, strict=True) if m <= reach_m]
        ends = {node for link in close for node in (link.start, link.end)}
        nodes = whole_junction(
            self._net, [n for n in ends if np.linalg.norm(n.getCoord() - spot_m) <= reach_m]
        )
        links = [link for link in self.links if link in close or {link.start, link.end} & nodes]
        found = movements(links, nodes)
        found = [movement for movement in found if movement.turn != "u-turn"] or found
        # A ring with no road in or out has no movements.
        found = found or [Movement([link]) for link in close]
        routes = [self.route(movement, links, spot_m) for movement in found]
        best_m = max(route.clearance_m for route in routes)
        return [
            route if route.clearance_m >= min(_NEAR_M, 0.4 * best_m) else _rare(route)
            for route in routes
            if route.clearance_m >= min(_TOO_NEAR_M, 0.4 * best_m)
        ]

    def route(self, movement: Movement, at_spot: list[GraphLink], spot_m: np.ndarray) -> Route:
        """The movement, with roads before and after it that do not come back to the spot."""
        first, last = movement.links[0], movement.links[-1]
        before = self._lead(first, set(at_spot), backward=True)
        after = self._lead(last, {*at_spot, *before}, backward=False)
        path = [*before[::-1], *movement.links, *after]
        weight = len(first.lanes) * len(last.lanes)
        weight *= _STRAIGHT_WEIGHT if movement.turn == "straight" else 1
        return self._trimmed(path, spot_m, 1 if self._walks else weight)

    def _lead(self, link: GraphLink, avoided: set[GraphLink], *, backward: bool) -> list[GraphLink]:
        """The shortest path onward from `link` that gets far away, or else the furthest."""
        best, best_m = [link], -1.0
        for path in shortest_paths(link, lambda other: other not in avoided, backward=backward):
            end = shapely.Point(path[-1].points_m[0 if backward else -1])
            if (away_m := self._spots.distance(end)) > best_m:
                best, best_m = path, away_m
            if best_m >= _FAR_M:
                break
        return best[1:]

    def _trimmed(self, path: list[GraphLink], spot_m: np.ndarray, weight: float) -> Route:
        samples = [
            (k, along_m)
            for k, link in enumerate(path)
            for along_m in np.linspace(0, link.line.length, int(link.line.length / _SAMPLE_M) + 2)
        ]
        points = shapely.line_interpolate_point(
            [path[k].line for k, _ in samples], [along_m for _, along_m in samples]
        )
        away_m = shapely.distance(points, self._spots)
        nearest = int(shapely.distance(points, shapely.Point(spot_m)).argmin())
        furthest_m = away_m[nearest] + (_FURTHEST_WALK_M if self._walks else _FURTHEST_DRIVE_M)
        beyond = np.flatnonzero(away_m > furthest_m)
        a = beyond[beyond < nearest].max(initial=0)
        b = beyond[beyond > nearest].min(initial=len(samples) - 1)
        (first, start_m), (last, end_m) = samples[a], samples[b]
        xy_m = shapely.get_coordinates(points)
        return Route(
            weight,
            tuple(link.edge.getID() for link in path[first : last + 1]),
            path[first].position_m(start_m) if self._walks or start_m else None,
            path[last].position_m(end_m) if self._walks or b < len(samples) - 1 else None,
            shapely.LineString(xy_m[a : b + 1]),
            float(np.linalg.norm(np.diff(xy_m[a : nearest + 1], axis=0), axis=1).sum()),
            float(min(away_m[a], away_m[b])),
        )


def _rare(route: Route) -> Route:
    return replace(route, weight=route.weight / 4)
