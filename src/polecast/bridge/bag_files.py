"""Finds a bag, and tells its format by its content, since users name bags freely."""

from pathlib import Path
from typing import Literal

from polecast.captures.lvx import is_lvx
from polecast.captures.pcap import is_capture
from polecast.core.errors import PolecastError

BagFormat = Literal["ros1", "ros2-folder", "sqlite", "mcap"]
METADATA_NAME = "metadata.yaml"
METADATA_KEY = "rosbag2_bagfile_information"
_FORMATS: dict[bytes, BagFormat] = {
    b"#ROSBAG V2.0": "ros1",
    b"\x89MCAP0\r\n": "mcap",
    b"SQLite format 3\0": "sqlite",
}
_ARCHIVES = {
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x1f\x8b": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zXZ": "xz",
    b"PK\x03\x04": "zip",
    b"7z\xbc\xaf": "7z",
}
_TAR_MAGIC = b"ustar"
_TAR_MAGIC_AT = 257
_GIT_LFS_MAGIC = b"version https://git-lfs"
_USUAL_ENDINGS = (".bag", ".bag.active", ".mcap", ".db3")
_HEAD_BYTES = 4096


def find_bag(path: Path) -> Path:
    """Return the bag's own file or folder, given that, its metadata file or a folder above it."""
    if not path.exists():
        raise PolecastError(f"{path}: no such file. Check the path.")
    if path.name == METADATA_NAME and not bag_format(path):
        path = path.parent
    if path.is_dir() and not bag_format(path):
        path = _only_bag(path)
    if not bag_format(path):
        raise PolecastError(f"{path}: {_why_no_bag(path)}")
    return path


def bag_format(path: Path) -> BagFormat | None:
    """Return the format of a file or folder, or None if it is no bag."""
    if path.is_dir():
        return "ros2-folder" if METADATA_KEY.encode() in _head(path / METADATA_NAME) else None
    head = _head(path)
    return next((name for magic, name in _FORMATS.items() if head.startswith(magic)), None)


def path_for_rosbags(path: Path) -> Path:
    """Return the path with a `suffix` that fits its content, which is what rosbags goes by."""
    suffixes = {"ros1": ".bag", "mcap": ".mcap", "sqlite": ".db3"}

    class _PathWithSuffix(type(Path())):  # type: ignore[misc]
        suffix = suffixes.get(bag_format(path) or "", "")

        def __format__(self, _: str) -> str:
            # rosbags formats the path into an SQLite URI, where these characters have meanings.
            return str(self).replace("%", "%25").replace("?", "%3F").replace("#", "%23")

    return _PathWithSuffix(path)


def _head(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _only_bag(folder: Path) -> Path:
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("._"))
    bags = [entry for entry in entries if entry.name.lower().endswith(_USUAL_ENDINGS)]
    bags = bags or [entry for entry in entries if bag_format(entry)]
    if len(bags) == 1:
        return find_bag(bags[0])
    found = f"several bags, such as {bags[0].name}. Name one" if bags else "no bag. Check the path"
    raise PolecastError(f"{folder} has no {METADATA_NAME} of a ROS 2 bag, and holds {found}.")


def _why_no_bag(path: Path) -> str:
    """Return what a file is instead of a bag, and what to do about it."""
    head = _head(path)
    if is_capture(path):
        return "is a packet capture, not a bag. Use `polecast import`."
    if is_lvx(path):
        return "is a recording of Livox Viewer, not a bag. Use `polecast import`."
    archive = next((name for magic, name in _ARCHIVES.items() if head.startswith(magic)), None)
    if archive or head.startswith(_TAR_MAGIC, _TAR_MAGIC_AT):
        return f"is a {archive or 'tar'} archive, not a bag. Unpack it first."
    if head.startswith(_GIT_LFS_MAGIC):
        return "is a Git LFS pointer to a bag. Get the bag with `git lfs pull`."
    cause = "it begins like none of them" if head else "it is empty"
    return f"not a readable ROS 1 bag, ROS 2 bag or MCAP file ({cause}). Check the path."
