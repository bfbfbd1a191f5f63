"""A user's own routes. SUMO drives them over the whole network, and the site's part is kept."""

import logging
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from polecast.core.errors import PolecastError
from polecast.scenarios.actors import Body
from polecast.scenarios.schema import Scenario
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.site.road import Road
from polecast.scenarios.traffic.demand import warn_of_unused_rates
from polecast.scenarios.traffic.fcd_steps import FcdStep, attribute, tags
from polecast.scenarios.traffic.sumo_config import is_config, read_config, seconds
from polecast.scenarios.traffic.sumo_files import TRAVELLERS, read_demand
from polecast.scenarios.traffic.vehicle_types import VehicleTypes

log = logging.getLogger(__name__)
# The options that SUMO is given. They shape the traffic, and none names a file or a port.
_PASSED_ON = re.compile(
    r"scale|ignore-route-errors|junction-taz|max-depart-delay|max-num-vehicles|eager-insert"
    r"|random-depart-offset|ignore-junction-blocker|time-to-impatience|tls\.all-off"
    r"|lateral-resolution|lanechange\.overtake-right|routing-algorithm|parking\.maneuver"
    r"|default\.(speeddev|carfollowmodel|departspeed|departlane|emergencydecel)"
    r"|device\.rerouting\.(probability|period|pre-period|adaptation-(steps|interval|weight))"
    r"|pedestrian\.striping\.[\w.-]+|persontrip\.[\w.-]+|weights\.[\w-]+"
)
# The options that are read here, and those that only concern SUMO's console and window.
_NOT_MISSED = re.compile(
    r"(net-file|route-files|additional-files|begin|end)|verbose|no-(step-log|warnings)"
    r"|duration-log\..*|xml-validation.*|gui-.*|start|delay|game.*|quit-on-end|window-.*"
)
_RATES = ("period", "vehsPerHour", "personsPerHour", "perHour", "probability")
_DAY_S = 86_400.0
# Parking bays and bus stops lie a little off the lanes.
_BESIDE_ROAD_M = 6.0


class UserDemand:
    def __init__(
        self, scenario: Scenario, road: Road, shapes: ShapeLibrary, ids: Iterator[int]
    ) -> None:
        traffic = scenario.traffic
        assert traffic.demand
        self._source, self._ids = ", ".join(map(str, traffic.demand)), ids
        files = read_demand(traffic.demand)
        self._root, self._types = files.root, VehicleTypes(files.root, scenario, shapes)
        self._options = self._read_options(traffic.demand[0], scenario.site.network)
        self._area = shapely.union(road.carriageway, road.footway).buffer(_BESIDE_ROAD_M)
        shapely.prepare(self._area)
        self.bodies: dict[str, list[Body]] = {}

        warn_of_unused_rates(traffic, "demand")
        for path, left_out in files.left_out.items():
            if left_out:
                log.warning("%s: these are not used: %s.", path, ", ".join(left_out))
        if not any(element.tag in TRAVELLERS for element in self._root.iter()):
            raise PolecastError(
                f"{self._source}: holds no vehicle, trip, flow or person. Give traffic.demand the "
                "route files too."
            )
        # On SUMO's clock: when the simulation begins, when the demand ends, and frame 0.
        begin_s = self._time_s("begin")
        self.begin_s = min(self._departures_s(), default=0.0) if begin_s is None else begin_s
        self._end_s = self._time_s("end")
        self.start_s = self.begin_s + traffic.warmup_s
        if traffic.demand_start_s is not None:
            self.start_s = traffic.demand_start_s

    def _read_options(self, path: Path, network: Path | None) -> dict[str, str]:
        if not is_config(path):
            return {}
        config = read_config(path)
        known = (_PASSED_ON.fullmatch, _NOT_MISSED.fullmatch)
        if unused := [name for name in config.options if not any(fits(name) for fits in known)]:
            log.warning("%s: these options are not used: %s.", path, ", ".join(unused))
        for named in config.files("net-file"):
            if named != network:
                log.warning("%s: its network is not used. Set site.network to %s.", path, named)
        return config.options

    def _time_s(self, option: str) -> float | None:
        time_s = seconds(self._options.get(option, "-1"))
        if time_s is None:
            raise PolecastError(
                f"{self._source}: {option} is '{self._options[option]}'. Give seconds or H:M:S."
            )
        return time_s if time_s >= 0 else None

    def _departures_s(self) -> list[float]:
        """When each vehicle, person or flow sets off, where that is a time."""
        texts = []
        for element in self._root:
            if element.tag in (*TRAVELLERS, "interval"):
                texts.append(element.get("depart", element.get("begin", "0")))
        return [time_s for time_s in map(seconds, texts) if time_s is not None]

    def write(self, folder: Path, end_s: float) -> dict[str, object]:
        """Write SUMO's input for a run until `end_s`, and give the options that go with it."""
        if self._end_s is not None and end_s > self._end_s + 1:
            log.warning(
                "%s: ends at %g s, and this run goes on until %.0f s. Lower duration_s or "
                "traffic.demand_start_s.",
                *(self._source, self._end_s, end_s),
            )
        # Left open, a flow would end with the run, and spread its vehicles by the run's length.
        for flow in (element for element in self._root if element.tag in ("flow", "personFlow")):
            if not (flow.get("number") and any(map(flow.get, _RATES))):
                begin_s = seconds(flow.get("begin", "")) or self.begin_s
                last_s = begin_s + _DAY_S if self._end_s is None else max(self._end_s, begin_s)
                flow.attrib.setdefault("end", str(last_s))
        outline = " ".join(f"{x:.1f},{y:.1f}" for x, y in self._area.envelope.exterior.coords)
        ET.SubElement(self._root, "poly", id="polecast-site", shape=outline)
        # As an additional file it need not be sorted. SUMO skips a route file's late entries.
        ET.ElementTree(self._root).write(folder / "demand.add.xml")
        options: dict[str, object] = {
            "additional-files": "demand.add.xml",
            "fcd-output.attributes": "x,y,z,angle,speed,type,vehicle",
            "fcd-output.filter-shapes": "polecast-site",
        }
        options |= {name: v for name, v in self._options.items() if _PASSED_ON.fullmatch(name)}
        if "lateral-resolution" in options:  # the sublane model has lane changes of its own
            options["lanechange.duration"] = 0
        return options

    def admit(self, xml: str) -> FcdStep:
        """Those of a step's rows that are on the site and not passengers. Each gets bodies."""
        step, kinds, rides_in = FcdStep.parse(xml), tags(xml), attribute(xml, "vehicle")
        rows = [
            row
            for row in np.flatnonzero(shapely.contains_xy(self._area, *step.numbers[:2])).tolist()
            if kinds[row] != "container" and not rides_in[row]
        ]
        # A person and a vehicle may share an id.
        names = [f"{kinds[row]} {step.names[row]}" for row in rows]
        new = [pair for pair in zip(rows, names, strict=True) if pair[1] not in self.bodies]
        types = attribute(xml, "type") if new else []
        for row, name in new:
            bodies = self._types.bodies(name, types[row], kinds[row] == "person")
            self.bodies[name] = [replace(body, id=next(self._ids)) for body in bodies]
        return FcdStep(names, step.numbers[:, rows])

    def warn_if_empty(self) -> None:
        if not self.bodies:
            departures_s = self._departures_s() or [self.begin_s]
            log.warning(
                "%s: nobody is on the site in this run, which starts at %g s on SUMO's clock. Its "
                "trips and flows start from %g to %g s. Set traffic.demand_start_s to a busy time, "
                "or move site.centre_m to where the routes go.",
                *(self._source, self.start_s, min(departures_s), max(departures_s)),
            )
