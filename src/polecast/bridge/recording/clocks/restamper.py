"""Holds each event back for a moment, and passes it on with a stamp on the recording's clock."""

import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polecast.bridge.recording.clocks.arrivals import SECOND_NS, SENSOR_KINDS, Arrival, Stretch
from polecast.bridge.recording.clocks.common_clock import CommonClock, Source
from polecast.bridge.recording.inbox import Event

# What a stamp means shows only in the messages after it. A second has about ten of each LiDAR.
_LOOK_AHEAD_NS = SECOND_NS
_MOST_HELD_SENSOR_MESSAGES = 200  # bounds the memory where messages come faster than real time
_MOST_HELD_EVENTS = 20_000
_MOST_SOURCES = 4096
_LONGEST_SWEEP_S = 0.25  # of a LiDAR that turns at 5 Hz, with some room


class _Timed(NamedTuple):
    """One stamp of an event. A TF message has one for each of its transforms."""

    source: Source
    stretch: Stretch
    arrival: Arrival


class Restamper:
    """A queue of events, which keeps their order."""

    def __init__(self, clock: CommonClock) -> None:
        self._clock = clock
        self._held: deque[tuple[Event, list[_Timed | None]]] = deque()
        self._held_sensor_messages = 0

    def add(self, event: Event) -> None:
        """Take an event whose `arrived_ns` is set."""
        stamps: list[_Timed | None] = []
        if event.what == "tf":
            for stamp_ns, _, child, pose in event.content:
                arrival = Arrival(stamp_ns, event.arrived_ns, zlib.crc32(pose.tobytes()))
                stamps.append(self._timed(event, f"{event.topic} ({child})", arrival))
        elif event.what in (*SENSOR_KINDS, "boxes"):
            arrival = Arrival(event.stamp_ns, event.arrived_ns - _sweep_ns(event), event.checksum)
            stamps.append(self._timed(event, event.topic, arrival))
        self._held.append((event, stamps))
        self._held_sensor_messages += event.what in SENSOR_KINDS

    def release(self, now_ns: int | None) -> Iterator[Event]:
        """Yield the events that have waited long enough, or all of them for None."""
        while self._held and (now_ns is None or self._is_due(now_ns)):
            event, stamps = self._held.popleft()
            self._held_sensor_messages -= event.what in SENSOR_KINDS
            yield self._restamped(event, stamps)

    def _is_due(self, now_ns: int) -> bool:
        oldest, _ = self._held[0]
        return (
            abs(now_ns - oldest.arrived_ns) >= _LOOK_AHEAD_NS
            or self._held_sensor_messages > _MOST_HELD_SENSOR_MESSAGES
            or len(self._held) > _MOST_HELD_EVENTS
        )

    def _timed(self, event: Event, topic: str, arrival: Arrival) -> _Timed | None:
        source = (event.sender, topic)
        stretch = self._clock.latest.get(source)
        if stretch is None:
            if len(self._clock.latest) >= _MOST_SOURCES:
                return None
            stretch = Stretch(event.what, topic)
            stretch.arrivals.append(arrival)
        elif stretch.is_repeated_by(arrival):
            arrival = stretch.last
        else:
            stretch = stretch.extended(arrival)
        self._clock.latest[source] = stretch
        return _Timed(source, stretch, arrival)

    def _restamped(self, event: Event, stamps: list[_Timed | None]) -> Event:
        if event.what == "tf":
            links = [
                (self._clock.stamp_ns(*timed) if timed else stamp_ns, *link)
                for timed, (stamp_ns, *link) in zip(stamps, event.content, strict=True)
            ]
            return replace(event, content=links)
        if stamps and stamps[0]:
            return replace(event, stamp_ns=self._clock.stamp_ns(*stamps[0]))
        return event


def _sweep_ns(event: Event) -> int:
    """Return how long after its stamp a cloud's last point was measured. It is sent only then."""
    if event.what != "cloud" or "time" not in event.content.points.dtype.names:
        return 0
    last_s = float(np.fmax.reduce(event.content.points["time"], initial=0))
    return round(min(last_s, _LONGEST_SWEEP_S) * SECOND_NS)
