"""Builds a scenario's static world as one mesh."""

from dataclasses import dataclass

import numpy as np

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, block, merge, rod
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.site.ground import Ground, build_ground, site_centre_m, site_meshes
from polecast.scenarios.site.mapped import features_on_site, mapped_scenery
from polecast.scenarios.site.maps.features import Feature
from polecast.scenarios.site.random_site.clutter import random_scenery
from polecast.scenarios.site.random_site.design import draw_design
from polecast.scenarios.site.review import review_site
from polecast.scenarios.site.road import Road
from polecast.scenarios.site.scenery import Scenery, invent_scenery
from polecast.scenarios.site.surfaces import ground_mesh
from polecast.scenarios.units import Unit

_BRACKET_M = 0.35
_UNDER_SENSOR_M = 0.12


@dataclass(frozen=True, eq=False)
class StaticSite:
    mesh: Mesh  # in the world frame, without the units' bodies
    ground: Ground
    features: list[Feature]  # what was built from the map
    invented: Scenery
    meshes: Mesh  # from `site.meshes`

    @property
    def road(self) -> Road | None:
        return self.ground.road


def build_site(scenario: Scenario) -> StaticSite:
    """Build the ground, roads and scenery, add the user's meshes, and log any warnings."""
    site, ground = scenario.site, build_ground(scenario)
    road, meshes = ground.road, site_meshes(site)
    parts = [ground_mesh(ground, site_centre_m(scenario))] if site.ground else []
    features, invented = [], Scenery()
    # When a user gives both roads and meshes, the meshes are taken to be the scenery.
    wants_scenery = not (site.network and site.meshes) if site.scenery is None else site.scenery
    if road and wants_scenery:
        features = features_on_site(road, site.radius_m)
        parts.append(mapped_scenery(road, site.radius_m, ground.surfaces[0]))
        if site.scenery or not features:
            poles_m = np.array(site.keep_clear_m or [unit.position_m for unit in scenario.units])
            if site.is_random:
                design = draw_design(scenario.site_seed)
                invented = random_scenery(
                    design, ground, site.radius_m, poles_m, is_wide=site.has_wide_variety
                )
            else:
                rng = stream(scenario.site_seed, "scenery")
                invented = invent_scenery(ground, features, site.radius_m, poles_m, rng)
    review_site(scenario, ground, features)
    return StaticSite(merge([*parts, invented.mesh, meshes]), ground, features, invented, meshes)


def unit_body(unit: Unit) -> Mesh:
    """A pole a bracket's length behind the first sensor, with a cabinet on its back."""
    top_m = unit.pole_height_m
    if top_m is None:
        top_m = max(sensor.height_m for sensor in unit.sensors) - _UNDER_SENSOR_M
    if top_m <= 0:
        return merge([])
    parts = [rod((0, 0, 0), (0, 0, top_m), (0.09, 0.06), Material.METAL, sides=12)]
    if top_m > 3:
        parts.append(block((-0.35, -0.08), (-0.2, 0.2), (2.2, 2.8), Material.METAL))
    yaw_rad = np.radians(unit.sensors[0].yaw_deg)
    foot_m = unit.foot_m - _BRACKET_M * np.array([np.cos(yaw_rad), np.sin(yaw_rad), 0])
    return merge(parts).placed(foot_m, yaw_rad)
