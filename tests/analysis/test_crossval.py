"""Fine-tuning over several seeds, and intervals that are checked against closed forms."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import box, flat

import polecast
from polecast.analysis.crossval.recipe import Recipe
from polecast.analysis.crossval.scores import Run, f1_interval
from polecast.perception.config import PRESETS, ModelConfig, read_config
from polecast.perception.groups import parse_groups
from polecast.perception.metrics import Matches, MatchingRules

RELEASED_COLUMNS = (
    "trained_on,tested_on,class,labels,precision,recall,f1,f1_low,f1_high,f1_retuned,ap"
)


def run_with(found_by_frame):
    """Each frame has 100 labels and 100 detections, so its F1 is the percentage found."""
    parts = []
    for frame, found in enumerate(found_by_frame):
        part = Matches.of_scores(np.ones(100), np.arange(100) < found, 100 - found)
        part.frame[:] = frame
        parts.append(part)
    return Run(Matches.concatenate(parts), np.array([0.5]), np.array([0.5]))


def test_seeds_alone_give_students_interval():
    runs = [run_with([found] * 8) for found in (78, 80, 82)]
    margin = 4.303 * 0.02 / np.sqrt(3)  # from a table of t, for two degrees of freedom
    assert f1_interval(runs) == pytest.approx((0.8 - margin, 0.8 + margin), abs=1e-4)


def test_frames_and_seeds_both_widen_the_interval_and_a_gain_is_paired():
    found = np.array([60, 65, 70, 75, 75, 80, 85, 90])
    frames_margin = 1.96 * found.std() / 100 / np.sqrt(8)
    seeds_margin = 4.303 * 0.02 / np.sqrt(3)
    one = [run_with(found)]
    three = [run_with(found + more) for more in (-2, 0, 2)]
    assert np.ptp(f1_interval(one)) / 2 == pytest.approx(frames_margin, rel=0.1)
    both = np.hypot(frames_margin, seeds_margin)
    assert np.ptp(f1_interval(three)) / 2 == pytest.approx(both, rel=0.1)
    assert f1_interval(one, baseline=run_with(found - 3)) == pytest.approx((0.03, 0.03))


def test_independent_frames_tune_no_threshold_of_a_model_with_history(tmp_path):
    classes = parse_groups(["car", "bus", "pedestrian"])
    start = ModelConfig(
        preset=PRESETS["sparse"], classes=classes, range_m=50, thresholds=[0.4, 0.3, 0.6]
    )
    (tmp_path / "config.json").write_text(start.model_dump_json())
    asked = ["vehicle", "pedestrian"]
    rules = MatchingRules(parse_groups(asked))
    recipe = Recipe(asked, rules, "small", tmp_path, None, 1, "cpu", False)
    twin = SimpleNamespace(manifest=SimpleNamespace(scenario={"traffic": {"sampler": {}}}))
    assert recipe.thresholds(None, [twin]).tolist() == [0.3, 0.6]


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    datasets = []
    for name, y_m in (("real", 4), ("sim", -5)):
        actors = [box((8, y_m), speed_mps=12), box((-9, y_m), (6, 2, 2.5), 180, "van", speed_mps=9)]
        scenario = flat(actors, height_m=3, range_m=[1, 30])
        datasets.append(polecast.generate(scenario, folder / name, frames=10, workers=1))
    return datasets


def test_fine_tuning_keeps_the_models_classes_and_reports_each_seed(recordings, tmp_path):
    start = polecast.train(recordings[1], tmp_path / "start", steps=1, range_m=30)
    out = tmp_path / "out"
    table = polecast.crossval(
        *recordings, out, init=start, compare=(), steps=1, range_m=30, seed=5, seeds=2
    )
    for folder, seed in (("sim", 5), ("sim-seed-6", 6)):
        config = read_config(out / "models" / folder)
        assert list(config.classes) == ["car", "van"]
        assert config.training["seed"] == seed and "init" in config.training
    assert len(list((out / "models").iterdir())) == 2
    assert table.trained_on.tolist() == ["sim", "sim", "pretrained", "pretrained"]
    assert table.seeds.tolist() == [2, 2, 1, 1]
    assert set(table.labels) == {4}  # the car and the van are both vehicles, in two test frames
    assert ",".join(pd.read_csv(out / "crossval.csv")).startswith(RELEASED_COLUMNS)
    page = (out / "report.html").read_text()
    assert "mean of 2 training seeds" in page and "F1 by training seed" in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seeds": 0}, "--seeds is 0"),
        ({"compare": ["rael"]}, "rael"),
        ({"compare": (), "real_shares": [0.5]}, "needs real or mixed"),
        ({"init": "pretrained", "classes": ["trailer"]}, "detects only car"),
        ({"rehearse": "nowhere"}, "nowhere"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message, recordings, tmp_path):
    with pytest.raises(polecast.PolecastError, match=message):
        polecast.crossval(*recordings, tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()
