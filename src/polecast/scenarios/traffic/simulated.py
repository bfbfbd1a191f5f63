"""SUMO's traffic, computed once into a table of trajectories."""

import contextlib
import math
import pickle
import shutil
import tempfile
import threading
import uuid
import weakref
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
from numba import njit

from polecast.core.running.progress import Progress
from polecast.scenarios.actors import YAW, Actors, BodyTable
from polecast.scenarios.schema import Scenario
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.build import StaticSite
from polecast.scenarios.site.road import Road
from polecast.scenarios.traffic.bodies import STEP_S, BodyTracker
from polecast.scenarios.traffic.bystanders import bystanders
from polecast.scenarios.traffic.fcd_steps import FcdStep
from polecast.scenarios.traffic.sumo_run import SumoRun

# Steps before time 0, in which trailers fall in behind and sidesteps settle.
_LEAD_STEPS = 50
_ROW_BYTES = 5 * 8


class TrajectoryTable:
    """Every body's pose at every step. It lives in a temporary file, so memory stays flat."""

    def __init__(self, file: IO[bytes], ends: Sequence[int], bodies: BodyTable) -> None:
        """`file` is at the rows of `BodyTracker`. Step k has those from `ends[k]` on."""
        self._start = file.tell()
        self._file, self._ends, self._bodies = file, ends, bodies
        self._lock = threading.Lock()
        weakref.finalize(self, file.close)

    def save(self, path: Path) -> None:
        """Write the table for another process of the same run. `path` is in a private folder."""
        partial = path.with_name(uuid.uuid4().hex)
        with self._lock, partial.open("wb") as file:
            pickle.dump((self._ends, self._bodies), file, pickle.HIGHEST_PROTOCOL)
            self._file.seek(self._start)
            shutil.copyfileobj(self._file, file)
        partial.replace(path)

    @classmethod
    def load(cls, path: Path) -> "TrajectoryTable":
        """Open a file that `save` wrote. It is never a user's file."""
        file = path.open("rb")
        return cls(file, *pickle.load(file))

    def at(self, time_s: float) -> Actors:
        """Poses move linearly within a step. On a step, rates are the mean of its two sides."""
        step = math.floor(time_s / STEP_S + 1e-6)
        first, start, stop, last = (self._ends[step + _LEAD_STEPS + k] for k in (-1, 0, 1, 2))
        with self._lock:
            self._file.seek(self._start + first * _ROW_BYTES)
            rows = np.frombuffer(self._file.read((last - first) * _ROW_BYTES)).reshape(-1, 5)
        before, now, after = (
            rows[: start - first],
            rows[start - first : stop - first],
            rows[stop - first :],
        )
        poses, rates = _interpolated(before, now, after, max(time_s - step * STEP_S, 0.0))
        present = self._bodies.id.searchsorted(now[:, 0].astype(np.int64))
        return self._bodies.actors(present, poses, rates, zero_is_rest=True)


@njit(cache=True)
def _interpolated(
    before: np.ndarray, now: np.ndarray, after: np.ndarray, into_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """The (N, 4) poses and rates of the bodies in `now`, at `into_s` after that step."""
    poses, rates = np.empty((len(now), 4)), np.empty((len(now), 4))
    behind, ahead = _change(now, before), _change(now, after)
    for n in range(len(now)):
        for k in range(4):
            came, goes = -behind[n, k], ahead[n, k]
            came, goes = goes if math.isnan(came) else came, came if math.isnan(goes) else goes
            change = goes if into_s > 1e-6 else (came + goes) / 2
            rates[n, k] = 0.0 if math.isnan(change) else change / STEP_S
            poses[n, k] = now[n, k + 1] + rates[n, k] * into_s
    return poses, rates


@njit(cache=True)
def _change(rows: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(N, 4) from each row's pose to its pose in `other`, or NaN. Both are in order of id."""
    change, m = np.empty((len(rows), 4)), 0
    for n in range(len(rows)):
        while m < len(other) and other[m, 0] < rows[n, 0]:
            m += 1
        is_there = m < len(other) and other[m, 0] == rows[n, 0]
        for k in range(4):
            change[n, k] = other[m, k + 1] - rows[n, k + 1] if is_there else np.nan
        change[n, YAW] = (change[n, YAW] + np.pi) % (2 * np.pi) - np.pi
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
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as on_error:
        run = SumoRun(Path(name), scenario, road, shapes, ids, (-_LEAD_STEPS, steps))
        run.bodies.update({row.name: [body] for row, body in standing.items()})
        tracker, still = BodyTracker(run.bodies, site.ground), FcdStep.of(standing)
        file, ends = on_error.enter_context(tempfile.TemporaryFile()), array("q", [0])
        for done, sightings in enumerate(run.sightings(), 1):
            rows = tracker.step(sightings + still if standing else sightings)
            file.write(rows.tobytes())
            ends.append(ends[-1] + len(rows))
            progress("Traffic", done, steps)
        run.warn_of_jams()
        file.seek(0)
        on_error.pop_all()
    bodies = [body for group in run.bodies.values() for body in group]
    return TrajectoryTable(file, ends, BodyTable(sorted(bodies, key=lambda body: body.id)))
