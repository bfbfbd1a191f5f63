"""A frame as the messages that a simulator would publish for it."""

from collections.abc import Iterator

from polecast.bridge.messages import scene
from polecast.bridge.messages.clouds import CLOUD_TYPE, cloud_message
from polecast.bridge.messages.common import Message, header_message, time_message
from polecast.bridge.messages.detections import LGSVL_BOXES_TYPE, lgsvl_detections_message
from polecast.bridge.profiles import Profile, boxes_to_wire, swap_cloud_axes
from polecast.bridge.topics import namespace
from polecast.core.frame import Frame


def topic_types(unit: str, sensor: str, ros: int) -> dict[str, str]:
    prefix = namespace(unit, sensor)
    types = {
        "/clock": scene.CLOCK_TYPE,
        "/tf": scene.TF_TYPE,
        f"{prefix}/detections": LGSVL_BOXES_TYPE,
        f"{prefix}/markers": scene.MARKERS_TYPE,
        f"{prefix}/points": CLOUD_TYPE,
    }
    return {
        topic: name if ros == 1 else name.replace("/", "/msg/") for topic, name in types.items()
    }


def frame_messages(
    frame: Frame, seq: int, profile: Profile, ros: int, *, with_clock: bool
) -> Iterator[tuple[str, Message]]:
    """Topics and messages. The cloud comes last, so that all that explains it is there first."""
    prefix, frame_id = namespace(frame.unit, frame.sensor), f"{frame.unit}/{frame.sensor}"
    header = header_message(frame.stamp_ns, frame_id, ros, seq)
    if with_clock:
        yield "/clock", {"clock": time_message(frame.stamp_ns, ros)}
    in_world = {**header, "frame_id": scene.WORLD_FRAME}
    yield "/tf", scene.transform_message(in_world, frame_id, frame.world_from_sensor)
    if frame.labels is not None:
        boxes = boxes_to_wire(frame.labels, profile, frame.world_from_sensor)
        yield f"{prefix}/detections", lgsvl_detections_message(header, boxes)
        yield f"{prefix}/markers", scene.markers_message(header, frame.labels)
    points = swap_cloud_axes(frame.points, to_unity=True) if profile.unity_clouds else frame.points
    yield f"{prefix}/points", cloud_message(header, points, as_lgsvl=profile.is_lgsvl)
