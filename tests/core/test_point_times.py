"""Each driver's per-point times, as seconds after the stamp."""

import numpy as np
import pytest

import polecast
from polecast.core.points import standard_points

OFFSETS_S = np.array([0.002, 0.05, 0.099])
NOW_S = 1_700_000_000


def records(name, kind, values):
    rows = [(1, 2, 3, value) for value in values] + [(np.nan, 0, 0, 0)]
    return np.array(rows, [("x", "f4"), ("y", "f4"), ("z", "f4"), (name, kind)])


@pytest.mark.parametrize(
    ("name", "kind", "values", "stamp_s", "first_s"),
    [
        ("timestamp", "f8", NOW_S + OFFSETS_S, NOW_S, 0.002),  # Hesai
        ("timestamp", "f8", NOW_S + OFFSETS_S, NOW_S + 0.1, -0.098),  # RoboSense stamps the end
        ("timestamp", "f8", (NOW_S + OFFSETS_S) * 1e9, NOW_S, 0.002),  # Livox
        ("timestamp", "f8", (321 + OFFSETS_S) * 1e9, NOW_S, 0),  # a clock since power-on
        ("timestamp", "f8", 3 + OFFSETS_S, NOW_S, 0),
        ("timestamp", "f8", 0.5 + OFFSETS_S, 0.5, 0.002),  # a simulator's clock
        ("timestamp", "f4", OFFSETS_S, 0.5, 0.002),
        ("timestamp", "u8", (0.5 + OFFSETS_S) * 1e9, 0.5, 0.002),
        ("timestamp", "u4", (1800 + OFFSETS_S) * 1e6, NOW_S, 0),  # microseconds past the hour
        ("offset_time", "u4", OFFSETS_S * 1e9, 0.1, 0.002),
        ("time_stamp", "u4", OFFSETS_S * 1e9, 7, 0.002),  # AWSIM
        ("time_stamp", "f8", OFFSETS_S, 0.05, 0.002),
        ("time_stamp", "f8", NOW_S + OFFSETS_S, NOW_S, 0.002),
        ("time_stamp", "f8", 5 + OFFSETS_S, 5, 0.002),  # soon after a simulation's start
        ("t", "u4", OFFSETS_S * 1e9, NOW_S, 0.002),  # Ouster
        ("time", "f4", OFFSETS_S - 0.1, NOW_S, -0.098),  # Velodyne
        ("time", "f4", OFFSETS_S * 1e3, NOW_S, 0.002),
    ],
)
def test_times_count_from_the_stamp(name, kind, values, stamp_s, first_s):
    points = standard_points(records(name, kind, values), round(stamp_s * 1e9), warn=pytest.fail)
    assert points["time"] == pytest.approx(OFFSETS_S - 0.002 + first_s, abs=2e-6)


def test_lgsvls_zeros_are_no_times():
    points = standard_points(records("timestamp", "f8", [0, 0]), 10**9, warn=pytest.fail)
    assert "time" not in points.dtype.names


@pytest.mark.parametrize(
    ("name", "kind", "values"),
    [
        ("timestamp", "f8", [1, 1e15]),
        ("timestamp", "f8", [np.nan, np.nan]),
        ("timestamp", "f4", NOW_S + OFFSETS_S),
        ("time_of_flight", "f4", [1, 2]),
    ],
)
def test_other_times_are_named(name, kind, values):
    warnings = []
    points = standard_points(records(name, kind, values), NOW_S * 10**9, warn=warnings.append)
    assert "time" not in points.dtype.names and f"'{name}'" in warnings[0]


@pytest.mark.parametrize("is_isaac", [False, True])
def test_an_imported_file_keeps_its_times(tmp_path, is_isaac):
    times = np.round((9 + OFFSETS_S) * 1e9).astype("<u8") if is_isaac else NOW_S + OFFSETS_S
    size, kind, count = (4, "U", 2) if is_isaac else (8, "F", 1)
    header = (
        f"FIELDS x y z timestamp\nSIZE 4 4 4 {size}\nTYPE F F F {kind}\nCOUNT 1 1 1 {count}\n"
        "WIDTH 3\nHEIGHT 1\nPOINTS 3\nDATA binary\n"
    )
    (tmp_path / "in").mkdir()
    body = records("timestamp", times.dtype, times)[:3].tobytes()
    (tmp_path / "in/0.pcd").write_bytes(header.encode() + body)
    (frame,) = polecast.import_dataset(tmp_path / "in", tmp_path / "out").dataset
    assert frame.points["time"] == pytest.approx(OFFSETS_S - 0.002, abs=1e-6)
