"""Finds the advertised topics that a rosbridge server drops, which it only tells its own log."""

from collections.abc import Callable, Mapping
from typing import Any

from polecast.bridge.messages.common import plain_type
from polecast.bridge.rosbridge.rosapi import NODE


def find_refusals(
    call: Callable[..., Any], types: Mapping[str, str], url: str
) -> dict[str, str] | None:
    """Ask rosapi which topics the server did not accept.

    Args:
        call: A function that calls a service, and returns its values, or None if it fails.
        types: The type with which each topic was advertised.
        url: The server's address, for the warnings.

    Returns:
        A warning with the fix for each such topic, or None if the server has no rosapi.
    """
    listing = call("/rosapi/topics")
    if not isinstance(listing, dict):
        return None
    listed = dict(zip(listing.get("topics", ()), listing.get("types", ()), strict=False))
    nodes = {t: _field(call("/rosapi/publishers", topic=t), "publishers") for t in types}
    if [NODE] in nodes.values():
        return {}  # polecast's server takes any type, and sends a status for what it refuses
    now = _field(call("/rosapi/get_time"), "time")
    server_ros = (1 if "secs" in now else 2) if isinstance(now, dict) else None
    refusals = {}
    for topic, type_name in types.items():
        drops = f"{url} drops every message on {topic}"
        other = listed.get(topic, "")  # a subscriber that takes any type gives it no type
        if server_ros not in (None, 2 if "/msg/" in type_name else 1):
            refusals[topic] = (
                f"{url} runs ROS {server_ros}, and drops the messages of the other ROS version. "
                f"Give --ros {server_ros}."
            )
        elif "/" in other and plain_type(other) != plain_type(type_name):
            refusals[topic] = (
                f"{drops}, which has the type {other} there, and not {type_name}. Stop "
                "the nodes that use this topic, and restart ROS."
            )
        elif topic not in listed or nodes[topic] == []:  # a subscriber alone gets a topic listed
            refusals[topic] = (
                f"{drops}, as it did not accept the type {type_name}. Install the ROS package "
                f"{type_name.split('/')[0]} and source it before you start the bridge, or check "
                "the bridge's topics_glob."
            )
    return refusals


def _field(values: Any, name: str) -> Any:
    return values.get(name) if isinstance(values, dict) else None
