"""Decodes messages from any input on arrival, and queues them for the recorder."""

import queue
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from polecast.bridge.messages import images
from polecast.bridge.messages.clouds import CLOUD_TYPE, read_cloud
from polecast.bridge.messages.common import Message, parsing, plain_type, read_header
from polecast.bridge.messages.detections import LGSVL_BOXES_TYPE, VISION_BOXES_TYPE, read_detections
from polecast.bridge.messages.scene import TF_TYPE, read_transforms
from polecast.core.points import standard_points

Kind = Literal["cloud", "boxes", "tf", "image", "lens"]
_KINDS: dict[str, Kind] = {
    CLOUD_TYPE: "cloud",
    LGSVL_BOXES_TYPE: "boxes",
    VISION_BOXES_TYPE: "boxes",
    TF_TYPE: "tf",
    "tf/tfMessage": "tf",
    images.COMPRESSED_TYPE: "image",
    images.IMAGE_TYPE: "image",
    images.CAMERA_INFO_TYPE: "lens",
}
_KIND_BY_FIELD: dict[str, Kind] = {
    "point_step": "cloud",
    "detections": "boxes",
    "transforms": "tf",
    "format": "image",
    "encoding": "image",
    "distortion_model": "lens",
}
_MOST_QUEUED = 32


@dataclass(frozen=True, eq=False)
class Cloud:
    points: np.ndarray  # the standard fields, with intensity in the sender's scale
    skipped: int  # NaN and zero returns
    intensity_is_byte: bool
    is_decoded: bool = False  # from raw packets, so its axes do not depend on the profile


@dataclass(frozen=True, eq=False)
class Event:
    """A decoded message, or a change in the state of a sender."""

    what: Kind | Literal["advertised", "refused", "left"]
    sender: int
    topic: str = ""
    content: Any = None  # what was read, the advertised kind, or the problem
    stamp_ns: int = 0
    frame_id: str = ""
    checksum: int = 0


class Inbox:
    """A `Tap` for the server, the subscriber and bags alike."""

    def __init__(self, only_topics: Sequence[str]) -> None:
        self.events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self.is_abandoned = False
        self.named_topics = only_topics

    def wants(self, topic: str, type_name: str) -> bool:
        return self._allowed(topic, _KINDS.get(plain_type(type_name)))

    def _allowed(self, topic: str, kind: Kind | None) -> bool:
        return kind is not None and (
            kind in ("tf", "lens") or not self.named_topics or topic in self.named_topics
        )

    def advertised(self, sender: int, topic: str, type_name: str) -> None:
        if self.wants(topic, type_name):
            self._put(Event("advertised", sender, topic, _KINDS[plain_type(type_name)]))

    def published(self, sender: int, topic: str, type_name: str, message: Message) -> None:
        with parsing(f"a message on {topic}"):
            kind = _KINDS.get(plain_type(type_name))
            if not type_name:
                kind = next((k for field, k in _KIND_BY_FIELD.items() if field in message), None)
            if kind is None or not self._allowed(topic, kind):
                return
            if kind == "tf":
                self._put(Event(kind, sender, topic, read_transforms(message)))
                return
            stamp_ns, frame_id = read_header(message)
            content: Any
            if kind == "lens":
                self._put(
                    Event(kind, sender, topic, images.read_camera_info(message), stamp_ns, frame_id)
                )
                return
            if kind == "cloud":
                records = read_cloud(message)
                points = standard_points(records)
                fields: Any = records.dtype.fields
                is_byte = "intensity" in fields and fields["intensity"][0].itemsize == 1
                content, summed = Cloud(points, len(records) - len(points), is_byte), points
            elif kind == "image":
                content = images.read_image(message)
                summed = content.colour[::8]
            else:
                content = read_detections(message)
                summed = np.column_stack([content.id, content.position, content.quaternion])
        self._put(
            Event(kind, sender, topic, content, stamp_ns, frame_id, zlib.crc32(summed.tobytes()))
        )

    def refused(self, sender: int, problem: str) -> None:
        self._put(Event("refused", sender, content=problem))

    def left(self, sender: int) -> None:
        self._put(Event("left", sender))

    def is_full(self) -> bool:
        return self.events.qsize() >= _MOST_QUEUED and not self.is_abandoned

    def _put(self, event: Event) -> None:
        if not self.is_abandoned:
            self.events.put(event)
