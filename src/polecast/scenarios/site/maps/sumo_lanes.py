"""The lanes and markings of a SUMO network, and its main junction."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from polecast.scenarios.site.lanes import (
    Lane,
    LaneKind,
    LaneMap,
    Marking,
    beyond_end,
    polygon,
    strip,
)
from polecast.scenarios.site.networks import is_driven, is_footway

_URBAN_SPEED_MPS = 20.0
_INLAND_M = 40.0


def lanes_of(net: Any, drive_on: str | None) -> LaneMap:
    lanes = []
    for edge in net.getEdges():
        for lane in edge.getLanes():
            line_m, width_m, function = _line_m(lane), lane.getWidth(), edge.getFunction()
            if function == "walkingarea":
                lanes.append(Lane("footway", line_m, 0, polygon(line_m), is_area=True))
            elif function != "crossing" and (kind := _kind(lane)):
                is_urban = kind in ("traffic", "cycle") and lane.getSpeed() <= _URBAN_SPEED_MPS
                outline, inside = strip(line_m, width_m), bool(function)
                lanes.append(Lane(kind, line_m, width_m, outline, is_urban and not inside, inside))
    for node in net.getNodes():
        if len(points_m := np.reshape(node.getShape3D() or (), (-1, 3))) > 2:
            lanes.append(Lane("area", points_m, 0, polygon(points_m), False, True, True))
    return LaneMap(lanes, list(_markings(net, drive_on)), _beyond_dead_ends(net))


def _line_m(lane: Any) -> np.ndarray:
    points = lane.getShape3D()
    return np.array(points if len(points) > 1 else points * 2, dtype=float)


def _kind(lane: Any) -> LaneKind | None:
    if is_footway(lane):
        return "footway"
    if is_driven(lane):
        return "traffic" if lane.allows("passenger") else "cycle"
    return "shoulder" if lane.allows("emergency") else None


def _markings(net: Any, drive_on: str | None) -> Iterator[Marking]:
    inward = -1 if drive_on == "left" else 1  # lanes are counted from the kerb
    for edge in net.getEdges():
        if edge.getFunction() == "crossing":
            yield Marking(_line_m(edge.getLane(0)), edge.getLane(0).getWidth() - 0.6, 0.5, 0.5)
        if edge.getFunction():
            continue
        lanes = [lane for lane in edge.getLanes() if is_driven(lane) and not is_footway(lane)]
        for k, lane in enumerate(lanes):
            line_m, half_m = _line_m(lane), lane.getWidth() / 2
            line = shapely.LineString(line_m)
            between_cars = k + 1 < len(lanes) and lane.allows("passenger")
            yield from _beside(line, inward * (half_m - 0.1), 6.0 if between_cars else 0.0)
            if k == 0:
                yield from _beside(line, inward * (0.25 - half_m), 0.0)
            if edge.getToNode().getType().startswith("traffic_light") and line.length > 1:
                ends = shapely.line_interpolate_point(line, [line.length - 0.5, line.length - 0.1])
                yield Marking(shapely.get_coordinates(ends, include_z=True), 2 * half_m, 0.4)


def _beside(line: Any, left_m: float, gap_m: float) -> Iterator[Marking]:
    for part in shapely.get_parts(line.offset_curve(left_m)):
        if len(xy_m := shapely.get_coordinates(part)) > 1:
            on_lane = line.interpolate(line.project(shapely.points(xy_m)))
            yield Marking(np.column_stack([xy_m, shapely.get_z(on_lane)]), gap_m=gap_m)


def _beyond_dead_ends(net: Any) -> Any:
    return shapely.union_all(
        [
            beyond_end(_line_m(lane)[::step], lane.getWidth())
            for edge in net.getEdges(withInternal=False)
            for lane in edge.getLanes()
            for node, step in ((edge.getToNode(), 1), (edge.getFromNode(), -1))
            if node.getType() == "dead_end" and _kind(lane) in ("traffic", "cycle", "shoulder")
        ]
    )


def main_junction_m(net: Any) -> np.ndarray:
    """The junction with the most driving lanes; of equals, the one nearest the middle.

    Where no three roads meet, a bend or a road's halfway point stands in.
    """
    nodes_m = np.array([node.getCoord() for node in net.getNodes()])
    middle_m, longer_axis = nodes_m.mean(axis=0), np.ptp(nodes_m, axis=0).argmax()

    def rank(node: Any) -> tuple[bool, bool, int, float]:
        edges = [e for e in node.getIncoming() + node.getOutgoing() if e.allows("passenger")]
        edges = [edge for edge in edges if not edge.getFunction()]
        ends = {end for edge in edges for end in (edge.getFromNode(), edge.getToNode())}
        lanes = sum(lane.allows("passenger") for edge in edges for lane in edge.getLanes())
        # At the edge of the map, traffic would appear and vanish beside the pole.
        offsets_m = (nodes_m - node.getCoord())[:, longer_axis]
        is_inland = min(offsets_m.max(), -offsets_m.min()) > _INLAND_M
        return (
            len(ends - {node}) > 2,
            is_inland,
            lanes,
            -float(np.linalg.norm(node.getCoord() - middle_m)),
        )

    junctions = [node for node in net.getNodes() if len(node.getNeighboringNodes()) > 1]
    if junctions:
        return np.array(max(junctions, key=rank).getCoord())
    longest = max(net.getEdges(withInternal=False), key=lambda edge: edge.getLength())
    halfway = shapely.LineString(longest.getShape()).interpolate(0.5, normalized=True)
    return np.array(halfway.coords[0])
