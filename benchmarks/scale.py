"""Time and memory at ten times the frames, actors and triangles, and the cost of a long run.

python benchmarks/scale.py [--folder DIR]
"""

import argparse
import pickle
import tempfile
import time
from pathlib import Path

import common
from generate import ACTORS, STATIC_TRIANGLES, whole_command, write_scenario

import polecast
from polecast.scenarios.world import build_world
from polecast.sensors.simulate import mount_sensors

FRAMES = 300
CASES = {
    "as it is": (1, 1, 1),
    "frames x 10": (10, 1, 1),
    "actors x 10": (1, 10, 1),
    "triangles x 10": (1, 1, 10),
}


def long_run(frames: int = 5000) -> None:
    """One seed of the crossroads: what the command must do itself, and what workers do."""
    scenario, started = polecast.load_scenario("crossroads"), time.perf_counter()
    world = build_world(scenario, frames)
    sent = sum(len(pickle.dumps(world.actors_in_frame(k))) for k in range(frames))
    print(
        f"The command, for {frames} instants: {time.perf_counter() - started:.1f} s, "
        f"{sent / frames / 1e3:.0f} kB an instant"
    )
    started = time.perf_counter()
    sensors = mount_sensors(scenario, world.site.mesh)
    print(f"A worker, for each seed: {time.perf_counter() - started:.1f} s")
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
