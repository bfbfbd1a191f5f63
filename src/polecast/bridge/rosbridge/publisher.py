"""Publishes to a rosbridge server as LGSVL does, and reconnects after a lost connection."""

import contextlib
import logging
import threading
import time
from collections.abc import Mapping

from websockets.exceptions import WebSocketException
from websockets.sync.client import ClientConnection

from polecast.bridge.messages.common import Message
from polecast.bridge.rosbridge import wire
from polecast.bridge.rosbridge.sockets import open_socket
from polecast.core.errors import PolecastError
from polecast.core.running.address import Address

log = logging.getLogger(__name__)
_RETRY_S = 0.5
_GIVE_UP_S = 15.0


class Publisher:
    def __init__(
        self, address: Address, types: Mapping[str, str], binary_frames: bool, stop: threading.Event
    ) -> None:
        self._address, self._types, self._binary, self._stop = address, types, binary_frames, stop
        self._socket: ClientConnection | None = None

    def publish(self, topic: str, message: Message) -> None:
        data = wire.to_json({"op": "publish", "topic": topic, "msg": message})
        deadline_s = time.monotonic() + _GIVE_UP_S
        while not self._stop.is_set():
            try:
                self._socket = self._socket or self._connect()
                self._socket.send(data, text=not self._binary)
                return
            except (OSError, WebSocketException) as error:
                if self._socket:
                    log.warning("lost %s. Trying again.", self._address.url)
                    deadline_s = time.monotonic() + _GIVE_UP_S
                self.close()
                if time.monotonic() > deadline_s:
                    raise PolecastError(
                        f"no rosbridge answered at {self._address.url} in {_GIVE_UP_S:.0f} s "
                        f"({error}). Start it, or check --connect."
                    ) from None
                self._stop.wait(_RETRY_S)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None

    def _connect(self) -> ClientConnection:
        socket = open_socket(self._address, close_wait_s=60)
        threading.Thread(target=_report_errors, args=[socket], daemon=True).start()
        for topic, type_name in self._types.items():
            socket.send(
                wire.to_json({"op": "advertise", "topic": topic, "type": type_name}), text=True
            )
        return socket


def _report_errors(socket: ClientConnection) -> None:
    reported: set[str] = set()
    with contextlib.suppress(WebSocketException, PolecastError):
        while True:
            operation = wire.decode(socket.recv(decode=False))
            text = str(operation.get("msg"))
            if operation["op"] == "status" and text not in reported and len(reported) < 20:
                reported.add(text)
                log.warning("the rosbridge says: %s", text)
