"""Builds the HTML report of `sweep`, with the recommendation first and then the evidence."""

from pathlib import Path

import numpy as np
import pandas as pd

from polecast.analysis.mounting import figures
from polecast.analysis.mounting.advice import Advice
from polecast.analysis.mounting.mounts import Mount
from polecast.analysis.mounting.study import Study
from polecast.viewing.report import Page, plain_text_plots, png_bytes

MAP_KEY = "Pink ground is blind. Red dots are wanted sightings that went unseen. Arrows show yaw."
_LISTED, _ALL_SHOWN, _MOST_VARIANTS = 10, 6, 8


def sweep_report_files(study: Study, table: pd.DataFrame, advice: Advice) -> dict[str, bytes | str]:
    """Return the contents of `report.html` and `clouds.png`, by name."""
    mounts, featured, counts = study.mounts, advice.featured, study.counts
    unit, sensor = mounts[0].unit, mounts[0].sensor
    page = Page(f"Mounting study: {unit.name}/{sensor.name}")
    page.answer(advice.sentences)
    shown = _shown(study, advice)
    _goal_maps(page, study, advice)
    with plain_text_plots():
        page.section("Coverage from above", MAP_KEY)
        page.picture(figures.coverage_maps(study, shown), "Coverage maps")
    page.section("Side by side", f"One instant. Boxes with no {study.counted}s are dimmed.")
    clouds = figures.clouds(study, shown)
    page.picture(clouds, "Point clouds of the chosen mounts")

    page.section(f"By class, at {mounts[featured].label(mounts)}")
    per_mount = len(table) // len(mounts)
    page.table(
        [
            "Class",
            "Tracks",
            "Seen, %",
            f"{study.counted.capitalize()}s per object",
            "Visibility, %",
            "Longest unseen, s",
        ],
        [
            (
                r["class"],
                r.tracks,
                _span(r, "seen_share", 100),
                _span(r, "mean_points", 1),
                _span(r, "visibility", 100),
                f"{r.longest_unseen_s:.1f}",
            )
            for _, r in table.iloc[featured * per_mount : (featured + 1) * per_mount].iterrows()
        ],
    )
    page.section("By class, height and pitch")
    for name, rows in table.groupby("class", sort=False):
        _heat_map(
            page, study, featured, f"{name}: % seen", 100 * rows["seen_share"].to_numpy(), 100
        )
        _heat_map(
            page,
            study,
            featured,
            f"{name}: {study.counted}s per object",
            rows["mean_points"].to_numpy(),
            rows["mean_points"].max(),
        )
    page.section("The best mounts", "All of them are in sweep.csv.")
    page.table(
        [
            "Mount",
            *(f"Seen: {goal.subject}" for goal in study.goals),
            "Against the best",
            "Road covered",
            "Nearest ground, m",
            "Blind area, m²",
        ],
        [
            (
                mounts[k].label(mounts),
                *(share.share_text(k) for share in advice.shares),
                "best" if k == advice.ranking[0] else "tied" if advice.ties[k] else "worse",
                f"{(counts.probe_rays[k] >= study.min_points).mean():.0%}",
                f"{counts.blind_radius_m[k]:.1f}".replace("nan", "none"),
                f"{counts.blind_area_m2[k]:.0f}",
            )
            for k in advice.ranking[:_LISTED]
        ],
    )
    page.section("Method", *study.method())
    return {"clouds.png": png_bytes(clouds), "report.html": page.html()}


def _span(row: pd.Series, key: str, scale: float) -> str:
    mean, low, high = (row[key + end] * scale for end in ("", "_low", "_high"))
    return f"{mean:,.0f}" + f" ({low:,.0f} to {high:,.0f})" * bool(np.isfinite(low))


def _shown(study: Study, advice: Advice) -> list[tuple[str, list[int]]]:
    """Choose the mounts to show: all of a few, or the chosen, best or median, and worst."""
    mounts, ranking = study.mounts, advice.ranking.tolist()
    if len(mounts) <= _ALL_SHOWN:
        return [(mount.label(mounts), [k]) for k, mount in enumerate(mounts)]
    roles = {advice.featured: "Nearest" if advice.recommended is None else "Chosen"}
    for k, role in (
        (ranking[0], "Best"),
        (ranking[len(ranking) // 2], "Median"),
        (ranking[-1], "Worst"),
    ):
        if role != "Median" or len(roles) < 2:
            roles.setdefault(k, role)
    return [(f"{role}: {mounts[k].label(mounts)}", [k]) for k, role in roles.items()]


def _variant(mount: Mount) -> str:
    return f"{Path(mount.model).name} at yaw {mount.sensor.yaw_deg:g}°"


def _goal_maps(page: Page, study: Study, advice: Advice) -> None:
    mounts, featured = study.mounts, advice.featured
    page.section(
        "Height by pitch",
        f"For {_variant(mounts[featured])}. Rows are heights, columns are pitches, and brighter "
        "is better. The red frame marks the mount named first above.",
    )
    for goal, share in zip(study.goals, advice.shares, strict=True):
        _heat_map(page, study, featured, f"% of {goal.subject}", 100 * share.mean, 100)
    covered = (study.counts.probe_rays >= study.min_points).mean(axis=1)
    _heat_map(page, study, featured, "% of the road covered", 100 * covered, 100)
    bests: dict[tuple[str, float], int] = {}
    for k in (featured, *advice.ranking.tolist()):
        bests.setdefault((mounts[k].model, mounts[k].sensor.yaw_deg), k)
    if others := list(bests.values())[1 : _MOST_VARIANTS + 1]:
        page.section(
            "Other models and yaws", f"% of {study.goals[0].subject}, with each one's best marked."
        )
    for k in others:
        _heat_map(page, study, k, _variant(mounts[k]), 100 * advice.shares[0].mean, 100)


def _heat_map(
    page: Page, study: Study, marked: int, title: str, values: np.ndarray, most: float
) -> None:
    """One value for each mount, shown for those with the marked mount's model and yaw."""
    sensors = [mount.sensor for mount in study.mounts]
    alike = [
        k
        for k, m in enumerate(study.mounts)
        if (m.model, m.sensor.yaw_deg) == (study.mounts[marked].model, sensors[marked].yaw_deg)
    ]
    depths, row = np.unique([-sensors[k].height_m for k in alike], return_inverse=True)
    pitches, column = np.unique([sensors[k].pitch_deg for k in alike], return_inverse=True)
    grid = np.full((len(depths), len(pitches)), np.nan)
    grid[row, column] = values[alike]
    at = alike.index(marked)
    page.heat_map(
        title,
        [f"{-d:g} m" for d in depths],
        [f"{p:g}°" for p in pitches],
        grid,
        most,
        (row[at], column[at]),
    )
