"""Builds a site's roads and their outlines on the ground."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from polecast.core.errors import PolecastError
from polecast.scenarios.schema import Scenario, Site
from polecast.scenarios.site import layouts, networks
from polecast.scenarios.site.lanes import LaneMap
from polecast.scenarios.site.levels import split_levels
from polecast.scenarios.site.maps.files import MapFile, read_map
from polecast.scenarios.site.maps.sumo_lanes import lanes_of
from polecast.scenarios.site.random_site.design import draw_design
from polecast.scenarios.site.random_site.network import random_network, with_islands

KERB_M = 0.12
PAVEMENT_M = 4.0
# Poles stand at the back of the pavement, clear of where people walk.
POLE_SETBACK_M = 3.4


@dataclass(frozen=True, eq=False)
class Level:
    """The roads on the ground, or on one storey of bridges, as shapely outlines."""

    lane_map: LaneMap
    carriageway: Any
    footway: Any  # where people walk
    pavement: Any  # everything raised by a kerb

    @functools.cached_property
    def paved(self) -> Any:
        area = (self.carriageway | self.pavement).buffer(0.3, quad_segs=2)
        shapely.prepare(area)
        return area


@dataclass(frozen=True, eq=False)
class Road:
    centre_m: np.ndarray  # (2,)
    lane_map: LaneMap  # with the file's heights, whether or not the terrain uses them
    levels: list[Level]
    carriageway: Any  # these three are of all levels together
    footway: Any
    pavement: Any
    network_xml: bytes = b""  # for SUMO; a Lanelet2 map has none
    whole_xml: bytes = b""  # before it was cropped to the site
    net: Any = None  # the cropped network, read by sumolib
    map_file: MapFile | None = None
    drive_on: str | None = None

    @property
    def exits(self) -> Any:
        return self.lane_map.exits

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

    @functools.cached_property
    def buildings(self) -> Any:
        """The footprints of the buildings that the map holds."""
        features = self.map_file.features if self.map_file else []
        area = shapely.union_all([f.shape for f in features if f.kind == "building"])
        shapely.prepare(area)
        return area


def site_map(site: Site) -> MapFile | None:
    """Read the site's map file, if it has one."""
    return read_map(site.network, site.drive_on, site.origin_deg) if site.network else None


def build_road(scenario: Scenario) -> Road | None:
    """Return the roads of the scenario's layout or map, or None if the site has no roads."""
    site = scenario.site
    if site.is_random:
        return random_road(scenario.site_seed, site.drive_on or "right")
    if site.network is None:
        return _built_in_road(site.layout, site.drive_on or "right") if site.has_road else None
    centre_m = site.centre_m or np.mean([unit.position_m for unit in scenario.units], axis=0)
    has_heights = site.terrain == "network"
    return road_of_map(site_map(site), tuple(centre_m), site.radius_m, has_heights, site.network)


@functools.cache
def _built_in_road(layout: str, drive_on: str) -> Road:
    return _road_of_layout(layouts.built_in_network(layout, drive_on), layout, drive_on)


@functools.lru_cache(maxsize=4)
def random_road(seed: int, drive_on: str) -> Road:
    """Return the roads of the random site with this seed."""
    return _road_of_layout(random_network(draw_design(seed), drive_on), "random", drive_on)


def _road_of_layout(network_xml: bytes, layout: str, drive_on: str) -> Road:
    net = networks.read_network(network_xml, layout)
    lane_map = lanes_of(net, drive_on)
    lane_map = with_islands(lane_map) if layout == "random" else lane_map
    road = _outlined(lane_map, np.zeros(2), has_heights=False)
    return replace(road, network_xml=network_xml, whole_xml=network_xml, net=net, drive_on=drive_on)


@functools.lru_cache(maxsize=4)
def road_of_map(
    map_file: MapFile, centre_m: tuple[float, float], radius_m: float, has_heights: bool, path: Path
) -> Road:
    """The part of a map round a centre. Without `has_heights` it is laid flat."""
    centre, whole = np.array(centre_m, dtype=float), map_file.lane_map
    outlines = [lane.outline for lane in whole.lanes if lane.kind in ("traffic", "cycle")]
    if not shapely.dwithin(outlines, shapely.Point(centre), radius_m).any():
        raise PolecastError(
            f"{path}: no road lies within site.radius_m of {centre.round(1).tolist()}. Units use "
            "the network's coordinates, and its main junction is at "
            f"{map_file.main_junction_m.round(1).tolist()}. `polecast view` draws them."
        )
    square = shapely.box(*(centre - radius_m), *(centre + radius_m))
    if map_file.network_xml is None:
        lanes = [lane for lane in whole.lanes if square.intersects(lane.outline)]
        markings = [m for m in whole.markings if square.intersects(shapely.LineString(m.line_m))]
        road = _outlined(LaneMap(lanes, markings, whole.exits), centre, has_heights)
        return replace(road, map_file=map_file)
    cropped = networks.rebuilt(map_file.network_xml, [networks.crop_option(centre, radius_m)], path)
    net = networks.read_network(cropped, path)
    road = _outlined(lanes_of(net, map_file.drive_on), centre, has_heights)
    return replace(
        road,
        network_xml=cropped,
        whole_xml=map_file.network_xml,
        net=net,
        map_file=map_file,
        drive_on=map_file.drive_on,
    )


def _outlined(lane_map: LaneMap, centre_m: np.ndarray, has_heights: bool) -> Road:
    levels = [_level(part) for part in (split_levels(lane_map) if has_heights else [lane_map])]
    outlines = [
        functools.reduce(shapely.union, [getattr(level, name) for level in levels])
        for name in ("carriageway", "footway", "pavement")
    ]
    shapely.prepare([*outlines, lane_map.exits])
    return Road(centre_m, lane_map, levels, *outlines)


def _level(lane_map: LaneMap) -> Level:
    def union(*kinds: str) -> Any:
        return shapely.union_all([lane.outline for lane in lane_map.lanes if lane.kind in kinds])

    lanes, footway = union("traffic", "cycle", "shoulder"), union("footway")
    urban = shapely.union_all([lane.outline for lane in lane_map.lanes if lane.is_urban])
    # A morphological opening removes slivers, and a closing fills cracks.
    open_junctions = (union("area") - footway).buffer(-0.6).buffer(0.6) & lanes.buffer(3.0)
    carriageway = (lanes | open_junctions).buffer(0.6).buffer(-0.6).simplify(0.02)
    kerbside = carriageway.buffer(PAVEMENT_M) & urban.buffer(5 * PAVEMENT_M)
    pavement = (kerbside | footway.buffer(0.3)).simplify(0.02) - carriageway - lane_map.exits
    pavement = shapely.MultiPolygon([p for p in shapely.get_parts(pavement) if p.area > 2])
    shapely.prepare([carriageway, footway, pavement])
    return Level(lane_map, carriageway, footway, pavement)
