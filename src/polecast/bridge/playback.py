"""Converts a frame to the messages that a simulator would publish for it."""

from collections.abc import Iterator

from polecast.bridge.messages import clouds, detections, images, objects, scene
from polecast.bridge.messages.common import Message, header_message, time_message
from polecast.bridge.messages.semantic_labels import SEMANTIC_LABELS_TYPE, semantic_labels_message
from polecast.bridge.profiles import (
    DEFAULT_PROFILE,
    PROFILES,
    Profile,
    boxes_to_wire,
    swap_cloud_axes,
)
from polecast.bridge.topics import namespace
from polecast.core.frame import CameraFrame, Frame
from polecast.core.geometry.boxes import Boxes

_CLOUD_BUILDERS = {
    "awsim": clouds.awsim_cloud_message,
    "carla": clouds.carla_cloud_message,
    "isaac": clouds.isaac_cloud_message,
}
_CAMERA_TOPICS = {
    "camera_info": images.CAMERA_INFO_TYPE,
    "image/compressed": images.COMPRESSED_TYPE,
}


def topic_types(
    unit: str,
    sensor: str,
    ros: int,
    *,
    is_camera: bool = False,
    profile: Profile = PROFILES[DEFAULT_PROFILE],
) -> dict[str, str]:
    """Return the message type of each topic that a sensor publishes."""
    lidar_topics = {
        **({"semantic_labels": SEMANTIC_LABELS_TYPE} if profile.name == "isaac" else {}),
        "detections": profile.box_types[0],
        "markers": scene.MARKERS_TYPE,
        "points": clouds.CLOUD_TYPE,
    }
    topics = _CAMERA_TOPICS if is_camera else lidar_topics
    types = {"/clock": scene.CLOCK_TYPE, "/tf": scene.TF_TYPE}
    types |= {f"{namespace(unit, sensor)}/{topic}": name for topic, name in topics.items()}
    return {
        topic: name if ros == 1 else name.replace("/", "/msg/") for topic, name in types.items()
    }


def frame_messages(
    frame: Frame | CameraFrame, seq: int, profile: Profile, ros: int, *, with_clock: bool
) -> Iterator[tuple[str, Message]]:
    """Yield topics and messages. Sensor data comes last, after its pose, lens or labels."""
    prefix, frame_id = namespace(frame.unit, frame.sensor), f"{frame.unit}/{frame.sensor}"
    header = header_message(frame.stamp_ns, frame_id, ros, seq)
    if with_clock:
        yield "/clock", {"clock": time_message(frame.stamp_ns, ros)}
    world = scene.MAP_FRAME if profile.name in ("awsim", "carla") else scene.WORLD_FRAME
    in_world = {**header, "frame_id": world}
    yield "/tf", scene.transform_message(in_world, frame_id, frame.world_from_sensor)
    if isinstance(frame, CameraFrame):
        yield f"{prefix}/camera_info", images.camera_info_message(header, frame.lens, ros)
        yield (
            f"{prefix}/image/compressed",
            images.compressed_message(header, frame.colour, frame.encoded),
        )
        return
    if frame.labels is not None:
        if profile.name == "isaac":
            yield f"{prefix}/semantic_labels", semantic_labels_message(frame.stamp_ns)
        boxes_header = in_world if profile.boxes_in_world else header
        yield (
            f"{prefix}/detections",
            _boxes_message(boxes_header, frame, frame.labels, profile, ros),
        )
        yield f"{prefix}/markers", scene.markers_message(header, frame.labels)
    points = swap_cloud_axes(frame.points, to_unity=True) if profile.unity_clouds else frame.points
    if build := _CLOUD_BUILDERS.get(profile.name):
        yield f"{prefix}/points", build(header, points)
    else:
        yield f"{prefix}/points", clouds.cloud_message(header, points, as_lgsvl=profile.is_lgsvl)


def _boxes_message(
    header: Message, frame: Frame, labels: Boxes, profile: Profile, ros: int
) -> Message:
    if profile.boxes_in_world:
        labels = labels.transformed(frame.world_from_sensor)
    boxes = boxes_to_wire(labels, profile, frame.world_from_sensor)
    if profile.box_types[0] == detections.VISION_BOXES_TYPE:
        return detections.vision_detections_message(header, boxes, ros)
    return {
        detections.LGSVL_BOXES_TYPE: detections.lgsvl_detections_message,
        objects.DETECTED_OBJECTS_TYPE: objects.detected_objects_message,
        objects.OBJECT_ARRAY_TYPE: objects.object_array_message,
    }[profile.box_types[0]](header, boxes)
