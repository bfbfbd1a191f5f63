"""Work on a dataset's frames in threads, with the results in the frames' order.

Reading, writing and the compiled passes over the points all release the interpreter's lock. So
threads gain what processes would, without their start-up and without a copy of each cloud.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from polecast.core.errors import PolecastError
from polecast.core.running.workers import worthwhile_workers

T = TypeVar("T")
R = TypeVar("R")
_FRAMES_WORTH_A_THREAD = 16
_MOST_BY_DEFAULT = 4  # the labels' share of the work holds the lock, so more would only wait


def thread_count(workers: int | None, frames: int) -> int:
    """Check the number of threads that was asked for, or choose one for this many frames."""
    if workers is None:
        return worthwhile_workers(min(frames / _FRAMES_WORTH_A_THREAD, _MOST_BY_DEFAULT))
    if workers < 1:
        raise PolecastError(f"workers is {workers}. Give 1 or more.")
    return workers


@contextlib.contextmanager
def in_order(function: Callable[[T], R], tasks: Iterable[T], threads: int) -> Iterator[Iterator[R]]:
    """Yield `map(function, tasks)`, computed a little ahead. No thread outlives the block."""
    if threads == 1:
        yield map(function, tasks)
        return

    def results() -> Iterator[R]:
        pending: deque[Future[R]] = deque()
        for task in tasks:
            pending.append(pool.submit(function, task))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    pool = ThreadPoolExecutor(threads)
    try:
        yield results()
    finally:
        pool.shutdown(cancel_futures=True)
