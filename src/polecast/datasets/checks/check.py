"""`check`: audit datasets, and look for leaks between them and between their splits."""

import contextlib
import functools
import hashlib
import itertools
import os
import tempfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.classes import CLASSES
from polecast.core.errors import PolecastError
from polecast.core.files.text import read_bytes
from polecast.core.files.unfinished import unfinished_commands
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.lens import MOUNT_FROM_CAMERA
from polecast.core.running.progress import Progress, silent
from polecast.datasets.checks.boxes import BoxCheck, Fit, check_labels
from polecast.datasets.checks.files import check_files
from polecast.datasets.checks.findings import Audit, Findings
from polecast.datasets.checks.integrity import check_integrity
from polecast.datasets.checks.leaks import Fingerprint, find_leaks, fingerprint
from polecast.datasets.checks.recording import check_recording, check_unread
from polecast.datasets.importing.import_dataset import import_dataset
from polecast.datasets.importing.source import NO_CLOUD, NO_LABELS
from polecast.datasets.manifest import MANIFEST_NAME
from polecast.datasets.mount import Mount
from polecast.datasets.picture_frames import PictureFrames, clouds_or_pictures
from polecast.datasets.reader import Dataset, open_dataset
from polecast.datasets.records import all_from_0_to_1, quick_digest, stacked_xyz
from polecast.datasets.splits import NAMES, split_names
from polecast.datasets.threads import in_order, thread_count

_RANGE_EDGES_M = (30, 60, 100)
_RANGE_NAMES = ("0-30", "30-60", "60-100", "100+")
# The columns of the sums that `_Statistics` keeps for each class.
_COUNT, _SIZE, _SIZE_SQUARED = 0, slice(1, 4), slice(4, 7)
_WITH_5_POINTS, _BANDS = 7, slice(8, None)


def check(
    *datasets: Dataset | str | os.PathLike[str],
    split: Sequence[float] | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Audit:
    """Audit datasets for faults, and look for data leakage between them and between their splits.

    Args:
        *datasets: Datasets, or folders in any format that `import_dataset` reads.
        split: The ratio of a split to test for leakage, such as `(4, 1)`. By default, the splits
            that came with an import are tested.
        workers: The number of threads. By default, it depends on the frames and the cores.
        progress: A function that is called with the task's name, the steps done and their total.

    Returns:
        The findings and the statistics.

    Raises:
        PolecastError: A folder holds no dataset, or `split` or `workers` is not valid.
    """
    findings, statistics = Findings(), {}
    everything: list[tuple[str, list[Fingerprint]]] = []
    for given in datasets:
        name = str(given.root if isinstance(given, Dataset) else given)
        for command in unfinished_commands(Path(name)):
            findings.add("unfinished", f"folders that `polecast {command}` has not finished", name)
        name += "'" * (name in statistics)
        with contextlib.ExitStack() as stack:
            dataset = (
                given
                if isinstance(given, Dataset)
                else _opened(Path(given), stack, findings, progress)
            )
            dataset = clouds_or_pictures(dataset)
            check_files(dataset, findings)
            check_integrity(dataset, findings)
            check_unread(dataset, findings)
            statistics[name], by_split = _check_frames(
                dataset, split, findings, progress, workers=workers, is_alone=len(datasets) == 1
            )
        for a, b in itertools.combinations([s for s in NAMES if s in by_split], 2):
            find_leaks(by_split[a], by_split[b], f"{a} and {b} of {name}", findings)
        everything.append((name, [one for part in by_split.values() for one in part]))
    for (a, prints_a), (b, prints_b) in itertools.combinations(everything, 2):
        find_leaks(prints_a, prints_b, f"{a} and {b}", findings)
    return Audit(
        sorted(findings.all.values(), key=lambda finding: not finding.is_fault), statistics
    )


def _opened(
    path: Path, stack: contextlib.ExitStack, findings: Findings, progress: Progress
) -> Dataset:
    if (path / MANIFEST_NAME).exists():
        return open_dataset(path)
    imported = import_dataset(
        path, stack.enter_context(tempfile.TemporaryDirectory()), progress=progress
    )
    for what, count in imported.skipped.items():
        is_unpaired = what == NO_CLOUD or (what == NO_LABELS and imported.format != "sustechpoints")
        kind = "unpaired-file" if is_unpaired else "skipped"  # a labelling tool's may be half done
        kind = "unreadable-file" if what.startswith("unreadable") else kind
        for example in imported.examples.get(what) or [str(path)]:
            findings.add(kind, what, example, is_fault=kind != "skipped", count=count)
            count = 0
    return imported.dataset


@dataclass
class _Checked:
    """What one frame adds to an audit. An unreadable frame has only findings."""

    findings: Findings
    sensor: str | None = None
    split: str = ""
    points: int = 0
    labels: Boxes | None = None
    fit: Fit | None = None
    fingerprint: Fingerprint | None = None


def _check_frame(
    dataset: Dataset,
    checks: dict[str, BoxCheck],
    splits: np.ndarray | None,
    is_alone: bool,
    index: int,
) -> _Checked:
    findings = Findings()
    try:
        frame, notes = dataset[index], dataset.notes(index)
    except PolecastError as error:
        findings.add("unreadable-file", "files that cannot be read", error)
        return _Checked(findings)
    key = f"{frame.unit}/{frame.sensor}"
    where = f"{key}/{frame.stamp_ns:019d}" + (f" ({notes['source']})" if "source" in notes else "")
    xyz_m, is_finite = stacked_xyz(frame.points)
    if (
        "intensity" not in (frame.points.dtype.names or ())
        or not is_finite
        or not all_from_0_to_1(frame.points["intensity"])
    ):
        findings.add(
            "invalid-points", "clouds with NaN points, or with no intensity from 0 to 1", where
        )
    split = str(notes.get("split", "")) if splits is None else splits[index]
    checked = _Checked(findings, key, split, len(frame.points), frame.labels)
    if frame.labels is not None:
        checked.fit = checks[key].measure(xyz_m, frame.labels, frame.stamp_ns, where, findings)
    if split in NAMES or not is_alone:  # otherwise there is nothing to compare it with
        digest = quick_digest(xyz_m if is_finite else np.nan_to_num(xyz_m))
        checked.fingerprint = fingerprint(dataset, frame, where, digest)
    return checked


def _check_picture(frames: Dataset, splits: np.ndarray | None, index: int) -> _Checked:
    findings = Findings()
    try:
        frame, data = frames[index], read_bytes(frames.pictures[index].path)
    except PolecastError:  # `check_files` has reported it
        return _Checked(findings)
    key = f"{frame.unit}/{frame.sensor}"
    where = f"{key}/{frame.stamp_ns:019d}"
    if frame.labels is not None:
        valid = check_labels(frame.labels, where, findings)
        frame = replace(frame, labels=valid.transformed(MOUNT_FROM_CAMERA))  # x and y span the road
    one = replace(fingerprint(frames, frame, where), digest=hashlib.sha256(data).digest())
    split = "" if splits is None else splits[index]
    return _Checked(findings, key, split, labels=frame.labels, fingerprint=one)


def _check_frames(
    dataset: Dataset,
    split: Sequence[float] | None,
    findings: Findings,
    progress: Progress,
    *,
    workers: int | None,
    is_alone: bool,
) -> tuple[dict[str, Any], dict[str, list[Fingerprint]]]:
    threads = thread_count(workers, len(dataset))
    splits = None if split is None else split_names(dataset, split, "auto", None)
    by_split: dict[str, list[Fingerprint]] = defaultdict(list)
    statistics = _Statistics()
    if isinstance(dataset, PictureFrames):
        checks, check_frame = {}, functools.partial(_check_picture, dataset, splits)
    else:
        mounts = _check_mounts(dataset, findings)
        checks = {
            key: _box_check(dataset, key, mounts.get(key), findings) for key in dataset.sensors
        }
        check_frame = functools.partial(_check_frame, dataset, checks, splits, is_alone)
    with in_order(check_frame, range(len(dataset)), threads) as results:
        for done, checked in enumerate(results, 1):
            progress("Frames", done, len(dataset))
            findings.extend(checked.findings)
            if checked.sensor is None:
                continue
            statistics.add(checked.points, checked.labels)
            if checked.fit:
                checks[checked.sensor].add(checked.fit)
            if checked.fingerprint:
                by_split[checked.split].append(checked.fingerprint)
    for one in checks.values():
        one.finish()
    return {"sensors": dataset.sensors, **statistics.summary()}, by_split


def _check_mounts(dataset: Dataset, findings: Findings) -> dict[str, Mount]:
    """Check how each LiDAR is mounted, and return the mounts by `unit/sensor`."""
    mounts = {}
    for key in dataset.sensors:
        with contextlib.suppress(PolecastError):  # an unreadable pose is reported with the frames
            mounts[key] = Mount(dataset, key)
            check_recording(dataset.select(key), mounts[key], findings)
    return mounts


def _box_check(dataset: Dataset, key: str, mount: Mount | None, findings: Findings) -> BoxCheck:
    scenario = dataset.manifest.scenario or {}
    has_motion_distortion = any(
        sensor.get("motion_during_sweep") and f"{unit['name']}/{sensor['name']}" == key
        for unit in [*scenario.get("units", ()), *dataset.manifest.origin.get("other_units", ())]
        for sensor in unit["sensors"]
    )
    return BoxCheck(key, mount, 1 / scenario["rate_hz"] if has_motion_distortion else 0.0, findings)


class _Statistics:
    def __init__(self) -> None:
        self._frames: Counter[str] = Counter()
        # By class: count, three sizes, their squares, boxes with 5 points, and the range bands.
        self._sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(8 + len(_RANGE_NAMES)))

    def add(self, points: int, boxes: Boxes | None) -> None:
        self._frames.update(frames=1, unlabelled=int(boxes is None), points=points)
        boxes = boxes or Boxes.create()
        bands = np.eye(len(_RANGE_NAMES))[
            np.searchsorted(_RANGE_EDGES_M, np.linalg.norm(boxes.centre_m, axis=1))
        ]
        rows = np.column_stack(
            [np.ones(len(boxes)), boxes.size_m, boxes.size_m**2, boxes.points >= 5, bands]
        )
        for name in set(boxes.class_name.tolist()):
            self._sums[name] += rows[boxes.class_name == name].sum(axis=0)

    def summary(self) -> dict[str, Any]:
        classes = {}
        for name in (name for name in CLASSES if name in self._sums):
            sums = self._sums[name]
            mean = sums[_SIZE] / sums[_COUNT]
            classes[name] = {
                "boxes": int(sums[_COUNT]),
                "with_5_points": int(sums[_WITH_5_POINTS]),
                "mean_size_m": mean.round(3).tolist(),
                "size_deviation_m": np.sqrt((sums[_SIZE_SQUARED] / sums[_COUNT] - mean**2).clip(0))
                .round(3)
                .tolist(),
                "by_range_m": dict(
                    zip(_RANGE_NAMES, sums[_BANDS].astype(int).tolist(), strict=True)
                ),
            }
        frames = self._frames
        mean_points = round(frames["points"] / max(frames["frames"], 1))
        return {
            "frames": frames["frames"],
            "unlabelled": frames["unlabelled"],
            "mean_points": mean_points,
            "classes": classes,
        }
