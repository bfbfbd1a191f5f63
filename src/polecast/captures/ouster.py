"""Gathers an Ouster's packets into sweeps, which ouster-sdk turns into points."""

import importlib
import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from polecast.captures.sweeps import DAMAGED, SensorModel, Sweep, SweepClock, sweep_points
from polecast.core.errors import PolecastError
from polecast.core.files.text import read_text

log = logging.getLogger(__name__)
_LARGEST_METADATA_BYTES = 5_000_000
_LATE_NS = 200_000_000
# Every release of ouster-sdk pins a rosbags or a numpy that is too old for polecast.
_INSTALL = 'pip install --no-deps "ouster-sdk>=1.0,<2"'


def _sdk() -> Any:
    try:
        core = importlib.import_module("ouster.sdk.core")
    except (ImportError, OSError) as error:
        raise PolecastError(
            f"Ouster packets need ouster-sdk ({error}). Install the 'pcap' extra, and then run: "
            f"{_INSTALL}"
        ) from None
    if not hasattr(core, "FrameBatcher"):
        raise PolecastError(f"ouster-sdk is too old. Run: {_INSTALL}")
    return core


@dataclass(frozen=True, eq=False)
class Metadata:
    """A sensor's metadata, as its JSON text and as ouster-sdk's objects."""

    source: str
    text: str
    info: Any
    format: Any

    def serial_number(self, payload: bytes) -> int:
        """Return the serial number in a packet, or 0 for the legacy profile, which has none."""
        return int(self.format.prod_sn(np.frombuffer(payload, np.uint8).copy()))


def parse_metadata(text: str, source: str) -> Metadata:
    """Read the JSON text that came from `source`."""
    sdk = _sdk()
    try:
        info = sdk.SensorInfo(text)
        return Metadata(source, text, info, sdk.PacketFormat(info))
    except (RuntimeError, ValueError, TypeError, IndexError) as error:
        raise PolecastError(
            f"{source}: is not valid Ouster metadata ({' '.join(str(error).split())[:300]}). "
            "Save it from the sensor again."
        ) from None


def find_metadata(name: str, recording: Path, payload: bytes, port: int | None) -> Metadata:
    """Return the metadata, among the JSON files beside a recording, of this packet's sender."""
    _sdk()
    stem = recording.name.removesuffix(".gz").rpartition(".")[0] or recording.name
    folders = [recording] * recording.is_dir() + [recording.absolute().parent]
    ranked: dict[tuple[bool, ...], list[Metadata]] = {}
    misfits = []
    for path in (path for folder in folders for path in _metadata_files(folder)):
        is_named = path.stem.startswith(stem) or stem.startswith(path.stem)
        try:
            metadata = parse_metadata(read_text(path), str(path))
        except PolecastError:
            if is_named:
                raise
            continue
        if (size := metadata.format.lidar_packet_size) != len(payload):
            misfits.append(f"{path.name} describes packets of {size:,} bytes")
            continue
        serial = metadata.serial_number(payload)
        is_same_sensor = serial == int(metadata.info.sn or 0) != 0
        if serial and not is_same_sensor and path.stem != stem:
            misfits.append(f"{path.name} is of sensor {metadata.info.sn}, not {serial}")
            continue
        is_same_port = metadata.info.config.udp_port_lidar == port
        rank = (is_same_sensor, is_named, is_same_port, path.stem == stem)
        ranked.setdefault(rank, []).append(metadata)
    if not ranked:
        raise PolecastError(
            f"{name}: Ouster packets of {len(payload):,} bytes need the sensor's metadata, and no "
            f"JSON file beside them fits{''.join('; ' + text for text in misfits[:5])}. Save it "
            f"as {stem}.json, from http://SENSOR/api/v1/sensor/metadata."
        )
    best, *others = ranked[best_rank := max(ranked)]
    if any(other.text != best.text for other in others):
        raise PolecastError(
            f"{name}: both {best.source} and {others[0].source} fit these packets. Name the "
            f"right one {stem}.json, and move the other away."
        )
    if not any(best_rank[:2]):
        log.warning("%s: is read with %s. Check that it is this sensor's.", name, best.source)
    return best


def _metadata_files(folder: Path) -> list[Path]:
    return [
        path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() == ".json"
        and path.name[0] != "."
        and path.is_file()
        and path.stat().st_size < _LARGEST_METADATA_BYTES
        and b"beam_altitude_angles" in path.read_bytes().replace(b"\0", b"")
    ]


class OusterDecoder:
    """A `Decoder` for one Ouster. Points are in Ouster's sensor frame."""

    def __init__(self, name: str, metadata: Metadata, skipped: Counter[str]) -> None:
        self._sdk = _sdk()
        self._name, self._metadata, self._skipped = name, metadata, skipped
        self.packet_bytes: int = metadata.format.lidar_packet_size
        info = metadata.info
        self._project = self._sdk.XYZLut(info, use_extrinsics=False)
        self._rings = np.argsort(np.argsort(info.beam_altitude_angles, kind="stable"))
        first, last = info.format.column_window
        self._columns = (last - first) % info.w + 1
        self._packets: list[Any] = []
        self._previous_id: int | None = None
        self._clock = SweepClock()
        self._turn_start_ns = 0.0  # of the previous sweep's column 0
        x_m, y_m, z_m = (np.array(info.lidar_to_sensor_transform)[:3, 3] / 1000).round(5).tolist()
        self._description = SensorModel(
            f"Ouster {info.prod_line}",
            rate_hz=float(info.format.fps),
            azimuth_step_deg=360 / info.w,
            horizontal_fov_deg=360 * self._columns / info.w,
            origin_m=(x_m, y_m, z_m),
            beam_table=metadata.text,
            beam_table_suffix=".json",
        )

    def add(self, host_ns: int, payload: bytes) -> Iterator[Sweep]:
        """Take a packet with its time of arrival, and yield the sweeps that it completes."""
        if len(payload) != self.packet_bytes:
            self._skipped[DAMAGED] += 1
            return
        packet = self._sdk.LidarPacket(self._metadata.format)
        packet.buf[:] = np.frombuffer(payload, np.uint8)
        packet.host_timestamp = max(host_ns, 1)
        if self._previous_id is None and not self._packets:
            self._check_settings(packet)
        if self._packets and packet.frame_id() != self._packets[0].frame_id():
            since_ns = host_ns - self._packets[0].host_timestamp
            if packet.frame_id() == self._previous_id and since_ns < _LATE_NS:
                self._skipped[DAMAGED] += 1
                return
            yield from self.finish()
        self._packets.append(packet)

    def finish(self) -> Iterator[Sweep]:
        """Yield the sweep that remains."""
        packets, self._packets = self._packets, []
        if not packets:
            return
        self._check_columns(packets)
        self._previous_id = packets[0].frame_id()
        info = self._metadata.info
        frame, batcher = self._sdk.LidarFrame(info), self._sdk.FrameBatcher(info)
        try:
            for packet in packets:
                batcher.batch(packet, frame)
        except (RuntimeError, ValueError, IndexError):
            frame.status[:] = 0
        is_valid = (frame.status & 1).astype(bool)
        if not is_valid.any():
            self._skipped[DAMAGED] += len(packets)
            return
        columns_ns = frame.timestamp.astype(np.int64)
        start_ns = int(columns_ns[is_valid].min())
        hosts_ns = np.repeat(frame.packet_timestamp.astype(np.int64), info.w // frame.packet_count)
        yield Sweep(
            self._clock.stamp_ns(start_ns, int((hosts_ns - columns_ns)[is_valid].min())),
            self._points(frame, is_valid, (columns_ns - start_ns) / 1e9),
            min(float(is_valid.sum() / self._columns), 1.0),
            self._description,
        )

    def _points(self, frame: Any, is_valid: np.ndarray, columns_s: np.ndarray) -> np.ndarray:
        suffixes = ["", "2"] if frame.has_field("RANGE2") else [""]
        ranges_mm = [frame.field("RANGE" + suffix) * is_valid for suffix in suffixes]
        if is_dual := len(suffixes) == 2:
            ranges_mm[1][ranges_mm[1] == ranges_mm[0]] = 0
        parts = []
        for suffix, range_mm, other_mm in zip(suffixes, ranges_mm, ranges_mm[::-1], strict=True):
            rows, columns = hit = np.nonzero(range_mm)
            points = sweep_points(len(rows), is_dual)
            points["x"], points["y"], points["z"] = self._project(range_mm)[hit].T
            points["intensity"] = frame.field("REFLECTIVITY" + suffix)[hit]
            points["ring"], points["time"] = self._rings[rows], columns_s[columns]
            if is_dual:  # the sensor orders its returns by strength
                points["return_number"] = 1 + ((other_mm > 0) & (other_mm < range_mm))[hit]
            parts.append(points)
        return np.concatenate(parts)

    def _check_columns(self, packets: list[Any]) -> None:
        """Refuse metadata of another `lidar_mode`, which would put every azimuth wrong."""
        layout, header = self._metadata.format, self._sdk.ColHeader
        ids, times_ns, status = (
            np.concatenate([layout.packet_header(field, packet.buf) for packet in packets])
            for field in (header.MEASUREMENT_ID, header.TIMESTAMP, header.STATUS)
        )
        ids, times_ns = ids[status & 1 == 1].astype(int), times_ns[status & 1 == 1].astype(int)
        if len(ids) < 2 or not np.ptp(ids) or not np.ptp(times_ns):
            return
        column_ns, width = np.ptp(times_ns) / np.ptp(ids), self._metadata.info.w
        start_ns = times_ns.min() - ids.min() * column_ns
        columns = (start_ns - self._turn_start_ns) / column_ns
        self._turn_start_ns = start_ns
        has_fewer = ids.max() < width / 2 and any(
            abs(columns * k / width - 1) < 0.02 for k in (2, 4)
        )
        if has_fewer or np.mean(ids >= width) > 0.2:
            raise PolecastError(
                f"{self._name}: {self._metadata.source} gives {width} columns a turn, but the "
                f"packets have {'fewer' if has_fewer else 'more'}. Save the metadata with the "
                "`lidar_mode` of the recording."
            )

    def _check_settings(self, packet: Any) -> None:
        """Warn if the packets name another sensor or another start-up than the metadata does."""
        info = self._metadata.info
        if packet.prod_sn() and (packet.prod_sn(), packet.init_id()) != (info.sn, info.init_id):
            log.warning(
                "%s: the packets are from sensor %s with initialization id %s, but %s has %s and "
                "%s. The points are wrong if the beams or the settings differ.",
                self._name, packet.prod_sn(), packet.init_id(),
                self._metadata.source, info.sn, info.init_id,
            )  # fmt: skip
            info.init_id = packet.init_id()
