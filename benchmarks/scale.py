"""Time and memory at ten times the frames, actors and triangles, and the cost of a long run.

python benchmarks/scale.py [--folder DIR]
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import common
import numpy as np
from generate import ACTORS, STATIC_TRIANGLES, whole_command, write_scenario

import polecast
from polecast.scenarios.site.build import build_site
from polecast.scenarios.world import build_world, populate
from polecast.sensors.simulate import mount_sensors

FRAMES = 300
SEEDS, WORKERS = 100, 32
WORKERS_A_SEED = 4  # a seed is about four of the largest tasks
CASES = {
    "as it is": (1, 1, 1),
    "frames x 10": (10, 1, 1),
    "actors x 10": (1, 10, 1),
    "triangles x 10": (1, 1, 10),
}


def long_run(frames: int = 5000) -> None:
    """One seed of the crossroads: the cost of its traffic, its set-up and its frames."""
    scenario = polecast.load_scenario("crossroads")
    mount_sensors(scenario, build_world(scenario, 1).site.mesh)  # loads the code and the roads
    started = time.perf_counter()
    site = build_site(scenario)
    sensors = mount_sensors(scenario, site.mesh)
    set_up_s = time.perf_counter() - started
    before = os.times()
    world = populate(scenario, site, frames)
    spent_s = np.subtract(os.times(), before)
    own_s, sumo_s = spent_s[:2].sum(), spent_s[2:4].sum()
    with tempfile.TemporaryDirectory() as folder:
        world.save_traffic(table := Path(folder, "traffic"))
        print(
            f"Traffic of {frames} instants, on one worker: {own_s + sumo_s:.1f} s of CPU, of which "
            f"SUMO takes {sumo_s:.1f}; {table.stat().st_size / 1e6:.0f} MB"
        )
    print(f"Site and backgrounds, on each worker that takes part in a seed: {set_up_s:.1f} s")
    actors_ms = common.mean_ms(world.actors_in_frame, range(0, frames, 5))
    print(f"Actors, for each instant: {actors_ms:.2f} ms")
    instants = [world.actors_in_frame(k) for k in range(0, frames, 50)]
    size = (
        sum(s.scan(actors, 0).points.nbytes for actors in instants for s in sensors)
        / len(instants)
        / len(sensors)
    )
    each_ms = common.mean_ms(lambda actors: [s.scan(actors, 0) for s in sensors], instants) / len(
        sensors
    )
    print(f"A worker, for each frame: {each_ms:.1f} ms in memory, {size / 1e6:.2f} MB")
    seed_s = own_s + sumo_s + WORKERS_A_SEED * set_up_s
    seed_s += frames * (actors_ms + len(sensors) * each_ms) / 1000
    print(
        f"{SEEDS} seeds without writing, extrapolated: {SEEDS * seed_s / 60:.0f} core-minutes, "
        f"or {SEEDS * seed_s / 60 / WORKERS:.1f} minutes on {WORKERS} workers"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="default: the system's temporary folder")
    arguments = parser.parse_args()
    print(common.machine())
    for name, (frames, actors, triangles) in CASES.items():
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            path = write_scenario(Path(folder), STATIC_TRIANGLES * triangles, ACTORS * actors)
            seconds, peak_gb = whole_command(path, 1, FRAMES * frames)
        print(f"{name:16} {seconds:5.1f} s {peak_gb:5.2f} GB", flush=True)
    long_run()


if __name__ == "__main__":
    main()
