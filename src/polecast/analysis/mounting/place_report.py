"""Builds the HTML report of `place`."""

import numpy as np
import pandas as pd

from polecast.analysis.mounting import figures
from polecast.analysis.mounting.needs import Need
from polecast.analysis.mounting.region import CELL_M
from polecast.analysis.mounting.statistics import longest_unseen
from polecast.analysis.mounting.study import Study
from polecast.analysis.mounting.sweep_report import MAP_KEY
from polecast.viewing.report import Page, plain_text_plots

_MOST_MAPS = 6


def place_page(study: Study, chosen: list[int], table: pd.DataFrame) -> Page:
    """Return the report on the `chosen` mounts, whose figures are in `table`."""
    page = Page("Pole placement")
    page.answer(table.attrs["answer"])
    page.section(
        "What each unit adds",
        f"Seen means {study.goals[0].subject}, from this unit and those above it.",
    )
    share = study.seen_share(study.goals[0], study.counts.points[chosen].cumsum(axis=0))
    page.table(
        ["Unit", "x, y in m", "Mount", "Seen", "Gain, points", "Road covered"],
        [
            (
                f"{n + 1}. {r.unit}",
                f"{r.x_m:.1f}, {r.y_m:.1f}",
                study.mounts[k].label(study.mounts),
                share.share_text(n),
                f"{100 * r.gain:+.1f}",
                f"{r.road_coverage:.0%}",
            )
            for n, (k, (_, r)) in enumerate(zip(chosen, table.iterrows(), strict=True))
        ],
    )
    sizes = sorted({*range(1, min(len(chosen), _MOST_MAPS)), len(chosen)})
    steps = [(f"{size} unit{'s' * (size > 1)}", chosen[:size]) for size in sizes]
    with plain_text_plots():
        page.picture(figures.coverage_maps(study, steps), "Coverage as units are added")

    joint = study.counts.points[chosen].sum(axis=0, keepdims=True)
    sightings = study.traffic.sightings
    blind_m2 = (study.counts.probe_rays[chosen].sum(axis=0) < study.min_points).sum() * CELL_M**2
    page.section(
        "What stays blind",
        f"{blind_m2:,.0f} of {study.region.cells.sum() * CELL_M**2:,.0f} m² are not covered. "
        f"{MAP_KEY}",
    )
    rows = []
    for name in np.unique(sightings.class_name).tolist():
        of_class = sightings.class_name == name
        seen = study.seen_share(Need(name, 1, study.min_points), joint)
        frames = longest_unseen(
            joint[:, of_class] >= study.min_points,
            sightings.id[of_class],
            study.traffic.frame[of_class],
        )[0]
        rows.append(
            (name, seen.tracks, seen.share_text(0), f"{frames / study.world.scenario.rate_hz:.1f}")
        )
    page.table(["Class", "Tracks", "Seen", "Longest unseen, s"], rows)
    page.section("What they see")
    page.picture(figures.clouds(study, [steps[0], steps[-1]][: len(steps)]), "Merged point clouds")
    search = (
        f"{study.counted.capitalize()}s add up across units. The search is greedy with swaps, "
        "from several starts, so a better set may exist. scenario.yaml holds these units on the "
        "same site, ready for polecast generate."
    )
    page.section("Method", *study.method(), search)
    return page
