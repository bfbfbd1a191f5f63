"""Arranges people for one instant: on pavements and islands, and at and on crossings."""

import cmath
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import shapely

from polecast.scenarios.seeds import stream
from polecast.scenarios.site.levels import LanePoints
from polecast.scenarios.site.road import PAVEMENT_M, Road
from polecast.scenarios.traffic.placement import Mix, Placed

_SPOTS = 4000
_BUSIEST_WITHIN_M = 35.0
_PITCH_M = 0.85  # between the centres of people in a crowd


class _Crossing(NamedTuple):
    start_m: complex
    end_m: complex
    width_m: float
    z_m: float


class Person(NamedTuple):
    """The place and the motion of one person, who has no body yet."""

    xy_m: complex
    map_z_m: float
    yaw_rad: float
    speed_mps: float
    is_crossing: bool = False


class FootTraffic:
    """The places where people walk and stand. Points in plan are complex numbers, x + iy."""

    def __init__(self, road: Road, units_m: np.ndarray, reach_m: float) -> None:
        self._pavement, units = road.pavement, units_m @ (1, 1j)
        self._crossings = [
            crossing
            for crossing in _crossings(road)
            if np.abs(crossing.start_m - units).min() < reach_m
        ]
        around = shapely.multipoints(units_m)
        lanes = road.lane_map.lanes
        is_near = shapely.dwithin([lane.outline for lane in lanes], around, reach_m)
        points = LanePoints.of([lane for lane, near in zip(lanes, is_near, strict=True) if near])
        middles = points.xyz_m[:, :2] @ (1, 1j)
        away_m = np.abs(middles[:, None] - units).min(axis=1)
        weights = (away_m < reach_m) / (1 + (away_m / _BUSIEST_WITHIN_M) ** 2)
        self._spots: list[tuple[complex, float, float]] = []  # each with its height and yaw
        if weights.any():
            # A spot beside a lane takes the lane's direction, in which the pavement runs too.
            rng = stream(0, "pavement spots")
            rows = rng.choice(len(weights), _SPOTS, p=weights / weights.sum())
            ahead = points.direction[rows, :2] @ (1, 1j)
            left_m = rng.uniform(-1, 1, _SPOTS) * (points.half_width_m[rows] + PAVEMENT_M)
            xy_m = middles[rows] + ahead * (rng.uniform(-1, 1, _SPOTS) + 1j * left_m)
            paved = shapely.contains_xy(road.pavement, xy_m.real, xy_m.imag)
            columns = xy_m, points.xyz_m[rows, 2], np.angle(ahead)
            self._spots = list(zip(*(column[paved].tolist() for column in columns), strict=True))

    def standing_groups(self, count: int, rng: np.random.Generator) -> Iterator[list[Person]]:
        """Yield rings of people round spots on the pavements. Some members may be off them."""
        for _ in range(count if self._spots else 0):
            yield _standing(*self._spots[rng.integers(len(self._spots))], rng)

    def place(
        self, mix: Mix, density: float, is_green: Callable[[float], bool], rng: np.random.Generator
    ) -> Placed:
        """Return one frame's people. `is_green` tells whether traffic with a heading may go."""
        people: list[Person] = []
        for crossing in self._crossings if density else ():
            yaw_rad = cmath.phase(crossing.end_m - crossing.start_m)
            may_cross = not is_green(yaw_rad + math.pi / 2) and rng.random() < 0.75
            for side in (crossing, _Crossing(crossing.end_m, crossing.start_m, *crossing[2:])):
                count = min(int(rng.exponential(6 * density) + 0.3), 30)
                people += _crowd(side, count, may_cross, rng)
        for _ in range(rng.poisson(20 * density) if self._spots else 0):
            xy_m, z_m, yaw_rad = self._spots[rng.integers(len(self._spots))]
            group = _standing if rng.random() < 0.3 else _walking
            people += group(xy_m, z_m, yaw_rad + math.pi * (rng.random() < 0.5), rng)
        table = np.array(people, complex).reshape(-1, len(Person._fields)).T
        xy_m, (z_m, yaw_rad, speed_mps, is_crossing) = table[0], table[1:].real
        kept = (is_crossing > 0) | shapely.contains_xy(self._pavement, xy_m.real, xy_m.imag)
        heading, count = np.exp(1j * yaw_rad[kept]), int(kept.sum())
        return Placed(
            [mix.draw(rng)[0][0] for _ in range(count)],
            xy_m[kept],
            z_m[kept],
            np.angle(heading),
            heading * speed_mps[kept],
            np.zeros(count),
            np.zeros(count, bool),
        )


def _crossings(road: Road) -> list[_Crossing]:
    edges = road.net.getEdges() if road.net else []
    lanes = [edge.getLane(0) for edge in edges if edge.getFunction() == "crossing"]
    ends = [(lane.getShape3D()[0], lane.getShape3D()[-1], lane.getWidth()) for lane in lanes]
    return [
        _Crossing(complex(*a[:2]), complex(*b[:2]), width_m, (a[2] + b[2]) / 2)
        for a, b, width_m in ends
        if a[:2] != b[:2]
    ]


def _crowd(
    crossing: _Crossing, count: int, may_cross: bool, rng: np.random.Generator
) -> list[Person]:
    """People who wait at a crossing's start, or who have set off from there together."""
    length_m, yaw_rad = cmath.polar(crossing.end_m - crossing.start_m)
    ahead, abreast = cmath.rect(1, yaw_rad), max(int(crossing.width_m / _PITCH_M), 2)
    front_m = rng.uniform(0.15, 1) * length_m if may_cross else -0.5
    pitch_m = _PITCH_M * rng.uniform(0.9, 1.15)
    people = []
    # Some places in the rows stay empty, so that the crowd is no grid.
    for place in rng.permutation(int(1.4 * count) + 1)[:count].tolist():
        row, column = divmod(place, abreast)
        along_m = front_m - row * pitch_m * (1 + 0.1 * may_cross) - 0.3 * (column % 2)
        along_m += rng.normal(0, 0.1)
        left_m = (column - (abreast - 1) / 2) * pitch_m + rng.normal(0, 0.08)
        people.append(
            Person(
                crossing.start_m + ahead * complex(along_m, left_m),
                crossing.z_m,
                yaw_rad + rng.normal(0, 0.12 if may_cross else 0.45),
                rng.uniform(1, 1.6) * may_cross,
                may_cross and along_m > 0,
            )
        )
    return people


def _walking(xy_m: complex, z_m: float, yaw_rad: float, rng: np.random.Generator) -> list[Person]:
    """One person, or up to five who walk two abreast."""
    ahead, speed_mps = cmath.rect(1, yaw_rad), rng.uniform(0.8, 1.7)
    return [
        Person(
            xy_m + ahead * complex(-1.2 * (k // 2) + rng.normal(0, 0.12), 0.78 * (k % 2)),
            z_m,
            yaw_rad + rng.normal(0, 0.08),
            speed_mps,
        )
        for k in range(min(rng.geometric(0.55), 5))
    ]


def _standing(xy_m: complex, z_m: float, yaw_rad: float, rng: np.random.Generator) -> list[Person]:
    """One person, or up to six in a ring who face each other."""
    count = min(int(rng.geometric(0.35)), 6)
    radius_m = (0.3 + 0.12 * count) * rng.uniform(1, 1.3)
    first_rad = yaw_rad + rng.uniform(0, math.tau)
    angles_rad = [first_rad + math.tau * k / count + rng.normal(0, 0.1) for k in range(count)]
    return [Person(xy_m - cmath.rect(radius_m, a), z_m, a, 0.0) for a in angles_rad]
