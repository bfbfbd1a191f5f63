"""Points' history, against the simulator's own record of what each return hit."""

import numpy as np
import pytest
from helpers import box, flat

import polecast
from polecast.core.geometry.pose import make_pose, transform_points
from polecast.datasets.height_map import HeightMap
from polecast.datasets.levelled import LevelledDataset
from polecast.labelling.live_history import LiveHistory
from polecast.perception.columns import FOREGROUND, MOTION, SEEN_THROUGH, SPAN
from polecast.perception.dataset_history import DatasetHistory
from polecast.perception.history import Snapshot

ORIGIN_M = np.array([0, 0, 4.0])
PARKED, PASSING = box([12, -6]), box([-20, 9], speed_mps=10)


def snapshot(xyz_m, origin_m=ORIGIN_M):
    xyzi = np.column_stack([xyz_m, np.zeros(len(xyz_m))]).astype("f4")
    return Snapshot.of(xyzi, HeightMap.level(), origin_m, 60)


def wall(rng, range_m):
    """Returns on a cylinder round the sensor, along rays that depend only on the seed."""
    azimuth, slope = rng.uniform((-np.pi, -0.08), (np.pi, 0), (3000, 2)).T
    return ORIGIN_M + range_m * np.column_stack([np.cos(azimuth), np.sin(azimuth), slope])


@pytest.mark.parametrize("seed", range(3))
def test_free_space_is_told_from_a_place_that_was_hidden(seed):
    near, far = (snapshot(wall(np.random.default_rng(seed), range_m)) for range_m in (20, 30))
    in_front = near.with_history([far, far, far, near], 10, far)
    assert np.allclose(in_front[:, [FOREGROUND, SEEN_THROUGH, MOTION]], (0.5, 0.75, 1))
    behind = far.with_history([near] * 3, 10, near)
    assert np.allclose(behind[:, [FOREGROUND, SEEN_THROUGH, MOTION]], (1, 0, 0))


@pytest.mark.parametrize("origin_m", [ORIGIN_M, np.array([7, -3, 0.0])])
def test_what_stands_is_not_new_when_the_pole_sways_or_the_origin_is_wrong(origin_m):
    rng = np.random.default_rng(0)
    xyz_m = wall(rng, 30)
    sways = [make_pose((0, 0, 0), np.radians(rng.uniform(-0.06, 0.06, 3))) for _ in range(5)]
    first, *others = (snapshot(transform_points(sway, xyz_m), origin_m) for sway in sways)
    points = first.with_history(others, 10, others[0])
    assert np.allclose(points[:, [FOREGROUND, SEEN_THROUGH, MOTION]], (-1, 0, -1))


def test_too_few_frames_and_odd_points_give_no_history():
    odd = snapshot(np.array([[np.nan, 0, 1], [np.inf, 1, 1], [0, 0, 4], [1e9, 0, 1], [59.9, 0, 4]]))
    assert len(odd.points) == 2
    assert not odd.with_history([odd, odd], 10, None)[:, FOREGROUND:].any()
    assert snapshot(np.empty((0, 3))).with_history([odd] * 3, 10, odd).shape == (0, 8)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    scene = flat([PARKED, PASSING], model="vlp32c", height_m=3, range_m=[1, 40], ideal=False)
    return LevelledDataset(polecast.generate(scene, tmp_path_factory.mktemp("data"), frames=40))


def mean_history(source, index, points):
    parked, passing = source.labels(index).members(points[:, :3], 0.1)
    return [points[rows][points[rows, 2] > 0.2].mean(axis=0) for rows in (parked, passing)]


def test_a_recording_marks_the_passing_car_and_not_the_parked_one(source):
    parked, passing = mean_history(source, 20, DatasetHistory(source, 50).points(20))
    assert parked[FOREGROUND] < -0.9 and parked[MOTION] < -0.9 and parked[SPAN] > 0.4
    assert passing[FOREGROUND] > 0.6 and passing[SEEN_THROUGH] > 0.6


def test_a_shuffled_selection_gives_the_same_history(source):
    order = np.random.default_rng(0).permutation(len(source))
    shuffled = DatasetHistory(LevelledDataset(source.dataset[order]), 50).points(0)
    np.testing.assert_array_equal(shuffled, DatasetHistory(source, 50).points(int(order[0])))


def test_live_the_background_is_learnt_from_the_frames_so_far(source):
    history = LiveHistory()
    for index in range(len(source)):
        frame = Snapshot.of(source.points(index), HeightMap.level(), np.array([0, 0, 3.0]), 50)
        points = history.step(frame, index / 10)
        assert points[:, SPAN].any() == (index >= 3)
    parked, passing = mean_history(source, index, points)
    assert parked[FOREGROUND] < -0.9 and passing[FOREGROUND] > 0.7
