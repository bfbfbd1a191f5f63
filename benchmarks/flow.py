"""Whether every built-in site flows for a simulated hour, on ten seeds. It runs SUMO alone.

python benchmarks/flow.py [--seeds 10] [--minutes 60] [--drive-on left] [SCENARIO ...]
"""

import argparse
import itertools
import math
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast import load_scenario
from polecast.scenarios.schema import Scenario
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.road import build_road
from polecast.scenarios.traffic.bodies import STEP_S
from polecast.scenarios.traffic.jams import STANDSTILL_S
from polecast.scenarios.traffic.sumo_run import SumoRun

SITES = ("crossroads", "t-junction", "roundabout", "highway", "campus")
EVERY_S = 2.0
IN_VIEW_M = 120.0


@dataclass(frozen=True)
class Flow:
    longest_stand_s: float  # of any road user, pedestrians too
    longest_trip_s: float  # of any vehicle or cyclist
    vehicles: tuple[float, float]  # the mean number in the run's first and last third
    kept_out: float  # the share of vehicles that found no room to enter
    teleports: int  # SUMO's own, and road users that came, went or jumped in view

    @property
    def flows(self) -> bool:
        early, late = self.vehicles
        is_steady = late < 1.5 * early + 5 and self.kept_out < 0.02
        is_moving = self.longest_stand_s < STANDSTILL_S and self.longest_trip_s < 600
        return is_steady and is_moving and not self.teleports


def measure(scenario: Scenario, duration_s: float) -> Flow:
    road, steps = build_road(scenario), (0, round(duration_s / STEP_S))
    assert road
    first_s: dict[str, float] = {}
    moved_s: dict[str, float] = {}
    before, counts, stand_s, trip_s, jumps = None, [], 0.0, 0.0, 0
    with tempfile.TemporaryDirectory() as name:
        run = SumoRun(Path(name), scenario, road, ShapeLibrary(scenario), itertools.count(1), steps)
        for k, sightings in enumerate(run.sightings(round(EVERY_S / STEP_S))):
            time_s, now = k * EVERY_S, {s.name: (s.x_m, s.y_m) for s in sightings}
            counts.append(0)
            for seen in sightings:
                if seen.speed_mps > 0.1 or seen.name not in moved_s:
                    moved_s[seen.name] = time_s
                stand_s = max(stand_s, time_s - moved_s[seen.name])
                if run.bodies[seen.name][0].class_name != "pedestrian":
                    counts[-1] += 1
                    trip_s = max(trip_s, time_s - first_s.setdefault(seen.name, time_s))
            if before is not None:
                for who, xy_m in (before | now).items():
                    if who in before and who in now:
                        jumps += math.dist(before[who], xy_m) > 45 * EVERY_S
                    else:
                        jumps += math.dist(xy_m, road.centre_m) < IN_VIEW_M
            before = now
        jams = run.jams()
    early, _, late = (float(part.mean()) for part in np.array_split(np.array(counts), 3))
    kept_out = jams.kept_out / max(jams.entered + jams.kept_out, 1)
    return Flow(stand_s, trip_s, (early, late), kept_out, jams.teleports + jumps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=SITES)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--drive-on", choices=["left", "right"])
    args = parser.parse_args()
    failed = 0
    for seed, name in itertools.product(range(args.seeds), args.scenarios):
        scenario = load_scenario(name, {"seed": seed, "site.drive_on": args.drive_on})
        flow = measure(scenario, 60 * args.minutes)
        failed += not flow.flows
        print(
            f"{name}, seed {seed}: {flow.vehicles[0]:.0f} vehicles early and "
            f"{flow.vehicles[1]:.0f} late, longest stand {flow.longest_stand_s:.0f} s, longest "
            f"trip {flow.longest_trip_s:.0f} s, {flow.kept_out:.1%} kept out, {flow.teleports} "
            f"teleports: {'flows' if flow.flows else 'JAMS'}",
            flush=True,
        )
    sys.exit(failed > 0)


if __name__ == "__main__":
    main()
