"""Keeps only the newest whole cloud of each topic, for a reader that must not fall behind."""

import logging
import threading
from collections import Counter
from collections.abc import Sequence

from polecast.bridge.messages.clouds import CLOUD_TYPE
from polecast.bridge.messages.common import Message, parsing
from polecast.bridge.profiles import Profile
from polecast.bridge.recording.inbox import Event, Inbox, Kind
from polecast.bridge.recording.layouts import LayoutChooser
from polecast.bridge.recording.sweeps import SweepJoiner

log = logging.getLogger(__name__)
_MOST_TOPICS, _MOST_WARNINGS = 64, 50


class NewestClouds(Inbox):
    """A `Tap` that takes clouds alone. Topics are served in turn."""

    def __init__(self, only_topics: Sequence[str], profile: Profile) -> None:
        super().__init__(only_topics, profile)
        self.arrived = Counter[str]()
        self.ros = 1  # the version that the last cloud's stamp had
        self.may_skip = profile.name != "carla"  # each of CARLA's messages is part of a sweep
        self._layouts = LayoutChooser(only_topics) if profile.name == "awsim" else None
        self._joiners: dict[str, tuple[SweepJoiner, int, int]] = {}  # with its epoch and stamp
        self._newest: dict[str, Event] = {}
        self._has_cloud = threading.Condition()
        self._warned: set[str] = set()

    def expected(self) -> set[str]:
        """Return the topics that have sent a cloud, and those that the user has named."""
        with self._has_cloud:
            ignored = self._layouts.ignored if self._layouts else set()
            return {*self.arrived, *self.named_topics} - ignored

    def take(self, wait_s: float) -> Event | None:
        """Return the newest cloud of the topic that has waited longest, or None if none comes."""
        with self._has_cloud:
            if not self._has_cloud.wait_for(lambda: self._newest, wait_s):
                return None
            return self._newest.pop(next(iter(self._newest)))

    def published(self, sender: int, topic: str, type_name: str, message: Message) -> None:
        # This comes first, as the reader may take the cloud at once.
        with parsing(f"a message on {topic}"):
            if "point_step" in message:
                self.ros = 1 if "secs" in message["header"]["stamp"] else 2
        super().published(sender, topic, type_name, message)

    def _kind(self, topic: str, type_name: str) -> Kind | None:
        return super()._kind(topic, type_name) if type_name == CLOUD_TYPE else None

    def _put(self, event: Event) -> None:
        if event.what in ("refused", "warning"):
            self.warn_once(f"{'dropped: ' * (event.what == 'refused')}{event.content}")
        elif event.what != "left":
            for admitted in self._layouts.admit(event) if self._layouts else [event]:
                for cloud in self._sweeps(admitted) if admitted.what == "cloud" else ():
                    self._keep(cloud)

    def _sweeps(self, event: Event) -> list[Event]:
        if self.may_skip:
            return [event]
        joiner, epoch, last_ns = self._joiners.get(event.topic) or (SweepJoiner(), 0, 0)
        epoch += event.stamp_ns < last_ns
        self._joiners[event.topic] = joiner, epoch, event.stamp_ns
        return [sweep for _, sweep in joiner.add(epoch, event)]

    def _keep(self, cloud: Event) -> None:
        if cloud.topic not in self.arrived and len(self.arrived) >= _MOST_TOPICS:
            self.warn_once(f"topics after the first {_MOST_TOPICS} are not used.")
            return
        with self._has_cloud:
            self.arrived[cloud.topic] += 1
            self._newest[cloud.topic] = cloud
            self._has_cloud.notify()

    def warn_once(self, text: str) -> None:
        if text not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(text)
            log.warning("%s", text)
