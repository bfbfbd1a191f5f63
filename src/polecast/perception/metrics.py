"""Precision, recall, F1 and AP R40, with detections sorted across all frames."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import overlapping, upright
from polecast.datasets.levelling import LevelFrame
from polecast.perception.groups import Groups, group_numbers


@dataclass(frozen=True)
class MatchingRules:
    groups: Groups
    iou: float = 0.5
    in_3d: bool = False
    range_m: float = 100.0
    min_points: int = 5


@dataclass(frozen=True, eq=False)
class Matches:
    """A row for each hit, false alarm and miss. A hit has its label's range."""

    frame: np.ndarray
    group: np.ndarray
    range_m: np.ndarray
    score: np.ndarray  # NaN for a miss
    is_label: np.ndarray  # a hit or a miss
    box: np.ndarray  # (N, 7) the label; for a false alarm, the detection

    @classmethod
    def concatenate(cls, parts: Sequence["Matches"]) -> "Matches":
        return cls(
            *(
                np.concatenate(column)
                for column in zip(*(vars(p).values() for p in parts), strict=True)
            )
        )

    def __getitem__(self, which: np.ndarray) -> "Matches":
        return Matches(*(column[which] for column in vars(self).values()))

    def counts(self, threshold: float | np.ndarray = -np.inf) -> tuple[int, int, int]:
        """Hits, detections and labels. `threshold` is one score, or one for each group."""
        kept = self.score >= (
            threshold[self.group] if isinstance(threshold, np.ndarray) else threshold
        )
        return int((kept & self.is_label).sum()), int(kept.sum()), int(self.is_label.sum())

    def curve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each distinct score, falling, with the precision and recall down to it."""
        found = np.flatnonzero(~np.isnan(self.score))
        found = found[np.argsort(-self.score[found], kind="stable")]
        scores, hits = self.score[found], np.cumsum(self.is_label[found])
        last = np.flatnonzero(np.append(np.diff(scores) != 0, True)[: len(scores)])
        return scores[last], hits[last] / (last + 1), hits[last] / max(self.is_label.sum(), 1)

    def average_precision(self) -> float:
        """The mean, over recalls 1/40 to 1, of the best precision at that recall or beyond."""
        if not self.is_label.any():
            return np.nan
        _, precision, recall = self.curve()
        return float(
            np.mean([precision[recall >= k / 40 - 1e-12].max(initial=0) for k in range(1, 41)])
        )

    def best_threshold(self, default: float) -> float:
        """The score that gives the best F1, halfway to the next lower one."""
        scores, precision, recall = self.curve()
        if not recall.any():
            return default
        best = int(np.argmax(precision * recall / (precision + recall).clip(1e-12)))
        return float(scores[best : best + 2].mean())


def rates(hits: int, detections: int, labels: int) -> dict[str, float]:
    return {
        "precision": hits / detections if detections else np.nan,
        "recall": hits / labels if labels else np.nan,
        "f1": 2 * hits / (detections + labels) if detections + labels else np.nan,
    }


def match(
    frame: int, labels: Boxes, detections: Boxes, level_frame: LevelFrame, rules: MatchingRules
) -> Matches:
    """Detections, best first, each take the free label of their group that they overlap most.

    A label that is out of the region or range, or has too few points, counts neither way.
    """
    truth, found = upright(labels), upright(detections)
    truth_group, found_group = (
        group_numbers(rules.groups, b.class_name) for b in (labels, detections)
    )
    scores = np.nan_to_num(detections.score, nan=1.0)

    def in_scope(rows: np.ndarray, group: np.ndarray) -> np.ndarray:
        return (
            (group >= 0)
            & (np.hypot(rows[:, 0], rows[:, 1]) <= rules.range_m)
            & level_frame.is_labelled(rows[:, :2])
        )

    counted = in_scope(truth, truth_group) & ~(labels.points < rules.min_points)
    i, j, iou = overlapping(found, truth, in_3d=rules.in_3d)
    fits = (iou >= rules.iou - 1e-9) & (found_group[i] == truth_group[j])
    i, j, iou = i[fits], j[fits], iou[fits]
    truth_score, is_taken = np.full(len(truth), np.nan), np.zeros(len(found), dtype=bool)
    for k in np.lexsort((-iou, ~counted[j], i, -scores[i])):
        if not is_taken[i[k]] and np.isnan(truth_score[j[k]]):
            truth_score[j[k]], is_taken[i[k]] = scores[i[k]], True
    false = ~is_taken & in_scope(found, found_group)
    rows = np.concatenate([truth[counted], found[false]])
    return Matches(
        np.full(len(rows), frame),
        np.concatenate([truth_group[counted], found_group[false]]),
        np.hypot(rows[:, 0], rows[:, 1]),
        np.concatenate([truth_score[counted], scores[false]]),
        np.arange(len(rows)) < counted.sum(),
        rows,
    )
