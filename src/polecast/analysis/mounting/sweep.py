"""Compares heights, pitches, yaws and models of one pole's sensor on identical traffic."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from polecast.analysis.mounting.advice import advise
from polecast.analysis.mounting.counting import WorkerOptions, count_mounts
from polecast.analysis.mounting.mounts import base_mount, mount_combinations
from polecast.analysis.mounting.needs import parse_needs
from polecast.analysis.mounting.region import make_region
from polecast.analysis.mounting.statistics import estimate, longest_unseen
from polecast.analysis.mounting.study import Study, study_paths
from polecast.analysis.mounting.sweep_report import sweep_report_files
from polecast.core.classes import CLASSES
from polecast.core.files.outputs import Outputs
from polecast.core.running.progress import Progress, silent
from polecast.scenarios.load import ScenarioSource, load_scenario
from polecast.scenarios.site.ground import build_ground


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
        frames: The number of frames of traffic. The default is the scenario's whole duration.
        radius_m: The radius of the region around the unit, in metres.
        region_m: The region's outline, or two opposite corners, as x, y pairs in metres in the
            world frame. It takes the place of `radius_m`.
        min_points: The returns, or a camera's pixels, that make an object seen. The default is
            that of the first requirement, or else 5 returns or 400 pixels.
        require: One or more requirements, such as `car:95%:10` for 95% of cars with 10 returns.
        workers: The number of worker processes. By default it depends on the amount of work.
        scheduler: The address of a Dask scheduler, to run on a cluster.
        overwrite: Whether to replace result files that are already in `out`.
        progress: A function that is called with the name of a step, the work done and the total.

    Returns:
        A table with a row for each mount and class. `.attrs["answer"]` holds the sentences of
            the recommendation.

    Raises:
        PolecastError: The scenario or an option is invalid, the region is empty, or `out` holds
            results and `overwrite` is false.
    """
    scenario = load_scenario(scenario)
    count, base = scenario.frame_count(frames), base_mount(scenario, sensor)
    needs, min_points = parse_needs(require, min_points, base.counted)
    tried = mount_combinations(base, (heights_m, pitches_deg, yaws_deg, models), mounts)
    names, inputs = ("sweep.csv", "report.html", "clouds.png"), study_paths(scenario, models)
    outputs = None if out is None else Outputs("sweep", out, names, overwrite, inputs)
    region = make_region(build_ground(scenario), np.array(base.unit.position_m), radius_m, region_m)

    world, traffic, counts = count_mounts(
        scenario, count, region, tried, needs, WorkerOptions(workers, scheduler, out), progress
    )
    study = Study(world, region, traffic, tried, counts, needs, min_points)

    advice = advise(study)
    table = _tabulate(study, advice.recommended)
    table.attrs["answer"] = advice.sentences
    if outputs:
        text = table.to_csv(index=False, float_format="%.6g")
        outputs.write({"sweep.csv": text, **sweep_report_files(study, table, advice)})
    return table


def _tabulate(study: Study, recommended: int | None) -> pd.DataFrame:
    counts, sightings, parts = study.counts, study.traffic.sightings, []
    for name in (name for name in CLASSES if name in sightings.class_name):
        rows = sightings.class_name == name
        ids, seen = sightings.id[rows], counts.points[:, rows] >= study.min_points
        columns: dict[str, Any] = {
            key: [getattr(mount.sensor, key) for mount in study.mounts]
            for key in ("height_m", "pitch_deg", "yaw_deg")
        }
        columns |= {"model": [mount.model for mount in study.mounts], "class": name}
        columns |= {"tracks": len(np.unique(ids)), "sightings": len(ids)}
        measures = {
            "mean_points": counts.points[:, rows],
            "seen_share": seen,
            "visibility": counts.visibility[:, rows],
        }
        for key, values in measures.items():
            found = estimate(values, ids, is_sample=study.is_sample)
            columns[key] = found.mean
            columns[f"{key}_low"], columns[f"{key}_high"] = found.interval()
        columns |= {
            "min_points": study.min_points,
            "longest_unseen_s": longest_unseen(seen, ids, study.traffic.frame[rows])
            / study.world.scenario.rate_hz,
            "road_coverage": (counts.probe_rays >= study.min_points).mean(axis=1),
            "blind_radius_m": counts.blind_radius_m,
            "blind_area_m2": counts.blind_area_m2,
            "recommended": np.arange(len(study.mounts)) == recommended,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
