"""Decides whose header stamps are kept, and puts the others on the same clock.

Sensors that share a clock keep their stamps, and that clock is the recording's. Where there is no
such clock, the times of arrival are. A clock of a sensor's own is shifted onto the recording's,
which keeps its exact intervals. Stamps that stand still are replaced. Boxes and TF go with the
sensor whose clock they are on.
"""

from collections.abc import Callable

from polecast.bridge.recording.clocks.arrivals import (
    SECOND_NS,
    SENSOR_KINDS,
    Arrival,
    ClockShift,
    Stretch,
    Treatment,
    is_calendar_time,
)

Source = tuple[int, str]  # a sender and its topic
# The delays of two topics on one clock differ only by their latencies. Sensors that were switched
# on together have clocks that are nearly alike, so the limit for those is the tightest.
_SAME_UPTIME_NS = SECOND_NS // 5
_SAME_CALENDAR_NS = 2 * SECOND_NS
_SAME_COMPUTED_NS = 5 * SECOND_NS  # a simulator or a detector may take long over a message
_SILENT_AFTER_NS = 5 * SECOND_NS
# A real clock runs at the pace of the arrivals. A simulation or a converted bag need not.
_MOST_PACE_ERROR = 0.3
_MOST_LONE_PACE_ERROR = 0.05
# One repeated stamp is a driver's slip. Live messages also come in bursts, which tell no times.
_LEAST_STOPPED_MESSAGES = 3
_LEAST_STOPPED_BAG_NS = SECOND_NS // 50
_LEAST_STOPPED_LIVE_NS = SECOND_NS // 2
_MOST_SHIFT_ERROR_NS = SECOND_NS
_TOGETHER_NS = SECOND_NS // 2  # sensors that start within this time are judged together
_FAR_APART_NS = 60 * SECOND_NS


class CommonClock:
    """Gives each message its stamp on the recording's clock.

    Attributes:
        latest: The newest stretch of each source, which the caller keeps up to date.
        is_simulated: Whether the profile or a clock topic shows that a simulator is sending.
        has_boxes: Whether boxes have come, which are a simulator's more often than not.
        changes: How the stamps of each changed topic were first changed, for the manifest.
    """

    def __init__(self, *, is_live: bool, warn_once: Callable[[str], None]) -> None:
        self.latest: dict[Source, Stretch] = {}
        self.is_simulated = False
        self.has_boxes = False
        self.changes: dict[str, dict[str, int | str]] = {}
        self._is_live = is_live
        self._warn_once = warn_once
        self._arrivals_name = "the times of arrival" if is_live else "the bag's times"
        self._running: dict[Source, Stretch] = {}  # the last running stretch that gave a stamp
        self._last_reference_delay_ns = 0

    @property
    def _may_be_simulated(self) -> bool:
        return self.is_simulated or self.has_boxes

    def stamp_ns(self, source: Source, stretch: Stretch, arrival: Arrival) -> int:
        """Return the stamp of a message. Messages must come in their order of arrival."""
        if stretch.treatment is None:
            self._treat_starting_sensors(arrival)
        treatment = self._treatment(source, stretch)
        if not stretch.is_stopped:
            self._running[source] = stretch
        if treatment.is_replaced:
            return self._replaced_ns(stretch, treatment, arrival)
        if treatment.shift:
            return self._shifted_ns(stretch, treatment.shift, arrival)
        return arrival.stamp_ns

    def _shifted_ns(self, stretch: Stretch, shift: ClockShift, arrival: Arrival) -> int:
        wanted_ns = shift.measured_by.delay_ns - self._reference_delay_ns(arrival)
        shift.extend(arrival.stamp_ns, wanted_ns)
        shift_ns = shift.at(arrival.stamp_ns)
        self.changes.setdefault(stretch.topic, {"stamps": "shifted", "first_shift_ns": shift_ns})
        if abs(wanted_ns - shift_ns) > _MOST_SHIFT_ERROR_NS:
            self._warn_once(
                f"the clock of {stretch.topic} has moved over a second from {self._arrivals_name}. "
                "Its intervals are kept, so its later frames may not line up with other sensors'."
            )
        return max(arrival.stamp_ns + shift_ns, 0)

    def _replaced_ns(self, stretch: Stretch, treatment: Treatment, arrival: Arrival) -> int:
        last_arrival, last_ns = treatment.last_replaced or (None, 0)
        if arrival is last_arrival:  # a repeated message, which must stay recognisable
            return last_ns
        arrived_ns = arrival.arrived_ns
        if stretch.kind in SENSOR_KINDS:
            arrived_ns = stretch.without_jitter_ns(arrived_ns)
        stamp_ns = max(arrived_ns - self._reference_delay_ns(arrival), 0)
        treatment.last_replaced = (arrival, stamp_ns)
        self.changes.setdefault(stretch.topic, {"stamps": "replaced"})
        return stamp_ns

    def _treat_starting_sensors(self, now: Arrival) -> None:
        """Treat the sensors that start now, beginning with those whose clock should be kept."""
        starting = [
            (source, stretch)
            for source, stretch in self.latest.items()
            if stretch.is_running_sensor
            and stretch.arrivals[0].arrived_ns < now.arrived_ns + _TOGETHER_NS
        ]
        # That is a simulator's clock, or else the recording computer's, and then a LiDAR's.
        starting.sort(key=lambda entry: entry[1].kind != "cloud")
        starting.sort(key=lambda entry: entry[1].is_on_arrival_clock == self.is_simulated)
        for source, stretch in starting:
            self._treatment(source, stretch)

    def _treatment(self, source: Source, stretch: Stretch) -> Treatment:
        previous = self._running.get(source)
        if stretch.treatment and (stretch.treatment.is_replaced or not stretch.is_stopped):
            return stretch.treatment
        if stretch.is_stopped:  # asked each time, as a slow topic shows only late that it stopped
            stretch.treatment = self._treat_stopped(stretch, previous)
        elif stretch.kind in SENSOR_KINDS:
            stretch.treatment = self._treat_sensor(stretch, previous)
        else:
            stretch.treatment = self._treat_boxes_or_tf(stretch)
        return stretch.treatment

    def _treat_stopped(self, stretch: Stretch, previous: Stretch | None) -> Treatment:
        stamp_ns = stretch.last.stamp_ns
        least_ns = _LEAST_STOPPED_LIVE_NS if self._is_live else _LEAST_STOPPED_BAG_NS
        is_slip = stamp_ns != 0 and len(stretch.arrivals) < _LEAST_STOPPED_MESSAGES
        if is_slip or stretch.duration_ns < least_ns or self._is_paused(stretch, previous):
            if previous and previous.treatment and previous.last.stamp_ns == stamp_ns:
                return previous.treatment
            return Treatment()
        if stretch.kind == "tf" and len({arrival.checksum for arrival in stretch.arrivals}) == 1:
            return Treatment()  # a fixed transform needs no time
        fault = "are zero" if stamp_ns == 0 else "stand still"
        self._warn_once(
            f"the header stamps on {stretch.topic} {fault}, so {self._arrivals_name} are used. "
            "Those include the sender's latency. For exact times, make it stamp its messages."
        )
        return Treatment(is_replaced=True)

    def _is_paused(self, stopped: Stretch, previous: Stretch | None) -> bool:
        """Return whether the stamps stand still because a simulation does."""
        if not self._may_be_simulated or stopped.last.stamp_ns == 0:
            return False
        if previous and previous.is_kept:
            return True
        return not any(
            other.duration_ns > 0 and other.arrivals[0].arrived_ns < stopped.last.arrived_ns
            for other in self._others(stopped)
        )

    def _treat_sensor(self, stretch: Stretch, previous: Stretch | None) -> Treatment:
        if previous and previous.is_kept and self._may_be_simulated:
            return Treatment()  # a simulation that starts again begins a new sequence
        sensors = [other for other in self._others(stretch) if other.kind in SENSOR_KINDS]
        for other in [previous, *sensors]:
            if other and other.treatment and self._share_a_clock(stretch, other):
                if other is previous and other.treatment.shift:
                    other.treatment.shift.measured_by = stretch
                return other.treatment
        if self._reference(stretch.last):
            return self._treat_own_clock(stretch)
        if stretch.is_on_arrival_clock:
            return Treatment()
        if self._has_other_clock(stretch, previous) or self._is_lone_uptime(stretch):
            return self._treat_own_clock(stretch)
        return Treatment()

    def _has_other_clock(self, stretch: Stretch, previous: Stretch | None) -> bool:
        """Return whether the recording has another clock, to which this one must be related."""
        if self.is_simulated:
            return False  # beside a simulator's clock, it is the others that give way
        if self.changes:
            return True
        if previous and (previous.is_on_arrival_clock or not previous.is_kept):
            return True
        for other in self._others(stretch):
            if self._share_a_clock(stretch, other):
                continue
            if other.kind in SENSOR_KINDS or (other.is_on_arrival_clock and other.duration_ns > 0):
                return True
        return False

    def _is_lone_uptime(self, stretch: Stretch) -> bool:
        """Return whether a bag's only clock counts from power-on, while the bag knows the date."""
        if self._is_live or self._may_be_simulated:
            return False
        if is_calendar_time(stretch.last.stamp_ns) or not is_calendar_time(stretch.last.arrived_ns):
            return False
        if any(
            other.duration_ns > 0 and self._share_a_clock(stretch, other)
            for other in self._others(stretch)
        ):
            return False
        return stretch.keeps_pace(_MOST_LONE_PACE_ERROR)

    def _treat_boxes_or_tf(self, stretch: Stretch) -> Treatment:
        """Treat boxes or a transform like the sensor whose delay is nearest to theirs."""
        sensors = [
            (source, sensor)
            for source, sensor in [*self._running.items(), *self.latest.items()]
            if sensor.is_running_sensor and self._share_a_clock(stretch, sensor)
        ]
        if sensors:
            nearest = min(sensors, key=lambda entry: abs(entry[1].delay_ns - stretch.delay_ns))
            return self._treatment(*nearest)
        # Boxes that were computed much later are on the right clock, however long their delay.
        recording_ns = stretch.last.arrived_ns - self._reference_delay_ns(stretch.last)
        is_other_clock = is_calendar_time(stretch.last.stamp_ns) != is_calendar_time(recording_ns)
        has_sensors = self._reference(stretch.last) or self.changes
        if has_sensors and is_other_clock and stretch.duration_ns > 0:
            return self._treat_own_clock(stretch)
        return Treatment()

    def _treat_own_clock(self, stretch: Stretch) -> Treatment:
        """Shift a stretch onto the recording's clock, if its times of arrival can be trusted."""
        if len(stretch.arrivals) == 1:
            is_trusted = not self._is_live and is_calendar_time(stretch.last.arrived_ns)
        else:
            is_trusted = stretch.keeps_pace(_MOST_PACE_ERROR)
        if not is_trusted:
            self._warn_of_unrelated_clock(stretch)
            return Treatment()
        self._warn_once(
            f"the header stamps on {stretch.topic} are on a clock of their own, such as the time "
            f"since power-on. They are shifted to fit {self._arrivals_name}, and keep their "
            "intervals. For exact times, synchronise the sensor. To leave them, give --keep-stamps."
        )
        for other in self.latest.values():
            if other.kind not in SENSOR_KINDS and other.is_kept:
                other.treatment = None  # it may have begun before its sensor did
        shift_ns = stretch.delay_ns - self._reference_delay_ns(stretch.last)
        return Treatment(ClockShift(stretch, shift_ns))

    def _warn_of_unrelated_clock(self, stretch: Stretch) -> None:
        for other in self._others(stretch):
            is_apart = abs(other.last.stamp_ns - stretch.last.stamp_ns) > _FAR_APART_NS
            if other.kind in SENSOR_KINDS and other.topic != stretch.topic and is_apart:
                first, second = sorted([stretch.topic, other.topic])
                self._warn_once(
                    f"{first} and {second} seem to be on different clocks, and "
                    f"{self._arrivals_name} are too irregular to relate them. Their frames may "
                    "not line up. Synchronise the sensors."
                )
                return

    def _share_a_clock(self, one: Stretch, other: Stretch) -> bool:
        are_dates = is_calendar_time(one.last.stamp_ns) and is_calendar_time(other.last.stamp_ns)
        if are_dates and self._may_be_simulated and self._is_live:
            return True  # each connection may have a backlog of its own
        if one.is_on_arrival_clock and other.is_on_arrival_clock:
            return True
        if self._may_be_simulated or not {one.kind, other.kind} <= set(SENSOR_KINDS):
            limit_ns = _SAME_COMPUTED_NS
        else:
            limit_ns = _SAME_CALENDAR_NS if are_dates else _SAME_UPTIME_NS
        # The newest messages also count, since a simulation's delay changes as it runs.
        least_apart_ns = abs(one.delay_ns - other.delay_ns)
        newest_apart_ns = abs(one.last.delay_ns - other.last.delay_ns)
        return min(least_apart_ns, newest_apart_ns) <= limit_ns

    def _others(self, stretch: Stretch) -> list[Stretch]:
        """Return the running stretches of the other topics that are sending at this time."""
        since_ns = stretch.last.arrived_ns - _SILENT_AFTER_NS
        return [
            other
            for other in self.latest.values()
            if other is not stretch and not other.is_stopped and other.last.arrived_ns > since_ns
        ]

    def _reference(self, now: Arrival) -> Stretch | None:
        """Return a sensor that is sending and whose stamps are kept, if there is one."""
        for stretch in self.latest.values():
            is_sending = stretch.last.arrived_ns > now.arrived_ns - _SILENT_AFTER_NS
            if is_sending and stretch.is_running_sensor and stretch.is_kept:
                return stretch
        return None

    def _reference_delay_ns(self, now: Arrival) -> int:
        """Return the time of arrival minus the time on the recording's clock."""
        reference = self._reference(now)
        if reference and self._may_be_simulated:  # its delay changes unless it runs in real time
            self._last_reference_delay_ns = reference.delay_near_ns(now.arrived_ns)
        elif reference:
            self._last_reference_delay_ns = reference.delay_ns
        return self._last_reference_delay_ns
