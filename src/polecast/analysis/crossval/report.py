"""This module builds the HTML report of a cross-validation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from polecast.analysis.crossval.gap import gap_figure
from polecast.core.geometry.overlap import footprints
from polecast.datasets.levelled import LevelledDataset
from polecast.perception.config import PRETRAINED
from polecast.perception.metrics import Matches, MatchingRules
from polecast.viewing.report import Page, panels, plain_text_plots

_MAX_ERRORS, _AROUND_M = 8, 9.0


@dataclass(frozen=True, eq=False)
class Cell:
    """One model on one test set."""

    trained_on: str
    tested_on: str
    outcomes: Matches
    thresholds: np.ndarray
    retuned: np.ndarray  # on training frames of the tested kind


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
        "blocks of frames.",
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
    _show_classes(page, table, by_class)
    page.section(
        "Precision and recall",
        "Each dot is where the thresholds, tuned without the test frames, put that model.",
    )
    with plain_text_plots():
        figure, axes = panels(2, 2, 5.2, 3.8)
        for cell, (_, row) in zip(cells, overall.iterrows(), strict=True):
            ax, (_, precision, recall) = axes[cell.tested_on == "sim"], cell.outcomes.curve()
            name = "trained on " * (cell.trained_on != PRETRAINED) + cell.trained_on
            (line,) = ax.plot(recall, precision, label=name)
            ax.plot(row.recall, row.precision, "o", color=line.get_color())
            ax.set(
                title=f"Tested on {cell.tested_on}",
                xlabel="recall",
                ylabel="precision",
                xlim=(0, 1.02),
                ylim=(0, 1.02),
            )
        axes[0].legend(loc="lower left")
        page.picture(figure, "Precision-recall curves")
        _show_errors(
            page,
            next(c for c in cells if (c.trained_on, c.tested_on) == ("sim", "real")),
            real_test,
        )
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


def _show_errors(page: Page, cell: Cell, test: LevelledDataset) -> None:
    matches = cell.outcomes
    is_detected = matches.score >= cell.thresholds[matches.group]
    wrong = np.flatnonzero(matches.is_label != is_detected)
    page.section(
        "What the simulated model gets wrong on real frames",
        f"{(matches.is_label & ~is_detected).sum()} false negatives (red) and "
        f"{(~matches.is_label & is_detected).sum()} "
        "false positives (orange), "
        "from above, each place once. True positives are green, and darker points are higher.",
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
