"""`view SCENARIO`: the plan of a site."""

import math
import os
from pathlib import Path

from polecast.analysis.plan.layers import make_plan
from polecast.analysis.plan.page import plan_html
from polecast.analysis.plan.picture import plan_png
from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim_file
from polecast.core.running.progress import Progress, silent
from polecast.scenarios.load import ScenarioSource, load_scenario, scenario_paths
from polecast.scenarios.world import build_world

_WRITERS = {".png": plan_png, ".html": plan_html}


def view_site(
    scenario: ScenarioSource,
    out: str | os.PathLike[str],
    *,
    radius_m: float | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Path:
    """Draw a scenario's plan: its lanes, buildings and units, and what each unit sees.

    Args:
        scenario: A built-in name, a YAML or map file, plain data, or a `Scenario`.
        out: The file to write: a `.png` picture, or an `.html` page on which a click gives a
            unit's YAML.
        radius_m: The distance from the centre to the edge of the view, in metres. By default the
            view holds every unit.
        overwrite: Whether to replace `out` if it exists.
        progress: A function that is called with a task's name, the count done and the total.

    Returns:
        The path of the file.

    Raises:
        PolecastError: The scenario is invalid, or `out` exists or has another suffix.
    """
    path = Path(out)
    if path.suffix.lower() not in _WRITERS:
        raise PolecastError(f"{path}: end the plan's name with .png or .html.")
    if radius_m is not None and not 0 < radius_m < math.inf:
        raise PolecastError(f"radius is {radius_m}. Give a distance above 0.")
    scenario = load_scenario(scenario)
    inputs = scenario_paths(scenario)
    with claim_file("view", path, overwrite=overwrite, inputs=inputs) as output:
        still = scenario.traffic.model_copy(update={"sumo": False, "sampler": None})
        empty = scenario.model_copy(update={"traffic": still, "vehicles": ()})
        plan = make_plan(build_world(empty, 1, progress), radius_m)
        output.write({path.name: _WRITERS[path.suffix.lower()](plan)})
    return path
