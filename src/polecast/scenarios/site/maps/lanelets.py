"""The lanes and markings of a Lanelet2 map."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from polecast.core.errors import PolecastError
from polecast.scenarios.site.georeference import Georeference
from polecast.scenarios.site.lanes import Lane, LaneKind, LaneMap, Marking, beyond_end, polygon
from polecast.scenarios.site.maps.features import enclosed
from polecast.scenarios.site.maps.osm import OsmData

_LANE_KINDS: dict[str, LaneKind | None] = {
    **dict.fromkeys(("road", "highway", "play_street", "exit"), "traffic"),
    **dict.fromkeys(("bus_lane", "bicycle_lane"), "cycle"),
    **dict.fromkeys(("emergency_lane", "road_shoulder"), "shoulder"),
    **dict.fromkeys(("walkway", "shared_walkway", "pedestrian_lane", "stairs"), "footway"),
    **dict.fromkeys(("crosswalk", "rail"), None),  # these lie on other lanes
}
_AREA_KINDS: dict[str, LaneKind] = {
    **dict.fromkeys(("parking", "freespace", "keepout", "exit"), "shoulder"),
    **dict.fromkeys(("walkway", "shared_walkway", "traffic_island"), "footway"),
}
_PAINT_WIDTHS_M = {
    "line_thin": 0.12,
    "line_thick": 0.25,
    "stop_line": 0.4,
    "pedestrian_marking": 0.12,
    "bike_marking": 0.25,
}
_NEAR_NULL_ISLAND_DEG = 0.1


def node_positions(
    data: OsmData, origin_deg: tuple[float, float] | None, path: Path
) -> tuple[dict[int, np.ndarray], Georeference | None]:
    """Each node's x, y and z in the world, as Lanelet2's UTM projector or Autoware places it."""
    nodes = list(data.nodes.values())
    degrees = np.reshape([node[:2] for node in nodes], (-1, 2))
    try:
        local_m = np.array(
            [
                [float(node.tags.get(key, "nan")) for key in ("local_x", "local_y", "ele")]
                for node in nodes
            ]
        ).reshape(-1, 3)
    except ValueError as error:
        raise PolecastError(
            f"{path}: a node's local_x, local_y or ele is no number ({error})."
        ) from None
    has_degrees, georeference = (
        np.isfinite(degrees).all() and np.ptp(degrees, axis=0).any() if nodes else False,
        None,
    )
    if nodes and np.isfinite(local_m[:, :2]).all():
        if origin_deg:
            georeference = Georeference.utm(*origin_deg)
        elif has_degrees:
            utm = Georeference.utm(*degrees[0])
            shifts_m = local_m[:, :2] - utm.world_from_degrees(*degrees.T)
            if np.ptp(shifts_m, axis=0).max() < 0.5:  # as in an MGRS square
                x, y = utm.offset_m + shifts_m.mean(axis=0)
                georeference = Georeference(utm.projection, (x, y))
    elif has_degrees:
        # INTERACTION and SinD put their maps round latitude 0 and longitude 0.
        is_unplaced = np.abs(degrees).max() < _NEAR_NULL_ISLAND_DEG
        georeference = Georeference.utm(
            *(origin_deg or ((0, 0) if is_unplaced else degrees.min(axis=0)))
        )
        local_m[:, :2] = georeference.world_from_degrees(*degrees.T)
    else:
        raise PolecastError(f"{path}: every node needs lat and lon, or local_x and local_y tags.")
    # A few heights among many nodes describe signs and lights, and not the road.
    has_height = np.isfinite(local_m[:, 2])
    if has_height.mean() < 0.5:
        local_m[:, 2] = 0
    elif not has_height.all():
        from scipy.spatial import KDTree

        nearest = KDTree(local_m[has_height, :2]).query(local_m[~has_height, :2])[1]
        local_m[~has_height, 2] = local_m[has_height, 2][nearest]
    return dict(zip(data.nodes, local_m, strict=True)), georeference


def lanes_of(
    data: OsmData, xyz_m: Mapping[int, np.ndarray], path: Path, notes: list[str]
) -> LaneMap:
    lines_m = {
        id: np.array([xyz_m[node] for node in way.nodes])
        for id, way in data.ways.items()
        if len(way.nodes) > 1 and all(node in xyz_m for node in way.nodes)
    }
    lanes, skipped = [], Counter[str]()
    for members, tags in data.relations.values():
        subtype = tags.get("subtype", "road")
        ways = [member for member in members if member.type == "way"]
        if tags.get("type") == "lanelet":
            bounds = [[lines_m.get(m.ref) for m in ways if m.role == r] for r in ("left", "right")]
            left_m, right_m = (_joined(pieces) for pieces in bounds)
            if subtype not in _LANE_KINDS or left_m is None or right_m is None:
                skipped[
                    f"subtype {subtype}" if subtype not in _LANE_KINDS else "a missing bound"
                ] += 1
            elif kind := _LANE_KINDS[subtype]:
                is_urban = tags.get("location") != "nonurban" and subtype != "highway"
                lanes.append(lane := _lane(kind, left_m, right_m, is_urban and kind == "traffic"))
                if tags.get("one_way") in ("no", "false"):
                    lanes.append(replace(lane, line_m=lane.line_m[::-1]))
        elif tags.get("type") == "multipolygon" and subtype in _AREA_KINDS:
            rings_m = [lines_m[m.ref] for m in ways if m.ref in lines_m]
            area = enclosed([shapely.LineString(ring_m[:, :2]) for ring_m in rings_m])
            if area is not None and not area.is_empty:
                lanes.append(Lane(_AREA_KINDS[subtype], np.vstack(rings_m), 0, area, is_area=True))
    notes += [f"lanelets with {why} are left out ({count})." for why, count in skipped.items()]
    if not any(lane.kind == "traffic" for lane in lanes):
        raise PolecastError(f"{path}: has no lanelets for vehicles. Export the whole map.")
    markings = [
        Marking(line_m, _PAINT_WIDTHS_M[tags["type"]], *_dashes_m(tags.get("subtype", "")))
        for id, line_m in lines_m.items()
        if (tags := data.ways[id].tags).get("type") in _PAINT_WIDTHS_M
    ]
    return LaneMap(lanes, markings, _beyond_open_ends(lanes))


def _dashes_m(subtype: str) -> tuple[float, float]:
    return (3.0, 6.0) if subtype == "dashed" else (1.0, 0.0)


def _joined(pieces: list[np.ndarray | None]) -> np.ndarray | None:
    """One bound, which some editors write in several pieces."""
    if not pieces or any(piece is None for piece in pieces):
        return None
    line = shapely.line_merge(shapely.MultiLineString(pieces))
    is_one_line = line.geom_type == "LineString"
    return shapely.get_coordinates(line, include_z=True) if is_one_line else None


def _lane(kind: LaneKind, left_m: np.ndarray, right_m: np.ndarray, is_urban: bool) -> Lane:
    """Bounds may be drawn in either direction. Travel has the left bound on its left."""
    ends_m = left_m[[0, -1], :2]
    same_m, opposed_m = (
        np.linalg.norm(ends_m - right_m[order, :2], axis=1).sum() for order in ([0, -1], [-1, 0])
    )
    right_m = right_m if same_m <= opposed_m else right_m[::-1]
    ring_m = np.vstack([right_m, left_m[::-1]])
    if not shapely.LinearRing(ring_m[:, :2]).is_ccw:
        left_m, right_m = left_m[::-1], right_m[::-1]
    left, right = shapely.LineString(left_m), shapely.LineString(right_m)
    shares = np.linspace(0, 1, int(max(left.length, right.length)) + 2)
    left_m, right_m = (
        shapely.get_coordinates(bound.interpolate(shares, normalized=True), include_z=True)
        for bound in (left, right)
    )
    width_m = float(np.linalg.norm(left_m - right_m, axis=1).mean())
    return Lane(kind, (left_m + right_m) / 2, width_m, polygon(ring_m), is_urban)


def _beyond_open_ends(lanes: list[Lane]) -> object:
    # A two-way lanelet is two lanes with one outline.
    driven = list({id(o.outline): o for o in lanes if o.kind == "traffic"}.values())
    tree = shapely.STRtree([lane.outline for lane in driven])
    return shapely.union_all(
        [
            beyond_end(line_m, lane.width_m)
            for lane in driven
            for line_m in (lane.line_m, lane.line_m[::-1])
            if len(tree.query(shapely.Point(line_m[-1, :2]), "dwithin", 0.3)) < 2
        ]
    )


def main_junction_m(lane_map: LaneMap) -> np.ndarray:
    """Where most lanes cross; with no crossing, the point of a lane that is nearest the middle."""
    lines = [shapely.LineString(o.line_m[:, :2]) for o in lane_map.lanes if o.kind == "traffic"]
    first, second = shapely.STRtree(lines).query(lines, "crosses")
    crossings_m = shapely.get_coordinates(
        shapely.intersection(np.take(lines, first), np.take(lines, second))
    )
    if len(crossings_m):
        from scipy.spatial import KDTree

        groups = KDTree(crossings_m).query_ball_point(crossings_m, 20.0)
        return crossings_m[max(groups, key=len)].mean(axis=0)
    points_m = shapely.get_coordinates(lines)
    return points_m[np.linalg.norm(points_m - points_m.mean(axis=0), axis=1).argmin()]
