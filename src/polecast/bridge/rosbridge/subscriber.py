"""Subscribes to an existing ROS 1 or ROS 2 rosbridge server, with roslibpy."""

import functools
import logging
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, Self

from polecast.bridge.messages.common import Message, parsing
from polecast.bridge.rosbridge.session import Tap
from polecast.bridge.rosbridge.wire import Reassembler
from polecast.core.errors import PolecastError
from polecast.core.running.address import Address

log = logging.getLogger(__name__)
_FIRST_CONNECTION_S = 15.0
_POLL_EVERY_S = 0.5
_SENDER = 0


class Subscriber:
    """Subscribes to each topic that `wants(topic, type)`, as it appears and after every drop.

    `named` topics are subscribed to even if the bridge has no `/rosapi` to list them.
    """

    def __init__(
        self,
        address: Address,
        tap: Tap,
        wants: Callable[[str, str], bool],
        named: Sequence[str],
        stop: threading.Event,
    ) -> None:
        self.address = address
        self._tap = tap
        self._wants = wants
        self._named = named
        self._stop = stop
        self._types: dict[str, str] = {}
        self._subscribed: set[str] = set()
        self._connected, self._closed = threading.Event(), threading.Event()
        self._lacks_rosapi = False

    def __enter__(self) -> Self:
        import roslibpy

        self._ros = ros = roslibpy.Ros(self.address.url)
        ros.factory.initialDelay = ros.factory.delay = 0.2
        ros.factory.maxDelay = 1.0
        ros.on("ready", self._on_ready)
        ros.on("close", self._on_close)
        ros.factory.manager.run()
        ros.call_later(0, self._poll_topics)
        ros.call_later(0, lambda: ros.factory.on_ready(self._on_first_connection))
        deadline_s = time.monotonic() + _FIRST_CONNECTION_S
        while not (ros.is_connected or self._stop.wait(0.02)):
            if time.monotonic() > deadline_s:
                self.__exit__()
                raise PolecastError(
                    f"no rosbridge answered at {self.address.url} in {_FIRST_CONNECTION_S:.0f} s. "
                    "Start it, or check --connect."
                )
        return self

    def __exit__(self, *_: object) -> None:
        """Close the connection, and receive the messages that are still in transit."""
        self._closed.set()
        self._ros.call_later(0, self._ros.factory.stopTrying)
        if self._connected.is_set():
            self._ros.factory.on_ready(lambda protocol: protocol.send_close())
        deadline_s = time.monotonic() + 5
        while self._connected.is_set() and time.monotonic() < deadline_s:
            time.sleep(0.02)

    def _on_first_connection(self, protocol: Any) -> None:
        """Handle a connection that opened before the `ready` listener was registered."""
        if not self._connected.is_set() and not self._closed.is_set():
            self._on_ready(protocol)

    def _on_ready(self, protocol: Any) -> None:
        # ROS 2's bridge cuts messages over 10 MB into fragments, which roslibpy cannot join.
        protocol.register_message_handlers(
            "fragment", functools.partial(self._on_fragment, Reassembler())
        )
        self._subscribed.clear()
        self._connected.set()
        for topic, type_name in self._types.items():
            self._subscribe(topic, type_name)
        self._request_topics()

    def _on_close(self, _: Any) -> None:
        if self._connected.is_set() and not self._closed.is_set():
            log.warning("lost %s. Trying again until it is back.", self.address.url)
        self._connected.clear()

    def _poll_topics(self) -> None:
        if not self._closed.is_set():
            if self._connected.is_set():
                self._request_topics()
            self._ros.call_later(_POLL_EVERY_S, self._poll_topics)

    def _request_topics(self) -> None:
        self._ros.get_topics(self._on_topics, self._on_no_rosapi)

    def _on_topics(self, listing: Any) -> None:
        for topic, type_name in zip(listing["topics"], listing["types"], strict=False):
            if topic not in self._subscribed and self._wants(topic, type_name):
                self._subscribe(topic, type_name)

    def _on_no_rosapi(self, _: Any) -> None:
        if not self._named and not self._lacks_rosapi:
            log.warning("%s cannot list its topics. Name them with --topic.", self.address.url)
        self._lacks_rosapi = True
        for topic in self._named:  # again each time, as it fails until the topic exists
            self._subscribe(topic, "")

    def _subscribe(self, topic: str, type_name: str) -> None:
        if topic not in self._types:
            self._ros.on(topic, functools.partial(self._on_message, topic))
            self._tap.advertised(_SENDER, topic, type_name)
        self._types[topic] = type_name
        self._subscribed.add(topic)
        typed = {"type": type_name} if type_name else {}
        self._ros.send_on_ready({"op": "subscribe", "id": topic, "topic": topic, **typed})

    def _on_fragment(self, fragments: Reassembler, fragment: Any) -> None:
        try:
            with parsing("a fragment"):
                if (whole := fragments.add(fragment)) and whole["op"] == "publish":
                    self._on_message(whole["topic"], whole["msg"])
        except PolecastError as error:
            self._tap.refused(_SENDER, str(error))

    def _on_message(self, topic: str, message: Message) -> None:
        try:
            self._tap.published(_SENDER, topic, self._types.get(topic, ""), message)
        except PolecastError as error:
            self._tap.refused(_SENDER, str(error))
        while self._tap.is_full():
            time.sleep(0.002)
