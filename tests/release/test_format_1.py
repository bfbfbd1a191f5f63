"""Files that the first release wrote. Every later one must open them as they are."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import polecast

HERE = Path(__file__).with_name("format-1")


def test_the_scenario_means_the_same():
    pole, car = polecast.simulate(HERE / "scenario.yaml", frames=1)
    stored = polecast.open_dataset(HERE / "dataset")
    for frame, old in ((pole, stored[0]), (car, stored[1])):
        np.testing.assert_allclose(frame.xyz_m, old.xyz_m, atol=1e-3)
        np.testing.assert_allclose(frame.labels.corners_m(), old.labels.corners_m(), atol=1e-4)
    assert polecast.load_scenario(stored.manifest.scenario) == polecast.load_scenario(
        HERE / "scenario.yaml"
    )


def test_the_dataset_opens_whole():
    dataset = polecast.open_dataset(HERE / "dataset")
    assert (len(dataset), dataset.sensors, dataset.cameras) == (
        4,
        ["pole/lidar", "car/lidar"],
        ["pole/camera"],
    )
    assert [dataset.sequence_of(stamp) for stamp in dataset.stamps_ns[::2]] == ["seed-1", "seed-2"]
    frame, picture = dataset[0], dataset.images(0)[0].read()
    assert frame.points.dtype.names == ("x", "y", "z", "intensity", "ring", "time", "instance")
    labels = frame.labels.transformed(frame.world_from_sensor)
    assert (
        labels.class_name.tolist() == ["truck", "car"]
        and labels.points[0] == (frame.points["instance"] == 1).sum() > 0
    )
    np.testing.assert_allclose(
        [labels.centre_m[0], labels.velocity_mps[1]], [(12, 2, 1.5), (5, 0, 0)], atol=1e-3
    )
    np.testing.assert_allclose(dataset.world_from_sensor(1)[:3, 3], (9, -5, 2))
    assert (
        picture.colour.shape == (36, 64, 3)
        and picture.labels.points[0] == (picture.mask == 1).sum() > 0
    )
    assert picture.depth_m[-1, 32] == pytest.approx(
        6 / (np.sin(0.35) + np.cos(0.35) * 17.5 / 40), abs=0.05
    )
    assert np.isfinite(picture.boxes_px).all() and not any(
        f.is_fault for f in polecast.check(dataset).findings
    )


def test_the_twin_generates():
    frame = next(polecast.simulate(HERE / "twin/scenario.yaml"))
    ground = frame.xyz_m[frame.points["instance"] == 0]
    assert (
        len(ground) > 200
        and np.median(ground[:, 2]) == pytest.approx(-5, abs=0.01)
        and frame.labels.points.sum() > 0
    )


@pytest.mark.parametrize("name", ["sharing", "fused"])
def test_the_models_find_what_they_found(tmp_path, name):
    found = polecast.detect(
        HERE / name, polecast.open_dataset(HERE / "dataset")[:1], tmp_path, min_score=0
    ).labels(0)[:3]
    np.testing.assert_allclose(
        np.column_stack([found.centre_m, found.score]),
        json.loads((HERE / "found.json").read_text())[name],
        atol=2e-3,
    )


def test_the_camera_calibrates():
    found = polecast.calibrate(HERE / "camera.json", HERE / "keypoints.csv")
    assert found.before_px.max() < 0.01 and found.world_from_camera[2, 3] == pytest.approx(
        6, abs=0.01
    )


def test_the_camera_model_paints_the_same(tmp_path):
    """Its weights are random. The second picture also depends on the parts that see the first."""
    model = HERE / "camera-model"
    dataset = polecast.generate(HERE / "scenario.yaml", tmp_path, frames=2, camera_model=model)
    with Image.open(model / "second-picture.png") as stored:
        difference = dataset.pictures[-1].read().colour.astype(int) - np.array(stored)
    assert np.abs(difference).mean() < 1


def test_the_camera_model_with_a_decoder_paints_the_same(tmp_path):
    model = HERE / "camera-model-with-decoder"
    dataset = polecast.generate(HERE / "scenario.yaml", tmp_path, frames=2, camera_model=model)
    with Image.open(model / "second-picture.png") as stored:
        difference = dataset.pictures[-1].read().colour.astype(int) - np.array(stored)
    assert np.abs(difference).mean() < 1
