"""Triangle meshes with a material on each face, and the solids that shapes are built from."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from polecast.core.geometry.pose import rotation_from_rpy
from polecast.scenarios.materials import COLOUR, Material

if TYPE_CHECKING:
    from polecast.scenarios.mesh_files.parts import FaceMaterial

Colour = Sequence[int] | np.ndarray | None


@dataclass(frozen=True, eq=False)
class Appearance:
    """How a run of N faces from a user's file looks to a camera."""

    first_face: int
    surface: "FaceMaterial"
    normals: np.ndarray | None  # (N, 3, 3) float32 at the corners, of any length
    uv: dict[int, np.ndarray]  # (N, 3, 2) float32 for each UV set
    colour: np.ndarray  # (N, 3) float32 linear light, which multiplies the colour texture

    @property
    def faces(self) -> slice:
        return slice(self.first_face, self.first_face + len(self.colour))

    def transformed(self, linear: np.ndarray) -> "Appearance":
        """For vertices that are multiplied by this (3, 3) matrix."""
        if self.normals is None:
            return self
        return replace(self, normals=self.normals @ np.linalg.pinv(linear).astype(np.float32))


@dataclass(frozen=True, eq=False)
class Mesh:
    vertices_m: np.ndarray  # (V, 3) float64
    faces: np.ndarray  # (F, 3) int32; both sides are solid
    material: np.ndarray  # (F,) uint8
    colour: np.ndarray  # (F, 3) uint8
    appearances: tuple[Appearance, ...] = ()

    @classmethod
    def create(
        cls, vertices_m: ArrayLike, faces: ArrayLike, material: ArrayLike, colour: Colour = None
    ) -> "Mesh":
        """Material and colour are one for all faces, or one each. Colour defaults by material."""
        triangles = np.asarray(faces, np.int32).reshape(-1, 3)
        materials = np.empty(len(triangles), np.uint8)
        materials[:] = material
        colours = np.empty((len(triangles), 3), np.uint8)
        colours[:] = COLOUR.take(materials, 0) if colour is None else colour
        return cls(np.asarray(vertices_m, np.float64).reshape(-1, 3), triangles, materials, colours)

    def placed(
        self, position_m: ArrayLike = 0.0, yaw_rad: float = 0.0, scale: ArrayLike = 1.0
    ) -> "Mesh":
        """Return a copy that is scaled, then rotated about z, then translated."""
        turned = (self.vertices_m * scale) @ rotation_from_rpy((0, 0, yaw_rad)).T
        return self._moved(turned + position_m, lambda: rotation_from_rpy((0, 0, yaw_rad)) * scale)

    def _moved(self, vertices_m: np.ndarray, linear: Callable[[], np.ndarray]) -> "Mesh":
        appearances = tuple(one.transformed(linear()) for one in self.appearances)
        return replace(self, vertices_m=vertices_m, appearances=appearances)

    def extent_m(self) -> np.ndarray:
        return np.ptp(self.vertices_m, axis=0)

    def in_unit_cube(self) -> "Mesh":
        """Return a copy that is stretched to fill [-0.5, 0.5] on every axis."""
        middle = self.vertices_m.min(axis=0) + self.extent_m() / 2
        extent_m = np.maximum(self.extent_m(), 1e-12)
        return self._moved((self.vertices_m - middle) / extent_m, lambda: np.diag(1 / extent_m))


_EMPTY = Mesh.create((), (), 0)


def merge(meshes: Iterable[Mesh]) -> Mesh:
    """Join meshes into one mesh."""
    parts = [_EMPTY, *meshes]
    starts = np.cumsum([0] + [len(part.vertices_m) for part in parts[:-1]], dtype=np.int32)
    first_faces = itertools.accumulate((len(part.faces) for part in parts), initial=0)
    return Mesh(
        np.concatenate([part.vertices_m for part in parts]),
        np.concatenate([part.faces + start for part, start in zip(parts, starts, strict=True)]),
        np.concatenate([part.material for part in parts]),
        np.concatenate([part.colour for part in parts]),
        tuple(
            replace(one, first_face=one.first_face + first)
            for part, first in zip(parts, first_faces, strict=False)
            for one in part.appearances
        ),
    )


def quads(corners_m: ArrayLike, material: Material, colour: Colour = None) -> Mesh:
    """Loose four-sided faces from (N, 4, 3) corners."""
    vertices = np.asarray(corners_m, np.float64).reshape(-1, 3)
    faces = np.arange(0, len(vertices), 4)[:, None] + np.array([0, 1, 2, 0, 2, 3])
    return Mesh.create(vertices, faces, material, colour)


def loft(rings_m: ArrayLike, material: ArrayLike, colour: Colour = None) -> Mesh:
    """A closed skin over (R, K, 3) convex rings.

    `material` is one value, or one for each of the (R - 1, K) panels; the two ends take the first.
    """
    rings = np.asarray(rings_m, np.float64)
    count, sides = rings.shape[:2]
    faces = _loft_faces(count, sides).copy()
    panels = np.empty((count - 1, sides), np.uint8)
    panels[:] = material
    materials = np.full(len(faces), panels[0, 0])
    materials[: 2 * panels.size] = panels.repeat(2)
    return Mesh.create(rings, faces, materials, colour)


@functools.cache
def _loft_faces(count: int, sides: int) -> np.ndarray:
    """Two faces for each panel, and then the two ends."""
    here = np.arange((count - 1) * sides).reshape(-1, sides)
    beside = np.roll(here, -1, axis=1)
    skin = np.stack([here, beside, beside + sides, here, beside + sides, here + sides], axis=-1)
    fan = np.arange(1, sides - 1)
    cap = np.column_stack([0 * fan, fan, fan + 1])
    return np.concatenate([skin.reshape(-1, 3), cap[:, ::-1], cap + (count - 1) * sides]).astype(
        np.int32
    )


def block(
    x_m: Sequence[float],
    y_m: Sequence[float],
    z_m: Sequence[float],
    material: Material,
    colour: Colour = None,
) -> Mesh:
    """An upright box between two limits on each axis."""
    outline = [(x_m[0], y_m[0]), (x_m[1], y_m[0]), (x_m[1], y_m[1]), (x_m[0], y_m[1])]
    return loft([[(x, y, z) for x, y in outline] for z in z_m], material, colour)


def rod(
    start_m: ArrayLike,
    end_m: ArrayLike,
    radius_m: float | Sequence[float],
    material: Material,
    colour: Colour = None,
    *,
    sides: int = 8,
) -> Mesh:
    """Build a solid of revolution between two points. Several radii are spaced evenly along it."""
    start, end = np.asarray(start_m, np.float64), np.asarray(end_m, np.float64)
    radii = np.array(radius_m if isinstance(radius_m, Sequence) else [radius_m, radius_m])
    span = end - start
    axis = (span / math.sqrt(span.dot(span))).tolist()
    u = _cross(axis, (0, 0, 1) if abs(axis[2]) < 0.9 else (1, 0, 0))
    u = u / math.sqrt(u.dot(u))
    cosines, sines = _unit_circle(sides)
    circle = cosines * u + sines * _cross(axis, u.tolist())
    centres = np.array([start, end]) if len(radii) == 2 else np.linspace(start, end, len(radii))
    return loft(centres[:, None] + radii[:, None, None] * circle, material, colour)


@functools.cache
def _unit_circle(sides: int) -> tuple[np.ndarray, np.ndarray]:
    angles = np.arange(sides)[:, None] * 2 * np.pi / sides
    return np.cos(angles), np.sin(angles)


def _cross(a: Sequence[float], b: Sequence[float]) -> np.ndarray:
    """`np.cross` takes twenty times as long for one pair of vectors."""
    return np.array(
        [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
    )
