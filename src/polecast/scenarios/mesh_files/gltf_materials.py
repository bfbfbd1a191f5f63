"""glTF 2.0 materials, as far as they decide how a face looks and what passes through it."""

from typing import Any

import numpy as np

from polecast.scenarios.mesh_files.gltf_file import GltfFile
from polecast.scenarios.mesh_files.parts import FaceMaterial, warn_of_texture
from polecast.scenarios.mesh_files.textures import CLAMP, MIRROR, REPEAT, Texture


def read_surface(file: GltfFile, index: int | None) -> FaceMaterial:
    if index is None:
        return FaceMaterial(is_linear=True)
    material = file.item("materials", index)
    extensions = material.get("extensions", {})
    if (model := extensions.get("KHR_materials_pbrSpecularGlossiness")) is not None:
        factor, texture = model.get("diffuseFactor"), model.get("diffuseTexture")
        metallic, roughness, both = 0, 1 - model.get("glossinessFactor", 1), None
    else:
        model = material.get("pbrMetallicRoughness", {})
        factor, texture = model.get("baseColorFactor"), model.get("baseColorTexture")
        metallic, roughness = model.get("metallicFactor", 1), model.get("roughnessFactor", 1)
        both = model.get("metallicRoughnessTexture")
    rgba = np.array([1, 1, 1, 1] if factor is None else factor, float)
    mode = material.get("alphaMode", "OPAQUE")
    if rgba.shape not in ((3,), (4,)) or mode not in ("OPAQUE", "MASK", "BLEND"):
        raise ValueError(f"materials[{index}] has a wrong colour factor or alphaMode")
    transmission = extensions.get("KHR_materials_transmission", {})
    return FaceMaterial(
        name=str(material.get("name") or f"materials[{index}]"),
        colour=rgba[:3],
        colour_texture=_texture(file, texture, slice(3)),
        is_linear=True,
        alpha=float(rgba[3:].prod()),
        alpha_texture=_texture(file, texture, slice(3, 4)),
        alpha_mode=mode,
        alpha_cutoff=float(material.get("alphaCutoff", 0.5)),
        transmission=float(transmission.get("transmissionFactor", 0)),
        transmission_texture=_texture(file, transmission.get("transmissionTexture"), slice(1)),
        metallic=float(np.clip(metallic, 0, 1)),
        roughness=float(np.clip(roughness, 0, 1)),
        metallic_roughness_texture=_texture(file, both, slice(1, 3)),
    )


def _texture(file: GltfFile, use: dict[str, Any] | None, channels: slice) -> Texture | None:
    if use is None:
        return None
    texture = file.item("textures", use["index"])
    source = texture.get("extensions", {}).get("EXT_texture_webp", texture).get("source")
    if source is None:
        warn_of_texture(
            file.path, " ".join([f"textures[{use['index']}]", *texture.get("extensions", ())])
        )
    if source is None or (pixels := file.image(source)) is None:
        return None
    sampler = file.item("samplers", texture["sampler"]) if "sampler" in texture else {}
    wrap = (sampler.get("wrapS", REPEAT), sampler.get("wrapT", REPEAT))
    if not set(wrap) <= {REPEAT, CLAMP, MIRROR}:
        raise ValueError(f"samplers[{texture['sampler']}] has an unknown wrap mode")
    transform = use.get("extensions", {}).get("KHR_texture_transform", {})
    cos, sin = np.cos(transform.get("rotation", 0)), np.sin(transform.get("rotation", 0))
    image_from_uv = np.eye(3)
    image_from_uv[:2, :2] = np.array([[cos, sin], [-sin, cos]]) * transform.get("scale", 1)
    image_from_uv[:2, 2] = transform.get("offset", 0)
    uv_set = transform.get("texCoord", use.get("texCoord", 0))
    return Texture(pixels[..., channels], image_from_uv, wrap, uv_set)
