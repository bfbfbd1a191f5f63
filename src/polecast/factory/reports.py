"""Carries the progress and the warnings of `generate`'s workers to the command."""

import contextlib
import json
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

REPORT_EVERY_S = 0.25
_OF_SCENARIOS = logging.getLogger("polecast.scenarios")


@dataclass
class ProgressFile:
    """A task's `Progress`, in a file in the run's private folder.

    That folder goes when the run ends. The next report then fails, which stops a cluster's worker
    from writing on after Ctrl-C.
    """

    path: Path
    _due_s: float = 0.0

    def __call__(self, task: str, done: int, total: int) -> None:
        if time.monotonic() >= self._due_s:
            self._due_s = time.monotonic() + REPORT_EVERY_S
            self.path.write_text(json.dumps([task, done, total]))

    def read(self) -> tuple[str, int, int] | None:
        """Return the last report, or None if there is none or it is being written."""
        try:
            task, done, total = json.loads(self.path.read_text())
        except (OSError, ValueError):
            return None
        return task, done, total


class _Handler(logging.Handler):
    def __init__(self, take: Callable[[logging.LogRecord], None]) -> None:
        super().__init__()
        self._take = take

    def emit(self, record: logging.LogRecord) -> None:
        self._take(record)


@contextlib.contextmanager
def collected_messages() -> Iterator[list[logging.LogRecord]]:
    """Keep what a worker logs, as records of plain text that `repeat` takes."""
    records: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> None:
        plain = {"msg": record.getMessage(), "args": None, "exc_info": None}
        records.append(logging.makeLogRecord(vars(record) | plain))

    logger, handler = logging.getLogger("polecast"), _Handler(keep)
    level = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    logger.addHandler(handler)
    try:
        yield records
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def repeat(records: list[logging.LogRecord]) -> None:
    """Log a worker's records in this process."""
    for record in records:
        if (logger := logging.getLogger(record.name)).isEnabledFor(record.levelno):
            logger.handle(record)


@contextlib.contextmanager
def each_message_once() -> Iterator[None]:
    """Drop repeated messages about the scenario, whose site is built for each seed and worker."""
    said: set[str] = set()

    def pass_on(record: logging.LogRecord) -> None:
        if record.getMessage() not in said:
            said.add(record.getMessage())
            logging.getLogger("polecast").handle(record)

    handler = _Handler(pass_on)
    if not _OF_SCENARIOS.propagate:  # the caller, or another run, takes these messages already
        yield
        return
    _OF_SCENARIOS.addHandler(handler)
    _OF_SCENARIOS.propagate = False
    try:
        yield
    finally:
        _OF_SCENARIOS.propagate = True
        _OF_SCENARIOS.removeHandler(handler)
