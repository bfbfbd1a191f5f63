"""Lets road users wait, in training frames that are independent samples.

A scenario's `sampler`, which every digital twin has, places new road users in each frame. Their
history would teach a network that whatever stays is no road user, although real ones wait and park.
So some of them borrow the history of the background's points at the same range. A made-up constant
would give them away, since even a wall does not fill the same voxels in every frame.
"""

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.datasets.reader import Dataset
from polecast.perception.columns import FOREGROUND, MOTION, SEEN_THROUGH
from polecast.perception.history import HISTORY_TOP_M
from polecast.perception.pillars import ROAD_M

# These are even odds, so that history alone says little. They were not tuned.
_WAITING_SHARE = 0.5
_PARKED_SHARE = 0.5  # of those who wait; the others stay for a part of the recording
_AROUND_BOXES_M = 0.15  # three times a twin's greatest range noise


def has_independent_frames(dataset: Dataset) -> bool:
    """Return whether the dataset was generated with new road users in every frame."""
    scenario = dataset.manifest.scenario or {}
    return scenario.get("traffic", {}).get("sampler") is not None


def with_waiting(points: np.ndarray, labels: Boxes, rng: np.random.Generator) -> np.ndarray:
    """Return a copy of (P, HISTORY_COLUMNS) points, in which some of the labels seem to wait."""
    points = points.copy()
    raised = np.flatnonzero((points[:, 2] > ROAD_M) & (points[:, 2] < HISTORY_TOP_M))
    is_inside = labels.contains(points[raised, :3], _AROUND_BOXES_M)
    background = raised[~is_inside.any(axis=0)]
    if not len(background):
        return points
    range_m = np.hypot(points[:, 0], points[:, 1])
    background = background[np.argsort(range_m[background])]

    for box in np.flatnonzero(rng.random(len(labels)) < _WAITING_SHARE):
        own = raised[is_inside[box]]
        next_further = np.searchsorted(range_m[background], range_m[own])
        lenders = background[next_further.clip(max=len(background) - 1)]
        stay_share = 1.0 if rng.random() < _PARKED_SHARE else rng.random()
        for column in (FOREGROUND, SEEN_THROUGH):
            points[own, column] += stay_share * (points[lenders, column] - points[own, column])
        points[own, MOTION] = points[lenders, MOTION]
    return points
