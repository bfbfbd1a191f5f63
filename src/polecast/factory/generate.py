"""`generate`: plan the missing frames, check that they fit, and hand them to the workers."""

import functools
import math
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.folders import scratch_folder
from polecast.core.files.outputs import explain_disk_errors, refuse_inputs
from polecast.core.frame import POINT_DTYPE
from polecast.core.running.progress import Progress, silent
from polecast.core.running.workers import Shared, Workers, worthwhile_workers
from polecast.datasets import writer
from polecast.datasets.images import list_pictures
from polecast.datasets.manifest import Manifest
from polecast.datasets.reader import Dataset, list_stamps, open_dataset
from polecast.factory.identity import (
    MAX_SEQUENCES,
    continued,
    describe,
    require_generated,
    sensor_infos,
)
from polecast.scenarios.actors import Actors
from polecast.scenarios.load import ScenarioSource, load_scenario, scenario_paths
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.random_site.units import named_by_site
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
    overwrite: bool = False,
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
        overwrite: Whether to replace a generated dataset in `out`. Only its manifest and its frames
            are replaced, and other files stay.
        progress: A function that is called with the task's name, the steps done and their total.

    Returns:
        The dataset.

    Raises:
        PolecastError: The scenario is not valid, `out` holds other data or is in use, the disk is
            too small, or a worker fails.
    """
    root, scenario = Path(out).absolute(), load_scenario(scenario)
    count = scenario.frame_count(frames)
    seeded, manifest = _planned(scenario, _seeds(scenario, seed), progress)
    with writer.claim(root) as existing:
        replaced = []
        if existing and overwrite:
            require_generated(root, existing)
            replaced = [root / info.key for info in existing.sensors]
        elif existing:
            manifest = continued(root, existing, manifest)
        old_files = [path for folder in replaced for path in writer.frame_files(folder)]
        refuse_inputs(old_files, scenario_paths(scenario))
        if replaced:
            _require_no_frames({root / info.key for info in manifest.sensors} - set(replaced))
        missing = _missing(None if replaced else root, manifest, seeded, count)
        pairs = np.concatenate([lacking.sum(axis=0) for lacking in missing])
        rays = np.array([sensor.rays for one in seeded for _, sensor in one.sensors()])
        _check_space(root, seeded, pairs, rays, sum(path.stat().st_size for path in old_files))
        if workers is None:
            workers = worthwhile_workers(pairs @ rays / _RAYS_WORTH_A_WORKER)
        with (
            explain_disk_errors(root),
            Workers(workers, scratch_folder(root), scheduler) as pool,
        ):
            pool.warm_up(_warm_up)
            done, batches = 0, _batches(pool, root, manifest, seeded, missing, progress)
            for written in pool.run(_write_batch, _begun(batches, root, manifest, replaced)):
                done += written
                progress("Frames", done, int(pairs.sum()))
        writer.mark_finished(root, "generate")
    return open_dataset(out)


def _seeds(scenario: Scenario, seed: int | Sequence[int] | None) -> list[int]:
    seeds = [scenario.seed] if seed is None else np.ravel(seed).tolist()
    if not 0 < len(seeds) <= MAX_SEQUENCES or len(set(seeds)) < len(seeds):
        raise PolecastError(f"seed: give from 1 to {MAX_SEQUENCES:,} seeds, each of them once.")
    return seeds


def _planned(
    scenario: Scenario, seeds: list[int], progress: Progress
) -> tuple[list[Scenario], Manifest]:
    """The scenario of each seed, and the manifest of them all.

    A sensor of a dataset has one pose and one ground plane, so no two sites may share a unit's
    name. Random units are named by their site. Given units get a prefix after the first site.
    """
    seeded = [load_scenario(scenario, {"seed": seeds[0]})]
    manifest = describe(seeded[0], seeds)
    for seed in seeds[1:]:
        one = load_scenario(scenario, {"seed": seed})
        if one.site.is_random and one.site_seed != seeded[0].site_seed:
            one = named_by_site(one)
            manifest.sensors.extend(info for info in sensor_infos(one) if not info.on_vehicle)
            manifest.origin.setdefault("other_units", []).extend(one.to_data()["units"])
            progress("Sites", len(seeded) + 1, len(seeds))
        seeded.append(one)
    return seeded, manifest


def _require_no_frames(folders: set[Path]) -> None:
    """The old manifest does not list these folders, so any frames in them are the user's."""
    for folder in filter(writer.frame_files, sorted(folders)):
        raise PolecastError(
            f"{folder} holds frames that dataset.json does not list. Move them, or choose another "
            "folder."
        )


def _missing(
    root: Path | None, manifest: Manifest, seeded: list[Scenario], count: int
) -> list[np.ndarray]:
    """For each sequence, (frames, sensors) bool: the pairs still to be written into `root`.

    Without a root, those are all of them.
    """

    @functools.cache
    def stored(folder: Path) -> tuple[dict[int, str], set[int]]:
        return list_pictures(folder), set(list_stamps(folder).tolist())

    missing = []
    for scenario, sequence in zip(seeded, manifest.sequences, strict=True):
        counts = [scenario.frames_of(sensor, count) for _, sensor in scenario.sensors()]
        lacking = np.arange(max(counts))[:, None] < counts
        missing.append(lacking)
        if root is None:
            continue
        for k, (unit, sensor) in enumerate(scenario.sensors()):
            key = f"{unit.name}/{sensor.name}"
            pictures, clouds = stored(root / key)
            for index in range(counts[k] if pictures or clouds else 0):
                stamp_ns = sequence.start_ns + scenario.frame_time_ns(index, sensor)
                if stamp_ns in pictures:
                    lacking[index, k] = not writer.is_whole_image(root / key / pictures[stamp_ns])
                elif stamp_ns in clouds and not pictures:
                    lacking[index, k] = not writer.is_whole_pair(root, key, stamp_ns)
    return missing


def _check_space(
    root: Path, seeded: list[Scenario], pairs: np.ndarray, rays: np.ndarray, freed_bytes: int
) -> None:
    """`pairs` and `rays` have an entry for each sensor of each seed."""
    is_lidar = np.array([sensor.type == "lidar" for one in seeded for _, sensor in one.sensors()])
    ray_bytes = np.where(is_lidar, POINT_DTYPE.itemsize, _PIXEL_BYTES)
    free = shutil.disk_usage(root).free + freed_bytes
    if pairs @ (rays * ray_bytes + _LABEL_BYTES) <= free:  # even if every ray returns
        return
    # The first seed shows what share of the rays return.
    points = [len(frame.points) for frame in simulate(seeded[0], frames=1)]
    share = sum(points) / max(rays[is_lidar][: len(points)].sum(), 1)
    returns = np.where(is_lidar, share, 1) * rays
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
    missing: list[np.ndarray],
    progress: Progress,
) -> Iterator[_Batch]:
    for scenario, sequence, lacking in zip(seeded, manifest.sequences, missing, strict=True):
        if not lacking.any():
            continue
        rates_hz = np.array([scenario.rate_of(sensor) for _, sensor in scenario.sensors()])
        indices, columns = np.nonzero(lacking)
        last = (indices * scenario.rate_hz / rates_hz[columns]).max()
        world = build_world(scenario, math.ceil(last - 1e-6) + 1, progress)
        sensors = pool.share(mount_sensors, scenario, world.site.mesh)
        for rate_hz in np.unique(rates_hz).tolist():
            due = lacking & (rates_hz == rate_hz)
            indices = np.flatnonzero(due.any(axis=1))
            step = max(1, _PAIRS_PER_TASK // (rates_hz == rate_hz).sum())
            for first in range(0, len(indices), step):
                chosen = indices[first : first + step].tolist()
                frames = [(index, world.actors_at(index / rate_hz), due[index]) for index in chosen]
                yield _Batch(root, sensors, sequence.start_ns, frames)


def _begun(
    batches: Iterator[_Batch], root: Path, manifest: Manifest, replaced: list[Path]
) -> Iterator[_Batch]:
    """Change the folder only when the first batch is ready, so that a bad file costs nothing."""
    for number, batch in enumerate(batches):
        if number == 0:
            writer.mark_unfinished(root, "generate")
            writer.remove_frames(replaced)
            writer.write_manifest(root, manifest)
        yield batch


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
