import numpy as np
import pytest
from helpers import box, flat, rotation

import polecast
from polecast.datasets.height_map import fit_height_map
from polecast.datasets.levelled import LevelledDataset


@pytest.mark.parametrize("seed", range(4))
def test_the_height_map_follows_a_rolling_road_under_vehicles_and_trees(seed):
    rng = np.random.default_rng(seed)
    phase = rng.uniform(0, 6, 2)

    def road(xy):
        return 0.5 * np.sin(xy[:, 0] / 25 + phase[0]) + 0.3 * np.cos(xy[:, 1] / 18 + phase[1])

    xy, cars = rng.uniform(-60, 60, (40_000, 2)), rng.uniform(-50, 50, (40, 2))
    is_car = (np.abs(xy[:, None] - cars) < (2.3, 1)).all(axis=2).any(axis=1)
    above = np.where(is_car, rng.uniform(0.3, 1.5, len(xy)), 5 * (rng.random(len(xy)) < 0.1))
    above -= 1.5 * (rng.random(len(xy)) < 0.0005)  # reflections in a wet road
    ground = fit_height_map(np.column_stack([xy, road(xy) + above + rng.normal(0, 0.02, len(xy))]))
    assert np.abs(road(cars)).max() > 0.5 and np.abs(ground.z_m(cars) - road(cars)).max() < 0.08


def test_an_import_that_leans_two_degrees_is_levelled_exactly(tmp_path):
    xyz = np.insert(np.random.default_rng(0).uniform(-50, 50, (20_000, 2)), 2, -8, axis=1)
    (tmp_path / "clouds").mkdir()
    np.save(tmp_path / "clouds/0.npy", (xyz @ rotation(1, 2, 0, degrees=True)).astype("f4"))
    source = LevelledDataset(polecast.import_dataset(tmp_path / "clouds", tmp_path / "out").dataset)
    assert np.abs(source.points(0)[:, 2]).max() < 0.01


def test_a_scenario_whose_ground_is_a_mesh_above_zero(tmp_path):
    (tmp_path / "m.obj").write_text(
        "v -99 -99 40\nv 99 -99 40\nv 99 99 40\nv -99 99 40\nf 1 2 3 4\n"
    )
    site = {"ground": False, "meshes": [{"path": tmp_path / "m.obj"}]}
    scene = flat([box([20, 0, 40])], top={"site": site}, height_m=45, pitch_deg=10)
    source = LevelledDataset(polecast.generate(scene, tmp_path / "out", frames=1))
    assert np.median(source.points(0)[:, 2]) == pytest.approx(0, abs=0.01)
    assert source.labels(0).centre_m[0, 2] == pytest.approx(0.7, abs=0.01)


def test_real_cars_stand_on_the_ground_of_a_leaning_sensor(real_data, tmp_path):
    source = LevelledDataset(
        polecast.import_dataset(real_data / "tumtraf-north", tmp_path / "out").dataset
    )
    boxes = polecast.Boxes.concatenate([source.labels(k) for k in range(len(source))])
    cars = boxes[boxes.class_name == "car"]
    above_m = source.height_map(0).flattened(cars.centre_m)[:, 2] - cars.size_m[:, 2] / 2
    assert np.median(np.abs(above_m)) < 0.12
