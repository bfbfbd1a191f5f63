"""Holds the server's topics, services and clients, and relays messages between them."""

import functools
from dataclasses import dataclass, field
from typing import Any

from polecast.bridge.messages.common import Message, parsing, plain_type
from polecast.bridge.rosbridge import wire
from polecast.bridge.rosbridge.outbox import Outbox
from polecast.core.errors import PolecastError

MAX_NAMES = 10_000
STATUS_LEVELS = ("none", "error", "warning", "info")


@dataclass(eq=False)
class Client:
    number: int
    outbox: Outbox = field(default_factory=Outbox)
    level: str = "error"

    def send(self, operation: Message) -> None:
        self.outbox.reply(wire.to_json(operation))

    def status(self, level: str, text: str, id: Any = None) -> None:
        if STATUS_LEVELS.index(level) <= STATUS_LEVELS.index(self.level):
            known = {"id": id} if isinstance(id, str) else {}
            self.send({"op": "status", "level": level, "msg": text, **known})


@dataclass
class Topic:
    type: str
    publishers: set[Client | None] = field(default_factory=set)  # None is the server itself
    latches: bool = False
    latched: Message | None = None


class Graph:
    """The ROS graph as the server knows it. Only the server's thread may use it."""

    def __init__(self, ros: int = 1) -> None:
        self.ros = ros
        self.clients: set[Client] = set()
        self.topics: dict[str, Topic] = {}
        self.services: dict[str, tuple[Client, str]] = {}  # the provider and the type
        self.calls: dict[str, tuple[Client, Client, Message]] = {}  # provider, caller, the call
        self.parameters: dict[str, str] = {}
        self.clock_ns: int | None = None

    def topic(self, name: str, type_name: str | None) -> Topic:
        """The topic, made if it is new and its type is given. Its type never changes."""
        if name not in self.topics:
            if not type_name:
                raise PolecastError(f"the type of {name} is not known. Give one, or advertise it.")
            if len(self.topics) >= MAX_NAMES:
                raise PolecastError(f"there are {MAX_NAMES:,} topics already.")
            self.topics[name] = Topic(type_name)
        topic = self.topics[name]
        if type_name and plain_type(type_name) != plain_type(topic.type):
            raise PolecastError(f"{name} has the type {topic.type}, not {type_name}.")
        return topic

    def publish(self, name: str, message: Message, only: Client | None = None) -> None:
        """Offer a message to the topic's subscribers, encoding it once for each compression."""
        topic = self.topics[name]
        topic.latched = message if topic.latches else None

        @functools.cache
        def encoded(compression: str) -> bytes:
            with parsing(f"a message on {name}, to be sent as {compression},"):
                return wire.encode_publish(name, topic.type, message, compression, self.ros)

        for client in [only] if only else self.clients:
            try:
                client.outbox.offer(name, encoded)
            except PolecastError as error:
                client.status("error", str(error))

    def subscribers(self, name: str) -> list[Client]:
        return [client for client in self.clients if name in client.outbox.feeds]

    def prune(self, name: str) -> None:
        if name in self.topics and not self.topics[name].publishers and not self.subscribers(name):
            del self.topics[name]

    def respond(self, caller: Client, call: Message, values: Any, *, result: bool) -> None:
        response = {"op": "service_response", "service": call["service"], "values": values}
        caller.send({**response, "result": result, **({"id": call["id"]} if "id" in call else {})})

    def remove(self, client: Client) -> None:
        self.clients.discard(client)
        for name, topic in list(self.topics.items()):
            topic.publishers.discard(client)
            self.prune(name)
        self.services = {name: s for name, s in self.services.items() if s[0] is not client}
        for id, (provider, caller, call) in list(self.calls.items()):
            if client in (provider, caller):
                del self.calls[id]
                self.respond(caller, call, "the service's provider has left", result=False)
