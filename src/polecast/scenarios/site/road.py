"""A road network and its outlines on the ground."""

import functools
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from polecast.core.errors import PolecastError
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site import layouts, networks

KERB_M = 0.12
PAVEMENT_M = 4.0
# Poles stand at the back of the pavement, clear of where people walk.
POLE_SETBACK_M = 3.4
_URBAN_SPEED_MPS = 20.0


@dataclass(frozen=True, eq=False)
class Road:
    network_xml: bytes
    whole_xml: bytes  # before it was cropped to the site
    net: Any  # the cropped network, read by sumolib
    centre_m: np.ndarray  # (2,)
    carriageway: Any  # shapely outlines, in the world frame
    footway: Any  # where SUMO's pedestrians walk
    pavement: Any  # everything raised by a kerb
    exits: Any  # beyond the ends of roads, where nothing should stand

    def verge(self, setback_m: float, spacing_m: float) -> Iterator[tuple[np.ndarray, float]]:
        """Spots this far from the carriageway's edge, each with the yaw that faces the road."""
        outline = shapely.orient_polygons(self.carriageway.buffer(setback_m))
        for ring in shapely.get_rings(shapely.get_parts(outline)):
            along = np.arange(spacing_m / 2, ring.length, spacing_m)
            here, ahead = (
                shapely.get_coordinates(shapely.line_interpolate_point(ring, along + step))
                for step in (0, 0.2)
            )
            for xy, (dx, dy) in zip(here, ahead - here, strict=True):
                yield xy, float(np.arctan2(dx, -dy))


def is_driven(lane: Any) -> bool:
    return any(lane.allows(kind) for kind in ("passenger", "bus", "truck", "bicycle"))


def is_footway(lane: Any) -> bool:
    return lane.allows("pedestrian") and not lane.allows("passenger")


def lane_line(lane: Any) -> Any:
    points = lane.getShape()
    return shapely.LineString(points if len(points) > 1 else points * 2)


def build_road(scenario: Scenario) -> Road | None:
    site = scenario.site
    if site.network is None:
        return _built_in_road(site.layout, site.drive_on or "right") if site.has_road else None
    centre_m = np.array(site.centre_m or np.mean([u.position_m for u in scenario.units], axis=0))
    return _user_road(site.network, centre_m, site.radius_m)


@functools.cache
def _built_in_road(layout: str, drive_on: str) -> Road:
    network_xml = layouts.built_in_network(layout, drive_on)
    return _outline(network_xml, network_xml, np.zeros(2), layout)


def _user_road(path: Path, centre_m: np.ndarray | None, radius_m: float) -> Road:
    whole = networks.import_network(path)
    net = _read(whole, path)
    main_m = _main_junction_m(net)
    centre_m = main_m if centre_m is None else centre_m
    lines = [lane_line(edge.getLane(0)) for edge in net.getEdges(withInternal=False)]
    if shapely.distance(lines, shapely.Point(centre_m)).min() > radius_m:
        raise PolecastError(
            f"{path}: no road lies within site.radius_m of {centre_m.round(1).tolist()}. Units use "
            f"the network's coordinates, and its main junction is at {main_m.round(1).tolist()}."
        )
    return _outline(networks.cropped(whole, centre_m, radius_m, path), whole, centre_m, path)


def suggest_pole(path: Path) -> tuple[np.ndarray, np.ndarray, float]:
    """A road file's main junction, a spot for a pole beside it, and the yaw that faces it."""
    road = _user_road(path, None, 100.0)
    spots = np.array([xy for xy, _ in road.verge(POLE_SETBACK_M, 1.0)])
    pole_m = spots[np.linalg.norm(spots - road.centre_m, axis=1).argmin()]
    dx, dy = road.centre_m - pole_m
    return road.centre_m, pole_m, float(np.degrees(np.arctan2(dy, dx)))


def _read(network_xml: bytes, subject: object) -> Any:
    import sumolib

    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "road.net.xml")
        path.write_bytes(network_xml)
        try:
            net = sumolib.net.readNet(
                str(path), withInternal=True, withPedestrianConnections=True, lxml=False
            )
        except Exception as error:  # sumolib's parser raises whatever the damage leads it to
            raise PolecastError(
                f"{subject}: not a readable SUMO network ({error!r}). Save it again from netedit."
            ) from None
    if not any(is_driven(lane) for e in net.getEdges(withInternal=False) for lane in e.getLanes()):
        raise PolecastError(f"{subject}: has no roads for vehicles here. Export a larger area.")
    return net


def _main_junction_m(net: Any) -> np.ndarray:
    """The junction with the most driving lanes; of equals, the one nearest the middle.

    A plain road has none, so its halfway point stands in.
    """
    middle = np.mean([node.getCoord() for node in net.getNodes()], axis=0)

    def rank(node: Any) -> tuple[int, float]:
        edges = [e for e in node.getIncoming() + node.getOutgoing() if not e.getFunction()]
        lanes = sum(lane.allows("passenger") for edge in edges for lane in edge.getLanes())
        return lanes, -float(np.linalg.norm(node.getCoord() - middle))

    junctions = [node for node in net.getNodes() if len(node.getNeighboringNodes()) > 1]
    if junctions:
        return np.array(max(junctions, key=rank).getCoord())
    longest = max(net.getEdges(withInternal=False), key=lambda edge: edge.getLength())
    halfway = shapely.LineString(longest.getShape()).interpolate(0.5, normalized=True)
    return np.array(halfway.coords[0])


def _outline(network_xml: bytes, whole_xml: bytes, centre_m: np.ndarray, subject: object) -> Road:
    net = _read(network_xml, subject)
    driven, walked, urban = [], [], []
    for edge in net.getEdges():
        for lane in edge.getLanes():
            strip = lane_line(lane).buffer(lane.getWidth() / 2 + 0.02, cap_style="flat")
            if edge.getFunction() == "walkingarea":
                walked.append(_area(lane.getShape()))
            elif edge.getFunction() == "crossing":
                continue
            elif lane.allows("passenger") or (is_driven(lane) and not is_footway(lane)):
                driven.append(strip)
                if not edge.getFunction() and lane.getSpeed() <= _URBAN_SPEED_MPS:
                    urban.append(strip)
            elif is_footway(lane):
                walked.append(strip)
    lanes, footway = shapely.union_all(driven), shapely.union_all(walked)
    junctions = shapely.union_all([_area(node.getShape() or ()) for node in net.getNodes()])
    # Shrinking and growing again drops slivers; growing and shrinking closes cracks.
    open_junctions = (junctions - footway).buffer(-0.6).buffer(0.6) & lanes.buffer(3.0)
    carriageway = (lanes | open_junctions).buffer(0.6).buffer(-0.6).simplify(0.02)
    kerbside = carriageway.buffer(PAVEMENT_M) & shapely.union_all(urban).buffer(5 * PAVEMENT_M)
    pavement = (kerbside | footway.buffer(0.3)).simplify(0.02) - carriageway
    exits = _beyond_dead_ends(net)
    pavement = shapely.MultiPolygon([p for p in shapely.get_parts(pavement - exits) if p.area > 2])
    shapely.prepare([carriageway, footway, pavement, exits])
    return Road(network_xml, whole_xml, net, centre_m, carriageway, footway, pavement, exits)


def _area(points: Any) -> Any:
    return shapely.Polygon(points).buffer(0) if len(points) > 2 else shapely.Polygon()


def _beyond_dead_ends(net: Any) -> Any:
    mouths = []
    for edge in net.getEdges(withInternal=False):
        for lane in filter(is_driven, edge.getLanes()):
            points = np.array(lane.getShape())
            for node, (inner, end) in (
                (edge.getToNode(), points[-2:]),
                (edge.getFromNode(), points[1::-1]),
            ):
                if node.getType() == "dead_end" and (length := np.linalg.norm(end - inner)):
                    onward = shapely.LineString([end, end + (end - inner) / length * 15.0])
                    mouths.append(onward.buffer(lane.getWidth() / 2 + 0.1, cap_style="flat"))
    return shapely.union_all(mouths)
