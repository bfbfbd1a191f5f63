"""Laying meshes that were built on a level ground over a surface."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, quads
from polecast.scenarios.site.terrain.surface import Surface, plane_z_m

_BAND_STEP_M = 1.0


def sheet(area: Any, z_m: float, material: Material, surface: Surface | None = None) -> Mesh:
    """A shapely area, at this height above the surface."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(area))
    if surface is None:
        xy = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3].reshape(-1, 2)
        return _loose_triangles(np.insert(xy, 2, z_m, axis=1), material)
    whole = surface.tree.query(area, "contains_properly")
    edge = np.setdiff1d(surface.tree.query(area, "intersects"), whole)
    face, triangle = shapely.STRtree(triangles).query(surface.tree.geometries[edge], "intersects")
    corners_m = np.vstack(
        [surface.triangles_m[whole], _cut(triangles[triangle], edge[face], surface)]
    )
    return _loose_triangles(corners_m + np.array([0, 0, z_m]), material)


def patches(corners_m: np.ndarray, z_m: float, material: Material, surface: Surface | None) -> Mesh:
    """Convex four-sided patches from (N, 4, 2) corners, at this height above the surface."""
    if surface is None:
        return quads(np.insert(corners_m, 2, z_m, axis=2), material)
    outlines = shapely.polygons(corners_m)
    patch, face = surface.tree.query(outlines, "intersects")
    return _loose_triangles(_cut(outlines[patch], face, surface) + np.array([0, 0, z_m]), material)


def band(
    line_m: np.ndarray,
    heights_m: tuple[float, float],
    material: Material,
    surface: Surface | None = None,
) -> Mesh:
    """An upright strip along an (N, 2) line, between two heights above the surface."""
    if surface is not None:
        line_m = shapely.get_coordinates(shapely.LineString(line_m).segmentize(_BAND_STEP_M))
    a, b, (bottom_m, top_m) = line_m[:-1], line_m[1:], heights_m
    corners = [(a, bottom_m), (b, bottom_m), (b, top_m), (a, top_m)]
    corners_m = np.stack([np.insert(xy, 2, z, axis=1) for xy, z in corners], axis=1)
    return lifted(quads(corners_m, material), surface)


def lifted(mesh: Mesh, surface: Surface | None) -> Mesh:
    """With each vertex raised by the surface's height under it, as a fence follows a slope."""
    if surface is None:
        return mesh
    rise_m = np.outer(surface.z_m(mesh.vertices_m[:, :2]), (0, 0, 1))
    return replace(mesh, vertices_m=mesh.vertices_m + rise_m)


def lowest_z_m(outline: Any, surface: Surface | None) -> float:
    """The height at which a rigid thing with this shapely outline floats nowhere."""
    if surface is None:
        return 0.0
    return float(surface.z_m(shapely.get_coordinates(outline.segmentize(3.0))).min())


def _loose_triangles(corners_m: np.ndarray, material: Material) -> Mesh:
    return Mesh.create(corners_m, np.arange(corners_m.size // 3), material)


def _cut(outlines: np.ndarray, faces: np.ndarray, surface: Surface) -> np.ndarray:
    """(F, 3, 3) triangles: the part of each convex outline over its face, in that face's plane.

    Cutting along the faces keeps paint a few millimetres above the asphalt everywhere.
    """
    pieces = shapely.intersection(outlines, surface.tree.geometries[faces])
    kept = (shapely.area(pieces) > 1e-7) & (
        shapely.get_type_id(pieces) == shapely.GeometryType.POLYGON
    )
    xy_m, piece = shapely.get_coordinates(pieces[kept], return_index=True)
    xyz_m = np.column_stack([xy_m, plane_z_m(surface.triangles_m[faces[kept][piece]], xy_m)])
    # A fan from each piece's first corner. Its last corner repeats the first.
    first, end = np.searchsorted(piece, piece), np.searchsorted(piece, piece, side="right")
    second = np.flatnonzero((np.arange(len(piece)) > first) & (np.arange(len(piece)) < end - 2))
    return xyz_m[np.column_stack([first[second], second, second + 1])]
