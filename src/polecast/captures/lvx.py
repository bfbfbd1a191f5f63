"""Reads the devices and the packages of Livox's LVX and LVX2 files.

A file has a header, a list of devices, and frames of usually 50 ms. A frame holds the packages that
arrived in that time from all devices. The layouts are those of Livox's SDKs and ROS driver.
"""

import calendar
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from polecast.captures.livox_points import FLOAT_POINTS, LVX2_FORMATS, LVX_FORMATS, PointFormat
from polecast.captures.unread import Unread
from polecast.core.errors import PolecastError
from polecast.core.geometry.pose import make_pose
from polecast.core.running.progress import Progress

LVX_SUFFIXES = (".lvx", ".lvx2")
_SIGNATURE = b"livox_tech"
_PUBLIC_HEADER = struct.Struct("<16s2B2x4x")
_USUAL_FRAME_MS = 50
_LARGEST_FRAME_BYTES = 2**27
_LVX_IMU_TYPE = 6
_LVX_IMU_BYTES = 24
_LVX2_IMU_TYPE = 0
# The kinds of timestamp that are no plain count of nanoseconds. Only LVX has them.
_UTC_STAMP = 3
_PPS_STAMP = 4
_PRODUCTS = {
    1: "Mid-40",
    2: "Tele-15",
    3: "Horizon",
    6: "Mid-70",
    7: "Avia",
    9: "Mid-360",
    10: "HAP",
    15: "HAP",
}


@dataclass(frozen=True)
class _Version:
    private_header: struct.Struct
    device: struct.Struct  # serial number, id, product, whether extrinsics apply, and extrinsics
    frame_header: struct.Struct  # this frame's offset, the next one's, and this frame's number
    package_header: struct.Struct  # device id, kind of timestamp, data type and timestamp


_LVX_PACKAGE = struct.Struct("<B8x2B8s")
_LVX_1_0 = _Version(
    struct.Struct("<B"), struct.Struct("<16s16x2B6f"), struct.Struct("<3Q8x"), _LVX_PACKAGE
)
_LVX_1_1 = _Version(
    struct.Struct("<IB"), struct.Struct("<16s16x3B6f"), struct.Struct("<3Q"), _LVX_PACKAGE
)
# Its package header has the device id, kind of timestamp, timestamp, data type and length.
_LVX_2 = _Version(
    struct.Struct("<IB"),
    struct.Struct("<16s16xIx2B6f"),
    struct.Struct("<3Q"),
    struct.Struct("<xIxBQ2xBI5x"),
)
_VERSIONS = {(1, 0): _LVX_1_0, (1, 1): _LVX_1_1, (2, 0): _LVX_2}


@dataclass(frozen=True, eq=False)
class Device:
    """A LiDAR as the file lists it."""

    serial_number: str
    product: str
    world_from_sensor: np.ndarray | None  # (4, 4), if its extrinsics are enabled


class Package(NamedTuple):
    """The points of one of a device's UDP packets."""

    device_id: int
    clock_ns: int  # on the device's clock
    is_synchronized: bool
    restarts_each_second: bool  # whether the clock counts from the last pulse per second
    point_format: PointFormat | None  # None for an IMU's sample
    data: bytes


def is_lvx(path: Path) -> bool:
    """Return whether the path is a file with the suffix or the first bytes of LVX or LVX2."""
    if not path.is_file():
        return False
    if path.suffix.lower() in LVX_SUFFIXES:
        return True
    try:
        with path.open("rb") as file:
            return file.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False


class LvxFile:
    """An LVX or LVX2 file, whose header has been read."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.devices: dict[int, Device] = {}  # by id
        try:
            with path.open("rb") as file:
                self._read_header(file)
                self._frames_at = file.tell()
        except (OSError, ValueError) as error:
            raise self._unreadable(str(error)) from None

    def frames(self, unread: Unread, progress: Progress) -> Iterator[tuple[int, list[Package]]]:
        """Yield each frame's start, in nanoseconds after the first one's, and its packages.

        A damaged package costs the rest of its frame, and a damaged frame header the rest of the
        file. Both are reported in `unread`.
        """
        total_bytes = self._path.stat().st_size
        read_bytes = self._frames_at
        count = 0
        count_before_damage = 0
        reason = ""
        first_number: int | None = None
        with self._path.open("rb") as file:
            file.seek(self._frames_at)
            while file.tell() < total_bytes:
                try:
                    number, size = self._frame_header(file)
                    body = file.read(size)
                except (OSError, ValueError) as error:
                    reason = reason or str(error)
                    break
                packages, used_bytes, problem = self._packages(body)
                read_bytes += self._version.frame_header.size + used_bytes
                count += len(packages)
                if not reason:
                    count_before_damage = count
                    reason = "it is cut off" if len(body) < size else problem
                if first_number is None:
                    first_number = number
                yield (number - first_number) * self.frame_ns, packages
                progress("Kilobytes", file.tell() // 1000, total_bytes // 1000)
        if reason and not count:
            raise self._unreadable(reason)
        if reason:
            unread_bytes = total_bytes - read_bytes
            unread.report(self._path, count_before_damage, unread_bytes, total_bytes, reason)

    def _unreadable(self, reason: str) -> PolecastError:
        return PolecastError(
            f"{self._path}: not a readable LVX or LVX2 file ({reason}). Copy it again, or save its "
            "frames from Livox Viewer as CSV or LAS and import that folder."
        )

    def _read_header(self, file: BinaryIO) -> None:
        signature, major, minor = _read(file, _PUBLIC_HEADER)
        if not signature.startswith(_SIGNATURE):
            raise ValueError("it does not start like one")
        if (major, minor) not in _VERSIONS:
            raise ValueError(f"its version is {major}.{minor}, not 1.0, 1.1 or 2.0")
        self._version = _VERSIONS[major, minor]
        *duration_ms, device_count = _read(file, self._version.private_header)
        self.frame_ns: int = (max(duration_ms, default=0) or _USUAL_FRAME_MS) * 10**6
        for _ in range(device_count):
            fields = _read(file, self._version.device)
            serial, device_id, product = fields[:3]
            is_enabled = self._version is _LVX_1_0 or fields[3]
            rpy_deg = fields[-6:-3]
            position_m = fields[-3:]
            if is_enabled and not np.isfinite(fields[-6:]).all():
                raise ValueError(f"the extrinsics of device {device_id} are not numbers")
            self.devices[device_id] = Device(
                serial.partition(b"\0")[0].decode("ascii", "replace"),
                _PRODUCTS.get(product, f"LiDAR of type {product}"),
                make_pose(position_m, np.radians(rpy_deg)) if is_enabled else None,
            )

    def _frame_header(self, file: BinaryIO) -> tuple[int, int]:
        """Return the next frame's number, and the bytes of its packages."""
        offset, next_offset, number = _read(file, self._version.frame_header)
        size = next_offset - offset - self._version.frame_header.size
        if not 0 <= size <= _LARGEST_FRAME_BYTES or number >= 2**32:
            raise ValueError("a frame's header is wrong")
        return number, size

    def _packages(self, body: bytes) -> tuple[list[Package], int, str]:
        """Return a frame's whole packages, their bytes, and what is wrong with the rest."""
        packages: list[Package] = []
        at = 0
        while at < len(body):
            try:
                package = self._package(body, at)
            except struct.error:
                return packages, at, "a package is cut off"
            except ValueError as error:
                return packages, at, str(error)
            packages.append(package)
            at += self._version.package_header.size + len(package.data)
        return packages, at, ""

    def _package(self, body: bytes, at: int) -> Package:
        header = self._version.package_header
        restarts_each_second = False
        if self._version is _LVX_2:
            device_id, stamp_kind, clock_ns, data_type, size = header.unpack_from(body, at)
            is_imu = data_type == _LVX2_IMU_TYPE
            point_format = LVX2_FORMATS.get(data_type)
        else:
            device_id, stamp_kind, data_type, stamp = header.unpack_from(body, at)
            clock_ns = _utc_ns(stamp) if stamp_kind == _UTC_STAMP else _count(stamp)
            restarts_each_second = stamp_kind == _PPS_STAMP
            is_imu = data_type == _LVX_IMU_TYPE
            point_format = FLOAT_POINTS if self._version is _LVX_1_0 else LVX_FORMATS.get(data_type)
            size = point_format.package_bytes if point_format else _LVX_IMU_BYTES
        if point_format is None and not is_imu:
            raise ValueError(f"a package has the unknown data type {data_type}")
        if clock_ns >= 2**62 or (point_format and size % point_format.firing.itemsize):
            raise ValueError("a package's header is wrong")
        data = body[at + header.size : at + header.size + size]
        if len(data) < size:
            raise ValueError("a package is cut off")
        if not size:
            raise ValueError("a package is empty")
        return Package(
            device_id, clock_ns, stamp_kind != 0, restarts_each_second, point_format, data
        )


def _read(file: BinaryIO, layout: struct.Struct) -> tuple:
    data = file.read(layout.size)
    if len(data) < layout.size:
        raise ValueError("it is cut off")
    return layout.unpack(data)


def _count(stamp: bytes) -> int:
    return int.from_bytes(stamp, "little")


def _utc_ns(stamp: bytes) -> int:
    """A GPS stamp has the year after 2000, the month, the day, the hour, and microseconds."""
    year, month, day, hour, hour_us = struct.unpack("<4BI", stamp)
    hour_s = calendar.timegm((2000 + year, min(max(month, 1), 12), day, hour, 0, 0))
    return hour_s * 10**9 + hour_us * 1000
