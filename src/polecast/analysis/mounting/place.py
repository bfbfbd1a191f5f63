"""Chooses the best pole positions out of many candidates."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from polecast.analysis.mounting import wording
from polecast.analysis.mounting.confirmation import MET, NOT_MET, Candidate
from polecast.analysis.mounting.detector import describe_f1, detector_f1, require_lidar
from polecast.analysis.mounting.mounts import base_mount
from polecast.analysis.mounting.needs import parse_needs
from polecast.analysis.mounting.place_report import place_page
from polecast.analysis.mounting.poles import (
    Poles,
    geographic_columns,
    given_poles,
    mounts_on_poles,
    poles_geojson,
    proposed_poles,
    warn_of_carriageway,
)
from polecast.analysis.mounting.region import make_region
from polecast.analysis.mounting.rounds import Resources, run_study
from polecast.analysis.mounting.search import SetChooser
from polecast.analysis.mounting.study import Question, Study, study_paths
from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim_if_given
from polecast.core.files.csv_text import csv_text
from polecast.core.names import counted
from polecast.core.running.progress import Progress, silent
from polecast.scenarios.load import ScenarioSource, load_scenario, scenario_yaml
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.ground import build_ground, site_georeference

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
    budget_s: float = 180.0,
    detector: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> pd.DataFrame:
    """Choose the best `units` poles, or the fewest poles that meet `require`.

    Args:
        scenario: A built-in name, a YAML or road file, plain data or a `Scenario`.
        out: A folder for `place.csv`, `report.html` and `scenario.yaml`, and for
            `poles.geojson` if the site has coordinates. By default none is written.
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
        frames: The number of consecutive frames of the scenario's own seed to study. By default
            many seeds are sampled until the answer is settled; scripted or replayed traffic is
            studied for the scenario's duration.
        radius_m: The radius of the region around the site's centre, in metres.
        region_m: The region's outline, or two opposite corners, as x, y pairs in metres in the
            world frame. It takes the place of `radius_m`.
        min_points: The returns, or a camera's pixels, that make an object seen. The default is
            that of the first requirement, or else 5 returns or 400 pixels.
        budget_s: The seconds after which no further round of traffic should end. The rounds
            that choose, and the first that checks, always run.
        detector: Whether to score the chosen units by the shipped detector's F1 too.
        workers: The number of worker processes. By default it depends on the amount of work.
        scheduler: The address of a Dask scheduler, to run on a cluster.
        overwrite: Whether to replace result files that are already in `out`.
        progress: A function that is called with the name of a step, the work done and the total.

    Returns:
        A table with a row for each chosen unit. `.attrs["answer"]` holds the sentences of the
            conclusion, and `.attrs["scenario"]` holds the scenario with these units as plain
            data. `.attrs["verdict"]` is `met`, `not met` or `undecided`, or is empty without
            `require`.

    Raises:
        PolecastError: The scenario or an option is invalid, the region is empty, or `out` holds
            results and `overwrite` is false.
    """
    given = None if poles_m is None else given_poles(poles_m)
    scenario = _pinned(load_scenario(scenario), given)
    base = base_mount(scenario, sensor)
    if detector:
        require_lidar(base)
    needs, min_points = parse_needs(require, min_points, base.counted)
    if (units is None and not needs) or (units is not None and units < 1):
        raise PolecastError(
            "give --units, 1 or more, for the best of that many; or --require for the fewest."
        )
    ground, georeference = build_ground(scenario), site_georeference(scenario.site)
    road, inputs = ground.road, study_paths(scenario, models, poles_m)
    names = ["place.csv", "report.html", "scenario.yaml"] + ["poles.geojson"] * bool(georeference)
    region = make_region(
        ground, road.centre_m if road else np.array(base.unit.position_m), radius_m, region_m
    )
    poles = given or proposed_poles(road, region, spacing_m)
    if units and not needs and units > len(poles.xy_m):
        raise PolecastError(
            f"--units is {units}, but there are only {len(poles.xy_m)} candidate poles."
        )
    warn_of_carriageway(poles, road)
    mounts, pole_of = mounts_on_poles(
        base, poles.xy_m, ground, region, (heights_m, pitches_deg, yaws_deg, models)
    )

    # The scenario's own poles are to be replaced, so they must not stand in the way.
    bare = load_scenario(scenario, {"units.*.pole_height_m": 0})
    question = Question(bare, region, mounts, needs, min_points, frames)
    chooser = SetChooser(question, pole_of, units or _MOST_UNITS, progress)
    resources = Resources(workers, scheduler, out, budget_s, progress)
    with (
        claim_if_given("place", out, names, overwrite=overwrite, inputs=inputs) as outputs,
        run_study(question, chooser, resources) as (study, counter),
    ):
        pick, verdict = study.answer()
        table = _tabulate(study, pick, [poles.name(pole_of[k]) for k in pick.mounts])
        if georeference:
            table = table.assign(**geographic_columns(table, georeference))
        answer = _conclusion(study, table, len(poles.xy_m))
        if detector:
            (f1,) = detector_f1(study, counter, [pick.mounts])
            table["detector_f1"] = [np.nan] * (len(table) - 1) + [f1]
            answer.append(
                f"The shipped detector's F1 on all their points is {f1:.2f}. " + describe_f1(study)
            )
        if len(base.unit.sensors) > 1:
            answer.append(
                f"Each has only a sensor like {base.unit.name}/{base.sensor.name}. Add the others."
            )
        placed = _placed(scenario, study, pick)
        table.attrs |= {"answer": answer, "verdict": verdict, "scenario": placed.to_data()}
        page = place_page(study, counter, table).html() if outputs else b""
        if outputs:
            files: dict[str, bytes | str] = {
                "place.csv": csv_text(table, "%.10g"),
                "scenario.yaml": scenario_yaml(placed, outputs.folder),
                "report.html": page,
            }
            outputs.write(files | ({"poles.geojson": poles_geojson(table)} if georeference else {}))
    return table


def _pinned(scenario: Scenario, given: Poles | None) -> Scenario:
    """Fix the site, clear of the given poles, so that other units or seeds do not change it."""
    site, spots = scenario.site, [unit.position_m for unit in scenario.units]
    clear_m = list(site.keep_clear_m or spots)
    if site.has_road and given is not None:
        clear_m += given.xy_m.tolist()
    pins: dict[str, object] = {"site.keep_clear_m": clear_m}
    if site.has_road and site.scenery_seed is None:
        pins["site.scenery_seed"] = scenario.seed
    if scenario.site.network and scenario.site.centre_m is None:
        pins["site.centre_m"] = np.mean(spots, axis=0).tolist()
    return load_scenario(scenario, pins)


def _placed(scenario: Scenario, study: Study, pick: Candidate) -> Scenario:
    units = tuple(study.question.mounts[k].unit for k in pick.mounts)
    changes: dict[str, object] = {"poles": None}  # the units are no longer random
    if study.varies_scenery:  # they were checked in scenery that stood clear of them
        spots_m = [*(scenario.site.keep_clear_m or ()), *(unit.position_m for unit in units)]
        changes["keep_clear_m"] = tuple(dict.fromkeys(spots_m))
    site = scenario.site.model_copy(update=changes)
    return scenario.model_copy(update={"site": site, "units": units})


def _tabulate(study: Study, pick: Candidate, names: list[str]) -> pd.DataFrame:
    """Each row's figures are for its unit together with those above it."""
    question, chosen = study.question, list(pick.mounts)
    share = study.joint_share(question.goals[0], chosen)
    mounts, rays = [question.mounts[k] for k in chosen], study.coverage.probe_rays[chosen]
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
            "seen_share_low": share.low,
            "seen_share_high": share.high,
            "gain": np.diff(share.mean, prepend=0),
            "road_coverage": (rays.cumsum(axis=0) >= question.min_points).mean(axis=1),
            "name": names,
        }
    )


def _conclusion(study: Study, table: pd.DataFrame, poles: int) -> list[str]:
    (pick, verdict), need = study.answer(), wording.need_text(study)
    count, among = counted(len(table), "unit"), counted(poles, "candidate pole")
    most = counted(max(len(one.mounts) for one in study.candidates), "unit")
    doubts = []
    if not verdict:
        headline = f"The best {count} found, of {among}."
    elif verdict == MET:
        shown = "found" if study.kind == "scripted" else "shown to do so"
        headline = f"{count} will see {need}: the fewest {shown}, of {among}."
        fewer = [one for one in study.candidates if one.cost < pick.cost and one.seen]
        if fewer:
            one = max(fewer, key=lambda one: one.cost)
            end = "which falls short."
            if study.verdict_of(one) != NOT_MET:
                end = f"which is undecided. {wording.what_would_settle(study, one)}"
            shares = " and ".join(wording.share_texts(study, one))
            doubts = [f"With {counted(len(one.mounts), 'unit')} the share is {shares}, {end}"]
    elif verdict == NOT_MET or not (study.is_checked or pick.margin >= 0):
        headline = f"No set of up to {most} was found that sees {need}. This is the nearest."
    else:
        headline = f"Undecided: {count} may see {need}, but this is not shown."
        doubts = [wording.what_would_settle(study, pick)]
    return [
        headline,
        *(_describe(row, table.model.nunique() > 1) for _, row in table.iterrows()),
        *wording.evidence(study, pick, "Together they see" if len(table) > 1 else "It sees"),
        *doubts,
        *wording.cautions(study, pick),
    ]


def _describe(row: pd.Series, with_model: bool) -> str:
    text = (
        f"{row['name']}: {row.height_m:g} m high, pitched {row.pitch_deg:g}°, yaw {row.yaw_deg:g}°"
    )
    text += f", {row.model}" * with_model + f", at x {row.x_m:.1f}, y {row.y_m:.1f} m"
    if "latitude_deg" in row:
        text += (
            f"; latitude {row.latitude_deg:.6f}, longitude {row.longitude_deg:.6f}, facing "
            f"{row.bearing_deg:.0f}° from north"
        )
    return f"{text}."
