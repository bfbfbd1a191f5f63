"""Holds the results of ray casting that `sweep` and `place` both analyse."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.analysis.mounting.counting import MountCounts, TrafficSample
from polecast.analysis.mounting.mounts import Mount
from polecast.analysis.mounting.needs import Need
from polecast.analysis.mounting.region import CELL_M, PROBE_M, Region
from polecast.analysis.mounting.statistics import Estimate, estimate
from polecast.scenarios.load import scenario_paths
from polecast.scenarios.schema import Scenario
from polecast.scenarios.world import World

_FEW_TRACKS = 30


@dataclass(frozen=True, eq=False)
class Study:
    """The mounts, the traffic, and what each mount saw of that traffic."""

    world: World
    region: Region
    traffic: TrafficSample
    mounts: list[Mount]
    counts: MountCounts
    needs: list[Need]
    min_points: int

    @property
    def goals(self) -> list[Need]:
        """The requirements. If there are none, the goal is to see every object."""
        return self.needs or [Need(None, 1.0, self.min_points, self.counted)]

    @property
    def counted(self) -> str:
        return self.mounts[0].counted

    @property
    def is_sample(self) -> bool:
        """Whether the tracks are a sample of other traffic. Scripted actors are not."""
        return len(self.world.sources) > 1 or self.world.scenario.traffic.replay is not None

    def seen_share(self, need: Need, points: np.ndarray) -> Estimate:
        """Estimate the share of sightings seen, for each row of (N, O) return counts."""
        rows = need.covers(self.traffic.sightings.class_name)
        return estimate(
            points[:, rows] >= need.min_points,
            self.traffic.sightings.id[rows],
            is_sample=self.is_sample,
        )

    def caution(self) -> list[str]:
        """Return sentences that warn of too few tracks or of biased traffic."""
        sightings = self.traffic.sightings
        tracks = min(
            len(np.unique(sightings.id[goal.covers(sightings.class_name)])) for goal in self.goals
        )
        cautions = []
        if tracks < _FEW_TRACKS and self.is_sample:
            cautions.append(
                f"This rests on only {tracks} tracks, so intervals may be too narrow. Add --frames "
                "to be surer."
            )
        if (sampler := self.world.scenario.traffic.sampler) and not sampler.arrangement:
            cautions.append(
                "The sampler puts objects only where the scenario's own sensors see them, which "
                "favours mounts like those. Replayed tracks give a fair comparison, and so does "
                "traffic.sampler.arrangement: traffic."
            )
        return cautions

    def method(self) -> list[str]:
        """Return the paragraphs of a report that describe the method."""
        scenario, traffic = self.world.scenario, self.traffic
        return [
            f"All {len(self.mounts)} mounts saw the same {traffic.frame_count} frames "
            f"({traffic.frame_count / scenario.rate_hz:g} s, seed {scenario.seed}). The region is "
            f"{self.region.description}. It held {len(np.unique(traffic.sightings.id))} tracks, "
            f"in {len(traffic.frame):,} sightings: one object in one frame.",
            f"A sighting is seen if it has at least {self.min_points} {self.counted}s. Hidden "
            "objects and those out of view count as unseen. Figures in brackets are 95% "
            "intervals from a bootstrap over whole tracks. They cover the sampling error of the "
            "traffic, not the error of the model.",
            f"A {CELL_M:g} m cell is covered if at least {self.min_points} rays would reach a "
            f"probe {PROBE_M:g} m tall that fills it, with no traffic and no lost returns.",
        ]


def study_paths(
    scenario: Scenario, models: Sequence[str] | None, poles: object = None
) -> Iterator[Path]:
    """Yield the files that a study reads: the scenario's, the beam tables and the poles."""
    yield from scenario_paths(scenario)
    yield from (Path(one) for one in (*(models or ()), poles) if isinstance(one, str | os.PathLike))
