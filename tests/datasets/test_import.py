import json
import struct
import tracemalloc

import numpy as np
import pytest
import yaml
from helpers import box, cli, flat, inside, rotation
from PIL import Image

import polecast
from polecast import PolecastError, import_dataset
from polecast.datasets.pcd import read_pcd

XYZI = np.array([[1.5, 2, -3, 10], [4, -5.25, 6, 200], [7, 8, 9, 50], [1, 1, 1, 0]], "f4")


def pcd(
    fields="x y z intensity",
    size="4 4 4 4",
    kind="F F F F",
    count="1 1 1 1",
    points="4",
    data="binary",
    width="4\nHEIGHT 1",
):
    layout = f"# .PCD v0.7\nVERSION .7\nFIELDS {fields}\nSIZE {size}\nTYPE {kind}\n"
    return f"{layout}COUNT {count}\nWIDTH {width}\nPOINTS {points}\nDATA {data}\n".encode()


def lzf_literals(raw):
    packed = b"".join(
        bytes([len(raw[k : k + 32]) - 1]) + raw[k : k + 32] for k in range(0, len(raw), 32)
    )
    return struct.pack("<II", len(packed), len(raw)) + packed


ROWS = "".join(" ".join(map(str, row)) + "\n" for row in XYZI.tolist())
PLY = (
    "ply\nformat {} 1.0\nelement vertex 4\n"
    + "".join(f"property float {n}\n" for n in ("x", "y", "z", "intensity"))
    + "end_header\n"
)
CLOUDS = {
    "binary.pcd": pcd() + XYZI.tobytes(),
    "ascii.pcd": pcd(data="ascii") + ROWS.encode(),
    "windows.pcd": b"\xef\xbb\xbf"
    + (pcd("X Y Z Intensity", data="ASCII") + ROWS.replace(" ", "\t").encode() + b"\n").replace(
        b"\n", b"\r\n"
    ),
    "indented.pcd": pcd(data="ascii") + b" " + ROWS.replace("\n", " \n ").encode(),
    "mac.pcd": (pcd(data="ascii") + ROWS.encode()).replace(b"\n", b"\r"),
    "loose.pcd": pcd("x y z _ intensity", "4 4 4 1 1", "F F F U U", "1 1 1 4 1", data="ascii")
    + ROWS.encode(),
    "coloured.pcd": pcd("x y z reflectivity rgb", "4 4 4 4 4", "F F F F U", "1 1 1 1 1")
    + np.insert(XYZI, 4, 0, axis=1).tobytes(),
    "utf16.pcd": (pcd(data="ascii").decode() + ROWS).encode("utf-16"),
    "compressed.pcd": pcd(data="binary_compressed") + lzf_literals(XYZI.T.tobytes()) + bytes(99),
    "organised.pcd": pcd(width="2\nHEIGHT 2") + XYZI.tobytes(),
    "lgsvl.pcd": pcd(points="4#########", width="4#########\nHEIGHT 1") + XYZI.tobytes(),
    "padded.pcd": pcd("x _ y z _ intensity _", "8 1 4 2 1 1 1", "F U F I U U U", "1 3 1 1 0 1 2")
    + b"".join(struct.pack("<d3xfhB2x", x, y, int(z), int(i)) for x, y, z, i in XYZI),
    "ascii.ply": (PLY.format("ascii") + ROWS).encode(),
    "big.ply": PLY.format("binary_big_endian").encode() + XYZI.astype(">f4").tobytes(),
    "four.bin": XYZI.tobytes(),
    "five.bin": np.insert(XYZI, 4, 3, axis=1).tobytes(),
}


@pytest.mark.parametrize("name", [*CLOUDS, "plain.npy"])
def test_clouds_as_people_have_them(tmp_path, name):
    np.save(tmp_path / name, XYZI) if name.endswith("npy") else (tmp_path / name).write_bytes(
        CLOUDS[name]
    )
    (frame,) = import_dataset(tmp_path, tmp_path / "out").dataset
    assert (frame.xyz_m == XYZI[:, :3]).all() and frame.labels is None
    np.testing.assert_allclose(frame.points["intensity"], XYZI[:, 3] / 255)


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.pcd", CLOUDS["binary.pcd"][:-3]),
        ("a.pcd", CLOUDS["ascii.pcd"][:-18]),
        ("a.pcd", pcd(points="4000000000") + XYZI.tobytes()),
        (
            "a.pcd",
            pcd(points="40000000", data="binary_compressed")
            + struct.pack("<II", 4, 640_000_000)
            + b"abcd",
        ),
        ("a.ply", CLOUDS["big.ply"].replace(b"vertex 4", b"vertex 4000000000")),
        ("a.ply", CLOUDS["big.ply"][:-9]),
        ("a.bin", XYZI.tobytes()[:-3]),
        (
            "a.npy",
            b"\x93NUMPY\x01\x00\x46\x00"
            + b"{'descr': '<f4', 'fortran_order': False, 'shape': (900000000, 4), }".ljust(69)
            + b"\n",
        ),
    ],
    ids=range(8),
)
def test_a_truncated_cloud_is_named_without_a_large_allocation(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    tracemalloc.start()
    with pytest.raises(PolecastError, match=f"{name}.*(truncated|damaged)"):
        import_dataset(tmp_path, tmp_path / "out")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 50e6 and not (tmp_path / "out").exists()


def test_damaged_pcds_never_crash(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    files = [data for name, data in CLOUDS.items() if name.endswith("pcd")] * 60
    for data in files:
        damaged = bytearray(data)
        for k in rng.integers(len(data), size=2):
            damaged[k] = rng.choice(list(b"0189 \n#_xF-\xff"))
        (tmp_path / "a.pcd").write_bytes(damaged)
        try:
            assert {"x", "y", "z"} <= set(read_pcd(tmp_path / "a.pcd").dtype.names)
        except PolecastError:
            refused += 1
    assert 50 < refused < len(files)


def test_a_pickle_is_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"x": 1}], dtype=object))
    with pytest.raises(PolecastError, match="a.npy"):
        import_dataset(tmp_path, tmp_path / "out")


def test_one_intensity_rule_and_counts_of_what_is_skipped(tmp_path):
    np.save(
        tmp_path / "1700000000.5.npy",
        [[1, 2, 3, 0.9], [np.nan, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]],
    )
    np.save(tmp_path / "1700000001.npy", [[1, 2, 3, 204.0]])
    (tmp_path / "1700000002.npy").write_text("")
    result = cli("import", tmp_path, "-o", tmp_path / "out")
    assert all(
        text in result.stdout for text in ("1 NaN rows", "2 zero returns", "1 unreadable clouds")
    )
    assert "1700000002.npy" in result.stderr
    frames = polecast.open_dataset(tmp_path / "out")
    assert [f.points["intensity"][0] for f in frames] == pytest.approx([0.9 / 255, 0.8])
    assert frames.stamps_ns.tolist() == [1_700_000_000_500_000_000, 1_700_000_001_000_000_000]


@pytest.mark.parametrize("labelled", [True, False])
def test_ground_and_labels_of_a_plain_folder(tmp_path, labelled):
    native = polecast.generate(
        flat([box([12, 3])], pitch_deg=35, roll_deg=5, ideal=False), tmp_path / "a", frames=2
    )
    for path in [tmp_path / "a/dataset.json", *([] if labelled else tmp_path.glob("a/*/*/*.txt"))]:
        path.unlink()
    dataset = import_dataset(tmp_path / "a", tmp_path / "b").dataset
    (info,) = dataset.manifest.sensors
    assert (info.key, info.origin_m, dataset.stamps_ns.tolist()) == (
        "pole/lidar",
        [0, 0, 0],
        [0, 10**8],
    )
    np.testing.assert_allclose(
        info.ground_plane, [*rotation(5, 35, 0, degrees=True)[2], 6], atol=0.01
    )
    assert info.basis["labelled_region_m"] == ("estimated" if labelled else "unknown")
    assert (
        dataset[1].points.tobytes() == native[1].points.tobytes()
        and (dataset[1].labels is not None) == labelled
    )


def test_the_true_origin_of_a_levelled_cloud(tmp_path):
    scene = polecast.load_scenario("crossroads", {"units.0.sensors.0.height_m": 7.3})
    polecast.export_dataset(
        polecast.generate(scene, tmp_path / "a", frames=1).select("north"),
        tmp_path / "b",
        format="dair-v2x",
    )
    (tmp_path / "b/polecast-poses.jsonl").unlink()
    info = import_dataset(tmp_path / "b", tmp_path / "c").dataset.manifest.sensors[0]
    assert (
        info.origin_m == pytest.approx([0, 0, 7.3 - 1.7], abs=0.2)
        and info.basis["origin_m"] == "estimated"
    )


@pytest.mark.parametrize(
    "format", ["kitti", "dair-v2x", "sustechpoints", "openlabel", "opv2v", "nuscenes"]
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "gbk"])
def test_text_as_people_save_it(tmp_path, format, encoding):
    def retyped(node):
        if isinstance(node, dict):
            return {
                key.upper() if key in ("type", "h", "psr", "val", "size") else key: retyped(value)
                for key, value in node.items()
            }
        return (
            [retyped(item) for item in node]
            if isinstance(node, list)
            else repr(node)
            if isinstance(node, float)
            else node
        )

    native = polecast.generate(
        flat([box([12, 3], yaw=33)], pitch_deg=20, azimuth_step_deg=2), tmp_path / "a", frames=1
    )
    polecast.export_dataset(native, tmp_path / "b", format=format)
    clean = import_dataset(tmp_path / "b", tmp_path / "clean").dataset[0]
    for path in (
        path for path in (tmp_path / "b").rglob("*") if path.suffix in (".txt", ".json", ".yaml")
    ):
        text = path.read_text()
        if path.suffix == ".txt":
            text = text.replace(" ", "\t").replace("Car", "CAR").replace("\n", "\n\n")
        text = (
            json.dumps(retyped(json.loads(text)), indent="\t") if path.suffix == ".json" else text
        )
        path.write_text(
            "# 路口\n" * (path.suffix == ".yaml") + text + "\n", encoding=encoding, newline="\r\n"
        )
    rough = import_dataset(tmp_path / "b", tmp_path / "rough").dataset[0]
    assert (
        rough.labels.corners_m() == clean.labels.corners_m()
    ).all() and rough.labels.class_name.tolist() == ["car"]


def test_v2x_real_with_numpy_values_in_its_yaml(tmp_path):
    folder = tmp_path / "train/2023-04-04/-1"
    folder.mkdir(parents=True)
    np.array([[10, 0, -4, 0.5]], "f4").tofile(folder / "000000.bin")
    person = {
        "location": np.array([100.0, 60, 1]),
        "center": [0, 0, 0],
        "extent": [0.3, 0.4, np.float64(0.9)],
        "angle": [0, 120, 0],
        "obj_type": "Child",
    }
    text = yaml.dump({"lidar_pose": [100, 50, 5, 0, 90, 0], "vehicles": {7: person}})
    (folder / "000000.yaml").write_text(
        text + f"note: !!python/object/apply:os.mkdir [{tmp_path / 'ran'}]\n"
    )
    (frame,) = import_dataset(tmp_path, tmp_path / "out").dataset
    labels = frame.labels
    assert (labels.id[0], labels.class_name[0], labels.source_class[0], labels.points[0]) == (
        7,
        "pedestrian",
        "Child",
        1,
    )
    assert (*labels.size_m[0], np.degrees(labels.rpy_rad[0, 2])) == pytest.approx(
        (0.6, 0.8, 1.8, 30), abs=1e-4
    )
    assert not (tmp_path / "ran").exists()


def test_unknown_folders_are_refused(tmp_path):
    with pytest.raises(PolecastError, match="found no known dataset"):
        import_dataset(tmp_path, tmp_path / "out")


@pytest.fixture(scope="module")
def real(real_data, tmp_path_factory):
    done = {}

    def imported(name):
        if name not in done:
            done[name] = import_dataset(real_data / name, tmp_path_factory.mktemp("real"))
        return done[name]

    return imported


@pytest.mark.parametrize(
    ("name", "sensor", "frames", "boxes", "with_points", "images"),
    [
        ("dair-v2x-c", "infrastructure", 66, 1223, 1203, 14),
        ("dair-v2x-c/infrastructure-side", None, 66, 1223, 1203, 14),
        ("kitti", None, 2, 4, 4, 2),
        ("sustechpoints", None, 1, 21, 21, 3),
    ],
)
def test_real_boxes_are_on_their_points(real, name, sensor, frames, boxes, with_points, images):
    dataset = real(name).dataset.select(sensor)
    counts = np.array(
        [inside(f.xyz_m, f.labels, k).sum() for f in dataset for k in range(len(f.labels))]
    )
    assert (len(dataset), len(counts), (counts >= 5).sum()) == (frames, boxes, with_points)
    assert sum(len(dataset.images(k)) for k in range(frames)) == images


def test_real_tumtraf(real, real_data):
    dataset = real("tumtraf").dataset
    (objects,) = (
        f["objects"]
        for f in json.loads(next(real_data.glob("tumtraf/*.json")).read_text())["openlabel"][
            "frames"
        ].values()
    )
    claimed = [o["object_data"]["cuboid"]["attributes"]["num"][0]["val"] for o in objects.values()]
    assert dataset[0].labels.points.tolist() == claimed and len(claimed) == 15
    assert dataset[0].stamp_ns == 1646667310053239541 and dataset[0].world_from_sensor[
        2, 3
    ] == pytest.approx(7.48, abs=0.01)
    assert Image.open(dataset.images(0)[0].path).size == (1920, 1200)


def test_real_dair_geometry(real, real_data):
    result = real("dair-v2x-c")
    dataset = result.dataset
    pole, car = (info for info in dataset.manifest.sensors if info.type == "lidar")
    assert (pole.intensity_max, car.intensity_max, len(dataset.select("vehicle"))) == (1, 255, 15)
    assert pole.origin_m[2] == pytest.approx(5.5, abs=0.5) and pole.ground_plane[
        3
    ] == pytest.approx(1.7, abs=0.2)
    azimuths = np.degrees(np.arctan2(*np.transpose(pole.labelled_region_m[1:])[::-1]))
    assert (azimuths.min(), azimuths.max()) == pytest.approx((-40, 17), abs=4)
    assert (
        result.skipped["zero-size boxes"] > 0
        and result.skipped["images listed but absent"] == 52 + 15
    )
    # The cooperative labels are in the world frame, and were made from both sides' own.
    frames = {dataset.notes(k)["source"]: k for k in range(len(dataset))}
    for pair in json.loads((real_data / "dair-v2x-c/cooperative/data_info.json").read_text()):
        objects = json.loads(
            (real_data / "dair-v2x-c" / pair["cooperative_label_path"]).read_text()
        )
        world = np.array([np.mean(o["world_8_points"], axis=0) for o in objects])
        for side in ("infrastructure", "vehicle"):
            k = frames[pair[f"{side}_pointcloud_path"].split("/")[-1]]
            native = dataset.labels(k).transformed(dataset.world_from_sensor(k)).centre_m
            assert (
                np.median(np.linalg.norm(native[:, None, :2] - world[:, :2], axis=2).min(axis=1))
                < 0.3
            )


def test_real_freeway(real):
    assert real("freeway").skipped == {"NaN rows": 48_974}


@pytest.mark.parametrize("name", ["dair-v2x-c", "kitti", "sustechpoints", "tumtraf", "freeway"])
def test_real_datasets_pass_the_check(real, name):
    assert [f for f in polecast.check(real(name).dataset).faults if f.kind != "stamp-gap"] == []


@pytest.mark.parametrize("columns", [3, 4, 5, 6])
def test_the_width_of_a_bin_is_found(tmp_path, columns):
    scales = (40, 25, 2, 1, 0.1, 1)[:columns]
    table = (np.random.default_rng(columns).random((600, columns)) * scales).astype("<f4")
    np.insert(table, [*[0] * 1500, *range(600)], np.nan, axis=0).tofile(tmp_path / "a.bin")
    (frame,) = import_dataset(tmp_path, tmp_path / "out").dataset
    assert np.array_equal(frame.xyz_m, table[:, :3]) and "ring" not in frame.points.dtype.names


def test_sideways_arrays_and_unpadded_stamps(tmp_path):
    table = np.tile(XYZI, (9, 1))
    np.save(tmp_path / "1646667311_53239541.npy", table.T)
    (frame,) = import_dataset(tmp_path, tmp_path / "out").dataset
    assert np.array_equal(frame.xyz_m, table[:, :3]) and frame.stamp_ns == 1646667311_053239541


def test_openlabel_cuboids_in_another_coordinate_system(tmp_path):
    pose = np.eye(4)
    pose[:3] = np.column_stack([rotation(0, 0, 90, degrees=True), (10, 0, 7)])
    lidar = {"parent": "Base", "pose_wrt_parent": {"matrix4x4": pose.ravel().tolist()}}
    cuboid = {"val": [10, 5, 1, 0, 0, 0, 1, 4, 2, 2], "coordinate_system": "Base"}
    data = {
        "coordinate_systems": {"Base": {"parent": ""}, "top": lidar},
        "streams": {"top": {"type": "lidar"}},
        "frames": {"0": {"objects": {"1": {"object_data": {"type": "CAR", "cuboid": [cuboid]}}}}},
    }
    (tmp_path / "a.pcd").write_bytes(CLOUDS["binary.pcd"])
    (tmp_path / "a.json").write_text(json.dumps({"openlabel": data}))
    labels = import_dataset(tmp_path, tmp_path / "out").dataset[0].labels
    assert (*labels.centre_m[0], labels.rpy_rad[0, 2]) == pytest.approx(
        (5, 0, -6, -np.pi / 2), abs=1e-5
    )


def test_a_bad_or_absent_calibration_costs_only_its_picture(tmp_path):
    for name in ("lidar", "label", "camera/front", "camera/back", "calib/camera"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "lidar/0.pcd").write_bytes(CLOUDS["binary.pcd"])
    (tmp_path / "label/0.json").write_text("[]")
    (tmp_path / "calib/camera/front.json").write_text("{}")
    for name in ("front", "back"):
        Image.new("RGB", (8, 8)).save(tmp_path / f"camera/{name}/0.png")
    result = import_dataset(tmp_path, tmp_path / "out")
    assert result.dataset[0].labels is not None and list(result.skipped.values()) == [1, 1]
