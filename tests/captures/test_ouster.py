import json
import struct
import sys

import numpy as np
import pytest
from packets import START_S, ethernet, ouster_metadata, ouster_packets, write_capture
from scipy.spatial import KDTree

import polecast
from polecast import PolecastError
from polecast.captures.ouster_layouts import PROFILES
from polecast.captures.ouster_metadata import parse_metadata


def nested_metadata(rng, profile, columns_per_packet, header_type):
    """As firmware 3 writes it, with a dome's beam origin and a quarter of a turn."""
    beam_from_lidar = np.eye(4)
    beam_from_lidar[:3, 3] = (30, 0, 40)
    return {
        "sensor_info": {"prod_line": "OS-DOME-16", "prod_sn": "1234", "initialization_id": 77},
        "calibration_status": {},
        "imu_intrinsics": {"imu_to_sensor_transform": np.eye(4).ravel().tolist()},
        "config_params": {"lidar_mode": "512x10", "udp_profile_lidar": profile},
        "beam_intrinsics": {
            "beam_altitude_angles": rng.uniform(-45, 89, 16).tolist(),
            "beam_azimuth_angles": rng.uniform(-10, 10, 16).tolist(),
            "beam_to_lidar_transform": beam_from_lidar.ravel().tolist(),
            "lidar_origin_to_beam_origin_mm": 30,
        },
        "lidar_intrinsics": {
            "lidar_to_sensor_transform": [0, -1, 0, 5, 1, 0, 0, 6, 0, 0, 1, 38, 0, 0, 0, 1]
        },
        "lidar_data_format": {
            "column_window": [128, 255],
            "columns_per_frame": 512,
            "columns_per_packet": columns_per_packet,
            "header_type": header_type,
            "pixel_shift_by_row": [0] * 16,
            "pixels_per_column": 16,
            "udp_profile_lidar": profile,
            "udp_profile_imu": "LEGACY",
        },
    }


@pytest.mark.parametrize("profile", PROFILES)
def test_random_pixels_of_every_profile_match_the_sdk(tmp_path, profile, caplog):
    core = pytest.importorskip("ouster.sdk.core")
    index = list(PROFILES).index(profile)
    rng = np.random.default_rng(index)
    per_packet = (8, 16, 4, 32, 1, 2)[index % 6]
    is_fusa = profile in ("FUSA_RNG15_RFL8_NIR8_DUAL", "RNG15_RFL8_WIN8")
    text = json.dumps(nested_metadata(rng, profile, per_packet, "FUSA" if is_fusa else "STANDARD"))
    (tmp_path / "site.json").write_text(text)
    info = core.SensorInfo(text)
    layout = core.PacketFormat(info)

    names = [name for name in ("RANGE", "RANGE2") if name in layout.fields]
    ranges_mm = {name: np.zeros((16, 512), np.uint32) for name in names}
    reflectivity = {name: np.zeros((16, 512)) for name in names}
    sent = []
    for first in range(128, 256, per_packet):
        packet = core.LidarPacket(layout)
        packet.buf[:] = rng.integers(0, 256, layout.lidar_packet_size)
        columns = slice(first, first + per_packet)
        for k, column in enumerate(range(first, first + per_packet)):
            layout.set_col_timestamp(packet, k, column * 195_312)
            layout.set_col_measurement_id(packet, k, column)
            layout.set_col_status(packet, k, 1)
        layout.set_frame_id(packet, 9)
        if profile == "LEGACY":  # the SDK reads one of the two bytes of reflectivity
            packet.buf.reshape(per_packet, -1)[:, 21:-4:12] = 0
        elif is_fusa:
            packet.buf[:4] = (1, 77, 0, 0)
            packet.buf[11:16] = list(struct.pack("<IB", 1234, 0))
        else:
            packet.buf[:2] = (1, 0)
            packet.buf[4:12] = list(struct.pack("<HBIB", 77, 0, 1234, 0))
        if profile != "LEGACY":
            assert (layout.prod_sn(packet.buf), layout.init_id(packet.buf)) == (1234, 77)
        for name in names:
            ranges_mm[name][:, columns] = layout.packet_field(name, packet.buf)
            field = name.replace("RANGE", "REFLECTIVITY")
            reflectivity[name][:, columns] = layout.packet_field(field, packet.buf)
        sent.append((START_S + first / 5120, packet.buf.tobytes()))

    path = write_capture(tmp_path / "site.pcap", ethernet(sent))
    (frame,) = polecast.import_dataset(path, tmp_path / "out").dataset
    expected_m = np.concatenate([core.XYZLut(info)(mm)[mm > 0] for mm in ranges_mm.values()])
    expected = np.concatenate([reflectivity[name][ranges_mm[name] > 0] for name in names])
    distances_m, nearest = KDTree(frame.xyz_m).query(expected_m)
    assert len(frame.points) == len(expected_m)
    assert distances_m.max() < 5e-4
    assert frame.points["intensity"][nearest] * 255 == pytest.approx(expected, abs=1e-3)
    assert "initialization id" not in caplog.text


@pytest.mark.parametrize("product", ["OS-0-64", "OS-1-64", "OS-2-64"])
def test_the_oldest_metadata_gets_the_sdks_defaults(product):
    core = pytest.importorskip("ouster.sdk.core")
    angles_deg = np.linspace(16, -16, 64).tolist()
    fields = {"beam_altitude_angles": angles_deg, "beam_azimuth_angles": angles_deg}
    text = json.dumps(fields | {"lidar_mode": "512x20", "prod_line": product})
    info = core.SensorInfo(text)
    metadata = parse_metadata(text, "a.json")
    offsets_m, directions = metadata.rays()
    expected_m = core.XYZLut(info)(np.full((64, 512), 7000, np.uint32))
    assert np.abs(offsets_m + 7 * directions - expected_m).max() < 1e-6
    assert metadata.layout.packet_bytes == core.PacketFormat(info).lidar_packet_size
    assert metadata.rate_hz == 20


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"lidar_mode": None}, "lidar_mode"),
        ({"beam_azimuth_angles": [1, 2]}, "`beam_azimuth_angles` must have 16 numbers"),
        ({"udp_profile_lidar": "NEW"}, "`udp_profile_lidar` is NEW"),
        ({"data_format": {"columns_per_packet": 0}}, "`columns_per_packet` is 0"),
        ({"data_format": 5}, "not valid Ouster metadata"),
    ],
)
def test_faulty_metadata_is_named(change, words):
    with pytest.raises(PolecastError, match=f"a.json: .*{words}"):
        parse_metadata(json.dumps(json.loads(ouster_metadata()) | change), "a.json")


def test_the_sdk_is_not_needed(tmp_path, monkeypatch):
    for module in ("ouster", "ouster.sdk", "ouster.sdk.core"):
        monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "site.json").write_text(ouster_metadata())
    path = write_capture(tmp_path / "site.pcap", ethernet(ouster_packets()))
    dataset = polecast.import_dataset(path, tmp_path / "out").dataset
    assert [len(frame.points) for frame in dataset] == [512 * 16] * 2
