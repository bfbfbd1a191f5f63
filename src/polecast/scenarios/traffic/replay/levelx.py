"""The drone datasets of levelXdata: inD, rounD, exiD and uniD, and highD with its older layout."""

from __future__ import annotations

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polecast.core.errors import PolecastError
from polecast.scenarios.traffic.replay.columns import COUNT, TEXT, read_columns
from polecast.scenarios.traffic.replay.recording import (
    RecordedTrack,
    Source,
    classes_for,
    ground_poses,
    recorded_size_m,
    rows_by_track,
)

if TYPE_CHECKING:
    import pandas as pd

_IND = {"trackId": TEXT, "frame": COUNT, "heading": "deg"}
_IND |= dict.fromkeys(("xCenter", "yCenter", "length", "width"), "m")
_HIGHD = {"id": TEXT, "frame": COUNT, "xVelocity": "m/s", "yVelocity": "m/s"}
_HIGHD |= dict.fromkeys(("x", "y", "width", "height"), "m")
_PLACE = {"xUtmOrigin": "m", "yUtmOrigin": "m", "latLocation": "deg", "lonLocation": "deg"}
_DRIVING_MPS, _SAME_SITE_M = 2.0, 2000.0
_GERMAN_LON_DEG = 9.0
log = logging.getLogger(__name__)


def companions(path: Path) -> list[Path]:
    return [file for file in _meta_paths(path) if file.is_file()]


def read_ind(source: Source) -> list[RecordedTrack]:
    path = source.path
    rows = read_columns(path, _IND, ("length", "width"), id_column="trackId")
    meta, recording = _read_meta(path, rows, "trackId")
    rows["name"], rows["time_s"] = rows.trackId, rows.frame / recording.frameRate
    tracks = [
        RecordedTrack(
            name,
            meta[name]["class"],
            recorded_size_m(track["length"], track["width"]),
            track["time_s"],
            ground_poses(track["xCenter"], track["yCenter"], np.radians(track["heading"])),
        )
        for name, track in rows_by_track(path, rows)
    ]
    return _on_the_map(source, tracks, recording)


def read_highd(source: Source) -> list[RecordedTrack]:
    """highD gives a box's upper left corner in a picture: y points down, and `width` is along x."""
    rows = read_columns(source.path, _HIGHD, ("yVelocity",), id_column="id")
    meta, recording = _read_meta(source.path, rows, "id")
    rows["name"], rows["time_s"] = rows.id, rows.frame / recording.frameRate
    tracks = []
    for name, track in rows_by_track(source.path, rows):
        vx, vy = track["xVelocity"], -np.nan_to_num(track["yVelocity"])
        leftwards = {1: True, 2: False}.get(meta[name]["drivingDirection"], vx.mean() < 0)
        yaw_rad = np.where(np.abs(vx) > _DRIVING_MPS, np.arctan2(vy, vx), np.pi * leftwards)
        x_m, y_m = track["x"] + track["width"] / 2, -(track["y"] + track["height"] / 2)
        size_m = recorded_size_m(track["width"], track["height"])
        poses = ground_poses(x_m, y_m, yaw_rad)
        tracks.append(RecordedTrack(name, meta[name]["class"], size_m, track["time_s"], poses))
    return tracks


def _meta_paths(path: Path) -> list[Path]:
    """The tracksMeta and recordingMeta files, whether they exist or not."""
    prefix = re.sub(r"(?i)(.*)tracks.*|\..*", r"\1", path.name)
    beside = {file.name.lower(): file for file in path.parent.glob("*")}
    names = (f"{prefix}{kind}Meta.csv" for kind in ("tracks", "recording"))
    return [
        beside.get(name.lower()) or beside.get(f"{name.lower()}.gz") or path.with_name(name)
        for name in names
    ]


def _read_meta(path: Path, rows: pd.DataFrame, id_column: str) -> tuple[dict[str, dict], pd.Series]:
    """Each track's class and driving direction by its id, and the recording's row."""
    tracks_path, recording_path = _meta_paths(path)
    for file, content in ((tracks_path, "classes"), (recording_path, "frame rate")):
        if not file.is_file():
            raise PolecastError(f"{path}: needs {file.name} for its {content}. Put it beside it.")
    recording = read_columns(recording_path, {"frameRate": "Hz"} | _PLACE, _PLACE).iloc[0]
    if recording.frameRate <= 0:
        raise PolecastError(f"{recording_path}, column 'frameRate': expected a rate above 0.")
    units = {id_column: TEXT, "class": TEXT, "drivingDirection": COUNT}
    meta = read_columns(tracks_path, units, ("drivingDirection",), id_column=id_column)
    for name in sorted(set(rows[id_column].unique()) - set(meta[id_column])):
        raise PolecastError(
            f"{tracks_path}: has no row for track {name} of {path.name}. "
            "Use the three files of one recording."
        )
    meta["class"] = meta["class"].astype(str).map(classes_for(tracks_path, meta["class"]))
    return {row[id_column]: row for row in meta.to_dict("records")}, recording


def _on_the_map(
    source: Source, tracks: list[RecordedTrack], recording: pd.Series
) -> list[RecordedTrack]:
    """The tracks in the world frame of a map of their place. On any other site they stay local."""
    origin_m = np.array([recording.xUtmOrigin, recording.yUtmOrigin], dtype=float)
    if source.georeference is None or not (origin_m > 0).all():
        return tracks
    import pyproj

    lon_deg = np.nan_to_num(recording.lonLocation, nan=_GERMAN_LON_DEG)
    zone = int((lon_deg + 180) % 360 // 6) + 1
    utm = pyproj.Proj(proj="utm", zone=zone, ellps="WGS84", south=bool(recording.latLocation < 0))
    # Over the few hundred metres of a recording, one projection is a turned copy of another.
    lon, lat = utm(origin_m[0] + np.array([0, 100]), origin_m[[1, 1]], inverse=True)
    origin, east = source.georeference.world_from_degrees(lat, lon) @ np.array([1, 1j])
    poles = np.array([unit.position_m for unit in source.scenario.units]) @ np.array([1, 1j])
    if not np.abs(poles - origin).min() < _SAME_SITE_M:
        return tracks
    log.info("%s: is placed on the map by its UTM origin.", source.path)
    turn, placed = (east - origin) / 100, []
    for track in tracks:
        xy = origin + turn * (track.poses[:, :2] @ np.array([1, 1j]))
        poses = ground_poses(xy.real, xy.imag, track.poses[:, 3] + np.angle(turn))
        placed.append(replace(track, poses=poses))
    return placed
