"""Wavefront MTL material libraries."""

import functools
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_text
from polecast.scenarios.mesh_files.parts import FaceMaterial, find_file, warn, warn_of_texture
from polecast.scenarios.mesh_files.textures import CLAMP, FLIP_V, REPEAT, Texture, read_image

_DEFAULT_KD = "0.4"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MAP_OPTION = re.compile(
    rf"-(o|s|t|mm)((?:\s+{_NUMBER}(?=\s)){{1,3}})\s+"
    r"|-(blendu|blendv|bm|boost|cc|clamp|colorspace|imfchan|texres|type)\s+(\S+)\s+"
)


class Library:
    """The materials of all the MTL files that an OBJ file names. The first definition counts."""

    def __init__(self, paths: list[Path]) -> None:
        self._materials: dict[str, tuple[Path, dict[str, str]]] = {}
        self._read_image = functools.cache(read_image)
        for path in paths:
            fields: dict[str, str] = {}
            for line in read_text(path).replace("\\\n", " ").split("\n"):
                keyword, value = [*line.strip().split(None, 1), "", ""][:2]
                if keyword.lower() == "newmtl":
                    fields = {}
                    self._materials.setdefault(material_name(value), (path, fields))
                elif value := re.sub(r"(^|\s+)#(\s.*|[^.]*)$", "", value):
                    fields[keyword.lower()] = value

    def textures(self) -> list[Path | None]:
        return [
            find_file(path.parent, _map_options(fields[keyword])[1])
            for path, fields in self._materials.values()
            for keyword in ("map_kd", "map_d")
            if keyword in fields
        ]

    def surface(self, name: str) -> FaceMaterial | None:
        if name not in self._materials:
            return None
        path, fields = self._materials[name]
        try:
            return _surface(path, name, fields, self._read_image)
        except (ValueError, IndexError) as error:
            raise PolecastError(
                f"{path}: the material '{name}' has a wrong value ({error}). Export it again."
            ) from None


def material_name(text: str) -> str:
    return " ".join(re.sub(r"\s#(\s.*)?$", "", text).split())


def _surface(path: Path, name: str, fields: dict[str, str], read: Callable) -> FaceMaterial:
    colour_texture = _texture(path, fields.get("map_kd"), read, is_alpha=False)
    alpha_texture = _texture(path, fields.get("map_d"), read, is_alpha=True)
    if "map_d" not in fields:
        image_name = _map_options(fields.get("map_kd", ""))[1]
        image = read(find_file(path.parent, image_name)) if colour_texture else None
        if "map_tr" in fields or (image is not None and image[..., 3].min() < 128):
            warn(path, f"the material '{name}' is solid, as only map_d cuts holes. Add a map_d.")
    kd = fields.get("kd", "").split()
    if kd and kd[0] in ("spectral", "xyz"):
        warn(path, f"'Kd {kd[0]}' of the material '{name}' is not read. Give Kd as r g b.")
        kd = []
    colour = np.broadcast_to(np.array(kd[:3] or [_DEFAULT_KD], float), 3)
    # Some exporters write a black Kd where a texture takes its place.
    is_replaced = colour_texture is not None and not (kd and colour.any())
    if "d" in fields:
        alpha = float(fields["d"].split()[-1])
        if "-halo" in fields["d"]:
            warn(path, f"'d -halo' of the material '{name}' is read as a plain d.")
    else:
        alpha = 1 - float(fields.get("tr", "0").split()[0])
    return FaceMaterial(
        name=name,
        colour=np.ones(3) if is_replaced else colour,
        colour_texture=colour_texture,
        alpha=alpha,
        alpha_texture=alpha_texture,
        alpha_mode="BLEND" if alpha < 1 or alpha_texture else "OPAQUE",
    )


def _map_options(statement: str) -> tuple[dict[str, list[str]], str]:
    """A texture statement's options, and its file's name."""
    options = {}
    while match := _MAP_OPTION.match(statement):
        options[match[1] or match[3]] = (match[2] or match[4]).split()
        statement = statement[match.end() :]
    return options, statement


def _texture(path: Path, statement: str | None, read: Callable, is_alpha: bool) -> Texture | None:
    if statement is None:
        return None
    options, name = _map_options(statement)
    if (rgba := read(find_file(path.parent, name))) is None:
        warn_of_texture(path, name)
        return None
    pixels = rgba[..., :3]
    if is_alpha:
        channel = options.get("imfchan", ["m" if rgba[..., 3].min() < 255 else "l"])[0]
        if channel in ("r", "g", "b", "m"):
            pixels = rgba[..., ["rgbm".index(channel)]]
        else:
            pixels = (pixels @ np.array([[0.299], [0.587], [0.114]], np.float32)).round()
    if "mm" in options:
        base, gain = map(float, [*options["mm"], "1"][:2])
        pixels = np.clip(255 * base + gain * pixels.astype(np.float32), 0, 255).round()
    if any(map(float, options.get("t", ()))):
        warn(path, f"the turbulence (-t) of the texture '{name}' is not applied.")
    scale_u, scale_v = map(float, [*options.get("s", ()), "1", "1"][:2])
    offset_u, offset_v = map(float, [*options.get("o", ()), "0", "0"][:2])
    transform = np.array([[scale_u, 0, offset_u], [0, scale_v, offset_v], [0, 0, 1]])
    wrap = CLAMP if options.get("clamp") == ["on"] else REPEAT
    return Texture(pixels.astype(np.uint8, copy=False), FLIP_V @ transform, (wrap, wrap))
