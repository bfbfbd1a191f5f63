"""Reads and builds the transforms and markers that RViz and Foxglove need to show a frame."""

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.bridge.messages.common import Message, read_header, read_vector, vector_message
from polecast.core.classes import CLASS_COLOURS
from polecast.core.geometry.boxes import Boxes

TF_TYPE = "tf2_msgs/TFMessage"
MARKERS_TYPE = "visualization_msgs/MarkerArray"
CLOCK_TYPE = "rosgraph_msgs/Clock"
WORLD_FRAME, MAP_FRAME = "world", "map"
_CUBE, _ADD, _DELETE_ALL = 1, 0, 3


def read_transforms(message: Message) -> list[tuple[int, str, str, np.ndarray]]:
    """Return each transform's stamp, parent, child and `parent_from_child`."""
    links = []
    for link in message["transforms"]:
        pose = np.eye(4)
        pose[:3, :3] = Rotation.from_quat(
            read_vector(link["transform"]["rotation"], "xyzw")
        ).as_matrix()
        pose[:3, 3] = read_vector(link["transform"]["translation"])
        if not np.isfinite(pose).all():
            raise ValueError("a transform is not finite")
        links.append((*read_header(link), link["child_frame_id"].lstrip("/"), pose))
    return links


def transform_message(header: Message, child: str, parent_from_child: np.ndarray) -> Message:
    transform = {
        "translation": vector_message(parent_from_child[:3, 3]),
        "rotation": vector_message(Rotation.from_matrix(parent_from_child[:3, :3]).as_quat()),
    }
    return {"transforms": [{"header": header, "child_frame_id": child, "transform": transform}]}


def markers_message(header: Message, boxes: Boxes) -> Message:
    """Build a marker that clears the last frame, then a cube per box with score as opacity."""
    markers: list[Message] = [
        {"header": header, "ns": "", "id": 0, "type": _CUBE, "action": _DELETE_ALL}
    ]
    quaternions = Rotation.from_matrix(boxes.rotations()).as_quat()
    for k, name in enumerate(boxes.class_name.tolist()):
        r, g, b = (channel / 255 for channel in CLASS_COLOURS[name])
        markers.append(
            {
                "header": header,
                "ns": name,
                "id": k,
                "type": _CUBE,
                "action": _ADD,
                "pose": {
                    "position": vector_message(boxes.centre_m[k]),
                    "orientation": vector_message(quaternions[k]),
                },
                "scale": vector_message(boxes.size_m[k]),
                "color": {
                    "r": r,
                    "g": g,
                    "b": b,
                    "a": float(np.nan_to_num(boxes.score[k], nan=0.35)),
                },
            }
        )
    return {"markers": markers}
