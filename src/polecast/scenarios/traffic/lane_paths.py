"""Joins a map's lanes into paths, and finds their stop lines, from their geometry alone."""

from dataclasses import dataclass

import numpy as np
import shapely

from polecast.scenarios.site.lanes import Lane

_LEAD_IN_M = 30.0  # longer than any vehicle with its trailer
_JOINED_M = 0.6
# A shorter path between two junctions, such as a part of a roundabout, is kept free of queues.
_SHORTEST_LINK_M = 25.0


@dataclass(frozen=True)
class LanePath:
    """Lanes that follow each other without a fork. Stations are those of `LanePaths`."""

    start_m: float
    end_m: float
    width_m: float
    is_cycle_lane: bool
    is_urban: bool
    in_junction: bool
    has_stop_line: bool
    signal_yaw_rad: float  # the heading with which its traffic enters the junction


class LanePaths:
    """The paths within reach of the units, laid end to end on one axis of stations.

    Before each path lies the road that leads to it, so that a long vehicle follows the curve.
    """

    def __init__(self, lanes: list[Lane], units_m: np.ndarray, reach_m: float) -> None:
        lanes = [o for o in lanes if o.kind in ("traffic", "cycle") and not o.is_area]
        lines = np.array([shapely.LineString(lane.line_m[:, :2]) for lane in lanes], object)
        near = shapely.dwithin(lines, shapely.multipoints(units_m), reach_m + _LEAD_IN_M)
        near &= shapely.length(lines) > 0.05
        lanes = [lane for lane, is_near in zip(lanes, near, strict=True) if is_near]
        self.paths: list[LanePath] = []
        if not lanes:
            return
        lines_m = [_without_repeats(lane.line_m) for lane in lanes]
        first_rad, last_rad = np.array([(_yaw_rad(m[:2]), _yaw_rad(m[-2:])) for m in lines_m]).T
        starts_m, ends_m = (np.array([m[k] for m in lines_m]) for k in (0, -1))
        follows = np.linalg.norm(starts_m[:, None] - ends_m, axis=2) < _JOINED_M
        follows &= (np.cos(first_rad[:, None] - last_rad) > 0) & ~np.eye(len(lanes), dtype=bool)
        crosses = _crosses_another(lines[near], (starts_m + ends_m)[:, 2] / 2)
        inside = crosses | [lane.in_junction for lane in lanes]
        conflicts = inside & (crosses | follows[follows.sum(axis=1) > 1].any(axis=0))
        bend, length_m = np.cos(last_rad - first_rad), shapely.length(lines[near])

        stations_m, points_m, offset_m = [], [], 0.0
        for chain in _chains(follows, inside):
            head, tail = chain[0], chain[-1]
            before = _lead_in(head, follows, bend, length_m)
            earliest = (before or chain)[0]
            backward = np.array([np.cos(first_rad[earliest]), np.sin(first_rad[earliest]), 0])
            parts_m = [starts_m[[earliest]] - _LEAD_IN_M * backward]
            parts_m += [lines_m[k] for k in before + chain]
            line_m = np.vstack(parts_m)
            steps_m = np.linalg.norm(np.diff(line_m[:, :2], axis=0), axis=1)
            along_m = offset_m + np.append(0, np.cumsum(steps_m))
            start_m = along_m[sum(map(len, parts_m[: len(before) + 1]))]
            stations_m.append(along_m)
            points_m.append(line_m)
            offset_m = along_m[-1] + 1

            probes_m = np.append(np.arange(start_m, along_m[-1], 2.0), along_m[-1])
            xy = np.interp(probes_m, along_m, line_m[:, :2] @ (1, 1j))
            seen_m = probes_m[np.abs(xy[:, None] - units_m @ (1, 1j)).min(axis=1) < reach_m]
            if len(seen_m) < 2:
                continue
            is_link = before and inside[before[-1]] and along_m[-1] - start_m < _SHORTEST_LINK_M
            ahead = follows[:, tail] & inside
            stops = (conflicts & (ahead | follows[:, ahead].any(axis=1))).any() and not is_link
            self.paths.append(
                LanePath(
                    float(seen_m[0]),
                    float(seen_m[-1]),
                    lanes[tail].width_m,
                    lanes[tail].kind == "cycle",
                    any(lanes[k].is_urban for k in before + chain),
                    bool(conflicts[chain].any()),
                    bool(stops and not inside[tail] and seen_m[-1] == along_m[-1]),
                    float(first_rad[head] if inside[head] else last_rad[tail]),
                )
            )
        self._stations_m, xyz_m = np.concatenate(stations_m), np.vstack(points_m)
        self._xy, self._z_m = xyz_m[:, :2] @ (1, 1j), xyz_m[:, 2].copy()

    def xy(self, station_m: np.ndarray) -> np.ndarray:
        """Return the points at these stations, as x + iy."""
        return np.interp(station_m, self._stations_m, self._xy)

    def z_m(self, station_m: np.ndarray) -> np.ndarray:
        """Return the map's heights at these stations."""
        return np.interp(station_m, self._stations_m, self._z_m)


def _without_repeats(line_m: np.ndarray) -> np.ndarray:
    return line_m[np.append(True, np.diff(line_m[:, :2], axis=0).any(axis=1))]


def _yaw_rad(segment_m: np.ndarray) -> float:
    dx, dy, _ = segment_m[1] - segment_m[0]
    return float(np.arctan2(dy, dx))


def _crosses_another(lines: np.ndarray, z_m: np.ndarray) -> np.ndarray:
    """(N,) whether each line crosses another on its level. Lanelet2 marks no junctions."""
    i, j = shapely.STRtree(lines).query(lines, "crosses")
    return np.isin(np.arange(len(lines)), i[np.abs(z_m[i] - z_m[j]) < 2])


def _chains(follows: np.ndarray, inside: np.ndarray) -> list[list[int]]:
    """Group lanes into runs without a fork. `follows[i, j]` says that lane i follows lane j."""
    only = follows & (follows.sum(axis=0) == 1) & (follows.sum(axis=1) == 1)[:, None]
    only &= inside[:, None] == inside
    successor = {int(j): int(i) for i, j in np.argwhere(only)}
    chains, used = [], set()
    # Lanes with no predecessor come first. Any that remain after them form closed loops.
    for first in np.argsort(only.any(axis=1), kind="stable").tolist():
        chain, lane = [], first
        while lane is not None and lane not in used:
            chain.append(lane)
            used.add(lane)
            lane = successor.get(lane)
        chains += [chain] if chain else []
    return chains


def _lead_in(lane: int, follows: np.ndarray, bend: np.ndarray, length_m: np.ndarray) -> list[int]:
    """The straightest run of lanes that leads to this one. `bend` is the cosine of each turn."""
    before: list[int] = []
    while length_m[before].sum() < _LEAD_IN_M and len(options := np.flatnonzero(follows[lane])):
        lane = int(options[bend[options].argmax()])
        before.insert(0, lane)
    return before
