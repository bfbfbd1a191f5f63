"""Computes traffic, and counts each mount's returns from every object, on the workers."""

import contextlib
import copy
import functools
import logging
import logging.handlers
import os
import queue
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from polecast.analysis.mounting.mounts import Mount
from polecast.analysis.mounting.region import Region, blind_zone, probe_rays
from polecast.analysis.mounting.traffic import TrafficFilter, TrafficSample, spaced_frames
from polecast.core.errors import PolecastError
from polecast.core.running.progress import Progress
from polecast.core.running.workers import Shared, Workers
from polecast.scenarios.load import load_scenario
from polecast.scenarios.mesh import Mesh
from polecast.scenarios.schema import Scenario
from polecast.scenarios.sensors import Camera
from polecast.scenarios.traffic import jams, user_demand
from polecast.scenarios.world import build_world
from polecast.sensors.camera.counting import PixelCounter
from polecast.sensors.counting import FrameBatch, count_returns_in_batch
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.scene import SensorScene
from polecast.sensors.simulate import WARM_UP_SCENARIO

R = TypeVar("R")
_MOST_CELLS = 500_000_000
_MOUNT_FRAMES_PER_TASK = 400
_TRAFFIC_LOGS = (jams.log, user_demand.log)


@dataclass(frozen=True, eq=False)
class Coverage:
    """What each of M mounts covers of the region's C cells, with no traffic."""

    probe_rays: np.ndarray  # (M, C)
    blind_radius_m: np.ndarray  # (M,)
    blind_area_m2: np.ndarray  # (M,)


@dataclass(frozen=True, eq=False)
class Counts:
    """What N of a study's mounts see of one sample's O sightings, in one scenery."""

    traffic: TrafficSample
    mounts: np.ndarray  # (N,) indices into the study's mounts, ascending
    points: np.ndarray  # (N, O)
    visibility: np.ndarray  # (N, O)
    coverage: Coverage | None = None

    def rows(self, mounts: Sequence[int] | np.ndarray) -> np.ndarray:
        return np.searchsorted(self.mounts, mounts)


@dataclass(frozen=True, eq=False)
class View:
    """One sample of traffic in one scenery, which is by default the study's site."""

    traffic: TrafficSample
    scenery: str = ""  # a name that stands for `mesh`
    mesh: Mesh | None = None


class _Scenes:
    """What a worker builds once for a study."""

    def __init__(self, scenario: Scenario, mesh: Mesh, region: Region) -> None:
        self.region, self._site = region, SensorScene(scenario, mesh)
        self._latest = "", self._site  # only one other scenery is kept, to bound the memory

    def of(self, view: View) -> SensorScene:
        name, scene = self._latest
        if view.mesh is None:
            scene = self._site
        elif name != view.scenery:
            scene = SensorScene(self._site.scenario, view.mesh)
            scene.shapes, scene.actor_patches = self._site.shapes, self._site.actor_patches
            self._latest = view.scenery, scene
        scene = copy.copy(scene)
        scene.scenario = view.traffic.scenario  # its seed is that of the noise
        return scene


class Counter:
    """Runs a study's tasks. No result depends on which worker ran which task."""

    def __init__(
        self, pool: Workers, site: tuple[Scenario, Mesh, Region], progress: Progress
    ) -> None:
        self._pool, self.progress = pool, progress
        self._scenes = pool.share(_Scenes, *site)
        self._logged: set[str] = set()

    def sample(self, scenarios: Sequence[Scenario], keep: TrafficFilter) -> list[TrafficSample]:
        """Compute the traffic of each scenario, and return its spaced frames."""
        tasks = [functools.partial(_sample, one, keep, os.getpid()) for one in scenarios]
        with contextlib.ExitStack() as stack:
            for logger in _TRAFFIC_LOGS:
                logger.addFilter(self._is_new)
                stack.callback(logger.removeFilter, self._is_new)
            results = self._run("Traffic seeds", tasks)
            for record in (record for _, records in results for record in records):
                logger = logging.getLogger(record.name)
                if logger in _TRAFFIC_LOGS or self._is_new(record):
                    logger.handle(record)
        return [sample for sample, _ in results]

    def _is_new(self, record: logging.LogRecord) -> bool:
        """Pass one warning of each kind, since every seed would give it with other numbers."""
        kind = re.sub(r"[\d.,]+", "", record.getMessage())
        is_new = kind not in self._logged
        self._logged.add(kind)
        return is_new

    def count(
        self, views: Sequence[View], mounts: dict[int, Mount], *, with_coverage: bool = False
    ) -> list[Counts]:
        """Count these mounts, by ascending index, in each view. Only the first has coverage."""
        if sum(len(view.traffic.frame) for view in views) * len(mounts) > _MOST_CELLS:
            raise PolecastError(
                "that many mounts and frames would not fit in memory. Give fewer of either."
            )
        listed = list(mounts.values())
        size = max(_MOUNT_FRAMES_PER_TASK // views[0].traffic.frame_count, 1)
        starts = range(0, len(listed), size)
        jobs = [
            (k, functools.partial(_count, listed[first : first + size], with_coverage and k == 0))
            for k in range(len(views))
            for first in starts
        ]
        results, counts = self.in_views("Mounts", views, jobs), []
        for k, view in enumerate(views):
            rows = [row for part in results[k * len(starts) :][: len(starts)] for row in part]
            points, visibility, *rest = map(np.array, zip(*rows, strict=True))
            coverage = Coverage(*rest) if rest else None
            counts.append(
                Counts(view.traffic, np.array(list(mounts)), points, visibility, coverage)
            )
        return counts

    def in_views(
        self,
        name: str,
        views: Sequence[View],
        jobs: Sequence[tuple[int, Callable[[SensorScene, TrafficSample, Region], R]]],
    ) -> list[R]:
        """Run each job, which is the number of a view and a function of what that view holds."""
        shared: Shared[list[View]] = self._pool.share(list, views)
        return self._run(
            name, [functools.partial(_in_view, self._scenes, shared, *job) for job in jobs]
        )

    def _run(self, name: str, tasks: Sequence[Callable[[], R]]) -> list[R]:
        results: dict[int, R] = {}
        for k, result in self._pool.run(_numbered, enumerate(tasks)):
            results[k] = result
            self.progress(name, len(results), len(tasks))
        return [results[k] for k in range(len(tasks))]


def _numbered(task: tuple[int, Callable[[], R]]) -> tuple[int, R]:
    return task[0], task[1]()


def _in_view(
    scenes: Shared[_Scenes], views: Shared[list[View]], k: int, function: Callable[..., R]
) -> R:
    state, view = scenes.get(), views.get()[k]  # in this order, the older views are forgotten
    return function(state.of(view), view.traffic, state.region)


def _sample(
    scenario: Scenario, keep: TrafficFilter, caller: int
) -> tuple[TrafficSample, list[logging.LogRecord]]:
    frames = spaced_frames(scenario)
    with _kept_log(caller) as records:
        sample = keep.sample(build_world(scenario, frames[-1] + 1), frames)
    return sample, records


@contextlib.contextmanager
def _kept_log(caller: int) -> Iterator[list[logging.LogRecord]]:
    """Keep a worker process's warnings, such as of a jam, for the process that the user sees."""
    records: list[logging.LogRecord] = []
    kept: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
    handler, logger = logging.handlers.QueueHandler(kept), logging.getLogger("polecast")
    if os.getpid() != caller:
        logger.addHandler(handler)
    try:
        yield records
    finally:
        logger.removeHandler(handler)
        records += [kept.get() for _ in range(kept.qsize())]


def _count(
    mounts: list[Mount],
    with_coverage: bool,
    scene: SensorScene,
    traffic: TrafficSample,
    region: Region,
) -> list[tuple[Any, ...]]:
    rows = []
    for mount in mounts:
        lidar = (
            PixelCounter(scene, mount.unit, mount.sensor)
            if isinstance(mount.sensor, Camera)
            else SimulatedLidar(scene, mount.unit, mount.sensor)
        )
        by_batch = [count_returns_in_batch(lidar, batch) for batch in traffic.batches]
        points, visibility = (
            np.concatenate(parts)[traffic.is_sighting] for parts in zip(*by_batch, strict=True)
        )
        row: tuple[Any, ...] = (points * lidar.weight, visibility)
        if with_coverage:
            row += (probe_rays(lidar, region) * lidar.weight, *blind_zone(lidar, region))
        rows.append(row)
    return rows


def warm_up() -> None:
    """Count a tiny scenario, so that the compiled code is ready before the real work."""
    world = build_world(load_scenario(WARM_UP_SCENARIO), 1)
    lidar = SimulatedLidar(
        SensorScene(world.scenario, world.site.mesh), *world.scenario.lidars()[0]
    )
    count_returns_in_batch(lidar, FrameBatch.create([world.actors_in_frame(0)], 0))
