import struct

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import polecast
from polecast import PolecastError

NEW_YEAR_NS = 1_704_067_200 * 10**9
NO_EXTRINSICS = (0, 0, 0, 0, 0, 0, 0)
# Every format holds this direction, at 13 m, 26 m and 39 m.
DIRECTION = np.array([12, 4, 3]) / 13
ANGLES = struct.pack("<2H", 7666, 1843)


def cartesian(times, tag=b"\0"):
    return struct.pack("<3iB", 12_000 * times, 4000 * times, 3000 * times, 51) + tag


def depth(times):
    return struct.pack("<IBB", 13_000 * times, 51, 0)


# By version and data type: one firing, the firings in a package, and their returns.
FIRINGS = {
    ("1.0", 0): (struct.pack("<3fB", 12, 4, 3, 51), 100, 1),
    ("1.1", 0): (cartesian(1, b""), 100, 1),
    ("1.1", 1): (depth(1)[:4] + ANGLES + b"\x33", 100, 1),
    ("1.1", 2): (cartesian(1), 96, 1),
    ("1.1", 3): (depth(1)[:4] + ANGLES + b"\x33\0", 96, 1),
    ("1.1", 4): (cartesian(2) + cartesian(1), 48, 2),
    ("1.1", 5): (ANGLES + depth(1) + depth(2), 48, 2),
    ("1.1", 7): (cartesian(1) + cartesian(3) + cartesian(2), 30, 3),
    ("1.1", 8): (ANGLES + depth(3) + depth(2) + depth(1), 30, 3),
    ("2.0", 1): (cartesian(1), 96, 1),
    ("2.0", 2): (struct.pack("<3hBB", 1200, 400, 300, 51, 0), 96, 1),
    ("2.0", 3): (depth(1)[:4] + ANGLES + b"\x33\0", 96, 1),
}


def package(version, data_type, stamp, device=0, stamp_kind=0, data=None):
    """A package whose first firing is a miss."""
    if data is None:
        firing, count, _ = FIRINGS[version, data_type]
        data = bytes(len(firing)) + firing * (count - 1)
    stamp = stamp if isinstance(stamp, bytes) else struct.pack("<Q", stamp)
    if version == "2.0":
        header = struct.pack(
            "<BIBB8sHBIB4x", 0, device, 8, stamp_kind, stamp, 0, data_type, len(data), 0
        )
        return header + data
    return struct.pack("<5BI2B8s", device, 5, 1, 1, 0, 0, stamp_kind, data_type, stamp) + data


def write_lvx(path, version, frames, devices=((0, NO_EXTRINSICS),)):
    data = struct.pack("<16s4BI", b"livox_tech", *map(int, version.split(".")), 0, 0, 0xAC0EA767)
    data += (b"" if version == "1.0" else struct.pack("<I", 50)) + bytes([len(devices)])
    for id, extrinsics in devices:
        data += struct.pack("<16s16x", b"SERIAL%d" % id)
        if version == "1.0":
            data += struct.pack("<2B6f", id, 1, *extrinsics[1:])
        elif version == "1.1":
            data += struct.pack("<3B6f", id, 7, *extrinsics)
        else:
            data += struct.pack("<I3B6f", id, 247, 9, *extrinsics)
    for number, packages in enumerate(frames):
        count = struct.pack("<Q", len(packages)) if version == "1.0" else b""
        body = count + b"".join(packages)
        data += struct.pack("<3Q", len(data), len(data) + 24 + len(body), number) + body
    path.write_bytes(data)
    return path


def frames_of(count, make, step_ns=5_000_000):
    """Frames of 50 ms, with the packages that `make` gives for each time since the start."""
    return [
        [one for ns in range(k * 50_000_000, (k + 1) * 50_000_000, step_ns) for one in make(ns)]
        for k in range(count)
    ]


@pytest.mark.parametrize(("version", "data_type"), FIRINGS)
def test_every_point_format(tmp_path, version, data_type):
    _, firings, returns = FIRINGS[version, data_type]
    frames = frames_of(5, lambda ns: [package(version, data_type, 7 * 10**9 + ns)], 250_000)
    if version != "1.0":
        frames[1].insert(3, package(version, 0 if version == "2.0" else 6, 0, data=bytes(24)))
    result = polecast.import_dataset(write_lvx(tmp_path / "a.lvx", version, frames), tmp_path / "o")
    assert result.dataset.stamps_ns.tolist() == [7_000_000_000, 7_100_000_000]
    assert result.skipped.pop("IMU packages", 0) == (version != "1.0")
    assert result.skipped == {"partial sweeps": 1}
    assert result.dataset.manifest.sensors[0].world_from_sensor is None

    frame = result.dataset[1]
    assert len(frame.points) == 400 * (firings - 1) * returns
    numbers = frame.points["return_number"][:, None] if returns > 1 else 1
    assert np.abs(frame.xyz_m - 13.0 * numbers * DIRECTION).max() < 0.005
    assert np.allclose(frame.points["intensity"], 0.2)
    fired = np.arange(400 * firings)
    expected_s = fired[fired % firings > 0] * 250e-6 / firings
    assert np.abs(np.unique(frame.points["time"]) - expected_s).max() < 1e-7


@pytest.mark.parametrize(("version", "data_type"), [("1.0", 0), ("1.1", 2), ("2.0", 1)])
def test_devices_with_their_own_clocks_and_extrinsics(tmp_path, version, data_type):
    def both(ns):
        return [
            package(version, data_type, 900 * 10**9 + ns, device=4),
            package(version, data_type, 3 * 10**9 + ns, device=1),
        ]

    devices = [(1, (1, 0, 0, 0, 0, 0, 0)), (4, (1, 10, 20, 30, 1, 2, 3))]
    write_lvx(tmp_path / "a.lvx2", version, frames_of(4, both), devices)
    dataset = polecast.import_dataset(tmp_path, tmp_path.with_suffix(".out")).dataset
    first, second = dataset.select("pole"), dataset.select("pole-2")
    assert first.stamps_ns.tolist() == second.stamps_ns.tolist() == [900e9, 900.1e9]
    assert dataset.manifest.origin["lidars"]["pole-2/lidar"]["sender"] == "SERIAL4"
    assert dataset.manifest.sensors[0].world_from_sensor == np.eye(4).tolist()
    rotation = Rotation.from_euler("xyz", (10, 20, 30), degrees=True).as_matrix()
    assert second[0].world_from_sensor[:3] == pytest.approx(np.c_[rotation, (1, 2, 3)])
    assert np.abs(second[0].xyz_m - (12, 4, 3)).max() < 1e-5


def gps_stamp(ns):
    hour, hour_us = divmod(3_599_900_000 + ns // 1000, 3_600_000_000)
    return struct.pack("<4BI", *((24, 1, 1, 0) if hour else (23, 12, 31, 23)), hour_us)


@pytest.mark.parametrize(
    ("stamp_kind", "stamp", "start_ns"),
    [
        (1, lambda ns: NEW_YEAR_NS + ns, NEW_YEAR_NS),
        (3, gps_stamp, NEW_YEAR_NS - 10**8),
        (4, lambda ns: (880_000_000 + ns) % 10**9, 880_000_000),
        (1, lambda ns: ns + (NEW_YEAR_NS if ns >= 150_000_000 else 0), 0),
    ],
    ids=["PTP", "GPS", "PPS", "set halfway"],
)
def test_each_kind_of_clock_runs_evenly(tmp_path, stamp_kind, stamp, start_ns, caplog):
    frames = frames_of(6, lambda ns: [package("1.1", 2, stamp(ns), stamp_kind=stamp_kind)])
    path = write_lvx(tmp_path / "a.lvx", "1.1", frames)
    dataset = polecast.import_dataset(path, tmp_path / "out").dataset
    assert (dataset.stamps_ns - start_ns).tolist() == [0, 10**8, 2 * 10**8]
    assert [len(frame.points) for frame in dataset] == [20 * 95] * 3
    assert ("clock jumps 1 times" in caplog.text) == (start_ns == 0)


def test_damage_costs_only_what_it_hides(tmp_path):
    frames = frames_of(8, lambda ns: [package("2.0", 1, ns)])
    frames[2][6] = package("2.0", 9, 0, data=bytes(96 * 14))
    path = write_lvx(tmp_path / "a.lvx2", "2.0", frames)
    path.write_bytes(path.read_bytes()[:-1000])
    dataset = polecast.import_dataset(path, tmp_path / "out").dataset
    assert [len(frame.points) // 95 for frame in dataset] == [20, 16, 20, 19]
    unread = dataset.manifest.origin["unread"]
    assert unread["bytes"] == 5 * (27 + 96 * 14) - 1000
    assert unread["reason"] == "a package has the unknown data type 9"


@pytest.mark.parametrize(("version", "data_type"), [("1.1", 5), ("2.0", 1)])
def test_random_damage_gives_a_dataset_or_an_error_that_names_the_file(
    tmp_path, version, data_type
):
    frames = frames_of(3, lambda ns: [package(version, data_type, ns)], 25_000_000)
    whole = write_lvx(path := tmp_path / "a.lvx", version, frames).read_bytes()
    rng, refused = np.random.default_rng(0), 0
    for k in range(40):
        data = bytearray(whole[: rng.integers(150, 2 * len(whole))])
        for at in rng.integers(0, 150, 3):
            data[at] = rng.integers(256)
        path.write_bytes(data)
        try:
            assert len(polecast.import_dataset(path, tmp_path / str(k)).dataset) > 0
        except PolecastError as error:
            assert str(path) in str(error)
            refused += 1
    assert 5 < refused < 38
