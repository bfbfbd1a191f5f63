"""Defines a trial: one combination of mode, fusion strategy and timing, with its results."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polecast.cooperative.agent import AgentSettings
from polecast.cooperative.link import Link
from polecast.core.geometry.boxes import Boxes

# Whether the receivers and the senders are on vehicles.
MODES = {"i2i": (False, False), "v2i": (True, False), "v2v": (True, True)}


def senders_by_receiver(mode: str, on_vehicle: dict[str, bool]) -> dict[str, list[str]]:
    """Return the senders of each agent that is scored in this mode."""
    receiving, sending = MODES[mode]
    candidates = {
        name: [other for other, kind in on_vehicle.items() if kind == sending and other != name]
        for name, is_on_vehicle in on_vehicle.items()
        if is_on_vehicle == receiving
    }
    return {name: senders for name, senders in candidates.items() if senders}


@dataclass(eq=False)
class Trial:
    """The settings of one trial, and the results that are filled in as it runs."""

    mode: str
    timing: str  # offline, online, or delayed: a point on the curve of accuracy against delay
    settings: AgentSettings
    link: Link | None  # None is offline: every message is there at once
    compute_s: float = 0.0
    is_live: bool = False

    detections: dict[str, dict[int, Boxes]] = field(default_factory=dict)  # by agent and stamp
    ready_ns: dict[tuple[str, int], int] = field(default_factory=dict)  # when each was finished
    died: list[str] = field(default_factory=list)
    seconds: Counter[str] = field(default_factory=Counter)  # by step, over the scored agents
    # Lists of message_bytes, latency_s, round_trip_s and age_s.
    samples: dict[str, list[float]] = field(default_factory=dict)

    def add_samples(self, what: str, *values: float) -> None:
        self.samples.setdefault(what, []).extend(values)

    def mean(self, what: str) -> Any:
        return np.mean(self.samples[what]) if self.samples.get(what) else np.nan
