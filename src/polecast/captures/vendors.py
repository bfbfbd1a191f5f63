"""Tells a LiDAR's vendor from a packet or a ROS type, and says how to convert the unread ones."""

from polecast.captures.hesai_layouts import is_hesai
from polecast.captures.ouster_layouts import is_ouster

_CONVERTERS = {
    "Hesai": ("HesaiLidar_ROS_2.0 or Nebula", "PandarView"),
    "RoboSense": ("rslidar_sdk", "RSView"),
    "Livox": ("livox_ros_driver2 and `xfer_format: 0`", "Livox Viewer"),
}
_PACKAGE_WORDS = {
    "Hesai": ("pandar", "hesai"),
    "RoboSense": ("rslidar", "robosense"),
    "Livox": ("livox",),
}
_LIVOX_1_SIZES = (918, 978, 1318, 1338, 1362, 786)
LARGEST_STATUS_BYTES = 512  # position and IMU packets are this small


def packet_vendor(payload: bytes) -> str | None:
    """Return the vendor whose LiDARs send points in such a UDP payload, if it is known."""
    size = len(payload)
    if is_ouster(payload):
        return "Ouster"
    if size <= LARGEST_STATUS_BYTES:
        return None
    if size == 1206 and payload[0] == 0xFF and payload[1] in (0xEE, 0xDD, 0xCC, 0xBB):
        return "Velodyne"
    if is_hesai(payload):
        return "Hesai"
    if payload.startswith((b"\x55\xaa\x05", b"\x55\xaa\x5a\xa5")):
        return "RoboSense"
    if (payload[0] == 5 and size in _LIVOX_1_SIZES) or (
        payload[0] == 0 and int.from_bytes(payload[1:3], "little") == size
    ):
        return "Livox"
    return None


def type_vendor(type_name: str) -> str | None:
    """Return the vendor of a ROS message type whose packets polecast does not decode."""
    name = type_name.lower()
    return next((v for v, words in _PACKAGE_WORDS.items() if any(w in name for w in words)), None)


def conversion_advice(vendor: str) -> str:
    """Return sentences that say how to turn this vendor's packets into point clouds."""
    driver, viewer = _CONVERTERS[vendor]
    advice = (
        f"polecast does not decode these {vendor} packets. Play them through the ROS driver "
        f"({driver}), and record its PointCloud2 topic. Or save the frames from {viewer} as CSV, "
        "PCD or LAS, and import that folder."
    )
    if vendor == "Livox":
        advice += " An LVX or LVX2 file from Livox Viewer can be imported as it is."
    return advice
