"""What the times on a file's points mean: their unit, and how long one frame lasts.

Few files declare a unit. The usual ones are a factor of 1,000 apart, so only one of them gives a
believable turn of a spinning sensor, or a believable number of points a second.
"""

from dataclasses import dataclass

import numpy as np

UNIT_NAMES = {1.0: "s", 1e-3: "ms", 1e-6: "us", 1e-9: "ns"}  # from the longest
HOUR_US = 3600e6
LATEST_S = 9e9  # a stamp has 19 digits of nanoseconds
SHORTEST_PERIOD_S = 0.005  # no LiDAR gives over 200 frames a second
_UNIX_S = (1.0e9, 2.1e9)  # the years 2001 to 2036
_TURN_S = (0.03, 0.35)  # spinning sensors turn 3 to 30 times a second
_USUAL_FRAME_S = (0.04, 0.5)
_LONGEST_FRAME_S = 10.0  # in the next shorter unit, it would be too short for a frame
_LONGEST_UNIX_STEP_S = 60.0
_LONGEST_EXACT_S = 1e6  # up to which a float holds every nanosecond
_LONGEST_SPARSE_FRAME_S = 2.0
# A LiDAR gives 0.05 to 5 million points a second, so no frame seems this dense in a longer unit.
_LEAST_POINTS_PER_S = 8000
_LEAST_THINNED_POINTS_PER_S = 100
_MOST_POINTS_PER_PACKET = 400  # a VLS-128's has 384
_LEAST_POINTS_PER_FRAME = 10
_SHORTEST_STAMPED_FRAME_S = 0.02
# From one point to the next, a turning sensor's azimuth changes by less than this. Its beams are up
# to 22 degrees apart.
_SMALL_STEP_DEG = 30.0
_LEAST_SMALL_STEP_SHARE = 0.8
_LEAST_TURN_DEG = 45.0
_MOST_SCATTER_DEG = 10.0
_MOST_UNEVEN_TURNS = 0.05
_WHOLE_RATE_WITHIN = 0.01


@dataclass(frozen=True)
class PointClock:
    """How to read the times on one sensor's points."""

    unit_s: float | None  # None if only the steps between frames can show it
    turn_s: float | None = None  # of a spinning sensor
    has_frame_stamps: bool = False  # whether all the points of a frame share one time


def read_point_clock(
    times: np.ndarray, azimuths_deg: np.ndarray, declared_unit_s: float | None
) -> PointClock:
    """Interpret the (P,) times of the first returns in a file, given in an unknown unit."""
    distinct = np.unique(times)
    if len(distinct) < 2:
        return PointClock(declared_unit_s)
    step = float(np.median(np.diff(distinct)))
    points_per_time = len(times) / len(distinct)
    if points_per_time > _MOST_POINTS_PER_PACKET:
        unit_s = declared_unit_s or unit_from_step_s(distinct[0], step)
        return PointClock(unit_s, has_frame_stamps=step * unit_s >= _SHORTEST_STAMPED_FRAME_S)
    turn = _turn(times, azimuths_deg)
    for unit_s in [declared_unit_s] if declared_unit_s else UNIT_NAMES:
        if turn is not None and _TURN_S[0] <= turn * unit_s <= _TURN_S[1]:
            return PointClock(unit_s, 1 / whole_rate_hz(1 / (turn * unit_s)))
    unit_s = declared_unit_s or _unit_from_density_s(distinct[0], np.ptp(distinct), len(times))
    is_slow = step * unit_s >= _SHORTEST_STAMPED_FRAME_S
    return PointClock(unit_s, None, is_slow and points_per_time >= _LEAST_POINTS_PER_FRAME)


def is_unix(time_s: float) -> bool:
    """Return whether a time seems to count from 1970."""
    return _UNIX_S[0] <= time_s <= _UNIX_S[1]


def whole_rate_hz(rate_hz: float) -> float:
    """Round a measured rate to the whole number that the sensor was set to, if one is near."""
    whole_hz = round(rate_hz)
    return float(whole_hz) if abs(rate_hz - whole_hz) < _WHOLE_RATE_WITHIN * rate_hz else rate_hz


def nanoseconds(times: np.ndarray, unit_s: float) -> list[int]:
    """Convert to stamps. A float holds a Unix time to 0.2 us, so such times are rounded to 1 us."""
    if np.abs(times).max() * unit_s < _LONGEST_EXACT_S:
        return [round(time * (unit_s * 1e9)) for time in times.tolist()]
    return [round(time * (unit_s * 1e6)) * 1000 for time in times.tolist()]


def unit_from_step_s(first: float, step: float) -> float:
    """Return the unit of the frames' times, from the first and the usual step between them."""
    for unit_s in UNIT_NAMES:
        if is_unix(first * unit_s) and step * unit_s <= _LONGEST_UNIX_STEP_S:
            return unit_s
    return next((unit_s for unit_s in UNIT_NAMES if step * unit_s <= _LONGEST_FRAME_S), 1e-9)


def _unit_from_density_s(first: float, span: float, count: int) -> float:
    if is_unix(first * 1e-9):
        return 1e-9
    for unit_s in UNIT_NAMES:
        span_s = span * unit_s
        points_per_s = count / span_s
        if span_s <= _LONGEST_SPARSE_FRAME_S or points_per_s >= _LEAST_POINTS_PER_S:
            return unit_s
        # A thinned recording is believed only if the next unit would not make it a usual frame.
        is_frame_in_next_unit = _USUAL_FRAME_S[0] <= span_s / 1000 <= _USUAL_FRAME_S[1]
        is_likely = span_s <= _LONGEST_FRAME_S or is_unix(first * unit_s)
        if is_likely and not is_frame_in_next_unit and points_per_s >= _LEAST_THINNED_POINTS_PER_S:
            return unit_s
    return 1e-9


def _turn(times: np.ndarray, azimuths_deg: np.ndarray) -> float | None:
    """Return how long one turn takes, in the times' unit, or None if the sensor does not spin.

    The azimuth is followed through time in the direction that its small steps take. A large step
    crosses a sector with no returns, so it is taken in that direction too.
    """
    order = np.argsort(times, kind="stable")
    elapsed = times[order] - times[order[0]]
    steps_deg = (np.diff(azimuths_deg[order]) + 180) % 360 - 180
    is_small = np.abs(steps_deg) < _SMALL_STEP_DEG
    if is_small.mean() < _LEAST_SMALL_STEP_SHARE:
        return None
    direction = np.sign(steps_deg[is_small].sum())
    forward_deg = (direction * steps_deg + _SMALL_STEP_DEG) % 360 - _SMALL_STEP_DEG
    turned_deg = np.append(0, forward_deg.cumsum())
    if turned_deg[-1] < _LEAST_TURN_DEG:
        return None
    if turned_deg[-1] < 2 * 360:
        share = elapsed / elapsed[-1]
        slope_deg, start_deg = np.polyfit(share, turned_deg, 1)
        scatter_deg = np.std(turned_deg - slope_deg * share - start_deg)
        is_steady = slope_deg > 0 and scatter_deg < min(_MOST_SCATTER_DEG, slope_deg / 20)
        return float(elapsed[-1] * 360 / slope_deg) if is_steady else None
    # The median of many turns is not misled by frames that were dropped.
    furthest_deg = np.maximum.accumulate(turned_deg)
    starts = np.flatnonzero(furthest_deg < furthest_deg[-1] - 360)
    ends = np.searchsorted(furthest_deg, furthest_deg[starts] + 360 - 1e-6)
    low, median, high = np.percentile(elapsed[ends] - elapsed[starts], [25, 50, 60])
    return float(median) if high - low < _MOST_UNEVEN_TURNS * median else None
