"""Reading of the times on a sensor's points, and cutting of a whole recording into frames.

A file is streamed once into a spool, which is a scratch file of binary records. If it holds many
frames, each block of the spool is then sorted by frame, so that a frame is a few runs of records.
Memory thus depends on neither the file's length nor its order, and text is parsed only once.
"""

import contextlib
import itertools
import logging
import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.outputs import DiskError, explain_disk_errors
from polecast.core.frame import MAX_POINTS
from polecast.core.point_times import named_columns
from polecast.core.running.progress import Progress, silent
from polecast.datasets.importing.clouds import BLOCK_POINTS, check_count, read_cloud_blocks
from polecast.datasets.importing.csv_clouds import FRAME_FIELDS, declared_time_unit_s
from polecast.datasets.importing.las_clouds import LAS_SUFFIXES
from polecast.datasets.importing.name_times import times_in
from polecast.datasets.importing.point_clock import HOUR_US, PointClock, read_point_clock
from polecast.datasets.importing.source import SourceFrame, as_records

log = logging.getLogger(__name__)
USUAL_RATE_HZ = 10.0
FAR_SPREADS = 8  # a cloud this many of its own sizes from the origin is not in its sensor's frame
_CENTRE_POINTS = 20_000
_CLOCK, _FRAME = "point clock", "frame number"  # fields of a spool, which no file has
# Those that most often count from before the frame's start come first.
_TIME_FIELDS = ("timestamp", "gps_time", "time_stamp", "time", "t", "offset_time")
_OFFSET_FIELDS = ("time_stamp", "t", "offset_time")  # drivers give these as 32-bit nanoseconds
_ALWAYS_READ = (".csv", *LAS_SUFFIXES)  # slow to decode, and with times that only a spool converts
_SAMPLE_POINTS = 600_000  # over a turn of the densest sensor
_PROBED_FILES = 3
_LARGEST_TIME = 1e19  # in any unit, since 64 bits of nanoseconds end there
_LONGEST_SCAN_S = 10.0
_LEAST_POINTS_PER_WINDOW = 3
_LONGEST_FRAME_S = 2.0
_LONGEST_USUAL_FRAME_S = 0.5
_LEAST_FRAMES_TO_CUT = 1.5
_SLIVER = 0.1  # of a period. What is left over at a recording's end joins the last frame
_ROUNDING = 1e-5  # of a period, so that a point at a frame's very start belongs to it


@dataclass(frozen=True, slots=True)
class Piece:
    """One frame of a file. Its times are in the file's unit, and NaN if it has none."""

    clock: PointClock
    start: float
    span: float
    number: int | None = None  # the file's own frame number
    window_s: float | None = None  # its length, if it was cut by time
    spool: "_Spool | None" = None  # None if the file is quick to read again
    runs: Sequence[tuple[int, int]] = ()  # the first record and the count of each, in the spool

    @property
    def point_count(self) -> int:
        return sum(count for _, count in self.runs)


def read_piece(frame: SourceFrame, piece: Piece) -> np.ndarray:
    """Return a frame's (P,) records, with `time` in seconds after its start."""
    check_count(frame.cloud, piece.point_count)
    if piece.spool is None:
        records = np.concatenate(list(_timed_blocks(frame, silent)))
    else:
        records = np.concatenate([piece.spool.read(*run) for run in piece.runs])
    columns = named_columns(records)
    times = columns.pop(_CLOCK, None)
    unit_s = piece.clock.unit_s
    if times is not None and unit_s and piece.span > 0:
        if piece.window_s or piece.span * unit_s <= _LONGEST_SCAN_S:
            columns["time"] = np.nan_to_num((times - piece.start) * unit_s).clip(0)
        else:
            columns["timestamp"] = times  # `standard_points` warns that they are not stored
    return as_records(columns)


def cut_into_frames(
    frames: Sequence[SourceFrame], rate_hz: float | None, scratch: Path, progress: Progress
) -> list[SourceFrame]:
    """Return one sensor's frames, each with its `piece` where the points show their time.

    The largest file shows how to read them all. The others are read only if that is of use.
    """
    candidates = [frame for frame in frames if _may_tell_time(frame)]
    candidates.sort(key=_size_bytes, reverse=True)
    probes = ((frame, _spooled(frame, scratch, progress)) for frame in candidates[:_PROBED_FILES])
    largest, spool = next((probe for probe in probes if probe[1]), (None, None))
    if largest is None or spool is None:
        clock = PointClock(None)
        pieces = {}
    else:
        clock = _clock_of(largest, spool)
        pieces = {largest.cloud: _pieces(largest, spool, clock, rate_hz, len(frames) == 1)}
    is_recording = any(len(found) > 1 for found in pieces.values())
    names = times_in([frame.cloud.stem for frame in frames])
    has_unix_names = names is not None and names.is_unix_time
    is_worth_reading = is_recording or (
        spool is not None
        and not has_unix_names
        and _has_running_clock(frames, spool, scratch, progress)
    )
    cut = []
    for done, frame in enumerate(frames, 1):
        is_wanted = is_worth_reading or frame.cloud.suffix.lower() in _ALWAYS_READ
        if is_wanted and frame.cloud not in pieces:
            other = _spooled(frame, scratch, progress) if _may_tell_time(frame) else None
            pieces[frame.cloud] = _pieces(frame, other, clock, rate_hz, False) if other else []
            progress("Files", done, len(frames))
        cut += [replace(frame, piece=piece) for piece in pieces.get(frame.cloud, [])] or [frame]
    return cut


def _may_tell_time(frame: SourceFrame) -> bool:
    is_open = frame.stamp_ns is None or frame.may_be_recording
    return is_open and frame.cloud.suffix.lower() != ".bin"


def _size_bytes(frame: SourceFrame) -> int:
    with contextlib.suppress(OSError):
        return frame.cloud.stat().st_size
    return 0


def _has_running_clock(
    frames: Sequence[SourceFrame], largest: "_Spool", scratch: Path, progress: Progress
) -> bool:
    """Return whether the points' times count on through the files, or from each frame's start."""
    if math.isnan(largest.start):
        return False
    if abs(largest.start) > largest.span:
        return True
    # A simulator's clock starts at 0, so the first frame does not tell.
    last = _spooled(frames[-1], scratch, progress) if len(frames) > 1 else None
    return last is not None and abs(last.start) > last.span


class _Spool:
    """A file's records in a scratch file, and the range of their times."""

    def __init__(self, scratch: Path, dtype: np.dtype) -> None:
        self.path = scratch / uuid.uuid4().hex
        self.dtype = dtype
        self.count = 0
        self.start = math.nan
        self.end = math.nan

    @property
    def span(self) -> float:
        return self.end - self.start

    def has(self, field: str) -> bool:
        return field in (self.dtype.names or ())

    def append(self, records: np.ndarray) -> None:
        self.write(self.count, records)
        self.count += len(records)
        if self.has(_CLOCK):
            self.start = float(np.fmin.reduce(records[_CLOCK], initial=self.start))
            self.end = float(np.fmax.reduce(records[_CLOCK], initial=self.end))

    def write(self, first: int, records: np.ndarray) -> None:
        mode = "r+b" if self.count else "wb"
        with explain_disk_errors(self.path.parent.parent), self.path.open(mode) as file:
            file.seek(first * self.dtype.itemsize)
            file.write(np.ascontiguousarray(records, self.dtype).view(np.uint8).data)

    def read(self, first: int, count: int) -> np.ndarray:
        count = min(count, self.count - first)
        return np.fromfile(self.path, self.dtype, count, offset=first * self.dtype.itemsize)


def _spooled(frame: SourceFrame, scratch: Path, progress: Progress) -> _Spool | None:
    """Stream a file into a spool. Return None if it is unreadable, or if that would be no use."""
    spool = None
    try:
        for records in _timed_blocks(frame, progress):
            spool = spool or _Spool(scratch, records.dtype)
            is_slow = frame.cloud.suffix.lower() in _ALWAYS_READ
            may_be_cut = spool.has(_CLOCK) or spool.has(_FRAME)
            if not (is_slow or may_be_cut):
                return None
            spool.append(records)
            if not may_be_cut and spool.count > MAX_POINTS:
                break  # `read_piece` refuses it, however many more points follow
    except DiskError:
        raise
    except PolecastError:  # it is named and counted when the frame is read
        return None
    return spool


def _timed_blocks(frame: SourceFrame, progress: Progress) -> Iterator[np.ndarray]:
    """Yield a file's records, with its times and frame numbers as float64 under fixed names."""
    time_field = None
    last_time = math.nan
    blocks = read_cloud_blocks(frame.cloud, frame.bin_columns, frame.length_unit_m, progress)
    for index, records in enumerate(blocks):
        columns = named_columns(records)
        if index == 0:
            time_field = _time_field(columns)
        frame_field = next((name for name in FRAME_FIELDS if name in columns), None)
        if frame_field and columns[frame_field].dtype.kind in "iuf":
            columns[_FRAME] = columns.pop(frame_field).astype(np.float64)
        if time_field:
            given = columns.pop(time_field)
            if time_field in _OFFSET_FIELDS and given.dtype == np.uint32:
                given = given * 1e-9
            times = _known_times(columns, given, last_time)
            columns[_CLOCK] = times
            last_time = next(iter(times[np.isfinite(times)][-1:]), last_time)
        yield as_records(columns)


def _time_field(columns: dict[str, np.ndarray]) -> str | None:
    fields = [name for name in _TIME_FIELDS if name in columns and _may_be_times(columns[name])]
    # A recording may start with zeros, but a field of zeros beside another is not filled in.
    filled = [name for name in fields if np.count_nonzero(columns[name])]
    return next(iter(filled or fields), None)


def _may_be_times(values: np.ndarray) -> bool:
    """Rule out stray bytes, and Unix seconds in 32-bit floats, which are 128 s apart."""
    if values.dtype.kind != "f":
        return values.dtype.kind in "iu"
    with np.errstate(invalid="ignore"):
        known = values[np.isfinite(values)]
    largest = np.abs(known).max(initial=0)
    if largest > _LARGEST_TIME:
        return False
    is_single = values.dtype.itemsize < 8 and len(known) > 0
    return not is_single or np.spacing(largest) <= max(np.ptp(known) / 100, 1e-3)


def _known_times(columns: dict[str, np.ndarray], given: np.ndarray, last: float) -> np.ndarray:
    """Return the times of a block's returns, and NaN for other rays. `last` is the time before."""
    with np.errstate(invalid="ignore", over="ignore"):
        size = sum(np.abs(columns[axis].astype(np.float64)) for axis in "xyz")
        times = given.astype(np.float64)
    times[~(np.isfinite(size) & (size > 0) & (np.abs(times) <= _LARGEST_TIME))] = np.nan
    later = times[times > 0]
    if len(later) and later.min() > max(10 * np.ptp(later), 1e9):
        times[times == 0] = np.nan  # drivers leave 0 where a packet was lost
    known = np.isfinite(times)
    if known.any() and times[known].max() <= HOUR_US:
        # A Velodyne's microseconds begin again at the top of the hour.
        joined = np.append(times[known][0] if math.isnan(last) else last, times[known])
        if np.ptp(joined) > 0.99 * HOUR_US:
            times[known] = np.unwrap(joined, discont=0.99 * HOUR_US, period=HOUR_US)[1:]
    return times


def _clock_of(frame: SourceFrame, spool: _Spool) -> PointClock:
    if not spool.has(_CLOCK):
        return PointClock(None)
    suffix = frame.cloud.suffix.lower()
    declared_unit_s = 1.0 if suffix in LAS_SUFFIXES else None
    if suffix == ".csv":
        declared_unit_s = declared_time_unit_s(frame.cloud)
    sample = spool.read(0, _SAMPLE_POINTS)
    is_used = np.isfinite(sample[_CLOCK])
    if spool.has(_FRAME) and is_used.any():  # its times may start again in each frame
        numbers, counts = np.unique(sample[_FRAME][is_used], return_counts=True)
        is_used &= sample[_FRAME] == numbers[counts.argmax()]
    xy = np.column_stack([sample[axis][is_used] for axis in "xy"]).astype(np.float64)
    return read_point_clock(sample[_CLOCK][is_used], _azimuths_deg(xy), declared_unit_s)


def _azimuths_deg(xy: np.ndarray) -> np.ndarray:
    """On a map, the sensor stands about where its returns are densest, and not at the origin."""
    if len(xy):
        few = xy[:: len(xy) // _CENTRE_POINTS + 1]
        centre = np.median(few, axis=0)
        spread = np.median(np.linalg.norm(few - centre, axis=1))
        if np.linalg.norm(centre) > FAR_SPREADS * spread:
            xy = xy - centre
    return np.degrees(np.arctan2(xy[:, 1], xy[:, 0]))


def _pieces(
    frame: SourceFrame, spool: _Spool, clock: PointClock, rate_hz: float | None, is_alone: bool
) -> list[Piece]:
    """Cut a file by its frame numbers, by its frames' stamps or by time; or else keep it whole."""
    pieces: list[Piece] = []
    if frame.may_be_recording and spool.has(_FRAME):
        numbered = _cut(spool, clock, lambda records: records[_FRAME])
        pieces = [replace(piece, number=int(key)) for key, piece in numbered.items()]
    if frame.may_be_recording and len(pieces) < 2 and spool.span > 0:
        if clock.has_frame_stamps:
            pieces = list(_cut(spool, clock, lambda records: records[_CLOCK]).values())
        elif window_s := _window_s(frame.cloud, spool, clock, rate_hz, is_alone):
            pieces = _cut_by_time(spool, clock, window_s)
            if np.median([piece.point_count for piece in pieces]) < _LEAST_POINTS_PER_WINDOW:
                pieces = []  # a few stray times have stretched one frame
    if len(pieces) > 1:
        return pieces
    number = pieces[0].number if pieces else None
    whole = Piece(clock, spool.start, spool.span, number)
    if frame.cloud.suffix.lower() in _ALWAYS_READ:
        return [replace(whole, spool=spool, runs=[(0, spool.count)])]
    spool.path.unlink()
    return [whole]


def _window_s(
    path: Path, spool: _Spool, clock: PointClock, rate_hz: float | None, is_alone: bool
) -> float | None:
    """Return the length of the frames to cut a file into, or None if the file is one frame."""
    span_s = spool.span * (clock.unit_s or 0)
    if clock.turn_s:
        is_recording = span_s > _LEAST_FRAMES_TO_CUT * clock.turn_s
    else:
        is_recording = span_s > _LONGEST_FRAME_S
    if rate_hz and (is_recording or is_alone):
        return 1 / rate_hz if span_s * rate_hz > _LEAST_FRAMES_TO_CUT else None
    if is_recording:
        return clock.turn_s or 1 / USUAL_RATE_HZ
    if is_alone and span_s > _LONGEST_USUAL_FRAME_S:
        log.warning(
            "%s: its points span %.2g s, and are kept as one frame. To cut them into frames, give "
            "--rate.", path, span_s,
        )  # fmt: skip
    return None


def _cut_by_time(spool: _Spool, clock: PointClock, window_s: float) -> list[Piece]:
    window = window_s / (clock.unit_s or 1)
    last_index = math.ceil(spool.span / window - _SLIVER) - 1

    def window_index(records: np.ndarray) -> np.ndarray:
        index = np.floor((records[_CLOCK] - spool.start) / window + _ROUNDING)
        return np.minimum(index, last_index)

    return [
        replace(piece, start=spool.start + index * window, span=window, window_s=window_s)
        for index, piece in _cut(spool, clock, window_index).items()
    ]


def _cut(
    spool: _Spool, clock: PointClock, frame_keys: Callable[[np.ndarray], np.ndarray]
) -> dict[float, Piece]:
    """Sort each block of the spool by its records' keys, and return a piece for each key."""
    runs: dict[float, list[tuple[int, int]]] = defaultdict(list)
    starts: dict[float, float] = defaultdict(lambda: math.nan)
    ends: dict[float, float] = defaultdict(lambda: math.nan)
    last_key = 0.0
    for first in range(0, spool.count, BLOCK_POINTS):
        records = spool.read(first, BLOCK_POINTS)
        keys = _filled_in(frame_keys(records), last_key)
        last_key = float(keys[-1])
        if (np.diff(keys) < 0).any():
            order = np.argsort(keys, kind="stable")
            keys = keys[order]
            records = records[order]
            spool.write(first, records)
        edges = [0, *(np.flatnonzero(np.diff(keys)) + 1).tolist(), len(keys)]
        for begin, end in itertools.pairwise(edges):
            key = float(keys[begin])
            runs[key].append((first + begin, end - begin))
            if spool.has(_CLOCK):
                times = records[_CLOCK][begin:end]
                starts[key] = float(np.fmin.reduce(times, initial=starts[key]))
                ends[key] = float(np.fmax.reduce(times, initial=ends[key]))
    return {
        key: Piece(clock, starts[key], ends[key] - starts[key], spool=spool, runs=runs[key])
        for key in sorted(runs)
    }


def _filled_in(keys: np.ndarray, last_key: float) -> np.ndarray:
    """Give each record without a key the key of the record before it."""
    known = np.flatnonzero(np.isfinite(keys))
    if len(known) == len(keys):
        return keys
    if not len(known):
        return np.full(len(keys), last_key)
    before = np.searchsorted(known, np.arange(len(keys)), side="right") - 1
    return keys[known[before.clip(0)]]
