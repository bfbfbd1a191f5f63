import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import flat

import polecast
from polecast import PolecastError
from polecast.core.geometry.overlap import paired_iou
from polecast.datasets.levelled import LevelledDataset
from polecast.perception import fitting
from polecast.perception.config import PRESETS, ModelConfig
from polecast.perception.crops import DatasetCrops
from polecast.perception.detector import Detector
from polecast.perception.loss import generalised_iou

TRAFFIC = {"mix": {"saloon": 1, "suv": 1}, "sampler": {"objects": [12, 16], "choices": 1}}
SCENE = flat(
    model="os1-64",
    height_m=4,
    pitch_deg=12,
    roll_deg=3,
    yaw_deg=30,
    range_m=[1, 32],
    ideal=False,
    top={"traffic": TRAFFIC},
)
QUICK = {"classes": ["car"], "range_m": 28}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return polecast.generate(SCENE, tmp_path_factory.mktemp("data"), frames=60)


def test_it_learns_and_detects_in_the_sensor_frame(data, tmp_path):
    model = polecast.train(data, tmp_path / "model", steps=280, **QUICK)
    unseen = polecast.generate(SCENE, tmp_path / "unseen", frames=6, seed=1)
    found = polecast.detect(model, unseen, tmp_path / "found")
    assert polecast.evaluate(found, unseen, range_m=28).f1[0] > 0.75
    boxes = found[0].labels
    assert boxes.score.min() >= Detector.load(model).config.thresholds[0]
    np.testing.assert_allclose(
        boxes.transformed(found[0].world_from_sensor).rpy_rad[:, :2], 0, atol=1e-5
    )
    assert sorted(path.name for path in model.iterdir()) == [
        "config.json",
        "model.onnx",
        "model.safetensors",
    ]
    (model / "model.safetensors").write_bytes(b"damaged")
    (model / "model.onnx").write_bytes(b"damaged")
    with pytest.raises(PolecastError, match="model.onnx"):
        polecast.detect(model, unseen, tmp_path / "again")
    (model / "model.onnx").unlink()
    with pytest.raises(PolecastError, match="model.safetensors"):
        polecast.detect(model, unseen, tmp_path / "again")


def test_training_is_seeded_and_resumes_exactly(data, tmp_path, monkeypatch):
    def interrupt(task, done, total):
        if (task, done) == ("Steps", 3):
            raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "_SAVE_EVERY_S", 0)
    monkeypatch.setattr(fitting, "_WORK_PER_SAVE", 0)
    with pytest.raises(KeyboardInterrupt):
        polecast.train(data[:10], tmp_path / "a", steps=6, progress=interrupt, **QUICK)
    with pytest.raises(PolecastError, match="has not ended"):
        Detector.load(tmp_path / "a")
    steps = []
    polecast.train(
        data[:10],
        tmp_path / "a",
        steps=6,
        progress=lambda task, done, _: task == "Steps" and steps.append(done),
        **QUICK,
    )
    weights = [
        (
            polecast.train(data[:10], tmp_path / name, steps=6, seed=seed, **QUICK)
            / "model.safetensors"
        ).read_bytes()
        for name, seed in (("a", 0), ("b", 0), ("c", 1))
    ]
    assert steps == [4, 5, 6] and weights[0] == weights[1] != weights[2]
    with pytest.raises(PolecastError, match="other data or settings"):
        polecast.train(data[:10], tmp_path / "a", steps=7, **QUICK)


def test_augmented_boxes_stay_on_their_points(data):
    config = ModelConfig(preset=PRESETS["small"], classes={"car": ["car"]}, range_m=28)
    crops = DatasetCrops(LevelledDataset(data), config, lambda *_: None)
    rng = np.random.default_rng(0)
    inside = 0
    total = 0
    for _ in range(40):
        pillars, _, targets = crops.pool(0).draw(rng)
        if len(targets.cells):
            corner = targets.cell_centres_m[0] - (targets.cells[0] + 0.5) * 0.8
            xy = corner + (np.column_stack(np.divmod(pillars.cell, 80)) + 0.5) * 0.4
            tall = (
                (pillars.points[:, :, 2].max(axis=1) > -0.5)
                & (np.abs(xy - corner - 16) < 12).all(axis=1)
                & (np.hypot(*xy.T) < 26)
            )
            rows = np.unique(targets.boxes, axis=0)
            boxes = polecast.Boxes.create("", rows[:, :3], rows[:, 3:6], rows[:, 6:] * (0, 0, 1))
            inside += boxes.contains(np.insert(xy[tall], 2, 0.7, axis=1), 0.35).any(axis=0).sum()
            total += tall.sum()
    assert inside > 0.97 * total > 1000


def test_generalised_iou():
    truth = torch.tensor([[0, 0, 1, 4, 2, 2, np.pi / 2]] * 2)
    found = torch.tensor([[0, 1, 1, 4, 2, 2, np.pi / 2], [0, 6, 1, 4, 2, 2, np.pi / 2]])
    assert generalised_iou(found, truth).tolist() == pytest.approx(
        [paired_iou(found.numpy(), truth.numpy(), in_3d=True)[0], -0.2], abs=1e-5
    )


def test_the_large_preset_runs_and_a_missing_device_is_named():
    config = ModelConfig(preset=PRESETS["large"], classes={"car": ["car"]}, range_m=10)
    points = np.random.default_rng(0).uniform(0, 1, (500, 4)).astype("f4") * np.float32(
        [5, 5, 2, 1]
    )
    detector = Detector(config)
    assert not len(detector.candidates(points))
    detector.network.head.bias.data[0] = 2
    assert set(detector.candidates(points).class_name) == {"car"}
    with pytest.raises(PolecastError, match="not available"):
        Detector(config, "cuda:63")


def test_the_torch_dataset_feeds_a_loader(data):
    (item, _), *_ = torch.utils.data.DataLoader(
        polecast.TorchDataset(data[:4], ["pedestrian", "vehicle"]), 2, collate_fn=list
    )
    assert item["points"][:, 2].median().abs() < 0.02 and set(item["classes"].tolist()) == {1}
    torch.testing.assert_close(item["boxes"][:, 2], item["boxes"][:, 5] / 2, atol=1e-4, rtol=0)


def test_without_torch_the_extra_is_named(tmp_path):
    code = "import sys; sys.modules['torch'] = None; from polecast.cli import main; main()"
    result = subprocess.run(
        [sys.executable, "-c", code, "train", tmp_path, "-o", tmp_path],
        capture_output=True,
        text=True,
    )
    assert "Install the 'train' extra" in result.stderr and "Traceback" not in result.stderr


def test_without_torch_the_package_can_still_be_listed():
    code = "import sys; sys.modules['torch'] = None\n"
    code += "from polecast import *; print('in'); train('a', 'b')"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "in\n" and "PolecastError: this needs torch" in result.stderr


def test_a_model_is_not_passed_off_as_one_of_corrected_labels(tmp_path):
    data = polecast.generate(SCENE, tmp_path / "data", frames=6)
    polecast.train(data, tmp_path / "model", steps=1, **QUICK)
    path = sorted(data.root.glob("*/*/*.txt"))[2]
    path.write_text(path.read_text().replace(" car ", " van ", 1))
    with pytest.raises(PolecastError, match="other data"):
        polecast.train(data, tmp_path / "model", steps=1, **QUICK)
    path.unlink()
    assert len(list(polecast.TorchDataset(data, "vehicle"))) == 5


def test_a_sample_of_frames_takes_from_every_sensor(tmp_path):
    scene = flat(azimuth_step_deg=20)
    scene["units"].append(scene["units"][0] | {"name": "other"})
    source = LevelledDataset(polecast.generate(scene, tmp_path, frames=6))
    assert np.bincount(source.sensor_numbers[source.spread(6)]).tolist() == [3, 3]
