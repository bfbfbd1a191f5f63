import json

import numpy as np
import pytest
from helpers import first_frame, flat

from polecast import PolecastError, load_scenario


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
        ("a.json", '{"beam_altitude_angles": [1], "beam_azimuth_angles": []}', "one of each"),
        ("a.csv", "".join(f"{k},-3,0\n" for k in range(1, 17)), "laser ids"),
    ],
)
def test_bad_tables(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(PolecastError, match=f"{name}.*{message}"):
        model(tmp_path / name)
