"""Decodes messages from any input on arrival, and queues them for the recorder."""

import queue
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from polecast.bridge.messages import images
from polecast.bridge.messages.clouds import CLOUD_TYPE, read_cloud
from polecast.bridge.messages.common import Message, parsing, plain_type, read_header
from polecast.bridge.messages.detections import LGSVL_BOXES_TYPE, VISION_BOXES_TYPE, read_detections
from polecast.bridge.messages.objects import (
    AUTOWARE_TYPES,
    OBJECT_ARRAY_TYPE,
    objects_type,
    read_objects,
)
from polecast.bridge.messages.scene import CLOCK_TYPE, TF_TYPE, read_transforms
from polecast.bridge.messages.semantic_labels import SEMANTIC_LABELS_TYPE, read_semantic_labels
from polecast.bridge.profiles import DEFAULT_PROFILE, PROFILES, Profile, profile_flags
from polecast.core.points import standard_points

Kind = Literal["cloud", "boxes", "tf", "image", "lens", "names"]
_KINDS: dict[str, Kind] = {
    CLOUD_TYPE: "cloud",
    **dict.fromkeys((LGSVL_BOXES_TYPE, VISION_BOXES_TYPE, OBJECT_ARRAY_TYPE), "boxes"),
    **dict.fromkeys(AUTOWARE_TYPES, "boxes"),
    # No profile reads these, but their topics are named in a warning.
    "autoware_perception_msgs/PredictedObjects": "boxes",
    "autoware_auto_perception_msgs/PredictedObjects": "boxes",
    "autoware_msgs/DetectedObjectArray": "boxes",
    "derived_object_msgs/ObjectWithCovarianceArray": "boxes",
    "jsk_recognition_msgs/BoundingBoxArray": "boxes",
    "vision_msgs/BoundingBox3DArray": "boxes",
    TF_TYPE: "tf",
    "tf/tfMessage": "tf",
    images.COMPRESSED_TYPE: "image",
    images.IMAGE_TYPE: "image",
    images.CAMERA_INFO_TYPE: "lens",
}
_TYPE_BY_FIELD = {
    "point_step": CLOUD_TYPE,
    "transforms": TF_TYPE,
    "format": images.COMPRESSED_TYPE,
    "encoding": images.IMAGE_TYPE,
    "distortion_model": images.CAMERA_INFO_TYPE,
    "data": SEMANTIC_LABELS_TYPE,
}
ACTOR_ID_FIELDS = ("objidx", "object_idx")  # of CARLA's ROS bridge, and of its native ROS 2
_OBJECT_ID_FIELDS = (*ACTOR_ID_FIELDS, "entity_id", "object_id", "object_id__0000")
_MOST_QUEUED, _MOST_UNUSED = 32, 50


class Tick(NamedTuple):
    """The part of a sweep that a simulator scanned at one instant."""

    stamp_ns: int
    points: np.ndarray
    start_deg: float  # the arc that its message covered, as `phases_deg` measures it
    length_deg: float


@dataclass(frozen=True, eq=False)
class Cloud:
    points: np.ndarray  # the standard fields, with intensity in the sender's scale
    skipped: int  # NaN and zero returns
    intensity_is_byte: bool
    is_decoded: bool = False  # from raw packets, so its axes do not depend on the profile
    object_id_field: str | None = None  # the sender's field that `instance` was filled from
    ticks: tuple[Tick, ...] = ()  # of a joined sweep, whose `points` are only the first tick's


@dataclass(frozen=True, eq=False)
class Event:
    """A decoded message, or a change in the state of a sender."""

    what: Kind | Literal["advertised", "refused", "warning", "left"]
    sender: int
    topic: str = ""
    content: Any = None  # what was read, the advertised kind, or the problem
    stamp_ns: int = 0
    frame_id: str = ""
    checksum: int = 0
    arrived_ns: int = 0  # on the recording computer's clock, or as a bag gives it


class Inbox:
    """A `Tap` for the server, the subscriber and bags alike."""

    def __init__(
        self, only_topics: Sequence[str], profile: Profile = PROFILES[DEFAULT_PROFILE]
    ) -> None:
        self.events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self.is_abandoned = False
        self.has_clock_topic = False  # as a simulator sends
        self.named_topics = only_topics
        self.unused_boxes: dict[str, str] = {}  # a warning for each topic of boxes that is not read
        self._profile = profile

    def wants(self, topic: str, type_name: str) -> bool:
        return self._kind(topic, plain_type(type_name)) is not None

    def _kind(self, topic: str, type_name: str) -> Kind | None:
        """Return what a topic is recorded as, or None. An unused topic of boxes is noted."""
        if type_name == CLOCK_TYPE:
            self.has_clock_topic = True
        if type_name == SEMANTIC_LABELS_TYPE and self._profile.name == "isaac":
            is_names = "semantic" in topic.rpartition("/")[2] or topic in self.named_topics
            return "names" if is_names else None
        kind = _KINDS.get(type_name)
        is_chosen = kind in ("tf", "lens") or not self.named_topics or topic in self.named_topics
        if kind != "boxes" or (is_chosen and type_name in self._profile.box_types):
            return kind if is_chosen else None
        if topic not in self.unused_boxes and len(self.unused_boxes) < _MOST_UNUSED:
            flags = profile_flags(type_name)
            fix = f"To use them, give {f'--topic {topic} and ' * (not is_chosen)}{flags}."
            self.unused_boxes[topic] = (
                f"the boxes on {topic} ({type_name}) are not used. "
                f"{fix if flags else 'No profile reads this type.'}"
            )
        return None

    def advertised(self, sender: int, topic: str, type_name: str) -> None:
        if kind := self._kind(topic, plain_type(type_name)):
            self._put(Event("advertised", sender, topic, kind))

    def published(self, sender: int, topic: str, type_name: str, message: Message) -> None:
        with parsing(f"a message on {topic}"):
            if not (kind := self._kind(topic, plain_type(type_name) or self._type_of(message))):
                return
            if kind == "names":
                stamp_ns, names = read_semantic_labels(message)
                self._put(Event(kind, sender, topic, names, stamp_ns))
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
                content = self._cloud(sender, topic, stamp_ns, message)
                summed = content.points
            elif kind == "image":
                content = images.read_image(message)
                summed = content.colour[::8]
            else:
                content = (read_detections if "detections" in message else read_objects)(message)
                summed = np.column_stack([content.id, content.position, content.quaternion])
        self._put(
            Event(
                kind,
                sender,
                topic,
                content,
                stamp_ns,
                frame_id,
                zlib.crc32(np.ascontiguousarray(summed).view(np.uint8).data),
            )
        )

    def _type_of(self, message: Message) -> str:
        """Tell the type of a message that came without one by its fields."""
        read_types = self._profile.box_types
        if "objects" in message:
            is_read = read_types[0] in (*AUTOWARE_TYPES, OBJECT_ARRAY_TYPE)
            return objects_type(message) or read_types[0] * is_read
        if "detections" in message:
            if not message["detections"]:
                return VISION_BOXES_TYPE * (VISION_BOXES_TYPE in read_types)
            is_vision = "center" in message["detections"][0]["bbox"]
            return VISION_BOXES_TYPE if is_vision else LGSVL_BOXES_TYPE
        return next((name for field, name in _TYPE_BY_FIELD.items() if field in message), "")

    def _cloud(self, sender: int, topic: str, stamp_ns: int, message: Message) -> Cloud:
        records = read_cloud(message)
        fields: Any = records.dtype.fields
        id_field = next((name for name in _OBJECT_ID_FIELDS if name in fields), None)
        if "instance" in fields or not self._profile.sends_origins:
            id_field = None
        points = standard_points(
            records,
            stamp_ns,
            instance_field=id_field,
            warn=lambda text: self._put(Event("warning", sender, topic, f"{topic}: {text}")),
        )
        is_byte = "intensity" in fields and fields["intensity"][0].itemsize == 1
        return Cloud(points, len(records) - len(points), is_byte, object_id_field=id_field)

    def refused(self, sender: int, problem: str) -> None:
        self._put(Event("refused", sender, content=problem))

    def left(self, sender: int) -> None:
        self._put(Event("left", sender))

    def is_full(self) -> bool:
        return self.events.qsize() >= _MOST_QUEUED and not self.is_abandoned

    def _put(self, event: Event) -> None:
        if not self.is_abandoned:
            self.events.put(replace(event, arrived_ns=time.time_ns()))
