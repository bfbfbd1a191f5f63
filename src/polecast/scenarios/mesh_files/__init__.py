"""Users' glTF, OBJ, PLY and STL files, as meshes with z up."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh
from polecast.scenarios.mesh_files import gltf, gltf_file, obj, ply
from polecast.scenarios.mesh_files.assembly import assemble
from polecast.scenarios.mesh_files.parts import MAX_TRIANGLES, Part, check_triangle_count

_MAX_BYTES = 4 * 10**9
_Y_UP_FORMATS = (".gltf", ".glb")
# What a damaged file leads to: a missing field, a wrong type, or arrays that do not fit together.
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError)


def _check_size(path: Path) -> None:
    size = path.stat().st_size
    if size > _MAX_BYTES:
        raise PolecastError(
            f"{path}: a mesh may have {MAX_TRIANGLES:,} triangles and 4 GB. Decimate it."
        )
    if path.suffix.lower() == ".stl":
        with path.open("rb") as file:
            count = int.from_bytes(file.read(84)[80:], "little")
        if size >= 84 + 50 * count:  # in a text file, these bytes are no count
            check_triangle_count(path, count)


def _read_stl(path: Path) -> list[Part]:
    import trimesh

    try:
        solids = trimesh.load_scene(str(path), "stl", process=False).dump()
    except Exception as error:  # trimesh raises whatever the damage leads it to
        raise ValueError(error) from None
    return [Part(np.asarray(solid.vertices), np.asarray(solid.faces)) for solid in solids]


_READERS = {
    ".gltf": gltf.read,
    ".glb": gltf.read,
    ".obj": obj.read,
    ".ply": ply.read,
    ".stl": _read_stl,
}
_COMPANIONS = {
    ".gltf": gltf_file.companions,
    ".glb": gltf_file.companions,
    ".obj": obj.companions,
    ".ply": ply.companions,
}


def read_mesh(path: Path, up: str | None = None, material: Material | None = None) -> Mesh:
    """Every part of the file, placed by its node transforms. glTF is y-up unless told otherwise.

    A face's corners run counter-clockwise, seen from the side that the file calls its front.
    A file that is wholly transparent gives a mesh with no faces.
    """
    suffix = path.suffix.lower()
    if suffix not in _READERS:
        raise PolecastError(f"{path}: not a mesh format. Export it as {', '.join(_READERS)}.")
    _check_size(path)
    try:
        with np.errstate(all="ignore"):  # NaN and infinite vertices are refused by name
            mesh = assemble(path, _READERS[suffix](path), material)
    except _DAMAGE as error:
        reason = f"the field {error} is missing" if isinstance(error, KeyError) else error
        raise PolecastError(f"{path}: not a readable mesh ({reason}). Export it again.") from None
    if up == "y" or (up is None and suffix in _Y_UP_FORMATS):
        x, y, z = mesh.vertices_m.T
        turn = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])
        appearances = tuple(one.transformed(turn) for one in mesh.appearances)
        return replace(mesh, vertices_m=np.column_stack([x, -z, y]), appearances=appearances)
    return mesh


def companions(path: Path) -> list[Path]:
    """The buffers, materials and textures that a mesh file names, and that exist."""
    find = _COMPANIONS.get(path.suffix.lower())
    if path.suffix.lower() in _READERS:
        _check_size(path)  # before a caller hashes or copies the file
    if find is None:
        return []
    try:
        return list(dict.fromkeys(filter(None, find(path))))
    except _DAMAGE:  # `read_mesh` reports it
        return []
