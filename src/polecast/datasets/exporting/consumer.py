"""What a trainer will do with an export: the labels that it keeps, and the commands that run it."""

import shlex
import textwrap
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.core.names import counted
from polecast.datasets.exporting.sample import Sample

TRAINED_SPLITS = ("train", "val")
OUTSIDE_RANGE = "outside its range"
OTHER_CLASSES = "of classes that its model lacks"
# A fitted range grows in steps that every grid used here divides: 8 cells of 0.05 to 0.4 m.
_RANGE_STEP_M = 12.8
_WIDEST_RANGE_M = np.array([153.6, 153.6, 20.0])


@dataclass(frozen=True)
class Consumer:
    """A program that reads an export. `{out}` in a command stands for the export's folder."""

    name: str
    kept: int  # of the labels in train and val
    lost: dict[str, int]  # the rest of them, by the reason
    commands: Sequence[str]
    notes: Sequence[str] = ()
    purpose: str = "train"

    def describe(self, out: Path) -> str:
        """A paragraph for the user, and then the commands as a shell takes them."""
        total = self.kept + sum(self.lost.values())
        text = f"{self.name} keeps {self.kept:,} of {counted(total, 'label')} in train and val."
        if lost := [f"{count:,} {why}" for why, count in self.lost.items() if count]:
            text += f" It leaves out {', and '.join(lost)}."
        text = " ".join([text, *self.notes, f"To {self.purpose}, run this in its folder:"])
        script = " &&\n  ".join(self.commands).replace("{out}", shlex.quote(str(out.absolute())))
        return f"{textwrap.fill(text, 100, break_on_hyphens=False)}\n  {script}"


class LabelTally:
    """The centres and class names of the labels in train and val."""

    def __init__(self) -> None:
        self.frames: Counter[str] = Counter()  # those with a label, by split
        self._centres_m: dict[str, list[np.ndarray]] = {}

    def add(self, sample: Sample, names: Iterable[str | None]) -> None:
        """Count a sample's labels under the format's names. None marks one that is not written."""
        if sample.split not in TRAINED_SPLITS:
            return
        names = np.array([name or "" for name in names], dtype=str)
        self.frames[sample.split] += bool((names != "").any())
        for name in set(names.tolist()) - {""}:
            self._centres_m.setdefault(name, []).append(sample.labels.centre_m[names == name])

    def centres_m(self, classes: Collection[str] | None = None) -> np.ndarray:
        """(N, 3), of these classes or of all."""
        names = [name for name in self._centres_m if classes is None or name in classes]
        return np.vstack([np.empty((0, 3)), *(c for name in names for c in self._centres_m[name])])

    def count(
        self, classes: Collection[str], range_m: Sequence[float]
    ) -> tuple[int, dict[str, int]]:
        """The labels kept and lost by a model that takes a box whose centre is in its range."""
        centres_m = self.centres_m(classes)
        kept = int(in_range(centres_m, range_m).sum())
        others = len(self.centres_m()) - len(centres_m)
        return kept, {OTHER_CLASSES: others, OUTSIDE_RANGE: len(centres_m) - kept}


def in_range(xyz_m: np.ndarray, range_m: Sequence[float]) -> np.ndarray:
    """Whether each point lies in a range, which is the least x, y and z, and then the greatest."""
    return np.asarray(((xyz_m >= range_m[:3]) & (xyz_m <= range_m[3:])).all(axis=-1))


def without_height(range_m: Sequence[float]) -> list[float]:
    """The range of a consumer that tests only x and y."""
    return [*range_m[:2], -np.inf, *range_m[3:5], np.inf]


def fitted_range_m(xyz_m: np.ndarray, least_m: Sequence[float]) -> list[float]:
    """Widen a range until it holds these points, with 1 m to spare. Flips need y symmetric."""
    xyz_m = xyz_m[(np.abs(xyz_m) < _WIDEST_RANGE_M).all(axis=1)]
    held = np.vstack([xyz_m - 1, xyz_m + 1, np.reshape(least_m, (2, 3))])
    held = np.vstack([held, held * (1, -1, 1)]).clip(-_WIDEST_RANGE_M, _WIDEST_RANGE_M)
    step_m = np.array([_RANGE_STEP_M, _RANGE_STEP_M, 1.0])
    steps = np.round(held / step_m, 6)
    limits_m = np.array([np.floor(steps.min(axis=0)), np.ceil(steps.max(axis=0))]) * step_m
    return (limits_m.round(1) + 0.0).ravel().tolist()


def cell_size_m(range_m: Sequence[float], stock_m: float, most_cells: int) -> float:
    """The stock model's cell, or twice that if its grid would have too many to fit a GPU."""
    area_m2 = (range_m[3] - range_m[0]) * (range_m[4] - range_m[1])
    return stock_m if area_m2 / stock_m**2 <= most_cells else 2 * stock_m


def split_notes(frames: Counter[str]) -> list[str]:
    """Every trainer stops with an obscure error at an empty split."""
    return [
        f"It will stop with an error, because {split} has no labelled frame: export more frames, "
        "or give another --split."
        for split in TRAINED_SPLITS
        if not frames[split]
    ]
