"""Our clients against a stand-in that follows the source of rosbridge_suite 0.11.17."""

import base64
import contextlib
import json
import queue
import threading
import time
from types import SimpleNamespace

import cbor2
import numpy as np
import pytest
import wire
from helpers import box, flat
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve
from wire import BOXES, CLOUD, cloud, running, wait_until

import polecast
from polecast import PolecastError
from polecast.bridge.rosbridge import publisher
from polecast.bridge.rosbridge.subscriber import Subscriber
from polecast.core.running.address import parse_address

TF = "tf2_msgs/TFMessage"
POINTS, DETECTIONS = "/pole/lidar/points", "/pole/lidar/detections"


class Suite:
    """Like the real server, it queues its input without limit, empties that queue when a client
    closes, never sends a status, and loses a CBOR message that it would have to fragment.
    """

    def __init__(self, rosapi=True, lacks=(), ros=1, max_message_size=None):
        self.rosapi, self.lacks, self.ros = rosapi, lacks, ros
        self.types, self.publishing, self.latched = {}, set(), {}
        self.published, self.subscriptions = [], {}
        self.fragment_size, self.most_queued = max_message_size, 0
        self.on_publish = lambda socket: time.sleep(0.01)
        self.server = serve(self._handle, "127.0.0.1", 0, max_size=None, compression=None)
        self.url = f"ws://127.0.0.1:{self.server.socket.getsockname()[1]}"

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()

    def _handle(self, socket):
        incoming, closed = queue.SimpleQueue(), threading.Event()

        def work():
            with contextlib.suppress(ConnectionClosed):
                while (text := incoming.get()) and not closed.is_set():
                    operation = json.loads(text)
                    self.fragment_size = operation.get("fragment_size", self.fragment_size)
                    getattr(self, "_" + operation["op"])(socket, operation)

        threading.Thread(target=work, daemon=True).start()
        with contextlib.suppress(ConnectionClosed):
            for text in socket:
                incoming.put(text)
                self.most_queued = max(self.most_queued, incoming.qsize())
        closed.set()
        incoming.put(None)

    def _advertise(self, socket, operation):
        topic, kind = operation["topic"], operation["type"]
        loads = kind.split("/")[0] not in self.lacks and (self.ros == 2 or "/msg/" not in kind)
        if loads and self.types.setdefault(topic, kind) == kind:
            self.publishing.add(topic)

    def _publish(self, socket, operation):
        if self.on_publish(socket) is not False and operation["topic"] in self.publishing:
            self.published.append((operation["topic"], operation["msg"]))

    def _subscribe(self, socket, operation):
        topic = operation["topic"]
        kind = operation.get("type") or self.types.get(topic)
        if kind and self.types.setdefault(topic, kind) == kind:
            self.subscriptions[topic] = (socket, operation)
            if topic in self.latched:
                self.emit(topic, self.latched[topic])

    def _call_service(self, socket, operation):
        if self.rosapi is None:  # a server that knows no services
            return
        topic = (operation.get("args") or {}).get("topic")
        values = {
            "/rosapi/topics": {"topics": [*self.types], "types": [*self.types.values()]},
            "/rosapi/publishers": {"publishers": ["/rosbridge"] * (topic in self.publishing)},
            "/rosapi/get_time": {"time": {"secs" if self.ros == 1 else "sec": 0}},
        }[operation["service"]]
        reply = {"op": "service_response", "id": operation["id"], "result": self.rosapi}
        socket.send(json.dumps({**reply, "values": values if self.rosapi else "unavailable"}))

    def emit(self, topic, message):
        socket, options = self.subscriptions[topic]
        operation = {"op": "publish", "topic": topic, "msg": message}
        if options.get("compression") != "cbor":
            return socket.send(json.dumps(operation))
        data = cbor2.dumps(
            operation | {"msg": message | {"data": base64.b64decode(message["data"])}}
        )
        if len(data) <= (self.fragment_size or np.inf):
            socket.send(data)

    def seqs(self, topic=POINTS):
        return [message["header"]["seq"] for name, message in self.published if name == topic]


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    scene = flat([box([12, 3])], pitch_deg=20, azimuth_step_deg=2)
    return polecast.generate(scene, tmp_path_factory.mktemp("played"), frames=5)


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    for name in ("_RETRY_S", "_DISCOVERY_S"):
        monkeypatch.setattr(publisher, name, 0.05, raising=False)


@pytest.mark.parametrize("rosapi", [True, False])
@pytest.mark.parametrize("frames", [1, 5])
def test_serve_loses_no_last_frames(dataset, caplog, frames, rosapi):
    with Suite(rosapi) as suite:
        assert polecast.serve(dataset, connect=suite.url, speed=0, frames=frames) == frames
    assert suite.seqs() == list(range(frames))
    assert ("has no rosapi" in caplog.text, bool(caplog.text)) == (not rosapi, not rosapi)


def test_serve_waits_for_a_server_that_queues_without_limit(dataset, monkeypatch):
    monkeypatch.setattr(publisher, "_MOST_UNCONFIRMED_BYTES", 1000, raising=False)
    with Suite() as suite:
        polecast.serve(dataset, connect=suite.url, speed=0)
    assert suite.seqs() == list(range(5)) and suite.most_queued < 15


@pytest.mark.parametrize("dropped_at", [7, 24])
def test_what_a_lost_connection_swallowed_is_sent_again(dataset, caplog, dropped_at):
    def drop_once(socket):
        if len(suite.published) == dropped_at:
            suite.on_publish = lambda socket: None
            socket.close(1011)
            return False

    with Suite() as suite:
        suite.on_publish = drop_once
        polecast.serve(dataset, connect=suite.url, speed=0)
    assert set(suite.seqs()) == set(suite.seqs(DETECTIONS)) == set(range(5))
    assert "may arrive twice" in caplog.text


def test_a_server_that_is_gone_at_the_end_is_an_error(dataset, monkeypatch):
    def crash(socket):
        if len(suite.published) == 4:
            suite.server.socket.shutdown(2)
            socket.close(1011)

    monkeypatch.setattr(publisher, "_GIVE_UP_S", 0.2)
    with Suite() as suite, pytest.raises(PolecastError, match="may be lost"):
        suite.on_publish = crash
        polecast.serve(dataset, connect=suite.url, speed=0, frames=1)


@pytest.mark.parametrize("is_stuck", [False, True])
def test_ctrl_c_delivers_what_was_played_or_says_so(dataset, caplog, monkeypatch, is_stuck):
    monkeypatch.setattr(publisher, "_STOPPING_S", 0.2 if is_stuck else 30, raising=False)
    stop, released = threading.Event(), threading.Event()
    with Suite() as suite:
        if is_stuck:
            suite.on_publish = lambda socket: released.wait(30)
        played = polecast.serve(
            dataset,
            connect=suite.url,
            speed=0,
            stop=stop,
            progress=lambda _, n, __: n == 3 and stop.set(),
        )
        assert (played, suite.seqs()) == (3, [] if is_stuck else [0, 1, 2])
        released.set()
    assert ("last 15 messages" in caplog.text) == is_stuck


def test_a_server_without_services_still_gets_the_frames(dataset, caplog, monkeypatch):
    monkeypatch.setattr(publisher, "_FIRST_REPLY_S", 0.2, raising=False)
    monkeypatch.setattr(publisher, "_MOST_UNCONFIRMED_BYTES", 1000, raising=False)
    with Suite(rosapi=None) as suite:
        polecast.serve(
            dataset,
            connect=suite.url,
            speed=0,
            progress=lambda _, n, __: wait_until(lambda: len(suite.seqs()) == n),
        )
    assert len(suite.seqs()) == 5 and "answers no service call" in caplog.text


@pytest.mark.parametrize(
    ("server", "types", "options", "warning"),
    [
        ({"lacks": ["lgsvl_msgs"]}, {}, {}, "Install the ROS package lgsvl_msgs"),
        # A node with the package subscribes, so the topic is listed.
        (
            {"lacks": ["lgsvl_msgs"]},
            {DETECTIONS: BOXES},
            {},
            f"drops every message on {DETECTIONS}",
        ),
        ({"lacks": ["lgsvl_msgs"]}, {DETECTIONS: ""}, {}, "Install the ROS package lgsvl_msgs"),
        ({"lacks": ["lgsvl_msgs"]}, {}, {"labels": False}, ""),
        ({"lacks": ["tf2_msgs"]}, {}, {}, "Install the ROS package tf2_msgs"),
        ({}, {POINTS: "std_msgs/String"}, {}, "has the type std_msgs/String"),
        ({}, {}, {"ros": 2}, "Give --ros 1"),
        ({"ros": 2}, {}, {}, "Give --ros 2"),
        ({"ros": 2}, {}, {"ros": 2}, ""),
    ],
)
def test_what_the_server_drops_is_named(dataset, caplog, server, types, options, warning):
    with Suite(**server) as suite:
        suite.types |= types
        polecast.serve(dataset, connect=suite.url, speed=0, frames=2, **options)
    assert len(caplog.records) == bool(warning) and warning in caplog.text


@pytest.mark.parametrize("tf_topic", ["/tf", "/tf_static"])
def test_named_topics_get_poses_and_lenses_without_rosapi(tmp_path, tf_topic):
    pose = {"translation": wire.vector((1, 2, 5)), "rotation": wire.vector((0, 0, 0, 1))}
    link = {"header": wire.header(0, "map"), "child_frame_id": "pole", "transform": pose}
    size = {"header": wire.header(0), "width": 4, "height": 2}
    lens = size | {"K": [7, 0, 2, 0, 7, 1, 0, 0, 1], "D": [], "distortion_model": "plumb_bob"}
    image = size | {"encoding": "mono8", "step": 4, "data": base64.b64encode(bytes(8)).decode()}
    named = {"/points": CLOUD, "/north/front/left/image_raw": "sensor_msgs/Image"}
    with Suite(rosapi=False) as suite:
        suite.types = named | {tf_topic: TF, "/north/front/camera_info": "sensor_msgs/CameraInfo"}
        suite.latched = {tf_topic: {"transforms": [link]}, "/north/front/camera_info": lens}
        suite.latched |= dict(zip(named, (cloud(0), image), strict=True))
        with running(polecast.record, tmp_path, connect=suite.url, topics=[*named]) as run:
            wait_until(lambda: list(tmp_path.glob("*/*/*.png")))
    (frame,), (picture,) = run.result.dataset, run.result.dataset.pictures
    assert frame.world_from_sensor[:3, 3].tolist() == [1, 2, 5]
    assert picture.read().lens.K[0][0] == 7


@contextlib.contextmanager
def subscribed(suite, **options):
    tap = SimpleNamespace(seen=[], full=False, advertised=lambda *_: None)
    tap.published = lambda _, topic, __, message: tap.seen.append((topic, message))
    tap.is_full = lambda: tap.full
    arguments = (tap, lambda topic, _: topic in ("/points", "/gt"), ["/points", "/gt"])
    with Subscriber(parse_address(suite.url), *arguments, threading.Event(), **options):
        wait_until(lambda: len(suite.subscriptions) == 2)
        yield tap


@pytest.mark.parametrize(
    ("kind", "is_cbor"), [(CLOUD, True), ("sensor_msgs/msg/PointCloud2", False)]
)
def test_clouds_come_as_cbor_from_ros_1_whatever_its_size_limit(kind, is_cbor):
    sent = cloud(0, np.ones((100, 3)))
    with Suite(max_message_size=1000) as suite:
        suite.types = {"/points": kind, "/gt": BOXES}
        with subscribed(suite) as tap:
            suite.emit("/points", sent)
            wait_until(lambda: tap.seen)
    assert tap.seen[0][1]["data"] == (base64.b64decode(sent["data"]) if is_cbor else sent["data"])
    assert "queue_length" not in suite.subscriptions["/points"][1]


@pytest.mark.parametrize("rosapi", [True, False])
def test_newest_only_skips_to_the_last_cloud(rosapi):
    with Suite(rosapi) as suite:
        suite.types = {"/points": CLOUD, "/gt": BOXES}
        with subscribed(suite, newest_only=True) as tap:
            tap.full = True
            for k in range(20):
                suite.emit("/points", cloud(k))
                suite.emit("/gt", wire.boxes(k, []))
            wait_until(lambda: len(tap.seen) == 20)
            tap.full = False
            wait_until(lambda: len(tap.seen) == 21)
            wait_until(lambda: suite.subscriptions["/points"][1].get("queue_length") == 1)
    assert [m["header"] for topic, m in tap.seen if topic == "/points"] == [wire.header(19)]
    assert "queue_length" not in suite.subscriptions["/gt"][1]
