"""`crossval`: one network and one budget, trained and tested on real and simulated data."""

import functools
import logging
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from polecast.analysis.crossval.report import Cell, crossval_page
from polecast.core.errors import PolecastError
from polecast.core.running.progress import Progress, silent
from polecast.datasets.checks.findings import Findings
from polecast.datasets.checks.leaks import find_leaks, fingerprint
from polecast.datasets.reader import Dataset, DatasetSource, as_dataset
from polecast.datasets.splits import split
from polecast.perception.detector import Detector
from polecast.perception.fitting import OtherModelError
from polecast.perception.groups import parse_groups
from polecast.perception.levelled import LevelledDataset
from polecast.perception.metrics import Matches, MatchingRules, rates
from polecast.perception.train import train, tuned_thresholds
from polecast.viewing.report import Outputs

log = logging.getLogger(__name__)
_BLOCKS, _RESAMPLES = 8, 2000
_MOST_TEST_FRAMES = 200


def crossval(
    real: DatasetSource,
    sim: DatasetSource,
    out: str | os.PathLike[str],
    *,
    classes: Sequence[str] = ("vehicle",),
    real_shares: Sequence[float] = (),
    preset: str = "small",
    steps: int = 3000,
    iou: float = 0.5,
    range_m: float = 100.0,
    min_points: int = 5,
    seed: int = 0,
    device: str = "cpu",
    overwrite: bool = False,
    progress: Progress = silent,
) -> pd.DataFrame:
    """Train on real, simulated and mixed data, and test each on both. The same call resumes.

    Each of `real_shares` adds a real and a mixed model with that share of the real frames.
    It writes `crossval.csv`, `report.html` and `models/` into `out`.
    """
    outputs = Outputs(out, ("crossval.csv", "report.html"), overwrite)
    if not all(0 < share < 1 for share in real_shares) or not 0 < iou <= 1:
        raise PolecastError(
            "--real-shares must lie between 0 and 1, and --iou above 0 and at most 1."
        )
    rules = MatchingRules(parse_groups(classes), iou, False, range_m, min_points)
    parts = {"real": split(as_dataset(real)), "sim": split(as_dataset(sim))}
    for name, pair in parts.items():
        if len(pair["train"]) < 5 or not len(pair["val"]):
            raise PolecastError(f"the {name} data has too few frames to split. Give at least ten.")
    warnings = _refuse_leaks(parts, progress)

    real_train, sim_train = parts["real"]["train"], parts["sim"]["train"]
    plans = {"real": [real_train], "sim": [sim_train], "mixed": [real_train, sim_train]}
    for share in real_shares:
        fewer = real_train[: max(round(share * len(real_train)), 2 * len(real_train.sensors))]
        plans |= {f"real {share:.0%}": [fewer], f"mixed {share:.0%}": [fewer, sim_train]}
    tests = {name: LevelledDataset(pair["val"]) for name, pair in parts.items()}
    tuning = {name: LevelledDataset(split(pair["train"])["val"]) for name, pair in parts.items()}
    learn = functools.partial(
        train,
        classes=classes,
        preset=preset,
        steps=steps,
        range_m=range_m,
        seed=seed,
        device=device,
    )
    cells = []
    for name, data in plans.items():

        def named(task: str, done: int, total: int, name: str = name) -> None:
            progress(f"{task} ({name})", done, total)

        folder = Path(out, "models", name.replace(" ", "-").rstrip("%"))
        try:
            learn(data, folder, progress=named)
        except OtherModelError:
            if not overwrite:
                raise
            shutil.rmtree(folder)
            learn(data, folder, progress=named)
        detector = Detector.load(folder, device)
        thresholds = np.array(detector.config.thresholds)
        if rules != MatchingRules(rules.groups, range_m=range_m):  # for which `train` tuned them
            own = [LevelledDataset(split(one)["val"]) for one in data]
            thresholds = np.array(tuned_thresholds(detector, own, rules))
        for on, test in tests.items():
            retuned = tuned_thresholds(detector, [tuning[on]], rules)
            outcomes = detector.outcomes(test, rules, _MOST_TEST_FRAMES)
            cells.append(Cell(name, on, outcomes, thresholds, np.array(retuned)))

    table = pd.DataFrame([row for cell in cells for row in _rows(cell, rules)])
    f1 = {(r.trained_on, r.tested_on): r for r in table[table["class"] == "all"].itertuples()}
    ours = f1["sim", "real"]
    table.attrs["answer"] = [
        f"Trained on simulated data alone, F1 on the real test frames is {ours.f1:.3f} "
        f"({ours.f1_low:.3f} to {ours.f1_high:.3f}).",
        f"With its thresholds retuned on real training frames, it is {ours.f1_retuned:.3f}. "
        f"Trained on real data it is {f1['real', 'real'].f1:.3f}, and on both, "
        f"{f1['mixed', 'real'].f1:.3f}. "
        f"The test is {len(tests['real'].spread(_MOST_TEST_FRAMES))} frames with "
        f"{ours.labels:,} labels.",
        *warnings,
    ]
    notes = [
        f"Each dataset is split 4:1 by sequence or time. Each model is the {preset} preset, "
        f"trained for {steps:,} steps on four fifths of its training part, with thresholds tuned "
        "on the rest. Mixed training draws equally from both.",
        f"A hit needs a bird's-eye IoU of {iou:g}. Labels count within {range_m:g} m, in the "
        f"labelled region, with at least {min_points} returns. The intervals cover neither the "
        "training's own chance nor other days and sites.",
    ]
    learnt = {name: LevelledDataset(pair["train"]) for name, pair in parts.items()}
    outputs.write("crossval.csv", table.to_csv(index=False, float_format="%.4f"))
    outputs.write(
        "report.html", crossval_page(table, cells, learnt, tests["real"], rules, notes).html()
    )
    return table


def _refuse_leaks(parts: Mapping[str, Mapping[str, Dataset]], progress: Progress) -> list[str]:
    """Gives warnings of the leaks that a cut in time cannot avoid."""
    prints: dict[tuple[str, str], list[Any]] = {}
    for name, pair in parts.items():
        for part, dataset in pair.items():
            own = prints[name, part] = []
            for frame in dataset:
                own.append(
                    fingerprint(
                        dataset, frame, f"{name} {frame.unit}/{frame.sensor}/{frame.stamp_ns}"
                    )
                )
                progress(f"Leaks ({name} {part})", len(own), len(dataset))
    twin_frames = set(parts["sim"]["train"].manifest.origin.get("twin_frames", ()))
    if used := sum(one.digest.hex() in twin_frames for one in prints["real", "val"]):
        raise PolecastError(
            f"the twin was built from {used} of the real test frames. Build it without "
            "--all-frames."
        )
    findings = Findings()
    for learnt in parts:
        for tested in parts:
            find_leaks(
                prints[learnt, "train"],
                prints[tested, "val"],
                f"{learnt} training and {tested} test",
                findings,
            )
    warnings = []
    for finding in findings.all.values():
        if finding.kind != "shared-tracks":
            raise PolecastError(
                f"{finding.count} {finding.message}, such as {finding.examples[0]}. Remove them, "
                "or record for longer."
            )
        warnings.append(f"There are {finding.count} {finding.message}, which flatters that cell.")
    learnt_part, tested_part = parts["real"].values()
    is_untracked = all(track[0] == -1 for one in prints["real", "val"] for track in one.tracks)
    if is_untracked and set(learnt_part.sequence_numbers()) & set(tested_part.sequence_numbers()):
        warnings.append(
            "The real labels have no track ids, and one recording is cut in time, so its test "
            "frames may show the same objects as its training frames."
        )
    for warning in warnings:
        log.warning("%s", warning)
    return warnings


def _rows(cell: Cell, rules: MatchingRules) -> list[dict[str, Any]]:
    o = cell.outcomes
    groups = (
        {name: o[o.group == k] for k, name in enumerate(rules.groups)}
        if len(rules.groups) > 1
        else {}
    )
    rows = []
    for name, own in {"all": o, **groups}.items():
        hits, found, labels = own.counts(cell.thresholds)
        low, high = _f1_interval(own, cell.thresholds)
        row = {
            "trained_on": cell.trained_on,
            "tested_on": cell.tested_on,
            "class": name,
            "labels": labels,
        }
        rows.append(
            row
            | rates(hits, found, labels)
            | {
                "f1_low": low,
                "f1_high": high,
                "f1_retuned": rates(*own.counts(cell.retuned))["f1"],
                "ap": own.average_precision(),
            }
        )
    return rows


def _f1_interval(outcomes: Matches, thresholds: np.ndarray) -> np.ndarray:
    """Neighbouring frames hold the same objects, so blocks of them are resampled."""
    frames = np.unique(outcomes.frame)
    if len(frames) < 2:
        return np.full(2, np.nan)
    blocks = np.array_split(frames, min(_BLOCKS, len(frames)))
    counts = np.array(
        [outcomes[np.isin(outcomes.frame, block)].counts(thresholds) for block in blocks]
    )
    hits, found, labels = (
        counts[np.random.default_rng(0).integers(len(blocks), size=(_RESAMPLES, len(blocks)))]
        .sum(axis=1)
        .T
    )
    return np.percentile(2 * hits / np.maximum(found + labels, 1), [2.5, 97.5])
