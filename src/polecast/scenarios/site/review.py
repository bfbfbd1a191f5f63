"""Warns about site settings that would otherwise give a wrong result silently."""

import logging
from collections.abc import Iterator

import numpy as np
import shapely

from polecast.core.names import counted
from polecast.scenarios.mesh import Mesh
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.ground import Ground, site_centre_m
from polecast.scenarios.site.levels import LanePoints, split_levels
from polecast.scenarios.site.maps.features import Feature
from polecast.scenarios.site.road import Road
from polecast.scenarios.site.terrain.surface import MeshSurface

log = logging.getLogger(__name__)
NOTICEABLE_M = 0.3
# Under this share of the places, a mesh above them is a gantry or a tree, and not their ground.
_MAX_OVERHEAD_SHARE = 0.25


def review_site(scenario: Scenario, ground: Ground, features: list[Feature]) -> None:
    """Log warnings about the terrain, map and units. `features` are the map features built."""
    site, road = scenario.site, ground.road
    messages = list(ground.notes)
    if road and road.map_file:
        notes = [*road.map_file.notes, *_dropped_heights(scenario, road), *_guessed(features)]
        messages += [f"{site.network}: {note}" for note in notes]
    if road and (site.network or site.is_random):
        messages += _misplaced_units(scenario, road, features)
    for message in messages:
        log.warning("%s", message)


def relief_m(road: Road, radius_m: float) -> float:
    """Return the range of the road network's heights within the site."""
    xyz_m = LanePoints.of(road.lane_map.lanes).xyz_m
    z_m = xyz_m[np.linalg.norm(xyz_m[:, :2] - road.centre_m, axis=1) <= radius_m, 2]
    return float(np.ptp(z_m)) if len(z_m) else 0.0


def _dropped_heights(scenario: Scenario, road: Road) -> Iterator[str]:
    site = scenario.site
    span_m = relief_m(road, site.radius_m)
    if site.terrain is None and span_m > NOTICEABLE_M:
        yield (
            f"its roads' heights, which differ by {span_m:.1f} m here, are dropped. Set "
            "site.terrain to network to use them, or to flat to accept this."
        )
    elif site.terrain == "network" and not span_m:
        yield "its roads have no differences in height here, so the ground is level."
    elif site.terrain == "network" and road.map_file and road.map_file.has_layers_only:
        yield "it has no heights, so bridges and tunnels are put 6 m apart by their layer tags."
    elif site.terrain not in (None, "flat", "network") and len(split_levels(road.lane_map)) > 1:
        yield "its bridges become level crossings. Set site.terrain to network to keep them."


def _guessed(features: list[Feature]) -> Iterator[str]:
    buildings = [feature for feature in features if feature.kind == "building"]
    if guessed := sum(not building.is_height_given for building in buildings):
        yield (
            f"the height of {guessed} of {counted(len(buildings), 'building')} is guessed. "
            "To set one, give it a height or building:levels tag."
        )


def _misplaced_units(scenario: Scenario, road: Road, features: list[Feature]) -> Iterator[str]:
    solid = [f.shape for f in features if f.kind == "building" and not f.base_m]
    tops_m = np.array([f.height_m for f in features if f.kind == "building" and not f.base_m])
    advice = "`polecast view` draws the site's plan."
    for unit in scenario.units:
        spot, lowest_m = shapely.Point(unit.position_m), min(s.height_m for s in unit.sensors)
        if unit.foot_z_m is None and (tops_m[shapely.contains(solid, spot)] > lowest_m).any():
            yield f"the unit '{unit.name}' stands inside a building. {advice}"
        elif unit.pole_height_m != 0 and road.carriageway.contains(spot):
            yield f"the pole of '{unit.name}' stands in the carriageway. {advice}"
        elif (away_m := spot.distance(shapely.Point(road.centre_m))) > scenario.site.radius_m:
            yield (
                f"the unit '{unit.name}' is {away_m:.0f} m from the site's centre, where roads "
                "are left out. Remove site.centre_m, or raise site.radius_m."
            )


def review_ground_contact(
    scenario: Scenario, ground: Ground, meshes: Mesh, tracks_m: np.ndarray
) -> None:
    """Warn where road users would float or sink. `tracks_m` is (N, 2) points on key-pose tracks."""
    site, land = scenario.site, ground.surfaces[0]
    xy_m = tracks_m
    if ground.road:
        xy_m = np.vstack([xy_m, LanePoints.of(ground.road.lane_map.lanes, 5.0).xyz_m[:, :2]])
    xy_m = xy_m[np.linalg.norm(xy_m - site_centre_m(scenario), axis=1) < site.radius_m]
    if not len(xy_m):
        return
    if land is not None and (outside := (~land.covers(xy_m)).mean()) > 0.01:
        log.warning(
            "site.terrain does not reach under %.0f%% of the places where road users go. They "
            "keep the height of its edge there. Give a larger one, or lower site.radius_m.",
            100 * outside,
        )
    if site.terrain in ("meshes", "flat") or not len(meshes.faces):
        return
    surface = MeshSurface(meshes, site_centre_m(scenario))
    xy_m, count = xy_m[surface.covers(xy_m)], len(xy_m)
    ground_z_m = ground.z_m(xy_m)
    above_m = ground_z_m - surface.z_m(xy_m, ground_z_m)
    if (np.abs(above_m) > NOTICEABLE_M).sum() > _MAX_OVERHEAD_SHARE * count:
        log.warning(
            "road users would stand from %+.1f to %+.1f m above the ground of site.meshes. Set "
            "site.terrain to meshes to stand them on it.",
            above_m.min(),
            above_m.max(),
        )
