"""Recall for each labelled class, which a group such as `vehicle` would hide."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from polecast.analysis.crossval.report import Cell
from polecast.core.classes import CLASSES
from polecast.datasets.levelled import LevelledDataset


def class_table(cells: Sequence[Cell], tests: Mapping[str, LevelledDataset]) -> pd.DataFrame:
    """Count the labels of each class that each model finds.

    Args:
        cells: The result of each model on each test set.
        tests: The test sets, by the name that `Cell.tested_on` gives.

    Returns:
        A table with the columns `trained_on`, `tested_on`, `class`, `labels` and `recall`.
    """
    rows = []
    for cell in cells:
        matches = cell.outcomes[cell.outcomes.is_label]
        names = np.empty(len(matches.frame), object)
        for index in np.unique(matches.frame).tolist():
            labels, here = tests[cell.tested_on].labels(index), matches.frame == index
            assert labels is not None
            apart_m = np.linalg.norm(matches.box[here, None, :3] - labels.centre_m, axis=2)
            names[here] = labels.class_name[apart_m.argmin(axis=1)]
        for name in CLASSES:
            found, _, count = matches[names == name].counts(cell.thresholds)
            if count:
                rows.append((cell.trained_on, cell.tested_on, name, count, found / count))
    return pd.DataFrame(rows, columns=["trained_on", "tested_on", "class", "labels", "recall"])
