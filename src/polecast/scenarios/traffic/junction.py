"""The movements through a junction, a roundabout or a stretch of road."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from polecast.core.geometry.pose import wrap_angle
from polecast.scenarios.traffic.graph import GraphLink, shortest_paths

# Nodes with less road than this between them are parts of one junction.
_SAME_JUNCTION_M = 12.0
# A road's heading is taken over this length, so that the flare at its mouth counts for little.
_HEADING_OVER_M = 30.0
_STRAIGHT_DEG, _U_TURN_DEG = 40.0, 155.0


@dataclass(frozen=True)
class Movement:
    """From one approach to one exit. On a plain road, these are the same link."""

    links: list[GraphLink]

    @property
    def heading_rad(self) -> float:
        """Of the traffic as it arrives."""
        return _heading_rad(self.links[0].line.reverse()) + np.pi

    @property
    def turn_deg(self) -> float:
        """Positive to the left."""
        if len(self.links) == 1:
            return 0.0
        return float(np.degrees(wrap_angle(_heading_rad(self.links[-1].line) - self.heading_rad)))

    @property
    def turn(self) -> str:
        if abs(self.turn_deg) < _STRAIGHT_DEG:
            return "straight"
        if abs(self.turn_deg) > _U_TURN_DEG or self.links[0].is_reverse_of(self.links[-1]):
            return "u-turn"
        return "left" if self.turn_deg > 0 else "right"


def _heading_rad(line: Any) -> float:
    dx, dy = np.subtract(line.interpolate(_HEADING_OVER_M).coords[0], line.coords[0])
    return float(np.arctan2(dy, dx))


def is_junction(node: Any) -> bool:
    """Whether three or more roads for vehicles meet here."""
    edges = [e for e in node.getIncoming() + node.getOutgoing() if not e.getFunction()]
    roads = [edge for edge in edges if edge.allows("passenger") or edge.allows("bus")]
    return len({n for e in roads for n in (e.getFromNode(), e.getToNode())} - {node}) > 2


def whole_junction(net: Any, nodes: Iterable[Any]) -> set[Any]:
    """These nodes, with the rest of any roundabout or divided junction that they belong to."""
    whole = set(nodes)
    for ring in net.getRoundabouts():
        members = {net.getNode(name) for name in ring.getNodes() if net.hasNode(name)}
        whole |= members if members & whole else set()
    for _ in range(2):  # a divided junction's far corner is two roads away
        for edge in net.getEdges(withInternal=False):
            ends = {edge.getFromNode(), edge.getToNode()}
            if ends & whole and edge.getLength() < _SAME_JUNCTION_M and all(map(is_junction, ends)):
                whole |= ends
    return whole


def movements(links: list[GraphLink], nodes: set[Any]) -> list[Movement]:
    """Every movement along these links, from outside `nodes` to outside them."""
    usable = set(links)
    return [
        Movement(path)
        for first in links
        if first.start not in nodes or not first.before
        for path in shortest_paths(first, lambda link: link in usable and link.start in nodes)
        if path[-1].end not in nodes or not path[-1].after
    ]


def distances_m(links: list[GraphLink], spot_m: np.ndarray) -> np.ndarray:
    """(N,) from the spot to each link, or to the middle of a junction at its end."""
    spot = shapely.Point(spot_m)
    nodes = shapely.multipoints([[link.start.getCoord(), link.end.getCoord()] for link in links])
    lines = [link.line for link in links]
    return np.minimum(shapely.distance(lines, spot), shapely.distance(nodes, spot))
