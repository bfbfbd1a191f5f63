"""Conversion of other sources' point records to polecast's fields."""

from collections.abc import Iterable

import numpy as np

from polecast.core.frame import DUAL_POINT_DTYPE
from polecast.core.geometry.boxes import Boxes

_FULL_SCALES = (1.0, 255.0, 4095.0, 65535.0)
SOURCE_NAMES = {
    "intensity": ("intensity", "reflectivity", "reflectance", "remission", "i"),
    "ring": ("ring", "channel", "laser_id"),
    "time": ("time", "t"),
    "instance": ("instance",),
    "return_number": ("return_number", "returnnumber"),
}
# About twice a LiDAR's range noise.
_SKIN_M = 0.03


def standard_points(records: np.ndarray) -> np.ndarray:
    """Convert records with x, y and z to polecast's fields, and drop NaN and zero returns.
    Intensity keeps the source's scale, and is 0 if the source has none.
    """
    have = {name.lower(): name for name in records.dtype.names or ()}
    source = {axis: have[axis] for axis in "xyz"}
    for field, names in SOURCE_NAMES.items():
        if found := next((have[name] for name in names if name in have), None):
            source[field] = found
    kept = [name for name in DUAL_POINT_DTYPE.names or () if name in source or name == "intensity"]
    points = np.zeros(len(records), [(name, DUAL_POINT_DTYPE[name]) for name in kept])
    with np.errstate(over="ignore", invalid="ignore"):
        for field, name in source.items():
            values = records[name]
            if field == "time" and values.dtype.kind in "iu":
                values = values * 1e-9  # Ouster counts nanoseconds
            elif field == "time" and len(values) and values.max() > 1e6:
                values = values - np.nanmin(values)  # clock times, which float32 cannot hold
            points[field] = values
        size = np.abs(points["x"]) + np.abs(points["y"]) + np.abs(points["z"])
    points["intensity"][~np.isfinite(points["intensity"])] = 0
    real = np.isfinite(size) & (size > 0)
    return points if real.all() else points[real]


def full_scale(intensities: Iterable[np.ndarray]) -> float:
    """The least of the usual full scales that holds these samples of one sensor's intensity."""
    largest = max((float(sample.max()) for sample in intensities if len(sample)), default=0.0)
    return next((scale for scale in _FULL_SCALES if largest <= scale), largest)


def count_returns(boxes: Boxes, xyz_m: np.ndarray) -> np.ndarray:
    """(N,) points in each box, with room for noise at its sides and top and none for the road."""
    lifted = Boxes.create(
        "",
        boxes.centre_m + boxes.rotations()[:, :, 2] * _SKIN_M,
        boxes.size_m + np.array([2, 2, 0]) * _SKIN_M,
        boxes.rpy_rad,
    )
    return np.array([len(inside) for inside in lifted.members(xyz_m)], dtype=float)
