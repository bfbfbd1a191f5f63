"""Point records from the CSV files that LiDAR viewers and scripts save."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.header import Row, first_line, first_rows, split_heading
from polecast.core.files.headings import (
    describe_unused,
    given_unit,
    heading_factor,
    split_suffix,
    warn_of_unused_unit,
    warn_once_a_folder,
)
from polecast.core.files.long_table import Columns, read_blocks
from polecast.core.files.table import Header, find_header
from polecast.core.files.text import read_head
from polecast.core.files.units import is_unit_of
from polecast.core.names import normalise_name
from polecast.core.running.progress import Progress
from polecast.datasets.importing.source import as_records

# In the order of preference, since VeloView writes its points twice.
_XYZ_HEADINGS = (
    *([f"{stem}:{k}" for k in range(3)] for stem in ("Points_m_XYZ", "Points")),
    *([stem.format(axis) for axis in "XYZ"] for stem in ("{}", "{}1", "Point_{}", "Points_{}")),
    *(["Easting", "Northing", up] for up in ("Z", "Height", "Elevation", "Altitude")),
)
FRAME_FIELDS = ("frame", "frame_id", "frame_idx", "frame_index", "frame_num", "frame_number")
_OTHER_HEADINGS = {
    "intensity": ("intensity", "reflectivity", "reflectivity1", "reflectance", "signal", "signal1"),
    "ring": ("ring", "laser_id", "channel"),
    "time": ("adjustedtime", "timestamp", "time", "t", "gps_time", "stamp", "datetime"),
    "frame": FRAME_FIELDS,
    "return_number": ("return_number",),
}
_MOST_LASERS = 4096


def is_csv_cloud(path: Path) -> bool:
    """Return whether a CSV file has a header with the columns of a point cloud."""
    with contextlib.suppress(PolecastError):
        return any(_columns_of(row) for row in first_rows(read_head(path), path))
    return False


def _header(path: Path) -> Header:
    """Name the columns by polecast's fields. A file with no header has x, y, z and intensity."""
    text = read_head(path)
    for row in first_rows(text, path):
        if columns := _columns_of(row):
            keys = [_key(cell) for cell in row.cells]
            for index in columns.values():
                if keys.count(keys[index]) > 1:
                    raise PolecastError(
                        f"{path}: two columns are named '{row.cells[index]}'. Keep one."
                    )
            if "frame" in columns and not _holds_numbers(path, text, row, columns["frame"]):
                del columns["frame"]  # in ROS, a frame_id is the name of a frame of reference
            fields = {index: field for field, index in columns.items()}
            names = [fields.get(index) for index in range(len(row.cells))]
            return Header(row.separator, names, row.cells, row.next_number)
    required: dict[str, tuple[str, ...]] = dict.fromkeys("xyz", ())
    return find_header(path, text, required, {"intensity": ()}, headerless=[*"xyz", "intensity"])


def _key(heading: str) -> str:
    """Return a heading without its unit, whether that is in brackets or as in `time_ms`."""
    name = split_heading(heading)[0]
    stem, suffix = split_suffix(name)
    has_unit = is_unit_of(suffix, "m") or is_unit_of(suffix, "s")
    return normalise_name(stem if has_unit else name)


def _columns_of(row: Row) -> dict[str, int]:
    """Return the column of each field that the row names, or nothing if it lacks x, y or z."""
    present = {_key(cell): index for index, cell in enumerate(row.cells)}
    spelled = ([normalise_name(heading) for heading in xyz] for xyz in _XYZ_HEADINGS)
    xyz = next((keys for keys in spelled if all(key in present for key in keys)), None)
    if xyz is None:
        return {}
    found = dict(zip("xyz", xyz, strict=True))
    for field, headings in _OTHER_HEADINGS.items():
        if key := next((key for key in map(normalise_name, headings) if key in present), None):
            found[field] = key
    if {"row", "measurementid"} <= present.keys():  # in Ouster's files, a row is a beam
        found["ring"] = "row"
    if {"x2", "y2", "z2"} <= present.keys() and (xyz[0] == "x1" or "range2" in present):
        found |= {name: name for name in ("x2", "y2", "z2")}  # Ouster's second returns
        if (second := found.get("intensity", "").rstrip("1") + "2") in present:
            found["intensity2"] = second
    return {field: present[key] for field, key in found.items()}


def _holds_numbers(path: Path, text: str, header: Row, column: int) -> bool:
    rows = first_rows(text, path)
    below = first_line(
        r for r in rows if r.number >= header.next_number and r.separator == header.separator
    )
    cells = below.cells[column : column + 1] if below else []
    return not any(cell[:1].isalpha() or cell.startswith("/") for cell in cells)


def declared_time_unit_s(path: Path) -> float | None:
    """Return the unit that the heading of the points' times gives, if any."""
    header = _header(path)
    if "time" not in header.names:
        return None
    heading = header.heading_of("time")
    return heading_factor(path, heading, "s") if is_unit_of(given_unit(heading, "s"), "s") else None


def read_csv_blocks(path: Path, unit_m: float | None, progress: Progress) -> Iterator[np.ndarray]:
    """Yield records in metres. `time` is in the file's unit, and `ring` in its order of lasers."""
    header = _header(path)
    fields = [name for name in header.names if name]
    factors = {
        field: unit_m or heading_factor(path, header.heading_of(field), "m")
        for field in fields
        if field[0] in "xyz"
    }
    _warn_of_unused(path, header)
    is_empty = True
    for columns in read_blocks(path, header, progress):
        is_empty = False
        yield _records(columns | {field: columns[field] * factors[field] for field in factors})
    if is_empty:
        yield _records({field: np.empty(0) for field in fields})


def _warn_of_unused(path: Path, header: Header) -> None:
    """Name the columns that are not read, and the units that are not applied."""
    if header.unused:
        warn_once_a_folder(path, describe_unused(header.unused))
    for field, heading in zip(header.names, header.headings, strict=True):
        if field is None or field[0] in "xyz":
            continue
        if field != "time" or not is_unit_of(given_unit(heading, "s"), "s"):
            warn_of_unused_unit(path, heading)


def _records(columns: Columns) -> np.ndarray:
    return as_records(_with_second_returns(columns) if "x2" in columns else columns)


def _with_second_returns(columns: Columns) -> Columns:
    first_m, second_m = (
        np.linalg.norm([columns[axis + suffix] for axis in "xyz"], axis=0) for suffix in ("", "2")
    )
    has_second = second_m > 0
    joined = {
        name: np.append(values, columns.get(name + "2", values)[has_second])
        for name, values in columns.items()
        if not name.endswith("2")
    }
    is_further = (has_second & (second_m < first_m), (first_m > 0) & (first_m <= second_m))
    return joined | {"return_number": 1 + np.append(is_further[0], is_further[1][has_second])}


def rings_from_lasers(path: Path, records: np.ndarray) -> np.ndarray:
    """Number a frame's beams from the lowest. Most sensors number their lasers in another order."""
    across_m = np.hypot(records["x"], records["y"])
    slopes = records["z"] / across_m.clip(1e-6)
    is_return = np.isfinite(slopes) & ((across_m > 0) | (slopes != 0))
    ids = np.where(is_return, records["ring"], np.nan_to_num(records["ring"]))
    if not ((ids >= 0) & (ids < _MOST_LASERS) & (ids == np.floor(ids))).all():
        raise PolecastError(
            f"{path}: the laser ids are not all whole numbers below {_MOST_LASERS}. Fill in that "
            "column, or remove it."
        )
    ids = ids.astype(int)
    if not is_return.any():
        return ids
    order = np.argsort(ids[is_return].astype(np.uint16), kind="stable")
    seen, starts = np.unique(ids[is_return][order], return_index=True)
    by_laser = np.split(slopes[is_return][order], starts[1:])
    upward = seen[np.argsort([np.median(laser_slopes) for laser_slopes in by_laser])]
    # These orders keep a beam's number in frames where other beams have no return.
    count = max(16, 2 ** int(ids.max()).bit_length())
    lasers = np.arange(count)
    for rings in (lasers, lasers[::-1], lasers // 2 + lasers % 2 * count // 2):
        if (np.diff(rings[upward]) > 0).all():
            return rings[ids]
    rings = np.zeros(count, int)
    rings[upward] = np.arange(len(upward))
    return rings[ids]
