"""`sweep`: one pole's height, pitch, yaw and model, over identical traffic."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from polecast.analysis.mounting.advice import advise
from polecast.analysis.mounting.mounts import base_mount, variations
from polecast.analysis.mounting.needs import parse_needs
from polecast.analysis.mounting.region import make_region
from polecast.analysis.mounting.statistics import estimate, longest_unseen
from polecast.analysis.mounting.study import Study
from polecast.analysis.mounting.survey import Pool, survey_mounts
from polecast.analysis.mounting.sweep_report import write_sweep_report
from polecast.core.classes import CLASSES
from polecast.core.running.progress import Progress, silent
from polecast.scenarios.load import ScenarioSource, load_scenario
from polecast.scenarios.site.ground import build_ground
from polecast.viewing.report import Outputs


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
    """Try every combination of the values, or `mounts`: (height, pitch[, yaw[, model]]).

    Gives a row for each mount and class, with the recommendation's sentences in
    `.attrs["answer"]`. With `out`, it writes `sweep.csv`, `report.html` and `clouds.png` there.
    """
    scenario = load_scenario(scenario)
    count, base = scenario.frame_count(frames), base_mount(scenario, sensor)
    needs, min_points = parse_needs(require, min_points, base.counted)
    tried = variations(base, (heights_m, pitches_deg, yaws_deg, models), mounts)
    outputs = (
        None if out is None else Outputs(out, ("sweep.csv", "report.html", "clouds.png"), overwrite)
    )
    region = make_region(build_ground(scenario), np.array(base.unit.position_m), radius_m, region_m)

    world, traffic, survey = survey_mounts(
        scenario, count, region, tried, needs, Pool(workers, scheduler, out), progress
    )
    study = Study(world, region, traffic, tried, survey, needs, min_points)

    advice = advise(study)
    table = _tabulate(study, advice.recommended)
    table.attrs["answer"] = advice.sentences
    if outputs:
        outputs.write("sweep.csv", table.to_csv(index=False, float_format="%.6g"))
        write_sweep_report(outputs, study, table, advice)
    return table


def _tabulate(study: Study, recommended: int | None) -> pd.DataFrame:
    survey, sightings, parts = study.survey, study.traffic.sightings, []
    for name in (name for name in CLASSES if name in sightings.class_name):
        rows = sightings.class_name == name
        ids, seen = sightings.id[rows], survey.points[:, rows] >= study.min_points
        columns: dict[str, Any] = {
            key: [getattr(mount.sensor, key) for mount in study.mounts]
            for key in ("height_m", "pitch_deg", "yaw_deg")
        }
        columns |= {"model": [mount.model for mount in study.mounts], "class": name}
        columns |= {"tracks": len(np.unique(ids)), "sightings": len(ids)}
        measures = {
            "mean_points": survey.points[:, rows],
            "seen_share": seen,
            "visibility": survey.visibility[:, rows],
        }
        for key, values in measures.items():
            found = estimate(values, ids, is_sample=study.is_sample)
            columns[key] = found.mean
            columns[f"{key}_low"], columns[f"{key}_high"] = found.interval()
        columns |= {
            "min_points": study.min_points,
            "longest_unseen_s": longest_unseen(seen, ids, study.traffic.frame[rows])
            / study.world.scenario.rate_hz,
            "road_coverage": (survey.probe_rays >= study.min_points).mean(axis=1),
            "blind_radius_m": survey.blind_radius_m,
            "blind_area_m2": survey.blind_area_m2,
            "recommended": np.arange(len(study.mounts)) == recommended,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
