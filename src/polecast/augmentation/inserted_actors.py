"""The road users that go into each instant of a recording."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polecast.augmentation.recorded_site import Obstacles, RecordedInstant, RecordedSite
from polecast.core.errors import PolecastError
from polecast.core.geometry.overlap import overlapping, upright
from polecast.scenarios.actors import Actors
from polecast.scenarios.load import load_scenario
from polecast.scenarios.schema import Scenario
from polecast.scenarios.traffic.placer import IDS_A_FRAME
from polecast.scenarios.world import build_world

_MIX = {"hatchback": 5, "saloon": 6, "suv": 5, "jeep": 1, "van": 2, "box-truck": 1, "bus": 0.5}
_FIRST_ID = 1_000_000_000


class InsertedActors:
    def __init__(self, scenario: Scenario, site: RecordedSite, road: Any, last_s: float) -> None:
        self._site, self.collisions = site, 0
        self._placer = site.placer(scenario, road) if scenario.traffic.sampler else None
        unsampled = scenario.traffic.model_copy(update={"sampler": None})
        frames = math.ceil(last_s * scenario.rate_hz) + 1
        self._scripted = build_world(scenario.model_copy(update={"traffic": unsampled}), frames)

    def at(
        self, number: int, time_s: float, survey: RecordedInstant, rng: np.random.Generator
    ) -> Actors:
        """In the site's frame: the scripted ones that touch nothing real, then the placed ones."""
        actors, real = self._site.stand(self._scripted.actors_at(time_s)), upright(survey.boxes)
        collides = np.isin(np.arange(len(actors)), overlapping(upright(actors.boxes), real)[0])
        actors, self.collisions = actors[~collides], self.collisions + int(collides.sum())
        if self._placer:
            first_id = 10**6 + number * IDS_A_FRAME % _FIRST_ID
            there = np.vstack([real, upright(actors.boxes)])
            placed = self._placer.place(rng, there, first_id, Obstacles(survey))
            actors = Actors.concatenate([actors, placed])
        ids = actors.boxes.id + _FIRST_ID
        while (taken := np.isin(ids, survey.boxes.id)).any():  # by an earlier insertion
            ids[taken] += 10**8
        marks = np.array([f"inserted-{Path(shape).stem}" for shape in actors.shape], dtype=str)
        return replace(actors, boxes=replace(actors.boxes, id=ids, source_class=marks))


def insertion_scenario(
    objects: tuple[int, int] | None,
    trajectories: str | os.PathLike[str] | None,
    sun_deg: tuple[float, float] | None,
    overrides: Mapping[str, Any] | None,
    seed: int,
) -> Scenario:
    """The road users and the light. The recording gives the site and the sensors."""
    if sun_deg is not None and (len(sun_deg) != 2 or not math.isfinite(sum(sun_deg))):
        raise PolecastError("--sun needs an azimuth and an elevation in degrees, such as 120,35.")
    is_scripted = trajectories or any(
        key.startswith(("actors", "traffic.replay")) for key in overrides or ()
    )
    sampler = {"objects": objects or (3, 8), "choices": 2} if objects or not is_scripted else None
    weather: dict[str, Any] = {"sunshine": sun_deg is not None}
    weather |= dict(zip(("sun_azimuth_deg", "sun_elevation_deg"), sun_deg or (), strict=False))
    unit = {"name": "none", "position_m": [0, 0], "sensors": [{"model": "vlp16", "height_m": 1}]}
    traffic = {"mix": _MIX, "sampler": sampler, "replay": trajectories}
    data = {"seed": seed, "site": {"ground": False}, "traffic": traffic, "weather": weather}
    return load_scenario(data | {"units": [unit]}, overrides)
