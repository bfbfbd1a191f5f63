"""The schedule of `generate`, played on a clock of its own with no frame simulated."""

import heapq
import itertools
from collections import Counter

import numpy as np
import pytest
from helpers import flat

import polecast
from polecast.core.running.workers import Workers
from polecast.factory.schedule import Missing, Schedule
from polecast.factory.tasks import FramesTask

SCENARIO = polecast.load_scenario(flat(model="os1-128"))
TRAFFIC = 20  # in the time of a frame


def play(lacking, slots):
    """Return each task with its worker, and the time at which the last one ends."""
    with Workers(1) as pool:
        schedule = Schedule(pool, None, [Missing(SCENARIO, 0, one) for one in lacking])
        schedule.may_write = True
        now, order, running, done = 0, itertools.count(), [], []
        idle = dict.fromkeys(range(slots))
        while not schedule.is_done:
            for worker in reversed(list(idle)):
                if task := schedule.take(slots, idle[worker]):
                    del idle[worker]
                    cost = TRAFFIC
                    if isinstance(task, FramesTask):
                        assert task.sequence in {other.sequence for _, other in done}
                        cost = task.lacking.sum()
                    heapq.heappush(running, (now + cost, next(order), worker, task))
            now, _, worker, task = heapq.heappop(running)
            schedule.finish(task)
            done.append((worker, task))
            idle[worker] = task
    return done, now


@pytest.mark.parametrize("seed", range(5))
def test_each_missing_frame_is_written_once_and_after_its_traffic(seed):
    rng = np.random.default_rng(seed)
    lacking = [rng.random((rng.integers(20, 900), 1)) < 0.7 for _ in range(rng.integers(1, 9))]
    tasks = [task for _, task in play(lacking, int(rng.integers(1, 7)))[0]]
    written = Counter(
        (task.sequence, index)
        for task in tasks
        if isinstance(task, FramesTask)
        for index in task.indices
    )
    assert written == {(k, i): 1 for k, one in enumerate(lacking) for i in np.flatnonzero(one)}
    assert sum(not isinstance(task, FramesTask) for task in tasks) == len(lacking)


@pytest.mark.parametrize(("seeds", "slots"), [(1, 2), (3, 2), (2, 16), (40, 32)])
def test_long_seeds_keep_all_workers_busy_to_the_end(seeds, slots):
    _, end = play([np.ones((5000, 1), bool)] * seeds, slots)
    assert end < 1.03 * seeds * 5000 / slots + 2 * TRAFFIC


def test_a_short_seed_stays_on_one_worker():
    done, end = play([np.ones((30, 1), bool)] * 12, 2)
    assert len({(worker, task.sequence) for worker, task in done}) == 12
    assert end == 6 * (TRAFFIC + 30)
