from datetime import UTC, datetime

import numpy as np
import pytest
from recordings import UNIX_S

from polecast.datasets.importing.name_times import numbers_in, sensors_in, times_in


def date(time_ms, form):
    return datetime.fromtimestamp(time_ms // 1000, UTC).strftime(form)


# Each names a time in milliseconds, and counts from 1970 or from the sensor's start.
CALENDAR = {
    "seconds": lambda ms: f"{ms / 1000}",
    "prefix": lambda ms: f"cloud_{ms / 1000:.6f}",
    "sec_nsec": lambda ms: f"{ms // 1000}_{ms % 1000 * 10**6}",
    "sec_ms, unpadded": lambda ms: f"{ms // 1000}_{ms % 1000}",
    "ms": lambda ms: f"os1-{ms}",
    "us": lambda ms: f"{ms * 1000}_top",
    "100 ns": lambda ms: f"{ms * 10**4}",
    "counter first": lambda ms: f"{ms // 50 % 10**6:06d}_{ms * 10**6}",
    "dashes": lambda ms: date(ms, f"%Y-%m-%d-%H-%M-%S-{ms % 1000:03d}"),
    "compact": lambda ms: date(ms, f"%Y%m%d%H%M%S{ms % 1000:03d}"),
    "iso": lambda ms: date(ms, f"north %Y-%m-%dT%H_%M_%S.{ms % 1000:03d}Z"),
    "start, then time": lambda ms: date(ms, f"20231114_220000_%Y%m%d_%H%M%S_{ms % 1000:03d}000"),
}
UPTIME = {
    "seconds": lambda ms: f"{ms / 1000}",
    "bag_to_pcd": lambda ms: f"{ms / 1000:.9f}",
    "sec_nsec": lambda ms: f"{ms // 1000}_{ms % 1000 * 10**6}",
    "ms": lambda ms: f"scan_{ms}",
    "written unit": lambda ms: f"t{ms}ms",
    "us": lambda ms: f"{ms * 1000}",
    "ns": lambda ms: f"{ms * 10**6}",
    "after a date": lambda ms: f"2023-11-14_22-00-00_{ms * 10**6}",
    "after a counter": lambda ms: f"{ms // 50}_{ms * 10**6:015d}",
}


def times_ms(rng, start_ms):
    """Thirty frames at a usual rate, of which some are missing."""
    period_ms = rng.choice([50, 100, 200, 400])
    return (start_ms + period_ms * np.cumsum(rng.choice([1, 1, 1, 1, 1, 3], 30))).tolist()


@pytest.mark.parametrize("form", CALENDAR)
def test_calendar_times(form):
    rng = np.random.default_rng(0)
    for _ in range(10):
        true_ms = times_ms(rng, UNIX_S * 1000 + rng.integers(10**9))
        found = times_in([CALENDAR[form](ms) for ms in true_ms])
        assert found.times_ns == [ms * 10**6 for ms in true_ms] and not found.is_guess


@pytest.mark.parametrize("form", UPTIME)
@pytest.mark.parametrize("start_s", [3, 998, 1700, 2444, 86_400])
def test_times_since_a_sensors_start(form, start_s):
    true_ms = times_ms(np.random.default_rng(start_s), start_s * 1000 + 7)
    found = times_in([UPTIME[form](ms) for ms in true_ms])
    assert found.times_ns == [ms * 10**6 for ms in true_ms] and not found.is_guess


def test_the_time_of_day():
    found = times_in(
        [f"14.11.2023 22-13-{s}" for s in ("59.6", "59.8")] + ["14.11.2023 22-14-00.0"]
    )
    assert np.diff(found.times_ns).tolist() == [200_000_000] * 2


@pytest.mark.parametrize(
    "form", ["{s}_{k}", "{s}_{within}", "{date}_{k:05d}", "{date} (Frame {k})"]
)
def test_whole_seconds_with_a_counter(form):
    ticks = [(k, *divmod(k + 7, 20)) for k in range(70)]
    stems = [
        form.format(k=k, s=UNIX_S + s, within=n, date=date((UNIX_S + s) * 1000, "%Y%m%d_%H%M%S"))
        for k, s, n in ticks
    ]
    expected_ns = [UNIX_S * 10**9 + (k + 7) * 50_000_000 for k, _, _ in ticks]
    assert times_in(stems).times_ns == expected_ns


@pytest.mark.parametrize(
    "form",
    [
        "{}",
        "{:06d}",
        "{:010d}",
        "1700000000_{}",
        "1700000000_{:04d}",
        "1700000000.{}",
        "run1.{}",
        "site (Frame {:04d})",
        "192.168.26.26_2020-11-25_20-01-45_frame-{}",
        "2023-11-14-22-13-20_{}_os1-64",
    ],
)
def test_counters_are_no_times(form):
    numbers = [1, 2, 3, 4, 5, 8, 9, 10, 11, 12, 40]
    stems = [form.format(number) for number in numbers]
    assert (times_in(stems), numbers_in(stems)) == (None, numbers)


def test_round_hundreds_are_a_guess_unless_they_are_called_frames():
    assert times_in(["100", "200", "300"]).is_guess
    assert times_in(["frame_100", "frame_200", "frame_300"]) is None


@pytest.mark.parametrize(
    ("stems", "suffix", "sensors"),
    [
        (["a_s0_0", "b_s1_0"], ".csv", ["s0", "s1"]),
        (["lidar1_01", "lidar1_02", "lidar2_01", "lidar2_02"], ".pcd", ["lidar1", "lidar2"]),
        ([f"{UNIX_S}.{k}_{side}" for k in range(3) for side in "ew"], ".pcd", ["e", "w"]),
        ([f"{name}_{UNIX_S + 9 * ord(name)}.{k}" for name in "ab" for k in range(3)], ".pcd", [""]),
        (["north_1", "north_2", "south_1", "south_2"], ".csv", ["north", "south"]),
        (["clip1_01", "clip1_02", "clip2_01", "clip2_02"], ".pcd", [""]),
        (["lidar_1", "lidar_2", "lidar_3"], ".pcd", [""]),
        ([f"{k}_{UNIX_S}.{k}" for k in range(4)], ".pcd", [""]),
    ],
)
def test_sensors_in_one_folder(stems, suffix, sensors):
    assert list(sensors_in(stems, suffix)) == sensors
