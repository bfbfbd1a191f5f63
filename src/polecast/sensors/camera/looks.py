"""Prepares how each shape's faces look to a camera: smooth normals, finishes and decals."""

import functools
import threading
import zlib
from typing import NamedTuple

import numpy as np
from numba import njit

from polecast.core.raycasting.raster import wound_outward
from polecast.scenarios.materials import IS_GLASS, TAKES_ACTOR_COLOUR, Material
from polecast.scenarios.mesh import Mesh
from polecast.scenarios.shapes.catalogue import SHAPES
from polecast.scenarios.shapes.variants import built_in_unit_mesh, shape_name
from polecast.sensors.camera.decals import SHEET_COLUMNS, SHEET_ROWS, vehicle_sheets
from polecast.sensors.camera.finishes import GLASS_ALBEDO, METALLIC_OF, ROUGHNESS_OF
from polecast.sensors.camera.light import LINEAR
from polecast.sensors.shape_cache import ShapeCache, with_rows

# The columns of a face's finish. A tinted face takes its actor's colour.
FACE_ALBEDO, FACE_METALLIC, FACE_ROUGHNESS, FACE_IS_TINTED = 0, 3, 4, 5
_CREASE = np.cos(np.radians(58))  # faces that meet at a sharper angle keep their edge
_BULGE, _GLASS_BULGE = 0.3, 0.55  # flat panels are shaded as if they bulged, as real ones do
_VEHICLES = ("car", "van", "truck", "trailer", "bus")


class FaceLooks(NamedTuple):
    """F faces in a unit cube."""

    normal: np.ndarray  # (F, 3, 4) float32: times a point's x, y, z and 1, it gives the normal
    finish: np.ndarray  # (F, 6) float32
    sheet: np.ndarray  # (F,) int32 index into the decal sheets, or -1


class Sheets(NamedTuple):
    decals: np.ndarray  # (S, rows, columns) uint8


class LookBook:
    """The looks of the shapes that cameras have met, in the order of `ShapeCache`'s faces."""

    def __init__(self, shapes: ShapeCache) -> None:
        self.shapes, self._lock = shapes, threading.Lock()
        self.faces = _plain_looks(Mesh.create((), (), 0))
        self.sheets = Sheets(np.zeros((0, SHEET_ROWS, SHEET_COLUMNS), np.uint8))
        self._known, self._sheet_count = set[str](), 0

    def learn(self, names: np.ndarray, first_faces: np.ndarray) -> None:
        """Add any of these shapes that is new."""
        for name, first_face in zip(names.tolist(), first_faces.tolist(), strict=True):
            if name not in self._known:
                with self._lock:
                    self._add(name, first_face)

    def _add(self, name: str, first_face: int) -> None:
        if self.shapes.is_built_in(name):
            looks, sheets = _built_in_looks(name)
            looks = looks._replace(
                sheet=np.where(looks.sheet < 0, -1, looks.sheet + self._sheet_count)
            )
            self.sheets = with_rows(self.sheets, self._sheet_count, Sheets(sheets))
            self._sheet_count += len(sheets)
        else:
            looks = _user_looks(self.shapes.mesh(name))
        self.faces = with_rows(self.faces, first_face, looks)
        self._known.add(name)


def face_finishes(mesh: Mesh) -> np.ndarray:
    """Return the finish of each face, from its material and its colour, or from its file."""
    material = mesh.material
    finish = np.column_stack(
        [
            LINEAR[mesh.colour],
            METALLIC_OF[material],
            ROUGHNESS_OF[material],
            TAKES_ACTOR_COLOUR[material],
        ]
    )
    for one in mesh.appearances:
        finish[one.faces, :FACE_METALLIC] = one.colour
        if one.surface.roughness is not None:
            finish[one.faces, FACE_METALLIC:FACE_IS_TINTED] = (
                one.surface.metallic,
                one.surface.roughness,
            )
    is_glass = IS_GLASS[material]  # it is drawn opaque, so its own colour would be far too bright
    finish[is_glass, :FACE_IS_TINTED] = (
        *GLASS_ALBEDO,
        METALLIC_OF[Material.GLASS],
        ROUGHNESS_OF[Material.GLASS],
    )
    return finish


def _plain_looks(mesh: Mesh) -> FaceLooks:
    a, b, c = mesh.vertices_m[mesh.faces].transpose(1, 0, 2)
    normal = np.zeros((len(a), 3, 4), np.float32)
    normal[:, :, 3] = _unit(np.cross(b - a, c - a))
    return FaceLooks(normal, face_finishes(mesh), np.full(len(a), -1, np.int32))


def _user_looks(mesh: Mesh) -> FaceLooks:
    looks = _plain_looks(mesh)
    for one in mesh.appearances:
        if one.normals is not None:
            normals = one.normals / np.abs(one.normals).max(axis=(1, 2), keepdims=True).clip(1e-30)
            is_given = np.abs(normals).sum(axis=2).all(axis=1)[:, None, None]
            smooth = _interpolating(mesh.vertices_m[mesh.faces[one.faces]], normals)
            looks.normal[one.faces] = np.where(is_given, smooth, looks.normal[one.faces])
    return looks


@functools.cache
def _built_in_looks(name: str) -> tuple[FaceLooks, np.ndarray]:
    mesh, shape = built_in_unit_mesh(name), SHAPES[shape_name(name)]
    size_m = np.add(shape.smallest_m, shape.largest_m) / 2
    faces = wound_outward(mesh.vertices_m, mesh.faces)
    corners = mesh.vertices_m[faces]
    areas = np.cross(*((corners[:, k] - corners[:, 0]) * size_m for k in (1, 2)))
    smooth = _corner_normals(faces, areas, len(mesh.vertices_m))
    looks, sheets = _plain_looks(mesh), np.zeros((0, SHEET_ROWS, SHEET_COLUMNS), np.uint8)
    if shape.class_name in _VEHICLES:
        style = (
            zlib.crc32(name.partition("-")[0].encode() + name.partition(".")[2][:1].encode())
            % 101
            / 100
        )
        sheets, looks.sheet[:] = vehicle_sheets(mesh, size_m, _unit(areas), style)
        is_glass = IS_GLASS[mesh.material]
        bulge = np.where(is_glass, _GLASS_BULGE, _BULGE * TAKES_ACTOR_COLOUR[mesh.material])
        smooth = smooth + bulge[:, None, None] * corners
    return looks._replace(normal=_interpolating(corners, smooth * size_m)), sheets


@njit(cache=True)
def _corner_normals(faces: np.ndarray, areas: np.ndarray, vertex_count: int) -> np.ndarray:
    """Return (F, 3, 3) unit normals: the mean, by area, of the faces that meet smoothly there."""
    latest, earlier = np.full(vertex_count, -1), np.empty(faces.size, np.int64)
    for k, vertex in enumerate(faces.ravel()):  # a linked list of the corners at each vertex
        earlier[k], latest[vertex] = latest[vertex], k
    lengths, normals = np.empty(len(faces)), np.zeros((len(faces), 3, 3))
    for f in range(len(faces)):
        lengths[f] = np.sqrt(_dot(areas[f], areas[f]))
    for k, vertex in enumerate(faces.ravel()):
        f, normal, other = k // 3, normals[k // 3, k % 3], latest[vertex]
        while other >= 0:
            g, other = other // 3, earlier[other]
            if _dot(areas[f], areas[g]) >= _CREASE * lengths[f] * lengths[g]:
                for axis in range(3):
                    normal[axis] += areas[g, axis]
        length = max(np.sqrt(_dot(normal, normal)), 1e-30)
        for axis in range(3):
            normal[axis] /= length
    return normals


@njit(cache=True)
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def barycentric_maps(corners: np.ndarray) -> np.ndarray:
    """Return (F, 3, 4) matrices that turn a point's x, y, z and 1 into its corners' weights."""
    a, b, c = corners.transpose(1, 0, 2)
    normal = np.cross(b - a, c - a)
    squared = (normal**2).sum(axis=1, keepdims=True)
    per_area = np.divide(normal, squared, np.zeros_like(normal), where=squared > 1e-24)
    slopes = np.stack([np.cross(per_area, edge) for edge in (c - b, a - c, b - a)], axis=1)
    return np.dstack([slopes, 1 / 3 - np.einsum("fki,fi->fk", slopes, (a + b + c) / 3)])


def _interpolating(corners: np.ndarray, normals: np.ndarray) -> np.ndarray:
    return (normals.transpose(0, 2, 1) @ barycentric_maps(corners)).astype(np.float32)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-30)
