"""What the trainers demand of an export. Each rule was learnt by running the trainer's own code."""

import runpy
import shlex
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from helpers import box, consume, flat, with_camera
from typer.testing import CliRunner

import polecast
from polecast import export_dataset
from polecast.cli import app
from polecast.datasets.exporting.consumer import fitted_range_m
from polecast.datasets.formats import nuscenes_out
from polecast.datasets.formats.nuscenes_scenes import scene_names

LIDAR = {"elevations_deg": np.arange(-24, 0, 0.4).tolist(), "azimuth_step_deg": 0.5, "height_m": 6}
LIDAR |= {"range_m": [1, 250]}
ACTORS = [
    box([15, 3]),
    box([-30, 8]),  # behind the sensor
    box([5, 90], (4.6, 4, 2.4)),  # beyond every stock range
    box([0, -170], (8, 8, 5)),  # beyond the widest range
    box([20, -10], (9, 2.5, 3.8), 0, "truck"),  # too tall for OpenCOOD's stock range
]


def scene(actors=ACTORS):
    made = flat(actors)
    made["units"][0]["sensors"] = [LIDAR | {"name": "lidar", "ideal": True}]
    return made


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return polecast.generate(scene(), tmp_path_factory.mktemp("native"), frames=2, workers=1)


def export(dataset, out, format, **options):
    return export_dataset(dataset, out, format=format, **{"split": (1, 1), "gap_s": 0} | options)


def data_config(root):
    return yaml.safe_load((root / "openpcdet_model.yaml").read_text())["DATA_CONFIG"]


@pytest.mark.parametrize(
    ("format", "kept", "height_cells"), [("kitti", 6, 1), ("openpcdet", 8, 40), ("nuscenes", 8, 1)]
)
def test_openpcdets_range_holds_the_labels_and_suits_its_grid(
    dataset, tmp_path, format, kept, height_cells
):
    result = export(dataset, tmp_path, format)
    config = data_config(tmp_path)
    low, high = np.reshape(config["POINT_CLOUD_RANGE"], (2, 3))
    assert low[0] < -30 and 90 < high[1] == -low[1] < 170
    cells = (high - low) / config["DATA_PROCESSOR"][-1]["VOXEL_SIZE"]
    assert cells == pytest.approx([*(cells[:2] / 8).round() * 8, height_cells])
    assert set(result.kept.values()) == {kept}
    words = " ".join(result.instructions.split())
    assert f"keeps {kept} of 10 labels" in words and "2 outside its range" in words
    assert ("2 of classes that its model lacks" in words) == (format == "kitti")
    assert ("scores 1 of the 4 in val" in words) == (format == "kitti")


def test_a_fitted_range_holds_any_points_on_any_grid():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        xyz = rng.uniform(-1, 1, (5, 3)) * rng.uniform(0, (153, 153, 19))
        low, high = np.reshape(fitted_range_m(xyz, (0, -38.4, -3, 64, 38.4, 1)), (2, 3))
        assert (low < xyz).all() and (xyz < high).all() and low[1] == -high[1]
        blocks = (high - low)[:2, None] / np.array([0.05, 0.1, 0.16, 0.2, 0.32, 0.4]) / 8
        np.testing.assert_allclose(blocks, blocks.round())


@pytest.mark.parametrize(("cyclist_m", "pastes"), [([12, 6], True), ([95, 0], False)])
def test_gt_sampling_needs_every_class_with_five_points(tmp_path, cyclist_m, pastes):
    small = (0.8, 0.6, 1.7)
    actors = [box([15, 0]), box([14, -5], small, 0, "pedestrian")]
    actors += [box(cyclist_m, small, 0, "bicycle")]
    noisy = scene(actors)
    noisy["units"][0]["sensors"][0] |= {"ideal": False, "range_noise_m": 0.02}
    native = polecast.generate(noisy, tmp_path / "a", frames=1, workers=1)
    result = export(native, tmp_path / "b", "openpcdet", split=[1], min_points=0)
    steps = data_config(tmp_path / "b")["DATA_AUGMENTOR"]["AUG_CONFIG_LIST"]
    assert (steps[0]["NAME"] == "gt_sampling") == pastes
    words = " ".join(result.instructions.split())
    assert ("train has no Cyclist" in words) != pastes and "val has no labelled frame" in words


def test_the_info_script_gives_openpcdet_the_import_that_it_lacks(dataset, tmp_path, monkeypatch):
    export(dataset, tmp_path, "openpcdet")
    calls = []
    module = SimpleNamespace(create_custom_infos=lambda *given: calls.append((*given, module.Path)))
    monkeypatch.setitem(sys.modules, "easydict", SimpleNamespace(EasyDict=dict))
    monkeypatch.setitem(
        sys.modules, "pcdet.datasets.custom", SimpleNamespace(custom_dataset=module)
    )
    runpy.run_path(str(tmp_path / "openpcdet_infos.py"))
    ((config, classes, source, target, path_type),) = calls
    assert classes == config["CLASS_NAMES"] and source == target == path_type(tmp_path).resolve()


def test_kittis_road_plane_is_under_the_boxes(tmp_path):
    seen = with_camera(scene(ACTORS[:2]), width=64, height=48, pitch_deg=20, height_m=8)
    native = polecast.generate(seen, tmp_path / "a", frames=1, workers=1)
    folder = export(native, tmp_path / "b", "kitti", split=[1], ground_z_m=-1).path / "training"
    plane = np.array((folder / "planes/000000.txt").read_text().splitlines()[3].split(), float)
    assert plane == pytest.approx([0, -1, 0, 8], abs=1e-3)  # the camera's height, with y down
    feet = np.loadtxt(folder / "label_2/000000.txt", usecols=(11, 12, 13))
    assert feet @ plane[:3] + plane[3] == pytest.approx([0, 0], abs=1e-3)


def test_mmdetection3d_gets_test_frames_and_whole_clouds(dataset, tmp_path):
    export(dataset, tmp_path, "kitti")
    (id,) = (tmp_path / "ImageSets/test.txt").read_text().split()
    for name in (f"velodyne/{id}.bin", f"calib/{id}.txt", f"image_2/{id}.png"):
        assert (tmp_path / "testing" / name).is_file()
    text = (tmp_path / "mmdet3d_model.py").read_text().replace("_base_.class_names", "[]")
    (tmp_path / "config.py").write_text(text)
    config = SimpleNamespace(**runpy.run_path(str(tmp_path / "config.py")))
    assert config.train_dataloader["dataset"]["dataset"]["data_prefix"]["pts"].endswith("velodyne")
    grid = config.model["voxel_encoder"]
    columns, rows, _ = np.ptp(np.reshape(grid["point_cloud_range"], (2, 3)), 0) / grid["voxel_size"]
    assert config.model["middle_encoder"]["output_shape"] == pytest.approx([rows, columns])
    assert rows != columns
    back = polecast.import_dataset(tmp_path, tmp_path / "back")
    assert (len(back.dataset), back.skipped) == (2, {})


def test_nuscenes_keeps_gaps_out_of_val_and_has_official_names(tmp_path):
    native = polecast.generate(flat(azimuth_step_deg=30), tmp_path / "a", frames=4, workers=1)
    export(native, tmp_path / "b", "nuscenes", split=(3, 1), gap_s=0.1)
    read = consume("nuscenes_splits", tmp_path / "b")
    assert {key: list(clouds) for key, clouds in read["samples"].items()} == {
        "trainval/train": ["000000", "000001"],
        "trainval/val": ["000003"],
        "test/none": ["000002"],
        "test/test": ["blank"],
    }
    six = sorted(f"CAM_{a}{b}" for a in ("FRONT", "BACK") for b in ("", "_LEFT", "_RIGHT"))
    assert all(found == six for clouds in read["samples"].values() for found in clouds.values())
    for split in ("train", "val", "test"):
        assert scene_names(split) == sorted(read["official"][split])
    assert len(polecast.import_dataset(tmp_path / "b", tmp_path / "c").dataset) == 4


def test_sequences_beyond_the_official_names_share_scenes(tmp_path, monkeypatch):
    monkeypatch.setattr(nuscenes_out, "scene_names", lambda split: scene_names(split)[:2])
    native = polecast.generate(
        flat(azimuth_step_deg=30), tmp_path / "a", frames=1, seed=range(3), workers=1
    )
    tables = export(native, tmp_path / "b", "nuscenes", split=[1]).path / "v1.0-trainval"
    scenes, files = (
        yaml.safe_load((tables / f"{name}.json").read_text()) for name in ("scene", "sample_data")
    )
    assert [(s["name"], s["nbr_samples"]) for s in scenes] == [("scene-0001", 2), ("scene-0002", 1)]
    assert {file["prev"] for file in files} == {""}  # or sweeps of another sequence would be added


@pytest.mark.parametrize(("poles", "vehicles"), [(1, 1), (2, 1), (3, 0)])
def test_opencoods_ego_is_a_vehicle_or_else_the_first_pole(tmp_path, poles, vehicles):
    made = flat([box([15, 3])], azimuth_step_deg=30)
    made["units"] = [
        made["units"][0] | {"name": f"pole{k}", "position_m": [k, 0]} for k in range(poles)
    ]
    sensor = {"elevations_deg": [-10], "azimuth_step_deg": 30, "height_m": 2}
    made["vehicles"] = [{"name": "ada", "actor": 0, "sensors": [sensor]}] * vehicles
    native = polecast.generate(made, tmp_path / "a", frames=1, workers=1)
    export(native, tmp_path / "b", "opv2v", split=[1])
    agents = sorted(tmp_path.glob("b/train/*/*"), key=lambda path: path.name)
    ego = agents[int(agents[0].name) < 0]
    x_m = yaml.safe_load((ego / "000000.yaml").read_text())["lidar_pose"][0]
    assert x_m == pytest.approx(15 * vehicles, abs=1)
    assert sum(int(path.name) < 0 for path in agents) == poles
    back = polecast.import_dataset(tmp_path / "b", tmp_path / "c").dataset
    assert len(back) == poles + vehicles


def test_opencood_and_v2x_real_get_their_ranges_and_clouds(dataset, tmp_path, monkeypatch, open3d):
    result = export(dataset, tmp_path / "a", "opv2v")
    # In train all but the furthest. In val both stop at y = 40, and OpenCOOD at z = 1 too.
    assert result.kept == {"OpenCOOD": 4 + 2, "V2X-Real": 4 + 3}
    (cloud,) = tmp_path.glob("a/train/*/*/*.bin")
    np.testing.assert_array_equal(
        np.fromfile(cloud, "<f4").reshape(-1, 4)[:, :3],
        open3d.io.read_point_cloud(str(cloud.with_suffix(".pcd"))).points,
    )
    stock = tmp_path / "opencood/hypes_yaml/point_pillar_intermediate_fusion.yaml"
    stock.parent.mkdir(parents=True)
    stock.write_text(
        "{train_params: {}, postprocess: {max_num: 2}, preprocess: {cav_lidar_range: &a [0],"
        " args: {voxel_size: &b [0.4, 0.4, 4]}}, model: {range: *a, voxel: *b}}"
    )
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(tmp_path / "a/opencood_config.py"))
    config = yaml.safe_load((tmp_path / "a/opencood.yaml").read_text())
    low, high = np.reshape(config["model"]["range"], (2, 3))
    assert high[2] > (3.8 - 1.9) * 1.05 and config["model"]["voxel"][2] == high[2] - low[2]
    assert config["postprocess"]["max_num"] == 5


@pytest.mark.parametrize(
    ("format", "words"),
    [("openpcdet", "8 of 10"), ("dair-v2x", "4 of 10"), ("tumtraf", "6 of 10"), ("mcap", "10")],
)
def test_the_command_ends_with_what_is_kept_and_how_to_go_on(dataset, tmp_path, format, words):
    out = tmp_path / "a b; c"
    flags = ["--format", format, "-o", str(out), "--split", "1:1", "--gap", "0"]
    printed = CliRunner().invoke(app, ["export", str(dataset.root), *flags]).stdout
    assert f"{words} labels" in printed
    script = shlex.split(printed.partition("folder:\n")[2].replace(")", " )"))
    paths = [word for word in script if word.startswith(str(tmp_path))]
    assert bool(paths) == (format != "mcap")
    assert all(tmp_path.joinpath(path).exists() for path in paths)
