"""Arguments and progress bars that the commands share."""

import contextlib
import logging
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from polecast.core.errors import PolecastError
from polecast.core.running.progress import Progress

if TYPE_CHECKING:
    from polecast.datasets.reader import Dataset
    from polecast.scenarios.schema import Scenario

ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="Use this YAML file, road file or built-in scenario: crossroads, t-junction, "
        "roundabout, highway, campus, truck-occlusion, random.",
    ),
]
DatasetArgument = Annotated[
    Path, typer.Argument(metavar="DIR", help="Read the dataset in this folder.")
]
OutFolder = Annotated[
    Path, typer.Option("--out", "-o", metavar="DIR", help="Write the output into this folder.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a scenario key, such as units.0.sensors.0.height_m=8.",
    ),
]
Frames = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="Use this many frames for each sensor. Default: the scenario's duration."
    ),
]
WorkerCount = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="Run this many processes. Default: chosen from the work and the cores."
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDR", help="Run on this Dask scheduler: tcp://HOST:PORT, or its JSON file."
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]
FirstFrames = Annotated[
    int | None, typer.Option(metavar="N", help="Use only the first N frames of each sensor.")
]
OneSensor = Annotated[
    str | None, typer.Option(metavar="NAME", help="Use only this unit or unit/sensor.")
]
_LOG_EVERY_S = 5.0


def scenario_from(
    source: str, assignments: list[str] | None, seed: int | None = None
) -> "Scenario":
    from polecast.scenarios.load import load_scenario, parse_override

    overrides = dict(map(parse_override, assignments or []))
    return load_scenario(source, overrides if seed is None else {**overrides, "seed": seed})


def dataset_from(folder: Path, sensor: str | None = None, frames: int | None = None) -> "Dataset":
    from polecast.datasets.reader import open_dataset

    dataset = open_dataset(folder).select(sensor)
    return dataset if frames is None else dataset.first(frames)


def parse_seeds(texts: list[str] | None) -> list[int] | None:
    """Each text is a seed, a list such as 1,2,5, or a range such as 1:20 with both ends."""
    seeds: list[int] = []
    for part in (part for text in texts or [] for part in text.split(",")):
        match = re.fullmatch(r"\s*(\d{1,18})(?::(\d{1,18}))?\s*", part)
        if not match or not 0 <= int(match[2] or match[1]) - int(match[1]) < 100_000:
            raise PolecastError(
                f"--seed {part}: give a seed (7), a list (1,2,5) or a range (1:20)."
            )
        seeds += range(int(match[1]), int(match[2] or match[1]) + 1)
    return seeds or None


def parse_numbers(text: str, flag: str, most: int | None = None) -> list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise PolecastError(f"{flag} {text}: expected numbers.") from None
    if most and len(numbers) > most:
        raise PolecastError(f"{flag} {text}: give at most {most} numbers.")
    return numbers


def parse_pairs(text: str | None, flag: str) -> list[list[float]] | None:
    if text is None:
        return None
    numbers = parse_numbers(text, flag)
    if len(numbers) % 2:
        raise PolecastError(f"{flag} {text}: give x,y pairs.")
    return [numbers[k : k + 2] for k in range(0, len(numbers), 2)]


class _Printer(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._said_of_scenario: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        # A site is built again for each seed, and its tables are read again.
        if record.name.startswith(("polecast.scenarios", "polecast.core.files.headings")):
            if record.getMessage() in self._said_of_scenario:
                return
            self._said_of_scenario.add(record.getMessage())
        # Messages can quote a peer, whose control characters must not reach the terminal.
        text = "".join(c if c.isprintable() else "?" for c in record.getMessage())
        _tell(f"warning: {text}" if record.levelno >= logging.WARNING else text)


def _tell(line: str) -> None:
    with contextlib.suppress(OSError):  # a terminal or pipe that has closed must not stop the work
        print(line, file=sys.stderr, flush=True)


def print_log_messages() -> None:
    logger = logging.getLogger("polecast")
    logger.setLevel(logging.INFO)
    logger.addHandler(_Printer())
    logging.getLogger().addHandler(logging.NullHandler())  # libraries' own logs stay quiet


@contextlib.contextmanager
def show_progress() -> Iterator[Progress]:
    """Bars on a terminal. In a log, a line every few seconds."""
    if not sys.stderr.isatty():
        due_s = time.monotonic() + _LOG_EVERY_S

        def log(task: str, done: int, total: int) -> None:
            nonlocal due_s
            if time.monotonic() >= due_s:
                due_s = time.monotonic() + _LOG_EVERY_S
                _tell(f"{task}: {done}" + (f" of {total}" if total else ""))

        yield log
        return

    from rich import progress as rich
    from rich.console import Console

    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.MofNCompleteColumn(),
        rich.TimeRemainingColumn(),
    )
    with rich.Progress(*columns, console=Console(stderr=True), transient=True) as bars:
        rows: dict[str, rich.TaskID] = {}

        def draw(task: str, done: int, total: int) -> None:
            if task not in rows:
                rows[task] = bars.add_task(task)
            bars.update(rows[task], completed=done, total=total or None)

        yield draw
