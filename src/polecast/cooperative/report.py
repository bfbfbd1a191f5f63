"""Builds the HTML report of a cooperative perception study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from polecast.cooperative.agent import STEPS
from polecast.cooperative.alignment import Alignment, clouds_m
from polecast.cooperative.scoring import IOUS, GroundTruth, detections, outcomes
from polecast.cooperative.trial import Trial
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import footprints, upright
from polecast.perception.agent_group import AgentGroup
from polecast.perception.metrics import MatchingRules
from polecast.viewing.report import Page, panels, plain_text_plots

_RECEIVER_COLOUR, _SENDER_COLOUR = "#2563b0", "#e8830c"
_MIN_SCORE, _AROUND_M = 0.4, 9.0


@dataclass(frozen=True, eq=False)
class StudyResults:
    """The scores of a study, and the data from which they were computed."""

    table: pd.DataFrame  # a row for each mode, fusion and timing
    delayed: pd.DataFrame  # a row for each fusion and delay
    trials: Sequence[Trial]
    truths: Mapping[str, list[GroundTruth]]  # by mode
    alignments: Mapping[str, Alignment | None]  # by mode


def coop_page(
    agent_group: AgentGroup, results: StudyResults, rules: MatchingRules, method: Sequence[str]
) -> Page:
    """Build the report. `method` holds the paragraphs of its last section."""
    table, delayed, truths = results.table, results.delayed, results.truths
    page = Page("Cooperative perception")
    page.answer(table.attrs["answer"])
    with plain_text_plots():
        _alignment_section(page, agent_group, truths, results.alignments, rules.range_m)
        for mode, rows in table.groupby("mode", sort=False):
            page.section(
                f"{mode}: AP in %",
                f"Each cell is offline, then online. There are {rows.labels.max():,} labels.",
            )
            _accuracy(page, rows, list(rules.groups))
        if len(delayed):
            page.section(
                "Accuracy against delay", "Every message is late by this much, and nothing else is."
            )
            page.picture(_delay_figure(table, delayed), "Accuracy against delay")
        _only_by_sharing(page, agent_group, results.trials, truths, rules)
    page.section(
        "Costs, online",
        "Times are in milliseconds. Age is that of the messages fused; the steps are for one "
        "frame.",
    )
    columns = ["latency", "round_trip", "age", *STEPS]
    page.table(
        [
            "Mode",
            "Fusion",
            "Message, kB",
            *(name.replace("_", " ").capitalize() for name in columns),
            "Frames per second",
        ],
        [
            (
                r["mode"],
                r.fusion,
                f"{r.message_bytes / 1000:,.1f}",
                *(_number(r[f"{name}_ms"]) for name in columns),
                _number(r.rate_hz),
            )
            for _, r in table[table.timing == "online"].iterrows()
        ],
    )
    page.section("Method", *method)
    return page


def _number(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.1f}"


def _accuracy(page: Page, rows: pd.DataFrame, classes: list[str]) -> None:
    for end, iou in IOUS.items():
        keys = [f"map_{end}", *(f"ap_{end}_{name}" for name in classes)]
        page.table(
            [f"At IoU {iou}", "Mean", *classes],
            [
                (fusion, *(" / ".join(map(_number, 100 * fusion_rows[key])) for key in keys))
                for fusion, fusion_rows in rows.groupby("fusion", sort=False)
            ],
        )


def _delay_figure(table: pd.DataFrame, delayed: pd.DataFrame) -> Any:
    figure, axes = panels(2, 2, 5.2, 3.6)
    offline = table[
        (table.timing == "offline") & (table["mode"] == delayed["mode"].iloc[0])
    ].assign(delay_ms=0)
    for ax, (key, iou) in zip(axes, (("map_30", 0.3), ("map_50", 0.5)), strict=True):
        for fusion, rows in pd.concat([offline, delayed]).groupby("fusion", sort=False):
            if fusion == "none":
                ax.axhline(100 * rows[key].iloc[0], color="#555", ls="--", label="none")
            else:
                ax.plot(rows.delay_ms, 100 * rows[key], "o-", label=fusion)
        ax.set(title=f"{delayed['mode'].iloc[0]}: mAP at {iou}, %", xlabel="delay, ms")
    axes[0].legend()
    return figure


def _scatter(ax: Any, xyz_m: np.ndarray, colour: str, size: float) -> None:
    above_ground = (xyz_m[:, 2] > 0.25) & (xyz_m[:, 2] < 4.5)
    ax.scatter(*xyz_m[xyz_m[:, 2] <= 0.25, :2].T, size / 3, "#ccc", linewidths=0, zorder=0)
    ax.scatter(*xyz_m[above_ground, :2].T, size, colour, linewidths=0)


def _alignment_section(
    page: Page,
    agent_group: AgentGroup,
    truths: Mapping[str, list[GroundTruth]],
    alignments: Mapping[str, Alignment | None],
    range_m: float,
) -> None:
    page.section(
        "Do the clouds line up?",
        "From above, with the receiver's returns in blue and the senders' in orange.",
    )
    figure, axes = panels(len(truths), 3, *((3.8, 3.8) if len(truths) > 1 else (7.5, 7.5)))
    for ax, (mode, mode_truths) in zip(axes, truths.items(), strict=True):
        for k, cloud_m in enumerate(clouds_m(agent_group, mode_truths[0])):
            _scatter(
                ax, cloud_m, _SENDER_COLOUR if k else _RECEIVER_COLOUR, 1 if len(truths) > 1 else 2
            )
        ax.set(
            title=f"{mode}, around {mode_truths[0].name}",
            xlim=(-range_m, range_m),
            ylim=(-range_m, range_m),
            aspect=1,
        )
    page.picture(figure, "The agents' clouds together")
    page.table(
        [
            "Mode",
            "Agents",
            "Returns within 0.3 m of the other's",
            "If moved by 2 m",
            "Best shift, m",
        ],
        [
            (
                mode,
                " and ".join(a.names),
                f"{a.shared:.0%}",
                f"{a.when_shifted:.0%}",
                f"{a.best_shift_m:.2f}",
            )
            if a
            else (mode, "share no view", "", "", "")
            for mode, a in alignments.items()
        ],
    )


def _only_by_sharing(
    page: Page,
    agent_group: AgentGroup,
    trials: Sequence[Trial],
    truths: Mapping[str, list[GroundTruth]],
    rules: MatchingRules,
) -> None:
    page.section("An object that only sharing finds")
    for mode, mode_truths in truths.items():
        offline = {t.settings.fusion: t for t in trials if (t.mode, t.timing) == (mode, "offline")}
        for fusion in (name for name in reversed(offline) if name != "none" and "none" in offline):
            detected = [
                detections(agent_group, mode_truths, offline[name]) for name in ("none", fusion)
            ]
            # Without fusion it must be a false negative at any IoU, not only a poor box.
            alone = outcomes(mode_truths, detected[0], replace(rules, iou=0.01))
            together = outcomes(mode_truths, detected[1], rules)
            alone, together = alone[alone.is_label], together[together.is_label]
            gained = np.flatnonzero(np.isnan(alone.score) & (together.score >= _MIN_SCORE))
            if not len(gained):
                continue
            k = gained[(together.score - together.range_m / 200)[gained].argmax()]
            index, group = together.frame[k], list(rules.groups)[together.group[k]]
            clouds, (figure, axes) = clouds_m(agent_group, mode_truths[index]), panels(2, 2, 5, 5)
            for ax, boxes, count in zip(axes, detected, (1, None), strict=True):
                shown = boxes[index] or Boxes.create()
                confident = np.isin(shown.class_name, rules.groups[group]) & (
                    shown.score >= _MIN_SCORE
                )
                _close_up(ax, clouds[:count], upright(shown[confident]), together.box[k])
                ax.set_title("Alone" if count else f"With {fusion} fusion")
            page.text(
                f"{mode}: a {group} {together.range_m[k]:.0f} m from the agent "
                f"{mode_truths[index].name}, dotted in red. Detections of its class are green, "
                "and the arrow is the receiver's line of sight."
            )
            page.picture(figure, "An object that only sharing finds")
            return
    page.text("There is none among these frames and fusions.")


def _close_up(ax: Any, clouds: list[np.ndarray], detected: np.ndarray, box: np.ndarray) -> None:
    for k, cloud_m in enumerate(clouds):
        near = (np.abs(cloud_m[:, :2] - box[:2]) < _AROUND_M).all(axis=1)
        _scatter(ax, cloud_m[near], _SENDER_COLOUR if k else _RECEIVER_COLOUR, 7)
    for rows, colour, line in ((detected, "green", "-"), (box[None], "red", ":")):
        for outline in footprints(rows):
            ax.plot(*shapely.get_coordinates(outline).T, color=colour, ls=line)
    direction, span_m = box[:2] / np.hypot(*box[:2]), np.array([-_AROUND_M, _AROUND_M])
    ax.arrow(*(box[:2] - 8 * direction), *(2 * direction), width=0.08, color="k")
    ax.set(xlim=box[0] + span_m, ylim=box[1] + span_m, aspect=1)
