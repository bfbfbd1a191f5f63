"""Recall for each labelled class, which a group such as `vehicle` would hide."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from polecast.analysis.crossval.scores import Cell
from polecast.core.classes import CLASSES
from polecast.datasets.levelled import LevelledDataset
from polecast.perception.metrics import Matches


def class_table(cells: Sequence[Cell], tests: Mapping[str, LevelledDataset]) -> pd.DataFrame:
    """Count the labels of each class that the models find, as a mean over their seeds.

    Args:
        cells: The result of each model on each test set.
        tests: The test sets, by the name that `Cell.tested_on` gives.

    Returns:
        A table with the columns `trained_on`, `tested_on`, `class`, `labels` and `recall`.
    """
    rows = []
    for cell in cells:
        by_seed = [run.outcomes[run.outcomes.is_label] for run in cell.runs]
        names = _class_names(by_seed[0], tests[cell.tested_on])  # every seed has the same labels
        for name in CLASSES:
            if count := int((names == name).sum()):
                found = [
                    matches[names == name].counts(run.thresholds)[0]
                    for matches, run in zip(by_seed, cell.runs, strict=True)
                ]
                rows.append((cell.trained_on, cell.tested_on, name, count, np.mean(found) / count))
    return pd.DataFrame(rows, columns=["trained_on", "tested_on", "class", "labels", "recall"])


def _class_names(matches: Matches, test: LevelledDataset) -> np.ndarray:
    """Return the class of the label that each row stands for."""
    names = np.empty(len(matches.frame), object)
    for index in np.unique(matches.frame).tolist():
        labels = test.labels(index)
        assert labels is not None
        here = matches.frame == index
        apart_m = np.linalg.norm(matches.box[here, None, :3] - labels.centre_m, axis=2)
        names[here] = labels.class_name[apart_m.argmin(axis=1)]
    return names
