"""The fisheye against cv2.fisheye, closed forms and the slab method."""

import json

import cv2
import numpy as np
import pytest
from helpers import box, box_ranges, flat, with_camera

import polecast
from polecast import Lens, PolecastError, load_scenario
from polecast.bridge.messages.images import camera_info_message, read_camera_info
from polecast.core.geometry.lens import as_rigid
from polecast.scenarios.world import build_world
from polecast.sensors.camera.counting import PixelCounter
from polecast.sensors.simulate import mount_sensors

K = np.array([[300, 1.5, 630.5], [0, 295, 500], [0, 0, 1]])
FISHEYE = {"lens_model": "fisheye", "width": 200, "height": 200}
DOWN = FISHEYE | {"horizontal_fov_deg": 220, "image_circle_deg": 220, "pitch_deg": 90}
ACTORS = [box([4, 3], yaw=30), box([-8, -1], (3, 4, 9), name="truck")]  # taller than the mount


@pytest.mark.parametrize("seed", range(4))
def test_the_lens_is_opencvs(seed):
    rng = np.random.default_rng(seed)
    distortion = rng.normal(0, [0.02, 2e-3, 2e-4, 2e-5]) * bool(seed)
    lens = Lens.create(1280, 1000, K, distortion, model="fisheye")
    xyz = np.vstack([rng.uniform([-20, -20, 2], [20, 20, 20], (300, 3)), (0, 0, 5)])
    pixels = cv2.fisheye.projectPoints(
        xyz[None], np.zeros(3), np.zeros(3), K, distortion, alpha=K[0, 1] / K[0, 0]
    )[0].reshape(-1, 2)
    np.testing.assert_allclose(lens.project(xyz), pixels, atol=1e-6)
    ranges = np.linalg.norm(xyz, axis=1, keepdims=True)
    np.testing.assert_allclose(lens.rays(pixels), xyz / ranges, atol=1e-7)
    np.testing.assert_allclose(lens.unproject(pixels) * xyz[:, 2:], xyz, atol=1e-4)
    np.testing.assert_allclose(lens.resized(640, 500).project(xyz), pixels / 2 - 0.25, atol=1e-6)


def test_it_sees_behind_itself_up_to_its_image_circle():
    lens = Lens.create(1280, 1000, K, [0.01], model="fisheye", image_circle_deg=230)
    angles = np.radians([89, 90, 91, 114, 116, 180])
    rays = np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    pixels = np.column_stack([630.5 + 300 * (angles + 0.01 * angles**3), 500 + 0 * angles])
    np.testing.assert_allclose(lens.project(7 * rays)[:4], pixels[:4])
    np.testing.assert_allclose(lens.rays(pixels)[:4], rays[:4], atol=1e-7)
    assert np.isnan(lens.project(rays)[4:]).all() and np.isnan(lens.rays(pixels)[4:]).all()
    assert np.isnan(lens.unproject(pixels)[2:]).all()
    assert np.isnan(lens.project(np.zeros(3))).all()


def test_a_stretched_pose_is_refused_and_a_rounded_one_is_not():
    lens = Lens.create(1280, 1000, K, model="fisheye")
    assert as_rigid(lens, np.diag([1, 1.0001, 1, 1]))[0] == lens
    with pytest.raises(ValueError, match="unscaled"):
        as_rigid(lens, np.diag([1, 1.1, 1, 1]))


def test_the_field_of_view_is_the_true_one():
    scene = with_camera(flat(), **FISHEYE, horizontal_fov_deg=200, distortion=[-0.03, 0.002])
    edge = load_scenario(scene).units[0].sensors[1].lens().rays(np.array([-0.5, 99.5]))
    assert np.degrees(np.arccos(edge[2])) == pytest.approx(100)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizontal_fov_deg": 190}, "lens_model: fisheye"),
        ({"image_circle_deg": 100}, "needs the fisheye model"),
        (FISHEYE | {"distortion": [0, 0, 0, 0, 0.1]}, "four coefficients"),
        (FISHEYE | {"distortion": [-1 / 3]}, "folds back at 115 degrees"),
        (FISHEYE | {"K": [[9, 0, 900], [0, 9, 900], [0, 0, 1]]}, "covers almost none"),
    ],
)
def test_impossible_lenses_are_refused(settings, message):
    with pytest.raises(PolecastError, match=message):
        load_scenario(with_camera(flat(), **settings))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    scene = with_camera(flat(ACTORS), **DOWN, image_format="png")
    return polecast.generate(scene, tmp_path_factory.mktemp("fisheye"), frames=1)


def test_stored_masks_and_depth_are_exact_on_both_sides_of_the_image_plane(stored):
    frame = stored.pictures[0].read()
    u, v = (np.indices((200, 200))[::-1] - 99.5) * np.radians(220) / 200
    angle = np.hypot(u, v)
    rays = np.dstack([u * np.sinc(angle / np.pi), v * np.sinc(angle / np.pi), np.cos(angle)])
    world = rays.reshape(-1, 3) @ frame.world_from_sensor[:3, :3].T
    ground = np.where(world[:, 2] < 0, -6 / world[:, 2], np.inf)
    ranges = np.array([ground, *(box_ranges(np.array([0, 0, 6]), world, a) for a in ACTORS)])
    nearest, owner = ranges.min(axis=0).reshape(200, 200), ranges.argmin(axis=0).reshape(200, 200)
    inside = angle <= np.radians(110)
    assert (frame.mask != owner * inside).sum() <= 2
    assert (frame.mask[angle > np.pi / 2] == 2).sum() > 100
    near = inside & (nearest < 100) & (frame.mask == owner)
    np.testing.assert_allclose(frame.depth_m[near], nearest[near], atol=0.006)
    assert not frame.colour[~inside].any() and np.isinf(frame.depth_m[~inside]).all()
    assert frame.colour[inside].any(axis=1).all()


def test_only_a_dataset_with_a_fisheye_has_format_2(stored, tmp_path):
    plain = polecast.generate(with_camera(flat(), width=32, height=32), tmp_path, frames=1)
    texts = [(one.root / "dataset.json").read_text() for one in (plain, stored)]
    assert [json.loads(text)["format_version"] for text in texts] == [1, 2]
    assert "lens_model" not in texts[0]


def test_a_mounting_study_counts_no_pixel_outside_the_image_circle():
    scenario = load_scenario(with_camera(flat(), **FISHEYE, image_circle_deg=180))
    world = build_world(scenario, 1)
    camera = mount_sensors(scenario, world.site.mesh, "camera")[0]
    rays = PixelCounter(camera.scene, camera.unit, camera.sensor).rays.directions
    assert len(rays) == pytest.approx(np.pi * 100**2, rel=0.005) and rays[:, 0].min() >= 0


@pytest.mark.parametrize("distortion", [[], [-0.02, 0.003]])
def test_camera_info_is_equidistant(distortion):
    message = camera_info_message({}, Lens.create(1280, 1000, K, distortion, model="fisheye"), 2)
    assert message["distortion_model"] == "equidistant"
    assert message["d"] == [*distortion, 0, 0, 0, 0][:4]
    read = read_camera_info(message)
    assert (read.raw.model, read.rectified.model) == ("fisheye", "pinhole")


def test_a_recording_of_it_stays_a_fisheye(stored, tmp_path, caplog):
    polecast.export_dataset(stored, tmp_path / "a.mcap", format="mcap", split=[1])
    polecast.record(tmp_path / "back", bag=tmp_path / "a.mcap")
    back = polecast.open_dataset(tmp_path / "back")
    assert back.manifest.format_version == 2 and back.pictures[0].lens.model == "fisheye"
    assert back.pictures[0].lens.matrix == stored.pictures[0].lens.matrix
    assert "rectified" not in caplog.text


def test_exports_rectify_it_as_opencv_does(stored, tmp_path, caplog):
    polecast.export_dataset(stored, tmp_path / "out", format="openlabel", split=[1])
    assert "pole/camera in it are rectified" in caplog.text
    image = stored.pictures[0]
    maps = cv2.fisheye.initUndistortRectifyMap(
        image.lens.K, np.zeros(4), np.eye(3), image.lens.K, (200, 200), cv2.CV_32FC1
    )
    expected = cv2.remap(image.read().colour, *maps, cv2.INTER_LINEAR).astype(int)
    back = polecast.import_dataset(tmp_path / "out", tmp_path / "back").dataset.pictures[0]
    assert back.lens.model == "pinhole"
    assert np.abs(back.read().colour - expected).mean() < 1.5

    # OpenLABEL's own library takes exactly four coefficients for a fisheye's.
    for path in (tmp_path / "out").rglob("*.json"):
        four = '"distortion_coeffs_1xN": [0.1, 0, 0, 0], "width_px"'
        path.write_text(path.read_text().replace('"width_px"', four))
    again = polecast.import_dataset(tmp_path / "out", tmp_path / "again").dataset
    assert again.manifest.format_version == 2 and again.pictures[0].lens.model == "fisheye"
