"""A scenario's shapes: the built-in ones and the user's meshes."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.scenarios.mesh import Mesh
from polecast.scenarios.mesh_files import read_mesh
from polecast.scenarios.schema import Scenario, UserShape
from polecast.scenarios.shapes.catalogue import (
    COMBINATIONS,
    DEFAULT_MIX,
    RESERVED_NAMES,
    SHAPES,
    Shape,
)
from polecast.scenarios.shapes.variants import built_in_unit_mesh, shape_name

_YAW_TO_FACE_X_RAD = {"x": 0.0, "y": -np.pi / 2, "-x": np.pi, "-y": np.pi / 2}
_USER_SIZE_SPREAD = 0.05


class ShapeLibrary:
    """Looks shapes up by a built-in name, a name under `shapes`, or a mesh file's path."""

    def __init__(self, scenario: Scenario) -> None:
        self._named = scenario.shapes
        self._shapes = {name: shape for name, shape in SHAPES.items() if name not in self._named}
        self.names = [*self._shapes, *scenario.shapes, *scenario.shape_files()]

    def __getitem__(self, name: str) -> Shape:
        if name not in self._shapes:
            self._shapes[name] = _load(self._named.get(name) or UserShape(path=Path(name)))
        return self._shapes[name]

    def default_mix(self, given: Mapping[str, float]) -> dict[str, float]:
        """Return the default mix with the `given` weights in place of its own.

        A stored scenario takes a class out by giving its reserved names a weight of 0, so the
        class's other shapes go with them. A user's mesh comes only where it is asked for.
        """

        def group(name: str) -> tuple[str, bool]:
            return SHAPES[name].class_name, name in COMBINATIONS

        kept = {group(k) for k in DEFAULT_MIX if k in RESERVED_NAMES and given.get(k, 1) > 0}
        names = [name for name in DEFAULT_MIX if name not in self._named and group(name) in kept]
        return {**{name: DEFAULT_MIX[name] for name in names}, **given}

    def is_built_in(self, name: str) -> bool:
        """Return whether this is the name of a built-in shape, or of a variant of one."""
        plain = shape_name(name)
        return plain in SHAPES and name not in self._named and plain not in self._named

    def unit_mesh(self, name: str) -> Mesh:
        """The shape or variant in the unit cube, ready to be scaled to any actor's size."""
        if self.is_built_in(name):
            return built_in_unit_mesh(name)
        return self[name if name in self._named else shape_name(name)].build().in_unit_cube()


def _load(spec: UserShape) -> Shape:
    mesh = read_mesh(spec.path, spec.up).placed(yaw_rad=_YAW_TO_FACE_X_RAD[spec.forward])
    if not len(mesh.faces):
        raise PolecastError(f"{spec.path}: all its faces are transparent. Make them opaque.")
    if mesh.extent_m().min() < 1e-9:
        raise PolecastError(
            f"{spec.path}: the mesh is flat. A shape needs length, width and height."
        )
    size_m = np.array(spec.size_m or mesh.extent_m())
    smallest, largest = (tuple(size_m * (1 + sign * _USER_SIZE_SPREAD)) for sign in (-1, 1))
    return Shape(spec.class_name, lambda: mesh, smallest, largest)
