import base64
import struct

import numpy as np
import pytest
import wire
from helpers import rotation
from scipy.spatial.transform import Rotation

import polecast
from polecast.bridge.messages.clouds import read_cloud
from polecast.bridge.messages.detections import read_detections
from polecast.bridge.profiles import PROFILES, boxes_from_wire, boxes_to_wire
from polecast.core.geometry.pose import make_pose
from polecast.core.points import standard_points

# Unity's relative quaternion; the wire's position and quaternion; the label's angles and centre.
EXAMPLES = [
    (
        (0, 0.258819, 0, 0.965926),
        (10, -3, -5),
        (0, 0, -0.258819, 0.965926),
        (0, 0, -30),
        (10, -3, -4.25),
    ),
    (
        (-0.014348, 0.817439, -0.096250, -0.567736),
        (20, 4, -5),
        (0.096250, -0.014348, -0.817439, -0.567736),
        (-5, 10, 110),
        (19.8942, 4.0996, -4.2642),
    ),
    (
        (0, -0.382683, 0, 0.923880),
        (20, 3, -6),
        (0, 0, 0.382683, 0.923880),
        (0, 0, 45),
        (20, 3, -5.25),
    ),
    (
        (-0.092296, 0.701057, -0.092296, 0.701057),
        (15.6630, -3.4074, -2.0148),
        (0.092296, -0.092296, -0.701057, 0.701057),
        (15, 0, -90),
        (15.4689, -3.4074, -1.2903),
    ),
]


def convert(profile, *detections, mount=None):
    sent = read_detections({"detections": list(detections)})
    return boxes_from_wire(sent, PROFILES[profile], np.eye(4) if mount is None else mount)


def assert_label(boxes, angles, centre):
    np.testing.assert_allclose(np.degrees(boxes.rpy_rad[0]), angles, atol=1e-3)
    np.testing.assert_allclose(boxes.centre_m[0], centre, atol=2e-4)
    np.testing.assert_allclose(boxes.size_m[0], (4.6, 1.9, 1.5))


@pytest.mark.parametrize(("unity", "position", "quaternion", "angles", "centre"), EXAMPLES)
def test_worked_examples(unity, position, quaternion, angles, centre):
    np.testing.assert_allclose(np.degrees(polecast.rpy_from_unity(unity)), angles, atol=1e-3)
    for profile in ("lgsvl-2020.03", "lgsvl-2020.06", "lgsvl-2021.3"):
        boxes = convert(profile, wire.detection(1, position, quaternion, speed=8))
        assert_label(boxes, angles, centre)
        np.testing.assert_allclose(
            boxes.velocity_mps[0], 8 * rotation(*angles, degrees=True)[:, 0], atol=1e-3
        )
    assert_label(convert("ros", wire.detection(1, centre, quaternion)), angles, centre)
    raw = (-position[1], position[2], position[0])
    assert_label(convert("unity", wire.detection(1, raw, unity, (1.9, 1.5, 4.6))), angles, centre)
    x, y, z, w = unity
    assert_label(convert("lgsvl-2019.07", wire.detection(1, centre, (z, -x, y, w))), angles, centre)
    npc = wire.detection(1, position, (z, -x, y, w), (1.9, 1.5, 4.6), "Car")
    assert_label(convert("lgsvl-2019.09", npc), angles, centre)


def test_the_euler_difference_of_2019_10():
    naive = Rotation.from_euler("ZYX", (110.56, 1.22, 11.10), degrees=True).as_quat()
    angles = np.degrees(convert("lgsvl-2019.10", wire.detection(1, (20, 4, -5), naive)).rpy_rad[0])
    np.testing.assert_allclose(angles, (-5, 10, 110), atol=0.02)
    # Example 4: these releases ignore the mount, so they send the yaw against the vehicle.
    sent = wire.detection(1, EXAMPLES[3][1], wire.yawed(np.radians(-130)))
    assert_label(
        convert("lgsvl-2020.01", sent, mount=make_pose((0, 0, 6), np.radians((0, 15, -40)))),
        *EXAMPLES[3][3:],
    )


def test_2019_09_leaves_egos_and_pedestrians_as_they_are():
    boxes = convert(
        "lgsvl-2019.09",
        wire.detection(1, (0, 0, 0), label="Car"),
        wire.detection(2, (0, 0, 1), size=(0.5, 0.6, 1.8), label="Pedestrian"),
    )
    assert (boxes.size_m.tolist(), boxes.centre_m[:, 2].tolist()) == (
        [[4.6, 1.9, 1.5], [0.5, 0.6, 1.8]],
        [0.75, 1],
    )


@pytest.mark.parametrize("pitch", [None, 90, -90, 89.999999])
def test_unity_rotations_move_points_alike_in_both_axes(pitch):
    rng = np.random.default_rng(0)
    euler = rng.uniform(-180, 180, (200, 3))
    euler[:, 0] = pitch or euler[:, 0] / 2
    turn = Rotation.from_euler("zxy", euler[:, [2, 0, 1]], degrees=True)
    points = rng.normal(size=(200, 3))
    expected = turn.apply(points)[:, [2, 0, 1]] * (1, -1, 1)
    for rpy in (polecast.rpy_from_unity(turn.as_quat()), polecast.rpy_from_unity_euler(euler)):
        converted = Rotation.from_euler("ZYX", rpy[:, ::-1])
        np.testing.assert_allclose(
            converted.apply(polecast.position_from_unity(points)), expected, atol=1e-7
        )
        assert (
            Rotation.from_quat(polecast.rpy_to_unity(rpy)) * turn.inv()
        ).magnitude().max() < 1e-7


@pytest.mark.parametrize("name", PROFILES)
def test_each_profile_sends_what_it_reads(name):
    mount = make_pose((0, 0, 6), (0.1, 0.5, 1.0))
    level = polecast.Boxes.create(
        ["car", "pedestrian"], [(9, 2, 1), (3, 4, 1)], [(4, 2, 1.5), (0.5, 0.6, 1.8)], (0, 0, 0.7),
        id=[1, 2], velocity_mps=(np.cos(0.7), np.sin(0.7), 0), angular_velocity_radps=(0, 0, 0.3),
    )  # fmt: skip
    boxes = level.transformed(np.linalg.inv(mount))
    again = boxes_from_wire(boxes_to_wire(boxes, PROFILES[name], mount), PROFILES[name], mount)
    np.testing.assert_allclose(again.corners_m(), boxes.corners_m(), atol=1e-9)
    np.testing.assert_allclose(again.velocity_mps, boxes.velocity_mps, atol=1e-9)
    np.testing.assert_allclose(
        again.angular_velocity_radps, boxes.angular_velocity_radps, atol=1e-9
    )


@pytest.mark.parametrize(
    "naming",
    [
        {
            "id": "17",
            "results": [
                {"hypothesis": {"class_id": "tree", "score": 0.1}},
                {"hypothesis": {"class_id": "Bus", "score": 0.75}},
            ],
        },
        {"tracking_id": "17", "results": [{"id": "bus", "score": 0.75}]},
        {"results": [{"id": "bus", "object_id": "17", "score": 0.75}]},
    ],
)
def test_vision_msgs_are_centred_under_any_lgsvl_profile(naming):
    pose = {"position": wire.vector((1, 2, 3)), "orientation": wire.vector(wire.yawed(0.5))}
    boxes = convert(
        "lgsvl-2019.09", {**naming, "bbox": {"center": pose, "size": wire.vector((9, 2, 3))}}
    )
    assert (boxes.id[0], boxes.class_name[0], boxes.score[0]) == (17, "bus", 0.75)
    assert (*boxes.centre_m[0], boxes.rpy_rad[0, 2]) == pytest.approx((1, 2, 3, 0.5))


@pytest.mark.parametrize("seed", range(30))
def test_clouds_of_any_layout(seed):
    rng = np.random.default_rng(seed)
    order, height, width = rng.choice(["<", ">"]), int(rng.integers(1, 4)), int(rng.integers(1, 6))
    kinds = {
        "x": rng.choice(list("fdh")),
        "y": rng.choice(list("fdi")),
        "z": "f",
        "intensity": rng.choice(list("BHf")),
        "ring": "B",
        "junk": "d",
    }
    fields, layout = [], order
    for name in (names := rng.permutation(list(kinds)).tolist()):
        layout += f"{rng.integers(4)}x"
        fields.append(
            {
                "name": name,
                "offset": struct.calcsize(layout),
                "datatype": " bBhHiIfd".index(kinds[name]),
                "count": 1,
            }
        )
        layout += kinds[name]
    layout += f"{rng.integers(4)}x"
    values, padding = rng.integers(1, 100, (height, width, 6)), bytes(int(rng.integers(9)))
    data = b"".join(
        b"".join(struct.pack(layout, *point) for point in row.tolist()) + padding for row in values
    )
    message = {
        "height": height,
        "width": width,
        "fields": fields,
        "is_bigendian": order == ">",
        "point_step": struct.calcsize(layout),
        "row_step": len(data) // height,
    }
    points = standard_points(
        read_cloud({**message, "data": list(data) if seed % 2 else base64.b64encode(data).decode()})
    )
    assert points.dtype.names == ("x", "y", "z", "intensity", "ring")
    for name in points.dtype.names:
        assert (points[name] == values[..., names.index(name)].ravel()).all()
