"""The default scene of a glTF 2.0 file, in the pose that its nodes and morph weights give it."""

import functools
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.scenarios.mesh_files.gltf_file import GltfFile
from polecast.scenarios.mesh_files.gltf_materials import read_surface
from polecast.scenarios.mesh_files.parts import (
    MAX_DETAILED_FACES,
    FaceMaterial,
    Part,
    check_faces,
    check_triangle_count,
    warn,
)
from polecast.scenarios.mesh_files.textures import Texture

_TRIANGLES, _STRIP, _FAN = 4, 5, 6
_COMPRESSION = {"KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_meshopt_compression"}
_READ = {
    "EXT_mesh_gpu_instancing",
    "EXT_texture_webp",
    "KHR_materials_pbrSpecularGlossiness",
    "KHR_materials_transmission",
    "KHR_mesh_quantization",
    "KHR_node_visibility",
    "KHR_texture_transform",
}
# Custom shaders change no geometry, so a file that requires them is read with a warning.
_SHADERS = {"KHR_technique_webgl", "KHR_techniques_webgl"}
_SHADING = (
    "anisotropy clearcoat diffuse_transmission dispersion emissive_strength ior iridescence "
    "sheen specular unlit variants volume"
)
# These change no geometry and no base colour. A texture that cannot be decoded gets a warning.
_HARMLESS = {
    *(f"KHR_materials_{name}" for name in _SHADING.split()),
    "EXT_lights_image_based",
    "EXT_texture_avif",
    "KHR_animation_pointer",
    "KHR_lights_punctual",
    "KHR_texture_basisu",
    "KHR_xmp",
    "KHR_xmp_json_ld",
    "MSFT_texture_dds",
}


def read(path: Path) -> list[Part]:
    file = GltfFile(path)
    _check_features(file)
    file_from_node, visible = _walk(file)
    # Nodes that show a mesh in the same shape share one reading of it.
    placements = defaultdict(list)
    for index in visible:
        node = file.item("nodes", index)
        if "mesh" in node:
            weights = node.get("weights", file.item("meshes", node["mesh"]).get("weights", ()))
            key = (node["mesh"], tuple(weights), node.get("skin"))
            placements[key].append(file_from_node[index] @ _instances(file, node))
    parts, count, surface_of = [], 0, functools.cache(functools.partial(read_surface, file))
    for (mesh, weights, skin), matrices in placements.items():
        copies = np.concatenate(matrices)
        copies = copies[copies[:, :3, :3].any(axis=(1, 2))]  # a scale of zero hides a node
        for primitive in file.item("meshes", mesh)["primitives"]:
            if part := _primitive(file, primitive, weights, surface_of(primitive.get("material"))):
                if skin is not None and "JOINTS_0" in primitive["attributes"]:
                    joints = _joint_matrices(file, skin, file_from_node)
                    part = _skinned(file, part, primitive["attributes"], joints)
                else:
                    part = replace(part, file_from_part=copies)
                parts.append(part)
                count += len(part.faces) * len(part.file_from_part)
                check_triangle_count(path, count)
    return parts


def _check_features(file: GltfFile) -> None:
    path, document = file.path, file.document
    required = set(document.get("extensionsRequired", ()))
    if compression := ", ".join(sorted(required & _COMPRESSION)):
        raise PolecastError(
            f"{path}: its meshes are compressed ({compression}). Export it without compression."
        )
    if unknown := ", ".join(sorted(required - _READ - _HARMLESS - _SHADERS)):
        raise PolecastError(f"{path}: requires {unknown}, which is not read. Export it without.")
    version = str(document.get("asset", {}).get("version", "2.0"))
    if version.partition(".")[0] != "2":
        raise ValueError(f"it is glTF {version}, and only glTF 2 is read")
    used = required | set(document.get("extensionsUsed", ()))
    if unknown := ", ".join(sorted(used - _READ - _HARMLESS - _COMPRESSION)):
        warn(path, f"these extensions are not read: {unknown}.")
    if document.get("animations"):
        warn(path, "its animations are not played. The mesh stands in its default pose.")


def _walk(file: GltfFile) -> tuple[dict[int, np.ndarray], list[int]]:
    """Every node's transform, and the nodes that the default scene shows."""
    nodes, scenes = file.document.get("nodes", []), file.document.get("scenes", [])
    children = {child for node in nodes for child in node.get("children", ())}
    shown = roots = [index for index in range(len(nodes)) if index not in children]
    if scenes:
        shown = file.item("scenes", file.document.get("scene", 0)).get("nodes", [])
    if len(scenes) > 1:
        chosen = file.document.get("scene", 0)
        warn(file.path, f"of its {len(scenes)} scenes, only scenes[{chosen}] is read.")
    # Joints may lie outside the scene, so the other roots are walked too.
    stack = [(root, np.eye(4), False) for root in set(roots) - set(shown)]
    stack += [(root, np.eye(4), True) for root in reversed(shown)]
    file_from_node, visible = {}, []
    while stack:
        index, file_from_parent, is_visible = stack.pop()
        node = file.item("nodes", index)
        if index in file_from_node:
            if not is_visible:
                continue
            raise ValueError(f"nodes[{index}] has two parents, or is its own ancestor")
        if "matrix" in node:
            parent_from_node = np.array(node["matrix"], float).reshape(4, 4).T
        else:
            parent_from_node = _matrices(node)[0]
        matrix = file_from_node[index] = file_from_parent @ parent_from_node
        visibility = node.get("extensions", {}).get("KHR_node_visibility", {})
        if is_visible := is_visible and visibility.get("visible", True):
            visible.append(index)
        stack += [(child, matrix, is_visible) for child in reversed(node.get("children", ()))]
    return file_from_node, visible


def _matrices(fields: dict[str, Any]) -> np.ndarray:
    """(N, 4, 4) from the `translation`, `rotation` and `scale` of one node or of N instances."""
    from scipy.spatial.transform import Rotation

    translation = np.array(fields.get("translation", (0, 0, 0)), float).reshape(-1, 3)
    linear = np.eye(3) * np.array(fields.get("scale", (1, 1, 1)), float).reshape(-1, 1, 3)
    if "rotation" in fields:
        linear = Rotation.from_quat(np.array(fields["rotation"], float)).as_matrix() @ linear
    matrices = np.tile(np.eye(4), (max(len(translation), len(linear)), 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = linear, translation
    return matrices


def _instances(file: GltfFile, node: dict[str, Any]) -> np.ndarray:
    instancing = node.get("extensions", {}).get("EXT_mesh_gpu_instancing")
    if not instancing:
        return np.eye(4)[None]
    attributes = instancing["attributes"].items()
    return _matrices({name.lower(): file.accessor(index) for name, index in attributes})


def _primitive(
    file: GltfFile, primitive: dict[str, Any], weights: tuple, surface: FaceMaterial
) -> Part | None:
    attributes, mode = primitive["attributes"], primitive.get("mode", _TRIANGLES)
    if mode not in range(_FAN + 1):
        raise ValueError(f"a primitive has the unknown mode {mode}")
    if mode < _TRIANGLES or "POSITION" not in attributes:
        warn(file.path, "its points and lines have no surface and are left out.")
        return None
    is_stored = {"bufferView", "sparse"} & file.item("accessors", attributes["POSITION"]).keys()
    if not is_stored and _COMPRESSION & primitive.get("extensions", {}).keys():
        raise PolecastError(
            f"{file.path}: its meshes are compressed. Export it without compression."
        )

    def morphed(name: str) -> np.ndarray:
        values = file.accessor(attributes[name]).astype(float)
        for weight, target in zip(weights, primitive.get("targets", ()), strict=False):
            if weight and name in target:
                change = file.accessor(target[name])
                values[:, : change.shape[1]] += float(weight) * change
        return values

    vertices = morphed("POSITION")
    has_indices = "indices" in primitive
    indices = file.accessor(primitive["indices"]) if has_indices else np.arange(len(vertices))
    if vertices.shape[1] != 3 or indices.dtype.kind == "f":
        raise ValueError("a primitive's POSITION or indices have the wrong type")
    faces = _faces(indices.ravel(), mode)
    check_faces(file.path, vertices, faces)
    uv_sets = {one.uv_set for one in vars(surface).values() if isinstance(one, Texture)}
    uv = {k: morphed(f"TEXCOORD_{k}")[faces] for k in uv_sets if f"TEXCOORD_{k}" in attributes}
    part = Part(vertices, faces, surface, uv)
    if "NORMAL" in attributes and len(faces) <= MAX_DETAILED_FACES:
        normals = np.nan_to_num(morphed("NORMAL"))[:, :3].astype(np.float32)
        part = replace(part, corner_normals=normals[faces].reshape(-1, 3, 3))
    if "COLOR_0" not in attributes:
        return part
    rgba = morphed("COLOR_0").astype(np.float32)
    component = file.item("accessors", attributes["COLOR_0"])["componentType"]
    if component in (5121, 5123) and rgba.max(initial=0) > 1:  # `normalized` was left out
        rgba /= 255 if component == 5121 else 65535
    colour = np.mean([rgba[corner, :3] for corner in faces.T], axis=0)
    alpha = rgba[faces, 3] if rgba.shape[1] > 3 else None
    return replace(part, face_colour=colour, corner_alpha=alpha)


def _faces(indices: np.ndarray, mode: int) -> np.ndarray:
    if mode == _TRIANGLES:
        if len(indices) % 3:
            raise ValueError(f"a primitive's {len(indices)} indices do not make whole triangles")
        return indices.reshape(-1, 3)
    k = np.arange(max(len(indices) - 2, 0))
    corners = (k, k + 1 + k % 2, k + 2 - k % 2) if mode == _STRIP else (k + 1, k + 2, 0 * k)
    faces = indices[np.column_stack(corners)]
    return faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]  # repeats only join strips


def _joint_matrices(
    file: GltfFile, index: int, file_from_node: dict[int, np.ndarray]
) -> np.ndarray:
    skin = file.item("skins", index)
    if not set(skin["joints"]) <= file_from_node.keys():
        raise ValueError(f"skins[{index}] has a joint that does not exist")
    matrices = np.array([file_from_node[joint] for joint in skin["joints"]])
    if "inverseBindMatrices" not in skin:
        return matrices
    joint_from_mesh = file.accessor(skin["inverseBindMatrices"]).reshape(-1, 4, 4)
    return matrices @ joint_from_mesh[: len(matrices)].transpose(0, 2, 1)


def _skinned(file: GltfFile, part: Part, attributes: dict[str, int], joints: np.ndarray) -> Part:
    """Linear blend skinning. The joints alone place the part, and its node's transform does not."""
    blend = np.zeros((len(part.vertices), 4, 4))
    for name in attributes:
        if name.startswith("JOINTS_"):
            weights = file.accessor(attributes[name.replace("JOINTS", "WEIGHTS")])
            for joint, weight in zip(file.accessor(attributes[name]).T, weights.T, strict=True):
                blend += weight[:, None, None] * joints[np.where(weight > 0, joint, 0)]
    blend /= blend[:, 3:, 3:]  # the sum of a vertex's weights
    vertices = np.einsum("vij,vj->vi", blend[:, :3, :3], part.vertices) + blend[:, :3, 3]
    is_mirrored = (np.linalg.det(blend) < 0)[part.faces[:, 0]]

    def wound(corners: np.ndarray) -> np.ndarray:
        corners = corners.copy()
        corners[is_mirrored] = corners[is_mirrored, ::-1]
        return corners

    normals = part.corner_normals
    if normals is not None:
        inverse = np.linalg.pinv(np.nan_to_num(blend[:, :3, :3]))
        normals = wound(np.einsum("fci,fcij->fcj", normals, inverse[part.faces]))
    return replace(
        part,
        corner_normals=normals,
        vertices=vertices,
        faces=wound(part.faces),
        uv={uv_set: wound(uv) for uv_set, uv in part.uv.items()},
        corner_alpha=None if part.corner_alpha is None else wound(part.corner_alpha),
    )
