"""Reads an Ouster's metadata, which gives the layout of its packets and the rays of its pixels."""

import json
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from polecast.captures.beside import files_beside, recording_stem
from polecast.captures.ouster_layouts import PROFILES, PacketLayout
from polecast.core.errors import PolecastError
from polecast.core.files.text import read_text

log = logging.getLogger(__name__)
_LARGEST_METADATA_BYTES = 5_000_000
_MOST_COLUMNS = 2**14
# Newer firmware nests in these groups what older firmware left flat. A later one takes precedence.
_GROUPS = (
    *("config_params", "sensor_info", "beam_intrinsics", "lidar_intrinsics"),
    *("data_format", "lidar_data_format"),
)
# What ouster-sdk assumes where old metadata is silent.
_USUAL_SENSOR_FROM_LIDAR_MM = (-1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1, 36.18, 0, 0, 0, 1)
_USUAL_BEAM_OFFSETS_MM = {"OS-0-": 27.67, "OS-1-": 15.806, "OS-2-": 13.762}
_FIRST_GENERATION_BEAM_OFFSET_MM = 12.163


@dataclass(frozen=True, eq=False)
class Metadata:
    """What a sensor's JSON file says."""

    source: str
    text: str
    product: str
    serial_number: int  # 0 if unknown
    initialization_id: int
    port: int | None
    rate_hz: float
    columns: int  # in a whole turn
    window_columns: int  # those of them that the sensor sends
    layout: PacketLayout
    elevations_deg: np.ndarray  # (H,)
    azimuths_deg: np.ndarray  # (H,) clockwise from the encoder's angle
    beam_origin_m: np.ndarray  # (3,) in the lidar frame, at encoder angle 0
    sensor_from_lidar: np.ndarray  # (4, 4) in metres

    def rays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (H, W, 3) offsets in metres and directions: a point is offset + range * direction.

        Both are in the sensor frame. A range counts from the axis, by way of the beam's origin.
        """
        encoder_rad = -2 * np.pi * np.arange(self.columns) / self.columns
        azimuth_rad = encoder_rad - np.radians(self.azimuths_deg)[:, None]
        elevation_rad = np.radians(self.elevations_deg)[:, None]
        directions = np.empty((*azimuth_rad.shape, 3))
        directions[..., 0] = np.cos(azimuth_rad) * np.cos(elevation_rad)
        directions[..., 1] = np.sin(azimuth_rad) * np.cos(elevation_rad)
        directions[..., 2] = np.sin(elevation_rad)

        outward_m, _, upward_m = self.beam_origin_m
        origins_m = np.empty((self.columns, 3))
        origins_m[:, 0] = outward_m * np.cos(encoder_rad)
        origins_m[:, 1] = outward_m * np.sin(encoder_rad)
        origins_m[:, 2] = upward_m
        offsets_m = origins_m - np.hypot(outward_m, upward_m) * directions

        rotation = self.sensor_from_lidar[:3, :3]
        return offsets_m @ rotation.T + self.sensor_from_lidar[:3, 3], directions @ rotation.T


def parse_metadata(text: str, source: str) -> Metadata:
    """Read the JSON text that came from `source`."""
    try:
        data = json.loads(text)
        fields = dict(data)
        for group in _GROUPS:
            fields |= data.get(group) or {}
        return _metadata(fields, text, source)
    except KeyError as error:
        problem = f"it has no {error}"
    except (AttributeError, OverflowError, RecursionError, TypeError, ValueError) as error:
        problem = str(error)
    raise PolecastError(
        f"{source}: is not valid Ouster metadata ({problem}). Save it from the sensor again."
    )


def _metadata(fields: dict[str, Any], text: str, source: str) -> Metadata:
    mode = re.fullmatch(r"(\d+)x(\d+)", str(fields.get("lidar_mode")))
    if mode:
        fields = {"columns_per_frame": mode[1], "fps": mode[2]} | fields
    elif "columns_per_frame" not in fields or "fps" not in fields:
        raise ValueError("it has no `lidar_mode`, such as 1024x10")
    columns = int(fields["columns_per_frame"])
    if not 0 < columns <= _MOST_COLUMNS:
        raise ValueError(f"`columns_per_frame` is {columns}")
    first, last = fields.get("column_window") or (0, columns - 1)

    beams = int(fields.get("pixels_per_column") or np.size(fields["beam_altitude_angles"]))
    usual_pose = {"lidar_to_sensor_transform": _USUAL_SENSOR_FROM_LIDAR_MM}
    sensor_from_lidar = _numbers(usual_pose | fields, "lidar_to_sensor_transform", 16).reshape(4, 4)
    sensor_from_lidar[:3, 3] /= 1000
    serial = str(fields.get("prod_sn", ""))
    return Metadata(
        source=source,
        text=text,
        product=str(fields.get("prod_line", "")),
        serial_number=int(serial) if serial.isdecimal() else 0,
        initialization_id=int(fields.get("initialization_id") or 0),
        port=fields.get("udp_port_lidar"),
        rate_hz=float(fields["fps"]),
        columns=columns,
        window_columns=(int(last) - int(first)) % columns + 1,
        layout=_layout(fields, beams),
        elevations_deg=_numbers(fields, "beam_altitude_angles", beams),
        azimuths_deg=_numbers(fields, "beam_azimuth_angles", beams),
        beam_origin_m=_beam_origin_mm(fields) / 1000,
        sensor_from_lidar=sensor_from_lidar,
    )


def _numbers(fields: dict[str, Any], key: str, count: int) -> np.ndarray:
    values = np.array(fields[key], dtype=float).ravel()
    if len(values) != count or not count or not np.isfinite(values).all():
        raise ValueError(f"`{key}` must have {count or 'some'} numbers")
    return values


def _layout(fields: dict[str, Any], beams: int) -> PacketLayout:
    profile = fields.get("udp_profile_lidar") or "LEGACY"
    if profile not in PROFILES:
        raise ValueError(f"`udp_profile_lidar` is {profile}, not one of {', '.join(PROFILES)}")
    columns = int(fields.get("columns_per_packet", 16))
    if columns < 1:
        raise ValueError(f"`columns_per_packet` is {columns}")
    is_fusa = fields.get("header_type") == "FUSA" or profile.startswith("FUSA")
    return PacketLayout(profile, beams, columns, is_fusa)


def _beam_origin_mm(fields: dict[str, Any]) -> np.ndarray:
    if "beam_to_lidar_transform" in fields:
        return _numbers(fields, "beam_to_lidar_transform", 16).reshape(4, 4)[:3, 3]
    family = str(fields.get("prod_line", ""))[:5]
    usual_mm = _USUAL_BEAM_OFFSETS_MM.get(family, _FIRST_GENERATION_BEAM_OFFSET_MM)
    return np.array([float(fields.get("lidar_origin_to_beam_origin_mm", usual_mm)), 0, 0])


def find_metadata(name: str, recording: Path, payload: bytes, port: int | None) -> Metadata:
    """Return the metadata, among the JSON files beside a recording, of this packet's sender."""
    stem = recording_stem(recording)
    ranked: dict[tuple[bool, ...], list[Metadata]] = {}
    misfits = []
    for path in filter(_is_metadata_file, files_beside(recording)):
        is_named = path.stem.startswith(stem) or stem.startswith(path.stem)
        try:
            metadata = parse_metadata(read_text(path), str(path))
        except PolecastError:
            if is_named:
                raise
            misfits.append(f"{path.name} cannot be read")
            continue
        if (size := metadata.layout.packet_bytes) != len(payload):
            misfits.append(f"{path.name} describes packets of {size:,} bytes")
            continue
        serial = metadata.layout.serial_number(payload)
        is_same_sensor = serial == metadata.serial_number != 0
        if serial and not is_same_sensor and path.stem != stem:
            misfits.append(f"{path.name} is of sensor {metadata.serial_number}, not {serial}")
            continue
        rank = (is_same_sensor, is_named, metadata.port == port, path.stem == stem)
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


def _is_metadata_file(path: Path) -> bool:
    return (
        path.suffix.lower() == ".json"
        and path.stat().st_size < _LARGEST_METADATA_BYTES
        and b"beam_altitude_angles" in path.read_bytes().replace(b"\0", b"")
    )
