import json
import sys
import threading
from unittest import mock

import numpy as np
import pytest
import wire
import yaml
from helpers import cli, flat
from lgsvl_stand_in import RELEASES, StandIn, beam_elevations, check_sensor

import polecast
from polecast import PolecastError
from polecast.bridge.lgsvl.api import Simulator
from polecast.bridge.lgsvl.releases import find_release
from polecast.bridge.lgsvl.scene_builder import SceneBuilder
from polecast.bridge.lgsvl.tracks import Sample, Track
from polecast.core.running.address import parse_address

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

    def start(scenario, release="2020.06", **options):
        folder, profile = tmp_path / "sensors", f"lgsvl-{release}"
        paths = polecast.write_lgsvl_sensors(scenario, folder, profile=profile)
        vehicles = {path.stem: json.loads(path.read_text()) for path in paths}
        started.append(StandIn(vehicles, release, **options))
        return started[-1]

    yield start
    for simulator in started:
        simulator.server.shutdown()


@pytest.fixture
def drive_on(tmp_path, monkeypatch):
    """Drive with the scenario's origin at Unity's. The stand-in sends its clouds on time."""
    monkeypatch.setattr(sys.modules[polecast.drive.__module__], "_LATE_CLOUDS_S", 0.05)

    def run(simulator, scenario, **options):
        options = {"scene": "BorregasAve", "listen": "0", "origin": (0, 0, 0, 0), **options}
        result = polecast.drive(scenario, tmp_path / "out", simulator=simulator.address, **options)
        assert simulator.errors == []
        return result

    return run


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
        == {"x": 0, "y": 5.671, "z": 1.343, "pitch": 25, "yaw": -40, "roll": -3}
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
        driven_s = max(t - 0.01, 0)  # LGSVL spends the first tick of a route at its start
        labels = frame.labels.transformed(frame.world_from_sensor)
        assert labels.class_name.tolist() == ["car", "bus", "pedestrian", "truck"]
        assert labels.points.tolist() == [1] * 4
        np.testing.assert_allclose(
            labels.centre_m[:2],
            [(10 + 20 * driven_s * np.cos(np.pi / 6), 5 + 10 * driven_s, 0.75), (80, -20, 0.75)],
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


@pytest.mark.parametrize("release", RELEASES)
def test_vehicles_keep_their_times_on_every_release(simulator_for, drive_on, caplog, release):
    actors = [
        {"class": "car", "position_m": [0, 5], "speed_mps": 10, "start_s": 1.2},
        {"class": "truck", "position_m": [0, 10], "speed_mps": 15},
        {"class": "bus", "position_m": [0, 15], "speed_mps": 0.3},
    ]
    scenario = flat(actors, top={"duration_s": 6})
    simulator = simulator_for(scenario, release, senses=False)
    drive_on(simulator, scenario)
    t = np.arange(60) / 10
    expected = [(5, 10 * np.maximum(t - 1.2, 0)), (10, 15 * t), (15, 0.3 * t)]
    for trace, (y_m, x_m) in zip(simulator.traces.values(), expected, strict=True):
        in_unity = np.column_stack([0 * t - y_m, 0 * t, x_m])
        np.testing.assert_allclose(list(trace.values()), in_unity, atol=0.16)  # a tick at 15 m/s
    assert "no sensor named" not in caplog.text and "true pose" not in caplog.text
    assert ("velocity of 0" in caplog.text) == ("2019.09" <= release <= "2020.03")


@pytest.mark.parametrize("release", ["2020.05", "2021.2", "2021.3"])
def test_a_vehicle_that_comes_or_goes_stops_no_other(release):
    def track(y_m, steps):
        velocity_mps = np.array([10.0, 0, 0])
        return Track(
            "Sedan", False, [Sample(k, np.array([k, y_m, 0.0]), 0, velocity_mps) for k in steps]
        )

    tracks = [
        track(0, range(41)),
        track(5, range(7, 19)),
        track(9, range(18, 19)),
        track(12, range(23, 41)),
    ]
    simulator = play(tracks, release)
    for trace, wanted in zip(simulator.traces.values(), tracks, strict=True):
        assert list(trace) == [step for step in wanted.steps if step < 40]
        np.testing.assert_allclose([z for _, _, z in trace.values()], list(trace), atol=0.11)


@pytest.mark.parametrize("release", ["2020.06", "2021.3"])
def test_scripted_vehicles_do_not_interrupt_lgsvls_drivers(release):
    samples = [Sample(k, np.array([k, 0.0, 0]), 0, np.array([10.0, 0, 0])) for k in range(41)]
    simulator = play([Track("SUV", True, samples[:1]), Track("Sedan", False, samples[9:])], release)
    driver, scripted = simulator.agents.values()
    assert driver["follows_lane"] and "was_interrupted" not in driver
    assert scripted["position"][2] == pytest.approx(40, abs=0.11)


def play(tracks, release):
    """Play four seconds of these tracks, and return the stand-in."""
    simulator = StandIn({}, release, senses=False)
    simulator.scene = "BorregasAve"
    with (
        simulator.server,
        Simulator(parse_address(simulator.address), threading.Event()) as api,
        mock.patch("polecast.bridge.lgsvl.scene_builder.sample_tracks", return_value=tracks),
    ):
        builder = SceneBuilder(api, find_release(f"lgsvl-{release}"), (0, 0, 0, 0))
        builder.play(None, 4, False, lambda *_: None)
    return simulator


@pytest.mark.parametrize(
    ("release", "base_link", "rise_m"),
    [
        ("2020.05", (0, 0.329, -1.343), 0),
        ("2020.06", (0, 0.329, -1.343), 0),
        ("2020.06", (0, 0, 0), -0.329),
        ("2021.2", (0.1, 0.429, -2), 0.1),
    ],
)
def test_the_stored_pose_is_the_sensors_true_pose(
    tmp_path, simulator_for, drive_on, caplog, release, base_link, rise_m
):
    scenario = flat(ACTORS[1:2], pitch_deg=25, yaw_deg=40, roll_deg=3, name="upper")
    unit = scenario["units"][0]
    unit["position_m"] = [3, 4]
    unit["sensors"].append({"name": "lower", "model": "vlp16", "height_m": 4, "offset_m": [1, -2]})
    simulator = simulator_for(scenario, release, base_link=base_link)
    simulator.vehicles["pole"].reverse()
    dataset = drive_on(simulator, scenario, origin=(100, 2, -40, 90), frames=2).dataset
    ego = simulator.agents["uid1"]
    for name, (x_m, y_m, z_m) in {"upper": (3, 4, 6 + rise_m), "lower": (4, 2, 4 + rise_m)}.items():
        mounted = next(sensor for sensor in ego["sensors"] if sensor["name"] == name)
        position, _ = simulator.sensor_pose(ego, mounted)
        np.testing.assert_allclose(position, (100 + x_m, 2 + z_m, -40 + y_m), atol=1e-3)
        frame = next(frame for frame in dataset if frame.sensor == name)
        np.testing.assert_allclose(frame.world_from_sensor[:3, 3], (x_m, y_m, z_m), atol=1e-3)
        bus = frame.labels.transformed(frame.world_from_sensor)
        np.testing.assert_allclose(bus.centre_m, [(80, -20, 0.75)], atol=2e-3)
    assert ("true pose" in caplog.text) == bool(rise_m) and "no sensor named" not in caplog.text


def test_a_sensor_below_the_ground_is_refused(simulator_for, drive_on):
    scenario = flat(height_m=0.2)
    with pytest.raises(PolecastError, match=r"pole/lidar: 'pole' carries it 0\.129 m below"):
        drive_on(simulator_for(scenario, base_link=(0, 0, 0)), scenario)


@pytest.mark.parametrize("release", ["2020.06", "2021.3"])
def test_a_sensor_that_is_really_missing_is_named(simulator_for, drive_on, caplog, release):
    simulator = simulator_for(flat(), release, senses=False)
    scenario = flat()
    scenario["units"][0]["sensors"] += [
        {"name": "second", "model": "vlp16", "height_m": 3},
        {"name": "gate", "type": "camera", "height_m": 3},
    ]
    drive_on(simulator, scenario, frames=1)
    assert "'pole' has no sensor named second, gate." in caplog.text


@pytest.mark.parametrize("release", RELEASES)
def test_every_release_accepts_its_sensor_json(tmp_path, caplog, release):
    scenario = flat(horizontal_fov_deg=120)
    scenario["units"][0]["sensors"] += [
        {"name": "single", "elevations_deg": [-7], "height_m": 3},
        {"name": "uneven", "elevations_deg": [-20, -5, 0], "height_m": 3},
        {"type": "camera", "height_m": 3, "rate_hz": 0.4},
    ]
    (path,) = polecast.write_lgsvl_sensors(scenario, tmp_path, profile=f"lgsvl-{release}")
    sensors = json.loads(path.read_text())
    for sensor in sensors:
        check_sensor(sensor, release)
    even, single, uneven = (beam_elevations(s["params"]) for s in sensors if s["type"] == "Lidar")
    assert even == pytest.approx(range(-15, 16, 2)) and single == pytest.approx([-7])
    assert uneven == pytest.approx([-20, -5, 0] if release >= "2020.01" else [-20, -10, 0])
    assert ("uneven spacing" in caplog.text) == (release < "2020.01")
    assert ("horizontal field of view" in caplog.text) == (release < "2021.3")
    assert sensors[-1]["params"]["Frequency"] == 1 and "not at 0.4 Hz" in caplog.text


def test_other_simulators_profiles_are_refused(tmp_path, simulator_for, drive_on):
    simulator = simulator_for(SCENE)
    with pytest.raises(PolecastError, match="only with LGSVL, and --profile is 'carla'"):
        drive_on(simulator, SCENE, profile="carla")
    with pytest.raises(PolecastError, match="only with LGSVL"):
        polecast.write_lgsvl_sensors(SCENE, tmp_path / "other", profile="awsim")
    assert simulator.log == []
    general = polecast.write_lgsvl_sensors(SCENE, tmp_path / "general", profile="unity")
    default = polecast.write_lgsvl_sensors(SCENE, tmp_path / "default")
    assert general[0].read_text() == default[0].read_text()
