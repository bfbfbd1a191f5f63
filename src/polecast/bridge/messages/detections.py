"""Reads Detection3DArray messages of lgsvl_msgs and vision_msgs, and builds the former."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polecast.bridge.messages.common import Message, read_vector, vector_message
from polecast.core.classes import track_id

LGSVL_BOXES_TYPE = "lgsvl_msgs/Detection3DArray"
VISION_BOXES_TYPE = "vision_msgs/Detection3DArray"
MAX_BOXES = 10_000
_FARTHEST_M = 1e8
# The columns of the table that `read_detections` fills, with one row for each detection.
_SCORE, _POSITION, _QUATERNION, _SIZE = 0, slice(1, 4), slice(4, 8), slice(8, 11)
_LINEAR, _ANGULAR = slice(11, 14), slice(14, 17)
_POSE_AND_SIZE, _QUATERNION_W, _COLUMNS = slice(1, 11), 7, 17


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


def read_detections(message: Message) -> WireBoxes:
    """Read either message type. Detections without a finite pose or a size are skipped."""
    detections = message["detections"]
    if not isinstance(detections, list) or len(detections) > MAX_BOXES:
        raise ValueError(f"detections must be a list of at most {MAX_BOXES:,}")
    ids, labels, rows = [], [], []
    for detection in detections:
        box = detection["bbox"]
        id, label, score = _identify(detection)
        pose = box["center"] if "center" in box else box["position"]
        twist = detection.get("velocity") or {}
        row = [score, *read_vector(pose["position"]), *read_vector(pose["orientation"], "xyzw")]
        row += read_vector(box["size"])
        for part in ("linear", "angular"):
            row += read_vector(twist[part]) if part in twist else [None] * 3
        ids.append(id)
        labels.append(label)
        rows.append(row)
    values = np.array(rows, dtype=float).reshape(-1, _COLUMNS)  # rosbridge sends NaN as null
    usable = (np.abs(values[:, _POSE_AND_SIZE]) < _FARTHEST_M).all(axis=1) & (
        values[:, _SIZE] > 0
    ).all(axis=1)
    values = values[usable]
    values[~(np.abs(values) < _FARTHEST_M)] = np.nan
    values[np.abs(values[:, _QUATERNION]).sum(axis=1) < 1e-9, _QUATERNION_W] = (
        1  # an orientation left unset
    )
    return WireBoxes(
        _distinct(np.array(ids, dtype=np.int64)[usable]),
        [label for label, keep in zip(labels, usable, strict=True) if keep],
        values[:, _SCORE],
        values[:, _POSITION],
        values[:, _QUATERNION],
        values[:, _SIZE],
        values[:, _LINEAR],
        values[:, _ANGULAR],
        is_centred=any("center" in detection["bbox"] for detection in detections),
        skipped=int((~usable).sum()),
    )


def _identify(detection: Message) -> tuple[int, str, Any]:
    """Return the track id, label and score, whose fields vary between vision_msgs versions."""
    label, score = detection.get("label"), detection.get("score", 1)
    track = detection.get("id", detection.get("tracking_id"))
    if results := [result.get("hypothesis", result) for result in detection.get("results") or ()]:
        best = max(results, key=lambda result: result.get("score") or 0)
        label, score = best.get("class_id", best.get("id")), best.get("score", 1)
        track = best.get("object_id") if track is None else track
    return track_id(track), "" if label is None else str(label)[:100], score


def _distinct(ids: np.ndarray) -> np.ndarray:
    """Replace each id that several boxes share by -1, which means untracked."""
    _, which, counts = np.unique(ids, return_inverse=True, return_counts=True)
    return np.where(counts[which] > 1, -1, ids)


def lgsvl_detections_message(header: Message, boxes: WireBoxes) -> Message:
    detections = [
        {
            "id": max(int(boxes.id[k]), 0) % 2**32,
            "label": label,
            "score": float(boxes.score[k]),
            "bbox": {"position": _pose(boxes, k), "size": vector_message(boxes.size[k])},
            "velocity": {
                "linear": vector_message(boxes.linear[k]),
                "angular": vector_message(boxes.angular[k]),
            },
        }
        for k, label in enumerate(boxes.label)
    ]
    return {"header": header, "detections": detections}


def _pose(boxes: WireBoxes, k: int) -> Message:
    return {
        "position": vector_message(boxes.position[k]),
        "orientation": vector_message(boxes.quaternion[k]),
    }
