"""Trajectories from a CSV file."""

import logging
from collections import defaultdict
from pathlib import Path

import numpy as np

from polecast.core.classes import CLASSES
from polecast.core.errors import PolecastError
from polecast.core.names import did_you_mean, find_name, suggest
from polecast.core.table import Table, read_table
from polecast.scenarios.schema import MAX_DURATION_S, Scenario
from polecast.scenarios.seeds import stream
from polecast.scenarios.shapes.catalogue import SHAPES
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.traffic.scripted import Track, make_body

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
_LARGEST_KEPT_ID = 10**9
_FAR_M = 300.0
_TURN_S, _STANDING_MPS, _CREPT_M = 0.5, 0.1, 0.2
log = logging.getLogger(__name__)


def replay_tracks(
    path: Path, scenario: Scenario, shapes: ShapeLibrary, duration_s: float
) -> list[Track]:
    table = read_table(path, _REQUIRED, _OPTIONAL)
    if not table.lines:
        raise PolecastError(f"{path}: has no rows under its header. Add the trajectories.")
    if {"yaw", "yaw_deg", "yaw_rad"} & set(table.columns) == {"yaw"}:
        raise PolecastError(
            f"{path}: the heading's unit is unclear. Name its column yaw_deg or yaw_rad, "
            "measured anticlockwise from +x."
        )
    for heading in table.unused:
        advice = did_you_mean(heading, [name for name in _OPTIONAL if name != "yaw"])
        log.warning("%s: the column '%s' is not used. %s", path, heading, advice)
    times_s = table.numbers("time_s")
    if times_s.min() > MAX_DURATION_S:  # clock times, which no scenario would reach
        times_s = (times_s - times_s.min()).round(6)
    yaw = np.radians(table.numbers("yaw_deg", optional=True))
    yaw = np.where(np.isnan(yaw), table.numbers("yaw_rad", optional=True), yaw)
    z = table.numbers("z", optional=True)
    poses = np.column_stack([table.numbers("x"), table.numbers("y"), z, yaw])
    sizes_m = np.column_stack([table.numbers(name, optional=True) for name in _SIZE])
    for row, axis in np.argwhere(sizes_m <= 0):
        raise table.error(row, _SIZE[axis], "expected a size above 0, or an empty cell.")
    rows_by_name = defaultdict(list)
    for row in np.argsort(times_s, kind="stable"):
        if not table.columns["id"][row]:
            raise table.error(row, "id", "is empty. Give every row its track's id.")
        rows_by_name[table.columns["id"][row]].append(row)

    tracks = []
    for id, rows in zip(_ids(list(rows_by_name)), rows_by_name.values(), strict=True):
        for k in np.flatnonzero(np.diff(times_s[rows]) == 0):
            raise table.error(rows[k + 1], "time_s", "this id has a row at this time already.")
        shape = _choice(table, rows[0], "shape", [*SHAPES, *scenario.shapes])
        class_name = _choice(table, rows[0], "class", list(CLASSES)) or (None if shape else "car")
        rng = stream(scenario.seed, "replay", id)
        body = make_body(id, shapes, rng, shape, class_name, sizes_m[rows[0]])
        keys = poses[rows]
        keys[:, 2] -= body.size_m[2] / 2
        tracks.append(Track(body, *_headed(times_s[rows], keys), stays=False))
    _warn_if_unseen(path, scenario, times_s.min() - duration_s, poses[:, :2])
    return tracks


def _warn_if_unseen(path: Path, scenario: Scenario, late_s: float, xy_m: np.ndarray) -> None:
    if late_s > 0:
        log.warning("%s: starts %g s after this run ends. Count time_s from frame 0.", path, late_s)
    poles_m = np.array([unit.position_m for unit in scenario.units])
    apart_m = np.abs(poles_m - poles_m.clip(xy_m.min(axis=0), xy_m.max(axis=0))).max(axis=1).min()
    if apart_m > _FAR_M:
        log.warning("%s: lies %.0f m from any unit. Give x and y in their frame.", path, apart_m)


def _ids(names: list[str]) -> list[int]:
    """The file's own ids where they can be instance numbers, else 1, 2, 3 by first appearance."""
    ids = [int(name) if name.isdecimal() and len(name) < 11 else 0 for name in names]
    if min(ids) > 0 and max(ids) <= _LARGEST_KEPT_ID and len(set(ids)) == len(ids):
        return ids
    return list(range(1, len(names) + 1))


def _choice(table: Table, row: int, column: str, choices: list[str]) -> str | None:
    cell = table.columns[column][row] if column in table.columns else ""
    if cell and find_name(cell, choices) is None:
        raise table.error(row, column, f"unknown {column} '{cell}'. {suggest(cell, choices)}")
    return find_name(cell, choices)


def _headed(times_s: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With unwrapped yaw: as given, or else the direction of travel, held while standing."""

    def at(when_s: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(when_s, times_s, column) for column in keys.T])

    if np.isnan(keys[:, 3]).all() and len(keys) > 1:
        # Between distant rows it faces along the leg, and turns only near the ends.
        long = np.flatnonzero(np.diff(times_s) > 2 * _TURN_S)
        added_s = np.column_stack([times_s[long] + _TURN_S / 2, times_s[long + 1] - _TURN_S / 2])
        places, added_s = np.repeat(long + 1, 2), added_s.ravel()
        keys, times_s = np.insert(keys, places, at(added_s), 0), np.insert(times_s, places, added_s)
        dx, dy = (at(times_s + _TURN_S / 2) - at(times_s - _TURN_S / 2))[:, :2].T
        moves = np.hypot(dx, dy) > _STANDING_MPS * _TURN_S
        if not moves.any():  # it creeps, if it gets anywhere
            dx, dy = keys[-1, :2] - keys[0, :2]
            moves = np.hypot(dx, dy) > _CREPT_M
        keys[:, 3] = np.where(moves, np.arctan2(dy, dx), np.nan)
    known = np.flatnonzero(~np.isnan(keys[:, 3]))
    keys[:, 3] = np.interp(times_s, times_s[known], np.unwrap(keys[known, 3])) if len(known) else 0
    return times_s, keys
