"""Reads and builds sensor_msgs/PointCloud2 messages."""

import numpy as np

from polecast.bridge.messages.common import Message, read_bytes
from polecast.core.frame import MAX_POINTS

CLOUD_TYPE = "sensor_msgs/PointCloud2"
_DATATYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}
_CODES = {kind: code for code, kind in _DATATYPES.items()}
_LGSVL_POINT = np.dtype(
    {
        "names": ["x", "y", "z", "intensity", "timestamp"],
        "formats": ["<f4", "<f4", "<f4", "u1", "<f8"],
        "offsets": [0, 4, 8, 16, 24],
        "itemsize": 32,
    }
)


def read_cloud(message: Message) -> np.ndarray:
    """Return (P,) records with the sender's fields, in any order, padding and byte order."""
    order = ">" if message.get("is_bigendian") else "<"
    height, width, step = (int(message[key]) for key in ("height", "width", "point_step"))
    if not (height >= 0 and width >= 0 and height * width <= MAX_POINTS):
        raise ValueError(f"it claims {height} x {width} points, where {MAX_POINTS:,} is the limit")
    if not height * width:
        return np.empty(0, [(axis, "f4") for axis in "xyz"])
    fields: dict[str, tuple[str, int]] = {}
    for field in message["fields"]:
        if field["datatype"] in _DATATYPES and field.get("count", 1) in (0, 1):
            layout = (order + _DATATYPES[field["datatype"]], int(field["offset"]))
            fields.setdefault(field["name"].lower(), layout)
    if not {"x", "y", "z"} <= fields.keys():
        raise ValueError("its fields lack x, y or z")
    formats, offsets = (list(column) for column in zip(*fields.values(), strict=True))
    point = np.dtype(
        {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": step}
    )
    data = read_bytes(message["data"])
    row_step = max(int(message.get("row_step") or 0), width * step)
    if len(data) < (needed := (height - 1) * row_step + width * step):
        raise ValueError(f"its data has {len(data):,} bytes, where its points need {needed:,}")
    return np.ndarray((height, width), point, data, strides=(row_step, step)).reshape(-1)


def cloud_message(header: Message, points: np.ndarray, *, as_lgsvl: bool) -> Message:
    """Build a message with every field, or in LGSVL's layout of x, y, z and 8-bit intensity."""
    if as_lgsvl:
        packed = np.zeros(len(points), _LGSVL_POINT)
        for axis in "xyz":
            packed[axis] = points[axis]
        packed["intensity"] = np.clip(points["intensity"] * 255 + 1e-3, 0, 255)
        points = packed
    points = np.ascontiguousarray(points)
    return {
        "header": header,
        "height": 1,
        "width": len(points),
        "fields": [
            {"name": name, "offset": offset, "datatype": _CODES[kind.str[1:]], "count": 1}
            for name, (kind, offset, *_) in (points.dtype.fields or {}).items()
        ],
        "is_bigendian": False,
        "point_step": points.itemsize,
        "row_step": points.nbytes,
        "data": points.view(np.uint8).tobytes(),
        "is_dense": True,
    }
