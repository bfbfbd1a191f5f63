"""Simulates a scenario as a stream of frames."""

import heapq
import itertools
from collections.abc import Iterator
from typing import Any

from polecast.core.frame import CameraFrame, Frame
from polecast.core.running.progress import Progress, silent
from polecast.scenarios.load import ScenarioSource, load_scenario
from polecast.scenarios.mesh import Mesh
from polecast.scenarios.schema import Scenario
from polecast.scenarios.sensors import Lidar
from polecast.scenarios.world import build_world
from polecast.sensors.camera.simulated_camera import SimulatedCamera
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.scene import SensorScene
from polecast.sensors.vehicle_lidar import VehicleLidar

# The smallest scenario that uses all of a LiDAR's compiled code.
WARM_UP_SCENARIO = {
    "actors": [{"shape": "box", "position_m": [5, 0]}],
    "units": [
        {"name": "pole", "position_m": [0, 0], "sensors": [{"elevations_deg": [-5], "height_m": 1}]}
    ],
}


def mount_sensors(
    scenario: Scenario, site: Mesh, only: str | None = None
) -> list[SimulatedLidar | SimulatedCamera]:
    """Build every sensor, or only those of the type `only`, and cast their backgrounds."""
    scene = SensorScene(scenario, site)
    sensors: list[SimulatedLidar | SimulatedCamera] = [
        SimulatedLidar(scene, unit, sensor)
        if isinstance(sensor, Lidar)
        else SimulatedCamera(scene, unit, sensor)
        for unit, sensor in scenario.mounts()
        if only in (None, sensor.type)
    ]
    vehicles = scenario.vehicles if only != "camera" else ()
    return sensors + [
        VehicleLidar(scene, vehicle, one) for vehicle in vehicles for one in vehicle.sensors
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
        def schedule(k: int) -> Iterator[tuple[float, int, int]]:
            rate_hz = self._scenario.rate_of(self.sensors[k].sensor)
            return ((index / rate_hz, k, index) for index in range(self._counts[k]))

        merged = heapq.merge(*map(schedule, range(len(self.sensors))))
        for time_s, due in itertools.groupby(merged, lambda entry: entry[0]):
            actors = self._world.actors_at(time_s)
            for _, k, index in due:
                yield self.sensors[k].scan(actors, index)


def simulate(
    scenario: ScenarioSource, *, frames: int | None = None, progress: Progress = silent
) -> Iterator[Frame]:
    """Simulate the point clouds that `generate` would write, without writing files.

    Args:
        scenario: A built-in name, a YAML or road file, plain data or a `Scenario`.
        frames: The number of frames for each LiDAR. The default is the scenario's whole
            duration.
        progress: A function that is called with the name of a step, the work done and the total.

    Returns:
        An iterator of frames, ordered by timestamp and then by sensor. Points and labels are in
            the sensor's frame, in metres.

    Raises:
        PolecastError: The scenario is invalid, or `frames` is out of range.
    """
    return iter(Simulation(load_scenario(scenario), frames, progress, "lidar"))


def simulate_cameras(
    scenario: ScenarioSource, *, frames: int | None = None, progress: Progress = silent
) -> Iterator[CameraFrame]:
    """Simulate the camera images that `generate` would write, without writing files.

    Args:
        scenario: A built-in name, a YAML or road file, plain data or a `Scenario`.
        frames: The duration, as a number of frames at the scenario's rate. Each camera fills
            that time at its frame rate. The default is the scenario's whole duration.
        progress: A function that is called with the name of a step, the work done and the total.

    Returns:
        An iterator of camera frames, ordered by timestamp and then by sensor. Each has colour,
            depth in metres, an instance mask, and labels in the camera's frame.

    Raises:
        PolecastError: The scenario is invalid, or `frames` is out of range.
    """
    return iter(Simulation(load_scenario(scenario), frames, progress, "camera"))
