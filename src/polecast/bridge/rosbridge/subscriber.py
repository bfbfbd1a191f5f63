"""Subscribes to an existing ROS 1 or ROS 2 rosbridge server."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Sequence
from typing import Self

from websockets.exceptions import WebSocketException
from websockets.sync.client import ClientConnection

from polecast.bridge.messages import images
from polecast.bridge.messages.clouds import CLOUD_TYPE
from polecast.bridge.messages.common import Message, parsing, plain_type
from polecast.bridge.messages.scene import TF_TYPE
from polecast.bridge.rosbridge import wire
from polecast.bridge.rosbridge.session import Tap
from polecast.bridge.rosbridge.sockets import open_socket
from polecast.core.errors import PolecastError
from polecast.core.running.address import Address

log = logging.getLogger(__name__)
_FIRST_CONNECTION_S = 15.0
_RETRY_S = 0.3
_CLOSE_WAIT_S = 5.0
_POLL_EVERY_S = 0.5
_FIRST_LISTING_S = 5.0
_FULL_WAIT_S = 0.002
_LONGEST_CATCH_UP_S = 0.1
_SENDER = 0
_TF_TOPICS = ("/tf_static", "/tf")
# These are ROS 1's names. ROS 2's bridge is asked for JSON, as its CBOR has not been tried.
_CBOR_TYPES = (CLOUD_TYPE, images.IMAGE_TYPE, images.COMPRESSED_TYPE)


class Subscriber:
    """Subscribes to each topic that `wants(topic, type)`, as it appears and after every drop.

    If the bridge has no `/rosapi` to list its topics, the `named` topics are subscribed to, with
    the TF and `camera_info` topics that are wanted. The tap then gets "" as a named topic's type.

    With `newest_only`, a cloud is dropped if a newer one on its topic arrives before the tap is
    ready for it. The tap is called on the subscriber's own thread.
    """

    def __init__(
        self,
        address: Address,
        tap: Tap,
        wants: Callable[[str, str], bool],
        named: Sequence[str],
        stop: threading.Event,
        *,
        newest_only: bool = False,
    ) -> None:
        self.address = address
        self._tap = tap
        self._wants = wants
        self._named = named
        self._stop = stop
        self._newest_only = newest_only
        self._socket: ClientConnection | None = None
        self._types: dict[str, str] = {}
        self._heard: set[str] = set()  # the topics that have sent on this connection
        self._clouds: set[str] = set()
        self._newest: dict[str, Message] = {}
        self._has_rosapi: bool | None = None
        self._connected, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        deadline_s = time.monotonic() + _FIRST_CONNECTION_S
        while not (self._connected.wait(0.02) or self._stop.is_set()):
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
        if socket := self._socket:
            socket.close()
            self._thread.join(_CLOSE_WAIT_S)

    def _run(self) -> None:
        while not self._closed.is_set():
            with contextlib.suppress(OSError, WebSocketException):
                # A server drops nothing until the sockets' buffers are full, so stale clouds must
                # be read ahead and dropped here.
                read_ahead = 256 if self._newest_only else 16
                socket = open_socket(
                    self.address, _CLOSE_WAIT_S, 4 * wire.MAX_MESSAGE_BYTES, read_ahead
                )
                with contextlib.closing(socket):
                    self._socket = socket
                    self._connected.set()
                    if not self._closed.is_set():
                        self._listen(socket)
            if self._socket and not self._closed.is_set():
                log.warning("lost %s. Trying again until it is back.", self.address.url)
            self._socket = None
            self._closed.wait(_RETRY_S)

    def _listen(self, socket: ClientConnection) -> None:
        self._heard.clear()
        self._newest.clear()
        for topic, type_name in self._types.items():
            self._subscribe(topic, type_name)
        fragments = wire.Reassembler()
        opened_s = poll_s = caught_up_s = time.monotonic()
        while True:
            if (now_s := time.monotonic()) >= poll_s:
                poll_s = now_s + _POLL_EVERY_S
                self._send({"op": "call_service", "id": "topics", "service": "/rosapi/topics"})
                if not self._has_rosapi and now_s > opened_s + _FIRST_LISTING_S:
                    self._subscribe_unlisted()
            try:
                data = socket.recv(_FULL_WAIT_S if self._newest else poll_s - now_s, decode=False)
            except TimeoutError:
                data = None
            if data is not None:
                self._guarded(self._receive, data, fragments)
            if data is None or not self._newest or now_s > caught_up_s + _LONGEST_CATCH_UP_S:
                while self._newest and not self._tap.is_full():
                    topic = next(iter(self._newest))
                    self._guarded(self._deliver, topic, self._newest.pop(topic))
                caught_up_s = time.monotonic()
            while not self._newest_only and self._tap.is_full():
                time.sleep(_FULL_WAIT_S)

    def _guarded(self, action: Callable[..., None], *arguments: object) -> None:
        try:
            with parsing(f"a message from {self.address.url}"):
                action(*arguments)
        except PolecastError as error:
            self._tap.refused(_SENDER, str(error))

    def _receive(self, data: bytes, fragments: wire.Reassembler) -> None:
        if len(data) > wire.MAX_MESSAGE_BYTES:
            raise wire.too_large()
        operation = wire.decode(data)
        if operation["op"] == "fragment":  # ROS 2's bridge cuts up messages over 10 MB
            operation = fragments.add(operation) or operation
        if operation["op"] == "publish" and operation["topic"] in self._types:
            self._on_message(operation["topic"], operation["msg"])
        elif operation["op"] == "service_response" and operation.get("result", True):
            self._on_listing(operation["values"])
        elif operation["op"] == "service_response":
            self._subscribe_unlisted()

    def _on_listing(self, listing: Message) -> None:
        self._has_rosapi = True
        listed = zip(listing["topics"], listing["types"], strict=False)
        # TF comes first, so that the first cloud finds its pose.
        for topic, type_name in sorted(listed, key=lambda pair: plain_type(pair[1]) != TF_TYPE):
            if self._types.get(topic) != type_name and self._wants(topic, type_name):
                self._subscribe(topic, type_name)

    def _subscribe_unlisted(self) -> None:
        if not self._named and self._has_rosapi is None:
            log.warning("%s cannot list its topics. Name them with --topic.", self.address.url)
        self._has_rosapi = False
        for topic in _TF_TOPICS if self._named else ():
            if topic not in self._types and self._wants(topic, TF_TYPE):
                # With a type, a subscription also works before its topic exists.
                self._subscribe(topic, TF_TYPE)
        for topic in self._named:
            if topic not in self._heard:  # again each time, as it fails until the topic exists
                self._subscribe(topic, self._types.get(topic, ""))

    def _subscribe_camera_info(self, image_topic: str) -> None:
        """Subscribe to `camera_info` in each namespace above an image."""
        namespace = image_topic
        while namespace:
            namespace = namespace.rpartition("/")[0]
            topic = f"{namespace}/camera_info"
            if topic not in self._types and self._wants(topic, images.CAMERA_INFO_TYPE):
                self._subscribe(topic, images.CAMERA_INFO_TYPE)

    def _subscribe(self, topic: str, type_name: str) -> None:
        if self._types.get(topic) != type_name:
            self._tap.advertised(_SENDER, topic, type_name)
        self._types[topic] = type_name
        options: Message = {"type": type_name} if type_name else {}
        if type_name in _CBOR_TYPES:
            # The server cannot fragment CBOR, and would lose what exceeds its max_message_size.
            options |= {"compression": "cbor", "fragment_size": 4 * wire.MAX_MESSAGE_BYTES}
        if plain_type(type_name) == CLOUD_TYPE:
            self._clouds.add(topic)
        if self._newest_only and topic in self._clouds:
            options["queue_length"] = 1
        self._send({"op": "subscribe", "id": topic, "topic": topic, **options})

    def _send(self, operation: Message) -> None:
        if self._socket and not self._closed.is_set():
            with contextlib.suppress(WebSocketException):  # what has arrived is still to be read
                self._socket.send(wire.to_json(operation), text=True)

    def _on_message(self, topic: str, message: Message) -> None:
        if topic not in self._heard:
            self._heard.add(topic)
            if not self._types[topic]:
                self._recognise(topic, message)
        if self._newest_only and topic in self._clouds:
            self._newest[topic] = message
        else:
            self._deliver(topic, message)

    def _recognise(self, topic: str, message: Message) -> None:
        """Act on the first message of a topic whose type is not known."""
        if "point_step" in message and self._newest_only:
            self._clouds.add(topic)
            self._subscribe(topic, "")
        elif "encoding" in message or "format" in message:
            self._subscribe_camera_info(topic)

    def _deliver(self, topic: str, message: Message) -> None:
        self._tap.published(_SENDER, topic, self._types[topic], message)
