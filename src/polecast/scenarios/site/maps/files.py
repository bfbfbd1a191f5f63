"""A user's map file, of whichever format its contents show."""

import bz2
import functools
import gzip
import io
import math
import re
import xml.etree.ElementTree as ET
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.xml_text import as_utf8
from polecast.scenarios.site import networks
from polecast.scenarios.site.georeference import Georeference, driving_side
from polecast.scenarios.site.lanes import LaneMap
from polecast.scenarios.site.maps import lanelets, opendrive, osm, osm_size, sumo_lanes
from polecast.scenarios.site.maps.features import Feature, read_features

# How far apart OpenStreetMap's layers are put, where roads cross by a bridge or a tunnel.
_LAYER_M = 6.0
_MAX_UNPACKED_BYTES = 10**9  # parsed, a map takes several times its size in memory
_SIGNATURE_BYTES = 32
_CHUNK_BYTES = 1 << 22
_FORMATS = (
    "Give a SUMO network (.net.xml), an OpenDRIVE file (.xodr), or an OpenStreetMap or Lanelet2 "
    "file (.osm)."
)


@dataclass(frozen=True, eq=False)
class MapFile:
    lane_map: LaneMap  # with the file's heights
    main_junction_m: np.ndarray  # (2,)
    network_xml: bytes | None  # for SUMO; a Lanelet2 map has none
    drive_on: str | None  # None where every lane has its own direction
    side_reason: str  # completes "Traffic keeps left, ..."
    georeference: Georeference | None
    features: list[Feature] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what the file holds that is not used
    has_layers_only: bool = False  # its heights come from OpenStreetMap's layers


def read_map(
    path: Path, drive_on: str | None = None, origin_deg: tuple[float, float] | None = None
) -> MapFile:
    stat = path.stat()
    return _read_map(path.resolve(), drive_on, origin_deg, (stat.st_mtime_ns, stat.st_size))


@functools.lru_cache(maxsize=4)
def _read_map(
    path: Path, drive_on: str | None, origin_deg: tuple[float, float] | None, _version: object
) -> MapFile:
    data = _unpacked(path)
    if _is_pbf(data):
        return _from_osm(osm.from_pbf(data, path), drive_on, origin_deg, path)
    data = as_utf8(data, path)
    if data[:200].lstrip().startswith(b"{"):
        return _from_osm(osm.from_json(data, path), drive_on, origin_deg, path)
    if _root_name(data, path) == "net":
        return _from_network(data, drive_on, origin_deg, path)
    root = _parsed(data, path)
    if root.tag == "osm":
        return _from_osm(osm.from_xml(root, path), drive_on, origin_deg, path)
    if root.tag == "OpenDRIVE":
        return _from_opendrive(root, drive_on, origin_deg, path)
    advice = _FORMATS
    if root.tag in ("configuration", "sumoConfiguration", "routes"):
        advice = "Give the network as site.network, and this file as traffic.demand."
    raise PolecastError(f"{path}: the root element is <{root.tag}>. {advice}")


def _unpacked(path: Path) -> bytes:
    """Return the file's bytes. A map that is too large is refused before the rest is read."""
    with path.open("rb") as file:
        start = file.peek(_SIGNATURE_BYTES)
        if start.startswith(b"\x1f\x8b"):
            unpack: Any = gzip.open
        elif start.startswith(b"BZh"):
            unpack = bz2.open
        else:
            return _read_within_limits(file, path, math.inf)
        try:
            with unpack(file) as stream:
                return _read_within_limits(stream, path, _MAX_UNPACKED_BYTES)
        except (OSError, EOFError, ValueError, zlib.error) as error:
            raise PolecastError(
                f"{path}: cannot be unpacked ({error}). Download it again."
            ) from None


def _read_within_limits(stream: BinaryIO, path: Path, most_bytes: float) -> bytes:
    if _is_pbf(stream.read(_SIGNATURE_BYTES)):
        stream.seek(0)
        osm_size.check_pbf(stream, path)
    stream.seek(0)
    data = io.BytesIO()
    nodes = 0
    while chunk := stream.read(_CHUNK_BYTES):
        data.write(chunk)
        nodes += osm_size.nodes_in_text(chunk)
        osm_size.check_counts(path, nodes)
        if data.tell() > most_bytes:
            raise PolecastError(
                f"{path}: unpacks to over {most_bytes / 1e9:g} GB. Cut out the site first, or "
                "unpack the file."
            )
    return data.getvalue()


def _is_pbf(data: bytes) -> bool:
    return b"OSMHeader" in data[:_SIGNATURE_BYTES]


def _root_name(data: bytes, path: Path) -> str:
    """Found without parsing the rest, which in a city's network is large."""
    parser: Any = ET.XMLPullParser(["start"])
    try:
        for start in range(0, len(data), 4096):
            parser.feed(data[start : start + 4096])
            for _, element in parser.read_events():
                return str(element.tag)
    except (ET.ParseError, ValueError, LookupError):
        pass
    return _parsed(data, path).tag


def _parsed(data: bytes, path: Path) -> ET.Element:
    try:
        root = ET.fromstring(data)
    except (ET.ParseError, ValueError, LookupError) as error:
        raise PolecastError(f"{path}: not readable XML ({error}). {_FORMATS}") from None
    if root.tag.startswith("{"):
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
    return root


def _side(asked: str | None, stated: str | None) -> tuple[str, str]:
    if asked:
        return asked, "as site.drive_on says"
    return (stated, "as the file says") if stated else ("right", "since the file names no side")


def _with_network(network_xml: bytes, path: Path, **fields: Any) -> MapFile:
    net = networks.read_network(network_xml, path)
    lane_map = sumo_lanes.lanes_of(net, fields["drive_on"])
    return MapFile(lane_map, sumo_lanes.main_junction_m(net), network_xml, **fields)


def _location(network_xml: bytes) -> Georeference | None:
    """The projection that a SUMO network records."""
    found = re.search(rb"<location\s[^>]*>", network_xml)
    try:
        location = ET.fromstring(found[0] if found else b"").attrib
        x, y = map(float, location["netOffset"].split(",")[:2])
        georeference = Georeference(location["projParameter"], (x, y))
    except (ET.ParseError, KeyError, ValueError):
        return None
    return georeference if georeference.is_valid() else None


def _from_network(
    network_xml: bytes, asked: str | None, origin_deg: tuple[float, float] | None, path: Path
) -> MapFile:
    is_left = re.search(rb"<net\s[^>]*lefthand=[\"'](true|1)", network_xml)
    stated = "left" if is_left else "right"
    side, reason = _side(asked, stated)
    if side != stated:
        network_xml = networks.rebuilt(network_xml, [f"--lefthand={side == 'left'}".lower()], path)
    georeference = Georeference.utm(*origin_deg) if origin_deg else _location(network_xml)
    return _with_network(
        network_xml, path, drive_on=side, side_reason=reason, georeference=georeference
    )


def _from_opendrive(
    root: ET.Element, asked: str | None, origin_deg: tuple[float, float] | None, path: Path
) -> MapFile:
    notes: list[str] = []
    side, reason = _side(asked, opendrive.stated_side(root))
    georeference = opendrive.take_georeference(root, notes)
    return _with_network(
        opendrive.to_network(root, side, path, notes),
        path,
        drive_on=side,
        side_reason=reason,
        georeference=Georeference.utm(*origin_deg) if origin_deg else georeference,
        notes=notes,
    )


def _from_osm(
    data: osm.OsmData, asked: str | None, origin_deg: tuple[float, float] | None, path: Path
) -> MapFile:
    if data.is_lanelet2():
        return _from_lanelets(data, asked, origin_deg, path)
    data.nodes = {id: node for id, node in data.nodes.items() if np.isfinite(node[:2]).all()}
    roads = [way for way in data.ways.values() if "highway" in way.tags]
    on_roads = [data.nodes[id] for way in roads for id in way.nodes if id in data.nodes]
    if not on_roads:
        problem = "its roads have no coordinates" if roads else "has no roads"
        raise PolecastError(
            f"{path}: {problem}. Export the ways with their nodes; in Overpass, end the query "
            "with `(._;>;); out;` or `out geom;`."
        )
    side, reason = _side(asked, _tagged_side(roads))
    if reason.startswith("since"):
        side, country = driving_side(*np.median([node[:2] for node in on_roads], axis=0))
        reason = f"since the map lies in {country}"

    options: list[Any] = ["--osm-files", "in.osm", "--geometry.remove", "--junctions.join"]
    options += ["--tls.guess-signals", "--tls.discard-simple", "--tls.join", "--osm.turn-lanes"]
    options += ["--keep-edges.by-vclass", "passenger", "--sidewalks.guess"]
    options += ["--lefthand"] * (side == "left")
    has_heights = all("ele" in node.tags for node in on_roads)
    options += ["--osm.elevation"] if has_heights else ["--osm.layer-elevation", _LAYER_M]
    options += [*networks.COMMON_OPTIONS, *networks.FOR_PEDESTRIANS]
    network_xml = networks.convert({"in.osm": data.to_xml()}, options, path)
    georeference = _location(network_xml)
    if georeference is None:
        raise PolecastError(f"{path}: has no roads for vehicles here. Export a larger area.")
    if origin_deg:
        x, y = georeference.world_from_degrees(*origin_deg)
        network_xml = networks.rebuilt(network_xml, [f"--offset.x={-x}", f"--offset.y={-y}"], path)
        georeference = georeference.with_origin(*origin_deg)

    notes: list[str] = []
    degrees = np.array([node[:2] for node in data.nodes.values()])
    xy_m = dict(zip(data.nodes, georeference.world_from_degrees(*degrees.T), strict=True))
    return _with_network(
        network_xml,
        path,
        drive_on=side,
        side_reason=reason,
        georeference=georeference,
        features=read_features(data, xy_m, notes),
        notes=notes,
        has_layers_only=not has_heights,
    )


def _tagged_side(roads: list[osm.Way]) -> str | None:
    """`driving_side` on most roads. On a few, it marks exceptions to the country's rule."""
    sides = [way.tags.get("driving_side") for way in roads]
    return next((side for side in ("left", "right") if 2 * sides.count(side) > len(roads)), None)


def _from_lanelets(
    data: osm.OsmData, asked: str | None, origin_deg: tuple[float, float] | None, path: Path
) -> MapFile:
    notes = ["site.drive_on is not used, since each lanelet has its own direction."] * bool(asked)
    xyz_m, georeference = lanelets.node_positions(data, origin_deg, path)
    lane_map = lanelets.lanes_of(data, xyz_m, path, notes)
    features = read_features(data, {id: xyz[:2] for id, xyz in xyz_m.items()}, notes)
    junction_m = lanelets.main_junction_m(lane_map)
    return MapFile(lane_map, junction_m, None, None, "", georeference, features, notes)
