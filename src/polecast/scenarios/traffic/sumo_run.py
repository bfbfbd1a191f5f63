"""One run of SUMO: its input files, its options, and what it reports at each step."""

import math
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from pathlib import Path

from polecast.scenarios import sumo
from polecast.scenarios.schema import Scenario
from polecast.scenarios.seeds import stream_key
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.road import Road
from polecast.scenarios.traffic import jams
from polecast.scenarios.traffic.bodies import STEP_S
from polecast.scenarios.traffic.demand import GeneratedDemand
from polecast.scenarios.traffic.fcd_steps import FcdStep, read_steps
from polecast.scenarios.traffic.pedestrian_groups import GROUP_OPTIONS, has_groups
from polecast.scenarios.traffic.sumo_config import seconds
from polecast.scenarios.traffic.sumo_files import safe_network
from polecast.scenarios.traffic.user_demand import UserDemand

_OPTIONS: dict[str, object] = {
    "step-length": STEP_S,
    "lanechange.duration": 3,
    "time-to-teleport": -1,
    # Road users that stand in each other's path inside a junction edge past after this long.
    "ignore-junction-blocker": 20,
    "collision.action": "none",
    "pedestrian.striping.stripe-width": 0.8,
    "fcd-output": "stdout",
    "precision": 4,
    "no-step-log": "true",
    "no-warnings": "true",
    "xml-validation.net": "never",
    "xml-validation.routes": "never",
    "net-file": "road.net.xml",
}
# A generated vehicle that finds its road full for this long stays away.
_GENERATED_OPTIONS = {"route-files": "trips.rou.xml", "max-depart-delay": 20}
# One that waits at a busy main road pushes in after this long.
_GENERATED_OPTIONS |= {"time-to-impatience": 30}


class SumoRun:
    """Works in `folder`. `steps` is the first step, counted from frame 0, and their number."""

    def __init__(
        self,
        folder: Path,
        scenario: Scenario,
        road: Road,
        shapes: ShapeLibrary,
        ids: Iterator[int],
        steps: tuple[int, int],
    ) -> None:
        self._folder, self._scenario, self._road = folder, scenario, road
        self._user = UserDemand(scenario, road, shapes, ids) if scenario.traffic.demand else None
        demand = self._user or GeneratedDemand(scenario, road, shapes)
        self._start_s, self._count = demand.start_s, steps[1]
        self._first = round(demand.start_s / STEP_S) + steps[0]
        end_s = (self._first + self._count) * STEP_S
        # Writing numbers takes much of SUMO's time, and heights are of use only on the network's.
        columns = "x,y,z,angle,speed" if scenario.site.terrain == "network" else "x,y,angle,speed"
        self._options = _OPTIONS | jams.OPTIONS | {"fcd-output.attributes": columns}
        if isinstance(demand, UserDemand):
            network, self.bodies = road.whole_xml, demand.bodies
            self._begin = math.floor(demand.begin_s / STEP_S + 1e-6)
            self._options |= demand.write(folder, end_s)
        else:
            network, self._begin = road.network_xml, 0
            with (folder / "trips.rou.xml").open("wb") as file:
                self.bodies = demand.write(file, ids, end_s)
            self._options |= _GENERATED_OPTIONS | (GROUP_OPTIONS if has_groups(scenario) else {})
            self._options["pedestrian.striping.jamtime"] = _squeeze_after_s(network)
        (folder / "road.net.xml").write_bytes(safe_network(network))
        self._options |= {
            "seed": stream_key(scenario.seed, "sumo") % 2**31,
            "begin": f"{self._begin * STEP_S:.1f}",
            "device.fcd.begin": f"{max(self._first, self._begin) * STEP_S:.1f}",
            "end": f"{end_s:.1f}",
        }

    def sightings(self, every: int = 1) -> Iterator[FcdStep]:
        """Who is on the site at each step. With a user's demand, `bodies` grows as they come."""
        empty = min(max(self._begin - self._first, 0), self._count)
        yield from (FcdStep.of() for _ in range(0, empty, every))
        if empty == self._count:
            return
        options = self._options | {"device.fcd.period": f"{every * STEP_S:.1f}"}
        words = [f"--{option}={value}" for option, value in options.items()]
        files = self._scenario.traffic.demand or [self._scenario.site.network or "traffic"]
        with sumo.running("sumo", words, self._folder, ", ".join(map(str, files))) as output:
            yield from map(self._user.admit if self._user else FcdStep.parse, read_steps(output))

    def jams(self) -> jams.Jams:
        """What held the traffic up. It is known once `sightings` has ended."""
        return jams.read_jams(self._folder, self._road, self._start_s)

    def warn_of_jams(self) -> None:
        if self._first + self._count > self._begin:
            jams.warn(self.jams(), self._scenario)
        if self._user:
            self._user.warn_if_empty()


def _squeeze_after_s(network_xml: bytes) -> float:
    """How long pedestrians stay stuck before they squeeze past. Any sooner, they ignore red."""
    cycles_s = [
        sum(seconds(phase.get("maxDur", phase.get("duration", ""))) or 0 for phase in program)
        for program in ET.fromstring(network_xml).iter("tlLogic")
    ]
    return max([60.0, *cycles_s])
