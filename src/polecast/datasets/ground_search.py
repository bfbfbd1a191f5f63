"""Finds the ground in point clouds, whichever way the sensor is turned.

1. RANSAC (Fischler and Bolles, 1981) takes the large planes out of the cloud, one after another.
2. Each plane is judged by what tells a ground from a wall or a ceiling: it is wide, little lies
   beneath it, and the small things of the scene stand on it. The best one says which way is up.
3. Among the planes that face that way, the returns choose, which favours the road near the sensor.

Steps 1 and 2 count one point for each occupied cell, so they measure area. A wall beside the
sensor may hold most of the returns, but it does not hold most of the cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

NEAR_M = 60.0  # further out, a real road has left its plane
ON_PLANE_M = 0.12  # range noise and the camber of a road
_WIDE_M = 2 * ON_PLANE_M  # takes in the pavements too
_BENEATH_M = 0.5
_CELL_M = 0.6  # a pedestrian fills several cells
_DRAWN_POINTS = 20_000
_MOST_POINTS = 5000
_LEAST_POINTS = 20
_PLANES = 7  # a street shows its ground, a ceiling and a few facades
_TRIALS = 150
_REFINED_TRIALS = 4
_LEAST_SHARE = 0.02  # of the returns, on the ground
_NEIGHBOURS = 6
_STANDING_M = (0.3, 2.0)  # the heights of the bodies of cars and people
_SAME_WAY = np.cos(np.radians(18))  # steeper than any road's slope
_OTHER_WAY = np.cos(np.radians(40))
# The rest were tuned on the scenes of the tests, and checked on real poles and streets.
_LARGE_SHARE = 0.15  # of the widest plane's area, from which a plane is part of the site
_UPRIGHT_ODDS = 1.5  # most sensors are upright, which settles a close choice
_LOW_ORIGIN_ODDS = 0.25  # only a vehicle's or a map's frame has its origin on or under the ground
_HINTED_SHARE = 0.25  # of the best evidence, which is enough for a plane that a hint points to
_RIVAL_SHARE = 0.6  # of the ground's evidence, from which another plane puts it in doubt
_MOST_BENEATH_SHARE = 0.3
_HIGHEST_MOUNT_M = 30.0


@dataclass(frozen=True, eq=False)
class Ground:
    # (a, b, c, d), with ax + by + cz + d as the height above the ground. None if none was found.
    plane: np.ndarray | None
    doubt: str | None = None  # why the plane may not be the ground


@dataclass(frozen=True, eq=False)
class _Candidate:
    plane: np.ndarray
    evidence: float  # only the ratio between two candidates has a meaning
    beneath_share: float


def find_ground(
    clouds_m: Sequence[np.ndarray], *, up: np.ndarray | None = None, axis: np.ndarray | None = None
) -> Ground:
    """Find the ground in some (P, 3) clouds of one sensor.

    The hints are unit vectors in the clouds' frame. Each is followed only if the clouds show a
    ground that faces that way.

    Args:
        clouds_m: The clouds.
        up: A direction that should be up.
        axis: A direction that should be either up or down.
    """
    rng = np.random.default_rng(0)
    near_m = [_near_points(cloud_m, rng) for cloud_m in clouds_m]
    by_cloud = []
    for xyz_m in near_m:
        cells_m = one_per_cell(xyz_m, _CELL_M)[:_MOST_POINTS]
        by_cloud.append(_judged(_large_planes(cells_m, rng), cells_m))
    candidates = _pooled(by_cloud)
    if not candidates:
        return Ground(None)
    chosen = None if up is None else _hinted(candidates, [up])
    if chosen is None and axis is not None:
        chosen = _hinted(candidates, [axis, -axis])
    doubt = None
    if chosen is None:
        chosen = max(candidates, key=_with_mount_odds)
        doubt = _doubt(chosen, candidates)
    # A road on an embankment has fields beside it that face the same way.
    levels = [one.plane for one in candidates if face_the_same_way(one.plane, chosen.plane)]
    returns_m = _near_points(np.vstack(near_m), rng)[:_MOST_POINTS]
    plane = _nearest_road(returns_m, np.array([chosen.plane, *levels]), rng)
    return Ground(None) if plane is None else Ground(plane, doubt)


def follow_ground(xyz_m: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the ground of one (P, 3) cloud, which should lie near the `expected` plane."""
    rng = np.random.default_rng(0)
    near_m = _near_points(xyz_m, rng)[:_MOST_POINTS]
    if len(near_m) < _LEAST_POINTS:
        return expected
    plane = _nearest_road(near_m, expected[None], rng)
    if plane is None:
        plane = find_ground([xyz_m], up=expected[:3]).plane
    return expected if plane is None else plane


def heights_m(xyz_m: np.ndarray, plane: np.ndarray) -> np.ndarray:
    return xyz_m @ plane[:3] + plane[3]


def face_the_same_way(plane: np.ndarray, other: np.ndarray) -> bool:
    return bool(plane[:3] @ other[:3] > _SAME_WAY)


def one_per_cell(xyz_m: np.ndarray, cell_m: float) -> np.ndarray:
    """Keep the first of the (P, 3) points in each cubic cell, in their order."""
    keys = np.floor(xyz_m / cell_m).astype(np.int64) @ (1, 1 << 20, 1 << 40)
    return xyz_m[np.sort(np.unique(keys, return_index=True)[1])]


def _near_points(xyz_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw from the near returns, in a random order. A stride would pick out a few beams."""
    drawn = rng.choice(len(xyz_m), min(len(xyz_m), _DRAWN_POINTS), replace=False)
    drawn_m = xyz_m[drawn].astype(float)
    return drawn_m[np.linalg.norm(drawn_m, axis=1) < NEAR_M]


def _large_planes(cells_m: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    planes: list[np.ndarray] = []
    left_m = cells_m
    while len(planes) < _PLANES and len(left_m) >= _LEAST_POINTS:
        trials = _random_planes(left_m, rng)
        if not len(trials):
            break
        support = (np.abs(_height_table_m(left_m[:2000], trials)) < _WIDE_M).sum(axis=0)
        plane = _refined(left_m, trials[support.argmax()], (_WIDE_M, _WIDE_M, ON_PLANE_M))
        planes.append(plane)
        left_m = left_m[np.abs(heights_m(left_m, plane)) > _WIDE_M]
    return planes


def _judged(planes: list[np.ndarray], cells_m: np.ndarray) -> list[_Candidate]:
    """Weigh the evidence that each side of each plane is the top of the ground."""
    if not planes:
        return []
    sides = np.array([sign * plane for plane in planes for sign in (1, -1)])
    table_m = _height_table_m(cells_m, sides)
    is_on = np.abs(table_m) < _WIDE_M
    is_body = (table_m > _STANDING_M[0]) & (table_m < _STANDING_M[1])
    # A plane that only cuts through things, as a level beam does, holds no patch of open surface.
    neighbours = KDTree(cells_m).query(cells_m, _NEIGHBOURS)[1]
    is_patch = is_on[neighbours].all(axis=1)
    area = np.array(
        [
            _count_open(cells_m[is_patch[:, k]], cells_m[is_body[:, k]], side)
            for k, side in enumerate(sides)
        ]
    )
    beneath = (table_m < -_BENEATH_M).sum(axis=0)
    openness = (area / (area + beneath + 1)) ** 2

    is_site = (area >= _LARGE_SHARE * area.max()) & (beneath < area)
    is_thing = ~is_on[:, is_site].any(axis=1)
    standing = is_body[is_thing].sum(axis=0)
    # The constants keep a few stray cells from deciding in an empty scene.
    standing_share = (standing + 5) / (is_thing.sum() + 50)

    evidence = np.sqrt(area) * openness * standing_share
    evidence[sides[:, 3] < _BENEATH_M] *= _LOW_ORIGIN_ODDS
    return [
        _Candidate(sides[k], float(evidence[k]), float(beneath[k] / len(cells_m)))
        for k in np.flatnonzero(evidence)
    ]


def _count_open(surface_m: np.ndarray, bodies_m: np.ndarray, plane: np.ndarray) -> int:
    """Count the cells on a plane that have none of `bodies_m` over them."""
    if not len(surface_m):
        return 0
    feet_m = bodies_m - np.outer(heights_m(bodies_m, plane), plane[:3])
    distances_m = KDTree(feet_m).query(surface_m, distance_upper_bound=_CELL_M)[0]
    return int(np.isinf(distances_m).sum())


def _pooled(by_cloud: list[list[_Candidate]]) -> list[_Candidate]:
    """Add to each candidate the best evidence for its direction from each other cloud.

    The clouds are judged one by one, since those of a moving sensor do not make one scene.
    """
    pooled = []
    for candidates in by_cloud:
        for candidate in candidates:
            evidence = candidate.evidence
            for others in by_cloud:
                best = _best_facing(others, candidate.plane)
                if best is not None and others is not candidates:
                    evidence += best.evidence / 2  # so the clearest cloud's plane leads
            pooled.append(replace(candidate, evidence=evidence))
    return pooled


def _best_facing(candidates: list[_Candidate], up: np.ndarray) -> _Candidate | None:
    facing = [one for one in candidates if face_the_same_way(one.plane, up)]
    return max(facing, key=lambda one: one.evidence, default=None)


def _hinted(candidates: list[_Candidate], ups: Sequence[np.ndarray]) -> _Candidate | None:
    """Return the best candidate that faces one of these ways, unless another is far better."""
    least = _HINTED_SHARE * max(one.evidence for one in candidates)
    facing = [one for up in ups if (one := _best_facing(candidates, up)) and one.evidence >= least]
    return max(facing, key=_with_mount_odds, default=None)


def _with_mount_odds(candidate: _Candidate) -> float:
    is_upright = candidate.plane[2] > np.cos(np.radians(50))
    return candidate.evidence * (_UPRIGHT_ODDS if is_upright else 1.0)


def _doubt(chosen: _Candidate, candidates: list[_Candidate]) -> str | None:
    rivals = [one for one in candidates if one.plane[:3] @ chosen.plane[:3] < _OTHER_WAY]
    rival = max(rivals, key=lambda one: one.evidence, default=None)
    if rival is not None and rival.evidence > _RIVAL_SHARE * chosen.evidence:
        return f"the plane {plane_text(rival.plane)} looks as much like the ground"
    if chosen.beneath_share > _MOST_BENEATH_SHARE:
        return f"{chosen.beneath_share:.0%} of the scene lies beneath it"
    if chosen.plane[3] > _HIGHEST_MOUNT_M:
        return f"it is {chosen.plane[3]:.0f} m from the sensor"
    return None


def plane_text(plane: np.ndarray) -> str:
    """Write a plane as `dataset.json` takes it."""
    return str((plane.round(3) + 0.0).tolist())


def _nearest_road(
    xyz_m: np.ndarray, guesses: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Return the plane with the most returns, among those that face like the first guess."""
    like = guesses[0]
    trials = _random_planes(xyz_m, rng)
    low_m = xyz_m[np.abs(heights_m(xyz_m, like)) < 2 * _BENEATH_M]
    if len(low_m) >= _LEAST_POINTS:
        trials = np.vstack([trials, _random_planes(low_m, rng)])
    trials *= np.sign(trials[:, :3] @ like[:3])[:, None]
    trials = np.vstack([guesses, trials[trials[:, :3] @ like[:3] > _SAME_WAY]])
    best = trials[np.argsort(-_support(xyz_m, trials))[:_REFINED_TRIALS]]
    tolerances_m = (ON_PLANE_M, ON_PLANE_M, ON_PLANE_M / 2)
    planes = np.array([_refined(xyz_m, plane, tolerances_m) for plane in best])
    support = _support(xyz_m, planes)
    return planes[support.argmax()] if support.max() >= _LEAST_SHARE * len(xyz_m) else None


def _support(xyz_m: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Count the points on each plane. Any road has dips, so one beneath it costs only a half."""
    table_m = _height_table_m(xyz_m, planes)
    return (np.abs(table_m) < ON_PLANE_M).sum(axis=0) - (table_m < -_BENEATH_M).sum(axis=0) / 2


def _random_planes(xyz_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return up to `_TRIALS` rows of planes, each through three of the points."""
    a, b, c = xyz_m[rng.integers(len(xyz_m), size=(3, _TRIALS))]
    normals = np.cross(b - a, c - a)
    lengths = np.linalg.norm(normals, axis=1)
    is_triangle = lengths > 1e-9
    normals = normals[is_triangle] / lengths[is_triangle, None]
    return np.column_stack([normals, -(normals * a[is_triangle]).sum(axis=1)])


def _height_table_m(xyz_m: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Return the (points, planes) heights."""
    table_m = xyz_m.astype(np.float32) @ planes[:, :3].T.astype(np.float32)
    table_m += planes[:, 3].astype(np.float32)
    return table_m


def _refined(xyz_m: np.ndarray, plane: np.ndarray, tolerances_m: Sequence[float]) -> np.ndarray:
    """Fit by least squares to the points within each tolerance in turn."""
    for tolerance_m in tolerances_m:
        on_m = xyz_m[np.abs(heights_m(xyz_m, plane)) < tolerance_m]
        if len(on_m) >= 3:
            normal = np.linalg.eigh(np.cov(on_m.T))[1][:, 0]
            if normal @ plane[:3] < 0:
                normal = -normal
            plane = np.append(normal, -on_m.mean(axis=0) @ normal)
    return plane
