"""Compares heights, pitches, yaws and models of one pole's sensor on identical traffic."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from polecast.analysis.mounting.advice import Advice, MountChooser, advise
from polecast.analysis.mounting.detector import describe_f1, detector_f1, require_lidar
from polecast.analysis.mounting.mounts import base_mount, mount_combinations
from polecast.analysis.mounting.needs import parse_needs
from polecast.analysis.mounting.region import make_region
from polecast.analysis.mounting.rounds import Resources, run_study
from polecast.analysis.mounting.sightings import Sightings
from polecast.analysis.mounting.statistics import longest_unseen
from polecast.analysis.mounting.study import Question, Study, study_paths
from polecast.analysis.mounting.sweep_report import sweep_report_files
from polecast.core.classes import CLASSES
from polecast.core.files.claims import claim_if_given
from polecast.core.files.csv_text import csv_text
from polecast.core.running.progress import Progress, silent
from polecast.scenarios.load import ScenarioSource, load_scenario
from polecast.scenarios.site.ground import build_ground

_SCORED_MOUNTS = 4


def sweep(
    scenario: ScenarioSource,
    out: str | os.PathLike[str] | None = None,
    *,
    heights_m: Sequence[float] | None = None,
    pitches_deg: Sequence[float] | None = None,
    yaws_deg: Sequence[float] | None = None,
    models: Sequence[str] | None = None,
    mounts: Sequence[Sequence[Any]] | None = None,
    sensor: str | None = None,
    frames: int | None = None,
    radius_m: float = 50.0,
    region_m: Sequence[Sequence[float]] | None = None,
    min_points: int | None = None,
    require: str | Sequence[str] = (),
    budget_s: float = 45.0,
    detector: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> pd.DataFrame:
    """Compare every combination of mounting values for one sensor, on identical traffic.

    Args:
        scenario: A built-in name, a YAML or road file, plain data or a `Scenario`.
        out: A folder for `sweep.csv`, `report.html` and `clouds.png`. By default none is
            written.
        heights_m: The heights to try, in metres above the ground. By default the sensor's is
            kept.
        pitches_deg: The pitches to try, in degrees. A positive pitch points downward.
        yaws_deg: The yaws to try, in degrees anticlockwise from the world's +x.
        models: The LiDAR presets or calibration files to try.
        mounts: Particular mounts, each (height, pitch[, yaw[, model]]), in place of `heights_m`
            and `pitches_deg`.
        sensor: The sensor to vary, as `unit/sensor` or a unit's name. The default is the first.
        frames: The number of consecutive frames of the scenario's own seed to study. By default
            many seeds are sampled until the answer is settled; scripted or replayed traffic is
            studied for the scenario's duration.
        radius_m: The radius of the region around the unit, in metres.
        region_m: The region's outline, or two opposite corners, as x, y pairs in metres in the
            world frame. It takes the place of `radius_m`.
        min_points: The returns, or a camera's pixels, that make an object seen. The default is
            that of the first requirement, or else 5 returns or 400 pixels.
        require: One or more requirements, such as `car:95%:10` for 95% of cars with 10 returns.
        budget_s: The seconds after which no further round of traffic should end. The rounds
            that choose, and the first that checks, always run.
        detector: Whether to score the leading mounts by the shipped detector's F1 too.
        workers: The number of worker processes. By default it depends on the amount of work.
        scheduler: The address of a Dask scheduler, to run on a cluster.
        overwrite: Whether to replace result files that are already in `out`.
        progress: A function that is called with the name of a step, the work done and the total.

    Returns:
        A table with a row for each mount and class. `.attrs["answer"]` holds the sentences of
            the recommendation. `.attrs["verdict"]` is `met`, `not met` or `undecided`, or is
            empty without `require`.

    Raises:
        PolecastError: The scenario or an option is invalid, the region is empty, or `out` holds
            results and `overwrite` is false.
    """
    scenario = load_scenario(scenario)
    base = base_mount(scenario, sensor)
    if detector:
        require_lidar(base)
    needs, min_points = parse_needs(require, min_points, base.counted)
    tried = mount_combinations(base, (heights_m, pitches_deg, yaws_deg, models), mounts)
    names, inputs = ("sweep.csv", "report.html", "clouds.png"), study_paths(scenario, models)
    with claim_if_given("sweep", out, names, overwrite=overwrite, inputs=inputs) as outputs:
        region = make_region(
            build_ground(scenario), np.array(base.unit.position_m), radius_m, region_m
        )

        question = Question(scenario, region, tried, needs, min_points, frames)
        resources = Resources(workers, scheduler, out, budget_s, progress)
        with run_study(question, MountChooser(question), resources) as (study, counter):
            advice = advise(study)
            table = _tabulate(study, advice)
            if detector:
                leading = advice.leading[:_SCORED_MOUNTS]
                f1 = np.full(len(tried), np.nan)
                f1[leading] = detector_f1(study, counter, [[k] for k in leading])
                table["detector_f1"] = f1.repeat(len(table) // len(tried))
                scores = "; ".join(f"{f1[k]:.2f} at {tried[k].label(tried)}" for k in leading)
                advice.sentences.append(
                    f"The shipped detector's F1 is {scores}. {describe_f1(study)}"
                )
            table.attrs |= {"answer": advice.sentences, "verdict": advice.verdict}
            report = sweep_report_files(study, counter, table, advice) if outputs else {}
        if outputs:
            outputs.write({"sweep.csv": csv_text(table, "%.6g"), **report})
    return table


def _tabulate(study: Study, advice: Advice) -> pd.DataFrame:
    """Each mount's figures are from all the seeds that it saw."""
    seeds, parts = study.seeds_seen(), []
    present = set().union(*(one.traffic.sightings.class_name for one in study.counts))
    for mounts in (np.flatnonzero(seeds == count) for count in np.unique(seeds)):
        found = study.sightings(mounts)
        for name in (name for name in CLASSES if name in present):
            columns = _columns(study, mounts, name, found[found.class_name == name])
            columns["recommended"] = (mounts == advice.featured) & advice.is_recommended
            columns["verdict"] = [advice.verdicts.get(k, "") for k in mounts.tolist()]
            columns |= {"seeds": seeds[mounts], "frame_step_s": study.shown.traffic.step_s}
            parts.append(pd.DataFrame(columns, index=mounts))
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def _columns(study: Study, mounts: np.ndarray, name: str, found: Sightings) -> dict[str, Any]:
    listed, min_points = [study.question.mounts[k] for k in mounts], study.question.min_points
    columns: dict[str, Any] = {
        key: [getattr(mount.sensor, key) for mount in listed]
        for key in ("height_m", "pitch_deg", "yaw_deg")
    }
    columns |= {"model": [mount.model for mount in listed], "class": name}
    columns |= {"tracks": found.tracks, "sightings": len(found.track)}
    seen = found.points >= min_points
    measures = {"mean_points": found.points, "seen_share": seen, "visibility": found.visibility}
    for key, values in measures.items():
        one = study.estimate(values, found)
        columns |= {key: one.mean, f"{key}_low": one.low, f"{key}_high": one.high}
    columns["visibility_high"] = np.minimum(columns["visibility_high"], 1)
    unseen_frames = longest_unseen(seen, found.track, found.frame) if seen.size else np.nan
    return columns | {
        "min_points": min_points,
        "longest_unseen_s": unseen_frames * study.shown.traffic.step_s,
        "road_coverage": (study.coverage.probe_rays[mounts] >= min_points).mean(axis=1),
        "blind_radius_m": study.coverage.blind_radius_m[mounts],
        "blind_area_m2": study.coverage.blind_area_m2[mounts],
    }
