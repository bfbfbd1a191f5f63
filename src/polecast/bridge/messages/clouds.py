"""Reads and builds sensor_msgs/PointCloud2 messages."""

from typing import Any

import numpy as np

from polecast.bridge.messages.common import Message, read_bytes, read_header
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
# Autoware's PointXYZIRCAEDT, whose filters check every name and offset.
_AUTOWARE_POINT = np.dtype(
    [
        *((axis, "<f4") for axis in "xyz"),
        ("intensity", "u1"),
        ("return_type", "u1"),
        ("channel", "<u2"),
        *((name, "<f4") for name in ("azimuth", "elevation", "distance")),
        ("time_stamp", "<u4"),
    ]
)
_STRONGEST_RETURN = 1
_XYZI = [(name, "<f4") for name in ("x", "y", "z", "intensity")]
# Isaac Sim sends these long numbers as several 32-bit words, the lowest first.
_WORD_COUNTS = {"timestamp": 2, "object_id": 4}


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
        if field["datatype"] not in _DATATYPES:
            continue
        name, kind = field["name"].lower(), _DATATYPES[field["datatype"]]
        if (count := field.get("count", 1)) in (0, 1):
            fields.setdefault(name, (order + kind, int(field["offset"])))
        elif kind == "u4" and count == _WORD_COUNTS.get(name):
            for k in range(count):  # named as the words of a PCD file's field are
                fields[f"{name}__{k:04d}"] = (order + kind, int(field["offset"]) + 4 * k)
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


def cloud_message(header: Message, points: np.ndarray, *, as_lgsvl: bool = False) -> Message:
    """Build a message with every field, or in LGSVL's layout of x, y, z and 8-bit intensity."""
    if as_lgsvl:
        points = _packed(points, _LGSVL_POINT)
    points = np.ascontiguousarray(points)
    return {
        "header": header,
        "height": 1,
        "width": len(points),
        "fields": [
            {
                "name": name,
                "offset": offset,
                "datatype": _CODES[kind.base.str[1:]],
                "count": kind.itemsize // kind.base.itemsize,
            }
            for name, (kind, offset, *_) in (points.dtype.fields or {}).items()
        ],
        "is_bigendian": False,
        "point_step": points.itemsize,
        "row_step": points.nbytes,
        "data": points.view(np.uint8).tobytes(),
        "is_dense": True,
    }


def awsim_cloud_message(header: Message, points: np.ndarray) -> Message:
    """Build a message in the 32-byte layout of AWSIM and Autoware."""
    packed, names = _packed(points, _AUTOWARE_POINT), points.dtype.names or ()
    level_m = np.hypot(points["x"], points["y"])
    packed["return_type"] = _STRONGEST_RETURN
    packed["azimuth"] = np.arctan2(points["y"], points["x"])
    packed["elevation"] = np.arctan2(points["z"], level_m)
    packed["distance"] = np.hypot(level_m, points["z"])
    if "ring" in names:
        packed["channel"] = points["ring"]
    if "time" in names:
        packed["time_stamp"] = _times_ns(points).clip(0, 2**32 - 1)
    return cloud_message(header, packed)


def carla_cloud_message(header: Message, points: np.ndarray) -> Message:
    """Build a message in the layout of CARLA's ray-cast LiDAR."""
    return cloud_message(header, _packed(points, np.dtype(_XYZI)))


def isaac_cloud_message(header: Message, points: np.ndarray) -> Message:
    """Build a message in Isaac Sim's layout, with the optional fields that the points can fill."""
    optional: dict[str, Any] = {
        "time": ("timestamp", "<u4", 2),
        "ring": ("channel_id", "<u4"),
        "instance": ("object_id", "<u4", 4),
    }
    have = [name for name in optional if name in (points.dtype.names or ())]
    packed = _packed(points, np.dtype([*_XYZI, *(optional[name] for name in have)]))
    if "time" in have:
        times_ns = (read_header({"header": header})[0] + _times_ns(points)).clip(0)
        packed["timestamp"] = times_ns.astype("<u8").view("<u4").reshape(-1, 2)
    if "ring" in have:
        packed["channel_id"] = points["ring"]
    if "instance" in have:
        packed["object_id"][:, 0] = points["instance"]
    return cloud_message(header, packed)


def _packed(points: np.ndarray, layout: np.dtype) -> np.ndarray:
    """Return records in a sender's layout, with their position and intensity filled in."""
    packed = np.zeros(len(points), layout)
    for axis in "xyz":
        packed[axis] = points[axis]
    is_byte, intensity = layout["intensity"].itemsize == 1, points["intensity"]
    packed["intensity"] = np.clip(intensity * 255 + 1e-3, 0, 255) if is_byte else intensity
    return packed


def _times_ns(points: np.ndarray) -> np.ndarray:
    return np.round(np.nan_to_num(points["time"]).astype(float) * 1e9).astype(np.int64)
