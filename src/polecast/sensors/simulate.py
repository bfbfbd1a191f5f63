"""A scenario as a stream of frames."""

import heapq
import itertools
from collections.abc import Iterator
from typing import Any

from polecast.core.frame import CameraFrame, Frame
from polecast.core.running.progress import Progress, silent
from polecast.scenarios.load import ScenarioSource, load_scenario
from polecast.scenarios.mesh import Mesh
from polecast.scenarios.schema import Scenario
from polecast.scenarios.units import Lidar
from polecast.scenarios.world import build_world
from polecast.sensors.camera.simulated_camera import SimulatedCamera
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.scene import SensorScene
from polecast.sensors.vehicle_lidar import VehicleLidar

# The least scenario that uses all of a LiDAR's compiled code.
WARM_UP_SCENARIO = {
    "actors": [{"shape": "box", "position_m": [5, 0]}],
    "units": [
        {"name": "pole", "position_m": [0, 0], "sensors": [{"elevations_deg": [-5], "height_m": 1}]}
    ],
}


def mount_sensors(
    scenario: Scenario, site: Mesh, only: str | None = None
) -> list[SimulatedLidar | SimulatedCamera]:
    """Every sensor, or those of one type, with its background cast."""
    stage = SensorScene(scenario, site)
    sensors: list[SimulatedLidar | SimulatedCamera] = [
        SimulatedLidar(stage, unit, sensor)
        if isinstance(sensor, Lidar)
        else SimulatedCamera(stage, unit, sensor)
        for unit, sensor in scenario.mounts()
        if only in (None, sensor.type)
    ]
    riding = scenario.vehicles if only != "camera" else ()
    return sensors + [
        VehicleLidar(stage, vehicle, one) for vehicle in riding for one in vehicle.sensors
    ]


class Simulation:
    """A built world with its sensors, whose frames can be played any number of times."""

    def __init__(
        self, scenario: Scenario, frames: int | None, progress: Progress, only: str | None = None
    ) -> None:
        count, self._scenario = scenario.frame_count(frames), scenario
        self._world = build_world(scenario, count, progress)
        self.sensors = mount_sensors(scenario, self._world.site.mesh, only)
        self._counts = [scenario.frames_of(one.sensor, count) for one in self.sensors]

    def __len__(self) -> int:
        return sum(self._counts)

    def __iter__(self) -> Iterator[Any]:
        def turns(k: int) -> Iterator[tuple[float, int, int]]:
            rate_hz = self._scenario.rate_of(self.sensors[k].sensor)
            return ((index / rate_hz, k, index) for index in range(self._counts[k]))

        merged = heapq.merge(*map(turns, range(len(self.sensors))))
        for time_s, due in itertools.groupby(merged, lambda turn: turn[0]):
            actors = self._world.actors_at(time_s)
            for _, k, index in due:
                yield self.sensors[k].scan(actors, index)


def simulate(
    scenario: ScenarioSource, *, frames: int | None = None, progress: Progress = silent
) -> Iterator[Frame]:
    """The clouds that `generate` would write, in order of stamp and then sensor, without files.

    `frames` is the number for each LiDAR; by default, the scenario's whole duration.
    """
    return iter(Simulation(load_scenario(scenario), frames, progress, "lidar"))


def simulate_cameras(
    scenario: ScenarioSource, *, frames: int | None = None, progress: Progress = silent
) -> Iterator[CameraFrame]:
    """Like `simulate`, for the cameras, over the same stretch of time."""
    return iter(Simulation(load_scenario(scenario), frames, progress, "camera"))
