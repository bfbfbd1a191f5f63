"""`evaluate`: a dataset of detections against a dataset of labels."""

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
from polecast.datasets.reader import Dataset, DatasetSource, as_dataset
from polecast.perception.groups import Groups, parse_groups
from polecast.perception.levelled import LevelledDataset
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
    """A row for each class, kind of IoU (`bev`, `3d`) and range band, the whole range first.

    `detections` is a dataset, whose frames alone are scored; or a list of `Boxes`, one for each
    labelled frame of `truth`, in the sensor's frame. `classes` defaults to the model's.
    """
    labelled = LevelledDataset(truth)
    if not (0 < iou <= 1 and range_m > 0):
        raise PolecastError("--iou must be above 0 and at most 1, and --range above 0.")
    readers, own_groups = _found(detections, labelled)
    groups = parse_groups(classes) if classes else own_groups or parse_groups(CLASSES)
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
        own = Matches.concatenate(outcomes)
        own = own[own.group == number]
        for near_m, far_m in (
            dict.fromkeys([(0, range_m), *itertools.pairwise(edges)]) if len(own.group) else ()
        ):
            band = own[(own.range_m >= near_m) & ((own.range_m < far_m) | (far_m == range_m))]
            hits, count, labels_count = band.counts()
            row = {
                "class": name,
                "iou_kind": kind,
                "from_m": near_m,
                "to_m": far_m,
                "labels": labels_count,
                "detections": count,
            }
            rows.append(row | rates(hits, count, labels_count) | {"ap": band.average_precision()})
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


def _found(
    detections: DatasetSource | Sequence[Boxes], labelled: LevelledDataset
) -> tuple[dict[int, Callable[[], Boxes | None]], Groups | None]:
    """How to get the detections of each labelled frame that has any, and the model's classes."""
    truth, indices = labelled.dataset, labelled.labelled()
    if not isinstance(detections, Dataset | str | os.PathLike):
        given = list(detections)
        if not 0 < len(given) == len(indices) or not all(isinstance(b, Boxes) for b in given):
            raise PolecastError(
                f"give one Boxes for each of the {len(indices):,} labelled frames of {truth.root}."
            )
        return {index: partial(given.__getitem__, k) for k, index in enumerate(indices)}, None
    found = as_dataset(detections)
    theirs, ours = {key: k for k, key in enumerate(_keys(found))}, _keys(truth)
    shared = {index: theirs[ours[index]] for index in indices if ours[index] in theirs}
    if not shared:
        raise PolecastError(
            f"{found.root} and {truth.root} share no labelled frame. Detect on the latter; a "
            "frame needs its .pcd beside its .txt."
        )
    if lacking := len(indices) - len(shared):
        log.warning("%s lacks %d labelled frames, which are not scored.", found.root, lacking)
    groups = found.manifest.origin.get("detect", {}).get("classes")
    return {index: partial(found.labels, k) for index, k in shared.items()}, groups


def _keys(dataset: Dataset) -> list[tuple[str, int]]:
    sensors = np.array(dataset.sensors, dtype=str)[dataset.sensor_numbers()]
    return list(zip(sensors.tolist(), dataset.stamps_ns.tolist(), strict=True))
