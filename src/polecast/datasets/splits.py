"""Splits by sequence or by time. Neighbouring frames are near copies, so never by frame."""

import math
from collections.abc import Sequence

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.names import match_name
from polecast.datasets.picture_frames import PictureFrames, clouds_or_pictures
from polecast.datasets.reader import Dataset, DatasetSource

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
    """Split a dataset for training, validation and testing.

    All the frames of one instant stay in the same split. Without clouds, the pictures are split.

    Args:
        dataset: A dataset, or its folder.
        ratio: The relative sizes of `train`, `val` and, with a third number, `test`.
        by: `sequence`, `time` or `auto`. `time` cuts each sequence, and `auto` uses whole sequences
            if they come near the ratio.
        gap_s: The seconds that are left out before each cut in time. The default is 2 s, or in
            total a tenth of a short sequence.

    Returns:
        The datasets, by the name of their split.

    Raises:
        PolecastError: An argument is not valid, or there are too few sequences to split by.
    """
    frames = clouds_or_pictures(dataset)
    names = split_names(frames, ratio, by, gap_s)
    parts = {name: frames[names == name] for name in NAMES[: len(ratio)]}
    return {
        name: part.as_pictures() if isinstance(part, PictureFrames) else part
        for name, part in parts.items()
    }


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
        in_sequence = sequence == k
        times, which = np.unique(stamps[in_sequence], return_inverse=True)
        parts[in_sequence] = _cut_in_time(times, cuts, gap_s)[which]
    return names[parts]


def _cut_in_time(times_ns: np.ndarray, cuts: np.ndarray, gap_s: float | None) -> np.ndarray:
    """Each instant's split. From the end, each takes its whole share, so `train` bears the gaps."""
    count, part = len(times_ns), np.zeros(len(times_ns), int)
    if count < 2 or not len(cuts):
        return part
    period_ns = np.median(np.diff(times_ns))
    gap_ns = (gap_s or 0) * 1e9
    if gap_s is None:
        gap_ns = min(_GAP_S * 1e9, _MOST_GAP_SHARE * (np.ptp(times_ns) + period_ns) / len(cuts))
        gap_ns = max(gap_ns, period_ns * (count >= 5 * len(cuts)))
    sizes = np.diff(np.clip((cuts * count + 0.5).astype(int), 1, count - 1), append=count).clip(1)
    end = count
    for k in range(len(cuts), 0, -1):
        if (start := max(end - sizes[k - 1], 1)) >= end:
            break
        part[start:end] = k
        end = int(np.searchsorted(times_ns, times_ns[start] - int(gap_ns * 1.001)))
        part[end:start] = len(NAMES)
    return part


def given_splits(dataset: Dataset) -> np.ndarray | None:
    """(N,) the splits that came with an import, if it holds any frame back from training."""
    if dataset.manifest.origin.get("source") != "import":
        return None
    given = [dataset.notes(k).get("split") for k in range(len(dataset))]
    unlisted = GAP if NAMES[0] in given else NAMES[0]
    names = np.array([name if name in NAMES else unlisted for name in given], dtype="U5")
    return names if np.isin(names, NAMES[1:]).any() else None
