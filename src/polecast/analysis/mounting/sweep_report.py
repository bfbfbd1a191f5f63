"""Builds the HTML report of `sweep`, with the recommendation first and then the evidence."""

from pathlib import Path

import numpy as np
import pandas as pd

from polecast.analysis.mounting import figures, wording
from polecast.analysis.mounting.advice import Advice
from polecast.analysis.mounting.counting import Counter
from polecast.analysis.mounting.mounts import Mount
from polecast.analysis.mounting.study import Study
from polecast.viewing.report import Page, png_bytes

_LISTED, _ALL_SHOWN, _MOST_VARIANTS = 10, 6, 8


def sweep_report_files(
    study: Study, counter: Counter, table: pd.DataFrame, advice: Advice
) -> dict[str, bytes | str]:
    """Return the contents of `report.html` and `clouds.png`, by name."""
    question, shown = study.question, _shown(study, advice)
    unit, sensor = question.mounts[0].unit, question.mounts[0].sensor
    page = Page(f"Mounting study: {unit.name}/{sensor.name}")
    page.answer(advice.sentences)
    with figures.drawing_clouds(study, counter, shown) as drawn:
        _leading_mounts(page, study, table, advice)
        _goal_maps(page, study, advice)
        page.section("Coverage over the site's plan", figures.MAP_KEY)
        page.picture(figures.coverage_maps(study, shown), "Coverage maps")
        clouds = drawn()
    page.section("Side by side", f"One instant. Boxes with no {question.counted}s are dimmed.")
    page.picture(clouds, "Point clouds of the chosen mounts")
    _by_class(page, study, table, advice.featured)
    page.section("Method", *wording.method(study))
    return {"clouds.png": png_bytes(clouds), "report.html": page.html()}


def _leading_mounts(page: Page, study: Study, table: pd.DataFrame, advice: Advice) -> None:
    question, seeds = study.question, study.seeds_seen()
    checked = {one.mounts[0]: one for one in study.candidates if one.seen}
    listed = list(checked) or advice.leading[:_LISTED]
    if checked:
        listed.sort(key=lambda k: question.mounts[k].sensor.height_m)
        note = (
            "These were the best on the first traffic, and were then checked on other traffic. "
            "Each one's true share very likely lies in the range in brackets."
        )
        shares = [wording.share_texts(study, checked[k]) for k in listed]
    else:
        note, found = "The mount that is named above comes first.", study.sightings(listed)
        parts = [(found.of(goal), goal.min_points) for goal in question.goals]
        estimates = [study.estimate(part.points >= least, part) for part, least in parts]
        shares = [[one.share_text(n) for one in estimates] for n in range(len(listed))]
    page.section("The leading mounts", f"{note} Every mount is in sweep.csv.")
    rows = table.iloc[np.array(listed) * (len(table) // len(question.mounts))]
    columns = {"Mount": [question.mounts[k].label(question.mounts) for k in listed]}
    for g, goal in enumerate(question.goals):
        needed = f" ({goal.share * 100:g}% required)" * bool(question.needs)
        columns[f"Seen: {goal.subject}{needed}"] = [one[g] for one in shares]
    if question.needs and checked:
        columns["Meets the requirement"] = [wording.VERDICT_WORDS[v] for v in rows.verdict]
    if study.kind == "sampled":
        columns["Seeds checked"] = [str(seeds[k] - study.choosing_seeds) for k in listed]
    if "detector_f1" in rows:
        columns["Detector's F1"] = [f"{f1:.2f}".replace("nan", "") for f1 in rows.detector_f1]
    columns["Road covered"] = [f"{share:.0%}" for share in rows.road_coverage]
    columns["Nearest ground, m"] = [f"{m:.1f}".replace("nan", "none") for m in rows.blind_radius_m]
    columns["Blind area, m²"] = [f"{area:.0f}" for area in rows.blind_area_m2]
    page.table(list(columns), zip(*columns.values(), strict=True))


def _by_class(page: Page, study: Study, table: pd.DataFrame, featured: int) -> None:
    mounts, counted = study.question.mounts, study.question.counted
    pooled = ["This pools the choosing and the checking traffic."] * study.is_checked
    page.section(f"By class, at {mounts[featured].label(mounts)}", *pooled)
    per_mount = len(table) // len(mounts)
    page.table(
        [
            "Class",
            "Tracks",
            "Seen, %",
            f"{counted.capitalize()}s per object",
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
            if r.tracks
        ],
    )
    page.section("By class, height and pitch", _common_traffic(study))
    found = study.sightings(study.shown.mounts)
    for name in (name for name in table["class"].unique() if name in found.class_name):
        points = found.points[:, found.class_name == name]
        seen, means = (points >= study.question.min_points).mean(axis=1), points.mean(axis=1)
        _heat_map(page, study, featured, f"{name}: % seen", 100 * seen, 100)
        _heat_map(page, study, featured, f"{name}: {counted}s per object", means, means.max())


def _common_traffic(study: Study) -> str:
    if study.kind != "sampled":
        return "Every mount saw the same traffic."
    traffic = wording.traffic_text(study.seeds_seen().min())
    return (
        f"These shares come from only the {traffic} that every mount saw. Use them to compare "
        "mounts: all may be several points above or below the checked shares."
    )


def _span(row: pd.Series, key: str, scale: float) -> str:
    mean, low, high = (row[key + end] * scale for end in ("", "_low", "_high"))
    return f"{mean:,.0f}" + f" ({low:,.0f} to {high:,.0f})" * bool(np.isfinite(low))


def _shown(study: Study, advice: Advice) -> list[tuple[str, list[int]]]:
    """Choose the mounts to show: all of a few, or the chosen, best or median, and worst."""
    mounts, ranking = study.question.mounts, advice.ranking.tolist()
    if len(mounts) <= _ALL_SHOWN:
        return [(mount.label(mounts), [k]) for k, mount in enumerate(mounts)]
    roles = {advice.featured: "Chosen" if advice.is_recommended else "Nearest"}
    for k, role in (
        (advice.featured if study.is_checked else ranking[0], "Best"),
        (ranking[len(ranking) // 2], "Median"),
        (ranking[-1], "Worst"),
    ):
        if role != "Median" or len(roles) < 2:
            roles.setdefault(k, role)
    return [(f"{role}: {mounts[k].label(mounts)}", [k]) for k, role in roles.items()]


def _variant(mount: Mount) -> str:
    return f"{Path(mount.model).name} at yaw {mount.sensor.yaw_deg:g}°"


def _goal_maps(page: Page, study: Study, advice: Advice) -> None:
    mounts, featured = study.question.mounts, advice.featured
    page.section(
        "Height by pitch",
        f"For {_variant(mounts[featured])}. Rows are heights, columns are pitches, and brighter "
        "is better. The red frame marks the mount named first above.",
        _common_traffic(study),
    )
    goals, found = study.question.goals, study.sightings(study.shown.mounts)
    parts = [(found.of(goal), goal.min_points) for goal in goals]
    shares = [study.estimate(part.points >= least, part).mean for part, least in parts]
    for goal, share in zip(goals, shares, strict=True):
        _heat_map(page, study, featured, f"% of {goal.subject}", 100 * share, 100)
    covered = (study.coverage.probe_rays >= study.question.min_points).mean(axis=1)
    _heat_map(page, study, featured, "% of the road covered", 100 * covered, 100)
    bests: dict[tuple[str, float], int] = {}
    for k in (featured, *advice.ranking.tolist()):
        bests.setdefault((mounts[k].model, mounts[k].sensor.yaw_deg), k)
    if others := list(bests.values())[1 : _MOST_VARIANTS + 1]:
        page.section(
            "Other models and yaws", f"% of {goals[0].subject}, with each one's best marked."
        )
    for k in others:
        _heat_map(page, study, k, _variant(mounts[k]), 100 * shares[0], 100)


def _heat_map(
    page: Page, study: Study, marked: int, title: str, values: np.ndarray, most: float
) -> None:
    """One value for each mount, shown for those with the marked mount's model and yaw."""
    sensors = [mount.sensor for mount in study.question.mounts]
    alike = [
        k
        for k, m in enumerate(study.question.mounts)
        if (m.model, m.sensor.yaw_deg)
        == (study.question.mounts[marked].model, sensors[marked].yaw_deg)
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
