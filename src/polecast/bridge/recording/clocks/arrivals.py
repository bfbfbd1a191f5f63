"""Compares a topic's header stamps with the times at which its messages arrived.

In a bag, a message's time of arrival is the one that the bag gives it. Its delay is that time
minus its stamp: the latency of the driver and the network, plus the offset between the two clocks.
Latency only ever adds, so the least delay of several messages is the best measure of that offset.
"""

import bisect
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

SECOND_NS = 10**9
SENSOR_KINDS = ("cloud", "image")
# A clock that counts from power-on, or from the start of a simulation, never reaches 1990.
_YEAR_1990_NS = 631_152_000 * SECOND_NS
_MOST_LATENCY_NS = 2 * SECOND_NS  # of a driver on a busy computer
_LEAST_JUMP_NS = SECOND_NS // 2  # smaller differences are jitter, or messages out of order
_REGULAR_STEP_PERIODS = 3.5  # allows for two lost messages
_REPEAT_WITHIN_NS = 10_000_000  # no LiDAR sends its next sweep this soon
_REMEMBERED = 100  # ten seconds of a usual LiDAR
_MOST_JITTER_PERIODS = 0.4  # beyond this, a message could belong to the next period
_USUAL_JITTER_NS = 50_000_000  # of a busy recorder
_MOST_JITTER_PACE_ERROR = 0.6  # a bag that was written all at once must still stand out
_MOST_DRIFT = 2e-4  # two quartz clocks, each within 100 parts per million


class Arrival(NamedTuple):
    """The two times of one message."""

    stamp_ns: int
    arrived_ns: int
    checksum: int

    @property
    def delay_ns(self) -> int:
        return self.arrived_ns - self.stamp_ns


def is_calendar_time(time_ns: int) -> bool:
    """Return whether a time counts from 1970, rather than from power-on or a simulation's start."""
    return time_ns > _YEAR_1990_NS


@dataclass(eq=False)
class Stretch:
    """Successive messages of one topic, whose stamps run on without a jump, or stand still."""

    kind: str
    topic: str
    arrivals: deque[Arrival] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    is_stopped: bool = False
    treatment: "Treatment | None" = None  # None until it has been decided

    @property
    def last(self) -> Arrival:
        return self.arrivals[-1]

    @property
    def delay_ns(self) -> int:
        """The least delay of the recent messages."""
        return min(arrival.delay_ns for arrival in self.arrivals)

    @property
    def duration_ns(self) -> int:
        return self.last.arrived_ns - self.arrivals[0].arrived_ns

    @property
    def is_running_sensor(self) -> bool:
        return self.kind in SENSOR_KINDS and not self.is_stopped

    @property
    def is_kept(self) -> bool:
        """Whether it has been decided that the stamps stay as they are."""
        return self.treatment == Treatment()

    @property
    def is_on_arrival_clock(self) -> bool:
        return abs(self.delay_ns) <= _MOST_LATENCY_NS

    def is_repeated_by(self, arrival: Arrival) -> bool:
        """Return whether this is the last message once more."""
        if (arrival.stamp_ns, arrival.checksum) != (self.last.stamp_ns, self.last.checksum):
            return False
        # Without stamps, only the time of arrival tells a repeat from a scene that stands still.
        is_prompt = arrival.arrived_ns - self.last.arrived_ns < _REPEAT_WITHIN_NS
        return arrival.stamp_ns != 0 or is_prompt

    def extended(self, arrival: Arrival) -> "Stretch":
        """Add the next message, and return its stretch: this one, or a new one after a change."""
        is_stopped = arrival.stamp_ns == self.last.stamp_ns
        if is_stopped and len(self.arrivals) == 1:
            self.is_stopped = True
        stretch = self
        if is_stopped != self.is_stopped or (not is_stopped and self._jumps_at(arrival)):
            stretch = Stretch(self.kind, self.topic, is_stopped=is_stopped)
        stretch.arrivals.append(arrival)
        return stretch

    def _jumps_at(self, arrival: Arrival) -> bool:
        if abs(arrival.delay_ns - self.last.delay_ns) < _LEAST_JUMP_NS:
            return False
        # When the recorder stalls, the delay changes too, but the stamps keep their rhythm.
        period_ns = SECOND_NS // 10
        if len(self.arrivals) > 1:
            period_ns = self.last.stamp_ns - self.arrivals[-2].stamp_ns
        step_ns = arrival.stamp_ns - self.last.stamp_ns
        return not 0 < step_ns < _REGULAR_STEP_PERIODS * period_ns

    def keeps_pace(self, most_error: float) -> bool:
        """Return whether stamps and arrivals advance alike, to within this share.

        The pace is the median slope over all pairs of messages, which a few late ones do not move.
        A single message contradicts nothing.
        """
        stamps_ns = np.array([arrival.stamp_ns for arrival in self.arrivals])
        arrived_ns = np.array([arrival.arrived_ns for arrival in self.arrivals])
        stamp_steps_ns = np.subtract.outer(stamps_ns, stamps_ns)
        arrival_steps_ns = np.subtract.outer(arrived_ns, arrived_ns)
        is_later = stamp_steps_ns > 0
        if not is_later.any():
            return True
        pace = np.median(arrival_steps_ns[is_later] / stamp_steps_ns[is_later])
        jitter_error = min(_USUAL_JITTER_NS / stamp_steps_ns.max(), _MOST_JITTER_PACE_ERROR)
        return bool(abs(pace - 1) <= most_error + jitter_error)

    def delay_near_ns(self, arrived_ns: int) -> int:
        """Return the delay of the message that arrived nearest to a time."""
        nearest = min(self.arrivals, key=lambda arrival: abs(arrival.arrived_ns - arrived_ns))
        return nearest.delay_ns

    def without_jitter_ns(self, arrived_ns: int) -> int:
        """Return one of the times of arrival, moved onto the steady rate that fits those near it.

        If the messages have no steady rate, the time is returned as it is.
        """
        offsets_ns = np.array([arrival.arrived_ns - arrived_ns for arrival in self.arrivals])
        gaps_ns = np.diff(offsets_ns)
        if len(gaps_ns) < 2 or np.median(gaps_ns) <= 0 or 0 not in offsets_ns:
            return arrived_ns
        periods_if_none_lost = np.ones(len(gaps_ns))
        periods_if_some_lost = np.rint(gaps_ns / np.median(gaps_ns)).clip(1)
        fits = []
        for periods in (periods_if_none_lost, periods_if_some_lost):
            numbers = np.concatenate([[0], periods.cumsum()])
            period_ns, start_ns = np.polyfit(numbers, offsets_ns, 1)
            fitted_ns = start_ns + period_ns * numbers
            jitter_ns = np.abs(fitted_ns - offsets_ns).max()
            if jitter_ns < _MOST_JITTER_PERIODS * period_ns:
                fits.append((jitter_ns, round(fitted_ns[offsets_ns == 0][0])))
        _, correction_ns = min(fits, default=(0, 0))
        return arrived_ns + correction_ns


class ClockShift:
    """What is added to the stamps of one clock. It follows the slow drift between two clocks.

    The shift is a function of the stamp alone, so a cloud and its boxes keep their common stamp
    in whichever order they come.
    """

    def __init__(self, measured_by: Stretch, shift_ns: int) -> None:
        self.measured_by = measured_by  # the stretch whose delay the shift follows
        self._stamps_ns = [measured_by.arrivals[0].stamp_ns]
        self._shifts_ns = [shift_ns]

    def extend(self, stamp_ns: int, wanted_shift_ns: int) -> None:
        """Settle the shift up to this stamp, moving it no faster than clocks drift."""
        if stamp_ns <= self._stamps_ns[-1]:
            return
        end_ns = stamp_ns + SECOND_NS
        limit_ns = round((end_ns - self._stamps_ns[-1]) * _MOST_DRIFT)
        change_ns = min(max(wanted_shift_ns - self._shifts_ns[-1], -limit_ns), limit_ns)
        self._stamps_ns.append(end_ns)
        self._shifts_ns.append(self._shifts_ns[-1] + change_ns)
        del self._stamps_ns[:-_REMEMBERED], self._shifts_ns[:-_REMEMBERED]

    def at(self, stamp_ns: int) -> int:
        """Return the shift for a stamp up to which it has been settled."""
        after = bisect.bisect_left(self._stamps_ns, stamp_ns)
        if after == 0:
            return self._shifts_ns[0]
        start_ns, end_ns = self._stamps_ns[after - 1 : after + 1]
        first_ns, last_ns = self._shifts_ns[after - 1 : after + 1]
        return first_ns + (last_ns - first_ns) * (stamp_ns - start_ns) // (end_ns - start_ns)


@dataclass
class Treatment:
    """What happens to the stamps of a stretch. By default, they are kept."""

    shift: ClockShift | None = None
    is_replaced: bool = False
    last_replaced: tuple[Arrival, int] | None = None  # a message, and the stamp that it got
