"""Makes the pedestrians of SUMO's generated traffic walk and cross in groups."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream

# The share of groups with 1, 2, 3... members. The largest are like passengers from one bus.
_SHARES = np.array([48, 28, 9, 5, 2, 2, 1, 1, 1, 1, 1, 1]) / 100
# SUMO slows each person down at random, which would pull a group apart.
GROUP_OPTIONS = {"pedestrian.striping.dawdling": 0.02}


def has_groups(scenario: Scenario) -> bool:
    """Return whether the scenario's generated pedestrians form groups."""
    traffic = scenario.traffic
    if traffic.pedestrian_groups is None:
        return scenario.site.layout == "random" and not traffic.demand
    return traffic.pedestrian_groups


def in_groups(trips: Iterator[Any], seed: int) -> Iterator[Any]:
    """Give runs of trips their first one's start, route and pace. The hourly rate is kept."""
    rng = stream(seed, "pedestrian groups")
    for leader in trips:
        yield leader
        for trip in itertools.islice(trips, int(rng.choice(len(_SHARES), p=_SHARES))):
            yield replace(trip, depart_s=leader.depart_s, route=leader.route, pace=leader.pace)
