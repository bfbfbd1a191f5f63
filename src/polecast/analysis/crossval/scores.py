"""Scores over training seeds, with intervals that cover both the test frames and the seeds.

The test frames' part of an interval comes from a block bootstrap, since nearby frames hold the
same objects. The seeds' part is Student's t interval of their mean, since a bootstrap of three
values would be far too narrow. The two are taken as independent, and are added in quadrature.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from polecast.perception.metrics import Matches, MatchingRules, rates

_BLOCKS = 8
_RESAMPLES = 2000


@dataclass(frozen=True, eq=False)
class Run:
    """One model on one test set."""

    outcomes: Matches
    thresholds: np.ndarray
    retuned: np.ndarray  # on training frames of the tested kind

    @property
    def rates(self) -> dict[str, float]:
        return rates(*self.outcomes.counts(self.thresholds))

    def of_group(self, group: int) -> "Run":
        return replace(self, outcomes=self.outcomes[self.outcomes.group == group])


@dataclass(frozen=True, eq=False)
class Cell:
    """The models of one kind of training data on one test set, with a run for each seed."""

    trained_on: str
    tested_on: str
    runs: list[Run]


def score_table(cells: Sequence[Cell], rules: MatchingRules) -> pd.DataFrame:
    """Return a row for each cell, and for each of its groups if there are several."""
    rows = []
    for cell in cells:
        runs_by_class = {"all": cell.runs}
        if len(rules.groups) > 1:
            for group, name in enumerate(rules.groups):
                runs_by_class[name] = [run.of_group(group) for run in cell.runs]
        for name, runs in runs_by_class.items():
            heading = {"trained_on": cell.trained_on, "tested_on": cell.tested_on, "class": name}
            rows.append(heading | _mean_scores(runs))
    return pd.DataFrame(rows)


def _mean_scores(runs: Sequence[Run]) -> dict[str, Any]:
    """A seed with no detections has no precision, and is left out of that mean."""
    by_seed = pd.DataFrame([run.rates for run in runs])
    retuned = pd.Series([rates(*run.outcomes.counts(run.retuned))["f1"] for run in runs])
    low, high = f1_interval(runs)
    return {
        "labels": int(runs[0].outcomes.is_label.sum()),
        **by_seed.mean().to_dict(),
        "f1_low": low,
        "f1_high": high,
        "f1_retuned": retuned.mean(),
        "ap": np.mean([run.outcomes.average_precision() for run in runs]),
        "seeds": len(runs),
        "f1_min": by_seed.f1.min(),
        "f1_max": by_seed.f1.max(),
    }


def f1_interval(runs: Sequence[Run], baseline: Run | None = None) -> tuple[float, float]:
    """Return the 95% interval of the runs' mean F1, or of its gain over a baseline.

    The gain is paired: each resample gives the runs and the baseline the same frames.
    """
    compared = [*runs, baseline] if baseline else runs
    frames = np.unique(np.concatenate([run.outcomes.frame for run in compared]))
    if len(frames) < 2:
        return np.nan, np.nan
    blocks = np.array_split(frames, min(_BLOCKS, len(frames)))
    draws = np.random.default_rng(0).integers(len(blocks), size=(_RESAMPLES, len(blocks)))
    resampled = np.mean([_resampled_f1(run, blocks, draws) for run in runs], axis=0)
    by_seed = np.nan_to_num([run.rates["f1"] for run in runs])
    if baseline:
        resampled -= _resampled_f1(baseline, blocks, draws)
        by_seed -= baseline.rates["f1"]
    low, high = np.percentile(resampled, [2.5, 97.5])
    if len(runs) == 1:
        return low, high

    mean = by_seed.mean()
    seeds_margin = stats.t.ppf(0.975, len(runs) - 1) * stats.sem(by_seed)
    low = mean - np.hypot(mean - low, seeds_margin)
    high = mean + np.hypot(high - mean, seeds_margin)
    return max(low, -1.0 if baseline else 0.0), min(high, 1.0)


def _resampled_f1(run: Run, blocks: Sequence[np.ndarray], draws: np.ndarray) -> np.ndarray:
    """Return the F1 of each row of `draws`, which holds the numbers of blocks of frames."""
    outcomes = run.outcomes
    counts = [outcomes[np.isin(outcomes.frame, block)].counts(run.thresholds) for block in blocks]
    true_positives, detections, labels = np.array(counts)[draws].sum(axis=1).T
    return 2 * true_positives / np.maximum(detections + labels, 1)
