"""Rigid transforms as 4x4 arrays. Right-handed, with R = Rz(yaw) Ry(pitch) Rx(roll)."""

import numpy as np
from numpy.typing import ArrayLike


def rotation_from_rpy(rpy_rad: ArrayLike) -> np.ndarray:
    """(..., 3) roll, pitch and yaw to (..., 3, 3) rotations."""
    angles = np.asarray(rpy_rad, dtype=np.float64)
    (cr, cp, cy), (sr, sp, sy) = np.cos(angles.T), np.sin(angles.T)
    cy_sp, sy_sp = cy * sp, sy * sp
    entries = [
        *(cy * cp, cy_sp * sr - sy * cr, cy_sp * cr + sy * sr),
        *(sy * cp, sy_sp * sr + cy * cr, sy_sp * cr - cy * sr),
        *(-sp, cp * sr, cp * cr),
    ]
    return np.ascontiguousarray(np.array(entries).T).reshape(*angles.shape[:-1], 3, 3)


def rpy_from_rotation(rotation: ArrayLike) -> np.ndarray:
    """(..., 3, 3) rotations to (..., 3) roll, pitch and yaw in radians.

    At gimbal lock yaw is 0 and roll takes the whole turn. Roll is solved from the chosen yaw,
    so the angles give back the rotation however near the lock it is.
    """
    r = np.asarray(rotation, dtype=np.float64)
    level = np.hypot(r[..., 0, 0], r[..., 1, 0])
    yaw = np.where(level > 1e-9, np.arctan2(r[..., 1, 0], r[..., 0, 0]), 0.0)
    c, s = np.cos(yaw), np.sin(yaw)
    rpy = np.empty((*yaw.shape, 3))
    rpy[..., 0] = np.arctan2(
        s * r[..., 0, 2] - c * r[..., 1, 2], c * r[..., 1, 1] - s * r[..., 0, 1]
    )
    rpy[..., 1], rpy[..., 2] = np.arctan2(-r[..., 2, 0], level), yaw
    return rpy


def make_pose(position_m: ArrayLike, rpy_rad: ArrayLike = (0.0, 0.0, 0.0)) -> np.ndarray:
    """The 4x4 `parent_from_child` of a child at this position and attitude in its parent."""
    pose = np.eye(4)
    pose[:3, :3] = rotation_from_rpy(rpy_rad)
    pose[:3, 3] = position_m
    return pose


def invert(a_from_b: np.ndarray) -> np.ndarray:
    """`b_from_a`, for a rigid transform."""
    b_from_a = np.eye(4)
    b_from_a[:3, :3] = a_from_b[:3, :3].T
    b_from_a[:3, 3] = -b_from_a[:3, :3] @ a_from_b[:3, 3]
    return b_from_a


def transform_points(a_from_b: np.ndarray, points_b: np.ndarray) -> np.ndarray:
    """(..., 3) points in frame b to frame a."""
    return points_b @ a_from_b[:3, :3].T + a_from_b[:3, 3]


def wrap_angle(angle_rad: ArrayLike) -> np.ndarray:
    """Into [-pi, pi)."""
    return (np.asarray(angle_rad) + np.pi) % (2 * np.pi) - np.pi


def rotate_xy(xy: np.ndarray, angle_rad: ArrayLike) -> np.ndarray:
    """Turn (..., 2) vectors anticlockwise. Minus a box's yaw takes offsets into the box's frame."""
    cosine = np.cos(angle_rad)
    sine = np.sin(angle_rad)
    x, y = xy[..., 0], xy[..., 1]
    return np.stack([cosine * x - sine * y, sine * x + cosine * y], axis=-1)
