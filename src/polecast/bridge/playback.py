"""Converts a frame to the messages that a simulator would publish for it."""

from collections.abc import Iterator

from polecast.bridge.messages import images, scene
from polecast.bridge.messages.clouds import CLOUD_TYPE, cloud_message
from polecast.bridge.messages.common import Message, header_message, time_message
from polecast.bridge.messages.detections import LGSVL_BOXES_TYPE, lgsvl_detections_message
from polecast.bridge.profiles import Profile, boxes_to_wire, swap_cloud_axes
from polecast.bridge.topics import namespace
from polecast.core.frame import CameraFrame, Frame

_LIDAR_TOPICS = {
    "detections": LGSVL_BOXES_TYPE,
    "markers": scene.MARKERS_TYPE,
    "points": CLOUD_TYPE,
}
_CAMERA_TOPICS = {
    "camera_info": images.CAMERA_INFO_TYPE,
    "image/compressed": images.COMPRESSED_TYPE,
}


def topic_types(unit: str, sensor: str, ros: int, *, is_camera: bool = False) -> dict[str, str]:
    """Return the message type of each topic that a sensor publishes."""
    topics = _CAMERA_TOPICS if is_camera else _LIDAR_TOPICS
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
    in_world = {**header, "frame_id": scene.WORLD_FRAME}
    yield "/tf", scene.transform_message(in_world, frame_id, frame.world_from_sensor)
    if isinstance(frame, CameraFrame):
        yield f"{prefix}/camera_info", images.camera_info_message(header, frame.lens, ros)
        yield (
            f"{prefix}/image/compressed",
            images.compressed_message(header, frame.colour, frame.encoded),
        )
        return
    if frame.labels is not None:
        boxes = boxes_to_wire(frame.labels, profile, frame.world_from_sensor)
        yield f"{prefix}/detections", lgsvl_detections_message(header, boxes)
        yield f"{prefix}/markers", scene.markers_message(header, frame.labels)
    points = swap_cloud_axes(frame.points, to_unity=True) if profile.unity_clouds else frame.points
    yield f"{prefix}/points", cloud_message(header, points, as_lgsvl=profile.is_lgsvl)
