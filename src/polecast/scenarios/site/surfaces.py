"""The ground: asphalt, kerbs, pavements and lane paint."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, merge, quads
from polecast.scenarios.site.road import KERB_M, Road, is_driven, is_footway, lane_line

_GROUND_REACH_M = 20_000.0
_PAINT_M = 0.003
# Grass lies just under the asphalt, so that no ray meets both at one range.
_GRASS_M = -0.02


def plane(centre_m: np.ndarray, z_m: float = 0.0, material: Material = Material.ASPHALT) -> Mesh:
    square = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * _GROUND_REACH_M + centre_m
    return quads(np.column_stack([square, np.full(4, z_m)]), material)


def sheet(area: Any, z_m: float, material: Material) -> Mesh:
    """A level surface with this shapely outline."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(area))
    xy = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3].reshape(-1, 2)
    return Mesh.create(np.column_stack([xy, np.full(len(xy), z_m)]), np.arange(len(xy)), material)


def band(line_m: np.ndarray, bottom_m: float, top_m: float, material: Material) -> Mesh:
    """An upright strip along an (N, 2) line."""
    a, b = line_m[:-1], line_m[1:]
    corners = [(a, bottom_m), (b, bottom_m), (b, top_m), (a, top_m)]
    return quads(np.stack([np.insert(xy, 2, z, axis=1) for xy, z in corners], axis=1), material)


def road_surfaces(road: Road) -> Mesh:
    kerbs = shapely.get_rings(shapely.get_parts(road.pavement))
    return merge(
        [
            plane(road.centre_m, _GRASS_M, Material.GRASS),
            sheet(road.carriageway, 0.0, Material.ASPHALT),
            sheet(road.pavement, KERB_M, Material.CONCRETE),
            *(band(shapely.get_coordinates(k), _GRASS_M, KERB_M, Material.CONCRETE) for k in kerbs),
            *_paint(road),
        ]
    )


def _paint(road: Road) -> Iterator[Mesh]:
    for edge in road.net.getEdges():
        if edge.getFunction() == "crossing":
            crossing = edge.getLane(0)
            yield _stripes(lane_line(crossing), crossing.getWidth() - 0.6, 0.5, 0.5)
        if edge.getFunction():
            continue
        lanes = [lane for lane in edge.getLanes() if is_driven(lane) and not is_footway(lane)]
        for k, lane in enumerate(lanes):
            line, half_m = lane_line(lane), lane.getWidth() / 2
            between_cars = k + 1 < len(lanes) and lane.allows("passenger")
            yield _stripes(line.offset_curve(half_m - 0.1), 0.14, 3.0, 6.0 if between_cars else 0.0)
            if k == 0:
                yield _stripes(line.offset_curve(0.25 - half_m), 0.14, 3.0, 0.0)
            if edge.getToNode().getType().startswith("traffic_light") and line.length > 1:
                end = shapely.line_interpolate_point(line, [line.length - 0.5, line.length - 0.1])
                yield _stripes(shapely.LineString(end), 2 * half_m, 0.4, 0.0)


def _stripes(line: Any, width_m: float, dash_m: float, gap_m: float) -> Mesh:
    if line.length < 0.1:
        return merge([])
    starts = np.arange(0, line.length - 0.05, dash_m + gap_m)
    a, b = (
        shapely.get_coordinates(shapely.line_interpolate_point(line, along))
        for along in (starts, starts + dash_m)
    )
    across = (b - a)[:, ::-1] * (-1, 1)
    across *= width_m / 2 / np.linalg.norm(across, axis=1, keepdims=True).clip(1e-9)
    corners = np.stack([a - across, b - across, b + across, a + across], axis=1)
    return quads(np.insert(corners, 2, _PAINT_M, axis=2), Material.LANE_PAINT)
