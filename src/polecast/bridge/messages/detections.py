"""Reads and builds the Detection3DArray messages of lgsvl_msgs and vision_msgs."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from polecast.bridge.messages.common import Message, vector_message
from polecast.core.classes import CLASSES, class_of, track_id

LGSVL_BOXES_TYPE = "lgsvl_msgs/Detection3DArray"
VISION_BOXES_TYPE = "vision_msgs/Detection3DArray"
MAX_BOXES = 10_000
_FARTHEST_M = 1e8
# The columns of the table that `wire_boxes` fills, with one row for each detection.
_SCORE, _POSITION, _QUATERNION, _SIZE = 0, slice(1, 4), slice(4, 8), slice(8, 11)
_LINEAR, _ANGULAR = slice(11, 14), slice(14, 17)
_POSE_AND_SIZE, _QUATERNION_W, _COLUMNS = slice(1, 11), 7, 17
_UNKNOWN = (np.nan,) * 3
_xyz, _xyzw = itemgetter(*"xyz"), itemgetter(*"xyzw")


@dataclass(frozen=True, eq=False)
class WireBoxes:
    """N detections as they were sent. A profile says what the numbers mean."""

    id: np.ndarray  # (N,) -1 if untracked
    label: list[str]
    score: np.ndarray  # (N,)
    position: np.ndarray  # (N, 3)
    quaternion: np.ndarray  # (N, 4) x, y, z, w
    size: np.ndarray  # (N, 3)
    linear: np.ndarray  # (N, 3)
    angular: np.ndarray  # (N, 3)
    is_centred: bool = False
    skipped: int = 0  # detections without a finite pose or a size


class WireObject(NamedTuple):
    """The parts of one detection, which each message type keeps in other fields."""

    id: int
    label: str
    score: Any
    pose: Message
    size: Sequence[Any]
    twist: Message  # empty if none was sent


def listed_boxes(message: Message, field: str) -> list[Message]:
    """Return a message's list of boxes, unless it is no list or too long."""
    if not isinstance(message[field], list) or len(message[field]) > MAX_BOXES:
        raise ValueError(f"{field} must be a list of at most {MAX_BOXES:,}")
    return message[field]


def read_detections(message: Message) -> WireBoxes:
    """Read either message type."""
    detections, objects = listed_boxes(message, "detections"), []
    for detection in detections:
        box, twist = detection["bbox"], detection.get("velocity") or {}
        pose = box["center"] if "center" in box else box["position"]
        objects.append(WireObject(*_identify(detection), pose, _xyz(box["size"]), twist))
    return wire_boxes(objects, is_centred=any("center" in one["bbox"] for one in detections))


def wire_boxes(objects: Sequence[WireObject], *, is_centred: bool = False) -> WireBoxes:
    """Gather detections into arrays. Those without a finite pose or a size are skipped."""
    numbers: list[Any] = []
    for _, _, score, pose, size, twist in objects:
        numbers += (
            score,
            *_xyz(pose["position"]),
            *_xyzw(pose["orientation"]),
            *size,
            *(_xyz(twist["linear"]) if "linear" in twist else _UNKNOWN),
            *(_xyz(twist["angular"]) if "angular" in twist else _UNKNOWN),
        )
    # rosbridge sends NaN as null.
    values = np.array(numbers, dtype=float).reshape(len(objects), _COLUMNS)
    usable = (np.abs(values[:, _POSE_AND_SIZE]) < _FARTHEST_M).all(axis=1) & (
        values[:, _SIZE] > 0
    ).all(axis=1)
    values = values[usable]
    values[~(np.abs(values) < _FARTHEST_M)] = np.nan
    values[np.abs(values[:, _QUATERNION]).sum(axis=1) < 1e-9, _QUATERNION_W] = (
        1  # an orientation left unset
    )
    return WireBoxes(
        _distinct(np.array([one.id for one in objects], dtype=np.int64)[usable]),
        [one.label for one, keep in zip(objects, usable.tolist(), strict=True) if keep],
        values[:, _SCORE],
        values[:, _POSITION],
        values[:, _QUATERNION],
        values[:, _SIZE],
        values[:, _LINEAR],
        values[:, _ANGULAR],
        is_centred=is_centred,
        skipped=int((~usable).sum()),
    )


def _identify(detection: Message) -> tuple[int, str, Any]:
    """Return the track id, label and score, whose fields vary between vision_msgs versions."""
    label, score = detection.get("label"), detection.get("score", 1)
    track = detection.get("id", detection.get("tracking_id"))
    if results := detection.get("results"):
        hypotheses = (result.get("hypothesis", result) for result in results)
        best = max(hypotheses, key=lambda result: result.get("score") or 0)
        label, score = best.get("class_id", best.get("id")), best.get("score", 1)
        track = best.get("object_id") if track is None else track
    return track_id(track), "" if label is None else str(label)[:100], score


def _distinct(ids: np.ndarray) -> np.ndarray:
    """Replace each id that several boxes share by -1, which means untracked."""
    if len(set(ids.tolist())) == len(ids):
        return ids
    _, which, counts = np.unique(ids, return_inverse=True, return_counts=True)
    return np.where(counts[which] > 1, -1, ids)


def lgsvl_detections_message(header: Message, boxes: WireBoxes) -> Message:
    detections = [
        {
            "id": max(int(boxes.id[k]), 0) % 2**32,
            "label": label,
            "score": float(boxes.score[k]),
            "bbox": {"position": pose_message(boxes, k), "size": vector_message(boxes.size[k])},
            "velocity": twist_message(boxes, k),
        }
        for k, label in enumerate(boxes.label)
    ]
    return {"header": header, "detections": detections}


def vision_detections_message(header: Message, boxes: WireBoxes, ros: int) -> Message:
    """Build a vision_msgs/Detection3DArray with ids, classes and scores.

    ROS 1's message has no field for an id, and takes a class as its index in `CLASSES`.
    """
    detections = []
    for k, label in enumerate(boxes.label):
        pose, score = pose_message(boxes, k), float(boxes.score[k])
        result: Message = {"pose": {"pose": pose, "covariance": [0.0] * 36}}
        box = {"center": pose, "size": vector_message(boxes.size[k])}
        detection: Message = {"header": header, "results": [result], "bbox": box}
        if ros == 1:
            number = int(label) if label.isdecimal() else CLASSES.index(class_of(label))
            result |= {"id": number, "score": score}
        else:
            result["hypothesis"] = {"class_id": label, "score": score}
            detection["id"] = str(boxes.id[k]) if boxes.id[k] >= 0 else ""
        detections.append(detection)
    return {"header": header, "detections": detections}


def twist_message(boxes: WireBoxes, k: int) -> Message:
    """Build the twist of box `k`."""
    return {"linear": vector_message(boxes.linear[k]), "angular": vector_message(boxes.angular[k])}


def pose_message(boxes: WireBoxes, k: int) -> Message:
    """Build the pose of box `k`."""
    return {
        "position": vector_message(boxes.position[k]),
        "orientation": vector_message(boxes.quaternion[k]),
    }
