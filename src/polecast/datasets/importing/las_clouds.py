"""Point records and the map projection of LAS and LAZ files."""

import contextlib
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.optional import require
from polecast.core.running.progress import Progress
from polecast.datasets.importing.csv_clouds import FRAME_FIELDS
from polecast.datasets.importing.source import as_records

LAS_SUFFIXES = (".las", ".laz")
# Adjusted standard GPS time is the seconds since 6 January 1980, less 1e9. Since 2017, GPS has been
# 18 leap seconds ahead of UTC.
_UNIX_FROM_ADJUSTED_GPS_S = 1e9 + 315_964_800 - 18
_LATEST_ADJUSTED_GPS_S = 1e9  # in 2043. A larger time is on another clock, whatever the header says
# The header's counts of variable-length records, and of the extended ones that LAS 1.4 added.
_RECORD_COUNTS = struct.Struct("<4s21xB74xI139xI")
_LEAST_RECORD_BYTES = 54


def _check_record_counts(path: Path) -> None:
    """laspy builds as many records as the header claims, even past the file's end."""
    with path.open("rb") as file:
        start = file.read(_RECORD_COUNTS.size).ljust(_RECORD_COUNTS.size, b"\0")
    signature, minor_version, count, extended_count = _RECORD_COUNTS.unpack(start)
    if minor_version >= 4:
        count += extended_count
    if signature == b"LASF" and count * _LEAST_RECORD_BYTES > path.stat().st_size:
        raise ValueError("its header claims more records than it holds")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    laspy = require("laspy", "pcap")
    _check_record_counts(path)
    try:
        with laspy.open(path) as reader:
            yield reader
    except (laspy.LaspyException, RuntimeError) as error:
        raise ValueError(str(error)) from None


def read_las_blocks(
    path: Path, unit_m: float | None, block_points: int, progress: Progress
) -> Iterator[np.ndarray]:
    """Yield records in metres. `gps_time` is in seconds, and since 1970 where that is known."""
    with _opened(path) as reader:
        header = reader.header
        units_m = [unit_m] * 3 if unit_m else _axis_units_m(_crs(header))
        dimensions = set(header.point_format.dimension_names)
        kept = [name for name in ("intensity", "ring", *FRAME_FIELDS) if name in dimensions]
        done = 0
        while True:
            points = reader.read_points(block_points)
            columns = {
                axis: np.asarray(points[axis]) * axis_unit_m
                for axis, axis_unit_m in zip("xyz", units_m, strict=True)
            }
            columns |= {name: np.asarray(points[name]) for name in kept}
            if "gps_time" in dimensions:
                columns["gps_time"] = _times_s(header, np.asarray(points["gps_time"]))
            if done == 0:
                has_later_returns = header.number_of_points_by_return[1:].any() or (
                    np.any(np.asarray(points["return_number"]) > 1)
                )
            if has_later_returns:
                columns["return_number"] = np.asarray(points["return_number"]).clip(1)
            done += len(points)
            if len(points) < block_points and done < header.point_count:
                raise ValueError("its header claims more points than it holds")
            yield as_records(columns)
            progress("Points", done, header.point_count)
            if done >= header.point_count:
                return


def _times_s(header: Any, gps_times_s: np.ndarray) -> np.ndarray:
    if not header.global_encoding.gps_time_type:  # seconds of the GPS week
        return gps_times_s
    is_adjusted = (gps_times_s != 0) & (gps_times_s < _LATEST_ADJUSTED_GPS_S)
    return np.where(is_adjusted, gps_times_s + _UNIX_FROM_ADJUSTED_GPS_S, gps_times_s)


def _crs(header: Any) -> Any:
    """Return the header's map projection as a `pyproj.CRS`, or None if it has none."""
    from pyproj.exceptions import CRSError

    with contextlib.suppress(CRSError):
        crs = header.parse_crs()
        return crs if crs is not None and crs.is_projected else None
    return None


def _axis_units_m(crs: Any) -> list[float]:
    """Return the units of x, y and z. Heights are in the map's unit unless they have their own."""
    units_m = [1.0] if crs is None else [axis.unit_conversion_factor for axis in crs.axis_info]
    return [units_m[0], units_m[0], units_m[-1]]


def las_projection(path: Path) -> str | None:
    """Return the PROJ string of a file's map projection, in metres, if the file gives one."""
    with _opened(path) as reader:
        crs = _crs(reader.header)
    if crs is None:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that a PROJ string says less than WKT does
        words = (crs.to_2d().to_proj4() or "").split()
    kept = [word for word in words if not word.startswith(("+units=", "+to_meter=", "+type="))]
    return " ".join([*kept, "+units=m"]) if kept else None
