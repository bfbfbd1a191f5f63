"""This module builds the HTML report of a cross-validation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from polecast.analysis.crossval.gap import gap_figure
from polecast.analysis.crossval.scores import Cell, Run, f1_interval
from polecast.core.geometry.overlap import footprints
from polecast.datasets.levelled import LevelledDataset
from polecast.perception.config import PRETRAINED
from polecast.perception.metrics import MatchingRules
from polecast.viewing.report import Page, panels, plain_text_plots

_MAX_ERRORS, _AROUND_M = 8, 9.0


def summary(table: pd.DataFrame, cells: Sequence[Cell], test_frames: int) -> list[str]:
    """Return two paragraphs on the real test frames: the main result, and its comparisons."""
    on_real = table[(table["class"] == "all") & (table.tested_on == "real")]
    rows = {row.trained_on: row for row in on_real.itertuples()}
    runs = {cell.trained_on: cell.runs for cell in cells if cell.tested_on == "real"}
    sim, shipped = rows["sim"], rows[PRETRAINED]
    result = (
        f"Trained on simulated data alone, F1 on the real test frames is {sim.f1:.3f} "
        f"({sim.f1_low:.3f} to {sim.f1_high:.3f})."
    )
    if sim.seeds > 1:
        result += (
            f" That is the mean of {sim.seeds} training seeds, which gave {sim.f1_min:.3f} to "
            f"{sim.f1_max:.3f}."
        )
    others = [f"With its thresholds retuned on real training frames, it is {sim.f1_retuned:.3f}."]
    for name, data in (("real", "real data"), ("mixed", "both kinds of data")):
        if name in rows:
            others.append(f"Trained on {data} it is {rows[name].f1:.3f}.")
    low, high = f1_interval(runs["sim"], baseline=runs[PRETRAINED][0])
    others += [
        f"The shipped model, which was not trained for this site, has {shipped.f1:.3f}.",
        f"Training on the simulated data differs from that by {sim.f1 - shipped.f1:+.3f} "
        f"({low:+.3f} to {high:+.3f}).",
        f"The test is {test_frames} frames with {sim.labels:,} labels.",
    ]
    return [result, " ".join(others)]


def crossval_page(
    table: pd.DataFrame,
    by_class: pd.DataFrame,
    cells: Sequence[Cell],
    training: Mapping[str, LevelledDataset],
    real_test: LevelledDataset,
    rules: MatchingRules,
    notes: Sequence[str],
) -> Page:
    """Build the page with F1 scores, precision-recall curves, errors and the domain gap."""
    page = Page("Simulated against real")
    page.answer(table.attrs["answer"])
    page.section(
        "F1",
        "Rows are what the network learnt from. Brackets hold 95% intervals, from resampling "
        "blocks of frames and, with several training seeds, from the spread between those.",
    )
    overall = table[table["class"] == "all"]
    f1 = {
        (r.trained_on, r.tested_on): f"{r.f1:.3f} ({r.f1_low:.3f} to {r.f1_high:.3f})"
        for r in overall.itertuples()
    }
    page.table(
        ["Trained on", "Tested on real", "Tested on sim"],
        [(name, f1[name, "real"], f1[name, "sim"]) for name in overall.trained_on.unique()],
    )
    _show_seeds(page, cells)
    _show_classes(page, table, by_class)
    page.section(
        "Precision and recall",
        "Each dot is where the thresholds, tuned without the test frames, put that model. Each "
        "training seed has its own curve.",
    )
    with plain_text_plots():
        page.picture(_curves_figure(cells), "Precision-recall curves")
        sim_to_real = next(c for c in cells if (c.trained_on, c.tested_on) == ("sim", "real"))
        _show_errors(page, sim_to_real.runs[0], real_test)
        page.section(
            "The domain gap",
            "Training frames only. Where the two colours differ, the simulation teaches something "
            "untrue.",
        )
        page.picture(gap_figure(training, rules), "Simulated beside real")
    page.section("All figures")
    shown = table[
        [
            "trained_on",
            "tested_on",
            "class",
            "labels",
            "precision",
            "recall",
            "f1",
            "f1_retuned",
            "ap",
        ]
    ]
    page.table(
        [
            "Trained on",
            "Tested on",
            "Class",
            "Labels",
            "Precision",
            "Recall",
            "F1",
            "F1, retuned",
            "AP R40",
        ],
        [(*r[:4], *(f"{v:.3f}" for v in r[4:])) for r in shown.itertuples(index=False)],
    )
    page.section("Method", *notes)
    return page


def _show_seeds(page: Page, cells: Sequence[Cell]) -> None:
    rows = [
        (cell.trained_on, cell.tested_on, ", ".join(f"{run.rates['f1']:.3f}" for run in cell.runs))
        for cell in cells
        if len(cell.runs) > 1
    ]
    if rows:
        page.section("F1 by training seed", "The other tables hold the means over these seeds.")
        page.table(["Trained on", "Tested on", "F1 of each seed"], rows)


def _curves_figure(cells: Sequence[Cell]) -> Any:
    figure, axes = panels(2, 2, 5.2, 3.8)
    for ax, tested_on in zip(axes, ("real", "sim"), strict=True):
        for number, cell in enumerate(c for c in cells if c.tested_on == tested_on):
            colour = f"C{number}"
            name = PRETRAINED if cell.trained_on == PRETRAINED else f"trained on {cell.trained_on}"
            for run in cell.runs:
                _, precision, recall = run.outcomes.curve()
                (line,) = ax.plot(recall, precision, color=colour)
                ax.plot(run.rates["recall"], run.rates["precision"], "o", color=colour)
            line.set_label(name)
        ax.set(
            title=f"Tested on {tested_on}",
            xlabel="recall",
            ylabel="precision",
            xlim=(0, 1.02),
            ylim=(0, 1.02),
        )
    axes[0].legend(loc="lower left")
    return figure


def _show_classes(page: Page, table: pd.DataFrame, by_class: pd.DataFrame) -> None:
    for rows, column, title, text in (
        (table[table["class"] != "all"], "f1", "F1", "These are the classes that were asked for."),
        (
            by_class,
            "recall",
            "Recall",
            "These are the labels' own classes. A label is found by any detection of its group.",
        ),
    ):
        rows = rows[rows.tested_on == "real"]
        if len(rows):
            page.section(f"{title} by class, on real frames", text)
            page.table(
                ["Class", "Labels", *rows.trained_on.unique()],
                [
                    (
                        name,
                        int(part.labels.iloc[0]),
                        *("-" if np.isnan(value) else f"{value:.3f}" for value in part[column]),
                    )
                    for name, part in rows.groupby("class", sort=False)
                ],
            )


def _show_errors(page: Page, run: Run, test: LevelledDataset) -> None:
    matches = run.outcomes
    is_detected = matches.score >= run.thresholds[matches.group]
    wrong = np.flatnonzero(matches.is_label != is_detected)
    page.section(
        "What the simulated model gets wrong on real frames",
        f"{(matches.is_label & ~is_detected).sum()} false negatives (red) and "
        f"{(~matches.is_label & is_detected).sum()} "
        "false positives (orange), "
        "for the first training seed, from above, each place once. True positives are green, and "
        "darker points are higher.",
    )
    wrong = wrong[
        np.unique(
            np.column_stack([np.round(matches.box[wrong, :2] / 6), matches.is_label[wrong]]),
            axis=0,
            return_index=True,
        )[1]
    ]
    if not len(wrong):
        return
    wrong = wrong[:: -(-len(wrong) // _MAX_ERRORS)]
    figure, axes = panels(len(wrong), 4, 2.8, 2.9)
    for ax, k in zip(axes, wrong, strict=True):
        (x, y), points = matches.box[k, :2], test.points(int(matches.frame[k]))
        points = points[
            (np.abs(points[:, :2] - (x, y)) < _AROUND_M).all(axis=1) & (points[:, 2] < 4.5)
        ]
        ax.scatter(
            points[:, 0],
            points[:, 1],
            3,
            points[:, 2],
            cmap="Blues",
            vmin=-0.7,
            vmax=2,
            linewidths=0,
        )
        for j in np.flatnonzero(
            (matches.frame == matches.frame[k]) & (matches.is_label | is_detected)
        ):
            colour = "orange" if not matches.is_label[j] else "green" if is_detected[j] else "red"
            ax.plot(
                *shapely.get_coordinates(footprints(matches.box[j : j + 1])).T, color=colour, lw=1
            )
        kind = "False negative" if matches.is_label[k] else "False positive"
        title = f"{kind} at {matches.range_m[k]:.0f} m"
        ax.set(
            title=title,
            xlim=(x - _AROUND_M, x + _AROUND_M),
            ylim=(y - _AROUND_M, y + _AROUND_M),
            aspect=1,
        )
    page.picture(figure, "False negatives and false positives")
