"""`evaluate`: a dataset of detections against a dataset of labels."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from polecast.core.boxes import Boxes
from polecast.core.classes import CLASSES
from polecast.core.errors import PolecastError
from polecast.core.progress import Progress, silent
from polecast.datasets.reader import DatasetSource, as_dataset
from polecast.perception.groups import parse_groups
from polecast.perception.levelled import Levelled
from polecast.perception.metrics import Outcomes, Rules, match, rates

_BAND_EDGES_M = (0, 30, 60, 100)


def evaluate(
    detections: DatasetSource,
    truth: DatasetSource,
    *,
    classes: Sequence[str] | None = None,
    iou: float = 0.5,
    range_m: float = 100.0,
    min_points: int = 5,
    progress: Progress = silent,
) -> pd.DataFrame:
    """A row for each class, kind of IoU (`bev`, `3d`) and range band, the whole range first.

    Only the frames that `detections` has are scored. `classes` defaults to the model's.
    """
    found, labelled = as_dataset(detections), Levelled(truth)
    if not (0 < iou <= 1 and range_m > 0):
        raise PolecastError("--iou must be above 0 and at most 1, and --range above 0.")
    groups = (
        parse_groups(classes)
        if classes
        else found.manifest.origin.get("detect", {}).get("classes") or parse_groups(CLASSES)
    )
    rules = Rules(groups, iou, False, range_m, min_points)
    sensors = labelled.dataset.sensors
    index_of = {
        (sensors[n], s): k
        for k, (n, s) in enumerate(
            zip(labelled.sensor_numbers, labelled.dataset.stamps_ns, strict=True)
        )
    }
    parts: dict[str, list[Outcomes]] = {"bev": [], "3d": []}
    sensors = found.sensors
    for k, (number, stamp_ns) in enumerate(
        zip(found.sensor_numbers(), found.stamps_ns, strict=True)
    ):
        index = index_of.get((sensors[number], stamp_ns))
        if index is not None and (labels := labelled.labels(index)) is not None:
            station = labelled.station(index)
            boxes = (found.labels(k) or Boxes.create()).transformed(station.level_from_sensor)
            for kind, outcomes in parts.items():
                outcomes.append(
                    match(k, labels, boxes, station, replace(rules, in_3d=kind == "3d"))
                )
        progress("Frames", k + 1, len(found))
    if not parts["bev"]:
        raise PolecastError(
            f"{found.root} and {labelled.dataset.root} share no labelled frame. Detect on the "
            "latter."
        )

    edges = [edge for edge in _BAND_EDGES_M if edge < range_m] + [range_m]
    rows = []
    for (number, name), (kind, outcomes) in itertools.product(enumerate(groups), parts.items()):
        own = Outcomes.concatenate(outcomes)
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
