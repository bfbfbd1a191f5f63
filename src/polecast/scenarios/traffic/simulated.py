"""SUMO's traffic, computed once into a table of trajectories."""

import math
import tempfile
import threading
import weakref
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polecast.core.geometry.pose import wrap_angle
from polecast.core.running.progress import Progress
from polecast.scenarios.actors import Actors, Body
from polecast.scenarios.schema import Scenario
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.build import StaticSite
from polecast.scenarios.site.road import Road
from polecast.scenarios.traffic.bodies import STEP_S, BodyTracker
from polecast.scenarios.traffic.bystanders import bystanders
from polecast.scenarios.traffic.sumo_run import SumoRun

# Steps before time 0, in which trailers fall in behind and sidesteps settle.
_LEAD_STEPS = 50


class TrajectoryTable:
    """Every body's pose at every step. It lives in a temporary file, so memory stays flat."""

    def __init__(self, bodies: dict[int, Body]) -> None:
        self._bodies = bodies
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - it lasts as long as the table
        self._ends = array("q", [0])
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def append(self, rows: np.ndarray) -> None:
        """The next step, as `BodyTracker.step` gives it."""
        self._ends.append(self._ends[-1] + self._file.write(rows.tobytes()))

    def _step(self, step: int) -> np.ndarray:
        start, end = self._ends[step + _LEAD_STEPS], self._ends[step + _LEAD_STEPS + 1]
        with self._lock:
            self._file.seek(start)
            return np.frombuffer(self._file.read(end - start)).reshape(-1, 5)

    def at(self, time_s: float) -> Actors:
        """Poses move linearly within a step. On a step, rates are the mean of its two sides."""
        step = math.floor(time_s / STEP_S + 1e-6)
        into_s = max(time_s - step * STEP_S, 0.0)
        now = self._step(step)
        before, after = -_change(now, self._step(step - 1)), _change(now, self._step(step + 1))
        before, after = (
            np.where(np.isnan(before), after, before),
            np.where(np.isnan(after), before, after),
        )
        rates = np.nan_to_num(after if into_s > 1e-6 else (before + after) / 2) / STEP_S
        poses = now[:, 1:] + rates * into_s
        bodies = [self._bodies[int(id)] for id in now[:, 0]]
        return Actors.create(bodies, poses, rates, zero_is_rest=True)


def _change(rows: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(N, 4) from each row's pose to its pose in `other`; NaN where it is not there."""
    change = np.full((len(rows), 4), np.nan)
    _, mine, theirs = np.intersect1d(
        rows[:, 0], other[:, 0], assume_unique=True, return_indices=True
    )
    change[mine] = other[theirs, 1:] - rows[mine, 1:]
    change[:, 3] = wrap_angle(change[:, 3])
    return change


def run_sumo(
    scenario: Scenario,
    road: Road,
    site: StaticSite,
    shapes: ShapeLibrary,
    ids: Iterator[int],
    until_s: float,
    progress: Progress,
) -> TrajectoryTable:
    steps = _LEAD_STEPS + math.floor(until_s / STEP_S) + 3
    progress("Traffic", 0, steps)
    standing = bystanders(scenario, site, shapes, ids)
    with tempfile.TemporaryDirectory() as name:
        run = SumoRun(Path(name), scenario, road, shapes, ids, (-_LEAD_STEPS, steps))
        run.bodies.update({row.name: [body] for row, body in standing.items()})
        tracker, bodies = BodyTracker(run.bodies, site.ground), dict[int, Body]()
        table = TrajectoryTable(bodies)
        for done, sightings in enumerate(run.sightings(), 1):
            table.append(tracker.step([*sightings, *standing]))
            progress("Traffic", done, steps)
        run.warn_of_jams()
    bodies.update((body.id, body) for group in run.bodies.values() for body in group)
    return table
