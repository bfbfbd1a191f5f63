import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import boxes_at, cli, flat, with_camera
from tracking_metrics import VEHICLES, score_tracks

import polecast
from polecast import PolecastError
from polecast.datasets.levelled import LevelledDataset

ACTORS = [
    {"shape": "saloon", "position_m": [14, -4], "yaw_deg": 20},
    {"shape": "suv", "position_m": [5, 7], "speed_mps": 10},
    {"shape": "van", "position_m": [25, 11], "yaw_deg": 180, "speed_mps": 8},
    {"class": "pedestrian", "position_m": [10, -8], "yaw_deg": -90, "speed_mps": 1.4},
]
SENSOR = {"model": "os1-64", "height_m": 4, "pitch_deg": 12, "roll_deg": 2, "yaw_deg": 30}


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    scene = flat(
        ACTORS,
        top={"site": {"terrain": {"slope_percent": 3}}},
        range_m=[1, 40],
        ideal=False,
        **SENSOR,
    )
    return polecast.generate(
        with_camera(scene, width=64, height=36), tmp_path_factory.mktemp("truth"), frames=16
    )


@pytest.fixture(scope="module")
def labelled(truth, tmp_path_factory):
    return polecast.label(truth, tmp_path_factory.mktemp("labelled"))


def test_every_road_user_gets_one_track_and_the_waiting_car_stays(truth, labelled):
    scores = score_tracks(labelled, truth, VEHICLES)
    assert (
        scores["idf1"] > 0.95 and scores["id_switches"] == 0 and scores["velocity_error_mps"] < 0.5
    )
    assert score_tracks(labelled, truth, ["pedestrian"], 0.25)["idf1"] > 0.9
    boxes = polecast.Boxes.concatenate(
        [f.labels.transformed(f.world_from_sensor) for f in labelled]
    )
    for id in set(boxes.id):
        assert np.ptp(boxes.size_m[boxes.id == id], axis=0).max() == 0
    moving = boxes[np.linalg.norm(boxes.velocity_mps, axis=1) > 5]
    assert (np.cos(moving.rpy_rad[:, 2]) * moving.velocity_mps[:, 0] > 7).all() and len(moving) > 25
    assert ((boxes.score > 0) & (boxes.score <= 1)).all()


def test_the_result_is_a_whole_dataset_that_says_a_model_labelled_it(truth, labelled):
    assert labelled.manifest.origin["label"]["labelled_by"] == "model"
    assert (labelled[3].points == truth[3].points).all() and len(labelled.pictures) == 16
    assert not any(finding.is_fault for finding in polecast.check(labelled).findings)
    report = (labelled.root / "report.html").read_text()
    assert "no person has checked" in report and "image/webp" in report and "never leaves" in report


def test_the_trajectories_replay(truth, labelled):
    (replayed,) = boxes_at(
        flat(top={"traffic": {"replay": labelled.root / "trajectories.csv"}}), 1.0
    )
    true = truth.labels(10).transformed(truth.world_from_sensor(10))
    apart_m = np.linalg.norm(replayed.centre_m[:, None, :2] - true.centre_m[:, :2], axis=2)
    assert len(replayed) == len(true) and apart_m.min(axis=0).max() < 0.4


def test_ids_survive_the_way_through_sustechpoints(labelled, tmp_path):
    polecast.export_dataset(labelled, tmp_path / "out", format="sustechpoints")
    back = polecast.import_dataset(tmp_path / "out", tmp_path / "back").dataset
    assert set(back.labels(0).id) == set(labelled.labels(0).id)


def test_two_lidars_stay_two_through_sustechpoints(tmp_path):
    scene = flat(ACTORS, model="vlp16", height_m=3, range_m=[1, 40])
    other = scene["units"][0]["sensors"][0] | {"height_m": 5}
    scene["units"].append({"name": "other", "position_m": [30, 0], "sensors": [other]})
    data = polecast.generate(scene, tmp_path / "data", frames=1)
    polecast.export_dataset(data, tmp_path / "out", format="sustechpoints")
    sensors = polecast.import_dataset(tmp_path / "out", tmp_path / "back").dataset.manifest.sensors
    assert sorted(round(info.ground_plane[3]) for info in sensors) == [3, 5]


def test_frames_seconds_apart_and_a_single_frame(tmp_path):
    scene = flat(ACTORS[:3], top={"rate_hz": 0.7}, range_m=[1, 40], ideal=False, **SENSOR)
    truth = polecast.generate(scene, tmp_path / "truth", frames=3)
    for name, part in (("all", truth), ("one", truth[:1])):
        assert score_tracks(polecast.label(part, tmp_path / name), part, VEHICLES)["f1"] > 0.9


def test_the_shipped_model_needs_no_torch_and_no_intensity(truth, tmp_path):
    (tmp_path / "clouds").mkdir()
    np.save(tmp_path / "clouds/0.npy", truth[0].xyz_m)
    script = "import sys; sys.modules['torch'] = None; import polecast as p; "
    script += "p.import_dataset('clouds', 'in'); "
    script += "p.detect('pretrained', 'in', 'found'); p.label('in', 'labelled')"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    found = [polecast.open_dataset(tmp_path / "found").labels(0)]
    assert polecast.evaluate(found, truth[:1], classes=["vehicle"]).f1[0] == 1


def test_a_folder_named_pretrained_comes_first_and_nothing_is_overwritten(
    truth, labelled, tmp_path
):
    (tmp_path / "pretrained").mkdir()
    (tmp_path / "pretrained/config.json").write_text(json.dumps({"format_version": 99}))
    assert (
        "format_version is 99"
        in cli("detect", "pretrained", truth.root, "-o", "x", cwd=tmp_path).stderr
    )
    with pytest.raises(PolecastError, match="holds a dataset already"):
        polecast.label(truth[:1], labelled.root)


def test_a_shuffled_selection_of_one_lidar_keeps_its_images_and_its_reach(truth, tmp_path):
    part = truth.select(truth.sensors[0])[np.array([2, 0, 1, 2])]
    result = polecast.label(part, tmp_path)
    assert list(result.stamps_ns) == list(truth.stamps_ns[:3]) and len(result.images(2)) == 1
    assert len(set(result.labels(0).id) & set(result.labels(2).id)) >= 3
    is_labelled = LevelledDataset(result).level_frame(0).is_labelled
    assert list(is_labelled(np.array([[99.0, 0], [0, 99], [101, 0]]))) == [True, True, False]


def test_frames_that_are_further_apart_than_their_stamps_say_get_a_warning(tmp_path, caplog):
    traffic = {"mix": {"saloon": 1}, "sampler": {"objects": [8, 10]}}
    scene = flat(top={"traffic": traffic}, range_m=[1, 40], ideal=False, **SENSOR)
    polecast.label(polecast.generate(scene, tmp_path / "truth", frames=6), tmp_path / "out")
    assert "could not be tracked" in caplog.text
