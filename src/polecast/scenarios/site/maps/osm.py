"""OpenStreetMap's nodes, ways and relations, from XML, Overpass's layouts or PBF."""

import json
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from polecast.core.errors import PolecastError
from polecast.scenarios.site.maps.osm_size import check_counts

Tags = dict[str, str]


class OsmNode(NamedTuple):
    latitude_deg: float  # NaN where a Lanelet2 map gives only local coordinates
    longitude_deg: float
    tags: Tags


class Way(NamedTuple):
    nodes: list[int]
    tags: Tags


class Member(NamedTuple):
    type: str
    ref: int
    role: str


class Relation(NamedTuple):
    members: list[Member]
    tags: Tags


@dataclass(eq=False)
class OsmData:
    nodes: dict[int, OsmNode] = field(default_factory=dict)
    ways: dict[int, Way] = field(default_factory=dict)
    relations: dict[int, Relation] = field(default_factory=dict)

    def is_lanelet2(self) -> bool:
        return any(one.tags.get("type") == "lanelet" for one in self.relations.values())

    def to_xml(self) -> bytes:
        """Plain OSM XML, with the nodes before the ways, as netconvert needs them."""
        root = ET.Element("osm", version="0.6")

        def add(kind: str, id: int, tags: Tags, parts: list[ET.Element], **more: str) -> None:
            element = ET.SubElement(root, kind, more, id=str(id))
            element.extend([*parts, *(ET.Element("tag", k=k, v=v) for k, v in tags.items())])

        roads = {id: way for id, way in self.ways.items() if {"highway", "railway"} & set(way.tags)}
        for id in sorted({id for way in roads.values() for id in way.nodes} & set(self.nodes)):
            latitude_deg, longitude_deg, tags = self.nodes[id]
            add("node", id, tags, [], lat=repr(latitude_deg), lon=repr(longitude_deg))
        for id, way in sorted(roads.items()):
            add("way", id, way.tags, [ET.Element("nd", ref=str(node)) for node in way.nodes])
        for id, (members, tags) in sorted(self.relations.items()):
            if tags.get("type") == "restriction":
                parts = [
                    ET.Element("member", type=m.type, ref=str(m.ref), role=m.role) for m in members
                ]
                add("relation", id, tags, parts)
        return ET.tostring(root)


def from_xml(root: ET.Element, path: Path) -> OsmData:
    def located(element: ET.Element) -> list[dict[str, str]]:
        return [dict(point.attrib) for point in element.findall("nd[@lat]")]

    def elements() -> Iterator[dict[str, Any]]:
        for one in root:
            if one.get("action") == "delete" or one.get("visible") == "false":
                continue
            yield {
                **one.attrib,
                "type": one.tag,
                "tags": {tag.attrib["k"]: tag.get("v", "") for tag in one.findall("tag")},
                "nodes": [point.attrib["ref"] for point in one.findall("nd[@ref]")],
                "geometry": located(one),
                "members": [{**m.attrib, "geometry": located(m)} for m in one.findall("member")],
            }

    if root.find("remark") is not None:
        _refuse_remark(root.findtext("remark", ""), path)
    return _collect(elements(), path)


def from_json(data: bytes, path: Path) -> OsmData:
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise PolecastError(f"{path}: not valid JSON ({error}). Download it again.") from None
    if not isinstance(document.get("elements"), list):
        raise PolecastError(
            f"{path}: this JSON has no `elements`, so it is not from Overpass. GeoJSON does not "
            "say how roads join: export the raw OpenStreetMap data."
        )
    _refuse_remark(str(document.get("remark", "")), path)
    return _collect(iter(document["elements"]), path)


def from_pbf(data: bytes, path: Path) -> OsmData:
    import osmium

    def elements() -> Iterator[dict[str, Any]]:
        one: Any
        for one in osmium.FileProcessor(osmium.io.FileBuffer(data, "pbf")):
            common = {"id": one.id, "tags": dict(one.tags) if len(one.tags) else {}}
            if one.is_node():
                yield {"type": "node", "lat": one.lat, "lon": one.lon, **common}
            elif one.is_way():
                yield {"type": "way", "nodes": [node.ref for node in one.nodes], **common}
            elif one.is_relation():
                kinds = {"n": "node", "w": "way", "r": "relation"}
                members = [
                    {"type": kinds[m.type], "ref": m.ref, "role": m.role} for m in one.members
                ]
                yield {"type": "relation", "members": members, **common}

    return _collect(elements(), path)


def _refuse_remark(remark: str, path: Path) -> None:
    if "error" in remark.lower():
        raise PolecastError(
            f"{path}: Overpass did not finish ({remark.strip()[:200]}). Download a smaller area."
        )


def _collect(elements: Iterator[dict[str, Any]], path: Path) -> OsmData:
    """From elements as Overpass's JSON has them. They may come in any order, and twice."""
    data, unnamed = OsmData(), dict[tuple[float, float], int]()

    def add_way(id: int, element: dict[str, Any], tags: Tags) -> None:
        nodes = [int(ref) for ref in element.get("nodes", ())]
        # `out geom` puts coordinates inside the way, and in a relation it leaves out the ids.
        places = [(float(p["lat"]), float(p["lon"])) for p in element.get("geometry", ()) if p]
        if not nodes:
            nodes = [unnamed.setdefault(place, 2**62 + len(unnamed)) for place in places]
        if len(nodes) == len(places):
            for node, place in zip(nodes, places, strict=True):
                data.nodes.setdefault(node, OsmNode(*place, {}))
        known = data.ways.get(id, Way([], {}))
        data.ways[id] = Way(nodes or known.nodes, known.tags | tags)

    try:
        for element in elements:
            if element["type"] not in ("node", "way", "relation"):
                continue
            id = int(element["id"])
            tags = {str(key): str(value) for key, value in element.get("tags", {}).items()}
            if element["type"] == "node":
                place = (element.get(key) for key in ("lat", "lon"))
                latitude_deg, longitude_deg = (
                    float("nan" if v in (None, "") else v) for v in place
                )
                known_tags = data.nodes[id].tags if id in data.nodes else {}
                data.nodes[id] = OsmNode(latitude_deg, longitude_deg, known_tags | tags)
            elif element["type"] == "way":
                add_way(id, element, tags)
            elif id not in data.relations or tags:
                members = element.get("members", ())
                for member in members:
                    if member.get("geometry") and int(member["ref"]) not in data.ways:
                        add_way(int(member["ref"]), member, {})
                parts = [Member(m["type"], int(m["ref"]), m.get("role", "")) for m in members]
                data.relations[id] = Relation(parts, tags)
            check_counts(path, len(data.nodes), len(data.ways))
    except (KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise PolecastError(
            f"{path}: not readable as OpenStreetMap data ({error!r}). Export it again."
        ) from None
    return data
