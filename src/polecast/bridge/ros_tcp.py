"""The endpoint for Unity's ROS-TCP-Connector 0.7, which needs no ROS.

Each packet is a destination and a body, each after its length. A destination is a topic, or a
command that starts with two underscores and has JSON as its body.
"""

import contextlib
import itertools
import logging
import select
import socket
import socketserver
import struct
import threading
import time
from collections.abc import Callable
from typing import Any, Self

import orjson

from polecast.bridge.messages import definitions
from polecast.bridge.messages.common import Message, parsing, plain_topic
from polecast.bridge.rosbridge import wire
from polecast.bridge.rosbridge.graph import MAX_NAMES
from polecast.bridge.rosbridge.session import LONGEST_NAME, Tap, read_text
from polecast.core.errors import PolecastError
from polecast.core.running.address import Address

log = logging.getLogger(__name__)
DEFAULT_PORT = 10000
_VERSION = "v0.7.0"
_LENGTH = struct.Struct("<I")
_CDR_HEADER = b"\0\1\0\0"
_HANDSHAKE_WAIT_S = 0.3
_CLOSE_WAIT_S = 3.0
_POLL_S = 0.05
_CHUNK_BYTES = 2**20
_MOST_ERRORS = 50
# A recorder has no messages for Unity, and calls none of its services.
_IGNORED = ("__subscribe", "__ros_service", "__unity_service", "__remove_")


class TcpEndpoint:
    """Hands what Unity publishes to `tap`, inside a `with` block.

    Only the topics for which `wants(topic, type)` is true are decoded.
    """

    def __init__(self, address: Address, tap: Tap, wants: Callable[[str, str], bool]) -> None:
        self.address, self.tap, self.wants = address, tap, wants
        self.tap_lock = threading.Lock()  # each connection has its own thread
        self.closing_s: float | None = None
        self._numbers = itertools.count(1)

    def __enter__(self) -> Self:
        endpoint = self

        class Listener(socketserver.ThreadingTCPServer):
            address_family = socket.AF_INET6 if ":" in endpoint.address.host else socket.AF_INET
            allow_reuse_address = True
            request_queue_size = 100

            def finish_request(self, request: Any, client_address: Any) -> None:
                _Connection(endpoint, request, next(endpoint._numbers)).run()

        try:
            self._listener = Listener(self.address[:2], socketserver.BaseRequestHandler)
        except OSError as error:
            raise PolecastError(
                f"cannot listen on {self.address.url}: {error.strerror}. Choose another with "
                "--listen-tcp."
            ) from None
        self.address = self.address._replace(port=self._listener.server_address[1])
        threading.Thread(target=self._listener.serve_forever, args=[_POLL_S], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        """Close the connections, after handling all that they have delivered."""
        self._listener.shutdown()
        self.closing_s = time.monotonic()
        self._listener.server_close()


class _Connection:
    def __init__(self, endpoint: TcpEndpoint, client: socket.socket, number: int) -> None:
        self._endpoint, self._socket, self._number = endpoint, client, number
        self._types: dict[str, str] = {}
        self._ros: int | None = None
        self._handshake_due_s: float | None = time.monotonic() + _HANDSHAKE_WAIT_S
        self._is_next_a_service = self._is_in_packet = False
        self._errors: set[str] = set()
        client.settimeout(_CLOSE_WAIT_S)  # for sending; a client that reads nothing holds nobody

    def run(self) -> None:
        tap = self._endpoint.tap
        try:
            while True:
                self._read_packet()
                while tap.is_full():
                    time.sleep(0.002)
        except (EOFError, OSError):
            if self._is_in_packet and self._endpoint.closing_s is None:
                self._refuse("a connection ended in the middle of a message.")
        except PolecastError as error:  # the start of the next packet cannot be found again
            self._refuse(str(error))
        finally:
            with self._endpoint.tap_lock:
                tap.left(self._number)

    def _read_packet(self) -> None:
        (length,) = _LENGTH.unpack(self._read(_LENGTH.size))
        if length > LONGEST_NAME:
            raise PolecastError(
                "a client does not speak ROS-TCP, so its connection was closed. For a rosbridge "
                "client, use --listen."
            )
        self._is_in_packet = True
        destination = self._read(length)
        (size,) = _LENGTH.unpack(self._read(_LENGTH.size))
        is_too_large = size > wire.MAX_MESSAGE_BYTES
        body = self._read(size, keep=not is_too_large)
        self._is_in_packet = False
        if not destination:  # a keepalive
            return
        # Unity never states its ROS version, but it ends its strings with a NUL only for ROS 2.
        if destination.endswith(b"\0"):
            self._ros = self._ros or 2
        self._shake_hands()
        name = destination.rstrip(b"\0").decode(errors="replace")
        is_service, self._is_next_a_service = self._is_next_a_service, False
        try:
            if is_too_large:
                raise wire.too_large()
            if is_service:
                self._tell(f"polecast only records, so the service {name} will not answer.")
            elif name.startswith("__"):
                with parsing(f"the command {name[:50]!r}"):
                    self._command(name, orjson.loads(body.rstrip(b"\0") or b"{}"))
            else:
                self._publish(plain_topic(name), body)
        except PolecastError as error:
            self._refuse(str(error))

    def _command(self, name: str, arguments: Message) -> None:
        if name == "__publish":
            topic = plain_topic(read_text(arguments, "topic"))
            if topic not in self._types and len(self._types) >= MAX_NAMES:
                raise ValueError("it is one topic too many")
            self._types[topic] = read_text(arguments, "message_name")
            with self._endpoint.tap_lock:
                self._endpoint.tap.advertised(self._number, topic, self._types[topic])
        elif name == "__topic_list":
            # Unity would add a second state for a topic that it spells with no leading slash.
            self._send(name, {"topics": [], "types": []})
        elif name in ("__request", "__response"):
            self._is_next_a_service = True
        elif not name.startswith(_IGNORED):
            raise ValueError(f"ROS-TCP-Connector {_VERSION} has no such command")

    def _publish(self, topic: str, body: bytes) -> None:
        if topic not in self._types:
            raise PolecastError(
                f"{topic[:100]!r} has no type. In Unity, call RegisterPublisher before Publish."
            )
        with self._endpoint.tap_lock:
            if self._endpoint.wants(topic, type_name := self._types[topic]):
                message = self._decode(topic, type_name, body)
                self._endpoint.tap.published(self._number, topic, type_name, message)

    def _decode(self, topic: str, type_name: str, body: bytes) -> Message:
        # A ROS 1 header whose sequence number is 256 also starts as CDR does.
        versions = [1] if not body.startswith(_CDR_HEADER) else [1, 2] if self._ros == 1 else [2, 1]
        for ros in versions:
            with contextlib.suppress(Exception):  # rosbags raises whatever the bytes lead it to
                message = definitions.deserialize(body, type_name, ros)
                self._ros = ros
                return message
        raise PolecastError(
            f"a message on {topic} does not fit the definition of {type_name}. Generate Unity's "
            "message classes from that package for ROS 1 Noetic or ROS 2 Humble."
        )

    def _read(self, size: int, *, keep: bool = True) -> bytes:
        """Read exactly `size` bytes. While the endpoint closes, read only what has arrived."""
        parts = []
        while size:
            is_ready = select.select([self._socket], [], [], _POLL_S)[0]
            now_s, closing_s = time.monotonic(), self._endpoint.closing_s
            if closing_s is not None and (not is_ready or now_s > closing_s + _CLOSE_WAIT_S):
                raise EOFError
            if self._handshake_due_s is not None and now_s > self._handshake_due_s:
                self._shake_hands()
            if is_ready:
                if not (part := self._socket.recv(min(size, _CHUNK_BYTES))):
                    raise EOFError
                size -= len(part)
                parts += [part] * keep
        return b"".join(parts)

    def _shake_hands(self) -> None:
        """Name Unity's own ROS version, which it shows at once. Any other makes it log an error."""
        if self._handshake_due_s is not None:
            self._handshake_due_s = None
            metadata = orjson.dumps({"protocol": f"ROS{self._ros or 1}"}).decode()
            self._send("__handshake", {"version": _VERSION, "metadata": metadata})

    def _refuse(self, problem: str) -> None:
        with self._endpoint.tap_lock:
            self._endpoint.tap.refused(self._number, problem)
        self._tell(f"polecast dropped a message: {problem}")

    def _tell(self, text: str) -> None:
        """Show an error in Unity's console, once."""
        if text not in self._errors and len(self._errors) < _MOST_ERRORS:
            self._errors.add(text)
            self._shake_hands()
            self._send("__error", {"text": text.encode(errors="replace").decode()})

    def _send(self, command: str, arguments: Message) -> None:
        parts = (command.encode(), orjson.dumps(arguments))
        with contextlib.suppress(OSError):  # what the client has sent may still be waiting
            self._socket.sendall(b"".join(_LENGTH.pack(len(part)) + part for part in parts))
