"""Defines lanes and road markings, independently of the map format."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import shapely

LaneKind = Literal["traffic", "cycle", "shoulder", "footway", "area"]
PAINT_WIDTH_M = 0.14


@dataclass(frozen=True, eq=False)
class Lane:
    """A strip of the road. `area` is a junction, which is paved near the lanes that cross it."""

    kind: LaneKind
    line_m: np.ndarray  # (N, 3) along the middle, in the direction of travel; or round an area
    width_m: float
    outline: Any  # shapely
    is_urban: bool = False  # whether a kerb and a pavement run beside it
    in_junction: bool = False
    is_area: bool = False  # it has no direction, and `line_m` goes round it


@dataclass(frozen=True, eq=False)
class Marking:
    line_m: np.ndarray  # (N, 3)
    width_m: float = PAINT_WIDTH_M
    dash_m: float = 3.0
    gap_m: float = 0.0


@dataclass(frozen=True, eq=False)
class LaneMap:
    lanes: list[Lane]
    markings: list[Marking]
    # Beyond the ends of roads, where nothing should stand.
    exits: Any = field(default_factory=shapely.Polygon)


def strip(line_m: np.ndarray, width_m: float) -> Any:
    """The outline of a lane. It is a little wider, so that neighbours leave no crack."""
    return shapely.LineString(line_m[:, :2]).buffer(width_m / 2 + 0.02, cap_style="flat")


def polygon(points_m: Any) -> Any:
    """Return a valid polygon through the points, or an empty one if there are fewer than three."""
    if len(points_m) < 3:
        return shapely.Polygon()
    return shapely.Polygon(np.asarray(points_m)[:, :2]).buffer(0)


def beyond_end(line_m: np.ndarray, width_m: float, length_m: float = 15.0) -> Any:
    """The ground that a lane would cover if it went straight on."""
    before, end = line_m[-2:, :2]
    if not (step_m := np.linalg.norm(end - before)):
        return shapely.Polygon()
    onward = shapely.LineString([end, end + (end - before) / step_m * length_m])
    return onward.buffer(width_m / 2 + 0.1, cap_style="flat")


def resampled(line_m: np.ndarray, spacing_m: float) -> np.ndarray:
    """(K, 3) evenly spaced points of a line with both its ends, at most this far apart in plan."""
    along_m = np.append(0, np.cumsum(np.linalg.norm(np.diff(line_m[:, :2], axis=0), axis=1)))
    wanted_m = np.linspace(0, along_m[-1], max(int(np.ceil(along_m[-1] / spacing_m)), 1) + 1)
    return np.column_stack([np.interp(wanted_m, along_m, axis) for axis in line_m.T])
