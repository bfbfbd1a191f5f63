"""Samples a scenario's actors, and converts their tracks to LGSVL's states and waypoints."""

import itertools
import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from polecast.bridge import unity
from polecast.bridge.lgsvl.api import TICK_S
from polecast.bridge.lgsvl.releases import Release
from polecast.scenarios.actors import Actors
from polecast.scenarios.shapes.variants import shape_name
from polecast.scenarios.world import World

log = logging.getLogger(__name__)
_MODEL_FOR_SHAPE = {"hatchback": "Hatchback", "suv": "SUV", "jeep": "Jeep"}
_MODEL_FOR_CLASS = {"car": "Sedan", "van": "SUV", "truck": "BoxTruck", "bus": "SchoolBus"}
_PEDESTRIAN_MODELS = (
    "Bob",
    "EntrepreneurFemale",
    "Howard",
    "Johny",
    "Pamela",
    "Presley",
    "Robin",
    "Stephen",
    "Zoe",
)
STEP_TICKS = 10
STEP_S = STEP_TICKS * TICK_S
_STEPS_PER_WAYPOINT = 5
_STANDING_M = 0.001  # a vehicle that moves less in a step stands still
# A leg takes whole ticks, rounded up, so a rounding error could add a tick to it.
_LEG_MARGIN_S = 1e-4
_HOLD_S = 60.0


class Sample(NamedTuple):
    """An actor's state at one step, in the map's frame."""

    step: int
    position_m: np.ndarray  # the centre of the bottom of its box
    yaw_rad: float
    velocity_mps: np.ndarray

    def state(self) -> dict[str, Any]:
        """Return the state in the API's form."""
        return agent_state(self.position_m, self.yaw_rad, self.velocity_mps)


@dataclass(eq=False)
class Track:
    """The samples of one actor at consecutive steps, and the LGSVL model that plays it."""

    model: str
    is_autonomous: bool  # LGSVL moves it from its first sample on
    samples: list[Sample] = field(default_factory=list)

    @property
    def is_pedestrian(self) -> bool:
        """Whether the model is a pedestrian."""
        return self.model in _PEDESTRIAN_MODELS

    @property
    def steps(self) -> range:
        """The steps that have a sample."""
        return range(self.samples[0].step, self.samples[-1].step + 1)

    def moves(self) -> bool:
        """Return whether the actor ever leaves its first position."""
        start_m = self.samples[0].position_m
        return any(np.linalg.norm(s.position_m - start_m) > 0.01 for s in self.samples)

    def between(self, first: int, last: int) -> list[Sample]:
        """Return the samples from one step to another, with both included."""
        return self.samples[first - self.steps.start : last + 1 - self.steps.start]


def vector(values: Any) -> dict[str, float]:
    """Return three numbers in the API's form."""
    return dict(zip("xyz", (np.round(values, 6) + 0.0).tolist(), strict=True))


def _rotation(yaw_rad: float) -> dict[str, float]:
    return vector(unity.rpy_to_unity_euler((0, 0, yaw_rad)))


def agent_state(position_m: Any, yaw_rad: float, velocity_mps: Any = (0, 0, 0)) -> dict[str, Any]:
    """Return the state of a level agent in the API's form, which has Unity's axes."""
    return {
        "transform": {
            "position": vector(unity.position_to_unity(position_m)),
            "rotation": _rotation(yaw_rad),
        },
        "velocity": vector(unity.position_to_unity(velocity_mps)),
        "angular_velocity": vector((0, 0, 0)),
    }


def sample_tracks(
    world: World, map_from_world: np.ndarray, steps: int, follow_lanes: bool
) -> list[Track]:
    """Sample every actor that LGSVL has a model for, and warn of the others.

    An actor that leaves and comes back gets a new track. With `follow_lanes`, SUMO's road users are
    autonomous, and only those of the first step are taken.
    """
    tracks: list[Track] = []
    latest: dict[int, Track] = {}
    left_out: dict[int, str] = {}
    scripted, *simulated = world.sources
    for step in range(steps + 1):
        parts = [scripted.at(step * STEP_S)]
        if step == 0 or not follow_lanes:
            parts += [source.at(step * STEP_S) for source in simulated]
        actors = Actors.concatenate(parts)
        boxes = actors.boxes.transformed(map_from_world)
        feet_m = boxes.centre_m - boxes.size_m * (0, 0, 0.5)
        for k, (id, name) in enumerate(
            zip(boxes.id.tolist(), boxes.class_name.tolist(), strict=True)
        ):
            model = _MODEL_FOR_SHAPE.get(shape_name(actors.shape[k])) or _MODEL_FOR_CLASS.get(name)
            if name == "pedestrian":
                model = _PEDESTRIAN_MODELS[id % len(_PEDESTRIAN_MODELS)]
            if model is None:
                left_out[id] = name
                continue
            if id not in latest or latest[id].steps.stop != step:
                latest[id] = Track(model, follow_lanes and k >= len(parts[0].boxes))
                tracks.append(latest[id])
            latest[id].samples.append(
                Sample(step, feet_m[k], boxes.rpy_rad[k, 2], boxes.velocity_mps[k])
            )
    if left_out:
        counts = ", ".join(f"{count} {name}" for name, count in Counter(left_out.values()).items())
        log.warning("LGSVL has no model for these, so they are left out: %s.", counts)
    return tracks


def timed_waypoints(samples: list[Sample], release: Release) -> list[dict[str, Any]]:
    """Convert consecutive samples to the waypoints of a vehicle that is now at the first.

    Timestamps set the pace, because releases disagree on which leg a waypoint's speed is for.
    """
    moves_m = np.linalg.norm(np.diff([s.position_m for s in samples], axis=0), axis=1)
    starts_and_stops = np.flatnonzero(np.diff(moves_m < _STANDING_M)) + 1
    indices = {*range(0, len(samples), _STEPS_PER_WAYPOINT), *starts_and_stops, len(samples) - 1}
    keys = [samples[k] for k in sorted(indices)]
    # On 2020.05 and 2020.06, a vehicle that reaches the end of its list stops all the others.
    keys.append(keys[-1]._replace(step=keys[-1].step + round(_HOLD_S / STEP_S)))
    waypoints: list[dict[str, Any]] = []
    timestamp_s = 0.0
    for start, end in itertools.pairwise(keys):
        duration_s = (end.step - start.step) * STEP_S - _LEG_MARGIN_S
        distance_m = float(np.linalg.norm(end.position_m - start.position_m))
        speed_mps = max(distance_m / duration_s, 1.0)  # 2020.05 divides by the first speed
        timestamp_s += duration_s
        if not waypoints and release.timestamps_omit_first_leg:
            # A negative timestamp would make LGSVL ignore them all.
            timestamp_s = max(timestamp_s - distance_m / speed_mps, 0.0)
        waypoints.append(
            {
                "position": vector(unity.position_to_unity(end.position_m)),
                "speed": speed_mps,
                "acceleration": 0,
                "angle": _rotation(end.yaw_rad),
                "idle": 0,
                "deactivate": False,
                "trigger_distance": 0,
                "timestamp": timestamp_s,
                "trigger": None,
            }
        )
    return waypoints
