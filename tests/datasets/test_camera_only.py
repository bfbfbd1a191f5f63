"""Datasets without clouds, and COCO as pycocotools reads it."""

import shutil

import cv2
import numpy as np
import pytest
from helpers import box, flat, with_camera
from pycocotools import mask as coco_mask
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

import polecast
from polecast import PolecastError
from polecast.datasets import labels as label_files
from polecast.datasets.formats.coco_out import _run_lengths, _runs
from polecast.datasets.levelling import level_frame
from polecast.perception.inference import BaseDetector

# pycocotools 2.0 hands NumPy an array in a way that NumPy 2 has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")
ACTORS = [
    box([14, 3], (8, 2.5, 3), 70, "truck"),
    box([13, -5], yaw=20, speed_mps=3),
    box([16.5, 3.6], (0.5, 0.5, 1), name="pedestrian"),  # hidden by the truck
]
CAMERA = {"width": 160, "height": 96, "pitch_deg": 17}


@pytest.fixture(scope="module")
def cameras(tmp_path_factory):
    scene = with_camera(flat(ACTORS), **CAMERA)
    with_camera(scene, name="eye", lens_model="fisheye", width=128, height=128, pitch_deg=90)
    del scene["units"][0]["sensors"][0]
    return polecast.generate(scene, tmp_path_factory.mktemp("cameras"), frames=10, workers=1)


def kinds(audit):
    return {finding.kind for finding in audit.faults}


def test_coco_holds_the_masks_and_scores_itself_perfectly(cameras, tmp_path):
    result = polecast.export_dataset(cameras, tmp_path, format="coco")
    assert result.frames == {"train": 14, "val": 4}
    train, val = (COCO(tmp_path / f"annotations/instances_{n}.json") for n in ("train", "val"))
    last, first = ([one["stamp_ns"] for one in c.imgs.values()] for c in (train, val))
    assert min(first) - max(last) > 10**8
    assert len(train.anns) + len(val.anns) == result.boxes
    for id, image in val.imgs.items():
        source = cameras.select(image["sensor"], stamp_ns=image["stamp_ns"]).pictures[0]
        assert (
            tmp_path / "images/val" / image["file_name"]
        ).read_bytes() == source.path.read_bytes()
        assert image.get("lens_model", "pinhole") == source.lens.model
        frame, found = source.read(), val.imgToAnns[id]
        assert [one["track_id"] for one in found] == list(frame.labels.id[frame.labels.points > 0])
        for one in found:
            row = list(frame.labels.id).index(one["track_id"])
            assert val.cats[one["category_id"]]["name"] == frame.labels.class_name[row]
            np.testing.assert_array_equal(val.annToMask(one), frame.mask == row + 1)
            assert coco_mask.toBbox(val.annToRLE(one)).tolist() == one["bbox"]
            assert coco_mask.area(val.annToRLE(one)) == one["area"]
    for kind in ("bbox", "segm"):
        results = [a | {"score": 1, "segmentation": val.annToRLE(a)} for a in val.anns.values()]
        evaluation = COCOeval(val, val.loadRes(results), kind)
        evaluation.evaluate(), evaluation.accumulate(), evaluation.summarize()
        assert evaluation.stats[0] == pytest.approx(1)


def test_run_lengths_decode_to_any_mask():
    for mask in np.random.default_rng(0).integers(3, size=(50, 3, 4)):
        code = {"size": [3, 4], "counts": _run_lengths(*_runs(mask), 1)}
        np.testing.assert_array_equal(
            coco_mask.decode(coco_mask.frPyObjects(code, 3, 4)), mask == 1
        )


def test_pictures_without_labels_take_their_clouds_boxes_and_splits(tmp_path):
    scene = with_camera(flat([*ACTORS[:2], box([-15, 0])], pitch_deg=10), **CAMERA)
    dataset = polecast.generate(scene, tmp_path / "data", frames=2, workers=1)
    polecast.export_dataset(dataset, tmp_path / "dair", format="dair-v2x", split=(1, 1), gap_s=0)
    imported = polecast.import_dataset(tmp_path / "dair", tmp_path / "back").dataset
    result = polecast.export_dataset(imported, tmp_path / "coco", format="coco", min_points=0)
    assert result.frames == {"train": 1, "val": 1}
    found = COCO(tmp_path / "coco/annotations/instances_val.json").anns.values()
    exact = dataset.pictures[1].read().boxes_px + 0.5  # these shapes fill their boxes
    exact[:, 2:] -= exact[:, :2]
    np.testing.assert_allclose([one["bbox"] for one in found], exact, atol=2)
    assert not any("segmentation" in one for one in found)
    with pytest.raises(PolecastError, match="has no pictures"):
        polecast.export_dataset(dataset.select("pole/lidar"), tmp_path / "none", format="coco")


def test_kitti_without_clouds_has_boxes_on_their_pictures(cameras, tmp_path):
    polecast.export_dataset(cameras.select("pole/camera"), tmp_path, format="kitti")
    folder = tmp_path / "training"
    assert not (folder / "velodyne").exists()
    rows = [line.split() for line in (folder / "label_2/000000.txt").read_text().splitlines()]
    assert [row[0] for row in rows] == ["Truck", "Car"]
    # A level camera 6 m up has x to the right, y down and z ahead.
    bottoms_m = np.array([row[11:14] for row in rows], float)
    np.testing.assert_allclose(bottoms_m, [(-3, 6, 14), (5, 6, 13)], atol=0.02)
    left, top, right, bottom = np.array(rows[0][4:8], float)
    picture = cv2.imread(str(folder / "image_2/000000.png"))[..., ::-1].astype(int)
    frame = cameras.select("pole/camera").pictures[0].read()
    u, v = frame.boxes_px[0].reshape(2, 2).mean(axis=0).astype(int)
    middle = picture[int((top + bottom) / 2), int((left + right) / 2)]
    assert np.abs(middle - frame.colour[v, u]).max() < 25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "kitti"}, "pole/eye looks too steeply down"),
        ({"format": "nuscenes"}, "--format coco"),
        ({"format": "mcap", "merge": "all"}, "without --merge"),
        ({"format": "coco", "merge": "all"}, "Leave out --merge"),
    ],
)
def test_what_needs_clouds_says_so_and_leaves_nothing(cameras, tmp_path, options, message):
    with pytest.raises(PolecastError, match=message):
        polecast.export_dataset(cameras, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_split_shares_out_the_pictures(cameras):
    parts = polecast.split(cameras)
    assert [(len(one), len(one.pictures)) for one in parts.values()] == [(0, 14), (0, 4)]


def test_check_finds_faults_and_leaks(cameras, tmp_path):
    audit = polecast.check(cameras)
    assert not audit.faults
    assert audit.statistics[str(cameras.root)]["classes"]["truck"]["boxes"] == 20
    assert "shared-tracks" in kinds(polecast.check(cameras, split=(4, 1)))
    root = shutil.copytree(cameras.root, tmp_path / "copy")
    assert "identical-frames" in kinds(polecast.check(cameras, root))
    pictures = sorted((root / "pole/eye").glob("*.jpg"))
    pictures[4].unlink()
    pictures[0].write_bytes(b"damaged")
    path = pictures[1].with_suffix(".txt")
    path.write_text(path.read_text().replace(" 8.000000 ", " 0.000000 "))
    expected = {"stamp-gap", "unpaired-file", "unreadable-file", "invalid-box"}
    assert kinds(polecast.check(root)) == expected


def test_the_level_frame_stands_under_a_camera_with_or_without_a_scenario(cameras):
    unknown = polecast.open_dataset(cameras.root)
    unknown.manifest.scenario = None
    for dataset in (cameras, unknown):
        for key in dataset.cameras:  # the pole is at the origin, and both face +x
            pose = dataset.select(key).pictures[0].world_from_camera
            np.testing.assert_allclose(level_frame(dataset, key).level_from_sensor, pose, atol=1e-4)


def test_a_cameras_labels_are_read_without_the_table_reader(cameras, tmp_path, monkeypatch):
    path = cameras.pictures[0].path.with_suffix(".txt")
    (edited := tmp_path / "edited.txt").write_text(path.read_text().replace(" ", "  "))
    slow, slow_px = label_files.read_image_labels(edited)
    assert np.isnan(slow_px[2]).all() and np.isfinite(slow_px[:2]).all()
    slow.source_class[0] = "x"
    (named := tmp_path / "named.txt").write_text(label_files.format_labels(slow, slow_px))
    monkeypatch.delattr(label_files, "read_table")
    fast, fast_px = label_files.read_image_labels(named)
    np.testing.assert_equal((vars(fast), fast_px), (vars(slow), slow_px))
    np.testing.assert_equal(label_files.read_labels(path).score, slow.score)


def test_a_camera_model_is_trained_run_and_scored(cameras, tmp_path, monkeypatch):
    pytest.importorskip("torch")
    with pytest.raises(PolecastError, match="Give --inputs camera"):
        polecast.train(cameras, tmp_path / "model")
    with pytest.raises(PolecastError, match="needs a LiDAR"):
        polecast.detect("pretrained", cameras, tmp_path / "found")
    model = polecast.train(cameras, tmp_path / "model", inputs="camera", steps=1, range_m=18)
    # One step finds nothing, so the truck's true place in the level frame is given instead.
    truck = polecast.Boxes.create(
        "truck", (14, 3, 1.5), (8, 2.5, 3), np.radians((0, 0, 70)), score=1
    )
    monkeypatch.setattr(BaseDetector, "candidates", lambda *_: truck)
    found = polecast.detect(model, cameras.first(1), tmp_path / "found")
    assert found.cameras == cameras.cameras and len(found.pictures) == 2
    for image, true_image in zip(found.pictures, cameras.pictures[:2], strict=True):
        frame, truth = image.read(), true_image.read()
        assert frame.mask is None and frame.encoded == truth.encoded
        np.testing.assert_allclose(
            frame.labels.corners_m()[0], truth.labels.corners_m()[0], atol=1e-4
        )
        np.testing.assert_allclose(frame.boxes_px[0], truth.boxes_px[0], atol=2)
    table = polecast.evaluate(found, cameras, classes=["vehicle"])
    assert (table.labels[0], table.precision[0], table.recall[0]) == (4, 1, 0.5)


def test_a_camera_on_a_slope_stores_its_ground(tmp_path):
    scene = with_camera(flat([]), **CAMERA)
    scene["site"]["terrain"] = {"slope_percent": 6, "uphill_deg": 30}
    del scene["units"][0]["sensors"][0]
    dataset = polecast.generate(scene, tmp_path, frames=1, workers=1)
    frame, plane = dataset.pictures[0].read(), dataset.manifest.sensors[0].ground_plane
    is_near = frame.depth_m < 30
    rays = frame.lens.rays(frame.lens.pixel_grid())[is_near]
    points_m = rays / rays[:, 2:] * frame.depth_m[is_near, None]
    assert len(points_m) > 1000 and np.abs(points_m @ plane[:3] + plane[3]).max() < 0.02
