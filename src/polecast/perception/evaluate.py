"""`evaluate` scores detections against ground-truth labels."""

import itertools
import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from polecast.core.classes import CLASSES
from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.core.running.progress import Progress, silent
from polecast.datasets.levelled import LevelledDataset
from polecast.datasets.picture_frames import PictureFrames, clouds_or_pictures
from polecast.datasets.reader import Dataset, DatasetSource
from polecast.perception.groups import Groups, parse_groups
from polecast.perception.metrics import Matches, MatchingRules, match, rates

log = logging.getLogger(__name__)
_BAND_EDGES_M = (0, 30, 60, 100)


def evaluate(
    detections: DatasetSource | Sequence[Boxes],
    truth: DatasetSource,
    *,
    classes: Sequence[str] | None = None,
    iou: float = 0.5,
    range_m: float = 100.0,
    min_points: int = 5,
    progress: Progress = silent,
) -> pd.DataFrame:
    """Compute precision, recall, F1 and average precision (AP R40) by class and range.

    Boxes are compared in the level frame, and only inside the labelled region.

    Args:
        detections: A dataset or its folder, of which only the frames present are scored; or a list
            with one `Boxes` for each labelled frame of `truth`, in the sensor's frame.
        truth: The dataset with the ground-truth labels, or its folder.
        classes: The classes to score. Each is a class, `vehicle`, `cyclist`, or a group written as
            `NAME=class+class`. The default is the model's classes if they are known, and otherwise
            all classes.
        iou: The lowest IoU of a true positive, above 0 and at most 1.
        range_m: The horizontal distance from the sensor, in metres, within which objects count.
        min_points: A label with fewer returns is ignored, and so is a detection that matches it.
            In a dataset without clouds, a label's visible pixels count.
        progress: A function that is called with a task's name, the count done and the total.

    Returns:
        A table with a row for each class, kind of IoU (`bev`, `3d`) and range band, with the whole
            range first. Its columns are `class`, `iou_kind`, `from_m`, `to_m`, `labels`,
            `detections`, `precision`, `recall`, `f1` and `ap`. `attrs["frames"]` counts the frames
            that were scored.

    Raises:
        PolecastError: A dataset cannot be read, the datasets share no labelled frame, the list has
            the wrong length, or an argument is invalid.
    """
    truth = clouds_or_pictures(truth)
    if isinstance(detections, Dataset | str | os.PathLike):
        detections = clouds_or_pictures(detections)
        if isinstance(detections, PictureFrames):  # they are scored against the cameras' labels
            truth = PictureFrames(truth)
    labelled = LevelledDataset(truth)
    if not (0 < iou <= 1 and range_m > 0):
        raise PolecastError("--iou must be above 0 and at most 1, and --range above 0.")
    readers, model_groups = _detection_readers(detections, labelled)
    groups = parse_groups(classes) if classes else model_groups or parse_groups(CLASSES)
    rules = MatchingRules(groups, iou, False, range_m, min_points)
    parts: dict[str, list[Matches]] = {"bev": [], "3d": []}
    for done, (index, read) in enumerate(readers.items(), 1):
        level_frame, labels = labelled.level_frame(index), labelled.labels(index) or Boxes.create()
        boxes = (read() or Boxes.create()).transformed(level_frame.level_from_sensor)
        for kind, outcomes in parts.items():
            outcomes.append(
                match(index, labels, boxes, level_frame, replace(rules, in_3d=kind == "3d"))
            )
        progress("Frames", done, len(readers))

    edges = [edge for edge in _BAND_EDGES_M if edge < range_m] + [range_m]
    rows = []
    for (number, name), (kind, outcomes) in itertools.product(enumerate(groups), parts.items()):
        matches = Matches.concatenate(outcomes)
        matches = matches[matches.group == number]
        for near_m, far_m in (
            dict.fromkeys([(0, range_m), *itertools.pairwise(edges)]) if len(matches.group) else ()
        ):
            band = matches[
                (matches.range_m >= near_m) & ((matches.range_m < far_m) | (far_m == range_m))
            ]
            true_positives, count, labels_count = band.counts()
            row = {
                "class": name,
                "iou_kind": kind,
                "from_m": near_m,
                "to_m": far_m,
                "labels": labels_count,
                "detections": count,
            }
            rows.append(
                row | rates(true_positives, count, labels_count) | {"ap": band.average_precision()}
            )
    table = pd.DataFrame(
        rows,
        columns=[
            "class",
            "iou_kind",
            "from_m",
            "to_m",
            "labels",
            "detections",
            "precision",
            "recall",
            "f1",
            "ap",
        ],
    )
    table.attrs["frames"] = len(parts["bev"])
    return table.astype({"ap": np.float64})


def _detection_readers(
    detections: Dataset | Sequence[Boxes], labelled: LevelledDataset
) -> tuple[dict[int, Callable[[], Boxes | None]], Groups | None]:
    """Return a reader of the detections of each frame to be scored, and the model's classes."""
    truth, indices = labelled.dataset, labelled.labelled()
    if not isinstance(detections, Dataset):
        given = list(detections)
        if not 0 < len(given) == len(indices) or not all(isinstance(b, Boxes) for b in given):
            raise PolecastError(
                f"give one Boxes for each of the {len(indices):,} labelled frames of {truth.root}."
            )
        return {index: partial(given.__getitem__, k) for k, index in enumerate(indices)}, None
    detected = detections
    detection_indices, truth_keys = {key: k for k, key in enumerate(_keys(detected))}, _keys(truth)
    shared = {
        index: detection_indices[truth_keys[index]]
        for index in indices
        if truth_keys[index] in detection_indices
    }
    if not shared:
        raise PolecastError(
            f"{detected.root} and {truth.root} share no labelled frame. Detect on the latter; a "
            "frame needs its .pcd or its picture beside its .txt."
        )
    if lacking := len(indices) - len(shared):
        log.warning("%s lacks %d labelled frames, which are not scored.", detected.root, lacking)
    groups = (
        detected.manifest.origin.get("detect") or detected.manifest.origin.get("label", {})
    ).get("classes")
    return {index: partial(detected.labels, k) for index, k in shared.items()}, groups


def _keys(dataset: Dataset) -> list[tuple[str, int]]:
    sensors = np.array(dataset.sensors, dtype=str)[dataset.sensor_numbers()]
    return list(zip(sensors.tolist(), dataset.stamps_ns.tolist(), strict=True))
