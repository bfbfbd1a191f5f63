"""Counts the returns that each of many mounts gets from every object, on identical traffic."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.analysis.mounting.mounts import Mount
from polecast.analysis.mounting.needs import Need, require_present
from polecast.analysis.mounting.region import Region, blind_zone, probe_rays
from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.core.running.progress import Progress
from polecast.core.running.workers import Shared, Workers, worthwhile_workers
from polecast.scenarios.actors import Actors
from polecast.scenarios.load import load_scenario
from polecast.scenarios.mesh import Mesh
from polecast.scenarios.schema import Scenario
from polecast.scenarios.units import Camera
from polecast.scenarios.world import World, build_world
from polecast.sensors.camera.counting import MOST_RAYS, PixelCounter
from polecast.sensors.counting import FrameBatch, count_returns_in_batch
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.scene import SensorScene
from polecast.sensors.simulate import WARM_UP_SCENARIO

_RAYS_PER_BATCH = 12_000_000  # over its frames; this bounds a worker's memory
_MOUNT_FRAMES_PER_WORKER = 4000
_MOST_CELLS = 500_000_000


@dataclass(frozen=True, eq=False)
class TrafficSample:
    """The traffic of a study. A sighting is one object, in one frame, inside the region."""

    sightings: Boxes  # (O,) in the world frame, frame by frame
    frame: np.ndarray  # (O,)
    frame_count: int
    batches: list[FrameBatch]
    is_sighting: np.ndarray  # over all the batches' actors; the others only occlude


@dataclass(frozen=True, eq=False)
class MountCounts:
    """What each of M mounts sees of O sightings and of C cells."""

    points: np.ndarray  # (M, O) returns of each sighting, by mount
    visibility: np.ndarray  # (M, O)
    probe_rays: np.ndarray  # (M, C) by cell of the region
    blind_radius_m: np.ndarray  # (M,)
    blind_area_m2: np.ndarray  # (M,)


@dataclass(frozen=True)
class WorkerOptions:
    """The number of workers, the cluster's scheduler if any, and the folder of the results."""

    workers: int | None
    scheduler: str | None
    out: str | os.PathLike[str] | None

    def scratch(self) -> Path | None:
        """Return a cluster's shared storage, which is assumed to be where the results go."""
        folder = Path(self.out or ".").absolute()
        return next(p for p in (folder, *folder.parents) if p.is_dir()) if self.scheduler else None


def _gather_traffic(
    world: World, region: Region, frame_count: int, mounts: Sequence[Mount]
) -> TrafficSample:
    origins_m = np.array([m.unit.world_from_sensor(m.sensor)[:2, 3] for m in mounts])
    sensors = [mount.sensor for mount in {m.model: m for m in mounts}.values()]
    rays = max(min(s.rays, MOST_RAYS) if isinstance(s, Camera) else s.rays for s in sensors)
    per_batch = max(_RAYS_PER_BATCH // rays, 1)
    # What is behind an object decides which of a beam's echoes are reported.
    all_matter = any(not isinstance(s, Camera) and s.has_beam_optics for s in sensors)
    batches, sightings, frames, masks = [], [], [], []
    for first in range(0, frame_count, per_batch):
        batch_actors = []
        for index in range(first, min(first + per_batch, frame_count)):
            actors = world.actors_in_frame(index)
            inside = region.holds(actors.boxes.centre_m)
            matters = inside | _may_hide(actors, inside, origins_m, world.scenario.rate_hz)
            matters |= all_matter
            batch_actors.append(actors[matters])
            masks.append(inside[matters])
            sightings.append(actors.boxes[inside])
            frames += [index] * inside.sum()
        batches.append(FrameBatch.create(batch_actors, first))
    if not frames:
        raise PolecastError(
            f"the region is empty: nobody is in {region.description} in these frames. "
            "Widen --radius or --region, or add frames or actors."
        )
    if len(frames) * len(mounts) > _MOST_CELLS:
        raise PolecastError(
            "that many mounts and frames would not fit in memory. Give fewer of either."
        )
    return TrafficSample(
        Boxes.concatenate(sightings), np.array(frames), frame_count, batches, np.concatenate(masks)
    )


def _may_hide(
    actors: Actors, inside: np.ndarray, origins_m: np.ndarray, rate_hz: float
) -> np.ndarray:
    """Return which actors may occlude one that is inside the region.

    A line of sight stays within any circle that holds both the sensor and its target.
    """
    boxes, middle_m = actors.boxes, origins_m.mean(axis=0)
    radius_m = (
        np.linalg.norm(boxes.size_m[:, :2], axis=1) / 2
        + np.linalg.norm(boxes.velocity_mps, axis=1) / rate_hz
    )
    distance_m = np.linalg.norm(boxes.centre_m[:, :2] - middle_m, axis=1)
    origins_radius_m = np.linalg.norm(origins_m - middle_m, axis=1).max()
    return distance_m - radius_m <= (distance_m + radius_m)[inside].max(initial=origins_radius_m)


class _WorkerState:
    """What a worker builds once, for all its mounts."""

    def __init__(
        self,
        scenario: Scenario,
        site: Mesh,
        batches: list[FrameBatch],
        is_sighting: np.ndarray,
        region: Region,
    ) -> None:
        self.scene = SensorScene(scenario, site)
        self.batches = batches
        self.is_sighting = is_sighting
        self.region = region


def count_mounts(
    scenario: Scenario,
    frame_count: int,
    region: Region,
    mounts: Sequence[Mount],
    needs: Sequence[Need],
    options: WorkerOptions,
    progress: Progress,
) -> tuple[World, TrafficSample, MountCounts]:
    """Build the world and its traffic, and count the returns of every mount in parallel."""
    shares = len(mounts) * (frame_count + 40) / _MOUNT_FRAMES_PER_WORKER
    count = worthwhile_workers(shares) if options.workers is None else options.workers
    with Workers(count, options.scratch(), options.scheduler) as pool:
        pool.warm_up(_warm_up)
        world = build_world(scenario, frame_count, progress)
        traffic = _gather_traffic(world, region, frame_count, mounts)
        require_present(needs, traffic.sightings.class_name)
        return world, traffic, _run(pool, world, region, traffic, mounts, progress)


def _run(
    pool: Workers,
    world: World,
    region: Region,
    traffic: TrafficSample,
    mounts: Sequence[Mount],
    progress: Progress,
) -> MountCounts:
    shape = (len(mounts), len(traffic.frame))
    counts = MountCounts(
        np.empty(shape, np.int32),
        np.empty(shape, np.float32),
        np.empty((len(mounts), region.cells.sum()), np.int32),
        np.empty(len(mounts)),
        np.empty(len(mounts)),
    )
    state = pool.share(
        _WorkerState, world.scenario, world.site.mesh, traffic.batches, traffic.is_sighting, region
    )
    tasks = ((k, mount, state) for k, mount in enumerate(mounts))
    for done, (k, row) in enumerate(pool.run(_try_mount, tasks), 1):
        for column, values in zip(vars(counts).values(), row, strict=True):
            column[k] = values
        progress("Mounts", done, len(mounts))
    return counts


def _try_mount(task: tuple[int, Mount, Shared[_WorkerState]]) -> tuple[int, tuple[object, ...]]:
    k, mount, shared = task
    state = shared.get()
    lidar = (
        PixelCounter(state.scene, mount.unit, mount.sensor)
        if isinstance(mount.sensor, Camera)
        else SimulatedLidar(state.scene, mount.unit, mount.sensor)
    )
    by_batch = [count_returns_in_batch(lidar, batch) for batch in state.batches]
    points, visibility = (
        np.concatenate(parts)[state.is_sighting] for parts in zip(*by_batch, strict=True)
    )
    return k, (
        points * lidar.weight,
        visibility,
        probe_rays(lidar, state.region) * lidar.weight,
        *blind_zone(lidar, state.region),
    )


def _warm_up() -> None:
    """Count a tiny scenario, so that the compiled code is ready before the real work."""
    world = build_world(load_scenario(WARM_UP_SCENARIO), 1)
    lidar = SimulatedLidar(
        SensorScene(world.scenario, world.site.mesh), *world.scenario.lidars()[0]
    )
    count_returns_in_batch(lidar, FrameBatch.create([world.actors_in_frame(0)], 0))
