"""Queues the messages for one client. The queue is bounded, so a slow client loses messages."""

import asyncio
import itertools
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from polecast.bridge.rosbridge import wire

MAX_WAITING_BYTES = 128 * 2**20
_MOST_WAITING = 10_000


class SubscriptionOptions(NamedTuple):
    """The options of one `subscribe` operation."""

    throttle_s: float = 0.0
    queue_length: int = 0
    fragment_size: int = 0
    compression: str = "none"


@dataclass
class Feed:
    """One topic's messages for one client. Its subscriptions merge, as in rosbridge."""

    subscriptions: dict[str, SubscriptionOptions] = field(default_factory=dict)
    waiting: deque[tuple[int, bytes, bool]] = field(default_factory=deque)  # order, data, is text
    due_s: float = 0.0

    @property
    def options(self) -> SubscriptionOptions:
        requested = self.subscriptions.values() or [SubscriptionOptions()]
        return SubscriptionOptions(
            min(options.throttle_s for options in requested),
            max(options.queue_length for options in requested),
            min(
                (options.fragment_size for options in requested if options.fragment_size), default=0
            ),
            max((options.compression for options in requested), key=wire.COMPRESSIONS.index),
        )


class Outbox:
    """Holds one client's replies and topic messages until they can be sent."""

    def __init__(self) -> None:
        self.feeds: dict[str, Feed] = {}
        self.dropped = 0
        self._replies = Feed()
        self._order = itertools.count()
        self._bytes = 0
        self._sending = False
        self._wake = asyncio.Event()

    @property
    def is_idle(self) -> bool:
        return not self._sending and not self._busy_feeds()

    def reply(self, text: bytes) -> None:
        self._add(self._replies, text, True)

    def offer(self, topic: str, encoded: Callable[[str], bytes]) -> None:
        """Queue a message, if this client wants it now. `encoded` takes a compression."""
        if (feed := self.feeds.get(topic)) is None:
            return
        options = feed.options
        if (
            options.throttle_s
            and not options.queue_length
            and (feed.waiting or time.monotonic() < feed.due_s)
        ):
            return
        self._add(feed, encoded(options.compression), not options.compression.startswith("cbor"))
        while 0 < options.queue_length < len(feed.waiting):
            self._pop(feed)

    def forget(self, topic: str) -> None:
        self._bytes -= sum(len(data) for _, data, _ in self.feeds.pop(topic).waiting)

    async def pump(self, send: Callable[[bytes, bool], Awaitable[None]]) -> None:
        """Send the oldest message that is due, for ever."""
        while True:
            self._wake.clear()
            feeds, now_s = self._busy_feeds(), time.monotonic()
            if not (due := [feed for feed in feeds if feed.due_s <= now_s]):
                delay_s = min((feed.due_s - now_s for feed in feeds), default=3600)
                timer = asyncio.get_running_loop().call_later(delay_s, self._wake.set)
                await self._wake.wait()
                timer.cancel()
                continue
            feed = min(due, key=lambda feed: feed.waiting[0][0])
            (order, data, is_text), options = self._pop(feed), feed.options
            feed.due_s, self._sending = now_s + options.throttle_s, True
            for part in wire.fragments(data, options.fragment_size * is_text, f"message{order}"):
                await send(part, is_text)
            self._sending = False

    def _busy_feeds(self) -> list[Feed]:
        return [feed for feed in (self._replies, *self.feeds.values()) if feed.waiting]

    def _add(self, feed: Feed, data: bytes, is_text: bool) -> None:
        if len(feed.waiting) >= _MOST_WAITING:
            self._pop(feed)
            self.dropped += 1
        while self._bytes and self._bytes + len(data) > MAX_WAITING_BYTES:
            # Large messages go first, so that a flood of clouds costs no boxes or replies.
            self._pop(max(self._busy_feeds(), key=lambda other: len(other.waiting[0][1])))
            self.dropped += 1
        feed.waiting.append((next(self._order), data, is_text))
        self._bytes += len(data)
        self._wake.set()

    def _pop(self, feed: Feed) -> tuple[int, bytes, bool]:
        item = feed.waiting.popleft()
        self._bytes -= len(item[1])
        return item
