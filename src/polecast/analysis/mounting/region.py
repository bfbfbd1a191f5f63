"""Defines a study's region of interest, and measures how well a sensor's rays cover it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numba import njit

from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import invert, transform_points
from polecast.scenarios.site.ground import Ground
from polecast.sensors.lidar import SimulatedLidar

# Coverage asks how many rays would hit a probe that stands on a cell and fills it.
CELL_M, PROBE_M = 1.0, 1.5
MAX_SPAN_M = 2000.0
_GROUND_BELOW_M = 0.2


@dataclass(frozen=True, eq=False)
class Region:
    """A region of interest, with a grid of square cells over it."""

    outline: Any  # shapely, in the world frame
    description: str
    is_unbounded: bool  # with no road, the outline is only for the maps
    corner_m: np.ndarray  # (2,) of the grid
    cells: np.ndarray  # (rows, columns) bool: inside the outline
    ground_z_m: np.ndarray  # (rows, columns) the height of the road or the land, without kerbs

    def holds(self, xy_m: np.ndarray) -> np.ndarray:
        return self.is_unbounded | shapely.intersects_xy(self.outline, xy_m[:, 0], xy_m[:, 1])

    def height_near_m(self, xy_m: np.ndarray) -> np.ndarray:
        """(N,) the ground's height in the nearest cell of the grid."""
        cells = ((xy_m - self.corner_m) / CELL_M).astype(int)[:, ::-1]
        return self.ground_z_m[tuple(cells.clip(0, np.subtract(self.cells.shape, 1)).T)]

    def cell_centres_m(self) -> np.ndarray:
        """(C, 2) for the cells inside."""
        return self.corner_m + (np.argwhere(self.cells)[:, ::-1] + 0.5) * CELL_M

    @cached_property
    def cell_ground_m(self) -> np.ndarray:
        """(C, 3) the ground at the centres of the cells inside."""
        return np.column_stack([self.cell_centres_m(), self.ground_z_m[self.cells]])


def make_region(
    ground: Ground,
    centre_m: np.ndarray,
    radius_m: float,
    given_m: Sequence[Sequence[float]] | None,
) -> Region:
    """Build the region from an outline or two corners, or else from the road in the radius."""
    road = ground.road
    if not 0 < radius_m <= MAX_SPAN_M / 2:
        raise PolecastError(f"--radius is {radius_m:g}. Give metres, up to {MAX_SPAN_M / 2:g}.")
    if given_m is not None:
        outline, description = _given_outline(np.array(given_m, dtype=float)), "the given region"
    else:
        outline, description = shapely.Point(centre_m).buffer(radius_m), "the whole site"
        if road:
            outline &= road.carriageway | road.footway
            x, y = centre_m
            description = f"the road and its footways within {radius_m:g} m of ({x:g}, {y:g})"
    cells, corner_m = np.zeros((0, 0), dtype=bool), np.zeros(2)
    if outline.area:
        low_m, high_m = np.reshape(outline.bounds, (2, 2))
        corner_m = np.floor(low_m)
        x, y = np.meshgrid(
            *(
                np.arange(a + CELL_M / 2, b + CELL_M, CELL_M)
                for a, b in zip(corner_m, high_m, strict=True)
            )
        )
        shapely.prepare(outline)
        cells = shapely.intersects_xy(outline, x, y)
    if not cells.any():
        raise PolecastError(
            f"the region is empty: {description} has no area. Widen --radius or --region."
        )
    xy_m = np.column_stack([x.ravel(), y.ravel()])
    z_m = ground.terrain_z_m(xy_m, ground.level_at(xy_m)).reshape(cells.shape)
    return Region(outline, description, road is None and given_m is None, corner_m, cells, z_m)


def _given_outline(points_m: np.ndarray) -> Any:
    if (
        points_m.ndim != 2
        or points_m.shape[1] != 2
        or len(points_m) < 2
        or not np.ptp(points_m, axis=0).max() <= MAX_SPAN_M
    ):
        raise PolecastError(
            "--region needs two opposite corners, or an outline, as x,y pairs within "
            f"{MAX_SPAN_M:g} m of each other."
        )
    if len(points_m) == 2:
        return shapely.box(*points_m.min(axis=0), *points_m.max(axis=0))
    return shapely.make_valid(shapely.Polygon(points_m))


def probe_rays(lidar: SimulatedLidar, region: Region) -> np.ndarray:
    """Count the rays that would reach a probe on each of the C cells, on an empty road."""
    pose = lidar.world_from_sensor
    near_m, far_m = lidar.response.reach_m
    counts = np.zeros(region.cells.shape, np.int32)
    origins_m = lidar.rays.origins_m if len(lidar.rays.origins_m) else np.zeros((1, 3))
    origins = (transform_points(pose, origins_m) - (*region.corner_m, 0)) / (CELL_M, CELL_M, 1)
    directions = lidar.rays.directions @ pose[:3, :3].T / (CELL_M, CELL_M, 1)
    _trace(
        counts,
        region.ground_z_m,
        origins,
        directions,
        near_m,
        np.minimum(lidar.background_m, far_m),
    )
    return counts[region.cells]


@njit(cache=True, error_model="numpy")
def _trace(
    counts: np.ndarray,
    ground_z_m: np.ndarray,
    origins: np.ndarray,  # one row, or a row for each ray
    directions: np.ndarray,
    near_m: float,
    far_m: np.ndarray,
) -> None:
    """Count each ray in the cells that it crosses at a probe's height.

    This is the grid traversal of Amanatides and Woo (1987).
    """
    rows, columns = counts.shape
    lowest_m, highest_m = ground_z_m.min(), ground_z_m.max() + PROBE_M
    for i in range(len(directions)):
        dx, dy, dz = directions[i, 0] + 1e-30, directions[i, 1] + 1e-30, directions[i, 2] + 1e-30
        k = min(i, len(origins) - 1)
        origin = origins[k, 0], origins[k, 1], origins[k, 2]
        enter, leave = near_m, float(far_m[i])
        for start, direction, size in (
            (origin[0], dx, float(columns)),
            (origin[1], dy, float(rows)),
            (origin[2] - lowest_m, dz, highest_m - lowest_m),
        ):
            a, b = -start / direction, (size - start) / direction
            enter, leave = max(enter, min(a, b)), min(leave, max(a, b))
        if enter >= leave:
            continue
        x = min(max(int(origin[0] + enter * dx), 0), columns - 1)
        y = min(max(int(origin[1] + enter * dy), 0), rows - 1)
        while enter < leave and 0 <= x < columns and 0 <= y < rows:
            to_x, to_y = (x + (dx > 0) - origin[0]) / dx, (y + (dy > 0) - origin[1]) / dy
            start_m = origin[2] + enter * dz - ground_z_m[y, x]
            enter = min(to_x, to_y)
            end_m = origin[2] + min(enter, leave) * dz - ground_z_m[y, x]
            # A ray that lands just under the cell's own height lands on its slope.
            if min(start_m, end_m) <= PROBE_M + 1e-9 and max(start_m, end_m) >= -_GROUND_BELOW_M:
                counts[y, x] += 1
            if to_x < to_y:
                x += 1 if dx > 0 else -1
            else:
                y += 1 if dy > 0 else -1


def blind_zone(lidar: SimulatedLidar, region: Region) -> tuple[float, float]:
    """Return the blind radius in metres and the blind area in square metres.

    The radius reaches from the pole's foot to the nearest ground that a ray hits. The area is
    the part of the region where a whole probe is under the lowest beam.
    """
    pose, rays = lidar.world_from_sensor, lidar.rays
    near_m, far_m = lidar.response.reach_m
    hit = (lidar.background_m >= near_m) & (lidar.background_m <= far_m)
    grid_from_sensor = pose[:3].copy()
    grid_from_sensor[:2, 3] -= region.corner_m
    radius_m = _nearest_ground_m(
        region.ground_z_m,
        grid_from_sensor,
        rays.origins_m,
        rays.directions,
        lidar.background_m,
        hit,
    )
    seen_m, up = transform_points(invert(pose), region.cell_ground_m), pose[2, :3]
    lowest, under = rays.directions[:, 2].min(), np.ones(len(seen_m), dtype=bool)
    for ends_m in (seen_m, seen_m + PROBE_M * up):
        under &= ends_m[:, 2] < lowest * np.sqrt(np.einsum("ij,ij->i", ends_m, ends_m))
    return radius_m, float(under.sum() * CELL_M**2)


@njit(cache=True)
def _nearest_ground_m(
    ground_z_m: np.ndarray,
    grid_from_sensor: np.ndarray,  # (3, 4)
    origins_m: np.ndarray,  # no rows, or a row for each ray
    directions: np.ndarray,
    range_m: np.ndarray,
    hit: np.ndarray,
) -> float:
    """Return the least horizontal distance from the sensor to a hit on the ground, or NaN."""
    pose, (rows, columns), least_m2 = grid_from_sensor, ground_z_m.shape, np.inf
    for i in range(len(directions)):
        if not hit[i]:
            continue
        dx = dy = dz = 0.0
        for k in range(3):
            along_m = directions[i, k] * range_m[i] + (origins_m[i, k] if len(origins_m) else 0.0)
            dx, dy = dx + pose[0, k] * along_m, dy + pose[1, k] * along_m
            dz += pose[2, k] * along_m
        if dx * dx + dy * dy < least_m2:
            x = min(max(int((pose[0, 3] + dx) / CELL_M), 0), columns - 1)
            y = min(max(int((pose[1, 3] + dy) / CELL_M), 0), rows - 1)
            if pose[2, 3] + dz - ground_z_m[y, x] < _GROUND_BELOW_M:
                least_m2 = dx * dx + dy * dy
    return np.sqrt(least_m2) if least_m2 < np.inf else np.nan
