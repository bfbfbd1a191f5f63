"""Label files: a header line, then a row for each object."""

from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from polecast.core.classes import find_class
from polecast.core.files.table import read_table
from polecast.core.geometry.boxes import Boxes
from polecast.core.names import normalise_name

HEADER = (
    "# id class x y z length width height roll pitch yaw vx vy vz wx wy wz points visibility score"
)
_REQUIRED = ("class", "x", "y", "z", "length", "width", "height", "yaw")
_EDGES = ("left", "top", "right", "bottom")
# Six decimals hold a box's corners to a few micrometres, finer than float32 points.
_DECIMALS = (6,) * 9 + (4,) * 6 + (0, 4, 4)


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
    optional = [name for name in [*HEADER.split()[1:], "source_class"] if name not in _REQUIRED]
    table = read_table(path, dict.fromkeys(_REQUIRED, ()), dict.fromkeys(optional, ()))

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


def read_image_boxes(path: Path) -> np.ndarray:
    """(N, 4) a camera's 2D boxes; NaN where there are none."""
    table = read_table(path, dict.fromkeys(_REQUIRED, ()), dict.fromkeys(_EDGES, ()))
    return np.column_stack([table.numbers(edge, optional=True) for edge in _EDGES])
