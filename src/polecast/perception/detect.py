"""`detect`: a model's boxes, as a dataset in the input's own frames."""

import os
from dataclasses import replace
from pathlib import Path

from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import invert
from polecast.core.points import count_returns
from polecast.core.running.progress import Progress, silent
from polecast.datasets import writer
from polecast.datasets.reader import Dataset, DatasetSource, open_dataset, with_clouds
from polecast.perception.detector import Detector
from polecast.perception.levelled import LevelledDataset


def detect(
    model: str | os.PathLike[str],
    dataset: DatasetSource,
    out: str | os.PathLike[str],
    *,
    min_score: float | None = None,
    device: str = "cpu",
    progress: Progress = silent,
) -> Dataset:
    """Boxes above the model's tuned thresholds, or above `min_score`, with `score` filled."""
    if min_score is not None and not 0 <= min_score <= 1:
        raise PolecastError(f"--min-score is {min_score:g}. Give 0 to 1.")
    detector, source, root = (
        Detector.load(model, device),
        LevelledDataset(with_clouds(dataset)),
        Path(out),
    )
    dataset = source.dataset
    if detector.config.inputs != "lidar" and not any(map(dataset.images, range(len(dataset)))):
        raise PolecastError(
            f"{dataset.root} has no pictures with its clouds, and {model} needs them."
        )
    settings = {"model": Path(model).resolve().name, "classes": detector.config.classes}
    manifest = dataset.derived_manifest("detect", settings)
    manifest.sensors = [info for info in manifest.sensors if info.type == "lidar"]
    with writer.claim_derived(root):
        writer.write_manifest(root, manifest)
        for index, frame in enumerate(dataset):
            boxes = detector.in_frame(source, index)
            boxes = (
                detector.confident(boxes) if min_score is None else boxes[boxes.score >= min_score]
            )
            boxes = boxes.transformed(invert(source.level_frame(index).level_from_sensor))
            notes = {
                key: value
                for key, value in dataset.notes(index).items()
                if key not in ("labelled", "images")
            }
            writer.write_frame(
                root,
                replace(frame, labels=replace(boxes, points=count_returns(boxes, frame.xyz_m))),
                notes,
            )
            progress("Frames", index + 1, len(dataset))
    return open_dataset(root)
