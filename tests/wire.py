"""LGSVL's side of the wire, written from its description and sharing no code with polecast."""

import base64
import contextlib
import json
import queue
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
from websockets.sync.client import connect

import polecast

CLOUD, BOXES = "sensor_msgs/PointCloud2", "lgsvl_msgs/Detection3DArray"
EPOCH_NS = 1_600_000_000 * 10**9


def vector(values):
    return dict(zip("xyzw", map(float, values), strict=False))


def header(time_s, frame="pole"):
    secs, nsecs = divmod(EPOCH_NS + round(time_s * 1e9), 10**9)
    return {"seq": 0, "stamp": {"secs": secs, "nsecs": nsecs}, "frame_id": frame}


def cloud(time_s, xyz=((1, 2, 3),), frame="pole", intensity=51):
    data = b"".join(struct.pack("<fff4xB15x", *point, intensity) for point in xyz)
    layout = [("x", 0, 7), ("y", 4, 7), ("z", 8, 7), ("intensity", 16, 2), ("timestamp", 24, 8)]
    return {
        "header": header(time_s, frame),
        "height": 1,
        "width": len(xyz),
        "fields": [{"name": n, "offset": o, "datatype": t, "count": 1} for n, o, t in layout],
        "is_bigendian": False,
        "point_step": 32,
        "row_step": len(data),
        "data": base64.b64encode(data).decode(),
        "is_dense": True,
    }


def detection(
    id, position, quaternion=(0, 0, 0, 1), size=(4.6, 1.9, 1.5), label="Sedan", speed=0, turn=0
):
    return {
        "id": id,
        "label": label,
        "score": 1,
        "bbox": {
            "position": {"position": vector(position), "orientation": vector(quaternion)},
            "size": vector(size),
        },
        "velocity": {"linear": vector((speed, 0, 0)), "angular": vector((0, 0, turn))},
    }


def boxes(time_s, detections, frame="pole"):
    return {"header": header(time_s, frame), "detections": list(detections)}


def yawed(yaw):
    return 0, 0, np.sin(yaw / 2), np.cos(yaw / 2)


class Peer:
    """A bare websocket client."""

    def __init__(self, url, topics=None, **options):
        self.socket = connect(
            url, max_size=None, proxy=None, close_timeout=1, **options
        ).__enter__()
        for topic, type_name in (topics or {}).items():
            self.send(op="advertise", topic=topic, type=type_name)

    def send(self, **operation):
        self.socket.send(json.dumps(operation))

    def publish(self, topic, message):
        self.send(op="publish", topic=topic, msg=message)

    def receive(self, timeout=20):
        return json.loads(self.socket.recv(timeout))

    def drain(self):
        """Return what arrives before the response to a new call, when all is handled."""
        self.send(op="call_service", service="/rosapi/nodes", id="barrier")
        return list(iter(lambda: (m := self.receive()).get("id") != "barrier" and m, False))

    def close(self):
        self.socket.close()


@contextlib.contextmanager
def running(function, *arguments, **options):
    """`record` or `serve` on a thread. Leaving the block stops it, and sets `.result`."""
    stop, ready = threading.Event(), queue.Queue()
    if "connect" not in options:
        options.setdefault("listen", "127.0.0.1:0")
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(function, *arguments, stop=stop, on_ready=ready.put, **options)
        future.add_done_callback(lambda _: ready.put(None))
        try:
            run = SimpleNamespace(url=ready.get(timeout=120) or future.result(), future=future)
            yield run
        finally:
            stop.set()
        run.result = future.result()


def record_messages(out, messages, types=None, /, **options):
    """Record (topic, message) pairs that one connection sends in this order."""
    with running(polecast.record, out, **options) as run:
        peer = Peer(run.url, types or {"/points": CLOUD, "/gt": BOXES})
        for topic, message in messages:
            peer.publish(topic, message)
        assert peer.drain() == []
        peer.close()
    return run.result


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
