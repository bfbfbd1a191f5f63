import numpy as np
import pytest
from helpers import box, box_ranges, flat, ranges, ray_grid, rotation

import polecast
from polecast import PolecastError, load_scenario
from polecast.scenarios.world import build_world

LIDAR = {
    "elevations_deg": [-25, -12, -5],
    "azimuth_step_deg": 1,
    "height_m": 2,
    "offset_m": [1, 0],
    "yaw_deg": 10,
    "ideal": True,
}


def test_a_riding_lidar_moves_and_is_blind_to_its_host(tmp_path):
    other = box([30, 14], yaw=-40)
    scene = flat(
        [other, box([20, 0], yaw=60, speed_mps=10)],
        top={"vehicles": [{"name": "ego", "actor": 1, "sensors": [LIDAR]}]},
    )
    scene["units"][0]["pole_height_m"] = 0
    dataset = polecast.generate(scene, tmp_path, frames=4)
    for k, frame in enumerate(dataset.select("ego")):
        origin = rotation(0, 0, 60, degrees=True) @ (1 + k, 0, 2) + (20, 0, 0)
        directions = ray_grid([-25, -12, -5], 1) @ rotation(0, 0, 70, degrees=True).T
        on_other = box_ranges(origin, directions, other)
        np.testing.assert_allclose(frame.world_from_sensor[:3, 3], origin, atol=1e-6)
        np.testing.assert_allclose(
            ranges(frame), np.minimum(on_other, -2 / directions[:, 2]), atol=3e-4
        )
        assert (
            frame.labels.id.tolist() == [1]
            and frame.labels.points[0] == np.isfinite(on_other).sum() > 0
        )
    assert (
        dataset.select("pole").labels(0).id.tolist() == [1, 2]
        and polecast.check(dataset).findings == []
    )


def test_vehicles_ride_different_cars_and_board_another_when_theirs_leaves():
    vehicles = [{"name": name, "sensors": [LIDAR]} for name in "ab"]
    world = build_world(load_scenario("highway", {"vehicles": vehicles}), 150)
    late = world.actors_at(14.5).hosts
    seen = [world.actors_at(time_s) for time_s in np.arange(0.5, 15)]
    for actors in seen:
        hosts = actors.boxes[np.isin(actors.boxes.id, list(actors.hosts.values()))]
        assert hosts.class_name.tolist() == ["car", "car"]
    assert seen[-1].hosts == late and 1 < len({actors.hosts["a"] for actors in seen}) < 10
    with pytest.raises(PolecastError, match="no SUMO traffic"):
        build_world(load_scenario(flat(), {"vehicles": vehicles}), 1)
