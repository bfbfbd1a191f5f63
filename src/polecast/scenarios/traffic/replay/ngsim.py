"""NGSIM: the middle of each vehicle's front in feet, on a clock in ms."""

from __future__ import annotations

import logging
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.header import first_line
from polecast.core.files.units import FOOT_M, US_SURVEY_FOOT_M
from polecast.core.names import counted
from polecast.scenarios.traffic.replay.columns import COUNT, TEXT, head_rows, read_columns
from polecast.scenarios.traffic.replay.recording import (
    RecordedTrack,
    Source,
    centred,
    classes_for,
    ground_poses,
    listed,
    recorded_size_m,
    rows_by_track,
    yaw_behind_front,
)

if TYPE_CHECKING:
    import pandas as pd

_LEADING = (
    "Vehicle_ID",
    "Frame_ID",
    "Total_Frames",
    "Global_Time",
    "Local_X",
    "Local_Y",
    "Global_X",
    "Global_Y",
    "v_Length",
    "v_Width",
    "v_Class",
)
_FREEWAY_COLUMNS, _STREET_COLUMNS = 18, 24
_REQUIRED = {"Vehicle_ID": COUNT, "v_Length": "ft", "v_Width": "ft", "v_Class": COUNT}
_OPTIONAL = {"Global_Time": "ms", "Frame_ID": COUNT, "Total_Frames": COUNT, "Location": TEXT}
_CLASSES = {1: "motorcycle", 2: "car", 3: "truck"}
_FRAME_S, _LONGEST_GAP_S, _USUAL_LENGTH_M = 0.1, 30.0, 4.5
log = logging.getLogger(__name__)


def is_data_row(cells: list[str]) -> bool:
    """Whether this is a row of the text files, which have no header."""
    numbers = all(re.fullmatch(r"[-+]?\d[\d.,eE+-]*", cell.strip()) for cell in cells)
    return numbers and len(cells) in (_FREEWAY_COLUMNS, _STREET_COLUMNS)


def read_local(source: Source) -> list[RecordedTrack]:
    return _read(source, ("Local_X", "Local_Y"), "ft", FOOT_M)


def read_global(source: Source) -> list[RecordedTrack]:
    return _read(source, ("Global_X", "Global_Y"), "ftUS", US_SURVEY_FOOT_M)


def _read(source: Source, axes: tuple[str, str], unit: str, unit_m: float) -> list[RecordedTrack]:
    path = source.path
    row = first_line(head_rows(path))
    first = row.cells if row else []
    others = [f"column {k + 1}" for k in range(len(_LEADING), len(first))]
    headerless = [*_LEADING, *others] if is_data_row(first) else []
    units = _REQUIRED | dict.fromkeys(axes, unit) | _OPTIONAL
    rows = read_columns(path, units, _OPTIONAL, headerless)
    rows = _at_one_location(path, rows, source.scenario.traffic.replay_start_s)
    rows = _with_times(path, rows).drop_duplicates()
    # Ids are used again for other vehicles, in later periods and within one.
    rows["name"] = rows.groupby(["Vehicle_ID", "Total_Frames"], dropna=False).ngroup()
    if (repeated := rows.duplicated(["name", "time_s"])).any():
        told = counted(int(repeated.sum()), "row")
        log.warning(
            "%s: a vehicle has two places at one time in %s. The first is kept.", path, told
        )
        rows = rows[~repeated]
    names = {code: _CLASSES.get(code, f"v_Class {code:g}") for code in rows.v_Class.unique()}
    classes = classes_for(path, names.values())

    tracks: list[RecordedTrack] = []
    seen: set[str] = set()
    for _, track in rows_by_track(path, rows):
        times_s = track["time_s"]
        gaps = np.flatnonzero(np.diff(times_s) > _LONGEST_GAP_S) + 1
        for part in np.split(np.arange(len(times_s)), gaps):
            name = f"{track['Vehicle_ID'][0]:.0f}"
            name = f"{name}/{len(tracks)}" if name in seen else name
            seen.add(name)
            size_m = recorded_size_m(track["v_Length"][part], track["v_Width"][part]) * FOOT_M
            size_m[0] = np.nan_to_num(size_m[0], nan=_USUAL_LENGTH_M)
            front_m = np.column_stack([track[axis][part] for axis in axes]) * unit_m
            poses = ground_poses(front_m[:, 0], front_m[:, 1], yaw_behind_front(front_m, size_m[0]))
            class_name = classes[names[track["v_Class"][part[0]]]]
            poses = centred(poses, size_m[0])
            tracks.append(RecordedTrack(name, class_name, size_m, times_s[part], poses))
    return tracks


def _at_one_location(path: Path, rows: pd.DataFrame, start_s: float | None) -> pd.DataFrame:
    """The combined file holds four roads. They were recorded on different days."""
    spans_s = rows.groupby("Location", observed=True).Global_Time.agg(["min", "max"]) / 1000
    if len(spans_s) == 1:
        return rows
    if start_s is not None:
        chosen = spans_s.index[(spans_s["min"] - 1 <= start_s) & (start_s <= spans_s["max"])]
        if len(chosen) == 1:
            log.info("%s: traffic.replay_start_s chooses the location %s.", path, chosen[0])
            return rows[rows.Location == chosen[0]]
    told = listed(
        f"{name} from {first:.14g} to {last:.14g}" for name, first, last in spans_s.itertuples()
    )
    raise PolecastError(
        f"{path}: holds several values of Location: {told}. Set traffic.replay_start_s to a "
        "time of one of them, or keep only that location's rows."
    )


def _with_times(path: Path, rows: pd.DataFrame) -> pd.DataFrame:
    # A spreadsheet saves the clock as 1.11894E+12, and some copies have it in seconds.
    moments = rows[["Vehicle_ID", "Global_Time", "Frame_ID"]].sort_values(
        ["Global_Time", "Frame_ID"]
    )
    steps = moments.groupby("Vehicle_ID").diff()
    steps = steps[steps.Frame_ID > 0]
    too_slow = (steps.Global_Time / 1000 < steps.Frame_ID * _FRAME_S / 2).mean() > 0.5
    if rows.Global_Time.notna().all() and not too_slow:
        return rows.assign(time_s=rows.Global_Time / 1000)
    if rows.Frame_ID.isna().any():
        raise PolecastError(f"{path}: has rows without a time. Fill in Global_Time or Frame_ID.")
    log.warning("%s: Global_Time is missing, rounded or not in ms, so Frame_ID is used.", path)
    return rows.assign(time_s=rows.Frame_ID * _FRAME_S)
