"""The SUMO networks of the built-in layouts."""

import xml.etree.ElementTree as ET
from typing import Any

import numpy as np

from polecast.scenarios.site.networks import COMMON_OPTIONS, FOR_PEDESTRIANS, convert

# Arms are long enough that traffic enters and leaves beyond most sensors' reach.
_ARM_M = 170.0
_COMPASS = {"east": (1, 0), "north": (0, 1), "west": (-1, 0), "south": (0, -1)}
_ROUNDABOUT_M = 19.0
_SIGNALISED = ("crossroads", "t-junction")
_STREET = {"numLanes": 1, "speed": 13.9, "width": 3.4, "sidewalkWidth": 2.6}
_AVENUE = {**_STREET, "numLanes": 2, "bikeLaneWidth": 1.6}
# Turning vehicles wait for pedestrians and oncoming traffic, and hold up their lane meanwhile.
# So people may start to cross only early in the green, and an all-red lets the junction empty.
_SIGNALS = ["--tls.cycle.time", 70, "--tls.crossing-clearance.time", 18]
_SIGNALS += ["--tls.yellow.time", 3, "--tls.allred.time", 2]
_ARROW_S = 5
# A cyclist's two-stage turn, along the arm and toward its kerb, and how far along it they wait.
# SUMO's own shape for it would cut the corner of the pavement.
_TWO_STAGE_M = ((20, 7.6), (4, 7.6), (-4, 12.5), (-6.5, 13), (-7.6, 11.5), (-7.6, -20))
_WAITS_AT_M = 30.0


class Plan:
    """Nodes and edges in netconvert's plain XML."""

    def __init__(self) -> None:
        self.nodes, self.edges = ET.Element("nodes"), ET.Element("edges")
        self.connections = ET.Element("connections")

    def node(self, name: str, xy_m: Any, **more: object) -> None:
        _add(self.nodes, "node", {"id": name, "x": xy_m[0], "y": xy_m[1], **more})

    def one_way(
        self, start: str, end: str, kind: dict[str, Any], via_m: Any = (), **more: object
    ) -> None:
        if len(via_m):
            more["shape"] = _shape(via_m)
        _add(self.edges, "edge", {"id": f"{start}-{end}", "from": start, "to": end, **kind, **more})

    def two_way(self, start: str, end: str, kind: dict[str, Any], via_m: Any = ()) -> None:
        self.one_way(start, end, kind, via_m)
        self.one_way(end, start, kind, via_m[::-1])

    def network(self, layout: str, drive_on: str, signal_options: list[Any]) -> bytes:
        """Run netconvert, and return its network. `layout` names the plan in errors."""
        parts = {"nod": self.nodes, "edg": self.edges, "con": self.connections}
        inputs = {f"in.{kind}.xml": ET.tostring(part) for kind, part in parts.items()}
        options: list[Any] = ["-n", "in.nod.xml", "-e", "in.edg.xml", "-x", "in.con.xml"]
        options += ["--offset.disable-normalization", *signal_options]
        options += ["--lefthand"] * (drive_on == "left")
        return convert(inputs, options + COMMON_OPTIONS + FOR_PEDESTRIANS, layout)


def _add(parent: ET.Element, tag: str, attributes: dict[str, Any]) -> None:
    ET.SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})


def _shape(points_m: Any) -> str:
    return " ".join(f"{x:.3f},{y:.3f}" for x, y in points_m)


def arc_m(centre_m: Any, radius_m: float, from_rad: float, to_rad: float) -> np.ndarray:
    """Return (13, 2) points along an arc of a circle."""
    angles = np.linspace(from_rad, to_rad, 13)
    return centre_m + radius_m * np.column_stack([np.cos(angles), np.sin(angles)])


def _connect_crossroads(plan: Plan, keeps_left: bool) -> None:
    """Cyclists turn across the traffic in two stages, by way of the far corner.

    Turning directly from the kerb, those from opposite arms wait in the middle in each other's
    path, and neither can ever go on.
    """
    arms = list(_COMPASS)[:: -1 if keeps_left else 1]
    for k, arm in enumerate(arms):
        kerbside, ahead, across = (arms[(k + n) % 4] for n in (1, 2, 3))
        # Lane 0 is the pavement, and lane 1 is the cycle lane.
        for to, lanes in ((kerbside, (1, 2)), (ahead, (1, 2, 3)), (across, (1, 3))):
            for lane in lanes:
                link = {"from": f"{arm}-centre", "to": f"centre-{to}"}
                more: dict[str, object] = {"fromLane": lane, "toLane": lane}
                if to == across and lane == 1:
                    path_m = np.dot(_TWO_STAGE_M, [_COMPASS[arm], _COMPASS[kerbside]])
                    more |= {"indirect": True, "shape": _shape(path_m), "contPos": _WAITS_AT_M}
                _add(plan.connections, "connection", link | more)


def _plan(layout: str, keeps_left: bool) -> Plan:
    """Both sides of driving pave the same area. Lanes spread from an edge's line to its kerb."""
    plan = Plan()
    if layout in _SIGNALISED:
        plan.node("centre", (0, 0), type="traffic_light", radius=9)
        for arm, way in _COMPASS.items():
            if layout == "crossroads" or arm != "north":
                plan.node(arm, np.multiply(way, _ARM_M))
                plan.two_way(arm, "centre", _AVENUE)
        if layout == "crossroads":
            _connect_crossroads(plan, keeps_left)
    elif layout == "roundabout":
        arms = list(_COMPASS)
        ring = {**_STREET, "speed": 8.3, "width": 5.5, "priority": 2, "spreadType": "center"}
        for k, (arm, way) in enumerate(_COMPASS.items()):
            plan.node(arm, np.multiply(way, _ARM_M))
            plan.node(f"ring{arm}", np.multiply(way, _ROUNDABOUT_M), radius=7)
            plan.two_way(arm, f"ring{arm}", {**_STREET, "width": 4.0, "priority": 1})
            both_ways = f"{arm}-ring{arm} ring{arm}-{arm}"
            zebra = {"node": f"ring{arm}", "edges": both_ways, "priority": "true"}
            _add(plan.connections, "crossing", zebra)
            # netconvert makes room for a centred edge's pavement as if it were on the right.
            radius_m = _ROUNDABOUT_M + _STREET["sidewalkWidth"] * keeps_left
            quarter = arc_m((0, 0), radius_m, k * np.pi / 2, (k + 1) * np.pi / 2)
            start, end = f"ring{arm}", f"ring{arms[(k + 1) % 4]}"
            if keeps_left:
                start, end, quarter = end, start, quarter[::-1]
            plan.one_way(start, end, ring, quarter)
    elif layout == "highway":
        motorway = {"numLanes": 3, "speed": 33.3, "width": 3.75, "disallow": "pedestrian bicycle"}
        for name, side in (("eastbound", -1), ("westbound", 1)):
            y_m = -2 * side if keeps_left else 2 * side
            plan.node(f"{name}0", (320 * side, y_m))
            plan.node(f"{name}1", (-320 * side, y_m))
            plan.one_way(f"{name}0", f"{name}1", motorway)
    elif layout == "campus":
        plan.node("south", (0, -_ARM_M))
        plan.node("gate", (0, -40))
        plan.node("east", (_ARM_M, 0))
        road = {**_STREET, "speed": 8.3, "width": 3.8}
        plan.two_way("south", "gate", road)
        bend = arc_m((18, -18), 18, np.pi, np.pi / 2)
        plan.two_way("gate", "east", road, [(0, -40), *bend, (_ARM_M, 0)])
    else:  # straight: two lanes going north, centred 5 m and 9.5 m east of the origin
        x_m = 11.75 if keeps_left else 2.75
        plan.node("south", (x_m, -_ARM_M))
        plan.node("north", (x_m, _ARM_M))
        plan.one_way("south", "north", {"numLanes": 2, "speed": 13.9, "width": 4.5})
    return plan


def built_in_network(layout: str, drive_on: str = "right") -> bytes:
    network = _plan(layout, drive_on == "left").network(layout, drive_on, _SIGNALS)
    return _with_turning_arrows(network, drive_on) if layout in _SIGNALISED else network


def _with_turning_arrows(network: bytes, drive_on: str) -> bytes:
    """Follow each green with an arrow for the turn across the oncoming traffic.

    Without one, little more than one vehicle a cycle finds a gap, and their queue keeps growing.
    netconvert adds arrows itself only where the turn has a lane of its own.
    """
    root = ET.fromstring(network)
    across = "r" if drive_on == "left" else "l"
    links = root.findall(f"connection[@tl][@fromLane='3'][@dir='{across}']")
    through = {link.get("from") for link in root.findall("connection[@dir='s']")}
    turns = {int(link.attrib["linkIndex"]) for link in links if link.get("from") in through}
    (program,) = root.findall("tlLogic")
    phases = [(phase.attrib["duration"], phase.attrib["state"]) for phase in program]
    del program[:]
    for duration_s, state in phases:
        ending = {k for k in turns if state[k] == "y"}
        steps: list[tuple[object, str, str]] = [(duration_s, "g", state)]
        if ending:
            steps += [(_ARROW_S, "G", "r" * len(state)), (3, "y", "r" * len(state))]
        for seconds, arrow, others in steps:
            lights = "".join(arrow if k in ending else light for k, light in enumerate(others))
            _add(program, "phase", {"duration": seconds, "state": lights})
    return ET.tostring(root)
