"""Sends JSON commands to LGSVL's API, one at a time, and reads the replies."""

import json
import threading
from typing import Any, Self

from websockets.exceptions import WebSocketException

from polecast.bridge.rosbridge.sockets import open_socket
from polecast.core.errors import PolecastError
from polecast.core.running.address import Address

TICK_S = 0.01


class StoppedError(Exception):
    """The user has asked to stop."""


class CommandError(PolecastError):
    """The simulator refused a command."""


class Simulator:
    """A connection to LGSVL's API. It is open inside a `with` block."""

    def __init__(self, address: Address, stop: threading.Event) -> None:
        self._address, self._stop = address, stop

    def __enter__(self) -> Self:
        try:
            self._socket = open_socket(self._address, close_wait_s=2)
        except (OSError, WebSocketException) as error:
            raise PolecastError(
                f"no simulator answered at {self._address.url} ({error}). "
                "Start an API-only simulation, or check --simulator."
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def command(self, command: str, /, **arguments: Any) -> Any:
        """Send a command and return its result. There is no timeout, as it may take minutes."""
        try:
            self._socket.send(json.dumps({"command": command, "arguments": arguments}))
            while not self._stop.is_set():
                try:
                    reply = json.loads(self._socket.recv(timeout=0.1))
                except TimeoutError:
                    continue
                if "error" in reply:
                    raise CommandError(f"the simulator refused {command}: {reply['error']}")
                return reply["result"]
        except WebSocketException:
            raise PolecastError(
                f"the simulator closed the connection at {command}. It takes one client at a time: "
                "close any other, and check that it is still running."
            ) from None
        except (ValueError, KeyError, TypeError):
            raise PolecastError(
                f"{self._address.url} is not LGSVL's API. Check --simulator."
            ) from None
        raise StoppedError

    def run(self, ticks: int) -> None:
        """Advance the simulation by a number of physics steps of `TICK_S` seconds."""
        # The simulator truncates the limit to whole ticks, and 0.29 / 0.01 is under 29.
        result = self.command("simulator/run", time_limit=(ticks + 0.5) * TICK_S, time_scale=None)
        while result is not None:  # it pauses at each event, such as a collision
            result = self.command("simulator/continue")
