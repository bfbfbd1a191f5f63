"""Chooses the mounts that together see the most. Their returns add up, as in a merged cloud."""

from collections.abc import Sequence

import numpy as np

from polecast.analysis.mounting.needs import Need

_STARTS = 24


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

    def meets(self, chosen: Sequence[int] | np.ndarray) -> bool:
        """Return whether these mounts together meet every goal."""
        return all(
            goal.is_met((points[chosen].sum(axis=0) >= goal.min_points).mean())
            for goal, points in zip(self._goals, self._points, strict=True)
        )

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
