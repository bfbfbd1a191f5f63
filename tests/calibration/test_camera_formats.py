import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import polecast
from polecast import PolecastError

cv2 = pytest.importorskip("cv2")
K = np.array([[1250.5, 0, 959.5], [0, 1250.5, 539.5], [0, 0, 1]])
D = np.array([-0.2, 0.05, 1e-5, 0, 0])
OURS = {"width": 1920, "height": 1080, "K": K.tolist()}
ROS = f"""image_width: 1920
image_height: 1080
camera_name: north
camera_matrix: {{rows: 3, cols: 3, data: {K.ravel().tolist()}}}
distortion_model: plumb_bob
distortion_coefficients: {{rows: 1, cols: 5, data: {D.tolist()}}}
rectification_matrix: {{rows: 3, cols: 3, data: [1, 0, 0, 0, 1, 0, 0, 0, 1]}}
"""
ECHO = f"height: 1080\nwidth: 1920\nd: {D.tolist()}\nk: {K.ravel().tolist()}\n---\n"


def scene(folder, seed=0, wrong=0):
    """Write keypoints that OpenCV projects, and return the position, `rvec` and `tvec`."""
    rng = np.random.default_rng(seed)
    angles_deg = rng.uniform((0, 115, -8), (360, 170, 8)) * (1, -1, 1)
    rotation = Rotation.from_euler("ZXZ", angles_deg, degrees=True)
    origin_m = rng.uniform((-50, -50, 5), (50, 50, 12))
    rays = rotation.apply(np.column_stack([rng.uniform(-0.35, 0.35, (14, 2)), np.ones(14)]))
    heights_m = rng.uniform(0, 2, 14) * (seed % 2)  # every other scene is flat
    xyz_m = origin_m + rays * ((heights_m - origin_m[2]) / rays[:, 2])[:, None]
    rvec, tvec = rotation.inv().as_rotvec(), -rotation.inv().apply(origin_m)
    pixels = cv2.projectPoints(xyz_m, rvec, tvec, K, D)[0][:, 0]
    pixels[:wrong] += 150
    np.savetxt(folder / "k.csv", np.column_stack([xyz_m, pixels]), header="x y z u v")
    return origin_m, rvec, tvec


def position_m(path):
    return polecast.calibrate(path, path.with_name("k.csv")).world_from_camera[:3, 3]


@pytest.mark.parametrize("suffix", ["yml", "json", "xml"])
def test_files_that_opencv_writes(tmp_path, caplog, suffix):
    origin_m, rvec, tvec = scene(tmp_path)
    file = cv2.FileStorage(str(path := tmp_path / f"c.{suffix}"), cv2.FILE_STORAGE_WRITE)
    values = {"image_width": 1920, "image_height": 1080, "camera_matrix": K, "fisheye_model": 0}
    for key, value in (values | {"dist_coeffs": D, "rvec": rvec, "tvec": tvec, "rms": 0.2}).items():
        file.write(key, value)
    file.release()
    result = polecast.calibrate(path, tmp_path / "k.csv", tmp_path / "out.json")
    assert result.before_px.max() < 1e-3
    assert position_m(tmp_path / "out.json") == pytest.approx(origin_m, abs=1e-4)
    assert "'rms'" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        ROS,
        ECHO,
        "%YAML:1.0\n" + ROS.replace("matrix: {", "matrix: !!opencv-matrix {"),
        json.dumps(OURS | {"D": [D.tolist()]}),
        json.dumps(OURS | {"k1": -0.2, "k2": 0.05, "p1": 1e-5}),
    ],
    ids=range(5),
)
def test_files_without_a_pose(tmp_path, text):
    origin_m = scene(tmp_path)[0]
    (tmp_path / "c").write_text(text)
    assert position_m(tmp_path / "c") == pytest.approx(origin_m, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_pose_is_found_despite_wrong_keypoints(tmp_path, seed):
    origin_m = scene(tmp_path, seed, wrong=2)[0]
    (tmp_path / "c").write_text(ROS)
    assert position_m(tmp_path / "c") == pytest.approx(origin_m, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROS.replace("plumb_bob", "double_sphere"), "distortion_model: double_sphere"),
        (ECHO.replace("---", "camera_model: omni"), "camera_model: omni"),
        (ECHO.replace("---", "camera_model: THIN_PRISM_FISHEYE"), "THIN_PRISM_FISHEYE"),
        (ROS + "fisheye_model: 1", "different lens models"),
        (json.dumps(OURS | {"lens_model": "fisheye", "D": [0.1] * 5}), "four coefficients"),
        (ROS + "D: [0.1]", "'distortion_coefficients' and 'D' differ"),
        (json.dumps(OURS | {"lens_distortion": [0.1]}), "unknown key 'lens_distortion'"),
        ("<opencv_storage><K>", "not valid XML"),
    ],
    ids=range(8),
)
def test_what_cannot_be_used_is_named(tmp_path, text, message):
    (tmp_path / "c").write_text(text)
    with pytest.raises(PolecastError, match=message):
        position_m(tmp_path / "c")


FISHEYE_K = np.array([[300.0, 0, 955], [0, 302, 545], [0, 0, 1]])
FISHEYE_D = [-0.03, 0.004, -3e-4, 1e-5]
FISHEYE = {"width": 1920, "height": 1080, "K": FISHEYE_K.tolist()}


def fisheye_scene(folder):
    """Write keypoints for a fisheye that looks down from (3, -2, 8). Two lie above it."""
    rng = np.random.default_rng(0)
    xyz_m = np.vstack(
        [rng.uniform((-20, -20, 0), (20, 20, 2), (10, 3)), [(25, 0, 10), (-25, 3, 9)]]
    )
    rotation = Rotation.from_euler("ZX", [25, 177], degrees=True)
    seen_m = rotation.inv().apply(xyz_m - (3, -2, 8))
    pixels = cv2.fisheye.projectPoints(
        seen_m[None], np.zeros(3), np.zeros(3), FISHEYE_K, np.array(FISHEYE_D)
    )[0].reshape(-1, 2)
    for k in np.flatnonzero(seen_m[:, 2] < 0):  # where OpenCV's formula no longer holds
        angle = np.arccos(seen_m[k, 2] / np.linalg.norm(seen_m[k]))
        radius = angle * np.polyval([*FISHEYE_D[::-1], 1], angle**2)
        pixels[k] = (FISHEYE_K @ [*radius * seen_m[k, :2] / np.hypot(*seen_m[k, :2]), 1])[:2]
    assert (seen_m[:, 2] < 0).any()
    np.savetxt(folder / "k.csv", np.column_stack([xyz_m, pixels]), header="x y z u v")


@pytest.mark.parametrize("source", ["opencv", "ros", "coefficients"])
def test_a_fisheye_is_calibrated_and_saved_as_one(tmp_path, source):
    fisheye_scene(tmp_path)
    path, out = tmp_path / "c.yml", tmp_path / "out.json"
    if source == "opencv":
        file = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
        values = FISHEYE | {"K": FISHEYE_K, "fisheye_model": 1, "D": np.c_[FISHEYE_D]}
        for key, value in values.items():
            file.write(key, value)
        file.release()
    elif source == "ros":
        path.write_text(json.dumps(FISHEYE | {"distortion_model": "equidistant", "d": FISHEYE_D}))
    else:
        named = dict(zip(["k1", "k2", "k3", "k4"], FISHEYE_D, strict=True))
        path.write_text(json.dumps(FISHEYE | named | {"format_version": 1}))
    result = polecast.calibrate(path, tmp_path / "k.csv", out)
    assert result.after_px.max() < 1e-3
    saved = json.loads(out.read_text())
    assert (saved["format_version"], saved["lens_model"]) == (2, "fisheye")
    assert saved["distortion"] == FISHEYE_D
    assert position_m(out) == pytest.approx((3, -2, 8), abs=1e-4)


def test_four_coefficients_of_no_named_model_get_a_warning(tmp_path, caplog):
    scene(tmp_path)
    (tmp_path / "c").write_text(json.dumps(OURS | {"D": D[:4].tolist()}))
    assert polecast.calibrate(tmp_path / "c", tmp_path / "k.csv").after_px.max() < 1e-3
    assert "add `lens_model: fisheye`" in caplog.text
