"""A scenario's static world, as one mesh."""

from dataclasses import dataclass

import numpy as np

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, block, merge, rod
from polecast.scenarios.mesh_files import read_mesh
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.site.ground import Ground
from polecast.scenarios.site.road import Road, build_road
from polecast.scenarios.site.scenery import build_scenery
from polecast.scenarios.site.surfaces import plane, road_surfaces
from polecast.scenarios.units import Unit

_BRACKET_M = 0.35
_UNDER_SENSOR_M = 0.12


@dataclass(frozen=True, eq=False)
class StaticSite:
    mesh: Mesh  # in the world frame, without the units' bodies
    road: Road | None
    ground: Ground
    parking: list[tuple[float, float, float]]  # x, y and yaw of each parked car


def build_site(scenario: Scenario) -> StaticSite:
    site, road = scenario.site, build_road(scenario)
    poles_m = np.array(
        site.keep_clear_m or [unit.position_m for unit in scenario.units], dtype=float
    )
    parts, parking = [], []
    if site.ground:
        parts.append(road_surfaces(road) if road else plane(poles_m.mean(axis=0)))
    # Someone who brings both roads and meshes has brought their own scenery.
    wants_scenery = not (site.network and site.meshes) if site.scenery is None else site.scenery
    if road and wants_scenery:
        seed = scenario.seed if site.scenery_seed is None else site.scenery_seed
        scenery = build_scenery(road, site.radius_m, poles_m, stream(seed, "scenery"))
        parts.append(scenery.mesh)
        parking = scenery.parking if site.parked_cars else []
    for spec in site.meshes:
        mesh = read_mesh(
            spec.path, spec.up, Material[spec.material.upper()] if spec.material else None
        )
        parts.append(mesh.placed((*spec.position_m, 0)[:3], np.radians(spec.yaw_deg), spec.scale))
    return StaticSite(merge(parts), road, Ground(road), parking)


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
    foot_m = unit.position_m - _BRACKET_M * np.array([np.cos(yaw_rad), np.sin(yaw_rad)])
    return merge(parts).placed((*foot_m, 0), yaw_rad)
