"""`generate`: plan the missing frames, check that they fit, and hand them to the workers."""

import bisect
import math
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.frame import POINT_DTYPE
from polecast.core.running.progress import Progress, silent
from polecast.core.running.workers import Shared, Workers, worthwhile_workers
from polecast.datasets import writer
from polecast.datasets.images import list_pictures
from polecast.datasets.manifest import Manifest
from polecast.datasets.reader import Dataset, list_stamps, open_dataset
from polecast.factory.identity import MAX_SEQUENCES, continued, describe
from polecast.scenarios.actors import Actors
from polecast.scenarios.load import ScenarioSource, load_scenario
from polecast.scenarios.schema import Scenario
from polecast.scenarios.world import build_world
from polecast.sensors.camera.simulated_camera import SimulatedCamera
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.simulate import WARM_UP_SCENARIO, mount_sensors, simulate
from polecast.sensors.vehicle_lidar import VehicleLidar

_PAIRS_PER_TASK = 16
# A worker takes about a second to start, in which one process casts this many rays.
_RAYS_WORTH_A_WORKER = 30_000_000
_LABEL_BYTES, _PIXEL_BYTES = 32_000, 0.5


@dataclass(frozen=True)
class _Batch:
    """Some frames of one sequence."""

    root: Path
    sensors: Shared[list[SimulatedLidar | SimulatedCamera]]
    start_ns: int
    frames: list[tuple[int, Actors, np.ndarray]]  # index, actors, which sensors lack it


def generate(
    scenario: ScenarioSource,
    out: str | os.PathLike[str],
    *,
    frames: int | None = None,
    seed: int | Sequence[int] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Dataset:
    """Simulate a scenario into a dataset folder.

    Frames that are already there are kept, so the same call resumes an interrupted run.

    Args:
        scenario: A scenario, or anything that `load_scenario` takes.
        out: A new or empty folder, or one that holds an earlier run of this scenario.
        frames: The number of frames for each sensor and seed. The default is the scenario's whole
            duration.
        seed: A seed, or several, each of which becomes a sequence. The default is the scenario's.
        workers: The number of processes. By default, it depends on the amount of work and the
            cores.
        scheduler: A Dask scheduler's address or JSON file, whose workers replace the local ones.
        progress: A function that is called with the task's name, the steps done and their total.

    Returns:
        The dataset.

    Raises:
        PolecastError: The scenario is not valid, `out` holds other data or is in use, the disk is
            too small, or a worker fails.
    """
    root, scenario = Path(out).absolute(), load_scenario(scenario)
    count = scenario.frame_count(frames)
    seeded = [load_scenario(scenario, {"seed": s}) for s in _seeds(scenario, seed)]
    manifest = describe(scenario, [one_seed.seed for one_seed in seeded])
    with writer.claim(root) as existing:
        manifest = continued(root, existing, manifest) if existing else manifest
        missing = _missing(root, manifest, scenario, count)
        pairs = missing.sum(axis=(0, 1))
        rays = np.array([sensor.rays for _, sensor in scenario.sensors()])
        _check_space(root, scenario, pairs, rays)
        if workers is None:
            workers = worthwhile_workers(pairs @ rays / _RAYS_WORTH_A_WORKER)
        with (
            writer.explain_disk_errors(root),
            Workers(workers, writer.scratch_folder(root), scheduler) as pool,
        ):
            pool.warm_up(_warm_up)
            done, batches = 0, _batches(pool, root, manifest, seeded, missing, progress)
            for written in pool.run(_write_batch, batches):
                done += written
                progress("Frames", done, int(pairs.sum()))
    return open_dataset(out)


def _seeds(scenario: Scenario, seed: int | Sequence[int] | None) -> list[int]:
    seeds = [scenario.seed] if seed is None else np.ravel(seed).tolist()
    if not 0 < len(seeds) <= MAX_SEQUENCES or len(set(seeds)) < len(seeds):
        raise PolecastError(f"seed: give from 1 to {MAX_SEQUENCES:,} seeds, each of them once.")
    return seeds


def _missing(root: Path, manifest: Manifest, scenario: Scenario, count: int) -> np.ndarray:
    """(sequences, frames, sensors) bool: the pairs still to be written."""
    counts = [scenario.frames_of(sensor, count) for _, sensor in scenario.sensors()]
    missing = np.tile(np.arange(max(counts))[:, None] < counts, (len(manifest.sequences), 1, 1))
    starts_ns = [sequence.start_ns for sequence in manifest.sequences]
    for k, (info, (_, sensor)) in enumerate(zip(manifest.sensors, scenario.sensors(), strict=True)):
        pictures = list_pictures(root / info.key)
        for stamp_ns in pictures or list_stamps(root / info.key).tolist():
            s = bisect.bisect(starts_ns, stamp_ns) - 1
            index = round((stamp_ns - starts_ns[s]) * 1e-9 * scenario.rate_of(sensor))
            if index < counts[k] and stamp_ns == starts_ns[s] + scenario.frame_time_ns(
                index, sensor
            ):
                missing[s, index, k] = not (
                    writer.is_whole_image(root / info.key / pictures[stamp_ns])
                    if pictures
                    else writer.is_whole_pair(root, info.key, stamp_ns)
                )
    return missing


def _check_space(root: Path, scenario: Scenario, pairs: np.ndarray, rays: np.ndarray) -> None:
    is_lidar = np.array([sensor.type == "lidar" for _, sensor in scenario.sensors()])
    ray_bytes = np.where(is_lidar, POINT_DTYPE.itemsize, _PIXEL_BYTES)
    free = shutil.disk_usage(root).free
    if pairs @ (rays * ray_bytes + _LABEL_BYTES) <= free:  # even if every ray returns
        return
    returns = rays.copy()
    returns[is_lidar] = [len(frame.points) for frame in simulate(scenario, frames=1)]
    needed = 1.03 * pairs @ (returns * ray_bytes + _LABEL_BYTES)
    if needed > free:
        raise PolecastError(
            f"{root}: this run needs about {needed / 1e9:,.2f} GB, and the disk has "
            f"{free / 1e9:,.2f} GB free. Ask for fewer frames, or choose another disk."
        )


def _batches(
    pool: Workers,
    root: Path,
    manifest: Manifest,
    seeded: list[Scenario],
    missing: np.ndarray,
    progress: Progress,
) -> Iterator[_Batch]:
    for scenario, sequence, lacking in zip(seeded, manifest.sequences, missing, strict=True):
        if not lacking.any():
            continue
        rates_hz = np.array([scenario.rate_of(sensor) for _, sensor in scenario.sensors()])
        indices, columns = np.nonzero(lacking)
        last = (indices * scenario.rate_hz / rates_hz[columns]).max()
        world = build_world(scenario, math.ceil(last - 1e-6) + 1, progress)
        # The manifest is written late, so the command can be run again once a bad file is fixed.
        writer.write_manifest(root, manifest)
        sensors = pool.share(mount_sensors, scenario, world.site.mesh)
        for rate_hz in np.unique(rates_hz).tolist():
            due = lacking & (rates_hz == rate_hz)
            indices = np.flatnonzero(due.any(axis=1))
            step = max(1, _PAIRS_PER_TASK // (rates_hz == rate_hz).sum())
            for first in range(0, len(indices), step):
                chosen = indices[first : first + step].tolist()
                frames = [(index, world.actors_at(index / rate_hz), due[index]) for index in chosen]
                yield _Batch(root, sensors, sequence.start_ns, frames)


def _write_batch(batch: _Batch) -> int:
    sensors = batch.sensors.get()
    for index, actors, lacking in batch.frames:
        for one in (sensors[k] for k in np.flatnonzero(lacking)):
            if isinstance(one, SimulatedCamera):
                picture = one.scan(actors, index, batch.start_ns)
                writer.write_image(batch.root, picture, suffix=f".{one.sensor.image_format}")
            else:
                frame = one.scan(actors, index, batch.start_ns)
                pose = {"world_from_sensor": frame.world_from_sensor.tolist()}
                writer.write_frame(
                    batch.root, frame, pose if isinstance(one, VehicleLidar) else None
                )
    return sum(int(lacking.sum()) for *_, lacking in batch.frames)


def _warm_up() -> None:
    next(simulate(WARM_UP_SCENARIO))
