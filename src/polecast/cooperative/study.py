"""Compares fusion strategies on the same frames, offline and over a modelled V2X link."""

import itertools
import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from polecast.cooperative.agent import AgentSettings
from polecast.cooperative.agent_cloud import AgentCloud
from polecast.cooperative.alignment import align_clouds, check_alignment
from polecast.cooperative.clock import Replay
from polecast.cooperative.link import Link
from polecast.cooperative.live import run_live
from polecast.cooperative.messages import FUSIONS
from polecast.cooperative.report import StudyResults, coop_page
from polecast.cooperative.scoring import ground_truth, score
from polecast.cooperative.trial import MODES, Trial, senders_by_receiver
from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim_if_given
from polecast.core.files.csv_text import csv_text
from polecast.core.names import as_list, match_name
from polecast.core.running.progress import Progress, silent
from polecast.datasets.reader import DatasetSource, as_dataset, dataset_paths
from polecast.perception.agent_group import AgentGroup
from polecast.perception.config import COMPRESSIONS
from polecast.perception.detector import Detector
from polecast.perception.groups import parse_groups
from polecast.perception.metrics import MatchingRules

log = logging.getLogger(__name__)
_MISALIGNED_M = 0.6


def coop(
    dataset: DatasetSource,
    model: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    modes: Sequence[str] | None = None,
    fusions: Sequence[str] | None = None,
    compression: int = 32,
    link: Link | str | None = None,
    compute_s: float = 0.06,
    window_s: float = 0.3,
    delays_s: Sequence[float] = (0.1, 0.2, 0.4),
    live: bool = False,
    align: bool = False,
    classes: Sequence[str] | None = None,
    min_points: int = 5,
    device: str = "cpu",
    overwrite: bool = False,
    progress: Progress = silent,
) -> pd.DataFrame:
    """Measure what agents gain from cooperative perception, offline and over a V2X link.

    Args:
        dataset: A labelled dataset with several units in one world frame, or its folder.
        model: The path of a trained LiDAR model. Intermediate fusion needs one that was trained
            with `sharing`.
        out: The folder for `coop.csv` and `report.html`. With None, nothing is written.
        modes: Any of `i2i`, `v2i` and `v2v`. The default is all that the dataset allows.
        fusions: Any of `none`, `late`, `early`, `max`, `attention` and `transformer`. The default
            is all that the model allows.
        compression: The compression ratio of shared features: 8, 32 or 64.
        link: The link for the online trials, or the name of its preset. The default is `Link()`.
        compute_s: The time that an agent takes for one frame on the simulated clock, in seconds.
        window_s: The age of the oldest message that an agent fuses, in seconds.
        delays_s: The delays at which to measure the first mode's accuracy, in seconds.
        live: Whether to run the online trials in real time, with one process for each agent.
            `compute_s` then has no effect.
        align: Whether to first correct position errors of up to 2 m by registering the point
            clouds. The stored dataset is not changed.
        classes: The classes to score, or groups such as `vehicle=car+van`. The default is the
            model's classes.
        min_points: The number of returns that at least one agent needs on an object for it to be
            scored.
        device: The PyTorch device on which to run the model.
        overwrite: Whether to replace existing output files.
        progress: A function that is called with the name of a step, the count done and the total.

    Returns:
        A table with a row for each mode, fusion and timing. `.attrs["answer"]` holds the findings
            as sentences, and `.attrs["by_delay"]` holds the mAP at each delay.

    Raises:
        PolecastError: An argument is invalid, the dataset or model does not support a requested
            mode or fusion, or an output file exists and `overwrite` is false.
    """
    dataset, names = as_dataset(dataset), ("coop.csv", "report.html")
    if compression not in COMPRESSIONS:
        raise PolecastError(f"--compression is {compression}. Give 8, 32 or 64.")
    if not all(0 <= seconds <= 60 for seconds in (compute_s, window_s, *delays_s)):
        raise PolecastError("--compute, --window and --delays are seconds, from 0 to 60.")
    link = Link(link) if isinstance(link, str) else link or Link()
    agent_group, detector = AgentGroup(dataset), Detector.load(model, device)
    on_vehicle = {info.unit: bool(info.on_vehicle) for info in agent_group.infos}
    modes, fusions = _modes(modes, on_vehicle, agent_group), _fusions(fusions, detector, model)
    config = detector.config
    rules = MatchingRules(
        parse_groups(classes) if classes else config.classes,
        range_m=config.range_m,
        min_points=min_points,
    )

    inputs = dataset_paths(dataset)
    with claim_if_given("coop", out, names, overwrite=overwrite, inputs=inputs) as outputs:
        notes = []
        if align:
            agent_group, moved = align_clouds(agent_group, rules.range_m, progress)
            notes.append(moved)
        truths = {mode: ground_truth(agent_group, mode) for mode in modes}
        alignments = {
            mode: check_alignment(agent_group, mode_truths, rules.range_m)
            for mode, mode_truths in truths.items()
        }
        warnings = [
            f"The clouds of {' and '.join(a.names)} would fit better if moved by "
            f"{a.best_shift_m:.1f} m. Check their poses" + ("." if align else ", or give --align.")
            for a in alignments.values()
            if a and a.best_shift_m > _MISALIGNED_M
        ]
        for warning in warnings:
            log.warning("%s", warning)

        settings = [AgentSettings(fusion, compression, window_s) for fusion in fusions]
        trials = [
            trial
            for mode, agent_settings in itertools.product(modes, settings)
            for trial in (
                Trial(mode, "offline", agent_settings, None),
                Trial(mode, "online", agent_settings, link, compute_s, live),
            )
        ]
        curve = [
            Trial(
                modes[0],
                "delayed",
                replace(agent_settings, window_s=delay_s + window_s),
                Link("ideal", delay_s, jitter_s=0, range_m=1e9),
            )
            for agent_settings, delay_s in itertools.product(settings, sorted(delays_s))
            if agent_settings.fusion != "none"
        ]
        _replay(
            agent_group,
            detector,
            [trial for trial in trials + curve if not trial.is_live],
            progress,
        )
        for trial in (trial for trial in trials if trial.is_live):
            run_live(trial, agent_group, Path(model), device, progress)
        warnings += _exclude_failed_agents(trials + curve)

        rows = []
        for trial in trials + curve:
            rows.append(score(agent_group, truths[trial.mode], trial, rules))
            progress("Scores", len(rows), len(trials + curve))
        table = pd.DataFrame(rows[: len(trials)])
        delayed = pd.DataFrame(rows[len(trials) :]).assign(
            delay_ms=[1000 * t.link.delay_s for t in curve if t.link]
        )
        table.attrs["answer"] = _findings(table) + notes + warnings
        table.attrs["by_delay"] = [
            {key: row[key] for key in ("fusion", "delay_ms", "map_30", "map_50")}
            for _, row in delayed.iterrows()
        ]
        if outputs:
            results = StudyResults(table, delayed, trials, truths, alignments)
            method = _method(agent_group, rules, trials[1])
            outputs.write(
                {
                    "coop.csv": csv_text(table, "%.6g"),
                    "report.html": coop_page(agent_group, results, rules, method).html(),
                }
            )
    return table


def _modes(
    given: Sequence[str] | None, on_vehicle: dict[str, bool], agent_group: AgentGroup
) -> list[str]:
    possible = [mode for mode in MODES if senders_by_receiver(mode, on_vehicle)]
    modes = list(
        dict.fromkeys(match_name(mode, MODES, "mode") for mode in as_list(given) or possible)
    )
    if unavailable := [mode for mode in modes if mode not in possible]:
        raise PolecastError(
            f"{agent_group.dataset.root} has agents for {', '.join(possible)}, but not for "
            f"{unavailable[0]}. Add `units` or `vehicles` to its scenario."
        )
    return modes


def _fusions(given: Sequence[str] | None, detector: Detector, model: object) -> list[str]:
    if detector.config.preset.is_two_stage:
        raise PolecastError(
            f"{model} is a two-stage model. Train one with --preset small for coop."
        )
    if detector.config.inputs != "lidar":
        raise PolecastError(
            f"{model} uses cameras, and agents share only LiDAR. Train with --sharing."
        )
    possible = FUSIONS if detector.config.sharing else FUSIONS[:3]
    fusions = list(
        dict.fromkeys(
            match_name(fusion, FUSIONS, "fusion") for fusion in as_list(given) or possible
        )
    )
    if unavailable := [fusion for fusion in fusions if fusion not in possible]:
        raise PolecastError(
            f"{model} has not learnt {unavailable[0]} fusion. Train with --sharing."
        )
    return fusions


def _replay(
    agent_group: AgentGroup, detector: Detector, trials: list[Trial], progress: Progress
) -> None:
    """Run all trials through the data together, so that each cloud is read and encoded once."""
    on_vehicle = {info.unit: bool(info.on_vehicle) for info in agent_group.infos}
    replays = [Replay(trial, detector, on_vehicle) for trial in trials]
    noisy_links = [
        t.link if t.link and (t.link.pose_error_m or t.link.pose_error_deg) else None
        for t in trials
    ]
    for done, row in enumerate(agent_group.instants, 1):
        frames = [
            (agent_group.dataset[int(k)], agent_group.levelled.level_frame(k).level_from_sensor)
            for k in row
            if k >= 0
        ]
        agent_clouds = {
            link: {
                f.unit: AgentCloud.create(
                    f,
                    level,
                    link.believed(f.world_from_sensor, f.unit, f.stamp_ns)
                    if link
                    else f.world_from_sensor,
                    detector.config.range_m,
                )
                for f, level in frames
            }
            for link in set(noisy_links)
        }
        for replay, link in zip(replays, noisy_links, strict=True):
            replay.step(agent_clouds[link])
        progress("Instants", done, len(agent_group.instants))
    for replay in replays:
        replay.finish()


def _exclude_failed_agents(trials: list[Trial]) -> list[str]:
    """Remove dead agents from all trials of their mode, if any agent remains, and return notes.

    The trials of a mode then still share one ground truth.
    """
    notes = []
    for failed in (trial for trial in trials if trial.died):
        alike = [trial for trial in trials if trial.mode == failed.mode]
        is_shared = all(set(trial.detections) - set(failed.died) for trial in alike)
        for trial in alike if is_shared else ():
            trial.detections = {
                name: by_stamp
                for name, by_stamp in trial.detections.items()
                if name not in failed.died
            }
        notes.append(
            f"{', '.join(failed.died)} died in the live {failed.mode} run of "
            f"{failed.settings.fusion} fusion, and is not scored in "
            f"{'any row of that mode' if is_shared else 'that row'}."
        )
    return notes


def _method(agent_group: AgentGroup, rules: MatchingRules, online: Trial) -> list[str]:
    link, settings = online.link, online.settings
    assert link is not None
    clock = (
        "Agents ran live, each in its own process."
        if online.is_live
        else f"An agent takes {1000 * online.compute_s:g} ms for a frame."
    )
    return [
        f"{len(agent_group.instants):,} instants. Every fusion of a mode is scored against the "
        f"objects within {rules.range_m:g} m of the receiver on which any of its agents has "
        f"{rules.min_points} returns. AP is R40, by bird's-eye IoU.",
        f"Offline, every message is there at once. Online, the link is {link.preset}, with "
        f"{1000 * link.delay_s:g} ms more, {1000 * link.jitter_s:g} ms of jitter, "
        f"{link.loss:.0%} lost, a range of {link.range_m:g} m, and pose errors of "
        f"{link.pose_error_m:g} m and {link.pose_error_deg:g} degrees. {clock} It fuses each "
        f"sender's newest message up to {1000 * settings.window_s:g} ms old, and is scored on its "
        "newest detections that are ready when the next frame comes. "
        f"Features are compressed {settings.compression} times.",
    ]


def _findings(table: pd.DataFrame) -> list[str]:
    sentences = []
    for mode, rows in table.groupby("mode", sort=False):
        parts = []
        for timing, timing_rows in rows.fillna({"map_50": 0}).groupby("timing", sort=False):
            alone = timing_rows[timing_rows.fusion == "none"]
            shared = timing_rows[timing_rows.fusion != "none"].nlargest(1, "map_50")
            figures = [
                f"{r.map_50:.1%} " + ("alone" if r.fusion == "none" else f"with {r.fusion} fusion")
                for r in pd.concat([alone, shared]).itertuples()
            ]
            parts.append(f"{timing}, {' and at best '.join(figures)}")
        sentences.append(f"{mode}, mAP at 0.5: {'; '.join(parts)}.")
    return sentences
