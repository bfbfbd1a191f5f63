"""`crossval` trains the same network on real and simulated data, and tests it on both."""

import functools
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from polecast.analysis.crossval.classes import class_table
from polecast.analysis.crossval.report import Cell, crossval_page
from polecast.core.errors import PolecastError
from polecast.core.files.outputs import Outputs
from polecast.core.running.progress import Progress, silent
from polecast.datasets.checks.findings import Findings
from polecast.datasets.checks.leaks import find_leaks, fingerprint
from polecast.datasets.levelled import LevelledDataset
from polecast.datasets.reader import Dataset, DatasetSource, as_dataset, dataset_paths
from polecast.datasets.splits import split
from polecast.learning.train import train, tuned_thresholds
from polecast.perception.config import PRETRAINED, SHIPPED_FOLDER
from polecast.perception.detector import Detector
from polecast.perception.fitting import OtherModelError, remove_model
from polecast.perception.groups import parse_groups
from polecast.perception.inference import BaseDetector, load_detector
from polecast.perception.metrics import Matches, MatchingRules, rates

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
    """Train on real, simulated and mixed data, and test each model on real and simulated data.

    Each dataset is split 4:1 into training and test frames. The same call resumes the work.
    The shipped model is tested too, as it is, in the rows whose `trained_on` is `pretrained`.

    Args:
        real: The real dataset, or its folder.
        sim: The simulated dataset, or its folder.
        out: The folder for `crossval.csv`, `classes.csv`, `report.html` and `models/`.
        classes: The classes to detect. Each is a class, `vehicle`, `cyclist`, or a group written as
            `NAME=class+class`.
        real_shares: Fractions between 0 and 1. Each adds a real and a mixed model that use that
            fraction of the real training frames.
        preset: The size of the network, `small` or `large`.
        steps: The number of optimiser steps for each model.
        iou: The lowest bird's-eye IoU of a true positive, above 0 and at most 1.
        range_m: The horizontal distance from the sensor, in metres, within which objects count.
        min_points: A label with fewer returns is ignored, and so is a detection that matches it.
        seed: The random seed of training, 0 or more.
        device: The torch device, such as `cpu` or `cuda`.
        overwrite: Whether to replace existing results, and models whose data or settings have
            changed.
        progress: A function that is called with a task's name, the count done and the total.

    Returns:
        A table with the columns `trained_on`, `tested_on`, `class`, `labels`, `precision`,
            `recall`, `f1`, `f1_low` and `f1_high` (the 95% interval), `f1_retuned` and `ap`.
            `attrs["answer"]` holds the summary sentences.

    Raises:
        PolecastError: There are too few frames, test frames leak into training or into the digital
            twin, results exist and `overwrite` is false, or an argument is invalid.
    """
    real, sim = as_dataset(real), as_dataset(sim)
    names = ("crossval.csv", "classes.csv", "report.html")
    outputs = Outputs("crossval", out, names, overwrite, dataset_paths(real, sim))
    if not all(0 < share < 1 for share in real_shares) or not 0 < iou <= 1:
        raise PolecastError(
            "--real-shares must lie between 0 and 1, and --iou above 0 and at most 1."
        )
    rules = MatchingRules(parse_groups(classes), iou, False, range_m, min_points)
    parts = {"real": split(real), "sim": split(sim)}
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
    train_model = functools.partial(
        train,
        classes=classes,
        preset=preset,
        steps=steps,
        range_m=range_m,
        seed=seed,
        device=device,
    )
    shipped, cells = load_detector(SHIPPED_FOLDER, device), []

    def test_model(name: str, detector: BaseDetector, thresholds: np.ndarray) -> None:
        for done, (on, test) in enumerate(tests.items()):
            progress(f"Testing ({name})", done, len(tests))
            retuned = tuned_thresholds(detector, [tuning[on]], rules)
            outcomes = detector.outcomes(test, rules, _MOST_TEST_FRAMES)
            cells.append(Cell(name, on, outcomes, thresholds, np.array(retuned)))
        progress(f"Testing ({name})", len(tests), len(tests))

    for name, data in plans.items():

        def named(task: str, done: int, total: int, name: str = name) -> None:
            progress(f"{task} ({name})", done, total)

        folder = Path(out, "models", name.replace(" ", "-").rstrip("%"))
        try:
            train_model(data, folder, progress=named)
        except OtherModelError:
            if not overwrite:
                raise
            remove_model(folder)
            train_model(data, folder, progress=named)
        detector = Detector.load(folder, device)
        thresholds = np.array(detector.config.thresholds)
        if rules != MatchingRules(rules.groups, range_m=range_m):  # for which `train` tuned them
            held_out = [LevelledDataset(split(one)["val"]) for one in data]
            thresholds = np.array(tuned_thresholds(detector, held_out, rules))
        test_model(name, detector, thresholds)
    test_model(PRETRAINED, shipped, _thresholds_by_group(shipped, rules))

    table = pd.DataFrame([row for cell in cells for row in _rows(cell, rules)])
    f1 = {(r.trained_on, r.tested_on): r for r in table[table["class"] == "all"].itertuples()}
    sim_to_real = f1["sim", "real"]
    table.attrs["answer"] = [
        f"Trained on simulated data alone, F1 on the real test frames is {sim_to_real.f1:.3f} "
        f"({sim_to_real.f1_low:.3f} to {sim_to_real.f1_high:.3f}).",
        f"With its thresholds retuned on real training frames, it is {sim_to_real.f1_retuned:.3f}. "
        f"Trained on real data it is {f1['real', 'real'].f1:.3f}, and on both, "
        f"{f1['mixed', 'real'].f1:.3f}. "
        f"The shipped model, which was not trained for this site, has "
        f"{f1[PRETRAINED, 'real'].f1:.3f}. "
        f"The test is {len(tests['real'].spread(_MOST_TEST_FRAMES))} frames with "
        f"{sim_to_real.labels:,} labels.",
        *warnings,
    ]
    notes = [
        f"Each dataset is split 4:1 by sequence or time. Each new model is the {preset} preset, "
        f"trained for {steps:,} steps on four fifths of its training part, with thresholds tuned "
        "on the rest. Mixed training draws equally from both. The row 'pretrained' is the "
        "shipped model with its own thresholds, which learnt from random simulated sites only.",
        f"A true positive needs a bird's-eye IoU of {iou:g}. "
        f"Labels count within {range_m:g} m, in the "
        f"labelled region, with at least {min_points} returns. The intervals cover neither the "
        "randomness of training nor other days and sites.",
    ]
    trained = {name: LevelledDataset(pair["train"]) for name, pair in parts.items()}
    by_class = class_table(cells, tests)
    page = crossval_page(table, by_class, cells, trained, tests["real"], rules, notes)
    outputs.write(
        {
            "crossval.csv": table.to_csv(index=False, float_format="%.4f"),
            "classes.csv": by_class.to_csv(index=False, float_format="%.4f"),
            "report.html": page.html(),
        }
    )
    return table


def _thresholds_by_group(detector: BaseDetector, rules: MatchingRules) -> np.ndarray:
    """Return a model's thresholds for other groups: the lowest among each group's classes."""
    config = detector.config
    known = dict(zip((m[0] for m in config.classes.values()), config.thresholds or (), strict=True))
    return np.array([min(known.get(name, 1.0) for name in m) for m in rules.groups.values()])


def _refuse_leaks(parts: Mapping[str, Mapping[str, Dataset]], progress: Progress) -> list[str]:
    """Refuse data leakage, and return warnings for leaks that a split in time cannot avoid."""
    fingerprints: dict[tuple[str, str], list[Any]] = {}
    for name, pair in parts.items():
        for part, dataset in pair.items():
            part_prints = fingerprints[name, part] = []
            for frame in dataset:
                part_prints.append(
                    fingerprint(
                        dataset, frame, f"{name} {frame.unit}/{frame.sensor}/{frame.stamp_ns}"
                    )
                )
                progress(f"Leaks ({name} {part})", len(part_prints), len(dataset))
    twin_frames = set(parts["sim"]["train"].manifest.origin.get("twin_frames", ()))
    if used := sum(one.digest.hex() in twin_frames for one in fingerprints["real", "val"]):
        raise PolecastError(
            f"the twin was built from {used} of the real test frames. Build it without "
            "--all-frames."
        )
    findings = Findings()
    for trained in parts:
        for tested in parts:
            find_leaks(
                fingerprints[trained, "train"],
                fingerprints[tested, "val"],
                f"{trained} training and {tested} test",
                findings,
            )
    warnings = []
    for finding in findings.all.values():
        if finding.kind != "shared-tracks":
            raise PolecastError(
                f"{finding.count} {finding.message}, such as {finding.examples[0]}. Remove them, "
                "or record for longer."
            )
        warnings.append(f"There are {finding.count} {finding.message}, which inflates that score.")
    training_part, tested_part = parts["real"].values()
    is_untracked = all(
        track[0] == -1 for one in fingerprints["real", "val"] for track in one.tracks
    )
    if is_untracked and set(training_part.sequence_numbers()) & set(tested_part.sequence_numbers()):
        warnings.append(
            "The real labels have no track ids, and one recording is cut in time, so its test "
            "frames may show the same objects as its training frames."
        )
    for warning in warnings:
        log.warning("%s", warning)
    return warnings


def _rows(cell: Cell, rules: MatchingRules) -> list[dict[str, Any]]:
    matches = cell.outcomes
    groups = (
        {name: matches[matches.group == k] for k, name in enumerate(rules.groups)}
        if len(rules.groups) > 1
        else {}
    )
    rows = []
    for name, subset in {"all": matches, **groups}.items():
        true_positives, detections, labels = subset.counts(cell.thresholds)
        low, high = _f1_interval(subset, cell.thresholds)
        row = {
            "trained_on": cell.trained_on,
            "tested_on": cell.tested_on,
            "class": name,
            "labels": labels,
        }
        rows.append(
            row
            | rates(true_positives, detections, labels)
            | {
                "f1_low": low,
                "f1_high": high,
                "f1_retuned": rates(*subset.counts(cell.retuned))["f1"],
                "ap": subset.average_precision(),
            }
        )
    return rows


def _f1_interval(outcomes: Matches, thresholds: np.ndarray) -> np.ndarray:
    """Return a 95% interval by the block bootstrap, since nearby frames hold the same objects."""
    frames = np.unique(outcomes.frame)
    if len(frames) < 2:
        return np.full(2, np.nan)
    blocks = np.array_split(frames, min(_BLOCKS, len(frames)))
    counts = np.array(
        [outcomes[np.isin(outcomes.frame, block)].counts(thresholds) for block in blocks]
    )
    true_positives, detections, labels = (
        counts[np.random.default_rng(0).integers(len(blocks), size=(_RESAMPLES, len(blocks)))]
        .sum(axis=1)
        .T
    )
    return np.percentile(2 * true_positives / np.maximum(detections + labels, 1), [2.5, 97.5])
