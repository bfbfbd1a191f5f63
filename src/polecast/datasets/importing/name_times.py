"""Times, frame numbers and sensors in the names of one folder's clouds.

One name is often ambiguous: `1700000000_1` may end in a fraction of a second or in a counter. So
the names are read together, and a reading is taken only if it gives a believable step in time.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from polecast.datasets.importing.point_clock import (
    LATEST_S,
    SHORTEST_PERIOD_S,
    UNIT_NAMES,
    is_unix,
    unit_from_step_s,
    whole_rate_hz,
)

_FRACTION = r"(?:(?P<mark>[-_.,])(?P<digits>\d{1,9}))?(?!\d)"
_DATE = re.compile(
    r"(?<!\d)(1970|20[0-4]\d)[-_.]?(\d\d)[-_.]?(\d\d)[-_.T ]{0,2}(\d\d)[-_.:h]?(\d\d)[-_.:m]?(\d\d)"
    r"(?:(?P<mark>[-_.,]?)(?!20\d\d-?\d\d-?\d\d[-_T]\d\d)"  # a second date is no fraction
    r"(?P<digits>\d{1,9}))?(?!\d)"
)
_TIME_OF_DAY = re.compile(
    r"(?<!\d)(?:\d\d[-_.]\d\d[-_.]\d{4}[-_ T])?"  # a date that starts with its day or its month
    r"(?P<h>[01]\d|2[0-3])(?P<sep>[-_.:])(?P<m>[0-5]\d)(?P=sep)(?P<s>[0-5]\d)" + _FRACTION
)
_UNIX_SECONDS = re.compile(r"(?P<whole>^\d{9,10}(?=[-_.]\d)|(?<![\d.])[1-4]\d{9})" + _FRACTION)
_UNIX_DIGITS = re.compile(
    r"(?<!\d)(?P<whole>[0-8]\d{9}(?=\d{9})|[1-4]\d{9})(?P<digits>\d{3,9})(?!\d)"
)
_DECIMAL = re.compile(r"(?P<whole>\d+)(?:(?P<mark>\.)(?P<digits>\d{1,9})\d*)?(?=\D*$)")
_TWO_NUMBERS = re.compile(r"(?<![^\W_])(?P<whole>\d+)(?P<mark>[-_])(?P<digits>\d{1,9})(?=\D*$)")
_UNIT_AFTER = re.compile(r"[ _]?(ns|us|ms|s)(?![a-z])")
_COUNTER_BEFORE = re.compile(r"(frame|idx|index|seq|no)[\W_]*$")
_OUSTER_CSV = re.compile(r".*_(s\d+)_\d+")  # as `ouster-cli source ... save` names its files
_SENSOR_WORD = re.compile(
    r"(?<![a-z])(?:(?:lidar|sensor|pole|unit|os)[-_]?[a-z\d]{1,2}(?![a-z\d])"
    r"|north|south|east|west|left|right|front|rear)|\d+(?:\.\d+){3}"
)
_LEAST_MILLISECOND_STEP = 33  # a smaller step is a counter's, since sensors give 30 frames a second
_LONGEST_COUNTER_STEP = 10_000
_LARGEST_COUNTER = 10**9
_REGULAR_WITHIN = 0.2


@dataclass(frozen=True)
class NameTimes:
    """The time in each name, and how it was read."""

    times_ns: list[int]
    description: str
    is_unix_time: bool = False
    is_date: bool = False
    is_guess: bool = False

    @property
    def is_on_calendar(self) -> bool:
        return self.is_unix_time or self.is_date

    @property
    def are_single_frames(self) -> bool:
        """Whether the files follow each other too quickly to be recordings."""
        return not self.is_guess and 0 < _step(self.times_ns) < 10**9


@dataclass(frozen=True)
class _Reading:
    """Whole seconds, and the digits after them, which may be a fraction or a counter."""

    seconds: int
    mark: str = "."
    digits: str = ""


def times_in(stems: Sequence[str]) -> NameTimes | None:
    """Return the times in one sensor's names, which are in natural order, if each has one."""
    if times_ns := _read_all(stems, _date):
        return NameTimes(times_ns, "dates, taken as UTC", is_date=True)
    if (times_ns := _read_all(stems, _unix_time)) and not _is_uptime(times_ns):
        return NameTimes(times_ns, "Unix time", is_unix_time=True)
    if len(stems) < 2:
        return None
    if times_ns := _read_all(stems, _time_of_day):
        return NameTimes(times_ns, "the time of day")
    if all(_date(stem) for stem in stems):  # the recording's start, whose digits are no other time
        stems = [_DATE.sub("", stem) for stem in stems]
    has_point = any((reading := _decimal(stem)) and reading.digits for stem in stems)
    if has_point and (times_ns := _read_all(stems, _decimal)):
        return NameTimes(times_ns, "seconds")
    times_ns = _read_all(stems, _two_numbers, may_count=False)
    if times_ns and _are_regular(times_ns) and _step(times_ns) >= _LEAST_MILLISECOND_STEP * 10**6:
        return NameTimes(times_ns, "seconds and their fraction")
    return _whole_number_times(stems)


def numbers_in(stems: Sequence[str]) -> list[int] | None:
    """Return the frame numbers in one sensor's names: the last number that rises through them."""
    for matches in _varying_numbers(stems):
        numbers = [int(match[0]) for match in matches]
        is_rising = all(a < b for a, b in itertools.pairwise(numbers))
        is_counter = _step(numbers) < _LONGEST_COUNTER_STEP
        if is_rising and is_counter and numbers[-1] - numbers[0] < _LARGEST_COUNTER:
            return numbers
    return None


def sensors_in(stems: Sequence[str], suffix: str) -> dict[str, list[str]]:
    """Group the names by the sensor that each one names. The key is empty if they name none."""
    ouster = [_OUSTER_CSV.fullmatch(stem) for stem in stems]
    groups: dict[str, list[str]] = defaultdict(list)
    if suffix == ".csv" and all(ouster):
        for stem, match in zip(stems, filter(None, ouster), strict=True):
            groups[match[1]].append(stem)
        return groups if len(groups) > 1 else {"": list(stems)}
    series = series_in(stems)
    if len(series) < 2:
        return {"": list(stems)}
    words = {tuple(_SENSOR_WORD.findall(pattern.lower())) for pattern in series} - {()}
    if len(words) == len(series) or _run_together(series):
        return dict(zip(_differing_parts(list(series)), series.values(), strict=True))
    return {"": list(stems)}


def series_in(stems: Sequence[str]) -> dict[str, list[str]]:
    """Group the names by what is left without their times and counters, if that makes series."""
    series: dict[str, list[str]] = defaultdict(list)
    for stem in stems:
        pattern, count = _DATE.subn("#", stem)
        if not count:
            pattern, count = re.subn(r"(?<!\d)\d{10,19}([-_.]\d+)?", "#", stem)
        if count:
            pattern = re.sub(r"\d{3,}(?=[^\d.]*$)", "#", pattern)
        else:
            pattern = re.sub(r"\d+(\.\d+)?(?=\D*$)", "#", stem)
        series[pattern].append(stem)
    is_series = all(len(members) > 1 for members in series.values())
    return series if is_series else {"": list(stems)}


def _run_together(series: dict[str, list[str]]) -> bool:
    """Return whether the series share a stretch of calendar time, as only two sensors can."""
    found = [times_in(members) for members in series.values()]
    spans = [(min(t.times_ns), max(t.times_ns)) for t in found if t and t.is_on_calendar]
    return len(spans) == len(series) and max(s for s, _ in spans) < min(e for _, e in spans)


def _differing_parts(patterns: list[str]) -> list[str]:
    words = [re.findall(r"[^\W_]+", pattern) for pattern in patterns]
    shared = set(words[0]).intersection(*words)
    parts = ["-".join(word for word in found if word not in shared) for found in words]
    if len(set(parts)) < len(parts) or not all(parts):
        return [str(number) for number in range(1, len(parts) + 1)]
    return parts


def _last(pattern: re.Pattern[str], stem: str) -> re.Match[str] | None:
    """A name may hold the recording's start before the frame's own time."""
    return next(reversed(list(pattern.finditer(stem))), None)


def _reading(match: re.Match[str] | None, seconds: int | None = None) -> _Reading | None:
    if match is None:
        return None
    groups = match.groupdict()
    whole = int(groups["whole"]) if seconds is None else seconds
    return _Reading(whole, groups.get("mark") or ".", groups["digits"] or "")


def _date(stem: str) -> _Reading | None:
    if (match := _last(_DATE, stem)) is None:
        return None
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    try:
        time = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError:
        return None
    return _reading(match, int(time.timestamp()))


def _time_of_day(stem: str) -> _Reading | None:
    if (match := _last(_TIME_OF_DAY, stem)) is None:
        return None
    return _reading(match, int(match["h"]) * 3600 + int(match["m"]) * 60 + int(match["s"]))


def _unix_time(stem: str) -> _Reading | None:
    return _reading(_last(_UNIX_DIGITS, stem) or _last(_UNIX_SECONDS, stem))


def _decimal(stem: str) -> _Reading | None:
    return _reading(_DECIMAL.search(stem))


def _two_numbers(stem: str) -> _Reading | None:
    return _reading(_TWO_NUMBERS.search(stem))


def _read_all(
    stems: Sequence[str], read: Callable[[str], _Reading | None], *, may_count: bool = True
) -> list[int] | None:
    """Return each name's time in nanoseconds, or None if this way of reading them gives none."""
    readings = []
    for stem in stems:
        if (reading := read(stem)) is None or reading.seconds > LATEST_S:
            return None
        readings.append(reading)
    times_ns = _with_fractions(readings)
    if len(times_ns) < 2:
        return times_ns
    if not _ends_in_counter(readings) and _step(times_ns) >= SHORTEST_PERIOD_S * 1e9:
        return times_ns
    seconds = [reading.seconds for reading in readings]
    return _between_whole_seconds(seconds, numbers_in(stems)) if may_count else None


def _with_fractions(readings: Sequence[_Reading]) -> list[int]:
    """After a point, digits are a decimal fraction. Otherwise they count ms, us or ns."""
    widths = {len(reading.digits) for reading in readings}
    width = max(widths)
    if len(widths) > 1 or width > 6:  # leading zeros were left out
        width = -(-width // 3) * 3
    fractions = [r.digits if r.mark in ".," else r.digits.zfill(width) for r in readings]
    return [
        reading.seconds * 10**9 + int(fraction.ljust(9, "0"))
        for reading, fraction in zip(readings, fractions, strict=True)
    ]


def _ends_in_counter(readings: Sequence[_Reading]) -> bool:
    steps = [
        int(later.digits) - int(earlier.digits)
        for earlier, later in itertools.pairwise(readings)
        if earlier.seconds == later.seconds and earlier.digits and later.digits
    ]
    has_one_width = len({len(reading.digits) for reading in readings if reading.digits}) == 1
    is_decimal = readings[0].mark in ".," and has_one_width
    return bool(steps) and np.median(steps) == 1 and not is_decimal


def _between_whole_seconds(seconds: list[int], numbers: list[int] | None) -> list[int] | None:
    """Spread frames evenly through the whole seconds in their names, where a steady rate fits."""
    positions = np.array(numbers or range(len(seconds)), float)
    elapsed_s = np.array(seconds, float) - seconds[0]
    ticks = np.flatnonzero(np.diff(elapsed_s) > 0) + 1  # the first frame of each new second
    if len(ticks) < 2 or (np.diff(elapsed_s) < 0).any():
        return None
    rate_hz = whole_rate_hz(np.polyfit(elapsed_s[ticks], positions[ticks], 1)[0])
    fitted_s = elapsed_s[ticks[0]] + (positions - positions[ticks[0]]) / rate_hz
    if np.abs(fitted_s - elapsed_s - 0.5).max() > 1:
        return None
    return [seconds[0] * 10**9 + round(time_s * 1e6) * 1000 for time_s in fitted_s]


def _is_uptime(times_ns: list[int]) -> bool:
    """Return whether names that look like Unix times count from a sensor's start, in another unit.

    Read as Unix time, their frames would be minutes or days apart.
    """
    step_s = _step(times_ns) / 1e9
    if not is_unix(times_ns[0] / 1e9):
        return step_s > 20 and times_ns[0] >= 10**18
    return step_s > 3600 and len(times_ns) > 2 and _are_regular(times_ns)


def _whole_number_times(stems: Sequence[str]) -> NameTimes | None:
    """Read a number with large and regular steps as a time since the sensor's start."""
    units_s = {name: unit_s for unit_s, name in UNIT_NAMES.items()}
    for matches in _varying_numbers(stems):
        values = [int(match[0]) for match in matches]
        step = _step(values)
        name = stems[0].lower()
        if written := _UNIT_AFTER.match(name, matches[0].end()):
            unit_s = units_s[written[1]]
        elif _COUNTER_BEFORE.search(name[: matches[0].start()]) and step < _LONGEST_COUNTER_STEP:
            continue
        elif step >= _LEAST_MILLISECOND_STEP and _are_regular(values):
            unit_s = unit_from_step_s(values[0], step)
        else:
            continue
        times_ns = [value * round(unit_s * 1e9) for value in values]
        if step > 0 and max(times_ns) < LATEST_S * 1e9:
            # 100, 200 and 300 may also be every hundredth frame.
            may_count = step < _LONGEST_COUNTER_STEP and all(value % step == 0 for value in values)
            return NameTimes(times_ns, UNIT_NAMES[unit_s], is_guess=may_count and not written)
    return None


def _varying_numbers(stems: Sequence[str]) -> list[tuple[re.Match[str], ...]]:
    """Return each number that differs between the names, counted from their ends."""
    found = [list(re.finditer(r"[0-9]+", stem))[::-1] for stem in stems]
    return [same for same in zip(*found, strict=False) if len({match[0] for match in same}) > 1]


def _steps(values: Sequence[int]) -> list[int]:
    ordered = sorted(values)
    return [later - earlier for earlier, later in itertools.pairwise(ordered)]


def _step(values: Sequence[int]) -> int:
    """Return the usual step between values, which is the lower median."""
    steps = sorted(_steps(values))
    return steps[(len(steps) - 1) // 2] if steps else 0


def _are_regular(values: Sequence[int]) -> bool:
    """Return whether most steps are alike. Frames may be missing."""
    usual = _step(values)
    steps = _steps(values)
    alike = sum(abs(step - usual) <= _REGULAR_WITHIN * usual for step in steps)
    on_grid = all(abs(step / usual - round(step / usual)) < 0.05 for step in steps) if usual else 0
    return usual > 0 and (2 * alike > len(steps) or bool(on_grid))
