"""Counts the vehicles that `drive --traffic waypoints` leaves over a second off, on each release.

python benchmarks/drive.py [--seconds 60] [RELEASE ...]

It runs the crossroads on the tests' stand-in for LGSVL, not on the simulator. A vehicle is over a
second off if it is ever more than 1 m from all of the path that it should cover from a second
before to a second after.
"""

import argparse
import json
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np

import polecast
from polecast.scenarios.world import build_world

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from lgsvl_stand_in import RELEASES, StandIn


def true_paths(scenario: polecast.Scenario, steps: int) -> list[dict[int, np.ndarray]]:
    """Return each vehicle's position in Unity's x and z at each tenth of a second."""
    world = build_world(scenario, steps + 10)
    paths: dict[int, dict[int, np.ndarray]] = {}
    for step in range(steps + 1):
        for source in world.sources:
            boxes = source.at(step / 10).boxes
            for id, name, (x, y, _) in zip(boxes.id, boxes.class_name, boxes.centre_m, strict=True):
                if name in ("car", "van", "truck", "bus"):
                    paths.setdefault(id, {})[step] = np.array([-y, x])
    return list(paths.values())


def errors_m(trace: dict[int, np.ndarray], path: dict[int, np.ndarray], slack: int) -> list[float]:
    """Return the distance at each step to the nearest true position within `slack` steps."""
    return [
        min(
            float(np.linalg.norm(position[[0, 2]] - path[near]))
            for near in range(step - slack, step + slack + 1)
            if near in path
        )
        for step, position in trace.items()
        if step in path
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("releases", nargs="*", default=RELEASES)
    parser.add_argument("--seconds", type=int, default=60)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    scenario, steps = polecast.load_scenario("crossroads"), options.seconds * 10
    paths = true_paths(scenario, steps)
    for release in options.releases:
        with tempfile.TemporaryDirectory() as folder:
            files = polecast.write_lgsvl_sensors(scenario, folder, profile=f"lgsvl-{release}")
            vehicles = {file.stem: json.loads(file.read_text()) for file in files}
            simulator = StandIn(vehicles, release, senses=False)
            polecast.drive(
                scenario, Path(folder, "out"), scene="BorregasAve", simulator=simulator.address,
                listen="0", origin=(0, 0, 0, 0), traffic="waypoints", frames=steps,
            )  # fmt: skip
            simulator.server.shutdown()
        late, worst_m = 0, 0.0
        for trace in simulator.traces.values():
            first = min(trace)
            path = min(
                (path for path in paths if first in path),
                key=lambda path: np.linalg.norm(path[first] - trace[first][[0, 2]]),
            )
            late += max(errors_m(trace, path, 10)) > 1
            worst_m = max(worst_m, *errors_m(trace, path, 0))
        print(
            f"{release}: {late} of {len(simulator.traces)} vehicles are over a second off; "
            f"the worst is {worst_m:.2f} m from its place; {len(simulator.log)} commands"
        )


if __name__ == "__main__":
    main()
