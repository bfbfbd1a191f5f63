"""Samples the textures of users' meshes at the points that a camera sees."""

from typing import NamedTuple

import numpy as np

from polecast.scenarios.materials import IS_GLASS
from polecast.scenarios.mesh import Appearance, Mesh
from polecast.scenarios.mesh_files.textures import Texture, linear_from_srgb
from polecast.sensors.camera.looks import barycentric_maps
from polecast.sensors.camera.shading import ALBEDO, METALLIC, NORMAL, ROUGHNESS


class Samples(NamedTuple):
    """N points on a mesh, in its own frame, and their places in a table of surfaces."""

    packet: np.ndarray
    lane: np.ndarray
    face: np.ndarray
    point: np.ndarray  # (N, 3)
    width_m: np.ndarray  # of the patch of surface that each ray stands for


def has_textures(mesh: Mesh) -> bool:
    return any(
        one.surface.colour_texture or one.surface.metallic_roughness_texture
        for one in mesh.appearances
    )


def apply_appearances(
    table: np.ndarray, mesh: Mesh, scale_m: np.ndarray, samples: Samples, *, with_normals: bool
) -> None:
    """Multiply the textures into a table that has the faces' finishes.

    `with_normals` also writes smooth normals, for a mesh that is in the world frame.
    """
    order = np.argsort(samples.face, kind="stable")
    sorted_face = samples.face[order]
    for one in mesh.appearances:
        first, end = np.searchsorted(sorted_face, (one.faces.start, one.faces.stop))
        if end > first:
            part = Samples._make(column[order[first:end]] for column in samples)
            _apply(table, mesh, scale_m, one, part, with_normals)


def _apply(
    table: np.ndarray,
    mesh: Mesh,
    scale_m: np.ndarray,
    one: Appearance,
    samples: Samples,
    with_normals: bool,
) -> None:
    faces, which = np.unique(samples.face, return_inverse=True)
    corners, rows = mesh.vertices_m[mesh.faces[faces]], faces - one.first_face
    maps = barycentric_maps(corners)[which]
    weights = np.einsum("nki,ni->nk", maps[:, :, :3], samples.point) + maps[:, :, 3]
    edges_m = (corners[:, 1:] - corners[:, :1]) * scale_m
    area_m2 = np.linalg.norm(np.cross(edges_m[:, 0], edges_m[:, 1]), axis=1).clip(1e-20)
    is_opaque = ~IS_GLASS[mesh.material[samples.face], None]

    def sampled(texture: Texture) -> np.ndarray:
        uv = one.uv[texture.uv_set][rows]
        texels = texture.texel_xy(uv)
        per_m = np.sqrt(np.abs(np.linalg.det(texels[:, 1:] - texels[:, :1])) / area_m2)
        values = texture.filtered(
            np.einsum("nk,nki->ni", weights, uv[which]), per_m[which] * samples.width_m
        )
        return np.where(is_opaque, values, 1)

    def at(*table_rows: int) -> tuple[np.ndarray, list[int], np.ndarray]:
        return samples.packet[:, None], list(table_rows), samples.lane[:, None]

    if texture := one.surface.colour_texture:
        table[at(ALBEDO, ALBEDO + 1, ALBEDO + 2)] *= linear_from_srgb(sampled(texture))
    if texture := one.surface.metallic_roughness_texture:
        table[at(ROUGHNESS, METALLIC)] *= sampled(texture)
    if with_normals and one.normals is not None:
        flat = table[at(NORMAL, NORMAL + 1, NORMAL + 2)]
        normal = np.einsum("nk,nki->ni", weights, one.normals[rows][which])
        length = np.linalg.norm(normal, axis=1, keepdims=True)
        normal *= np.sign((normal * flat).sum(axis=1, keepdims=True)) / length.clip(1e-30)
        table[at(NORMAL, NORMAL + 1, NORMAL + 2)] = np.where(
            normal.any(axis=1)[:, None], normal, flat
        )
