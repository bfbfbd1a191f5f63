"""Conversion of the drivers' per-point times to seconds after a cloud's stamp."""

from collections.abc import Callable

import numpy as np

# Velodyne, Ouster, Livox's own messages, AWSIM, and then Hesai, RoboSense, Livox and Isaac Sim.
_NAMES = ("time", "t", "offset_time", "time_stamp", "timestamp")
_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)
_LONGEST_SWEEP_S = 2.0
_LONGEST_IN_SECONDS = 10.0  # a slow scanner's sweep, and too short for one in milliseconds
_NANOSECONDS_SINCE_1970 = 1e17


def point_times_s(
    records: np.ndarray, stamp_ns: int | None, warn: Callable[[str], object]
) -> np.ndarray | None:
    """Return (P,) seconds after the stamp, or None if the records have no usable times.

    Args:
        records: The (P,) returns of one cloud, with the source's fields.
        stamp_ns: The cloud's stamp. Without it, or on another clock, absolute times count from the
            earliest point.
        warn: A function that is called with a sentence about a field that cannot be understood.
    """
    columns = named_columns(records)
    others = [name for name in columns if "time" in name and name not in _NAMES]
    unreadable = []
    for name in [name for name in _NAMES if name in columns] + others:
        values = columns[name]
        if not values.any():  # LGSVL and AWSIM send zeros when they have no times
            if name in ("time", "t"):
                return np.zeros(len(values))
        elif name in _NAMES and (times_s := _seconds(name, values, stamp_ns)) is not None:
            return times_s
        else:
            unreadable.append(name)
    for name in unreadable:
        warn(
            f"the point field '{name[:50]}' cannot be read as the times of one sweep, so it is "
            "not stored. Give 'time' in seconds after the stamp."
        )
    return None


def named_columns(records: np.ndarray) -> dict[str, np.ndarray]:
    """Return the records' fields by their names in lower case, with a split `timestamp` joined."""
    columns = {name.lower(): records[name] for name in records.dtype.names or ()}
    if {"timestamp__0000", "timestamp__0001"} <= columns.keys():  # one number in two words
        low, high = (columns.pop(f"timestamp__000{k}").astype(np.uint64) for k in range(2))
        columns["timestamp"] = high << np.uint64(32) | low
    return columns


def _seconds(name: str, values: np.ndarray, stamp_ns: int | None) -> np.ndarray | None:
    times = values.astype(np.float64)
    first, last = np.fmin.reduce(times), np.fmax.reduce(times)
    if not np.isfinite([first, last]).all():
        return None
    size, span = max(abs(first), abs(last)), last - first
    is_whole = values.dtype.kind in "iu"
    if size >= _NANOSECONDS_SINCE_1970 or (is_whole and name != "timestamp"):
        units_s = [1e-9]
    else:
        units_s = list(_UNITS_S[is_whole:])
    units_s = [unit_s for unit_s in units_s if span * unit_s <= _longest_s(unit_s, units_s)]
    if not units_s or (not is_whole and np.spacing(values.dtype.type(size)) * units_s[0] > 1e-3):
        return None
    is_small = size * units_s[0] <= _LONGEST_IN_SECONDS
    may_be_absolute = name == "timestamp" or (name == "time_stamp" and not is_whole)
    if stamp_ns is not None and (may_be_absolute or not is_small):
        stamp_s = stamp_ns / 1e9
        for unit_s in units_s:
            # A simulator's clock starts at 0, where only the nearer reading tells the two apart.
            if abs(first * unit_s - stamp_s) < min(abs(first * unit_s), _LONGEST_SWEEP_S):
                return (times - stamp_ns / (unit_s * 1e9)) * unit_s
    is_relative = is_small and (not may_be_absolute or abs(first) <= span)
    return (times if is_relative else times - first) * units_s[0]


def _longest_s(unit_s: float, units_s: list[float]) -> float:
    """A unit that is only a guess must give a sweep of the usual length."""
    return _LONGEST_IN_SECONDS if unit_s == 1 or len(units_s) == 1 else _LONGEST_SWEEP_S
