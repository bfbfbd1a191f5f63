"""Reads and builds the JSON text in which Isaac Sim names its class numbers."""

import json

from polecast.bridge.messages.common import Message, read_header, time_message
from polecast.core.classes import CLASSES, find_class

SEMANTIC_LABELS_TYPE = "std_msgs/String"


def read_semantic_labels(message: Message) -> tuple[int, dict[str, str]]:
    """Return the stamp in nanoseconds, and the name of each class number."""
    try:
        entries = json.loads(message["data"])
    except RecursionError:
        raise ValueError("its JSON is nested too deeply") from None
    stamp = entries.pop("time_stamp", None)
    names = {}
    for number, entry in entries.items():
        if isinstance(entry, dict):
            entry = entry.get("class", next(iter(entry.values()), ""))
        text = str(entry)[:100]  # an object with several labels has them all, with commas
        names[number] = next((name for name in text.split(",") if find_class(name)), text)
    return read_header({"header": {"stamp": stamp}})[0] if stamp else 0, names


def semantic_labels_message(stamp_ns: int) -> Message:
    """Build the message that numbers polecast's classes."""
    names = {str(number): {"class": name} for number, name in enumerate(CLASSES)}
    return {"data": json.dumps({**names, "time_stamp": time_message(stamp_ns, 2)})}
