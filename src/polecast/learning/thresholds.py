"""Tunes a trained detector's score thresholds, on frames that it has not learnt from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polecast.datasets.levelled import LevelledDataset
from polecast.learning.scenario_crops import ScenarioCrops
from polecast.perception.config import (
    ModelConfig,
)
from polecast.perception.groups import (
    group_numbers,
    is_vehicle_group,
    with_vehicles_joined,
)
from polecast.perception.inference import BaseDetector
from polecast.perception.metrics import Matches, MatchingRules

_TUNING_FRAMES = 60
_DEFAULT_THRESHOLD = 0.5
# Real vehicles score lower than simulated ones. So a threshold that is tuned on scenarios alone
# gives up this share of the simulated F1, for recall. A sparse model's scores carry over better.
_SIMULATED_SLACK = 0.05
_SPARSE_SLACK = 0.01


def tuned_thresholds(
    detector: BaseDetector,
    datasets: Sequence[LevelledDataset],
    rules: MatchingRules,
) -> list[float]:
    """Return the score threshold that gives the best F1 for each group."""
    return [best_threshold_of(matches) for matches in _tuning_matches(detector, datasets, rules)]


def tune_thresholds(
    detector: BaseDetector, datasets: Sequence[LevelledDataset], scenarios: Sequence[ScenarioCrops]
) -> None:
    """Put the thresholds for single frames, and those for tracks, into the detector's config."""
    config = detector.config
    rules = MatchingRules(config.classes, range_m=config.range_m)
    by_group = _tuning_matches(detector, datasets, rules, scenarios)
    config.thresholds = [best_threshold_of(matches) for matches in by_group]
    if not datasets:  # tracks keep the strict thresholds, since motion lifts their scores
        config.track_thresholds = config.thresholds
        config.thresholds = _thresholds_for_real_roads(by_group, config)


def _thresholds_for_real_roads(by_group: Sequence[Matches], config: ModelConfig) -> list[float]:
    """Return each group's threshold, from its matches on simulated sites."""
    slack = _SPARSE_SLACK if config.preset.is_sparse else _SIMULATED_SLACK
    return [
        best_threshold_of(matches, slack if is_vehicle_group(members) else 0.0)
        for matches, members in zip(by_group, config.classes.values(), strict=True)
    ]


def best_threshold_of(matches: Matches, slack: float = 0.0) -> float:
    return round(matches.best_threshold(_DEFAULT_THRESHOLD, slack), 4)


def _tuning_matches(
    detector: BaseDetector,
    datasets: Sequence[LevelledDataset],
    rules: MatchingRules,
    scenarios: Sequence[ScenarioCrops] = (),
) -> list[Matches]:
    """By group. A two-stage model's scores say nothing of the class, so its vehicles share them."""
    first_members = np.array([members[0] for members in rules.groups.values()])
    if detector.config.preset.is_two_stage:
        rules = replace(rules, groups=with_vehicles_joined(rules.groups))
    matches = Matches.concatenate(
        [detector.outcomes(one, rules, _TUNING_FRAMES, is_tuning=True) for one in datasets]
        + [one.held_out_matches(detector, rules) for one in scenarios]
    )
    return [matches[matches.group == k] for k in group_numbers(rules.groups, first_members)]
