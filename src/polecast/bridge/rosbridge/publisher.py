"""Publishes to a rosbridge server, and makes sure that the server has handled each message.

rosbridge_suite queues its input without limit, empties that queue when a client closes, and
reports no error. It works in order, so its reply to a service call confirms all that came before.
"""

import contextlib
import itertools
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from websockets.exceptions import ConnectionClosedOK, WebSocketException

from polecast.bridge.messages.common import Message
from polecast.bridge.rosbridge import wire
from polecast.bridge.rosbridge.refusals import find_refusals
from polecast.bridge.rosbridge.sockets import open_socket
from polecast.core.errors import PolecastError
from polecast.core.running.address import Address

log = logging.getLogger(__name__)
_RETRY_S = 0.5
_GIVE_UP_S = 15.0
_FIRST_REPLY_S = 10.0
_LAST_REPLY_S = 60.0
_STOPPING_S = 5.0  # the wait for the last reply after Ctrl-C
_DISCOVERY_S = 2.0  # ROS 2 lists a new publisher after a delay
_CONFIRM_EVERY_S = 0.5
_MOST_UNCONFIRMED_BYTES = 8 * 2**20
_MOST_STATUSES = 20
_CONNECTION_ERRORS = (OSError, WebSocketException)


class Publisher:
    """Publishes over one connection, and repeats the unconfirmed messages after a reconnection."""

    def __init__(
        self, address: Address, types: Mapping[str, str], binary_frames: bool, stop: threading.Event
    ) -> None:
        self._address, self._types, self._binary, self._stop = address, types, binary_frames, stop
        self._connection: _Connection | None = None
        self._unconfirmed: deque[bytes] = deque()
        self._sent = 0  # of the unconfirmed messages, on this connection
        self._confirmation: tuple[str, int] | None = None  # the call's id, and the messages before
        self._requested_s = 0.0
        self._refusals: dict[str, str] | None = None
        self._warned: set[str] = set()

    def publish(self, topic: str, message: Message) -> None:
        """Send a message. This waits while the server is far behind."""
        self._unconfirmed.append(wire.to_json({"op": "publish", "topic": topic, "msg": message}))
        self._with_connection(self._keep_pace)
        if self._refusals and topic in self._refusals:
            self._warn_once(self._refusals[topic])

    def request_confirmation(self) -> None:
        """Ask now for the reply that `close` waits for, so that several can wait at once."""
        if self._connection and self._sent:
            with contextlib.suppress(*_CONNECTION_ERRORS):  # `close` meets the error again
                self._request(self._connection)

    def close(self) -> None:
        """Wait until the server has handled every message, and close the connection."""
        try:
            if self._unconfirmed:
                self._with_connection(self._flush, is_closing=True)
            if self._unconfirmed:
                log.warning("%s", self._loss())
        finally:
            self._unconfirmed.clear()
            self._disconnect()

    def _with_connection(
        self, action: Callable[["_Connection"], None], is_closing: bool = False
    ) -> None:
        """Send the waiting messages and run the action, on a new connection if need be."""
        deadline_s = time.monotonic() + _GIVE_UP_S
        while self._connection or not self._stop.is_set():
            was_connected = self._connection is not None
            try:
                connection = self._connection or self._connect()
                for data in list(itertools.islice(self._unconfirmed, self._sent, None)):
                    connection.socket.send(data, text=not self._binary)
                    self._sent += 1
                action(connection)
                return
            except _CONNECTION_ERRORS as error:
                self._disconnect()
                if is_closing and isinstance(error, ConnectionClosedOK):
                    return  # the server has finished, as a recorder does when it has its frames
                if was_connected:
                    log.warning(
                        "lost %s. Trying again, so the last messages may arrive twice.",
                        self._address.url,
                    )
                    deadline_s = time.monotonic() + _GIVE_UP_S
                if time.monotonic() > deadline_s:
                    loss = f" {self._loss()}" * (self._refusals is not None)
                    self._unconfirmed.clear()
                    raise PolecastError(
                        f"no rosbridge answered at {self._address.url} in {_GIVE_UP_S:.0f} s "
                        f"({error}). Start it, or check --connect.{loss}"
                    ) from None
                self._stop.wait(_RETRY_S)

    def _connect(self) -> "_Connection":
        self._connection = connection = _Connection(self._address)
        for topic, type_name in self._types.items():
            connection.send({"op": "advertise", "topic": topic, "type": type_name})

        def call(service: str, **arguments: Any) -> Any:
            id = connection.call(service, **arguments)
            reply = connection.reply(id, _FIRST_REPLY_S, self._stop, 0)
            return reply.get("values") if reply and reply.get("result", True) else None

        url, deadline_s = self._address.url, time.monotonic() + _DISCOVERY_S
        while (refusals := find_refusals(call, self._types, url)) and time.monotonic() < deadline_s:
            self._stop.wait(_RETRY_S)
        self._refusals = refusals or {}
        if refusals is None and not self._stop.is_set():
            self._warn_once(
                f"{url} has no rosapi, so it cannot say whether it knows the message types. If a "
                "topic does not arrive, read its log, and install the package of that type."
                if connection.has_replied
                else f"{url} answers no service call, so it cannot confirm that messages arrive."
            )
        return connection

    def _disconnect(self) -> None:
        if self._connection:
            if not self._connection.has_replied and not self._stop.is_set():
                self._connection.socket.close_timeout = _LAST_REPLY_S  # the only confirmation
            self._connection.socket.close()
        self._connection, self._sent, self._confirmation = None, 0, None

    def _keep_pace(self, connection: "_Connection") -> None:
        if not connection.has_replied:
            self._forget(self._sent)
            return
        self._take_confirmation(connection, 0, 0)
        if sum(map(len, self._unconfirmed)) > _MOST_UNCONFIRMED_BYTES:
            self._take_confirmation(connection, math.inf, 0)
        is_due = (
            time.monotonic() > self._requested_s + _CONFIRM_EVERY_S
            or sum(map(len, self._unconfirmed)) > _MOST_UNCONFIRMED_BYTES / 2
        )
        if self._sent and is_due and not self._confirmation:
            self._request(connection)

    def _flush(self, connection: "_Connection") -> None:
        if not self._confirmation or self._confirmation[1] < self._sent:
            self._request(connection)
        self._take_confirmation(connection, _LAST_REPLY_S, _STOPPING_S)

    def _request(self, connection: "_Connection") -> None:
        # Without rosapi the call fails, and that reply confirms just as well.
        self._confirmation = (connection.call("/rosapi/get_time"), self._sent)
        self._requested_s = time.monotonic()

    def _take_confirmation(
        self, connection: "_Connection", wait_s: float, stopping_s: float
    ) -> None:
        if self._confirmation:
            id, count = self._confirmation
            if connection.reply(id, wait_s, self._stop, stopping_s):
                self._forget(count)

    def _forget(self, count: int) -> None:
        for _ in range(count):
            self._unconfirmed.popleft()
        self._sent, self._confirmation = self._sent - count, None

    def _loss(self) -> str:
        count = len(self._unconfirmed)
        messages = "message" if count == 1 else f"{count} messages"
        return f"{self._address.url} did not confirm the last {messages}, which may be lost."

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("%s", text)


class _Connection:
    """A websocket with a thread that collects service replies and logs status messages."""

    def __init__(self, address: Address) -> None:
        # A listing of thousands of topics exceeds the usual size limit.
        self.socket = open_socket(
            address, close_wait_s=_STOPPING_S, max_bytes=wire.MAX_MESSAGE_BYTES
        )
        self.has_replied = False
        self._ids = (f"polecast:{k}" for k in itertools.count())
        self._replies: dict[str, Message] = {}
        self._error: Exception | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._read, daemon=True).start()

    def send(self, operation: Message) -> None:
        self.socket.send(wire.to_json(operation), text=True)

    def call(self, service: str, **arguments: Any) -> str:
        """Call a service, and return the id under which its reply will come."""
        id = next(self._ids)
        self.send({"op": "call_service", "id": id, "service": service, "args": arguments})
        return id

    def reply(
        self, id: str, wait_s: float, stop: threading.Event, stopping_s: float
    ) -> Message | None:
        """Wait for a reply for `wait_s`, but for no more than `stopping_s` once `stop` is set."""
        deadline_s = time.monotonic() + wait_s
        with self._changed:
            while id not in self._replies:
                if self._error:
                    raise self._error
                if stop.is_set():
                    deadline_s = min(deadline_s, time.monotonic() + stopping_s)
                if time.monotonic() >= deadline_s:
                    return None
                self._changed.wait(0.05)
            return self._replies.pop(id)

    def _read(self) -> None:
        statuses: set[str] = set()
        while not self._error:
            try:
                operation = wire.decode(self.socket.recv(decode=False))
            except PolecastError:
                continue
            except WebSocketException as error:
                self._error, operation = error, {"op": ""}
            text = str(operation.get("msg"))
            if operation["op"] == "status" and text not in statuses:
                if len(statuses) < _MOST_STATUSES:
                    statuses.add(text)
                    log.warning("the rosbridge says: %s", text)
                continue
            with self._changed:
                if operation["op"] == "service_response":
                    self._replies[str(operation.get("id"))], self.has_replied = operation, True
                self._changed.notify_all()
