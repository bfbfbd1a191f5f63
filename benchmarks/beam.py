"""Times a frame with divergence and dual returns beside a plain one, on one core.

Usage: python benchmarks/beam.py
"""

import statistics
import tempfile
import time
from pathlib import Path

import common
from generate import write_scenario

import polecast
from polecast.datasets import writer
from polecast.factory.identity import describe
from polecast.scenarios.world import build_world
from polecast.sensors.simulate import mount_sensors

ROUNDS, FRAMES_A_ROUND = 7, 10
SETTINGS = {
    "plain": {},
    "dual": {"returns": "dual"},
    "3 mrad and dual": {"divergence_mrad": 3, "returns": "dual"},
}


def main(folder: Path) -> None:
    path, lidars = write_scenario(folder), {}
    world = build_world(polecast.load_scenario(path), ROUNDS * FRAMES_A_ROUND)
    actors = [world.actors_in_frame(index) for index in range(ROUNDS * FRAMES_A_ROUND)]
    print(common.machine())
    for name, settings in SETTINGS.items():
        changes = {f"units.0.sensors.0.{key}": value for key, value in settings.items()}
        scenario = polecast.load_scenario(path, changes)
        mount_sensors(scenario, world.site.mesh)[0].scan(actors[0], 0)  # loads the compiled code
        started = time.process_time()
        (lidars[name],) = mount_sensors(scenario, world.site.mesh)
        print(f"  {name}: mounted in {time.process_time() - started:.2f} s")
        lidars[name].scan(actors[0], 0)

    for is_written in (False, True):
        root = folder / f"written-{is_written}"
        times: dict[str, list[float]] = {name: [] for name in lidars}
        # The sensors take turns, so that a slow spell of the machine falls on all of them.
        with common.one_core(), writer.claim(root):
            writer.write_manifest(root, describe(scenario, [scenario.seed]))
            for first in range(0, len(actors), FRAMES_A_ROUND):
                for name, lidar in lidars.items():
                    started = time.process_time()
                    for index in range(first, first + FRAMES_A_ROUND):
                        frame = lidar.scan(actors[index], index, start_ns=list(lidars).index(name))
                        if is_written:
                            writer.write_frame(root, frame)
                    times[name].append((time.process_time() - started) / FRAMES_A_ROUND * 1000)
        print("A frame, simulated and written" if is_written else "A frame in memory")
        medians = {name: statistics.median(values) for name, values in times.items()}
        for name, median in medians.items():
            print(f"  {name}: {median:.2f} ms of CPU")
        speed = medians["plain"] / medians["3 mrad and dual"]
        common.verdict("speed with divergence and dual returns", speed, 0.5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
