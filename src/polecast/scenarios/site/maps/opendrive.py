"""OpenDRIVE files, rewritten into the part of the format that netconvert reads rightly."""

import copy
import xml.etree.ElementTree as ET
from collections import Counter
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.names import counted
from polecast.scenarios.site import networks
from polecast.scenarios.site.georeference import Georeference

_CARS = "passenger taxi hov delivery truck trailer bus coach motorcycle emergency"
# By lane type: who may use it, and its speed where the file gives none. The emergency class marks
# what is paved but carries no traffic. netconvert opens any type that it does not know to all.
_LANE_TYPES = {
    "driving": (f"{_CARS} moped bicycle", 13.89),
    "motorway": (_CARS, 33.33),  # our name for a driving lane of a road whose type is motorway
    **dict.fromkeys(("entry", "exit", "onRamp", "offRamp", "connectingRamp"), (_CARS, 22.22)),
    **dict.fromkeys(("mwyEntry", "mwyExit", "HOV"), (_CARS, 22.22)),
    "slipLane": (f"{_CARS} moped bicycle", 13.89),
    "shared": (f"{_CARS} moped bicycle", 5.56),
    "bus": ("bus coach emergency", 13.89),
    "biking": ("bicycle", 5.56),
    **dict.fromkeys(("sidewalk", "walking"), ("pedestrian", 2.78)),
    **dict.fromkeys(("stop", "shoulder", "parking", "restricted"), ("emergency", 1.39)),
    **dict.fromkeys(("bidirectional", "roadWorks", "taxi"), ("emergency", 1.39)),
    **dict.fromkeys(("none", "border", "median", "curb", "tram", "rail"), ("", 1.39)),
}
_LANE_TYPE_BY_FOLDED = {name.lower(): name for name in _LANE_TYPES}
_LINK_ROAD_M = 0.1
_BANKED_RAD = 0.01


def stated_side(root: ET.Element) -> str | None:
    """The side that most of the roads with a `rule` keep to."""
    rules = Counter(road.get("rule", "").upper() for road in root.iter("road"))
    if not rules["LHT"] + rules["RHT"]:
        return None
    return "left" if rules["LHT"] > rules["RHT"] else "right"


def to_network(root: ET.Element, drive_on: str, path: Path, notes: list[str]) -> bytes:
    """The SUMO network, in the file's own coordinates. What is left out is added to `notes`."""
    try:
        notes += _left_out(root)
        _name_lane_types(root, notes)
        _add_connecting_roads(root)
        if drive_on == "left":
            _swap_sides(root)
    except (KeyError, ValueError, IndexError, AttributeError) as error:
        raise PolecastError(
            f"{path}: not readable as OpenDRIVE ({error!r}). Export it again."
        ) from None
    types = ET.Element("types")
    for name, (allowed, speed_mps) in _LANE_TYPES.items():
        users = {"allow": allowed} if allowed else {"disallow": "all"}
        priority = "1" if "passenger" in allowed else "-1"
        ET.SubElement(types, "type", users, id=name, speed=str(speed_mps), priority=priority)
    options = ["--opendrive-files", "in.xodr", "--type-files", "in.typ.xml"]
    options += ["--offset.disable-normalization", "--opendrive.import-all-lanes"]
    options += ["--lefthand"] * (drive_on == "left")
    inputs = {"in.xodr": ET.tostring(root), "in.typ.xml": ET.tostring(types)}
    return networks.convert(
        inputs, [*options, *networks.COMMON_OPTIONS, *networks.FOR_PEDESTRIANS], path
    )


def take_georeference(root: ET.Element, notes: list[str]) -> Georeference | None:
    """The header's projection. It is removed, so that netconvert cannot move the roads by it."""
    header = root.find("header")
    if header is None:
        return None
    words = (header.findtext("geoReference") or "").split()
    offset = next((dict(element.attrib) for element in header.iter("offset")), {})
    del header[:]
    if not words:
        return None
    # The geoid only concerns heights. CARLA gives a bare origin, and means a local projection.
    words = [word for word in words if not word.startswith(("+geoidgrids", "+vunits"))]
    if (
        words
        and words[0].startswith("+")
        and not any(w.startswith(("+proj", "+init")) for w in words)
    ):
        words = ["+proj=tmerc", "+datum=WGS84", *words]
    try:
        x, y, heading = (float(offset.get(key, 0)) for key in ("x", "y", "hdg"))
    except ValueError:
        x = y = heading = np.nan
    found = Georeference(" ".join(words), (-x, -y))
    if heading or not found.is_valid():
        notes.append("its geoReference is not used, since PROJ cannot read it or it is rotated.")
        return None
    return found


def _left_out(root: ET.Element) -> list[str]:
    notes = []
    rules = {road.get("rule", "").upper() for road in root.iter("road")}
    if {"LHT", "RHT"} <= rules:
        notes.append("it has both left-hand and right-hand roads, but all follow one rule here.")
    solid = [
        one
        for one in root.iter("object")
        if float(one.get("height") or 0) > 0.2 and one.get("type") not in ("roadMark", "crosswalk")
    ]
    if solid:
        kinds = ", ".join(sorted({one.get("type") or "none" for one in solid})[:6])
        notes.append(
            f"it has {counted(len(solid), 'roadside object')} ({kinds}), which polecast does not "
            "build. Add what could hide road users under site.meshes."
        )
    banks_rad = [abs(float(one.get("a") or 0)) for one in root.iter("superelevation")]
    if max(banks_rad, default=0) > _BANKED_RAD:
        notes.append(
            f"its superelevation, of up to {np.degrees(max(banks_rad)):.1f} degrees, is not used. "
            "For banked roads, give their mesh and set site.terrain to meshes."
        )
    return notes


def _name_lane_types(root: ET.Element, notes: list[str]) -> None:
    unknown = set()
    for road in root.iter("road"):
        is_motorway = {kind.get("type") for kind in road.findall("type")} == {"motorway"}
        for lane in road.iter("lane"):
            name = _LANE_TYPE_BY_FOLDED.get(lane.get("type", "none").lower())
            if name is None:
                unknown.add(lane.get("type", ""))
            lane.set("type", "motorway" if is_motorway and name == "driving" else name or "none")
    if unknown:
        notes.append(f"lanes of the type {', '.join(sorted(unknown))} carry no traffic here.")


def _add_connecting_roads(root: ET.Element) -> None:
    """Turn each direct junction into an ordinary one, whose connecting roads are very short."""
    roads = {road.attrib["id"]: road for road in root.iter("road")}
    for junction in root.iter("junction"):
        for connection in junction.findall("connection[@linkedRoad]"):
            name = f"direct-{junction.get('id')}-{connection.get('id')}"
            linked = roads[connection.attrib.pop("linkedRoad")]
            incoming = roads[connection.attrib["incomingRoad"]]
            ends_here = any(
                (link.get("elementType"), link.get("elementId")) == ("junction", junction.get("id"))
                for link in incoming.findall("link/successor")
            )
            road = ET.Element("road", id=name, junction=junction.attrib["id"])
            road.set("length", str(_LINK_ROAD_M))
            links = ET.SubElement(road, "link")
            for tag, other, contact in (
                ("predecessor", incoming, "end" if ends_here else "start"),
                ("successor", linked, connection.get("contactPoint", "start")),
            ):
                link = {"elementType": "road", "elementId": other.attrib["id"]}
                ET.SubElement(links, tag, link, contactPoint=contact)
            _add_geometry(road, incoming, ends_here)
            _add_lanes(road, incoming, ends_here, connection)
            connection.attrib |= {"connectingRoad": name, "contactPoint": "start"}
            root.insert(list(root).index(incoming), road)
        if junction.get("type") == "direct":
            del junction.attrib["type"]


def _add_geometry(road: ET.Element, incoming: ET.Element, at_end: bool) -> None:
    """A short line from the incoming road's end. netconvert takes only its position."""
    geometry = incoming.findall("planView/geometry")[-1 if at_end else 0]
    x, y, heading, length_m = (float(geometry.attrib[k]) for k in ("x", "y", "hdg", "length"))
    end = complex(x, y) + at_end * np.exp(1j * heading) * _chord(geometry[0], length_m)
    z_m = 0.0
    for record in incoming.findall("elevationProfile/elevation")[: None if at_end else 1][-1:]:
        along_m = at_end * (float(incoming.attrib["length"]) - float(record.attrib["s"]))
        z_m = _cubic(record, "", along_m)
    line = {"s": 0, "x": end.real, "y": end.imag, "hdg": heading, "length": _LINK_ROAD_M}
    plan = ET.SubElement(road, "planView")
    ET.SubElement(ET.SubElement(plan, "geometry", {k: str(v) for k, v in line.items()}), "line")
    level = {"s": "0", "a": str(z_m), "b": "0", "c": "0", "d": "0"}
    ET.SubElement(ET.SubElement(road, "elevationProfile"), "elevation", level)


def _chord(curve: ET.Element, length_m: float) -> complex:
    """From a curve's start to its end, as u + iv in its own frame."""
    if curve.tag == "paramPoly3":
        p = length_m if curve.get("pRange") == "arcLength" else 1.0
        return complex(_cubic(curve, "U", p), _cubic(curve, "V", p))
    if curve.tag == "poly3":
        u = np.linspace(0, length_m, 1000)
        points = u + 1j * np.array([_cubic(curve, "", one) for one in u])
        return complex(np.interp(length_m, np.append(0, np.abs(np.diff(points)).cumsum()), points))
    first, last = (float(curve.get(k, curve.get("curvature", 0))) for k in ("curvStart", "curvEnd"))
    share = (np.arange(1000) + 0.5) / 1000
    headings = length_m * share * (first + (last - first) * share / 2)
    return complex(length_m * np.exp(1j * headings).mean())


def _cubic(record: ET.Element, suffix: str, at: float) -> float:
    return sum(float(record.get(key + suffix, 0)) * at**power for power, key in enumerate("abcd"))


def _add_lanes(
    road: ET.Element, incoming: ET.Element, at_end: bool, connection: ET.Element
) -> None:
    """A copy of each linked lane. Seen from a road's start, its left and right change places."""
    source = incoming.findall("lanes/laneSection")[-1 if at_end else 0]
    lanes = {lane.attrib["id"]: lane for lane in source.iter("lane")}
    section = ET.SubElement(ET.SubElement(road, "lanes"), "laneSection", s="0")
    sides = {tag: ET.SubElement(section, tag) for tag in ("left", "center", "right")}
    ET.SubElement(sides["center"], "lane", id="0", type="none")
    for link in connection.findall("laneLink"):
        start, end = link.attrib["from"], link.attrib["to"]
        number = int(start) if at_end else -int(start)
        side = sides["left" if number > 0 else "right"]
        lane = ET.SubElement(side, "lane", id=str(number), type=lanes[start].attrib["type"])
        links = ET.SubElement(lane, "link")
        ET.SubElement(links, "predecessor", id=start)
        ET.SubElement(links, "successor", id=end)
        lane.extend(copy.deepcopy(lanes[start].findall("width")[-1:]))
        link.set("to", str(number))


def _swap_sides(root: ET.Element) -> None:
    """With --lefthand, netconvert draws a road's `right` lanes on the left, running forward.

    In a left-hand file those are the `left` lanes, so the two sides change names.
    """

    def negate(element: ET.Element, *keys: str) -> None:
        element.attrib |= {key: str(-int(element.attrib[key])) for key in keys}

    for section in root.iter("laneSection"):
        for side in section:
            side.tag = {"left": "right", "right": "left"}.get(side.tag, side.tag)
        for lane in section.iter("lane"):
            for element in (lane, *lane.findall("link/*[@id]")):
                negate(element, "id")
        for side in section:  # netconvert takes the order of the lanes from the file
            side[:] = sorted(side, key=lambda lane: -int(lane.get("id", 0)))
    for link in root.iter("laneLink"):
        negate(link, "from", "to")
    for validity in root.iter("validity"):
        negate(validity, "fromLane", "toLane")
        validity.attrib |= {
            "fromLane": validity.attrib["toLane"],
            "toLane": validity.attrib["fromLane"],
        }
