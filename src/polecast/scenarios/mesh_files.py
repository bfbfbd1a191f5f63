"""Users' glTF, OBJ, PLY and STL files, as meshes with z up."""

import codecs
import io
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.names import fold
from polecast.core.text import read_text
from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Mesh, merge

MAX_TRIANGLES = 50_000_000
_MOST_BYTES, _HEAD_BYTES = 4 * 10**9, 2**20
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_Y_UP_FORMATS = (".gltf", ".glb")
_FORMATS = (*_Y_UP_FORMATS, ".obj", ".ply", ".stl")
_COMPRESSED = re.compile(rb'"extensionsRequired"[^\]]*(draco_mesh|meshopt)_compression')
_NAMED_FILES = {
    ".gltf": rb'"uri"\s*:\s*"(?!data:)([^"]{1,250})"',
    ".obj": rb"mtllib[ \t]+(.{1,250})",
    ".mtl": rb"map_Kd[ \t]+(.{1,250})",
}
# Words in a file's material names that say more than the colour does.
_MATERIAL_WORDS = {
    "glass": Material.GLASS,
    "window": Material.GLASS,
    "retro": Material.RETRO,
    "numberplate": Material.RETRO,
    "licenseplate": Material.RETRO,
    "asphalt": Material.ASPHALT,
    "foliage": Material.FOLIAGE,
    "leaves": Material.FOLIAGE,
    "rubber": Material.RUBBER,
    "tyre": Material.RUBBER,
}


def read_mesh(path: Path, up: str | None = None, material: Material | None = None) -> Mesh:
    """Every part of the file, placed by its node transforms. glTF is y-up unless told otherwise."""
    import trimesh

    suffix = path.suffix.lower()
    if suffix not in _FORMATS:
        raise PolecastError(f"{path}: not a mesh format. Export it as {', '.join(_FORMATS)}.")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    claimed = re.search(rb"element face (\d{1,18})", head[:4096])
    if suffix in _Y_UP_FORMATS and _COMPRESSED.search(head):
        raise PolecastError(f"{path}: its meshes are compressed. Export it without compression.")
    if path.stat().st_size > _MOST_BYTES or (claimed and int(claimed[1]) > MAX_TRIANGLES):
        raise PolecastError(
            f"{path}: a mesh may have {MAX_TRIANGLES:,} triangles and 4 GB. Decimate it."
        )
    try:
        source: Any = str(path)
        if suffix == ".obj" and head.startswith(_BYTE_ORDER_MARKS):  # trimesh would lose a line
            source = io.BytesIO(read_text(path).encode())
        resolver = trimesh.resolvers.FilePathResolver(str(path))
        parts = trimesh.load_scene(source, suffix[1:], resolver, process=False).dump()
        mesh = merge(_convert(p, material) for p in parts if len(getattr(p, "faces", ())))
    except Exception as error:  # trimesh's parsers raise whatever the damage leads them to
        raise PolecastError(f"{path}: not a readable mesh ({error}). Export it again.") from None
    if not len(mesh.faces):
        raise PolecastError(f"{path}: has no triangles. Export faces, not just points or lines.")
    if len(mesh.faces) > MAX_TRIANGLES:
        raise PolecastError(f"{path}: has over {MAX_TRIANGLES:,} triangles. Decimate it.")
    used, faces = np.unique(mesh.faces, return_inverse=True)
    if (
        used[0] < 0
        or used[-1] >= len(mesh.vertices_m)
        or not np.isfinite(mesh.vertices_m[used]).all()
    ):
        raise PolecastError(f"{path}: a face uses a missing or NaN vertex. Export it again.")
    if not np.ptp(mesh.vertices_m[used], axis=0).any():
        raise PolecastError(f"{path}: all its vertices are one point. Export it uncompressed.")
    x, y, z = mesh.vertices_m[used].T
    y_up = up == "y" or (up is None and suffix in _Y_UP_FORMATS)
    vertices = np.column_stack([x, -z, y] if y_up else [x, y, z])
    return Mesh.create(vertices, faces, mesh.material, mesh.colour)


def companions(path: Path) -> list[Path]:
    """The buffers, materials and textures that a mesh file names."""
    suffix = path.suffix.lower()
    if suffix not in _NAMED_FILES:
        return []
    with path.open("rb") as file:
        names = re.findall(_NAMED_FILES[suffix], file.read(_HEAD_BYTES if suffix == ".obj" else -1))
    paths = [path.parent / unquote(name.strip()) for name in dict.fromkeys(names)]
    paths = [one for one in paths if one.is_file()]
    materials = [one for one in paths if suffix == ".obj" and one.suffix.lower() == ".mtl"]
    return paths + [texture for one in materials for texture in companions(one)]


def _convert(part: Any, material: Material | None) -> Mesh:
    visual = part.visual
    colour = None
    if visual.kind == "texture":
        colour = _textured_colour(part)
        name = fold(getattr(visual.material, "name", None) or "")
        if material is None:
            material = next((m for word, m in _MATERIAL_WORDS.items() if word in name), None)
    elif visual.kind is not None:
        colour = visual.face_colors[:, :3]
    return Mesh.create(part.vertices, part.faces, material or Material.PLAIN, colour)


def _textured_colour(part: Any) -> np.ndarray:
    """The texture at each face's middle, or the material's own colour."""
    material, uv = part.visual.material, part.visual.uv
    has_image = getattr(material, "baseColorTexture", None) or getattr(material, "image", None)
    if has_image and uv is not None:
        return np.asarray(material.to_color(uv[part.faces].mean(axis=1)))[..., :3]
    return np.asarray(material.main_color)[:3]
