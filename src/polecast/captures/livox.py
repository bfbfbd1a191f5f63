"""Gathers the packages of an LVX or LVX2 file into frames of 100 ms for each device.

A Livox has no turn to cut at, so its frames are spans of time, as in its ROS driver. All devices
share those spans. A device whose clock is not synchronized counts from its own start, so it is put
on the common clock by the file's frame in which it first appears.
"""

import itertools
import logging
import statistics
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from polecast.captures.lvx import Device, LvxFile, Package
from polecast.captures.sweeps import (
    DAMAGED,
    SensorModel,
    Sweep,
    SweepFilter,
    return_numbers,
    sweep_points,
)
from polecast.captures.unread import Unread
from polecast.core.errors import PolecastError
from polecast.core.running.progress import Progress

log = logging.getLogger(__name__)
_SECOND_NS = 10**9
_FRAME_NS = 100_000_000  # the default of Livox's ROS drivers
_LEAST_COVERAGE = 0.5
_LATE_NS = 20_000_000  # a longer step back means that the clock was set
_LONGEST_GAP_NS = 60 * _SECOND_NS  # and so does a longer step forward
_LONGEST_FIRING_NS = 10_000  # the slowest models fire 100,000 times a second
_COMPARED_FRAMES = 9  # whose median number of packages counts as whole
_PRESETS = {"Mid-40": "livox-mid40", "Avia": "livox-avia", "Mid-360": "livox-mid360"}


def read_livox_sweeps(
    path: Path, skipped: Counter[str], unread: Unread, progress: Progress
) -> Iterator[tuple[str, Sweep]]:
    """Yield each frame with its device's serial number, and count what is left out."""
    file = LvxFile(path)
    devices = _named_devices(file.devices)
    streams: dict[int, _DeviceStream] = {}
    start_ns: int | None = None  # of the file, on the common clock
    count = 0
    for file_ns, packages in file.frames(unread, progress):
        listed = [package for package in packages if package.device_id in devices]
        with_points = [package for package in listed if package.point_format]
        skipped["packages of devices that the file does not list"] += len(packages) - len(listed)
        skipped["IMU packages"] += len(listed) - len(with_points)
        if not with_points:
            continue
        if start_ns is None:
            synchronized = [package for package in with_points if package.is_synchronized]
            start_ns = (synchronized or with_points)[0].clock_ns
            first_file_ns = file_ns
        arrival_ns = start_ns + file_ns - first_file_ns
        # The file's order of devices decides which is the first sensor.
        for device_id, device in devices.items():
            own = [package for package in with_points if package.device_id == device_id]
            if own and device_id not in streams:
                streams[device_id] = _DeviceStream(path, device, start_ns, skipped)
            for package in own:
                for sweep in streams[device_id].add(arrival_ns, package):
                    count += 1
                    yield device.serial_number, sweep
    for device_id, device in devices.items():
        if device_id not in streams:
            log.warning("%s: lists %s, but has no points of it.", path, device.serial_number)
            continue
        for sweep in streams[device_id].finish():
            count += 1
            yield device.serial_number, sweep
    if not count:
        others = "".join(f" It has {number:,} {what}." for what, number in (+skipped).items())
        raise PolecastError(
            f"{path}: has no points.{others} Record again while the LiDAR is sampling."
        )


def _named_devices(devices: dict[int, Device]) -> dict[int, Device]:
    """Give each device a name of its own, and no pose if nobody has set the extrinsics."""
    poses = [d.world_from_sensor for d in devices.values() if d.world_from_sensor is not None]
    are_set = any(not np.array_equal(pose, np.eye(4)) for pose in poses)
    uses = Counter(device.serial_number for device in devices.values())
    named = {}
    for device_id, device in devices.items():
        name = device.serial_number
        if not name or uses[name] > 1:
            name = f"{name} device {device_id}".strip()
        pose = device.world_from_sensor if are_set else None
        named[device_id] = replace(device, serial_number=name, world_from_sensor=pose)
    return named


@dataclass
class _Span:
    """The packages of one device in one frame, with their times on the common clock."""

    start_ns: int
    packages: list[Package] = field(default_factory=list)
    times_ns: list[int] = field(default_factory=list)


class _DeviceStream:
    def __init__(self, path: Path, device: Device, start_ns: int, skipped: Counter[str]) -> None:
        self._name = f"{path} ({device.serial_number})"
        self._start_ns = start_ns
        self._skipped = skipped
        self._filter = SweepFilter(self._name, skipped, _LEAST_COVERAGE)
        self._offset_ns = 0
        self._last_ns: int | None = None
        self._last_arrival_ns = 0
        self._clock_jumps = 0
        # A span waits until the next one is whole, so that even the first has one to compare with.
        self._spans: list[_Span] = []
        self._counts: deque[int] = deque(maxlen=_COMPARED_FRAMES)
        self._description = SensorModel(
            f"Livox {device.product}",
            rate_hz=_SECOND_NS / _FRAME_NS,
            preset=_PRESETS.get(device.product),
            world_from_sensor=device.world_from_sensor,
        )

    def add(self, arrival_ns: int, package: Package) -> list[Sweep]:
        """Take a package with the start of its frame in the file, and return finished sweeps."""
        time_ns = self._common_ns(arrival_ns, package)
        # A synchronized device may begin a little before the one that set the start.
        span_ns = max(time_ns - (time_ns - self._start_ns) % _FRAME_NS, self._start_ns)
        if self._spans and span_ns < self._spans[-1].start_ns:
            self._skipped[DAMAGED] += 1
            return []
        finished = []
        if not self._spans or span_ns > self._spans[-1].start_ns:
            if self._spans:
                self._counts.append(len(self._spans[-1].packages))
            if len(self._spans) == 2:
                finished.append(self._sweep(self._spans.pop(0)))
            self._spans.append(_Span(span_ns))
        self._spans[-1].packages.append(package)
        self._spans[-1].times_ns.append(time_ns)
        return self._filter.usable(finished)

    def finish(self) -> list[Sweep]:
        """Return the sweeps that remain."""
        if self._clock_jumps:
            log.warning(
                "%s: the LiDAR's clock jumps %d times. The stamps run on without those jumps.",
                self._name, self._clock_jumps,
            )  # fmt: skip
        self._counts.append(len(self._spans[-1].packages))
        return self._filter.last_usable([self._sweep(span) for span in self._spans])

    def _common_ns(self, arrival_ns: int, package: Package) -> int:
        """Return a package's time on the common clock."""
        if self._last_ns is None:
            is_common = package.is_synchronized and abs(package.clock_ns - arrival_ns) < _FRAME_NS
            self._offset_ns = 0 if is_common else arrival_ns - package.clock_ns
        else:
            step_ns = package.clock_ns + self._offset_ns - self._last_ns
            file_step_ns = max(arrival_ns - self._last_arrival_ns, 0)
            if package.restarts_each_second and abs(step_ns) < _SECOND_NS:
                self._offset_ns += round((file_step_ns - step_ns) / _SECOND_NS) * _SECOND_NS
            elif not -_LATE_NS < step_ns < _LONGEST_GAP_NS:
                self._offset_ns += max(arrival_ns - self._last_ns, 0) - step_ns
                self._clock_jumps += 1
        self._last_ns = package.clock_ns + self._offset_ns
        self._last_arrival_ns = arrival_ns
        return self._last_ns

    def _sweep(self, span: _Span) -> Sweep:
        # A frame need not hold a whole number of packages, so one may be missing.
        expected = max(statistics.median_high(self._counts) - 1, 1)
        coverage = min(len(span.packages) / expected, 1.0)
        return Sweep(span.start_ns, _points(span), coverage, self._description)


def _points(span: _Span) -> np.ndarray:
    """A package's stamp is that of its first firing, and the others follow evenly."""
    package_ns = np.median(np.diff(span.times_ns)) if len(span.times_ns) > 1 else 0.0
    pairs = zip(span.packages, span.times_ns, strict=True)
    parts = []
    most_returns = 1
    for (point_format, size), group in itertools.groupby(
        pairs, key=lambda pair: (pair[0].point_format, len(pair[0].data))
    ):
        assert point_format is not None
        packages, times_ns = zip(*group, strict=True)
        xyz_m, reflectivity = point_format.decode(b"".join(package.data for package in packages))
        most_returns = max(most_returns, len(xyz_m))

        firings = size // point_format.firing.itemsize
        firing_ns = np.clip(package_ns / firings, 0, _LONGEST_FIRING_NS)
        starts_ns = np.array(times_ns) - span.start_ns
        firings_ns = (starts_ns[:, None] + firing_ns * np.arange(firings)).ravel()

        ranges_m = np.nan_to_num(np.linalg.norm(xyz_m, axis=-1), posinf=0)
        numbers = return_numbers(ranges_m)
        hit = np.nonzero(numbers)
        part = sweep_points(len(hit[0]), is_dual=True, has_rings=False)
        part["x"], part["y"], part["z"] = xyz_m[hit].T
        part["intensity"] = reflectivity[hit]
        part["time"] = np.maximum(firings_ns[hit[1]], 0) / 1e9
        part["return_number"] = numbers[hit]
        parts.append(part)

    joined = np.concatenate(parts)
    points = sweep_points(len(joined), is_dual=most_returns > 1, has_rings=False)
    for name in points.dtype.names or ():
        points[name] = joined[name]
    return points
