"""Gathers a Velodyne's packets into sweeps, which velodyne-decoder turns into points."""

import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from polecast.captures.sweeps import DAMAGED, PARTIAL, SensorModel, Sweep, SweepClock, sweep_points
from polecast.captures.velodyne_models import VelodyneModel, changes_returns, identify, is_hdl64e
from polecast.core.errors import PolecastError
from polecast.core.optional import require

_PACKET_BYTES = 1206
_AZIMUTHS = struct.Struct("<" + "2xH96x" * 8)  # a VLS-128 may leave the last four blocks empty
_HOUR_US = 3600 * 10**6
# Over two turns at the lowest speed; and for an HDL-64E, two cycles of its calibration.
_SURVEY_US, _MOST_SURVEYED, _HDL64E_SURVEYED = 450_000, 10_000, 8400
_LATE_US = 20_000
_FARTHEST_M = 1000.0


class _Packet(NamedTuple):
    host_ns: int
    sensor_us: int  # it goes on counting past the hour
    azimuth_deg: float  # of the first firing, clockwise
    starts_scan: bool
    payload: bytes


@dataclass(frozen=True)
class _Rotation:
    """How the head turns, as the first packets show it."""

    interval_us: float  # between packets
    step_deg: float  # between packets
    window_deg: float  # the part of a turn in which the sensor sends
    cut_deg: float  # the azimuth at which a sweep begins
    follows_scans: bool  # whether the ROS driver's messages are whole sweeps already

    @property
    def deg_per_us(self) -> float:
        return self.step_deg / self.interval_us

    def past_cut_deg(self, packet: _Packet) -> float:
        return (packet.azimuth_deg - self.cut_deg) % 360


class VelodyneDecoder:
    """A `Decoder` for one Velodyne. Points have x forward, y left and z up, as in ROS."""

    def __init__(self, name: str, recording: Path, skipped: Counter[str]) -> None:
        self._name, self._recording, self._skipped = name, recording, skipped
        self._packets: list[_Packet] = []
        self._sensor_us: int | None = None
        self._starts_scan = False
        self._ending = b""  # the previous packet's return mode and product byte
        self._sweeps: _SweepCutter | None = None

    def start_scan(self) -> None:
        """Note that the next packet is the first of a ROS message."""
        self._starts_scan = True

    def add(self, host_ns: int, payload: bytes) -> Iterator[Sweep]:
        """Take a packet with its time of arrival, and yield the sweeps that it completes."""
        azimuths = _AZIMUTHS.unpack_from(payload) if len(payload) == _PACKET_BYTES else ()
        if not azimuths or max(azimuths) > 36000:
            self._skipped[DAMAGED] += 1
            return
        if changes_returns(self._ending, payload[-2:]):
            yield from self.finish()
            self._packets, self._sweeps = [], None
        self._ending = payload[-2:]
        (sensor_us,) = struct.unpack_from("<I", payload, 1200)
        if self._sensor_us is not None:
            sensor_us += round((self._sensor_us - sensor_us) / _HOUR_US) * _HOUR_US
        packet = _Packet(host_ns, sensor_us, azimuths[0] / 100, self._starts_scan, payload)
        self._sensor_us, self._starts_scan = sensor_us, False
        if self._sweeps:
            yield from self._sweeps.add(packet)
            return
        self._packets.append(packet)
        count, first = len(self._packets), self._packets[0]
        least = _HDL64E_SURVEYED if is_hdl64e(first.payload) else 100
        if (count >= least and sensor_us - first.sensor_us > _SURVEY_US) or count > _MOST_SURVEYED:
            yield from self._start()

    def finish(self) -> Iterator[Sweep]:
        """Yield the sweeps that remain."""
        if len(self._packets) == 1:  # one packet shows neither the model nor the speed
            self._skipped[PARTIAL] += 1
        elif self._packets:
            yield from self._start()
        if self._sweeps:
            yield from self._sweeps.finish()

    def _start(self) -> Iterator[Sweep]:
        packets, self._packets = self._packets, []
        rotation = _survey(self._name, packets)
        beside = (self._recording.with_suffix(suffix) for suffix in (".yaml", ".yml"))
        calibration = next(
            (path for path in beside if path.is_file() and b"vert_correction" in path.read_bytes()),
            None,
        )
        model = identify(
            self._name, [packet.payload for packet in packets], rotation.interval_us, calibration
        )
        self._sweeps = _SweepCutter(model, rotation, self._skipped)
        for packet in packets:
            yield from self._sweeps.add(packet)


def _survey(name: str, packets: list[_Packet]) -> _Rotation:
    times_us = np.array([packet.sensor_us for packet in packets])
    azimuths_deg = np.array([packet.azimuth_deg for packet in packets])
    steps_us, steps_deg = np.diff(times_us), np.diff(azimuths_deg) % 360
    forward_us = steps_us[steps_us > 0]
    is_next = (steps_us > 0) & (steps_us < 1.5 * np.percentile([*forward_us] or [0], 25))
    if not is_next.any() or not (step_deg := float(_trimmed_mean(steps_deg[is_next]))):
        raise PolecastError(
            f"{name}: the Velodyne's clock or its head stands still at the start. Record again "
            "while it turns, or save the frames from VeloView as CSV and import that folder."
        )
    interval_us = _trimmed_mean(steps_us[is_next])
    turn_us = 360 / step_deg * interval_us

    # A sensor with a limited field of view sends nothing in the same part of every turn.
    ordered_deg = np.sort(azimuths_deg)
    gaps_deg = np.diff(ordered_deg, append=ordered_deg[0] + 360)
    window_deg, cut_deg = 360.0, 0.0
    if np.ptp(times_us) > turn_us and gaps_deg.max() > 3 * step_deg + 1:
        window_deg = 360 - gaps_deg.max() + step_deg / 2
        cut_deg = ordered_deg[gaps_deg.argmax()] + gaps_deg.max() / 2

    starts = [k for k, packet in enumerate(packets) if packet.starts_scan]
    scan_deg = np.median(np.diff(starts).tolist() or [len(starts) * len(packets)]) * step_deg
    follows_scans = window_deg == 360 and 0.98 < scan_deg / 360 < 1.05
    return _Rotation(interval_us, step_deg, float(window_deg), float(cut_deg), bool(follows_scans))


def _trimmed_mean(values: np.ndarray) -> float:
    usual = np.percentile(values, 50, method="higher")
    return float(values[np.abs(values - usual) <= 0.3 * usual].mean())


class _SweepCutter:
    """Splits the packets at each turn's end, and decodes each turn."""

    def __init__(self, model: VelodyneModel, rotation: _Rotation, skipped: Counter[str]) -> None:
        self._library = library = require("velodyne_decoder", "pcap")
        config = library.Config(
            model=model.decoder_model,
            calibration=model.calibration,
            max_range=_FARTHEST_M,
            timestamp_first_packet=True,
        )
        self._decoder = library.ScanDecoder(config)
        self._model, self._rotation, self._skipped = model, rotation, skipped
        self._clock = SweepClock()
        self._packets: list[_Packet] = []
        self._start_us: float | None = None  # if the sweep begins inside its first packet
        self._description = SensorModel(
            f"Velodyne {model.name}",
            rate_hz=round(rotation.deg_per_us * 1e6 / 360, 1),
            azimuth_step_deg=round(rotation.step_deg / model.columns_per_packet, 3),
            horizontal_fov_deg=round(rotation.window_deg),
            origin_m=(0.0, 0.0, 0.0),
            beam_table=model.calibration.to_string(),
            beam_table_suffix=".yaml",
        )

    def add(self, packet: _Packet) -> Iterator[Sweep]:
        if self._packets:
            last, rotation = self._packets[-1], self._rotation
            elapsed_us = packet.sensor_us - last.sensor_us
            turned_deg = rotation.past_cut_deg(packet) - rotation.past_cut_deg(last)
            # The clock says how often the head passed the cut, even if packets were lost.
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
                cut_us = last.sensor_us + elapsed_us * (
                    (360 - rotation.past_cut_deg(last)) / max(360 + turned_deg, 0.01)
                )
                yield self._sweep(cut_us)
                self._packets, self._start_us = [last], cut_us
            elif turns:
                yield from self.finish()
        self._packets.append(packet)

    def finish(self) -> Iterator[Sweep]:
        if self._packets:
            yield self._sweep(None)
        self._packets, self._start_us = [], None

    def _sweep(self, end_us: float | None) -> Sweep:
        library, first_us = self._library, min(packet.sensor_us for packet in self._packets)
        packets = library.PacketVector()
        for packet in sorted(self._packets, key=lambda packet: packet.sensor_us):
            # The library takes the hour from this time, and the rest from the packet.
            time_s = (first_us % _HOUR_US + _HOUR_US + packet.sensor_us - first_us) / 1e6
            packets.append(library.VelodynePacket(time_s, self._model.corrected(packet.payload)))
        cloud = self._decoder.decode(packets, as_pcl_structs=True)[1]

        start_us = first_us if self._start_us is None else self._start_us
        start_s = np.float32((start_us - first_us) / 1e6)
        if self._start_us is not None:
            cloud = cloud[cloud["time"] >= start_s]
        if end_us is not None:
            cloud = cloud[cloud["time"] < np.float32((end_us - first_us) / 1e6)]
        points = sweep_points(len(cloud), self._model.is_dual)
        for name in ("x", "y", "z", "intensity", "ring"):
            points[name] = cloud[name]
        points["time"] = np.maximum(cloud["time"] - start_s, 0)
        if self._model.is_dual:
            points["return_number"] = _return_numbers(cloud)

        offset_ns = min(packet.host_ns - 1000 * packet.sensor_us for packet in self._packets)
        count = len(self._packets) - (self._start_us is not None)
        # A turn or a window need not hold a whole number of packets, so one may be missing.
        expected = max(self._packets_per_sweep() - 1, 1)
        return Sweep(
            self._clock.stamp_ns(round(start_us * 1000), offset_ns),
            points,
            min(count / expected, 1.0),
            self._description,
        )

    def _packets_per_sweep(self) -> float:
        """Count by this sweep's own speed, which may have changed since the first packets."""
        steps_deg = np.diff([packet.azimuth_deg for packet in self._packets]) % 360
        steps_us = np.diff([packet.sensor_us for packet in self._packets])
        is_next = np.abs(steps_us / self._rotation.interval_us - 1) < 0.3
        step_deg = steps_deg[is_next].mean() if is_next.sum() > 5 else 0
        return self._rotation.window_deg / float(step_deg or self._rotation.step_deg)


def _return_numbers(cloud: np.ndarray) -> np.ndarray:
    """Return 2 for the further of a firing's two returns, which lie side by side, and else 1."""
    is_pair = (cloud["ring"][:-1] == cloud["ring"][1:]) & (cloud["time"][:-1] == cloud["time"][1:])
    first = np.flatnonzero(is_pair)
    squared_m2 = cloud["x"] ** 2 + cloud["y"] ** 2 + cloud["z"] ** 2
    numbers = np.ones(len(cloud), np.uint8)
    numbers[first + (squared_m2[first + 1] > squared_m2[first])] = 2
    return numbers
