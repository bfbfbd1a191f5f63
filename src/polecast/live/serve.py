"""Plays a scenario or a dataset over rosbridge."""

import contextlib
import heapq
import itertools
import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from polecast.bridge.messages.common import Message
from polecast.bridge.playback import frame_messages, topic_types
from polecast.bridge.profiles import DEFAULT_PROFILE, Profile, find_profile
from polecast.bridge.rosbridge.graph import Graph
from polecast.bridge.rosbridge.publisher import Publisher
from polecast.bridge.rosbridge.server import Server
from polecast.core.errors import PolecastError
from polecast.core.frame import CameraFrame, Frame
from polecast.core.running.address import parse_address
from polecast.core.running.progress import Progress, silent
from polecast.core.running.stopping import stop_on_signal
from polecast.datasets.reader import Dataset, open_dataset
from polecast.scenarios.load import ScenarioSource, load_scenario

log = logging.getLogger(__name__)
_LONGEST_PAUSE_S = 10.0  # a longer gap lies between sequences, and is not waited out
_SUBSCRIBING_S = 0.5
_FLUSH_S = 10.0
# Nothing is sent on this topic. Lichtblick and Foxglove tell the ROS version by its type.
_LOG_TOPIC, _LOG_TYPES = "/rosout", {1: "rosgraph_msgs/Log", 2: "rcl_interfaces/msg/Log"}
_Played = Frame | CameraFrame
_Send = Callable[[_Played, list[tuple[str, Message]]], None]


def serve(
    source: Dataset | ScenarioSource,
    *,
    listen: str | None = None,
    connect: str | None = None,
    speed: float = 1.0,
    frames: int | None = None,
    loop: bool = False,
    wait: bool = True,
    profile: str = DEFAULT_PROFILE,
    anchor: str | None = None,
    ros: int = 1,
    labels: bool = True,
    allow_origins: Sequence[str] = (),
    stop: threading.Event | None = None,
    on_ready: Callable[[str], object] | None = None,
    progress: Progress = silent,
) -> int:
    """Play a scenario or a dataset as a rosbridge server, or as a client of another server.

    Args:
        source: A dataset, a dataset's folder, or anything that `load_scenario` accepts.
        listen: The `HOST:PORT` at which to run the server. The default is port 9090 on loopback.
        connect: The URL of an existing rosbridge server to publish to, in place of `listen`.
        speed: The playback speed as a multiple of real time. With 0, there are no pauses.
        frames: The number of frames to play from each sensor. The default is all of them.
        loop: Whether to repeat the frames until stopped, with stamps that keep increasing.
        wait: Whether the server waits for its first subscriber before it starts to play.
        profile: The conventions for axes and boxes in which to send.
        anchor: The point of a box to send as its position, `bottom` or `centre`. The default comes
            from the profile.
        ros: The ROS version, 1 or 2, whose stamps and type names are sent.
        labels: Whether to publish the ground-truth boxes.
        allow_origins: The origins of web pages that may connect to the server.
        stop: An event that another thread can set to end the run.
        on_ready: A function that is called with the server's URL once it is listening.
        progress: A function that is called with the name of a step, the count done and the total.

    Returns:
        The number of frames sent, over all sensors.

    Raises:
        PolecastError: An argument or the source is invalid, or the address cannot be opened,
            or the server at `connect` is lost and does not come back.
    """
    if listen is not None and connect is not None:
        raise PolecastError("give either --listen or --connect, and not both.")
    if not 0 <= speed < math.inf:
        raise PolecastError(f"--speed is {speed}. Give 1 for real time, or 0 for no pauses.")
    if ros not in (1, 2):
        raise PolecastError(f"--ros is {ros}. Give 1 or 2.")
    sender = find_profile(profile, anchor)
    address = parse_address(connect or listen or "")
    sensors, one_pass, total = _source(source, frames, progress)
    types: dict[str, dict[str, str]] = {unit: {} for unit, _, _ in sensors}
    for unit, sensor, kind in sensors:
        types[unit] |= topic_types(unit, sensor, ros, is_camera=kind == "camera", profile=sender)

    with stop_on_signal(stop) as stop, contextlib.ExitStack() as stack:
        send: _Send
        if connect is not None:
            # One connection for each unit, as each of LGSVL's ego vehicles has one.
            publishers = {
                unit: Publisher(address, unit_types, sender.binary_frames, stop)
                for unit, unit_types in types.items()
            }
            for publisher in publishers.values():
                stack.callback(publisher.close)
            for publisher in publishers.values():  # the stack runs these before it closes any
                stack.callback(publisher.request_confirmation)

            def send(frame: _Played, messages: list[tuple[str, Message]]) -> None:
                for topic, message in messages:
                    publishers[frame.unit].publish(topic, message)
        else:
            server = Server(address, allow_origins=allow_origins, ros=ros)
            for topic, type_name in itertools.chain(
                *(unit_types.items() for unit_types in types.values())
            ):
                server.graph.topic(topic, type_name).publishers.add(None)
            server.graph.topic(_LOG_TOPIC, _LOG_TYPES[ros]).publishers.add(None)
            send = stack.enter_context(_serving(server, wait, stop, on_ready))
        stream = _looped(one_pass) if loop else one_pass()
        if not labels:
            stream = (replace(frame, labels=None) for frame in stream)
        sent = 0
        for frame, messages in _paced(stream, sender, ros, speed, stop):
            send(frame, messages)
            sent += 1
            progress("Frames", sent, 0 if loop else total)
    return sent


def _source(
    source: Dataset | ScenarioSource, frames: int | None, progress: Progress
) -> tuple[list[tuple[str, str, str]], Callable[[], Iterable[_Played]], int]:
    """Return each (unit, sensor, type), a function that starts a pass, and a pass's length."""
    if isinstance(source, str | Path) and Path(source).is_dir():
        source = open_dataset(source)
    if isinstance(source, Dataset):
        dataset = source if frames is None else source.first(frames)
        if not (keys := dataset.sensors + dataset.cameras):
            raise PolecastError(f"{dataset.root} has no frames to play.")

        def one_pass() -> Iterable[_Played]:
            pictures = (image.read() for image in dataset.pictures)
            return heapq.merge(dataset, pictures, key=lambda frame: frame.stamp_ns)

        infos = [(s.unit, s.name, str(s.type)) for s in dataset.manifest.sensors if s.key in keys]
        return infos, one_pass, len(dataset) + len(dataset.pictures)
    from polecast.sensors.simulate import Simulation

    scenario = load_scenario(source)
    simulation = Simulation(scenario, frames, progress)
    for _ in itertools.islice(simulation, len(simulation.sensors)):
        pass  # compiles and warms up, which would stall the first frames
    return (
        [(u.name, s.name, s.type) for u, s in scenario.sensors()],
        lambda: simulation,
        len(simulation),
    )


def _looped(one_pass: Callable[[], Iterable[_Played]]) -> Iterator[_Played]:
    """Repeat the frames for ever, with stamps that keep increasing."""
    shift_ns = 0
    while True:
        first: _Played | None = None
        last_ns = reference_ns = 0
        period_ns = 10**8  # of the first sensor, which keeps its rate across passes
        for frame in one_pass():
            first, last_ns = first or frame, frame.stamp_ns
            if (frame.unit, frame.sensor) == (first.unit, first.sensor):
                period_ns = period_ns if frame is first else last_ns - reference_ns
                reference_ns = last_ns
            yield replace(frame, stamp_ns=frame.stamp_ns + shift_ns)
        periods = (last_ns - reference_ns) // period_ns + 1
        shift_ns += reference_ns - (first.stamp_ns if first else 0) + periods * period_ns


def _paced(
    frames: Iterable[_Played], profile: Profile, ros: int, speed: float, stop: threading.Event
) -> Iterator[tuple[_Played, list[tuple[str, Message]]]]:
    """Yield each frame with its messages at the time when it is due."""
    sequence_numbers: Counter[tuple[str, str]] = Counter()
    last_ns, due_s = None, time.monotonic()
    for frame in frames:
        seq = sequence_numbers[frame.unit, frame.sensor]
        sequence_numbers[frame.unit, frame.sensor] += 1
        messages = list(
            frame_messages(frame, seq, profile, ros, with_clock=frame.stamp_ns != last_ns)
        )
        gap_s = 0.0 if last_ns is None else (frame.stamp_ns - last_ns) / 1e9
        due_s += (gap_s if gap_s <= _LONGEST_PAUSE_S else 0.1) / (speed or math.inf)
        due_s = max(due_s, time.monotonic() - 1.0)  # after a stall, no long burst to catch up
        last_ns = frame.stamp_ns
        if stop.wait(max(due_s - time.monotonic(), 0)):
            return
        yield frame, messages


@contextlib.contextmanager
def _serving(
    server: Server, wait: bool, stop: threading.Event, on_ready: Callable[[str], object] | None
) -> Iterator[_Send]:
    def send(frame: _Played, messages: list[tuple[str, Message]]) -> None:
        def publish(graph: Graph) -> None:
            graph.clock_ns = frame.stamp_ns
            for topic, message in messages:
                graph.publish(topic, message)

        server.call(publish)

    def has_subscriber(graph: Graph) -> bool:
        return any(
            graph.subscribers(name)
            for name, topic in graph.topics.items()
            if None in topic.publishers and name != _LOG_TOPIC
        )

    with server:
        log.info(
            "Listening on %s.%s",
            server.address.url,
            " Playing starts with the first subscriber." * wait,
        )
        if on_ready:
            on_ready(server.address.url)
        while wait and not server.call(has_subscriber) and not stop.wait(0.02):
            pass
        stop.wait(_SUBSCRIBING_S * wait)  # its other subscriptions are on their way
        yield send
        deadline_s = time.monotonic() + _FLUSH_S
        while time.monotonic() < deadline_s and not stop.wait(0.02):
            if server.call(lambda graph: all(client.outbox.is_idle for client in graph.clients)):
                break
