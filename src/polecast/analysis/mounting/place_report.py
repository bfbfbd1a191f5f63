"""Builds the HTML report of `place`."""

import numpy as np
import pandas as pd

from polecast.analysis.mounting import figures, wording
from polecast.analysis.mounting.counting import Counter
from polecast.analysis.mounting.region import CELL_M
from polecast.analysis.mounting.statistics import longest_unseen
from polecast.analysis.mounting.study import Study
from polecast.core.names import counted
from polecast.viewing.report import Page

_MOST_STEPS = 3


def place_page(study: Study, counter: Counter, table: pd.DataFrame) -> Page:
    """Return the report on the chosen units, whose figures are in `table`."""
    question, chosen, names = study.question, list(study.answer()[0].mounts), list(table["name"])
    steps = [(counted(size, "unit"), chosen[:size]) for size in range(1, len(chosen) + 1)]
    page = Page("Pole placement")
    page.answer(table.attrs["answer"])
    with figures.drawing_clouds(study, counter, [steps[0], steps[-1]][: len(steps)]) as drawn:
        page.section("The units on the site's plan", figures.MAP_KEY)
        page.picture(figures.coverage_maps(study, steps[-1:], names), "The chosen units")
        _gains(page, study, chosen, table)
        if earlier := steps[:-1][:_MOST_STEPS]:
            page.section("With fewer of these units")
            page.picture(
                figures.coverage_maps(study, earlier, names), "Coverage as units are added"
            )
        _blind(page, study, chosen)
        page.section("What they see")
        page.picture(drawn(), "Merged point clouds")
    search = (
        f"{question.counted.capitalize()}s add up across units. The search is greedy with swaps, "
        "from several starts, so a better set may exist. scenario.yaml holds these units on the "
        "same site, ready for polecast generate."
    )
    page.section("Method", *wording.method(study), search)
    return page


def _gains(page: Page, study: Study, chosen: list[int], table: pd.DataFrame) -> None:
    goal, mounts = study.question.goals[0], study.question.mounts
    page.section(
        "What each unit adds",
        f"Seen means {goal.subject}, from this unit and those above it."
        + " These shares pool the choosing and the checking traffic." * study.is_checked,
    )
    share = study.joint_share(goal, chosen)
    page.table(
        ["Pole", "x, y in m", "Mount", "Seen", "Gain, points", "Road covered"],
        [
            (
                r["name"],
                f"{r.x_m:.1f}, {r.y_m:.1f}",
                mounts[k].label(mounts),
                share.share_text(n),
                f"{100 * r.gain:+.1f}",
                f"{r.road_coverage:.0%}",
            )
            for n, (k, (_, r)) in enumerate(zip(chosen, table.iterrows(), strict=True))
        ],
    )


def _blind(page: Page, study: Study, chosen: list[int]) -> None:
    min_points, found = study.question.min_points, study.sightings(chosen)
    is_blind = study.coverage.probe_rays[chosen].sum(axis=0) < min_points
    page.section(
        "What stays blind",
        f"{is_blind.sum() * CELL_M**2:,.0f} of {len(is_blind) * CELL_M**2:,.0f} m² are blind.",
    )
    rows = []
    for name in np.unique(found.class_name).tolist():
        part = found[found.class_name == name]
        seen = part.points.sum(axis=0, keepdims=True) >= min_points
        unseen_s = longest_unseen(seen, part.track, part.frame)[0] * study.shown.traffic.step_s
        rows.append(
            (name, part.tracks, study.estimate(seen, part).share_text(0), f"{unseen_s:.1f}")
        )
    page.table(["Class", "Tracks", "Seen", "Longest unseen, s"], rows)
