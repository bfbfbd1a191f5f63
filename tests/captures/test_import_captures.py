import json
import struct
import tracemalloc

import numpy as np
import packets
import pytest
from packets import START_S, ethernet, velodyne_packets, write_capture
from scipy.spatial import KDTree

import polecast
from polecast import PolecastError
from polecast.scenarios.sensors import Lidar


@pytest.fixture(scope="module")
def single():
    return velodyne_packets(0.6)


def imported(tmp_path, frames, name="site.pcap"):
    return polecast.import_dataset(write_capture(tmp_path / name, frames), tmp_path / "out")


def angles_deg(xyz_m):
    """The elevation, and the azimuth clockwise from +x."""
    x, y, z = xyz_m.astype(float).T
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(-y, x)) % 360


def apart_deg(a, b):
    return np.abs((a - b + 180) % 360 - 180)


def test_velodyne_sweeps_are_whole_turns_with_rings_and_times(tmp_path, single):
    position = [(time_s, bytes([k]) + bytes(511)) for k, (time_s, _) in enumerate(single[:9])]
    result = imported(tmp_path, ethernet(position, port=8308) + ethernet(single))
    assert result.format == "pcap"
    assert result.skipped == {"partial sweeps": 2, "position, IMU and other small packets": 9}
    starts_s = (result.dataset.stamps_ns - START_S * 10**9) / 1e9
    assert starts_s == pytest.approx(260 / 3600 + 0.1 * np.arange(5), abs=2e-5)
    for frame in result.dataset:
        elevation_deg, azimuth_deg = angles_deg(frame.xyz_m)
        assert len(frame.points) == pytest.approx(16 * 0.1 / 55.296e-6, abs=16)
        assert np.linalg.norm(frame.xyz_m, axis=1) == pytest.approx(10, abs=0.005)
        assert np.abs(elevation_deg - (2.0 * frame.points["ring"] - 15)).max() < 0.1
        assert apart_deg(azimuth_deg, frame.points["time"] * 3600).max() < 0.05
        assert np.allclose(frame.points["intensity"], 0.2)
    info = result.dataset.manifest.sensors[0]
    assert (info.origin_m, info.basis["origin_m"], info.rate_hz) == ([0, 0, 0], "given", 10)
    keys = result.dataset.manifest.origin["lidars"]["pole/lidar"]
    assert (keys["azimuth_step_deg"], keys["horizontal_fov_deg"]) == (0.199, 360)
    model = Lidar(model=str(tmp_path / "out" / keys["model"]), height_m=5).resolve_model()
    assert model.elevations_deg == pytest.approx(range(-15, 16, 2), abs=1e-4)


def test_both_returns_are_kept_and_equal_ones_once(tmp_path):
    frame = imported(tmp_path, ethernet(velodyne_packets(0.2, dual=True))).dataset[0]
    is_second = frame.points["return_number"] == 2
    assert len(frame.points) == pytest.approx(17 * 0.1 / 55.296e-6, abs=17)
    assert set(frame.points["ring"][is_second]) == {9}
    assert np.abs(np.linalg.norm(frame.xyz_m, axis=1) - 10 - 5 * is_second).max() < 0.005


def test_a_switch_to_dual_returns_is_followed(tmp_path, single):
    sent = single[:150] + velodyne_packets(0.4, dual=True)[300:]
    first, *_, last = imported(tmp_path, ethernet(sent)).dataset
    assert "return_number" not in first.points.dtype.names
    assert (last.points["return_number"] == 2).sum() == pytest.approx(1808, abs=1)


@pytest.mark.parametrize("tail", [b"\x37\x21", b"\x00\x00"])
def test_timing_overrules_a_wrong_product_byte(tmp_path, tail, caplog):
    frame = imported(tmp_path, ethernet(velodyne_packets(0.2, tail=tail))).dataset[0]
    assert np.abs(angles_deg(frame.xyz_m)[0] - (2.0 * frame.points["ring"] - 15)).max() < 0.1
    assert "come from a VLP-16" in caplog.text


@pytest.mark.parametrize(
    ("product", "interval_us", "banks", "beams"),
    [(0x21, 552.96, 1, 32), (0x28, 663.55, 1, 32), (0xA1, 160, 4, 128), (0, 288, 2, 64)],
)
def test_other_velodyne_models(tmp_path, product, interval_us, banks, beams):
    import velodyne_decoder

    sent = []
    for k in range(int(230_000 / interval_us)):
        blocks = b""
        for block in range(12):
            azimuth = (k + block // banks * banks / 12) * interval_us * 0.36 + 30_000
            blocks += struct.pack("<BBH", 0xFF, 0xEE - 0x11 * (block % banks), int(azimuth % 36000))
            blocks += struct.pack("<HB", 5000, 51) * 32
        ending = struct.pack("<IBB", round(k * interval_us), 0x37, product)
        sent.append((START_S + k * interval_us / 1e6, blocks + ending))
    if beams == 64:
        with pytest.raises(PolecastError, match="HDL-64E.*calibration"):
            imported(tmp_path, ethernet(sent))
        calibration = velodyne_decoder.get_bundled_calibration("HDL-64E_S2.1-sztaki.yml")
        calibration.write(str(tmp_path / "site.yaml"))
    dataset = imported(tmp_path, ethernet(sent)).dataset
    points = dataset[0].points
    assert len(dataset) == 2
    assert len(points) == pytest.approx(384 * 100_000 / interval_us, rel=0.002)
    elevations_deg = angles_deg(dataset[0].xyz_m)[0]
    by_ring = [np.median(elevations_deg[points["ring"] == ring]) for ring in range(beams)]
    assert (np.diff(by_ring) > -0.3 * (beams == 64)).all()


@pytest.mark.parametrize("mode", [0x3A, 0x3B])
def test_the_third_blocks_of_a_vls128_are_no_points(tmp_path, mode, caplog):
    sent = []
    for k in range(400):
        blocks = b""
        for bank in (0xEE, 0xDD, 0xCC, 0xBB):
            start = struct.pack("<BBH", 0xFF, bank, round(k * 19.2))
            last = struct.pack("<HB", 6250 if bank == 0xCC else 5000, 51)
            blocks += start + last * 32 + start + struct.pack("<HB", 5000, 51) * 32
            blocks += start + b"\x07" * 96
        ending = struct.pack("<IBB", round(k * 53.33), mode, 0xA1)
        sent.append((START_S + k * 53.33e-6, blocks + ending))
    (frame,) = imported(tmp_path, ethernet(sent)).dataset
    is_second = frame.points["return_number"] == 2
    assert (len(frame.points), is_second.sum()) == (400 * 160, 400 * 32)
    assert np.abs(np.linalg.norm(frame.xyz_m, axis=1) - 20 - 5 * is_second).max() < 0.02
    assert ("third is left out" in caplog.text) == (mode == 0x3A)


def test_the_dataset_records_what_was_left_unread(tmp_path, single, caplog):
    path = write_capture(tmp_path / "site.pcap", ethernet(single[:300]))
    assert "unread" not in polecast.import_dataset(path, tmp_path / "whole").dataset.manifest.origin
    data = bytearray(path.read_bytes())
    record_bytes = 16 + 1248
    struct.pack_into("<I", data, 24 + 150 * record_bytes + 8, 300_000)
    path.write_bytes(data)
    unread = polecast.import_dataset(path, tmp_path / "out").dataset.manifest.origin["unread"]
    assert unread == {
        "bytes": 150 * record_bytes,
        "share": pytest.approx(0.5, abs=1e-3),
        "reason": "a packet claims 300,000 bytes",
    }
    assert "189,600 bytes (50% of the file) were left unread" in caplog.text


def test_a_window_across_azimuth_zero_is_one_sweep(tmp_path):
    dataset = imported(tmp_path, ethernet(velodyne_packets(window_deg=(-45, 45)))).dataset
    assert len(dataset) == 5
    for frame in dataset:
        assert len(frame.points) == pytest.approx(7234, abs=400)
        assert frame.points["time"].max() < 0.027


def test_stamps_ignore_the_top_of_the_hour_and_the_networks_jitter(tmp_path):
    rng = np.random.default_rng(0)
    sent = velodyne_packets(first_us=3_599_780_000)
    late = [(time_s + rng.uniform(0, 0.02), payload) for time_s, payload in sent]
    dataset = imported(tmp_path, ethernet(late)).dataset
    assert np.diff(dataset.stamps_ns) == pytest.approx([1e8] * 3, abs=1.5e5)
    assert all(0.099 < frame.points["time"].max() < 0.1001 for frame in dataset)


def test_lost_repeated_and_swapped_packets(tmp_path, single):
    sent = [*single[:70], single[71], single[70], single[70], *single[72:150], *single[160:215]]
    result = imported(tmp_path, ethernet(sent + single[270:]))
    assert result.skipped == {"partial sweeps": 3, "repeated packets": 1}
    counts = [len(frame.points) for frame in result.dataset]
    assert counts == pytest.approx([28935, 28935 - 3840, 28935, 28935], abs=16)
    notes = [json.loads(p.read_text()) for p in sorted(tmp_path.glob("out/pole/lidar/*.json"))]
    assert [one.get("coverage", 1) for one in notes] == pytest.approx([1, 0.87, 1, 1], abs=0.02)


def test_a_capture_shorter_than_a_turn_keeps_its_one_marked_sweep(tmp_path, single, caplog):
    assert [len(f.points) for f in imported(tmp_path, ethernet(single[:20])).dataset] == [20 * 384]
    assert "no whole sweep" in caplog.text


def test_two_sensors_stay_apart_and_a_third_vendor_is_named(tmp_path, single, caplog):
    hesai = ethernet([(START_S, b"\xee\xff\x04\x03" + bytes(1114))], source=9)
    frames = ethernet(single) + ethernet(velodyne_packets(range_m=20), source=202) + hesai
    result = imported(tmp_path, sorted(frames), "site.pcapng")
    for unit, range_m in (("pole", 10), ("pole-2", 20)):
        for frame in result.dataset.select(unit):
            assert np.abs(np.linalg.norm(frame.xyz_m, axis=1) - range_m).max() < 0.005
    assert len(result.dataset) == 9
    assert result.skipped["Hesai packets from 192.168.1.9:2368"] == 1
    assert "PandarView" in caplog.text


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        (b"\xff\xee" + bytes(1260), "Pandar40P.*return mode 0x00.*PointCloud2"),
        (b"\xee\xff\x04\x03" + bytes(1114), "Hesai of the AT series.*PointCloud2"),
        (b"\xee\xff\x07\x02" + bytes(900), "904 bytes with protocol 7.2"),
        (b"\x55\xaa\x05\x0a" + bytes(1244), "RoboSense.*rslidar_sdk"),
        (b"\x00\x64\x05" + bytes(1377), "Livox.*livox_ros_driver2"),
        (b"\x05\x01" + bytes(1360), "Livox"),
        (b"text" * 200, "no sweep.*1 of 800 bytes from 192.168.1.201:2368"),
    ],
    ids=range(7),
)
def test_what_cannot_be_decoded_is_named_and_leaves_nothing(tmp_path, payload, words):
    with pytest.raises(PolecastError, match=words):
        imported(tmp_path, ethernet([(START_S, payload)]))
    assert not (tmp_path / "out").exists()


def test_memory_does_not_grow_with_the_capture(tmp_path, single):
    sent = [
        (START_S + k * 1327e-6, single[k % 452][1][:1200] + struct.pack("<IH", k * 1327, 0x2237))
        for k in range(2500)
    ]
    path, peaks_bytes = write_capture(tmp_path / "a.pcap", ethernet(sent)), []
    tracemalloc.start()
    try:
        polecast.import_dataset(
            path,
            tmp_path / "out",
            progress=lambda *_: peaks_bytes.append(tracemalloc.get_traced_memory()[1]),
        )
    finally:
        tracemalloc.stop()
    # The 1,500 packets between these two reports take 1.8 MB, and their points 12 MB.
    assert len(peaks_bytes) == 6
    assert peaks_bytes[-1] < peaks_bytes[1] + 500_000


def test_ouster_points_follow_the_manuals_formula(tmp_path):
    frames = ethernet(packets.ouster_packets(), port=7502)
    with pytest.raises(PolecastError, match="metadata.*site.json"):
        imported(tmp_path, frames)
    (tmp_path / "site_0.json").write_text(packets.ouster_metadata())
    result = imported(tmp_path, frames)
    assert result.skipped == {"partial sweeps": 2}
    assert result.dataset.stamps_ns - START_S * 10**9 == pytest.approx([1e8, 2e8], abs=2000)
    assert result.dataset.manifest.sensors[0].origin_m == [0, 0, 0.03618]
    points = result.dataset[0].points
    row, encoder = 15 - points["ring"], -2 * np.pi * points["time"] / 0.1
    azimuth = encoder - np.radians(packets.OUSTER_AZIMUTHS_DEG[row])
    elevation = np.radians(packets.OUSTER_ELEVATIONS_DEG[row])
    ray_m, beam_m = 10 - 0.0158, 0.0158
    expected_m = [
        -ray_m * np.cos(azimuth) * np.cos(elevation) - beam_m * np.cos(encoder),
        -ray_m * np.sin(azimuth) * np.cos(elevation) - beam_m * np.sin(encoder),
        ray_m * np.sin(elevation) + 0.03618,
    ]
    assert len(points) == 512 * 16
    assert np.abs(result.dataset[0].xyz_m - np.transpose(expected_m)).max() < 1e-4
    assert np.allclose(points["intensity"], 0.2)


@pytest.mark.parametrize(("columns", "word"), [(1024, "fewer"), (512, "more")])
def test_ouster_metadata_of_another_mode_is_refused(tmp_path, columns, word):
    (tmp_path / "site.json").write_text(packets.ouster_metadata(columns))
    with pytest.raises(PolecastError, match=f"gives {columns} columns.*have {word}"):
        imported(tmp_path, ethernet(packets.ouster_packets(1536 - columns)))


@pytest.mark.parametrize("name", ["OS-0-32-U1_v2.2.0", "OS-1-32-G_v2.1.1", "OS-2-128-U1_v2.3.0"])
def test_real_ousters_match_the_vendors_own_reader(tmp_path, real_data, name):
    sdk = pytest.importorskip("ouster.sdk")
    path = real_data / "packets" / "ouster" / f"{name}_1024x10.pcap"
    (frame,) = polecast.import_dataset(path, tmp_path / "out").dataset
    source = sdk.open_source(str(path), meta=[str(path.with_suffix(".json"))])
    (scan,), project = next(iter(source)), sdk.core.XYZLut(source.sensor_info[0])
    ranges = [scan.field(field) for field in ("RANGE", "RANGE2") if scan.has_field(field)]
    expected_m = np.concatenate([project(range_mm)[range_mm > 0] for range_mm in ranges])
    assert KDTree(frame.xyz_m).query(expected_m)[0].max() < 1e-4
    assert len(frame.points) == len(expected_m)
    if len(ranges) == 2:
        pairs = (ranges[0] > 0) & (ranges[1] > 0)
        further_m = project(np.maximum(*ranges))[pairs]
        is_second = frame.points["return_number"] == 2
        assert is_second.sum() == pairs.sum() > 0
        assert KDTree(frame.xyz_m[is_second]).query(further_m)[0].max() < 1e-4


def test_metadata_of_another_sensor_is_refused(tmp_path, real_data):
    original = real_data / "packets" / "ouster" / "OS-2-128-U1_v2.3.0_1024x10.pcap"
    (tmp_path / "site.pcap").write_bytes(original.read_bytes())
    text = original.with_suffix(".json").read_text()
    serial = json.loads(text)["prod_sn"]
    (tmp_path / "other.json").write_text(text.replace(str(serial), "992100000001"))
    with pytest.raises(PolecastError, match=f"other.json is of sensor 992100000001, not {serial}"):
        polecast.import_dataset(tmp_path, tmp_path.with_name(tmp_path.name + "-out"))
    (tmp_path / "any name.json").write_text(text)
    assert len(polecast.import_dataset(tmp_path / "site.pcap", tmp_path / "out").dataset) == 1


def test_a_real_vlp16_with_the_hdl32es_product_byte(tmp_path, real_data):
    path = real_data / "packets" / "velodyne" / "vlp-16-test-90deg-1-50-frames.pcap"
    result = polecast.import_dataset(path, tmp_path / "out")
    assert len(result.dataset) == 50
    assert set(result.skipped) == {"partial sweeps", "position, IMU and other small packets"}
    assert set(result.dataset[7].points["ring"]) == set(range(16))
    assert np.diff(result.dataset.stamps_ns) == pytest.approx(5e7, rel=0.01)
