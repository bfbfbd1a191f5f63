"""How sure a track is, by fixed odds for its motion and for the background.

This serves live tracking, and models that have no network for whole tracks.
"""

import numpy as np

from polecast.labelling.smoothing import is_moving
from polecast.perception.columns import FOREGROUND, SPAN

# What each kind of evidence adds to the log odds of a track. Clutter neither moves nor goes away.
# A waiting or parked car does not either, so a vehicle loses little by it.
MOST_GAIN = _MOVES = 1.2
_COMES_AND_GOES = 0.5
_PERMANENT_VEHICLE = -0.2
_PERMANENT_PERSON = -1.5
_PERMANENT_FOREGROUND = -0.5  # the place of such a point is filled in three frames of four
_SURE_HITS = 8  # a shorter track can move by chance, so its motion counts for less
_PERSON_STANDS_S = 20.0  # in a shorter recording, a person may well stand throughout
# A detection's points have no intensity, so their history begins one column sooner.
_FOREGROUND = FOREGROUND - 1
_SPAN = SPAN - 1


def mean_score(detections: np.ndarray, frames: int) -> float:
    """The better half of a track's detections, lowered by the share of `frames` that have none."""
    best = np.sort(detections["score"])[len(detections) // 2 :]
    return float(best.mean() * np.sqrt(len(detections) / frames))


def with_odds(score: float, log_odds: float) -> float:
    gain = np.exp(log_odds)
    return float(score * gain / (1 - score + score * gain))


def evidence(detections: np.ndarray) -> str:
    """Say what a track does, in the words of the report."""
    if is_moving(detections):
        return "moves"
    points = detections["points"][detections["score"].argmax()]
    if not points[:, _SPAN].any():
        return "stands"
    is_permanent = np.median(points[:, _FOREGROUND]) <= _PERMANENT_FOREGROUND
    return "never leaves" if is_permanent else "comes and goes"


def motion_log_odds(detections: np.ndarray) -> float:
    """Return what a track gains by moving, which is 0 if it stands."""
    return _MOVES * min(len(detections) / _SURE_HITS, 1) if is_moving(detections) else 0.0


def evidence_log_odds(detections: np.ndarray, is_vehicle: bool, duration_s: float) -> float:
    """Return what a track gains or loses by its evidence, in a recording of this duration."""
    kind = evidence(detections)
    if kind == "comes and goes":
        return _COMES_AND_GOES
    if kind != "never leaves":
        return motion_log_odds(detections)
    if is_vehicle:
        return _PERMANENT_VEHICLE
    return _PERMANENT_PERSON * float(np.clip(duration_s / _PERSON_STANDS_S, 0.3, 1))
