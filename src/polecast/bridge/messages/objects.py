"""Reads and builds the object lists of Autoware, and of derived_object_msgs as CARLA sends it."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.bridge.messages.common import Message, read_bytes, read_vector, vector_message
from polecast.bridge.messages.detections import (
    WireBoxes,
    WireObject,
    listed_boxes,
    pose_message,
    twist_message,
    wire_boxes,
)
from polecast.core.classes import class_of, track_id

DETECTED_OBJECTS_TYPE = "autoware_perception_msgs/DetectedObjects"
TRACKED_OBJECTS_TYPE = "autoware_perception_msgs/TrackedObjects"
AUTOWARE_TYPES = (
    DETECTED_OBJECTS_TYPE,
    TRACKED_OBJECTS_TYPE,
    "autoware_auto_perception_msgs/DetectedObjects",
    "autoware_auto_perception_msgs/TrackedObjects",
)
OBJECT_ARRAY_TYPE = "derived_object_msgs/ObjectArray"
# Each package's class names, in the order of their numbers.
_AUTOWARE_LABELS = (
    *("unknown", "car", "truck", "bus", "trailer", "motorcycle", "bicycle", "pedestrian"),
    *("animal", "hazard", "over_drivable", "under_drivable"),
)
_DERIVED_LABELS = (
    *("unknown", "unknown_small", "unknown_medium", "unknown_big", "pedestrian", "bicycle"),
    *("car", "truck", "motorcycle", "other_vehicle", "barrier", "sign"),
)
_NEAREST_LABEL = {"van": "car", "bus": "other_vehicle", "trailer": "other_vehicle"}
_BOX, _CYLINDER, _POLYGON = 0, 1, 2  # Autoware's shapes
_SOLID_BOX, _SOLID_SPHERE, _SOLID_CYLINDER, _SOLID_CONE = 1, 2, 3, 4
_FULL_ORIENTATION, _TRACKED = 2, 1


def objects_type(message: Message) -> str | None:
    """Return the type of a message that came without one, or None if it lists no objects."""
    if not (objects := listed_boxes(message, "objects")):
        return None
    return DETECTED_OBJECTS_TYPE if "kinematics" in objects[0] else OBJECT_ARRAY_TYPE


def read_objects(message: Message) -> WireBoxes:
    """Read any of these types. A shape that is no box becomes the box around it."""
    objects = listed_boxes(message, "objects")
    return wire_boxes([(_autoware if "kinematics" in one else _derived)(one) for one in objects])


def _autoware(sent: Message) -> WireObject:
    motion, shape = sent["kinematics"], sent["shape"]
    pose, size = motion["pose_with_covariance"]["pose"], read_vector(shape["dimensions"])
    if shape.get("type") == _CYLINDER:
        size[1] = size[0]
    elif shape.get("type") == _POLYGON and (corners := shape["footprint"]["points"]):
        xy_m = np.array([read_vector(corner, "xy") for corner in corners], dtype=float)
        size[:2] = np.ptp(xy_m, axis=0)
        pose = _moved(pose, [*(xy_m.min(axis=0) + xy_m.max(axis=0)) / 2, 0])
    best: Message = max(sent["classification"], key=lambda c: c.get("probability") or 0, default={})
    twist = motion.get("twist_with_covariance", {}) if motion.get("has_twist", True) else {}
    return WireObject(
        _uuid_id(sent["object_id"]["uuid"]) if "object_id" in sent else -1,
        _label(_AUTOWARE_LABELS, best.get("label", 0)),
        sent.get("existence_probability", 1),
        pose,
        size,
        twist.get("twist", {}),
    )


def _moved(pose: Message, offset_m: list[float]) -> Message:
    """Move a pose along its own axes. An orientation that was left unset turns nothing."""
    quaternion = np.array(read_vector(pose["orientation"], "xyzw"), dtype=float)
    if np.linalg.norm(quaternion) > 1e-9:
        offset_m = Rotation.from_quat(quaternion).apply(offset_m)
    position_m = np.array(read_vector(pose["position"]), dtype=float) + offset_m
    return {**pose, "position": vector_message(position_m)}


def _uuid_id(uuid: Any) -> int:
    number = int.from_bytes(read_bytes(uuid))
    return number - 1 if number < 2**53 else track_id(f"uuid {number}")


def _derived(sent: Message) -> WireObject:
    kind, sides = sent["shape"].get("type", _SOLID_BOX), list(sent["shape"]["dimensions"])
    if kind == _SOLID_SPHERE and len(sides) == 1:
        sides = [2 * sides[0]] * 3
    elif kind in (_SOLID_CYLINDER, _SOLID_CONE) and len(sides) == 2:
        sides = [2 * sides[1], 2 * sides[1], sides[0]]
    return WireObject(
        track_id(sent["id"]),
        _label(_DERIVED_LABELS, sent.get("classification", 0)),
        1,
        sent["pose"],
        sides if len(sides) == 3 else [0, 0, 0],
        sent.get("twist", {}),
    )


def _label(labels: tuple[str, ...], number: int) -> str:
    return labels[number] if 0 <= number < len(labels) else f"class_{number}"


def _number(labels: tuple[str, ...], label: str) -> int:
    names = (class_of(label), _NEAREST_LABEL.get(class_of(label)))
    return next((labels.index(name) for name in names if name in labels), 0)


def detected_objects_message(header: Message, boxes: WireBoxes) -> Message:
    """Build Autoware's DetectedObjects, whose twists are along each object's own axes."""
    flags = {"has_position_covariance": False, "has_twist": True, "has_twist_covariance": False}
    objects = [_autoware_object(boxes, k, flags) for k in range(len(boxes.id))]
    return {"header": header, "objects": objects}


def tracked_objects_message(header: Message, boxes: WireBoxes) -> Message:
    """Build Autoware's TrackedObjects, whose twists are along each object's own axes.

    A UUID is the track id plus 1, so that an untracked object has the nil UUID.
    """
    acceleration = {"accel": _no_acceleration(), "covariance": [0.0] * 36}
    objects = []
    for k, id in enumerate(boxes.id.tolist()):
        is_stationary = bool(np.linalg.norm(boxes.linear[k]) < 0.1)
        motion = {"acceleration_with_covariance": acceleration, "is_stationary": is_stationary}
        uuid = list((max(id, -1) + 1).to_bytes(16))
        objects.append({"object_id": {"uuid": uuid}, **_autoware_object(boxes, k, motion)})
    return {"header": header, "objects": objects}


def _autoware_object(boxes: WireBoxes, k: int, more_kinematics: Message) -> Message:
    label = _number(_AUTOWARE_LABELS, boxes.label[k])
    return {
        "existence_probability": float(boxes.score[k]),
        "classification": [{"label": label, "probability": 1.0}],
        "kinematics": {
            "pose_with_covariance": {"pose": pose_message(boxes, k), "covariance": [0.0] * 36},
            "orientation_availability": _FULL_ORIENTATION,
            "twist_with_covariance": {"twist": twist_message(boxes, k), "covariance": [0.0] * 36},
            **more_kinematics,
        },
        "shape": {
            "type": _BOX,
            "footprint": {"points": []},
            "dimensions": vector_message(boxes.size[k]),
        },
    }


def object_array_message(header: Message, boxes: WireBoxes) -> Message:
    """Build an ObjectArray. A shape's `polygon` is left out, since only newer releases have it."""
    numbers = [_number(_DERIVED_LABELS, label) for label in boxes.label]
    objects = [
        {
            "header": header,
            "id": max(int(boxes.id[k]), 0) % 2**32,
            "detection_level": _TRACKED,
            "object_classified": number > 0,
            "pose": pose_message(boxes, k),
            "twist": twist_message(boxes, k),
            "accel": _no_acceleration(),
            "polygon": {"points": []},
            "shape": {"type": _SOLID_BOX, "dimensions": boxes.size[k].tolist()},
            "classification": number,
            "classification_certainty": 255 * (number > 0),
            "classification_age": 0,
        }
        for k, number in enumerate(numbers)
    ]
    return {"header": header, "objects": objects}


def _no_acceleration() -> Message:
    return {"linear": vector_message((0, 0, 0)), "angular": vector_message((0, 0, 0))}
