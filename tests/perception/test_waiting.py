"""Training frames from the sampler must show road users that stay, as real roads do."""

import numpy as np
import pytest
import trimesh
from helpers import box, flat

import polecast
from polecast.core.running.progress import silent
from polecast.datasets.levelled import LevelledDataset
from polecast.perception.columns import FOREGROUND, MOTION
from polecast.perception.config import PRESETS, ModelConfig
from polecast.perception.crops import DatasetCrops
from polecast.perception.dataset_history import DatasetHistory
from polecast.perception.waiting import has_independent_frames, with_waiting


def test_some_road_users_take_the_history_of_the_background_at_their_range():
    centres_m = [(10, 0, 1), (40, 0, 1)]
    labels = polecast.Boxes.create("car", centres_m, [(4, 2, 2)] * 2)
    new = [1, 1, 1, 0.5]
    near_wall = [-1, 0, -1, 0.5]
    far_wall = [-0.5, 0.25, 0, 0.5]
    places = [*centres_m, (0, 11, 1), (0, 41, 1)]
    points = np.column_stack([places, np.zeros(4), [new, new, near_wall, far_wall]])
    drawn = np.array([with_waiting(points, labels, np.random.default_rng(k)) for k in range(200)])
    assert (drawn[:, 2:] == points[2:]).all() and (drawn[..., :FOREGROUND] == points[:, :4]).all()
    for car, wall in enumerate([near_wall, far_wall]):
        history = drawn[:, car, FOREGROUND:]
        assert (history == new).all(axis=1).mean() == pytest.approx(0.5, abs=0.1)
        assert (history == wall).all(axis=1).mean() == pytest.approx(0.25, abs=0.1)


@pytest.mark.parametrize("is_sampled", [True, False])
def test_only_sampled_datasets_are_changed(is_sampled, tmp_path):
    trimesh.creation.box((60, 1, 5)).apply_translation((0, 25, 2.5)).export(tmp_path / "wall.ply")
    top = {"site": {"layout": "flat", "meshes": [{"path": tmp_path / "wall.ply"}]}}
    if is_sampled:
        top["traffic"] = {"sampler": {"objects": [20, 20]}}
    scenario = flat([box((12, 0), speed_mps=20)], top=top, height_m=3, range_m=[1, 40])
    dataset = polecast.generate(scenario, tmp_path / "data", frames=4, workers=1)
    source = LevelledDataset(dataset)
    assert has_independent_frames(dataset) == is_sampled
    config = ModelConfig(preset=PRESETS["sparse"], classes={"car": ["car"]}, range_m=60)
    trained_on = DatasetCrops(source, config, silent)._read_points(3)
    measured = DatasetHistory(source, 80).points(3)
    is_changed = (trained_on != measured).any(axis=1)
    assert is_changed.any() == is_sampled
    if is_sampled:
        assert measured[is_changed, MOTION].mean() > 0 > trained_on[is_changed, MOTION].mean()
