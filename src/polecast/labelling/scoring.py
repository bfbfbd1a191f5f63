"""How sure a whole track is, from its detections, its motion and the background."""

from typing import NamedTuple

import numpy as np

from polecast.labelling.background import Background
from polecast.labelling.smoothing import is_moving

# What each kind of evidence adds to the log odds of a track. Clutter neither moves nor goes away.
# A waiting or parked car does not either, so a vehicle loses little by it.
_MOVES, _COMES_AND_GOES = 1.2, 0.5
_PERMANENT_VEHICLE, _PERMANENT_PERSON = -0.2, -1.5
_PERMANENT_SHARE = 0.75
_SURE_HITS = 8  # a shorter track can move by chance, so its motion counts for less
_PERSON_STANDS_S = 20.0  # in a shorter recording, a person may well stand throughout
MOST_GAIN = _MOVES


class Verdict(NamedTuple):
    score: float
    evidence: str  # for the report


def mean_score(track: np.ndarray, frames: int) -> float:
    """The better half of a track's detections, lowered by the share of `frames` that have none."""
    best = np.sort(track["score"])[len(track) // 2 :]
    return float(best.mean() * np.sqrt(len(track) / frames))


def with_odds(score: float, log_odds: float) -> float:
    gain = np.exp(log_odds)
    return float(score * gain / (1 - score + score * gain))


def judge(
    track: np.ndarray,
    score: float,
    is_vehicle: bool,
    background: Background | None,
    duration_s: float,
) -> Verdict:
    if is_moving(track):
        return Verdict(with_odds(score, _MOVES * min(len(track) / _SURE_HITS, 1)), "moves")
    if background is None:
        return Verdict(score, "stands")
    if background.permanence(track["box"][track["score"].argmax()]) < _PERMANENT_SHARE:
        return Verdict(with_odds(score, _COMES_AND_GOES), "comes and goes")
    person = _PERMANENT_PERSON * np.clip(duration_s / _PERSON_STANDS_S, 0.3, 1)
    return Verdict(with_odds(score, _PERMANENT_VEHICLE if is_vehicle else person), "never leaves")
