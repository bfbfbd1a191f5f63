"""`record --listen-tcp`, against a client that packs its bytes as Unity's connector does."""

import json
import socket
import struct
from urllib.parse import urlsplit

import numpy as np
import pytest
from wire import running

import polecast
from polecast.bridge.rosbridge import wire

XYZ = np.array([[10, 2, -4.5], [10.5, 2.2, -4], [30, 0, -5]], "<f4")


class Writer:
    def __init__(self, ros):
        self.ros, self.data = ros, b""

    def put(self, code, *values):
        for value in values:
            if self.ros == 2:
                self.data += bytes(-len(self.data) % struct.calcsize(code))
            self.data += struct.pack(f"<{code}", value)
        return self

    def text(self, text):
        raw = text.encode() + b"\0" * (self.ros == 2)
        self.put("I", len(raw)).data += raw
        return self

    def header(self, seq):
        return self.put("I", *[seq] * (self.ros == 1), 100, seq % 256 * 10**8).text("lidar")

    def body(self):
        return b"\0\1\0\0" * (self.ros == 2) + self.data


def cloud(ros, seq):
    out = Writer(ros).header(seq).put("I", 1, len(XYZ), 3)
    for k, name in enumerate("xyz"):
        out.text(name).put("I", 4 * k).put("B", 7).put("I", 1)
    return out.put("?", 0).put("I", 12, 36, 36).put("B", *XYZ.tobytes()).put("?", 1).body()


def boxes(ros, seq):
    out = Writer(ros).header(seq).put("I", 1).header(seq).put("I", 7).text("Sedan").put("f", 1)
    return out.put("d", 10, 2, -5, 0, 0, 0, 1, 4.6, 1.9, 1.5, *[0] * 6).body()


class Unity:
    def __init__(self, url, ros):
        self.ros, parts = ros, urlsplit(url)
        self.socket = socket.create_connection((parts.hostname, parts.port), timeout=20)
        self.file = self.socket.makefile("rb")
        self.socket.sendall(bytes(8))

    def send(self, destination, body):
        self.socket.sendall(Writer(self.ros).text(destination).data)
        self.socket.sendall(struct.pack("<I", len(body)) + body)

    def command(self, name, **arguments):
        self.send(name, json.dumps(arguments).encode() + b"\0" * (self.ros == 2))

    def register(self, topic, name):
        self.command("__publish", topic=topic, message_name=name, queue_size=10, latch=False)

    def receive(self):
        name, body = (self.file.read(*struct.unpack("<I", self.file.read(4))) for _ in "ab")
        return name.decode(), json.loads(body)

    def drain(self):
        self.command("__topic_list")
        return list(iter(lambda: (got := self.receive())[0] != "__topic_list" and got, False))


def recording(out, **options):
    return running(polecast.record, out, listen=None, listen_tcp="0", **options)


@pytest.mark.parametrize("ros", [1, 2])
def test_clouds_and_boxes_are_recorded_in_either_protocol(tmp_path, ros):
    with recording(tmp_path / "data") as run:
        assert run.url.startswith("tcp://127.0.0.1:")
        unity = Unity(run.url, ros)
        unity.command("__subscribe", topic="/tf", message_name="tf2_msgs/TFMessage")
        unity.register("pole/points", "sensor_msgs/PointCloud2")
        unity.register("pole/boxes", "lgsvl_msgs/Detection3DArray")
        unity.register("score", "my_game/Score")
        for seq in (256, 257):  # in ROS 1, the first of these starts as CDR does
            unity.send("pole/boxes", boxes(ros, seq))
            unity.send("score", b"\xff")
            unity.send("pole/points", cloud(ros, seq))
        ((name, handshake),) = unity.drain()
        assert (name, handshake["version"]) == ("__handshake", "v0.7.0")
        assert json.loads(handshake["metadata"]) == {"protocol": f"ROS{ros}"}
    dataset = run.result.dataset
    assert dataset.stamps_ns.tolist() == [100 * 10**9, 1001 * 10**8] and not run.result.refused
    for frame in dataset:
        np.testing.assert_array_equal(frame.xyz_m, XYZ)
        np.testing.assert_allclose(frame.labels.centre_m, [[10, 2, -4.25]])
        assert (frame.labels.id[0], frame.labels.class_name[0]) == (7, "car")
        assert frame.labels.points[0] == 2


def test_a_silent_client_gets_its_handshake_and_nothing_sent_is_lost_at_the_end(tmp_path):
    with recording(tmp_path / "data") as run:
        unity = Unity(run.url, 1)
        assert unity.receive()[0] == "__handshake"
        unity.register("points", "sensor_msgs/PointCloud2")
        for seq in range(9):
            unity.send("points", cloud(2, seq))
    assert len(run.result.dataset) == 9


def test_bad_packets_are_named_and_cost_nothing_else(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(wire, "MAX_MESSAGE_BYTES", 1000)
    rng = np.random.default_rng(0)
    with recording(tmp_path / "data") as run:
        browser = Unity(run.url, 1)
        browser.socket.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert "use --listen" in [browser.receive() for _ in "ab"][1][1]["text"]
        cut = Unity(run.url, 1)
        cut.socket.sendall(b"\6\0\0\0poi")
        cut.socket.shutdown(socket.SHUT_WR)
        assert "middle of a message" in [cut.receive() for _ in "ab"][1][1]["text"]
        unity = Unity(run.url, 2)
        unity.send("points", cloud(2, 0))
        unity.register("points", "sensor_msgs/PointCloud2")
        unity.send("points", bytes(1001))
        unity.send("__publish", b"[")
        unity.command("__request", srv_id=1)
        unity.send("points", cloud(2, 1))
        for length in rng.integers(1, len(cloud(2, 2)) - 1, 50):
            unity.send("points", cloud(2, 2)[:length])
        unity.send("points", cloud(2, 3))
        errors = [body["text"] for _, body in unity.drain()[1:]]
    expected = ["RegisterPublisher", "limit", "__publish", "will not answer", "does not fit"]
    assert all(word in text for word, text in zip(expected, errors, strict=True))
    assert run.result.dataset.stamps_ns.tolist() == [1003 * 10**8]
    assert run.result.refused == 55 and "does not fit" in caplog.text


def test_a_taken_port_and_a_websocket_url_are_explained(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        with pytest.raises(polecast.PolecastError, match="Choose another with --listen-tcp"):
            polecast.record(tmp_path / "a", listen_tcp=str(taken.getsockname()[1]))
        with pytest.raises(polecast.PolecastError, match="such as 127.0.0.1:10000"):
            polecast.record(tmp_path / "b", listen_tcp="ws://127.0.0.1:1")


@pytest.mark.parametrize("ros", [1, 2])
@pytest.mark.parametrize("profile", ["ros", "awsim"])
def test_vision_and_autoware_boxes_are_read(tmp_path, ros, profile):
    pose, size, covariance = (10, 2, -4.25, 0, 0, 0, 1), (4.6, 1.9, 1.5), [0] * 36
    out = Writer(ros).header(1).put("I", 1)
    if profile == "awsim":
        name = "autoware_perception_msgs/DetectedObjects"
        out.put("f", 1).put("I", 1).put("B", 1).put("f", 1).put("d", *pose, *covariance)
        out.put("B", 0, 2).put("d", *[0] * 6, *covariance).put("B", 1, 0, 0).put("I", 0)
        out.put("d", *size)
    else:
        name = "vision_msgs/Detection3DArray"
        out.header(1).put("I", 1)
        (out.put("q", 3) if ros == 1 else out.text("car")).put("d", 1, *pose, *covariance)
        out.put("d", *pose, *size)
        if ros == 1:  # an empty source_cloud
            out.header(0).put("I", 0, 0, 0).put("?", 0).put("I", 0, 0, 0).put("?", 0)
        else:
            out.text("7")
    with recording(tmp_path / "data", profile=profile, anchor="centre") as run:
        unity = Unity(run.url, ros)
        unity.register("points", "sensor_msgs/PointCloud2")
        unity.register("boxes", name)
        unity.send("boxes", out.body())
        unity.send("points", cloud(ros, 1))
        assert [command for command, _ in unity.drain()] == ["__handshake"]
    (frame,) = run.result.dataset
    np.testing.assert_allclose(frame.labels.centre_m, [pose[:3]])
    assert frame.labels.points.tolist() == [2]
