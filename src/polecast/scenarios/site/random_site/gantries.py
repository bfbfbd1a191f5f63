"""Finds where the gantries of a random site stand."""

from dataclasses import dataclass

import numpy as np
import shapely

from polecast.scenarios.seeds import stream
from polecast.scenarios.site.random_site.design import Arm, Design
from polecast.scenarios.site.road import Road


@dataclass(frozen=True, eq=False)
class Gantry:
    """A beam across one arm."""

    feet_m: np.ndarray  # (2, 2)
    height_m: float
    outward: np.ndarray  # (2,) the arm's direction


def mouth_m(road: Road, arm: Arm) -> float:
    """Return how far from the centre an arm leaves the junction."""
    areas = [lane.outline for lane in road.lane_map.lanes if lane.kind == "area"]
    corners = shapely.get_coordinates(areas) @ (1, 1j) * np.exp(-1j * arm.yaw_rad)
    is_near = (np.abs(corners) < 100) & (np.abs(corners.imag) < arm.kerb_m(0) + 7)
    return float(corners.real[is_near].max(initial=5))


def find_gantries(design: Design, road: Road) -> list[Gantry]:
    """Return a gantry for each arm that has one, if its feet are clear of lanes and footways."""
    rng, gantries = stream(design.seed, "gantries"), []
    for arm in (arm for arm in design.arms if arm.gantry_height_m):
        along_m = mouth_m(road, arm) + rng.uniform(1, 25)
        aside_m = arm.kerb_m(0) + arm.verge_m + arm.footway_m + 1
        feet = [shapely.LineString(arm.line_m(k * aside_m)).interpolate(along_m) for k in (1, -1)]
        if not shapely.dwithin([[road.carriageway], [road.footway]], feet, 0.4).any():
            outward = np.array([np.cos(arm.yaw_rad), np.sin(arm.yaw_rad)])
            gantries.append(Gantry(shapely.get_coordinates(feet), arm.gantry_height_m, outward))
    return gantries
