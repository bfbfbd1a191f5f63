"""Turns SUMO's front bumper positions into smooth poses of bodies that do not overlap."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numba import njit

from polecast.core.geometry.pose import wrap_angle
from polecast.scenarios.actors import BASE_Z, YAW, Body
from polecast.scenarios.site.ground import Ground
from polecast.scenarios.traffic.demand import DRAWBAR_M
from polecast.scenarios.traffic.fcd_steps import FcdStep
from polecast.scenarios.traffic.separation import separate

STEP_S = 0.1
_TURN_RADPS = 2.5
_CLIMB_MPS = 0.4
_RETURN_MPS = 0.5
_MAX_ACCELERATION_MPS2 = 10.0
_MAX_CHANGE_OF_STRIDE_M = _MAX_ACCELERATION_MPS2 * STEP_S**2
_TRAIL_SPACING_M = 0.5
_TRAIL_POINTS = 50

# The columns of a body's state. The first four are its pose, and the next two pairs are x and y.
_SUMO_XY = 4  # the centre according to SUMO
_STRIDE = 6  # the displacement in the last step
_PAVING = 8  # the height of the paving above the terrain
_STATE_COLUMNS = 9


class BodyTracker:
    """Smooths SUMO's output step by step.

    Each step depends only on earlier steps, so the length of a run does not change any of them.
    """

    def __init__(self, bodies: Mapping[str, Sequence[Body]], ground: Ground) -> None:
        self._bodies, self._ground = bodies, ground
        self._trails: dict[str, np.ndarray] = {}
        # These have a row for each body that is present, in order of id.
        self._ids, self._rows = np.empty(0), np.empty(0, int)  # its row in SUMO's step
        self._half_m, self._state = np.empty((0, 2)), np.empty((0, _STATE_COLUMNS))
        self._names: list[str] = []
        # For each lorry with a trailer, its row in SUMO's step and the rows of its bodies.
        self._combinations: list[tuple[int, np.ndarray]] = []

    def step(self, fcd: FcdStep) -> np.ndarray:
        """Advance one step, and return (N, 5) rows of id, x, y, base z and yaw, in order of id."""
        if fcd.names != self._names:
            self._change_road_users(fcd.names)
        last, ground, half_m = self._state, self._ground, self._half_m
        front_m, yaw, speed_mps, lane_z_m = self._fronts(fcd)

        yaw = _rate_limited(last[:, YAW], wrap_angle(yaw - last[:, YAW]), _TURN_RADPS, yaw)
        heading = np.array([np.cos(yaw), np.sin(yaw)]).T
        velocity_mps = np.ascontiguousarray(heading * speed_mps[:, None])
        state = np.empty_like(last)
        state[:, _SUMO_XY : _SUMO_XY + 2] = front_m - heading * half_m[:, :1]
        xy_m = _smoothed(last, state, velocity_mps)
        separate(xy_m, yaw, half_m, velocity_mps, STEP_S)

        # Each body keeps its previous level, so that it passes over or under a bridge.
        near_z_m = last[:, BASE_Z]
        if ground.has_lane_heights:
            near_z_m = np.where(np.isnan(lane_z_m), near_z_m, lane_z_m)
        level = ground.level_at(xy_m, near_z_m, yaw)
        paving_m = ground.paving_m(xy_m, level)
        paving_m = _rate_limited(
            last[:, _PAVING], paving_m - last[:, _PAVING], _CLIMB_MPS, paving_m
        )
        state[:, :2], state[:, YAW], state[:, _PAVING] = xy_m, wrap_angle(yaw), paving_m
        state[:, BASE_Z] = ground.terrain_z_m(xy_m, level, near_z_m) + paving_m
        self._state = state
        return np.concatenate([self._ids[:, None], state[:, :4]], axis=1)

    def _change_road_users(self, names: list[str]) -> None:
        """Give each body of these road users a row. The state of a new body is NaN."""
        groups = [self._bodies[name] for name in names]
        bodies, counts = [body for group in groups for body in group], list(map(len, groups))
        ids = np.array([body.id for body in bodies], float)
        order = np.argsort(ids)
        ids, state = ids[order], np.full((len(ids), _STATE_COLUMNS), np.nan)
        before = self._ids.searchsorted(ids)
        stays = np.append(self._ids, np.nan)[before] == ids
        state[stays] = self._state[before[stays]]
        self._names, self._ids, self._state = names, ids, state
        self._rows = np.repeat(np.arange(len(names)), counts)[order]
        self._half_m = np.array([body.size_m for body in bodies]).reshape(-1, 3)[order, :2] / 2
        self._combinations = [
            (row, np.searchsorted(ids, [body.id for body in groups[row]]))
            for row, count in enumerate(counts)
            if count > 1
        ]
        self._trails = {name: trail for name, trail in self._trails.items() if name in names}

    def _fronts(self, fcd: FcdStep) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The (N, 2) front of each body, its yaw, its speed, and the height of its lane."""
        numbers = fcd.numbers[:, self._rows]
        front_m, (angle_deg, speed_mps, lane_z_m) = numbers[:2].T, numbers[2:]
        yaw = np.radians(90.0 - angle_deg)
        # A lorry and its trailer each lie along the trail that the bumper has left.
        for row, parts in self._combinations:
            trail_m, back_m = self._trail(fcd.names[row], front_m[parts[0]], yaw[parts[0]])
            ends_m, start_m = [], 0.0
            for body in self._bodies[fcd.names[row]]:
                ends_m += [start_m, start_m + body.size_m[0]]
                start_m += body.size_m[0] + DRAWBAR_M
            x, y = np.interp(ends_m, back_m, trail_m[0]), np.interp(ends_m, back_m, trail_m[1])
            front_m[parts, 0], front_m[parts, 1] = x[::2], y[::2]
            yaw[parts] = np.arctan2(y[::2] - y[1::2], x[::2] - x[1::2])
            lane_z_m[parts[1:]] = np.nan
        return front_m, yaw, speed_mps, lane_z_m

    def _trail(self, name: str, here_m: np.ndarray, yaw: float) -> tuple[np.ndarray, np.ndarray]:
        """The (2, K) points from a bumper back along its trail, and their (K,) distances."""
        if name not in self._trails:
            self._trails[name] = (here_m - 30 * np.array([np.cos(yaw), np.sin(yaw)]))[:, None]
        points_m = np.concatenate([here_m[:, None], self._trails[name]], axis=1)
        dx, dy = points_m[:, 1:] - points_m[:, :-1]
        back_m = np.zeros(len(dx) + 1)
        np.sqrt(dx * dx + dy * dy).cumsum(out=back_m[1:])
        if back_m[1] > _TRAIL_SPACING_M:
            self._trails[name] = points_m[:, :_TRAIL_POINTS]
        return points_m, back_m


@njit(cache=True)
def _smoothed(last: np.ndarray, state: np.ndarray, velocity_mps: np.ndarray) -> np.ndarray:
    """Return the (N, 2) centres, and fill in the strides of `state`, which has SUMO's centres.

    SUMO jumps where lanes meet badly. What no road user could do in a step becomes an offset from
    SUMO's position, and every offset fades.
    """
    xy_m, residual_m, offset_m = np.empty((len(last), 2)), np.empty(2), np.empty(2)
    for n in range(len(last)):
        was, now = last[n], state[n]
        if math.isnan(was[_STRIDE]):
            for k in range(2):
                now[_STRIDE + k], xy_m[n, k] = velocity_mps[n, k] * STEP_S, now[_SUMO_XY + k] + 0.0
            continue
        for k in range(2):
            residual_m[k] = now[_SUMO_XY + k] - was[_SUMO_XY + k] - was[_STRIDE + k]
        length_m = math.sqrt(residual_m[0] * residual_m[0] + residual_m[1] * residual_m[1])
        feasible = min(1.0, _MAX_CHANGE_OF_STRIDE_M / max(length_m, 1e-12))
        for k in range(2):
            now[_STRIDE + k] = was[_STRIDE + k] + residual_m[k] * feasible
            offset_m[k] = was[k] - was[_SUMO_XY + k] - (residual_m[k] - residual_m[k] * feasible)
        length_m = math.sqrt(offset_m[0] * offset_m[0] + offset_m[1] * offset_m[1])
        fading = min(1.0, (_RETURN_MPS + 0.2 * length_m) * STEP_S / max(length_m, 1e-12))
        for k in range(2):
            xy_m[n, k] = now[_SUMO_XY + k] + offset_m[k] - offset_m[k] * fading
    return xy_m


def _rate_limited(
    last: np.ndarray, change: np.ndarray, rate: float, first: np.ndarray
) -> np.ndarray:
    """Apply one step of a change at a limited rate. A new road user starts at `first`."""
    limited = np.minimum(np.maximum(change, -rate * STEP_S), rate * STEP_S)
    return np.where(np.isnan(last), first, last + limited)
