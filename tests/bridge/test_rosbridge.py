"""The server as a rosbridge peer: against roslibpy, npm's roslib and a bare socket."""

import base64
import hashlib
import json
import queue
import subprocess
import time
from pathlib import Path

import cbor2
import numpy as np
import pytest
import roslibpy
import wire
from helpers import box, flat, missing_tool, program
from rosbags.typesys import Stores, get_typestore
from websockets.exceptions import InvalidStatus
from wire import Peer

import polecast
from polecast.bridge.rosbridge import outbox
from polecast.bridge.rosbridge import wire as codec
from polecast.bridge.rosbridge.server import Server
from polecast.core.running.address import parse_address

SCENE = flat([box([12, 3])], pitch_deg=20, azimuth_step_deg=2)
TEXT = {"/chat": "std_msgs/String"}


@pytest.fixture
def url():
    with Server(parse_address("0"), allow_origins=["https://app.example"]) as server:
        yield server.address.url


@pytest.fixture(scope="module")
def playing():
    with wire.running(polecast.serve, SCENE, loop=True) as run:
        yield run.url


def subscribed(url, topic="/chat", **options):
    peer = Peer(url)
    peer.send(op="subscribe", topic=topic, **options)
    peer.drain()
    return peer


def said(messages):
    return [message["msg"]["data"] for message in messages]


def test_roslibpy_relays_calls_and_discovers(playing):
    a, b = roslibpy.Ros(playing), roslibpy.Ros(playing)
    a.run(), b.run()
    heard = queue.Queue()
    try:
        assert "/pole/lidar/points" in a.get_topics_for_type("sensor_msgs/PointCloud2")
        assert a.get_topic_type("/pole/lidar/detections") == wire.BOXES
        assert "/rosapi/topics" in a.get_services()
        a.set_param("speed", {"most": 3})
        assert b.get_param("speed") == {"most": 3}

        roslibpy.Topic(b, "/chat", "std_msgs/String").subscribe(heard.put)
        roslibpy.Service(b, "/add", "demo/Add").advertise(
            lambda request, response: response.update(sum=request["a"] + 1) or True
        )
        b.get_topics()
        roslibpy.Topic(a, "/chat", "std_msgs/String").publish(roslibpy.Message({"data": "héllo"}))
        assert heard.get(timeout=10) == {"data": "héllo"}
        assert roslibpy.Service(a, "/add", "demo/Add").call(
            roslibpy.ServiceRequest({"a": 2}), timeout=10
        ) == {"sum": 3}
        with pytest.raises(roslibpy.core.ServiceException, match="does not exist"):
            roslibpy.Service(a, "/absent", "demo/Add").call(roslibpy.ServiceRequest(), timeout=10)

        roslibpy.Topic(a, "/pole/lidar/detections", wire.BOXES).subscribe(heard.put)
        (car,) = heard.get(timeout=10)["detections"]
        assert (car["label"], car["bbox"]["size"]) == ("Sedan", {"x": 4.6, "y": 1.8, "z": 1.4})
    finally:
        a.close(), b.close()


def test_npm_roslib_gets_the_same_cloud_in_every_encoding(playing):
    folder = Path(__file__).with_name("js")
    if not (folder / "node_modules").exists():
        missing_tool("roslib is not installed; `make test` installs it where there is npm")
    output = subprocess.run(
        [program("node"), folder / "client.js", playing], capture_output=True, text=True, timeout=60
    )
    assert output.returncode == 0, output.stderr
    result = json.loads(output.stdout)
    data = base64.b64decode(subscribed(playing, "/pole/lidar/points").receive()["msg"]["data"])
    assert result["clouds"] == dict.fromkeys(
        ["none", "cbor", "png", "fragments"], hashlib.sha1(data).hexdigest()
    )
    assert {"/clock", "/tf", "/pole/lidar/markers"} <= set(result["topics"]["topics"])
    assert "point_step" in result["fields"]


def test_cbor_raw_is_ros_serialization(playing):
    store, seen = get_typestore(Stores.ROS1_NOETIC), []
    for topic, kind in (
        ("points", "sensor_msgs/msg/PointCloud2"),
        ("markers", "visualization_msgs/msg/MarkerArray"),
    ):
        peer = Peer(playing)
        peer.send(op="subscribe", topic=f"/pole/lidar/{topic}", compression="cbor-raw")
        seen.append(store.deserialize_ros1(cbor2.loads(peer.socket.recv(10))["msg"]["bytes"], kind))
    assert (seen[0].point_step, len(seen[0].data)) == (32, 32 * seen[0].width)
    assert (seen[1].markers[1].scale.x, seen[1].markers[1].header.frame_id) == (4.6, "pole/lidar")


def test_relayed_arrays_become_typed_in_cbor(url):
    sender = Peer(url, {"/scan": "sensor_msgs/LaserScan"})
    sender.drain()
    listener = subscribed(url, "/scan", compression="cbor")
    sender.publish("/scan", {"ranges": [1.5, 2.5]})
    tagged = cbor2.loads(listener.socket.recv(10))["msg"]["ranges"]
    assert (tagged.tag, tagged.value) == (85, np.array([1.5, 2.5], "<f4").tobytes())


def test_unsubscribe_by_id_latch_and_unadvertise(url):
    sender = Peer(url)
    sender.send(op="advertise", topic="chat", type="std_msgs/String", latch=True)
    sender.publish("/chat", {"data": "kept"})
    sender.drain()
    listener = Peer(url)
    for id in "ab":
        listener.send(op="subscribe", topic="/chat", id=id)
    assert said(listener.drain()) == ["kept"]
    for id, expected in (("a", ["new"]), ("b", [])):
        listener.send(op="unsubscribe", topic="/chat", id=id)
        listener.drain()
        sender.publish("/chat", {"data": "new"})
        sender.drain()
        assert said(listener.drain()) == expected
    sender.send(op="unadvertise", topic="/chat")
    sender.send(op="call_service", service="/rosapi/topics")
    assert sender.receive()["values"]["topics"] == []


def test_throttle_drops_and_a_queue_keeps_the_newest(url):
    sender = Peer(url, TEXT)
    sender.drain()
    dropping = subscribed(url, throttle_rate=60_000)
    queueing = subscribed(url, throttle_rate=1500, queue_length=2)
    sender.publish("/chat", {"data": 0})
    assert said([queueing.receive()]) == [0]
    for k in range(1, 10):
        sender.publish("/chat", {"data": k})
    assert said([queueing.receive(), queueing.receive()]) == [8, 9]
    assert said(dropping.drain()) == [0]


def test_fragments_in_any_order_binary_json_and_bare_nan(url):
    sender = Peer(url, TEXT)
    sender.drain()
    listener = subscribed(url)
    text = json.dumps({"op": "publish", "topic": "/chat", "msg": {"data": "whole"}})
    for num in (2, 0, 1):
        sender.send(op="fragment", id=7, data=text[num * 25 : num * 25 + 25], num=num, total=3)
    sender.socket.send(b'{"op":"publish","topic":"\\/chat","msg":{"data":NaN}}')
    sender.socket.send(cbor2.dumps({"op": "publish", "topic": "/chat", "msg": {"data": b"ab"}}))
    assert sender.drain() == []
    assert said(listener.drain()) == ["whole", None, "YWI="]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not JSON"),
        ("[]", "with an 'op'"),
        ("[" * 100_000, "not JSON"),
        ('{"op":"subscrib"}', "Did you mean 'subscribe'"),
        ('{"op":"subscribe"}', "lacks the field 'topic'"),
        ('{"op":"subscribe","topic":"/absent"}', "type of /absent is not known"),
        ('{"op":"subscribe","topic":"/chat","throttle_rate":"x"}', "malformed"),
        (
            '{"op":"advertise","topic":"/chat","type":"std_msgs/Int8"}',
            "has the type std_msgs/String",
        ),
        ('{"op":"publish","topic":"/chat","msg":3}', "must be an object"),
        ('{"op":"fragment","id":1,"data":"","num":5,"total":2}', "below total"),
        ('"' + "x" * 300_000 + '"', "over the limit"),
    ],
    ids=range(11),
)
def test_faults_get_a_status_and_keep_the_connection(url, monkeypatch, text, message):
    monkeypatch.setattr(codec, "MAX_MESSAGE_BYTES", 200_000)
    peer = Peer(url, TEXT)
    peer.socket.send(text)
    (status,) = peer.drain()
    assert (status["op"], status["level"]) == ("status", "error") and message in status["msg"]
    peer.send(op="set_level", level="none")
    peer.socket.send(text)
    assert peer.drain() == []


def test_large_clouds_decode_as_the_standard_library_reads_them():
    rng, shortcuts = np.random.default_rng(0), 0
    for k in range(200):
        data = base64.b64encode(rng.bytes(rng.integers(10_000, 30_000))).decode()
        spoiled = rng.choice(["", "", "", "é", '"', "\\", "=", " "])
        items = [("data", data[:99] + spoiled + data[99:]), ("width", 3), ("nan", np.nan)]
        items += [("point_step", 32)] * (k % 7 > 0) + [("inner", {"data": data[4:]})] * (k % 3 == 0)
        message = dict(items[i] for i in rng.permutation(len(items)))
        text = json.dumps({"op": "publish", "msg": message}, ensure_ascii=k % 2 == 0)
        text = text.replace("/", "\\/") if k % 5 == 0 else text
        found = codec.decode(text.encode())["msg"]
        if isinstance(found["data"], bytes):
            assert "point_step" in message
            found["data"], shortcuts = base64.b64encode(found["data"]).decode(), shortcuts + 1
        assert json.dumps(found) == json.dumps(message)
    assert shortcuts > 20


def test_a_call_fails_when_its_provider_leaves(url):
    provider, caller = Peer(url), Peer(url)
    provider.send(op="advertise_service", service="/slow", type="demo/Slow")
    provider.drain()
    caller.send(op="call_service", service="/slow", id="mine")
    assert provider.receive()["op"] == "call_service"
    provider.close()
    assert {"id": "mine", "result": False}.items() <= caller.receive().items()


def test_a_subscriber_that_reads_nothing_holds_up_nobody(url, monkeypatch):
    monkeypatch.setattr(outbox, "MAX_WAITING_BYTES", 5_000_000)
    sender = Peer(url, TEXT)
    sender.drain()
    stalled, keen = Peer(url, max_queue=1), subscribed(url)
    stalled.send(op="subscribe", topic="/chat")
    stalled.drain()
    for k in range(80):
        sender.publish("/chat", {"data": k, "padding": "x" * 1_000_000})
        assert said([keen.receive()]) == [k]
    late = said(stalled.drain())
    assert len(late) < 60 and late[-1] == 79


@pytest.mark.parametrize("origin", ["https://other.example", "null", "http://127.0.0.1:1"])
def test_other_origins_are_refused(url, origin):
    with pytest.raises(InvalidStatus, match="403"):
        Peer(url, origin=origin)
    for allowed in ("https://app.example", url.replace("ws:", "http:")):
        assert Peer(url, origin=allowed).drain() == []


@pytest.mark.parametrize(
    ("given", "sent"),
    [
        ("file://", "file://"),
        ("file:///opt/app/index.html", "file://"),
        ("HTTPS://App.example:443/view?a=1", "https://app.example"),
        ("http://localhost:8080/", "http://localhost:8080"),
    ],
)
def test_an_allowed_origin_matches_as_a_browser_spells_it(given, sent):
    with Server(parse_address("0"), allow_origins=[given]) as server:
        assert Peer(server.address.url, origin=sent).drain() == []
        for other in ("null", "https://app.example:8443", "http://localhost"):
            with pytest.raises(InvalidStatus, match="403"):
                Peer(server.address.url, origin=other)


@pytest.mark.parametrize(("ros", "kind"), [(1, "rosgraph_msgs/Log"), (2, "rcl_interfaces/msg/Log")])
def test_lichtblick_can_tell_the_ros_version(ros, kind):
    with wire.running(polecast.serve, SCENE, frames=1, ros=ros) as run:
        peer = Peer(run.url)
        peer.send(op="call_service", service="/rosapi/topics_and_raw_types")
        listing = peer.receive()["values"]
    assert "string msg" in listing["typedefs_full_text"][listing["types"].index(kind)]
    assert all(listing["typedefs_full_text"])


def test_the_default_host_is_loopback():
    assert {parse_address(text).host for text in ("", "9091", ":9091")} == {"127.0.0.1"}


def test_serve_is_never_ahead_of_its_speed():
    started = time.monotonic()
    with wire.running(polecast.serve, SCENE, frames=4, speed=0.25) as run:
        peer = subscribed(run.url, "/clock")
        assert [peer.receive()["msg"]["clock"]["nsecs"] for _ in range(4)] == [
            k * 10**8 for k in range(4)
        ]
    assert time.monotonic() - started > 1.2
