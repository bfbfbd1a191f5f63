"""Each script in examples/ runs as a program, and writes only into the folder that it is given."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import polecast

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def out(request, tmp_path, monkeypatch, capsys):
    """The output folder of the example that the test is named after."""
    script = EXAMPLES / f"{request.node.name.removeprefix('test_')}.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "result"])
    runpy.run_path(str(script), run_name="__main__")  # One process imports torch only once.
    assert [path.name for path in tmp_path.iterdir()] == ["result"]
    return tmp_path / "result"


def test_every_example_is_tested_and_listed():
    listing = (EXAMPLES / "README.md").read_text(encoding="utf-8")
    for script in EXAMPLES.glob("*.py"):
        assert f"test_{script.stem}" in globals()
        assert f"({script.name})" in listing


def test_choose_mount(out):
    cars = pd.read_csv(out / "sweep.csv").query("`class` == 'car'")
    assert len(cars) == 6
    assert cars.query("recommended").seen_share.item() >= 0.8


def test_place_poles(out):
    units = polecast.load_scenario(out / "scenario.yaml").units
    assert len({tuple(unit.position_m) for unit in units}) == 2
    assert np.allclose(np.abs([unit.position_m for unit in units]), 13.5)


def test_generate_from_map(out):
    dataset = polecast.open_dataset(out / "data")
    assert len(dataset) == 3
    assert dataset[0].labels.points.sum() > 0
    assert (out / "plan.png").is_file()


def test_read_dataset(out, capsys):
    printed = capsys.readouterr().out
    assert printed.count("truck at x = 5.0 m") == printed.count("car at x = 9.5 m") == 2


def test_export_dataset(out):
    assert list((out / "openpcdet").rglob("*.npy"))
    assert any("Truck" in path.read_text() for path in (out / "kitti").rglob("label_2/*.txt"))


def test_label_recording(out):
    scores = polecast.evaluate(out / "labelled", out / "recording", classes=["vehicle"], range_m=40)
    assert scores.labels[0] > 10 and scores.f1[0] > 0.8
    assert (out / "labelled" / "report.html").is_file()


def test_record_rosbridge(out):
    sent, recorded = (polecast.open_dataset(out / name) for name in ("source", "recorded"))
    assert len(recorded) == 5
    np.testing.assert_allclose(recorded[0].xyz_m, sent[0].xyz_m, atol=1e-4)
    np.testing.assert_allclose(recorded[0].labels.centre_m, sent[0].labels.centre_m, atol=1e-3)


def test_train_on_digital_twin(out):
    detections = polecast.open_dataset(out / "detections")
    assert list(detections.stamps_ns) == list(polecast.split(out / "recording")["val"].stamps_ns)
    assert polecast.open_dataset(out / "simulated")[0].labels.points.sum() > 0


def test_calibrate_camera(out):
    pose = np.array(json.loads((out / "corrected.json").read_text())["world_from_camera"])
    np.testing.assert_allclose(pose[:3, 3], (0, 0, 6), atol=0.05)


def test_cooperative_perception(out):
    sizes = pd.read_csv(out / "study" / "coop.csv").groupby("fusion").message_bytes.max()
    assert set(sizes.index) == {"none", "late", "early"}
    assert sizes["early"] > sizes["late"]
