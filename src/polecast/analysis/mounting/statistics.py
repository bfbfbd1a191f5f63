"""Estimates means over sightings, with confidence intervals.

The frames of one track are strongly correlated, and so are the tracks of one queue. With several
seeds, the seed is therefore the unit of sampling. With one, a cluster bootstrap (Efron, 1979)
resamples whole tracks.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from polecast.scenarios.seeds import stream

TAIL = 0.025  # the chance of lying beyond each end of a 95% interval
_RESAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Estimate:
    """Means, and the ends of their intervals, which are NaN where there is none."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def share_text(self, at: Any) -> str:
        """Format one mean as a percentage, with its interval."""
        mean, low, high = self.mean[at], self.low[at], self.high[at]
        if np.isnan(mean):
            return "no sightings"
        return f"{mean:.1%}" + f" ({low * 100:.1f} to {high * 100:.1f})" * bool(np.isfinite(low))


def group_sums(values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (M, G) sums of (M, O) values in each group of columns, and the (G,) sizes."""
    order = np.argsort(groups, kind="stable")
    _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    return np.add.reduceat(values[:, order], starts, axis=1, dtype=float), sizes


def across_tracks(values: np.ndarray, track_ids: np.ndarray) -> Estimate:
    """Estimate the row means of (M, O) `values`, whose columns have (O,) `track_ids`."""
    sums, sizes = group_sums(values, track_ids)
    low = high = np.full(len(sums), np.nan)
    if len(sizes) > 1:
        draws = _draws(len(sizes))
        low, high = np.quantile(sums @ draws / (sizes @ draws), [TAIL, 1 - TAIL], axis=1)
    return Estimate(sums.sum(axis=1) / sizes.sum(), low, high)


@functools.lru_cache(maxsize=1)
def _draws(tracks: int) -> np.ndarray:
    rng = stream(0, "resampling")
    return rng.multinomial(tracks, np.full(tracks, 1 / tracks), _RESAMPLES).T.astype(float)


def ratio_variance(sums: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratio of the totals over the last axis, and its variance by the jackknife."""
    count, total, size = sums.shape[-1], sums.sum(axis=-1), sizes.sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        left_out = (total[..., None] - sums) / (np.asarray(size)[..., None] - sizes)
        return total / size, (count - 1) * left_out.var(axis=-1)


def across_seeds(sums: np.ndarray, sizes: np.ndarray) -> Estimate:
    """Estimate means from the (..., R) sums and sizes of R independent seeds, by Student's t."""
    mean, variance = ratio_variance(sums, sizes)
    half = student((sizes > 0).sum(axis=-1), TAIL) * np.sqrt(variance)
    return Estimate(mean, mean - half, mean + half)


def share_across_seeds(
    seen: np.ndarray, sightings: np.ndarray, tracks: np.ndarray | int, tail: float = TAIL
) -> Estimate:
    """Estimate shares from the (..., R) counts of R independent seeds, with so many tracks in all.

    This is Wilson's interval at the effective sample size (Kish, 1965), with Student's t. Half an
    unseen track is added to the variance, so that seeds which all give 100% do not prove 100%.
    """
    share, variance = ratio_variance(seen, sightings)
    with np.errstate(invalid="ignore", divide="ignore"):
        shrunk = (share * tracks + 0.5) / (np.asarray(tracks) + 1)
        size = shrunk * (1 - shrunk) / (variance + 0.5 / np.square(tracks))
        weight = student((sightings > 0).sum(axis=-1), tail) ** 2 / size
        middle = (share + weight / 2) / (1 + weight)
        half = np.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return Estimate(share, (middle - half).clip(0, share), (middle + half).clip(share, 1))


def student(seeds: np.ndarray | int, tail: float) -> np.ndarray:
    """Return the value of Student's t that is exceeded with this chance."""
    from scipy.special import stdtrit

    return stdtrit(seeds - 1, 1 - tail)


def longest_unseen(seen: np.ndarray, track_ids: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Return (M,) the most consecutive frames in which a track is in the region and unseen."""
    order = np.lexsort((frame, track_ids))
    place = np.arange(len(order))
    begins = np.append(True, (np.diff(track_ids[order]) != 0) | (np.diff(frame[order]) != 1))
    before_stay = np.maximum.accumulate(np.where(begins, place - 1, -1))
    return np.array(
        [
            (place - np.maximum.accumulate(np.where(row[order], place, before_stay))).max(initial=0)
            for row in seen
        ]
    )
