"""The SUMO networks of the built-in layouts."""

import tempfile
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any

import numpy as np

from polecast.scenarios.site.networks import COMMON_OPTIONS, FOR_PEDESTRIANS, netconvert

# Arms are long enough that traffic enters and leaves beyond most sensors' reach.
_ARM_M = 170.0
_COMPASS = {"east": (1, 0), "north": (0, 1), "west": (-1, 0), "south": (0, -1)}
_ROUNDABOUT_M = 19.0
_STREET = {"numLanes": 1, "speed": 13.9, "width": 3.4, "sidewalkWidth": 2.6}
_AVENUE = {**_STREET, "numLanes": 2, "bikeLaneWidth": 1.6}


class _Plan:
    """Nodes and edges in netconvert's plain XML."""

    def __init__(self) -> None:
        self.nodes, self.edges = ET.Element("nodes"), ET.Element("edges")
        self.crossings = ET.Element("connections")

    def node(self, name: str, xy_m: Any, **more: object) -> None:
        _add(self.nodes, "node", {"id": name, "x": xy_m[0], "y": xy_m[1], **more})

    def one_way(
        self, start: str, end: str, kind: dict[str, Any], via_m: Any = (), **more: object
    ) -> None:
        if len(via_m):
            more["shape"] = " ".join(f"{x:.3f},{y:.3f}" for x, y in via_m)
        _add(self.edges, "edge", {"id": f"{start}-{end}", "from": start, "to": end, **kind, **more})

    def two_way(self, start: str, end: str, kind: dict[str, Any], via_m: Any = ()) -> None:
        self.one_way(start, end, kind, via_m)
        self.one_way(end, start, kind, via_m[::-1])


def _add(parent: ET.Element, tag: str, attributes: dict[str, Any]) -> None:
    ET.SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})


def _arc(centre_m: Any, radius_m: float, from_rad: float, to_rad: float) -> np.ndarray:
    angles = np.linspace(from_rad, to_rad, 13)
    return centre_m + radius_m * np.column_stack([np.cos(angles), np.sin(angles)])


def _plan(layout: str) -> _Plan:
    plan = _Plan()
    if layout in ("crossroads", "t-junction"):
        plan.node("centre", (0, 0), type="traffic_light", radius=9)
        for arm, way in _COMPASS.items():
            if layout == "crossroads" or arm != "north":
                plan.node(arm, np.multiply(way, _ARM_M))
                plan.two_way(arm, "centre", _AVENUE)
    elif layout == "roundabout":
        arms = list(_COMPASS)
        ring = {**_STREET, "speed": 8.3, "width": 5.5, "priority": 2, "spreadType": "center"}
        for k, (arm, way) in enumerate(_COMPASS.items()):
            plan.node(arm, np.multiply(way, _ARM_M))
            plan.node(f"ring{arm}", np.multiply(way, _ROUNDABOUT_M), radius=7)
            plan.two_way(arm, f"ring{arm}", {**_STREET, "width": 4.0, "priority": 1})
            both_ways = f"{arm}-ring{arm} ring{arm}-{arm}"
            zebra = {"node": f"ring{arm}", "edges": both_ways, "priority": "true"}
            _add(plan.crossings, "crossing", zebra)
            quarter = _arc((0, 0), _ROUNDABOUT_M, k * np.pi / 2, (k + 1) * np.pi / 2)
            plan.one_way(f"ring{arm}", f"ring{arms[(k + 1) % 4]}", ring, quarter)
    elif layout == "highway":
        motorway = {"numLanes": 3, "speed": 33.3, "width": 3.75, "disallow": "pedestrian bicycle"}
        for name, side in (("eastbound", -1), ("westbound", 1)):
            plan.node(f"{name}0", (320 * side, 2 * side))
            plan.node(f"{name}1", (-320 * side, 2 * side))
            plan.one_way(f"{name}0", f"{name}1", motorway)
    elif layout == "campus":
        plan.node("south", (0, -_ARM_M))
        plan.node("gate", (0, -40))
        plan.node("east", (_ARM_M, 0))
        road = {**_STREET, "speed": 8.3, "width": 3.8}
        plan.two_way("south", "gate", road)
        bend = _arc((18, -18), 18, np.pi, np.pi / 2)
        plan.two_way("gate", "east", road, [(0, -40), *bend, (_ARM_M, 0)])
    else:  # straight: two lanes going north, centred 5 m and 9.5 m east of the origin
        plan.node("south", (2.75, -_ARM_M))
        plan.node("north", (2.75, _ARM_M))
        plan.one_way("south", "north", {"numLanes": 2, "speed": 13.9, "width": 4.5})
    return plan


def built_in_network(layout: str, drive_on: str = "right") -> bytes:
    plan = _plan(layout)
    with tempfile.TemporaryDirectory() as name:
        ET.ElementTree(plan.nodes).write(Path(name, "in.nod.xml"))
        ET.ElementTree(plan.edges).write(Path(name, "in.edg.xml"))
        ET.ElementTree(plan.crossings).write(Path(name, "in.con.xml"))
        options: list[Any] = ["-n", "in.nod.xml", "-e", "in.edg.xml", "-x", "in.con.xml"]
        options += ["--offset.disable-normalization", "--tls.cycle.time", 70]
        options += ["--lefthand"] * (drive_on == "left")
        return netconvert(Path(name), options + COMMON_OPTIONS + FOR_PEDESTRIANS, layout)
