"""Turns SUMO's front bumper positions into smooth poses of bodies that do not overlap."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from polecast.core.geometry.pose import wrap_angle
from polecast.scenarios.actors import BASE_Z, YAW, Body
from polecast.scenarios.site.ground import Ground
from polecast.scenarios.traffic.demand import DRAWBAR_M
from polecast.scenarios.traffic.separation import separate

STEP_S = 0.1
_TURN_RADPS = 2.5
_CLIMB_MPS = 0.4
_RETURN_MPS = 0.5
_MAX_ACCELERATION_MPS2 = 10.0
_TRAIL_SPACING_M = 0.5
_TRAIL_POINTS = 50

# The columns of a body's state. The first four are its pose.
_XY, _POSE = slice(0, 2), slice(0, 4)
_SUMO_XY = slice(4, 6)  # the centre according to SUMO
_STRIDE = slice(6, 8)  # the displacement in the last step
_PAVING = 8  # the height of the paving above the terrain
_STATE_COLUMNS = 9


class FcdRow(NamedTuple):
    """One row of SUMO's floating car data (FCD) output."""

    name: str
    x_m: float  # of the front bumper
    y_m: float
    angle_deg: float  # clockwise from north
    speed_mps: float
    z_m: float = np.nan  # of the lane, where the network has heights


class BodyTracker:
    """Smooths SUMO's output step by step.

    Each step depends only on earlier steps, so the length of a run does not change any of them.
    """

    def __init__(self, bodies: Mapping[str, Sequence[Body]], ground: Ground) -> None:
        self._bodies, self._ground = bodies, ground
        self._trails: dict[str, deque[tuple[float, float]]] = {}
        # The state of each body after the last step, by id.
        self._last: dict[int, np.ndarray] = {}

    def step(self, fcd_rows: Sequence[FcdRow]) -> np.ndarray:
        """Advance one step, and return (N, 5) rows of id, x, y, base z and yaw, in order of id."""
        self._trails = {s.name: self._trails[s.name] for s in fcd_rows if s.name in self._trails}
        rows = np.reshape(sorted(row for s in fcd_rows for row in self._fronts(s)), (-1, 8))
        ids, front_x_m, front_y_m, yaw, speed_mps, length_m, width_m, lane_z_m = rows.T
        front_m = np.column_stack([front_x_m, front_y_m])
        half_m = np.column_stack([length_m, width_m]) / 2
        no_state = np.full(_STATE_COLUMNS, np.nan)
        last = np.reshape([self._last.get(int(id), no_state) for id in ids], (-1, _STATE_COLUMNS))

        yaw = _rate_limited(last[:, YAW], wrap_angle(yaw - last[:, YAW]), _TURN_RADPS, yaw)
        heading = np.column_stack([np.cos(yaw), np.sin(yaw)])
        sumo_xy_m = front_m - heading * half_m[:, :1]
        # SUMO jumps where lanes meet badly. What no road user could do in a step becomes an
        # offset from SUMO's position, and every offset fades.
        residual_m = np.nan_to_num(sumo_xy_m - last[:, _SUMO_XY] - last[:, _STRIDE])
        feasible_m = _clip_norm(residual_m, _MAX_ACCELERATION_MPS2 * STEP_S**2)
        first_stride_m = heading * speed_mps[:, None] * STEP_S
        stride_m = np.where(
            np.isnan(last[:, _STRIDE]), first_stride_m, last[:, _STRIDE] + feasible_m
        )
        offset_m = np.nan_to_num(last[:, _XY] - last[:, _SUMO_XY]) - (residual_m - feasible_m)
        return_m = (_RETURN_MPS + 0.2 * np.linalg.norm(offset_m, axis=1)) * STEP_S
        xy_m = sumo_xy_m + offset_m - _clip_norm(offset_m, return_m)
        separate(xy_m, yaw, half_m, heading * speed_mps[:, None], STEP_S)

        # Each body keeps its previous level, so that it passes over or under a bridge.
        ground, near_z_m = self._ground, last[:, BASE_Z]
        if ground.has_lane_heights:
            near_z_m = np.where(np.isnan(lane_z_m), near_z_m, lane_z_m)
        level = ground.level_at(xy_m, near_z_m, yaw)
        paving_m = ground.paving_m(xy_m, level)
        paving_m = _rate_limited(
            last[:, _PAVING], paving_m - last[:, _PAVING], _CLIMB_MPS, paving_m
        )
        z_m = ground.terrain_z_m(xy_m, level, near_z_m) + paving_m

        state = np.column_stack([xy_m, z_m, wrap_angle(yaw), sumo_xy_m, stride_m, paving_m])
        self._last = dict(zip(ids.astype(int).tolist(), state, strict=True))
        return np.column_stack([ids, state[:, _POSE]])

    def _fronts(self, row: FcdRow) -> Iterator[tuple[float, ...]]:
        """Each body's id, front x and y, yaw, speed, length, width, and the height of its lane."""
        bodies = self._bodies[row.name]
        yaw = np.radians(90.0 - row.angle_deg)
        if len(bodies) == 1:
            yield (
                bodies[0].id,
                row.x_m,
                row.y_m,
                yaw,
                row.speed_mps,
                *bodies[0].size_m[:2],
                row.z_m,
            )
            return
        # A lorry and its trailer each lie along the trail that the bumper has left.
        here = (row.x_m, row.y_m)
        behind = (row.x_m - 30 * np.cos(yaw), row.y_m - 30 * np.sin(yaw))
        trail = self._trails.setdefault(row.name, deque([behind], _TRAIL_POINTS))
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
                row.speed_mps,
                *body.size_m[:2],
                np.nan if start_m else row.z_m,
            )
            start_m += body.size_m[0] + DRAWBAR_M


def _rate_limited(
    last: np.ndarray, change: np.ndarray, rate: float, first: np.ndarray
) -> np.ndarray:
    """Apply one step of a change at a limited rate. A new road user starts at `first`."""
    return np.where(np.isnan(last), first, last + change.clip(-rate * STEP_S, rate * STEP_S))


def _clip_norm(vectors: np.ndarray, length: np.ndarray | float) -> np.ndarray:
    norms = np.linalg.norm(vectors, axis=1).clip(1e-12)
    return vectors * np.minimum(1, length / norms)[:, None]
