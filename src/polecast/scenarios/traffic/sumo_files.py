"""Users' SUMO files, copied without anything that makes SUMO read or write another file."""

import re
import xml.etree.ElementTree as ET
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from polecast.core.errors import PolecastError
from polecast.scenarios.traffic.sumo_config import is_config, named_file, read_config, read_xml

TRAVELLERS = ("vehicle", "trip", "flow", "person", "personFlow")
_TYPES_AND_ROUTES = ("vType", "vTypeDistribution", "route", "routeDistribution", "interval", "taz")
_STOPS = ("busStop", "trainStop", "containerStop", "parkingArea", "chargingStation")
_CONTROLS = ("tlLogic", "WAUT", "wautJunction", "variableSpeedSign", "rerouter", "calibrator")
# Signals and calibrators refer to detectors, so these stay, and write to SUMO's null device.
_DETECTORS = (
    *("inductionLoop", "e1Detector", "laneAreaDetector", "e2Detector"),
    *("entryExitDetector", "e3Detector", "routeProbe"),
)
_DEMAND = {*TRAVELLERS, *_TYPES_AND_ROUTES, *_STOPS, *_CONTROLS, *_DETECTORS}
_NETWORK = {"location", "type", "edge", "tlLogic", "junction", "connection", "roundabout", "taz"}
# SUMO acts on an element wherever it stands, so what a kept element holds is checked too.
_PARTS = {
    *("param", "stop", "walk", "ride", "personTrip", "access", "space", "phase", "condition"),
    *("assignment", "function", "wautSwitch", "step", "tazSource", "tazSink", "detEntry"),
    *("detExit", "closingReroute", "closingLaneReroute", "destProbReroute", "routeProbReroute"),
    *("parkingAreaReroute", "lane", "neigh", "stopOffset", "request", "restriction", "prohibition"),
}
_FILE_ATTRIBUTES = ("file", "output", "dest", "href", "imgFile", "osgFile")
_WRITING_PARAMETER = re.compile(r"(?<!pro)file|output|\.(ssm|toc|fcd|fcd-replay|bt\w+)\.", re.I)


@dataclass
class DemandFiles:
    """The contents of a configuration's files, or of route files, in SUMO's order of loading."""

    root: ET.Element = field(default_factory=lambda: ET.Element("additional"))
    paths: list[Path] = field(default_factory=list)
    left_out: dict[Path, Counter[str]] = field(default_factory=dict)


def read_demand(given: Sequence[Path]) -> DemandFiles:
    files = DemandFiles()
    for path in given:
        listed = [path]
        if is_config(path):
            config = read_config(path)
            listed = config.files("additional-files") + config.files("route-files")
        for one in listed:
            files.root.extend(_elements(one, files))
    return files


def demand_files(given: Sequence[Path]) -> list[Path]:
    """These files, and all that they name."""
    configs = [read_config(path) for path in given if is_config(path)]
    networks = [path for config in configs for path in config.files("net-file")]
    return list(dict.fromkeys([*given, *networks, *read_demand(given).paths]))


def _elements(path: Path, files: DemandFiles) -> list[ET.Element]:
    if path in files.paths:
        raise PolecastError(f"{path}: traffic.demand loads this file twice. Name it once.")
    files.paths.append(path)
    root = read_xml(path)
    if root.tag == "net" or root.tag.lower().endswith("configuration"):
        raise PolecastError(
            f"{path}: the root element is <{root.tag}>. Give traffic.demand route files, or a "
            "configuration whose name ends in .sumocfg. A network belongs in site.network."
        )
    holder = ET.Element("additional")
    holder.extend([root] if root.tag in _DEMAND - {"route"} else root)
    _include(holder, path, files)
    files.left_out[path] = Counter(_clean(holder, _DEMAND | _PARTS))
    return list(holder)


def _include(parent: ET.Element, path: Path, files: DemandFiles) -> None:
    children = []
    for child in parent:
        if child.tag == "include":
            children += _elements(named_file(child.get("href", ""), path, "include"), files)
        else:
            _include(child, path, files)
            children.append(child)
    parent[:] = children


def _clean(parent: ET.Element, allowed: set[str]) -> Iterator[str]:
    """Take out what is not allowed or names a file, and yield a name for each such thing."""
    kept = []
    for child in parent:
        if child.tag not in allowed and not child.tag.startswith("carFollowing-"):
            yield f"<{child.tag}>"
        elif child.tag == "param" and _WRITING_PARAMETER.search(child.get("key", "")):
            yield f"the parameter {child.get('key')}"
        else:
            for name in _FILE_ATTRIBUTES:
                if child.attrib.pop(name, "NUL") not in ("NUL", "nul", "/dev/null", ""):
                    yield f"the {name} of <{child.tag}>"
            if child.tag in _DETECTORS:
                child.set("file", "NUL")
            yield from _clean(child, allowed)
            kept.append(child)
    parent[:] = kept


def safe_network(network_xml: bytes) -> bytes:
    """A network can name output files too, such as those of an actuated signal's detectors."""
    root = ET.fromstring(network_xml)
    left_out = list(_clean(root, _NETWORK | _PARTS))
    return ET.tostring(root) if left_out else network_xml
