"""Runs the tasks of `generate` on the workers, of which the command itself may be one."""

import itertools
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

from polecast.core.running.progress import Progress
from polecast.core.running.workers import Workers
from polecast.factory.reports import REPORT_EVERY_S, ProgressFile, repeat
from polecast.factory.schedule import Schedule
from polecast.factory.tasks import FramesTask, Task, prepare_sensors, run_on_worker


class Dispatcher:
    """Gives each worker one task at a time.

    A thread serves the other processes, so that they never wait for the command's own task.
    Progress, warnings and errors all reach the caller on the caller's thread.
    """

    def __init__(self, pool: Workers, schedule: Schedule, progress: Progress, total: int) -> None:
        """`total` is the number of frames to write."""
        self._pool, self._schedule, self._progress, self._total = pool, schedule, progress, total
        self._lock = threading.Lock()  # of the schedule and `_running`
        self._running: dict[Future, tuple[Task, ProgressFile]] = {}
        self._written = 0  # by the tasks that have ended
        self._written_elsewhere: dict[Task, int] = {}  # by those that run in other processes
        self._shown = 0
        self._has_first_traffic = self._is_stopping = False
        self._look_at_s = 0.0
        # The thread's inbox has the futures that end, and None to make it look for new tasks.
        self._to_thread: queue.SimpleQueue[Future | None] = queue.SimpleQueue()
        self._to_caller: queue.SimpleQueue[tuple[Task, list] | Exception] = queue.SimpleQueue()

    def run(self, begin: Callable[[], None]) -> None:
        """Do all tasks. `begin` is called once the first world is built, and before any frame."""
        pool, thread = self._pool, threading.Thread(target=self._serve, daemon=True)
        with pool.explain_lost_workers():
            task = self._take_here(None)
            if pool.has_other_processes:
                self._fill(None)
                self._occupy_idle_workers(task)
                thread.start()
            try:
                self._work(task, begin)
            finally:
                self._is_stopping = True
                self._to_thread.put(None)
                if thread.is_alive():
                    thread.join()

    def _work(self, task: Task | None, begin: Callable[[], None]) -> None:
        last = None
        while True:
            if task:
                task.run(self._report_from_here)
                self._count(last := task)
            self._receive(wait_s=0 if task else REPORT_EVERY_S)
            if self._has_first_traffic and not self._schedule.may_write:
                begin()
            with self._lock:
                self._schedule.may_write = self._has_first_traffic
                if task:
                    self._schedule.finish(task)
                task, is_done = self._take_here(last), self._schedule.is_done
            self._to_thread.put(None)
            if is_done:
                self._receive()
                self._show_frames()
                return
            self._show_frames()

    def _take_here(self, last: Task | None) -> Task | None:
        return self._schedule.take(self._pool.slots(), last) if self._pool.caller_works else None

    def _occupy_idle_workers(self, task: Task | None) -> None:
        """With fewer sequences than local workers, the spare ones cast backgrounds meanwhile."""
        if task:
            begun = [task, *(other for other, _ in self._running.values())]
            for one in itertools.islice(itertools.cycle(begun), self._pool.slots() - len(begun)):
                self._pool.submit(prepare_sensors, one.parts)

    def _serve(self) -> None:
        try:
            while True:
                future = self._to_thread.get()
                if self._is_stopping:
                    return
                self._fill(future)
        except Exception as error:  # the caller's thread raises it
            self._to_caller.put(error)

    def _fill(self, ended: Future | None) -> None:
        """Take note of a future that has ended, and give every free worker a task."""
        slots, last = self._pool.slots(), None
        with self._lock:
            if ended:
                records = ended.result()
                last, report = self._running.pop(ended)
                report.path.unlink(missing_ok=True)
                self._to_caller.put((last, records))
                self._schedule.finish(last)
            while len(self._running) < slots - self._pool.caller_works:
                if not (task := self._schedule.take(slots, last)):
                    return
                last, report = None, ProgressFile(self._pool.new_path())
                future = self._pool.submit(run_on_worker, task, report, self._pool.caller_works)
                self._running[future] = task, report
                future.add_done_callback(self._to_thread.put)

    def _receive(self, wait_s: float = 0) -> None:
        """Take the results of the other processes, and raise their errors."""
        while True:
            try:
                result = self._to_caller.get(timeout=wait_s)
            except queue.Empty:
                break
            if isinstance(result, Exception):
                raise result
            repeat(result[1])
            self._count(result[0])
            wait_s = 0
        if time.monotonic() >= self._look_at_s:
            self._look_at_s = time.monotonic() + REPORT_EVERY_S
            self._read_reports()

    def _count(self, task: Task) -> None:
        self._has_first_traffic |= task.sequence == 0
        self._written_elsewhere.pop(task, None)
        self._written += int(task.lacking.sum()) if isinstance(task, FramesTask) else 0

    def _read_reports(self) -> None:
        with self._lock:
            running = list(self._running.values())
        reports = {task: report for task, file in running if (report := file.read())}
        others = [report for report in reports.values() if report[0] != "Frames"]
        self._written_elsewhere |= {
            task: done for task, (name, done, _) in reports.items() if name == "Frames"
        }
        if others and not self._pool.caller_works:
            self._progress(*others[0])

    def _report_from_here(self, name: str, done: int, total: int) -> None:
        self._receive()
        if name == "Frames":
            self._show_frames(done)
        else:
            self._progress(name, done, total)

    def _show_frames(self, written_here: int = 0) -> None:
        done = self._written + sum(self._written_elsewhere.values()) + written_here
        if done > self._shown:  # a task starts again if its worker dies
            self._shown = done
            self._progress("Frames", done, self._total)
