"""Runs agents in a discrete-event simulation, so that a study is reproducible."""

import heapq
import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from polecast.bridge.messages.common import Message
from polecast.cooperative.agent import Agent
from polecast.cooperative.agent_cloud import AgentCloud
from polecast.cooperative.messages import size_bytes
from polecast.cooperative.trial import Trial, senders_by_receiver
from polecast.perception.detector import Detector

# The fraction of a frame's computing time after which an agent sends, and reads its message bank.
_SENDS_AT = {"early": 0.0, "late": 1.0}
_FEATURES_AT = 0.7


class Replay:
    """Runs one trial. An agent processes one frame at a time, and then takes the newest."""

    def __init__(self, trial: Trial, detector: Detector, on_vehicle: dict[str, bool]) -> None:
        self._trial, self._senders = trial, senders_by_receiver(trial.mode, on_vehicle)
        names = dict.fromkeys([*self._senders, *itertools.chain(*self._senders.values())])
        self._agents = {
            name: Agent(
                detector,
                trial.settings,
                on_vehicle[name],
                {s: on_vehicle[s] for s in self._senders.get(name, ())},
            )
            for name in names
        }
        self._events: list[tuple[int, int, int, Callable[[int], None]]] = []
        self._order, self._busy = itertools.count(), set[str]()
        self._waiting: dict[str, AgentCloud] = {}
        self._positions_m: dict[str, np.ndarray] = {}
        trial.detections = {name: {} for name in self._senders}

    def step(self, agent_clouds: Mapping[str, AgentCloud]) -> None:
        """Process the frames of one instant. Offline, they count as simultaneous."""
        clouds = [cloud for name, cloud in agent_clouds.items() if name in self._agents]
        first_ns = min(cloud.stamp_ns for cloud in agent_clouds.values())
        for cloud in clouds:
            self._at(
                cloud.stamp_ns if self._trial.link else first_ns, 0, partial(self._on_cloud, cloud)
            )
        self._run_until(max(cloud.stamp_ns for cloud in agent_clouds.values()))

    def finish(self) -> None:
        self._run_until(math.inf)
        for name in self._senders:
            self._trial.seconds.update(self._agents[name].seconds)

    def _at(self, time_ns: float, rank: int, action: Callable[[int], None]) -> None:
        heapq.heappush(self._events, (round(time_ns), rank, next(self._order), action))

    def _run_until(self, time_ns: float) -> None:
        while self._events and self._events[0][0] <= time_ns:
            now_ns, _, _, action = heapq.heappop(self._events)
            action(now_ns)

    def _on_cloud(self, cloud: AgentCloud, now_ns: int) -> None:
        self._waiting[cloud.name], self._positions_m[cloud.name] = (
            cloud,
            cloud.world_from_aligned[:3, 3],
        )
        if cloud.name not in self._busy:
            self._begin(cloud.name, now_ns)

    def _begin(self, name: str, now_ns: int) -> None:
        self._busy.discard(name)
        if cloud := self._waiting.pop(name, None):
            self._busy.add(name)
            work_ns = self._trial.compute_s * 1e9
            ready_ns = now_ns + work_ns * _SENDS_AT.get(self._trial.settings.fusion, _FEATURES_AT)
            self._trial.ready_ns[name, cloud.stamp_ns] = now_ns + round(work_ns)
            self._at(ready_ns, 1, partial(self._send, cloud))
            self._at(ready_ns, 3, partial(self._perceive, cloud))
            self._at(now_ns + work_ns, 4, partial(self._begin, name))

    def _send(self, cloud: AgentCloud, now_ns: int) -> None:
        trial = self._trial
        receivers = [name for name, senders in self._senders.items() if cloud.name in senders]
        if not receivers or (sent := self._agents[cloud.name].share(cloud)) is None:
            return
        if (key := id(sent[1])) not in cloud.cache:
            cloud.cache[key] = size_bytes(sent[1], trial.settings.fusion), 0.0
        trial.add_samples("message_bytes", size := cloud.cache[key][0])
        for name in receivers:
            here_m = self._positions_m[cloud.name]
            apart_m = float(np.linalg.norm(self._positions_m.get(name, here_m) - here_m))
            transit_s = (
                trial.link.transit_s(size, apart_m, cloud.name, name, cloud.stamp_ns)
                if trial.link
                else 0.0
            )
            if math.isfinite(transit_s):
                trial.add_samples("latency_s", transit_s)
                self._at(
                    now_ns + transit_s * 1e9, 2, partial(self._deliver, name, cloud.name, sent)
                )

    def _deliver(self, name: str, sender: str, sent: tuple[Message, Message], _: int) -> None:
        self._agents[name].receive(sender, sent[0], is_pose=True)
        self._agents[name].receive(sender, sent[1], is_pose=False)

    def _perceive(self, cloud: AgentCloud, _: int) -> None:
        if cloud.name in self._senders:
            self._trial.detections[cloud.name][cloud.stamp_ns], ages_s = self._agents[
                cloud.name
            ].perceive(cloud)
            self._trial.add_samples("age_s", *ages_s)
