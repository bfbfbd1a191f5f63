"""Each export, as its consumer or a reader written from the format's description sees it."""

import json
import shutil
import tracemalloc

import numpy as np
import pytest
import yaml
from helpers import box, consume, flat, rotation
from mcap.reader import make_reader
from mcap_ros2.decoder import DecoderFactory
from PIL import Image
from pypcd4 import PointCloud
from rosbags.highlevel import AnyReader
from scipy.spatial.transform import Rotation

import polecast
from polecast import PolecastError, export_dataset
from polecast.exports import FORMATS

# The sensor is at the origin, 7 m up, pitched 25 degrees and facing 40 degrees left of +x.
PLACES, SIZES, YAWS = [(12, 7), (9, 16)], [(4.6, 1.8, 1.4), (8, 2.4, 3)], [23, -117]
ACTORS = [
    box(PLACES[0], SIZES[0], YAWS[0], speed_mps=5),
    box(PLACES[1], SIZES[1], YAWS[1], "truck"),
]
SCENE = flat(
    [*ACTORS, box([-30, -30])], model="os1-64", height_m=7, pitch_deg=25, yaw_deg=40, roll_deg=4
)
TO_LEVEL = rotation(0, 0, -40, degrees=True)
SENSOR = rotation(4, 25, 40, degrees=True)


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return polecast.generate(SCENE, tmp_path_factory.mktemp("native"), frames=10)


def assert_boxes(centres, sizes, turns, xyz, dataset, ground_z=None):
    """Position, size order and heading, each apart; and then the points inside."""
    to_frame, lift = (SENSOR.T, -7) if ground_z is None else (TO_LEVEL, ground_z)
    assert len(centres) == 2  # the third actor has no returns
    for k in range(2):
        np.testing.assert_allclose(
            centres[k], to_frame @ (*PLACES[k], SIZES[k][2] / 2 + lift), atol=1e-4
        )
        np.testing.assert_allclose(sizes[k], SIZES[k], atol=1e-5)
        np.testing.assert_allclose(
            turns[k], to_frame @ rotation(0, 0, YAWS[k], degrees=True), atol=1e-4
        )
        if xyz is not None:
            held = (
                (np.abs((xyz - centres[k]) @ turns[k]) <= np.divide(sizes[k], 2) + 1e-5)
                .all(axis=1)
                .sum()
            )
            assert held == dataset.labels(0).points[k] > 100
    if ground_z is not None and xyz is not None:
        assert xyz[:, 2].min() == pytest.approx(ground_z, abs=1e-3)


def yawed(yaws):
    return [rotation(0, 0, yaw) for yaw in yaws]


def test_kitti(dataset, tmp_path):
    export_dataset(dataset, tmp_path, format="kitti")
    folder = tmp_path / "training"
    lines = (folder / "calib/000000.txt").read_text().splitlines()
    p2, r0, to_camera = (np.array(lines[k].split(" ")[1:], float).reshape(3, -1) for k in (2, 4, 5))
    rows = [line.split(" ") for line in (folder / "label_2/000000.txt").read_text().splitlines()]
    values = np.array([row[1:] for row in rows], float)
    (h, w, length), feet, ry = values[:, 7:10].T, values[:, 10:13], values[:, 13]
    centres = np.linalg.solve(r0 @ to_camera[:, :3], (feet - r0 @ to_camera[:, 3]).T).T + np.outer(
        h / 2, (0, 0, 1)
    )
    xyz = np.fromfile(folder / "velodyne/000000.bin", "<f4").reshape(-1, 4)[:, :3]
    assert_boxes(
        centres, np.column_stack([length, w, h]), yawed(-ry - np.pi / 2), xyz, dataset, -1.73
    )
    assert [row[0] for row in rows] == ["Car", "Truck"]
    np.testing.assert_allclose(
        np.sin(values[:, 2] - ry + np.arctan2(feet[:, 0], feet[:, 2])), 0, atol=1e-3
    )
    pixels = np.insert(feet - np.outer(h / 2, (0, 1, 0)), 3, 1, axis=1) @ p2.T
    pixels = pixels[:, :2] / pixels[:, 2:]
    assert (values[:, 3:5] < pixels).all() and (pixels < values[:, 5:7]).all()
    assert (values[:, 5:7] < Image.open(folder / "image_2/000000.png").size).all()
    lists = [(tmp_path / f"ImageSets/{name}.txt").read_text().split() for name in ("train", "val")]
    assert [list(map(int, ids)) for ids in lists] == [list(range(7)), [8, 9]]


def test_openpcdet(dataset, tmp_path):
    export_dataset(dataset, tmp_path, format="openpcdet")
    rows = [line.split(" ") for line in (tmp_path / "labels/000000.txt").read_text().splitlines()]
    values = np.array([row[:7] for row in rows], float)
    points = np.load(tmp_path / "points/000000.npy")
    assert_boxes(values[:, :3], values[:, 3:6], yawed(values[:, 6]), points[:, :3], dataset, 0)
    config = yaml.safe_load((tmp_path / "custom_dataset.yaml").read_text())
    voxels = (
        np.ptp(np.reshape(config["POINT_CLOUD_RANGE"], (2, 3)), axis=0)
        / config["DATA_PROCESSOR"][-1]["VOXEL_SIZE"]
    )
    assert {row[7] for row in rows} <= set(config["CLASS_NAMES"]) and points.shape[1] == 4
    assert voxels[2] == pytest.approx(40) and not (voxels[:2].round() % 16).any()
    first = json.loads((tmp_path / "polecast-poses.jsonl").read_text().splitlines()[0])
    np.testing.assert_allclose(
        np.array(first["sources"][0]["world_from_sensor"])[:3, :3], SENSOR, atol=1e-12
    )
    np.testing.assert_allclose(np.array(first["world_from_cloud"])[:3, :3], TO_LEVEL.T, atol=1e-12)


def test_empty_frames_stay_out_of_the_lists(dataset, tmp_path):
    result = export_dataset(dataset, tmp_path, format="openpcdet", min_points=10**6)
    assert (tmp_path / "ImageSets/train.txt").read_text() == "" and result.dropped[
        "boxes with too few points"
    ] == 30


def test_dair(dataset, tmp_path):
    export_dataset(dataset, tmp_path, format="dair-v2x")
    side = tmp_path / "infrastructure-side"
    record = json.loads((side / "data_info.json").read_text())[0]
    assert all((side / value).is_file() for key, value in record.items() if key.endswith("_path"))
    assert record["label_virtuallidar_path"] == record["label_lidar_std_path"]
    objects = json.loads((side / record["label_lidar_std_path"]).read_text())
    centres, sizes = (
        np.array([[o[part][key] for key in keys] for o in objects], float)
        for part, keys in (("3d_location", "xyz"), ("3d_dimensions", "lwh"))
    )
    points = PointCloud.from_path(side / record["pointcloud_path"]).numpy()
    assert_boxes(
        centres,
        sizes,
        yawed(float(o["rotation"].strip()) for o in objects),
        points[:, :3],
        dataset,
        -1.7,
    )
    np.testing.assert_allclose(points[:, 3], dataset[0].points["intensity"] * 255)


def test_openlabel_meets_the_schema(dataset, tmp_path):
    export_dataset(dataset, tmp_path, format="openlabel")
    assert consume("openlabel", tmp_path) == {"files": 10, "errors": []}


@pytest.mark.parametrize("format", ["openlabel", "tumtraf"])
def test_openlabel(dataset, tmp_path, format):
    export_dataset(dataset, tmp_path, format=format)
    path = min(tmp_path.glob("train/labels_point_clouds/*/*.json"))
    (frame,) = json.loads(path.read_text())["openlabel"]["frames"].values()
    cuboids = [o["object_data"]["cuboid"] for o in frame["objects"].values()]
    values = np.array([(c if format == "tumtraf" else c[0])["val"] for c in cuboids])
    cloud = (
        tmp_path
        / "train/point_clouds/pole_lidar"
        / frame["frame_properties"]["point_cloud_file_name"]
    )
    assert_boxes(
        values[:, :3],
        values[:, 7:],
        Rotation.from_quat(values[:, 3:7]).as_matrix(),
        PointCloud.from_path(cloud).numpy()[:, :3],
        dataset,
        -7.48 if format == "tumtraf" else None,  # its kit reads only the yaw
    )


def test_sustechpoints(dataset, tmp_path):
    export_dataset(dataset, tmp_path, format="sustechpoints")
    objects = json.loads(min(tmp_path.glob("data/*/label/*.json")).read_text())
    centres, sizes, angles = (
        [[o["psr"][part][axis] for axis in "xyz"] for o in objects]
        for part in ("position", "scale", "rotation")
    )
    turns = [rotation(x, 0, 0) @ rotation(0, y, 0) @ rotation(0, 0, z) for x, y, z in angles]
    assert_boxes(
        centres,
        sizes,
        turns,
        PointCloud.from_path(min(tmp_path.glob("data/*/lidar/*"))).numpy()[:, :3],
        dataset,
    )


def test_opv2v(dataset, tmp_path, open3d):
    def turn(roll, yaw, pitch):
        return rotation(-roll, -pitch, yaw, degrees=True)

    export_dataset(dataset, tmp_path, format="opv2v")
    path = min(tmp_path.glob("train/*/-1/*.yaml"))
    notes = yaml.safe_load(path.read_text())
    cloud = open3d.io.read_point_cloud(str(path.with_suffix(".pcd")))
    vehicles, pose, mirror = notes["vehicles"].values(), notes["lidar_pose"], np.diag([1, -1, 1])
    centres = [
        mirror @ turn(*pose[3:]).T @ (np.add(v["location"], v["center"]) - pose[:3])
        for v in vehicles
    ]
    turns = [mirror @ turn(*pose[3:]).T @ turn(*v["angle"]) @ mirror for v in vehicles]
    assert_boxes(
        centres,
        [np.multiply(v["extent"], 2) for v in vehicles],
        turns,
        np.asarray(cloud.points) @ mirror,
        dataset,
        -1.9,
    )
    np.testing.assert_allclose(
        np.asarray(cloud.colors)[:, 0], dataset[0].points["intensity"], atol=1 / 500
    )
    assert [v["speed"] for v in vehicles] == pytest.approx([18, 0], abs=1e-3)
    assert notes["vehicles"][1]["location"][1] == pytest.approx(-7, abs=1e-4)


def test_nuscenes_with_its_devkit(dataset, tmp_path):
    export_dataset(dataset, tmp_path, format="nuscenes")
    read = consume("nuscenes", tmp_path)
    values = np.array(read["boxes"])
    assert_boxes(values[:, :3], values[:, 3:6], yawed(values[:, 6]), None, dataset, -1.84)
    assert read["held"] == pytest.approx(dataset.labels(0).points[:2], abs=1) and read[
        "ground"
    ] == pytest.approx(-1.84, abs=1e-3)
    np.testing.assert_allclose(
        read["velocities"], [5 * rotation(0, 0, 23, degrees=True)[:, 0], (0, 0, 0)], atol=1e-3
    )
    assert (read["scored"], read["val"]) == (["car", "truck"], ["scene-0003"])


def test_mcap_with_two_readers(dataset, tmp_path):
    export_dataset(dataset, tmp_path / "a.mcap", format="mcap")
    first = {}
    with (tmp_path / "a.mcap").open("rb") as file:
        for _, channel, _, message in make_reader(
            file, decoder_factories=[DecoderFactory()]
        ).iter_decoded_messages():
            first.setdefault(channel.topic, message)
    cloud, cubes = first["/pole/lidar/points"], first["/pole/lidar/markers"].markers[1:]
    xyz = np.ndarray((cloud.width, 3), "<f4", bytes(cloud.data), strides=(cloud.point_step, 4))

    def values(vector, axes="xyz"):
        return [getattr(vector, axis) for axis in axes]

    turns = [
        Rotation.from_quat(values(cube.pose.orientation, "xyzw")).as_matrix() for cube in cubes
    ]
    assert_boxes(
        [values(cube.pose.position) for cube in cubes],
        [values(cube.scale) for cube in cubes],
        turns,
        xyz,
        dataset,
    )
    (link,) = first["/tf"].transforms
    assert (link.child_frame_id, link.transform.translation.z) == (cloud.header.frame_id, 7)
    with AnyReader([tmp_path / "a.mcap"]) as bag:
        assert len([bag.deserialize(raw, link.msgtype) for link, _, raw in bag.messages()]) == 40


@pytest.mark.parametrize(
    "format", [name for name in FORMATS if name not in ("mcap", "openpcdet", "tumtraf")]
)
def test_what_we_export_we_recognise_and_import(dataset, tmp_path, format):
    export_dataset(dataset, tmp_path / "exported", format=format, split=[1])
    result = polecast.import_dataset(tmp_path / "exported", tmp_path / "native")
    assert (result.format, len(result.dataset), result.skipped) == (format, 10, {})
    for native, expected in zip(result.dataset, dataset, strict=True):
        assert native.labels.class_name[0] == "car"
        assert native.labels.points.tolist() == expected.labels.points[:2].tolist()
        np.testing.assert_allclose(
            native.points["intensity"], expected.points["intensity"], atol=1 / 255
        )
        if format not in ("kitti", "sustechpoints"):  # these have no poses
            in_world = [
                f.labels.transformed(f.world_from_sensor).corners_m()[:2]
                for f in (native, expected)
            ]
            np.testing.assert_allclose(*in_world, atol=1e-4)


def test_a_sensor_that_looks_straight_down(tmp_path):
    scene = flat([box([1, 6], yaw=53)], height_m=9, pitch_deg=90, yaw_deg=30)
    export_dataset(
        polecast.generate(scene, tmp_path / "a", frames=1), tmp_path / "b", format="openpcdet"
    )
    values = np.array((tmp_path / "b/labels/000000.txt").read_text().split()[:7], float)
    assert (*values[:3], np.degrees(values[6])) == pytest.approx(
        (*rotation(0, 0, -30, degrees=True) @ (1, 6, 0.7), 23), abs=1e-3
    )


@pytest.mark.parametrize(("merge", "clouds"), [(None, 3), ("unit", 2), ("all", 1)])
def test_merging(tmp_path, merge, clouds):
    sensors = [
        {"name": n, "model": "vlp16", "height_m": h, "pitch_deg": 15, "ideal": True}
        for n, h in (("a", 4), ("b", 6))
    ]
    units = [
        {"name": "one", "position_m": [0, 0], "sensors": sensors},
        {"name": "two", "position_m": [0, 14], "sensors": sensors[:1]},
    ]
    native = polecast.generate({"actors": ACTORS[:1], "units": units}, tmp_path / "a", frames=1)
    export_dataset(native, tmp_path / "b", format="openpcdet", merge=merge)
    merged = polecast.Boxes.create(
        "",
        *np.reshape((tmp_path / "b/labels/000000.txt").read_text().split()[:6], (2, 3)).astype(
            float
        ),
        (0, 0, np.radians(23)),
    )
    assert len(list(tmp_path.glob("b/points/*"))) == clouds
    assert merged.contains(np.load(tmp_path / "b/points/000000.npy")[:, :3]).sum() == sum(
        f.labels.points[0] for f in native[: 4 - clouds]
    )
    assert len((tmp_path / "b/labels/000000.txt").read_text().splitlines()) == 1


def test_splits_are_by_sequence_or_by_time_with_a_gap(tmp_path):
    scene = flat(azimuth_step_deg=90)
    parts = polecast.split(polecast.generate(scene, tmp_path / "a", frames=3, seed=range(5)))
    assert [sorted({parts[n].sequence_of(s) for s in parts[n].stamps_ns}) for n in parts] == [
        [f"seed-{k}" for k in range(4)],
        ["seed-4"],
    ]
    long = polecast.generate(scene, tmp_path / "b", frames=300)
    train, val = (part.stamps_ns // 10**8 for part in polecast.split(long).values())
    assert (train.tolist(), val.tolist()) == (list(range(220)), list(range(240, 300)))
    assert [len(part) for part in polecast.split(long, (8, 1, 1), gap_s=1).values()] == [
        220,
        30,
        30,
    ]
    with pytest.raises(PolecastError, match="too few"):
        polecast.split(long, by="sequence")


def test_nothing_is_overwritten_or_left_half_done(tmp_path):
    broken = polecast.generate(SCENE, tmp_path / "a", frames=3)
    with pytest.raises(PolecastError, match="not empty"):
        export_dataset(broken, tmp_path / "a", format="kitti")
    max(tmp_path.glob("a/*/*/*.pcd")).write_text("")
    with pytest.raises(PolecastError, match="200000000.pcd"):
        export_dataset(broken, tmp_path / "b", format="kitti")
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_memory_is_flat_at_ten_times_the_frames(tmp_path):
    def peak(frames):
        native = polecast.generate(SCENE, tmp_path / f"a{frames}", frames=frames)
        tracemalloc.start()
        export_dataset(native, tmp_path / f"b{frames}", format="nuscenes")
        polecast.import_dataset(tmp_path / f"b{frames}", tmp_path / f"c{frames}")
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(120) < peak(12) + 2_000_000  # the clouds alone are 60 MB more


def test_a_short_run_gives_every_split_its_share(dataset, tmp_path):
    result = export_dataset(dataset, tmp_path / "a", format="kitti", split=(8, 1, 1))
    assert result.frames == {"train": 6, "gap": 2, "val": 1, "test": 1}
    (id,) = (tmp_path / "a/ImageSets/test.txt").read_text().split()
    assert [path.stem for path in tmp_path.glob("a/testing/velodyne/*")] == [id]
    with pytest.raises(PolecastError, match="no frame for train"):
        export_dataset(dataset, tmp_path / "b", format="kitti", gap_s=2)


def test_an_imports_own_splits_are_kept_unless_others_are_asked_for(dataset, tmp_path):
    export_dataset(dataset[:2], tmp_path / "a", format="openpcdet")
    for name, id in (("train", 1), ("val", 0)):
        (tmp_path / f"a/ImageSets/{name}.txt").write_text(f"{id:06d}")
    imported = polecast.import_dataset(tmp_path / "a", tmp_path / "b").dataset
    assert imported[0].labels.points.tolist() == dataset[0].labels.points[:2].tolist()
    for split, val in ((None, "000000"), ((1, 1), "000001")):
        export_dataset(imported, tmp_path / val, format="kitti", split=split)
        assert (tmp_path / val / "ImageSets/val.txt").read_text().split() == [val]


def test_opv2v_counts_and_splits_only_whole_instants(tmp_path):
    rider = {"name": "ada", "actor": 0, "sensors": [{"model": "vlp16", "height_m": 2}]}
    both = polecast.generate(SCENE | {"vehicles": [rider]}, tmp_path / "a", frames=10)
    is_pole, is_early = both.sensor_numbers() == 0, both.stamps_ns < 5 * 10**8
    result = export_dataset(both[is_pole | is_early], tmp_path / "b", format="opv2v")
    assert result.frames == {"train": 6, "gap": 2, "val": 2}
    assert sorted(path.parent.name for path in tmp_path.glob("b/validate/*/*/*.pcd")) == ["-1", "2"]
    with pytest.raises(PolecastError, match="no instant has"):
        export_dataset(both[is_pole != is_early], tmp_path / "c", format="opv2v")


def test_kitti_as_downloaded_is_split_over_its_labelled_frames(dataset, tmp_path):
    export_dataset(dataset, tmp_path / "a", format="kitti", split=(5, 1, 4), gap_s=0)
    for name in ("ImageSets", "testing/label_2"):
        shutil.rmtree(tmp_path / "a" / name)
    imported = polecast.import_dataset(tmp_path / "a", tmp_path / "b").dataset
    assert imported.manifest.sensors[0].origin_m == pytest.approx([0, 0, 7 - 1.73])
    result = export_dataset(imported, tmp_path / "c", format="kitti")
    assert result.frames == {"train": 4, "gap": 1, "val": 1}


def test_each_pole_gets_its_origin_back(tmp_path):
    scene = flat(ACTORS, height_m=4, pitch_deg=10)
    scene["units"] += [flat(height_m=7)["units"][0] | {"name": "high", "position_m": [9, 0]}]
    export_dataset(
        polecast.generate(scene, tmp_path / "a", frames=1), tmp_path / "b", format="opv2v"
    )
    infos = polecast.import_dataset(tmp_path / "b", tmp_path / "c").dataset.manifest.sensors
    assert sorted(info.origin_m for info in infos) == [[0, 0, 2.1], [0, 0, 5.1]]
