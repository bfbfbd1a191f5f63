"""Standstills and overloaded roads, found in SUMO's own records of a run and its warm-up."""

import logging
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from pathlib import Path

from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.networks import lane_line
from polecast.scenarios.site.road import Road

log = logging.getLogger(__name__)
OPTIONS = {"queue-output": "queues.xml", "queue-output.period": 5, "statistic-output": "totals.xml"}
OPTIONS |= {"summary-output": "steps.xml", "summary-output.period": 5}
# Longer than a red light lasts. SUMO does not count the time at a planned stop as waiting.
STANDSTILL_S = 150.0
_FEW_KEPT_OUT, _SMALL_SHARE = 10, 0.1


@dataclass(frozen=True)
class Wait:
    since_s: float  # from frame 0
    lasted_s: float
    lane: str
    end_m: tuple[float, float] | None  # of the lane, if it is on the site


@dataclass(frozen=True)
class Jams:
    standstill: Wait | None  # the first; one on the site goes before one outside it
    entered: int  # vehicles
    kept_out: int  # those that found no room on their first road
    teleports: int


def read_jams(folder: Path, road: Road, start_s: float) -> Jams:
    lanes = {lane.getID(): lane for edge in road.net.getEdges() for lane in edge.getLanes()}
    first: Wait | None = None
    for _, step in ET.iterparse(folder / "queues.xml"):
        if step.tag != "data":
            continue
        waits = [(float(q.attrib["queueing_time"]), q.attrib["id"]) for q in step.iter("lane")]
        for wait_s, name in sorted((w for w in waits if w[0] >= STANDSTILL_S), reverse=True):
            since_s = float(step.attrib["timestep"]) - wait_s - start_s
            end_m = lane_line(lanes[name]).coords[-1][:2] if name in lanes else None
            goes_on = first and first.lane == name and abs(first.since_s - since_s) < 1
            if first is None or goes_on or (end_m and not first.end_m):
                first = Wait(since_s, wait_s, name, end_m)
        step.clear()
    totals = {element.tag: element.attrib for element in ET.parse(folder / "totals.xml").getroot()}
    vehicles = totals["vehicles"]
    entered, waiting = int(vehicles["inserted"]), int(vehicles["waiting"])
    last_step = ET.parse(folder / "steps.xml").getroot()[-1]
    kept_out = waiting + int(last_step.attrib["discarded"])
    return Jams(first, entered, kept_out, int(totals["teleports"]["total"]))


def warn(jams: Jams, scenario: Scenario) -> None:
    traffic = scenario.traffic
    lower = "traffic.turning_counts" if traffic.turning_counts else "traffic.vehicles_per_hour"
    lower = "the flows in traffic.demand" if traffic.demand else lower
    if wait := jams.standstill:
        when = f"{abs(wait.since_s):.0f} s" + " before frame 0" * (wait.since_s < 0)
        where = "ends at [{:.0f}, {:.0f}]".format(*wait.end_m) if wait.end_m else "is off the site"
        log.warning(
            "traffic comes to a standstill at %s (seed %d) on lane '%s', which %s, and stands for "
            "at least %.0f s. Lower %s, or correct the signals and the right of way there in "
            "netedit.",
            *(when, scenario.seed, wait.lane, where, wait.lasted_s, lower),
        )
    elif jams.kept_out > max(_FEW_KEPT_OUT, _SMALL_SHARE * (jams.entered + jams.kept_out)):
        log.warning(
            "the roads cannot carry this traffic: %d of %d vehicles found no room to enter "
            "(seed %d). Lower %s.",
            *(jams.kept_out, jams.entered + jams.kept_out, scenario.seed, lower),
        )
