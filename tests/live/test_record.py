import signal
import sqlite3
import subprocess
import sys

import numpy as np
import pytest
import wire
from helpers import cli, flat
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from wire import BOXES, CLOUD, Peer, boxes, cloud, detection, record_messages, running, wait_until

import polecast
from polecast import PolecastError
from polecast.bridge.recording import recorder
from polecast.bridge.rosbridge.server import Server
from polecast.core.running.address import parse_address

ACTORS = [
    {
        "shape": shape,
        "position_m": [14 * np.cos(k), 14 * np.sin(k)],
        "yaw_deg": 50 * k + 20,
        "speed_mps": 4,
    }
    for k, shape in enumerate(["suv", "bus", "van", "bicycle", "pedestrian-walking", "box-truck"])
]
SCENE = flat(ACTORS, model="os1-64", height_m=4, pitch_deg=8, yaw_deg=30, ideal=False)
SCENE["units"].append({**SCENE["units"][0], "name": "北门", "position_m": [3, 4]})


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    return polecast.generate(SCENE, tmp_path_factory.mktemp("generated"), frames=4)


def assert_same(recorded, generated):
    assert len(recorded) == len(generated)
    for actual, expected in zip(recorded, generated, strict=True):
        assert (actual.unit, actual.sensor, actual.stamp_ns) == (
            expected.unit,
            expected.sensor,
            expected.stamp_ns,
        )
        assert (actual.xyz_m == expected.xyz_m).all()
        np.testing.assert_allclose(
            actual.points["intensity"], expected.points["intensity"], atol=1 / 255
        )
        np.testing.assert_allclose(actual.world_from_sensor, expected.world_from_sensor, atol=1e-9)
        a, b = actual.labels, expected.labels
        assert (a.id == b.id).all() and (a.class_name == b.class_name).all()
        np.testing.assert_allclose(a.corners_m(), b.corners_m(), atol=2e-5)
        np.testing.assert_allclose(a.velocity_mps, b.velocity_mps, atol=3e-4)
        np.testing.assert_allclose(a.points, b.points, rtol=0.1, atol=5)


@pytest.mark.parametrize(
    ("profile", "ros"),
    [("lgsvl-2020.06", 1), ("lgsvl-2019.09", 1), ("lgsvl-2019.12", 2), ("unity", 1), ("ros", 2)],
)
def test_serve_as_the_simulator_into_record_reproduces_generate(
    tmp_path, generated, caplog, profile, ros
):
    with running(polecast.record, tmp_path, profile=profile) as run:
        assert (
            polecast.serve(SCENE, connect=run.url, frames=4, speed=0, profile=profile, ros=ros) == 8
        )
    assert_same(run.result.dataset, generated)
    assert "do not fit their points" not in caplog.text and "hardly any" not in caplog.text
    if profile == "ros":
        assert run.result.dataset[3].points.tobytes() == generated[3].points.tobytes()


@pytest.mark.parametrize("ros", [1, 2])
def test_record_joins_serve_and_reproduces_a_dataset(tmp_path, generated, ros):
    with running(polecast.serve, generated.root, ros=ros) as run:
        result = polecast.record(tmp_path, connect=run.url, frames=4, duration_s=60)
    assert_same(result.dataset, generated)


@pytest.mark.parametrize(
    ("sent", "read", "advice"),
    [
        ("ros", "lgsvl-2020.06", "ros"),
        ("lgsvl-2020.06", "ros", "lgsvl-2020.06"),
        ("unity", "lgsvl-2020.06", "unity"),
        ("unity-boxes", "lgsvl-2020.06", "unity-boxes"),
        ("lgsvl-2019.09", "lgsvl-2020.06", "lgsvl-2019.09"),
    ],
)
def test_the_wrong_profile_is_noticed_and_the_right_one_named(
    tmp_path, generated, caplog, sent, read, advice
):
    with running(polecast.record, tmp_path, profile=read) as run:
        polecast.serve(generated.select("pole"), connect=run.url, speed=0, profile=sent)
    assert f"--profile {advice} would fit" in caplog.text


def test_connect_comes_back_after_a_drop(tmp_path):
    def publish_through(server, time_s):
        peer = Peer(server.address.url, {"/points": CLOUD, "/gt": BOXES})
        wait_until(lambda: server.call(lambda g: g.subscribers("/points") and g.subscribers("/gt")))
        peer.publish("/gt", boxes(time_s, [detection(1, (1, 2, 2))]))
        peer.publish("/points", cloud(time_s))
        wait_until(lambda: len(list(tmp_path.glob("*/*/*.pcd"))) == time_s + 1)

    first = Server(parse_address("0")).__enter__()
    with running(polecast.record, tmp_path, connect=first.address.url) as run:
        publish_through(first, 0)
        first.__exit__()
        with Server(first.address) as second:
            publish_through(second, 1)
    assert [frame.labels.points.tolist() for frame in run.result.dataset] == [[1], [1]]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_ctrl_c_loses_nothing(tmp_path, stop):
    command = [sys.executable, "-m", "polecast", "record", "--listen", "0", "-o", tmp_path]
    process = subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(stop, signal.SIG_DFL),  # the tests may run under nohup
    )
    peer = Peer(process.stderr.readline().split()[2].rstrip("."), {"/points": CLOUD, "/gt": BOXES})
    peer.publish("/gt", boxes(0, [detection(1, (1, 2, 2))]))
    big = cloud(0, np.ones((20_000, 3)))
    for k in range(40):  # all but the first are still waiting for their boxes, or on the wire
        peer.publish("/points", {**big, "header": wire.header(k / 10)})
    process.send_signal(stop)
    output, errors = process.communicate(timeout=60)
    assert process.returncode == 0 and "Traceback" not in errors
    assert "1 paired (0 interpolated), 39 unlabelled" in output
    assert len(polecast.open_dataset(tmp_path)) == 40


def test_malformed_messages_end_no_recording(tmp_path):
    good, rng = cloud(0), np.random.default_rng(0)
    bad = [
        {**good, "width": 10**7},
        {**good, "data": "not base64!"},
        {**good, "fields": []},
        {**good, "point_step": 2},
    ]
    bad += [{**good, "data": [999]}, {**good, "header": {"stamp": {"secs": -5}}}, {}]
    junk = [None, -1, 1e300, "x", [], {}, [[]], True, 10**30]

    def mutated(node):
        if isinstance(node, dict | list) and node and rng.random() < 0.85:
            key = (
                list(node)[rng.integers(len(node))]
                if isinstance(node, dict)
                else rng.integers(len(node))
            )
            node = node.copy()
            node[key] = mutated(node[key])
            return node
        return junk[rng.integers(len(junk))]

    with running(polecast.record, tmp_path) as run:
        peer = Peer(run.url, {"/points": CLOUD, "/gt": BOXES})
        for message in bad:
            peer.publish("/points", message)
        assert [status["level"] for status in peer.drain()] == ["error"] * len(bad)
        for k in range(300):
            peer.publish("/points", mutated(cloud(k)))
            peer.publish("/gt", mutated(boxes(k + 0.01, [detection(1, (1, 2, 2))])))
        peer.publish("/points", cloud(400, [(7, 7, 7)]))
        refused = len(bad) + len(peer.drain())
    assert run.result.refused == refused > 200
    assert any((frame.xyz_m == 7).any() for frame in run.result.dataset)


def test_topic_names_never_escape_the_folder(tmp_path):
    names = [
        "/../../up",
        "/..",
        "/a/../../b",
        "/C:\\x\\points",
        "/.partial/points",
        "/dataset.json/x",
        "/CON",
        "/" + "长" * 400,
    ]
    sent = [(name, cloud(0, frame="../..")) for name in names]
    dataset = record_messages(tmp_path / "a" / "out", sent, dict.fromkeys(names, CLOUD)).dataset
    assert (
        len(dataset)
        == len(list(tmp_path.rglob("*.pcd")))
        == len(list(dataset.root.glob("*/*/*.pcd")))
        == len(names)
    )


def test_a_silent_topic_is_named_and_nothing_is_left_behind(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(recorder, "_SILENT_S", 0.2)
    with running(polecast.record, tmp_path / "out") as run:
        peer = Peer(run.url, {"/points": CLOUD})
        wait_until(lambda: "/points has been silent" in caplog.text)
        peer.close()
    assert run.result.dataset is None and not (tmp_path / "out").exists()


def test_a_dataset_is_never_recorded_over(generated):
    with pytest.raises(PolecastError, match="holds a dataset already"):
        polecast.record(generated.root, listen="0")


VISION = {
    "BoundingBox3D": "geometry_msgs/Pose center\ngeometry_msgs/Vector3 size",
    "ObjectHypothesis": "string class_id\nfloat64 score",
    "ObjectHypothesisWithPose": "vision_msgs/ObjectHypothesis hypothesis",
    "Detection3D": "vision_msgs/ObjectHypothesisWithPose[] results\nvision_msgs/BoundingBox3D "
    "bbox\nstring id",
    "Detection3DArray": "std_msgs/Header header\nvision_msgs/Detection3D[] detections",
}


def write_bag(path, kind):
    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)
    for name, text in VISION.items():
        store.register(get_types_from_msg(text, f"vision_msgs/msg/{name}"))
    make = {name.split("/")[-1]: type_ for name, type_ in store.types.items()}
    make["Time"] = store.types["builtin_interfaces/msg/Time"]
    plugin = rosbag2.StoragePlugin.MCAP if kind == "mcap" else rosbag2.StoragePlugin.SQLITE3
    with (
        rosbag1.Writer(path)
        if kind == "ros1"
        else rosbag2.Writer(path, version=9, storage_plugin=plugin) as bag
    ):
        links = [
            bag.add_connection(t, make[n].__msgtype__, typestore=store)
            for t, n in (("/lidar/points", "PointCloud2"), ("/objects", "Detection3DArray"))
        ]
        for k in range(3):
            header = make["Header"](*[k] * (kind == "ros1"), make["Time"](5, k * 10**8), "lidar")
            fields = [
                make["PointField"](name, 4 * i, 7, 1)
                for i, name in enumerate(["x", "y", "z", "intensity"])
            ]
            data = np.array([k, 2, 3, 102], "<f4").view(np.uint8)
            pose = make["Pose"](make["Point"](k, 2, 3), make["Quaternion"](0, 0, 0, 1))
            results = [make["ObjectHypothesisWithPose"](make["ObjectHypothesis"]("truck", 1))]
            found = make["Detection3D"](
                results, make["BoundingBox3D"](pose, make["Vector3"](4, 2, 2)), "9"
            )
            messages = (
                make["PointCloud2"](header, 1, 1, fields, False, 16, 16, data, True),
                make["Detection3DArray"](header, [found]),
            )
            for link, message in zip(links, messages, strict=True):
                raw = (store.serialize_ros1 if kind == "ros1" else store.serialize_cdr)(
                    message, link.msgtype
                )
                bag.write(link, 10**9 + k, raw)


@pytest.mark.parametrize(
    ("kind", "inner"),
    [("ros1", ""), ("sqlite", ""), ("sqlite", "*.db3"), ("mcap", ""), ("mcap", "*.mcap")],
)
def test_bags(tmp_path, kind, inner):
    path = tmp_path / ("in.bag" if kind == "ros1" else "in")
    write_bag(path, kind)
    dataset = polecast.record(
        tmp_path / "out", bag=next(path.glob(inner)) if inner else path
    ).dataset
    assert [
        (f.stamp_ns, f.labels.class_name[0], f.labels.centre_m[0].tolist()) for f in dataset
    ] == [(5 * 10**9 + k * 10**8, "truck", [k, 2, 3]) for k in range(3)]
    assert dataset[0].points["intensity"][0] == pytest.approx(0.4)


def test_one_damaged_message_costs_only_itself(tmp_path):
    write_bag(tmp_path / "in", "sqlite")
    with sqlite3.connect(next((tmp_path / "in").glob("*.db3"))) as database:
        database.execute("UPDATE messages SET data = x'00010000ff' WHERE id = 1")
    result = polecast.record(tmp_path / "out", bag=tmp_path / "in")
    assert (len(result.dataset), result.refused) == (2, 1)


@pytest.mark.parametrize("name", ["a.bag", "a.mcap", "a.db3"])
def test_what_is_no_bag_is_named(tmp_path, name):
    (tmp_path / name).write_text("not a bag at all")
    result = cli("record", "--bag", tmp_path / name, "-o", tmp_path / "out")
    assert result.returncode == 1 and f"{name}: not a readable" in result.stderr


def test_the_real_ouster_bag(tmp_path, real_data):
    dataset = polecast.record(tmp_path, bag=real_data / "ouster-bag").dataset
    assert [(len(f.points), f.labels) for f in dataset] == [
        (64 * 2048 - 85356, None),
        (64 * 2048 - 85263, None),
    ]
    points = dataset[0].points
    assert (
        points["ring"].max() == 63
        and 0.09 < points["time"].max() < 0.1
        and 0 < points["intensity"].max() <= 1
    )
