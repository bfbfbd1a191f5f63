"""A Velodyne's packets, which velodyne-decoder turns into points."""

import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from polecast.captures.spinning import Header, Packet, Rotation
from polecast.captures.sweeps import SensorModel, sweep_points
from polecast.captures.velodyne_models import VelodyneModel, identify, is_hdl64e, returns_named
from polecast.core.optional import require

_PACKET_BYTES = 1206
_AZIMUTHS = struct.Struct("<" + "2xH96x" * 8)  # a VLS-128 may leave the last four blocks empty
_HOUR_US = 3600 * 10**6
_LEAST_SURVEYED = 100
_HDL64E_SURVEYED = 8400  # two cycles of the calibration that it sends
_FARTHEST_M = 1000.0


class VelodyneFormat:
    """The `PacketFormat` of one Velodyne. Points have x forward, y left and z up, as in ROS."""

    clock_period_us = _HOUR_US
    cut_deg = 0.0

    def __init__(self, name: str, recording: Path) -> None:
        self._name = name
        self._recording = recording

    def header(self, payload: bytes) -> Header | None:
        """Return the packet's header, or None if the packet is damaged."""
        if len(payload) != _PACKET_BYTES:
            return None
        azimuths = _AZIMUTHS.unpack_from(payload)
        if max(azimuths) > 36000:
            return None
        (clock_us,) = struct.unpack_from("<I", payload, 1200)
        return Header(clock_us, azimuths[0] / 100, returns_named(payload))

    def packets_needed(self, first_payload: bytes) -> int:
        """Return how many packets `identify` should see."""
        return _HDL64E_SURVEYED if is_hdl64e(first_payload) else _LEAST_SURVEYED

    def identify(self, payloads: Sequence[bytes], rotation: Rotation) -> "_Velodyne":
        """Return the model that sent these packets."""
        beside = (self._recording.with_suffix(suffix) for suffix in (".yaml", ".yml"))
        calibration = next(
            (path for path in beside if path.is_file() and b"vert_correction" in path.read_bytes()),
            None,
        )
        model = identify(self._name, payloads, rotation.interval_us, calibration)
        return _Velodyne(model, rotation)


class _Velodyne:
    def __init__(self, model: VelodyneModel, rotation: Rotation) -> None:
        self._library = require("velodyne_decoder", "pcap")
        config = self._library.Config(
            model=model.decoder_model,
            calibration=model.calibration,
            max_range=_FARTHEST_M,
            timestamp_first_packet=True,
        )
        self._decoder = self._library.ScanDecoder(config)
        self._model = model
        self.description = SensorModel(
            f"Velodyne {model.name}",
            rate_hz=rotation.rate_hz,
            azimuth_step_deg=round(rotation.step_deg / model.columns_per_packet, 3),
            horizontal_fov_deg=round(rotation.window_deg),
            beam_table=model.calibration.to_string(),
            beam_table_suffix=".yaml",
        )

    def points(self, packets: Sequence[Packet]) -> np.ndarray:
        first_us = packets[0].sensor_us
        scan = self._library.PacketVector()
        for packet in packets:
            # The library takes the hour from this time, and the rest from the packet.
            time_s = (first_us % _HOUR_US + _HOUR_US + packet.sensor_us - first_us) / 1e6
            scan.append(self._library.VelodynePacket(time_s, self._model.corrected(packet.payload)))
        cloud = self._decoder.decode(scan, as_pcl_structs=True)[1]

        points = sweep_points(len(cloud), self._model.is_dual)
        for name in ("x", "y", "z", "intensity", "ring", "time"):
            points[name] = cloud[name]
        if self._model.is_dual:
            points["return_number"] = _further_of_pairs(cloud)
        return points


def _further_of_pairs(cloud: np.ndarray) -> np.ndarray:
    """Return 2 for the further of a firing's two returns, which lie side by side, and else 1."""
    is_pair = (cloud["ring"][:-1] == cloud["ring"][1:]) & (cloud["time"][:-1] == cloud["time"][1:])
    first = np.flatnonzero(is_pair)
    squared_m2 = cloud["x"] ** 2 + cloud["y"] ** 2 + cloud["z"] ** 2
    numbers = np.ones(len(cloud), np.uint8)
    numbers[first + (squared_m2[first + 1] > squared_m2[first])] = 2
    return numbers
