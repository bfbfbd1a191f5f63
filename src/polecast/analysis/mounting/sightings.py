"""Pools what some mounts saw over the seeds of a study."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polecast.analysis.mounting.counting import Counts
from polecast.analysis.mounting.needs import Need


@dataclass(frozen=True, eq=False)
class Sightings:
    """O sightings, and what each of N mounts saw of them."""

    class_name: np.ndarray  # (O,)
    xy_m: np.ndarray  # (O, 2) in the world frame
    track: np.ndarray  # (O,) distinct between seeds
    frame: np.ndarray  # (O,) within its seed
    seed: np.ndarray  # (O,) the seed's number
    points: np.ndarray  # (N, O)
    visibility: np.ndarray  # (N, O)

    @classmethod
    def pool(cls, counts: Sequence[Counts], mounts: Sequence[int] | np.ndarray) -> "Sightings":
        """Join the counts of these mounts, which every one of `counts` must hold."""
        boxes = [one.traffic.sightings for one in counts]
        seed = np.repeat(np.arange(len(counts)), [len(one) for one in boxes])
        return cls(
            np.concatenate([one.class_name for one in boxes]),
            np.concatenate([one.centre_m[:, :2] for one in boxes]),
            np.concatenate([one.id for one in boxes]).astype(np.int64) * len(counts) + seed,
            np.concatenate([one.traffic.frame for one in counts]),
            seed,
            np.hstack([one.points[one.rows(mounts)] for one in counts]),
            np.hstack([one.visibility[one.rows(mounts)] for one in counts]),
        )

    def __getitem__(self, which: np.ndarray) -> "Sightings":
        *columns, points, visibility = vars(self).values()
        name, xy_m, track, frame, seed = (column[which] for column in columns)
        return Sightings(name, xy_m, track, frame, seed, points[:, which], visibility[:, which])

    def of(self, need: Need) -> "Sightings":
        return self[need.covers(self.class_name)]

    @property
    def tracks(self) -> int:
        return len(np.unique(self.track))

    def margins(self, goals: Sequence[Need], points: np.ndarray) -> np.ndarray:
        """Return (K,) by how much each row of (K, O) returns exceeds its worst goal."""
        margins = [
            (points[:, rows] >= goal.min_points).mean(axis=1) - goal.share
            for goal in goals
            if (rows := goal.covers(self.class_name)).any()
        ]
        return np.min(margins, axis=0).round(9) if margins else np.zeros(len(points))
