"""Conversion of other sources' point records to polecast's fields."""

import functools
import logging
from collections.abc import Callable, Iterable

import numpy as np

from polecast.core.frame import DUAL_POINT_DTYPE
from polecast.core.geometry.boxes import Boxes
from polecast.core.point_times import point_times_s

log = logging.getLogger(__name__)
_FULL_SCALES = (1.0, 255.0, 4095.0, 65535.0)
SOURCE_NAMES = {
    "intensity": ("intensity", "reflectivity", "reflectance", "remission", "i"),
    "ring": ("ring", "channel", "laser_id", "channel_id"),
    "instance": ("instance",),
    "return_number": ("return_number", "returnnumber"),
}
# About twice a LiDAR's range noise.
_SKIN_M = 0.03


@functools.lru_cache(maxsize=64)
def _warn_once(text: str) -> None:
    log.warning("%s", text)


def standard_points(
    records: np.ndarray,
    stamp_ns: int | None = None,
    *,
    instance_field: str | None = None,
    warn: Callable[[str], object] = _warn_once,
) -> np.ndarray:
    """Convert records with x, y and z to polecast's fields, and drop NaN and zero returns.

    Intensity keeps the source's scale, and is 0 if the source has none.

    Args:
        records: The (P,) points with the source's fields.
        stamp_ns: The cloud's stamp, from which absolute per-point times are counted.
        instance_field: The source's field to store as `instance`, if it has another name.
        warn: A function that is called with a sentence about a field that cannot be understood.
    """
    have = {name.lower(): name for name in records.dtype.names or ()}
    with np.errstate(over="ignore", invalid="ignore"):
        size = np.zeros(len(records), np.float32)
        for axis in "xyz":
            size += np.abs(records[have[axis]].astype(np.float32, copy=False))
        if not (real := np.isfinite(size) & (size > 0)).all():
            records = records.compress(real)  # several times faster than a mask
        columns = {axis: records[have[axis]] for axis in "xyz"}
        for field, names in SOURCE_NAMES.items():
            if found := next((have[name] for name in names if name in have), None):
                columns[field] = records[found]
        if instance_field:
            columns["instance"] = records[instance_field]
        if (times_s := point_times_s(records, stamp_ns, warn)) is not None:
            columns["time"] = times_s
        kept = [n for n in DUAL_POINT_DTYPE.names or () if n in columns or n == "intensity"]
        points = np.zeros(len(records), [(name, DUAL_POINT_DTYPE[name]) for name in kept])
        for field, values in columns.items():
            points[field] = values
    points["intensity"][~np.isfinite(points["intensity"])] = 0
    return points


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
