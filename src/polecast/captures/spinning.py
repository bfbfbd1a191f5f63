"""Cuts the packets of a spinning LiDAR into sweeps, by the azimuth and the time in each.

The first packets show how fast the head turns, and in which part of a turn the sensor sends. After
that, the sensor's clock says how often the head has passed the start of a sweep, even across lost
packets. What differs between vendors is behind `PacketFormat` and `SpinningModel`.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from polecast.captures.sweeps import DAMAGED, PARTIAL, SensorModel, Sweep, SweepClock
from polecast.core.errors import PolecastError

_SURVEY_US = 450_000  # over two turns at the lowest speed
_MOST_SURVEYED = 10_000
_LATE_US = 20_000  # a packet that is older than this is no late one: the clock was set back


class Header(NamedTuple):
    """What places a packet in a turn."""

    clock_us: int  # as the packet gives it
    azimuth_deg: float  # of the first firing, clockwise
    mode: Hashable  # packets of different modes never share a sweep; None if unknown
    has_seconds: bool = True  # if not, the clock gives only the fraction of a second


class _Arrival(NamedTuple):
    host_ns: int
    header: Header
    starts_scan: bool
    payload: bytes


class Packet(NamedTuple):
    """A packet on a clock that never wraps."""

    host_ns: int
    sensor_us: int
    azimuth_deg: float
    starts_scan: bool  # whether it is the first of a ROS message
    payload: bytes


@dataclass(frozen=True)
class Rotation:
    """How the head turns, as the first packets show it."""

    interval_us: float  # between packets
    step_deg: float  # between packets
    direction: int  # 1 if the azimuth grows, and -1 if it falls
    window_deg: float  # the part of a turn in which the sensor sends
    cut_deg: float  # where a sweep begins, counted in the direction of turning
    follows_scans: bool  # whether the ROS driver's messages are whole sweeps already

    @property
    def deg_per_us(self) -> float:
        return self.step_deg / self.interval_us

    @property
    def rate_hz(self) -> float:
        return round(self.deg_per_us * 1e6 / 360, 1)

    def past_cut_deg(self, packet: Packet) -> float:
        return (self.direction * packet.azimuth_deg - self.cut_deg) % 360


class SpinningModel(Protocol):
    """Turns one sensor's packets into points."""

    description: SensorModel

    def points(self, packets: Sequence[Packet]) -> np.ndarray:
        """Return (P,) records from `sweep_points`, with times after the first of these packets."""


class PacketFormat(Protocol):
    """One vendor's packets."""

    clock_period_us: int  # the clock in a packet may wrap or jump by multiples of this
    cut_deg: float  # where a sweep of a whole turn begins

    def header(self, payload: bytes) -> Header | None:
        """Return the packet's header, or None if the packet is damaged."""

    def packets_needed(self, first_payload: bytes) -> int:
        """Return how many packets `identify` should see."""

    def identify(self, payloads: Sequence[bytes], rotation: Rotation) -> SpinningModel:
        """Return the model that sent these packets."""


class SpinningDecoder:
    """A `Decoder` for one sensor whose packets give an azimuth and a time."""

    def __init__(self, name: str, packet_format: PacketFormat, skipped: Counter[str]) -> None:
        self._name = name
        self._format = packet_format
        self._skipped = skipped
        self._surveyed: list[Packet] = []
        self._previous: _Arrival | None = None
        self._doubtful: _Arrival | None = None
        self._sensor_us = 0
        self._mode: Hashable = None
        self._starts_scan = False
        self._cutter: _SweepCutter | None = None

    def start_scan(self) -> None:
        """Note that the next packet is the first of a ROS message."""
        self._starts_scan = True

    def add(self, host_ns: int, payload: bytes) -> Iterator[Sweep]:
        """Take a packet with its time of arrival, and yield the sweeps that it completes."""
        header = self._format.header(payload)
        if header is None:
            self._skipped[DAMAGED] += 1
            return
        arrival = _Arrival(host_ns, header, self._starts_scan, payload)
        self._starts_scan = False
        # A packet that breaks the sequence waits. If the next one does not break it, the packet
        # was damaged, and must not end the sweep.
        doubtful = self._doubtful
        self._doubtful = None
        if doubtful and self._follows_on(arrival):
            self._skipped[DAMAGED] += 1
            arrival = arrival._replace(starts_scan=arrival.starts_scan or doubtful.starts_scan)
        elif doubtful:
            yield from self._take(doubtful)
        if self._follows_on(arrival):
            yield from self._take(arrival)
        else:
            self._doubtful = arrival

    def finish(self) -> Iterator[Sweep]:
        """Yield the sweeps that remain."""
        if self._doubtful:
            yield from self._take(self._doubtful)
            self._doubtful = None
        yield from self._end_mode()

    def _follows_on(self, arrival: _Arrival) -> bool:
        if self._previous is None:
            return True
        step_us = self._step_us(self._previous, arrival)
        return abs(step_us) < _LATE_US and not self._changes_mode(arrival.header)

    def _changes_mode(self, header: Header) -> bool:
        return None not in (self._mode, header.mode) and header.mode != self._mode

    def _take(self, arrival: _Arrival) -> Iterator[Sweep]:
        header = arrival.header
        if self._changes_mode(header):
            yield from self._end_mode()
        if header.mode is not None:
            self._mode = header.mode
        if self._previous is None:
            self._sensor_us = header.clock_us
        else:
            self._sensor_us += self._step_us(self._previous, arrival)
        self._previous = arrival

        packet = Packet(
            arrival.host_ns,
            self._sensor_us,
            header.azimuth_deg,
            arrival.starts_scan,
            arrival.payload,
        )
        if self._cutter:
            yield from self._cutter.add(packet)
            return
        self._surveyed.append(packet)
        if self._has_seen_enough():
            yield from self._start_cutting()

    def _end_mode(self) -> Iterator[Sweep]:
        if len(self._surveyed) == 1:  # one packet shows neither the model nor the speed
            self._skipped[PARTIAL] += 1
        elif self._surveyed:
            yield from self._start_cutting()
        if self._cutter:
            yield from self._cutter.finish()
        self._surveyed = []
        self._cutter = None

    def _step_us(self, earlier: _Arrival, later: _Arrival) -> int:
        """Where the sensor's clock jumps, the computer's says how many periods really passed."""
        step_us = later.header.clock_us - earlier.header.clock_us
        period_us = self._format.clock_period_us
        if abs(step_us) > period_us / 2 or not later.header.has_seconds:
            host_step_us = (later.host_ns - earlier.host_ns) / 1000
            step_us += round((host_step_us - step_us) / period_us) * period_us
        return step_us

    def _has_seen_enough(self) -> bool:
        first = self._surveyed[0]
        count = len(self._surveyed)
        is_long = self._surveyed[-1].sensor_us - first.sensor_us > _SURVEY_US
        if is_long and count >= self._format.packets_needed(first.payload):
            return True
        return count > _MOST_SURVEYED

    def _start_cutting(self) -> Iterator[Sweep]:
        packets = self._surveyed
        self._surveyed = []
        rotation = _survey(self._name, packets, self._format.cut_deg)
        model = self._format.identify([packet.payload for packet in packets], rotation)
        self._cutter = _SweepCutter(model, rotation, self._skipped)
        for packet in packets:
            yield from self._cutter.add(packet)


def _survey(name: str, packets: list[Packet], cut_deg: float) -> Rotation:
    times_us = np.array([packet.sensor_us for packet in packets])
    azimuths_deg = np.array([packet.azimuth_deg for packet in packets])
    direction = -1 if np.median(np.diff(azimuths_deg) % 360) > 180 else 1
    turned_deg = direction * azimuths_deg % 360

    steps_us = np.diff(times_us)
    steps_deg = np.diff(turned_deg) % 360
    forward_us = steps_us[steps_us > 0]
    is_next = (steps_us > 0) & (steps_us < 1.5 * np.percentile([*forward_us] or [0], 25))
    step_deg = _trimmed_mean(steps_deg[is_next]) if is_next.any() else 0.0
    if not step_deg:
        raise PolecastError(
            f"{name}: the LiDAR's clock or its head stands still at the start. Record again while "
            "it turns, or save the frames from the vendor's viewer as CSV and import that folder."
        )
    interval_us = _trimmed_mean(steps_us[is_next])
    turn_us = 360 / step_deg * interval_us

    # A sensor with a limited field of view sends nothing in the same part of every turn.
    ordered_deg = np.sort(turned_deg)
    gaps_deg = np.diff(ordered_deg, append=ordered_deg[0] + 360)
    window_deg = 360.0
    if np.ptp(times_us) > turn_us and gaps_deg.max() > 3 * step_deg + 1:
        window_deg = float(360 - gaps_deg.max() + step_deg / 2)
        cut_deg = float(ordered_deg[gaps_deg.argmax()] + gaps_deg.max() / 2)

    starts = [k for k, packet in enumerate(packets) if packet.starts_scan]
    scan_deg = np.median(np.diff(starts).tolist() or [len(starts) * len(packets)]) * step_deg
    follows_scans = bool(window_deg == 360 and 0.98 < scan_deg / 360 < 1.05)
    return Rotation(interval_us, step_deg, direction, window_deg, cut_deg, follows_scans)


def _trimmed_mean(values: np.ndarray) -> float:
    usual = np.percentile(values, 50, method="higher")
    return float(values[np.abs(values - usual) <= 0.3 * usual].mean())


class _SweepCutter:
    """Splits the packets at each turn's end, and decodes each turn."""

    def __init__(self, model: SpinningModel, rotation: Rotation, skipped: Counter[str]) -> None:
        self._model = model
        self._rotation = rotation
        self._skipped = skipped
        self._clock = SweepClock()
        self._packets: list[Packet] = []
        self._start_us: float | None = None  # if the sweep begins inside its first packet

    def add(self, packet: Packet) -> Iterator[Sweep]:
        if self._packets:
            last = self._packets[-1]
            rotation = self._rotation
            elapsed_us = packet.sensor_us - last.sensor_us
            turned_deg = rotation.past_cut_deg(packet) - rotation.past_cut_deg(last)
            turns = round((elapsed_us * rotation.deg_per_us - turned_deg) / 360)
            if -_LATE_US < elapsed_us < 0:
                if turns and not rotation.follows_scans:
                    self._skipped[DAMAGED] += 1
                else:
                    self._packets.insert(-1, packet)
                return
            if rotation.follows_scans:
                if packet.starts_scan:
                    yield from self.finish()
            elif turns == 1 and elapsed_us < 1.5 * rotation.interval_us:
                # The last packet straddles the cut, so each sweep takes its part of it.
                share_before = (360 - rotation.past_cut_deg(last)) / max(360 + turned_deg, 0.01)
                cut_us = last.sensor_us + elapsed_us * share_before
                yield self._sweep(cut_us)
                self._packets = [last]
                self._start_us = cut_us
            elif turns:
                yield from self.finish()
        self._packets.append(packet)

    def finish(self) -> Iterator[Sweep]:
        if self._packets:
            yield self._sweep(None)
        self._packets = []
        self._start_us = None

    def _sweep(self, end_us: float | None) -> Sweep:
        packets = sorted(self._packets, key=lambda packet: packet.sensor_us)
        first_us = packets[0].sensor_us
        points = self._model.points(packets)

        start_us = first_us if self._start_us is None else self._start_us
        start_s = np.float32((start_us - first_us) / 1e6)
        is_kept = np.ones(len(points), dtype=bool)
        if self._start_us is not None:
            is_kept &= points["time"] >= start_s
        if end_us is not None:
            is_kept &= points["time"] < np.float32((end_us - first_us) / 1e6)
        points = points.compress(is_kept)
        points["time"] = np.maximum(points["time"] - start_s, 0)

        offset_ns = min(packet.host_ns - 1000 * packet.sensor_us for packet in packets)
        count = len(packets) if self._start_us is None else len(packets) - 1
        # A turn or a window need not hold a whole number of packets, so one may be missing.
        expected = max(self._packets_per_sweep() - 1, 1)
        return Sweep(
            self._clock.stamp_ns(round(start_us * 1000), offset_ns),
            points,
            min(count / expected, 1.0),
            self._model.description,
        )

    def _packets_per_sweep(self) -> float:
        """Count by this sweep's own speed, which may have changed since the first packets."""
        steps_deg = np.diff([self._rotation.past_cut_deg(packet) for packet in self._packets]) % 360
        steps_us = np.diff([packet.sensor_us for packet in self._packets])
        is_next = np.abs(steps_us / self._rotation.interval_us - 1) < 0.3
        step_deg = steps_deg[is_next].mean() if is_next.sum() > 5 else 0
        return self._rotation.window_deg / float(step_deg or self._rotation.step_deg)
