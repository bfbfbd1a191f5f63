"""Converts between Unity's left-handed axes and polecast's right-handed axes."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import rotation_from_rpy, rpy_from_rotation

POLECAST_FROM_UNITY = np.array([[0.0, 0, 1], [-1, 0, 0], [0, 1, 0]])


def position_from_unity(xyz_m: ArrayLike) -> np.ndarray:
    """Convert positions or velocities from Unity's axes.

    Args:
        xyz_m: (..., 3) vectors in metres or metres per second, along Unity's axes (x right, y up, z
            forward).

    Returns:
        (..., 3) vectors in the same unit, along polecast's axes (x forward, y left, z up).
    """
    return np.asarray(xyz_m, dtype=float) @ POLECAST_FROM_UNITY.T


def position_to_unity(xyz_m: ArrayLike) -> np.ndarray:
    """Convert positions or velocities to Unity's axes.

    Args:
        xyz_m: (..., 3) vectors in metres or metres per second, along polecast's axes (x forward, y
            left, z up).

    Returns:
        (..., 3) vectors in the same unit, along Unity's axes (x right, y up, z forward).
    """
    return np.asarray(xyz_m, dtype=float) @ POLECAST_FROM_UNITY


def rpy_from_unity(quaternion_xyzw: ArrayLike) -> np.ndarray:
    """Convert Unity quaternions to roll, pitch and yaw.

    Args:
        quaternion_xyzw: (4,) or (N, 4) quaternions in Unity's axes, in the order x, y, z, w.

    Returns:
        (3,) or (N, 3) roll, pitch and yaw in radians, as right-handed ZYX Euler angles.

    Raises:
        PolecastError: A quaternion is zero or does not have four values.
    """
    try:
        in_unity = Rotation.from_quat(quaternion_xyzw).as_matrix()
    except ValueError as error:
        raise PolecastError(f"not a quaternion of x, y, z and w: {error}") from None
    return rpy_from_rotation(POLECAST_FROM_UNITY @ in_unity @ POLECAST_FROM_UNITY.T)


def rpy_to_unity(rpy_rad: ArrayLike) -> np.ndarray:
    """Convert roll, pitch and yaw to Unity quaternions.

    Args:
        rpy_rad: (3,) or (N, 3) roll, pitch and yaw in radians, as right-handed ZYX Euler angles.

    Returns:
        (4,) or (N, 4) quaternions in Unity's axes, in the order x, y, z, w.
    """
    in_unity = POLECAST_FROM_UNITY.T @ rotation_from_rpy(rpy_rad) @ POLECAST_FROM_UNITY
    return Rotation.from_matrix(in_unity).as_quat()


def rpy_from_unity_euler(pitch_yaw_roll_deg: ArrayLike) -> np.ndarray:
    """Convert Unity's Euler angles to roll, pitch and yaw.

    Both conventions apply roll, then pitch, then yaw, so only the order and the signs differ.

    Args:
        pitch_yaw_roll_deg: (..., 3) Unity's pitch, yaw and roll in degrees, which its inspector
            shows as x, y and z.

    Returns:
        (..., 3) roll, pitch and yaw in radians, as right-handed ZYX Euler angles.
    """
    return np.radians(pitch_yaw_roll_deg)[..., [2, 0, 1]] * (-1, 1, -1)


def rpy_to_unity_euler(rpy_rad: ArrayLike) -> np.ndarray:
    """Convert roll, pitch and yaw to Unity's Euler angles.

    Args:
        rpy_rad: (..., 3) roll, pitch and yaw in radians, as right-handed ZYX Euler angles.

    Returns:
        (..., 3) Unity's pitch, yaw and roll in degrees, which its inspector shows as x, y and z.
    """
    return np.degrees(rpy_rad)[..., [1, 2, 0]] * (1, -1, -1) + 0.0
