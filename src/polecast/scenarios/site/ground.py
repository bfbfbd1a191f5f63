"""Models the ground that poles and road users stand on: terrain, bridges and kerbs."""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from polecast.core.errors import PolecastError
from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, merge
from polecast.scenarios.mesh_files import companions, read_mesh
from polecast.scenarios.schema import GeneratedTerrain, Scenario, Site
from polecast.scenarios.site.georeference import Georeference
from polecast.scenarios.site.levels import LanePoints
from polecast.scenarios.site.random_site.design import draw_design
from polecast.scenarios.site.random_site.terrain import random_terrain
from polecast.scenarios.site.road import KERB_M, Road, build_road, site_map
from polecast.scenarios.site.terrain import grids
from polecast.scenarios.site.terrain.raster import read_raster
from polecast.scenarios.site.terrain.surface import MeshSurface, Surface, grid_points_m

# Grass lies just under the asphalt, so that no ray meets both at one range.
GRASS_M = -0.02
# The terrain reaches this far beyond the site's radius, which is as far as most LiDARs see.
_BEYOND_M = 300.0
_PLANE_REACH_M = 40.0


@dataclass(frozen=True, eq=False)
class Ground:
    road: Road | None = None
    # One for each of the road's levels. None is the plane z = 0.
    surfaces: list[Surface | None] = field(default_factory=lambda: [None])
    has_kerbs: bool = True
    asphalt_m: float = 0.0  # how far the roads lie above the surface
    has_lane_heights: bool = False  # whether the network's heights say where a lane is
    notes: list[str] = field(default_factory=list)

    @property
    def is_flat(self) -> bool:
        return self.surfaces[0] is None

    def z_m(
        self,
        xy_m: np.ndarray,
        near_z_m: np.ndarray | None = None,
        yaw_rad: np.ndarray | None = None,
    ) -> np.ndarray:
        """(N,) the height of the ground at (N, 2) points, with any kerb."""
        level = self.level_at(xy_m, near_z_m, yaw_rad)
        return self.terrain_z_m(xy_m, level, near_z_m) + self.paving_m(xy_m, level)

    def level_at(
        self,
        xy_m: np.ndarray,
        near_z_m: np.ndarray | None = None,
        yaw_rad: np.ndarray | None = None,
    ) -> np.ndarray:
        """(N,) which of the road's levels each point is on, where bridges cross.

        It is the one nearest `near_z_m`. Where that is unknown, it is the lowest that is paved
        there, or the one whose lanes run along `yaw_rad`.
        """
        if self.road is None or len(self.surfaces) == 1:
            return np.zeros(len(xy_m), int)
        costs = []
        for number, level in enumerate(self.road.levels):
            is_paved = shapely.contains_xy(level.paved, xy_m[:, 0], xy_m[:, 1])
            cost = np.where(is_paved, 0.1 * number, 10.0)
            if yaw_rad is not None:
                tree, lane_yaw_rad = self._lane_directions[number]
                cost += np.abs(np.sin(yaw_rad - lane_yaw_rad[tree.query(xy_m)[1]]))
            if near_z_m is not None:
                apart_m = np.abs(self.terrain_z_m(xy_m, np.full(len(xy_m), number)) - near_z_m)
                cost = np.where(np.isnan(near_z_m), cost, apart_m + ~is_paved)
            costs.append(np.where(is_paved | (number == 0), cost, np.inf))
        return np.argmin(costs, axis=0)

    def terrain_z_m(
        self, xy_m: np.ndarray, level: np.ndarray, near_z_m: np.ndarray | None = None
    ) -> np.ndarray:
        """(N,) the height of the land or the bridge, without kerbs."""
        if len(self.surfaces) == 1 and self.surfaces[0] is not None and len(xy_m):
            return self.surfaces[0].z_m(xy_m, near_z_m)
        z_m = np.zeros(len(xy_m))
        for number, surface in enumerate(self.surfaces):
            if surface is not None and (rows := level == number).any():
                z_m[rows] = surface.z_m(xy_m[rows], None if near_z_m is None else near_z_m[rows])
        return z_m

    def paving_m(self, xy_m: np.ndarray, level: np.ndarray) -> np.ndarray:
        """(N,) the height of the road or its pavement above the terrain."""
        heights_m = np.zeros(len(xy_m))
        for number, one in enumerate(self.road.levels if self.road and self.has_kerbs else ()):
            rows = (level == number).nonzero()[0]
            x, y = xy_m.take(rows, 0).T
            heights_m[rows] = KERB_M * shapely.contains_xy(one.pavement, x, y)
            if self.asphalt_m:
                heights_m[rows] += self.asphalt_m * shapely.contains_xy(one.paved, x, y)
        return heights_m

    def plane_near(self, foot_m: np.ndarray) -> np.ndarray:
        """(a, b, c, d) of the plane that best fits the roads, or the land, around a pole."""
        axis_m = np.linspace(-_PLANE_REACH_M, _PLANE_REACH_M, 41)
        offsets_m = np.stack(np.meshgrid(axis_m, axis_m), axis=-1).reshape(-1, 2)
        xy_m = foot_m[:2] + offsets_m
        near_z_m = np.full(len(xy_m), foot_m[2])
        z_m = self.terrain_z_m(xy_m, self.level_at(xy_m, near_z_m), near_z_m)
        on_road = shapely.contains_xy(self.road.carriageway, *xy_m.T) if self.road else 1
        weights = np.broadcast_to(0.01 + on_road, len(xy_m))
        terms = np.insert(offsets_m, 2, 1, axis=1) * weights[:, None]
        *gradient, height_m = np.linalg.lstsq(terms, z_m * weights)[0]
        up = np.append(-np.array(gradient), 1) / np.hypot(1, np.hypot(*gradient))
        return np.append(up, -up @ (*foot_m[:2], height_m))

    @functools.cached_property
    def _lane_directions(self) -> list[tuple[Any, np.ndarray]]:
        from scipy.spatial import KDTree

        levels = self.road.levels if self.road else []
        return [
            (
                KDTree(points.xyz_m[:, :2]),
                np.arctan2(points.direction[:, 1], points.direction[:, 0]),
            )
            for points in (LanePoints.of(level.lane_map.lanes) for level in levels)
        ]


def site_georeference(site: Site) -> Georeference | None:
    if map_file := site_map(site):
        return map_file.georeference
    return Georeference.utm(*site.origin_deg) if site.origin_deg else None


def site_centre_m(scenario: Scenario) -> np.ndarray:
    """Return the (2,) centre of the site in the world frame."""
    if road := build_road(scenario):
        return road.centre_m
    return np.mean(scenario.site.keep_clear_m or [u.position_m for u in scenario.units], axis=0)


def site_meshes(site: Site) -> Mesh:
    """Read the user's site meshes, and join them in the world frame."""
    parts = []
    for spec in site.meshes:
        material = Material[spec.material.upper()] if spec.material else None
        mesh = read_mesh(spec.path, spec.up, material)
        parts.append(mesh.placed((*spec.position_m, 0)[:3], np.radians(spec.yaw_deg), spec.scale))
    return merge(parts)


def build_ground(scenario: Scenario) -> Ground:
    """Build the site's terrain and roads. The terrain is cached until one of its files changes."""
    site, road = scenario.site, build_road(scenario)
    if site.is_flat:
        return Ground(road)
    if road and site.terrain is None:
        return _random_ground(scenario.site_seed, road, site.ground)
    paths = [part for path in site.files() for part in (path, *companions(path))]
    versions = tuple((path.stat().st_mtime_ns, path.stat().st_size) for path in paths)
    return _terrain(site, road, tuple(site_centre_m(scenario)), versions)


@functools.lru_cache(maxsize=2)
def _random_ground(seed: int, road: Road, has_kerbs: bool) -> Ground:
    return Ground(road, [random_terrain(draw_design(seed), road)], has_kerbs)


@functools.lru_cache(maxsize=2)
def _terrain(
    site: Site, road: Road | None, centre_m: tuple[float, ...], _versions: object
) -> Ground:
    centre = np.array(centre_m)
    if site.terrain == "meshes":
        asphalt_m = -GRASS_M if site.ground and road else 0.0
        return Ground(road, [MeshSurface(site_meshes(site), centre)], site.ground, asphalt_m)
    reach_m = site.radius_m + _BEYOND_M
    if road:
        reach_m = max(reach_m, np.abs(np.reshape(road.carriageway.bounds, (2, 2)) - centre).max())
    points_m, notes = grid_points_m(centre, reach_m), list[str]()
    surfaces: list[Surface | None]
    if isinstance(site.terrain, GeneratedTerrain):
        zero_m = road.centre_m if road else np.array(site.centre_m or (0, 0))
        surfaces = [grids.generated(points_m, site.terrain, zero_m, road)]
    elif isinstance(site.terrain, Path):
        surfaces = [read_raster(site.terrain, points_m, site_georeference(site), notes)]
    elif road:
        surfaces = [
            grids.under_lanes(points_m, LanePoints.of(level.lane_map.lanes), is_bridge=number > 0)
            for number, level in enumerate(road.levels)
        ]
    else:
        raise PolecastError("site.terrain is network, but the site has none. Give site.network.")
    return Ground(road, surfaces, site.ground, 0.0, site.terrain == "network", notes)
