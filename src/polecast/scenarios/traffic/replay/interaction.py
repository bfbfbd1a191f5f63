"""INTERACTION, and SinD, which took over its columns: box centres in metres, on a clock in ms."""

import logging
from pathlib import Path

import numpy as np

from polecast.core.names import counted, normalise_name
from polecast.scenarios.traffic.replay.columns import COUNT, TEXT, head_rows, read_columns
from polecast.scenarios.traffic.replay.recording import (
    RecordedTrack,
    Source,
    classes_for,
    ground_poses,
    recorded_size_m,
    rows_by_track,
)

_REQUIRED = {"track_id": TEXT, "timestamp_ms": "ms", "agent_type": TEXT, "x": "m", "y": "m"}
# SinD's heading_rad is the direction of travel. Its yaw_rad is where the body points.
_YAWS = ("psi_rad", "yaw_rad", "heading_rad")
_OPTIONAL = {"case_id": COUNT, "length": "m", "width": "m"} | dict.fromkeys(_YAWS, "rad")
_NOT_PUBLISHED = ("z", "height", "yaw", "yaw_deg", "heading", "class", "shape")
_PEOPLE_FILES = {"vehicle_tracks": "pedestrian_tracks", "Veh_smoothed": "Ped_smoothed"}
_PERSON_OR_BICYCLE = "pedestrianbicycle"
_CYCLING_MPS, _FRAME_S = 3.0, 0.1
log = logging.getLogger(__name__)


def companions(path: Path) -> list[Path]:
    """The pedestrians' file that belongs to a file of vehicles."""
    names = [path.name.replace(*pair) for pair in _PEOPLE_FILES.items() if pair[0] in path.name]
    return [path.with_name(name) for name in names if path.with_name(name).is_file()]


def read(source: Source) -> list[RecordedTrack]:
    tracks = _read_file(source.path)
    for path in companions(source.path):
        log.info("%s: its pedestrians are read from %s.", source.path, path.name)
        tracks += _read_file(path, taken={track.name for track in tracks})
    return tracks


def _read_file(path: Path, taken: set[str] | None = None) -> list[RecordedTrack]:
    rows = read_columns(path, _REQUIRED | _OPTIONAL, _OPTIONAL, id_column="track_id")
    _warn_of_added_columns(path)
    rows["name"], rows["time_s"] = rows.track_id, rows.timestamp_ms / 1000
    if rows.case_id.nunique() > 1:  # each case counts its time and its ids anew
        cases = rows.groupby("case_id", dropna=False)
        number, span_s = cases.ngroup(), np.ptp(rows.time_s.to_numpy()) + _FRAME_S
        rows["time_s"] = (rows.time_s + number * span_s).round(6)
        rows["name"] = number.astype(str) + "/" + rows.track_id.astype(str)
        log.warning(
            "%s: holds %s, which play one after another, %g s each.",
            path,
            counted(cases.ngroups, "case"),
            span_s,
        )
    yaw_column = next((name for name in _YAWS if rows[name].notna().any()), _YAWS[0])
    types = set(rows.agent_type.unique())
    classes = classes_for(
        path, (name for name in types if normalise_name(name) != _PERSON_OR_BICYCLE)
    )
    if len(classes) < len(types):
        log.warning(
            "%s: does not tell pedestrians from bicycles. Those that keep up %g m/s are bicycles.",
            path,
            _CYCLING_MPS,
        )
    tracks = []
    for name, track in rows_by_track(path, rows):
        poses = ground_poses(track["x"], track["y"], track[yaw_column])
        class_name = classes.get(track["agent_type"][0]) or _class_by_speed(track["time_s"], poses)
        size_m = recorded_size_m(track["length"], track["width"])
        name = f"{path.name}/{name}" if taken and name in taken else name
        tracks.append(RecordedTrack(name, class_name, size_m, track["time_s"], poses))
    return tracks


def _warn_of_added_columns(path: Path) -> None:
    headers = (row.names for row in head_rows(path) if "trackid" in row.names)
    header = next(headers, set())
    if added := ", ".join(f"'{name}'" for name in _NOT_PUBLISHED if normalise_name(name) in header):
        log.warning("%s: is read as INTERACTION or SinD, so these are not used: %s.", path, added)


def _class_by_speed(times_s: np.ndarray, poses: np.ndarray) -> str:
    speeds_mps = np.hypot(*np.diff(poses[:, :2], axis=0).T) / np.diff(times_s)
    # A high percentile passes over both a wait at a signal and a tracker's brief jumps.
    cycles = len(speeds_mps) > 0 and np.percentile(speeds_mps, 85) >= _CYCLING_MPS
    return "bicycle" if cycles else "pedestrian"
