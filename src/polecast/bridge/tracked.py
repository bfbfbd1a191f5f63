"""Publishes one LiDAR's tracked boxes, and markers that show them."""

import logging
import threading
from dataclasses import replace

import numpy as np

from polecast.bridge.messages import detections, objects, scene
from polecast.bridge.messages.common import Message, header_message
from polecast.bridge.profiles import Profile, boxes_to_wire, find_profile
from polecast.bridge.rosbridge.publisher import Publisher
from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.core.names import match_name
from polecast.core.running.address import Address

log = logging.getLogger(__name__)
_TYPES = {
    "lgsvl_msgs": detections.LGSVL_BOXES_TYPE,
    "vision_msgs": detections.VISION_BOXES_TYPE,
    "autoware_perception_msgs": objects.TRACKED_OBJECTS_TYPE,
}
_PACKAGE_BY_PROFILE = {
    "awsim": "autoware_perception_msgs",
    "carla": "vision_msgs",
    "isaac": "vision_msgs",
}


def tracked_type(profile: Profile, package: str | None) -> str:
    """Return the message type of the boxes: that of the package, or else the profile's."""
    package = package or _PACKAGE_BY_PROFILE.get(profile.name, "lgsvl_msgs")
    return _TYPES[match_name(package, _TYPES, "message package")]


class TrackedPublisher:
    """Publishes under the topic of the clouds. `profile` is that of their sender."""

    def __init__(
        self,
        address: Address,
        cloud_topic: str,
        boxes_type: str,
        profile: Profile,
        ros: int,
        stop: threading.Event,
    ) -> None:
        self._topics = f"{cloud_topic}/tracked_boxes", f"{cloud_topic}/tracked_markers"
        self._boxes_type, self._profile, self._ros, self._count = boxes_type, profile, ros, 0
        names = (boxes_type, scene.MARKERS_TYPE)
        types = [name if ros == 1 else name.replace("/", "/msg/") for name in names]
        self._publisher = Publisher(
            address, dict(zip(self._topics, types, strict=True)), False, stop
        )
        log.info("Publishing %s (%s) and %s.", self._topics[0], types[0], self._topics[1])

    def publish(self, boxes: Boxes, stamp_ns: int, frame_id: str) -> None:
        """Send boxes that are in the right-handed frame of the cloud with this stamp."""
        header = header_message(stamp_ns, frame_id, self._ros, self._count)
        self._count += 1
        messages = self._boxes_message(header, boxes), scene.markers_message(header, boxes)
        try:
            for topic, message in zip(self._topics, messages, strict=True):
                self._publisher.publish(topic, message)
        except PolecastError as error:  # detection goes on when the server is back
            log.warning("%s", error)

    def close(self) -> None:
        try:
            self._publisher.close()
        except PolecastError as error:
            log.warning("%s", error)

    def _boxes_message(self, header: Message, boxes: Boxes) -> Message:
        # Only lgsvl_msgs leaves its conventions to the sender. The others define a box's centre.
        centred = find_profile("ros")
        if self._boxes_type == objects.TRACKED_OBJECTS_TYPE:
            wire = boxes_to_wire(boxes, replace(centred, velocity="object"), np.eye(4))
            return objects.tracked_objects_message(header, wire)
        if self._boxes_type == detections.VISION_BOXES_TYPE:
            wire = boxes_to_wire(boxes, centred, np.eye(4))
            return detections.vision_detections_message(header, wire, self._ros)
        profile = centred if self._profile.sends_origins else self._profile
        return detections.lgsvl_detections_message(header, boxes_to_wire(boxes, profile, np.eye(4)))
