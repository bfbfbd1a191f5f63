import numpy as np
import pytest
from helpers import cli
from recordings import BEAMS, COLUMNS, UNIX_S, save, save_las, spin, steps_s

import polecast
from polecast import PolecastError
from polecast.core.files import long_table
from polecast.datasets.importing import clouds, cutting
from polecast.datasets.importing.point_clock import read_point_clock

TURN = BEAMS * COLUMNS


@pytest.fixture
def imported(tmp_path):
    def imported(**options):
        out = tmp_path / f"out{len(list(tmp_path.iterdir()))}"
        return polecast.import_dataset(tmp_path / "in", out, **options).dataset

    return imported


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(clouds, "BLOCK_POINTS", 333)
    monkeypatch.setattr(cutting, "BLOCK_POINTS", 500)
    monkeypatch.setattr(long_table, "_BLOCK_CHARACTERS", 20_000)


@pytest.mark.parametrize(
    ("suffix", "field", "start_s", "per_second"),
    [
        (".pcd", "timestamp", UNIX_S, 1),
        (".csv", "TIMESTAMP", UNIX_S, 1e9),
        (".csv", "time_ms", 4280, 1e3),
        (".ply", "time", 0, 1),
        (".npy", "t", 2444, 1e9),
        (".las", "gps_time", 400_000, 1),
    ],
)
def test_stamps_come_from_the_points(
    tmp_path, imported, caplog, suffix, field, start_s, per_second
):
    for number, after_s in enumerate([0, 0.2, 0.4, 1.0]):
        xyz_m, times_s = spin(rate_hz=5, start_s=start_s + after_s)
        save(tmp_path / f"in/{number}{suffix}", xyz_m, **{field: times_s * per_second})
    dataset = imported()
    assert dataset.stamps_ns.tolist() == [start_s * 10**9 + k * 2 * 10**8 for k in (0, 1, 2, 5)]
    assert dataset[2].points["time"] == pytest.approx(spin(rate_hz=5)[1], abs=1e-6)
    origin = dataset.manifest.origin
    assert (origin["stamps"], origin["clocks"]["pole/lidar"]["source"]) == ("given", "points")
    assert dataset.manifest.sensors[0].rate_hz == 5 and not caplog.text


def test_frame_numbers_keep_their_gaps_and_are_a_guess(tmp_path, imported):
    for number in (8, 9, 10, 14):
        save(tmp_path / f"in/Scan{number}.pcd", spin()[0])
    result = cli("import", tmp_path / "in", "-o", tmp_path / "guessed")
    assert "--rate" in result.stderr and "frame numbers at 10 Hz (a guess)" in result.stdout
    dataset = polecast.open_dataset(tmp_path / "guessed")
    assert (steps_s(dataset), dataset.manifest.origin["stamps"]) == ([0.1, 0.1, 0.4], "numbered")
    result = cli("import", tmp_path / "in", "-o", tmp_path / "given", "--rate", "2.5")
    dataset = polecast.open_dataset(tmp_path / "given")
    assert (steps_s(dataset), dataset.manifest.origin["stamps"]) == ([0.4, 0.4, 1.6], "given")
    assert "warning" not in result.stderr
    for rate_hz in (0, -1, float("nan"), float("inf")):
        with pytest.raises(PolecastError, match="--rate"):
            imported(rate_hz=rate_hz)


def test_times_within_a_frame_show_the_rate_and_are_kept(tmp_path, imported):
    xyz_m, times_s = spin(rate_hz=20)
    for number in range(3):
        save(tmp_path / f"in/{number}.pcd", xyz_m[:100], time=times_s[:100] - 0.05)
    dataset = imported()
    assert (steps_s(dataset), dataset.manifest.origin["stamps"]) == ([0.05, 0.05], "numbered")
    assert dataset[1].points["time"] == pytest.approx(times_s[:100] - 0.05)


def test_the_rate_overrides_times_and_keeps_their_order(tmp_path, imported):
    stems = [f"{UNIX_S}.25", f"{UNIX_S}.5", f"{UNIX_S}.75"]
    for stem in stems:
        save(tmp_path / f"in/{stem}.npy", spin()[0])
    dataset = imported(rate_hz=20)
    assert steps_s(dataset) == [0.05, 0.05]
    assert [dataset.notes(k)["source"] for k in range(3)] == [f"{stem}.npy" for stem in stems]


def test_the_rate_does_not_take_a_time_for_a_frame_number(tmp_path, imported):
    for time_ms in (4207, 4307, 4407):
        xyz_m, times_s = spin(start_s=time_ms / 1000)
        save(tmp_path / f"in/{time_ms}.pcd", xyz_m, timestamp=times_s)
    assert steps_s(imported(rate_hz=5)) == [0.2, 0.2]


def test_two_series_at_one_time_are_named(tmp_path, imported, caplog):
    for name, k in [(name, k) for name in "ab" for k in range(3)]:
        xyz_m, times_s = spin(start_s=UNIX_S + k / 10)
        save(tmp_path / f"in/{name}_{k}.pcd", xyz_m, timestamp=times_s)
    imported()
    assert "a_0 and b_0 start different series" in caplog.text


def test_dates_in_the_names_put_two_uptimes_on_one_clock(tmp_path, imported):
    for side, uptime_s in (("north", 4280), ("south", 764)):
        for k, late_ms in enumerate([0, 30, 0]):
            xyz_m, times_s = spin(start_s=uptime_s + k / 10)
            name = f"2023-11-14-22-13-20-{k * 100 + late_ms:03d}.pcd"
            save(tmp_path / "in" / side / name, xyz_m, timestamp=times_s)
    dataset = imported()
    for side in ("north", "south"):
        assert dataset.select(side).stamps_ns.tolist() == [
            UNIX_S * 10**9 + k * 10**8 for k in range(3)
        ]


def test_the_top_of_the_hour_an_empty_frame_and_a_restart(tmp_path, imported, caplog):
    for k, start_s in enumerate([3599.75, 3599.85, 3599.95, 0.05, 0.15, 0.25]):
        xyz_m, times_s = spin(turns=0 if k == 4 else 1, start_s=start_s)
        save(tmp_path / f"in/{k}.csv", xyz_m, timestamp=np.round(times_s * 1e6) % 3600e6)
    assert steps_s(imported()) == [0.1] * 5 and not caplog.text
    for k, start_s in enumerate([500, 500.1, 500.2, 30, 30.1, 30.2]):
        xyz_m, times_s = spin(start_s=start_s)
        save(tmp_path / f"in/{k}.csv", xyz_m, timestamp=times_s)
    assert len(imported().manifest.sequences) == 2 and "starts again at 3.csv" in caplog.text


@pytest.mark.parametrize(
    ("suffix", "rate_hz", "start_s", "per_second"),
    [
        (".csv", 10, 2444, 1e9),
        (".csv", 10, 3599.7, 1e6),
        (".pcd", 5, UNIX_S, 1),
        (".npy", 20, 0, 1e3),
        (".ply", 20, UNIX_S, 1e6),
        (".laz", 5, 400_000, 1),
    ],
)
@pytest.mark.usefixtures("small_blocks")
def test_a_recording_is_cut_at_the_turns(tmp_path, imported, suffix, rate_hz, start_s, per_second):
    xyz_m, times_s = spin(turns=6, rate_hz=rate_hz, start_s=start_s)
    times = times_s * per_second % 3600e6 if start_s == 3599.7 else times_s * per_second
    order = np.random.default_rng(0).permutation(len(xyz_m)) if suffix == ".laz" else slice(None)
    save(tmp_path / f"in/all{suffix}", xyz_m[order], timestamp=times[order])
    dataset = imported()
    assert steps_s(dataset) == pytest.approx([1 / rate_hz] * 5)
    assert [len(frame.points) for frame in dataset] == [TURN] * 6
    assert np.sort(dataset[4].points["time"]) == pytest.approx(spin(rate_hz=rate_hz)[1], abs=1e-6)
    assert {path.name for path in dataset.root.iterdir() if path.is_dir()} == {"pole"}


def test_a_recording_in_map_coordinates_is_cut_at_the_turns(tmp_path, imported):
    xyz_m, times_s = spin(turns=3, rate_hz=5, start_s=400_000)
    save_las(tmp_path / "in/all.las", xyz_m + np.array([690_000, 5_340_000, 520]), times_s)
    assert [len(frame.points) for frame in imported()] == [TURN] * 3


def test_a_recording_that_does_not_spin_is_cut_with_a_warning(tmp_path, imported, caplog):
    xyz_m = np.random.default_rng(0).uniform(-20, 20, (3000, 3))
    xyz_m[5] = 0
    times_ns = 2444e9 + np.arange(3000) // 10 * 1e7
    times_ns[[5, 6]] = 0
    save(tmp_path / "in/livox.csv", xyz_m, Timestamp=times_ns)
    assert [len(frame.points) for frame in imported()] == [99] + [100] * 29
    assert "cut at 10 Hz, which is a guess" in caplog.text
    caplog.clear()
    assert steps_s(imported(rate_hz=2)) == [0.5] * 5 and not caplog.text


@pytest.mark.usefixtures("small_blocks")
def test_a_recording_is_cut_by_frame_numbers_or_frame_stamps(tmp_path, imported):
    xyz_m, times_s = spin(turns=4, rate_hz=5)
    numbers = np.repeat([3, 4, 5, 9], TURN)
    for fields, expected_s in [
        ({"frame_id": numbers}, [0.1, 0.1, 0.4]),
        ({"Frame": numbers, "time": times_s % 0.2}, [0.2, 0.2, 0.8]),
        ({"frame": numbers, "timestamp": UNIX_S * 1e3 + numbers * 50}, [0.05, 0.05, 0.2]),
        ({"timestamp": 12 + numbers * 0.4}, [0.4, 0.4, 1.6]),
    ]:
        save(tmp_path / "in/all.csv", xyz_m, **fields)
        dataset = imported()
        assert steps_s(dataset) == pytest.approx(expected_s)
        assert [len(frame.points) for frame in dataset] == [TURN] * 4


def test_a_list_of_times_beside_the_clouds(tmp_path, imported, caplog):
    for number in range(3):
        save(tmp_path / f"in/data/{number:010d}.npy", spin()[0])
    lines = [f"2023-11-14 22:13:20.{ns:09d}" for ns in (0, 103_000_000, 300_000_000)]
    (tmp_path / "in/timestamps.txt").write_text("\n".join(lines))
    assert (imported().stamps_ns - UNIX_S * 10**9).tolist() == [0, 103_000_000, 300_000_000]
    (tmp_path / "in/timestamps.txt").write_text("\n".join(lines[:2]))
    assert steps_s(imported()) == [0.1, 0.1] and "timestamps.txt is not used" in caplog.text


def test_dates_in_a_column(tmp_path, imported):
    (tmp_path / "in").mkdir()
    for k in range(2):
        rows = [f"2023-11-14T23:13:20.{2 * k}{ms:02d}+01:00,9,{ms},-4" for ms in (0, 50)]
        (tmp_path / f"in/{k}.csv").write_text("\n".join(["time,x,y,z", *rows]))
    dataset = imported()
    assert dataset.stamps_ns.tolist() == [UNIX_S * 10**9, UNIX_S * 10**9 + 200_000_000]
    assert dataset[1].points["time"] == pytest.approx([0, 0.05], abs=1e-6)


def test_frames_that_each_hold_several_sweeps_stay_whole(tmp_path, imported):
    xyz_m, times_s = spin(turns=3)
    for k in range(2):
        save(tmp_path / f"in/{UNIX_S}.{k}.pcd", xyz_m, time=-times_s)
    assert [len(frame.points) for frame in imported()] == [3 * TURN] * 2


def test_the_parts_of_a_recording_follow_their_names(tmp_path, imported):
    for after_s in (0, 60):
        xyz_m, times_s = spin(turns=2)
        save(tmp_path / f"in/{UNIX_S + after_s}.pcd", xyz_m, time=times_s)
    assert ((imported().stamps_ns - UNIX_S * 10**9) / 1e9).tolist() == [0, 0.1, 60, 60.1]


def test_stray_bytes_and_a_ros_frame_id_cut_nothing(tmp_path, imported, caplog):
    xyz_m, _ = spin()
    junk = np.random.default_rng(0).bytes(8 * TURN)
    save(tmp_path / "in/a/0.pcd", xyz_m, timestamp=np.frombuffer(junk))
    save(tmp_path / "in/b/0.pcd", xyz_m, timestamp=np.frombuffer(junk, "u8") / 4)
    (tmp_path / "in/c").mkdir()
    (tmp_path / "in/c/0.csv").write_text("frame_id,x,y,z\nos_lidar,1,2,3\nos_lidar,4,5,6\n")
    assert [len(frame.points) for frame in imported()] == [TURN, TURN, 2]


def test_adjusted_gps_time_becomes_unix_time(tmp_path, imported):
    xyz_m, times_s = spin(start_s=384_035_218)  # 2023-11-14T22:13:20Z
    save_las(tmp_path / "in/a.las", xyz_m, times_s, is_adjusted=True)
    assert imported().stamps_ns.tolist() == [UNIX_S * 10**9]


def test_any_turn_in_any_unit_is_found():
    rng = np.random.default_rng(0)
    for _ in range(200):
        rate_hz = rng.choice([5, 10, 15, 20])
        unit_s = rng.choice([1, 1e-3, 1e-6, 1e-9])
        times_s = np.sort(rng.uniform(0, rng.uniform(1, 9) / rate_hz, 6000))
        turned_deg = times_s * rate_hz * 360
        is_seen = turned_deg % 360 < rng.choice([120, 200, 360])
        beam_offsets_deg = rng.choice([-3, -1, 1, 3], len(times_s))
        azimuths_deg = rng.choice([-1, 1]) * turned_deg + rng.uniform(0, 360) + beam_offsets_deg
        times = (times_s + rng.choice([0, 1700, 5e5, UNIX_S])) / unit_s
        clock = read_point_clock(times[is_seen], azimuths_deg[is_seen] % 360 - 180, None)
        assert (clock.unit_s, clock.turn_s) == (unit_s, pytest.approx(1 / rate_hz, rel=0.02))


@pytest.mark.parametrize("unit_s", [1, 1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("start_s", [0, 1700, 1.7e6, UNIX_S])
@pytest.mark.parametrize(("span_s", "count"), [(0.1, 20_000), (0.4, 18_000), (4, 50_000)])
def test_the_unit_of_a_scanner_that_does_not_spin(unit_s, start_s, span_s, count):
    times_s = np.linspace(0, span_s, count)
    azimuths_deg = 35 * np.sin(times_s * 2 * np.pi * 125)
    clock = read_point_clock((start_s + times_s) / unit_s, azimuths_deg, None)
    assert (clock.unit_s, clock.turn_s, clock.has_frame_stamps) == (unit_s, None, False)
