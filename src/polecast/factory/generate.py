"""`generate`: plan the missing frames, check that they fit, and hand them to the workers."""

import functools
import itertools
import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim
from polecast.core.files.folders import scratch_folder
from polecast.core.files.outputs import explain_disk_errors, refuse_inputs
from polecast.core.frame import POINT_DTYPE
from polecast.core.optional import require
from polecast.core.running.progress import Progress, silent
from polecast.core.running.workers import Workers, worthwhile_workers
from polecast.datasets.manifest import Manifest
from polecast.datasets.reader import Dataset, open_dataset
from polecast.factory.dispatch import Dispatcher
from polecast.factory.earlier_run import EarlierRun
from polecast.factory.identity import (
    MAX_SEQUENCES,
    describe,
    sensor_infos,
)
from polecast.factory.reports import each_message_once
from polecast.factory.schedule import Missing, Schedule
from polecast.factory.tasks import warm_up
from polecast.scenarios.load import ScenarioSource, load_scenario, scenario_paths
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.random_site.units import named_by_site
from polecast.sensors.simulate import simulate

# A worker takes about a second to start, in which one process casts this many rays.
_RAYS_WORTH_A_WORKER = 30_000_000
_LABEL_BYTES, _PIXEL_BYTES = 32_000, 0.5


def generate(
    scenario: ScenarioSource,
    out: str | os.PathLike[str],
    *,
    frames: int | None = None,
    seed: int | Sequence[int] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    camera_model: str | os.PathLike[str] | None = None,
    device: str = "cpu",
    progress: Progress = silent,
) -> Dataset:
    """Simulate a scenario into a dataset folder.

    Frames that are already there are kept, so the same call resumes an interrupted run. Edited
    files are kept too. Damaged and missing ones are made again, and each is named in a warning.

    Args:
        scenario: A scenario, or anything that `load_scenario` takes.
        out: A new or empty folder, or one that holds an earlier run of this scenario.
        frames: The number of frames for each sensor and seed. The default is the scenario's whole
            duration.
        seed: A seed, or several, each of which becomes a sequence. The default is the scenario's.
        workers: The number of processes, including this one. By default, it depends on the amount
            of work and the cores.
        scheduler: A Dask scheduler's address or JSON file, whose workers replace the local ones.
        overwrite: Whether to replace a generated dataset in `out`. Only its manifest and its frames
            are replaced. Those that were edited move to `polecast-kept`, and other files stay.
        camera_model: The folder of a model from `train_camera`, which then paints the cameras'
            pictures, in this process. Labels, depth and masks stay those of the simulation.
        device: The torch device of the camera model, such as `cpu` or `cuda`.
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
    painter = None
    if camera_model is not None:
        for module in ("torch", "diffusers"):
            require(module, "diffusion")
        from polecast.factory.painting import SequencePainter

        painter = SequencePainter(camera_model, scenario, device)
        manifest.origin["camera_model"] = painter.digest
    look = functools.partial(EarlierRun, root, manifest, overwrite)
    with claim("generate", root, check=look) as output, each_message_once():
        earlier = look()
        old_files = [root / name for name in earlier.replaced]
        refuse_inputs(old_files, scenario_paths(scenario))
        missing = earlier.missing(seeded, count)
        pairs = np.concatenate([lacking.sum(axis=0) for lacking in missing])
        rays = np.array([sensor.rays for one in seeded for _, sensor in one.sensors()])
        _check_space(root, seeded, pairs, rays, sum(path.stat().st_size for path in old_files))
        work = [
            Missing(one, sequence.start_ns, lacking)
            for one, sequence, lacking in zip(seeded, manifest.sequences, missing, strict=True)
            if lacking.any()
        ]
        to_paint = _only(work, "camera") if painter else []
        work = _only(work, "lidar") if painter else work
        if workers is None:
            # A run of SUMO alone takes as long as a worker's start.
            sumo_runs = len(work) * (scenario.site.has_road and scenario.traffic.uses_sumo)
            workers = worthwhile_workers(max(pairs @ rays / _RAYS_WORTH_A_WORKER, sumo_runs))

        # The folder changes only once a world is built, so that a bad file costs nothing.
        begin = functools.cache(lambda: earlier.begin(output))
        with (
            explain_disk_errors(root),
            Workers(workers, scratch_folder(root), scheduler, caller_works=True) as pool,
        ):
            pool.warm_up(warm_up)
            total = sum(int(one.lacking.sum()) for one in work)
            Dispatcher(pool, Schedule(pool, root, work), progress, total).run(begin)
        if painter:
            counts = (n for one in to_paint for n in painter.paint(root, one, begin, progress))
            for done in itertools.accumulate(counts):
                progress("Painting", int(done), int(pairs.sum()) - total)
        with explain_disk_errors(root):
            begin()  # a stopped run may have written every frame, and not have finished
        earlier.report()
    return open_dataset(out)


def _only(work: list[Missing], kind: str) -> list[Missing]:
    """Return the part of the work that is for one type of sensor."""
    parts = (
        replace(one, lacking=one.lacking & [s.type == kind for _, s in one.scenario.sensors()])
        for one in work
    )
    return [one for one in parts if one.lacking.any()]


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
