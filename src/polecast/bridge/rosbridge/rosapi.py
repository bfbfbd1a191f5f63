"""Implements the `/rosapi` services, by which clients discover topics and types."""

import time
from collections.abc import Callable
from typing import Any

from polecast.bridge.messages import definitions
from polecast.bridge.messages.common import Message, plain_topic, plain_type, time_message
from polecast.bridge.rosbridge.graph import MAX_NAMES, Graph

NODE = "/polecast"


def _types(graph: Graph) -> Message:
    return {"topics": list(graph.topics), "types": [topic.type for topic in graph.topics.values()]}


def _raw_types(graph: Graph) -> Message:
    texts = [definitions.definition_text(topic.type, graph.ros) for topic in graph.topics.values()]
    return {**_types(graph), "typedefs_full_text": texts}


def _topic_type(graph: Graph, topic: str) -> Message:
    found = graph.topics.get(plain_topic(topic))
    return {"type": found.type if found else ""}


def _details(graph: Graph, type: str) -> Message:
    typedefs, names = [], [plain_type(type)]
    for name in names:  # grows as the types of fields turn up
        fields = definitions.fields_of(name, graph.ros)
        if fields is None:
            raise ValueError(f"the definition of {name} is not known here")
        names += [
            k for k in dict.fromkeys(kind for _, kind, _ in fields) if "/" in k and k not in names
        ]
        columns = [[field[k] for field in fields] for k in range(3)]
        if graph.ros == 1 and name.startswith("builtin_interfaces"):
            columns[0] = ["secs", "nsecs"]
        typedef = dict(zip(("fieldnames", "fieldtypes", "fieldarraylen"), columns, strict=True))
        typedefs.append(
            {
                "type": name,
                **typedef,
                "examples": [""] * len(fields),
                "constnames": [],
                "constvalues": [],
            }
        )
    return {"typedefs": typedefs}


def _set_parameter(graph: Graph, name: str, value: str) -> Message:
    if len(graph.parameters) >= MAX_NAMES or len(value) > 100_000:
        raise ValueError("too many or too long parameters")
    graph.parameters[plain_topic(name)] = value
    return {}


def _delete_parameter(graph: Graph, name: str) -> Message:
    graph.parameters.pop(plain_topic(name), None)
    return {}


def _node_details(graph: Graph, node: str) -> Message:
    return {
        "subscribing": [name for name in graph.topics if graph.subscribers(name)],
        "publishing": [name for name, topic in graph.topics.items() if topic.publishers],
        "services": [*SERVICES, *graph.services],
    }


def _nodes_on(role: str, graph: Graph, topic: str) -> list[str]:
    return [NODE] if plain_topic(topic) in _node_details(graph, NODE)[role] else []


_CALLS: dict[str, Callable[..., Message]] = {
    "topics": _types,
    "topics_and_raw_types": _raw_types,
    "topic_type": _topic_type,
    "topics_for_type": lambda g, type: {
        "topics": [n for n, t in g.topics.items() if plain_type(t.type) == plain_type(type)]
    },
    "message_details": _details,
    "publishers": lambda g, topic: {"publishers": _nodes_on("publishing", g, topic)},
    "subscribers": lambda g, topic: {"subscribers": _nodes_on("subscribing", g, topic)},
    "services": lambda g: {"services": [*SERVICES, *g.services]},
    "service_type": lambda g, service: {
        "type": g.services.get(plain_topic(service), (None, ""))[1]
    },
    "services_for_type": lambda g, type: {
        "services": [n for n, (_, t) in g.services.items() if plain_type(t) == plain_type(type)]
    },
    "nodes": lambda g: {"nodes": [NODE]},
    "node_details": _node_details,
    "action_servers": lambda g: {"action_servers": []},
    "get_param": lambda g, name, default="", default_value="": {
        "value": g.parameters.get(plain_topic(name), default or default_value or "null")
    },
    "set_param": _set_parameter,
    "has_param": lambda g, name: {"exists": plain_topic(name) in g.parameters},
    "delete_param": _delete_parameter,
    "get_param_names": lambda g: {"names": list(g.parameters)},
    "get_time": lambda g: {
        "time": time_message(time.time_ns() if g.clock_ns is None else g.clock_ns, g.ros)
    },
    "get_ros_version": lambda g: {"version": g.ros, "distro": "noetic" if g.ros == 1 else "humble"},
}
SERVICES: dict[str, Callable[..., Message]] = {
    f"/rosapi/{name}": call for name, call in _CALLS.items()
}


def call(graph: Graph, service: str, arguments: Any) -> Message:
    """Arguments come by name, or as a list in the order of the request's fields."""
    if isinstance(arguments, list):
        return SERVICES[service](graph, *arguments)
    return SERVICES[service](graph, **(arguments or {}))
