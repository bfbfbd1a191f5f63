"""A 100-mount sweep beside two Open3D loops, which count each mount's hits on each road user.

python benchmarks/sweep.py [--baseline-frames 200]

One loop builds the whole street once a frame and casts every mount into it. The other is what a
careful user would write: it casts each mount's background once, builds only the road users in
each frame, and keeps the hits that are nearer than the background.

All use every core. polecast is timed as a whole command, with start-up, traffic and report. The
loops are timed on their builds, casts and counts alone, over evenly spread frames, and scaled to
all 200.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import common
import numpy as np

import polecast
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.world import build_world
from polecast.sensors.rays import lidar_rays

FRAMES, HEIGHTS, PITCHES = 200, range(3, 13), range(0, 50, 5)


def polecast_s(workers: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "polecast", "sweep", "crossroads", "-o", folder]
        command += ["--height", "3:12:1", "--pitch", "0:45:5", "--model", "vlp32c"]
        command += ["--frames", str(FRAMES), "--workers", str(workers)]
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - started


def open3d_s(threads: int, frames: int) -> tuple[float, float]:
    """Return the seconds of the loop over the whole street, and of that over the road users."""
    scenario = polecast.load_scenario("crossroads", {"units.0.sensors.0.model": "vlp32c"})
    world, shapes, unit = build_world(scenario, FRAMES), ShapeLibrary(scenario), scenario.units[0]
    directions = lidar_rays(unit.sensors[0].resolve_model(), 10).directions
    sensors = [
        unit.sensors[0].model_copy(update={"height_m": h, "pitch_deg": p})
        for h in HEIGHTS
        for p in PITCHES
    ]
    rays = [common.open3d_rays(unit.world_from_sensor(sensor), directions) for sensor in sensors]
    static = common.open3d_arrays(world.site.mesh)
    started = time.perf_counter()
    scene = common.open3d_scene(static, threads=threads)
    backgrounds_m = [scene.cast_rays(one, nthreads=threads)["t_hit"].numpy() for one in rays]
    background_s, whole_s, cached_s = time.perf_counter() - started, 0.0, 0.0
    for index in np.linspace(0, FRAMES - 1, frames).astype(int):
        actors = world.actors_in_frame(index)
        moving = common.open3d_arrays(common.actor_mesh(actors, shapes))
        faces = [len(shapes.unit_mesh(shape).faces) for shape in actors.shape]
        actor_of = np.repeat(np.arange(len(actors)), faces)

        started, whole, cached = time.perf_counter(), [], []
        scene = common.open3d_scene(static, moving, threads=threads)
        for mount_rays in rays:
            hits = scene.cast_rays(mount_rays, nthreads=threads)
            whole.append(_counts(hits, hits["geometry_ids"].numpy() == 1, actor_of))
        between = time.perf_counter()
        scene = common.open3d_scene(moving, threads=threads)
        for mount_rays, background_m in zip(rays, backgrounds_m, strict=True):
            hits = scene.cast_rays(mount_rays, nthreads=threads)
            cached.append(_counts(hits, hits["t_hit"].numpy() < background_m, actor_of))
        whole_s, cached_s = whole_s + between - started, cached_s + time.perf_counter() - between
        if np.abs(np.subtract(whole, cached)).sum() > 1e-3 * np.sum(whole):
            sys.exit(f"The two loops' counts differ in frame {index}.")
    return whole_s * FRAMES / frames, background_s + cached_s * FRAMES / frames


def _counts(hits: dict, on_actor: np.ndarray, actor_of: np.ndarray) -> np.ndarray:
    actors = actor_of[hits["primitive_ids"].numpy()[on_actor]]
    return np.bincount(actors, minlength=actor_of[-1] + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline-frames", type=int, default=20)
    arguments, cores = parser.parse_args(), os.cpu_count() or 1
    print(common.machine())
    sweep_s, (whole_s, cached_s) = polecast_s(cores), open3d_s(cores, arguments.baseline_frames)
    print(
        f"  polecast sweep: {sweep_s:.1f} s; Open3D: {whole_s:.0f} s, or {cached_s:.0f} s with "
        f"cached backgrounds, from {arguments.baseline_frames} frames"
    )
    common.verdict("against the Open3D loop", whole_s / sweep_s, 25)
    print(f"  against Open3D with cached backgrounds: {cached_s / sweep_s:.2f}x")


if __name__ == "__main__":
    main()
