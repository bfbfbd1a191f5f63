"""Decides which task of `generate` a free worker takes next.

A worker pays for the site and the backgrounds of each sequence that it touches. So it stays with
its sequence, and tasks are large at first. They shrink with the work that is left, so that all
workers end together: this is guided self-scheduling (Polychronopoulos and Kuck, 1987).
"""

import contextlib
import math
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from polecast.core.running.workers import Shared, Workers
from polecast.factory.tasks import FramesTask, SequenceParts, Task, TrafficTask
from polecast.scenarios.schema import Scenario

# Work is counted in rays. A frame's labels and files cost about as much as this many.
_RAYS_A_FRAME = 100_000
_SMALLEST_TASK_RAYS, _LARGEST_TASK_RAYS = 3_000_000, 1_000_000_000
# A sequence's site and backgrounds cost about as much as this many.
_SET_UP_RAYS = 30_000_000


@dataclass(frozen=True, eq=False)
class Missing:
    """The frames that a sequence lacks."""

    scenario: Scenario
    start_ns: int
    lacking: np.ndarray  # (frames, sensors) bool

    def rays(self) -> np.ndarray:
        """Return the (frames,) work at each index."""
        return self.lacking @ [s.rays + _RAYS_A_FRAME for _, s in self.scenario.sensors()]

    def until_s(self) -> float:
        """Return the time of the last frame."""
        rates_hz = np.array([self.scenario.rate_of(s) for _, s in self.scenario.sensors()])
        indices, columns = np.nonzero(self.lacking)
        return float((indices / rates_hz[columns]).max())


@dataclass(eq=False)
class _Begun:
    """A sequence from the start of its traffic to the end of its last task."""

    parts: Shared[SequenceParts]
    traffic_file: Path | None
    indices: np.ndarray  # of the frames that no task has taken
    rays: np.ndarray  # of each of those
    has_traffic: bool = False
    running: set[Task] = field(default_factory=set)


class Schedule:
    """Hands out the tasks of a run. Its caller keeps two threads from using it at once."""

    def __init__(self, pool: Workers, root: Path, missing: list[Missing]) -> None:
        self._pool, self._root, self._missing = pool, root, missing
        self._waiting, self._begun = deque(range(len(missing))), dict[int, _Begun]()
        self._rays_left = sum(int(one.rays().sum()) for one in missing)
        self.may_write = False  # no frames are handed out until the caller sets this

    @property
    def is_done(self) -> bool:
        return not self._waiting and not self._begun

    def take(self, slots: int, last: Task | None = None) -> Task | None:
        """Return a task for a worker, or None if it must wait. `last` is the one that it ended."""
        unfinished = {k: one for k, one in self._begun.items() if len(one.indices)}
        ready = [k for k, one in unfinished.items() if one.has_traffic and self.may_write]
        task: Task
        if last and last.sequence in ready:
            task = self._frames(last.sequence, slots)
        elif self._waiting and len(unfinished) < slots:
            task = self._traffic(self._waiting.popleft())
        elif ready:
            # The sequence with the most work for each of its workers is best worth the set-up.
            shares = [unfinished[k].rays.sum() / (len(unfinished[k].running) + 1) for k in ready]
            task = self._frames(ready[np.argmax(shares)], slots)
        else:
            return None
        self._begun[task.sequence].running.add(task)
        return task

    def finish(self, task: Task) -> None:
        """Note that a task has succeeded."""
        begun = self._begun[task.sequence]
        begun.has_traffic = True
        begun.running.remove(task)
        if not begun.running and not len(begun.indices):
            del self._begun[task.sequence]
            if begun.traffic_file:
                with contextlib.suppress(OSError):  # Windows keeps a file that a worker has open
                    begun.traffic_file.unlink()

    def _traffic(self, sequence: int) -> TrafficTask:
        missing, pool = self._missing[sequence], self._pool
        until_s, rays = missing.until_s(), missing.rays()
        frames = math.ceil(until_s * missing.scenario.rate_hz - 1e-6) + 1
        file = pool.new_path() if pool.has_other_processes else None
        parts = pool.share(SequenceParts, missing.scenario, frames, file)
        self._begun[sequence] = _Begun(parts, file, np.flatnonzero(rays), rays[rays > 0])
        return TrafficTask(sequence, parts, until_s)

    def _frames(self, sequence: int, slots: int) -> FramesTask:
        begun, missing = self._begun[sequence], self._missing[sequence]
        wanted = min(max(self._rays_left // (2 * slots), _SMALLEST_TASK_RAYS), _LARGEST_TASK_RAYS)
        if len(self._missing) >= slots and missing.rays().sum() <= _SET_UP_RAYS:
            wanted = _SET_UP_RAYS  # a second worker would not be ready before the first has ended
        count = int(np.searchsorted(begun.rays.cumsum(), wanted)) + 1
        indices, begun.indices = np.split(begun.indices, [count])
        taken, begun.rays = np.split(begun.rays, [count])
        self._rays_left -= int(taken.sum())
        return FramesTask(
            sequence, begun.parts, self._root, missing.start_ns, indices, missing.lacking[indices]
        )
