"""Prepares each shape for ray casting when it is first needed."""

import functools
import threading
from typing import Any, NamedTuple

import numpy as np

from polecast.core.raycasting.caster import Caster, make_caster
from polecast.core.raycasting.raster import Groups, group_triangles, wound_outward
from polecast.scenarios.materials import TAKES_ACTOR_COLOUR
from polecast.scenarios.mesh import Mesh, merge
from polecast.scenarios.shapes.library import ShapeLibrary


class Faces(NamedTuple):
    """The faces of all shapes, one after another."""

    normal: np.ndarray  # (F, 3) in the unit cube
    material: np.ndarray
    colour: np.ndarray
    takes_actor_colour: np.ndarray


class ActorMeshes(NamedTuple):
    """The triangles of all shapes, and which of them each of A actors has."""

    faces: Faces
    groups: Groups
    first_face: np.ndarray  # (A,)
    first_group: np.ndarray  # (A,)
    group_count: np.ndarray  # (A,)
    is_solid: np.ndarray  # (A,) 1 if its back faces can never be seen from outside
    colour: np.ndarray  # (A, 3) uint8


class _Shape:
    """One mesh in the unit cube. Its bounding volume hierarchy is built only if it is used."""

    def __init__(self, mesh: Mesh, is_solid: bool = False) -> None:
        self.mesh, self.faces, self.is_solid = mesh, mesh_faces(mesh), is_solid
        faces = wound_outward(mesh.vertices_m, mesh.faces) if is_solid else mesh.faces
        self.groups = group_triangles(mesh.vertices_m[faces].astype(np.float32))

    @functools.cached_property
    def caster(self) -> Caster:
        return make_caster(self.mesh.vertices_m, self.mesh.faces)


# A built-in mesh is one object for the life of the process, so it serves as the key. All its parts
# are closed, which a user's mesh need not be.
_built_in_shape = functools.cache(functools.partial(_Shape, is_solid=True))


class ShapeCache:
    """The casters and triangles of the shapes that a scene has met. Threads may share it."""

    def __init__(self, shapes: ShapeLibrary) -> None:
        self._library, self._lock = shapes, threading.Lock()
        self._shapes: dict[str, _Shape] = {}
        self._spans: dict[str, tuple[int, ...]] = {}  # as `ActorMeshes` has them
        self._face_count = self._group_count = 0
        empty = _Shape(merge([]))
        self.faces, self._groups = empty.faces, empty.groups  # they grow as shapes are met

    def caster(self, name: str) -> Caster:
        """Return the ray caster of a shape, in the shape's unit cube."""
        self._span(name)
        return self._shapes[name].caster

    def mesh(self, name: str) -> Mesh:
        """Return the mesh of a shape, in its unit cube."""
        self._span(name)
        return self._shapes[name].mesh

    def is_built_in(self, name: str) -> bool:
        return self._library.is_built_in(name)

    def meshes(self, names: np.ndarray, colour: np.ndarray) -> ActorMeshes:
        """Return the triangles of actors with these shapes and colours."""
        listed = names.tolist()
        row_of = {name: row for row, name in enumerate(dict.fromkeys(listed))}
        spans = np.array([self._span(name) for name in row_of], np.int64).reshape(-1, 4)
        spans = spans.take(np.fromiter(map(row_of.get, listed), np.intp, len(listed)), axis=0)
        return ActorMeshes._make((self.faces, self._groups, *spans.T.copy(), colour))

    def _span(self, name: str) -> tuple[int, ...]:
        if name not in self._spans:
            with self._lock:
                if name not in self._spans:
                    self._add(name)
        return self._spans[name]

    def _add(self, name: str) -> None:
        prepare: Any = _built_in_shape if self._library.is_built_in(name) else _Shape
        shape = self._shapes[name] = prepare(self._library.unit_mesh(name))
        self.faces = with_rows(self.faces, self._face_count, shape.faces)
        self._groups = with_rows(self._groups, self._group_count, shape.groups)
        self._spans[name] = (
            self._face_count,
            self._group_count,
            len(shape.groups.face),
            shape.is_solid,
        )
        self._face_count += len(shape.faces.material)
        self._group_count += len(shape.groups.face)


def with_rows(tables: Any, first: int, more: Any) -> Any:
    """Return a named tuple of tables with more rows from `first` on. They have room to spare."""
    if (end := first + len(more[0])) > len(tables[0]):
        tables = tables._make(np.resize(table, (2 * end, *table.shape[1:])) for table in tables)
    for table, rows in zip(tables, more, strict=True):
        table[first:end] = rows
    return tables


def mesh_faces(mesh: Mesh) -> Faces:
    """Return the normals, materials and colours of a mesh's faces."""
    a, b, c = mesh.vertices_m[mesh.faces].transpose(1, 0, 2)
    normals = np.cross(b - a, c - a)
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)
    tinted = TAKES_ACTOR_COLOUR[mesh.material]
    return Faces(normals.astype(np.float32), mesh.material, mesh.colour, tinted)
