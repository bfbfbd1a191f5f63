"""Scores tracks against true ones with TrackEval: HOTA, CLEAR MOT and IDF1.

HOTA is from Luiten et al. (2021), CLEAR MOT from Bernardin and Stiefelhagen (2008), and IDF1 from
Ristani et al. (2016). The similarity of two boxes is their bird's-eye IoU.
"""

import contextlib
import io
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

import polecast
from polecast.core.geometry.overlap import overlapping, upright

with contextlib.redirect_stdout(io.StringIO()):  # it reports datasets that we do not use
    from trackeval import metrics

VEHICLES = ("car", "van", "truck", "trailer", "bus")
RANGE_M = 100.0
MIN_POINTS = 5
LEAST_PERSON_M = 0.7


def as_people_draw(labels: polecast.Boxes) -> polecast.Boxes:
    """Widen simulated pedestrians' tight boxes to the least size of those in public datasets."""
    least_m = np.outer(labels.class_name == "pedestrian", (LEAST_PERSON_M, LEAST_PERSON_M, 0))
    return replace(labels, size_m=np.maximum(labels.size_m, least_m))


def score_tracks(
    found: polecast.Dataset, truth: polecast.Dataset, classes: Sequence[str], iou: float = 0.5
) -> dict[str, float]:
    """Within 100 m of one sensor. A label with under 5 returns counts neither way."""
    our_ids, true_ids, similarities, errors_mps = [], [], [], []
    for k in range(len(truth)):
        pose = truth.world_from_sensor(k)
        ours = _in_scope(found.labels(k), classes).transformed(pose)
        true = as_people_draw(_in_scope(truth.labels(k), classes)).transformed(pose)
        overlaps = np.zeros((len(true), len(ours)))
        rows, columns, values = overlapping(upright(true), upright(ours))
        overlaps[rows, columns] = values

        rows, columns = linear_sum_assignment(np.where(overlaps >= iou, overlaps, 0), maximize=True)
        is_match = overlaps[rows, columns] >= iou
        is_counted = true.points >= MIN_POINTS
        is_scored = np.ones(len(ours), bool)
        is_scored[columns[is_match & ~is_counted[rows]]] = False
        true_ids.append(true.id[is_counted])
        our_ids.append(ours.id[is_scored])
        similarities.append(overlaps[np.ix_(is_counted, is_scored)])

        differences_mps = true.velocity_mps[rows] - ours.velocity_mps[columns]
        speeds_mps = np.hypot(*differences_mps[is_match & is_counted[rows], :2].T)
        errors_mps += speeds_mps[~np.isnan(speeds_mps)].tolist()

    sequence = _numbered(true_ids, "gt") | _numbered(our_ids, "tracker")
    sequence |= {"similarity_scores": similarities, "num_timesteps": len(truth)}
    settings = {"THRESHOLD": iou, "PRINT_CONFIG": False}
    clear = metrics.CLEAR(settings).eval_sequence(sequence)
    return {
        "labels": sequence["num_gt_dets"],
        "f1": 2 * clear["CLR_TP"] / (sequence["num_gt_dets"] + sequence["num_tracker_dets"]),
        "hota": float(metrics.HOTA().eval_sequence(sequence)["HOTA"].mean()),
        "mota": clear["MOTA"],
        "idf1": metrics.Identity(settings).eval_sequence(sequence)["IDF1"],
        "id_switches": int(clear["IDSW"]),
        "velocity_error_mps": float(np.mean(errors_mps)) if errors_mps else np.nan,
    }


def _in_scope(boxes: polecast.Boxes, classes: Sequence[str]) -> polecast.Boxes:
    is_in_range = np.linalg.norm(boxes.centre_m, axis=1) < RANGE_M
    return boxes[np.isin(boxes.class_name, classes) & is_in_range]


def _numbered(ids_by_frame: list[np.ndarray], side: str) -> dict[str, object]:
    """Return one side's ids as TrackEval takes them, numbered from 0."""
    every = np.concatenate(ids_by_frame)
    distinct = np.unique(every)
    return {
        f"{side}_ids": [np.searchsorted(distinct, ids) for ids in ids_by_frame],
        f"num_{side}_ids": len(distinct),
        f"num_{side}_dets": len(every),
    }
