"""Unity's left-handed axes (x right, y up, z forward) to ours (x forward, y left, z up)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import rotation_from_rpy, rpy_from_rotation

OURS_FROM_UNITY = np.array([[0.0, 0, 1], [-1, 0, 0], [0, 1, 0]])


def position_from_unity(xyz_m: ArrayLike) -> np.ndarray:
    """(..., 3) Unity positions or velocities, along our axes."""
    return np.asarray(xyz_m, dtype=float) @ OURS_FROM_UNITY.T


def position_to_unity(xyz_m: ArrayLike) -> np.ndarray:
    """(..., 3) of our positions or velocities, along Unity's axes."""
    return np.asarray(xyz_m, dtype=float) @ OURS_FROM_UNITY


def rpy_from_unity(quaternion_xyzw: ArrayLike) -> np.ndarray:
    """(4,) or (N, 4) Unity quaternions, as right-handed ZYX roll, pitch and yaw in radians."""
    try:
        in_unity = Rotation.from_quat(quaternion_xyzw).as_matrix()
    except ValueError as error:
        raise PolecastError(f"not a quaternion of x, y, z and w: {error}") from None
    return rpy_from_rotation(OURS_FROM_UNITY @ in_unity @ OURS_FROM_UNITY.T)


def rpy_to_unity(rpy_rad: ArrayLike) -> np.ndarray:
    """(3,) or (N, 3) of our roll, pitch and yaw, as Unity quaternions x, y, z, w."""
    in_unity = OURS_FROM_UNITY.T @ rotation_from_rpy(rpy_rad) @ OURS_FROM_UNITY
    return Rotation.from_matrix(in_unity).as_quat()


def rpy_from_unity_euler(pitch_yaw_roll_deg: ArrayLike) -> np.ndarray:
    """(..., 3) Unity Euler angles, as its inspector shows x, y and z, as our radians.

    Unity turns by roll, then pitch, then yaw, as we do, so only order and signs differ.
    """
    return np.radians(pitch_yaw_roll_deg)[..., [2, 0, 1]] * (-1, 1, -1)


def rpy_to_unity_euler(rpy_rad: ArrayLike) -> np.ndarray:
    """(..., 3) of our roll, pitch and yaw, as Unity's pitch, yaw and roll in degrees."""
    return np.degrees(rpy_rad)[..., [1, 2, 0]] * (1, -1, -1) + 0.0
