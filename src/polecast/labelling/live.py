"""`detect_live` subscribes to point clouds, and publishes tracked boxes for the newest of each."""

import contextlib
import logging
import math
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence

from polecast.bridge.messages.common import plain_topic
from polecast.bridge.profiles import DEFAULT_PROFILE, find_profile
from polecast.bridge.recording.class_names import ClassNames
from polecast.bridge.recording.labeller import Context, Labeller, PairingSettings
from polecast.bridge.recording.newest import NewestClouds
from polecast.bridge.recording.transforms import TransformTree
from polecast.bridge.rosbridge.subscriber import Subscriber
from polecast.bridge.topics import folder_for
from polecast.bridge.tracked import TrackedPublisher, tracked_type
from polecast.core.errors import PolecastError
from polecast.core.names import as_list
from polecast.core.running.address import parse_address
from polecast.core.running.stopping import stop_on_signal
from polecast.labelling.streaming import StreamingDetector, warm_up
from polecast.perception.inference import check_min_score, load_detector

log = logging.getLogger(__name__)
_RATES_EVERY_S = 5.0
_SILENT_S = 10.0
_TICK_S = 0.1


def detect_live(
    model: str | os.PathLike[str],
    connect: str,
    *,
    topics: Sequence[str] = (),
    profile: str = DEFAULT_PROFILE,
    message_package: str | None = None,
    min_score: float | None = None,
    frames: int | None = None,
    duration_s: float | None = None,
    device: str = "cpu",
    stop: threading.Event | None = None,
    on_ready: Callable[[str], object] | None = None,
) -> dict[str, int]:
    """Detect and track objects in the clouds of fixed LiDARs on a rosbridge, as they arrive.

    For each topic `T` of clouds, the results go to `T/tracked_boxes` and `T/tracked_markers`, with
    the cloud's stamp and frame. A cloud is dropped if a newer one arrives before its turn. The run
    ends at the limit of `frames` or `duration_s`, on Ctrl-C, or when `stop` is set.

    Args:
        model: A LiDAR model's folder, or `pretrained` for the model that ships.
        connect: The URL of a ROS 1 or ROS 2 rosbridge server.
        topics: The topics of the clouds. The default is every topic of that type.
        profile: The sender's conventions, as for `record`.
        message_package: The package of the boxes' message: `lgsvl_msgs`, `vision_msgs` or
            `autoware_perception_msgs`. The default follows the profile.
        min_score: The lowest score of a track to publish, from 0 to 1. By default, each class uses
            the model's tuned thresholds.
        frames: The number of clouds to detect in, for each topic.
        duration_s: The time limit, in seconds.
        device: The torch device, such as `cpu` or `cuda`.
        stop: An event that another thread can set to end the run.
        on_ready: A function that is called with the URL once the connection is open.

    Returns:
        The number of clouds for which boxes were published, by topic.

    Raises:
        PolecastError: An argument is invalid, the model cannot be read or needs pictures, or the
            server cannot be reached.
    """
    for name, limit in (("frames", frames), ("duration", duration_s)):
        if limit is not None and not 0 < limit < math.inf:
            raise PolecastError(f"--{name} is {limit}. Give a number above 0.")
    check_min_score(min_score)
    address, sender = parse_address(connect), find_profile(profile)
    boxes_type = tracked_type(sender, message_package)
    detector = load_detector(model, device)
    if detector.config.inputs != "lidar":
        raise PolecastError(f"{model} needs pictures. With --connect, give a LiDAR model.")
    warm_up(detector)
    inbox = NewestClouds([plain_topic(topic) for topic in as_list(topics)], sender)
    settings = PairingSettings(sender, 0.0, math.inf, None, None)
    context = Context(TransformTree(), ClassNames(), inbox.warn_once)
    sensors: dict[str, tuple[Labeller, StreamingDetector, TrackedPublisher]] = {}
    published, rates = Counter[str](), _Rates(inbox)

    with stop_on_signal(stop) as stop, contextlib.ExitStack() as stack:
        stack.enter_context(
            Subscriber(
                address, inbox, inbox.wants, inbox.named_topics, stop, newest_only=inbox.may_skip
            )
        )
        log.info("Joined %s. Ctrl-C ends the detection.", address.url)
        if on_ready:
            on_ready(address.url)
        end_s = time.monotonic() + (duration_s or math.inf)
        while not stop.is_set() and time.monotonic() < end_s:
            rates.show(published)
            if (cloud := inbox.take(_TICK_S)) is None or published[cloud.topic] == frames:
                continue
            if (topic := cloud.topic) not in sensors:
                publisher = TrackedPublisher(address, topic, boxes_type, sender, inbox.ros, stop)
                stack.callback(publisher.close)
                labeller = Labeller(*folder_for(topic, cloud.frame_id), None, settings, context)
                sensors[topic] = labeller, StreamingDetector(topic, detector, min_score), publisher
            labeller, streaming, publisher = sensors[topic]
            if (boxes := streaming.step(labeller.frame(0, cloud, None))) is not None:
                publisher.publish(boxes, cloud.stamp_ns, cloud.frame_id)
                published[topic] += 1
            if all(published[name] == frames for name in inbox.expected()):
                break
    for name in sorted(inbox.expected() - set(inbox.arrived)):
        log.warning("no point cloud arrived on %s. Check its name.", name)
    return dict(+published)


class _Rates:
    """Logs how many clouds arrive and how many get boxes."""

    def __init__(self, inbox: NewestClouds) -> None:
        self._inbox, self._shown_s = inbox, time.monotonic()
        self._arrived, self._published = Counter[str](), Counter[str]()
        self._silent_s = 0.0

    def show(self, published: Counter[str]) -> None:
        if (period_s := time.monotonic() - self._shown_s) < _RATES_EVERY_S:
            return
        arrived = self._inbox.arrived.copy()
        lines = [
            f"{topic}: clouds at {count / period_s:.1f} Hz, boxes at "
            f"{(published[topic] - self._published[topic]) / period_s:.1f} Hz"
            for topic, count in (arrived - self._arrived).items()
        ]
        if lines:
            log.info("%s", "; ".join(lines))
        elif self._silent_s < _SILENT_S <= self._silent_s + period_s:
            log.warning("no point cloud has come for %.0f s. Is the sensor on?", _SILENT_S)
        self._silent_s = 0.0 if lines else self._silent_s + period_s
        self._shown_s, self._arrived, self._published = time.monotonic(), arrived, published.copy()
