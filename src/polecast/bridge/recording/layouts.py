"""Chooses one of the two topics on which AWSIM sends each LiDAR's clouds."""

import logging
from collections.abc import Collection

from polecast.bridge.recording.inbox import Event

log = logging.getLogger(__name__)
_SUFFIX = "_ex"
_MOST_HELD = 3


def _other_layout(topic: str) -> str:
    """Return the name of the topic that has the same clouds in the other layout."""
    return topic.removesuffix(_SUFFIX) if topic.endswith(_SUFFIX) else topic + _SUFFIX


class LayoutChooser:
    """Prefers the extended layout, which has the points' times, unless its topic stays silent."""

    def __init__(self, paired: Collection[str]) -> None:
        self.ignored: set[str] = set()
        self._paired = paired  # topics that the user has given boxes
        self._advertised: set[str] = set()
        self._held: dict[str, list[Event]] = {}
        self._noted: set[str] = set()

    def admit(self, event: Event) -> list[Event]:
        """Take a cloud or its advertisement, and return the events to record."""
        topic, other = event.topic, _other_layout(event.topic)
        self._advertised.add(topic)
        if topic in self.ignored:
            if topic not in self._noted:
                self._noted.add(topic)
                log.info("%s has the same clouds as %s, and is not recorded.", topic, other)
            return []
        if event.what == "advertised" or other in self.ignored:
            return [event]
        is_preferred = (topic in self._paired, len(topic)) > (other in self._paired, len(other))
        self._held.setdefault(topic, []).append(event)
        if not is_preferred and other in self._advertised and len(self._held[topic]) <= _MOST_HELD:
            return []
        return self._choose(topic)

    def finish(self) -> list[Event]:
        """Return the clouds that still wait for the preferred topic."""
        return [event for topic in list(self._held) for event in self._choose(topic)]

    def _choose(self, topic: str) -> list[Event]:
        self.ignored.add(_other_layout(topic))
        self._held.pop(_other_layout(topic), None)
        return self._held.pop(topic)
