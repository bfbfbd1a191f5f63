"""Keypoints come from OpenCV's projection through a known pose."""

import json
import shutil
import urllib.error
import urllib.request

import cv2
import numpy as np
import pytest
from helpers import box, cli, flat, rotation, with_camera
from scipy.spatial.transform import Rotation
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from wire import running, wait_until

import polecast
from polecast import PolecastError

K = np.array([[1400.0, 0, 960], [0, 1400, 540], [0, 0, 1]])
DISTORTION = np.array([-0.2, 0.05, 0, 0, 0])
TRUE = np.eye(4)
TRUE[:3] = np.column_stack(
    [
        rotation(0, 20, 0, degrees=True) @ [[0, 0, 1], [-1, 0, 0], [0, -1, 0]],
        (690_000, 5_340_000, 7),
    ]
)


def knocked(pose, rng):
    turn, shift = (v / np.linalg.norm(v) for v in rng.normal(size=(2, 3)))
    change = np.eye(4)
    change[:3] = np.column_stack(
        [Rotation.from_rotvec(3 * turn, degrees=True).as_matrix(), 0.4 * shift]
    )
    return pose @ change


def apart(a, b):
    return np.degrees(Rotation.from_matrix(a[:3, :3].T @ b[:3, :3]).magnitude()), np.linalg.norm(
        a[:3, 3] - b[:3, 3]
    )


def project(local):
    return cv2.projectPoints(
        (local - (0, 0, 7)) @ TRUE[:3, :3], np.zeros(3), np.zeros(3), K, DISTORTION
    )[0][:, 0]


def write(folder, local, pixels, rng):
    camera = {
        "width": 1920,
        "height": 1080,
        "K": K.tolist(),
        "distortion": DISTORTION.tolist(),
        "serial": "A7",
    }
    (folder / "camera.json").write_text(
        json.dumps(camera | {"world_from_camera": knocked(TRUE, rng).round(6).tolist()})
    )
    np.savetxt(
        folder / "points.csv",
        np.hstack([local + np.append(TRUE[:2, 3], 0), pixels]),
        "%.4f",
        ",",
        header="x,y,z,u,v",
        comments="",
    )
    return folder / "camera.json", folder / "points.csv"


def spread(rng):
    x = np.repeat([10, 15, 25, 45], 4) * rng.uniform(0.9, 1.1, 16)
    return np.column_stack([x, x * np.tile([-0.5, -0.17, 0.17, 0.5], 4), rng.uniform(0, 2, 16)])


@pytest.mark.parametrize("bad_px", [15, 60, 600])
def test_a_disturbed_pose_is_recovered_despite_an_outlier(tmp_path, bad_px):
    for seed in range(25):
        rng = np.random.default_rng([bad_px, seed])
        local, bad, angle = spread(rng), rng.integers(16), rng.uniform(0, 7)
        pixels = project(local) + rng.normal(size=(16, 2))
        pixels[bad] += bad_px * np.array([np.cos(angle), np.sin(angle)])
        found = polecast.calibrate(*write(tmp_path, local, pixels, rng))
        degrees, metres = apart(found.world_from_camera, TRUE)
        assert degrees < 0.2 and metres < 0.1
        assert (
            found.is_bad[bad]
            and found.is_bad.sum() <= 2
            and f"line {bad + 2}," in " ".join(found.bad)
        )
        assert np.median(found.before_px) > 8 > 2 > np.median(found.after_px)


def test_the_command_writes_a_true_rotation_and_keeps_the_rest(tmp_path):
    rng = np.random.default_rng(0)
    camera, points = write(tmp_path, local := spread(rng), project(local), rng)
    arguments = ("calibrate", camera, "--keypoints", points, "-o", tmp_path / "fixed.json")
    assert "px before, 0.00 px after" in cli(*arguments).stdout
    fixed = json.loads((tmp_path / "fixed.json").read_text())
    turn = np.array(fixed["world_from_camera"])[:3, :3]
    np.testing.assert_allclose(turn @ turn.T, np.eye(3), atol=1e-12)
    assert (fixed["K"], fixed["serial"]) == (K.tolist(), "A7") and "--overwrite" in cli(
        *arguments
    ).stderr


@pytest.mark.parametrize(
    ("choose", "words"),
    [
        (lambda local: local[:4], "too few"),
        (lambda local: local[[0, 5, 9] * 4], "3 distinct"),
        (lambda local: np.linspace(local[0], local[15], 12), "one line"),
        (lambda local: local[13] + (local - local[13]) / 40, "too close together"),
    ],
)
def test_degenerate_keypoints_are_refused(tmp_path, choose, words):
    rng = np.random.default_rng(0)
    local = choose(spread(rng))
    with pytest.raises(PolecastError, match=f"points.csv: .*{words}"):
        polecast.calibrate(*write(tmp_path, local, project(local), rng))


def test_swapped_columns_fit_no_pose(tmp_path):
    rng = np.random.default_rng(0)
    local = spread(rng)
    with pytest.raises(PolecastError, match="no pose fits"):
        polecast.calibrate(*write(tmp_path, local, project(local)[:, ::-1], rng))


def test_dragging_corners_in_a_browser_corrects_the_dataset(tmp_path, browser):
    actors = [box([12, 5], yaw=30), box([13, -5], yaw=-20), box([30, 9], yaw=60), box([27, -11])]
    truth = polecast.generate(
        with_camera(flat(actors), width=1280, height=720, pitch_deg=20), tmp_path / "true", frames=1
    )
    image, root = truth.images(0)[0], shutil.copytree(truth.root, tmp_path / "knocked")
    manifest = json.loads((root / "dataset.json").read_text())
    manifest["sensors"][1]["world_from_sensor"] = knocked(
        image.world_from_camera, np.random.default_rng(1)
    ).tolist()
    (root / "dataset.json").write_text(json.dumps(manifest))
    corners = truth.labels(0).transformed(image.camera_from_sensor).corners_m()

    def status():
        return browser.find_element("id", "status").text

    with running(polecast.calibrate_in_browser, root, tmp_path / "fixed.json", apply=True) as run:
        with pytest.raises(urllib.error.HTTPError, match="404"):
            urllib.request.urlopen(run.url.rsplit("/", 2)[0] + "/scene")
        browser.get(run.url)
        wait_until(lambda: len(browser.find_elements("tag name", "circle")) == 32)
        browser.find_element("id", "solve").click()
        wait_until(lambda: "too few" in status())
        for b, c in [(b, c) for b in range(4) for c in (0, 7)] + [(0, 3)]:
            u, v = cv2.projectPoints(corners[b, c], np.zeros(3), np.zeros(3), image.lens.K, None)[
                0
            ].ravel()
            matrix = "document.querySelector('svg').getScreenCTM()"
            script = f"p = new DOMPoint(...arguments).matrixTransform({matrix}); return [p.x, p.y]"
            x, y = browser.execute_script(script, u + 40 * (c == 3), v)
            actions = ActionBuilder(browser, duration=0)
            actions.pointer_action.move_to(
                browser.find_element("css selector", f"[data-key='0,{b},{c}']")
            ).pointer_down()
            actions.pointer_action.move_to_location(round(x), round(y)).pointer_up()
            actions.perform()
        browser.find_element("id", "solve").click()
        wait_until(lambda: "Left out: picture 1, car 1, corner 4" in status())
        assert len(browser.find_elements("css selector", "circle.bad")) == 1
        assert "double-click a corner" in browser.find_element("id", "instructions").text
        browser.find_element("id", "save").click()
        wait_until(lambda: "Saved" in status())
    saved = np.array(json.loads((tmp_path / "fixed.json").read_text())["world_from_camera"])
    for pose in (
        saved,
        run.result.world_from_camera,
        polecast.open_dataset(root).images(0)[0].world_from_camera,
    ):
        degrees, metres = apart(pose, image.world_from_camera)
        assert degrees < 0.2 and metres < 0.1


@pytest.mark.parametrize("off_px", [80, 200])
def test_a_bad_click_on_the_only_near_point_is_found(tmp_path, off_px):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = np.append(9, rng.uniform(28, 60, 15))
        local = np.column_stack([x, x * rng.uniform(-0.5, 0.5, 16), rng.uniform(0, 3, 16)])
        pixels = project(local) + rng.normal(size=(16, 2))
        pixels[0] += off_px * np.array([np.cos(seed), np.sin(seed)])
        result = polecast.calibrate(*write(tmp_path, local, pixels, rng))
        assert result.is_bad[0] and apart(result.world_from_camera, TRUE)[1] < 0.25


def test_other_keys_that_resemble_known_keys_are_kept(tmp_path):
    rng = np.random.default_rng(0)
    camera, points = write(tmp_path, local := spread(rng), project(local), rng)
    others = {"height_m": 7, "distortion_model": "plumb_bob", "world_from_lidar": [1]}
    camera.write_text(json.dumps(json.loads(camera.read_text()) | others))
    polecast.calibrate(camera, points, tmp_path / "fixed.json")
    assert json.loads((tmp_path / "fixed.json").read_text()).items() >= others.items()
