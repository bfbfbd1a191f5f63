"""This module simulates levelled frames for training, one seed of a scenario at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.datasets.levelling import level_from_sensor
from polecast.scenarios.load import load_scenario
from polecast.scenarios.schema import Scenario
from polecast.scenarios.world import build_world
from polecast.sensors.simulate import mount_sensors

# Frames of moving traffic are taken this far apart, since neighbouring ones are nearly the same.
_APART_S = 1.5


@dataclass(frozen=True, eq=False)
class SimulatedFrame:
    frame: Frame
    level_from_sensor: np.ndarray


def require_pole_lidar(scenario: Scenario) -> None:
    if not scenario.lidars():
        raise PolecastError("the scenario has no LiDAR on a pole to train on. Add one to a unit.")


def simulate_instants(
    scenario: Scenario, seed: int, instants: int
) -> Iterator[list[SimulatedFrame]]:
    """For each instant, the frame of every LiDAR that is on a pole."""
    scenario = load_scenario(scenario, {"seed": seed, "vehicles": []})
    stride = 1 if scenario.traffic.sampler else max(round(_APART_S * scenario.rate_hz), 1)
    if not (scenario.traffic.sampler or (scenario.site.has_road and scenario.traffic.uses_sumo)):
        stride = max(scenario.frame_count() // instants, 1)  # scripted and replayed traffic ends
    world = build_world(scenario, instants * stride)
    lidars: list[Any] = mount_sensors(scenario, world.site.mesh, "lidar")
    ground, poses = world.site.ground, []
    for lidar in lidars:
        plane = np.array([0, 0, 1.0, 0]) if ground.is_flat else ground.plane_near(lidar.unit.foot_m)
        poses.append(level_from_sensor(plane @ lidar.unit.world_from_sensor(lidar.sensor), 0.0))
    for index in range(0, instants * stride, stride):
        actors = world.actors_in_frame(index)
        yield [
            SimulatedFrame(lidar.scan(actors, index), pose)
            for lidar, pose in zip(lidars, poses, strict=True)
        ]
