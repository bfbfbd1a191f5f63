import json

import numpy as np
import pytest
from helpers import box, first_frame, flat

from polecast import PolecastError, load_scenario, simulate
from polecast.scenarios.site.build import build_site
from polecast.scenarios.traffic.sampler import in_view_of_sensors


def model(name):
    return load_scenario(flat(model=str(name))).units[0].sensors[0].resolve_model()


@pytest.mark.parametrize(
    ("preset", "file", "beams", "lowest", "highest"),
    [
        ("VLP-16", "velodyne/VLP16db.yaml", 16, -15, 15),
        ("VLP-32C", "velodyne/VeloView-VLP-32C.yaml", 32, -25, 15),
        ("HDL-32E", "velodyne/32db.yaml", 32, -30.67, 10.67),
        ("VLS-128", "velodyne/VLS128.yaml", 128, -25, 15),
        ("OS1-64", "ouster/pcaps/OS-1-64_sensor_config_reduced.json", 64, -16.75, 16.46),
        ("OS1-128", "ouster/pcaps/OS-1-128_v2.3.0_1024x10.json", 128, -21.82, 20.95),
        ("Pandar40P", "hesai/Pandar40P.csv", 40, -24.985, 14.794),
        ("Pandar64", "hesai/Pandar64.csv", 64, -24.879, 14.9),
        ("Ruby Plus", "robosense/RobosenseRubyPlus.csv", 128, -25.05, 15.03),
    ],
)
def test_presets_are_the_vendors_angles(real_data, preset, file, beams, lowest, highest):
    from_preset, from_file = model(preset), model(real_data / "beam-tables" / file)
    assert len(from_file.elevations_deg) == beams
    assert (from_file.elevations_deg[0], from_file.elevations_deg[-1]) == pytest.approx(
        (lowest, highest), abs=1e-3
    )
    np.testing.assert_allclose(from_preset.elevations_deg, from_file.elevations_deg, atol=1e-3)
    np.testing.assert_allclose(
        from_preset.azimuth_offsets_deg, from_file.azimuth_offsets_deg, atol=1e-3
    )


OUSTER = {"beam_altitude_angles": [-10, -20], "beam_azimuth_angles": [3, -1]}
FILES = {
    "v.yaml": "lasers:\n- {vert_correction: -0.17453293, rot_correction: -0.05235988}\n"
    "- {vert_correction: -0.34906585, rot_correction: 0.01745329}",
    "flat.json": json.dumps(OUSTER),
    "nested.json": json.dumps(
        {"beam_intrinsics": OUSTER, "config_params": {"lidar_mode": "512x20"}}
    ),
    "hesai.csv": "Laser id,Elevation,Azimuth\n1,-10,3\n2,-20,-1\n",
    "robosense.csv": "-10,3\n-20,-1\n",
    "tabs.csv": " -10.0,3\t\n-20.0,-1",
    "excel.csv": "-10,0;3,0\r\n-20,0;-1,0\r\n",
}


@pytest.mark.parametrize("name", FILES)
def test_a_files_beams_reach_the_cloud(tmp_path, name):
    (tmp_path / name).write_text(FILES[name])
    points = first_frame(flat(model=str(tmp_path / name))).points
    assert len(points) == 2 * (512 if name == "nested.json" else 1800)
    first = points[points["time"] == 0]
    assert np.degrees(np.arctan2(first["y"], first["x"])) == pytest.approx([1, -3], abs=1e-3)
    assert np.degrees(np.arctan2(first["z"], np.hypot(first["x"], first["y"]))) == pytest.approx(
        [-20, -10], abs=1e-3
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.yaml", "lasers: [{vert_correction: -15}]", "radians"),
        ("a.yaml", "beams: 3", "Velodyne calibration"),
        ("a.xml", "<DB><px>", "db.xml"),
        ("a.csv", "time,azimuth,zenith\n2,0,90\n1,0,90", "Sort the rows"),
        ("a.json", '{"beam_altitude_angles": [1], "beam_azimuth_angles": []}', "one of each"),
        ("a.csv", "".join(f"{k},-3,0\n" for k in range(1, 17)), "laser ids"),
    ],
)
def test_bad_tables(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(PolecastError, match=f"{name}.*{message}"):
        model(tmp_path / name)


def cloud(tmp_path, name, text, actors=(), **settings):
    (tmp_path / name).write_text(text)
    return first_frame(flat(actors, model=str(tmp_path / name), **settings)).points


def azimuths_deg(points):
    return np.degrees(np.arctan2(points["y"], points["x"]))


@pytest.mark.parametrize(
    ("window", "first_deg", "last_deg"),
    [
        ({"data_format": {"column_window": [384, 640]}}, 45, -45),
        ({"data_format": {"column_window": [896, 128]}}, -135, 135),
        ({"lidar_data_format": {"column_window": [128, 384]}}, 135, 45),
        ({"azimuth_window": [225_000, 315_000]}, 135, 45),
    ],
)
def test_an_ousters_window(tmp_path, window, first_deg, last_deg):
    data = {"beam_altitude_angles": [-20], "beam_azimuth_angles": [0], "lidar_mode": "1024x10"}
    points = np.sort(cloud(tmp_path, "m.json", json.dumps(data | window)), order="time")
    assert len(points) == 257 and points["time"][-1] == pytest.approx(0.025)
    assert azimuths_deg(points)[[0, -1]] == pytest.approx([first_deg, last_deg], abs=1e-3)


def test_an_ousters_unused_beams_are_dropped(tmp_path):
    data = {"beam_altitude_angles": [0, 0, -5, 0, 0], "beam_azimuth_angles": [0, 0, -3, 0, 2]}
    (tmp_path / "m.json").write_text(json.dumps(data))
    assert model(tmp_path / "m.json").elevations_deg == (-5, 0)


XML = (
    "<DB><enabled_><count>2</count><item>1</item><item>0</item></enabled_><points_>"
    "<px><id_>0</id_><vertCorrection_>-45</vertCorrection_><rotCorrection_>90</rotCorrection_>"
    "<vertOffsetCorrection_>20</vertOffsetCorrection_>"
    "<horizOffsetCorrection_>3</horizOffsetCorrection_></px>"
    "<px><id_>1</id_><vertCorrection_>-9</vertCorrection_></px></points_></DB>"
)
ORIGINS = {
    "db.xml": (XML, (-0.03, 6.2)),
    "v.yaml": (
        "lasers: [{vert_correction: -0.78539816, vert_offset_correction: 0.2, "
        "horiz_offset_correction: 0.03}]",
        (6.2, 0.03),
    ),
    "o.json": (
        '{"beam_altitude_angles": [-45], "beam_azimuth_angles": [90], '
        '"lidar_origin_to_beam_origin_mm": 28}',
        (0.028, -6),
    ),
}


@pytest.mark.parametrize("name", ORIGINS)
@pytest.mark.parametrize("returns", [None, "last"])
def test_beams_leave_their_own_origins(tmp_path, name, returns):
    text, (x, y) = ORIGINS[name]
    slab = box([-6, 0], (3, 3, 1))  # a beam that comes down at 45 degrees meets it 1 m sooner
    points = cloud(tmp_path, name, text, [slab], azimuth_step_deg=90, returns=returns)
    assert len(points) == 4 and (points[0]["x"], points[0]["y"]) == pytest.approx((x, y), abs=1e-4)
    assert sorted(points["z"]) == pytest.approx([-6, -6, -6, -5], abs=1e-4)
    on_slab = points[points["instance"] == 1][0]
    assert abs(on_slab["y"]) == pytest.approx(min(abs(x), abs(y)), abs=1e-4)


def test_a_checksum_is_skipped_and_azimuths_wrap(tmp_path):
    text = "Channel,Elevation,Azimuth\n1,-5,170\n2,20,190\n3,60,260\n" + "ab" * 32 + ",,\n"
    (tmp_path / "m.csv").write_text(text)
    assert model(tmp_path / "m.csv").azimuth_offsets_deg == (-170, 170, 100)


def test_an_at128_faces_forward(tmp_path, caplog):
    rows = [f"{k + 1},{12.9 - 0.2 * k:.1f},{(2.4, -0.65)[k % 2]}" for k in range(128)]
    points = cloud(tmp_path, "m.csv", "\n".join(["Channel,Elevation,Azimuth", *rows]))
    assert np.abs(azimuths_deg(points)).max() == pytest.approx(62.35, abs=0.01)
    assert azimuths_deg(points[points["ring"] == 0]).mean() == pytest.approx(0.65, abs=0.01)
    assert "AT128" in caplog.text


def test_firing_times_delay_and_turn_a_beam(tmp_path):
    (tmp_path / "t.csv").write_text("Channel,fire time(us)\n2,50\n1,0\n")
    settings = {"firing_times": str(tmp_path / "t.csv"), "azimuth_step_deg": 360}
    points = cloud(tmp_path, "m.csv", FILES["hesai.csv"], **settings)
    assert points["time"] == pytest.approx([50e-6, 0])
    assert azimuths_deg(points) == pytest.approx([1 - 50e-6 * 3600, -3], abs=1e-3)
    (tmp_path / "t.csv").write_text("Channel,fire time(us)\n3,50\n1,0\n")
    with pytest.raises(PolecastError, match="same sensor"):
        cloud(tmp_path, "m.csv", FILES["hesai.csv"], **settings)


def test_firing_times_are_among_a_scenarios_files(tmp_path):
    beams, times = tmp_path / "m.csv", tmp_path / "t.csv"
    beams.write_text(FILES["hesai.csv"])
    times.write_text("Channel,fire time(us)\n2,50\n1,0\n")
    scenario = load_scenario(flat(model=str(beams), firing_times=str(times)))
    assert scenario.files() == [beams, times]


def in_view(name, *angles_deg):
    scenario = load_scenario(flat(model=str(name), height_m=100))
    azimuth, up = np.radians(angles_deg).T
    rays = np.column_stack([np.cos(up) * np.cos(azimuth), np.cos(up) * np.sin(azimuth), np.sin(up)])
    return in_view_of_sensors(scenario, build_site(scenario), 20 * rays + (0, 0, 100))[
        :, 0
    ].tolist()


def test_the_field_of_view_follows_a_window(tmp_path):
    data = {"beam_altitude_angles": [-20, 0], "beam_azimuth_angles": [0, 0]}
    data |= {"lidar_mode": "1024x10", "data_format": {"column_window": [0, 256]}}
    points = cloud(tmp_path, "m.json", json.dumps(data))
    azimuths = np.arange(-175, 180, 10)
    has_points = [np.abs(azimuths_deg(points) - azimuth).min() < 1 for azimuth in azimuths]
    assert sum(has_points) == 9 and not has_points[18]
    assert in_view(tmp_path / "m.json", *((azimuth, -10) for azimuth in azimuths)) == has_points


def test_the_field_of_view_follows_a_pattern(tmp_path):
    assert in_view("livox-mid40", (18, 0), (0, -18), (15, 15)) == [True, True, False]
    assert in_view("livox-mid360", (170, 50), (0, -10)) == [True, False]
    rows = [f"1,{a},{zenith}\n" for a in range(40, 90) for zenith in (90, 90 + a / 2)]
    (tmp_path / "p.csv").write_text("Time/s,Azimuth/deg,Zenith/deg\n" + "".join(rows))
    seen = in_view(tmp_path / "p.csv", (80, -30), (45, -30), (0, -10), (-60, -10))
    assert seen == [True, False, False, False]


def test_a_table_of_directions_goes_on_from_frame_to_frame(tmp_path):
    text = "Time/s,Azimuth/deg,Zenith/deg\n" + "".join(f"{k + 1},{10 * k},135\n" for k in range(5))
    points = cloud(tmp_path, "p.csv", text)
    assert azimuths_deg(points) == pytest.approx([0, 10, 20, 30, 40], abs=1e-3)
    assert np.hypot(points["x"], points["y"]) == pytest.approx(6)
    _, second = simulate(flat(model=str(tmp_path / "p.csv"), rays_per_s=30), frames=2)
    assert azimuths_deg(second.points) == pytest.approx([30, 40, 0], abs=1e-3)
