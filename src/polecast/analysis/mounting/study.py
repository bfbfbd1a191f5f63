"""Holds the question and the results that `sweep` and `place` both analyse."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from polecast.analysis.mounting import confirmation
from polecast.analysis.mounting.confirmation import MET, NOT_MET, UNDECIDED, Candidate
from polecast.analysis.mounting.counting import Counts, Coverage
from polecast.analysis.mounting.mounts import Mount
from polecast.analysis.mounting.needs import Need
from polecast.analysis.mounting.region import Region
from polecast.analysis.mounting.sightings import Sightings
from polecast.analysis.mounting.statistics import (
    Estimate,
    across_seeds,
    across_tracks,
    group_sums,
    share_across_seeds,
)
from polecast.scenarios.load import scenario_paths
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.build import StaticSite


@dataclass(frozen=True, eq=False)
class Question:
    """The mounts to compare, and what is asked of them."""

    scenario: Scenario
    region: Region
    mounts: list[Mount]
    needs: list[Need]
    min_points: int
    frames: int | None

    @property
    def goals(self) -> list[Need]:
        """The requirements. If there are none, the goal is to see every object."""
        return self.needs or [Need(None, 1.0, self.min_points, self.counted)]

    @property
    def counted(self) -> str:
        return self.mounts[0].counted


@dataclass(eq=False)
class Study:
    """What the mounts saw. A mount that is still in the study sees every seed."""

    question: Question
    kind: str  # of traffic, as `traffic_kind` names it
    site: StaticSite  # without its invented scenery, if that is varied
    varies_scenery: bool
    shown: Counts  # every mount, on `site` and the first seed
    counts: list[Counts]  # for each seed
    choosing_seeds: int = 1
    candidates: list[Candidate] = field(default_factory=list)
    ending: str = "settled"  # or `budget`, or `limit` after the last look

    @property
    def coverage(self) -> Coverage:
        assert self.shown.coverage is not None
        return self.shown.coverage

    @property
    def is_checked(self) -> bool:
        """Whether the candidates were tried on traffic that did not choose them."""
        return bool(self.candidates[0].seen)

    def seeds_seen(self) -> np.ndarray:
        """Return (M,) the number of seeds that each mount saw."""
        return np.bincount(np.concatenate([one.mounts for one in self.counts]))

    def sightings(self, mounts: Sequence[int] | np.ndarray) -> Sightings:
        """Pool the seeds that all of these mounts saw."""
        return Sightings.pool(self.counts[: self.seeds_seen()[list(mounts)].min()], mounts)

    def estimate(self, values: np.ndarray, sightings: Sightings) -> Estimate:
        """Estimate the row means of (N, O) values. Boolean values give shares."""
        nothing = np.full(len(values), np.nan)
        if not values.shape[1]:
            return Estimate(nothing, nothing, nothing)
        if self.kind == "scripted":
            return Estimate(values.mean(axis=1, dtype=float), nothing, nothing)
        if self.kind != "sampled":
            return across_tracks(values, sightings.track)
        sums, sizes = group_sums(values, sightings.seed)
        if values.dtype == bool:
            return share_across_seeds(sums, sizes, sightings.tracks)
        found = across_seeds(sums, sizes)
        return Estimate(found.mean, found.low.clip(0), found.high)

    def joint_share(self, need: Need, mounts: Sequence[int]) -> Estimate:
        """Estimate the share that the first of these mounts sees, then the first two, and so on."""
        found = self.sightings(mounts).of(need)
        return self.estimate(found.points.cumsum(axis=0) >= need.min_points, found)

    def verdict_of(self, candidate: Candidate) -> str:
        """Return whether a candidate meets the requirements."""
        if self.kind == "scripted":
            return MET if candidate.margin >= 0 else NOT_MET
        return candidate.verdict(self.question.goals)

    def answer(self) -> tuple[Candidate, str]:
        """Return the candidate to name, and the verdict, which is empty without requirements."""
        candidates = self.candidates
        if not self.question.needs:
            return confirmation.leader(candidates) if self.is_checked else candidates[0], ""
        verdicts = {one: self.verdict_of(one) for one in candidates}
        if met := [one for one in candidates if verdicts[one] == MET]:
            return min(met, key=lambda one: one.cost), MET
        possible = [one for one in candidates if verdicts[one] != NOT_MET]
        if not self.is_checked and (likely := [one for one in possible if one.margin >= 0]):
            return min(likely, key=lambda one: one.cost), UNDECIDED
        return max(possible or candidates, key=self.margin), UNDECIDED if possible else NOT_MET

    def margin(self, candidate: Candidate) -> float:
        """Return by how much the candidate exceeds its worst goal, whatever the intervals."""
        if not candidate.seen:
            return candidate.margin
        return float((candidate.shares().mean - [g.share for g in self.question.goals]).min())


def study_paths(
    scenario: Scenario, models: Sequence[str] | None, poles: object = None
) -> Iterator[Path]:
    """Yield the files that a study reads: the scenario's, the beam tables and the poles."""
    yield from scenario_paths(scenario)
    yield from (Path(one) for one in (*(models or ()), poles) if isinstance(one, str | os.PathLike))
