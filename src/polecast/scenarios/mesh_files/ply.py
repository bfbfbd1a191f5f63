"""PLY meshes, as text or binary, whose faces may each have any number of corners."""

import itertools
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

from polecast.core.errors import PolecastError
from polecast.scenarios.mesh_files.parts import (
    UNTEXTURED,
    FaceMaterial,
    Part,
    check_triangle_count,
    find_file,
    mean_colour,
    warn,
    warn_of_texture,
)
from polecast.scenarios.mesh_files.polygons import triangulate
from polecast.scenarios.mesh_files.textures import FLIP_V, Texture, read_image

_C_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES = {**_C_TYPES, "float": "f4", "double": "f8"}
_TYPES |= {
    f"{kind}{8 * n}": f"{kind[0]}{n}" for kind in ("int", "uint", "float") for n in (1, 2, 4, 8)
}
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_COLOUR_NAMES = [("red", "green", "blue"), ("diffuse_red", "diffuse_green", "diffuse_blue"), "rgb"]
_UV_NAMES = [("texture_u", "texture_v"), "uv", "st"]


@dataclass
class _Element:
    count: int
    types: dict[str, str] = field(default_factory=dict)
    size_types: dict[str, str] = field(default_factory=dict)  # of the properties that are lists
    values: dict[str, np.ndarray] = field(default_factory=dict)  # a property's lists are joined
    sizes: dict[str, np.ndarray] = field(default_factory=dict)

    def table(self, choices: list) -> np.ndarray | None:
        """The columns of the first choice of names that the element has."""
        names = next((names for names in choices if set(names) <= self.values.keys()), None)
        return np.column_stack([self.values[name] for name in names]) if names else None

    def colour(self) -> np.ndarray | None:
        if (rgb := self.table(_COLOUR_NAMES)) is None:
            return None
        if rgb.dtype.kind == "f":
            return rgb / (255 if rgb.max(initial=0) > 2 else 1)
        return rgb / np.float32(65535 if rgb.max(initial=0) > 255 else 255)


def read(path: Path) -> list[Part]:
    elements, texture_names = _load(path)
    if "face" not in elements or not elements["face"].count:
        return []
    vertex, face = elements["vertex"], elements["face"]
    lists = [name for name in ("vertex_indices", "vertex_index", *face.sizes) if name in face.sizes]
    if (vertices := vertex.table(["xyz"])) is None or not lists:
        raise ValueError("it has no x, y and z, or no vertex_indices")
    vertices, indices = vertices.astype(float), face.values[lists[0]].astype(np.int64)
    corners, polygon = triangulate(path, vertices, indices, face.sizes[lists[0]])
    faces = indices[corners]

    if (colour := vertex.colour()) is not None:
        colour = mean_colour(colour, faces)
    elif (colour := face.colour()) is not None:
        colour = colour[polygon]
    if "texcoord" in face.sizes and face.sizes["texcoord"].any():
        is_full = face.sizes["texcoord"] == 2 * face.sizes[lists[0]]
        uv = np.zeros((len(indices), 2))
        given = face.values["texcoord"][is_full.repeat(face.sizes["texcoord"])]
        uv[is_full.repeat(face.sizes[lists[0]])] = given.reshape(-1, 2)
        uv_sets = {0: uv[corners]}
    else:
        vertex_uv = vertex.table(_UV_NAMES)
        uv_sets = {} if vertex_uv is None else {0: vertex_uv[faces]}
    plain = FaceMaterial(colour=UNTEXTURED if uv_sets and colour is None else None)
    if not texture_names:
        return [Part(vertices, faces, plain, face_colour=colour)]

    parts = []
    numbers = face.values.get("texnumber", np.zeros(face.count, int))[polygon]
    for number in np.unique(numbers).tolist():
        chosen = numbers == number
        surface, face_colour = plain, None if colour is None else colour[chosen]
        if 0 <= number < len(texture_names):
            name = texture_names[number]
            if (rgba := read_image(find_file(path.parent, name))) is None:
                warn_of_texture(path, name)
            else:
                surface = FaceMaterial(
                    f"texture {number}", colour_texture=Texture(rgba[..., :3], FLIP_V)
                )
                face_colour = None if uv_sets else face_colour
        chosen_uv = {uv_set: values[chosen] for uv_set, values in uv_sets.items()}
        parts.append(Part(vertices, faces[chosen], surface, chosen_uv, face_colour))
    return parts


def companions(path: Path) -> list[Path | None]:
    with path.open("rb") as file:
        return [find_file(path.parent, name) for name in _header(path, file)[2]]


def _header(path: Path, file: BinaryIO) -> tuple[str, dict[str, _Element], list[str]]:
    """The byte order, the elements and the names of the textures."""
    if b"ply" not in file.readline(100).lower():
        raise ValueError("it does not begin with 'ply'")
    order, elements, textures, element = None, {}, [], _Element(0)
    for raw in file:
        line = raw.decode(errors="replace").strip()
        match line.split():
            case ["end_header"] if order:
                return order, elements, textures
            case ["format", name, *_] if name.lower() in _BYTE_ORDERS:
                order = _BYTE_ORDERS[name.lower()]
            case ["element", name, count] if count.isdigit():
                element = elements[name] = _Element(int(count))
                check_triangle_count(path, element.count if name == "face" else 0)
            case ["property", "list", size, kind, name] if {size, kind} <= _TYPES.keys():
                element.size_types[name], element.types[name] = _TYPES[size], _TYPES[kind]
            case ["property", kind, name] if kind in _TYPES:
                element.types[name] = _TYPES[kind]
            case ["comment", word, _, *_] if word.lower() == "texturefile":
                textures.append(line.split(None, 2)[2])
            case ["format" | "element" | "property" | "end_header", *_]:
                raise ValueError(f"its header is wrong at '{line[:60]}'")
    raise ValueError("its header has no end")


def _load(path: Path) -> tuple[dict[str, _Element], list[str]]:
    with path.open("rb") as file:
        order, elements, textures = _header(path, file)
        filled = {name: element for name, element in elements.items() if element.count}
        if "tristrips" in filled:
            raise PolecastError(f"{path}: has triangle strips ('tristrips'). Export it with faces.")
        if "edge" in filled:
            warn(path, "its edges have no surface and are left out.")
        if "material" in filled:
            warn(path, "its 'material' element is not read. Colour its vertices or faces.")
        if "face" not in filled:
            return {}, []
        data = file.read()
    if order == "=":  # text becomes binary in which every value is a double
        data = np.fromstring(data, np.float64, sep=" ").tobytes()
    offset = 0
    for name, element in filled.items():
        try:
            offset = _fill(element, data, offset, order)
        except (struct.error, IndexError):
            raise ValueError(f"it ends inside its '{name}' element") from None
    if len(data[offset:].strip()):
        raise ValueError("it holds more data than its header declares")
    return elements, textures


def _fill(element: _Element, data: bytes, start: int, order: str) -> int:
    """Read the element's values from `start`, and return where they end."""
    types, size_types = (
        {name: np.dtype("f8" if order == "=" else order + kind) for name, kind in kinds.items()}
        for kinds in (element.types, element.size_types)
    )
    if element.count * len(types) > len(data) - start:
        raise IndexError

    def everywhere(dtype: np.dtype) -> np.ndarray:
        """The value that begins at each byte."""
        return np.ndarray(max(len(data) - dtype.itemsize + 1, 0), dtype, data, strides=1)

    readers = {n: struct.Struct(order + t.char).unpack_from for n, t in size_types.items()}
    steps = [
        (readers.get(name), size_types.get(name, dtype).itemsize, dtype.itemsize)
        for name, dtype in types.items()
    ]

    def row_end(offset: int, _: object = None) -> int:
        for read_size, head, item in steps:
            offset += head + (max(int(read_size(data, offset)[0]), 0) * item if read_size else 0)
        return offset

    def has_even_rows(row: int) -> bool:
        if start + element.count * row > len(data):
            return False
        offset = start
        for name, (_, head, item) in zip(types, steps, strict=True):
            if name in size_types:
                sizes = everywhere(size_types[name])[offset::row][: element.count]
                if (sizes != sizes[0]).any():
                    return False
                offset += int(sizes[0]) * item
            offset += head
        return True

    # Most files have rows of one length. The others must be walked row by row.
    if has_even_rows(row := row_end(start) - start):
        at = start + row * np.arange(element.count)
    else:
        walk = itertools.accumulate(range(element.count - 1), row_end, initial=start)
        at = np.fromiter(walk, np.int64, element.count)
    for name, dtype in types.items():
        if name in size_types:
            sizes = element.sizes[name] = everywhere(size_types[name])[at].astype(np.int64)
            at += size_types[name].itemsize
            if sizes.min() < 0 or (at + sizes * dtype.itemsize).max() > len(data):
                raise IndexError
            places = np.repeat(at - (np.cumsum(sizes) - sizes) * dtype.itemsize, sizes)
            values = everywhere(dtype)[places + np.arange(len(places)) * dtype.itemsize]
            at += sizes * dtype.itemsize
        else:
            values = everywhere(dtype)[at]
            at += dtype.itemsize
        declared = values.astype(element.types[name], copy=False)
        # Text may hold more digits than its declared type does, as map coordinates do.
        is_lossy = order == "=" and (np.abs(declared - values) > 1e-3).any()
        element.values[name] = values if is_lossy else declared
    return int(at[-1])
