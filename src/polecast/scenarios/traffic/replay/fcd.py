"""SUMO's floating car data (FCD): the front bumper's middle, and angles clockwise from north."""

from __future__ import annotations

import logging
import re
from array import array
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.header import split_heading
from polecast.core.files.headings import heading_factor
from polecast.core.names import normalise_name
from polecast.scenarios.traffic.replay import columns
from polecast.scenarios.traffic.replay.recording import (
    RecordedTrack,
    Source,
    centred,
    rows_by_track,
    yaw_behind_front,
)
from polecast.scenarios.traffic.replay.sumo_types import FcdVehicleTypes, parse_xml

if TYPE_CHECKING:
    import pandas as pd

_KINDS = ("vehicle", "person", "container")
_NUMBERS = {"x": "m", "y": "m", "z": "m", "angle": "deg", "speed": "m/s"}
_UNITS = _NUMBERS | dict.fromkeys(("id", "type", "lane", "edge", "vehicle"), columns.TEXT)
_GEO_OPTION = re.compile(r'<fcd-output\.geo value="(true|1|yes|on|x)"', re.IGNORECASE)
_JUMP_MPS, _JUMP_M = 10.0, 20.0
log = logging.getLogger(__name__)


def read(source: Source) -> list[RecordedTrack]:
    path, text = source.path, columns.head(source.path)
    types = FcdVehicleTypes(path)
    rows, steps_s = _read_xml(path) if text.lstrip().startswith("<") else _read_csv(path, types)
    if (rows.kind == "container").any():
        log.warning("%s: its containers are not replayed.", path)
    rows = _without_passengers(rows[rows.kind != "container"])
    if not len(rows):
        raise PolecastError(f"{path}: holds no vehicle or person. Give SUMO's --fcd-output file.")
    if not np.isfinite(rows[["time_s", "x", "y"]].to_numpy()).all():
        raise PolecastError(f"{path}: has a row without a time, x or y. Have SUMO write them.")
    if _is_geographic(rows, text):
        rows[["x", "y"]] = _projected(source, rows)
    if not source.use_road_heights:
        if (rows.z.abs() > 0.1).any():
            log.warning("%s: its z is not used. Its road users stand on the site's ground.", path)
        rows["z"] = np.nan
    types.warn_of_guesses(rows.type[rows.kind == "vehicle"].unique())

    tracks = []
    for name, track in rows_by_track(path, rows):
        poses = np.column_stack([*(track[axis] for axis in "xyz"), np.radians(90 - track["angle"])])
        is_person = track["kind"][0] == "person"
        class_name, size_m = types[track["type"][0]]
        if is_person and class_name != "bicycle":
            class_name, size_m = "pedestrian", np.full(3, np.nan)
        for part in np.split(np.arange(len(poses)), _breaks(track, steps_s)):
            keys = poses[part]
            if class_name != "pedestrian":
                if not np.isfinite(keys[:, 3]).all():
                    keys[:, 3] = yaw_behind_front(keys[:, :2], size_m[0])
                keys = centred(keys, size_m[0])
            tracks.append(RecordedTrack(name, class_name, size_m, track["time_s"][part], keys))
    return tracks


def _time_unit_s(path: Path, column: str) -> float:
    """The times are read as text, so their heading's unit is applied here."""
    for row in columns.head_rows(path):
        if len(row.cells) < len(_NUMBERS):  # this is not the line's separator
            continue
        for heading in row.cells:
            if normalise_name(split_heading(heading)[0]) == normalise_name(column):
                return heading_factor(path, heading, "s")
    return 1.0


def _seconds(text: str, unit_s: float = 1.0) -> float:
    """SUMO writes seconds, or [days:]hours:minutes:seconds. `unit_s` is that of a plain number."""
    if ":" not in text:
        return float(text.replace(",", ".")) * unit_s
    parts = reversed(text.replace(",", ".").split(":"))
    return sum(float(part) * s for part, s in zip(parts, (1, 60, 3600, 86400), strict=False))


def _labels(kind: str, id: str, type: str) -> tuple[str, str, str]:
    # A person and a vehicle may share an id. SUMO writes a type that it altered as type@id.
    return kind, id if kind == "vehicle" else f"{kind} {id}", type.partition("@")[0]


def _read_xml(path: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows, and the time of every step."""
    import pandas as pd

    steps_s: list[float] = []
    values, codes = array("d"), array("q")
    code_of: dict[tuple[str, str, str], int] = {}

    def element(tag: str, given: dict[str, str]) -> None:
        if tag == "timestep":
            steps_s.append(_seconds(given["time"]))
        elif tag in _KINDS and steps_s and not given.get("vehicle"):
            get = given.get
            row = given["x"], given["y"], get("z", "nan"), get("angle", "nan"), get("speed", "nan")
            values.extend((steps_s[-1], *map(float, row)))
            codes.append(code_of.setdefault((tag, given["id"], get("type", "")), len(code_of)))

    parse_xml(path, element)
    rows = pd.DataFrame(np.reshape(values, (-1, 1 + len(_NUMBERS))), columns=["time_s", *_NUMBERS])
    labels = pd.DataFrame([_labels(*key) for key in code_of], columns=["kind", "name", "type"])
    labels = labels.astype("category").iloc[np.asarray(codes)].reset_index(drop=True)
    return rows.join(labels), np.unique(steps_s)


def _read_csv(path: Path, types: FcdVehicleTypes) -> tuple[pd.DataFrame, np.ndarray]:
    """SUMO writes one set of columns for all. Its tool xml2csv writes a set for each kind."""
    import pandas as pd

    names = {name for row in columns.head_rows(path) for name in row.names}
    prefixes = [f"{kind}_" for kind in _KINDS if normalise_name(f"{kind}_x") in names] or [""]
    time = "timestep_time" if "timesteptime" in names else "time"
    units = {prefix + name: unit for prefix in prefixes for name, unit in _UNITS.items()}
    table = columns.read_columns(path, {time: columns.TEXT} | units, units)
    unit_s = _time_unit_s(path, time)
    try:
        times_s = table[time].map({text: _seconds(text, unit_s) for text in table[time].unique()})
    except ValueError as error:
        raise PolecastError(f"{path}, column '{time}': {error}.") from None
    parts = []
    for prefix in prefixes:
        rows = table[[prefix + name for name in _UNITS]].set_axis(list(_UNITS), axis=1)
        rows = rows.assign(time_s=times_s.astype(float))[(rows.id != "") & (rows.vehicle == "")]
        type_names = rows.type.astype(str).str.replace(r"@.*", "", regex=True)
        is_person = np.full(len(rows), prefix == "person_")
        if len(prefixes) == 1:
            is_person = _is_person(rows, type_names, types)
        kind = pd.Series(np.where(is_person, "person", "vehicle"), rows.index)
        kind[(type_names == "DEFAULT_CONTAINERTYPE") | (prefix == "container_")] = "container"
        ids = rows.id.astype(str)
        labels = {"kind": kind, "name": ids.mask(is_person, "person " + ids), "type": type_names}
        parts.append(rows[["time_s", *_NUMBERS]].assign(**labels))
    rows = pd.concat(parts, ignore_index=True)
    rows = rows.astype(dict.fromkeys(("kind", "name", "type"), "category"))
    return rows, np.unique(times_s.astype(float))


def _is_person(rows: pd.DataFrame, type_names: pd.Series, types: FcdVehicleTypes) -> np.ndarray:
    """A person is on an edge and a vehicle on a lane, unless the simulation has no lanes."""
    walking = [name for name in type_names.unique() if types[name][0] == "pedestrian"]
    off_lanes = (rows.edge != "") & (rows.lane == "") & (rows.lane != "").any()
    return (type_names.isin(walking) | off_lanes).to_numpy()


def _without_passengers(rows: pd.DataFrame) -> pd.DataFrame:
    """SUMO writes a person who rides at the very position of the vehicle."""
    is_vehicle = rows.kind == "vehicle"
    if is_vehicle.all():
        return rows
    with_vehicle = is_vehicle.groupby([rows.time_s, rows.x, rows.y], dropna=False).transform("any")
    return rows[is_vehicle | ~with_vehicle].copy()


def _is_geographic(rows: pd.DataFrame, text: str) -> bool:
    """Whether x and y are longitude and latitude. SUMO's CSV does not say, so the motion tells."""
    if rows.x.abs().max() > 180 or rows.y.abs().max() > 90:
        return False
    if max(np.ptp(rows.x.to_numpy()), np.ptp(rows.y.to_numpy())) > 1:
        return False
    steps = rows.groupby("name", observed=True)[["time_s", "x", "y"]].diff()
    moved, driven_m = np.hypot(steps.x, steps.y).sum(), (steps.time_s.abs() * rows.speed).sum()
    if driven_m > 0.5 and moved > 0:
        return bool(moved < driven_m / 1000)
    return bool(_GEO_OPTION.search(text)) or bool(0 < moved < 0.01 * steps.time_s.abs().sum())


def _projected(source: Source, rows: pd.DataFrame) -> np.ndarray:
    if source.georeference is None:
        raise PolecastError(
            f"{source.path}: x and y are longitude and latitude, and the site has no geographic "
            "projection. Use a map that has one, or run SUMO without --fcd-output.geo."
        )
    return source.georeference.world_from_degrees(rows.y.to_numpy(), rows.x.to_numpy())


def _breaks(track: dict[str, np.ndarray], steps_s: np.ndarray) -> np.ndarray:
    """The rows before which the road user was away: in a vehicle, or teleported by SUMO."""
    gaps_s = np.diff(track["time_s"])
    if not len(gaps_s):
        return np.empty(0, dtype=int)
    absent = (np.diff(np.searchsorted(steps_s, track["time_s"])) > 1) & (
        gaps_s > 1.5 * gaps_s.min()  # SUMO may be told to write only every nth step
    )
    speeds_mps = np.maximum(track["speed"][1:], track["speed"][:-1])
    reach_m = (speeds_mps + _JUMP_MPS) * gaps_s + _JUMP_M
    jumped = np.hypot(np.diff(track["x"]), np.diff(track["y"])) > reach_m
    return np.flatnonzero(absent | jumped) + 1
