"""Wavefront OBJ. Statements of one kind are parsed together as arrays, which keeps it fast."""

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_text
from polecast.scenarios.mesh_files.mtl import Library, material_name
from polecast.scenarios.mesh_files.parts import (
    UNTEXTURED,
    FaceMaterial,
    Part,
    check_triangle_count,
    find_file,
    mean_colour,
    warn,
)
from polecast.scenarios.mesh_files.polygons import triangulate

_SPACE, _SLASH, _NEWLINE = b" /\n"
_REFUSED = {"surf": "free-form surfaces", "call": "calls to other files"}
_WITHOUT_SURFACE = {"p", "l", "curv"}
# Grouping, display settings, and the data of free-form elements, which alone make no face.
_HARMLESS = (
    "g o s mg vp lod bevel c_interp d_interp shadow_obj trace_obj ctech stech cstype deg bmat "
    "step curv2 parm trim hole scrv sp end con mtllib usemtl"
)


def read(path: Path) -> list[Part]:
    lines = _Lines(_text(path))
    is_v, is_vt, is_f = lines.begin("v "), lines.begin("vt "), lines.begin("f ")
    is_other = ~(is_v | is_vt | is_f | lines.begin("vn ") | lines.begin("#") | lines.begin(" \n"))
    statements = {k: lines.statement(k) for k in np.flatnonzero(is_other).tolist()}
    _check_keywords(path, {keyword for keyword, _ in statements.values()})
    if not is_f.any():
        return []

    table, widths = _table(lines.arguments(is_v, "v"), "v", 6)
    if (widths < 3).any():
        raise ValueError("a 'v' statement has fewer than three numbers")
    vertices, has_colour = table[:, :3], widths >= 6
    vertex_colour = table[:, 3:] / (255 if np.nanmax(table[:, 3:], initial=0) > 2 else 1)
    uv = _table(lines.arguments(is_vt, "vt"), "vt", 2)[0]

    v, vt, sizes = _corners(lines.arguments(is_f, "f"))
    has_uv = (vt != 0) & is_vt.any()
    # A negative index counts back from the last one that stands above the face.
    v, vt = (
        np.where(index < 0, index + np.cumsum(is_kind)[is_f].repeat(sizes), index - 1)
        for index, is_kind in ((v, is_v), (vt, is_vt))
    )
    corners, polygon = triangulate(path, vertices, v, sizes)

    uses = {k: material_name(rest) for k, (word, rest) in statements.items() if word == "usemtl"}
    names, numbers = np.unique(np.array(["", *uses.values()], object), return_inverse=True)
    material = numbers[np.searchsorted(list(uses), np.flatnonzero(is_f))][polygon]
    surfaces = _surfaces(path, statements.values(), names[np.unique(material)])

    parts = []
    group = 2 * material + has_uv[corners].all(axis=1)
    order = np.argsort(group, kind="stable")
    for chosen in np.split(order, np.flatnonzero(np.diff(group[order])) + 1) if len(order) else ():
        number, is_mapped = divmod(int(group[chosen[0]]), 2)
        name, faces = names[number], v[corners[chosen]]
        is_coloured = has_colour[faces].any()
        surface = surfaces[name]
        if surface.colour is None and is_mapped and not is_coloured:
            surface = FaceMaterial(name, UNTEXTURED)
        uv_sets = {}
        if is_mapped and (surface.colour_texture or surface.alpha_texture):
            index = vt[corners[chosen]]
            if index.min() < 0 or index.max() >= len(uv):
                raise ValueError("a face uses a 'vt' that does not exist")
            uv_sets[0] = uv[index]
        # A part holds only its own vertices, or a file of many materials would be slow.
        used, faces = _renumbered(faces, len(vertices))
        colour = None
        # Scanners write the same colours both to the vertices and to the texture.
        if is_coloured and not (is_mapped and surface.colour_texture):
            colour = mean_colour(np.where(has_colour[used, None], vertex_colour[used], 1), faces)
        parts.append(Part(vertices[used], faces, surface, uv_sets, colour))
    return parts


def companions(path: Path) -> list[Path | None]:
    named = [name.decode().strip() for name in re.findall(rb"\nmtllib (.*)", _text(path))]
    files = [file for file in _libraries(path, named).values() if file]
    return [*files, *Library(files).textures()]


def _text(path: Path) -> bytes:
    """One statement a line, with no indent, between newlines and with a space at its end."""
    _check_face_count(path)
    text = f"\n{read_text(path)}\n".encode().replace(b"\t", b" ")
    text = re.sub(rb"\\ *\n", lambda match: _continued(text, match.start()), text)
    return re.sub(rb"\n +", b"\n", text).replace(b"\n", b" \n")


def _check_face_count(path: Path) -> None:
    """Refuse a file with too many faces before it fills the memory."""
    count = 0
    with path.open("rb") as file:
        while block := file.read(1 << 24):
            count += block.count(b"\nf ")
            check_triangle_count(path, count)


def _continued(text: bytes, backslash: int) -> bytes:
    """A comment does not continue: it may end in a Windows folder's name."""
    return b"\n" if b"#" in text[text.rfind(b"\n", 0, backslash) : backslash] else b" "


class _Lines:
    def __init__(self, text: bytes) -> None:
        self._text, self._bytes = text, np.frombuffer(text, np.uint8)
        self._edges = np.append(0, np.flatnonzero(self._bytes == _NEWLINE) + 1)

    def begin(self, prefix: str) -> np.ndarray:
        """Whether each line begins with the prefix."""
        starts = self._edges[:-1]
        same = [self._bytes.take(starts + k, mode="clip") == ord(c) for k, c in enumerate(prefix)]
        return np.all(same, axis=0)

    def statement(self, line: int) -> tuple[str, str]:
        text = self._text[self._edges[line] : self._edges[line + 1]].decode()
        keyword, _, rest = text.partition(" ")
        return keyword, rest.strip()

    def arguments(self, is_chosen: np.ndarray, keyword: str) -> bytes:
        """The chosen lines, without their keyword and comments."""
        lengths = np.diff(self._edges)
        chosen = self._bytes[is_chosen.repeat(lengths)]
        starts = np.cumsum(lengths[is_chosen]) - lengths[is_chosen]
        for k in range(len(keyword)):
            chosen[starts + k] = _SPACE
        return re.sub(rb"#.*", b"", chosen.tobytes())


def _check_keywords(path: Path, keywords: set[str]) -> None:
    for keyword in sorted(keywords & _REFUSED.keys()):
        raise PolecastError(
            f"{path}: has {_REFUSED[keyword]} ('{keyword}'). Export it as one file of polygons."
        )
    if keywords & _WITHOUT_SURFACE:
        warn(path, "its points, lines and curves have no surface and are left out.")
    if unknown := sorted(keywords - _WITHOUT_SURFACE - set(_HARMLESS.split())):
        warn(
            path, f"these statements are not read: {', '.join(repr(k[:20]) for k in unknown[:8])}."
        )


def _numbers(text: bytes, keyword: str, dtype: type) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The numbers in the text, the byte before each, and where each line's numbers end."""
    data = np.frombuffer(text, np.uint8)
    is_gap = (data <= _SPACE) | (data == _SLASH)
    before = np.flatnonzero(is_gap[:-1] & ~is_gap[1:])
    ends = np.searchsorted(before, np.flatnonzero(data == _NEWLINE))
    values: np.ndarray = np.empty(0, dtype)
    with contextlib.suppress(ValueError):
        values = np.fromstring(text.replace(b"/", b" "), dtype, sep=" ") if len(before) else values
    if len(values) != len(before):
        wrong = re.search(rb"(?<=\s)\S*?[^-+.eE\d\s/]\S*", text)
        word = f"'{wrong[0][:30].decode(errors='replace')}'" if wrong else "a word"
        raise ValueError(f"a '{keyword}' statement has {word} in place of a number")
    return values, data[before], ends


def _table(text: bytes, keyword: str, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The first numbers of each line, filled up with zeros, and how many each line has."""
    values, _, ends = _numbers(text, keyword, np.float64)
    widths = np.diff(ends, prepend=0)
    table = np.zeros((len(ends), columns))
    for column in range(columns):
        table[widths > column, column] = values[(ends - widths)[widths > column] + column]
    return table, widths


def _corners(text: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each corner's `v` and `vt` as written (0 for no `vt`), and each face's count of corners."""
    values, before, ends = _numbers(text.replace(b"//", b"/0/"), "f", np.int64)
    first = np.flatnonzero(before != _SLASH)
    vt = np.where(np.diff(first, append=len(values)) > 1, np.append(values, 0)[first + 1], 0)
    return values[first], vt, np.diff(np.searchsorted(first, ends), prepend=0)


def _renumbered(faces: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    if faces.size >= count:
        return np.arange(count), faces
    used, index = np.unique(faces, return_inverse=True)
    return used, index.reshape(-1, 3)


def _surfaces(
    path: Path, statements: Iterable[tuple[str, str]], names: Iterable[str]
) -> dict[str, FaceMaterial]:
    files = _libraries(path, [rest for keyword, rest in statements if keyword == "mtllib"])
    for missing in (name for name, file in files.items() if file is None):
        warn(path, f"its material library '{missing}' is missing. Put that file beside it.")
    library = Library([file for file in files.values() if file])
    surfaces = {name: library.surface(name) for name in names}
    for name, surface in surfaces.items():
        if surface is None and name and all(files.values()):
            warn(path, f"no material library defines '{name}', so it has no colour.")
    return {name: surface or FaceMaterial(name) for name, surface in surfaces.items()}


def _libraries(path: Path, statements: list[str]) -> dict[str, Path | None]:
    """An `mtllib` statement names one file, which may have spaces in its name, or several."""
    files: dict[str, Path | None] = {}
    for statement in dict.fromkeys(statements):
        text = re.sub(r"\s#(\s.*|[^.]*)$", "", statement)
        names = [text]
        if not find_file(path.parent, text):
            names = re.findall(r'(?i)\S.*?\.mtl"?(?=\s|$)', text) or text.split()
        files |= {name: find_file(path.parent, name) for name in names}
    return files
