"""Estimates a real LiDAR's ray pattern, and the static background that those rays hit."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy.spatial import KDTree

from polecast.datasets.height_map import HeightMap
from polecast.sensors.echoes import CHANCE, INTENSITY, NOISE, RANGE

STANDING_M = (0.25, 4.6)  # the heights above the ground at which a return may be a road user's
_FILL_REACH_M = 250.0
_SAME_BEAM_RAD = 2e-4  # well under the finest spacing of a LiDAR's rays
_MOST_JITTER_MEDIANS = 2.0  # among random rays, the 90th percentile of gaps is 1.82 medians
_SHARING_NEIGHBOURS = 8  # those around a ray in a square grid
_PATCH_RADII = 2.5  # of the angle within which two rays are the same; a patch holds 30 rays or more
_SIGMAS_PER_MAD = 1.4826  # of a normal distribution
_LEAST_DEFICIT_SIGMAS = 2.0  # of the counting noise; at 1.5, random rays gain over a tenth


def is_first_return(directions: np.ndarray, range_m: np.ndarray) -> np.ndarray:
    """Return which points are their beam's nearest. Of equal returns, one is chosen."""
    one, other = KDTree(directions).query_pairs(_SAME_BEAM_RAD, output_type="ndarray").T
    is_first = np.ones(len(range_m), bool)
    is_first[np.where(range_m[one] > range_m[other], one, other)] = False
    return is_first


@dataclass(frozen=True, eq=False)
class LevelScan:
    """One frame, point for point, in a level frame at the sensor's true origin."""

    directions: np.ndarray  # (P, 3)
    range_m: np.ndarray
    intensity: np.ndarray
    ring: np.ndarray
    is_road_user: np.ndarray

    @functools.cached_property
    def first_returns(self) -> "LevelScan":
        """The nearest return of each beam, because a twin casts one ray for each."""
        kept = is_first_return(self.directions, self.range_m)
        if kept.all():
            return self
        return LevelScan(*(getattr(self, field.name)[kept] for field in fields(self)))

    @property
    def xyz_m(self) -> np.ndarray:
        return self.directions * self.range_m[:, None]


def ray_pattern(scans: Sequence[LevelScan]) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the directions, the rings, and the angle within which two rays are the same.

    The frame with the most points gives the pattern at its true density. Other frames fill the
    gaps where it had no return. Most gaps are on the far road, which gives a return only when a
    vehicle is on it.
    """
    scans = [scan.first_returns for scan in scans]
    first, *others = sorted(scans, key=lambda scan: -len(scan.range_m))
    directions, ring, tree = first.directions, first.ring, KDTree(first.directions)
    spacing = np.median(tree.query(directions, k=2)[0][:, 1])
    apart = [np.percentile(tree.query(scan.directions[::5])[0], [50, 90]) for scan in others]
    usual, jitter_rad = np.median(apart or [np.zeros(2)], axis=0)
    # Large holes in the fullest frame would pass for jitter, but they hardly move the median.
    jitter_rad = min(jitter_rad, _MOST_JITTER_MEDIANS * usual)
    # Where the pattern repeats exactly, unmatched rays are lost returns and not jitter.
    same_rad = float(max(0.6 * spacing, 1.7 * jitter_rad * (usual > 0.05 * spacing)))
    for scan in others:
        tree = KDTree(directions)
        gap_rad = tree.query(scan.directions)[0]
        new = gap_rad > same_rad
        if same_rad > 0.6 * spacing:  # the rays wander, so they fill no gap exactly
            new |= _fills_thin_patch(scan.directions, gap_rad, tree, _PATCH_RADII * same_rad)
        directions = np.concatenate([directions, scan.directions[new]])
        ring = np.append(ring, scan.ring[new])
    return directions, ring, same_rad


def _fills_thin_patch(
    directions: np.ndarray, gap_rad: np.ndarray, pattern: KDTree, radius_rad: float
) -> np.ndarray:
    """Return which of a frame's rays raise the pattern to that frame's density, where it is thin.

    Rays are counted within `radius_rad` of each. Two such counts differ by chance too, and filling
    each difference would add rays with every frame, so a deficit must exceed the counting noise.
    A patch that lacks so many rays gets those of the frame that fall in the pattern's widest gaps.
    """
    frame = KDTree(directions)
    in_frame = frame.query_ball_point(directions, radius_rad, return_length=True)
    in_pattern = pattern.query_ball_point(directions, radius_rad, return_length=True)
    deficit = in_frame - 1 - in_pattern  # a ray is not its own neighbour
    # Most patches lack nothing, so they show the noise. A real scan's is less than Poisson's.
    scaled_deficit = deficit / np.sqrt(in_frame + in_pattern)
    sigma = _SIGMAS_PER_MAD * np.median(np.abs(scaled_deficit - np.median(scaled_deficit)))
    is_thin = scaled_deficit > _LEAST_DEFICIT_SIGMAS * sigma
    fills = np.zeros(len(directions), bool)
    for ray in np.flatnonzero(is_thin):
        neighbours = frame.query_ball_point(directions[ray], radius_rad)
        fills[ray] = (gap_rad[neighbours] > gap_rad[ray]).sum() < deficit[ray]
    return fills


def _as_chances(returns_a_frame: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return each ray's chance of a return, which keeps the cloud's density.

    Where rays wander, one with few neighbours is the nearest to more than one return a frame. It
    can give only one, so it passes the rest on to the nearest rays that have room.
    """
    chances = returns_a_frame.copy()
    if len(chances) > _SHARING_NEIGHBOURS:
        neighbours = KDTree(directions).query(directions, k=_SHARING_NEIGHBOURS + 1)[1]
        for neighbour in neighbours.T[1:]:
            room = (1 - chances[neighbour]).clip(0)
            passed_on = (chances - 1).clip(0, room)
            chances += np.bincount(neighbour, passed_on, len(chances)) - passed_on
    return chances.clip(0, 1)


def measure_background(
    scans: Sequence[LevelScan],
    directions: np.ndarray,
    same_rad: float,
    ground: HeightMap,
    plane_z_m: float,
) -> np.ndarray:
    """Return the background along each ray, as an (R, 4) table with the columns of `echoes`."""
    scans = [scan.first_returns for scan in scans]
    ranges_m, intensities, angles = (
        np.full((len(scans), len(directions)), np.nan) for _ in range(3)
    )
    is_blocked = np.zeros(ranges_m.shape, dtype=bool)
    tree, shares = KDTree(directions), np.zeros(len(directions))
    for k, scan in enumerate(scans):
        # Each return counts for one ray only, which keeps the cloud's density.
        shares += np.bincount(
            tree.query(scan.directions[~scan.is_road_user])[1], minlength=len(directions)
        )
        angle, nearest = KDTree(scan.directions).query(directions, distance_upper_bound=same_rad)
        found = np.flatnonzero(np.isfinite(angle))
        is_blocked[k, found] = scan.is_road_user[nearest[found]]
        found = found[~is_blocked[k, found]]
        ranges_m[k, found] = scan.range_m[nearest[found]]
        intensities[k, found] = scan.intensity[nearest[found]]
        angles[k, found] = angle[found]
    return_counts = np.isfinite(ranges_m).sum(axis=0)
    table = np.zeros((len(directions), 4), np.float32)
    table[:, RANGE] = np.inf
    returns_a_frame = shares / np.maximum((~is_blocked).sum(axis=0), 1)
    is_seen = return_counts > 0
    table[is_seen, CHANCE] = _as_chances(returns_a_frame[is_seen], directions[is_seen])

    # Each ray takes the return nearest in angle, among those that agree with the median range.
    seen = np.flatnonzero(return_counts)
    median_m = np.sort(ranges_m[:, seen], axis=0)[return_counts[seen] // 2, np.arange(len(seen))]
    agrees = np.abs(ranges_m[:, seen] - median_m) <= 0.05 * median_m
    best_scan = np.where(agrees, angles[:, seen], np.inf).argmin(axis=0)
    table[seen, RANGE], table[seen, INTENSITY] = (
        ranges_m[best_scan, seen],
        intensities[best_scan, seen],
    )
    # Angular jitter adds to the scatter, so the lower quartile estimates the range noise.
    steady = seen[return_counts[seen] >= max(len(scans) // 2, 3)]
    table[:, NOISE] = (
        np.clip(np.percentile(np.nanstd(ranges_m[:, steady], axis=0), 25), 0.003, 0.05)
        if len(steady)
        else 0.02
    )

    # The road is assumed to continue behind road users that never moved.
    holes = np.flatnonzero(
        (return_counts == 0)
        & (is_blocked.mean(axis=0) > 0.5)
        & (directions[:, 2] < plane_z_m / _FILL_REACH_M)
    )
    if len(holes) and len(seen):
        range_m = plane_z_m / directions[holes, 2]
        for _ in range(2):
            range_m = (
                np.minimum(ground.z_m(directions[holes, :2] * range_m[:, None]), -0.1)
                / directions[holes, 2]
            )
        in_reach = range_m <= table[seen, RANGE].max()
        holes, range_m = holes[in_reach], range_m[in_reach]
        beside = seen[
            KDTree(directions[seen] * table[seen, RANGE, None]).query(
                directions[holes] * range_m[:, None]
            )[1]
        ]
        table[holes, RANGE] = range_m
        for column in (INTENSITY, CHANCE):
            table[holes, column] = table[beside, column]
    return table
