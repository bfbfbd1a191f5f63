"""Arranges people off the open pavement: beside walls, furniture, trees and parked cars.

In a real street many people stand in such places, where their returns merge with the scenery's.
"""

import numpy as np
import shapely

from polecast.core.geometry.pose import rotate_xy
from polecast.scenarios.seeds import stream
from polecast.scenarios.site.build import StaticSite
from polecast.scenarios.traffic.obstacles import Obstacles
from polecast.scenarios.traffic.placement import Mix, Placed

_TRIED_SPOTS = 6000
_FROM_OBSTACLE_M = (0.4, 1.4)
_FROM_CARRIAGEWAY_M = 11.0  # at most; people further away are behind the buildings
_BUSIEST_WITHIN_M = 25.0  # of a unit
_PARKED_CAR_HALF_M = np.array([2.7, 1.4])  # half the length and width, with room for a person
_PEOPLE_WHEN_BUSY = 50
_ACCOMPANIED_SHARE = 0.5
_SHOULDERS_APART_M = (0.6, 0.8)
_STANDING_SHARE = 0.5
_WALKING_MPS = (0.5, 1.6)


class FrontagePeople:
    """The spots beside a site's scenery and parked cars, and the people who use them."""

    def __init__(self, site: StaticSite, obstacles: Obstacles, units_m: np.ndarray) -> None:
        assert site.road is not None
        rng = stream(0, "frontage spots")
        spots_m = _beside_obstacles_m(obstacles, rng)
        roadside = site.road.carriageway.buffer(_FROM_CARRIAGEWAY_M) - site.road.carriageway
        spots_m = spots_m[shapely.contains_xy(roadside, *spots_m.T)]
        self._spots_m = np.vstack([spots_m, _beside_cars_m(site.invented.parking, rng)])
        from_units_m = np.linalg.norm(self._spots_m[:, None] - units_m, axis=2).min(axis=1)
        weights = 1 / (1 + (from_units_m / _BUSIEST_WITHIN_M) ** 4)
        self._shares = weights / weights.sum()
        self._ground = site.ground

    def place(self, mix: Mix, density: float, rng: np.random.Generator) -> Placed:
        """Return one frame's people. A density of 1 is a busy street."""
        count = rng.poisson(_PEOPLE_WHEN_BUSY * density) if len(self._spots_m) else 0
        xy_m = rng.choice(self._spots_m, count, p=self._shares) if count else np.empty((0, 2))
        yaw_rad = rng.uniform(-np.pi, np.pi, count)
        is_standing = rng.random(count) < _STANDING_SHARE
        speed_mps = np.where(is_standing, 0, rng.uniform(*_WALKING_MPS, count))

        # Companions walk or stand shoulder to shoulder, so that their returns touch.
        accompanied = np.flatnonzero(rng.random(count) < _ACCOMPANIED_SHARE)
        aside_m = np.outer(rng.uniform(*_SHOULDERS_APART_M, len(accompanied)), (0, 1))
        xy_m = np.vstack([xy_m, xy_m[accompanied] + rotate_xy(aside_m, yaw_rad[accompanied])])
        yaw_rad = np.append(yaw_rad, yaw_rad[accompanied])
        speed_mps = np.append(speed_mps, speed_mps[accompanied])
        count = len(xy_m)
        return Placed(
            bodies=[mix.draw(rng)[0][0] for _ in range(count)],
            xy_m=xy_m[:, 0] + 1j * xy_m[:, 1],
            map_z_m=self._ground.z_m(xy_m),
            yaw_rad=yaw_rad,
            velocity_mps=speed_mps * np.exp(1j * yaw_rad),
            yaw_rate_radps=np.zeros(count),
            is_towed=np.zeros(count, bool),
        )


def _beside_obstacles_m(obstacles: Obstacles, rng: np.random.Generator) -> np.ndarray:
    """Return (N, 2) spots that are a step away from an obstacle, in any direction."""
    starts_m = rng.choice(obstacles.centres_m(), _TRIED_SPOTS)
    steps_m = np.outer(rng.uniform(*_FROM_OBSTACLE_M, _TRIED_SPOTS), (1, 0))
    return starts_m + rotate_xy(steps_m, rng.uniform(-np.pi, np.pi, _TRIED_SPOTS))


def _beside_cars_m(
    parking: list[tuple[float, float, float]], rng: np.random.Generator
) -> np.ndarray:
    """Return (N, 2) spots, one along each side of each parked car."""
    cars = np.repeat(np.reshape(parking, (-1, 3)), 2, axis=0)
    along = rng.uniform(-1, 1, len(cars))
    side = np.tile([-1, 1], len(parking))
    offsets_m = np.column_stack([along, side]) * _PARKED_CAR_HALF_M
    return cars[:, :2] + rotate_xy(offsets_m, cars[:, 2])
