"""A network as one class of road user can travel it."""

import heapq
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely

from polecast.scenarios.site.networks import is_footway, lane_line

# In a network without walking areas, pavements count as joined where their ends are this close.
_JOINED_M = 2.0


@dataclass(eq=False)
class GraphLink:
    """An edge in one direction of travel. Pedestrians have two links for each edge."""

    edge: Any
    lanes: list[Any]  # those that this class may use
    is_forward: bool = True
    after: list["GraphLink"] = field(default_factory=list, repr=False)
    before: list["GraphLink"] = field(default_factory=list, repr=False)

    def __post_init__(self) -> None:
        step = 1 if self.is_forward else -1
        self.points_m = shapely.get_coordinates(lane_line(self.lanes[0]))[::step]
        self.line = shapely.LineString(self.points_m)
        self.start, self.end = (self.edge.getFromNode(), self.edge.getToNode())[::step]

    def position_m(self, along_m: float) -> float:
        """SUMO's position on the edge, whose stated length may differ from its shape's."""
        share = along_m / max(self.line.length, 1e-6)
        length_m = self.lanes[0].getLength()
        position_m = length_m * (share if self.is_forward else 1 - share)
        return max(0.0, min(max(position_m, 0.1), length_m - 0.1))

    def is_reverse_of(self, other: "GraphLink") -> bool:
        return self.start is other.end and self.end is other.start


def links_for(net: Any, sumo_class: str) -> list[GraphLink]:
    return _walking_links(net) if sumo_class == "pedestrian" else _driving_links(net, sumo_class)


def _driving_links(net: Any, sumo_class: str) -> list[GraphLink]:
    links = {
        edge: GraphLink(edge, lanes)
        for edge in net.getEdges(withInternal=False)
        if (lanes := [lane for lane in edge.getLanes() if lane.allows(sumo_class)])
    }
    for edge, link in links.items():
        for other, connections in edge.getAllowedOutgoing(sumo_class).items():
            if other in links and connections[0].getDirection().lower() != "t":  # no U-turns
                _join(link, links[other])
    return list(links.values())


def _walking_links(net: Any) -> list[GraphLink]:
    links = []
    for edge in net.getEdges(withInternal=False):
        # SUMO walks on one lane of an edge: the first that is for pedestrians alone, if any is.
        lanes = [lane for lane in edge.getLanes() if lane.allows("pedestrian")]
        lanes.sort(key=lambda lane: set(lane.getPermissions()) != {"pedestrian"})
        if lanes and is_footway(lanes[0]):
            links += [GraphLink(edge, lanes[:1]), GraphLink(edge, lanes[:1], is_forward=False)]
    # An edge's two ends, as (edge, whether it is the far end), joined by corners and crossings.
    # scipy's DisjointSet would do, but its import takes longer than a short run of SUMO.
    group_of = {end: {end} for end in itertools.product(net.getEdges(), (False, True))}

    def merge(one: tuple[Any, bool], other: tuple[Any, bool]) -> None:
        smaller, larger = sorted((group_of[one], group_of[other]), key=len)
        larger |= smaller
        group_of.update(dict.fromkeys(smaller, larger))

    for edge in net.getEdges():
        if edge.getFunction() in ("walkingarea", "crossing"):
            merge((edge, False), (edge, True))
        for other in edge.getOutgoing():
            if "walkingarea" in (edge.getFunction(), other.getFunction()):
                merge((edge, True), (other, False))
    has_areas = any(edge.getFunction() == "walkingarea" for edge in net.getEdges())
    leaving: dict[Any, list[GraphLink]] = {}
    for link in links:
        leaving.setdefault(link.start, []).append(link)
    for link in links:
        for other in leaving[link.end]:
            is_joined = (
                (other.edge, not other.is_forward) in group_of[link.edge, link.is_forward]
                if has_areas
                else np.linalg.norm(link.points_m[-1] - other.points_m[0]) < _JOINED_M
            )
            # Between the two sides of one road, SUMO can take the wrong end and jump.
            if is_joined and not link.is_reverse_of(other):
                _join(link, other)
    return links


def _join(first: GraphLink, second: GraphLink) -> None:
    first.after.append(second)
    second.before.append(first)


def shortest_paths(
    first: GraphLink, may_use: Callable[[GraphLink], bool], *, backward: bool = False
) -> Iterator[list[GraphLink]]:
    """The path from `first` to each link that it reaches, shortest first."""
    order = itertools.count()
    heap, done = [(0.0, next(order), [first])], set()
    while heap:
        length_m, _, path = heapq.heappop(heap)
        if (last := path[-1]) in done:
            continue
        done.add(last)
        yield path
        for link in filter(may_use, last.before if backward else last.after):
            more_m = link.line.length + link.line.distance(last.line)
            heapq.heappush(heap, (length_m + more_m, next(order), [*path, link]))
