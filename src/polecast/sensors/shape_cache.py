"""Builds each shape's bounding volume hierarchy (BVH) when it is first needed."""

import functools
import threading
from typing import NamedTuple

import numpy as np

from polecast.core.raycasting.caster import Caster, make_caster
from polecast.scenarios.materials import TAKES_ACTOR_COLOUR
from polecast.scenarios.mesh import Mesh, merge
from polecast.scenarios.shapes.library import ShapeLibrary


class Faces(NamedTuple):
    """The faces of all shapes, one after another."""

    normal: np.ndarray  # (F, 3) in the unit cube
    material: np.ndarray
    colour: np.ndarray
    takes_actor_colour: np.ndarray


class ShapeCache:
    """The casters and faces of the shapes that a scene has met. Threads may share it."""

    def __init__(self, shapes: ShapeLibrary) -> None:
        self._shapes, self._lock = shapes, threading.Lock()
        self._entries: dict[str, tuple[Caster, int]] = {}
        self._count = 0
        self.faces = mesh_faces(merge([]))  # it grows, so read it after `first_faces`

    def caster(self, name: str) -> Caster:
        """Return the ray caster of a shape, in the shape's unit cube."""
        return self._entry(name)[0]

    def first_faces(self, names: np.ndarray) -> np.ndarray:
        """Return the row of `faces` at which each of these shapes starts."""
        return np.array([self._entry(name)[1] for name in names.tolist()], np.int64)

    def _entry(self, name: str) -> tuple[Caster, int]:
        if name not in self._entries:
            with self._lock:
                if name not in self._entries:
                    prepare = _prepare_once if self._shapes.is_built_in(name) else _prepare
                    caster, faces = prepare(self._shapes.unit_mesh(name))
                    self._entries[name] = caster, self._append(faces)
        return self._entries[name]

    def _append(self, faces: Faces) -> int:
        start, self._count = self._count, self._count + len(faces.material)
        if self._count > len(self.faces.material):
            self.faces = Faces(*(np.resize(a, (2 * self._count, *a.shape[1:])) for a in self.faces))
        for table, rows in zip(self.faces, faces, strict=True):
            table[start : self._count] = rows
        return start


def mesh_faces(mesh: Mesh) -> Faces:
    """Return the normals, materials and colours of a mesh's faces."""
    a, b, c = mesh.vertices_m[mesh.faces].transpose(1, 0, 2)
    normals = np.cross(b - a, c - a)
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)
    tinted = TAKES_ACTOR_COLOUR[mesh.material]
    return Faces(normals.astype(np.float32), mesh.material, mesh.colour, tinted)


def _prepare(mesh: Mesh) -> tuple[Caster, Faces]:
    return make_caster(mesh.vertices_m, mesh.faces), mesh_faces(mesh)


# A built-in mesh is one object for the life of the process, so it serves as the key.
_prepare_once = functools.cache(_prepare)
