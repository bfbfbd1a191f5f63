"""Recordings from odd mounts, through `import` and what reads its datasets."""

import json

import numpy as np
import pytest
from helpers import rotation
from scipy.spatial.transform import Rotation
from sites import buildings, cars, cast, ceiling, rays, walls

import polecast
from polecast.datasets.levelled import LevelledDataset
from polecast.datasets.pcd import read_pcd, write_pcd
from polecast.viewing.scene import Timeline

EPOCH_NS = 1_700_000_000 * 10**9
HEIGHT_M = 4.0
CAR_M = np.array([14.0, 3.0, 0.8])
KNOCKED_AT = 6


def record(folder, turns, blocks=None, *, places_m=None, names=None, is_labelled=False):
    """Import a cloud for each `world_from_sensor` rotation, of a street with a car at `CAR_M`."""
    rng = np.random.default_rng(0)
    half_m = np.array([2.2, 0.9, 0.8])
    if blocks is None:
        blocks = [*buildings(rng, 8), *cars(rng, 5, 9), [CAR_M - half_m, CAR_M + half_m]]
    (folder / "raw").mkdir()
    for k, turn in enumerate(turns):
        origin_m = np.array([0, 0, HEIGHT_M]) + (0 if places_m is None else places_m[k])
        path = folder / "raw" / (names[k] if names else f"{EPOCH_NS + k * 10**8}.npy")
        np.save(path, (cast(rng, rays(rng, "os1") @ turn.T, origin_m, blocks) @ turn).astype("f4"))
        if is_labelled:
            write_cars(path, [CAR_M - origin_m], turn)
    return polecast.import_dataset(folder / "raw", folder / "real").dataset


def write_cars(cloud_path, centres_m, turn):
    yaw, pitch, roll = Rotation.from_matrix(turn.T).as_euler("ZYX")
    lines = ["# id class x y z length width height roll pitch yaw"]
    for id, (x, y, z) in enumerate(centres_m @ turn, 1):
        lines.append(f"{id} car {x} {y} {z} 4.4 1.8 1.6 {roll} {pitch} {yaw}")
    cloud_path.with_suffix(".txt").write_text("\n".join(lines) + "\n")


def edited(dataset, origin=None, **sensor):
    path = dataset.root / "dataset.json"
    data = json.loads(path.read_text())
    data["sensors"][0] |= sensor
    data["origin"] |= origin or {}
    path.write_text(json.dumps(data))
    return polecast.open_dataset(dataset.root)


def faults(dataset):
    return {one.kind: one.examples[0] for one in polecast.check(dataset).faults}


def pose(turn, height_m):
    return [[*row, z] for row, z in zip(turn.tolist(), (0, 0, height_m), strict=True)] + [
        [0, 0, 0, 1]
    ]


UPSIDE_DOWN = rotation(180, 0, 0, degrees=True)


@pytest.fixture(scope="module")
def knocked(tmp_path_factory):
    before = rotation(180, 10, 0, degrees=True)
    after = rotation(182, 13, 4, degrees=True)
    turns = [before] * KNOCKED_AT + [after] * 8
    return record(tmp_path_factory.mktemp("knocked"), turns, is_labelled=True)


@pytest.mark.parametrize("selection", [slice(None), slice(10, None), np.array([12, 2, 12])])
def test_a_knocked_pole_keeps_one_level_frame_in_any_selection(knocked, selection, caplog):
    source = LevelledDataset(knocked[selection])
    assert f"moved at frame {KNOCKED_AT}, after 0.6 s" in caplog.text
    for index in range(len(source)):
        assert source.is_fixed(index)
        np.testing.assert_allclose(source.labels(index).centre_m[0], CAR_M, atol=0.05)
        assert abs(np.percentile(source.points(index)[:, 2], 10)) < 0.05


def test_check_names_the_knock_and_nothing_else(knocked):
    found = faults(knocked)
    assert list(found) == ["knock"]
    assert f"frame {KNOCKED_AT}," in found["knock"]


def test_an_export_is_steady_across_a_knock(knocked, tmp_path):
    polecast.export_dataset(knocked, tmp_path / "out", format="openpcdet", split=[1], ground_z_m=0)
    paths = list((tmp_path / "out").rglob("labels/*.txt"))
    assert len(paths) == len(knocked)
    for path in paths:
        np.testing.assert_allclose(np.loadtxt(path, usecols=(0, 1, 2)), CAR_M, atol=0.05)


def test_objects_are_inserted_on_the_ground_after_a_knock(knocked, tmp_path):
    road_m = [(5, -8), (30, 8)]
    result = polecast.augment(knocked[np.array([0, 13])], tmp_path / "out", road_m=road_m)
    labels = result.labels(1)
    level_from_sensor = LevelledDataset(knocked).level_frame(13).level_from_sensor
    boxes = labels.transformed(level_from_sensor)
    assert len(boxes) > 1
    np.testing.assert_allclose(boxes.centre_m[:, 2], boxes.size_m[:, 2] / 2, atol=0.15)


def test_a_twin_takes_the_longest_steady_stretch(knocked, tmp_path, caplog):
    path = polecast.make_twin(knocked, tmp_path / "twin", all_frames=True)
    assert "the 8 frames of its longest steady stretch" in caplog.text
    sensor = polecast.load_scenario(path).units[0].sensors[0]
    assert sensor.height_m == pytest.approx(HEIGHT_M, abs=0.05)


def test_a_moving_sensor_has_a_ground_for_each_frame(tmp_path):
    turns = [rotation(k % 3 - 1, 3 * (k % 2), 0, degrees=True) for k in range(5)]
    dataset = record(tmp_path, turns, places_m=np.outer(range(5), (-6, 0, 0.1)))
    source = LevelledDataset(dataset)
    for index, turn in enumerate(turns):
        assert not source.is_fixed(index)
        expected = [*turn[2], HEIGHT_M + 0.1 * index]
        np.testing.assert_allclose(source.level_frame(index).plane, expected, atol=0.01)
    assert [one.kind for one in polecast.check(dataset).findings] == ["moving-sensor"]
    assert LevelledDataset(edited(dataset, on_vehicle=False)).is_fixed(0)


def test_a_pose_settles_a_doubtful_ground(tmp_path, caplog):
    dataset = record(tmp_path, [UPSIDE_DOWN], walls(5, 6) + ceiling(200, 9, 6))
    assert "its ground is in doubt" in caplog.text
    assert list(faults(dataset)) == ["doubtful-ground"]
    recorded = {"ground_plane": None, "basis": {}}
    for silent in (
        {"world_from_sensor": pose(rotation(0, 0, 180, degrees=True), 0.036)},
        {"world_from_sensor": pose(np.eye(3), 2), "basis": {"world_from_sensor": "local"}},
    ):
        assert list(faults(edited(dataset, **recorded | silent))) == ["doubtful-ground"]
    dataset = edited(dataset, **recorded, world_from_sensor=pose(UPSIDE_DOWN, HEIGHT_M))
    assert not faults(dataset)
    plane = LevelledDataset(dataset).level_frame(0).plane
    np.testing.assert_allclose(plane, (0, 0, -1, HEIGHT_M), atol=0.02)


def test_a_pose_that_the_clouds_contradict_is_named_and_not_followed(tmp_path):
    dataset = record(tmp_path, [UPSIDE_DOWN])
    dataset = edited(dataset, ground_plane=None, world_from_sensor=pose(np.eye(3), HEIGHT_M))
    assert "180 degrees" in faults(dataset)["doubtful-ground"]
    mount = LevelledDataset(dataset).mount(0)
    assert mount.ground.plane[2] < -0.99
    assert not mount.has_level_world


def test_a_stored_wall_is_reported_until_the_user_vouches_for_it(tmp_path):
    dataset = edited(record(tmp_path, [UPSIDE_DOWN]), ground_plane=[0, 1, 0, 12])
    assert "looks more like the ground" in faults(dataset)["doubtful-ground"]
    assert not faults(edited(dataset, basis={"ground_plane": "given"}))
    with pytest.raises(polecast.PolecastError, match="ground_plane"):
        edited(dataset, ground_plane=[0, 0, 0, 4])


def test_an_upside_down_sensor_is_drawn_upright(tmp_path):
    heights_m = Timeline(record(tmp_path, [UPSIDE_DOWN])).scene(0).xyz_m[:, 2]
    assert heights_m.min() > -0.1
    assert heights_m.max() > HEIGHT_M


def rewrite_clouds(dataset, change):
    for path in dataset.root.rglob("*.pcd"):
        points = read_pcd(path).copy()
        for axis in "xyz":
            points[axis] = change(points[axis])
        with path.open("wb") as file:
            write_pcd(file, points)
    return edited(dataset, ground_plane=None)


def test_check_reports_clouds_in_millimetres(tmp_path):
    dataset = rewrite_clouds(record(tmp_path, [np.eye(3)]), lambda values: 1000 * values)
    assert list(faults(dataset)) == ["length-unit"]


def test_check_reports_a_missing_ground(tmp_path):
    rng = np.random.default_rng(0)
    dataset = record(tmp_path, [np.eye(3)])
    dataset = rewrite_clouds(dataset, lambda values: rng.uniform(-20, 20, len(values)))
    assert list(faults(dataset)) == ["no-ground"]


def test_check_reports_doubtful_stamps_and_unread_bytes(tmp_path):
    dataset = record(tmp_path, [np.eye(3)] * 2, names=["a.npy", "b.npy"])
    assert list(faults(dataset)) == ["guessed-stamps"]
    for path in dataset.root.rglob(f"{dataset.stamps_ns[1]:019d}.*"):
        path.rename(path.with_stem(f"{dataset.stamps_ns[0] + 1:019d}"))
    unread = {"bytes": 4096, "share": 0.25, "reason": "a packet's length is 0"}
    found = faults(edited(dataset, origin={"stamps": "given", "unread": unread}))
    assert set(found) == {"close-stamps", "unread-capture"}
    assert "4,096 bytes (25.0%)" in found["unread-capture"]


CARS_M = np.array([(x, y, 0.8 - HEIGHT_M) for x in range(10, 61, 10) for y in (-6, 6)])


def cars_on_bare_ground(folder, turn):
    ground_m = np.insert(np.random.default_rng(0).uniform(-50, 50, (2000, 2)), 2, -HEIGHT_M, axis=1)
    (folder / "raw").mkdir()
    np.save(folder / "raw/0.npy", (ground_m @ turn).astype("f4"))
    write_cars(folder / "raw/0.npy", CARS_M, turn)
    return polecast.import_dataset(folder / "raw", folder / "real").dataset


def scored(dataset):
    return polecast.evaluate(dataset, dataset, min_points=0).labels[0]


@pytest.mark.filterwarnings("ignore:Gimbal lock")
@pytest.mark.parametrize("roll, pitch", [(0, 0), (0, 45), (0, 90), (90, 0), (180, 20), (-130, -60)])
def test_the_labelled_region_holds_the_labels_and_not_what_is_behind(tmp_path, roll, pitch):
    turn = rotation(roll, pitch, 0, degrees=True)
    dataset = cars_on_bare_ground(tmp_path, turn)
    assert scored(dataset) == len(CARS_M)
    level = LevelledDataset(dataset).level_frame(0)
    outside_m = np.array([(-20, 0, -HEIGHT_M), (75, 0, -HEIGHT_M), (5, 30, -HEIGHT_M)]) @ turn
    assert not level.is_labelled((outside_m @ level.level_from_sensor[:3, :3].T)[:, :2]).any()


def test_outlines_of_earlier_releases_keep_their_meaning(tmp_path):
    dataset = cars_on_bare_ground(tmp_path, rotation(0, 60, 0, degrees=True))
    # A given outline lies in the sensor's plane, above its area: 70 m there are 35 m of ground.
    square_m = [(0, -9), (70, -9), (70, 9), (0, 9)]
    old = {"labelled_region_m": square_m, "labelled_region_frame": None}
    assert scored(edited(dataset, **old, basis={"labelled_region_m": "given"})) == 6
    # An estimated one bounds the labels' own x and y, and the furthest has an x of 33 m.
    old["labelled_region_m"] = [(0, -9), (35, -9), (35, 9), (0, 9)]
    assert scored(edited(dataset, **old, basis={"labelled_region_m": "estimated"})) == len(CARS_M)


@pytest.mark.parametrize(
    "folder, is_fixed", [("streets/delft", False), ("unlabelled/lowell", True)]
)
def test_real_sensors_are_told_apart(real_data, tmp_path, folder, is_fixed):
    mount = LevelledDataset(polecast.import_dataset(real_data / folder, tmp_path).dataset).mount(0)
    assert mount.motion.is_fixed == is_fixed
    assert not mount.knocks
