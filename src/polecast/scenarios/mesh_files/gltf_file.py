"""The storage of glTF 2.0: the JSON document, the GLB container, buffers, accessors and images."""

import base64
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote, unquote_to_bytes

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_bytes, read_text
from polecast.scenarios.mesh_files.parts import MAX_TRIANGLES, find_file, warn_of_texture
from polecast.scenarios.mesh_files.textures import read_image

_COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}


class GltfFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._binary_at: int | None = None
        self._buffers: dict[int, memoryview] = {}
        self._images: dict[int, np.ndarray | None] = {}
        with path.open("rb") as file:
            header = file.read(20)
            text: str | bytes
            if header[:4] == b"glTF":
                version, _, length, _ = np.frombuffer(header[4:], "<u4").tolist()
                if version != 2:
                    raise ValueError(f"it is glTF {version}, and only glTF 2 is read")
                text = file.read(min(length, path.stat().st_size)).rstrip(b"\0")
                self._binary_at = 20 + length + 8
            else:
                text = read_text(path) if path.suffix.lower() == ".gltf" else ""
        if not text:
            raise ValueError("it has no glTF header")
        try:
            self.document: dict[str, Any] = json.loads(text)
        except RecursionError:
            raise ValueError("its JSON nests too deeply") from None

    def item(self, kind: str, index: Any) -> dict[str, Any]:
        items = self.document.get(kind, [])
        if not isinstance(index, int) or not 0 <= index < len(items):
            raise ValueError(f"{kind}[{index}] does not exist")
        return items[index]

    def accessor(self, index: int) -> np.ndarray:
        """(count, width) values, with sparse values put in and normalized integers scaled."""
        accessor = self.item("accessors", index)
        count, width = accessor["count"], _WIDTHS.get(accessor["type"])
        component = _COMPONENTS.get(accessor["componentType"])
        if not width or not component or not 0 <= count <= 3 * MAX_TRIANGLES:
            raise ValueError(f"accessors[{index}] has a wrong type, componentType or count")
        if "bufferView" in accessor:
            values = self._array(accessor, (count, width), component)
        else:
            values = np.zeros((count, width), component)
        if sparse := accessor.get("sparse"):
            row_type = _COMPONENTS[sparse["indices"]["componentType"]]
            rows = self._array(sparse["indices"], (sparse["count"], 1), row_type)[:, 0]
            values = values.copy()
            values[rows] = self._array(sparse["values"], (len(rows), width), component)
        if accessor.get("normalized") and values.dtype.kind != "f":
            return np.maximum(values / np.iinfo(values.dtype).max, -1)
        return values

    def image(self, index: int) -> np.ndarray | None:
        if index not in self._images:
            image = self.item("images", index)
            uri = image.get("uri")
            source = self._source(uri) if uri else bytes(self._view(image["bufferView"]))
            name = f"{self.path}, images[{index}]" if isinstance(source, bytes) else ""
            self._images[index] = read_image(source, name)
            if self._images[index] is None:
                is_file = uri and not uri.startswith("data:")
                warn_of_texture(self.path, str(uri) if is_file else f"images[{index}]")
        return self._images[index]

    def _array(self, place: dict[str, Any], shape: tuple[int, int], component: str) -> np.ndarray:
        index, size = place["bufferView"], np.dtype(component).itemsize
        data, offset = self._view(index), place.get("byteOffset", 0)
        row_size = shape[1] * size
        stride = self.item("bufferViews", index).get("byteStride") or row_size
        if (
            offset < 0
            or stride < row_size
            or offset + (shape[0] - 1) * stride + row_size > len(data)
        ):
            raise ValueError(f"an accessor does not fit in bufferViews[{index}]")
        return np.ndarray(shape, component, data, offset, (stride, size))

    def _view(self, index: int) -> memoryview:
        view = self.item("bufferViews", index)
        data, start = self._buffer(view["buffer"]), view.get("byteOffset", 0)
        if not 0 <= start <= start + view["byteLength"] <= len(data):
            raise ValueError(f"bufferViews[{index}] does not fit in its buffer")
        return data[start : start + view["byteLength"]]

    def _buffer(self, index: int) -> memoryview:
        if index not in self._buffers:
            uri = self.item("buffers", index).get("uri")
            if not uri and index == 0 and self._binary_at:
                data = memoryview(read_bytes(self.path))[self._binary_at :]
            elif not uri:
                raise ValueError(f"buffers[{index}] has no uri")
            elif (source := self._source(uri)) is None:
                raise PolecastError(
                    f"{self.path}: its buffer '{uri}' is missing. Put that file beside it."
                )
            else:
                data = memoryview(read_bytes(source) if isinstance(source, Path) else source)
            self._buffers[index] = data
        return self._buffers[index]

    def _source(self, uri: str) -> Path | bytes | None:
        if not uri.startswith("data:"):
            return _find(self.path, uri)
        kind, _, data = uri.partition(",")
        return base64.b64decode(data + "==") if kind.endswith("base64") else unquote_to_bytes(data)


def _find(path: Path, uri: str) -> Path | None:
    return find_file(path.parent, unquote(uri)) or find_file(path.parent, uri)


def companions(path: Path) -> Iterator[Path | None]:
    for kind, items in GltfFile(path).document.items():
        for item in items if kind in ("buffers", "images") else ():
            if item.get("uri") and not item["uri"].startswith("data:"):
                yield _find(path, item["uri"])
