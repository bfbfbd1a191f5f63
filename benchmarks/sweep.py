"""A 100-mount sweep beside an Open3D loop that builds each frame once and casts every mount.

python benchmarks/sweep.py [--baseline-frames 200]

Both use every core. polecast is timed as a whole command, with start-up, traffic and report.
The loop is timed on its builds and casts alone, over evenly spread frames, and scaled to all 200.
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


def open3d_s(threads: int, frames: int) -> float:
    scenario = polecast.load_scenario("crossroads", {"units.0.sensors.0.model": "vlp32c"})
    world, shapes, unit = build_world(scenario, FRAMES), ShapeLibrary(scenario), scenario.units[0]
    directions = lidar_rays(unit.sensors[0].resolve_model(), 10).directions
    sensors = [
        unit.sensors[0].model_copy(update={"height_m": h, "pitch_deg": p})
        for h in HEIGHTS
        for p in PITCHES
    ]
    rays = [common.open3d_rays(unit.world_from_sensor(sensor), directions) for sensor in sensors]
    static, seconds = common.open3d_arrays(world.site.mesh), 0.0
    for index in np.linspace(0, FRAMES - 1, frames).astype(int):
        moving = common.open3d_arrays(common.actor_mesh(world.actors_in_frame(index), shapes))
        started = time.perf_counter()
        scene = common.open3d_scene(static, moving, threads=threads)
        for mount_rays in rays:
            scene.cast_rays(mount_rays, nthreads=threads)
        seconds += time.perf_counter() - started
    return seconds * FRAMES / frames


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline-frames", type=int, default=20)
    arguments, cores = parser.parse_args(), os.cpu_count() or 1
    print(common.machine())
    sweep_s, baseline_s = polecast_s(cores), open3d_s(cores, arguments.baseline_frames)
    print(
        f"  polecast sweep: {sweep_s:.1f} s; Open3D: {baseline_s:.0f} s, from "
        f"{arguments.baseline_frames} frames"
    )
    common.verdict("against Open3D", baseline_s / sweep_s, 10)


if __name__ == "__main__":
    main()
