"""Handles the rosbridge operations of one client."""

import uuid
from typing import Protocol

from polecast.bridge.messages.common import Message, parsing, plain_topic
from polecast.bridge.rosbridge import rosapi, wire
from polecast.bridge.rosbridge.graph import MAX_NAMES, STATUS_LEVELS, Client, Graph
from polecast.bridge.rosbridge.outbox import Feed, SubscriptionOptions
from polecast.core.errors import PolecastError
from polecast.core.names import suggest

LONGEST_NAME = 1000


class Tap(Protocol):
    """Observes what clients publish. `sender` is the number of the connection."""

    def advertised(self, sender: int, topic: str, type_name: str) -> None: ...
    def published(self, sender: int, topic: str, type_name: str, message: Message) -> None:
        """May raise `PolecastError`, which the sender gets as a status."""

    def refused(self, sender: int, problem: str) -> None: ...
    def left(self, sender: int) -> None: ...
    def is_full(self) -> bool:
        """While this is true, publishers are not read from, and TCP holds them back."""


class ClientSession:
    def __init__(self, graph: Graph, client: Client, tap: Tap | None) -> None:
        self._graph, self._client, self._tap = graph, client, tap
        self._fragments = wire.Reassembler()

    def receive(self, data: bytes | None) -> None:
        """Act on one message, or on None for one that was too large. Faults become a status."""
        operation: Message = {}
        try:
            if data is None:
                raise wire.too_large()
            operation = wire.decode(data)
            if operation["op"] == "fragment":
                with parsing("the fragment"):
                    whole = self._fragments.add(operation)
                if whole is None:
                    return
                operation = whole
            name = operation["op"]
            if name not in _OPERATIONS:
                raise PolecastError(f"unknown op '{name[:50]}'. {suggest(name[:50], _OPERATIONS)}")
            with parsing(f"the {name} operation"):
                _OPERATIONS[name](self, operation)
        except PolecastError as error:
            problem = str(error).encode(errors="replace").decode()
            self._client.status("error", problem, operation.get("id"))
            if self._tap:
                self._tap.refused(self._client.number, problem)

    def _advertise(self, operation: Message) -> None:
        name, type_name = _name(operation, "topic"), read_text(operation, "type")
        topic = self._graph.topic(name, type_name)
        topic.publishers.add(self._client)
        topic.latches |= bool(operation.get("latch"))
        if self._tap:
            self._tap.advertised(self._client.number, name, type_name)

    def _unadvertise(self, operation: Message) -> None:
        name = _name(operation, "topic")
        if (
            name not in self._graph.topics
            or self._client not in self._graph.topics[name].publishers
        ):
            self._client.status("warning", f"{name} was not advertised.", operation.get("id"))
            return
        self._graph.topics[name].publishers.remove(self._client)
        self._graph.prune(name)

    def _publish(self, operation: Message) -> None:
        name, message = _name(operation, "topic"), operation["msg"]
        if not isinstance(message, dict):
            raise ValueError("msg must be an object")
        topic = self._graph.topics.get(name)
        if self._tap:
            self._tap.published(self._client.number, name, topic.type if topic else "", message)
        if topic or not self._tap:  # a recorder takes even what was never advertised
            self._graph.topic(name, None).publishers.add(self._client)
            self._graph.publish(name, message)

    def _subscribe(self, operation: Message) -> None:
        name = _name(operation, "topic")
        throttle_ms, length, size = (
            max(int(operation.get(key) or 0), 0)
            for key in ("throttle_rate", "queue_length", "fragment_size")
        )
        compression = operation.get("compression") or "none"
        if compression not in wire.COMPRESSIONS:
            raise ValueError(f"compression must be one of {', '.join(wire.COMPRESSIONS)}")
        topic = self._graph.topic(
            name, read_text(operation, "type") if operation.get("type") else None
        )
        feed = self._client.outbox.feeds.setdefault(name, Feed())
        if len(feed.subscriptions) >= MAX_NAMES:
            raise ValueError("it is one subscription too many")
        is_new = not feed.subscriptions
        feed.subscriptions[str(operation.get("id"))] = SubscriptionOptions(
            throttle_ms / 1000, length, size, compression
        )
        if is_new and topic.latched is not None:
            self._graph.publish(name, topic.latched, only=self._client)

    def _unsubscribe(self, operation: Message) -> None:
        name, outbox = _name(operation, "topic"), self._client.outbox
        if name not in outbox.feeds:
            return
        outbox.feeds[name].subscriptions.pop(str(operation.get("id")), None)
        if operation.get("id") is None or not outbox.feeds[name].subscriptions:
            outbox.forget(name)
            self._graph.prune(name)

    def _advertise_service(self, operation: Message) -> None:
        if len(self._graph.services) >= MAX_NAMES:
            raise ValueError("it is one service too many")
        self._graph.services[_name(operation, "service")] = (
            self._client,
            read_text(operation, "type"),
        )

    def _unadvertise_service(self, operation: Message) -> None:
        name = _name(operation, "service")
        if self._graph.services.get(name, (None,))[0] is self._client:
            del self._graph.services[name]

    def _call_service(self, operation: Message) -> None:
        graph, name, arguments = self._graph, _name(operation, "service"), operation.get("args")
        call: Message = {key: operation[key] for key in ("service", "id") if key in operation}
        wire.to_json(call)  # what cannot be echoed is refused now, not when the response comes
        if name in graph.services and len(graph.calls) < MAX_NAMES:
            provider, id = graph.services[name][0], uuid.uuid4().hex
            provider.send(
                {"op": "call_service", "id": id, "service": name, "args": arguments or {}}
            )
            graph.calls[id] = (provider, self._client, call)
            return
        try:
            if name not in rosapi.SERVICES:
                raise PolecastError(f"the service {name} does not exist or is not answering.")
            with parsing(f"the call to {name}"):
                graph.respond(self._client, call, rosapi.call(graph, name, arguments), result=True)
        except PolecastError as error:
            graph.respond(self._client, call, str(error), result=False)

    def _service_response(self, operation: Message) -> None:
        if self._graph.calls.get(operation["id"], (None,))[0] is not self._client:
            raise ValueError("no call with its id is waiting")
        _, caller, call = self._graph.calls.pop(operation["id"])
        self._graph.respond(
            caller, call, operation.get("values"), result=bool(operation.get("result", True))
        )

    def _set_level(self, operation: Message) -> None:
        if operation["level"] not in STATUS_LEVELS:
            raise ValueError(f"level must be one of {', '.join(STATUS_LEVELS)}")
        self._client.level = operation["level"]


_OPERATIONS = {
    "advertise": ClientSession._advertise,
    "unadvertise": ClientSession._unadvertise,
    "publish": ClientSession._publish,
    "subscribe": ClientSession._subscribe,
    "unsubscribe": ClientSession._unsubscribe,
    "advertise_service": ClientSession._advertise_service,
    "unadvertise_service": ClientSession._unadvertise_service,
    "call_service": ClientSession._call_service,
    "service_response": ClientSession._service_response,
    "set_level": ClientSession._set_level,
}


def read_text(operation: Message, key: str) -> str:
    """Return a field that must be a name."""
    value = operation[key]
    if not isinstance(value, str) or not 0 < len(value) <= LONGEST_NAME or not value.isprintable():
        raise ValueError(f"{key} must be printable text of 1 to {LONGEST_NAME} characters")
    return value


def _name(operation: Message, key: str) -> str:
    return plain_topic(read_text(operation, key))
