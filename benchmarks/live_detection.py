"""Measures `detect pretrained --connect`: its rate, its delay and its tracks.

python benchmarks/live_detection.py [--peer URL]

A dataset is published at 10 Hz, through our own server or through a running rosbridge. The sender
and the server share the machine with the detector.
"""

import argparse
import contextlib
import json
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import common
import numpy as np
from record import open_socket
from tracking_metrics import VEHICLES, score_tracks

import polecast
from polecast.bridge.messages.clouds import CLOUD_TYPE, cloud_message
from polecast.bridge.messages.common import header_message, read_header
from polecast.bridge.messages.detections import LGSVL_BOXES_TYPE, read_detections
from polecast.bridge.profiles import boxes_from_wire, find_profile
from polecast.bridge.rosbridge.publisher import Publisher
from polecast.bridge.rosbridge.server import Server
from polecast.core.running.address import parse_address

FRAMES, WARM_UP_FRAMES = 200, 20


def run(url: str, truth: polecast.Dataset) -> None:
    command = [sys.executable, "-m", "polecast", "detect", "pretrained", "--connect", url]
    detector = subprocess.Popen([*command, "--profile", "ros"], stderr=subprocess.PIPE, text=True)
    detector.stderr.readline()
    publisher = Publisher(parse_address(url), {"/points": CLOUD_TYPE}, False, threading.Event())
    sent_s, arrivals = {}, {}
    with open_socket(url) as socket:
        topic = {"topic": "/points/tracked_boxes", "type": LGSVL_BOXES_TYPE}
        socket.send(json.dumps({"op": "subscribe", **topic}))

        def listen() -> None:
            for text in socket:
                message = json.loads(text)["msg"]
                arrivals[read_header(message)[0]] = time.monotonic(), message

        threading.Thread(target=listen, daemon=True).start()
        started_s = time.monotonic()
        for k, frame in enumerate(truth):
            header = header_message(frame.stamp_ns, "lidar", 1, k)
            message = cloud_message(header, frame.points, as_lgsvl=True)
            time.sleep(max(started_s + k / 10 - time.monotonic(), 0))
            sent_s[frame.stamp_ns] = time.monotonic()
            publisher.publish("/points", message)
        publisher.close()
        time.sleep(1)
    detector.send_signal(signal.SIGINT)
    detector.communicate()

    stamps = list(sent_s)
    used = [k for k in range(WARM_UP_FRAMES, len(stamps)) if stamps[k] in arrivals]
    span_s = sent_s[stamps[-1]] - sent_s[stamps[WARM_UP_FRAMES - 1]]
    delays_ms = np.array([1000 * (arrivals[stamps[k]][0] - sent_s[stamps[k]]) for k in used])
    halves = " and ".join(f"{np.median(half):.0f}" for half in np.array_split(delays_ms, 2))
    print(
        f"{len(frame.points):,} points at {(len(stamps) - WARM_UP_FRAMES) / span_s:.1f} Hz: boxes "
        f"at {len(used) / span_s:.1f} Hz; median delay in each half {halves} ms, at most "
        f"{delays_ms.max():.0f}"
    )
    wires = (read_detections(arrivals[stamps[k]][1]) for k in used)
    found = [boxes_from_wire(wire, find_profile("ros"), np.eye(4)) for wire in wires]
    scores = score_tracks(SimpleNamespace(labels=found.__getitem__), truth[used], VEHICLES)
    print("  vehicles:", ", ".join(f"{name} {value:.4g}" for name, value in scores.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", metavar="URL", help="a running ROS 1 rosbridge with lgsvl_msgs")
    arguments = parser.parse_args()
    print(common.machine())
    scenario = polecast.load_scenario("crossroads", {"seed": 1}).to_data()
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        truth = polecast.generate(
            scenario | {"units": scenario["units"][:1]}, Path(folder, "data"), frames=FRAMES
        )
        run(arguments.peer or stack.enter_context(Server(parse_address("0"))).address.url, truth)


if __name__ == "__main__":
    main()
