"""Splits by sequence or by time. Neighbouring frames are near copies, so never by frame."""

import math
from collections.abc import Sequence

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.names import match_name
from polecast.datasets.reader import Dataset, DatasetSource, as_dataset

NAMES = ("train", "val", "test")
GAP = "gap"
_GAP_S, _MOST_GAP_SHARE = 2.0, 0.1
_NEAR_ENOUGH = 0.1


def split(
    dataset: DatasetSource,
    ratio: Sequence[float] = (4, 1),
    *,
    by: str = "auto",
    gap_s: float | None = None,
) -> dict[str, Dataset]:
    """`train` and `val`, and with a third number `test`. All sensors of an instant stay together.

    `by` is `sequence`, `time`, or `auto`: whole sequences where they come near the ratio.
    By time, each sequence is cut, and `gap_s` is left out before each cut. That defaults to 2 s,
    or a tenth of a shorter sequence.
    """
    dataset = as_dataset(dataset)
    names = split_names(dataset, ratio, by, gap_s)
    return {name: dataset[names == name] for name in NAMES[: len(ratio)]}


def split_names(
    dataset: Dataset, ratio: Sequence[float], by: str, gap_s: float | None
) -> np.ndarray:
    """(N,) each frame's split, or `GAP`."""
    if not 1 <= len(ratio) <= len(NAMES) or not all(0 < part < math.inf for part in ratio):
        raise PolecastError("--split needs up to three numbers above 0, such as 4:1 or 8:1:1.")
    if gap_s is not None and not 0 <= gap_s <= 86_400:
        raise PolecastError(f"--gap is {gap_s}. Give seconds, from 0 to a day.")
    by = match_name(by, ("auto", "sequence", "time"), "way to split")
    cuts, names = np.cumsum(ratio)[:-1] / sum(ratio), np.array([*NAMES, GAP])
    _, sequence, sizes = np.unique(
        dataset.sequence_numbers(), return_inverse=True, return_counts=True
    )

    if by != "time" and len(sizes) >= len(ratio):
        ends = np.cumsum(sizes) / sizes.sum()
        firsts = [0]
        for k, cut in enumerate(cuts):  # each split gets at least one sequence
            nearest = int(np.abs(ends - cut).argmin()) + 1
            firsts.append(min(max(nearest, firsts[-1] + 1), len(sizes) - len(cuts) + k))
        if (
            by == "sequence"
            or (np.abs(ends[np.array(firsts[1:], int) - 1] - cuts) <= _NEAR_ENOUGH).all()
        ):
            return names[np.searchsorted(firsts[1:], sequence, side="right")]
    if by == "sequence":
        raise PolecastError(
            f"{dataset.root} has {len(sizes)} sequence(s), too few to split by. Split by time."
        )

    parts, stamps = np.zeros(len(dataset), int), dataset.stamps_ns
    for k in range(len(sizes)):
        own = sequence == k
        times, which = np.unique(stamps[own], return_inverse=True)
        starts = np.clip((cuts * len(times) + 0.5).astype(int), 1, max(len(times) - 1, 1))
        part = np.searchsorted(starts, np.arange(len(times)), side="right")
        for start in starts[starts < len(times)]:
            period_ns = np.median(np.diff(times))
            gap_ns = (
                min(_GAP_S * 1e9, _MOST_GAP_SHARE * (np.ptp(times) + period_ns))
                if gap_s is None
                else gap_s * 1e9
            )
            gap_ns = max(gap_ns, period_ns) if gap_s is None and len(times) >= 5 else gap_ns
            part[(times < times[start]) & (times >= times[start] - int(gap_ns * 1.001))] = len(
                NAMES
            )
        parts[own] = part[which]
    return names[parts]
