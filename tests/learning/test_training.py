import numpy as np
import pytest
import torch
from helpers import flat

import polecast
from polecast import PolecastError
from polecast.core.geometry.overlap import paired_iou, upright
from polecast.datasets.levelled import LevelledDataset
from polecast.learning import randomisation, scenario_crops, train, train_tracks
from polecast.perception import fitting
from polecast.perception.config import PRESETS, model_folder, read_config
from polecast.perception.decoding import Proposals
from polecast.perception.detector import Detector
from polecast.perception.inference import OnnxDetector
from polecast.perception.loss import approximate_iou
from polecast.perception.refinement import corrected, corrections_to, refiner_inputs

TRAFFIC = {"mix": {"saloon": 1}, "sampler": {"objects": [10, 12], "choices": 1}}
SCENE = flat(
    model="vlp32c", height_m=3, pitch_deg=8, range_m=[1, 30], ideal=False, top={"traffic": TRAFFIC}
)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return polecast.generate(SCENE, tmp_path_factory.mktemp("data"), frames=10)


def test_loader_workers_share_the_seeds_and_give_what_simulate_gives():
    dataset = polecast.SimulatedDataset(SCENE, ["car"], seeds=[5, 6, 7], instants=2)
    items = list(torch.utils.data.DataLoader(dataset, batch_size=None, num_workers=2))
    frames = [f for seed in (5, 6, 7) for f in polecast.simulate(SCENE | {"seed": seed}, frames=2)]
    assert sorted(len(item["points"]) for item in items) == sorted(len(f.points) for f in frames)
    assert items[0]["points"][:, 2].median().abs() < 0.02
    assert len(items[0]["boxes"]) == (frames[0].labels.points >= 1).sum() > 0
    torch.testing.assert_close(
        items[0]["boxes"][:, 2], items[0]["boxes"][:, 5] / 2, atol=1e-4, rtol=0
    )


def test_training_on_a_scenario_resumes_exactly_across_a_change_of_site(tmp_path, monkeypatch):
    monkeypatch.setattr(scenario_crops, "STEPS_A_SITE", 2)
    monkeypatch.setattr(scenario_crops, "_TUNING_SITES", 1)
    monkeypatch.setattr(randomisation, "FRAMES_A_SITE", 3)
    monkeypatch.setattr(fitting, "_SAVE_EVERY_S", 0)
    monkeypatch.setattr(fitting, "_WORK_PER_SAVE", 0)
    options = {"preset": "two-stage", "steps": 5, "range_m": 30}

    def interrupt(task, done, total):
        if (task, done) == ("Steps", 3):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        polecast.train(SCENE, tmp_path / "a", progress=interrupt, **options)
    a, b = (polecast.train(SCENE, tmp_path / name, **options) for name in "ab")
    assert (a / "model.safetensors").read_bytes() == (b / "model.safetensors").read_bytes()
    with pytest.raises(PolecastError, match="other data or settings"):
        polecast.train(SCENE | {"rate_hz": 5}, a, **options)


def test_the_shipped_architecture_learns_to_find_and_track_cars(data, tmp_path, monkeypatch):
    monkeypatch.setattr(randomisation, "_CLIP_FRAMES_A_SITE", 32)
    monkeypatch.setattr(scenario_crops, "_TUNING_SITES", 1)
    monkeypatch.setattr(train, "DETECTOR_STEPS_A_SITE", 150)
    monkeypatch.setattr(train, "LEAST_SITES", 2)
    monkeypatch.setattr(train_tracks, "_STEPS_A_SITE", 30)
    assert read_config(model_folder("pretrained")).preset == PRESETS["sparse"]
    smaller = {"channels": [32, 32, 32, 32], "blocks": 1, "batch": 4, "learning_rate": 0.012}
    monkeypatch.setitem(PRESETS, "sparse", PRESETS["sparse"].model_copy(update=smaller))
    scene = SCENE | {"seed": 5}
    model = polecast.train(scene, tmp_path / "model", preset="sparse", steps=300, range_m=30)
    assert read_config(model).format_version == 3 and (model / "tracks.onnx").exists()
    for found in (
        polecast.detect(model, data[:4], tmp_path / "found"),
        polecast.label(data[:4], tmp_path / "labelled", model=model),
    ):
        assert polecast.evaluate(found, data[:4], classes=["vehicle"], range_m=25).f1[0] > 0.7


def test_fine_tuning_starts_from_the_shipped_model(data, tmp_path):
    model = polecast.train(data, tmp_path / "model", init="pretrained", steps=3, range_m=30)
    found = polecast.detect(model, data[:3], tmp_path / "found")
    assert polecast.evaluate(found, data[:3], classes=["vehicle"], range_m=28).f1[0] > 0.8
    with pytest.raises(PolecastError, match="two-stage model uses one LiDAR"):
        polecast.train(data, tmp_path / "other", init="pretrained", sharing=True)


@pytest.mark.parametrize("kind", ["pillars", "shipped"])
def test_onnx_gives_what_torch_gives(data, tmp_path, kind):
    folder = model_folder("pretrained")
    if kind == "pillars":
        folder = polecast.train(data, tmp_path, steps=25, range_m=30)
    source = LevelledDataset(data)
    ours, theirs = (
        next(one.in_frames(source, [0])) for one in (OnnxDetector(folder), Detector.load(folder))
    )
    assert len(ours) > 2
    np.testing.assert_allclose(upright(ours)[:3], upright(theirs)[:3], atol=2e-3)
    np.testing.assert_allclose(ours.score[:3], theirs.score[:3], atol=1e-4)
    assert not len(OnnxDetector(folder).candidates(np.float32([[5, 5, 0, 0]])))


def test_the_shipped_model_is_under_twenty_megabytes():
    assert 1e6 < sum(path.stat().st_size for path in model_folder("pretrained").iterdir()) < 20e6


def random_boxes(rng, count=200):
    return rng.uniform((-30, -30, 0.7, 3.5, 1.6, 1.4, -3), (30, 30, 1, 6, 2.2, 2, 3), (count, 7))


@pytest.mark.parametrize("seed", range(3))
def test_corrections_undo_themselves_and_the_approximate_iou_is_near(seed):
    rng = np.random.default_rng(seed)
    truth = random_boxes(rng)
    boxes = truth + rng.normal(0, (0.3, 0.3, 0.1, 0.3, 0.1, 0.1, 0.1), truth.shape)
    np.testing.assert_allclose(corrected(boxes, corrections_to(boxes, truth)), truth, atol=1e-9)
    assert np.abs(approximate_iou(boxes, truth) - paired_iou(boxes, truth)).mean() < 0.06


def test_a_proposal_gets_the_points_inside_it():
    rng = np.random.default_rng(0)
    rows, points = (
        random_boxes(rng, 30),
        rng.uniform((-35, -35, 0.2, 0), (35, 35, 3, 1), (30_000, 4)).astype("f4"),
    )
    inputs = refiner_inputs(points, Proposals(rows, np.zeros((30, 1))), 16)
    boxes = polecast.Boxes.create(
        "", rows[:, :3] - (0, 0, 2), rows[:, 3:6] + (0, 0, 4), rows[:, 6:] * (0, 0, 1)
    )
    np.testing.assert_allclose(
        np.expm1(2 * (inputs.boxes[:, 4] + 1.5)),
        boxes.contains(points[:, :3], 0.1).sum(axis=1),
        atol=0.01,
    )
