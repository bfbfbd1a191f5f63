"""polecast's own CSV of trajectories."""

from collections import defaultdict

import numpy as np

from polecast.core.classes import CLASSES, find_class
from polecast.core.errors import PolecastError
from polecast.core.files.cells import plain_ids
from polecast.core.files.headings import given_unit
from polecast.core.files.table import Table, read_table
from polecast.core.files.units import is_unit_of
from polecast.core.names import find_name, normalise_name, suggest
from polecast.scenarios.shapes.catalogue import SHAPES
from polecast.scenarios.traffic.replay.columns import unpacked_text
from polecast.scenarios.traffic.replay.recording import RecordedTrack, Source

_REQUIRED = {"time_s": ("time", "t"), "id": ("track_id",), "x": ("x_m",), "y": ("y_m",)}
_SIZE = ("length", "width", "height")
_OPTIONAL = {
    "z": ("z_m",),
    "yaw_deg": (),
    "yaw_rad": (),
    "yaw": ("heading", "angle"),
    "class": ("type", "class_name"),
    "shape": (),
    **{name: (f"{name}_m",) for name in _SIZE},
}


def read(source: Source) -> list[RecordedTrack]:
    path = source.path
    table = read_table(path, _REQUIRED, _OPTIONAL, text=unpacked_text(path))
    if not table.lines:
        raise PolecastError(f"{path}: has no rows under its header. Add the trajectories.")
    times_s = table.numbers("time_s")
    yaw = _yaw_rad(table)
    z = table.numbers("z", optional=True)
    poses = np.column_stack([table.numbers("x"), table.numbers("y"), z, yaw])
    sizes_m = np.column_stack([table.numbers(name, optional=True) for name in _SIZE])
    for row, axis in np.argwhere(sizes_m <= 0):
        raise table.error(row, _SIZE[axis], "expected a size above 0, or an empty cell.")
    rows_by_name = defaultdict(list)
    ids = plain_ids(table.columns["id"])
    for row in np.argsort(times_s, kind="stable"):
        if not ids[row]:
            raise table.error(row, "id", "is empty. Give every row its track's id.")
        rows_by_name[ids[row]].append(row)

    tracks = []
    for name, rows in rows_by_name.items():
        for k in np.flatnonzero(np.diff(times_s[rows]) == 0):
            raise table.error(rows[k + 1], "time_s", "this id has a row at this time already.")
        shape = _choice(table, rows[0], "shape", [*SHAPES, *source.scenario.shapes])
        class_name = _choice(table, rows[0], "class", list(CLASSES)) or (None if shape else "car")
        keys = times_s[rows], poses[rows]
        tracks.append(
            RecordedTrack(name, class_name, sizes_m[rows[0]], *keys, shape, z_is_centre=True)
        )
    return tracks


def _yaw_rad(table: Table) -> np.ndarray:
    """Return (N,) headings, which are NaN where the file gives none."""
    if "yaw_deg" in table.columns or "yaw_rad" in table.columns or "yaw" not in table.columns:
        table.warn_of_unused("yaw")
        yaw_rad = np.radians(table.numbers("yaw_deg", optional=True))
        return np.where(np.isnan(yaw_rad), table.numbers("yaw_rad", optional=True), yaw_rad)
    heading = table.headings["yaw"]
    if normalise_name(heading).startswith("yaw") and is_unit_of(given_unit(heading, "rad"), "rad"):
        return table.numbers("yaw", optional=True)
    raise PolecastError(
        f"{table.path}: the heading's unit is unclear. Name its column yaw_deg or yaw_rad, "
        "measured anticlockwise from +x."
    )


def _choice(table: Table, row: int, column: str, choices: list[str]) -> str | None:
    cell = table.columns[column][row] if column in table.columns else ""
    found = find_class(cell) if column == "class" else find_name(cell, choices)
    if cell and found is None:
        raise table.error(row, column, f"unknown {column} '{cell}'. {suggest(cell, choices)}")
    return found
