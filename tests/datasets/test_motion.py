"""Knocks, sway and driving, in clouds that are cast from known poses."""

import functools

import numpy as np
import pytest
from helpers import rotation
from scipy.spatial.transform import Rotation
from sites import buildings, cars, cast, rays

from polecast.datasets.motion import find_motion

MOUNT = rotation(0, 12, 30, degrees=True)
HEIGHT_M = 6.0


def still(frame):
    return np.zeros(3)


def recording(turn_deg=still, *, shift_m=still, kind="os1", houses=8, traffic=4, more=None, seed=0):
    """A reader of clouds. The sensor's turn, a rotation vector, and its shift go by the frame."""
    site = buildings(np.random.default_rng(seed), houses)

    @functools.cache
    def read(frame):
        rng = np.random.default_rng(frame)
        pose = MOUNT @ Rotation.from_rotvec(turn_deg(frame), degrees=True).as_matrix()
        blocks = site + cars(rng, traffic, 9) + (more(frame) if more else [])
        origin_m = np.array([0, 0, HEIGHT_M]) + shift_m(frame)
        return cast(rng, rays(rng, kind) @ pose.T, origin_m, blocks) @ pose

    return read


def motion_of(read, count):
    return find_motion(read, count, np.append(MOUNT[2], HEIGHT_M))


def steps(turns_deg):
    """A turn that takes each given value from its frame on."""
    return lambda frame: np.array(
        next((turn for k, turn in reversed(turns_deg.items()) if frame >= k), (0, 0, 0)), float
    )


def sway(frame, amplitude_deg=0.4, period=9.0):
    return amplitude_deg * np.sin(2 * np.pi * frame / period) * np.array([0.6, 0.8, 0])


def truck_in_front(frame):
    return [[(2.5, -6, 0), (5, 8, 7)]] if frame >= 6 else []


def creeping_queue(frame):
    corners = [(x + 0.2 * frame, y, 0) for x in range(-40, 40, 20) for y in (-8, 3)]
    return [[corner, np.add(corner, (10, 2.5, 3.8))] for corner in corners]


@pytest.mark.parametrize(
    "settings, turn_deg",
    [
        ({"turn_deg": steps({7: (0, 0, 0.4)}), "kind": "narrow"}, 0.4),
        ({"turn_deg": steps({7: (0, 24, 32)})}, 40),
        ({"turn_deg": steps({7: (0, 1.5, 0)}), "houses": 0, "traffic": 12}, 1.5),
        ({"shift_m": steps({7: (0, 0, -0.4)})}, 0),
    ],
    ids=["slight", "wrenched round", "in open country", "a bracket slips"],
)
def test_a_knock_is_found_and_measured(settings, turn_deg):
    motion = motion_of(recording(**settings), 11)
    assert motion.is_fixed
    (knock,) = motion.knocks
    assert knock.frame == 7
    assert knock.turn_deg == pytest.approx(turn_deg, abs=0.05)
    assert knock.shift_m == pytest.approx(0 if turn_deg else 0.4, abs=0.03)


def test_a_knock_is_told_from_the_ringing_that_follows_it():
    def turn_deg(frame):
        if frame < 10:
            return np.zeros(3)
        return np.array([0, 1.5, 0]) + np.exp((10 - frame) / 5) * sway(frame - 10, 1, 5)

    (knock,) = motion_of(recording(turn_deg, kind="narrow"), 30).knocks
    assert knock.frame == 10
    assert knock.turn_deg == pytest.approx(1.5, abs=0.1)


def test_a_long_recording_is_searched_without_reading_it():
    read = recording(steps({177: (1, 0, 0), 401: (0, 0, 0)}), kind="narrow", seed=1, traffic=1)
    first, second = motion_of(read, 600).knocks
    assert (first.frame, second.frame) == (177, 401)
    np.testing.assert_allclose(second.first_from_sensor[:3, :3], np.eye(3), atol=2e-3)
    assert read.cache_info().currsize < 60


@pytest.mark.parametrize(
    "settings",
    [
        {"turn_deg": sway},
        {"turn_deg": lambda frame: sway(frame, 0.6, period=40), "kind": "narrow"},
        {"more": truck_in_front},
        {"more": creeping_queue},
        {"traffic": 30, "kind": "narrow"},
    ],
    ids=["sway", "slow sway", "a truck parks", "a queue", "heavy traffic"],
)
def test_nothing_else_is_taken_for_a_knock_or_a_drive(settings):
    motion = motion_of(recording(**settings), 12)
    assert motion.is_fixed
    assert not motion.knocks


@pytest.mark.parametrize(
    "settings",
    [
        {"shift_m": lambda frame: (0.15 * frame, 0, 0)},
        {"shift_m": lambda frame: (8 * frame - 40, 0, 0)},
        {"turn_deg": lambda frame: sway(frame, 6)},
    ],
    ids=["walking", "far apart", "rocking"],
)
def test_a_sensor_that_moves_is_not_fixed(settings):
    assert not motion_of(recording(**settings), 12).is_fixed
