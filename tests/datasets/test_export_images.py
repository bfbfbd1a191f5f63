"""A box, projected by each format's own files, must land on the object in its picture."""

import json

import cv2
import numpy as np
import pytest
from helpers import box, consume, flat, with_camera

import polecast
from polecast.core.geometry.pose import transform_points

CAMERA = {
    "height_m": 8,
    "pitch_deg": 22,
    "yaw_deg": 52,
    "roll_deg": -3,
    "offset_m": [1, -1],
    "distortion": [-0.15, 0.02, 0, 0],
}
SCENE = flat(
    [box([12, 9], yaw=23)],
    model="os1-64",
    height_m=7,
    pitch_deg=25,
    yaw_deg=40,
    top={"weather": {"sunshine": False}},
)


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return polecast.generate(
        with_camera(SCENE, width=960, height=540, **CAMERA),
        tmp_path_factory.mktemp("native"),
        frames=5,
    )


def assert_on_the_object(path, corners_px):
    """The object is the only bright thing on the road."""
    grey = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)
    hull = (
        cv2.fillConvexPoly(
            np.zeros_like(grey), cv2.convexHull(np.round(corners_px).astype(np.int32)), 1
        )
        > 0
    )
    bright = (grey > 100) & (cv2.dilate(hull.astype(np.uint8), np.ones((61, 61))) > 0)
    assert (bright & hull).sum() / (bright | hull).sum() > 0.94


@pytest.mark.parametrize(
    "format", ["kitti", "dair-v2x", "sustechpoints", "openlabel", "tumtraf", "opv2v"]
)
def test_pictures_come_back_with_their_calibration(dataset, tmp_path, format):
    polecast.export_dataset(dataset, tmp_path / "out", format=format)
    back = polecast.import_dataset(tmp_path / "out", tmp_path / "back").dataset
    (image,) = back.images(0)
    assert not image.lens.distortion
    assert_on_the_object(
        image.path,
        image.lens.project(
            transform_points(image.camera_from_sensor, back.labels(0).corners_m()[0])
        ),
    )


def test_kittis_picture_fits_labels_that_only_know_yaw(dataset, tmp_path):
    folder = polecast.export_dataset(dataset, tmp_path, format="kitti").path / "training"
    p2 = np.array(
        (folder / "calib/000000.txt").read_text().splitlines()[2].split()[1:], float
    ).reshape(3, 4)
    *box_px, h, w, length, x, y, z, ry = map(
        float, (folder / "label_2/000000.txt").read_text().split()[4:]
    )
    local = np.array(
        [(a * length / 2, b * h, c * w / 2) for a in (-1, 1) for b in (-1, 0) for c in (-1, 1)]
    )
    seen = (local @ cv2.Rodrigues(np.array([0, ry, 0]))[0].T + (x, y, z)) @ p2[:, :3].T + p2[:, 3]
    pixels = seen[:, :2] / seen[:, 2:]
    assert_on_the_object(folder / "image_2/000000.png", pixels)
    np.testing.assert_allclose(box_px, [*pixels.min(axis=0), *pixels.max(axis=0)], atol=0.02)


def test_the_consumers_take_the_cameras(dataset, tmp_path):
    seen = consume(
        "nuscenes", polecast.export_dataset(dataset, tmp_path / "a", format="nuscenes").path
    )
    assert_on_the_object(*seen["cameras"]["CAM_CAMERA"])
    root = polecast.export_dataset(dataset, tmp_path / "b", format="openlabel").path
    assert consume("openlabel", root) == {"files": 5, "errors": []}
    assert (
        "pole_camera" in json.loads(next(root.rglob("0*.json")).read_text())["openlabel"]["streams"]
    )
