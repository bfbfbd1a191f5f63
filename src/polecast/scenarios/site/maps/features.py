"""The buildings, trees, barriers and street furniture of an OpenStreetMap or Lanelet2 file."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from polecast.core.names import counted
from polecast.scenarios.site.maps.osm import OsmData, Tags

STOREY_M = 3.2
# The height of each kind where the map gives none.
_USUAL_HEIGHT_M = {
    "building": 3 * STOREY_M,
    "tree": 10.0,
    "tree_row": 10.0,
    "wood": 15.0,
    "shrub": 1.5,
    "scrub": 1.5,
    "hedge": 1.5,
    "wall": 2.0,
    "fence": 1.6,
    "guard_rail": 0.76,
    "lamp": 8.5,
    "pole": 4.0,
    "bollard": 0.9,
    "cabinet": 1.3,
}
_LOW_BUILDINGS = ("garage", "garages", "shed", "hut", "kiosk", "toilets", "service", "carport")
_CANOPIES = ("roof", "carport")
_KINDS = {
    "natural": {name: name for name in ("tree", "tree_row", "wood", "shrub", "scrub")},
    "landuse": {"forest": "wood"},
    "barrier": {
        **{name: name for name in ("hedge", "wall", "fence", "guard_rail", "bollard")},
        **dict.fromkeys(("city_wall", "retaining_wall", "jersey_barrier"), "wall"),
    },
    "highway": {"street_lamp": "lamp"},
    "man_made": {"street_cabinet": "cabinet", "utility_pole": "pole", "flagpole": "pole"},
    "type": {name: name for name in ("wall", "fence", "guard_rail")},  # Lanelet2
}
_AREAS = ("building", "wood", "scrub")
_LINES = ("tree_row", "hedge", "wall", "fence", "guard_rail", "bollard")
_POINTS = ("tree", "shrub", "lamp", "pole", "bollard", "cabinet")
_LENGTH = re.compile(r"\s*(\d+(?:[.,]\d+)?)\s*(m|metres?|meters?|ft|feet|')?\s*(?:(\d+)\s*\")?\s*")


@dataclass(frozen=True, eq=False)
class Feature:
    kind: str  # a key of the usual heights
    shape: Any  # a shapely point, line or area in the world frame
    height_m: float
    is_height_given: bool
    base_m: float = 0.0  # where it starts above the ground, as a canopy does
    width_m: float | None = None  # of a tree's crown, a hedge or a wall
    is_part: bool = False  # of a building


def read_features(data: OsmData, xy_m: Mapping[int, np.ndarray], notes: list[str]) -> list[Feature]:
    """`xy_m` is each node's place. What cannot be built is added to `notes`."""
    features, broken = [], Counter[str]()
    for kind, shape, tags in _shapes(data, xy_m):
        if shape is None or shape.is_empty:
            broken[kind] += 1
        else:
            features.append(_feature(kind, shape, tags))
    if broken:
        notes.append(
            f"{', '.join(counted(n, kind.replace('_', ' ')) for kind, n in broken.items())} "
            "could not be built, since nodes are missing or an outline is not closed."
        )
    return _without_doubled_buildings(features)


def _kind(tags: Tags) -> str | None:
    if tags.get("location") == "underground" or tags.get("parking") == "underground":
        return None
    is_building = any(tags.get(key, "no") != "no" for key in ("building", "building:part"))
    if is_building or tags.get("subtype") == "building":
        is_buried = tags.get("layer", "").startswith("-") and not {
            "height",
            "building:levels",
        } & set(tags)
        return None if is_buried else "building"
    return next((kinds[tags[key]] for key, kinds in _KINDS.items() if tags.get(key) in kinds), None)


def _shapes(data: OsmData, xy_m: Mapping[int, np.ndarray]) -> Iterator[tuple[str, Any, Tags]]:
    def line(way_id: int) -> Any:
        nodes = data.ways[way_id].nodes if way_id in data.ways else []
        is_whole = len(nodes) > 1 and all(node in xy_m for node in nodes)
        return shapely.LineString([xy_m[node] for node in nodes]) if is_whole else None

    for id, node in data.nodes.items():
        if node.tags and id in xy_m and (kind := _kind(node.tags)) in _POINTS:
            yield str(kind), shapely.Point(xy_m[id]), node.tags
    for id, way in data.ways.items():
        if (kind := _kind(way.tags)) in _AREAS:
            yield str(kind), enclosed([line(id)]), way.tags
        elif kind in _LINES:
            yield str(kind), line(id), way.tags
    for members, tags in data.relations.values():
        if tags.get("type") == "multipolygon" and (kind := _kind(tags)) in _AREAS:
            yield str(kind), enclosed([line(m.ref) for m in members if m.type == "way"]), tags


def enclosed(lines: list[Any]) -> Any:
    """The area within rings that may come in pieces. Rings inside others are holes."""
    if not lines or any(line is None for line in lines):
        return None
    return shapely.build_area(shapely.union_all(lines))


def _length_m(text: str | None) -> float | None:
    """A length as OpenStreetMap writes it: metres by default, or feet and inches."""
    match = _LENGTH.fullmatch((text or "").split(";")[0])
    if not match:
        return None
    number = float(match[1].replace(",", "."))
    in_feet = match[2] in ("ft", "feet", "'")
    return min(0.3048 * (number + float(match[3] or 0) / 12) if in_feet else number, 1000.0)


def _feature(kind: str, shape: Any, tags: Tags) -> Feature:
    height_m = _length_m(tags.get("height")) or _length_m(tags.get("est_height"))
    if kind != "building":
        width_m = _length_m(tags.get("diameter_crown") or tags.get("width"))
        usual_m = 1.0 if tags.get("barrier") in ("retaining_wall", "jersey_barrier") else None
        shown_m = height_m or usual_m or _USUAL_HEIGHT_M[kind]
        return Feature(kind, shape, shown_m, bool(height_m), width_m=width_m)

    def storeys_m(key: str) -> float:
        return STOREY_M * (_length_m(tags.get(key)) or 0)

    use = tags.get("building", tags.get("building:part"))
    height_m = height_m or _length_m(tags.get("building:height"))
    if not height_m and storeys_m("building:levels"):
        height_m = storeys_m("building:levels") + storeys_m("roof:levels")
    base_m = _length_m(tags.get("min_height")) or storeys_m("building:min_level")
    usual_m = STOREY_M if use in _LOW_BUILDINGS else 4.5 if use == "roof" else _USUAL_HEIGHT_M[kind]
    top_m = max(height_m or usual_m, base_m + 0.3)
    base_m = max(top_m - 0.4, 0) if use in _CANOPIES else base_m
    return Feature(kind, shape, top_m, bool(height_m), base_m, is_part="building:part" in tags)


def _without_doubled_buildings(features: list[Feature]) -> list[Feature]:
    """Parts take the place of their building's outline, and its height if they have none."""
    outlines = [f for f in features if f.kind == "building" and not f.is_part]
    parts = [f for f in features if f.is_part]
    tree = shapely.STRtree([part.shape for part in parts])
    result = [f for f in features if f.kind != "building"]
    for whole in outlines:
        inside = [
            k
            for k in tree.query(whole.shape, "intersects")
            if (parts[k].shape & whole.shape).area > 0.5 * parts[k].shape.area
        ]
        for k in inside:
            if whole.is_height_given and not parts[k].is_height_given and not parts[k].base_m:
                parts[k] = replace(parts[k], height_m=whole.height_m, is_height_given=True)
        rest = (
            whole.shape - shapely.union_all([parts[k].shape for k in inside])
            if inside
            else whole.shape
        )
        if not inside or not rest.buffer(-0.2).is_empty:
            result.append(replace(whole, shape=rest))
    return result + parts
