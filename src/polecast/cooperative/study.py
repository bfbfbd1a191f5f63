"""`coop`: every fusion over the same frames, offline and under a real link."""

import itertools
import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from polecast.cooperative.agent import AgentSettings
from polecast.cooperative.agent_cloud import AgentCloud
from polecast.cooperative.alignment import align_team, check_alignment
from polecast.cooperative.clock import Replay
from polecast.cooperative.link import Link
from polecast.cooperative.live import run_live
from polecast.cooperative.messages import FUSIONS
from polecast.cooperative.report import coop_page
from polecast.cooperative.scoring import ground_truth, score
from polecast.cooperative.trial import MODES, Trial, listening
from polecast.core.errors import PolecastError
from polecast.core.names import as_list, match_name
from polecast.core.running.progress import Progress, silent
from polecast.datasets.reader import DatasetSource
from polecast.perception.agent_group import AgentGroup
from polecast.perception.config import COMPRESSIONS
from polecast.perception.detector import Detector
from polecast.perception.groups import parse_groups
from polecast.perception.metrics import MatchingRules
from polecast.viewing.report import Outputs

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
    """A row for each mode, fusion and timing, with the findings in `.attrs["answer"]`.

    `modes` and `fusions` default to all that the data and the model allow. Online, an agent takes
    `compute_s` for a frame on the simulated clock; with `live`, it takes what it takes.
    `align` first corrects positions that are up to 2 m off, by the clouds, for this run only. With
    `out`, it writes `coop.csv` and `report.html` there.
    """
    outputs = None if out is None else Outputs(out, ("coop.csv", "report.html"), overwrite)
    if compression not in COMPRESSIONS:
        raise PolecastError(f"--compression is {compression}. Give 8, 32 or 64.")
    if not all(0 <= seconds <= 60 for seconds in (compute_s, window_s, *delays_s)):
        raise PolecastError("--compute, --window and --delays are seconds, from 0 to 60.")
    link = Link(link) if isinstance(link, str) else link or Link()
    team, detector = AgentGroup(dataset), Detector.load(model, device)
    on_vehicle = {info.unit: bool(info.on_vehicle) for info in team.infos}
    modes, fusions = _modes(modes, on_vehicle, team), _fusions(fusions, detector, model)
    config = detector.config
    rules = MatchingRules(
        parse_groups(classes) if classes else config.classes,
        range_m=config.range_m,
        min_points=min_points,
    )

    notes = []
    if align:
        team, moved = align_team(team, rules.range_m, progress)
        notes.append(moved)
    truths = {mode: ground_truth(team, mode) for mode in modes}
    alignments = {mode: check_alignment(team, own, rules.range_m) for mode, own in truths.items()}
    cautions = [
        f"The clouds of {' and '.join(a.names)} would fit better if moved by {a.best_shift_m:.1f} "
        "m. Check their poses" + ("." if align else ", or give --align.")
        for a in alignments.values()
        if a and a.best_shift_m > _MISALIGNED_M
    ]
    for caution in cautions:
        log.warning("%s", caution)

    settings = [AgentSettings(fusion, compression, window_s) for fusion in fusions]
    trials = [
        trial
        for mode, own in itertools.product(modes, settings)
        for trial in (
            Trial(mode, "offline", own, None),
            Trial(mode, "online", own, link, compute_s, live),
        )
    ]
    curve = [
        Trial(
            modes[0],
            "delayed",
            replace(own, window_s=delay_s + window_s),
            Link("ideal", delay_s, jitter_s=0, range_m=1e9),
        )
        for own, delay_s in itertools.product(settings, sorted(delays_s))
        if own.fusion != "none"
    ]
    _replay(team, detector, [trial for trial in trials + curve if not trial.is_live], progress)
    for trial in (trial for trial in trials if trial.is_live):
        run_live(trial, team, Path(model), device, progress)
    cautions += _leave_out_the_dead(trials + curve)

    rows = []
    for trial in trials + curve:
        rows.append(score(team, truths[trial.mode], trial, rules))
        progress("Scores", len(rows), len(trials + curve))
    table = pd.DataFrame(rows[: len(trials)])
    delayed = pd.DataFrame(rows[len(trials) :]).assign(
        delay_ms=[1000 * t.link.delay_s for t in curve if t.link]
    )
    table.attrs["answer"] = _answer(table) + notes + cautions
    table.attrs["by_delay"] = [
        {key: row[key] for key in ("fusion", "delay_ms", "map_30", "map_50")}
        for _, row in delayed.iterrows()
    ]
    if outputs:
        method = _method(team, rules, trials[1])
        outputs.write("coop.csv", table.to_csv(index=False, float_format="%.6g"))
        outputs.write(
            "report.html",
            coop_page(team, table, delayed, trials, truths, alignments, rules, method).html(),
        )
    return table


def _modes(given: Sequence[str] | None, on_vehicle: dict[str, bool], team: AgentGroup) -> list[str]:
    possible = [mode for mode in MODES if listening(mode, on_vehicle)]
    modes = list(
        dict.fromkeys(match_name(mode, MODES, "mode") for mode in as_list(given) or possible)
    )
    if lacking := [mode for mode in modes if mode not in possible]:
        raise PolecastError(
            f"{team.dataset.root} has agents for {', '.join(possible)}, but not for {lacking[0]}. "
            "Add `units` or `vehicles` to its scenario."
        )
    return modes


def _fusions(given: Sequence[str] | None, detector: Detector, model: object) -> list[str]:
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
    if lacking := [fusion for fusion in fusions if fusion not in possible]:
        raise PolecastError(f"{model} has not learnt {lacking[0]} fusion. Train with --sharing.")
    return fusions


def _replay(team: AgentGroup, detector: Detector, trials: list[Trial], progress: Progress) -> None:
    """All trials move through the data together, so that each cloud is read and sensed once."""
    on_vehicle = {info.unit: bool(info.on_vehicle) for info in team.infos}
    replays = [Replay(trial, detector, on_vehicle) for trial in trials]
    erring = [
        t.link if t.link and (t.link.pose_error_m or t.link.pose_error_deg) else None
        for t in trials
    ]
    for done, row in enumerate(team.instants, 1):
        frames = [
            (team.dataset[int(k)], team.levelled.level_frame(k).level_from_sensor)
            for k in row
            if k >= 0
        ]
        scans = {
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
            for link in set(erring)
        }
        for replay, link in zip(replays, erring, strict=True):
            replay.step(scans[link])
        progress("Instants", done, len(team.instants))
    for replay in replays:
        replay.finish()


def _leave_out_the_dead(trials: list[Trial]) -> list[str]:
    """From every row of their mode, so that all keep one ground truth, if any agent is left."""
    notes = []
    for dying in (trial for trial in trials if trial.died):
        alike = [trial for trial in trials if trial.mode == dying.mode]
        is_shared = all(set(trial.found) - set(dying.died) for trial in alike)
        for trial in alike if is_shared else ():
            trial.found = {name: own for name, own in trial.found.items() if name not in dying.died}
        notes.append(
            f"{', '.join(dying.died)} died in the live {dying.mode} run of {dying.settings.fusion} "
            f"fusion, and is not scored in {'any row of that mode' if is_shared else 'that row'}."
        )
    return notes


def _method(team: AgentGroup, rules: MatchingRules, online: Trial) -> list[str]:
    link, settings = online.link, online.settings
    assert link is not None
    clock = (
        "Agents ran live, each in its own process."
        if online.is_live
        else f"An agent takes {1000 * online.compute_s:g} ms for a frame."
    )
    return [
        f"{len(team.instants):,} instants. Every fusion of a mode is scored against the "
        f"objects within {rules.range_m:g} m of the receiver on which any of its agents has "
        f"{rules.min_points} returns. AP is R40, by bird's-eye IoU.",
        f"Offline, every message is there at once. Online, the link is {link.preset}, with "
        f"{1000 * link.delay_s:g} ms more, {1000 * link.jitter_s:g} ms of jitter, "
        f"{link.loss:.0%} lost, a range of {link.range_m:g} m, and pose errors of "
        f"{link.pose_error_m:g} m and {link.pose_error_deg:g} degrees. {clock} It fuses each "
        f"sender's newest message up to {1000 * settings.window_s:g} ms old, and is scored on its "
        "newest answer that is ready when the next frame comes. "
        f"Features are shrunk {settings.compression} times.",
    ]


def _answer(table: pd.DataFrame) -> list[str]:
    sentences = []
    for mode, rows in table.groupby("mode", sort=False):
        parts = []
        for timing, own in rows.fillna({"map_50": 0}).groupby("timing", sort=False):
            alone = own[own.fusion == "none"]
            shared = own[own.fusion != "none"].nlargest(1, "map_50")
            figures = [
                f"{r.map_50:.1%} " + ("alone" if r.fusion == "none" else f"with {r.fusion} fusion")
                for r in pd.concat([alone, shared]).itertuples()
            ]
            parts.append(f"{timing}, {' and at best '.join(figures)}")
        sentences.append(f"{mode}, mAP at 0.5: {'; '.join(parts)}.")
    return sentences
