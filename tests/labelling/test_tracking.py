"""The tracker and the smoother on known paths, with made-up detections."""

import numpy as np
import pytest

from polecast.labelling.scoring import evidence, evidence_log_odds, with_odds
from polecast.labelling.smoothing import smoothed
from polecast.labelling.store import DETECTION, Store
from polecast.labelling.track_refinement import track_inputs
from polecast.labelling.tracker import Tracker
from polecast.labelling.tracks import Track

CAR = (4.5, 1.9, 1.5)


def detections(frame, time_s, poses, score=0.8):
    rows = np.zeros(len(poses), DETECTION)
    rows["frame"], rows["time_s"], rows["score"] = frame, time_s, score
    rows["box"] = np.reshape([(x, y, 0.75, *CAR, yaw) for x, y, yaw in poses], (-1, 7))
    return rows


def tracks_of(tmp_path, frames, step_s=0.1, ways=(1, -1)):
    store = Store(tmp_path / f"{len(ways)}.sqlite")
    for k, poses in enumerate(frames):
        store.add_detections(detections(k, k * step_s, poses))
    for way in ways:
        tracker = Tracker(np.array([True]), np.array([11.0]))
        for k in range(len(frames))[::way]:
            store.link(pair[::way] for pair in tracker.step(store.detections(k), way * k * step_s))
    return [track for k in range(len(frames)) for track in store.tracks(k)]


@pytest.mark.parametrize("seed", range(5))
def test_vehicles_keep_their_tracks_through_noise_and_gaps(tmp_path, seed):
    rng = np.random.default_rng(seed)
    starts = [(0, 0, 14), (9, 0, 14), (5, 3.2, 8), (70, 6.4, -12), (30, -3.2, 0)]
    frames = [
        [
            (
                x + speed * k / 10 + rng.normal(0, 0.15),
                y + rng.normal(0, 0.1),
                np.pi * rng.integers(2),
            )
            for x, y, speed in starts
            if rng.random() > 0.15 and not (20 <= k < 30 and speed == 8)
        ]
        for k in range(50)
    ]
    tracks = tracks_of(tmp_path, frames)
    assert len(tracks) == len(starts)
    for track in tracks:
        assert np.ptp(track["box"][:, 1]) < 1 and len(track) > 25


def test_tracking_backward_joins_a_start_that_tracking_forward_loses(tmp_path):
    frames = [[(2.0 * k, 0, 0)] * (k == 0 or k > 7) for k in range(30)]
    assert [len(tracks_of(tmp_path, frames, ways=ways)) for ways in ((1,), (1, -1))] == [2, 1]


def test_seconds_apart_only_what_stands_keeps_its_id(tmp_path):
    frames = [[(0, 0, 0), (-40 + 23 * k, 4, 0)] for k in range(5)]
    assert sorted(map(len, tracks_of(tmp_path, frames, step_s=2.5))) == [1, 1, 1, 1, 1, 5]


@pytest.mark.parametrize("seed", range(3))
def test_a_turn_is_smoothed_filled_and_faces_forward(seed):
    rng, times_s = np.random.default_rng(seed), np.arange(60) / 10
    angle = 0.3 * times_s
    true = np.column_stack([20 * np.sin(angle), 20 - 20 * np.cos(angle), angle])
    seen = np.flatnonzero((times_s < 2) | (times_s > 2.7))
    noisy = (
        true
        + rng.normal(0, (0.12, 0.12, 0.06), (60, 3))
        + np.outer(rng.random(60) < 0.7, (0, 0, np.pi))
    )
    track = np.concatenate([detections(k, times_s[k], [noisy[k]]) for k in seen])
    rows = smoothed(track, np.arange(60), times_s, is_person=False)
    assert np.linalg.norm(rows["box"][:, :2] - true[:, :2], axis=1).mean() < 0.1
    assert np.abs(np.angle(np.exp(1j * (rows["box"][:, 6] - angle)))).max() < 0.1
    assert np.hypot(*rows["velocity_mps"].T).mean() == pytest.approx(6, abs=0.1)
    assert rows["yaw_rate_radps"].mean() == pytest.approx(0.3, abs=0.03)
    assert (rows["gap_s"] > 0).sum() == 60 - len(seen)


def test_one_size_keeps_the_end_that_faces_the_sensor():
    """A lorry of 10 m drives away, and from afar only 6 m of it is guessed."""
    times_s = np.arange(40) / 10
    track = np.concatenate([detections(k, t, [(25 + 10 * t, 0, 0)]) for k, t in enumerate(times_s)])
    track["box"][:, 3] = np.where(times_s < 2.5, 10, 6)
    track["box"][:, 0] -= (10 - track["box"][:, 3]) / 2
    boxes = smoothed(track, np.arange(40), times_s, is_person=False)["box"]
    np.testing.assert_allclose(
        boxes[:, [0, 3]], np.column_stack([25 + 10 * times_s, [10] * 40]), atol=0.01
    )


def test_the_background_counts_against_a_person_and_hardly_against_a_waiting_car():
    always = np.concatenate([detections(k, k, [(10, 0, 0)]) for k in range(8)])
    assert evidence(always) == "stands"
    sometimes = always.copy()
    always["points"][:, :, 3:] = (-1, 0, -1, 0.8)
    sometimes["points"][:, :, 3:] = (0.25, 0.6, -1, 0.8)
    car, post, visitor = (
        with_odds(0.7, evidence_log_odds(track, is_vehicle, 60))
        for is_vehicle, track in ((True, always), (False, always), (False, sometimes))
    )
    assert post < 0.4 and 0.6 < car < 0.7 < visitor


def test_a_track_gathers_its_points_where_they_are_on_the_car():
    """Each detection is a little off, and some face backward. All see the front left corner."""
    rng = np.random.default_rng(0)
    times_s = np.arange(20) / 10
    heading = np.array([0.8, 0.6])
    corner_m = np.array([2.25, 0.95])
    true_yaw = np.arctan2(0.6, 0.8)
    rows = []
    for k, time_s in enumerate(times_s):
        centre_m = 10 * time_s * heading
        seen_m = centre_m + corner_m[0] * heading + corner_m[1] * np.array([-0.6, 0.8])
        x_m, y_m = centre_m + rng.normal(0, 0.03, 2)
        yaw = true_yaw + np.pi * (k % 3 == 0)
        row = detections(k, time_s, [(x_m, y_m, yaw)])
        axes = np.array([[np.cos(yaw), np.sin(yaw)], [-np.sin(yaw), np.cos(yaw)]])
        row["points"][0, :, :3] = (*axes @ (seen_m - (x_m, y_m)), 1.0)
        row["counts"] = 5
        rows.append(row)
    track = np.concatenate(rows)
    boxes = smoothed(track, track["frame"], times_s, is_person=False)
    points = track_inputs(Track(track, boxes, 0.8, is_lone=False), classes=1).points
    assert np.abs(points[:, :3] - (*corner_m, 1)).max() < 0.1


def test_one_gap_in_the_recording_neither_breaks_a_track_nor_stops_its_smoothing():
    rng = np.random.default_rng(0)
    times_s = np.append(np.arange(20), np.arange(28, 48)) / 10
    x_m = 10 * times_s + rng.normal(0, 0.15, 40)
    assert np.abs(smoothed_track(times_s, x_m)["box"][:, 0] - 10 * times_s).mean() < 0.08
    tracker = Tracker(np.array([True]), np.array([11.0]))
    frames = [detections(k, t, [(x_m[k], 0, 0)]) for k, t in enumerate(times_s)]
    assert sum(len(tracker.step(one, one["time_s"][0])) for one in frames) == 39


def smoothed_track(times_s, x_m):
    track = np.concatenate(
        [detections(k, t, [(x, 5, 0)]) for k, (t, x) in enumerate(zip(times_s, x_m, strict=True))]
    )
    return smoothed(track, track["frame"], track["time_s"], is_person=False)


def test_a_car_that_parks_for_minutes_keeps_its_place_and_its_departure():
    times_s = np.arange(3100) / 10
    x_m = (times_s - 300).clip(0) ** 2
    rows = smoothed_track(times_s, x_m)
    np.testing.assert_allclose(rows["box"][:, 0], x_m, atol=0.1)
    assert rows["velocity_mps"][-20, 0] == pytest.approx(16, abs=0.2)


def test_a_repeated_timestamp_gives_no_wild_speed():
    times_s = np.insert(np.arange(20) / 10, 10, 0.9 + 1e-9)
    assert np.abs(smoothed_track(times_s, 10 * times_s)["velocity_mps"][:, 0] - 10).max() < 1


def test_seconds_apart_two_cars_that_pass_one_spot_are_two_tracks(tmp_path):
    frames = [[(0, 0, 0)] * (k in (0, 10)) for k in range(12)]
    assert list(map(len, tracks_of(tmp_path, frames, step_s=1))) == [1, 1]
