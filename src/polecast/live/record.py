"""`record`: a rosbridge or a bag into a dataset."""

import contextlib
import logging
import math
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from polecast.bridge.bags import is_our_export, play_bag
from polecast.bridge.lgsvl.rig import mounts_from_json, mounts_from_scenario
from polecast.bridge.messages.common import plain_topic
from polecast.bridge.profiles import DEFAULT_PROFILE, find_profile
from polecast.bridge.recording.inbox import Inbox
from polecast.bridge.recording.labeller import PairingSettings
from polecast.bridge.recording.recorder import Recorder, SensorCounts
from polecast.bridge.recording.streams import Stream
from polecast.bridge.rosbridge.server import Server
from polecast.bridge.rosbridge.subscriber import Subscriber
from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.core.names import as_list
from polecast.core.points import count_returns
from polecast.core.running.address import parse_address
from polecast.core.running.progress import Progress, silent
from polecast.core.running.stopping import stop_on_signal
from polecast.core.version import __version__
from polecast.datasets import writer
from polecast.datasets.reader import Dataset, open_dataset
from polecast.live.sink import DatasetSink
from polecast.scenarios.load import ScenarioSource, load_scenario

log = logging.getLogger(__name__)
PathLike = str | os.PathLike[str]
_RATES_EVERY_S = 3.0
_TICK_S = 0.1


@dataclass(frozen=True)
class Recording:
    dataset: Dataset | None  # None if no cloud or picture came
    sensors: dict[str, SensorCounts]  # by `unit/sensor`
    refused: int  # malformed or oversized messages


def record(
    out: PathLike,
    *,
    listen: str | None = None,
    connect: str | None = None,
    bag: PathLike | None = None,
    profile: str = DEFAULT_PROFILE,
    anchor: str | None = None,
    topics: Sequence[str] = (),
    sensors: Sequence[PathLike] = (),
    scenario: ScenarioSource | None = None,
    stamp_offset_s: float = 0.0,
    max_gap_s: float = 0.5,
    intensity_max: float | None = None,
    frames: int | None = None,
    duration_s: float | None = None,
    allow_origins: Sequence[str] = (),
    stop: threading.Event | None = None,
    on_ready: Callable[[str], object] | None = None,
    progress: Progress = silent,
) -> Recording:
    """Record clouds, their boxes and pictures from exactly one of `listen`, `connect` and `bag`.

    It ends with the bag, after `frames` clouds of each sensor or `duration_s` on the wall clock,
    on Ctrl-C, or when `stop` is set. `on_ready` gets the URL once a live input is open.
    """
    if [listen, connect, bag].count(None) != 2:
        raise PolecastError("give exactly one of --listen, --connect and --bag.")
    limits = {
        "max-gap": max_gap_s,
        "intensity-max": intensity_max,
        "frames": frames,
        "duration": duration_s,
    }
    for name, value in limits.items():
        if value is not None and not 0 < value < math.inf:
            raise PolecastError(f"--{name} is {value}. Give a number above 0.")
    if bag is not None and duration_s is not None:
        raise PolecastError("--duration is for live inputs. To take part of a bag, give --frames.")
    if not math.isfinite(stamp_offset_s):
        raise PolecastError(f"--stamp-offset is {stamp_offset_s}. Give seconds.")
    if bag is not None and profile == DEFAULT_PROFILE and is_our_export(Path(bag)):
        profile = "ros"
    settings = PairingSettings(
        find_profile(profile, anchor), stamp_offset_s, max_gap_s, intensity_max, frames
    )
    loaded = None if scenario is None else load_scenario(scenario)
    mounts = [
        mount
        for path in as_list(sensors)
        for mount in mounts_from_json(Path(path), settings.profile)
    ]
    mounts += mounts_from_scenario(loaded) if loaded else []
    named = [[plain_topic(name) for name in topic.split("=", 1)] for topic in as_list(topics)]
    inbox = Inbox([name for names in named for name in names])
    origin = {
        "source": "record",
        "profile": settings.profile.name,
        "versions": {"polecast": __version__},
    }
    origin |= {"bag": Path(bag).name} if bag else {}

    root = Path(out)
    with stop_on_signal(stop) as stop, writer.claim_new(root):
        sink = DatasetSink(root, origin, loaded.to_data() if loaded else None)
        recorder = Recorder(settings, mounts, {n[0]: n[1] for n in named if len(n) == 2}, sink)
        if bag is not None:
            for _ in play_bag(Path(bag), inbox, inbox.wants, progress):
                _drain(inbox, recorder)
                if stop.is_set() or recorder.is_complete:
                    break
        else:
            # Compiled code loads now, so that the first clouds do not wait for it.
            count_returns(Boxes.create("", (0, 0, 0), 1), np.zeros((1, 3), np.float32))
            source: Any
            if listen is not None:
                source = Server(parse_address(listen), tap=inbox, allow_origins=allow_origins)
            else:
                source = Subscriber(
                    parse_address(connect or ""), inbox, inbox.wants, inbox.named_topics, stop
                )
            with _open(source, inbox, recorder):
                log.info(
                    "%s %s. Ctrl-C ends the recording.",
                    "Listening on" if connect is None else "Joined",
                    source.address.url,
                )
                if on_ready:
                    on_ready(source.address.url)
                _record_live(inbox, recorder, stop, time.monotonic() + (duration_s or math.inf))
        counts = recorder.finish()
    for name in sorted(set(inbox.named_topics) - {s.topic for s in recorder.streams if s.messages}):
        log.warning("nothing came on %s. Check its name.", name)
    if bag is not None and not counts and not recorder.cameras.developers:
        raise PolecastError(
            f"{bag}: has no PointCloud2 messages{' on those topics' * bool(topics)}."
        )
    return Recording(
        open_dataset(root) if counts or recorder.cameras.developers else None,
        counts,
        recorder.refused,
    )


def _drain(inbox: Inbox, recorder: Recorder, wait_s: float = 0.0) -> None:
    """Take the events that are queued now, waiting a while for one if there is none."""
    with contextlib.suppress(queue.Empty):
        for _ in range(max(inbox.events.qsize(), 1)):
            recorder.take(inbox.events.get(timeout=wait_s))


@contextlib.contextmanager
def _open(source: Any, inbox: Inbox, recorder: Recorder) -> Iterator[None]:
    """Hold a live input open. While it closes, what it still delivers is recorded."""
    source.__enter__()
    try:
        yield
    except BaseException:
        inbox.is_abandoned = True
        source.__exit__()
        raise
    with ThreadPoolExecutor(1) as thread:
        closing = thread.submit(source.__exit__)
        try:
            while not closing.done() or not inbox.events.empty():
                _drain(inbox, recorder, 0.01)
        finally:
            inbox.is_abandoned = True


def _record_live(inbox: Inbox, recorder: Recorder, stop: threading.Event, end_s: float) -> None:
    shown_s = ticked_s = time.monotonic()
    counted: dict[Stream, int] = {}
    while not stop.is_set() and not recorder.is_complete and (now_s := time.monotonic()) < end_s:
        _drain(inbox, recorder, _TICK_S)
        if now_s - ticked_s >= _TICK_S:
            ticked_s = now_s
            recorder.tick()
        if now_s - shown_s >= _RATES_EVERY_S:
            rates = {
                s: (s.messages - counted.get(s, 0)) / (now_s - shown_s) for s in recorder.streams
            }
            if any(rates.values()):
                log.info("%s", ", ".join(f"{s.topic} {rate:.1f} Hz" for s, rate in rates.items()))
            shown_s, counted = now_s, {stream: stream.messages for stream in recorder.streams}
