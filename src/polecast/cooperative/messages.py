"""Builds and reads the ROS messages that agents exchange."""

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.bridge.messages import definitions
from polecast.bridge.messages.clouds import CLOUD_TYPE
from polecast.bridge.messages.common import Message, read_bytes, read_vector, vector_message
from polecast.bridge.messages.scene import MARKERS_TYPE
from polecast.core.classes import class_of
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import rpy_from_rotation

POSE_TYPE = "geometry_msgs/PoseStamped"
FEATURES_TYPE = "polecast_msgs/Features"
ECHO_TYPE = "std_msgs/Header"
FUSIONS = ("none", "late", "early", "max", "attention", "transformer")
_MOST_BOXES = 2000


def shared_type(fusion: str) -> str:
    """Return the type of the message that a fusion strategy sends."""
    return {"late": MARKERS_TYPE, "early": CLOUD_TYPE}.get(fusion, FEATURES_TYPE)


def size_bytes(message: Message, fusion: str) -> int:
    """Return the size of the message in ROS 1's serialization."""
    return len(definitions.serialize(message, shared_type(fusion), 1))


def pose_message(header: Message, world_from_sensor: np.ndarray) -> Message:
    quaternion = Rotation.from_matrix(world_from_sensor[:3, :3]).as_quat()
    return {
        "header": header,
        "pose": {
            "position": vector_message(world_from_sensor[:3, 3]),
            "orientation": vector_message(quaternion),
        },
    }


def read_pose(message: Message) -> np.ndarray:
    """Return the (4, 4) pose of a PoseStamped message."""
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_quat(
        read_vector(message["pose"]["orientation"], "xyzw")
    ).as_matrix()
    pose[:3, 3] = read_vector(message["pose"]["position"])
    if not (np.abs(pose) < 1e8).all():
        raise ValueError("its pose is not finite")
    return pose


def read_markers(message: Message) -> Boxes:
    """Read boxes from cube markers. The namespace is the class, and the opacity is the score."""
    cubes = [marker for marker in message["markers"][:_MOST_BOXES] if marker["action"] == 0]
    rows = [
        [
            *read_vector(m["pose"]["position"]),
            *read_vector(m["scale"]),
            *read_vector(m["pose"]["orientation"], "xyzw"),
            m["color"]["a"],
        ]
        for m in cubes
    ]
    table = np.array(rows, dtype=float).reshape(-1, 11)
    centre_m, size_m, quaternion, score = np.split(table, [3, 6, 10], axis=1)
    if not ((np.abs(table) < 1e4).all() and (size_m > 0).all()):
        raise ValueError("a box is not finite, or has no size")
    rpy = rpy_from_rotation(Rotation.from_quat(quaternion).as_matrix()) if cubes else 0.0
    return Boxes.create(
        [class_of(m["ns"]) for m in cubes],
        centre_m,
        size_m,
        rpy,
        score=score.ravel().clip(0, 1),
    )


def features_message(header: Message, code: np.ndarray) -> Message:
    """Build a message from (channels, rows, columns) 8-bit compressed features."""
    sizes = zip(
        ("channels", "rows", "columns"),
        code.shape,
        np.cumprod(code.shape[::-1])[::-1].tolist(),
        strict=True,
    )
    dimensions = [{"label": label, "size": size, "stride": stride} for label, size, stride in sizes]
    return {
        "header": header,
        "bev": {"layout": {"dim": dimensions, "data_offset": 0}, "data": code.tobytes()},
    }


def read_features(message: Message, shape: tuple[int, ...]) -> np.ndarray:
    """Return the compressed features of a message, which must have the given shape."""
    given = tuple(dimension["size"] for dimension in message["bev"]["layout"]["dim"])
    data = np.frombuffer(read_bytes(message["bev"]["data"]), np.uint8)
    if given != shape or data.size != np.prod(shape):
        raise ValueError(
            f"it has {data.size:,} bytes of shape {given}, where this model and compression need "
            f"{shape}"
        )
    return data.reshape(shape)
