"""Sorts roads into levels: the roads on the ground, and the bridges above them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely

from polecast.scenarios.site.lanes import Lane, LaneMap, Marking, resampled, strip

_SPACING_M = 2.0
# A road is on a bridge where an embankment this steep could not reach it from a lower road.
_STEP_M, _EMBANKMENT_SLOPE, _FURTHEST_M = 1.0, 0.6, 20.0
_MAX_LEVELS = 5
_SEAM_M = 8.0


@dataclass(frozen=True, eq=False)
class LanePoints:
    """N points along the middles of lanes."""

    xyz_m: np.ndarray  # (N, 3)
    direction: np.ndarray  # (N, 3) the change for each metre of travel in plan
    half_width_m: np.ndarray  # (N,)
    lane: np.ndarray  # (N,) an index into the lanes

    @classmethod
    def of(cls, lanes: Sequence[Lane], spacing_m: float = _SPACING_M) -> "LanePoints":
        lines_m = {
            k: resampled(lane.line_m, spacing_m)
            for k, lane in enumerate(lanes)
            if not lane.is_area and np.ptp(lane.line_m[:, :2], axis=0).max() > 0.5
        }
        steps_m = np.vstack([np.empty((0, 3)), *(np.gradient(m, axis=0) for m in lines_m.values())])
        index = np.repeat(list(lines_m), [len(line_m) for line_m in lines_m.values()]).astype(int)
        return cls(
            np.vstack([np.empty((0, 3)), *lines_m.values()]),
            steps_m / np.linalg.norm(steps_m[:, :2], axis=1, keepdims=True).clip(1e-9),
            np.array([lane.width_m / 2 for lane in lanes])[index],
            index,
        )


def split_levels(lane_map: LaneMap) -> list[LaneMap]:
    """The roads of each level, from the ground up. A lane is cut where it goes onto a bridge."""
    from scipy.spatial import KDTree

    points = LanePoints.of(lane_map.lanes)
    level = _levels(points)
    if not level.any():
        return [lane_map]
    tree = KDTree(points.xyz_m)
    lanes: list[list[Lane]] = [[] for _ in range(level.max() + 1)]
    markings: list[list[Marking]] = [[] for _ in lanes]
    starts = np.searchsorted(points.lane, np.arange(len(lane_map.lanes) + 1))
    for k, lane in enumerate(lane_map.lanes):
        rows = slice(starts[k], starts[k + 1])
        if starts[k] == starts[k + 1]:
            near = level[tree.query(lane.line_m)[1]]
            # A junction is paved only beside its lanes, so it can belong to several levels.
            for number in set(near) if lane.kind == "area" else [int(np.median(near))]:
                lanes[number].append(lane)
        elif np.ptp(level[rows]) == 0:
            lanes[level[starts[k]]].append(lane)
        else:
            for number, line_m in _pieces(points.xyz_m[rows], level[rows]):
                outline = lane.outline & strip(line_m, 1.5 * lane.width_m)
                lanes[number].append(replace(lane, line_m=line_m, outline=outline))
    for marking in lane_map.markings:
        line_m = resampled(marking.line_m, _SPACING_M)
        for number, piece_m in _pieces(line_m, level[tree.query(line_m)[1]]):
            markings[number].append(replace(marking, line_m=piece_m))
    return [
        LaneMap(lanes[k], markings[k], lane_map.exits | _seams(points, level == k, lane_map.lanes))
        for k in range(len(lanes))
        if (level == k).any()
    ]


def _levels(points: LanePoints) -> np.ndarray:
    """(N,) how many roads lie one above the other under each point."""
    from scipy.spatial import KDTree

    level, z_m = np.zeros(len(points.lane), int), points.xyz_m[:, 2]
    if not len(level) or np.ptp(z_m) < _STEP_M:
        return level
    pairs = KDTree(points.xyz_m[:, :2]).query_pairs(_FURTHEST_M, output_type="ndarray")
    lower, upper = np.take_along_axis(pairs, z_m[pairs].argsort(axis=1), axis=1).T
    gap_m = np.linalg.norm(points.xyz_m[upper, :2] - points.xyz_m[lower, :2], axis=1)
    gap_m -= points.half_width_m[upper] + points.half_width_m[lower]
    is_above = z_m[upper] - z_m[lower] > _STEP_M + _EMBANKMENT_SLOPE * gap_m.clip(0)
    lower, upper = lower[is_above], upper[is_above]
    for _ in range(_MAX_LEVELS - 1):
        np.maximum.at(level, upper, level[lower] + 1)
    return level


def _pieces(line_m: np.ndarray, level: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Stretches of one level. Each runs one point into its neighbours, to leave no gap."""
    for rows in np.split(np.arange(len(level)), np.flatnonzero(np.diff(level)) + 1):
        yield int(level[rows[0]]), line_m[max(rows[0] - 1, 0) : rows[-1] + 2]


def _seams(points: LanePoints, is_inside: np.ndarray, lanes: Sequence[Lane]) -> object:
    """Where a level's roads carry on in another level, and no kerb may close them."""
    from scipy.spatial import KDTree

    if not is_inside.any():
        return shapely.Polygon()
    stretch = (1, 1, _SEAM_M / _STEP_M)
    distance_m = KDTree(points.xyz_m[is_inside] * stretch).query(points.xyz_m * stretch)[0]
    is_driven = np.array([lane.kind != "footway" for lane in lanes])[points.lane]
    near = ~is_inside & is_driven & (distance_m < _SEAM_M)
    radii_m = np.hypot(points.half_width_m[near], _SPACING_M / 2)
    return shapely.union_all(shapely.buffer(shapely.points(points.xyz_m[near, :2]), radii_m))
