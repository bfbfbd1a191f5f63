"""Learns a fixed sensor's background while its frames come."""

from collections import deque

import numpy as np

from polecast.perception.dataset_history import BACKGROUND_FRAMES, EARLIER_S, LONGEST_EARLIER_S
from polecast.perception.history import Snapshot

# The background takes a frame whenever the time so far has grown by this share. So it is spread
# over most of that time, until its frames are the longest step apart.
_GROWTH_SHARE = 0.15
_LONGEST_STEP_S = 8.0


class LiveHistory:
    """Gives each frame's points their history, from the frames before it."""

    def __init__(self) -> None:
        self._first_s: float | None = None
        self._background: deque[tuple[float, Snapshot]] = deque(maxlen=BACKGROUND_FRAMES)
        self._recent: deque[tuple[float, Snapshot]] = deque(maxlen=BACKGROUND_FRAMES)

    def step(self, snapshot: Snapshot, time_s: float) -> np.ndarray:
        """Return the frame's (P, HISTORY_COLUMNS) points, and remember the frame."""
        if self._first_s is None:
            self._first_s = time_s
        span_s = time_s - self._background[0][0] if self._background else 0.0
        background = [one for _, one in self._background]
        points = snapshot.with_history(background, span_s, self._earlier(time_s))

        self._recent.append((time_s, snapshot))
        step_s = min(_GROWTH_SHARE * (time_s - self._first_s), _LONGEST_STEP_S)
        if not self._background or time_s - self._background[-1][0] >= step_s:
            self._background.append((time_s, snapshot))
        return points

    def _earlier(self, time_s: float) -> Snapshot | None:
        """Return the newest frame that is old enough to show motion, or else the oldest."""
        while len(self._recent) > 1 and time_s - self._recent[1][0] >= EARLIER_S:
            self._recent.popleft()
        if not self._recent or time_s - self._recent[0][0] > LONGEST_EARLIER_S:
            return None
        return self._recent[0][1]
