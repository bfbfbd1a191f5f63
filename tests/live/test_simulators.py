"""AWSIM, CARLA and Isaac Sim, from ray-cast scenes whose boxes are known in closed form."""

import base64
import sqlite3
import struct

import numpy as np
import pytest
import simulators as sim
import wire
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from simulators import Body, Lidar
from wire import record_messages, vector

import polecast
from polecast.bridge.messages import definitions, detections, objects
from polecast.bridge.playback import frame_messages, topic_types
from polecast.bridge.profiles import PROFILES, boxes_to_wire
from polecast.bridge.recording.inbox import Inbox

POLE = Lidar((30, -20, 5), (0, 4, 25))
SCENARIO = """
site: {layout: flat}
units:
  - name: north
    position_m: [30, -20]
    sensors: [{name: top, type: lidar, model: vlp16, height_m: 5, pitch_deg: 4, yaw_deg: 25}]
"""
RAW = "/sensing/lidar/top/pointcloud_raw"
TRUTH = "/awsim/ground_truth/perception/object_recognition/detection/objects"
AWSIM_TYPES = {RAW: sim.CLOUD, RAW + "_ex": sim.CLOUD, TRUTH: sim.DETECTED, "/tf": sim.TF}
AWSIM = [
    Body(1, 1, (4.0, 1.8, 1.5), (1.43, 0, 0.85), (38, -16, 0), 0.0, 9),  # seen only from behind
    Body(2, 1, (4.6, 1.8, 1.5), (1.12, 0, 0.85), (18, -26, 0), 0.2, 8, 0.3),
    Body(3, 1, (4.0, 1.8, 1.5), (1.43, 0, 0.85), (44, -12.5, 0), 0.0, 9),
    Body(4, 7, (0.5, 0.5, 1.5), (0, 0, 0.75), (27, -12, 0), 1.0, 1),
]
CARLA_TYPES = {"/carla/pole/lidar": sim.CLOUD, "/carla/objects": sim.OBJECT_ARRAY, "/tf": sim.TF}
CARLA = [
    Body(86, 6, (4.6, 1.9, 1.5), (0, 0, 0.75), (33, -9, 0), 0.3, 15),
    Body(87, 7, (6.0, 2.4, 2.6), (0, 0, 1.3), (32, -33, 0), 0.0, 12),
    Body(88, 6, (4.2, 1.8, 1.4), (0, 0, 0.7), (20, -27, 0), 2.0, 10),  # across the seam
    Body(91, 4, (0.5, 0.5, 1.8), (0, 0, 0), (38, -19, 0.9), 1.0, 1.5),
]
TIMES_S = np.arange(6) / 10


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "site.yaml").write_text(SCENARIO)
    return tmp_path / "site.yaml"


def seconds(frame):
    return frame.stamp_ns / 1e9 - sim.START_S


def assert_boxes_fit(dataset, bodies, error_m):
    """Each body has one id throughout, lies where it should, and keeps its points."""
    ids = set()
    for frame in dataset:
        t, labels = seconds(frame), frame.labels
        xyz, hit = POLE.scan(bodies, t)
        assert len(labels) == len(bodies)
        for body in bodies:
            errors_m = np.linalg.norm(labels.centre_m - POLE.local(body.centre(t)), axis=1)
            assert errors_m.min() < error_m
            above_road = (xyz @ POLE.axes.T + POLE.position)[hit == body.id, 2] > 0.15
            assert 0.97 * above_road.sum() <= labels.points[errors_m.argmin()] <= len(above_road)
            ids.add((body.id, labels.id[errors_m.argmin()]))
    assert len(ids) == len({id for _, id in ids if id > 0}) == len(bodies)


def awsim_messages(with_tf=False):
    rng, foot = np.random.default_rng(0), (30, -20, 0)
    for t in TIMES_S:
        xyz, _ = POLE.scan(AWSIM, t)
        listed = [sim.autoware_object(AWSIM[k], t, foot) for k in rng.permutation(len(AWSIM))]
        yield TRUTH, {"header": sim.header(t, "base_link"), "objects": listed}
        frame, times = "sensor_kit_base_link", (28, "u4", np.linspace(0, 9e7, len(xyz)))
        yield RAW, sim.cloud(t, frame, xyz, 24, intensity=(16, "f4", 99), channel=(20, "u2", 7))
        yield RAW + "_ex", sim.cloud(t, frame, xyz, 32, intensity=(12, "u1", 99), time_stamp=times)
        if with_tf and t > 0.15:  # late, as a static transform may be
            yield "/tf", Lidar((0, 0, 5), POLE.rpy_deg).tf(t, "base_link", frame)


@pytest.mark.parametrize("mount", ["tf", "scenario"])
def test_awsim(tmp_path, scenario, caplog, mount):
    options = {"profile": "awsim", "scenario": scenario if mount == "scenario" else None}
    sent = awsim_messages(mount == "tf")
    dataset = record_messages(tmp_path / "out", sent, AWSIM_TYPES, **options).dataset
    assert dataset.sensors == ["north/top" if mount == "scenario" else "sensing/lidar_top"]
    assert len(dataset) == len(TIMES_S)
    assert dataset[0].points["time"].max() == pytest.approx(0.09)
    assert_boxes_fit(dataset, AWSIM, 0.03)
    noted = {m["size_m"][0]: m["offset_m"] for m in dataset.manifest.origin["model_offsets"]}
    for body in AWSIM:
        assert noted[body.size[0]] == pytest.approx(body.offset, abs=0.03)
    assert "estimated from the points" in caplog.text and "1.43, 0.00, 0.85" in caplog.text
    last = dataset[-1].labels.transformed(dataset[-1].world_from_sensor)
    taxi = last[last.size_m[:, 0] > 4.5]
    assert taxi.angular_velocity_radps[0, 2] == pytest.approx(0.3, abs=1e-3)
    moved = (AWSIM[1].centre(0.501) - AWSIM[1].centre(0.499)) / 0.002
    assert taxi.velocity_mps[0] == pytest.approx(moved, abs=0.02)


@pytest.mark.parametrize("ahead_m", [0, 1.43])
def test_a_queue_beside_an_unlabelled_wall(tmp_path, ahead_m):
    size = (4.4, 1.8, 1.5)
    queue = [
        Body(k + 1, 1, size, (ahead_m, 0, 0.75), (37 + 5.6 * k, -17, 0), 0, 3) for k in range(3)
    ]
    wall = Body(0, 0, (40, 0.3, 3), (0, 0, 1.5), (45, -15.2, 0))
    sent = [("/tf", POLE.tf(0, "map", "lidar"))]
    for t in TIMES_S:
        listed = [sim.autoware_object(body, t) for body in queue]
        sent.append((TRUTH, {"header": sim.header(t, "map"), "objects": listed}))
        sent.append((RAW + "_ex", sim.cloud(t, "lidar", POLE.scan([*queue, wall], t)[0])))
    dataset = record_messages(tmp_path, sent, AWSIM_TYPES, profile="awsim").dataset
    wanted = POLE.local([body.centre(0) for body in queue])
    assert dataset[0].labels.centre_m == pytest.approx(wanted, abs=0.05)


def test_an_anchor_replaces_the_estimate(tmp_path):
    sent = awsim_messages(with_tf=True)
    dataset = record_messages(tmp_path, sent, AWSIM_TYPES, profile="awsim", anchor="centre").dataset
    origins = POLE.local([body.origin(0) for body in AWSIM])
    assert np.sort(dataset[0].labels.centre_m, 0) == pytest.approx(np.sort(origins, 0), abs=1e-4)
    assert "model_offsets" not in dataset.manifest.origin


def test_a_fast_convoy_keeps_its_ids_through_gaps(tmp_path):
    convoy = [Body(k, 1, (4, 2, 1.5), 0, (-5 * k, 0, 0), 0, 30) for k in range(8)]
    sent, present = [], []
    for step in range(12):
        t = step / 10  # cars enter and leave the list, and the third is missing for a while
        seen = [b for b in convoy if -12 < b.origin(t)[0] < 12 and (b.id, step // 2) != (2, 1)]
        listed = [sim.autoware_object(body, t) for body in seen]
        sent.append((TRUTH, {"header": sim.header(t, "map"), "objects": listed}))
        sent.append((RAW + "_ex", sim.cloud(t, "map", np.ones((1, 3)))))
        present += [body.id for body in seen]
    dataset = record_messages(tmp_path, sent, AWSIM_TYPES, profile="awsim", anchor="bottom").dataset
    assert np.concatenate([frame.labels.id for frame in dataset]).tolist() == [
        k + 1 for k in present
    ]


def test_object_ids_that_match_sent_ids_are_instances(tmp_path):
    xyz, ids = POLE.scan(ISAAC, 0)
    boxes = sim.isaac_boxes(ISAAC, 0)
    for body, detection in zip(ISAAC, boxes["detections"], strict=True):
        detection["id"] = str(body.id)
    words = (12, "u4", np.outer(np.where(ids, ids, 50), (1, 0, 0, 0)))
    sent = [("/tf", POLE.tf(0, "world", "sim_lidar")), ("/bbox_3d", boxes)]
    sent.append(("/point_cloud", sim.cloud(0, "sim_lidar", xyz, 28, object_id=words)))
    (frame,) = record_messages(tmp_path, sent, ISAAC_TYPES, profile="isaac").dataset
    assert frame.points["instance"].tolist() == ids.tolist()


def test_a_silent_extended_topic_loses_no_cloud(tmp_path):
    sent = [item for item in awsim_messages(with_tf=True) if item[0] != RAW + "_ex"]
    result = record_messages(tmp_path, sent, AWSIM_TYPES, profile="awsim", anchor="bottom")
    assert [(n.topic, n.exact) for n in result.sensors.values()] == [(RAW, len(TIMES_S))]


def test_autowares_tracks_cylinders_and_polygons(tmp_path):
    listed = [
        sim.autoware_object(Body(0, k, (0.6, 0, 2), 0, (5, k, 1), np.pi / 2), 0) for k in (7, 8)
    ]
    listed[0]["shape"]["type"], listed[1]["shape"]["type"] = 1, 2
    listed[1]["shape"]["footprint"]["points"] = [
        vector((x, y, 0)) for x, y in ((0, 0), (4, 0), (3, 1))
    ]
    for k, one in enumerate(listed):
        one["object_id"] = {"uuid": base64.b64encode(bytes([k + 1] * 16)).decode()}
    sent = [("/points", sim.cloud(t, "map", np.ones((1, 3)))) for t in (0, 1)]
    sent += [
        ("/gt", {"header": sim.header(t, "map"), "objects": listed[:: 1 - 2 * t]}) for t in (0, 1)
    ]
    types = {"/points": sim.CLOUD, "/gt": "autoware_auto_perception_msgs/msg/TrackedObjects"}
    first, second = record_messages(tmp_path, sent, types, profile="awsim", anchor="centre").dataset
    assert first.labels.size_m.tolist() == [[0.6, 0.6, 2], [4, 1, 2]]
    assert first.labels.centre_m.tolist() == [[5, 7, 1], [4.5, 10, 1]]
    assert (*first.labels.class_name, first.labels.source_class[1]) == (
        "pedestrian",
        "other",
        "animal",
    )
    assert (
        first.labels.id.tolist() == second.labels.id[::-1].tolist() and first.labels.id.min() > 99
    )


def carla_messages(step_deg, ticks, start_deg=0, lost=(), lidar=lambda t: POLE, with_tf=True):
    """The head turns clockwise from behind, `step_deg` in each tick of 0.05 s."""
    for k in range(ticks):
        t, angles_deg = k / 20, start_deg + step_deg * k + np.arange(step_deg)
        xyz, ids = lidar(t).scan(CARLA, t, 180 - angles_deg)
        more = {"CosAngle": (12, "f4", 1), "ObjIdx": (16, "u4", ids + 5 * (ids == 0) * (k == 1))}
        if with_tf:
            yield "/tf", lidar(t).tf(t, "map", "pole/lidar")
        if k not in lost:
            yield "/carla/pole/lidar", sim.cloud(t, "pole/lidar", xyz, 24, **more)
        yield "/carla/objects", sim.carla_objects(CARLA, t)


def assert_whole_sweeps(dataset, lidar=lambda t: POLE):
    for frame in dataset:
        points, labels, at = frame.points, frame.labels, lidar(seconds(frame))
        assert len(points) == pytest.approx(len(at.scan([], 0)[0]), rel=0.02)
        assert set(points["instance"]) == {0, *labels.id} == {0, *(body.id for body in CARLA)}
        assert labels.class_name.tolist() == ["car", "truck", "car", "pedestrian"]
        times_s = points["time"] if "time" in points.dtype.names else np.zeros(len(points))
        on_road = frame.xyz_m[points["instance"] == 0] @ at.axes.T + at.position
        assert np.abs(on_road[:, 2]).max() < 1e-3
        for body, centre_m, count in zip(CARLA, labels.centre_m, labels.points, strict=True):
            ticks_s, hits = np.unique(times_s[points["instance"] == body.id], return_counts=True)
            wanted = [at.local(body.centre(seconds(frame) + float(tick_s))) for tick_s in ticks_s]
            assert np.linalg.norm(wanted - centre_m, axis=1).min() < 0.01
            assert count >= 0.9 * hits.max()


@pytest.mark.parametrize(
    ("step_deg", "start_deg", "ticks", "starts"),
    [
        (180, 0, 7, [0, 2, 4]),
        (180, 77, 6, [0, 2, 4]),
        (108, 0, 10, [0, 3, 6]),
        (270, 40, 4, [0, 1, 2]),
        (360, 13, 3, [0, 1, 2]),
    ],
)
def test_carlas_ticks_become_whole_sweeps(tmp_path, step_deg, start_deg, ticks, starts):
    sent = carla_messages(step_deg, ticks, start_deg)
    dataset = record_messages(tmp_path, sent, CARLA_TYPES, profile="carla").dataset
    assert dataset.sensors == ["pole/lidar"]
    assert [round(seconds(frame) * 20) for frame in dataset] == starts
    assert_whole_sweeps(dataset)


@pytest.mark.parametrize(
    ("lost", "starts"),
    [([1], [2, 4, 6]), ([3], [0, 4, 6]), ([4], [0, 2, 6]), ([3, 4], [0, 6]), ([2, 3], [0, 4, 6])],
)
def test_a_sweep_with_a_lost_message_is_left_out(tmp_path, scenario, caplog, lost, starts):
    sent = carla_messages(180, 8, lost=lost, with_tf=False)
    options = {"profile": "carla", "scenario": scenario}
    dataset = record_messages(tmp_path / "out", sent, CARLA_TYPES, **options).dataset
    assert [round(seconds(frame) * 20) for frame in dataset] == starts
    assert_whole_sweeps(dataset)
    assert ("incomplete sweeps" in caplog.text) == (lost != [2, 3])


def test_a_recording_of_under_a_turn_is_kept_and_named(tmp_path, caplog):
    dataset = record_messages(tmp_path, carla_messages(90, 2), CARLA_TYPES, profile="carla").dataset
    assert len(dataset) == 1 and "may be part of a turn" in caplog.text


def test_a_moving_lidars_ticks_are_joined_in_one_pose(tmp_path):
    def lidar(t):
        return Lidar((30 + 10 * t, -20, 5 + t), (0, 0, 20 * t))

    sent = carla_messages(180, 4, lidar=lidar)
    dataset = record_messages(tmp_path, sent, CARLA_TYPES, profile="carla").dataset
    assert len(dataset) == 2
    assert_whole_sweeps(dataset, lidar)


@pytest.mark.parametrize(("step_deg", "frames"), [(360, 6), (180, 3)])
def test_a_lidar_that_sees_only_a_sector(tmp_path, step_deg, frames):
    steep = Lidar((30, -20, 5), (0, 80, 0))
    sent = carla_messages(step_deg, 6, 90, lidar=lambda t: steep)
    dataset = record_messages(tmp_path, sent, CARLA_TYPES, profile="carla").dataset
    assert [len(frame.points) for frame in dataset] == [len(steep.scan([], 0)[0])] * frames


def test_one_list_of_objects_labels_every_lidar(tmp_path):
    sent = list(carla_messages(360, 1))
    sent += [("/carla/ego/objects", sim.carla_objects(CARLA[1:], 0)), ("/carla/mast", sent[1][1])]
    types = CARLA_TYPES | {"/carla/ego/objects": sim.OBJECT_ARRAY, "/carla/mast": sim.CLOUD}
    dataset = record_messages(tmp_path, sent, types, profile="carla").dataset
    assert [len(frame.labels) for frame in dataset] == [4, 4]


ISAAC_TYPES = {
    "/point_cloud": sim.CLOUD,
    "/bbox_3d": sim.VISION,
    "/semantic_labels": "std_msgs/msg/String",
    "/tf": sim.TF,
}
ISAAC = [
    Body(1, 0, (4.6, 1.9, 1.5), (0, 0, 0.75), (36, -14, 0), 0.5, 8),
    Body(2, 1, (2, 2, 2), (0, 0, 0), (22, -15, 1), 0.3),
    Body(3, 2, (3, 1.2, 2), (1.5, 0.6, 1), (33, -29, 0), 1.0, 2),  # its origin is at a corner
]


def isaac_messages(with_tf=True):
    for t in TIMES_S[:4]:
        xyz, ids = POLE.scan(ISAAC, t)
        times_ns = np.linspace(0, 9e7, len(xyz)).astype("u8") + round((sim.START_S + t) * 1e9)
        more = {
            "timestamp": (12, "u4", times_ns.view("u4").reshape(-1, 2)),
            "object_id": (20, "u4", np.outer(ids + 70, (1, 0, 0, 1))),
        }
        if with_tf:
            yield "/tf", POLE.tf(t, "world", "sim_lidar")
        yield "/point_cloud", sim.cloud(t, "sim_lidar", xyz, 36, **more)
        yield "/bbox_3d", sim.isaac_boxes(ISAAC, t)
        yield "/semantic_labels", sim.isaac_names({0: "car", 1: "crate", 2: "truck"}, t)


@pytest.mark.parametrize("mount", ["tf", "scenario"])
def test_isaac(tmp_path, scenario, caplog, mount):
    options = {"profile": "isaac", "scenario": scenario if mount == "scenario" else None}
    sent = isaac_messages(mount == "tf")
    dataset = record_messages(tmp_path / "out", sent, ISAAC_TYPES, **options).dataset
    assert_boxes_fit(dataset, ISAAC, 0.05)
    for frame in dataset:
        assert frame.labels.class_name.tolist() == ["car", "other", "truck"]
        assert frame.labels.source_class.tolist() == ["", "crate", ""]
        assert frame.points["time"][[0, -1]] == pytest.approx([0, 0.09], abs=1e-6)
        assert "instance" not in frame.points.dtype.names
    assert "'object_id' does not hold the ids" in caplog.text


def test_vision_msgs_honour_an_anchor_and_name_the_profile_for_numbers(tmp_path, caplog):
    sent = [("/point_cloud", sim.cloud(0, "sim_lidar", np.ones((1, 3))))]
    sent.append(("/bbox_3d", sim.isaac_boxes(ISAAC[:1], 0)))
    (frame,) = record_messages(tmp_path, sent, ISAAC_TYPES, anchor="bottom").dataset
    assert frame.labels.centre_m.tolist() == [[36, -14, 0.75]]
    assert "--profile isaac" in caplog.text
    assert "'sim_camera' and /point_cloud is in 'sim_lidar'" in caplog.text


@pytest.mark.parametrize(
    ("profile", "sent", "types", "frames"),
    [
        ("awsim", awsim_messages, AWSIM_TYPES, ["'base_link'", "'sensor_kit_base_link'"]),
        ("carla", lambda: carla_messages(360, 2, with_tf=False), CARLA_TYPES, ["'map'", "'pole/"]),
        ("isaac", lambda: isaac_messages(False), ISAAC_TYPES, ["'sim_camera'", "'sim_lidar'"]),
    ],
)
def test_unrelated_frames_label_nothing(tmp_path, caplog, profile, sent, types, frames):
    dataset = record_messages(tmp_path, sent(), types, profile=profile).dataset
    assert len(dataset) and all(frame.labels is None for frame in dataset)
    (warning,) = (record.getMessage() for record in caplog.records if record.levelname == "WARNING")
    assert all(text in warning for text in [*frames, "--scenario", "TF"])


@pytest.mark.parametrize(
    "options", [{}, {"topics": [RAW, TRUTH]}, {"topics": [RAW], "profile": "awsim"}]
)
def test_unused_boxes_name_their_profile(tmp_path, caplog, options):
    record_messages(tmp_path, list(awsim_messages())[:2], AWSIM_TYPES, **options)
    assert f"the boxes on {TRUTH}" in caplog.text and "--profile awsim" in caplog.text
    assert "Check its name" not in caplog.text


def test_messages_without_a_type_are_told_by_their_fields():
    inbox = Inbox(["/a", "/b"], PROFILES["carla"])
    inbox.published(0, "/a", "", sim.carla_objects(CARLA, 0))
    inbox.published(0, "/b", "", next(awsim_messages())[1])
    assert inbox.events.get_nowait().content.id.tolist() == [86, 87, 88, 91]
    assert inbox.events.empty() and "--profile awsim" in inbox.unused_boxes["/b"]


H = "std_msgs/Header header;"
AUTO = "autoware_auto_perception_msgs"
DEFINITIONS = {
    "tf2_msgs/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "derived_object_msgs/Object": H + "uint32 id;uint8 detection_level;bool object_classified;"
    "geometry_msgs/Pose pose;geometry_msgs/Twist twist;geometry_msgs/Accel accel;"
    "geometry_msgs/Polygon polygon;shape_msgs/SolidPrimitive shape;uint8 classification;"
    "uint8 classification_certainty;uint32 classification_age",
    "derived_object_msgs/ObjectArray": H + "Object[] objects",
    f"{AUTO}/ObjectClassification": "uint8 label;float32 probability",
    f"{AUTO}/Shape": "uint8 type;geometry_msgs/Polygon footprint;geometry_msgs/Vector3 dimensions",
    f"{AUTO}/DetectedObjectKinematics": "geometry_msgs/PoseWithCovariance pose_with_covariance;"
    "bool has_position_covariance;uint8 orientation_availability;geometry_msgs/TwistWithCovariance "
    "twist_with_covariance;bool has_twist;bool has_twist_covariance",
    f"{AUTO}/DetectedObject": "float32 existence_probability;ObjectClassification[] "
    "classification;DetectedObjectKinematics kinematics;Shape shape",
    f"{AUTO}/DetectedObjects": H + "DetectedObject[] objects",
}


def native(store, name, values):
    def convert(value, node, detail):
        if node.name in ("BASE", "NAME"):
            return value if node.name == "BASE" else native(store, detail, value)
        if isinstance(value, str):
            return np.frombuffer(base64.b64decode(value), np.uint8)
        if detail[0][0].name == "BASE":
            return np.array(value, detail[0][1][0])
        return [convert(item, *detail[0]) for item in value]

    values = {"seq": 0, "polygon": {"points": []}} | values
    return store.types[name](*(convert(values[n], *kind) for n, kind in store.fielddefs[name][1]))


def write_bag(path, kind, sent, types):
    """The kinds `foxy` and `humble` hold no definitions, like the bags of those releases."""
    release = {"ros1": Stores.ROS1_NOETIC, "foxy": Stores.ROS2_FOXY}.get(kind, Stores.ROS2_HUMBLE)
    store, texts = get_typestore(release), {}
    for name, text in DEFINITIONS.items():
        texts |= get_types_from_msg(text.replace(";", "\n"), name.replace("/", "/msg/"))
    store.register(texts)
    plugin = rosbag2.StoragePlugin.MCAP if kind == "mcap" else rosbag2.StoragePlugin.SQLITE3
    is_ros1 = kind == "ros1"
    with (
        rosbag1.Writer(path)
        if is_ros1
        else rosbag2.Writer(path, version=9, storage_plugin=plugin) as bag
    ):
        links = {topic: bag.add_connection(topic, t, typestore=store) for topic, t in types.items()}
        write = store.serialize_ros1 if is_ros1 else store.serialize_cdr
        for k, (topic, message) in enumerate(sent):
            bag.write(
                links[topic], k + 1, write(native(store, types[topic], message), types[topic])
            )
    if kind in ("foxy", "humble"):
        with sqlite3.connect(next(path.glob("*.db3"))) as database:
            database.execute("DELETE FROM message_definitions")
    return next(path.glob("*.mcap")) if kind == "mcap" else path


@pytest.mark.parametrize("kind", ["ros1", "foxy", "humble", "mcap"])
def test_carla_from_a_bag(tmp_path, caplog, kind):
    path = tmp_path / ("in.bag.active" if kind == "ros1" else "in")
    bag = write_bag(path, kind, carla_messages(180, 2), CARLA_TYPES)
    dataset = polecast.record(tmp_path / "out", bag=bag, profile="carla").dataset
    assert len(dataset) == 1
    assert_whole_sweeps(dataset)
    polecast.record(tmp_path / "plain", bag=bag)
    assert "/carla/objects" in caplog.text and "give --profile carla" in caplog.text


def test_awsim_from_a_bag_without_definitions(tmp_path):
    types = AWSIM_TYPES | {TRUTH: f"{AUTO}/msg/DetectedObjects"}
    bag = write_bag(tmp_path / "in", "humble", awsim_messages(with_tf=True), types)
    assert_boxes_fit(
        polecast.record(tmp_path / "out", bag=bag, profile="awsim").dataset, AWSIM, 0.03
    )


def played_frame():
    fields = [*((n, "f4") for n in ("x", "y", "z", "intensity", "time")), ("ring", "u2")]
    points = np.array([(3, 4, -12, 0.2, 0.025, 9)], fields)
    labels = polecast.Boxes.create(
        ["truck", "pedestrian"], [(10, 0, -4), (0, 5, -4)], (4, 2, 2), (0, 0, np.pi / 2),
        id=[7, 8], velocity_mps=(0, 3, 0), score=0.5,
    )  # fmt: skip
    pose = np.array([[0, -1, 0, 100], [1, 0, 0, 0], [0, 0, 1, 5], [0, 0, 0, 1.0]])
    return polecast.Frame("north", "top", 5 * 10**9, pose, points, labels)


def assert_complete(message, type_name, ros):
    """A real rosbridge refuses a field that the definition lacks."""
    fields = {name: (kind, length) for name, kind, length in definitions.fields_of(type_name, ros)}
    assert message.keys() <= fields.keys() and fields.keys() - message.keys() <= {
        "polygon",
        "source_cloud",
    }
    for name, value in message.items():
        kind, length = fields[name]
        assert length <= 0 or len(value) == length
        if "/" in kind and "Time" not in kind:
            for part in value if length >= 0 else [value]:
                assert_complete(part, kind, ros)


@pytest.mark.parametrize("ros", [1, 2])
@pytest.mark.parametrize("name", ["awsim", "carla", "isaac"])
def test_playback_speaks_each_simulator(name, ros):
    sent = dict(frame_messages(played_frame(), 0, PROFILES[name], ros, with_clock=False))
    types = topic_types("north", "top", ros, profile=PROFILES[name])
    for topic in sent.keys() - {"/north/top/markers"}:
        assert_complete(sent[topic], types[topic], ros)
        assert definitions.serialize(sent[topic], types[topic], ros)
    boxes, data = sent["/north/top/detections"], sent["/north/top/points"]["data"]
    frame_id = {"awsim": "north/top", "carla": "map", "isaac": "world"}[name]
    assert boxes["header"]["frame_id"] == frame_id
    if name == "awsim":
        truck = boxes["objects"][0]
        assert truck["classification"][0]["label"] == 2
        assert truck["kinematics"]["pose_with_covariance"]["pose"]["position"] == vector(
            (10, 0, -5)
        )
        assert truck["kinematics"]["twist_with_covariance"]["twist"]["linear"]["x"] == 3
        angles = np.arctan2(4, 3), np.arctan2(-12, 5)
        expected = (3, 4, -12, 51, 1, 9, *angles, 13, 25_000_000)
        assert struct.unpack("<3fBBH3fI", data) == pytest.approx(expected)
    elif name == "carla":
        truck, walker = boxes["objects"]
        assert (truck["id"], truck["classification"], walker["classification"]) == (7, 7, 4)
        assert truck["pose"]["position"] == vector((100, 10, 0))
        assert walker["pose"]["position"] == vector((95, 0, 1))
        assert truck["twist"]["linear"] == vector((-3, 0, 0))
        assert struct.unpack("<4f", data) == pytest.approx((3, 4, -12, 0.2))
    else:
        truck = boxes["detections"][0]
        number = (
            truck["results"][0]["id"] if ros == 1 else truck["results"][0]["hypothesis"]["class_id"]
        )
        assert f'"{number}": {{"class": "truck"}}' in sent["/north/top/semantic_labels"]["data"]
        assert truck["bbox"]["center"]["position"] == vector((100, 10, 0))
        assert struct.unpack("<4fQI", data)[4:] == (5_025_000_000, 9)


@pytest.mark.parametrize("ros", [1, 2])
def test_tracks_are_sent_with_their_ids_and_scores(ros):
    boxes = boxes_to_wire(played_frame().labels, PROFILES["ros"], np.eye(4))
    header = wire.header(0) if ros == 1 else sim.header(0, "pole")
    tracked = objects.tracked_objects_message(header, boxes)
    assert_complete(tracked, objects.TRACKED_OBJECTS_TYPE, ros)
    raw = definitions.serialize(tracked, objects.TRACKED_OBJECTS_TYPE, ros)
    assert bytes(15) + b"\x08" + struct.pack("<f", 0.5) in raw
    assert objects.read_objects(tracked).id.tolist() == [7, 8]
    if ros == 2:
        first = detections.vision_detections_message(header, boxes, ros)["detections"][0]
        assert (first["id"], first["results"][0]["hypothesis"]) == (
            "7",
            {"class_id": "truck", "score": 0.5},
        )
