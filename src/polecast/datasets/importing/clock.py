"""The choice of an imported sensor's clock, from all that its files say about time.

In the order of preference: the stamps that the format gives, a Unix time in the names, the times
on the points, other times in the names, and last the frame numbers at a rate that is a guess.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polecast.datasets.importing.cutting import USUAL_RATE_HZ
from polecast.datasets.importing.name_times import NameTimes, numbers_in, series_in, times_in
from polecast.datasets.importing.point_clock import (
    HOUR_US,
    LATEST_S,
    SHORTEST_PERIOD_S,
    UNIT_NAMES,
    is_unix,
    nanoseconds,
    unit_from_step_s,
)
from polecast.datasets.importing.source import SourceFrame

# Names that go back in time more often than this are in no order, as with random names.
_MOST_RESTART_SHARE = 0.25
_SLOW_SCAN_S = (0.12, 2.0)  # too long for 10 Hz, since frames cannot overlap


@dataclass(frozen=True)
class Clock:
    """Where the stamps of one sensor's sequence came from."""

    source: str  # dataset, points, names, numbers or order
    description: str
    stamps_ns: list[int]
    is_guess: bool = False
    warning: str = ""
    restarts: Sequence[int] = ()  # the frames at which the clock starts again
    first_number: int | None = None  # of a counter in the names, which the stamps count from
    rate_hz: float | None = None  # at which frames were numbered


def choose_clock(frames: Sequence[SourceFrame], rate_hz: float | None) -> Clock:
    """Return the stamps of one sensor's frames in one sequence, which are in natural order."""
    files = list(dict.fromkeys(frame.cloud for frame in frames))
    is_cut = len(files) < len(frames)
    clock = _from_dataset(frames)
    if clock is None:
        names = times_in([path.stem for path in files])
        by_names = None if names is None or is_cut else _from_names(names)
        by_points = _from_points(frames, files, names, rate_hz)
        clock = by_names if by_names and names and names.is_unix_time else by_points or by_names
    if clock is None:
        return _from_numbers(frames, rate_hz)
    is_cut_at_rate = any(frame.piece and frame.piece.window_s for frame in frames)
    return _at_rate(frames, clock, rate_hz) if rate_hz and not is_cut_at_rate else clock


def _from_dataset(frames: Sequence[SourceFrame]) -> Clock | None:
    given = [frame.stamp_ns for frame in frames]
    if all(stamp_ns is None for stamp_ns in given):
        return None
    stamps_ns = _filled_in(given, range(len(frames)))
    if missing := given.count(None):
        warning = f"{missing:,} of its frames have no stamp, so their times are a guess."
        return Clock("dataset", "the dataset's own stamps", stamps_ns, True, warning)
    return Clock("dataset", "the dataset's own stamps", stamps_ns)


def _from_names(names: NameTimes) -> Clock:
    warning = ""
    if names.is_guess:
        warning = (
            "the numbers in its files' names are read as milliseconds, which is a guess. If they "
            "count frames, give --rate with the number of files a second."
        )
    description = f"the files' names ({names.description})"
    return Clock("names", description, names.times_ns, names.is_guess, warning)


def _from_points(
    frames: Sequence[SourceFrame], files: list[Path], names: NameTimes | None, rate_hz: float | None
) -> Clock | None:
    """Return the time of each frame's first point, if those times run on from frame to frame."""
    pieces = [frame.piece for frame in frames]
    timed = [piece for piece in pieces if piece and not math.isnan(piece.start)]
    if 2 * len(timed) < len(frames):
        return None
    starts = np.array([piece.start for piece in timed])
    forward = np.diff(starts)[np.diff(starts) >= 0]
    step = float(np.median(forward)) if len(forward) else float(np.ptp(starts))
    unit_s = timed[0].clock.unit_s or unit_from_step_s(starts[0], step)
    span_s = float(np.median([piece.span for piece in timed])) * unit_s
    if len(timed) == 1:
        is_clock = len(frames) == 1 and is_unix(starts[0] * unit_s)
    else:
        is_clock = step * unit_s >= max(span_s / 2, SHORTEST_PERIOD_S)
    if not is_clock or np.abs(starts).max() * unit_s > LATEST_S:
        return None
    if unit_s == 1e-6 and starts.max() < HOUR_US:  # a Velodyne's count starts again every hour
        starts = starts + HOUR_US * np.append(0, np.diff(starts) < -0.9 * HOUR_US).cumsum()

    timed_ns = iter(nanoseconds(starts, unit_s))
    known_ns = [next(timed_ns) if p and not math.isnan(p.start) else None for p in pieces]
    stamps_ns = _filled_in(known_ns, _frame_numbers(frames) or range(len(frames)))
    description = f"the points' own times (in {UNIT_NAMES.get(unit_s, f'units of {unit_s:g} s')})"
    warning = ""
    if window_s := next((piece.window_s for piece in timed if piece.window_s), None):
        description += f", cut into frames at {1 / window_s:.4g} Hz"
        if not (rate_hz or timed[0].clock.turn_s):
            warning = (
                f"its points show no turns of the sensor, so the recording is cut at "
                f"{USUAL_RATE_HZ:g} Hz, which is a guess. Give --rate for another rate."
            )
    clock = Clock("points", description, stamps_ns, warning=warning)
    if stamps_ns != sorted(stamps_ns):
        clock = replace(clock, warning=(warning + _of_several_series(frames)).strip())
    if is_unix(stamps_ns[0] / 1e9):
        return clock
    clock = replace(clock, restarts=_restarts(frames, stamps_ns))
    if names and names.is_on_calendar:
        return _set_by_names(clock, frames, dict(zip(files, names.times_ns, strict=True)))
    if clock.restarts:
        name = frames[clock.restarts[0]].cloud.name
        restart = f"its clock starts again at {name}. Each time that it does, a sequence starts."
        return replace(clock, warning=f"{restart} {clock.warning}".strip())
    return clock


def _restarts(frames: Sequence[SourceFrame], stamps_ns: list[int]) -> list[int]:
    back = [k for k in range(1, len(frames)) if stamps_ns[k] < stamps_ns[k - 1]]
    return back if len(back) <= _MOST_RESTART_SHARE * len(frames) else []


def _set_by_names(clock: Clock, frames: Sequence[SourceFrame], named_ns: dict[Path, int]) -> Clock:
    """Move times that count from a sensor's start onto the calendar, as the names give it."""
    stamps_ns = []
    edges = [0, *clock.restarts, len(frames)]
    for begin, end in itertools.pairwise(edges):
        ahead_ns: dict[Path, int] = {}  # at each file's first frame
        for frame, stamp_ns in zip(frames[begin:end], clock.stamps_ns[begin:end], strict=True):
            ahead_ns.setdefault(frame.cloud, named_ns[frame.cloud] - stamp_ns)
        shift_ns = sorted(ahead_ns.values())[len(ahead_ns) // 2]
        stamps_ns += [stamp_ns + shift_ns for stamp_ns in clock.stamps_ns[begin:end]]
    description = f"{clock.description}, with the date from the files' names"
    return replace(clock, description=description, stamps_ns=stamps_ns, restarts=())


def _frame_numbers(frames: Sequence[SourceFrame], *, use_names: bool = True) -> list[int] | None:
    """Return the numbers that the format, the files or their names give, if each frame has one."""
    in_format = [frame.number for frame in frames]
    in_files = [frame.piece.number if frame.piece else None for frame in frames]
    for numbers in (in_format, in_files):
        known = [number for number in numbers if number is not None]
        if len(set(known)) == len(frames):
            return known
    return numbers_in([frame.cloud.stem for frame in frames]) if use_names else None


def _from_numbers(frames: Sequence[SourceFrame], given_hz: float | None) -> Clock:
    rate_hz, reason = (given_hz, "as given") if given_hz else _likely_rate_hz(frames)
    numbers = _frame_numbers(frames)
    source = "order" if numbers is None else "numbers"
    counted = "the files' order" if numbers is None else "the frame numbers"
    numbers = numbers or list(range(len(frames)))
    first_number = None if frames[0].number is not None else min(numbers)
    stamps_ns = [round((number - (first_number or 0)) * 1e9 / rate_hz) for number in numbers]
    warning = ""
    is_training_set = all(frame.split for frame in frames)  # whose frames are used one by one
    if not given_hz and len(frames) > 1 and not is_training_set:
        warning = (
            f"its files give no time, so it is taken from {counted} at {rate_hz:.4g} Hz, which is "
            "a guess. Speeds depend on it. Give the true rate with --rate."
        )
    if source == "order":
        warning += _of_several_series(frames)
    description = f"{counted} at {rate_hz:.4g} Hz ({reason})"
    return Clock(
        source, description, stamps_ns, not given_hz, warning.strip(), (), first_number, rate_hz
    )


def _of_several_series(frames: Sequence[SourceFrame]) -> str:
    """Return the end of a warning, if the names may be those of more than one sensor."""
    series = list(series_in(list(dict.fromkeys(frame.cloud.stem for frame in frames))).values())
    if len(series) < 2:
        return ""
    return (
        f" {series[0][0]} and {series[1][0]} start different series of names, which are imported "
        "as one sensor. If they are two, put each one's files in its own folder."
    )


def _likely_rate_hz(frames: Sequence[SourceFrame]) -> tuple[float, str]:
    """Times that count from each frame's start still show how fast the sensor scans."""
    for piece in (frame.piece for frame in frames if frame.piece):
        if piece.clock.turn_s:
            return 1 / piece.clock.turn_s, "a guess, from the sensor's turn"
        span_s = piece.span * (piece.clock.unit_s or 0)
        if _SLOW_SCAN_S[0] < span_s < _SLOW_SCAN_S[1]:
            return round(1 / span_s, 1), "a guess, from the length of a scan"
    return USUAL_RATE_HZ, "a guess"


def _at_rate(frames: Sequence[SourceFrame], clock: Clock, rate_hz: float) -> Clock:
    """Override a clock's steps with the user's rate. The first stamp and the order stay."""
    names_hold_times = times_in([frame.cloud.stem for frame in frames]) is not None
    numbers = _frame_numbers(frames, use_names=not names_hold_times)
    source = "order" if numbers is None else "numbers"
    if numbers is None:
        numbers = list(range(len(frames))) if clock.restarts else _ranks(clock.stamps_ns)
    start_ns = min(clock.stamps_ns)
    first_number = min(numbers)
    stamps_ns = [start_ns + round((number - first_number) * 1e9 / rate_hz) for number in numbers]
    counted = "the frames' order" if source == "order" else "the frame numbers"
    description = f"{counted} at {rate_hz:.4g} Hz (as given), in place of {clock.description}"
    return Clock(source, description, stamps_ns, rate_hz=rate_hz)


def _ranks(stamps_ns: Sequence[int]) -> list[int]:
    """Return each frame's place in time, from 0."""
    order = sorted(range(len(stamps_ns)), key=lambda index: stamps_ns[index])
    rank_of = {index: rank for rank, index in enumerate(order)}
    return [rank_of[index] for index in range(len(stamps_ns))]


def _filled_in(stamps_ns: Sequence[int | None], numbers: Sequence[int]) -> list[int]:
    """Give a frame without a time, such as an empty one, the time that its number suggests."""
    known = [(n, ns) for n, ns in zip(numbers, stamps_ns, strict=True) if ns is not None]
    steps_ns = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in itertools.pairwise(known)]
    step_ns = float(np.median(steps_ns)) if steps_ns else 1e9 / USUAL_RATE_HZ
    last_number, last_ns = known[0]
    filled = []
    for number, stamp_ns in zip(numbers, stamps_ns, strict=True):
        if stamp_ns is not None:
            last_number = number
            last_ns = stamp_ns
        filled.append(last_ns + round((number - last_number) * step_ns))
    return filled
