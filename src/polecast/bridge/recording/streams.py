"""Keeps the state of each recorded topic, and pairs box topics with cloud topics."""

import bisect
import itertools
import os
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from polecast.bridge.recording.association import Associator
from polecast.bridge.recording.clock_monitor import ClockMonitor
from polecast.bridge.recording.inbox import Event
from polecast.bridge.recording.sweeps import SweepJoiner

_BOX_HISTORY = 600
STAMP_ROUNDING_NS = 1000  # LGSVL's stamps pass through a double, which rounds them


class PendingMessage(NamedTuple):
    """A cloud that waits for its boxes, or an image that waits for its intrinsics."""

    epoch: int
    event: Event
    since_s: float  # on the monotonic clock


@dataclass(eq=False)
class Stream:
    """One topic from one sender. It outlives the connection, so that the sender can reconnect."""

    kind: str
    topic: str
    sender: int | None
    clock: ClockMonitor
    frame_id: str = ""
    messages: int = 0
    last_message_s: float = field(default_factory=time.monotonic)
    # Of boxes: (epoch, stamp) in order, and the messages. Of clouds: those not yet labelled.
    keys: list[tuple[int, int]] = field(default_factory=list)
    history: list[Event] = field(default_factory=list)
    waiting: deque[PendingMessage] = field(default_factory=deque)
    associator: Associator | None = None  # of boxes that may come without ids
    joiner: SweepJoiner | None = None  # of clouds that may each be part of a sweep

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
    cloud: Stream,
    streams: Sequence[Stream],
    pairs: Mapping[str, str],
    expected: str | None,
    can_share: Callable[[Stream], bool],
) -> Stream | None:
    """Return the box stream that labels a cloud stream, or None if that is not clear.

    The user's `pairs` always apply, and the mount's `expected` topic applies if it exists.
    Otherwise a shared connection counts most, then a shared frame, then a shared namespace.
    Boxes label only the cloud that they fit best, unless `can_share` says that they suit others.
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

    def is_best_match(b: Stream) -> bool:
        cloud_affinity = affinity(cloud, b)
        # A rival that has not sent yet may well be in the same frame as this cloud.
        fits = ((r, affinity(r, b)) for r in rivals)
        rival_affinities = (
            fit if r.messages else (fit[0], cloud_affinity[1], fit[2]) for r, fit in fits
        )
        # Clouds in the very frame of the boxes can share them, if none fits better.
        return can_share(b) or all(
            cloud_affinity > other or (cloud_affinity[1] and cloud_affinity == other)
            for other in rival_affinities
        )

    def rank(b: Stream) -> tuple[bool, bool, int, bool]:
        # CARLA's /carla/objects lists everything, and /carla/ego/objects leaves out that vehicle.
        is_above = can_share(b) and cloud.topic.startswith(b.topic.rpartition("/")[0] + "/")
        return *affinity(cloud, b), is_above

    ranked = sorted(filter(is_best_match, boxes), key=rank, reverse=True)
    if len(ranked) > 1 and rank(ranked[0]) == rank(ranked[1]):
        return None
    return ranked[0] if ranked else None
