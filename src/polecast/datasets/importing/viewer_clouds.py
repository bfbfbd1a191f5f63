"""Point records from the CSV, LAS and LAZ files that LiDAR viewers save."""

import re
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.table import Table, read_table, split_heading
from polecast.core.frame import MAX_POINTS
from polecast.core.names import normalise_name
from polecast.core.optional import require

# In the order of preference, since VeloView writes its points twice.
_XYZ_HEADINGS = (
    *([f"{stem}:{k}" for k in range(3)] for stem in ("Points_m_XYZ", "Points")),
    *([stem.format(axis) for axis in "XYZ"] for stem in ("{}", "{}1", "Point_{}", "Points_{}")),
    ["//X", "Y", "Z"],
)
_OTHER_HEADINGS = {
    "intensity": ("intensity", "reflectivity", "reflectivity1", "reflectance", "signal", "signal1"),
    "ring": ("ring", "laser_id", "channel"),
    "point time": ("adjustedtime", "timestamp", "time", "t", "gps_time"),
    "return_number": ("return_number",),
}
_HEADER_BYTES = 8192
_LONGEST_SWEEP_S = 2.0


def is_csv_cloud(path: Path) -> bool:
    """Return whether a CSV file has a header with the columns of a point cloud."""
    return _headings(path) is not None


def _headings(path: Path) -> dict[str, str] | None:
    """Return the file's spelling of each field that it has, or None if it lacks x, y or z."""
    with path.open("rb") as file:
        text = file.read(_HEADER_BYTES).replace(b"\0", b"").decode("ascii", "ignore")
    for line in text.splitlines()[:10]:
        cells = re.split(r"[,;\t]" if re.search(r"[,;\t]", line) else " ", line)
        present = {normalise_name(split_heading(cell.strip('#" '))[0]) for cell in cells}
        xyz = next((h for h in _XYZ_HEADINGS if set(map(normalise_name, h)) <= present), None)
        if xyz:
            found = dict(zip("xyz", xyz, strict=True))
            for field, headings in _OTHER_HEADINGS.items():
                if heading := next((h for h in headings if normalise_name(h) in present), None):
                    found[field] = heading
            if {"row", "measurementid"} <= present:  # in Ouster's files, a row is a beam
                found["ring"] = "row"
            if xyz[0] == "X1" and {"x2", "y2", "z2"} <= present:  # Ouster's second returns
                found |= {name: name for name in ("x2", "y2", "z2")}
                second = found.get("intensity", "").rstrip("1") + "2"
                found |= {"intensity2": second} if second in present else {}
            return found
    return None


def read_csv_cloud(path: Path) -> np.ndarray:
    """Return (P,) records in metres and seconds. A file with no header has x, y, z, intensity."""
    headings = _headings(path)
    if headings is None:
        table = read_table(
            path, dict.fromkeys("xyz", ()), {"intensity": ()}, headerless=[*"xyz", "intensity"]
        )
        headings = {name: name for name in table.columns}
    else:
        # The columns keep the file's names, so that a second spelling of one is not a duplicate.
        table = read_table(path, {_column(heading): (heading,) for heading in headings.values()})
        headings = {field: _column(heading) for field, heading in headings.items()}
    columns = {
        field: table.numbers(column, optional=True, unit="m" if field[0] in "xyz" else "")
        for field, column in headings.items()
    }
    if "x2" in columns:
        columns = _with_second_returns(columns)
    xyz_m = np.column_stack([columns[axis] for axis in "xyz"])
    is_return = np.isfinite(xyz_m).all(axis=1) & xyz_m.any(axis=1)
    if "point time" in columns:
        columns["time"] = _seconds(columns.pop("point time"), is_return)
    if "ring" in columns:
        columns["ring"] = _rings(table, columns["ring"], xyz_m, is_return)
    return _as_records(columns)


def _column(heading: str) -> str:
    return f"column {heading}"


def _as_records(columns: dict[str, np.ndarray]) -> np.ndarray:
    return np.rec.fromarrays(list(columns.values()), [(n, c.dtype) for n, c in columns.items()])


def _with_second_returns(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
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


def _seconds(times: np.ndarray, is_return: np.ndarray) -> np.ndarray:
    """Count from the first return. Viewers use any unit, but only one makes a sweep this short."""
    known = times[is_return & np.isfinite(times)]
    if not len(known):
        return np.zeros(len(times))
    times, span = np.nan_to_num(times - known.min()).clip(0), np.ptp(known)
    if 3599e6 < span < 3600e6:  # a Velodyne's microseconds begin again at the top of the hour
        times = (times + 1800e6) % 3600e6
        times, span = times - times[is_return].min(), np.ptp(times[is_return])
    return times / next((unit for unit in (1, 1e3, 1e6) if span / unit <= _LONGEST_SWEEP_S), 1e9)


def _rings(table: Table, ids: np.ndarray, xyz_m: np.ndarray, is_return: np.ndarray) -> np.ndarray:
    """Number the beams from the lowest. Most sensors number their lasers in another order."""
    if not ((ids >= 0) & (ids < 4096) & (ids % 1 == 0)).all():
        raise PolecastError(f"{table.path}: the laser ids are not all whole numbers below 4096.")
    ids = ids.astype(int)
    if not len(seen := np.unique(ids[is_return])):
        return ids
    slopes = xyz_m[:, 2] / np.hypot(xyz_m[:, 0], xyz_m[:, 1]).clip(1e-6)
    upward = seen[np.argsort([np.median(slopes[is_return & (ids == id)]) for id in seen])]
    # These orders keep a beam's number in frames where other beams have no return.
    count = max(16, 2 ** int(ids.max()).bit_length())
    lasers = np.arange(count)
    for rings in (lasers, lasers[::-1], lasers // 2 + lasers % 2 * count // 2):
        if (np.diff(rings[upward]) > 0).all():
            return rings[ids]
    rings = np.zeros(count, int)
    rings[upward] = np.arange(len(upward))
    return rings[ids]


def read_las_cloud(path: Path) -> np.ndarray:
    """Return (P,) records from a LAS or LAZ file, in metres and seconds."""
    laspy = require("laspy", "pcap")
    try:
        with laspy.open(path) as reader:
            if (count := reader.header.point_count) > MAX_POINTS:
                raise PolecastError(f"{path}: holds over {MAX_POINTS:,} points. Split the cloud.")
            las = reader.read()
    except (laspy.LaspyException, RuntimeError) as error:
        raise ValueError(str(error)) from None
    if len(las.points) != count:
        raise ValueError("its header claims more points than it holds")
    columns = {name: np.asarray(las[name]) for name in ("x", "y", "z", "intensity")}
    dimensions = set(las.point_format.dimension_names)
    if "ring" in dimensions:
        columns["ring"] = np.asarray(las["ring"])
    if "gps_time" in dimensions and las.gps_time.any():
        columns["time"] = np.asarray(las.gps_time - las.gps_time.min())
    if (np.asarray(las.return_number) > 1).any():
        columns["return_number"] = np.asarray(las.return_number).clip(1)
    return _as_records(columns)
