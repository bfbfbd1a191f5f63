"""Chooses the best pole positions out of many candidates."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from polecast.analysis.mounting.counting import WorkerOptions, count_mounts
from polecast.analysis.mounting.mounts import (
    Mount,
    base_mount,
    mount_combinations,
    require_few_enough,
)
from polecast.analysis.mounting.needs import parse_needs
from polecast.analysis.mounting.place_report import place_page
from polecast.analysis.mounting.region import Region, make_region
from polecast.analysis.mounting.search import Search
from polecast.analysis.mounting.study import Study, study_paths
from polecast.core.errors import PolecastError
from polecast.core.files.outputs import Outputs
from polecast.core.files.table import read_table
from polecast.core.files.validation import validate
from polecast.core.running.progress import Progress, silent
from polecast.scenarios.load import ScenarioSource, load_scenario, scenario_yaml
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.ground import Ground, build_ground
from polecast.scenarios.site.locate import has_ground, on_ground
from polecast.scenarios.site.road import POLE_SETBACK_M, Road
from polecast.scenarios.site.suggest import free_spots_m
from polecast.scenarios.units import Unit

_MOST_UNITS = 12


def place(
    scenario: ScenarioSource,
    out: str | os.PathLike[str] | None = None,
    *,
    units: int | None = None,
    require: str | Sequence[str] = (),
    poles_m: Sequence[Sequence[float]] | str | os.PathLike[str] | None = None,
    spacing_m: float = 10.0,
    heights_m: Sequence[float] | None = None,
    pitches_deg: Sequence[float] | None = None,
    yaws_deg: Sequence[float] | None = None,
    models: Sequence[str] | None = None,
    sensor: str | None = None,
    frames: int | None = None,
    radius_m: float = 50.0,
    region_m: Sequence[Sequence[float]] | None = None,
    min_points: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> pd.DataFrame:
    """Choose the best `units` poles, or the fewest poles that meet `require`.

    Args:
        scenario: A built-in name, a YAML or road file, plain data or a `Scenario`.
        out: A folder for `place.csv`, `report.html` and `scenario.yaml`. By default none is
            written.
        units: The number of poles to choose. With `require` it is the maximum, by default 12.
        require: One or more requirements, such as `car:95%:10` for 95% of cars with 10 returns.
        poles_m: The candidate poles, as x, y pairs in metres in the world frame, or a CSV file
            of them. By default poles are proposed along the kerbs.
        spacing_m: The distance between proposed poles, in metres.
        heights_m: The heights to try, in metres above the ground. By default the sensor's is
            kept.
        pitches_deg: The pitches to try, in degrees. A positive pitch points downward.
        yaws_deg: The yaws to try, in degrees anticlockwise from the world's +x. By default each
            sensor faces the centre of the region.
        models: The LiDAR presets or calibration files to try.
        sensor: The sensor to vary, as `unit/sensor` or a unit's name. The default is the first.
        frames: The number of frames of traffic. The default is the scenario's whole duration.
        radius_m: The radius of the region around the site's centre, in metres.
        region_m: The region's outline, or two opposite corners, as x, y pairs in metres in the
            world frame. It takes the place of `radius_m`.
        min_points: The returns, or a camera's pixels, that make an object seen. The default is
            that of the first requirement, or else 5 returns or 400 pixels.
        workers: The number of worker processes. By default it depends on the amount of work.
        scheduler: The address of a Dask scheduler, to run on a cluster.
        overwrite: Whether to replace result files that are already in `out`.
        progress: A function that is called with the name of a step, the work done and the total.

    Returns:
        A table with a row for each chosen unit. `.attrs["answer"]` holds the sentences of the
            conclusion, and `.attrs["scenario"]` holds the scenario with these units as plain
            data.

    Raises:
        PolecastError: The scenario or an option is invalid, the region is empty, or `out` holds
            results and `overwrite` is false.
    """
    given_m = None if poles_m is None else _given(poles_m)
    scenario = _pinned(load_scenario(scenario), given_m)
    count, base = scenario.frame_count(frames), base_mount(scenario, sensor)
    needs, min_points = parse_needs(require, min_points, base.counted)
    if (units is None and not needs) or (units is not None and units < 1):
        raise PolecastError(
            "give --units, 1 or more, for the best of that many; or --require for the fewest."
        )
    ground = build_ground(scenario)
    road = ground.road
    names, inputs = (
        ("place.csv", "report.html", "scenario.yaml"),
        study_paths(scenario, models, poles_m),
    )
    outputs = None if out is None else Outputs("place", out, names, overwrite, inputs)
    region = make_region(
        ground, road.centre_m if road else np.array(base.unit.position_m), radius_m, region_m
    )
    spots_m = _proposed(road, region, spacing_m) if given_m is None else given_m
    if units and not needs and units > len(spots_m):
        raise PolecastError(
            f"--units is {units}, but there are only {len(spots_m)} candidate poles."
        )
    mounts, pole_of = _candidates(
        base, spots_m, ground, region, (heights_m, pitches_deg, yaws_deg, models)
    )

    # The scenario's own poles are to be replaced, so they must not stand in the way.
    bare = load_scenario(scenario, {"units.*.pole_height_m": 0})
    world, traffic, counts = count_mounts(
        bare, count, region, mounts, needs, WorkerOptions(workers, scheduler, out), progress
    )
    study = Study(world, region, traffic, mounts, counts, needs, min_points)

    search = Search(counts.points, pole_of, study.goals, traffic.sightings.class_name)
    most = min(units or _MOST_UNITS, len(spots_m))
    for size in range(1 if needs else most, most + 1):
        chosen = search.best(size)
        progress("Units", size, most)
        if search.meets(chosen):
            break
    table = _tabulate(study, chosen)
    site = scenario.site.model_copy(update={"poles": None})  # the units are no longer random
    placed = scenario.model_copy(
        update={"site": site, "units": tuple(mounts[k].unit for k in chosen)}
    )
    alone = f"Each has only a sensor like {base.unit.name}/{base.sensor.name}. Add the others."
    table.attrs |= {
        "answer": _conclusion(study, chosen, len(spots_m), search.meets(chosen))
        + [alone] * (len(base.unit.sensors) > 1),
        "scenario": placed.to_data(),
    }
    if outputs:
        outputs.write(
            {
                "place.csv": table.to_csv(index=False, float_format="%.10g"),
                "scenario.yaml": scenario_yaml(placed, outputs.folder),
                "report.html": place_page(study, chosen, table).html(),
            }
        )
    return table


def _pinned(scenario: Scenario, given_m: np.ndarray | None) -> Scenario:
    """Fix the site, clear of the given poles, so that other units or seeds do not change it."""
    site, spots = scenario.site, [unit.position_m for unit in scenario.units]
    clear_m = list(site.keep_clear_m or spots)
    if site.has_road and given_m is not None:
        clear_m += given_m.tolist()
    pins: dict[str, object] = {"site.keep_clear_m": clear_m}
    if site.has_road and site.scenery_seed is None:
        pins["site.scenery_seed"] = scenario.seed
    if scenario.site.network and scenario.site.centre_m is None:
        pins["site.centre_m"] = np.mean(spots, axis=0).tolist()
    return load_scenario(scenario, pins)


def _proposed(road: Road | None, region: Region, spacing_m: float) -> np.ndarray:
    if road is None:
        raise PolecastError(
            "this site has no kerbs to propose poles along. Give --pole or --poles."
        )
    if not 1 <= spacing_m < np.inf:
        raise PolecastError(f"--spacing is {spacing_m:g}. Give 1 m or more.")
    spots_m = free_spots_m(road, POLE_SETBACK_M, spacing_m)
    usable = shapely.dwithin(region.outline, shapely.points(spots_m), 2 * POLE_SETBACK_M)
    if not usable.any():
        raise PolecastError(
            "no kerb lies by the region. Give --pole or --poles, or a smaller --spacing."
        )
    return spots_m[usable].round(1)


def _given(poles_m: Sequence[Sequence[float]] | str | os.PathLike[str]) -> np.ndarray:
    if isinstance(poles_m, str | os.PathLike):
        table = read_table(
            Path(poles_m), {"x": ("x_m",), "y": ("y_m",)}, {"name": ()}, headerless=("x", "y")
        )
        table.warn_of_unused()
        poles_m = list(zip(table.numbers("x"), table.numbers("y"), strict=True))
    try:
        spots_m = np.array(list(dict.fromkeys(map(tuple, poles_m))), dtype=float)
        if spots_m.shape[1:] != (2,) or not np.isfinite(spots_m).all():
            raise ValueError
    except (TypeError, ValueError):
        raise PolecastError("give at least one pole, each as two numbers: x,y.") from None
    return spots_m


def _candidates(
    base: Mount,
    spots_m: np.ndarray,
    ground: Ground,
    region: Region,
    axes: tuple[Sequence[object] | None, ...],
) -> tuple[list[Mount], np.ndarray]:
    """Return every mount on every pole, and its pole. The default yaw faces the region."""
    mounts: list[Mount] = []
    pole_of: list[int] = []
    for k, spot_m in enumerate(spots_m):
        dx, dy = np.array(region.outline.centroid.coords[0]) - spot_m
        facing = base.varied(yaw_deg=round(np.degrees(np.arctan2(dy, dx)))).sensor
        unit = validate(
            Unit,
            {"name": f"pole{k + 1}", "position_m": spot_m.tolist(), "sensors": [facing]},
            "pole",
        )
        if not has_ground(unit, ground):
            raise PolecastError(
                f"site.terrain has no ground under the pole at {spot_m.tolist()}. Give poles on it."
            )
        mounts += mount_combinations(Mount(on_ground(unit, ground), facing), axes)
        pole_of += [k] * (len(mounts) - len(pole_of))
        require_few_enough(len(mounts))
    return mounts, np.array(pole_of)


def _tabulate(study: Study, chosen: list[int]) -> pd.DataFrame:
    """Each row's figures are for its unit together with those above it."""
    share = study.seen_share(study.goals[0], study.counts.points[chosen].cumsum(axis=0))
    mounts = [study.mounts[k] for k in chosen]
    low, high = share.interval()
    return pd.DataFrame(
        {
            "unit": [m.unit.name for m in mounts],
            "x_m": [m.unit.position_m[0] for m in mounts],
            "y_m": [m.unit.position_m[1] for m in mounts],
            **{
                key: [getattr(m.sensor, key) for m in mounts]
                for key in ("height_m", "pitch_deg", "yaw_deg")
            },
            "model": [m.model for m in mounts],
            "seen_share": share.mean,
            "seen_share_low": low,
            "seen_share_high": high,
            "gain": np.diff(share.mean, prepend=0),
            "road_coverage": (
                study.counts.probe_rays[chosen].cumsum(axis=0) >= study.min_points
            ).mean(axis=1),
        }
    )


def _conclusion(study: Study, chosen: list[int], poles: int, meets: bool) -> list[str]:
    joint = study.counts.points[chosen].sum(axis=0, keepdims=True)
    need = " and ".join(map(str, study.goals))
    count = f"{len(chosen)} unit{'s' * (len(chosen) > 1)}"
    if not study.needs:
        headline = f"The best {count} found, of {poles} candidate poles."
    elif meets:
        headline = f"{count} will see {need}: the fewest found, of {poles} candidate poles."
    else:
        headline = f"No set of up to {count} was found that sees {need}. This is the nearest."
    shares = [study.seen_share(goal, joint) for goal in study.goals]
    sees = ", and ".join(
        f"{s.share_text(0)} of {g.subject}" for g, s in zip(study.goals, shares, strict=True)
    )
    spots = "; ".join(
        "{} at ({:.1f}, {:.1f})".format(study.mounts[k].unit.name, *study.mounts[k].unit.position_m)
        for k in chosen
    )
    chosen_on = (
        "The poles were chosen on this same traffic, so expect a little less on other traffic."
    )
    return [headline, f"{spots}.", f"Together they see {sees}. {chosen_on}", *study.caution()]
