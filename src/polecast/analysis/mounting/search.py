"""Chooses the mounts that together see the most. Their returns add up, as in a merged cloud."""

from collections.abc import Sequence

import numpy as np

from polecast.analysis.mounting.confirmation import Candidate, safe_margin
from polecast.analysis.mounting.needs import Need
from polecast.analysis.mounting.sightings import Sightings
from polecast.analysis.mounting.study import Question
from polecast.core.running.progress import Progress

_STARTS = 24
_CLEARLY_LESS = 0.03  # of the share seen


class SetChooser:
    """Prefers the fewest units that meet the requirements, or else the best of `most` units."""

    def __init__(
        self, question: Question, pole_of: np.ndarray, most: int, progress: Progress
    ) -> None:
        self._goals, self._has_needs = question.goals, bool(question.needs)
        self._pole_of, self._progress = pole_of, progress
        self._most = min(most, len(np.unique(pole_of)))

    def survivors(self, found: Sightings, mounts: np.ndarray) -> np.ndarray:
        """Drop each mount that does clearly worse in any place of any of the best sets."""
        keep = np.zeros(len(mounts), bool)
        for one in self.candidates(found, mounts, True):
            rows = np.searchsorted(mounts, one.mounts)
            for row in rows:
                others = found.points[rows[rows != row]].sum(axis=0)
                margins = found.margins(self._goals, found.points + others)
                keep |= margins >= one.margin - _CLEARLY_LESS
        return mounts[keep]

    def candidates(self, found: Sightings, mounts: np.ndarray, spare: bool) -> list[Candidate]:
        """Return the best set of each size, up to the first that is enough, or one more."""
        search = Search(found.points, self._pole_of[mounts], self._goals, found.class_name)
        most = min(self._most, len(np.unique(self._pole_of[mounts])))
        enough, sets = safe_margin(self._goals) * spare, list[Candidate]()
        for size in range(1 if self._has_needs else most, most + 1):
            rows = search.best(size)
            margin = found.margins(self._goals, found.points[rows].sum(axis=0, keepdims=True))[0]
            sets.append(Candidate(tuple(mounts[rows].tolist()), size, margin))
            self._progress("Units", size, most)
            if sum(one.margin >= enough for one in sets) > spare:
                break
        return sets


class Search:
    """A greedy search with swaps, from several starts. Each pole takes at most one mount."""

    def __init__(
        self,
        points: np.ndarray,
        pole_of: np.ndarray,
        goals: Sequence[Need],
        class_names: np.ndarray,
    ) -> None:
        self._pole_of, self._goals = pole_of, goals
        # For each goal, (M, its sightings). Returns beyond the need make no difference.
        self._points = [
            np.minimum(points[:, g.covers(class_names)], g.min_points).astype(np.int32)
            for g in goals
        ]

    def best(self, count: int) -> list[int]:
        """Return the best `count` mounts found, each adding the most to those before it."""
        scores = self._scores_with([])
        found = []
        for first in np.argsort(-scores, kind="stable")[:_STARTS].tolist():
            chosen = [first]
            while len(chosen) < count:
                chosen.append(int(self._scores_with(chosen).argmax()))
            found.append(self._improved(chosen))
        left, ordered = max(found, key=lambda pair: pair[0])[1], []  # type: ignore[var-annotated]
        while left:
            ordered.append(left.pop(int(self._scores_with(ordered)[left].argmax())))
        return ordered

    def _improved(self, chosen: list[int]) -> tuple[float, list[int]]:
        """Swap one mount at a time for a better, until a whole round brings nothing."""
        settled = 0
        while settled < len(chosen):
            out, *rest = chosen
            scores = self._scores_with(rest)
            is_better = scores.max() > scores[out] + 1e-13
            chosen = [*rest, int(scores.argmax()) if is_better else out]
            settled = 1 if is_better else settled + 1
        return float(scores[chosen[-1]]), chosen

    def _scores_with(self, chosen: list[int]) -> np.ndarray:
        """(M,) the score of these mounts with each other one; minus infinity on a taken pole."""
        scores = np.zeros(len(self._pole_of))
        for goal, points in zip(self._goals, self._points, strict=True):
            lacking = goal.min_points - points[chosen].sum(axis=0)
            short = np.flatnonzero(lacking > 0)
            adds, total = points[:, short], len(lacking)
            share = 1 - (adds < lacking[short]).sum(axis=1) / total
            # Meeting every goal comes first, then seeing more, then being nearer to seeing more.
            nearness = (
                1 - np.maximum(lacking[short] - adds, 0).sum(axis=1) / total / goal.min_points
            )
            scores += (
                np.minimum(share, goal.share)
                + 1e-3 * share / total**0.5
                + 1e-4 * nearness / total**1.5
            )
        return np.where(np.isin(self._pole_of, self._pole_of[chosen]), -np.inf, scores)
