"""Records a dataset from a rosbridge connection or a bag."""

import contextlib
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from polecast.bridge import ros_tcp
from polecast.bridge.bag_files import find_bag
from polecast.bridge.bags import is_polecast_export, play_bag, topic_types
from polecast.bridge.lgsvl.rig import (
    CameraMount,
    LidarMount,
    mounts_from_json,
    mounts_from_scenario,
)
from polecast.bridge.messages.common import plain_topic
from polecast.bridge.profiles import DEFAULT_PROFILE, Profile, find_profile
from polecast.bridge.recording.clocks.common_clock import CommonClock
from polecast.bridge.recording.inbox import Inbox
from polecast.bridge.recording.intake import Intake
from polecast.bridge.recording.interpolate import interpolate
from polecast.bridge.recording.labeller import PairingSettings
from polecast.bridge.recording.packets import PacketTopics
from polecast.bridge.recording.recorder import Recorder, SensorCounts
from polecast.bridge.recording.streams import Stream
from polecast.bridge.rosbridge.server import Server
from polecast.bridge.rosbridge.subscriber import Subscriber
from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import make_pose
from polecast.core.names import as_list
from polecast.core.points import count_returns
from polecast.core.running.address import parse_address
from polecast.core.running.progress import Progress, silent
from polecast.core.running.stopping import stop_on_signal
from polecast.core.version import __version__
from polecast.datasets import writer
from polecast.datasets.lidar_models import store_model
from polecast.datasets.manifest import read_manifest
from polecast.datasets.reader import Dataset, open_dataset
from polecast.live.model_offsets import centre_boxes
from polecast.live.sink import DatasetSink
from polecast.scenarios.load import ScenarioSource, load_scenario
from polecast.scenarios.schema import Scenario

log = logging.getLogger(__name__)
PathLike = str | os.PathLike[str]
_RATES_EVERY_S = 3.0
_TICK_S = 0.1
_LONGEST_LATENCY_S = 2.0  # a larger --stamp-offset is the difference between two clocks


@dataclass(frozen=True)
class Recording:
    """The result of `record` or `drive`.

    Attributes:
        dataset: The recorded dataset, or None if no point cloud or image arrived.
        sensors: The counts for each LiDAR, by `unit/sensor`. Each entry has the `topic` and
            `boxes_topic`, the numbers of `exact`, `interpolated` and `unlabelled` frames, and the
            numbers of `duplicates`, `skipped_points` and `skipped_boxes`.
        refused: The number of malformed or oversized messages that were dropped.
    """

    dataset: Dataset | None
    sensors: dict[str, SensorCounts]
    refused: int


def record(
    out: PathLike,
    *,
    listen: str | None = None,
    listen_tcp: str | None = None,
    connect: str | None = None,
    bag: PathLike | None = None,
    profile: str = DEFAULT_PROFILE,
    anchor: str | None = None,
    topics: Sequence[str] = (),
    sensors: Sequence[PathLike] = (),
    scenario: ScenarioSource | None = None,
    stamp_offset_s: float = 0.0,
    keep_stamps: bool = False,
    max_gap_s: float = 0.5,
    intensity_max: float | None = None,
    frames: int | None = None,
    duration_s: float | None = None,
    allow_origins: Sequence[str] = (),
    stop: threading.Event | None = None,
    on_ready: Callable[[str], object] | None = None,
    progress: Progress = silent,
) -> Recording:
    """Record point clouds, boxes and images from one input.

    Give exactly one of `listen`, `listen_tcp`, `connect` and `bag`. Recording ends at the end of
    the bag, at the limit of `frames` or `duration_s`, on Ctrl-C, or when `stop` is set.

    Args:
        out: The folder for the new dataset.
        listen: The `HOST:PORT` at which to run a rosbridge server for simulators to connect to.
        listen_tcp: The `HOST:PORT` at which to run the endpoint for Unity's ROS-TCP-Connector.
        connect: The URL of an existing ROS 1 or ROS 2 rosbridge server to subscribe to.
        bag: A ROS 1 bag, a ROS 2 bag, an MCAP file, or a folder that holds one of them. Its
            Velodyne, Ouster and Hesai packets are decoded if it has no clouds, or if `topics`
            names them.
        profile: The sender's conventions for axes and boxes: `lgsvl-<release>`, `awsim`,
            `carla`, `isaac`, `ros`, `unity` or `unity-boxes`. For an MCAP file that polecast
            exported, `ros` replaces the default.
        anchor: The point of a box that its position refers to, `bottom` or `centre`. The default
            comes from the profile; `awsim`, `carla` and `isaac` estimate it for each model.
        topics: The topics to record; by default, all that have a supported type. An entry
            `CLOUDS=BOXES` also pairs the two topics.
        sensors: LGSVL sensor JSON files, which give each sensor's pose in the frame of the JSON.
            From LGSVL 2020.06, that is the vehicle's BaseLink.
        scenario: A scenario, which gives each sensor's pose in the world frame. The poses are not
            checked against the simulator.
        stamp_offset_s: Seconds to add to each cloud's stamp before it is paired with boxes.
        keep_stamps: Whether to keep every header stamp as it is. By default, stamps that stand
            still or are on a sensor's own clock give way to the times of arrival, with a warning.
        max_gap_s: The longest gap between two box messages to interpolate across, in seconds.
        intensity_max: The sender's intensity value that is stored as 1. The default is inferred
            from each sensor's first cloud with a non-zero intensity.
        frames: The number of clouds to record from each LiDAR, or of images if there is no LiDAR.
        duration_s: The time limit of a live recording, in wall-clock seconds.
        allow_origins: The origins of web pages that may connect to the server.
        stop: An event that another thread can set to end the run.
        on_ready: A function that is called with the URL once a live input is open.
        progress: A function that is called with the name of a step, the count done and the total.

    Returns:
        The recorded dataset and its counts.

    Raises:
        PolecastError: An argument is invalid, `out` is in use, the input cannot be opened, or the
            bag has no point clouds or images.
    """
    if [listen, listen_tcp, connect, bag].count(None) != 3:
        raise PolecastError("give exactly one of --listen, --listen-tcp, --connect and --bag.")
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
    bag_path = None if bag is None else find_bag(Path(bag))
    if bag_path and profile == DEFAULT_PROFILE and is_polecast_export(bag_path):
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
    mounts += _scenario_mounts(loaded, settings.profile) if loaded else []
    named = [[plain_topic(name) for name in topic.split("=", 1)] for topic in as_list(topics)]
    inbox = Inbox([name for names in named for name in names], settings.profile)
    origin = {
        "source": "record",
        "profile": settings.profile.name,
        "versions": {"polecast": __version__},
    }
    origin |= {"bag": Path(bag).name} if bag else {}
    origin |= {"anchor": settings.profile.anchor} if anchor else {}

    root = Path(out)
    # A bag can be read again, so its unfinished dataset may be replaced. A live one never is.
    claim = (
        writer.claim(root, "record", [Path(bag)], keeps_part=True) if bag else writer.claim(root)
    )
    with stop_on_signal(stop) as stop, claim:
        sink = DatasetSink(root, origin, loaded.to_data() if loaded else None)
        recorder = Recorder(settings, mounts, {n[0]: n[1] for n in named if len(n) == 2}, sink)
        clock = None if keep_stamps else _common_clock(settings, recorder, is_live=bag is None)
        intake = Intake(inbox, recorder, clock)
        if bag_path:
            packets = _record_bag(bag_path, intake, stop, progress)
        else:
            # Compiled code loads now, so that the first clouds do not wait for it.
            box, _ = interpolate([(0.01, Boxes.create("", (0, 0, 0), 1))])
            count_returns(box, np.zeros((1, 3), np.float32))
            source: Any
            if listen is not None:
                source = Server(parse_address(listen), tap=inbox, allow_origins=allow_origins)
            elif listen_tcp is not None:
                address = parse_address(listen_tcp, ros_tcp.DEFAULT_PORT, "tcp")
                source = ros_tcp.TcpEndpoint(address, inbox, inbox.wants)
            else:
                source = Subscriber(
                    parse_address(connect or ""), inbox, inbox.wants, inbox.named_topics, stop
                )
            with _open(source, intake):
                log.info(
                    "%s %s. Ctrl-C ends the recording.",
                    "Listening on" if connect is None else "Joined",
                    source.address.url,
                )
                if on_ready:
                    on_ready(source.address.url)
                _record_live(intake, stop, time.monotonic() + (duration_s or math.inf))
        intake.finish()
        _warn_of_unused_boxes(inbox, recorder)
        counts = recorder.finish()
        if clock and clock.changes and (counts or recorder.cameras.decoders):
            _store_clock_changes(root, clock)
        is_labelled = any(n.exact or n.interpolated for n in counts.values())
        if is_labelled and settings.profile.estimates_offsets:
            centre_boxes(root, settings.profile, progress)
        if bag is not None and packets.models:
            _store_models(root, packets, counts)
    for name in sorted(set(inbox.named_topics) - recorder.heard - set(inbox.unused_boxes)):
        log.warning("no message arrived on %s. Check its name.", name)
    if bag is not None and not counts and not recorder.cameras.decoders:
        where = " on those topics" * bool(topics)
        lack = f"{bag}: has no PointCloud2 messages{where}, and no packets that could be decoded."
        raise PolecastError(" ".join([lack, packets.contents(), *packets.problems()]))
    for problem in packets.problems() if bag is not None else ():
        log.warning("%s", problem)
    return Recording(
        open_dataset(root) if counts or recorder.cameras.decoders else None,
        counts,
        recorder.refused,
    )


def _scenario_mounts(scenario: Scenario, profile: Profile) -> list[LidarMount | CameraMount]:
    """Return the scenario's mounts. AWSIM's `base_link` is the foot of each unit's pole."""
    feet = {unit.name: make_pose(unit.foot_m, (0, 0, 0)) for unit in scenario.units}
    return [
        replace(mount, world_from_boxes=feet[mount.unit])
        if profile.name == "awsim" and isinstance(mount, LidarMount) and mount.unit in feet
        else mount
        for mount in mounts_from_scenario(scenario)
    ]


def _warn_of_unused_boxes(inbox: Inbox, recorder: Recorder) -> None:
    for text in list(inbox.unused_boxes.values()):
        recorder.warn_once(text)


def _common_clock(
    settings: PairingSettings, recorder: Recorder, *, is_live: bool
) -> CommonClock | None:
    """Return the clock for all topics, or None if the user has related their clocks."""
    if abs(settings.stamp_offset_s) > _LONGEST_LATENCY_S:
        return None
    clock = CommonClock(is_live=is_live, warn_once=recorder.warn_once)
    clock.is_simulated = settings.profile.name not in (DEFAULT_PROFILE, "ros")
    return clock


def _record_bag(
    path: Path, intake: Intake, stop: threading.Event, progress: Progress
) -> PacketTopics:
    inbox = intake.inbox
    packets = PacketTopics(path, topic_types(path), inbox)
    logged_ns = 0
    for logged_ns in play_bag(path, inbox, inbox.wants, packets, progress):
        intake.take_logged(logged_ns)
        if stop.is_set() or intake.recorder.is_complete:
            break
    packets.finish()
    intake.take_logged(logged_ns)
    return packets


def _store_clock_changes(root: Path, clock: CommonClock) -> None:
    manifest = read_manifest(root)
    manifest.origin["clocks"] = clock.changes
    writer.write_manifest(root, manifest)


def _store_models(root: Path, packets: PacketTopics, counts: dict[str, SensorCounts]) -> None:
    manifest = read_manifest(root)
    for info in (info for info in manifest.sensors if info.key in counts):
        if model := packets.models.get(counts[info.key].topic):
            store_model(root, manifest, info, model)
    manifest.origin["skipped"] = dict(+packets.skipped)
    writer.write_manifest(root, manifest)


@contextlib.contextmanager
def _open(source: Any, intake: Intake) -> Iterator[None]:
    """Hold a live input open. While it closes, what it still delivers is recorded."""
    inbox = intake.inbox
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
                intake.take_live(0.01)
        finally:
            inbox.is_abandoned = True


def _record_live(intake: Intake, stop: threading.Event, end_s: float) -> None:
    recorder = intake.recorder
    shown_s = ticked_s = time.monotonic()
    counted: dict[Stream, int] = {}
    while not stop.is_set() and not recorder.is_complete and (now_s := time.monotonic()) < end_s:
        intake.take_live(_TICK_S)
        if now_s - ticked_s >= _TICK_S:
            ticked_s = now_s
            _warn_of_unused_boxes(intake.inbox, recorder)
            recorder.tick()
        if now_s - shown_s >= _RATES_EVERY_S:
            rates = {
                s: (s.messages - counted.get(s, 0)) / (now_s - shown_s) for s in recorder.streams
            }
            if any(rates.values()):
                log.info("%s", ", ".join(f"{s.topic} {rate:.1f} Hz" for s, rate in rates.items()))
            shown_s, counted = now_s, {stream: stream.messages for stream in recorder.streams}
