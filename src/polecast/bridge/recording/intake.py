"""Moves events from the inbox to the recorder, and puts them on one clock on the way."""

import contextlib
import queue
import time
from collections.abc import Iterable
from dataclasses import replace

from polecast.bridge.recording.clocks.common_clock import CommonClock
from polecast.bridge.recording.clocks.restamper import Restamper
from polecast.bridge.recording.inbox import Event, Inbox
from polecast.bridge.recording.recorder import Recorder


class Intake:
    """Connects an inbox to a recorder. Without a `clock`, every stamp stays as it was sent."""

    def __init__(self, inbox: Inbox, recorder: Recorder, clock: CommonClock | None) -> None:
        self.inbox = inbox
        self.recorder = recorder
        self._clock = clock
        self._restamper = Restamper(clock) if clock else None

    def take_logged(self, logged_ns: int) -> None:
        """Take the events of a bag's message, given the time at which the bag received it."""
        events = [self.inbox.events.get() for _ in range(self.inbox.events.qsize())]
        newest_ns = {event.topic: event.stamp_ns for event in events if event.what == "cloud"}
        for event in events:
            # A decoder of packets gives its first sweeps together, once it knows the sensor.
            held_ns = newest_ns[event.topic] - event.stamp_ns if event.what == "cloud" else 0
            self._take(replace(event, arrived_ns=logged_ns - held_ns))

    def take_live(self, wait_s: float) -> None:
        """Take the events that are queued now, waiting a while for one if there is none."""
        with contextlib.suppress(queue.Empty):
            for _ in range(max(self.inbox.events.qsize(), 1)):
                self._take(self.inbox.events.get(timeout=wait_s))
        if self._restamper and self.inbox.events.empty():
            self._record(self._restamper.release(time.time_ns()))

    def finish(self) -> None:
        """Record the events that are still held back."""
        if self._restamper:
            self._record(self._restamper.release(None))

    def _take(self, event: Event) -> None:
        if not (self._clock and self._restamper):
            self.recorder.take(event)
            return
        self._clock.is_simulated |= self.inbox.has_clock_topic
        self._clock.has_boxes |= event.what == "boxes"
        self._restamper.add(event)
        self._record(self._restamper.release(event.arrived_ns))

    def _record(self, events: Iterable[Event]) -> None:
        for event in events:
            # Once there are enough frames, the images that were held back are not wanted.
            if event.what != "image" or not self.recorder.is_complete:
                self.recorder.take(event)
