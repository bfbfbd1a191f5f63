"""Label files as other projects write them. Each is made here from known boxes."""

import json

import numpy as np
import pytest
import yaml
from helpers import rotation
from PIL import Image
from scipy.spatial.transform import Rotation

from polecast import import_dataset
from polecast.datasets.importing.unread_labels import UNREAD
from polecast.datasets.pcd import read_pcd

SIZE = np.array([4.6, 1.8, 1.5])
CAMERA_FROM_BODY = np.array([[0, -1, 0], [0, 0, -1], [1, 0, 0]])


def scene(seed=0):
    """Six cars' centres and yaws, and points on their roofs, their sides and the road."""
    rng = np.random.default_rng(seed)
    centres = np.array([[x, y, SIZE[2] / 2 - 2] for x in (12, 22, 32) for y in (-5, 6)])
    yaws = rng.uniform(-np.pi, np.pi, 6)
    clouds = [rng.uniform((4, -12, -2.02), (40, 12, -2.01), (3000, 3))]
    for centre, yaw in zip(centres, yaws, strict=True):
        local = rng.uniform(-0.49, 0.49, (120, 3))
        local[:40, 2], local[40:80, 1], local[80:, 0] = 0.49, 0.49, -0.49
        clouds.append(local * SIZE @ rotation(0, 0, yaw).T + centre)
    return centres, yaws, np.vstack(clouds)


CENTRES, YAWS, XYZ = scene()


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray):
        header = "VERSION .7\nFIELDS x y z i\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 1\n"
        header += f"WIDTH {len(content)}\nHEIGHT 1\nPOINTS {len(content)}\nDATA binary\n"
        points = np.insert(content, 3, 0.5, axis=1).astype("<f4").tobytes()
        path.write_bytes(header.encode() * (path.suffix == ".pcd") + points)
    else:
        path.write_text(content if isinstance(content, str) else json.dumps(content))


def pose(xyz, roll=0, pitch=0, yaw=0):
    result = np.eye(4)
    result[:3] = np.column_stack([rotation(roll, pitch, yaw, degrees=True), xyz])
    return result


def assert_cars(labels, centres=CENTRES, yaws=YAWS, turn=None):
    turn = np.eye(3) if turn is None else turn
    np.testing.assert_allclose(labels.centre_m, centres @ turn.T, atol=1e-4)
    np.testing.assert_allclose(labels.size_m, [SIZE] * 6, atol=1e-4)
    expected = [turn @ rotation(0, 0, yaw) for yaw in yaws]
    np.testing.assert_allclose(labels.rotations(), expected, atol=1e-4)
    assert labels.points.tolist() == [120] * 6


def kitti_text(locations, angles, hwl=SIZE[::-1]):
    rows = ([*hwl, *at, angle] for at, angle in zip(locations, angles, strict=True))
    return "".join(f"Car 0 0 0 0 0 9 9 {' '.join(map(str, row))}\n" for row in rows)


def save_kitti(folder, xyz, text, camera_from_lidar):
    save(folder / "velodyne/000000.bin", xyz)
    save(folder / "label_2/000000.txt", text)
    save(
        folder / "calib/000000.txt",
        "P2: 900 0 600 0 0 900 300 0 0 0 1 0\nR0_rect: 1 0 0 0 1 0 0 0 1\n"
        f"Tr_velo_to_cam: {' '.join(map(str, camera_from_lidar.ravel()))}",
    )


@pytest.mark.parametrize("converter", ["dair2kitti", "spd2kitti", "openpcdet", "tilted lidar"])
@pytest.mark.parametrize("seed", range(3))
def test_kitti_labels_from_a_pitched_camera(tmp_path, caplog, converter, seed):
    centres, yaws, xyz = scene(seed)
    pitch, yaw = (6, 12, 30)[seed], (15, -4, 40)[seed]
    is_tilted = converter == "tilted lidar"  # beside a level camera, for which KITTI's rule holds
    turn = rotation(0, -pitch * is_tilted, 0, degrees=True)
    axes = CAMERA_FROM_BODY @ rotation(0, pitch * (not is_tilted), yaw, degrees=True).T
    if converter == "dair2kitti":
        axes[1] *= 0.83  # as in the real calibration
    shift = -axes @ (0, 0, 5)
    bottoms = (centres - (0, 0, SIZE[2] / 2)) @ axes.T + shift
    ahead = np.column_stack([np.cos(yaws), np.sin(yaws), 0 * yaws]) @ axes.T
    text = {
        "dair2kitti": kitti_text(bottoms, -yaws, SIZE[[2, 0, 1]]),
        "openpcdet": kitti_text(bottoms, -yaws - np.pi / 2),
    }.get(converter, kitti_text(bottoms, np.arctan2(-ahead[:, 2], ahead[:, 0])))
    save_kitti(tmp_path / "in", xyz @ turn.T, text, np.column_stack([axes @ turn.T, shift]))
    dataset = import_dataset(tmp_path / "in", tmp_path / "out").dataset
    assert_cars(dataset.labels(0), centres, yaws, turn)
    assert ("fit the points best" in caplog.text) != is_tilted
    assert (dataset.manifest.sensors[0].basis["origin_m"] == "given") == is_tilted


@pytest.mark.parametrize(
    ("clouds", "labels", "below_m", "angles"),
    [
        ("velodyne", "label_2", 0, YAWS),
        ("velodyne_1", "label_1", 0, YAWS),
        ("points", "labels", 0.75, YAWS),
        (".", ".", 0.75, -YAWS - np.pi / 2),
        ("with calibration", None, 0, -YAWS - np.pi / 2),
    ],
)
def test_kitti_columns_in_the_lidars_frame(tmp_path, clouds, labels, below_m, angles):
    text = kitti_text(CENTRES - (0, 0, below_m), angles)
    if labels:
        save(tmp_path / "in" / clouds / "000000.bin", XYZ)
        save(tmp_path / "in" / labels / "000000.txt", text)
    else:
        save_kitti(tmp_path / "in", XYZ, text, CAMERA_FROM_BODY @ np.eye(3, 4))
    assert_cars(import_dataset(tmp_path / "in", tmp_path / "out").dataset.labels(0))


def test_camera_frame_labels_without_a_calibration_are_named(tmp_path, caplog):
    save(tmp_path / "velodyne/7.bin", XYZ)
    save(tmp_path / "label_2/7.txt", kitti_text(CENTRES @ CAMERA_FROM_BODY.T, YAWS))
    assert import_dataset(tmp_path, tmp_path / "out").dataset.labels(0) is None
    assert "7.txt: has KITTI's columns" in caplog.text and "calib/" in caplog.text


def test_real_pole_frames_in_kittis_layout_keep_their_points(real_data, tmp_path):
    side = real_data / "dair-v2x-c/infrastructure-side"
    cloud = read_pcd(side / "velodyne/000009.pcd")
    mount = json.loads((side / "calib/virtuallidar_to_camera/000009.json").read_text())
    camera_from_lidar = np.hstack([mount["rotation"], mount["translation"]])
    text, expected = "", []
    for o in json.loads((side / "label/virtuallidar/000009.json").read_text()):
        x, y, z = (o["3d_location"][key] for key in "xyz")
        hlw = [o["3d_dimensions"][key] for key in "hlw"]
        bottom = camera_from_lidar @ (x, y, z - hlw[0] / 2, 1)
        text += kitti_text([bottom], [-o["rotation"]], hlw)
        expected.append((x, y, z, np.cos(o["rotation"]), np.sin(o["rotation"]), 0))
    save_kitti(tmp_path / "in", np.column_stack([cloud[a] for a in "xyz"]), text, camera_from_lidar)
    labels = import_dataset(tmp_path / "in", tmp_path / "out").dataset.labels(0)
    found = np.hstack([labels.centre_m, labels.rotations()[:, :, 0]])
    np.testing.assert_allclose(found, expected, atol=1e-4)


def opencood_objects(**more):
    return {
        k: {
            "location": centre.tolist(),
            "center": [0, 0, 0],
            "extent": (SIZE / 2).tolist(),
            "angle": [0, float(np.degrees(yaw)), 0],
            "obj_type": "Car",
        }
        | {key: values[k] for key, values in more.items()}
        for k, (centre, yaw) in enumerate(zip(CENTRES, YAWS, strict=True))
    }


def test_v2v4real_has_its_boxes_in_the_lidars_frame(tmp_path):
    world_from_lidar = pose((300, -80, 4), 1, 2, 70)
    notes = {
        "lidar_pose": world_from_lidar,
        "vehicles": opencood_objects(ass_id=[9, -1, 7, -1, -1, 0]),
    }
    save(tmp_path / "test/day/1/000000.yaml", yaml.dump(notes))
    save(tmp_path / "test/day/1/000000.pcd", XYZ)
    (frame,) = import_dataset(tmp_path, tmp_path / "out", format="v2v4real").dataset
    assert_cars(frame.labels)
    assert frame.labels.id.tolist() == [9, 101, 7, 103, 104, 0]
    np.testing.assert_allclose(frame.world_from_sensor, world_from_lidar, atol=1e-6)


@pytest.mark.parametrize("vehicles", [{}, {"vehicles": {}}])
def test_opv2v_objects_under_another_key_are_named(tmp_path, vehicles):
    notes = {"lidar_pose": [0] * 6, "cars": opencood_objects(), **vehicles}
    save(tmp_path / "day/1/000000.yaml", yaml.dump(notes))
    save(tmp_path / "day/1/000000.pcd", XYZ)
    examples = import_dataset(tmp_path, tmp_path / "out").examples
    assert examples["label files whose objects are not all under `vehicles`"] == [
        str(tmp_path / "day/1/000000.yaml")
    ]


def save_dair_side(side, **keys):
    records = []
    for id in ("000001", "000002"):
        records.append({"pointcloud_path": f"velodyne/{id}.pcd"})
        records[-1] |= {key: str(value).format(id=id) for key, value in keys.items()}
        save(side / f"velodyne/{id}.pcd", XYZ[::40])
    save(side / "data_info.json", records)


@pytest.mark.parametrize("side", ["infrastructure", "vehicle"])
@pytest.mark.parametrize("kind", ["single", "cooperative", "spd"])
@pytest.mark.parametrize("place", ["DAIR-V2X/set", "split_datas"])
def test_each_side_of_each_set_gets_its_own_splits(tmp_path, caplog, side, kind, place):
    def lists(its_kind, its_side):
        if (its_kind, its_side) == (kind, side):
            return {"train": [], "val": ["000001"], "test": ["000002"], "test_A": ["000002"]}
        return {"train": ["000001", "000002"], "val": [], "test": []}

    sides = ("infrastructure", "vehicle")
    for one in sides:
        save(tmp_path / place / f"single-{one}-split-data.json", lists("single", one))
    for its_kind, suffix in (("cooperative", ""), ("spd", "-spd")):
        nested = {f"{one}_split": lists(its_kind, one) for one in (*sides, "cooperative", "batch")}
        save(tmp_path / place / f"cooperative-split-data{suffix}.json", nested)
    folder = tmp_path / "DAIR-V2X/set" / f"{'single-' * (kind == 'single')}{side}-side"
    keys = {"cooperative": {"batch_id": 0}, "spd": {"sequence_id": "0003", "frame_id": "{id}"}}
    save_dair_side(folder, **keys.get(kind, {}))
    dataset = import_dataset(folder, tmp_path / "out").dataset
    assert [dataset.notes(k)["split"] for k in (0, 1)] == ["val", "test"] and not caplog.text


def test_v2x_seq_has_sequences_tracks_and_offsets_in_the_vehicles_axes(tmp_path):
    def calibration(matrix):
        return {"rotation": matrix[:3, :3].tolist(), "translation": matrix[:3, 3:].tolist()}

    pole, vehicle = tmp_path / "in/infrastructure-side", tmp_path / "in/vehicle-side/calib"
    save_dair_side(
        pole,
        frame_id="{id}",
        sequence_id="s{id}",
        label_lidar_std_path="label.json",
        calib_virtuallidar_to_world_path="pose.json",
    )
    car = {"type": "Car", "track_id": "000412", "rotation": 0.3}
    car |= {"3d_location": dict.fromkeys("xyz", 1), "3d_dimensions": dict.fromkeys("lwh", 2)}
    save(pole / "label.json", [car])
    save(pole / "pose.json", calibration(pose((100, 200, 3))))
    save(vehicle / "novatel_to_world/000900.json", calibration(pose((90, 190, 1), yaw=60)))
    mount = {"transform": calibration(pose((0, 0, 1), yaw=30))}
    save(vehicle / "lidar_to_novatel/000900.json", mount)
    pair = {"vehicle_frame": "000900", "infrastructure_frame": "000002"}
    pair["system_error_offset"] = {"delta_x": 2, "delta_y": 0.5}
    save(tmp_path / "in/cooperative/data_info.json", [pair])
    dataset = import_dataset(tmp_path / "in", tmp_path / "out").dataset
    assert [one.name for one in dataset.manifest.sequences] == ["s000001", "s000002"]
    assert [frame.labels.id.tolist() for frame in dataset] == [[412], [412]]
    positions = [frame.world_from_sensor[:3, 3] for frame in dataset]
    np.testing.assert_allclose(positions, [(100, 200, 3), (99.5, 202, 3)], atol=1e-6)


def cuboids(system, system_from_lidar):
    objects = {}
    for k, (centre, yaw) in enumerate(zip(CENTRES, YAWS, strict=True)):
        box = system_from_lidar @ pose(centre, yaw=np.degrees(yaw))
        values = [*box[:3, 3], *Rotation.from_matrix(box[:3, :3]).as_quat(), *SIZE]
        objects[str(k)] = {
            "object_data": {"cuboid": [{"val": values, "coordinate_system": system}]}
        }
    return objects


DECLARED = {str(k): {"type": "car"} for k in range(6)}


@pytest.mark.parametrize("mount", ["quaternion", "euler_angles", "matrix4x4"])
def test_openlabel_with_many_frames_and_a_moving_sensor(tmp_path, mount):
    base_from_lidar = pose((1, 0, 2), 3, 10, 40)
    given = {
        "quaternion": Rotation.from_matrix(base_from_lidar[:3, :3]).as_quat().tolist(),
        "euler_angles": np.radians([40, 10, 3]).tolist(),
        "matrix4x4": base_from_lidar.ravel().tolist(),
    }
    systems = {
        "odom": {"parent": ""},
        "base": {"parent": "odom"},
        "lidar": {
            "parent": "base",
            "pose_wrt_parent": {mount: given[mount], "translation": [1, 0, 2]},
        },
        "front": {"parent": "base", "pose_wrt_parent": {"matrix4x4": pose((4, 0, 1)).tolist()}},
    }
    lens = {"intrinsics_pinhole": {"camera_matrix_3x4": np.eye(3, 4).ravel().tolist()}}
    streams = {"lidar": {"type": "lidar"}, "front": {"type": "camera", "stream_properties": lens}}
    frames, poses = {}, [pose((5 * k, k, 0), yaw=10 * k) for k in range(3)]
    for k, odom_from_base in enumerate(poses):
        sync = {"sync": {"timestamp": f"1631441453.{k}99504001"}}
        moved = {"matrix4x4": odom_from_base.ravel().tolist()}
        frames[str(12 + k)] = {
            "objects": cuboids("odom", odom_from_base @ base_from_lidar),
            "frame_properties": {
                "transforms": {"a": {"src": "base", "dst": "odom", "transform_src_to_dst": moved}},
                "streams": {
                    "lidar": {"uri": f"/lidar/scan{k}.pcd", "stream_properties": sync},
                    "front": {"uri": f"/front/{k}.png"},
                },
            },
        }
    for k in (0, 1):
        save(tmp_path / f"in/run/lidar/scan{k}.pcd", XYZ)
    (tmp_path / "in/run/front").mkdir()
    Image.new("RGB", (8, 8)).save(tmp_path / "in/run/front/1.png")
    data = {"coordinate_systems": systems, "streams": streams, "objects": DECLARED}
    save(tmp_path / "in/run/run_labels.json", {"openlabel": data | {"frames": frames}})
    result = import_dataset(tmp_path / "in", tmp_path / "out")
    assert result.skipped == {"frames listed but absent": 1, "images listed but absent": 1}
    assert result.dataset.stamps_ns.tolist() == [1631441453_099504001, 1631441453_199504001]
    for frame, odom_from_base in zip(result.dataset, poses[:2], strict=True):
        assert_cars(frame.labels)
        np.testing.assert_allclose(
            frame.world_from_sensor, odom_from_base @ base_from_lidar, atol=1e-6
        )
    camera = result.dataset.manifest.sensors[1]
    np.testing.assert_allclose(camera.world_from_sensor, poses[1] @ pose((4, 0, 1)), atol=1e-6)


@pytest.mark.parametrize(
    ("stems", "properties"),
    [
        (["b", "a"], [{"point_cloud_file_name": f"{name}.pcd"} for name in "ba"]),
        (["009", "010"], [{}, {}]),
        (
            ["1700000000.5", "1700000001"],
            [{"timestamp": 1700000000.5}, {"timestamp": 1700000001e3}],
        ),
        (["1700000000", "1700000001"], [{"timestamp": f"2023-11-14T22:13:2{k}Z"} for k in (0, 1)]),
    ],
)
def test_openlabel_frames_find_their_clouds(tmp_path, stems, properties):
    frames = {}
    for k in (0, 1):
        save(tmp_path / f"in/lidar/{stems[k]}.pcd", XYZ + np.array([50 * k, 0, 0]))
        objects = cuboids("", pose((50 * k, 0, 0)))
        frames[str(9 + k)] = {"frame_properties": properties[k], "objects": objects}
    save(tmp_path / "in/label/all.json", {"openlabel": {"objects": DECLARED, "frames": frames}})
    dataset = import_dataset(tmp_path / "in", tmp_path / "out").dataset
    for k in (0, 1):
        assert_cars(dataset.labels(k), CENTRES + np.array([50 * k, 0, 0]))


def test_a_cloud_that_no_frame_names_stays_in_its_recording(tmp_path):
    for k in (1, 2):
        save(tmp_path / f"lidar/01{k}_1631441453.{k}.pcd", XYZ[::40])
    stream = {"top": {"uri": "/lidar/011_1631441453.1.pcd"}}
    frame = {"frame_properties": {"timestamp": "1631441453.1", "streams": stream}}
    save(tmp_path / "run.json", {"openlabel": {"frames": {"11": frame}}})
    dataset = import_dataset(tmp_path, tmp_path / "out").dataset
    assert dataset.stamps_ns.tolist() == [1631441453_100000000, 1631441453_200000000]
    assert [(f.sensor, f.labels is None) for f in dataset] == [("top", False), ("top", True)]


def test_openlabel_with_only_static_objects(tmp_path):
    objects = {key: one | {"type": "car"} for key, one in cuboids("", np.eye(4)).items()}
    save(tmp_path / "a.json", {"openlabel": {"objects": objects}})
    save(tmp_path / "a.pcd", XYZ)
    assert_cars(import_dataset(tmp_path, tmp_path / "out").dataset.labels(0))


@pytest.mark.parametrize(
    ("layout", "label_file"),
    [
        ("plain", "7.json"),
        ("plain", "ann/7.pcd.json"),
        ("plain", "labels/7.npy"),
        ("plain", "labels/frame_7.txt"),
        ("plain", "tracklet_labels.xml"),
        ("plain", "gt.xlsx"),
        ("plain", "scene.json"),
        ("kitti", "label_2/7.json"),
        ("kitti", "label_2/8.txt"),
        ("kitti", "label_02/0000.txt"),
        ("sustechpoints", "label/7.txt"),
        ("dair-v2x", "label/new/000001.json"),
    ],
)
def test_label_files_that_are_not_understood_are_named(tmp_path, caplog, layout, label_file):
    root = tmp_path / "in"
    if layout == "dair-v2x":
        save_dair_side(root)
    else:
        cloud = {"kitti": "velodyne/7.bin", "sustechpoints": "lidar/7.pcd"}.get(layout, "7.pcd")
        save(root / cloud, XYZ[::40])
    if layout != "plain":
        save(root / "calib/7.txt", "")
    save(
        root / label_file,
        {"openlabel": {"frames": {"0": {}, "1": {}}}} if "scene" in label_file else {},
    )
    result = import_dataset(root, tmp_path / "out")
    assert (result.format, result.boxes) == (layout, 0)
    assert str(root / label_file) in caplog.text
    assert result.examples.get(UNREAD, []) == [str(root / label_file)] * ("8" not in label_file)


def test_other_files_are_not_taken_for_labels(tmp_path, caplog):
    for name in ("README.txt", "calib/7.txt", "poses.csv", "sensor.json", "image/7.png"):
        save(tmp_path / "labelled" / name, "1")
    save(tmp_path / "labelled/7.pcd", XYZ[::40])
    assert import_dataset(tmp_path / "labelled", tmp_path / "out").skipped == {}
    assert not caplog.text
