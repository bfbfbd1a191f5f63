"""Estimates means over sightings, with confidence intervals from a cluster bootstrap.

The bootstrap (Efron, 1979) resamples whole tracks. The frames of one track are strongly
correlated, so resampling frames would give intervals that are far too narrow.
"""

from dataclasses import dataclass

import numpy as np

from polecast.scenarios.seeds import stream

_RESAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Estimate:
    """A mean for each mount, with its bootstrap replicates."""

    mean: np.ndarray  # (M,) one for each mount
    resampled: np.ndarray  # (M, B), the same draws for every mount; or one column of NaN
    tracks: int

    @property
    def has_interval(self) -> bool:
        return self.resampled.shape[1] > 1

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends of the 95% percentile interval."""
        low, high = np.percentile(self.resampled, [2.5, 97.5], axis=1)
        return low, high

    def ties_with(self, best: int) -> np.ndarray:
        """Return (M,) whether the interval of each paired difference to `best` contains 0."""
        gaps = (
            self.resampled[best] - self.resampled
            if self.has_interval
            else (self.mean[best] - self.mean)[:, None]
        )
        low, high = np.percentile(gaps, [2.5, 97.5], axis=1)
        return (low <= 1e-12) & (high >= -1e-12)

    def share_text(self, k: int) -> str:
        """Format the mean of mount `k` as a percentage, with its interval."""
        low, high = np.percentile(self.resampled[k], [2.5, 97.5])
        return f"{self.mean[k]:.1%}" + (
            f" ({low * 100:.1f} to {high * 100:.1f})" if self.has_interval else ""
        )


def estimate(values: np.ndarray, track_ids: np.ndarray, *, is_sample: bool = True) -> Estimate:
    """Estimate the row means of (M, O) `values`, whose columns have (O,) `track_ids`.

    There is no interval unless the tracks are a sample.
    """
    order = np.argsort(track_ids, kind="stable")
    _, starts, sizes = np.unique(track_ids[order], return_index=True, return_counts=True)
    sums, tracks = np.add.reduceat(values[:, order], starts, axis=1, dtype=float), len(starts)
    draws = stream(0, "resampling").multinomial(tracks, np.full(tracks, 1 / tracks), _RESAMPLES).T
    resampled = (
        sums @ draws / (sizes @ draws)
        if tracks > 1 and is_sample
        else np.full((len(sums), 1), np.nan)
    )
    return Estimate(sums.sum(axis=1) / sizes.sum(), resampled, tracks)


def longest_unseen(seen: np.ndarray, track_ids: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Return (M,) the most consecutive frames in which a track is in the region and unseen."""
    order = np.lexsort((frame, track_ids))
    place = np.arange(len(order))
    begins = np.append(True, (np.diff(track_ids[order]) != 0) | (np.diff(frame[order]) != 1))
    before_stay = np.maximum.accumulate(np.where(begins, place - 1, -1))
    return np.array(
        [
            (place - np.maximum.accumulate(np.where(row[order], place, before_stay))).max()
            for row in seen
        ]
    )
