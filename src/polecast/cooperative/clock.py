"""Agents on a simulated clock, so that a study comes out the same every time."""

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
from polecast.cooperative.trial import Trial, listening
from polecast.perception.detector import Detector

# How far into its work on a frame an agent has something to send, and looks into its bank.
_SENDS_AT = {"early": 0.0, "late": 1.0}
_FEATURES_AT = 0.7


class Replay:
    """An agent works on one frame at a time, and then takes the newest that has come."""

    def __init__(self, trial: Trial, detector: Detector, on_vehicle: dict[str, bool]) -> None:
        self._trial, self._senders = trial, listening(trial.mode, on_vehicle)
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
        self._places_m: dict[str, np.ndarray] = {}
        trial.found = {name: {} for name in self._senders}

    def step(self, scans: Mapping[str, AgentCloud]) -> None:
        """The frames of one instant. Offline, they count as simultaneous."""
        own = [scan for name, scan in scans.items() if name in self._agents]
        first_ns = min(scan.stamp_ns for scan in scans.values())
        for scan in own:
            self._at(
                scan.stamp_ns if self._trial.link else first_ns, 0, partial(self._on_scan, scan)
            )
        self._run_until(max(scan.stamp_ns for scan in scans.values()))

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

    def _on_scan(self, scan: AgentCloud, now_ns: int) -> None:
        self._waiting[scan.name], self._places_m[scan.name] = scan, scan.world_from_aligned[:3, 3]
        if scan.name not in self._busy:
            self._begin(scan.name, now_ns)

    def _begin(self, name: str, now_ns: int) -> None:
        self._busy.discard(name)
        if scan := self._waiting.pop(name, None):
            self._busy.add(name)
            work_ns = self._trial.compute_s * 1e9
            ready_ns = now_ns + work_ns * _SENDS_AT.get(self._trial.settings.fusion, _FEATURES_AT)
            self._trial.ready_ns[name, scan.stamp_ns] = now_ns + round(work_ns)
            self._at(ready_ns, 1, partial(self._send, scan))
            self._at(ready_ns, 3, partial(self._perceive, scan))
            self._at(now_ns + work_ns, 4, partial(self._begin, name))

    def _send(self, scan: AgentCloud, now_ns: int) -> None:
        trial = self._trial
        receivers = [name for name, own in self._senders.items() if scan.name in own]
        if not receivers or (sent := self._agents[scan.name].share(scan)) is None:
            return
        if (key := id(sent[1])) not in scan.kept:
            scan.kept[key] = size_bytes(sent[1], trial.settings.fusion), 0.0
        trial.note("message_bytes", size := scan.kept[key][0])
        for name in receivers:
            here_m = self._places_m[scan.name]
            apart_m = float(np.linalg.norm(self._places_m.get(name, here_m) - here_m))
            transit_s = (
                trial.link.transit_s(size, apart_m, scan.name, name, scan.stamp_ns)
                if trial.link
                else 0.0
            )
            if math.isfinite(transit_s):
                trial.note("latency_s", transit_s)
                self._at(now_ns + transit_s * 1e9, 2, partial(self._deliver, name, scan.name, sent))

    def _deliver(self, name: str, sender: str, sent: tuple[Message, Message], _: int) -> None:
        self._agents[name].receive(sender, sent[0], is_pose=True)
        self._agents[name].receive(sender, sent[1], is_pose=False)

    def _perceive(self, scan: AgentCloud, _: int) -> None:
        if scan.name in self._senders:
            self._trial.found[scan.name][scan.stamp_ns], ages_s = self._agents[scan.name].perceive(
                scan
            )
            self._trial.note("age_s", *ages_s)
