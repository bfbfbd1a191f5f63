"""From SUMO's front bumpers to smooth, separate bodies, one step at a time."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from polecast.core.geometry.pose import wrap_angle
from polecast.scenarios.actors import Body
from polecast.scenarios.site.ground import Ground
from polecast.scenarios.traffic.demand import DRAWBAR_M
from polecast.scenarios.traffic.separation import separate

STEP_S = 0.1
_TURN_RADPS = 2.5
_CLIMB_MPS = 0.4
_RETURN_MPS = 0.5
_GRIP_MPS2 = 10.0
_TRAIL_SPACING_M = 0.5
_TRAIL_POINTS = 50


class FcdRow(NamedTuple):
    """One row of SUMO's output."""

    name: str
    x_m: float  # of the front bumper
    y_m: float
    angle_deg: float  # clockwise from north
    speed_mps: float
    z_m: float = np.nan  # of the lane, where the network has heights


class BodyTracker:
    """Each step depends only on earlier ones, so the length of a run changes none of them."""

    def __init__(self, bodies: Mapping[str, Sequence[Body]], ground: Ground) -> None:
        self._bodies, self._ground = bodies, ground
        self._trails: dict[str, deque[tuple[float, float]]] = {}
        # By id: x, y, z and yaw; SUMO's own x and y; the last stride in x and y; the kerb.
        self._last: dict[int, np.ndarray] = {}

    def step(self, sightings: Sequence[FcdRow]) -> np.ndarray:
        """(N, 5) rows of id, x, y, the z stood on and yaw, in order of id."""
        self._trails = {s.name: self._trails[s.name] for s in sightings if s.name in self._trails}
        rows = np.reshape(sorted(row for s in sightings for row in self._fronts(s)), (-1, 8))
        ids = rows[:, 0]
        front_m = rows[:, 1:3]
        yaw = rows[:, 3]
        speed_mps = rows[:, 4]
        half_m = rows[:, 5:7] / 2
        lane_z_m = rows[:, 7]
        unseen = np.full(9, np.nan)
        last = np.reshape([self._last.get(int(id), unseen) for id in ids], (-1, 9))

        yaw = _toward(last[:, 3], wrap_angle(yaw - last[:, 3]), _TURN_RADPS, yaw)
        heading = np.column_stack([np.cos(yaw), np.sin(yaw)])
        wanted_m = front_m - heading * half_m[:, :1]
        # SUMO jumps where lanes meet badly. What no road user could do in a step becomes an
        # offset from SUMO's position, and every offset fades.
        surprise_m = np.nan_to_num(wanted_m - last[:, 4:6] - last[:, 6:8])
        possible_m = _at_most(surprise_m, _GRIP_MPS2 * STEP_S**2)
        first_stride_m = heading * speed_mps[:, None] * STEP_S
        stride_m = np.where(np.isnan(last[:, 6:8]), first_stride_m, last[:, 6:8] + possible_m)
        offset_m = np.nan_to_num(last[:, :2] - last[:, 4:6]) - (surprise_m - possible_m)
        return_m = (_RETURN_MPS + 0.2 * np.linalg.norm(offset_m, axis=1)) * STEP_S
        xy_m = wanted_m + offset_m - _at_most(offset_m, return_m)
        separate(xy_m, yaw, half_m, heading * speed_mps[:, None], STEP_S)

        # Each stays on the level that it was on, so that it passes over or under a bridge.
        ground, near_z_m = self._ground, last[:, 2]
        if ground.has_lane_heights:
            near_z_m = np.where(np.isnan(lane_z_m), near_z_m, lane_z_m)
        level = ground.level_at(xy_m, near_z_m, yaw)
        paving_m = ground.paving_m(xy_m, level)
        paving_m = _toward(last[:, 8], paving_m - last[:, 8], _CLIMB_MPS, paving_m)
        z_m = ground.terrain_z_m(xy_m, level, near_z_m) + paving_m

        state = np.column_stack([xy_m, z_m, wrap_angle(yaw), wanted_m, stride_m, paving_m])
        self._last = dict(zip(ids.astype(int).tolist(), state, strict=True))
        return np.column_stack([ids, state[:, :4]])

    def _fronts(self, seen: FcdRow) -> Iterator[tuple[float, ...]]:
        """Each body's id, front x and y, yaw, speed, length, width, and the height of its lane."""
        bodies = self._bodies[seen.name]
        yaw = np.radians(90.0 - seen.angle_deg)
        if len(bodies) == 1:
            yield (
                bodies[0].id,
                seen.x_m,
                seen.y_m,
                yaw,
                seen.speed_mps,
                *bodies[0].size_m[:2],
                seen.z_m,
            )
            return
        # A lorry and its trailer each lie along the trail that the bumper has left.
        here = (seen.x_m, seen.y_m)
        behind = (seen.x_m - 30 * np.cos(yaw), seen.y_m - 30 * np.sin(yaw))
        trail = self._trails.setdefault(seen.name, deque([behind], _TRAIL_POINTS))
        points = np.array([here, *trail])
        back_m = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])
        if back_m[1] > _TRAIL_SPACING_M:
            trail.appendleft(here)
        start_m = 0.0
        for body in bodies:
            x, y = (
                np.interp([start_m, start_m + body.size_m[0]], back_m, axis) for axis in points.T
            )
            yaw = np.arctan2(y[0] - y[1], x[0] - x[1])
            yield (
                body.id,
                x[0],
                y[0],
                yaw,
                seen.speed_mps,
                *body.size_m[:2],
                np.nan if start_m else seen.z_m,
            )
            start_m += body.size_m[0] + DRAWBAR_M


def _toward(last: np.ndarray, change: np.ndarray, rate: float, first: np.ndarray) -> np.ndarray:
    """One step of a change at a limited rate. Newcomers start at `first`."""
    return np.where(np.isnan(last), first, last + change.clip(-rate * STEP_S, rate * STEP_S))


def _at_most(vectors: np.ndarray, length: np.ndarray | float) -> np.ndarray:
    norms = np.linalg.norm(vectors, axis=1).clip(1e-12)
    return vectors * np.minimum(1, length / norms)[:, None]
