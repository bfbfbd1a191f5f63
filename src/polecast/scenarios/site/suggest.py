"""Finds the main junction of a map file, and suggests a position for a pole beside it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from polecast.core.errors import PolecastError
from polecast.scenarios.schema import Site
from polecast.scenarios.site.levels import LanePoints
from polecast.scenarios.site.maps.files import MapFile, read_map
from polecast.scenarios.site.review import NOTICEABLE_M, relief_m
from polecast.scenarios.site.road import POLE_SETBACK_M, Road, road_of_map

_CLEAR_M = 1.0
_CLEAR_OF_TREES_M = 6.0


@dataclass(frozen=True, eq=False)
class Suggestion:
    map_file: MapFile
    centre_m: np.ndarray  # (2,)
    pole_m: np.ndarray  # (2,)
    yaw_deg: float  # facing the centre
    has_heights: bool
    has_cyclists: bool  # whether they have any lane
    has_pedestrians: bool


def suggest_site(path: Path) -> Suggestion:
    """Return the centre, pole position and traffic options for a map's starting scenario."""
    map_file, radius_m = read_map(path), Site().radius_m
    centre_m = map_file.main_junction_m.round(1)
    road = road_of_map(map_file, tuple(centre_m), radius_m, True, path)
    pole_m = _best_spot_m(road, path).round(1)
    dx, dy = centre_m - pole_m
    has_heights = relief_m(road, radius_m) > NOTICEABLE_M
    edges = road.net.getEdges(withInternal=False) if road.net else []
    has_cyclists = any(edge.allows("bicycle") for edge in edges)
    yaw_deg = float(np.degrees(np.arctan2(dy, dx)))
    return Suggestion(
        map_file, centre_m, pole_m, yaw_deg, has_heights, has_cyclists, bool(road.footway.area)
    )


def free_spots_m(road: Road, setback_m: float, spacing_m: float) -> np.ndarray:
    """(N, 2) places on the verge that are not in a building or across the end of a road."""
    spots_m = np.reshape([xy for xy, _ in road.verge(setback_m, spacing_m)], (-1, 2))
    taken = shapely.intersects_xy(road.exits, *spots_m.T)
    return spots_m[~taken & ~shapely.dwithin(road.buildings, shapely.points(spots_m), _CLEAR_M)]


def _best_spot_m(road: Road, path: Path) -> np.ndarray:
    """Near the centre, at the back of the pavement if possible, and clear of what is mapped."""
    from scipy.spatial import KDTree

    lanes = LanePoints.of(road.lane_map.lanes)
    tree = KDTree(lanes.xyz_m[:, :2])
    features = road.map_file.features if road.map_file else []
    trees = shapely.union_all([f.shape for f in features if f.kind in ("tree", "tree_row", "wood")])
    others = shapely.union_all([f.shape for f in features if f.kind != "building"])
    bridges = shapely.union_all([level.paved for level in road.levels[1:]])
    options = []
    for setback_m in (POLE_SETBACK_M, 1.5):
        spots_m = free_spots_m(road, setback_m, 1.0)
        spots = shapely.points(spots_m)
        rise_m = (
            lanes.xyz_m[tree.query(spots_m)[1], 2] - lanes.xyz_m[tree.query(road.centre_m)[1], 2]
        )
        cost_m = np.linalg.norm(spots_m - road.centre_m, axis=1) + 3 * np.abs(rise_m)
        cost_m += 6 * (POLE_SETBACK_M - setback_m)
        cost_m += 15 * shapely.dwithin(trees, spots, _CLEAR_OF_TREES_M)
        cost_m += 15 * shapely.dwithin(others, spots, _CLEAR_M)
        cost_m += 100 * shapely.dwithin(bridges, spots, 5.0)
        options.append(np.column_stack([cost_m, spots_m]))
    if not len(table := np.vstack(options)):
        raise PolecastError(f"{path}: has no room for a pole beside its roads. Give a scenario.")
    return table[table[:, 0].argmin(), 1:]
