import numpy as np
import pytest
from helpers import inside
from scipy.spatial.transform import Rotation

from polecast import Boxes
from polecast.core.geometry.pose import invert, make_pose, rotation_from_rpy, rpy_from_rotation


def test_rotations_are_scipys_zyx():
    rpy = np.random.default_rng(0).uniform(-1, 1, (500, 3)) * [np.pi, np.pi / 2, np.pi]
    expected = Rotation.from_euler("ZYX", rpy[:, ::-1]).as_matrix()
    np.testing.assert_allclose(rotation_from_rpy(rpy), expected, atol=1e-12)
    np.testing.assert_allclose(rpy_from_rotation(expected), rpy, atol=1e-9)


def test_positive_pitch_looks_down():
    assert make_pose((0, 0, 0), (0, 0.3, 0))[2, 0] < 0


@pytest.mark.parametrize("short_of_lock", [0, 1e-12, 1e-9, 1e-7, 1e-4])
@pytest.mark.parametrize("sign", [1, -1])
def test_angles_give_back_the_rotation_at_gimbal_lock(short_of_lock, sign):
    angles = np.random.default_rng(1).uniform(-3, 3, (100, 3))
    angles[:, 1] = sign * (np.pi / 2 - short_of_lock)
    expected = Rotation.from_euler("ZYX", angles).as_matrix()
    again = Rotation.from_euler("ZYX", rpy_from_rotation(expected)[:, ::-1]).as_matrix()
    np.testing.assert_allclose(again, expected, atol=1e-8)


def test_boxes_keep_their_points_in_any_frame():
    rng = np.random.default_rng(2)
    boxes = Boxes.create(
        "car", rng.normal(0, 2, (6, 3)), rng.uniform(1, 5, (6, 3)), rng.normal(size=(6, 3))
    )
    xyz = rng.normal(0, 3, (4000, 3))
    expected = np.array([inside(xyz, boxes, k) for k in range(6)])
    assert expected.any(axis=1).all()
    pose = make_pose((5, -3, 8), (0.4, 1.2, -2.0))
    moved = boxes.transformed(pose)
    assert (moved.contains(xyz @ pose[:3, :3].T + pose[:3, 3]) == expected).all()
    np.testing.assert_allclose(
        moved.transformed(invert(pose)).corners_m(), boxes.corners_m(), atol=1e-9
    )
