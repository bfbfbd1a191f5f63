"""Runs a study: some seeds of traffic choose the candidates, and others check them.

The rounds and their seeds are fixed in advance. The clock decides only whether the next one runs.
"""

import contextlib
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from polecast.analysis.mounting import confirmation
from polecast.analysis.mounting.confirmation import LOOKS, Candidate
from polecast.analysis.mounting.counting import Counter, Counts, View, warm_up
from polecast.analysis.mounting.needs import require_present
from polecast.analysis.mounting.scenery import (
    CHECKED_SCENERIES,
    has_invented_scenery,
    invented_mesh,
    without_invented,
)
from polecast.analysis.mounting.sightings import Sightings
from polecast.analysis.mounting.study import Question, Study
from polecast.analysis.mounting.traffic import TrafficFilter, TrafficSample, reseeded, traffic_kind
from polecast.core.errors import PolecastError
from polecast.core.running.progress import Progress
from polecast.core.running.workers import Workers, worthwhile_workers
from polecast.scenarios.mesh import Mesh
from polecast.scenarios.site.build import build_site
from polecast.scenarios.site.road import build_road
from polecast.scenarios.traffic.routes import unit_spots_m
from polecast.scenarios.world import build_world

_FIRST_SEEDS, _MORE_SEEDS = 2, 4  # for every mount, and then for those that are not clearly out
_MOUNT_FRAMES_PER_WORKER = 4000
_REPLAY_BLOCKS = 6


class Chooser(Protocol):
    """How a command chooses. `mounts` holds the study's index of each row of `found`."""

    def survivors(self, found: Sightings, mounts: np.ndarray) -> np.ndarray:
        """Return the mounts that are not clearly out."""

    def candidates(self, found: Sightings, mounts: np.ndarray, spare: bool) -> list[Candidate]:
        """Return the best at each cost, ascending; or with no requirements, the best first.

        With `spare` they will be checked, so those that may turn out better are wanted too.
        """


@dataclass(frozen=True)
class Resources:
    """The workers or the cluster's scheduler, the folder of the results, and the time budget."""

    workers: int | None
    scheduler: str | None
    out: str | os.PathLike[str] | None
    budget_s: float
    progress: Progress

    def __post_init__(self) -> None:
        if not self.budget_s >= 0:
            raise PolecastError(f"--budget is {self.budget_s:g}. Give seconds, 0 or more.")

    def scratch(self) -> Path | None:
        """Return a cluster's shared storage, which is assumed to be where the results go."""
        folder = Path(self.out or ".").absolute()
        return next(p for p in (folder, *folder.parents) if p.is_dir()) if self.scheduler else None


@contextlib.contextmanager
def run_study(
    question: Question, chooser: Chooser, resources: Resources
) -> Iterator[tuple[Study, Counter]]:
    """Run the study, and yield it while its workers are still there for pictures and scores."""
    scenario, deadline_s = question.scenario, time.monotonic() + resources.budget_s
    kind = traffic_kind(scenario, build_road(scenario), question.frames)
    frames = scenario.frame_count(question.frames)
    shares = len(question.mounts) * (frames + 40) / _MOUNT_FRAMES_PER_WORKER
    count = resources.workers
    if count is None:
        count = worthwhile_workers(max(shares, LOOKS[0]) if kind == "sampled" else shares)
    with Workers(count, resources.scratch(), resources.scheduler, caller_works=True) as pool:
        pool.warm_up(warm_up)
        if kind == "sampled":
            rounds = _Rounds(question, pool, resources.progress)
            yield rounds.run(chooser, deadline_s), rounds.counter
            return
        world = build_world(scenario, frames, resources.progress)
        sample = TrafficFilter.create(question.region, question.mounts).sample(world, range(frames))
        _require_sightings(question, [sample])
        counter = Counter(pool, (scenario, world.site.mesh, question.region), resources.progress)
        mounts = dict(enumerate(question.mounts))
        counts = counter.count([View(sample)], mounts, with_coverage=True)
        study = Study(question, kind, world.site, False, counts[0], counts)
        _choose_on_one_sample(study, chooser)
        yield study, counter


def _require_sightings(question: Question, samples: Sequence[TrafficSample]) -> None:
    names = np.concatenate([sample.sightings.class_name for sample in samples])
    if not len(names):
        raise PolecastError(
            f"the region is empty: nobody is in {question.region.description} in these frames. "
            "Widen --radius or --region, or add frames or actors."
        )
    require_present(question.needs, names)


def _choose_on_one_sample(study: Study, chooser: Chooser) -> None:
    """Choose on all the traffic. If a recording is long enough, its later tracks check instead."""
    goals, mounts = study.question.goals, study.shown.mounts
    found = Sightings.pool(study.counts, mounts)
    _, first, track_of = np.unique(found.track, return_index=True, return_inverse=True)
    block = first.argsort().argsort()[track_of] * 2 * _REPLAY_BLOCKS // len(first) - _REPLAY_BLOCKS
    halves = (block < 0, block >= 0)
    if not (
        study.kind == "replayed"
        and study.question.needs
        and all(found[h].of(g).tracks >= confirmation.FEW_TRACKS for g in goals for h in halves)
    ):
        study.candidates = chooser.candidates(found, mounts, False)
        return
    listed = chooser.candidates(found[halves[0]], mounts, True)
    study.candidates = confirmation.shortlist(listed, goals, looks=1)
    for one in study.candidates:
        seen = Sightings.pool(study.counts, one.mounts)
        for number in range(_REPLAY_BLOCKS):
            one.add([seen[block == number]], goals)


class _Rounds:
    """A study of traffic that can be sampled again."""

    def __init__(self, question: Question, pool: Workers, progress: Progress) -> None:
        scenario, site = question.scenario, build_site(question.scenario)
        self._varies = has_invented_scenery(scenario, site)
        if self._varies:
            # The same traffic must fit every scenery, so it has no invented car parks.
            plain = {"parked_cars": False} | ({} if site.features else {"scenery": False})
            scenario = scenario.model_copy(update={"site": scenario.site.model_copy(update=plain)})
            site = without_invented(site)
        self._question, self._scenario, self._site = question, scenario, site
        self._filter, self._seeds = TrafficFilter.create(question.region, question.mounts), 0
        self.counter = Counter(pool, (scenario, site.mesh, question.region), progress)

    def run(self, chooser: Chooser, deadline_s: float) -> Study:
        study = self._choose(chooser)
        self._check(study, deadline_s)
        return study

    def _choose(self, chooser: Chooser) -> Study:
        question, mounts = self._question, np.arange(len(self._question.mounts))
        samples = self._sample(_FIRST_SEEDS + _MORE_SEEDS)
        _require_sightings(question, samples)
        views = [View(sample) for sample in samples]
        if self._varies:
            poles_m = unit_spots_m(self._scenario)
            views = [
                View(sample, *self._scenery(f"choosing {k}", poles_m))
                for k, sample in enumerate(samples)
            ]
        first = [View(samples[0])] * self._varies + views[:_FIRST_SEEDS]
        counts = self.counter.count(first, dict(enumerate(question.mounts)), with_coverage=True)
        shown, counts = counts[0], counts[-_FIRST_SEEDS:]
        found = Sightings.pool(counts, mounts)
        if all(found.of(goal).tracks >= confirmation.FEW_TRACKS for goal in question.goals):
            mounts = chooser.survivors(found, mounts)
        counts += self._count(views[_FIRST_SEEDS:], mounts.tolist())
        listed = chooser.candidates(Sightings.pool(counts, mounts), mounts, True)
        listed = confirmation.shortlist(listed, question.goals) if question.needs else listed
        return Study(
            question, "sampled", self._site, self._varies, shown, counts, len(counts), listed
        )

    def _check(self, study: Study, deadline_s: float) -> None:
        question, remaining, seed_s = self._question, study.candidates, 0.0
        sceneries: list[tuple[str, Mesh | None]] = [("", None)]
        if self._varies:
            poles = [question.mounts[k].unit.position_m for one in remaining for k in one.mounts]
            poles_m = np.vstack([unit_spots_m(self._scenario), poles])
            sceneries += [self._scenery(f"checking {k}", poles_m) for k in range(CHECKED_SCENERIES)]
        for look, seeds in enumerate(np.diff([0, *LOOKS]).tolist()):
            started_s = time.monotonic()
            if look and started_s + seeds * seed_s > deadline_s:
                study.ending = "budget"
                return
            samples = self._sample(seeds)
            views = [View(sample, *one) for one in sceneries for sample in samples]
            counts = self._count(views, [k for one in remaining for k in one.mounts])
            for number in range(seeds):
                of_seed = counts[number::seeds]
                for one in remaining:
                    one.add([Sightings.pool([c], one.mounts) for c in of_seed], question.goals)
                # The tables take the invented sceneries in turn.
                kept = of_seed[-1 - number % CHECKED_SCENERIES if self._varies else 0]
                study.counts.append(replace(kept, traffic=replace(kept.traffic, batches=[])))
            remaining = (
                confirmation.still_open(study.candidates, question.goals)
                if question.needs
                else confirmation.contenders(study.candidates)
            )
            if not remaining:
                return
            seed_s = (time.monotonic() - started_s) / seeds
        study.ending = "limit"

    def _sample(self, seeds: int) -> list[TrafficSample]:
        first, self._seeds = self._seeds, self._seeds + seeds
        scenarios = [reseeded(self._scenario, number) for number in range(first, self._seeds)]
        return self.counter.sample(scenarios, self._filter)

    def _count(self, views: Sequence[View], mounts: Sequence[int]) -> list[Counts]:
        return self.counter.count(views, {k: self._question.mounts[k] for k in sorted(mounts)})

    def _scenery(self, name: str, poles_m: np.ndarray) -> tuple[str, Mesh]:
        return name, invented_mesh(self._scenario, self._site, name, poles_m)
