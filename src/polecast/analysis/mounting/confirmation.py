"""Decides whether candidates meet the requirements, on traffic that did not choose them.

The error rate is divided among the candidates and the looks at them (Bonferroni), so that the
chance of passing any candidate that falls short is at most about 2.5%. The intervals are
approximate, and `benchmarks/mount_errors.py` measures that chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from polecast.analysis.mounting.needs import Need
from polecast.analysis.mounting.sightings import Sightings
from polecast.analysis.mounting.statistics import (
    TAIL,
    Estimate,
    across_seeds,
    share_across_seeds,
    student,
)

MET, NOT_MET, UNDECIDED = "met", "not met", "undecided"
# The numbers of checking seeds after which the study looks at the answer.
LOOKS = (6, 12, 24, 40, 64, 112)
FEW_TRACKS = 30
# Shares that differ by less than this are not worth more traffic.
INDIFFERENCE = 0.01
_PRECISE_WIDTH = 0.05
_OUT_OF_REACH, _MOST_CANDIDATES = 0.04, 6


@dataclass(eq=False)
class Candidate:
    """A mount, or mounts that work together, with its counts in S sceneries for G goals."""

    mounts: tuple[int, ...]
    cost: float  # a height, or a number of units
    margin: float  # over its worst goal, on the traffic that chose it
    tail: float = TAIL / len(LOOKS)  # its part of the error rate, at each look
    # These have an item for each checking seed.
    seen: list[np.ndarray] = field(default_factory=list)  # (S, G)
    sightings: list[np.ndarray] = field(default_factory=list)  # (G,)
    tracks: list[np.ndarray] = field(default_factory=list)  # (G,)

    def add(self, sceneries: Sequence[Sightings], goals: Sequence[Need]) -> None:
        """Add one seed, as this candidate's mounts saw it in each scenery."""
        parts = [[one.of(goal) for goal in goals] for one in sceneries]
        seen = [
            [(p.points.sum(axis=0) >= g.min_points).sum() for p, g in zip(row, goals, strict=True)]
            for row in parts
        ]
        self.seen.append(np.array(seen))
        self.sightings.append(np.array([len(part.track) for part in parts[0]]))
        self.tracks.append(np.array([part.tracks for part in parts[0]]))

    def shares(self) -> Estimate:
        """Return the (S, G) shares seen, with intervals that allow for every look."""
        seen, sightings = np.stack(self.seen, axis=-1), np.stack(self.sightings, axis=-1)
        return share_across_seeds(seen, sightings, np.sum(self.tracks, axis=0), self.tail)

    def verdict(self, goals: Sequence[Need]) -> str:
        """Judge this candidate by the ends of its intervals."""
        if not self.seen:
            return UNDECIDED
        shares, needed = self.shares(), np.array([goal.share for goal in goals])
        is_enough = np.sum(self.tracks, axis=0) >= FEW_TRACKS
        if (is_enough & (shares.high < needed)).any():
            return NOT_MET
        return MET if (is_enough & (shares.low >= needed)).all() else UNDECIDED

    def is_too_close(self, goals: Sequence[Need]) -> bool:
        """Return whether all that is undecided lies too near its requirement to call."""
        shares, needed = self.shares(), np.array([goal.share for goal in goals])
        return bool(((shares.low >= needed) | (shares.high - shares.low <= INDIFFERENCE)).all())

    def seeds_to_settle(self, goals: Sequence[Need]) -> int | None:
        """Return the first look that would give a verdict if the shares stayed as they are."""
        shares, needed = self.shares(), np.array([goal.share for goal in goals])
        gap, seeds = shares.mean - needed, len(self.seen)
        reach = np.where(gap > 0, shares.mean - shares.low, shares.high - shares.mean)
        for look in (look for look in LOOKS if look > seeds):
            narrowing = student(look, self.tail) / student(seeds, self.tail) * np.sqrt(seeds / look)
            is_clear = np.abs(gap) >= reach * narrowing
            is_clear &= np.sum(self.tracks, axis=0) * look / seeds >= FEW_TRACKS
            if is_clear.all() or (is_clear & (gap < 0)).any():
                return look
        return None


def safe_margin(goals: Sequence[Need]) -> float:
    """Return a margin that few seeds are likely to confirm."""
    return min(0.05, 0.7 * (1 - max(goal.share for goal in goals)))


def shortlist(
    candidates: Sequence[Candidate], goals: Sequence[Need], looks: int = len(LOOKS)
) -> list[Candidate]:
    """Return those that are worth checking. `candidates` ascend in cost."""
    margins = np.array([one.margin for one in candidates])
    safe = np.flatnonzero(margins >= safe_margin(goals))
    # One more than the first safe candidate is kept, in case the choosing traffic flattered it.
    last = min(safe[0] + 1, len(margins) - 1) if len(safe) else margins.argmax()
    near = np.flatnonzero(margins[: last + 1] >= -_OUT_OF_REACH).tolist() or [int(last)]
    near = sorted({max(near[0] - 1, 0), *near})
    spread = np.linspace(0, len(near) - 1, min(len(near), _MOST_CANDIDATES)).round().astype(int)
    return [replace(candidates[near[k]], tail=TAIL / looks / len(spread)) for k in spread]


def still_open(candidates: Sequence[Candidate], goals: Sequence[Need]) -> list[Candidate]:
    """Return the candidates on which more traffic could still change the answer."""
    cheapest = min((one.cost for one in candidates if one.verdict(goals) == MET), default=np.inf)
    return [
        one
        for one in candidates
        if one.cost < cheapest and one.verdict(goals) == UNDECIDED and not one.is_too_close(goals)
    ]


def leader(candidates: Sequence[Candidate]) -> Candidate:
    """Return the one that sees the most in its worst scenery, among those checked the longest."""
    return max(candidates, key=lambda one: (len(one.seen), np.sum(one.seen, axis=0).min()))


def contenders(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Return the leader and those that may be well ahead of it, or none if that is settled."""
    best = leader(candidates)
    shares, sightings = best.shares(), np.array(best.sightings)[:, 0]
    worst = int(np.sum(best.seen, axis=0)[:, 0].argmin())

    def may_lead(one: Candidate) -> bool:
        gains = (np.array(one.seen) - np.array(best.seen))[:, worst, 0]
        return bool(across_seeds(gains, sightings).high > INDIFFERENCE)

    rivals = [one for one in candidates if len(one.seen) == len(best.seen) and may_lead(one)]
    is_precise = (shares.high - shares.low)[worst, 0] <= _PRECISE_WIDTH
    return [best, *rivals] if rivals or not is_precise else []
