"""Keeps a scenario's random units in step with its site."""

import functools
from typing import Any

from polecast.core.errors import PolecastError
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.random_site.design import draw_design
from polecast.scenarios.site.random_site.poles import draw_units, unit_prefix
from polecast.scenarios.site.road import random_road
from polecast.scenarios.units import Unit


def has_random_units(scenario: Scenario) -> bool:
    """Return whether the scenario's units were drawn for its site, or are still to be drawn."""
    prefix = unit_prefix(scenario.site_seed)
    return scenario.site.is_random and all(u.name.startswith(prefix) for u in scenario.units)


def with_random_units(scenario: Scenario, before: Scenario | None, source: str) -> Scenario:
    """Draw the units if there are none, or if overrides have changed the site that they fit.

    Args:
        scenario: A scenario with a random site.
        before: The same scenario before its overrides, if it had units then.
        source: The scenario's name in errors.
    """
    if before and has_random_units(before) and _key(before) != _key(scenario):
        if _plain(before.units) != _plain(_drawn(*_key(before))):
            raise PolecastError(
                f"{source}: its random units were edited, and a new site would lose the edits. "
                f"Set site.scenery_seed to {before.site_seed} to keep the site, or remove `units`."
            )
    elif scenario.units:
        if scenario.site.poles and not has_random_units(scenario):
            raise PolecastError(f"{source}: give either `site.poles` or `units`, and not both.")
        return scenario
    return scenario.model_copy(update={"units": _drawn(*_key(scenario))})


def named_by_site(scenario: Scenario) -> Scenario:
    """Return the scenario with its site's seed in each unit's name, as random units have it."""
    if has_random_units(scenario):
        return scenario
    prefix = f"site{scenario.site_seed}-"
    units = tuple(unit.model_copy(update={"name": prefix + unit.name}) for unit in scenario.units)
    return scenario.model_copy(update={"units": units})


def _key(scenario: Scenario) -> tuple[int, str, int | None, bool]:
    site = scenario.site
    return scenario.site_seed, site.drive_on or "right", site.poles, site.has_wide_variety


def _plain(units: tuple[Unit, ...]) -> list[dict[str, Any]]:
    return [unit.model_dump() for unit in units]


@functools.lru_cache(maxsize=64)
def _drawn(seed: int, drive_on: str, count: int | None, has_tripods: bool) -> tuple[Unit, ...]:
    units = draw_units(
        draw_design(seed), random_road(seed, drive_on), count, has_tripods=has_tripods
    )
    return tuple(map(Unit.model_validate, units))
