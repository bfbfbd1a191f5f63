"""Height grids from a network's own heights, or from a slope and a camber."""

import numpy as np
import shapely

from polecast.scenarios.schema import GeneratedTerrain
from polecast.scenarios.site.levels import LanePoints
from polecast.scenarios.site.road import Road
from polecast.scenarios.site.terrain.surface import HeightGrid

_NEIGHBOURS = 8
# The land is level with a road this far from its edge, and blends between roads beyond.
_VERGE_M = 5.0
_FURTHEST_TANGENT_M = 10.0
_STEEPEST_GRADE = 0.3
_WIDEST_CAMBER_M = 12.0


def under_lanes(points_m: np.ndarray, lanes: LanePoints, *, is_bridge: bool) -> HeightGrid:
    """The surface through the lanes: a blend of the tangent planes of the nearest lane points."""
    from scipy.spatial import KDTree

    xy_m = points_m.reshape(-1, 2)
    ranks = range(1, min(_NEIGHBOURS, len(lanes.lane)) + 1)
    tree = KDTree(lanes.xyz_m[:, :2])
    distance_m, nearest = tree.query(xy_m)
    cell_m = np.hypot(*(np.gradient(points_m[..., 1 - k], axis=k) for k in (0, 1))).ravel()
    is_fixed = distance_m < lanes.half_width_m[nearest] + np.maximum(_VERGE_M, cell_m)
    wanted = np.ones(len(xy_m), bool) if is_bridge else is_fixed
    distance_m, near = tree.query(xy_m[wanted], ranks)
    offsets_m, direction = xy_m[wanted, None] - lanes.xyz_m[near, :2], lanes.direction[near]
    along_m = (offsets_m * direction[..., :2]).sum(axis=-1)
    along_m = along_m.clip(-_FURTHEST_TANGENT_M, _FURTHEST_TANGENT_M)
    grade = direction[..., 2].clip(-_STEEPEST_GRADE, _STEEPEST_GRADE)
    heights_m = np.zeros(len(xy_m))
    heights_m[wanted] = np.average(
        lanes.xyz_m[near, 2] + grade * along_m, axis=1, weights=(distance_m**2 + 1) ** -2
    )
    shape = points_m.shape[:2]
    return HeightGrid(points_m, _filled(heights_m.reshape(shape), wanted.reshape(shape)))


def _filled(heights_m: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
    """Harmonic interpolation: every free node is the mean of its four neighbours."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    if is_fixed.all():
        return heights_m
    steps = (sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n)) for n in heights_m.shape[::-1])
    laplacian = sparse.kronsum(*(step.T @ step for step in steps), format="csr")
    free, filled_m = ~is_fixed.ravel(), heights_m.ravel().copy()
    rows = laplacian[free]
    filled_m[free] = spsolve(
        rows[:, free].tocsc(), -rows[:, ~free] @ filled_m[~free], permc_spec="MMD_AT_PLUS_A"
    )
    return filled_m.reshape(heights_m.shape)


def generated(
    points_m: np.ndarray, settings: GeneratedTerrain, zero_m: np.ndarray, road: Road | None
) -> HeightGrid:
    """A plane that has a height of 0 at `zero_m`, with each road raised toward its middle."""
    uphill_rad = np.radians(settings.uphill_deg)
    gradient = settings.slope_percent / 100 * np.array([np.cos(uphill_rad), np.sin(uphill_rad)])
    heights_m = (points_m - zero_m) @ gradient
    if road and settings.camber_percent:
        inside = shapely.contains_xy(road.carriageway, points_m[..., 0], points_m[..., 1])
        kerbs = road.carriageway.boundary - road.exits.buffer(0.2)
        inward_m = shapely.distance(kerbs, shapely.points(points_m[inside]))
        heights_m[inside] += settings.camber_percent / 100 * np.minimum(inward_m, _WIDEST_CAMBER_M)
    return HeightGrid(points_m, heights_m)
