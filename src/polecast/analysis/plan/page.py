"""A site's plan as one HTML page, which needs no other file and no network."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from polecast.analysis.plan.layers import UNIT_COLOURS, Plan, paths_m
from polecast.scenarios.site.ground import site_georeference

_STEP_M = 100.0


def plan_html(plan: Plan) -> bytes:
    """Coordinates are stored from the plan's centre, since a canvas has too few digits for UTM."""
    data = {
        "centre": plan.centre_m.tolist(),
        "radius": plan.radius_m,
        "caption": plan.caption,
        "degrees": _degrees(plan),
        "layers": [
            {
                **{key: value for key, value in vars(layer).items() if key != "shape"},
                "paths": [
                    (m - plan.centre_m).round(2).ravel().tolist() for m in paths_m(layer.shape)
                ],
            }
            for layer in plan.layers
        ],
        "units": [
            {
                "name": unit.name,
                "position": (unit.position_m - plan.centre_m).tolist(),
                "yaws": [sensor.yaw_deg for sensor in unit.sensors],
                "colour": UNIT_COLOURS[k % len(UNIT_COLOURS)],
            }
            for k, unit in enumerate(plan.scenario.units)
        ],
    }
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    page = Path(__file__).with_name("plan.html").read_text(encoding="utf-8")
    return page.replace("PLAN_DATA", text).encode()


def _degrees(plan: Plan) -> Any:
    """The centre's latitude and longitude, and their change for a metre along x and along y."""
    georeference = site_georeference(plan.scenario.site)
    if georeference is None:
        return None
    after, before = (
        georeference.degrees_from_world(plan.centre_m + sign * _STEP_M * np.eye(2))
        for sign in (1, -1)
    )
    centre = georeference.degrees_from_world(plan.centre_m)
    return [centre.tolist(), *((after - before) / (2 * _STEP_M)).tolist()]
