"""What a worker of `generate` does: it computes a sequence's traffic, or writes some frames."""

import logging
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.core.running.progress import Progress, silent
from polecast.core.running.workers import Shared
from polecast.datasets import writer
from polecast.factory.reports import ProgressFile, collected_messages
from polecast.scenarios.actors import Actors
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.build import StaticSite, build_site
from polecast.scenarios.world import World, populate
from polecast.sensors.camera.simulated_camera import SimulatedCamera
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.simulate import WARM_UP_SCENARIO, mount_sensors, simulate
from polecast.sensors.vehicle_lidar import VehicleLidar


class SequenceParts:
    """The site, world and sensors of one seed. A process builds each when it first needs it."""

    def __init__(self, scenario: Scenario, frames: int, traffic_file: Path | None) -> None:
        """Traffic is computed for this many frames. The file takes it to other processes."""
        self.scenario, self._frames, self._traffic_file = scenario, frames, traffic_file
        self._lock = threading.RLock()  # a cluster's worker may have several threads
        self._site: StaticSite | None = None
        self._world: World | None = None
        self._sensors: list[SimulatedLidar | SimulatedCamera] | None = None

    def compute_traffic(self, progress: Progress) -> World:
        """Build the world, and store what SUMO computed for it."""
        with self._lock:
            self._world = populate(
                self.scenario, self._built_site(progress), self._frames, progress
            )
            if self._traffic_file:
                self._world.save_traffic(self._traffic_file)
            return self._world

    def world(self) -> World:
        """Return the world, once some process has computed its traffic."""
        with self._lock:
            if self._world is None:
                site, stored = self._built_site(), self._traffic_file
                self._world = populate(self.scenario, site, self._frames, traffic_file=stored)
            return self._world

    def sensors(self) -> list[SimulatedLidar | SimulatedCamera]:
        """Return the sensors, which do not depend on the traffic."""
        with self._lock:
            if self._sensors is None:
                self._sensors = mount_sensors(self.scenario, self._built_site().mesh)
            return self._sensors

    def _built_site(self, progress: Progress = silent) -> StaticSite:
        if self._site is None:
            progress("Site", 0, 1)
            self._site = build_site(self.scenario)
            progress("Site", 1, 1)
        return self._site


@dataclass(frozen=True, eq=False)
class TrafficTask:
    """Computes the traffic of a sequence, and finds its bad input. It writes no frame."""

    sequence: int
    parts: Shared[SequenceParts]
    until_s: float

    def run(self, progress: Progress) -> None:
        """Do the task in this process."""
        world = self.parts.get().compute_traffic(progress)
        world.hosts.at(self.until_s)  # so that a lack of cars is reported now


@dataclass(frozen=True, eq=False)
class FramesTask:
    """Writes some frames of a sequence whose traffic is known."""

    sequence: int
    parts: Shared[SequenceParts]
    root: Path
    start_ns: int
    indices: np.ndarray  # (frames,)
    lacking: np.ndarray  # (frames, sensors) bool

    def run(self, progress: Progress) -> None:
        """Do the task in this process. `progress` is called before each frame is written."""
        parts, total = self.parts.get(), int(self.lacking.sum())
        world, sensors = parts.world(), parts.sensors()
        by_time: dict[float, Actors] = {}
        for done, (row, column) in enumerate(np.argwhere(self.lacking)):
            progress("Frames", done, total)
            index, sensor = int(self.indices[row]), sensors[column]
            time_s = index / parts.scenario.rate_of(sensor.sensor)
            if time_s not in by_time:
                by_time = {time_s: world.actors_at(time_s)}
            self._write(sensor, by_time[time_s], index)

    def _write(self, one: SimulatedLidar | SimulatedCamera, actors: Actors, index: int) -> None:
        if isinstance(one, SimulatedCamera):
            picture = one.scan(actors, index, self.start_ns)
            writer.write_image(
                self.root, picture, suffix=f".{one.sensor.image_format}", keeps_edits=True
            )
        else:
            frame = one.scan(actors, index, self.start_ns)
            pose = {"world_from_sensor": frame.world_from_sensor.tolist()}
            notes = pose if isinstance(one, VehicleLidar) else None
            writer.write_frame(self.root, frame, notes, keeps_edits=True)


Task = TrafficTask | FramesTask


def run_on_worker(task: Task, progress: ProgressFile, is_local: bool) -> list[logging.LogRecord]:
    """Do a task away from the command, and return the messages that the user should see."""
    if is_local:  # Ctrl-C kills this process, so SUMO's files go where the command removes them
        tempfile.tempdir = str(progress.path.parent)
    with collected_messages() as records:
        task.run(progress)
    return records


def prepare_sensors(parts: Shared[SequenceParts]) -> None:
    """Cast a sequence's backgrounds while another process computes its traffic.

    That process reports any warning or error about the site.
    """
    with collected_messages():
        parts.get().sensors()


def warm_up() -> None:
    """Load the compiled code of a LiDAR."""
    next(simulate(WARM_UP_SCENARIO))
