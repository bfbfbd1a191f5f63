"""Runs a trial in real time: `serve` replays the data, and each agent is a rosbridge client."""

import contextlib
import itertools
import json
import logging
import os
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

import numpy as np

from polecast.cooperative.trial import Trial, senders_by_receiver
from polecast.core.geometry.boxes import Boxes
from polecast.core.running.progress import Progress
from polecast.live.serve import serve
from polecast.perception.agent_group import AgentGroup

log = logging.getLogger(__name__)
_LAST_FRAME_S = 30
# Otherwise glibc returns each frame's tensors to the system, and faults them in again.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**28), "MALLOC_TRIM_THRESHOLD_": str(2**30)}


def run_live(
    trial: Trial, agent_group: AgentGroup, model: Path, device: str, progress: Progress
) -> None:
    """Run each agent as a process and fill in the trial. If one dies, the others continue."""
    assert trial.link is not None
    on_vehicle = {info.unit: bool(info.on_vehicle) for info in agent_group.infos}
    senders = senders_by_receiver(trial.mode, on_vehicle)
    names = list(dict.fromkeys([*senders, *itertools.chain(*senders.values())]))
    numbers, units = agent_group.dataset.sensor_numbers(), list(on_vehicle)
    trial.detections, processes = {name: {} for name in senders}, {}
    with ThreadPoolExecutor(len(names)) as readers, contextlib.ExitStack() as stack:
        for name in names:
            command = [sys.executable, "-m", "polecast.cooperative.node", name]  # for `ps`
            processes[name] = process = subprocess.Popen(
                command,
                env=_KEEP_MEMORY | os.environ,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            level_frame = agent_group.levelled.level_frame(
                int(np.argmax(numbers == units.index(name)))
            )
            plan = {
                "name": name,
                "sensor": agent_group.infos[units.index(name)].name,
                "on_vehicle": on_vehicle[name],
                "level_from_sensor": level_frame.level_from_sensor.tolist(),
                "peers": {other: on_vehicle[other] for other in senders.get(name, ())},
                "listeners": [other for other, sources in senders.items() if name in sources],
                "model": str(model),
                "device": device,
                "settings": asdict(trial.settings),
                "link": asdict(trial.link),
            }
            _send_line(process, plan)
        for done, process in enumerate(processes.values(), 1):
            assert process.stdout
            process.stdout.readline()
            progress("Agents", done, len(names))
        lock = threading.Lock()
        reading = [
            readers.submit(_collect, trial, name, process, lock)
            for name, process in processes.items()
        ]

        def start(url: str) -> None:
            log.info("%s %s: the agents are on %s.", trial.mode, trial.settings.fusion, url)
            for process in processes.values():
                _send_line(process, url)

        replayed = agent_group.dataset[np.isin(numbers, [units.index(name) for name in names])]
        if any(process.poll() is None for process in processes.values()):
            sent = serve(
                replayed,
                listen="127.0.0.1:0",
                profile="ros",
                labels=False,
                on_ready=start,
                progress=progress,
            )
            if sent < len(replayed):
                raise KeyboardInterrupt
        for name, process in processes.items():
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_LAST_FRAME_S)
            if process.returncode != 0:
                log.warning(
                    "the agent %s died. The others went on without it, and it is not scored.", name
                )
                trial.died.append(name)
                with lock:
                    trial.detections.pop(name, None)
    for future in reading:
        future.result()


def _send_line(process: "subprocess.Popen[str]", what: object) -> None:
    assert process.stdin
    with contextlib.suppress(OSError):
        print(json.dumps(what), file=process.stdin, flush=True)


def _collect(
    trial: Trial, name: str, process: "subprocess.Popen[str]", lock: threading.Lock
) -> None:
    seconds, detections = Counter[str](), trial.detections.get(name, {})
    for text in process.stdout or ():
        if not text.endswith("\n"):  # it was killed as it wrote
            break
        line = json.loads(text)
        with lock:
            for what, value in line["samples"]:
                trial.add_samples(what, value)
        if "rows" in line:
            rows, seconds = np.reshape(line["rows"], (-1, 10)), Counter(line["seconds"])
            trial.ready_ns[name, line["stamp_ns"]] = line["stamp_ns"] + round(line["took_s"] * 1e9)
            centre_m, size_m, rpy_rad, score = np.split(rows, [3, 6, 9], axis=1)
            detections[line["stamp_ns"]] = Boxes.create(
                line["classes"], centre_m, size_m, rpy_rad, score=score.ravel()
            )
    with lock:
        trial.seconds += seconds
