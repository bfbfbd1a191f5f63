"""Replaces Isaac Sim's class numbers by the names that it sends on another topic."""

import os
from dataclasses import replace

import numpy as np

from polecast.core.classes import class_of
from polecast.core.geometry.boxes import Boxes

_HISTORY, _MOST_TOPICS, _MOST_NAMES = 600, 512, 10_000


class ClassNames:
    """Holds the recent names of each `semantic_labels` topic."""

    def __init__(self) -> None:
        self._latest: dict[str, dict[str, str]] = {}
        self._by_stamp: dict[str, dict[int, dict[str, str]]] = {}

    def add(self, topic: str, stamp_ns: int, names: dict[str, str]) -> None:
        """Take one message, which may name only the classes that are in view."""
        if topic not in self._latest and len(self._latest) >= _MOST_TOPICS:
            return
        latest, history = self._latest.setdefault(topic, {}), self._by_stamp.setdefault(topic, {})
        if len(latest) < _MOST_NAMES:
            latest.update(names)
        history[stamp_ns] = names
        if len(history) > _HISTORY:
            del history[next(iter(history))]

    def at(self, boxes_topic: str, stamp_ns: int) -> dict[str, str]:
        """Return the names for a message of boxes, from the topic in the nearest namespace."""

        def nearness(topic: str) -> tuple[int, int]:
            shared = os.path.commonpath([topic, boxes_topic])
            return len(shared), -len(topic)

        if not self._latest:
            return {}
        topic = max(self._latest, key=nearness)
        return self._latest[topic] | self._by_stamp[topic].get(stamp_ns, {})


def with_names(boxes: Boxes, names: dict[str, str]) -> Boxes:
    """Classify the boxes whose `source_class` is a number that has a name."""
    named = np.array([names.get(number, "") for number in boxes.source_class.tolist()], dtype=str)
    classes = np.array([class_of(name) for name in named.tolist()], dtype=str)
    sources = np.where((classes == "other") & (named != "other"), named, "")
    return replace(
        boxes,
        class_name=np.where(named == "", boxes.class_name, classes),
        source_class=np.where(named == "", boxes.source_class, sources),
    )
