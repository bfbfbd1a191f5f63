"""Turns a bag's raw packet topics into point clouds for the recorder."""

import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from polecast.bridge.messages.clouds import CLOUD_TYPE
from polecast.bridge.messages.common import Message, parsing, plain_type, read_bytes, read_header
from polecast.bridge.recording.inbox import Cloud, Event, Inbox
from polecast.captures.capture import open_decoder
from polecast.captures.ouster import OusterDecoder
from polecast.captures.ouster_metadata import find_metadata, parse_metadata
from polecast.captures.spinning import SpinningDecoder
from polecast.captures.sweeps import Decoder, SensorModel, Sweep, SweepStream
from polecast.captures.vendors import conversion_advice, packet_vendor, type_vendor
from polecast.core.errors import PolecastError

log = logging.getLogger(__name__)
_STRING_TYPE = "std_msgs/String"
# These hold a list `packets`, usually of one turn. Forks of the drivers rename the packages.
_SCAN_NAMES = ("VelodyneScan", "PandarScan", "UdpFrame", "NebulaPackets")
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
            if _is_scan(self._types[topic]):
                if "header" in message:  # the first versions of Hesai's UdpFrame have none
                    self._frame_ids[topic] = read_header(message)[1]
                packets = [_scan_packet(packet, logged_ns) for packet in message["packets"]]
            else:
                packets = [(logged_ns, _bytes(message["buf"]))]
        if not packets:
            return
        self._waiting[topic] += packets
        if (
            _is_scan(self._types[topic])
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
        # Beside the packets that are read, a driver's own messages only report its status.
        read = {type_vendor(name) for name in self._types.values() if _is_scan(name)}
        vendors = {topic: type_vendor(name) for topic, name in self._types.items()}
        firsts = {vendor: topic for topic, vendor in reversed(vendors.items()) if vendor}
        return [str(error) for error in self._errors.values()] + [
            f"{topic} has {vendor}'s own messages. {conversion_advice(vendor)}"
            for vendor, topic in firsts.items()
            if CLOUD_TYPE not in self._types.values() and vendor not in read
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
                name = f"{self._bag} ({topic})"
                decoder = self._decoder(name, topic, [payload for _, payload in packets])
                self._streams[topic] = SweepStream(name, decoder, self.skipped, _LEAST_COVERAGE)
            stream = self._streams[topic]
            if isinstance(stream.decoder, SpinningDecoder):
                stream.decoder.start_scan()
            for host_ns, payload in packets:
                if isinstance(stream.decoder, OusterDecoder):
                    payload = payload[: stream.decoder.packet_bytes]  # old drivers add a byte
                self._queue(topic, stream.add(host_ns, payload))
            if is_last:
                self._queue(topic, stream.finish())
        except PolecastError as error:
            self._errors[topic] = error

    def _decoder(self, name: str, topic: str, payloads: Sequence[bytes]) -> Decoder:
        if _is_scan(self._types[topic]):
            for payload in payloads:
                if vendor := packet_vendor(payload):
                    return open_decoder(name, vendor, self._bag, payload, self.skipped, topic)
            raise PolecastError(
                f"{name}: its packets of {len(payloads[0]):,} bytes are not from a known LiDAR. "
                "Play them through the ROS driver, and record its PointCloud2 topic."
            )
        if text := self._metadata.get(_namespace(topic)):
            metadata = parse_metadata(text, f"the metadata of {name}")
        else:
            even_bytes = len(payloads[0]) // 2 * 2  # old drivers add a byte
            metadata = find_metadata(name, self._bag, payloads[0][:even_bytes], None)
        return OusterDecoder(name, metadata, self.skipped)

    def _queue(self, topic: str, sweeps: Sequence[Sweep]) -> None:
        for sweep in sweeps:
            self.models[topic] = sweep.model
            is_byte = bool(sweep.points["intensity"].max(initial=0) <= 255)
            cloud = Cloud(sweep.points, 0, is_byte, is_decoded=True)
            frame_id = self._frame_ids.get(topic, "")
            self._inbox.events.put(Event("cloud", _SENDER, topic, cloud, sweep.stamp_ns, frame_id))


def _is_lidar_packets(topic: str, type_name: str) -> bool:
    is_other = topic.rpartition("/")[2].startswith(("imu", "zone"))
    return _is_scan(type_name) or (type_name in _OUSTER_TYPES and not is_other)


def _is_scan(type_name: str) -> bool:
    return type_name.rpartition("/")[2] in _SCAN_NAMES


def _scan_packet(packet: Message, logged_ns: int) -> tuple[int, bytes]:
    """Return the time of arrival and the payload of one of a scan's packets."""
    stamp_ns = read_header({"header": packet})[0] if "stamp" in packet else 0
    payload = _bytes(packet["data"])
    if size := packet.get("size"):  # Hesai's drivers pad the data
        payload = payload[: int(size)]
    return stamp_ns or logged_ns, payload


def _namespace(topic: str) -> str:
    return topic.rpartition("/")[0]


def _bytes(data: object) -> bytes:
    return bytes(read_bytes(data))
