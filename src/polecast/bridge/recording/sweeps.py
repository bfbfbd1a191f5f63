"""Joins CARLA's clouds, which each hold one simulation tick, into whole sweeps."""

import itertools
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from polecast.bridge.recording.inbox import Cloud, Event, Tick

_TOLERANCE_DEG = 2.0
_END_TOLERANCE_DEG = 10.0  # a sweep's last returns may lie this far short of its end
_WHOLE_TURN_DEG = 350.0
_SAME_EDGE_DEG, _SAME_OVERLAP = 8.0, 0.93
_LEAST_TICK_DEG = 10.0
_VOTES, _MOST_HELD = 5, 50


@dataclass(frozen=True, eq=False)
class _Message:
    epoch: int
    event: Event
    start_deg: float  # of the shortest arc that holds its points
    length_deg: float

    @property
    def is_empty(self) -> bool:
        return not len(self.event.content.points)


class SweepJoiner:
    """Takes one LiDAR's messages in order, and returns each sweep once it is whole.

    No message says how far the head turned, so this is read from the azimuths of the points.
    Sweeps begin where the first message does. A message that passes that azimuth is split there.
    """

    def __init__(self) -> None:
        self.joined = self.dropped = 0  # sweeps
        self.kept_a_part = False
        self._sends_parts: bool | None = None
        self._held: list[_Message] = []
        self._last: _Message | None = None
        self._seam_deg: float | None = None
        self._steps: deque[tuple[int, float]] = deque(maxlen=21)  # the gap in ns, and the arc
        self._parts: list[tuple[Event, Tick]] = []
        self._end_deg, self._full_deg = 0.0, 360.0
        self._has_hole = False
        self._empty_ticks = 0  # since the last message with points

    def add(self, epoch: int, event: Event) -> list[tuple[int, Event]]:
        """Take a message, and return the sweeps that it completes, with their epochs."""
        if self._sends_parts is False:
            return [(epoch, event)]
        points = event.content.points
        self._held.append(_Message(epoch, event, *_arc(phases_deg(points["x"], points["y"]))))
        return self._process(is_last=False)

    def finish(self) -> list[tuple[int, Event]]:
        """Return the sweeps that are still held. With no whole one, the last is kept as it is."""
        sweeps = self._process(is_last=True)
        if self._parts and not self.joined:
            self.kept_a_part = self._has_hole or self._end_deg < 360 - _END_TOLERANCE_DEG
            self._has_hole = False
        return sweeps + self._close(is_cut=not self.kept_a_part)

    def _process(self, *, is_last: bool) -> list[tuple[int, Event]]:
        if self._sends_parts is None:
            pairs = [
                (a, b) for a, b in itertools.pairwise(self._held) if not (a.is_empty and b.is_empty)
            ]
            if any(message.length_deg >= _WHOLE_TURN_DEG for message in self._held[:1]):
                self._sends_parts = False
            elif is_last or len(pairs) >= _VOTES:
                self._sends_parts = 2 * sum(_is_repeat(*pair) for pair in pairs) < len(pairs)
                # With these steps known, even a loss of the second message is seen.
                steps = [(b.event.stamp_ns - a.event.stamp_ns, b.length_deg) for a, b in pairs]
                self._steps += [step for step in steps if step[0] > 0]
            else:
                del self._held[:-_MOST_HELD]  # only empty messages gather in such numbers
                return []
        held, self._held = self._held, []
        if not self._sends_parts:
            return [(message.epoch, message.event) for message in held]
        return [sweep for message in held for sweep in self._join(message)]

    def _join(self, message: _Message) -> list[tuple[int, Event]]:
        sweeps, follows_loss = [], False
        if self._last and message.epoch != self._last.epoch:
            sweeps += self._close(is_cut=True)
            self._seam_deg = None
        elif self._last and message.event.stamp_ns <= self._last.event.stamp_ns:
            return []  # its sweep has already been counted as incomplete
        elif self._last and self._is_after_loss(message, self._last):
            sweeps += self._close(is_cut=True)
            follows_loss = True
        self._last = message
        if message.is_empty:
            self._has_hole |= follows_loss
            self._empty_ticks += 1
            return sweeps
        # The head turned on during empty ticks, so points near the last ones are a turn later.
        passed_deg, self._empty_ticks = self._empty_ticks * self._least_tick_deg(), 0
        if self._seam_deg is None:
            self._seam_deg = message.start_deg
        for start_deg, end_deg, points in self._split(message, self._seam_deg):
            if self._parts and start_deg < self._end_deg + passed_deg - _TOLERANCE_DEG:
                sweeps += self._close(is_cut=False)
            if not self._parts:
                is_late = start_deg > _END_TOLERANCE_DEG
                self._has_hole = is_late and (follows_loss or self._has_hole)
            tick = Tick(message.event.stamp_ns, points, message.start_deg, message.length_deg)
            self._parts.append((message.event, tick))
            self._end_deg = end_deg
            if end_deg >= 360 - _TOLERANCE_DEG:
                sweeps += self._close(is_cut=False)
        return sweeps

    def _least_tick_deg(self) -> float:
        """Return half of a usual tick's arc, since ticks may vary in length."""
        lengths_deg = [length_deg for _, length_deg in self._steps] or [0.0]
        return max(float(np.median(lengths_deg)), _LEAST_TICK_DEG) / 2

    def _is_after_loss(self, message: _Message, last: _Message) -> bool:
        """A long gap is a loss, unless the message is as much longer, as a slow tick's is."""
        gap_ns = message.event.stamp_ns - last.event.stamp_ns
        self._steps.append((gap_ns, message.length_deg))
        gaps_ns, lengths_deg = np.array(self._steps).T
        usual_ns = np.percentile(gaps_ns, 50, method="lower")
        expected_deg = np.percentile(lengths_deg / gaps_ns, 75) * gap_ns
        return bool(gap_ns > 1.5 * usual_ns and message.length_deg <= 0.75 * expected_deg)

    def _split(self, message: _Message, seam_deg: float) -> list[tuple[float, float, np.ndarray]]:
        """Return the parts before and after the seam, with their start and end measured from it."""
        points = message.event.content.points
        start_deg = (message.start_deg - seam_deg + _TOLERANCE_DEG) % 360 - _TOLERANCE_DEG
        if (end_deg := start_deg + message.length_deg) <= 360 + _TOLERANCE_DEG:
            return [(start_deg, end_deg, points)]
        along_deg = (phases_deg(points["x"], points["y"]) - message.start_deg) % 360
        is_before = start_deg + along_deg < 360 - 1e-3
        return [(start_deg, 360, points[is_before]), (0, end_deg - 360, points[~is_before])]

    def _close(self, *, is_cut: bool) -> list[tuple[int, Event]]:
        """End the sweep. One that is cut off counts only if it has got as far as the others."""
        if not self._parts or not self._last:
            return []
        parts, has_hole = self._parts, self._has_hole
        self._parts, self._has_hole = [], False
        if has_hole or (is_cut and self._end_deg < self._full_deg - _END_TOLERANCE_DEG):
            self.dropped += 1
            return []
        self._full_deg = self._full_deg if is_cut else self._end_deg
        self.joined += 1
        first, ticks = parts[0][0], tuple(tick for _, tick in parts)
        # A split message's skipped points are counted with the sweep that it ends.
        skipped = sum(
            e.content.skipped
            for e, tick in parts
            if e is not first or len(tick.points) == len(e.content.points)
        )
        cloud: Cloud = replace(first.content, points=ticks[0].points, skipped=skipped, ticks=ticks)
        return [(self._last.epoch, replace(first, content=cloud))]


def phases_deg(x_m: np.ndarray, y_m: np.ndarray) -> np.ndarray:
    """Return the head's angle at each position. It turns clockwise from behind the sensor."""
    return (180 - np.degrees(np.arctan2(y_m, x_m, dtype=float))) % 360


def _arc(phases: np.ndarray) -> tuple[float, float]:
    """Return the start and length of the shortest arc that holds these angles."""
    if not len(phases):
        return 0.0, 0.0
    ordered = np.sort(phases)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    return float(ordered[gaps.argmax()]), float(360 - gaps.max())


def _is_repeat(a: _Message, b: _Message) -> bool:
    """Return whether two messages cover the same azimuths, as whole turns do."""
    if a.is_empty or b.is_empty:
        return False
    shift_deg = (b.start_deg - a.start_deg + 180) % 360 - 180
    overlap_deg = sum(
        max(min(a.length_deg, start + b.length_deg) - max(0, start), 0)
        for start in (shift_deg - 360, shift_deg, shift_deg + 360)
    )
    longer_deg = max(a.length_deg, b.length_deg)
    edge_shift_deg = min(abs(shift_deg), abs(shift_deg + b.length_deg - a.length_deg))
    share = 0.5 if edge_shift_deg < _SAME_EDGE_DEG else _SAME_OVERLAP
    return overlap_deg >= share * longer_deg and (longer_deg > 0 or edge_shift_deg < _SAME_EDGE_DEG)
