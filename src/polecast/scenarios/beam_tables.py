"""Reads vendors' calibration files as beam settings for a LiDAR."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.table import read_table
from polecast.core.files.text import lower_keys, read_json, read_yaml


def read_beam_table(path: Path) -> dict[str, Any]:
    """`elevations_deg`, `azimuth_offsets_deg` (positive left), and `azimuth_step_deg` if given."""
    suffix = path.suffix.lower()
    settings: dict[str, Any] = {}
    if suffix in (".yaml", ".yml"):
        elevations, offsets = _velodyne(path)
    elif suffix == ".json":
        elevations, offsets, settings = _ouster(path)
    else:
        elevations, offsets = _hesai_or_robosense(path)
    if not len(elevations) or len(elevations) != len(offsets):
        raise PolecastError(
            f"{path}: has {len(elevations)} elevations and {len(offsets)} azimuths. "
            "Give one of each for every beam."
        )
    if not (np.abs(elevations) <= 90).all() or not (np.abs(offsets) <= 180).all():
        raise PolecastError(
            f"{path}: elevations must lie within 90 degrees and azimuths within 180. "
            "Velodyne YAML is in radians; the other formats are in degrees."
        )
    return {
        **settings,
        "elevations_deg": elevations.tolist(),
        "azimuth_offsets_deg": offsets.tolist(),
    }


def _velodyne(path: Path) -> tuple[np.ndarray, np.ndarray]:
    try:
        lasers = lower_keys(read_yaml(path))["lasers"]
        angles = [(float(b["vert_correction"]), float(b.get("rot_correction", 0))) for b in lasers]
    except (KeyError, TypeError, ValueError):
        raise PolecastError(
            f"{path}: expected a Velodyne calibration: a list `lasers`, each with numbers for "
            "`vert_correction` and `rot_correction`."
        ) from None
    # The driver subtracts rot_correction from a clockwise azimuth, so it is positive to the left.
    elevations, offsets = np.degrees(angles).reshape(-1, 2).T
    return elevations, offsets


def _ouster(path: Path) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    data = lower_keys(read_json(path))
    try:
        beams = data.get("beam_intrinsics", data)  # newer firmware nests what older left flat
        elevations = np.array(beams["beam_altitude_angles"], dtype=float).ravel()
        clockwise = np.array(beams["beam_azimuth_angles"], dtype=float).ravel()
        mode = re.match(r"([1-9]\d*)x", str(data.get("config_params", data).get("lidar_mode")))
    except (AttributeError, KeyError, TypeError, ValueError):
        raise PolecastError(
            f"{path}: expected Ouster metadata, with lists of numbers for "
            "`beam_altitude_angles` and `beam_azimuth_angles`."
        ) from None
    return elevations, -clockwise, {"azimuth_step_deg": 360 / int(mode[1])} if mode else {}


def _hesai_or_robosense(path: Path) -> tuple[np.ndarray, np.ndarray]:
    columns = {
        "elevation": ("elevation_deg", "vertical angle", "vert_angle"),
        "azimuth": ("azimuth_deg", "horizontal angle", "horiz_angle", "azimuth offset"),
    }
    table = read_table(path, columns, {"laser id": ("channel",)}, headerless=(*columns, "laser id"))
    table.numbers("laser id", optional=True)  # this refuses a row of totals
    elevations, clockwise = table.numbers("elevation"), table.numbers("azimuth")
    if len(elevations) > 8 and (np.diff(elevations) == 1).all() and elevations[0] in (0, 1):
        raise PolecastError(
            f"{path}: the elevations look like laser ids. Add a header: Laser id,Elevation,Azimuth"
        )
    return elevations, -clockwise
