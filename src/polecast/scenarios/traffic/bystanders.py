"""Adds groups who stand on the pavements to SUMO's generated traffic."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import shapely

from polecast.scenarios.actors import Body
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.build import StaticSite
from polecast.scenarios.traffic.demand import mix_of
from polecast.scenarios.traffic.fcd_steps import FcdRow
from polecast.scenarios.traffic.foot_traffic import FootTraffic
from polecast.scenarios.traffic.obstacles import Obstacles
from polecast.scenarios.traffic.pedestrian_groups import has_groups
from polecast.scenarios.traffic.placement import Mix
from polecast.scenarios.traffic.routes import unit_spots_m
from polecast.scenarios.traffic.settings import SamplerSettings

_REACH_M = 80.0
_PER_HOUR_FOR_A_GROUP = 150
_MOST_GROUPS = 20
_ATTEMPTS = 400
_APART_M = 4.0
_FROM_KERB_M = 1.5  # leaves room for those who pass, and for a bus's overhang


def bystanders(
    scenario: Scenario, site: StaticSite, shapes: ShapeLibrary, ids: Iterator[int]
) -> dict[FcdRow, Body]:
    """Return people who stand for the whole run, each with its row in the form of SUMO's output.

    They join SUMO's rows in every step, so that they and those who walk past step aside.
    """
    if not has_groups(scenario) or site.road is None:
        return {}
    traffic, rng = scenario.traffic, stream(scenario.seed, "bystanders")
    mix = Mix(mix_of("pedestrian", traffic, shapes), shapes, SamplerSettings())
    wanted = min(rng.poisson(traffic.pedestrians_per_hour / _PER_HOUR_FOR_A_GROUP), _MOST_GROUPS)
    units_m = unit_spots_m(scenario)
    places, obstacles = (
        FootTraffic(site.road, units_m, _REACH_M),
        Obstacles(site, units_m, _REACH_M),
    )
    people, taken = {}, list[complex]()
    for group in places.standing_groups(_ATTEMPTS if mix else 0, rng):
        if len(taken) == wanted:
            break
        xy_m = np.array([person.xy_m for person in group])
        points = shapely.points(xy_m.real, xy_m.imag)
        if (
            len(group) < 2
            or not shapely.contains(site.road.pavement, points).all()
            or shapely.dwithin(site.road.carriageway, points, _FROM_KERB_M).any()
            or obstacles.touch(xy_m).any()
            or any(abs(other_m - xy_m.mean()) < _APART_M for other_m in taken)
        ):
            continue
        taken.append(xy_m.mean())
        for person in group:
            body = replace(mix.draw(rng)[0][0], id=next(ids))
            front_m = person.xy_m + np.exp(1j * person.yaw_rad) * body.size_m[0] / 2
            angle_deg = 90 - np.degrees(person.yaw_rad)
            row = FcdRow(str(body.id), front_m.real, front_m.imag, angle_deg, 0.0, person.map_z_m)
            people[row] = body
    return people
