"""Keeps the tree of TF frames, from which sensor poses are looked up."""

from collections import deque

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

_HISTORY = 1000
_MOST_FRAMES = 2000
_ROUNDING_NS = 1000
_STATIC_AFTER_NS = 10**9  # a transform that is not sent again within this time is static


class TransformTree:
    """Holds the recent history of each TF transform."""

    def __init__(self) -> None:
        self._links: dict[str, tuple[str, deque[tuple[int, np.ndarray]]]] = {}

    def __len__(self) -> int:
        return len(self._links)

    def add(self, stamp_ns: int, parent: str, child: str, parent_from_child: np.ndarray) -> None:
        if child not in self._links and len(self._links) >= _MOST_FRAMES:
            return
        if self._links.get(child, (None,))[0] != parent:
            self._links[child] = (parent, deque(maxlen=_HISTORY))
        history = self._links[child][1]
        if history and stamp_ns < history[-1][0] - 10**9:
            history.clear()  # the clock has jumped back
        if len(history) > 1 and all(
            np.array_equal(parent_from_child, history[k][1]) for k in (-1, -2)
        ):
            history.pop()  # a stationary interval needs only its two ends
        history.append((stamp_ns, parent_from_child))

    def locate(self, frame: str, stamp_ns: int) -> tuple[str, np.ndarray]:
        """The root above a frame, and `root_from_frame`. An unknown frame is its own root."""
        pose, root = np.eye(4), frame
        for child in self._chain(frame):
            root, history = self._links[child]
            pose = _at(history, stamp_ns) @ pose
        return root, pose

    def _chain(self, frame: str) -> dict[str, None]:
        """Return the frame and those above it, in order and without the root."""
        chain: dict[str, None] = {}
        while frame in self._links and frame not in chain:
            chain[frame] = None
            frame = self._links[frame][0]
        return chain

    def lag_s(self, a: str, b: str, stamp_ns: int, *, if_in_doubt: bool) -> float:
        """Return how long before a stamp the moving transforms between two frames end, or 0.

        With `if_in_doubt`, a recent transform that has come only once counts as moving too.
        """
        most_ns = 0
        for child in self._chain(a).keys() ^ self._chain(b).keys():
            history = self._links[child][1]
            lag_ns = stamp_ns - history[-1][0]
            if len(history) > 1:
                is_moving = not np.allclose(history[-1][1], history[-2][1], rtol=0, atol=1e-6)
            else:
                is_moving = if_in_doubt and lag_ns < _STATIC_AFTER_NS
            if is_moving and lag_ns > _ROUNDING_NS:
                most_ns = max(most_ns, lag_ns)
        return most_ns / 1e9


def _at(history: deque[tuple[int, np.ndarray]], stamp_ns: int) -> np.ndarray:
    """Interpolate a pose: linearly in position, and by slerp (Shoemake, 1985) in rotation."""
    before = max(
        (item for item in history if item[0] <= stamp_ns), key=lambda i: i[0], default=None
    )
    after = min((item for item in history if item[0] > stamp_ns), key=lambda i: i[0], default=None)
    if not before or not after or before[0] == stamp_ns or np.array_equal(before[1], after[1]):
        return (before or after or history[0])[1]
    fraction = (stamp_ns - before[0]) / (after[0] - before[0])
    pose = before[1] + fraction * (after[1] - before[1])
    pose[:3, :3] = Slerp([0, 1], Rotation.from_matrix([before[1][:3, :3], after[1][:3, :3]]))(
        fraction
    ).as_matrix()
    return pose
