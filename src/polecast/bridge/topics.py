"""Converts between topic names and the names of units and sensors."""

import re
import zlib

from polecast.core.names import is_folder_name, normalise_name, safe_folder_name

_CLOUD_WORDS = ("points", "pointsraw", "points2", "pointcloud", "pointcloud2", "cloud", "scan")
_IMAGE_WORDS = ("compressed", "image", "imageraw", "imagecolor", "imagerect", "imagerectcolor")


def namespace(unit: str, sensor: str) -> str:
    return f"/{_ros_name(unit)}/{_ros_name(sensor)}"


def _ros_name(name: str) -> str:
    """ROS allows ASCII words only. A checksum keeps names apart that would become alike."""
    if re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", name):
        return name
    words = re.findall(r"[A-Za-z][A-Za-z0-9]*", name) or ["unit"]
    return "_".join([*words, f"{zlib.crc32(name.encode()) % 0x10000:04x}"])


def folder_for(topic: str, frame_id: str, default: str = "lidar") -> tuple[str, str]:
    """Return a unit name and a sensor name for a topic. Both are always safe folder names."""
    unit, _, sensor = frame_id.partition("/")
    if (
        is_folder_name(unit)
        and is_folder_name(sensor)
        and topic.startswith(namespace(unit, sensor) + "/")
    ):
        return unit, sensor
    parts = [name for part in topic.split("/") if (name := safe_folder_name(part))]
    while parts and normalise_name(parts[-1]) in (
        _CLOUD_WORDS if default == "lidar" else _IMAGE_WORDS
    ):
        parts.pop()
    if not parts:
        return safe_folder_name(frame_id) or "pole", default
    return parts[0], safe_folder_name("_".join(parts[1:])) or default
