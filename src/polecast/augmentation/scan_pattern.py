"""Recovers the rays that a real LiDAR fired and that gave no return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.spatial import KDTree

_TURN = 2 * np.pi
_SAME_RAY_RAD = 2e-4
_RING_SPREAD_RAD, _RING_GAP_RAD = np.radians(0.15), np.radians(0.04)
_LEAST_RETURNS = 30
_SHIFTS_RAD = np.radians([3, -3, 8, -8, 20, -20])
_ROW_RAD, _SECTORS = np.radians(0.3), 180
_WIDEST_HOLE_M = 1.5


@dataclass(frozen=True, eq=False)
class Scan:
    """N rays from a LiDAR's origin, in its frame. An unknown ring or time is 0."""

    azimuth_rad: np.ndarray
    elevation_rad: np.ndarray
    range_m: np.ndarray
    ring: np.ndarray
    time_s: np.ndarray

    @classmethod
    def of(cls, offsets_m: np.ndarray, ring: np.ndarray, time_s: np.ndarray) -> "Scan":
        """Return the rays to (N, 3) points, which are measured from the origin."""
        x, y, z = offsets_m.astype(float).T
        level_m = np.hypot(x, y)
        angles = np.arctan2(y, x), np.arctan2(z, level_m)
        return cls(*angles, np.hypot(level_m, z), ring.astype(int), time_s.astype(float))

    @classmethod
    def from_points(cls, points: np.ndarray, origin_m: np.ndarray) -> "Scan":
        """Return the rays of a frame's points."""
        ring, time_s = (
            points[name] if name in (points.dtype.names or ()) else np.zeros(len(points))
            for name in ("ring", "time")
        )
        return cls.of(np.column_stack([points[axis] for axis in "xyz"]) - origin_m, ring, time_s)

    def __len__(self) -> int:
        return len(self.ring)

    def __getitem__(self, which: np.ndarray | slice) -> "Scan":
        return Scan(*(getattr(self, field.name)[which] for field in fields(self)))

    def __add__(self, other: "Scan") -> "Scan":
        return Scan(
            *(np.append(getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        )

    @property
    def directions(self) -> np.ndarray:
        """The (N, 3) unit vectors."""
        level, around = np.cos(self.elevation_rad), self.azimuth_rad
        return np.column_stack(
            [level * np.cos(around), level * np.sin(around), np.sin(self.elevation_rad)]
        )


def missed_rays(scan: Scan, others: Sequence[Scan], wanted: Callable[[Scan], Scan]) -> Scan:
    """Return the rays that gave no return in `scan`, given `others` of the same sensor.

    Their range is that of the surface in which they are a small hole, or else infinite.
    `wanted` selects the rays that are of any use, which spares the search for the rest.
    """
    others = [other for other in others if len(other)]
    if len(scan) < _LEAST_RETURNS:
        return scan[:0]
    # A sector in which nothing ever returns is outside the field of view, or behind the mast.
    is_open = np.zeros(_SECTORS, bool)
    for one in (scan, *others):
        is_open[_sector(one)] = True
    if (rings := _with_rings([scan, *others])) is not None:
        scan, missed = rings[0], wanted(_along_rings(*rings))
        rows = scan.ring, missed.ring
    else:
        missed = _from_other_scans(scan, others, wanted)
        rows = (scan.elevation_rad // _ROW_RAD, missed.elevation_rad // _ROW_RAD)
    missed = replace(missed, range_m=_surface_m(scan, missed, *rows))
    return missed[is_open[_sector(missed)]]


def _sector(scan: Scan) -> np.ndarray:
    return (scan.azimuth_rad % _TURN / _TURN * _SECTORS).astype(int) % _SECTORS


def _further_half(scan: Scan) -> Scan:
    """Beams start a few centimetres from the origin, which bends the directions of near returns."""
    return scan[scan.range_m >= np.median(scan.range_m)]


def _with_rings(scans: list[Scan]) -> list[Scan] | None:
    """Return the scans with rings of one elevation each, or None if the sensor has none."""
    scan = scans[0]
    if not scan.ring.any():
        ordered = np.sort(np.concatenate([one.elevation_rad for one in scans]))
        tops = ordered[:-1][np.diff(ordered) > _RING_GAP_RAD]
        scans = [replace(one, ring=np.searchsorted(tops, one.elevation_rad)) for one in scans]
        scan = scans[0]
    scan = _further_half(scan)
    means = np.bincount(scan.ring, scan.elevation_rad) / np.bincount(scan.ring).clip(1)
    spread = np.percentile(np.abs(scan.elevation_rad - means[scan.ring]), 80)
    return scans if spread < _RING_SPREAD_RAD else None


def _along_rings(scan: Scan, *others: Scan) -> Scan:
    """Fill each ring's gaps at its own step. A ring with no return is taken from the others."""
    known = scan
    for other in others:
        known = known + other[~np.isin(other.ring, known.ring)]
    missed, known = known[len(scan) :], known[np.lexsort((known.azimuth_rad, known.ring))]
    steps = np.diff(known.azimuth_rad)
    is_step = (np.diff(known.ring) == 0) & (steps > _SAME_RAY_RAD)
    if not is_step.any():
        return missed
    usual_rad = np.median(steps[is_step])
    s_per_rad = np.median(np.diff(known.time_s)[is_step] / steps[is_step])
    start_s = known.time_s.min()
    parts = []
    for rows in np.split(np.arange(len(known)), np.flatnonzero(np.diff(known.ring)) + 1):
        ring = known[rows]
        gaps = np.diff(ring.azimuth_rad, append=ring.azimuth_rad[0] + _TURN)
        single = gaps[(gaps > _SAME_RAY_RAD) & (gaps < 2.5 * usual_rad)]
        step = np.median(single) if len(single) >= _LEAST_RETURNS else usual_rad
        step = np.mean(alike) if len(alike := single[np.abs(single / step - 1) < 0.4]) else step
        counts = (np.round(gaps / step).astype(int) - 1).clip(0)
        before = np.repeat(np.arange(len(ring)), counts)
        number = np.arange(len(before)) - (np.cumsum(counts) - counts)[before] + 1
        turned = number * (gaps / (counts + 1))[before]
        time_s = ring.time_s[before] + turned * s_per_rad
        if s_per_rad:  # a gap may hold the start of the sweep
            half_s = abs(s_per_rad) * step / 2
            time_s = (time_s - start_s + half_s) % (abs(s_per_rad) * _TURN) + start_s - half_s
        azimuth_rad = (ring.azimuth_rad[before] + turned + np.pi) % _TURN - np.pi
        elevation_rad = np.full(len(before), np.median(_further_half(ring).elevation_rad))
        parts.append(
            Scan(azimuth_rad, elevation_rad, 0 * turned, ring.ring[before], time_s.clip(start_s))
        )
    return sum(parts, missed)


def _from_other_scans(scan: Scan, others: Sequence[Scan], wanted: Callable[[Scan], Scan]) -> Scan:
    """Fill a scan's holes from other scans, and then with its own rays from further round."""
    known, tree = scan, KDTree(scan.directions)
    # A hole must be wider than the space between scan lines, unless the pattern repeats exactly.
    spacing = tree.query(scan.directions[::16], k=[2, 13])[0]
    along_rad, hole_rad = np.median(spacing[:, 0]), np.median(spacing[:, 1])
    shifted = [
        replace(scan, azimuth_rad=(scan.azimuth_rad + shift + np.pi) % _TURN - np.pi)
        for shift in _SHIFTS_RAD
    ]
    for k, donor in enumerate([*others, *shifted]):
        repeats = np.median(tree.query(donor[::64].directions)[0]) < 0.05 * along_rad
        least_rad = 0.6 * (along_rad if repeats else hole_rad)
        new = wanted(donor)
        new = new[np.isinf(tree.query(new.directions, distance_upper_bound=least_rad)[0])]
        if len(known) > len(scan):
            added = KDTree(known[len(scan) :].directions)
            new = new[np.isinf(added.query(new.directions, distance_upper_bound=least_rad)[0])]
        if k >= len(others):
            new = new[_lies_between(new, known)]
            new = replace(new, time_s=scan.time_s[tree.query(new.directions, eps=1)[1]])
        known = known + new
    return known[len(scan) :]


def _lies_between(new: Scan, known: Scan) -> np.ndarray:
    """Return which new rays have known ones on both sides, and so are in the field of view."""
    rows = (one.elevation_rad // _ROW_RAD for one in (known, new))
    return _beside(known, new, *rows)[2]


def _beside(
    scan: Scan, missed: Scan, rows: np.ndarray, missed_rows: np.ndarray
) -> tuple[Scan, Scan, np.ndarray]:
    """Return the returns before and after each missed ray, and whether both are in its row."""
    keys = rows * 2 * _TURN + scan.azimuth_rad
    order = np.argsort(keys)
    at = np.searchsorted(keys[order], missed_rows * 2 * _TURN + missed.azimuth_rad)
    before, after = order[(at - 1).clip(0)], order[at.clip(0, len(order) - 1)]
    has_both = (rows[before] == missed_rows) & (rows[after] == missed_rows) & (before != after)
    return scan[before], scan[after], has_both


def _surface_m(scan: Scan, missed: Scan, rows: np.ndarray, missed_rows: np.ndarray) -> np.ndarray:
    before, after, has_both = _beside(scan, missed, rows, missed_rows)
    range_m = np.maximum(before.range_m, after.range_m)
    is_small = (after.azimuth_rad - before.azimuth_rad) * range_m < _WIDEST_HOLE_M
    return np.where(has_both & is_small, range_m, np.inf)
