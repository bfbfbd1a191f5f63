"""`label` gives a recording tracked 3D boxes, from a model and with no labels of its own."""

import contextlib
import itertools
import logging
import os
import shutil
import sqlite3
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.folders import scratch_folder
from polecast.core.points import count_returns
from polecast.core.running.progress import Progress, silent
from polecast.datasets import writer
from polecast.datasets.levelled import LevelledDataset
from polecast.datasets.manifest import Manifest
from polecast.datasets.reader import Dataset, DatasetSource, open_dataset, with_clouds
from polecast.datasets.regions import sector_m, set_labelled_region
from polecast.labelling import trajectories
from polecast.labelling.recording import SensorSequence
from polecast.labelling.report import Tally, report_html
from polecast.labelling.store import Store
from polecast.labelling.track_refinement import TrackRefiner
from polecast.perception.config import PRETRAINED, model_folder
from polecast.perception.inference import BaseDetector, check_min_score, load_detector

log = logging.getLogger(__name__)


def label(
    dataset: DatasetSource,
    out: str | os.PathLike[str],
    *,
    model: str | os.PathLike[str] = PRETRAINED,
    min_score: float | None = None,
    progress: Progress = silent,
) -> Dataset:
    """Label a recording with tracked 3D boxes. Any labels that it has are not used.

    Args:
        dataset: The recording, or its folder. Each LiDAR is labelled by itself.
        out: The folder for the new dataset, its `report.html`, and `trajectories.csv`.
        model: A LiDAR model's folder, or `pretrained` for the model that ships.
        min_score: The lowest score of a track to keep, from 0 to 1. By default, each class uses the
            model's tuned threshold.
        progress: A function that is called with a task's name, the count done and the total.

    Returns:
        A dataset with all of the input's frames. Its labels are in each sensor's frame, with `id`,
        `score` and velocities filled.

    Raises:
        PolecastError: The model or the dataset cannot be read, or `out` cannot be used.
    """
    check_min_score(min_score)
    detector = load_detector(model)
    config = detector.config
    if config.inputs != "lidar":
        raise PolecastError(f"{model} needs pictures, and `label` uses none. Give a LiDAR model.")
    refiner = None
    if config.refined_track_thresholds:
        refiner = TrackRefiner(model_folder(model), len(config.classes))
    source = LevelledDataset(_in_order(with_clouds(dataset)))
    if len(source.dataset.sensors) > 1:
        log.warning(
            "each of the %d LiDARs is labelled by itself, so a road user that several see has "
            "another id in each. Do not add up their tracks.",
            len(source.dataset.sensors),
        )
    root = Path(out)
    name = Path(model).resolve().name
    with writer.claim(root, "label", [source.dataset.root]), _store(root) as store:
        sequences = [SensorSequence(source, part, detector, store) for part in _sequences(source)]
        _detect_and_link(sequences, progress)
        ids = itertools.count(1)
        tally = Tally()
        for sequence in sequences:
            for track in sequence.finish(ids, min_score, refiner):
                tally.add(track)
                progress("Tracks", tally.tracks.total(), 0)
        writer.write_manifest(root, _manifest(source, detector, name))
        _copy_pictures(source.dataset, root)
        tally.boxes = _write_frames(source, sequences, root, progress)
        with writer.whole_file(root, root / "report.html") as waiting:
            waiting.write_bytes(report_html(open_dataset(root), tally, name, progress))
    return open_dataset(root)


def _detect_and_link(sequences: list[SensorSequence], progress: Progress) -> None:
    frames = sum(len(one.indices) for one in sequences)
    for done, _ in enumerate(itertools.chain.from_iterable(one.detect() for one in sequences), 1):
        progress("Detecting", done, frames)
    for done, _ in enumerate(itertools.chain.from_iterable(one.link() for one in sequences), 1):
        progress("Tracking", done, 2 * frames)


def _in_order(dataset: Dataset) -> Dataset:
    """A selection of frames may be shuffled, or hold one twice."""
    keys = np.column_stack([dataset.stamps_ns, dataset.sensor_numbers()])
    order = np.unique(keys, axis=0, return_index=True)[1]
    return dataset if np.array_equal(order, np.arange(len(dataset))) else dataset[order]


@contextlib.contextmanager
def _store(root: Path) -> Iterator[Store]:
    try:
        with contextlib.closing(Store(scratch_folder(root) / "tracks.sqlite")) as store:
            yield store
    except sqlite3.OperationalError as error:
        raise PolecastError(f"{root}: cannot write: {error}. Free some space.") from None


def _sequences(source: LevelledDataset) -> list[np.ndarray]:
    """The frames' indices, for each sensor and each unbroken stretch of time."""
    keys = np.column_stack([source.sensor_numbers, source.dataset.sequence_numbers()])
    return [np.flatnonzero((keys == key).all(axis=1)) for key in np.unique(keys, axis=0)]


def _manifest(source: LevelledDataset, detector: BaseDetector, model: str) -> Manifest:
    settings = {"labelled_by": "model", "model": model, "classes": detector.config.classes}
    manifest = source.dataset.derived_manifest("label", settings).model_copy(deep=True)
    manifest.origin.pop("detect", None)
    reach_m = sector_m(0, 2 * np.pi, detector.config.range_m)
    for key in source.dataset.sensors:
        set_labelled_region(manifest.sensor(key), reach_m, "given")
    return manifest


def _copy_pictures(dataset: Dataset, root: Path) -> None:
    """Whoever corrects the labels needs them. The pictures' own labels stay behind."""
    kept = {info.key for info in open_dataset(root).manifest.sensors}
    of_frames = (image for index in range(len(dataset)) for image in dataset.images(index))
    for image in itertools.chain(dataset.pictures, of_frames):
        if f"{image.unit}/{image.camera}" not in kept:
            continue
        for path in filter(Path.exists, [image.path.with_suffix(".json"), image.path]):
            if (root / path.relative_to(dataset.root)).exists():
                continue
            with writer.whole_file(root, root / path.relative_to(dataset.root)) as waiting:
                shutil.copyfile(path, waiting)


def _write_frames(
    source: LevelledDataset, sequences: list[SensorSequence], root: Path, progress: Progress
) -> int:
    """Write each frame with its labels, and the trajectories. Return the number of boxes."""
    dataset, count, done = source.dataset, 0, 0
    times_s, numbers = trajectories.times_s(dataset), dataset.sequence_numbers()
    for sequence in sequences:
        first, last_s = int(sequence.indices[0]), -1.0
        info = source.sensor_info(first)
        parts = [info.unit, info.name] if len(dataset.sensors) > 1 else []
        if np.ptp(numbers):
            parts.append(str(numbers[first]))
        path = root / f"{'-'.join(['trajectories', *parts])}.csv"
        with writer.whole_file(root, path) as waiting, waiting.open("w", encoding="utf-8") as file:
            file.write(trajectories.HEADER)
            for index in sequence.indices.tolist():
                frame = dataset[index]
                boxes = sequence.labels(index, frame.xyz_m)
                boxes = replace(boxes, points=count_returns(boxes, frame.xyz_m))
                notes = {k: v for k, v in dataset.notes(index).items() if k != "labelled"}
                writer.write_frame(root, replace(frame, labels=boxes), notes)
                if times_s[index] > last_s + 1e-5:  # a replay takes no timestamp twice
                    last_s = times_s[index]
                    trajectories.write_rows(file, source, index, boxes, last_s)
                count, done = count + len(boxes), done + 1
                progress("Frames", done, len(dataset))
    return count
