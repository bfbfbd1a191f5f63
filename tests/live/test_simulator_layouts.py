"""Recordings that are short, sparse or out of order, from scenes that are known in closed form."""

import numpy as np
import pytest
import simulators as sim
from simulators import Body, Lidar
from wire import record_messages

CARS = [
    Body(86, 6, (4.6, 1.9, 1.5), (0, 0, 0.75), (3, 11, 0), 0.3, 15),
    Body(87, 6, (4.2, 1.8, 1.4), (0, 0, 0.7), (-4, -12, 0), 0.0, 12),
]
LIDAR = "/carla/pole/lidar"
TYPES = {LIDAR: sim.CLOUD, "/carla/objects": sim.OBJECT_ARRAY, "/tf": sim.TF}


def assert_centres(frame, lidar, bodies, error_m=0.01):
    wanted = lidar.local([body.centre(frame.stamp_ns / 1e9 - sim.START_S) for body in bodies])
    assert frame.labels.centre_m == pytest.approx(wanted, abs=error_m)


@pytest.mark.parametrize("lag", [1, 3])
def test_a_moving_lidar_waits_for_the_tf_of_its_stamp(tmp_path, lag):
    def lidar(t):
        return Lidar((20 * t, 0, 2))

    sent = []
    for k in range(8 + lag):
        if (t := k / 10) < 0.75:
            sent.append(("/carla/objects", sim.carla_objects(CARS, t)))
            sent.append((LIDAR, sim.cloud(t, "lidar", lidar(t).scan(CARS, t)[0])))
        if (t := (k - lag) / 10) >= 0:
            sent.append(("/tf", lidar(t).tf(t, "map", "lidar")))
    dataset = record_messages(tmp_path, sent, TYPES, profile="carla", anchor="bottom").dataset
    assert len(dataset) == 8
    for k, frame in enumerate(dataset):
        assert_centres(frame, lidar(k / 10), CARS)


@pytest.mark.parametrize("profile", ["ros", "isaac"])
def test_late_static_tf_is_awaited_before_frames_are_assumed(tmp_path, caplog, profile):
    pole, parent = Lidar((2, 1, 5), (0, 20, 40)), "world" if profile == "isaac" else "base_link"
    sent = [("/tf_static", Lidar((0, 0, 0)).tf(-40, "head", "lidar"))]
    for t in np.arange(4) / 10:
        boxes = sim.isaac_boxes(CARS, t) | {"header": sim.header(t, "base_link")}
        sent += [("/boxes", boxes), ("/points", sim.cloud(t, "lidar", pole.scan(CARS, t)[0]))]
        sent.append(("/semantic_labels", sim.isaac_names({6: "car"}, t)))
    sent.append(("/tf_static", pole.tf(-40, parent, "head")))
    types = {"/points": sim.CLOUD, "/boxes": sim.VISION, "/tf_static": sim.TF}
    types["/semantic_labels"] = "std_msgs/msg/String"
    dataset = record_messages(tmp_path, sent, types, profile=profile, anchor="bottom").dataset
    assert len(dataset) == 4 and "taken to" not in caplog.text
    for frame in dataset:
        assert_centres(frame, pole, CARS)


@pytest.mark.parametrize("ticks_per_turn", [2, 3, 4])
def test_the_turns_around_a_lone_pedestrian_stay_apart(tmp_path, ticks_per_turn):
    pole, step_deg = Lidar(), 360 // ticks_per_turn
    walker = [Body(91, 4, (0.5, 0.5, 1.8), (0, 0, 0), (-14, 14, 0.9), np.pi / 4, 1.5)]
    sent = [("/tf", pole.tf(-40, "map", "lidar"))]
    for k in range(5 * ticks_per_turn):
        xyz, ids = pole.scan(walker, k / 20, 180 - step_deg * k - np.arange(0, step_deg, 0.5))
        sent.append((LIDAR, sim.cloud(k / 20, "lidar", xyz[ids > 0])))
        sent.append(("/carla/objects", sim.carla_objects(walker, k / 20)))
    dataset = record_messages(tmp_path, sent, TYPES, profile="carla").dataset
    assert len(dataset) == 5
    for frame in dataset:
        assert_centres(frame, pole, walker)
