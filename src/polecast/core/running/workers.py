"""Running tasks on several processes or machines."""

import atexit
import contextlib
import functools
import gc
import itertools
import os
import pickle
import pkgutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Future,
    as_completed,
    wait,
)
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from polecast.core.errors import PolecastError
from polecast.core.running.cluster import Cluster

T = TypeVar("T")
R = TypeVar("R")
_LOOK_EVERY_S = 3.0
_BUILDING = threading.Lock()
_ONE_THREAD_EACH = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)
# Pools that `started_early` has begun, by their number of processes, until `Workers` takes them.
_early_pools: dict[int, Any] = {}


def worthwhile_workers(shares: float) -> int:
    """Limit a useful number of processes to between 1 and the number of available cores."""
    import loky

    return int(max(1, min(shares, loky.cpu_count())))


@dataclass(frozen=True)
class Shared(Generic[T]):
    """Something that tasks share. Each process builds it once, and keeps only the latest two."""

    recipe: Path

    def get(self) -> T:
        with _BUILDING:  # a cluster's worker may have several threads
            return _build(self.recipe)


@functools.lru_cache(maxsize=2)  # tasks of two sequences overlap where one ends
def _build(recipe: Path) -> Any:
    if not recipe.exists():
        raise PolecastError(f"a worker cannot see {recipe.parent}. Mount it on every machine.")
    build, arguments = pickle.loads(recipe.read_bytes())  # `share` wrote it, in a private folder
    return build(*arguments)


def _forget() -> None:
    _build.cache_clear()


class Workers:
    """A pool of processes; with a count of 1, this process alone; or a Dask scheduler's workers.

    What tasks share goes through a private folder in `scratch`, and not through the scheduler.
    With `caller_works`, this process is one of the local workers, and the pool has one fewer.
    """

    def __init__(
        self,
        count: int,
        scratch: Path | None = None,
        scheduler: str | None = None,
        *,
        caller_works: bool = False,
    ) -> None:
        if count < 1:
            raise PolecastError(f"workers is {count}. Give 1 or more.")
        self._count, self._scratch, self._scheduler = count, scratch, scheduler
        self.caller_works = caller_works and scheduler is None
        self.has_other_processes = count > 1 or scheduler is not None
        self._processes = count - self.caller_works
        self._shares, self._stack = itertools.count(), contextlib.ExitStack()
        self._executor: Any = None
        self._cluster: Cluster | None = None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            folder = tempfile.TemporaryDirectory(
                prefix=".polecast-", dir=self._scratch, ignore_cleanup_errors=True
            )
            self._folder = Path(stack.enter_context(folder)).absolute()
            stack.callback(_forget)
            if self._scheduler is not None:
                self._executor = self._cluster = Cluster(self._scheduler)
                stack.callback(self._cluster.close, last=_forget)
                self._cluster.check(self._folder)
            elif self._count > 1:
                early = _early_pools.pop(self._processes, None)
                self._executor = early or _local_pool(self._processes)
                stack.callback(self._executor.shutdown, kill_workers=True)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def new_path(self) -> Path:
        """Return an unused name in the private folder, which every worker can read and write."""
        return self._folder / str(next(self._shares))

    def share(self, build: Callable[..., T], *arguments: object) -> Shared[T]:
        """A handle to `build(*arguments)` that is cheap to send with every task."""
        recipe = self.new_path()
        recipe.write_bytes(pickle.dumps((build, arguments), pickle.HIGHEST_PROTOCOL))
        return Shared(recipe)

    def warm_up(self, load_code: Callable[[], object]) -> None:
        """Have local workers start, and load their code, while the caller prepares."""
        if self._executor is not None and not self._cluster:
            for _ in range(self._processes):
                self._executor.submit(load_code)

    def submit(self, function: Callable[..., R], *arguments: object) -> Future[R]:
        """Start one task on a pool of several workers."""
        return self._executor.submit(function, *arguments)

    def run(self, function: Callable[[T], R], tasks: Iterable[T]) -> Iterator[R]:
        """Results as they finish. Tasks are drawn only as needed, so any number fits in memory."""
        if self._executor is None:
            yield from map(function, tasks)
            return
        if self.caller_works:
            with self.explain_lost_workers():
                yield from self._run_here_too(function, iter(tasks))
            return
        pending: set[Future[R]] = set()

        def collect(per_slot: int) -> Iterator[R]:
            nonlocal pending
            while pending and len(pending) >= per_slot * self.slots():
                done, pending = wait(pending, _LOOK_EVERY_S, FIRST_COMPLETED)
                yield from (future.result() for future in done)

        with self.explain_lost_workers():
            for task in tasks:
                pending.add(self._executor.submit(function, task))
                yield from collect(3)
            yield from collect(0)

    def _run_here_too(self, function: Callable[[T], R], tasks: Iterator[T]) -> Iterator[R]:
        pending: set[Future[R]] = set()

        def fill(per_process: int) -> None:
            for task in itertools.islice(
                tasks, max(per_process * self._processes - len(pending), 0)
            ):
                pending.add(self._executor.submit(function, task))

        fill(1)
        for task in tasks:
            fill(2)  # nobody hands out tasks while this one runs
            yield function(task)
            done, pending = wait(pending, 0)
            yield from (future.result() for future in done)
            fill(1)
        yield from (future.result() for future in as_completed(pending))

    @contextlib.contextmanager
    def explain_lost_workers(self) -> Iterator[None]:
        """Turn the loss of a worker or of the scheduler into a `PolecastError`."""
        worker_lost = self._cluster.lost if self._cluster else BrokenExecutor
        try:
            yield
        except CancelledError:
            raise PolecastError("the scheduler has gone. Start it, and run this again.") from None
        except worker_lost:
            raise PolecastError(
                "a worker process died, perhaps for lack of memory. Run again with fewer workers."
            ) from None

    def slots(self) -> int:
        """Return how many tasks can run at once."""
        return self._cluster.slots() if self._cluster else self._count


@contextlib.contextmanager
def started_early(count: int | None, scheduler: str | None, load_code: str) -> Iterator[None]:
    """Start the pool of a later `Workers` now, so that it imports its code while the caller does.

    The caller will be one of the `count` workers. `load_code` names a function as
    `module:function`, which the caller need not have imported.
    """
    processes = count - 1 if count and scheduler is None else 0
    if processes > 0:
        _early_pools[processes] = pool = _local_pool(processes)
        for _ in range(processes):
            pool.submit(_call_by_name, load_code)
    try:
        yield
    finally:
        if unused := _early_pools.pop(processes, None):
            unused.shutdown(kill_workers=True)


def tune_as_worker() -> None:
    """Set up a process that is polecast's own. Call it before numpy is imported."""
    for name, value in _ONE_THREAD_EACH.items():  # idle BLAS threads spin on another worker's core
        os.environ.setdefault(name, value)
    # Imports make many objects that last, which the collector would scan often, and again at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def _call_by_name(function: str) -> None:
    pkgutil.resolve_name(function)()


def _local_pool(processes: int) -> Any:
    # Unlike multiprocessing, loky does not run the user's script again in each worker.
    import loky

    # A worker keeps large sites on purpose, which loky would take for a leak and restart it.
    environment = _ONE_THREAD_EACH | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
    return loky.ProcessPoolExecutor(
        processes, initializer=_serve_parent, initargs=(os.getpid(),), env=environment
    )


def _serve_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    tune_as_worker()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
