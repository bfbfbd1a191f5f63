"""Turns the events of any input into frames."""

import itertools
import logging
import math
import re
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from polecast.bridge.lgsvl.rig import CameraMount, LidarMount
from polecast.bridge.recording.association import Associator
from polecast.bridge.recording.cameras import Cameras, ImageDecoder
from polecast.bridge.recording.class_names import ClassNames
from polecast.bridge.recording.clock_monitor import ClockMonitor
from polecast.bridge.recording.inbox import Event
from polecast.bridge.recording.labeller import Context, Labeller, PairingSettings
from polecast.bridge.recording.layouts import LayoutChooser
from polecast.bridge.recording.placement import WORLD_FRAMES
from polecast.bridge.recording.streams import STAMP_ROUNDING_NS, PendingMessage, Stream, boxes_for
from polecast.bridge.recording.sweeps import SweepJoiner
from polecast.bridge.recording.transforms import TransformTree
from polecast.bridge.topics import folder_for
from polecast.core.frame import CameraFrame, Frame

log = logging.getLogger(__name__)
MAX_STREAMS = 512
_MOST_WAITING = 50
_SETTLED_NS = 300_000_000  # boxes this far past a cloud: any reordered ones have come by now
_TIMEOUT_S, _BOXES_TIMEOUT_S = 3.0, 30.0
_SILENT_S = 5.0
_MOST_WARNINGS = 50
_PACKETS_WORD = re.compile(r"_packets$")
# The parts of each simulator's topics that name neither a unit nor a sensor.
_SIMULATOR_WORDS = {"awsim": r"/pointcloud_raw(_ex)?$|_ex$", "carla": r"^/carla(?=/)"}


@dataclass(frozen=True)
class SensorCounts:
    """Counts how the point clouds of one LiDAR were labelled, and what was dropped."""

    topic: str
    boxes_topic: str | None
    exact: int  # labelled by boxes of the same stamp
    interpolated: int
    unlabelled: int
    duplicates: int
    skipped_points: int  # NaN and zero returns
    skipped_boxes: int  # without a finite pose or a size


class Recorder:
    """Pairs clouds with boxes, and passes each frame to `sink` with its labeller and epoch."""

    def __init__(
        self,
        settings: PairingSettings,
        mounts: Sequence[LidarMount | CameraMount],
        pairs: Mapping[str, str],
        sink: Callable[[Frame | CameraFrame, Labeller | ImageDecoder, int], None],
    ) -> None:
        self.streams: list[Stream] = []
        self.refused = 0
        self.heard: set[str] = set()  # the topics on which a usable message has arrived
        self._started_s = time.monotonic()
        self._settings, self._pairs, self._sink = settings, pairs, sink
        self._free_mounts = [mount for mount in mounts if isinstance(mount, LidarMount)]
        self._mount_count = len(self._free_mounts)
        self._labellers: dict[Stream, Labeller] = {}
        self._partners: dict[Stream, Stream | None] = {}
        self._disconnected: set[int | None] = set()
        self._tree = TransformTree()
        self.cameras = Cameras([m for m in mounts if isinstance(m, CameraMount)], self._tree)
        self._layouts = LayoutChooser(pairs)
        self._context = Context(self._tree, ClassNames(), self.warn_once)
        self._warned: set[str] = set()
        self._silent: set[Stream] = set()

    @property
    def is_complete(self) -> bool:
        """Whether every LiDAR has its frames; with none, every camera.

        One that is only advertised is waited for, until it falls silent.
        """
        if self.cameras.decoders and not any(stream.kind == "cloud" for stream in self.streams):
            return min(one.count for one in self.cameras.decoders.values()) >= (
                self._settings.max_frames or math.inf
            )
        if any(
            s.kind == "cloud" and not s.messages and s not in self._silent for s in self.streams
        ):
            return False
        return bool(self._labellers) and all(one.is_complete for one in self._labellers.values())

    def take(self, event: Event) -> None:
        """Record an event, and write every frame that it completes."""
        if event.what != "advertised" and len(self.heard) < 4 * MAX_STREAMS:
            self.heard.add(event.topic)
        is_cloud = event.what == "cloud" or (event.what, event.content) == ("advertised", "cloud")
        has_two_layouts = is_cloud and self._settings.profile.name == "awsim"
        self._take_all(self._layouts.admit(event) if has_two_layouts else [event])

    def _take_all(self, events: list[Event]) -> None:
        if events and any(s.topic in self._layouts.ignored for s in self.streams):
            self.streams = [s for s in self.streams if s.topic not in self._layouts.ignored]
            self._partners = {s: b for s, b in self._partners.items() if s in self.streams}
            self._rematch()
        for event in events:
            self._take(event)

    def _take(self, event: Event) -> None:
        if event.what == "warning":
            self.warn_once(event.content)
        elif event.what == "names":
            self._context.class_names.add(event.topic, event.stamp_ns, event.content)
        elif event.what == "refused":
            self.refused += 1
            self.warn_once(f"dropped: {event.content}")
        elif event.what == "left":
            if any(stream.sender == event.sender for stream in self.streams):
                self._disconnected.add(event.sender)
        elif event.what == "tf":
            known = len(self._tree)
            for link in event.content:
                self._tree.add(*link)
            if len(self._tree) > known:
                self._rematch()
        elif event.what == "lens":
            self.cameras.set_intrinsics(event.topic, event.content)
        elif event.what == "advertised":
            if event.content not in ("tf", "lens", "names"):
                self._stream(event.content, event)
        elif stream := self._stream(event.what, event):
            stream.messages += 1
            stream.last_message_s = time.monotonic()
            self._silent.discard(stream)
            if stream.messages == 1 or stream.frame_id != event.frame_id:
                stream.frame_id = event.frame_id
                self._rematch()
            self._store(stream, stream.clock.admit(event, self._leader(stream)))
            if stream.kind == "boxes" and stream.clock.conflicting_stamps:
                self.warn_once(
                    f"{stream.topic} sends different boxes under one stamp, which label no more "
                    "clouds. Make the sender stamp each message once."
                )
            self._release(lambda *_: False)

    def tick(self) -> None:
        """For live inputs: stop waiting for what has not come, and say what has fallen silent."""
        now_s = time.monotonic()
        self._release(
            lambda since_s, expects: now_s - since_s > (_BOXES_TIMEOUT_S if expects else _TIMEOUT_S)
        )
        if not self.streams and now_s - self._started_s > 2 * _SILENT_S:
            self.warn_once("no topic of clouds or boxes has appeared yet. Is the sender connected?")
        for stream in self.streams:
            if now_s - stream.last_message_s > _SILENT_S and stream not in self._silent:
                self._silent.add(stream)
                log.warning(
                    "%s has been silent for %.0f s. Is the simulation running?",
                    stream.topic,
                    _SILENT_S,
                )

    def finish(self) -> dict[str, SensorCounts]:
        """Write all that waits, and count by `unit/sensor`."""
        self._take_all(self._layouts.finish())
        for stream in self.streams * 2:  # twice, for a partner whose jump shows only now
            self._store(stream, stream.clock.finish(self._leader(stream).epoch))
        for stream in self.streams:
            if stream.joiner:
                self._finish_sweeps(stream, stream.joiner)
        self._release(lambda *_: True)
        self._warn_of_unused_boxes()
        counts = {}
        for stream, labeller in self._labellers.items():
            labeller.report_fit()
            boxes, n = self._partners[stream], labeller.counts
            counts[f"{labeller.unit}/{labeller.sensor}"] = SensorCounts(
                stream.topic,
                boxes.topic if boxes else None,
                n["exact"],
                n["interpolated"],
                n["unlabelled"],
                stream.clock.duplicates,
                n["skipped_points"],
                n["skipped_boxes"],
            )
        return counts

    def _finish_sweeps(self, stream: Stream, joiner: SweepJoiner) -> None:
        stream.waiting += [PendingMessage(*sweep, time.monotonic()) for sweep in joiner.finish()]
        if joiner.kept_a_part:
            log.warning(
                "%s: its only frame may be part of a turn. Record for longer.", stream.topic
            )
        elif joiner.joined:
            log.info("%s sends parts of a turn, which were joined into sweeps.", stream.topic)
        if joiner.dropped:
            log.warning(
                "%s: incomplete sweeps were left out (%d), because messages were lost or the "
                "recording ended within a turn.", stream.topic, joiner.dropped,
            )  # fmt: skip

    def _warn_of_unused_boxes(self) -> None:
        used = {boxes for cloud, boxes in self._partners.items() if cloud.messages}
        for stream in self.streams:
            if stream.kind == "boxes" and stream.messages and stream not in used:
                log.warning(
                    "the boxes on %s label no cloud. To use them, give --topic CLOUDS=%s with "
                    "--profile %s.", stream.topic, stream.topic, self._settings.profile.name,
                )  # fmt: skip

    def _stream(self, kind: str, event: Event) -> Stream | None:
        """Return the sender's stream. A new sender takes over the stream of a disconnected one."""
        alike = [s for s in self.streams if (s.kind, s.topic) == (kind, event.topic)]
        if existing := next((s for s in alike if s.sender == event.sender), None):
            return existing
        if orphans := [s for s in alike if s.sender in self._disconnected]:
            stream = orphans[0]
            stream.sender = event.sender
        elif len(self.streams) >= MAX_STREAMS:
            self.warn_once(f"topics after the first {MAX_STREAMS} are not recorded.")
            return None
        else:
            if alike and kind == "cloud":
                self.warn_once(
                    f"several connections publish {event.topic}. They are kept apart, but could "
                    "swap after a reconnection. Give each unit its own topics."
                )
            epoch = max((s.clock.epoch for s in self.streams), default=0)
            stream = Stream(kind, event.topic, event.sender, ClockMonitor(epoch))
            profile = self._settings.profile
            if kind == "boxes" and profile.sends_origins:
                stream.associator = Associator(checks_yaw_rates=profile.name == "awsim")
            elif kind == "cloud" and profile.name == "carla":
                stream.joiner = SweepJoiner()
            self.streams.append(stream)
        self._disconnected &= {s.sender for s in self.streams}
        self._rematch()
        return stream

    def _rematch(self) -> None:
        for cloud in (s for s in self.streams if s.kind == "cloud"):
            if cloud.messages and cloud not in self._labellers:
                self._labellers[cloud] = self._labeller(cloud)
            self._partners[cloud] = self._boxes_for(cloud, self.streams)

    def _boxes_for(self, cloud: Stream, among: Sequence[Stream]) -> Stream | None:
        mount = self._labellers[cloud].mount if cloud in self._labellers else None
        profile = self._settings.profile

        def can_share(boxes: Stream) -> bool:
            """These simulators list every object, so one topic labels each LiDAR it relates to."""
            if not profile.sends_origins:
                return False
            root, cloud_root = (self._tree.locate(s.frame_id, 0)[0] for s in (boxes, cloud))
            return profile.boxes_in_world or root in WORLD_FRAMES or root == cloud_root != ""

        return boxes_for(cloud, among, self._pairs, mount.boxes_topic if mount else None, can_share)

    def _labeller(self, cloud: Stream) -> Labeller:
        topic = _PACKETS_WORD.sub("", cloud.topic)
        if words := _SIMULATOR_WORDS.get(self._settings.profile.name):
            topic = re.sub(words, "", topic)
        unit, sensor = folder_for(topic, cloud.frame_id)
        free = self._free_mounts
        fitting = (
            [m for m in free if m.topic == cloud.topic]
            or [m for m in free if (m.unit, m.sensor) == (unit, sensor)]
            or [m for m in free if m.unit in (unit, cloud.frame_id)]
        )
        if (
            not fitting
            and self._mount_count == 1
            and sum(s.kind == "cloud" for s in self.streams) == 1
        ):
            fitting = free
        mount = fitting[0] if len(fitting) == 1 else None
        if mount:
            free.remove(mount)
            unit, sensor = mount.unit, mount.sensor
        elif self._mount_count:
            expected = ", ".join(m.topic for m in free) or "no other topic"
            self.warn_once(
                f"{cloud.topic} is not among the given sensors, which expect {expected}."
            )
        if not mount and self._settings.profile.orientation == "euler-difference":
            self.warn_once(
                f"{self._settings.profile.name} ignores the mount's rotation. If it has one, "
                "give --sensors."
            )
        return Labeller(self._free_unit(unit, sensor), sensor, mount, self._settings, self._context)

    def _free_unit(self, unit: str, sensor: str) -> str:
        others: list[Labeller | ImageDecoder] = [
            *self._labellers.values(),
            *self.cameras.decoders.values(),
        ]
        taken = {(other.unit.casefold(), other.sensor.casefold()) for other in others}
        names = itertools.chain([unit], (f"{unit}-{k}" for k in itertools.count(2)))
        return next(name for name in names if (name.casefold(), sensor.casefold()) not in taken)

    def _leader(self, stream: Stream) -> ClockMonitor:
        """Of the monitors on this stream's clock, the one in the latest epoch."""
        pairs = [pair for pair in self._partners.items() if stream in pair]
        others = [s for pair in pairs for s in pair if s]
        if stream.kind == "image":
            others = [s for s in self.streams if s.sender == stream.sender]
        return max((s.clock for s in (stream, *others)), key=lambda clock: clock.epoch)

    def _store(self, stream: Stream, settled: list[tuple[int, Event]]) -> None:
        for epoch, event in settled:
            if stream.associator:
                identified = stream.associator.identify(epoch, event.stamp_ns, event.content)
                stream.remember(epoch, replace(event, content=identified))
            elif stream.kind == "boxes":
                stream.remember(epoch, event)
            else:
                sweeps = stream.joiner.add(epoch, event) if stream.joiner else [(epoch, event)]
                stream.waiting += [PendingMessage(*sweep, time.monotonic()) for sweep in sweeps]

    def _release(self, is_overdue: Callable[[float, bool], bool]) -> None:
        """Write the clouds whose boxes have come, or for which waiting is over."""
        for stream in (s for s in self.streams if s.kind == "image"):
            for frame, decoder, epoch in self.cameras.release(stream, is_overdue, self._free_unit):
                self._sink(frame, decoder, epoch)
        for stream, labeller in self._labellers.items():
            boxes = self._partners[stream]
            while stream.waiting:
                epoch, cloud, since_s = stream.waiting[0]
                instant_ns = labeller.instant_ns(cloud)
                if ticks := cloud.content.ticks:  # a joined sweep needs the boxes of its last tick
                    instant_ns += ticks[-1].stamp_ns - cloud.stamp_ns
                before, after = boxes.around(epoch, instant_ns, 2) if boxes else ([], [])
                is_exact = any(
                    abs(e.stamp_ns - instant_ns) <= STAMP_ROUNDING_NS for e in before + after
                )
                is_passed = self._is_passed(boxes, epoch, instant_ns, before, after)
                if not (
                    ((is_exact or is_passed) and labeller.is_ready((after or before)[0], cloud))
                    or len(stream.waiting) > _MOST_WAITING
                    or is_overdue(since_s, bool(boxes) and not after)
                ):
                    break
                if boxes is None and (boxes := self._unclaimed(stream)):
                    self._partners[stream] = boxes
                    continue
                stream.waiting.popleft()
                if labeller.is_complete:
                    continue
                if boxes is None and stream.topic not in self._pairs and self._has_spare_boxes():
                    self.warn_once(
                        f"cannot tell which boxes label {stream.topic}. Give --topic "
                        f"{stream.topic}=BOXES."
                    )
                self._sink(labeller.frame(epoch, cloud, boxes), labeller, epoch)

    def _unclaimed(self, cloud: Stream) -> Stream | None:
        """Boxes in this cloud's frame and under its namespace, whose better match never sent."""
        boxes = self._boxes_for(cloud, [s for s in self.streams if s.messages])
        namespace = cloud.topic.rpartition("/")[0] + "/"
        fits = boxes and boxes.frame_id == cloud.frame_id and boxes.topic.startswith(namespace)
        return boxes if fits else None

    def _has_spare_boxes(self) -> bool:
        return any(s.kind == "boxes" and s not in self._partners.values() for s in self.streams)

    def _is_passed(
        self,
        boxes: Stream | None,
        epoch: int,
        instant_ns: int,
        before: list[Event],
        after: list[Event],
    ) -> bool:
        """Return whether the boxes are past this time, with no gap for a late message to fill."""
        if boxes is None or not before or len(after) < 2 or len(boxes.keys) < 8:
            return False
        if boxes.keys[-1] < (epoch, instant_ns + _SETTLED_NS):
            return False
        gap_ns = after[0].stamp_ns - before[0].stamp_ns
        return gap_ns <= min(1.5 * boxes.period_ns(), self._settings.max_gap_s * 1e9)

    def warn_once(self, text: str) -> None:
        """Log a warning, unless it has been given before."""
        if text not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(text)
            log.warning("%s", text)
