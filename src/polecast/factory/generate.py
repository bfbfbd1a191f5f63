"""`generate`: plan the missing frames, check that they fit, and hand them to the workers."""

import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.frame import POINT_DTYPE
from polecast.core.progress import Progress, silent
from polecast.core.workers import Shared, Workers, worthwhile_workers
from polecast.datasets import writer
from polecast.datasets.manifest import Manifest
from polecast.datasets.reader import Dataset, list_stamps, open_dataset
from polecast.factory.identity import MAX_SEQUENCES, continued, describe
from polecast.scenarios.actors import Actors
from polecast.scenarios.load import ScenarioSource, load_scenario
from polecast.scenarios.mesh import Mesh
from polecast.scenarios.schema import Scenario
from polecast.scenarios.world import build_world
from polecast.sensors.lidar import Scanner, Stage
from polecast.sensors.simulate import simulate

_PAIRS_PER_TASK = 16
# A worker takes about a second to start, in which one process casts this many rays.
_RAYS_WORTH_A_WORKER = 30_000_000
_LABEL_BYTES = 32_000


@dataclass(frozen=True)
class _Batch:
    """Some frames of one sequence."""

    root: Path
    scanners: Shared[list[Scanner]]
    start_ns: int
    frames: list[tuple[int, Actors, np.ndarray]]  # index, actors, which sensors lack it


def generate(
    scenario: ScenarioSource,
    out: str | os.PathLike[str],
    *,
    frames: int | None = None,
    seed: int | Sequence[int] | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Dataset:
    """Simulate a scenario into the dataset folder `out`, keeping the frames already there.

    `frames` is the number for each sensor and seed; by default, the scenario's whole duration.
    Several seeds become several sequences. `workers` defaults to what the work is worth.
    """
    root, scenario = Path(out).absolute(), load_scenario(scenario)
    count = scenario.frame_count(frames)
    variants = [load_scenario(scenario, {"seed": s}) for s in _seeds(scenario, seed)]
    manifest = describe(scenario, [variant.seed for variant in variants])
    with writer.claim(root) as existing:
        manifest = continued(root, existing, manifest) if existing else manifest
        missing = _missing(root, manifest, scenario, count)
        pairs = missing.sum(axis=(0, 1))
        models = [sensor.resolve_model() for _, sensor in scenario.mounts()]
        rays = np.array([model.rays for model in models])
        _check_space(root, scenario, pairs, rays)
        if workers is None:
            workers = worthwhile_workers(pairs @ rays / _RAYS_WORTH_A_WORKER)
        with (
            writer.explain_disk_errors(root),
            Workers(workers, writer.scratch_folder(root)) as pool,
        ):
            pool.warm_up(__name__)
            done, batches = 0, _batches(pool, root, manifest, variants, missing, progress)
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
    missing = np.ones((len(manifest.sequences), count, len(manifest.sensors)), dtype=bool)
    starts_ns = [sequence.start_ns for sequence in manifest.sequences]
    for k, sensor in enumerate(manifest.sensors):
        stamps = list_stamps(root / sensor.key)
        for stamp_ns, s in zip(
            stamps, np.searchsorted(starts_ns, stamps, "right") - 1, strict=True
        ):
            index = round((stamp_ns - starts_ns[s]) * 1e-9 * scenario.rate_hz)
            if index < count and stamp_ns == starts_ns[s] + scenario.frame_time_ns(index):
                missing[s, index, k] = not writer.is_whole_pair(root, sensor.key, int(stamp_ns))
    return missing


def _check_space(root: Path, scenario: Scenario, pairs: np.ndarray, rays: np.ndarray) -> None:
    def size(points: Sequence[int] | np.ndarray) -> float:
        return float(pairs @ (np.multiply(points, float(POINT_DTYPE.itemsize)) + _LABEL_BYTES))

    free = shutil.disk_usage(root).free
    if size(rays) <= free:  # even if every ray returns
        return
    needed = 1.03 * size([len(frame.points) for frame in simulate(scenario, frames=1)])
    if needed > free:
        raise PolecastError(
            f"{root}: this run needs about {needed / 1e9:,.2f} GB, and the disk has "
            f"{free / 1e9:,.2f} GB free. Ask for fewer frames, or choose another disk."
        )


def _batches(
    pool: Workers,
    root: Path,
    manifest: Manifest,
    variants: list[Scenario],
    missing: np.ndarray,
    progress: Progress,
) -> Iterator[_Batch]:
    for scenario, sequence, lacking in zip(variants, manifest.sequences, missing, strict=True):
        indices = np.flatnonzero(lacking.any(axis=1))
        if not len(indices):
            continue
        world = build_world(scenario, int(indices[-1]) + 1, progress)
        # Only now, so that a scenario with a bad file leaves nothing that would refuse its mend.
        writer.write_manifest(root, manifest)
        scanners = pool.share(_scanners, scenario, world.site.mesh)
        step = max(1, _PAIRS_PER_TASK // lacking.shape[1])
        for first in range(0, len(indices), step):
            chosen = indices[first : first + step].tolist()
            frames = [(index, world.actors_in_frame(index), lacking[index]) for index in chosen]
            yield _Batch(root, scanners, sequence.start_ns, frames)


def _write_batch(batch: _Batch) -> int:
    scanners = batch.scanners.get()
    for index, actors, lacking in batch.frames:
        for k in np.flatnonzero(lacking):
            writer.write_frame(batch.root, scanners[k].scan(actors, index, batch.start_ns))
    return sum(int(lacking.sum()) for *_, lacking in batch.frames)


def _scanners(scenario: Scenario, site: Mesh) -> list[Scanner]:
    return Stage(scenario, site).scanners()
