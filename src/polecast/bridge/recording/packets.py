"""Turns a bag's raw packet topics into point clouds for the recorder."""

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from polecast.bridge.messages.clouds import CLOUD_TYPE
from polecast.bridge.messages.common import Message, parsing, plain_type, read_bytes, read_header
from polecast.bridge.recording.inbox import Cloud, Event, Inbox
from polecast.captures.ouster import Metadata, OusterDecoder, find_metadata, parse_metadata
from polecast.captures.sweeps import SensorModel, Sweep, SweepStream
from polecast.captures.velodyne import VelodyneDecoder
from polecast.captures.vendors import conversion_advice, type_vendor
from polecast.core.errors import PolecastError

log = logging.getLogger(__name__)
_VELODYNE_TYPE, _STRING_TYPE = "velodyne_msgs/VelodyneScan", "std_msgs/String"
_OUSTER_TYPES = tuple(f"{p}/PacketMsg" for p in ("ouster_ros", "ouster_sensor_msgs", "ouster_msgs"))
_LEAST_COVERAGE = 0.9
_MOST_WAITING = 3000  # packets that come before their metadata
_MOST_LISTED = 30
_SENDER = 0


class PacketTopics:
    """Decodes the packet topics that the user named, or all of them if the bag has no clouds."""

    def __init__(self, bag: Path, types: Mapping[str, str], inbox: Inbox) -> None:
        self.skipped: Counter[str] = Counter()
        self.models: dict[str, SensorModel] = {}
        self._bag, self._inbox = bag, inbox
        self._types = types = {topic: plain_type(name) for topic, name in types.items()}
        raw = [topic for topic, name in types.items() if _is_lidar_packets(topic, name)]
        self.topics = [topic for topic in raw if topic in inbox.named_topics]
        if not inbox.named_topics and CLOUD_TYPE not in types.values():
            self.topics = raw
        elif not inbox.named_topics and raw:
            log.warning(
                "the bag has point clouds, so the packets on %s are not decoded. To decode them, "
                "name them with --topic.", ", ".join(raw),
            )  # fmt: skip
        self._streams: dict[str, SweepStream] = {}
        self._errors: dict[str, PolecastError] = {}
        self._frame_ids: dict[str, str] = {}
        self._metadata: dict[str, str] = {}  # by namespace
        self._waiting: dict[str, list[tuple[int, bytes]]] = defaultdict(list)
        for topic in self.topics:
            inbox.advertised(_SENDER, topic, CLOUD_TYPE)

    def wants(self, topic: str, type_name: str) -> bool:
        """Return whether this topic has packets to decode, or their metadata."""
        is_metadata = plain_type(type_name) == _STRING_TYPE and topic.endswith("metadata")
        return topic in self.topics or (is_metadata and bool(self.topics))

    def take(self, topic: str, message: Message, logged_ns: int) -> None:
        """Take a message of a wanted topic, with the time at which the bag received it."""
        if topic in self._errors:
            return
        with parsing(f"a message on {topic}"):
            if topic not in self.topics:
                self._metadata.setdefault(_namespace(topic), str(message["data"]))
                return
            if self._types[topic] == _VELODYNE_TYPE:
                self._frame_ids[topic] = read_header(message)[1]
                packets = [
                    (read_header({"header": packet})[0] or logged_ns, _bytes(packet["data"]))
                    for packet in message["packets"]
                ]
            else:
                packets = [(logged_ns, _bytes(message["buf"]))]
        self._waiting[topic] += packets
        if (
            self._types[topic] == _VELODYNE_TYPE
            or topic in self._streams
            or _namespace(topic) in self._metadata
            or len(self._waiting[topic]) > _MOST_WAITING
        ):
            self._decode(topic)

    def finish(self) -> None:
        """Decode what remains, and name what was left out."""
        for topic in (topic for topic in self._waiting if topic not in self._errors):
            self._decode(topic, is_last=True)
        if counts := +self.skipped:
            log.warning("left out: %s.", ", ".join(f"{n:,} {what}" for what, n in counts.items()))

    def problems(self) -> list[str]:
        """Return why topics of packets were not decoded, and what to do about each."""
        vendors = {topic: type_vendor(name) for topic, name in self._types.items()}
        firsts = {vendor: topic for topic, vendor in reversed(vendors.items()) if vendor}
        return [str(error) for error in self._errors.values()] + [
            f"{topic} has {vendor}'s own messages. {conversion_advice(vendor)}"
            for vendor, topic in firsts.items()
            if CLOUD_TYPE not in self._types.values()
        ]

    def contents(self) -> str:
        """Return a sentence that lists the bag's topics and their types."""
        listed = [f"{topic} ({name})" for topic, name in sorted(self._types.items())]
        more = f" and {len(listed) - _MOST_LISTED} more" * (len(listed) > _MOST_LISTED)
        return f"It has {', '.join(listed[:_MOST_LISTED]) or 'no topics'}{more}."

    def _decode(self, topic: str, is_last: bool = False) -> None:
        packets, self._waiting[topic] = self._waiting[topic], []
        try:
            if topic not in self._streams:
                self._streams[topic] = self._stream(topic, packets)
            stream = self._streams[topic]
            if isinstance(stream.decoder, VelodyneDecoder):
                stream.decoder.start_scan()
            for host_ns, payload in packets:
                if isinstance(stream.decoder, OusterDecoder):
                    payload = payload[: stream.decoder.packet_bytes]  # old drivers add a byte
                self._queue(topic, stream.add(host_ns, payload))
            if is_last:
                self._queue(topic, stream.finish())
        except PolecastError as error:
            self._errors[topic] = error

    def _stream(self, topic: str, packets: Sequence[tuple[int, bytes]]) -> SweepStream:
        name = f"{self._bag} ({topic})"
        if self._types[topic] == _VELODYNE_TYPE:
            velodyne = VelodyneDecoder(name, self._bag, self.skipped)
            return SweepStream(name, velodyne, self.skipped, _LEAST_COVERAGE)
        metadata: Metadata
        if text := self._metadata.get(_namespace(topic)):
            metadata = parse_metadata(text, f"the metadata of {name}")
        else:
            payload = packets[0][1]
            metadata = find_metadata(name, self._bag, payload[: len(payload) // 2 * 2], None)
        ouster = OusterDecoder(name, metadata, self.skipped)
        return SweepStream(name, ouster, self.skipped, _LEAST_COVERAGE)

    def _queue(self, topic: str, sweeps: Sequence[Sweep]) -> None:
        for sweep in sweeps:
            self.models[topic] = sweep.model
            is_byte = bool(sweep.points["intensity"].max(initial=0) <= 255)
            cloud = Cloud(sweep.points, 0, is_byte, is_decoded=True)
            frame_id = self._frame_ids.get(topic, "")
            self._inbox.events.put(Event("cloud", _SENDER, topic, cloud, sweep.stamp_ns, frame_id))


def _is_lidar_packets(topic: str, type_name: str) -> bool:
    is_other = topic.rpartition("/")[2].startswith(("imu", "zone"))
    return type_name == _VELODYNE_TYPE or (type_name in _OUSTER_TYPES and not is_other)


def _namespace(topic: str) -> str:
    return topic.rpartition("/")[0]


def _bytes(data: object) -> bytes:
    return bytes(read_bytes(data))
