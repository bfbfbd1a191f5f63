"""Label files: a header line, then a row for each object."""

import re
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from polecast.core.classes import CLASSES, find_class
from polecast.core.files.headings import warn_once_a_folder
from polecast.core.files.table import SUMMARY, Table, read_table
from polecast.core.files.text import read_text
from polecast.core.geometry.boxes import Boxes
from polecast.core.names import normalise_name

HEADER = (
    "# id class x y z length width height roll pitch yaw vx vy vz wx wy wz points visibility score"
)
_REQUIRED = ("class", "x", "y", "z", "length", "width", "height", "yaw")
_EDGES = ("left", "top", "right", "bottom")
# Six decimals hold a box's corners to a few micrometres, finer than float32 points.
_DECIMALS = (6,) * 9 + (4,) * 6 + (0, 4, 4)
# A row as `format_labels` writes it. Nothing in it can overflow, or be read in a second way.
_GIVEN = r"-?[0-9]{1,15}+\.[0-9]{6}"
_PLAIN_ROW = (
    rf"(?:[0-9]{{1,15}}+|nan) (?:{'|'.join(CLASSES)})(?: {_GIVEN}){{9}}"
    r"(?: -?[0-9]{1,15}+(?:\.[0-9]{4})?+| nan){9}"
)
_EDGE_COLUMNS = (f" {' '.join(_EDGES)}", r"(?: -?[0-9]{1,15}+\.[0-9]| nan){4}")
_SOURCE_COLUMN = (" source_class", r" [A-Za-z0-9_.%-]++")
_PLAIN_ENDINGS = "|".join(
    rf"{edge_names}{source_name}\n(?:{_PLAIN_ROW}{edges}{source}\n)*+"
    for edge_names, edges in (("", ""), _EDGE_COLUMNS)
    for source_name, source in (("", ""), _SOURCE_COLUMN)
)
_PLAIN_FILE = re.compile(f"{HEADER}(?:{_PLAIN_ENDINGS})")


def format_labels(boxes: Boxes, boxes_px: np.ndarray | None = None) -> str:
    """A label file's text. A `source_class` column follows only where a source named classes."""
    from polecast.core.files.decimals import decimal_rows

    values = np.column_stack(
        [
            boxes.centre_m,
            boxes.size_m,
            boxes.rpy_rad,
            boxes.velocity_mps,
            boxes.angular_velocity_radps,
            boxes.points,
            boxes.visibility,
            boxes.score,
        ]
    )
    values[np.abs(values) < 5e-7] = 0.0  # no "-0.000000"
    rows = decimal_rows(values, _DECIMALS)
    objects = zip(boxes.id.tolist(), boxes.class_name.tolist(), rows, strict=True)
    lines = [HEADER, *[f"{i if i >= 0 else 'nan'} {name} {row}" for i, name, row in objects]]
    if boxes_px is not None:
        edges = [
            " ".join(_EDGES),
            *("{:.1f} {:.1f} {:.1f} {:.1f}".format(*row) for row in boxes_px),
        ]
        lines = [f"{line} {more}" for line, more in zip(lines, edges, strict=True)]
    if any(boxes.source_class.tolist()):
        quoted = (quote(name, safe="", errors="replace") for name in boxes.source_class)
        names = ["source_class", *(name or "nan" for name in quoted)]
        lines = [f"{line} {name}" for line, name in zip(lines, names, strict=True)]
    return "\n".join(lines) + "\n"


def read_labels(path: Path) -> Boxes:
    """Read a label file by column name. An unknown class becomes `other` and keeps its name."""
    text = read_text(path)
    plain = _plain_labels(text)
    return plain[0] if plain else _table_labels(_label_table(path, text))


def read_image_labels(path: Path) -> tuple[Boxes, np.ndarray]:
    """Read a camera's labels and their (N, 4) 2D boxes, which are NaN where there are none."""
    text = read_text(path)
    if (plain := _plain_labels(text)) and plain[1].shape[1]:
        return plain
    table = _label_table(path, text)
    boxes_px = np.column_stack([table.numbers(edge, optional=True) for edge in _EDGES])
    return _table_labels(table), boxes_px


def _label_table(path: Path, text: str) -> Table:
    columns = [*HEADER.split()[1:], *_EDGES, "source_class"]
    optional = [name for name in columns if name not in _REQUIRED]
    return read_table(
        path,
        dict.fromkeys(_REQUIRED, ()),
        dict.fromkeys(optional, ()),
        text=text,
        tell_of_unused=warn_once_a_folder,
    )


def _table_labels(table: Table) -> Boxes:
    def numbers(*names: str) -> np.ndarray:
        return np.column_stack([table.numbers(n, optional=n not in _REQUIRED) for n in names])

    given = table.columns["class"]
    known = [find_class(name) for name in given]
    sources = table.columns.get("source_class", ["nan"] * len(given))
    ids = np.nan_to_num(table.numbers("id", optional=True), nan=-1)
    for row in np.flatnonzero((ids != np.round(ids)) | (np.abs(ids) > 2**53)).tolist():
        raise table.error(row, "id", "expected a whole number below 2^53, or nan.")
    points, visibility, score = numbers("points", "visibility", "score").T
    return Boxes.create(
        [name or "other" for name in known],
        numbers("x", "y", "z"),
        numbers("length", "width", "height"),
        np.nan_to_num(numbers("roll", "pitch", "yaw")),
        id=ids,
        velocity_mps=numbers("vx", "vy", "vz"),
        angular_velocity_radps=numbers("wx", "wy", "wz"),
        points=points,
        visibility=visibility,
        score=score,
        source_class=[
            unquote(source) if source != "nan" else name * (normalise_name(name) != known_class)
            for source, known_class, name in zip(sources, known, given, strict=True)
        ],
    )


def _plain_labels(text: str) -> tuple[Boxes, np.ndarray] | None:
    """Read a file as `format_labels` writes it, with its (N, 4) or (N, 0) edges in pixels.

    Return None for any other text, or if a row may be a table's total.
    """
    if not _PLAIN_FILE.fullmatch(text):
        return None
    header, _, body = text.partition("\n")
    cells, width = body.split(), len(header.split()) - 1
    sources = [""] * (len(cells) // width)
    if header.endswith("source_class"):
        if SUMMARY.search(" ".join(given := cells[width - 1 :: width]).lower()):
            return None
        sources = [unquote(source) if source != "nan" else "" for source in given]
        del cells[width - 1 :: width]
        width -= 1
    names = cells[1::width]
    del cells[1::width]
    values = np.fromiter(map(float, cells), np.float64, len(cells)).reshape(-1, width - 1)
    ids, vectors, scalars = values[:, 0], values[:, 1:16].reshape(-1, 5, 3), values[:, 16:19]
    centre_m, size_m, rpy_rad, velocity_mps, angular_radps = vectors.transpose(1, 0, 2).copy()
    points, visibility, score = scalars.T.copy()
    boxes = Boxes(
        np.where(np.isnan(ids), -1, ids).astype(np.int64),
        np.array(names, dtype=str),
        centre_m,
        size_m,
        rpy_rad,
        velocity_mps,
        angular_radps,
        points,
        visibility,
        score,
        np.array(sources, dtype=str),
    )
    return boxes, values[:, 19:].copy()
