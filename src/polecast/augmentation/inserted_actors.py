"""Chooses the road users that are inserted into each instant of a recording."""

import logging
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
from polecast.scenarios.units import Unit
from polecast.scenarios.world import build_world

log = logging.getLogger(__name__)
_MIX = {"hatchback": 5, "saloon": 6, "suv": 5, "jeep": 1, "van": 2, "box-truck": 1, "bus": 0.5}
_FIRST_ID = 1_000_000_000


class _RecordedPole(Unit):
    """The real pole, which stands at the site's origin and carries no simulated sensor.

    Replayed tracks are checked against its position.
    """

    sensors: tuple[()] = ()


class InsertedActors:
    """The scripted and randomly placed actors. `collisions` counts the scripted ones left out."""

    def __init__(self, scenario: Scenario, site: RecordedSite, road: Any, last_s: float) -> None:
        self._site, self.collisions = site, 0
        self._placer = site.placer(scenario, road) if scenario.traffic.sampler else None
        unsampled = scenario.traffic.model_copy(update={"sampler": None})
        frames = math.ceil(last_s * scenario.rate_hz) + 1
        self._scripted = build_world(scenario.model_copy(update={"traffic": unsampled}), frames)

    def at(
        self, number: int, time_s: float, instant: RecordedInstant, rng: np.random.Generator
    ) -> Actors:
        """Return one instant's actors in the site's frame.

        The scripted actors that touch no real object come first, and then the placed ones.
        """
        actors, real = self._site.stand(self._scripted.actors_at(time_s)), upright(instant.boxes)
        collides = np.isin(np.arange(len(actors)), overlapping(upright(actors.boxes), real)[0])
        actors, self.collisions = actors[~collides], self.collisions + int(collides.sum())
        if self._placer:
            first_id = 10**6 + number * IDS_A_FRAME % _FIRST_ID
            occupied = np.vstack([real, upright(actors.boxes)])
            placed = self._placer.place(rng, occupied, first_id, Obstacles(instant))
            actors = Actors.concatenate([actors, placed])
        ids = actors.boxes.id + _FIRST_ID
        while (taken := np.isin(ids, instant.boxes.id)).any():  # by an earlier insertion
            ids[taken] += 10**8
        source_classes = np.array(
            [f"inserted-{Path(shape).stem}" for shape in actors.shape], dtype=str
        )
        return replace(actors, boxes=replace(actors.boxes, id=ids, source_class=source_classes))


def insertion_scenario(
    objects: tuple[int, int] | None,
    trajectories: str | os.PathLike[str] | None,
    sun_deg: tuple[float, float] | None,
    overrides: Mapping[str, Any] | None,
    seed: int,
) -> Scenario:
    """Return a scenario of road users and light. The recording supplies the site and sensors."""
    if sun_deg is not None and (len(sun_deg) != 2 or not math.isfinite(sum(sun_deg))):
        raise PolecastError("--sun needs an azimuth and an elevation in degrees, such as 120,35.")
    is_scripted = trajectories or any(
        key.startswith(("actors", "traffic.replay")) for key in overrides or ()
    )
    sampler = {"objects": objects or (3, 8), "choices": 2} if objects or not is_scripted else None
    weather = dict(zip(("sun_azimuth_deg", "sun_elevation_deg"), sun_deg or (), strict=False))
    traffic = {"mix": _MIX, "sampler": sampler, "replay": trajectories}
    data = {"seed": seed, "site": {"ground": False}, "traffic": traffic, "weather": weather}
    overrides = dict(overrides or {})
    for key in [key for key in overrides if key.strip().lower().startswith("units.")]:
        log.warning("%s is ignored, because the recording supplies the sensors.", key)
        del overrides[key]
    pole = _RecordedPole(name="recording", position_m=(0, 0))
    return load_scenario(data | {"units": [pole]}, overrides)
