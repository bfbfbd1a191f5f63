"""Each fault is planted in a sound dataset."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import box, cli, flat

import polecast
from polecast.datasets.labels import format_labels, read_labels
from polecast.datasets.pcd import write_pcd

SCENARIO = polecast.load_scenario(
    "t-junction",
    {
        "rate_hz": 1,
        "units.0.sensors.0.azimuth_step_deg": 0.4,
        "units.0.sensors.0.pitch_deg": 14,
        "units.0.sensors.0.yaw_deg": -57,
    },
)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return polecast.generate(SCENARIO, tmp_path_factory.mktemp("sound"), frames=6, seed=[1, 2])


@pytest.fixture
def copy(sound, tmp_path):
    return shutil.copytree(sound.root, tmp_path / "copy")


def kinds(*datasets, **options):
    return {finding.kind for finding in polecast.check(*datasets, **options).faults}


def nth(root, suffix, k=2):
    return sorted(root.glob(f"*/*/*{suffix}"))[k]


def test_a_sound_dataset_passes_with_statistics(sound):
    result = cli("check", sound.root, "--json", "--split", "1:1")
    report = json.loads(result.stdout)
    cars = polecast.Boxes.concatenate([f.labels[f.labels.class_name == "car"] for f in sound])
    row = report["statistics"][str(sound.root)]["classes"]["car"]
    assert (result.returncode, report["ok"], report["findings"]) == (0, True, [])
    assert row["boxes"] == sum(row["by_range_m"].values()) == len(cars)
    assert row["mean_size_m"] == pytest.approx(cars.size_m.mean(axis=0), abs=1e-3)


def test_smeared_sweeps_are_no_fault(tmp_path):
    scenario = polecast.load_scenario("highway", {"units.0.sensors.*.motion_during_sweep": True})
    assert kinds(polecast.generate(scenario, tmp_path, frames=2)) == set()


def test_smeared_sweeps_of_a_later_site_are_no_fault(tmp_path):
    fast = box([-8, 8], speed_mps=100)
    polecast.generate(flat([fast], height_m=2, motion_during_sweep=True), tmp_path, frames=1)
    manifest = json.loads((tmp_path / "dataset.json").read_text())
    units, manifest["scenario"]["units"] = manifest["scenario"]["units"], []
    (tmp_path / "dataset.json").write_text(json.dumps(manifest))
    assert kinds(tmp_path)
    manifest["origin"]["other_units"] = units
    (tmp_path / "dataset.json").write_text(json.dumps(manifest))
    assert not kinds(tmp_path)


@pytest.mark.parametrize(
    ("plant", "kind"),
    [
        (
            lambda root: nth(root, ".pcd").write_bytes(nth(root, ".pcd").read_bytes()[:900]),
            "unreadable-file",
        ),
        (lambda root: nth(root, ".txt").write_text("nonsense"), "unreadable-file"),
        (lambda root: nth(root, ".txt").unlink(), "unpaired-file"),
        (lambda root: nth(root, ".pcd", -1).unlink(), "unpaired-file"),
        (lambda root: [nth(root, suffix).unlink() for suffix in (".pcd", ".txt")], "stamp-gap"),
        (
            lambda root: shutil.copy(nth(root, ".pcd"), nth(root, ".pcd").with_name("copy.pcd")),
            "misnamed-file",
        ),
    ],
)
def test_faults_in_files(copy, plant, kind):
    plant(copy)
    assert kinds(copy) == {kind}


def test_one_box_that_lost_its_points_fails_the_command(copy):
    labels = read_labels(nth(copy, ".txt"))
    labels.centre_m[labels.points.argmax(), 2] += 9
    nth(copy, ".txt").write_text(format_labels(labels))
    result = cli("check", copy)
    assert (
        result.returncode == 1
        and "FAULT empty-box" in result.stdout
        and nth(copy, ".txt").stem in result.stdout
    )


MISTAKES = {
    "turned by 90": lambda b: replace(b, rpy_rad=b.rpy_rad + np.array([0, 0, np.pi / 2])),
    "mirrored in heading": lambda b: replace(b, rpy_rad=b.rpy_rad * (1, 1, -1)),
    "mirrored left to right": lambda b: replace(
        b, centre_m=b.centre_m * (1, -1, 1), rpy_rad=b.rpy_rad * (1, 1, -1)
    ),
    "lifted": lambda b: replace(b, centre_m=b.centre_m - b.size_m * (0, 0, 0.5)),
    "lowered": lambda b: replace(b, centre_m=b.centre_m + b.size_m * (0, 0, 0.5)),
}


@pytest.mark.parametrize("cure", MISTAKES)
def test_a_conversion_mistake_is_named(sound, tmp_path, cure):
    polecast.export_dataset(sound[:3], tmp_path / "a", format="kitti")
    root = polecast.import_dataset(tmp_path / "a", tmp_path / "b").dataset.root
    assert kinds(root, split=[1]) == set()
    for path in root.glob("*/*/*.txt"):
        path.write_text(
            format_labels(
                replace(MISTAKES[cure](read_labels(path)), points=np.nan * read_labels(path).points)
            )
        )
    messages = [
        f.message
        for f in polecast.check(root, split=[1]).faults
        if f.message.startswith("sensors whose")
    ]
    assert len(messages) == 1 and cure in messages[0]


def test_leaks_between_datasets(sound, tmp_path):
    first, second = (sound.select(sequence=name) for name in ("seed-1", "seed-2"))
    assert kinds(first, second) == set()
    assert kinds(first[:1], first[5:]) == {"shared-tracks"}
    twin = polecast.generate(SCENARIO, tmp_path, frames=1, seed=1)
    with nth(tmp_path, ".pcd", 0).open("r+b") as file:
        write_pcd(file, first[0].points[::-1])
    assert kinds(twin, first) == {"identical-frames", "shared-tracks"}
    soon = polecast.generate(
        polecast.load_scenario(SCENARIO, {"rate_hz": 20}), tmp_path / "soon", frames=2, seed=1
    )
    assert kinds(soon[1:], first) == {"near-identical-frames", "shared-tracks"}


def test_a_test_frame_in_another_formats_training_set(sound, tmp_path):
    polecast.export_dataset(sound, tmp_path / "a", format="openlabel", split=(1, 1))
    assert kinds(tmp_path / "a") == set()
    for path in (min(tmp_path.glob(f"a/val/*/*/*{suffix}")) for suffix in (".pcd", ".json")):
        shutil.copy(path, tmp_path / "a/train" / path.relative_to(tmp_path / "a/val"))
    assert "identical-frames" in kinds(tmp_path / "a")


@pytest.mark.parametrize(
    ("gone", "named"), [("label_2/000001.txt", "000001.bin"), ("velodyne/000001.bin", "000001.txt")]
)
def test_unpaired_files_of_another_format_are_named(sound, tmp_path, gone, named):
    polecast.export_dataset(sound[:3], tmp_path, format="kitti", split=[1])
    (tmp_path / "training" / gone).unlink()
    (fault,) = polecast.check(tmp_path).faults
    assert (fault.kind, fault.count) == ("unpaired-file", 1) and fault.examples[0].endswith(named)


def test_a_sensor_that_stops_early(tmp_path):
    scene = flat(azimuth_step_deg=5)
    scene["units"].append(scene["units"][0] | {"name": "other"})
    polecast.generate(scene, tmp_path, frames=3)
    for path in tmp_path.glob("other/*/*200000000.*"):
        path.unlink()
    assert kinds(tmp_path) == {"stamp-gap"}


def test_a_track_is_known_by_its_id_in_one_sequence_and_not_by_a_models_size(sound, copy):
    for k, path in enumerate(sorted(copy.glob("*/*/*.txt"))):
        labels = read_labels(path)
        path.write_text(format_labels(replace(labels, size_m=labels.size_m + 0.01 * k)))
    resized = polecast.open_dataset(copy)
    assert kinds(resized[:1], resized[5:6]) == {"shared-tracks"}
    recorded = polecast.generate(SCENARIO, copy.with_name("again"), frames=6, seed=1)
    assert kinds(sound[:1], recorded[5:]) == {"shared-tracks"}
    recorded.manifest.origin["source"] = "record"
    assert kinds(sound[:1], recorded[5:]) == set()
