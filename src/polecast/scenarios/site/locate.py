"""Converts the units' latitudes and longitudes to the world frame, and finds their ground."""

import numpy as np

from polecast.core.errors import PolecastError
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.ground import Ground, build_ground, site_georeference
from polecast.scenarios.units import Unit


def located(scenario: Scenario, source: object) -> Scenario:
    """Return the scenario with a `position_m` and a ground height for every unit."""
    site, units = scenario.site, scenario.units
    if first := next((unit for unit in units if unit.position_deg), None):
        is_bare = not (site.has_road or site.meshes) and all(unit.position_deg for unit in units)
        if is_bare and site.origin_deg is None:
            site = site.model_copy(update={"origin_deg": first.position_deg})
        georeference = site_georeference(site)
        if georeference is None:
            raise PolecastError(
                f"{source}: the unit '{first.name}' has a position_deg, but the site has no place "
                "on Earth. Give site.origin_deg, the latitude and longitude of the world's origin."
            )

        def in_metres(unit: Unit) -> Unit:
            if unit.position_deg is None:
                return unit
            xy_m = georeference.world_from_degrees(*unit.position_deg).round(3)
            if not (np.abs(xy_m) < 2e7).all():
                raise PolecastError(
                    f"{source}: the unit '{unit.name}' is far from the site. position_deg is "
                    "[latitude, longitude], in that order."
                )
            return unit.model_copy(
                update={"position_m": tuple(xy_m.tolist()), "position_deg": None}
            )

        scenario = scenario.model_copy(update={"site": site, "units": tuple(map(in_metres, units))})
    if site.is_flat:
        return scenario
    ground = build_ground(scenario)
    for unit in scenario.units:
        if not has_ground(unit, ground):
            raise PolecastError(
                f"{source}: site.terrain has no ground under the unit '{unit.name}', at "
                f"{list(unit.position_m)}. Move the unit, or give it a foot_z_m."
            )
    units = tuple(on_ground(unit, ground) for unit in scenario.units)
    return scenario.model_copy(update={"units": units})


def has_ground(unit: Unit, ground: Ground) -> bool:
    """Return whether the terrain reaches under the unit, or the unit needs no terrain."""
    land = ground.surfaces[0]
    return land is None or unit.foot_z_m is not None or land.covers(np.array([unit.position_m]))[0]


def on_ground(unit: Unit, ground: Ground) -> Unit:
    """Return the unit on the ground. On a flat site, heights count from the road, not the kerb."""
    z_m = 0.0 if ground.is_flat else ground.z_m(np.array([unit.position_m], dtype=float))[0]
    return unit.standing_at(float(z_m))
