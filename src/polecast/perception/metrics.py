"""This module matches detections to labels, and computes precision, recall, F1 and AP.

AP R40 samples 40 recall levels (Simonelli et al., 2019). Detections are sorted across all frames.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import overlapping, upright
from polecast.datasets.levelling import LevelFrame
from polecast.perception.groups import Groups, group_numbers


@dataclass(frozen=True)
class MatchingRules:
    """The rules that decide which boxes count, and when a detection matches a label."""

    groups: Groups
    iou: float = 0.5
    in_3d: bool = False
    range_m: float = 100.0
    min_points: int = 5


@dataclass(frozen=True, eq=False)
class Matches:
    """A table with a row for each true positive, false positive and false negative.

    A true positive has the range of its label.
    """

    frame: np.ndarray
    group: np.ndarray
    range_m: np.ndarray
    score: np.ndarray  # NaN for a false negative
    is_label: np.ndarray  # a true positive or a false negative
    box: np.ndarray  # (N, 7) the label; for a false positive, the detection

    @classmethod
    def concatenate(cls, parts: Sequence["Matches"]) -> "Matches":
        return cls(
            *(
                np.concatenate(column)
                for column in zip(*(vars(p).values() for p in parts), strict=True)
            )
        )

    @classmethod
    def of_scores(cls, scores: np.ndarray, is_true: np.ndarray, missed: int) -> "Matches":
        """Return a table that has only what F1 needs, for detections and so many missed labels."""
        count = len(scores) + missed
        return cls(
            frame=np.zeros(count, int),
            group=np.zeros(count, int),
            range_m=np.zeros(count),
            score=np.append(scores, np.full(missed, np.nan)),
            is_label=np.append(is_true, np.ones(missed, bool)),
            box=np.zeros((count, 7)),
        )

    def __getitem__(self, which: np.ndarray) -> "Matches":
        return Matches(*(column[which] for column in vars(self).values()))

    def counts(self, threshold: float | np.ndarray = -np.inf) -> tuple[int, int, int]:
        """Count the true positives, detections and labels.

        `threshold` is one score, or an array with one score for each group.
        """
        kept = self.score >= (
            threshold[self.group] if isinstance(threshold, np.ndarray) else threshold
        )
        return int((kept & self.is_label).sum()), int(kept.sum()), int(self.is_label.sum())

    def curve(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each distinct score in descending order, with the precision and recall there."""
        detected = np.flatnonzero(~np.isnan(self.score))
        detected = detected[np.argsort(-self.score[detected], kind="stable")]
        scores, true_positives = self.score[detected], np.cumsum(self.is_label[detected])
        last = np.flatnonzero(np.append(np.diff(scores) != 0, True)[: len(scores)])
        return (
            scores[last],
            true_positives[last] / (last + 1),
            true_positives[last] / max(self.is_label.sum(), 1),
        )

    def average_precision(self) -> float:
        """The mean, over recalls 1/40 to 1, of the best precision at that recall or beyond."""
        if not self.is_label.any():
            return np.nan
        _, precision, recall = self.curve()
        return float(
            np.mean([precision[recall >= k / 40 - 1e-12].max(initial=0) for k in range(1, 41)])
        )

    def best_threshold(self, default: float, slack: float = 0.0) -> float:
        """The score that gives the best F1, halfway to the next lower one.

        With `slack`, it is the lowest score whose F1 is within that share of the best.
        """
        scores, precision, recall = self.curve()
        if not recall.any():
            return default
        f1 = precision * recall / (precision + recall).clip(1e-12)
        best = int(np.flatnonzero(f1 >= (1 - slack) * f1.max())[-1] if slack else f1.argmax())
        return float(scores[best : best + 2].mean())


def rates(true_positives: int, detections: int, labels: int) -> dict[str, float]:
    """Return precision, recall and F1. A rate whose denominator is zero is NaN."""
    return {
        "precision": true_positives / detections if detections else np.nan,
        "recall": true_positives / labels if labels else np.nan,
        "f1": 2 * true_positives / (detections + labels) if detections + labels else np.nan,
    }


def match(
    frame: int, labels: Boxes, detections: Boxes, level_frame: LevelFrame, rules: MatchingRules
) -> Matches:
    """Match each detection, by descending score, to the free label that it overlaps most.

    The two must be in the same group. A label is ignored if it is outside the region or range, or
    has too few points.
    """
    truth, detected = upright(labels), upright(detections)
    truth_group, detected_group = (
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
    i, j, iou = overlapping(detected, truth, in_3d=rules.in_3d)
    fits = (iou >= rules.iou - 1e-9) & (detected_group[i] == truth_group[j])
    i, j, iou = i[fits], j[fits], iou[fits]
    truth_score, is_taken = np.full(len(truth), np.nan), np.zeros(len(detected), dtype=bool)
    for k in np.lexsort((-iou, ~counted[j], i, -scores[i])):
        if not is_taken[i[k]] and np.isnan(truth_score[j[k]]):
            truth_score[j[k]], is_taken[i[k]] = scores[i[k]], True
    is_false_positive = ~is_taken & in_scope(detected, detected_group)
    rows = np.concatenate([truth[counted], detected[is_false_positive]])
    return Matches(
        np.full(len(rows), frame),
        np.concatenate([truth_group[counted], detected_group[is_false_positive]]),
        np.hypot(rows[:, 0], rows[:, 1]),
        np.concatenate([truth_score[counted], scores[is_false_positive]]),
        np.arange(len(rows)) < counted.sum(),
        rows,
    )
