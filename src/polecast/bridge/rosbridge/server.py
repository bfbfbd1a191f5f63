"""Runs a rosbridge server on a separate thread."""

import asyncio
import contextlib
import ipaddress
import itertools
import logging
import re
import threading
from collections.abc import Callable, Coroutine, Sequence
from http import HTTPStatus
from typing import Any, Self, TypeVar
from urllib.parse import urlsplit

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.http11 import Request, Response

from polecast.bridge.rosbridge import wire
from polecast.bridge.rosbridge.graph import Client, Graph
from polecast.bridge.rosbridge.session import ClientSession, Tap
from polecast.bridge.rosbridge.sockets import QUIET_LOG
from polecast.core.errors import PolecastError
from polecast.core.running.address import Address

T = TypeVar("T")
log = logging.getLogger(__name__)
_CLOSE_WAIT_S = 3
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


class Server:
    """A rosbridge server, which listens inside a `with` block."""

    def __init__(
        self,
        address: Address,
        *,
        tap: Tap | None = None,
        allow_origins: Sequence[str] = (),
        ros: int = 1,
    ) -> None:
        self.address, self.graph = address, Graph(ros)
        self._tap, self._numbers = tap, itertools.count(1)
        self._origins = {_plain_origin(origin) for origin in allow_origins}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        try:
            self._await(self._open())
        except OSError as error:
            self._end_thread()
            raise PolecastError(
                f"cannot listen on {self.address.url}: {error.strerror}. Choose another with "
                "--listen."
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        """Close the connections, after handling all that they have delivered."""
        self._await(self._close())
        self._end_thread()

    def call(self, function: Callable[[Graph], T]) -> T:
        """Run a function on the server's thread, which alone may touch the graph."""

        async def run() -> T:
            return function(self.graph)

        return self._await(run())

    def _await(self, coroutine: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()

    def _end_thread(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _open(self) -> None:
        self._server = await serve(
            self._handle,
            self.address.host,
            self.address.port,
            process_request=self._check_origin,
            compression=None,  # deflating a cloud takes longer than all else together
            max_size=(None, 4 * wire.MAX_MESSAGE_BYTES),  # a frame is held whole; messages are not
            max_queue=4,
            ping_timeout=120,
            close_timeout=_CLOSE_WAIT_S,
            logger=QUIET_LOG,
        )
        self.address = self.address._replace(port=next(iter(self._server.sockets)).getsockname()[1])

    async def _close(self) -> None:
        connections = list(self._server.connections)
        self._server.close()
        closed = asyncio.ensure_future(self._server.wait_closed())
        await asyncio.wait([closed], timeout=_CLOSE_WAIT_S)
        for connection in connections:  # a client that reads nothing never sees the close frame
            connection.transport.abort()
        await closed

    def _check_origin(self, connection: ServerConnection, request: Request) -> Response | None:
        """Refuse web pages that are not allowed. Programs send no origin, or the server's."""
        for origin in (text.lower() for text in request.headers.get_all("Origin")):
            if not (
                {_plain_origin(origin), "*"} & self._origins
                or _is_same_origin(origin, request.headers.get_all("Host"))
            ):
                log.warning("refused a web page from %r. Let it in with --allow-origin.", origin)
                return connection.respond(HTTPStatus.FORBIDDEN, "This origin is not allowed.\n")
        return None

    async def _handle(self, connection: ServerConnection) -> None:
        client = Client(next(self._numbers))
        self.graph.clients.add(client)
        session = ClientSession(self.graph, client, self._tap)

        async def pump() -> None:
            with contextlib.suppress(ConnectionClosed):
                await client.outbox.pump(lambda data, is_text: connection.send(data, text=is_text))

        sender = asyncio.create_task(pump())
        try:
            with contextlib.suppress(ConnectionClosed):
                while True:
                    session.receive(await _receive(connection))
                    await asyncio.sleep(0)  # a backlog from one client must not starve the rest
                    while self._tap and self._tap.is_full():
                        await asyncio.sleep(0.002)
        finally:
            sender.cancel()
            self.graph.remove(client)
            if client.outbox.dropped:
                log.warning("a subscriber was too slow for %d messages.", client.outbox.dropped)
            if self._tap:
                self._tap.left(client.number)


async def _receive(connection: ServerConnection) -> bytes | None:
    """The next message, or None for one that is too large, which is read and let go."""
    parts: list[bytes] = []
    size = 0
    async for part in connection.recv_streaming(decode=False):
        size += len(part)
        if size > wire.MAX_MESSAGE_BYTES:
            parts.clear()
        else:
            parts.append(part)
    return b"".join(parts) if size <= wire.MAX_MESSAGE_BYTES else None


def _plain_origin(text: str) -> str:
    """Spell a page's URL or origin as a browser sends it: with no path and no default port."""
    scheme, separator, rest = text.strip().lower().partition("://")
    host = re.split("[/?#]", rest)[0].removesuffix(_DEFAULT_PORTS.get(scheme, ""))
    return scheme + separator + host


def _is_same_origin(origin: str, hosts: list[str]) -> bool:
    """Return whether the origin is this server. DNS names are refused, to stop DNS rebinding."""
    try:
        parts = urlsplit(origin)
        return [parts.netloc] == hosts and (
            parts.hostname == "localhost" or bool(ipaddress.ip_address(parts.hostname or ""))
        )
    except ValueError:
        return False
