"""A site's map as a camera sees it: short pieces of lanes and markings, and the ground's pixels."""

import functools

import numpy as np
import shapely

from polecast.core.classes import CLASSES
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert, transform_points
from polecast.diffusion.geometry import Camera, pixel_rays
from polecast.diffusion.views import MAP_KINDS, NAMES, NO_ELEMENTS, Elements, GroundPixels
from polecast.scenarios.schema import Scenario
from polecast.scenarios.site.ground import build_ground
from polecast.scenarios.site.lanes import resampled
from polecast.scenarios.site.surfaces import stripes_m

_PIECE_M, _THINNEST_M = 3.0, 0.01
_MAP_RANGE_M, _MARKING_RANGE_M, _MOST_PIECES = 90.0, 35.0, 320
_KIND_OF_LANE = {"traffic": 0, "cycle": 1, "shoulder": 2, "footway": 3, "area": 4}
_SAMPLES = 2  # along each side of a pixel
_MARCH_M = np.append(0, np.geomspace(2, 250, 16))


class RoadMap:
    """The roads of one scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self._ground = build_ground(scenario)

    @functools.cached_property
    def pieces(self) -> Elements:
        """The lanes and markings, cut into short pieces, in the world frame."""
        if self._ground.road is None:
            return NO_ELEMENTS
        lane_map, junction = self._ground.road.lane_map, MAP_KINDS.index("junction")
        lines = [
            (lane.line_m, lane.width_m, junction if lane.in_junction else _KIND_OF_LANE[lane.kind])
            for lane in lane_map.lanes
            if not lane.is_area
        ]
        lines += [(mark.line_m, mark.width_m, len(MAP_KINDS) - 1) for mark in lane_map.markings]
        pieces = [np.empty((0, 8))]
        for line_m, width_m, kind in lines:
            points_m = resampled(line_m, _PIECE_M)
            middles_m, steps_m = (points_m[1:] + points_m[:-1]) / 2, np.diff(points_m, axis=0)
            same = np.tile((width_m, kind), (len(steps_m), 1))
            pieces.append(np.hstack([middles_m, steps_m, same]))
        centre_m, step_m, widths_m, kinds = np.split(np.vstack(pieces), [3, 6, 7], axis=1)
        centre_m[:, 2] = self._ground.z_m(centre_m[:, :2], centre_m[:, 2].copy())
        sizes_m = np.column_stack([np.hypot(*step_m[:, :2].T), widths_m, 0 * widths_m])
        angles_rad = np.outer(np.arctan2(step_m[:, 1], step_m[:, 0]), (0, 0, 1))
        flat = Boxes.create("other", centre_m, sizes_m.clip(_THINNEST_M), angles_rad)
        return Elements.of_boxes(flat)._replace(name=len(CLASSES) + kinds.ravel().astype(np.int64))

    def pieces_in(self, camera: Camera) -> Elements:
        """Return the nearest pieces that a camera can see, in its frame."""
        pose, lens = invert(camera.world_from_camera), camera.lens
        centre_m = transform_points(pose, self.pieces.centre_m)
        pieces = self.pieces._replace(
            centre_m=centre_m, rotation=pose[:3, :3] @ self.pieces.rotation
        )
        off_centre = np.abs(lens.project(centre_m) / lens.size - 0.5).max(axis=1, initial=0)
        range_m = np.linalg.norm(centre_m, axis=1)
        reach_m = np.where(pieces.name == len(NAMES) - 1, _MARKING_RANGE_M, _MAP_RANGE_M)
        rows = np.flatnonzero((off_centre < 0.65) & (range_m < reach_m))
        return pieces.select(rows[np.argsort(range_m[rows] / reach_m[rows])[:_MOST_PIECES]])

    def ground_in(self, camera: Camera) -> GroundPixels:
        """Look up the map where each pixel's rays meet the ground. Bridges are left out."""
        lens, pose = camera.lens, camera.world_from_camera
        fine = lens.resized(_SAMPLES * lens.width, _SAMPLES * lens.height)
        rays = np.nan_to_num(pixel_rays(fine)).reshape(-1, 3) @ pose[:3, :3].T
        range_m = self._march(pose[:3, 3], rays)
        rows = np.flatnonzero(range_m < _MARCH_M[-1])
        x_m, y_m = (pose[:2, 3] + range_m[rows, None] * rays[rows, :2]).T
        planes = np.zeros((4, len(rays)), np.float32)
        planes[0] = range_m
        for plane, area in zip(planes[1:], self._areas, strict=False):
            plane[rows] = shapely.contains_xy(area, x_m, y_m)
        planes = planes.reshape(4, lens.height, _SAMPLES, lens.width, _SAMPLES).mean(axis=(2, 4))
        return GroundPixels(planes[0], planes[1:])

    def _march(self, origin_m: np.ndarray, rays: np.ndarray) -> np.ndarray:
        """Return the ranges at which (N, 3) rays first go under the terrain, or the furthest."""
        range_m, rows = np.full(len(rays), _MARCH_M[-1]), np.arange(len(rays))
        last_m, last_height_m = 0.0, np.zeros(len(rays))
        for step_m in _MARCH_M:
            points_m = origin_m + step_m * rays[rows]
            level = np.zeros(len(rows), int)
            height_m = points_m[:, 2] - self._ground.terrain_z_m(points_m[:, :2], level)
            is_under = height_m < 0
            share = last_height_m[is_under] / (last_height_m - height_m)[is_under]
            range_m[rows[is_under]] = last_m + share * (step_m - last_m)
            rows, last_m, last_height_m = rows[~is_under], step_m, height_m[~is_under]
        return range_m

    @functools.cached_property
    def _areas(self) -> np.ndarray:
        """The carriageway, the pavement and the paint, as shapely outlines."""
        if self._ground.road is None:
            return np.array([])
        level = self._ground.road.levels[0]
        stripes = np.vstack([np.empty((0, 4, 2)), *map(stripes_m, level.lane_map.markings)])
        paint = shapely.union_all(shapely.polygons(stripes))
        areas = np.array([level.carriageway, level.pavement, paint])
        shapely.prepare(areas)
        return areas


def map_in_view(road_map: RoadMap | None, camera: Camera) -> tuple[Elements, GroundPixels | None]:
    """Return what a view holds of a map, if there is one."""
    if road_map is None:
        return NO_ELEMENTS, None
    return road_map.pieces_in(camera), road_map.ground_in(camera)
