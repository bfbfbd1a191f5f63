"""This module simulates levelled frames for training, one seed of a scenario at a time."""

import contextlib
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.core.geometry.overlap import suppress, upright
from polecast.core.geometry.pose import rotate_xy
from polecast.datasets.levelling import level_from_sensor
from polecast.scenarios.actors import Actors
from polecast.scenarios.load import load_scenario
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.ground import Ground
from polecast.scenarios.world import build_world
from polecast.sensors.simulate import mount_sensors

# Frames of moving traffic are taken this far apart, since neighbouring ones are nearly the same.
_APART_S = 1.5
_LONGEST_EXTRAPOLATION_S = 1.5
_COLLIDING_IOU = 0.01
_OTHER_NOISE = 10**6  # added to a frame's index, so that each frame of a clip has its own noise


@dataclass(frozen=True, eq=False)
class SimulatedFrame:
    frame: Frame
    level_from_sensor: np.ndarray


def require_pole_lidar(scenario: Scenario) -> None:
    if not scenario.lidars():
        raise PolecastError("the scenario has no LiDAR on a pole to train on. Add one to a unit.")


@contextlib.contextmanager
def without_site_warnings() -> Iterator[None]:
    """Leave out the warnings about a scenario, which every seed would repeat."""
    logger = logging.getLogger("polecast.scenarios")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


class SimulatedSite:
    """One seed of a scenario, with the LiDARs that are on its poles."""

    def __init__(self, scenario: Scenario, seed: int, instants: int, clip_s: float = 0.0) -> None:
        """There is traffic for so many instants, and for `clip_s` seconds after each."""
        self._scenario = scenario = load_scenario(scenario, {"seed": seed, "vehicles": []})
        if scenario.traffic.sampler:
            self._stride = 1
        elif scenario.site.has_road and scenario.traffic.uses_sumo:
            self._stride = max(round(max(_APART_S, clip_s) * scenario.rate_hz), 1)
        else:  # scripted and replayed traffic ends
            self._stride = max(scenario.frame_count() // instants, 1)
        frames = instants * self._stride + math.ceil(clip_s * scenario.rate_hz)
        self._world = build_world(scenario, frames)
        self._lidars: list[Any] = mount_sensors(scenario, self._world.site.mesh, "lidar")
        self._levels = [_level_from(lidar, self._world.site.ground) for lidar in self._lidars]

    def clip(
        self, instant: int, length: int = 1, step_s: float = 0.0
    ) -> Iterator[list[SimulatedFrame]]:
        """Yield every LiDAR's frame at each of `length` times, which begin at an instant."""
        index = instant * self._stride
        sampled = self._world.actors_in_frame(index) if self._scenario.traffic.sampler else None
        for number in range(length):
            if sampled is None:
                actors = self._world.actors_at(index / self._scenario.rate_hz + number * step_s)
            else:
                # The sampled instant is the middle of the clip, so that nobody strays far from it.
                from_middle_s = (number - length // 2) * step_s
                if abs(from_middle_s) <= _LONGEST_EXTRAPOLATION_S:
                    actors = _extrapolated(sampled, from_middle_s, self._world.site.ground)
                else:
                    others = self._world.actors_in_frame(index + number + 1)
                    actors = _with_other_movers(sampled, others)
            yield [
                SimulatedFrame(lidar.scan(actors, index + number * _OTHER_NOISE), level)
                for lidar, level in zip(self._lidars, self._levels, strict=True)
            ]


def simulate_instants(
    scenario: Scenario, seed: int, instants: int
) -> Iterator[list[SimulatedFrame]]:
    """For each instant, the frame of every LiDAR that is on a pole."""
    site = SimulatedSite(scenario, seed, instants)
    for instant in range(instants):
        yield from site.clip(instant)


def _level_from(lidar: Any, ground: Ground) -> np.ndarray:
    plane = np.array([0, 0, 1.0, 0]) if ground.is_flat else ground.plane_near(lidar.unit.foot_m)
    return level_from_sensor(plane @ lidar.unit.world_from_sensor(lidar.sensor), 0.0)


def _extrapolated(actors: Actors, time_s: float, ground: Ground) -> Actors:
    """Carry sampled actors on at their speeds and yaw rates."""
    if not time_s or not len(actors):
        return actors
    boxes = actors.boxes
    velocity_mps = np.nan_to_num(boxes.velocity_mps[:, :2])
    turn_rad = np.nan_to_num(boxes.angular_velocity_radps[:, 2]) * time_s
    before_m = boxes.centre_m[:, :2]
    after_m = before_m + rotate_xy(velocity_mps * time_s, turn_rad / 2)
    z_m = boxes.centre_m[:, 2] + ground.z_m(after_m) - ground.z_m(before_m)
    rpy_rad = boxes.rpy_rad + np.outer(turn_rad, (0, 0, 1))
    moved = replace(boxes, centre_m=np.column_stack([after_m, z_m]), rpy_rad=rpy_rad)
    return _without_collisions(replace(actors, boxes=moved))


def _with_other_movers(actors: Actors, others: Actors) -> Actors:
    """Stand for a time that is seconds away: the same actors wait, and others pass."""
    parts = [actors[_speeds_mps(actors) == 0], others[_speeds_mps(others) > 0]]
    return _without_collisions(Actors.concatenate(parts))


def _speeds_mps(actors: Actors) -> np.ndarray:
    return np.linalg.norm(np.nan_to_num(actors.boxes.velocity_mps[:, :2]), axis=1)


def _without_collisions(actors: Actors) -> Actors:
    """Of two actors that meet, keep the slower."""
    return actors[np.sort(suppress(upright(actors.boxes), -_speeds_mps(actors), _COLLIDING_IOU))]
