"""One mesh from the parts of a file: holes are cut, faces are coloured, copies are placed."""

import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.names import normalise_name
from polecast.scenarios.materials import Material
from polecast.scenarios.mesh import Appearance, Mesh, merge
from polecast.scenarios.mesh_files.cutouts import Mask, Pieces, cut_by_corners, cut_by_texture
from polecast.scenarios.mesh_files.parts import (
    MAX_DETAILED_FACES,
    Part,
    check_faces,
    check_triangle_count,
    warn,
)
from polecast.scenarios.mesh_files.textures import Texture, linear_from_srgb, srgb_from_linear

MAX_CUTOUT_CELLS = 500_000  # for a whole file; a cell is about two triangles
# A blended texture is a hole below the first alpha. A blended face is glass below the second.
_HOLE_ALPHA, _GLASS_ALPHA = 0.1, 0.9
_GLASS_TRANSMISSION = 0.5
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


def assemble(path: Path, parts: list[Part], material: Material | None) -> Mesh:
    parts = [_checked(path, part) for part in parts if len(part.faces) and len(part.file_from_part)]
    if not parts:
        raise PolecastError(f"{path}: has no triangles. Export faces, not just points or lines.")
    count = sum(len(part.faces) * len(part.file_from_part) for part in parts)
    check_triangle_count(path, count)
    is_detailed = count <= MAX_DETAILED_FACES
    meshes, mask_of = [], functools.lru_cache(16)(Mask)  # many parts may share a material
    for part, max_cells in zip(parts, _cell_budgets(parts), strict=True):
        visible = _cut(path, part, max_cells, mask_of)
        if len(visible.faces):
            mesh = _placed(visible, _materials(path, visible, material), _colours(visible))
            if is_detailed and (one := _appearance(visible, mesh)):
                mesh = replace(mesh, appearances=(one,))
            meshes.append(mesh)
        else:
            warn(path, f"faces of the material '{part.surface.name}' are invisible and left out.")
    check_triangle_count(path, sum(len(mesh.faces) for mesh in meshes))
    mesh = meshes[0] if len(meshes) == 1 else merge(meshes)
    if not np.isfinite(mesh.vertices_m).all():
        raise PolecastError(f"{path}: a node's transform is not finite. Export it again.")
    if meshes and (mesh.vertices_m == mesh.vertices_m[0]).all():
        raise PolecastError(f"{path}: all its vertices are one point. Export it uncompressed.")
    return mesh


def _checked(path: Path, part: Part) -> Part:
    """The part without the textures for which it has no UVs."""
    check_faces(path, part.vertices, part.faces)
    surface = part.surface
    for name, texture in vars(part.surface).items():
        if isinstance(texture, Texture) and texture.uv_set not in part.uv:
            warn(
                path,
                f"faces of the material '{surface.name}' have no UV coordinates, so its texture "
                "is not used. Export them with UVs.",
            )
            surface = replace(surface, **{name: None})  # type: ignore[arg-type]
    return replace(part, surface=surface)


def _has_cutouts(part: Part) -> bool:
    texture = part.surface.alpha_texture
    return part.surface.alpha_mode != "OPAQUE" and texture is not None


def _areas(part: Part) -> np.ndarray:
    a, b, c = part.vertices[part.faces.T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2


def _cell_budgets(parts: list[Part]) -> list[int]:
    """The cells that one copy of each part may use: half are shared by area, and half equally."""
    is_cut = np.array([_has_cutouts(part) for part in parts])
    areas = np.zeros(len(parts))
    for k in np.flatnonzero(is_cut):
        areas[k] = _areas(parts[k]).sum() * np.square(parts[k].file_from_part[:, :3, :3]).sum()
    shares = (np.nan_to_num(areas / (areas.sum() or 1)) + is_cut / (is_cut.sum() or 1)) / 2
    copies = [len(part.file_from_part) for part in parts]
    return (MAX_CUTOUT_CELLS * shares / copies).astype(int).tolist()


def _cut(path: Path, part: Part, max_cells: int, mask_of: Callable[..., Mask]) -> Part:
    """The part without what its alpha makes invisible."""
    surface, corner_alpha = part.surface, part.corner_alpha
    is_mask = surface.alpha_mode == "MASK"
    if surface.alpha_mode == "OPAQUE" or (is_mask and surface.alpha_cutoff <= 0):
        return part
    peak = 1.0 if corner_alpha is None else float(corner_alpha.max())
    alpha = surface.alpha * peak
    if alpha <= 0 or (is_mask and alpha < surface.alpha_cutoff):
        return replace(part, faces=part.faces[:0])
    cutoff = surface.alpha_cutoff / alpha if is_mask else _HOLE_ALPHA
    pieces = Pieces(np.arange(len(part.faces)), np.empty(0, int), np.empty((0, 3, 3)))
    if texture := surface.alpha_texture:
        mask = mask_of(texture, cutoff)
        pieces = cut_by_texture(mask, part.uv[texture.uv_set], _areas(part), max_cells)
    if corner_alpha is not None and corner_alpha.min() < peak:
        # The product of two varying alphas is not linear, and each is cut as if it were alone.
        pieces = cut_by_corners(pieces, corner_alpha / peak - cutoff)
        pieces = replace(pieces, is_exact=texture is None)
    if not pieces.is_exact:
        warn(
            path,
            f"the holes in the material '{surface.name}' are approximate. "
            "Model them as geometry where their exact outline matters.",
        )

    def at_corners(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[pieces.whole], pieces.weights @ values[pieces.face]])

    added = (pieces.weights @ part.vertices[part.faces[pieces.face]]).reshape(-1, 3)
    added_faces = len(part.vertices) + np.arange(len(added)).reshape(-1, 3)
    source = np.append(pieces.whole, pieces.face)
    return replace(
        part,
        vertices=np.concatenate([part.vertices, added]),
        faces=np.concatenate([part.faces[pieces.whole], added_faces]),
        corner_normals=None if part.corner_normals is None else at_corners(part.corner_normals),
        uv={uv_set: at_corners(uv) for uv_set, uv in part.uv.items()},
        face_colour=None if part.face_colour is None else part.face_colour[source],
        corner_alpha=None if corner_alpha is None else at_corners(corner_alpha[..., None])[..., 0],
    )


def _at_middles(part: Part, texture: Texture | None) -> np.ndarray:
    if texture is None:
        return np.ones((1, 1))
    return texture.sample(part.uv[texture.uv_set].mean(axis=1))


def _colours(part: Part) -> np.ndarray | None:
    """8-bit sRGB for each face or for all, or None if the file gives no colour."""
    surface = part.surface
    factors = [factor for factor in (surface.colour, part.face_colour) if factor is not None]
    if not factors and surface.colour_texture is None:
        return None
    colour = _at_middles(part, surface.colour_texture)
    colour = linear_from_srgb(colour) if surface.is_linear else colour
    for factor in factors:
        colour = np.clip(colour * np.nan_to_num(factor), 0, 1)
    return np.round(255 * (srgb_from_linear(colour) if surface.is_linear else colour))


def _appearance(part: Part, mesh: Mesh) -> Appearance | None:
    """What a camera needs of all the part's copies, or None if the faces' colours say it all."""
    surface, linear = part.surface, part.file_from_part[:, :3, :3]
    if part.corner_normals is None and surface.colour_texture is None and surface.roughness is None:
        return None
    colour = linear_from_srgb(mesh.colour / np.float32(255))
    if surface.colour_texture:
        colour = np.ones((len(part.faces), 3))
        for factor in (one for one in (surface.colour, part.face_colour) if one is not None):
            colour = np.clip(colour * np.nan_to_num(factor), 0, 1)
        colour = np.tile(
            colour if surface.is_linear else linear_from_srgb(colour), (len(linear), 1)
        )
    is_mirrored = np.linalg.det(linear) < 0

    def copies(corners: np.ndarray) -> np.ndarray:
        corners = np.broadcast_to(corners, (len(linear), *corners.shape[-3:])).astype(np.float32)
        corners[is_mirrored] = corners[is_mirrored, :, ::-1]
        return corners.reshape(-1, *corners.shape[2:])

    normals = part.corner_normals
    if normals is not None:
        normals = copies(normals @ np.linalg.pinv(np.nan_to_num(linear))[:, None])
    uv = {uv_set: copies(corners) for uv_set, corners in part.uv.items()}
    return Appearance(0, surface, normals, uv, colour.astype(np.float32))


def _materials(path: Path, part: Part, material: Material | None) -> np.ndarray:
    surface, name = part.surface, normalise_name(part.surface.name)
    if material is None:
        material = next((m for word, m in _MATERIAL_WORDS.items() if word in name), None)
    if material is not None:
        return np.array([material])
    transmission = surface.transmission * _at_middles(part, surface.transmission_texture)[:, 0]
    is_glass = transmission >= _GLASS_TRANSMISSION
    if surface.alpha_mode == "BLEND":
        alpha = surface.alpha * _at_middles(part, surface.alpha_texture)[:, 0]
        if part.corner_alpha is not None:
            alpha = alpha * part.corner_alpha.mean(axis=1)
        is_glass = is_glass | (alpha < _GLASS_ALPHA)
    if is_glass.any():
        warn(path, f"see-through faces of the material '{surface.name}' behave as glass.")
    return np.where(is_glass, Material.GLASS, Material.PLAIN)


def _placed(part: Part, materials: np.ndarray, colours: np.ndarray | None) -> Mesh:
    """All copies of the part, without the vertices that no face uses."""
    is_used = np.zeros(len(part.vertices), bool)
    is_used[part.faces] = True
    faces = (np.cumsum(is_used, dtype=np.int32) - 1)[part.faces]
    one = Mesh.create(part.vertices[is_used], faces, materials, colours)
    linear, copies = part.file_from_part[:, :3, :3], len(part.file_from_part)
    vertices = one.vertices_m @ linear.transpose(0, 2, 1) + part.file_from_part[:, None, :3, 3]
    faces = faces + len(one.vertices_m) * np.arange(copies, dtype=np.int32)[:, None, None]
    is_mirrored = np.linalg.det(linear) < 0
    faces[is_mirrored] = faces[is_mirrored, :, ::-1]
    return Mesh(
        vertices.reshape(-1, 3),
        faces.reshape(-1, 3),
        np.tile(one.material, copies),
        np.tile(one.colour, (copies, 1)),
    )
