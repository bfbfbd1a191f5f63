"""`crossval` trains the same network on real and simulated data, and tests it on both."""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from polecast.analysis.crossval.classes import class_table
from polecast.analysis.crossval.recipe import Recipe, thresholds_by_group
from polecast.analysis.crossval.report import crossval_page, summary
from polecast.analysis.crossval.scores import Cell, Run, score_table
from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim
from polecast.core.files.csv_text import csv_text
from polecast.core.names import as_list, match_name
from polecast.core.running.progress import Progress, silent
from polecast.datasets.checks.findings import Findings
from polecast.datasets.checks.leaks import find_leaks, fingerprint
from polecast.datasets.levelled import LevelledDataset
from polecast.datasets.reader import Dataset, DatasetSource, as_dataset, dataset_paths
from polecast.datasets.splits import split
from polecast.learning.thresholds import tuned_thresholds
from polecast.perception.config import PRETRAINED, SHIPPED_FOLDER
from polecast.perception.groups import parse_groups
from polecast.perception.inference import BaseDetector, load_detector
from polecast.perception.metrics import MatchingRules
from polecast.scenarios.load import ScenarioSource, load_scenario

log = logging.getLogger(__name__)
_COMPARISONS = ("real", "mixed")
_MOST_TEST_FRAMES = 200


def crossval(
    real: DatasetSource,
    sim: DatasetSource,
    out: str | os.PathLike[str],
    *,
    classes: Sequence[str] = ("vehicle",),
    real_shares: Sequence[float] = (),
    compare: Sequence[str] = _COMPARISONS,
    preset: str = "small",
    init: str | os.PathLike[str] | None = None,
    rehearse: ScenarioSource | None = None,
    steps: int = 3000,
    iou: float = 0.5,
    range_m: float = 100.0,
    min_points: int = 5,
    seed: int = 0,
    seeds: int = 1,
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
        compare: The models to train besides the simulated one: `real`, `mixed`, both or neither.
        preset: The network: `small`, `large`, `two-stage` or `sparse`.
        init: A model folder, or `pretrained`, to fine-tune. It keeps its preset and its classes,
            and its detections are scored in the groups of `classes`.
        rehearse: A scenario that every model also learns from, such as `pretraining`, so that a
            fine-tuned model does not forget other sites.
        steps: The number of optimiser steps for each model.
        iou: The lowest bird's-eye IoU of a true positive, above 0 and at most 1.
        range_m: The horizontal distance from the sensor, in metres, within which objects count.
        min_points: A label with fewer returns is ignored, and so is a detection that matches it.
        seed: The first random seed of training, 0 or more.
        seeds: How many times each model is trained, with seeds that count up from `seed`.
        device: The torch device, such as `cpu` or `cuda`.
        overwrite: Whether to replace existing results, and models whose data or settings have
            changed.
        progress: A function that is called with a task's name, the count done and the total.

    Returns:
        A table with the columns `trained_on`, `tested_on`, `class`, `labels`, `precision`,
            `recall`, `f1`, `f1_low` and `f1_high` (the 95% interval), `f1_retuned`, `ap`, `seeds`,
            and `f1_min` and `f1_max` (the worst and best seed). Scores are means over the seeds.
            `attrs["answer"]` holds the summary sentences.

    Raises:
        PolecastError: There are too few frames, test frames leak into training or into the digital
            twin, results exist and `overwrite` is false, or an argument is invalid.
    """
    real, sim = as_dataset(real), as_dataset(sim)
    names = ("crossval.csv", "classes.csv", "report.html")
    if not all(0 < share < 1 for share in real_shares) or not 0 < iou <= 1:
        raise PolecastError(
            "--real-shares must lie between 0 and 1, and --iou above 0 and at most 1."
        )
    if seeds < 1:
        raise PolecastError(f"--seeds is {seeds}. Give the number of training runs, 1 or more.")
    compare = [match_name(name, _COMPARISONS, "model to compare") for name in as_list(compare)]
    if len(real_shares) and not compare:
        raise PolecastError("--real-shares needs real or mixed in --compare.")
    rules = MatchingRules(parse_groups(classes), iou, False, range_m, min_points)
    scenario = None if rehearse is None else load_scenario(rehearse)
    recipe = Recipe(classes, rules, preset, init, scenario, steps, device, overwrite)
    parts = {"real": split(real), "sim": split(sim)}
    for name, pair in parts.items():
        if len(pair["train"]) < 5 or not len(pair["val"]):
            raise PolecastError(f"the {name} data has too few frames to split. Give at least ten.")
    inputs = dataset_paths(real, sim)
    with claim("crossval", out, names, overwrite=overwrite, inputs=inputs) as outputs:
        warnings = _refuse_leaks(parts, progress)

        tests = {name: LevelledDataset(pair["val"]) for name, pair in parts.items()}
        tuning = {
            name: LevelledDataset(split(pair["train"])["val"]) for name, pair in parts.items()
        }
        runs: dict[tuple[str, str], list[Run]] = {}

        def test_model(
            name: str, detector: BaseDetector, thresholds: np.ndarray, named: Progress
        ) -> None:
            for done, (tested_on, test) in enumerate(tests.items()):
                named("Testing", done, len(tests))
                retuned = np.array(tuned_thresholds(detector, [tuning[tested_on]], rules))
                outcomes = detector.outcomes(test, rules, _MOST_TEST_FRAMES)
                runs.setdefault((name, tested_on), []).append(Run(outcomes, thresholds, retuned))
            named("Testing", len(tests), len(tests))

        plans = _plans(parts["real"]["train"], parts["sim"]["train"], compare, real_shares)
        for name, datasets in plans.items():
            for run_seed in range(seed, seed + seeds):
                folder = Path(out, "models", name.replace(" ", "-").rstrip("%"))
                if run_seed != seed:
                    folder = folder.with_name(f"{folder.name}-seed-{run_seed}")
                named = _named(progress, f"{name}, seed {run_seed}" if seeds > 1 else name)
                detector = recipe.trained(datasets, folder, run_seed, named)
                test_model(name, detector, recipe.thresholds(detector, datasets), named)
        shipped = load_detector(SHIPPED_FOLDER, device)
        own_thresholds = thresholds_by_group(shipped.config, rules)
        test_model(PRETRAINED, shipped, own_thresholds, _named(progress, PRETRAINED))

        cells = [Cell(*names, by_seed) for names, by_seed in runs.items()]
        table = score_table(cells, rules)
        test_frames = len(tests["real"].spread(_MOST_TEST_FRAMES))
        table.attrs["answer"] = [*summary(table, cells, test_frames), *warnings]
        uncovered = "other days and sites" if seeds > 1 else "other training seeds, days and sites"
        notes = [
            f"Each dataset is split 4:1 by sequence or time. {recipe.describe()} The row "
            "'pretrained' is the shipped model with its own thresholds, which learnt from random "
            "simulated sites only.",
            f"A true positive needs a bird's-eye IoU of {iou:g}. Labels count within {range_m:g} "
            f"m, in the labelled region, with at least {min_points} returns. The intervals do not "
            f"cover {uncovered}.",
        ]
        trained = {name: LevelledDataset(pair["train"]) for name, pair in parts.items()}
        by_class = class_table(cells, tests)
        page = crossval_page(table, by_class, cells, trained, tests["real"], rules, notes)
        outputs.write(
            {
                "crossval.csv": csv_text(table, "%.4f"),
                "classes.csv": csv_text(by_class, "%.4f"),
                "report.html": page.html(),
            }
        )
    return table


def _plans(
    real: Dataset, sim: Dataset, compare: Sequence[str], real_shares: Sequence[float]
) -> dict[str, list[Dataset]]:
    """Return the training data of each row, by the row's name."""
    plans = {"real": [real], "sim": [sim], "mixed": [real, sim]}
    for share in real_shares:
        fewer = real[: max(round(share * len(real)), 2 * len(real.sensors))]
        plans |= {f"real {share:.0%}": [fewer], f"mixed {share:.0%}": [fewer, sim]}
    return {name: data for name, data in plans.items() if name.startswith(("sim", *compare))}


def _named(progress: Progress, name: str) -> Progress:
    """Return a progress function that adds a model's name to each task."""
    return lambda task, done, total: progress(f"{task} ({name})", done, total)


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
