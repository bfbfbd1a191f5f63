"""The camera against OpenCV's projection, the slab method, and the sun's geometry."""

import cv2
import numpy as np
import pytest
from helpers import box, box_ranges, camera_rays, flat, pairs, rotation, with_camera

import polecast
from polecast import Lens, PolecastError, load_scenario
from polecast.core.geometry.lens import as_rigid

ACTORS = [
    box([14, 3], (8, 2.5, 3), 70, "truck"),
    box([20, 9], yaw=20),
    box([-20, 0]),
    box([16.5, 3.6], (0.5, 0.5, 1)),
]
MOUNT = {"height_m": 6, "pitch_deg": 17, "yaw_deg": 8, "roll_deg": 3}


def photograph(scene):
    return next(polecast.simulate_cameras(scene, frames=1))


@pytest.mark.parametrize("count", [0, 4, 5, 8, 12])
def test_the_lens_is_opencvs(count):
    rng = np.random.default_rng(count)
    distortion = rng.normal(0, [0.1, 0.02, 2e-3, 2e-3, 5e-3, 0.03, 0.01, 1e-3, *[1e-3] * 4])[:count]
    k = np.array([[900, 0, 630.5], [0, 880, 370], [0, 0, 1]])
    lens = Lens.create(1280, 720, k, distortion)
    xyz = rng.uniform([-6, -4, 10], [6, 4, 40], (300, 3))
    pixels = cv2.projectPoints(xyz, np.zeros(3), np.zeros(3), k, distortion if count else None)[0][
        :, 0
    ]
    np.testing.assert_allclose(lens.project(xyz), pixels, atol=1e-6)
    np.testing.assert_allclose(lens.unproject(pixels) * xyz[:, 2:], xyz, atol=1e-4)


def test_points_behind_or_beyond_the_fold_are_not_seen():
    lens = Lens.centred(640, 360, 600, [-0.4, 0, 0, 0])
    assert np.isnan(lens.project(np.array([[0, 0, -5], [1.55, 0, 1.0]]))).all()


def test_a_stretched_pose_projects_as_before():
    pose, lens = np.eye(4), Lens.centred(640, 360, 600)
    pose[:3] = np.diag([1.02, 0.83, 1]) @ np.column_stack([rotation(0.1, 0.2, 0.3), (1, 2, 3)])
    xyz = np.random.default_rng(0).uniform(1, 5, (20, 3))
    rigid_lens, rigid = as_rigid(lens, pose)
    np.testing.assert_allclose(rigid[:3, :3] @ rigid[:3, :3].T, np.eye(3), atol=1e-12)
    np.testing.assert_allclose(
        *(
            one.project(xyz @ p[:3, :3].T + p[:3, 3])
            for one, p in ((lens, pose), (rigid_lens, rigid))
        )
    )


def test_depth_masks_and_boxes_match_the_closed_form():
    frame = photograph(with_camera(flat(ACTORS), distortion=[-0.2, 0.05, 1e-3, 0], **MOUNT))
    local = camera_rays(frame.lens)
    directions = local[:, [2, 0, 1]] * (1, -1, -1) @ rotation(3, 17, 8, degrees=True).T
    alone = np.array([box_ranges(np.array([0, 0, 6]), directions, ACTORS[k]) for k in (0, 1, 3)])
    depths = np.vstack([np.where(directions[:, 2] < 0, -6 / directions[:, 2], np.inf), alone])
    mask = depths.argmin(axis=0).reshape(frame.mask.shape)
    depth = depths.min(axis=0).reshape(frame.mask.shape)
    assert (frame.mask != mask).sum() <= 2 and frame.labels.id.tolist() == [1, 2, 4]
    near = (depth < 200) & (frame.mask == mask)
    np.testing.assert_allclose(frame.depth_m[near], depth[near], rtol=2e-4)
    counts = np.bincount(mask.ravel(), minlength=4)[1:]
    np.testing.assert_allclose(frame.labels.points, counts, atol=2)
    np.testing.assert_allclose(
        frame.labels.visibility, counts / np.isfinite(alone).sum(axis=1), atol=2e-3
    )
    assert (
        counts[2] == 0
        and np.isnan(frame.boxes_px[2]).all()
        and 0 < frame.labels.visibility[1] < 0.9
    )
    x, y, width, height = cv2.boundingRect((mask == 1).astype(np.uint8))
    np.testing.assert_allclose(frame.boxes_px[0], np.array([x, y, x + width, y + height]) - 0.5)


def test_a_shadow_falls_where_the_sun_puts_it(tmp_path):
    import trimesh

    tower, weather = box([15, 0], (2, 2, 4)), {"sun_elevation_deg": 30, "sun_azimuth_deg": 80}
    trimesh.creation.box((2, 2, 4)).apply_translation((15, 0, 2)).export(tmp_path / "tower.ply")
    built = {"site": {"meshes": [{"path": tmp_path / "tower.ply"}]}}
    empty, moving, static = (
        photograph(with_camera(flat(actors, top={"weather": weather, **site}), **MOUNT))
        for actors, site in (([], {}), ([tower], {}), ([], built))
    )
    ground = (moving.mask == 0) & (moving.depth_m < 60)
    xyz = (camera_rays(moving.lens) * moving.depth_m.reshape(-1, 1))[ground.ravel()]
    xyz = xyz @ moving.world_from_sensor[:3, :3].T + (0, 0, 6)
    shaded = np.isfinite(box_ranges(xyz, rotation(0, -30, 80, degrees=True)[None, :, 0], tower))
    clear = np.abs(xyz[:, :2] - (15, 0)).max(axis=1) > 1.7  # of the contact shadow
    for frame in (moving, static):
        darker = frame.colour[ground].sum(axis=1) < 0.9 * empty.colour[ground].sum(axis=1)
        assert shaded[clear].sum() > 1000 and (darker != shaded)[clear].sum() < 0.03 * shaded.sum()


def test_cameras_keep_their_own_rate_and_the_lidars_world(tmp_path):
    scene = with_camera(flat([box([12, -3], yaw=90, speed_mps=10)]), rate_hz=25, **MOUNT)
    dataset = polecast.generate(scene, tmp_path / "a", frames=4)
    assert [image.stamp_ns for image in dataset.pictures] == [k * 40_000_000 for k in range(10)]
    for image, made in zip(
        dataset.pictures, polecast.simulate_cameras(scene, frames=4), strict=True
    ):
        frame = image.read()
        centre = frame.labels.transformed(frame.world_from_sensor).centre_m[0]
        np.testing.assert_allclose(centre, (12, -3 + image.stamp_ns * 1e-8, 0.7), atol=1e-5)
        depth_cm = cv2.imread(str(image.path.with_suffix(".depth.png")), cv2.IMREAD_UNCHANGED)
        assert np.abs(depth_cm / 100 - made.depth_m)[made.depth_m < 600].max() < 0.0051
        assert (frame.mask == made.mask).all() and (frame.boxes_px == made.boxes_px).all()
        assert np.abs(cv2.imread(str(image.path))[..., ::-1].astype(int) - made.colour).mean() < 2
    assert [dataset.images(k)[0].stamp_ns // 10**6 for k in range(4)] == [0, 80, 200, 280]
    assert polecast.check(dataset).findings == []

    whole = pairs(dataset.root)
    dataset.pictures[3].path.unlink()
    dataset.pictures[5].path.with_suffix(".mask.png").write_bytes(b"\x89PNG cut off")
    assert "unreadable-file" in [finding.kind for finding in polecast.check(dataset.root).findings]
    assert pairs(polecast.generate(scene, dataset.root, frames=4, workers=2).root) == whole


def test_pictures_are_shown_with_or_without_clouds(tmp_path):
    scene = with_camera(flat(ACTORS), **MOUNT)
    both = polecast.generate(scene, tmp_path / "both", frames=2)
    del scene["units"][0]["sensors"][0]
    alone = polecast.generate(scene, tmp_path / "alone", frames=2)
    for dataset, height in ((both, 714 + 900), (alone, 900)):
        picture = cv2.imread(str(polecast.view(dataset, dataset.root.with_suffix(".png"))))
        assert (
            len(picture) == height
            and (np.abs(picture[-900:] - np.array([50, 160, 255])).sum(axis=2) < 90).sum() > 300
        )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"K": [[1, 2], [3, 4]]}, "sensors.1: K must be 3 rows"),
        ({"horizontal_fov_deg": 120, "distortion": [-0.5]}, "folds back"),
        ({"width": 9000, "height": 9000}, "10,000,000 pixels"),
        ({"widht": 9}, "Did you mean 'width'"),
        ({"type": "camra"}, "Did you mean 'camera'"),
    ],
)
def test_impossible_cameras_are_refused(settings, words):
    with pytest.raises(PolecastError, match=words):
        load_scenario(with_camera(flat(), **settings))


def test_mounting_studies_count_visible_pixels(tmp_path):
    scene = with_camera(flat(ACTORS[:2]), width=1280, height=720, **MOUNT)
    study = {"sensor": "pole/camera", "frames": 1, "require": "100% of cars with 5000 pixels"}
    table = polecast.sweep(scene, tmp_path, heights_m=[4, 12], **study)
    for height_m in (4, 12):
        counted = photograph(
            load_scenario(scene, {"units.0.sensors.1.height_m": height_m})
        ).labels.points
        np.testing.assert_allclose(
            table[table.height_m == height_m].mean_points[::-1], counted, rtol=0.02, atol=30
        )
    assert "5000 pixels: 12 m high" in table.attrs["answer"][0]
    placed = polecast.place(scene, tmp_path / "place", poles_m=[(5, 5), (30, 0)], **study)
    assert (
        placed.x_m.tolist() == [30]
        and placed.attrs["scenario"]["units"][0]["sensors"][0]["type"] == "camera"
    )
