"""CLEAR MOT (Bernardin and Stiefelhagen, 2008) and IDF1 (Ristani et al., 2016) for two datasets."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

import polecast
from polecast.core.geometry.overlap import overlapping, upright

VEHICLES = ("car", "van", "truck", "trailer", "bus")


def score_tracks(
    found: polecast.Dataset, truth: polecast.Dataset, classes: Sequence[str], iou: float = 0.5
) -> dict[str, float]:
    """Within 100 m of one sensor. A label with under 5 returns counts neither way."""
    pairs, last_match, errors_mps = Counter[tuple[int, int]](), {}, []
    labels = detections = switches = 0
    for k in range(len(truth)):
        pose = truth.world_from_sensor(k)
        ours, true = (
            b[
                np.isin(b.class_name, classes) & (np.linalg.norm(b.centre_m, axis=1) < 100)
            ].transformed(pose)
            for b in (found.labels(k), truth.labels(k))
        )
        overlaps = np.zeros((len(ours), len(true)))
        i, j, values = overlapping(upright(ours), upright(true))
        overlaps[i, j] = values * (values >= iou)
        i, j = linear_sum_assignment(overlaps, maximize=True)
        i, j = i[overlaps[i, j] > 0], j[overlaps[i, j] > 0]
        counted = true.points[j] >= 5
        labels += (true.points >= 5).sum()
        detections += len(ours) - (~counted).sum()
        for a, b in zip(i[counted], j[counted], strict=True):
            pairs[ours.id[a], true.id[b]] += 1
            switches += last_match.setdefault(true.id[b], ours.id[a]) != ours.id[a]
            last_match[true.id[b]] = ours.id[a]
            errors_mps.append(np.hypot(*(ours.velocity_mps[a] - true.velocity_mps[b])[:2]))
    rows, columns = (np.unique(ids, return_inverse=True)[1] for ids in zip(*pairs, strict=True))
    shared = np.zeros((rows.max() + 1, columns.max() + 1))
    shared[rows, columns] = list(pairs.values())
    matched = pairs.total()
    return {
        "labels": int(labels),
        "f1": 2 * matched / (labels + detections),
        "mota": 1 - (labels + detections - 2 * matched + switches) / labels,
        "idf1": 2
        * shared[linear_sum_assignment(shared, maximize=True)].sum()
        / (labels + detections),
        "id_switches": int(switches),
        "velocity_error_mps": float(np.mean(errors_mps)),
    }
