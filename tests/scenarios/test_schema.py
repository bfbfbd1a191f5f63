import re

import pytest
import yaml
from helpers import flat

import polecast
from polecast import PolecastError, load_scenario
from polecast.scenarios.load import built_in_names, parse_override

SENSOR = "units.0.sensors.0"


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        (
            f"{SENSOR}.hieght_m",
            3,
            "units.0.sensors.0: unknown key 'hieght_m'. Did you mean 'height_m'?",
        ),
        (f"{SENSOR}.model", "vlp61", "model: unknown LiDAR model 'vlp61'. Did you mean 'vlp16'?"),
        (f"{SENSOR}.model", "absent.csv", "no such file"),
        (f"{SENSOR}.height_m", -1, "height_m: expected greater than 0; found -1"),
        (f"{SENSOR}.height_m", "6,5", "decimals with a point"),
        (f"{SENSOR}.height_m", float("nan"), "finite"),
        (f"{SENSOR}.height_m", None, "height_m: is missing"),
        (f"{SENSOR}.range_m", [9, 1], "smaller first"),
        (f"{SENSOR}.azimuth_step_deg", 0.0001, "azimuth_step_deg"),
        (f"{SENSOR}.elevations_deg", [0], "not both"),
        (f"{SENSOR}.beams", 8, "model: uniform"),
        ("units.0.name", "../up", "cannot name a folder"),
        ("units.0.position_m", [1], "expected 2 numbers"),
        ("units.west.name", "x", "there is no item 'west'"),
        ("site.layout", "crosroads", "Did you mean 'crossroads'?"),
        ("actors", [{"shape": "salon", "position_m": [0, 0]}], "0.shape: unknown shape 'salon'"),
        ("actors", [{"class": "car"}], "actors.0: give either `position_m` or `waypoints_m`"),
        ("traffic.mix", {"buss": 1}, "Did you mean 'bus'?"),
        ("format_version", 2, "Upgrade polecast"),
    ],
)
def test_errors_name_the_file_the_field_and_the_mend(tmp_path, key, value, message):
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(flat()))
    with pytest.raises(PolecastError, match=re.escape(message)) as caught:
        load_scenario(tmp_path / "mine.yaml", {key: value})
    assert "mine.yaml" in str(caught.value) or key in str(caught.value)


def test_too_many_rays_are_refused():
    with pytest.raises(PolecastError, match="over the limit"):
        load_scenario(flat(model="vls128", azimuth_step_deg=0.001))


def test_names_match_as_people_type_them():
    typed = flat([{"Class": "Car", "shape": "School Bus", "position_m": [1, 1]}], model="VLP-16")
    clean = flat([{"class": "car", "shape": "school-bus", "position_m": [1, 1]}])
    assert load_scenario(typed) == load_scenario(clean)


def test_overrides_by_index_name_and_star():
    sets = [
        "units.*.sensors.lidar.pitch_deg=30",
        "units[1].position_m=[1, 2]",
        "weather.rain_mm_per_h=4",
    ]
    scenario = load_scenario("crossroads", dict(map(parse_override, sets)))
    assert [sensor.pitch_deg for _, sensor in scenario.mounts()] == [30, 30]
    assert (scenario.units[1].position_m, scenario.weather.rain_mm_per_h) == ((1, 2), 4)


def test_an_override_does_not_leak_through_an_alias(tmp_path):
    (tmp_path / "s.yaml").write_text(
        "units:\n- {name: a, position_m: [0, 0], sensors: &s [{model: vlp16, height_m: 5}]}\n"
        "- {name: b, position_m: [9, 0], sensors: *s}\n"
    )
    scenario = load_scenario(tmp_path / "s.yaml", {"units.a.sensors.0.height_m": 8})
    assert [sensor.height_m for _, sensor in scenario.mounts()] == [8, 5]


@pytest.mark.parametrize("name", built_in_names())
def test_init_writes_the_built_in_scenario(tmp_path, name):
    path = polecast.init_scenario(name, tmp_path / "s.yaml")
    assert (
        load_scenario(path) == load_scenario(name) == load_scenario(load_scenario(name).to_data())
    )
    with pytest.raises(PolecastError, match="exists already"):
        polecast.init_scenario(name, path)
