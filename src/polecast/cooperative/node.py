"""Runs one agent as a separate process that is a rosbridge client.

The process reads its plan and then the server's URL as lines of JSON, and writes a line for each
frame.
"""

import contextlib
import heapq
import itertools
import json
import logging
import math
import queue
import signal
import sys
import threading
import time
from typing import Any

import numpy as np
import torch
from websockets.exceptions import WebSocketException

from polecast.bridge.messages.clouds import read_cloud
from polecast.bridge.messages.common import Message, parsing, read_header
from polecast.bridge.messages.scene import read_transforms
from polecast.bridge.rosbridge import wire
from polecast.bridge.rosbridge.sockets import open_socket
from polecast.bridge.topics import namespace
from polecast.cooperative import messages
from polecast.cooperative.agent import BANK_SIZE, Agent, AgentSettings
from polecast.cooperative.agent_cloud import AgentCloud
from polecast.cooperative.link import Link
from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.core.points import standard_points
from polecast.core.running.address import parse_address
from polecast.perception.detector import Detector


def topic(name: str, what: str) -> str:
    return f"{namespace(name, 'coop')}/{what}"


class AgentNode:
    def __init__(self, plan: dict[str, Any]) -> None:
        self._plan, self._name, self._link = plan, plan["name"], Link(**plan["link"])
        self._settings = AgentSettings(**plan["settings"])
        self._detector = Detector.load(plan["model"], plan["device"])
        self._clouds: queue.SimpleQueue[tuple[Message, float] | None] = queue.SimpleQueue()
        self._in_transit: list[
            tuple[float, int, str, bool, Message]
        ] = []  # by when the link delivers it
        self._poses: dict[int, np.ndarray] = {}
        self._positions_m: dict[str, np.ndarray] = {}
        self._sent_s: dict[int, float] = {}
        self._order, self._lock = itertools.count(), threading.Lock()
        self._samples: queue.SimpleQueue[tuple[str, float]] = queue.SimpleQueue()
        self._warm_up()
        self._agent = self._new_agent(plan["peers"])

    def _new_agent(self, peers: dict[str, bool]) -> Agent:
        return Agent(self._detector, self._settings, self._plan["on_vehicle"], peers)

    def _agent_cloud(self, stamp_ns: int, points: np.ndarray, pose: np.ndarray) -> AgentCloud:
        frame = Frame(self._name, self._plan["sensor"], stamp_ns, pose, points, None)
        estimated_pose = self._link.believed(pose, self._name, stamp_ns)
        return AgentCloud.create(
            frame,
            np.array(self._plan["level_from_sensor"]),
            estimated_pose,
            self._detector.config.range_m,
        )

    def _warm_up(self) -> None:
        """Compiled code and message definitions load now, and not on the first frame."""
        points = (
            np.random.default_rng(0).uniform(-9, 9, (999, 3)).view([(axis, "f8") for axis in "xyz"])
        )
        agent = self._new_agent({"self": False})
        agent_cloud = self._agent_cloud(0, standard_points(points.ravel()), np.eye(4))
        if sent := agent.share(agent_cloud):
            messages.size_bytes(sent[1], self._settings.fusion)
            agent.receive("self", sent[0], is_pose=True)
            agent.receive("self", sent[1], is_pose=False)
        agent.perceive(agent_cloud)

    def run(self, url: str) -> None:
        """Process clouds until the server closes. If several are waiting, take the newest."""
        self._socket = open_socket(
            parse_address(url), close_wait_s=1, max_bytes=wire.MAX_MESSAGE_BYTES
        )
        kinds = {
            "pose": messages.POSE_TYPE,
            "shared": messages.shared_type(self._settings.fusion),
            "echo": messages.ECHO_TYPE,
        }
        for what, kind in kinds.items():
            self._send({"op": "advertise", "topic": topic(self._name, what), "type": kind})
            for other in self._plan["listeners" if what == "echo" else "peers"]:
                self._send(
                    {
                        "op": "subscribe",
                        "topic": topic(other, what),
                        "type": kind,
                        "queue_length": BANK_SIZE,
                    }
                )
        self._send({"op": "subscribe", "topic": "/tf"})
        cloud_topic = f"{namespace(self._name, self._plan['sensor'])}/points"
        self._send(
            {"op": "subscribe", "topic": cloud_topic, "compression": "cbor", "queue_length": 1}
        )
        threading.Thread(target=self._listen, daemon=True).start()
        while (cloud := self._clouds.get()) is not None:
            while not self._clouds.empty():
                if (newer := self._clouds.get()) is None:
                    self._clouds.put(None)
                    break
                cloud = newer
            self._work(*cloud)

    def _work(self, cloud: Message, arrived_s: float) -> None:
        stamp_ns, samples = read_header(cloud)[0], list[tuple[str, float]]()
        if (pose := self._poses.get(stamp_ns)) is None:
            return
        agent_cloud = self._agent_cloud(stamp_ns, standard_points(read_cloud(cloud)), pose)
        self._positions_m[self._name] = pose[:3, 3]
        if self._plan["listeners"] and (sent := self._agent.share(agent_cloud)):
            _remember(self._sent_s, stamp_ns, time.monotonic())
            for what, message in zip(("pose", "shared"), sent, strict=True):
                self._send({"op": "publish", "topic": topic(self._name, what), "msg": message})
        line: dict[str, Any] = {"stamp_ns": stamp_ns}
        if self._plan["peers"]:
            with self._lock:
                due = [
                    heapq.heappop(self._in_transit)
                    for _ in range(sum(m[0] <= time.monotonic() for m in self._in_transit))
                ]
            for *_, sender, is_pose, message in due:
                self._agent.receive(sender, message, is_pose=is_pose)
            boxes, ages_s = self._agent.perceive(agent_cloud)
            rows = np.column_stack([boxes.centre_m, boxes.size_m, boxes.rpy_rad, boxes.score])
            line |= {
                "classes": boxes.class_name.tolist(),
                "rows": rows,
                "took_s": time.monotonic() - arrived_s,
                "seconds": self._agent.seconds,
            }
            samples += [("age_s", age_s) for age_s in ages_s]
        samples += [self._samples.get() for _ in range(self._samples.qsize())]
        print(wire.to_json(line | {"samples": samples}).decode(), flush=True)

    def _listen(self) -> None:
        senders = {
            topic(name, what): (name, what)
            for name in self._plan["peers"]
            for what in ("pose", "shared")
        }
        try:
            for data in self._socket:
                with contextlib.suppress(PolecastError), parsing("a message"):
                    operation = wire.decode(data.encode() if isinstance(data, str) else data)
                    if operation["op"] == "publish":
                        self._route(
                            operation["topic"], operation["msg"], senders.get(operation["topic"])
                        )
        except WebSocketException:
            pass
        finally:
            self._clouds.put(None)

    def _route(self, name: str, message: Message, sender: tuple[str, str] | None) -> None:
        if sender:
            self._queue_delivery(sender[0], sender[1] == "pose", message)
        elif name == "/tf":
            for stamp_ns, _, child, pose in read_transforms(message):
                if child == f"{self._name}/{self._plan['sensor']}":
                    _remember(self._poses, stamp_ns, pose)
        elif name.endswith("/points"):
            self._clouds.put((message, time.monotonic()))
        elif (echoed := read_header({"header": message}))[1] == self._name and echoed[
            0
        ] in self._sent_s:
            self._samples.put(("round_trip_s", time.monotonic() - self._sent_s[echoed[0]]))

    def _queue_delivery(self, sender: str, is_pose: bool, message: Message) -> None:
        """Echo the header at once to measure the round trip, and delay the message as the link
        would.
        """
        transit_s = 0.0
        with contextlib.suppress(PolecastError), parsing("a message"):  # the agent names the fault
            if is_pose:
                self._positions_m[sender] = messages.read_pose(message)[:3, 3]
            else:
                header = (message["markers"][0] if self._settings.fusion == "late" else message)[
                    "header"
                ]
                self._send(
                    {
                        "op": "publish",
                        "topic": topic(self._name, "echo"),
                        "msg": {**header, "frame_id": sender},
                    }
                )
                size = messages.size_bytes(message, self._settings.fusion)
                there_m = self._positions_m[sender]
                apart_m = float(
                    np.linalg.norm(self._positions_m.get(self._name, there_m) - there_m)
                )
                transit_s = self._link.transit_s(
                    size, apart_m, sender, self._name, read_header({"header": header})[0]
                )
                self._samples.put(("message_bytes", size))
                if math.isinf(transit_s):
                    return
                self._samples.put(("latency_s", transit_s))
        with self._lock:
            if len(self._in_transit) < 8 * BANK_SIZE * len(self._plan["peers"]):
                heapq.heappush(
                    self._in_transit,
                    (time.monotonic() + transit_s, next(self._order), sender, is_pose, message),
                )

    def _send(self, operation: Message) -> None:
        with contextlib.suppress(WebSocketException):  # the listener notices, and ends the run
            self._socket.send(wire.to_json(operation), text=True)


def _remember(recent: dict[int, Any], stamp_ns: int, value: Any) -> None:
    recent[stamp_ns] = value
    if len(recent) > 100:
        del recent[next(iter(recent))]


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent's server closes, which ends this
    logging.basicConfig(format="warning: %(message)s")
    torch.set_num_threads(1)
    node = AgentNode(json.loads(sys.stdin.readline()))
    print("{}", flush=True)
    if address := sys.stdin.readline():
        node.run(json.loads(address))
