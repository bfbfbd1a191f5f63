"""The topics being recorded, and which boxes belong to which clouds."""

import bisect
import itertools
import os
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from polecast.bridge.recording.clock_monitor import ClockMonitor
from polecast.bridge.recording.inbox import Event

_BOX_HISTORY = 600
STAMP_ROUNDING_NS = 1000  # LGSVL's stamps pass through a double, which rounds them


@dataclass(eq=False)
class Stream:
    """One topic from one sender. It outlives the connection, for the sender's return."""

    kind: str
    topic: str
    sender: int | None
    timeline: ClockMonitor
    frame_id: str = ""
    messages: int = 0
    heard_s: float = field(default_factory=time.monotonic)
    # Of boxes: (epoch, stamp) in order, and the messages. Of clouds: those not yet labelled.
    keys: list[tuple[int, int]] = field(default_factory=list)
    history: list[Event] = field(default_factory=list)
    waiting: deque[tuple[int, Event, float]] = field(default_factory=deque)  # epoch, cloud, since

    def remember(self, epoch: int, event: Event) -> None:
        k = bisect.bisect_left(self.keys, (epoch, event.stamp_ns))
        if self.keys[k : k + 1] != [(epoch, event.stamp_ns)]:
            self.keys.insert(k, (epoch, event.stamp_ns))
            self.history.insert(k, event)
            del self.keys[:-_BOX_HISTORY], self.history[:-_BOX_HISTORY]

    def period_ns(self) -> int:
        """The usual gap between recent box messages, however many of them are still to come."""
        gaps = sorted(abs(b[1] - a[1]) for a, b in itertools.pairwise(self.keys[-30:]))
        return gaps[len(gaps) // 4]

    def around(self, epoch: int, stamp_ns: int, count: int) -> tuple[list[Event], list[Event]]:
        """Up to `count` box messages before an instant, and as many after; the nearest first."""
        k = bisect.bisect_left(self.keys, (epoch, stamp_ns))
        before = range(k - 1, max(k - count, 0) - 1, -1)
        after = range(k, min(k + count, len(self.keys)))
        return (
            [self.history[i] for i in before if self.keys[i][0] == epoch],
            [self.history[i] for i in after if self.keys[i][0] == epoch],
        )


def boxes_for(
    cloud: Stream, streams: Sequence[Stream], pairs: Mapping[str, str], expected: str | None
) -> Stream | None:
    """The boxes that label a cloud: those named, or else those that fit it better than any other.

    The user's `pairs` bind, and its mount's `expected` topic counts if it is there. Then a shared
    connection counts most, then a shared frame, then a shared namespace.
    """

    def affinity(a: Stream, b: Stream) -> tuple[bool, bool, int]:
        shared = os.path.commonprefix([a.topic.split("/")[:-1], b.topic.split("/")[:-1]])  # noqa: RUF071
        return a.sender == b.sender, a.frame_id == b.frame_id != "", len(shared)

    boxes = [s for s in streams if s.kind == "boxes"]
    rivals = [s for s in streams if s.kind == "cloud" and s is not cloud]
    named = pairs.get(cloud.topic, expected)
    if cloud.topic in pairs or any(s.topic == named for s in boxes):
        boxes = [s for s in boxes if s.topic == named]
        rivals = [s for s in rivals if s.topic == cloud.topic]

    def is_ours(b: Stream) -> bool:
        ours = affinity(cloud, b)
        # A rival that has not sent yet may well be in the same frame as we are.
        fits = ((r, affinity(r, b)) for r in rivals)
        theirs = (fit if r.messages else (fit[0], ours[1], fit[2]) for r, fit in fits)
        # Clouds in the very frame of the boxes can share them, if none fits better.
        return all(ours > other or (ours[1] and ours == other) for other in theirs)

    ranked = sorted(filter(is_ours, boxes), key=lambda b: affinity(cloud, b), reverse=True)
    if len(ranked) > 1 and affinity(cloud, ranked[0]) == affinity(cloud, ranked[1]):
        return None
    return ranked[0] if ranked else None
