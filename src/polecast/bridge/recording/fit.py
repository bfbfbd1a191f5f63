"""Detects boxes that do not fit their points, and finds the profile that would fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polecast.bridge.profiles import PROFILES, Profile

_FRAMES = 5
_MIN_POINTS = 8
_CLEARLY_BETTER = 1.25


class FitCheck:
    """Tries the first few labelled frames of a sensor under every distinct profile."""

    def __init__(self, current: Profile) -> None:
        self._current = current
        self._options = {"": current}
        flags = [(f"--profile {name}", profile) for name, profile in PROFILES.items()]
        # A simulator's own message types leave no doubt about its conventions.
        flags = [(f, p) for f, p in flags if not (p.sends_origins or current.sends_origins)]
        flags += [(f"{flag} --anchor centre", replace(p, anchor="centre")) for flag, p in flags]
        for flag, profile in flags:
            if _geometry(profile) not in map(_geometry, self._options.values()):
                self._options[flag] = profile
        self._counts: list[np.ndarray] = []

    @property
    def is_done(self) -> bool:
        return len(self._counts) >= _FRAMES

    def add(self, returns_under: Callable[[Profile], np.ndarray]) -> None:
        """`returns_under` gives each box's returns in one frame, as a profile would read it."""
        counts = [returns_under(profile) for profile in self._options.values()]
        if len({len(count) for count in counts}) == 1:
            self._counts.append(np.array(counts))

    def advice(self, boxes_frame: str, cloud_frame: str) -> str | None:
        """Return a warning for the user, or None if there is no sign of a wrong profile."""
        if not self._counts:
            return None
        counts = np.hstack(self._counts)
        best = counts.max(axis=0)
        # Every box has the same weight, so that a box which lands on a wall cannot decide.
        fits = (counts / np.maximum(best, 1))[:, best >= _MIN_POINTS].sum(axis=1)
        flag = list(self._options)[int(np.argmax(fits >= 0.97 * fits.max()))]
        if flag and fits.max() > _CLEARLY_BETTER * fits[0]:
            return (
                f"as {self._current.name}, the boxes do not fit their points: they hold "
                f"{counts[0].sum():,.0f}. "
                f"{flag} would fit, with {counts[list(self._options).index(flag)].sum():,.0f}."
            )
        # These simulators list every object in the town, most of which no LiDAR can see.
        if (counts[0] >= 3).mean() < (1e-9 if self._current.sends_origins else 0.05):
            flag = "--scenario" if self._current.sends_origins else "--sensors"
            return (
                f"the boxes hold hardly any points, under any profile. They are in the frame "
                f"'{boxes_frame}', and the clouds are in '{cloud_frame}'. If the ground-truth "
                f"sensor is mounted elsewhere, send TF or give {flag}; if the clocks differ, give "
                "--stamp-offset."
            )
        return None


def _geometry(profile: Profile) -> tuple[object, ...]:
    return profile.orientation, profile.anchor, profile.npc_size_is_whl, profile.unity_clouds
