"""A simulated recording stands in for a real one, so what inserting should give is known."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import shapely
import trimesh
from depth_order import contested, insert, street
from helpers import box, cli, flat, inside, pairs, with_camera
from scipy.spatial import KDTree

import polecast
from polecast import PolecastError, augment, load_scenario
from polecast.augmentation.estimators import from_files
from polecast.augmentation.photo_style import measure_photo_style

REAL = [
    {"shape": "van", "size_m": [5, 2, 2.4], "position_m": [14, 1], "yaw_deg": 80},
    {"shape": "saloon", "position_m": [27, -2]},
]
NEW = {"shape": "bus", "size_m": [11, 2.5, 3.2], "position_m": [19, 0], "yaw_deg": 95}


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    trimesh.creation.box((0.6, 0.6, 6)).apply_translation((12, -2.5, 3)).export(
        folder / "pillar.ply"
    )
    top = {"site": {"meshes": [{"path": folder / "pillar.ply"}]}}
    scene = with_camera(
        flat(REAL, model="os1-128", height_m=5, pitch_deg=10, top=top),
        height_m=5.5,
        pitch_deg=12,
        width=640,
        height=360,
    )
    other = {"model": "os1-64", "height_m": 4, "yaw_deg": 170, "roll_deg": 5, "ideal": True}
    scene["units"].append({"name": "far", "position_m": [40, 8], "sensors": [other]})
    return scene


@pytest.fixture(scope="module")
def real(scene, tmp_path_factory):
    return polecast.generate(scene, tmp_path_factory.mktemp("real"), frames=1)


@pytest.fixture(scope="module")
def truth(scene, tmp_path_factory):
    return polecast.generate(
        scene | {"actors": [*REAL, NEW]}, tmp_path_factory.mktemp("truth"), frames=1
    )


def bus_overlap(result, truth):
    augmented, reference = (data.pictures[0].read().mask == 3 for data in (result, truth))
    return (augmented & reference).sum() / (augmented | reference).sum()


def test_an_object_is_in_the_same_place_for_every_sensor(real, truth, tmp_path):
    before = pairs(real.root)
    result = augment(real, tmp_path, overrides={"actors": [NEW]})
    for augmented, reference in zip(result, truth, strict=True):
        np.testing.assert_allclose(
            augmented.labels.corners_m(), reference.labels.corners_m(), atol=1e-3
        )
        np.testing.assert_allclose(
            augmented.labels.points[:2], reference.labels.points[:2], atol=15
        )
        assert (
            0.7 < augmented.labels.points[2] / reference.labels.points[2] <= 1
        )  # glass loses some
        assert KDTree(reference.xyz_m).query(augmented.xyz_m)[0].max() < 0.1
        assert inside(
            augmented.xyz_m[augmented.points["instance"] == augmented.labels.id[2]],
            augmented.labels,
            2,
            0.1,
        ).all()
    assert bus_overlap(result, truth) > 0.95 and pairs(real.root) == before
    augmented, old = (data.pictures[0].read() for data in (result, real))
    assert (
        augmented.labels.source_class.tolist() == ["", "", "inserted-bus"]
        and augmented.depth_m is None
    )
    change = augmented.colour.mean(axis=2) - old.colour.mean(axis=2)
    around = cv2.dilate((augmented.mask == 3).astype(np.uint8), np.ones((31, 31))) > 0
    assert np.abs(change[~around]).mean() < 0.5 and (change[augmented.mask == 0] < -12).sum() > 200


def test_depth_order_on_a_street(tmp_path):
    real = polecast.generate(
        street("crossroads", 9, width=960, height=540), tmp_path / "real", frames=3
    )
    result = insert(real, tmp_path / "new", (10, 12))
    counts = contested(real, result)
    assert counts[:, 1].min() > 500 and counts[:, 0].sum() / counts[:, 1].sum() >= 0.95
    for frame in result:
        boxes = frame.labels.transformed(frame.world_from_sensor)
        outlines = shapely.polygons(boxes.corners_m()[:, [0, 2, 6, 4], :2])
        new = boxes.source_class != ""
        assert (
            new.sum() >= 8 and shapely.intersects(outlines[new, None], outlines).sum() == new.sum()
        )
        np.testing.assert_allclose(boxes.corners_m()[new, 0, 2], 0, atol=0.16)


@pytest.mark.parametrize("relative", [lambda z: 40 / z - 0.3, lambda z: 0.02 * z + 7])
def test_users_masks_and_relative_depths_are_used(real, truth, tmp_path, relative):
    frame, name = real.pictures[0].read(), real.pictures[0].path.stem
    np.save(tmp_path / f"{name}.npy", relative(frame.depth_m.clip(0, 500)))
    given = {"overrides": {"actors": [NEW]}, "depths": tmp_path, "masks": tmp_path / "masks"}
    (tmp_path / "masks").mkdir()
    with pytest.raises(PolecastError, match=f"masks has no {name}"):
        augment(real, tmp_path / "lacking", **given)
    overlaps = []
    for k, mask in enumerate((frame.mask, frame.mask == 2)):  # the second denies the van
        cv2.imwrite(str(tmp_path / f"masks/{name}.png"), mask.astype(np.uint8))
        overlaps.append(bus_overlap(augment(real, tmp_path / str(k), **given), truth))
    assert overlaps[0] > 0.97 and overlaps[1] < 0.85


def test_local_depth_anything_and_sam_load_and_run(real, tmp_path, torchvision):
    import transformers as t

    from polecast.augmentation import estimators

    small = {"num_hidden_layers": 2, "num_attention_heads": 2, "hidden_size": 16}
    backbone = t.Dinov2Config(
        **small, image_size=56, out_indices=[1, 2], reshape_hidden_states=False
    )
    depth = t.DepthAnythingConfig(
        backbone_config=backbone,
        reassemble_hidden_size=16,
        neck_hidden_sizes=[8, 8],
        reassemble_factors=[2, 1],
        fusion_hidden_size=8,
        head_hidden_size=4,
    )
    t.DepthAnythingForDepthEstimation(depth).save_pretrained(tmp_path / "depth")
    t.DPTImageProcessor(size={"height": 56, "width": 56}).save_pretrained(tmp_path / "depth")
    sam = t.SamConfig(
        vision_config={
            **small,
            "image_size": 64,
            "output_channels": 16,
            "num_pos_feats": 8,
            "mlp_dim": 16,
            "window_size": 2,
            "global_attn_indexes": [1],
        },
        prompt_encoder_config={"hidden_size": 16, "image_size": 64},
        mask_decoder_config={**small, "mlp_dim": 16, "iou_head_hidden_dim": 8},
    )
    t.SamModel(sam).save_pretrained(tmp_path / "sam")
    t.SamProcessor(
        t.SamImageProcessor(size={"longest_edge": 64}, pad_size={"height": 64, "width": 64})
    ).save_pretrained(tmp_path / "sam")

    frame = real.pictures[0].read()
    for load, name in ((estimators.depth_anything, "depth"), (estimators.segment_anything, "sam")):
        assert load(tmp_path / name)(frame, [], frame.boxes_px).shape == (360, 640)
    models = {"depth_model": tmp_path / "depth", "mask_model": tmp_path / "sam"}
    assert (
        augment(real, tmp_path / "out", overrides={"actors": [NEW]}, **models)
        .pictures[0]
        .read()
        .labels.points[-1]
        > 0
    )
    with pytest.raises(PolecastError, match="cannot load it as SamModel"):
        augment(real, tmp_path / "wrong", mask_model=tmp_path / "depth")
    (tmp_path / "sam/model.safetensors").rename(tmp_path / "sam/pytorch_model.bin")
    with pytest.raises(PolecastError, match="from safetensors"):
        augment(real, tmp_path / "pickled", **models)


@pytest.mark.parametrize(("blur_px", "grain"), [(0.8, 1), (2, 4)])
def test_blur_and_grain_are_measured(blur_px, grain):
    stripes = np.tile(np.repeat([60.0, 190], 40), (300, 6))
    photo = cv2.GaussianBlur(stripes, None, blur_px) + np.random.default_rng(0).normal(
        0, grain, stripes.shape
    )
    look = measure_photo_style(np.dstack([photo.round()] * 3).astype(np.uint8), stripes < 100)
    assert look.blur_px == pytest.approx(blur_px, rel=0.25) and look.grain == pytest.approx(
        grain, rel=0.3
    )


def test_effects_form_a_chain_that_users_extend(real, tmp_path, monkeypatch):
    def colour(name, *effects):
        return (
            augment(real, tmp_path / name, objects=(0, 0), effects=effects)
            .pictures[0]
            .read()
            .colour.astype(float)
        )

    plain, depth_m = colour("plain"), real.pictures[0].read().depth_m
    foggy, ring = colour("fog", "fog=40"), np.abs(depth_m - 10) < 0.2
    assert np.median((202 - foggy[ring, 1]) / (202 - plain[ring, 1])) == pytest.approx(
        0.05**0.25, abs=0.02
    )
    assert (
        colour("night", "Night").mean() < 0.4 * plain.mean()
        and colour("rain", "rain").std() < 0.8 * plain.std()
    )
    (tmp_path / "mine.py").write_text("def negative(frame, rng):\n    return 255 - frame.colour\n")
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    (tmp_path / "mine-1.dist-info/entry_points.txt").write_text(
        "[polecast.effects]\nnegative = mine:negative\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert (
        np.abs(
            colour("own", lambda frame, rng: frame.colour / 2, "negative") - (255 - plain / 2)
        ).mean()
        < 1.5
    )
    with pytest.raises(PolecastError, match="Did you mean 'night'"):
        colour("wrong", "nigth")


def test_trajectories_are_followed_and_never_through_real_objects(tmp_path):
    real = polecast.generate(
        load_scenario(flat([box([20, 5])], model="os1-64"), {"rate_hz": 1}),
        tmp_path / "real",
        frames=3,
    )
    (tmp_path / "paths.csv").write_text("time_s,id,x,y,class\n0,1,10,5,car\n2,1,30,5,car\n")
    result = cli(
        "augment", real.root, "-o", tmp_path / "out", "--trajectories", tmp_path / "paths.csv"
    )
    assert "left out 1 sightings" in result.stderr
    assert [
        frame.labels.centre_m[1:, 0].round().tolist()
        for frame in polecast.open_dataset(tmp_path / "out")
    ] == [[10], [], [30]]


@pytest.mark.parametrize("name", ["dair-v2x-c/infrastructure-side", "tumtraf"])
def test_real_recordings(real_data, tmp_path, name):
    real = polecast.import_dataset(real_data / name, tmp_path / "real").dataset.first(1)
    result = augment(real, tmp_path / "out", objects=(4, 4))
    frame, photo = result[0], result.pictures[0].read()
    new = frame.labels[len(real.labels(0)) :]
    assert len(new) == 4 and (new.points >= 5).all()
    image = result.images(0)[0]
    for k in range(4):  # each one's returns lie on its own pixels
        seen = (
            frame.xyz_m[inside(frame.xyz_m, new, k, 0.05)] @ image.camera_from_sensor[:3, :3].T
            + image.camera_from_sensor[:3, 3]
        )
        left, top, right, bottom = photo.boxes_px[photo.labels.id == new.id[k]][0]
        u, v = np.median(image.lens.project(seen), axis=0)
        assert left - 30 < u < right + 30 and top - 30 < v < bottom + 30


def test_a_camera_on_a_pole_of_its_own_gets_the_objects_too(scene, tmp_path):
    lidar, camera = scene["units"][0]["sensors"]
    units = [
        {"name": n, "position_m": [0, y], "sensors": [s]}
        for n, y, s in (("a", 0, lidar), ("b", 1, camera))
    ]
    real, truth = (
        polecast.generate(scene | {"units": units, "actors": actors}, tmp_path / name, frames=1)
        for name, actors in (("real", REAL), ("truth", [*REAL, NEW]))
    )
    (tmp_path / "masks").mkdir()
    with pytest.raises(PolecastError, match="Add it"):
        augment(real, tmp_path / "out", overrides={"actors": [NEW]}, masks=tmp_path / "masks")
    assert bus_overlap(augment(real, tmp_path / "out", overrides={"actors": [NEW]}), truth) > 0.9


def test_vehicles_are_not_put_on_pedestrians_paths(tmp_path):
    real = polecast.generate(
        flat([box([15, 0], (1, 1, 2), name="pedestrian")]), tmp_path / "a", frames=1
    )
    with pytest.raises(PolecastError, match="no labelled vehicle.*--road"):
        augment(real, tmp_path / "b")


def test_masks_and_depths_as_other_tools_save_them(real, tmp_path):
    frame, mask = real.pictures[0].read(), np.eye(360, 640, dtype=np.uint8)
    np.save(tmp_path / "stack.npy", [0 * mask, mask])
    cv2.imwrite(str(tmp_path / "alpha.png"), np.dstack([0 * mask + 255] * 3 + [mask]))
    cv2.imwrite(str(tmp_path / "jet.png"), cv2.applyColorMap(mask, cv2.COLORMAP_JET))
    masks = from_files(tmp_path, is_mask=True)
    assert all(np.array_equal(masks(frame, [name], None), mask) for name in ("stack", "alpha"))
    with pytest.raises(PolecastError, match="two cameras"):
        masks(replace(frame, sensor="other"), ["stack"], None)
    with pytest.raises(PolecastError, match="colour map"):
        from_files(tmp_path, is_mask=False)(frame, ["jet"], None)


def test_a_picture_shows_a_moving_object_at_its_own_stamp(tmp_path):
    scene = with_camera(flat(REAL), pitch_deg=15, rate_hz=7)
    real = polecast.generate(scene, tmp_path / "a", frames=2)
    mover = box([40, 8], speed_mps=20)
    frame = augment(real, tmp_path / "b", overrides={"actors": [mover]}).pictures[1].read()
    x_m = frame.labels.transformed(frame.world_from_sensor).centre_m[-1, 0]
    assert x_m == pytest.approx(40 + 20 / 7, abs=1e-3)


def test_a_trajectory_that_starts_within_the_recording_is_not_called_late(tmp_path, caplog):
    real = polecast.generate(flat(REAL), tmp_path / "a", frames=5)
    (tmp_path / "t.csv").write_text("time_s,id,x,y\n0.3,1,20,9\n1,1,25,9")
    result = augment(real, tmp_path / "b", trajectories=tmp_path / "t.csv")
    assert [len(f.labels) for f in result] == [2, 2, 2, 3, 3] and "run ends" not in caplog.text
