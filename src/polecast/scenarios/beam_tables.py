"""Reads vendors' calibration files, and tables of directions, as settings for a LiDAR."""

import functools
import logging
import re
import struct
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.table import Table, read_table
from polecast.core.files.text import lower_keys, read_bytes, read_json, read_text, read_yaml
from polecast.scenarios.scan_patterns import DirectionTable

log = logging.getLogger(__name__)

Settings = dict[str, Any]
_CHECKSUM_ROW = re.compile(r"^[ \t]*[0-9a-f]{32,}[,;\t ]*$", re.IGNORECASE | re.MULTILINE)
_LASER_ID = {"laser id": ("channel",)}
_AZIMUTH = {
    "azimuth": ("azimuth_deg", "azimuth/deg", "horizontal angle", "horiz_angle", "azimuth offset")
}
_ELEVATION = {"elevation": ("elevation_deg", "elevation/deg", "vertical angle", "vert_angle")}
_FIRING_TIME = {"fire time": ("firetime/us", "firing time", "firing_time_us")}
# Hesai's AT128 sees 120 degrees ahead. Its CSV does not say so, but has these azimuths.
_AT128 = {"horizontal_fov_deg": 120.0, "azimuth_step_deg": 0.1}
_AT128_AZIMUTHS_DEG = (0.65, 2.4)
_USUAL_RAYS_PER_S = 200_000.0


def read_beam_table(path: Path) -> Settings:
    """Return the fields of a `LidarModel` that a file gives, with beams in the file's order."""
    return dict(_read_once(path, read_bytes(path)))


@functools.lru_cache(maxsize=8)
def _read_once(path: Path, content: bytes) -> Settings:
    """Read a file once for each content, since a table of directions may have a million rows."""
    readers = {
        ".yaml": _velodyne_yaml,
        ".yml": _velodyne_yaml,
        ".xml": _velodyne_xml,
        ".json": _ouster,
        ".dat": _hesai_binary if content.startswith(b"\xee\xff") else _text_table,
    }
    settings = readers.get(path.suffix.lower(), _text_table)(path)
    elevations, offsets = settings["elevations_deg"], settings["azimuth_offsets_deg"]
    if not len(elevations) or len(elevations) != len(offsets):
        raise PolecastError(
            f"{path}: has {len(elevations)} elevations and {len(offsets)} azimuths. "
            "Give one of each for every beam."
        )
    if not (np.abs(elevations) <= 90).all() or not (np.abs(offsets) <= 360).all():
        raise PolecastError(
            f"{path}: elevations must lie within 90 degrees and azimuths within 360. "
            "Velodyne YAML is in radians; the other formats are in degrees."
        )
    if not (np.abs(settings.get("origins_m", 0)) <= 1).all():
        raise PolecastError(
            f"{path}: a beam starts over a metre from the sensor. Offsets are in metres in "
            "Velodyne YAML, in centimetres in its XML, and in millimetres in Ouster's JSON."
        )
    return settings | {"azimuth_offsets_deg": _wrapped_deg(offsets)}


def _wrapped_deg(angles: np.ndarray) -> np.ndarray:
    return np.where(np.abs(angles) > 180, (angles + 180) % 360 - 180, angles)


def _velodyne(elevation_rad: Any, azimuth_rad: Any, left_m: Any, up_m: Any) -> Settings:
    # The driver subtracts rot_correction from a clockwise azimuth, so it is positive to the left.
    origins_m = [-left_m * np.sin(azimuth_rad), left_m * np.cos(azimuth_rad), up_m]
    return {
        "elevations_deg": np.degrees(elevation_rad),
        "azimuth_offsets_deg": np.degrees(azimuth_rad),
        "origins_m": np.column_stack(origins_m),
    }


def _velodyne_yaml(path: Path) -> Settings:
    others = ("rot_correction", "horiz_offset_correction", "vert_offset_correction")
    try:
        rows = [
            [float(laser["vert_correction"]), *(float(laser.get(key, 0)) for key in others)]
            for laser in lower_keys(read_yaml(path))["lasers"]
        ]
    except (KeyError, TypeError, ValueError):
        raise PolecastError(
            f"{path}: expected a Velodyne calibration: a list `lasers`, each with numbers for "
            "`vert_correction` and `rot_correction`."
        ) from None
    return _velodyne(*np.reshape(rows, (-1, 4)).T)


def _velodyne_xml(path: Path) -> Settings:
    others = ("rotCorrection_", "horizOffsetCorrection_", "vertOffsetCorrection_")
    try:
        root = ElementTree.fromstring(read_text(path).lstrip())
        # The file lists 64 lasers even for a sensor with 16, and switches off the rest.
        enabled = [item.text for item in root.iterfind(".//enabled_/item")]
        unused = {k for k, text in enumerate(enabled) if (text or "").strip() in ("0", "false")}
        rows = [
            [
                float(px.findtext("vertCorrection_", "")),
                *(float(px.findtext(k, "0")) for k in others),
            ]
            for number, px in enumerate(root.iter("px"))
            if int(px.findtext("id_", str(number))) not in unused
        ]
        elevation_deg, azimuth_deg, left_cm, up_cm = np.array(rows).T
    except (ElementTree.ParseError, ValueError):
        raise PolecastError(
            f"{path}: expected Velodyne's db.xml: enabled `px` elements, each with numbers for "
            "`vertCorrection_` and `rotCorrection_`."
        ) from None
    return _velodyne(np.radians(elevation_deg), np.radians(azimuth_deg), left_cm / 100, up_cm / 100)


def _ouster(path: Path) -> Settings:
    data = lower_keys(read_json(path))
    try:
        beams = data.get("beam_intrinsics", data)  # newer firmware nests what older left flat
        elevations = np.array(beams["beam_altitude_angles"], dtype=float).ravel()
        clockwise = np.array(beams["beam_azimuth_angles"], dtype=float).ravel()
        origin_mm = np.array([float(beams.get("lidar_origin_to_beam_origin_mm", 0)), 0, 0])
        if "beam_to_lidar_transform" in beams:
            origin_mm = np.array(beams["beam_to_lidar_transform"], float).reshape(4, 4)[:3, 3]
        settings = _ouster_columns(path, data)
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        raise PolecastError(
            f"{path}: expected Ouster metadata, with lists of numbers for `beam_altitude_angles` "
            "and `beam_azimuth_angles`, and two numbers for a `column_window`."
        ) from None
    if len(elevations) == len(clockwise):
        # A sensor with fewer beams than its packets have rows gives the others two zeros.
        unused = (elevations == 0) & (clockwise == 0)
        if unused.sum() > 1:
            elevations, clockwise = elevations[~unused], clockwise[~unused]
    return settings | {
        "elevations_deg": elevations,
        "azimuth_offsets_deg": -clockwise,
        "origins_m": np.tile(origin_mm / 1000, (len(elevations), 1)),
    }


def _ouster_columns(path: Path, data: dict[str, Any]) -> Settings:
    config = data.get("config_params", data)
    layout = data.get("lidar_data_format") or data.get("data_format") or {}
    mode = re.match(r"([1-9]\d*)x", str(config.get("lidar_mode")))
    columns = int(layout.get("columns_per_frame") or (mode[1] if mode else 0))
    window = layout.get("column_window")
    if window is None and (angles := config.get("azimuth_window")) and columns:
        # This window counts millidegrees anticlockwise, while columns count clockwise.
        start, end = (float(angle) / 360_000 for angle in angles)
        if (end - start) % 1:
            window = [round((1 - turn) * columns) % columns for turn in (end, start)]
    if window is None:
        return {"azimuth_step_deg": 360 / columns} if columns > 0 else {}
    first, last = map(int, window)
    if not (0 <= first < columns and 0 <= last < columns):
        raise PolecastError(
            f"{path}: `column_window` is {window}, but a frame has {columns} columns. "
            "Check it, and `lidar_mode` or `columns_per_frame`."
        )
    step_deg, count = 360 / columns, (last - first) % columns + 1
    if count == columns:
        return {"azimuth_step_deg": step_deg}
    # Column 0 faces the connector, which is on -x in Ouster's sensor frame.
    centre_deg = 180 - (first + (count - 1) / 2) * step_deg
    return {
        "azimuth_step_deg": step_deg,
        "horizontal_fov_deg": count * step_deg,
        "window_centre_deg": (centre_deg + 180) % 360 - 180,
    }


def _hesai_binary(path: Path) -> Settings:
    """Read an AT128's file. Its corrections for each position of the mirror are left out."""
    data = read_bytes(path)
    try:
        major, minor, beams, mirrors, resolution = struct.unpack_from("<2x4B9xB", data)
        angles = struct.unpack_from(f"<{2 * beams}i", data, 16 + 8 * mirrors)
    except struct.error:
        major = minor = None
    if (major, minor) != (1, 5):
        raise PolecastError(
            f"{path}: of Hesai's binary files, only a whole one of the AT128 (version 1.5) can be "
            "read. Give a CSV with the columns Channel,Elevation,Azimuth."
        )
    # The decoder subtracts these azimuths from a clockwise angle.
    azimuths, elevations = np.reshape(angles, (2, beams)) * resolution / 25_600
    return _AT128 | {"elevations_deg": elevations, "azimuth_offsets_deg": azimuths}


def _text_table(path: Path) -> Settings:
    """Read a table of Hesai's or RoboSense's beams, or of a scan pattern's directions."""
    text = _CHECKSUM_ROW.sub("", read_text(path))
    optional = _LASER_ID | _FIRING_TIME | {"time": ("time/s", "time_s")}
    if "zenith" in text[:2000].lower():
        zenith = {"zenith": ("zenith/deg", "zenith_deg")}
        table = read_table(path, _AZIMUTH | zenith, optional, text=text)
        return _directions(table, 90 - table.numbers("zenith"))
    # RoboSense's own files put tabs after their commas, which are not separators.
    if re.match(r"\s*[-+]?\d+\.\d+\s*,", text):
        text = text.replace("\t", "")
    headerless = ("elevation", "azimuth", "laser id")
    table = read_table(path, _ELEVATION | _AZIMUTH, optional, headerless=headerless, text=text)
    elevations, clockwise = table.numbers("elevation"), table.numbers("azimuth")
    if "time" in table.columns and "laser id" not in table.columns:
        return _directions(table, elevations)
    table.warn_of_unused("time")
    laser_ids = table.numbers("laser id", optional=True)  # this refuses a row of totals
    if len(elevations) > 8 and (np.diff(elevations) == 1).all() and elevations[0] in (0, 1):
        raise PolecastError(
            f"{path}: the elevations look like laser ids. Add a header: Laser id,Elevation,Azimuth"
        )
    settings = {
        "elevations_deg": elevations,
        "azimuth_offsets_deg": -clockwise,
        "laser_ids": laser_ids,
    }
    if "fire time" in table.columns:
        settings["firing_times_s"] = _firing_times_s(table)
    nearest_deg = np.abs(np.abs(clockwise)[:, None] - _AT128_AZIMUTHS_DEG).min(axis=1)
    if len(elevations) == 128 and np.abs(elevations).max() < 14 and nearest_deg.max() < 0.3:
        log.warning(
            "%s has the beams of a Hesai AT128, so it sees 120 degrees ahead unless "
            "horizontal_fov_deg is given.",
            path,
        )
        return settings | _AT128
    return settings


def _directions(table: Table, elevation_deg: np.ndarray) -> Settings:
    table.warn_of_unused("laser id", "fire time")
    azimuth_deg = _wrapped_deg(table.numbers("azimuth"))
    if not len(azimuth_deg):
        raise PolecastError(f"{table.path}: has no directions. Give a row for each ray.")
    time_s, rays_per_s = table.numbers("time"), _USUAL_RAYS_PER_S
    if (back := np.flatnonzero(np.diff(time_s) < 0)).size:
        raise table.error(back[0] + 1, "time", "goes back. Sort the rows by time.")
    # Livox's own tables number their rows in this column.
    if np.ptp(time_s) > 0 and (time_s != time_s.round()).any():
        rays_per_s = float(len(time_s) - (time_s == time_s[-1]).sum()) / np.ptp(time_s)
    return {
        "pattern": DirectionTable(azimuth_deg, elevation_deg),
        "rays_per_s": rays_per_s,
        "elevations_deg": np.array([elevation_deg.min(), elevation_deg.max()]),
        "azimuth_offsets_deg": np.zeros(2),
        "horizontal_fov_deg": min(2 * float(np.abs(azimuth_deg).max()) + 0.001, 360),
    }


def read_firing_times(path: Path, laser_ids: np.ndarray) -> np.ndarray:
    """Return the seconds after its column at which each of these lasers fires, from Hesai's CSV."""
    try:
        table = read_table(path, _LASER_ID | _FIRING_TIME)
    except PolecastError as error:
        raise PolecastError(
            f"{error} If the file has times for several modes, keep the column of one."
        ) from None
    by_id = dict(zip(table.numbers("laser id").tolist(), _firing_times_s(table), strict=True))
    if len(table.lines) != len(laser_ids) or by_id.keys() != set(laser_ids.tolist()):
        raise PolecastError(
            f"{path}: its {len(table.lines)} channels are not the {len(laser_ids)} lasers of "
            "`model`. Give both files of the same sensor."
        )
    return np.array([by_id[laser] for laser in laser_ids.tolist()])


def _firing_times_s(table: Table) -> np.ndarray:
    times_s = table.numbers("fire time", unit="us") * 1e-6
    if (late := np.flatnonzero(np.abs(times_s) > 0.01)).size:
        raise table.error(late[0], "fire time", "is over 10 ms. Give microseconds.")
    return times_s
