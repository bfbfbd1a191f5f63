"""Live detection: the online tracker alone, and the whole command on a rosbridge."""

import contextlib
import threading
from dataclasses import replace

import numpy as np
import pytest
import wire
from typer.testing import CliRunner

import polecast
from polecast.bridge.rosbridge.server import Server
from polecast.cli import app
from polecast.core.geometry.pose import make_pose, transform_points
from polecast.core.running.address import parse_address
from polecast.labelling import live, streaming
from polecast.labelling.online import OnlineTracker
from polecast.labelling.store import DETECTION
from polecast.perception.config import model_folder, read_config
from polecast.perception.inference import load_detector

SENSOR = {"model": "os1-64", "height_m": 5, "pitch_deg": 10, "yaw_deg": 20, "range_m": [1, 30]}
CAR = {"shape": "saloon", "position_m": [14, -4], "yaw_deg": 90, "speed_mps": 8}
SCENE = {
    "site": {"layout": "flat"},
    "actors": [CAR],
    "units": [{"name": "pole", "position_m": [0, 0], "sensors": [SENSOR]}],
}


@pytest.fixture(scope="module")
def frames():
    return list(polecast.simulate(SCENE, frames=6))


def detections(*rows):
    table = np.zeros(len(rows), DETECTION)
    for row, (x_m, y_m, yaw_rad, score) in zip(table, rows, strict=True):
        row["box"], row["score"] = (x_m, y_m, 0.75, 4.5, 1.8, 1.5, yaw_rad), score
    return table


def test_a_car_keeps_its_id_and_heading_through_a_miss_and_clutter_is_never_published():
    config, rng = read_config(model_folder("pretrained")), np.random.default_rng(0)
    tracker = OnlineTracker(config)
    # Enough for `detect`, and too little to begin a track that does not move.
    clutter_score = (config.thresholds[0] + config.track_thresholds[0]) / 2
    for k in range(30):
        car = [(10 + k + rng.normal(0, 0.05), 5, np.pi * (k % 2), 0.8)] * (k not in (12, 13))
        boxes = tracker.step(detections(*car * (k < 20), (20, -9, 0, clutter_score)), k / 10)
        assert boxes.id.tolist() == [1] * (k < 23)
        if 5 <= k < 23:
            np.testing.assert_allclose(boxes.centre_m, [[10 + k, 5, 0.75]], atol=0.25)
            np.testing.assert_allclose(boxes.velocity_mps, [[10, 0, 0]], atol=0.6)
            assert abs(boxes.rpy_rad[0, 2]) < 0.05
    tracker.reset()
    assert tracker.step(detections((10, 5, 0, 0.8)), 0).id.tolist() == [2]


def test_a_sensor_that_is_turned_is_noticed(frames, caplog):
    detector = streaming.StreamingDetector("pole", load_detector("pretrained"), None)
    detector.step(frames[0])
    turn = make_pose((0, 0, 0), (0.3, 0, 0))
    for frame in frames[1:]:
        points = frame.points.copy()
        points["x"], points["y"], points["z"] = transform_points(turn, frame.xyz_m).T
        boxes = detector.step(replace(frame, points=points))
    assert "the ground has moved" in caplog.text
    np.testing.assert_allclose(boxes.centre_m, frame.labels.transformed(turn).centre_m, atol=0.4)


def cloud_of(frame, ros=1):
    message = wire.cloud(frame.stamp_ns / 1e9, frame.xyz_m[::2].tolist())
    if ros == 2:
        message["header"]["stamp"] = dict(
            zip(("sec", "nanosec"), message["header"]["stamp"].values(), strict=True)
        )
    return message


def publishing(server, types):
    peer = wire.Peer(server.address.url, {"/points": wire.CLOUD})
    for topic, type_name in types.items():
        peer.send(op="subscribe", topic=f"/points/{topic}", type=type_name)
    wire.wait_until(lambda: server.call(lambda graph: graph.subscribers("/points")))
    return peer


@pytest.mark.parametrize(
    ("profile", "ros", "boxes_type"),
    [
        ("lgsvl-2020.06", 1, wire.BOXES),
        ("isaac", 2, "vision_msgs/msg/Detection3DArray"),
        ("awsim", 2, "autoware_perception_msgs/msg/TrackedObjects"),
    ],
)
def test_tracked_boxes_fit_the_true_car(frames, profile, ros, boxes_type):
    types = {"tracked_boxes": boxes_type, "tracked_markers": "visualization_msgs/MarkerArray"}
    with (
        Server(parse_address("0"), ros=ros) as server,
        wire.running(
            polecast.detect_live, "pretrained", connect=server.address.url, profile=profile
        ) as run,
    ):
        peer = publishing(server, types)
        for frame in frames:
            peer.publish("/points", sent := cloud_of(frame, ros))
            got = {(one := peer.receive())["topic"]: one["msg"] for _ in "ab"}
        peer.close()
    assert run.result == {"/points": 6}
    boxes, true = got["/points/tracked_boxes"], frame.labels
    assert {k: boxes["header"][k] for k in ("stamp", "frame_id")} == {
        k: sent["header"][k] for k in ("stamp", "frame_id")
    }
    expected_m = true.centre_m[0]
    if profile == "awsim":
        (motion,) = (one["kinematics"] for one in boxes["objects"])
        pose, twist = motion["pose_with_covariance"]["pose"], motion["twist_with_covariance"]
        assert twist["twist"]["linear"]["x"] == pytest.approx(8, abs=1)
    elif profile == "isaac":
        (box,) = boxes["detections"]
        pose = box["bbox"]["center"]
        assert (box["id"], box["results"][0]["hypothesis"]["class_id"]) == ("1", "car")
    else:
        (box,) = boxes["detections"]
        pose = box["bbox"]["position"]
        expected_m = expected_m - true.rotations()[0, :, 2] * true.size_m[0, 2] / 2
        assert box["id"] == 1 and box["velocity"]["linear"]["x"] == pytest.approx(8, abs=1)
    np.testing.assert_allclose(list(pose["position"].values()), expected_m, atol=0.3)
    marker = got["/points/tracked_markers"]["markers"][1]["pose"]["position"]
    np.testing.assert_allclose(list(marker.values()), true.centre_m[0], atol=0.3)


def test_a_slow_detector_skips_to_the_newest_cloud(frames, monkeypatch):
    stamps_ns, may_go_on, inboxes = [], threading.Event(), []

    def step(self, frame):
        if frame.unit:  # the warm-up has none
            stamps_ns.append(frame.stamp_ns - wire.EPOCH_NS)
            may_go_on.wait(30)

    monkeypatch.setattr(streaming.StreamingDetector, "step", step)
    monkeypatch.setattr(live._Rates, "show", lambda self, _: inboxes.append(self._inbox))
    with (
        Server(parse_address("0")) as server,
        wire.running(polecast.detect_live, "pretrained", connect=server.address.url),
    ):
        peer = publishing(server, {})
        for k in range(6):
            peer.publish("/points", wire.cloud(k / 10))
            wire.wait_until(lambda k=k: stamps_ns and inboxes[0].arrived["/points"] == k + 1)
        may_go_on.set()
        wire.wait_until(lambda: len(stamps_ns) > 1)
        peer.close()
    assert stamps_ns == [0, 5 * 10**8]


def test_the_two_forms_of_the_command_do_not_mix():
    def run(*words):
        return CliRunner().invoke(app, ["detect", "pretrained", *words])

    assert "Missing argument" in run().output
    assert "DIR is for datasets" in str(run("data", "--connect=ws://127.0.0.1:1").exception)
    assert "need --connect" in str(run("data", "-o", "out", "--topic", "/a").exception)
    assert "vision_msgs" in str(run("--connect", "1", "--message-package", "vision").exception)


def test_two_sensors_each_get_their_frames_across_a_restart_of_the_server(frames):
    topics = ["/points", "/far/points"]

    def play(server, topic):
        peer = wire.Peer(server.address.url, {topic: wire.CLOUD})
        peer.send(op="subscribe", topic=f"{topic}/tracked_boxes", type=wire.BOXES)
        wire.wait_until(lambda: server.call(lambda graph: graph.subscribers(topic)))
        for frame in frames[:2]:
            peer.publish(topic, cloud_of(frame))
            (box,) = peer.receive()["msg"]["detections"]
        peer.close()
        return box["bbox"]["position"]["position"]["y"]

    with contextlib.ExitStack() as first:
        server = first.enter_context(Server(parse_address("0")))
        options = {"connect": server.address.url, "topics": topics, "frames": 2}
        with wire.running(polecast.detect_live, "pretrained", **options) as run:
            lefts_m = [play(server, topics[0])]
            first.close()
            with Server(server.address) as server:
                lefts_m.append(play(server, topics[1]))
    assert run.result == dict.fromkeys(topics, 2)
    assert lefts_m == pytest.approx([frames[1].labels.centre_m[0, 1]] * 2, abs=0.4)
