"""A pool in which the calling process is one of the workers."""

import os

import pytest

from polecast.core.running.workers import Workers


@pytest.mark.parametrize("count", [0, 1, 2, 9])
def test_every_task_runs_once_and_both_processes_take_some(pool, count):
    results = dict(pool.run(lambda k: (k, os.getpid()), range(count)))
    assert sorted(results) == list(range(count))
    assert len(set(results.values())) == min(count, 2)
    assert (os.getpid() in results.values()) == (count > 1)


@pytest.fixture(scope="module")
def pool():
    with Workers(2, caller_works=True) as pool:
        yield pool
