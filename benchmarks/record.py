"""Measures `record --listen` with four 64-beam units over loopback, in LGSVL's format.

python benchmarks/record.py [--seconds 300] [--folder DIR] [--peer URL]

First at 10 Hz for the given time, and then at the highest rate that the recorder takes. The senders
share the machine with it. With the URL of a running rosbridge_suite, the same senders then load
that server, which relays the clouds to one subscriber. With `--peer`, the 10 Hz run is left out.

rosbridge_suite listens on every interface, so run it and this script in a network namespace. Give
it an autobahn with native UTF-8 validation, such as PyPI's, or it will be several times slower.
"""

import argparse
import contextlib
import json
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import common
import numpy as np
import psutil
from websockets.frames import Frame, Opcode
from websockets.sync.client import ClientConnection, connect

import polecast
from polecast.bridge.playback import frame_messages, topic_types
from polecast.bridge.profiles import find_profile
from polecast.bridge.rosbridge.wire import to_json

UNITS, POINTS, LGSVL_FRAME_BYTES = 4, 57_600, 65_528
CLOUDS_PER_CALL = 4
TARGET_RATIO = 10
Unit = tuple[str, list[bytes]]


def templates() -> list[Unit]:
    """Each unit's cloud and boxes from the crossroads, as JSON with the stamp left open."""
    scenario = polecast.load_scenario("crossroads")
    frame = next(polecast.simulate(scenario, frames=1))
    chosen = np.linspace(0, len(frame.points) - 1, POINTS).astype(int)
    units = []
    for unit in (f"unit{k}" for k in range(UNITS)):
        one = polecast.Frame(unit, "lidar", 0, np.eye(4), frame.points[chosen], frame.labels)
        messages = dict(frame_messages(one, 0, find_profile("lgsvl-2020.06"), 1, with_clock=False))
        topics = [f"/{unit}/lidar/{name}" for name in ("detections", "points")]
        units.append(
            (unit, [to_json({"op": "publish", "topic": t, "msg": messages[t]}) for t in topics])
        )
    print(
        f"{POINTS:,} points and {len(frame.labels)} boxes a frame; "
        f"{len(units[0][1][1]) / 1e6:.2f} MB a cloud"
    )
    return units


def open_socket(url: str) -> ClientConnection:
    return connect(
        url, compression=None, proxy=None, ping_interval=None, close_timeout=60, max_size=None
    )


def websocket_frames(text: bytes) -> tuple[bytes, bytes]:
    """Return the text of the first frame, which holds the stamp, and the others ready to send.

    Masking every message anew would take the cores from the server that is being measured.
    """
    starts = range(LGSVL_FRAME_BYTES, len(text), LGSVL_FRAME_BYTES)
    others = (Frame(Opcode.CONT, text[k : k + starts.step], k == starts[-1]) for k in starts)
    return text[:LGSVL_FRAME_BYTES], b"".join(frame.serialize(mask=True) for frame in others)


def send(url: str, unit: Unit, seconds: float, paced: bool) -> tuple[int, float]:
    """Send frames, and return their number and the worst lag once the server has handled them.

    The boxes are 37 ms out of phase, so that every frame is interpolated. rosbridge_suite queues
    its input without limit, so service calls keep a sender a few clouds ahead of either server.
    """
    messages = [websocket_frames(text) for text in unit[1]]
    call = json.dumps({"op": "call_service", "service": "/rosapi/get_time"})
    with open_socket(url) as socket:
        for topic, type_name in topic_types(unit[0], "lidar", 1).items():
            socket.send(json.dumps({"op": "advertise", "topic": topic, "type": type_name}))
        socket.send(call)
        started, sent, lag_s = time.monotonic(), 0, 0.0
        while (sent / 10 if paced else time.monotonic() - started) < seconds:
            if paced:
                time.sleep(max(started + sent / 10 - time.monotonic(), 0))
                lag_s = max(lag_s, time.monotonic() - started - sent / 10)
            for (first, others), phase_ns in zip(messages, (0, 37_000_000), strict=True):
                stamp = b'"secs":%d,"nsecs":%d' % divmod(sent * 10**8 + phase_ns, 10**9)
                frame = Frame(
                    Opcode.TEXT, first.replace(b'"secs":0,"nsecs":0', stamp, 1), not others
                )
                with socket.protocol_mutex:  # so that no pong lands inside a frame
                    socket.socket.sendall(frame.serialize(mask=True))
                    socket.socket.sendall(others)
            sent += 1
            if sent % CLOUDS_PER_CALL == 0:
                socket.send(call)
                socket.recv()
        socket.send(call)
        for _ in range(2):
            socket.recv()
    return sent, lag_s


def run(out: Path, units: list[Unit], seconds: float, paced: bool) -> float:
    """Record the units, and return the clouds a second that reached the disk with their labels."""
    command = [sys.executable, "-m", "polecast", "record", "--listen", "127.0.0.1:0", "-o", out]
    recorder = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    url = recorder.stderr.readline().split()[2].rstrip(".")
    started, memory_mb, busy_s = time.monotonic(), [], -sum(recorder.cpu_times()[:2])
    with ThreadPoolExecutor(UNITS) as threads:
        senders = [threads.submit(send, url, unit, seconds, paced) for unit in units]
        while not all(sender.done() for sender in senders):
            time.sleep(0.1)
            memory_mb.append(recorder.memory_info().rss / 1e6)
    busy_s += sum(recorder.cpu_times()[:2])
    recorder.send_signal(signal.SIGINT)
    recorder.communicate()
    elapsed_s = time.monotonic() - started
    sent, lags_s = zip(*(sender.result() for sender in senders), strict=True)
    written = len(list(out.glob("*/*/*.txt")))
    print(
        f"  {sum(sent):,} clouds sent and {written:,} pairs written in {elapsed_s:.0f} s: "
        f"{written / elapsed_s:.0f} a second, on {busy_s / elapsed_s:.2f} cores, or "
        f"{busy_s / written * 1000:.1f} ms of CPU a cloud"
    )
    fifths = ", ".join(f"{max(part):.0f}" for part in np.array_split(memory_mb, 5))
    print(
        f"  memory in each fifth of the run: {fifths} MB"
        + f"; worst lag {max(lags_s):.2f} s" * paced
    )
    shutil.rmtree(out)
    return written / elapsed_s


@contextlib.contextmanager
def cloud_arrivals(url: str, units: list[Unit], compression: str) -> Iterator[list[float]]:
    """Subscribe to the clouds, and list when each arrives, until none has come for two seconds."""
    times_s: list[float] = []
    is_sent = threading.Event()

    def listen(socket: ClientConnection) -> None:
        while True:
            try:
                socket.recv(2, decode=False)
                times_s.append(time.monotonic())
            except TimeoutError:
                if is_sent.is_set():
                    return

    with open_socket(url) as socket, ThreadPoolExecutor(1) as thread:
        for unit, _ in units:
            subscription = {"topic": f"/{unit}/lidar/points", "type": "sensor_msgs/PointCloud2"}
            socket.send(json.dumps({"op": "subscribe", **subscription, "compression": compression}))
        listener = thread.submit(listen, socket)
        try:
            yield times_s
        finally:
            is_sent.set()
        listener.result()


def relay(url: str, units: list[Unit], seconds: float, compression: str) -> float:
    """Return the clouds a second that a running server relays to one subscriber."""
    with cloud_arrivals(url, units, compression) as times_s, ThreadPoolExecutor(UNITS) as threads:
        started = time.monotonic()
        sent = sum(n for n, _ in threads.map(lambda unit: send(url, unit, seconds, False), units))
    if not times_s:
        sys.exit(f"{url} relayed no cloud. It must be a ROS 1 rosbridge.")
    elapsed_s = times_s[-1] - started
    print(
        f"  {sent:,} clouds sent and {len(times_s):,} relayed in {elapsed_s:.0f} s: "
        f"{len(times_s) / elapsed_s:.1f} a second"
    )
    return len(times_s) / elapsed_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--folder", help="default: the system's temporary folder")
    parser.add_argument("--peer", metavar="URL", help="a running ROS 1 rosbridge with lgsvl_msgs")
    arguments = parser.parse_args()
    print(common.machine())
    units, seconds = templates(), min(arguments.seconds, 30)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        if not arguments.peer:
            print(f"{UNITS} units at 10 Hz")
            run(Path(folder, "paced"), units, arguments.seconds, paced=True)
        print("At full speed")
        rate_hz = run(Path(folder, "flat-out"), units, seconds, paced=False)
    for name, compression in (("JSON", "none"), ("CBOR", "cbor")) if arguments.peer else ():
        print(f"The peer, relaying as {name}")
        peer_hz = relay(arguments.peer, units, seconds, compression)
        common.verdict("recorded over relayed", rate_hz / peer_hz, TARGET_RATIO)


if __name__ == "__main__":
    main()
