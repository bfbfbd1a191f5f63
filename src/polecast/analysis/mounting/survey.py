"""Many mounts over one traffic: what each would see of every object in the region."""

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

_RAYS_A_CLIP = 12_000_000  # over its frames; this bounds a worker's memory
_MOUNT_FRAMES_WORTH_A_WORKER = 4000
_MOST_CELLS = 500_000_000


@dataclass(frozen=True, eq=False)
class TrafficSample:
    """A sighting is one object, in one frame, inside the region."""

    sightings: Boxes  # (O,) in the world frame, frame by frame
    frame: np.ndarray  # (O,)
    frame_count: int
    clips: list[FrameBatch]
    is_sighting: np.ndarray  # over all the clips' actors; the rest only get in the way


@dataclass(frozen=True, eq=False)
class MountCounts:
    points: np.ndarray  # (M, O) returns of each sighting, by mount
    visibility: np.ndarray  # (M, O)
    probe_rays: np.ndarray  # (M, C) by cell of the region
    blind_radius_m: np.ndarray  # (M,)
    blind_area_m2: np.ndarray  # (M,)


@dataclass(frozen=True)
class Pool:
    workers: int | None
    scheduler: str | None
    out: str | os.PathLike[str] | None

    def scratch(self) -> Path | None:
        """A cluster needs shared storage, which is taken to be where the results go."""
        folder = Path(self.out or ".").absolute()
        return next(p for p in (folder, *folder.parents) if p.is_dir()) if self.scheduler else None


def _gather_traffic(
    world: World, region: Region, frame_count: int, mounts: Sequence[Mount]
) -> TrafficSample:
    eyes_m = np.array([m.unit.world_from_sensor(m.sensor)[:2, 3] for m in mounts])
    sensors = [mount.sensor for mount in {m.model: m for m in mounts}.values()]
    rays = max(min(s.rays, MOST_RAYS) if isinstance(s, Camera) else s.rays for s in sensors)
    per_clip = max(_RAYS_A_CLIP // rays, 1)
    clips, sightings, frames, masks = [], [], [], []
    for first in range(0, frame_count, per_clip):
        batch = []
        for index in range(first, min(first + per_clip, frame_count)):
            actors = world.actors_in_frame(index)
            inside = region.holds(actors.boxes.centre_m)
            matters = inside | _may_hide(actors, inside, eyes_m, world.scenario.rate_hz)
            batch.append(actors[matters])
            masks.append(inside[matters])
            sightings.append(actors.boxes[inside])
            frames += [index] * inside.sum()
        clips.append(FrameBatch.create(batch, first))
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
        Boxes.concatenate(sightings), np.array(frames), frame_count, clips, np.concatenate(masks)
    )


def _may_hide(actors: Actors, inside: np.ndarray, eyes_m: np.ndarray, rate_hz: float) -> np.ndarray:
    """A line of sight stays within any circle that holds both the sensor and its target."""
    boxes, middle_m = actors.boxes, eyes_m.mean(axis=0)
    radius_m = (
        np.linalg.norm(boxes.size_m[:, :2], axis=1) / 2
        + np.linalg.norm(boxes.velocity_mps, axis=1) / rate_hz
    )
    distance_m = np.linalg.norm(boxes.centre_m[:, :2] - middle_m, axis=1)
    eyes_reach_m = np.linalg.norm(eyes_m - middle_m, axis=1).max()
    return distance_m - radius_m <= (distance_m + radius_m)[inside].max(initial=eyes_reach_m)


class _Bench:
    """What a worker builds once, for all its mounts."""

    def __init__(
        self,
        scenario: Scenario,
        site: Mesh,
        clips: list[FrameBatch],
        is_sighting: np.ndarray,
        region: Region,
    ) -> None:
        self.stage = SensorScene(scenario, site)
        self.clips = clips
        self.is_sighting = is_sighting
        self.region = region


def survey_mounts(
    scenario: Scenario,
    frame_count: int,
    region: Region,
    mounts: Sequence[Mount],
    needs: Sequence[Need],
    where: Pool,
    progress: Progress,
) -> tuple[World, TrafficSample, MountCounts]:
    shares = len(mounts) * (frame_count + 40) / _MOUNT_FRAMES_WORTH_A_WORKER
    count = worthwhile_workers(shares) if where.workers is None else where.workers
    with Workers(count, where.scratch(), where.scheduler) as pool:
        pool.warm_up(_rehearse)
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
    survey = MountCounts(
        np.empty(shape, np.int32),
        np.empty(shape, np.float32),
        np.empty((len(mounts), region.cells.sum()), np.int32),
        np.empty(len(mounts)),
        np.empty(len(mounts)),
    )
    bench = pool.share(
        _Bench, world.scenario, world.site.mesh, traffic.clips, traffic.is_sighting, region
    )
    tasks = ((k, mount, bench) for k, mount in enumerate(mounts))
    for done, (k, row) in enumerate(pool.run(_try_mount, tasks), 1):
        for column, values in zip(vars(survey).values(), row, strict=True):
            column[k] = values
        progress("Mounts", done, len(mounts))
    return survey


def _try_mount(task: tuple[int, Mount, Shared[_Bench]]) -> tuple[int, tuple[object, ...]]:
    k, mount, shared = task
    bench = shared.get()
    scanner = (
        PixelCounter(bench.stage, mount.unit, mount.sensor)
        if isinstance(mount.sensor, Camera)
        else SimulatedLidar(bench.stage, mount.unit, mount.sensor)
    )
    counts = [count_returns_in_batch(scanner, clip) for clip in bench.clips]
    points, visibility = (
        np.concatenate(parts)[bench.is_sighting] for parts in zip(*counts, strict=True)
    )
    return k, (
        points * scanner.weight,
        visibility,
        probe_rays(scanner, bench.region) * scanner.weight,
        *blind_zone(scanner, bench.region),
    )


def _rehearse() -> None:
    world = build_world(load_scenario(WARM_UP_SCENARIO), 1)
    scanner = SimulatedLidar(
        SensorScene(world.scenario, world.site.mesh), *world.scenario.lidars()[0]
    )
    count_returns_in_batch(scanner, FrameBatch.create([world.actors_in_frame(0)], 0))
