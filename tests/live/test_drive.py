import json

import numpy as np
import pytest
import wire
import yaml
from helpers import cli, flat
from lgsvl_stand_in import StandIn

import polecast
from polecast import PolecastError

ACTORS = [
    {"shape": "suv", "position_m": [10, 5], "yaw_deg": 30, "speed_mps": 20},
    {"class": "bus", "position_m": [80, -20], "yaw_deg": -100},
    {"class": "pedestrian", "position_m": [4, -6], "yaw_deg": 90, "speed_mps": 1},
    {"class": "truck", "position_m": [-9, 0], "speed_mps": 5, "start_s": 0.5},
    {"class": "cone", "position_m": [3, 3]},
]
SCENE = flat(ACTORS, pitch_deg=25, yaw_deg=40, roll_deg=3, top={"duration_s": 1.2})


@pytest.fixture
def simulator_for(tmp_path):
    started = []

    def start(scenario):
        paths = polecast.write_lgsvl_sensors(scenario, tmp_path / "sensors")
        started.append(StandIn({path.stem: json.loads(path.read_text()) for path in paths}))
        return started[-1]

    yield start
    for simulator in started:
        simulator.server.shutdown()


def test_what_lgsvls_lidar_cannot_do_is_named(tmp_path, caplog):
    with pytest.raises(PolecastError, match="pole/lidar: livox-avia is a scan pattern"):
        polecast.write_lgsvl_sensors(flat(model="livox-avia"), tmp_path)
    assert not list(tmp_path.iterdir())
    polecast.write_lgsvl_sensors(flat(), tmp_path)
    assert not caplog.text
    polecast.write_lgsvl_sensors(flat(divergence_mrad=3, returns="dual"), tmp_path)
    assert "pole/lidar" in caplog.text and "`divergence_mrad`, `returns: dual`" in caplog.text


def test_the_sensor_json_is_in_unity_axes(tmp_path):
    (path,) = polecast.write_lgsvl_sensors(SCENE, tmp_path, profile="lgsvl-2021.3")
    lidar, truth = json.loads(path.read_text())
    assert (
        lidar["transform"]
        == truth["transform"]
        == {"x": 0, "y": 6, "z": 0, "pitch": 25, "yaw": -40, "roll": -3}
    )
    assert lidar["params"]["VerticalRayAngles"] == list(range(-15, 16, 2))
    assert (
        (lidar["params"]["RotationFrequency"], lidar["params"]["MaxDistance"])
        == (truth["params"]["Frequency"], truth["params"]["MaxDistance"])
        == (10, 100)
    )
    with pytest.raises(PolecastError, match="--overwrite"):
        polecast.write_lgsvl_sensors(SCENE, tmp_path)


def test_a_scenario_comes_back_where_it_was_put(tmp_path, simulator_for):
    simulator = simulator_for(SCENE)
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(SCENE))
    result = cli(
        "drive",
        tmp_path / "s.yaml",
        "--scene",
        "BorregasAve",
        "--simulator",
        simulator.address,
        "--listen",
        "0",
        "-o",
        tmp_path / "out",
    )
    assert "12 paired" in result.stdout and "left out: 1 cone" in result.stderr
    assert (simulator.errors, simulator.tick) == ([], 120) and "simulator/continue" in simulator.log
    for frame in polecast.open_dataset(tmp_path / "out"):
        t = (frame.stamp_ns - wire.EPOCH_NS) / 1e9
        labels = frame.labels.transformed(frame.world_from_sensor)
        assert labels.class_name.tolist() == ["car", "bus", "pedestrian", "truck"]
        assert labels.points.tolist() == [1] * 4
        np.testing.assert_allclose(
            labels.centre_m[:2],
            [(10 + 20 * t * np.cos(np.pi / 6), 5 + 10 * t, 0.75), (80, -20, 0.75)],
            atol=0.02,
        )
        np.testing.assert_allclose(
            labels.centre_m[2:, :2], [(4, -6 + t), (-9 + 5 * max(t - 0.5, 0), 0)], atol=0.15
        )
        np.testing.assert_allclose(np.degrees(labels.rpy_rad[:, 2]), [30, -100, 90, 0], atol=0.1)


@pytest.mark.parametrize(
    ("traffic", "command"),
    [("lanes", "vehicle/follow_closest_lane"), ("waypoints", "vehicle/follow_waypoints")],
)
def test_traffic_and_several_units(tmp_path, simulator_for, traffic, command):
    simulator = simulator_for("campus")
    result = polecast.drive(
        "campus",
        tmp_path / "out",
        scene="BorregasAve",
        simulator=simulator.address,
        listen="0",
        traffic=traffic,
        frames=3,
    )
    assert simulator.errors == [] and simulator.log.count(command) >= 3
    assert {name: n.exact + n.interpolated for name, n in result.sensors.items()} == dict.fromkeys(
        ["south/lidar", "corner/lidar", "east/lidar"], 3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scene": "Nowhere"}, "load_scene: map Nowhere not found"),
        ({"vehicles": {"pole": "Absent"}}, "Unknown 'Absent'.*--write-sensors"),
    ],
)
def test_the_simulators_errors_come_through(tmp_path, simulator_for, options, message):
    with pytest.raises(PolecastError, match=message):
        polecast.drive(
            SCENE,
            tmp_path / "out",
            **{"scene": "BorregasAve", **options},
            simulator=simulator_for(SCENE).address,
            listen="0",
        )
    assert not (tmp_path / "out").exists()


def test_a_simulator_that_has_a_client_already(tmp_path, simulator_for):
    simulator = simulator_for(SCENE)
    with simulator.client, pytest.raises(PolecastError, match="one client at a time"):
        polecast.drive(
            SCENE, tmp_path / "out", scene="BorregasAve", simulator=simulator.address, listen="0"
        )
