"""Gives road users the roll and pitch of the terrain under their wheels."""

from dataclasses import replace

import numpy as np

from polecast.core.geometry.pose import rotation_from_rpy
from polecast.scenarios.actors import Actors
from polecast.scenarios.site.ground import Ground

# Where the wheels touch, in shares of the length and the width.
_CONTACTS = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]) * (0.3, 0.4)
_TWO_WHEELERS = ("bicycle", "motorcycle")
# A body that is further than this from the ground was given its height, and stays upright.
_TOUCHING_M = 0.5
_MAX_GRADIENT = 1.0
_STEP_S = 0.05


def lean(actors: Actors, ground: Ground) -> Actors:
    """Rotate upright actors so that their bottom faces lie in the plane through their wheels.

    Centres keep their x and y. Pedestrians stay upright, and two-wheelers only pitch.
    """
    if ground.is_flat or not len(actors):
        return actors
    boxes, count = actors.boxes, len(actors)
    xy_m, yaw_rad, half_height_m = (
        boxes.centre_m[:, :2],
        boxes.rpy_rad[:, 2],
        boxes.size_m[:, 2] / 2,
    )
    foot_z_m = boxes.centre_m[:, 2] - half_height_m
    level = ground.level_at(xy_m, foot_z_m)

    # The poses a moment before, now and a moment after, so that the rates agree with them.
    times_s = np.array([-_STEP_S, 0, _STEP_S])[:, None]
    yaws_rad = yaw_rad + times_s * boxes.angular_velocity_radps[:, 2]
    centres = xy_m @ (1, 1j) + times_s * (boxes.velocity_mps[:, :2] @ (1, 1j))
    offsets = np.vstack([_CONTACTS, (0, 0)])[:, None] * boxes.size_m[:, :2] @ (1, 1j)
    points = centres + offsets[:, None] * np.exp(1j * yaws_rad)  # (5, 3, N), as x + iy
    heights_m = ground.terrain_z_m(
        points.reshape(-1, 1).view(float), np.tile(level, 15), np.tile(foot_z_m, 15)
    ).reshape(5, 3, count)
    wheels_m, middle_m = heights_m[:4], heights_m[4]

    leans = (np.abs(foot_z_m - middle_m[1]) < _TOUCHING_M) & (boxes.class_name != "pedestrian")
    rises_m = np.einsum("wtn,wa->tna", wheels_m, _CONTACTS / (_CONTACTS**2).sum(axis=0))
    ahead, leftward = (
        (rises_m / boxes.size_m[:, :2]).clip(-_MAX_GRADIENT, _MAX_GRADIENT).transpose(2, 0, 1)
    )
    pitch_rad = -np.arctan(ahead) * leans
    roll_rad = np.arctan(leftward * np.cos(pitch_rad)) * (
        leans & ~np.isin(boxes.class_name, _TWO_WHEELERS)
    )
    rise_m = (wheels_m.mean(axis=0) - middle_m) * leans
    rise_m += half_height_m * (1 / (np.cos(roll_rad) * np.cos(pitch_rad)) - 1)

    rpy_rad = np.stack([roll_rad, pitch_rad, yaws_rad], axis=-1)
    before, after = rotation_from_rpy(rpy_rad[::2])
    turn = after @ before.transpose(0, 2, 1)
    spin = (turn - turn.transpose(0, 2, 1))[:, [2, 0, 1], [1, 2, 0]] / (4 * _STEP_S)
    up = np.array([0.0, 0.0, 1.0])
    leaning = replace(
        boxes,
        centre_m=boxes.centre_m + np.outer(rise_m[1], up),
        rpy_rad=rpy_rad[1],
        velocity_mps=boxes.velocity_mps + np.outer((rise_m[2] - rise_m[0]) / (2 * _STEP_S), up),
        angular_velocity_radps=np.where(leans[:, None], spin, boxes.angular_velocity_radps),
    )
    return replace(actors, boxes=leaning)
