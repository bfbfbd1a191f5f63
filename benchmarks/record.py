"""Measures `record --listen` with four 64-beam units over loopback, in LGSVL's format.

python benchmarks/record.py [--seconds 300] [--folder DIR]

First at 10 Hz for the given time, and then at full speed, when TCP holds the senders to the highest
rate that the recorder takes. The senders share the machine with it.
"""

import argparse
import json
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import common
import numpy as np
import psutil
from websockets.sync.client import connect

import polecast
from polecast.bridge.playback import frame_messages, topic_types
from polecast.bridge.profiles import find_profile
from polecast.bridge.rosbridge.wire import to_json

UNITS, POINTS, LGSVL_FRAME_BYTES = 4, 57_600, 65_528


def templates() -> list[tuple[str, list[bytes]]]:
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


def send(url: str, unit: str, texts: list[bytes], seconds: float, paced: bool) -> tuple[int, float]:
    """Boxes 37 ms out of phase, so that every frame is interpolated. Gives clouds and worst lag."""
    with connect(url, compression=None, proxy=None, ping_interval=None, close_timeout=60) as socket:
        for topic, type_name in topic_types(unit, "lidar", 1).items():
            socket.send(json.dumps({"op": "advertise", "topic": topic, "type": type_name}))
        started, sent, lag_s = time.monotonic(), 0, 0.0
        while (sent / 10 if paced else time.monotonic() - started) < seconds:
            if paced:
                time.sleep(max(started + sent / 10 - time.monotonic(), 0))
                lag_s = max(lag_s, time.monotonic() - started - sent / 10)
            for text, phase_ns in zip(texts, (0, 37_000_000), strict=True):
                stamp = b'"secs":%d,"nsecs":%d' % divmod(sent * 10**8 + phase_ns, 10**9)
                data = memoryview(text.replace(b'"secs":0,"nsecs":0', stamp, 1))
                frames = [
                    data[k : k + LGSVL_FRAME_BYTES] for k in range(0, len(data), LGSVL_FRAME_BYTES)
                ]
                socket.send(frames, text=True)
            sent += 1
    return sent, lag_s


def run(out: Path, units: list[tuple[str, list[bytes]]], seconds: float, paced: bool) -> None:
    command = [sys.executable, "-m", "polecast", "record", "--listen", "127.0.0.1:0", "-o", out]
    recorder = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    url = recorder.stderr.readline().split()[2].rstrip(".")
    started, memory_mb, busy_s = time.monotonic(), [], -sum(recorder.cpu_times()[:2])
    with ThreadPoolExecutor(UNITS) as threads:
        senders = [threads.submit(send, url, *unit, seconds, paced) for unit in units]
        while not all(sender.done() for sender in senders):
            time.sleep(0.5)
            memory_mb.append(recorder.memory_info().rss / 1e6)
    busy_s += sum(recorder.cpu_times()[:2])
    recorder.send_signal(signal.SIGINT)
    recorder.communicate()
    elapsed_s = time.monotonic() - started
    sent, lags_s = zip(*(sender.result() for sender in senders), strict=True)
    print(
        f"  {sum(sent):,} clouds sent and {len(list(out.glob('*/*/*.txt'))):,} pairs written in "
        f"{elapsed_s:.0f} s: {sum(sent) / elapsed_s:.0f} a second, on {busy_s / elapsed_s:.2f} "
        "cores"
    )
    fifths = ", ".join(f"{max(part):.0f}" for part in np.array_split(memory_mb, 5))
    print(
        f"  memory in each fifth of the run: {fifths} MB"
        + f"; worst lag {max(lags_s):.2f} s" * paced
    )
    shutil.rmtree(out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--folder", help="default: the system's temporary folder")
    arguments = parser.parse_args()
    print(common.machine())
    units = templates()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        print(f"{UNITS} units at 10 Hz")
        run(Path(folder, "paced"), units, arguments.seconds, paced=True)
        print("At full speed")
        run(Path(folder, "flat-out"), units, min(arguments.seconds, 30), paced=False)


if __name__ == "__main__":
    main()
