"""Each fast path of `export` and `check`, against the general code or library that it replaces."""

import threading
import uuid
from dataclasses import fields

import numpy as np
import pytest
import yaml
from helpers import box, flat
from scipy.spatial.transform import Rotation

import polecast
from polecast import Boxes, PolecastError
from polecast.core.classes import CLASSES
from polecast.core.frame import POINT_DTYPE
from polecast.core.geometry.boxes import count_members
from polecast.core.geometry.pose import make_pose, transform_points
from polecast.datasets import labels, records
from polecast.datasets.exporting.sample import token
from polecast.datasets.formats.opv2v_yaml import yaml_text
from polecast.exports import FORMATS


def random_boxes(rng, count, **columns):
    return Boxes.create(
        rng.choice(CLASSES, count),
        rng.normal(0, 4, (count, 3)),
        rng.uniform(0.5, 12, (count, 3)),
        rng.uniform(-3, 3, (count, 3)),
        **columns,
    )


@pytest.mark.parametrize("sources", [[""], ["", "Police car", "Grün"], ["Car", "total"]])
@pytest.mark.parametrize("count", [0, 1, 30])
def test_plain_label_files_are_read_as_any_table_is(tmp_path, monkeypatch, sources, count):
    rng = np.random.default_rng(count)
    boxes = random_boxes(
        rng,
        count,
        id=rng.integers(-1, 5, count),
        velocity_mps=rng.choice([np.nan, -1.25, 0], (count, 3)),
        points=rng.choice([np.nan, 0, 1250], count),
        source_class=rng.choice(sources, count),
    )
    plain, commented = tmp_path / "plain.txt", tmp_path / "commented.txt"
    plain.write_text(labels.format_labels(boxes))
    commented.write_text(labels.format_labels(boxes) + "# a comment\n")
    wanted = labels.read_labels(commented)
    if "total" not in sources:
        monkeypatch.delattr(labels, "read_table")
    found = labels.read_labels(plain)
    for name in (field.name for field in fields(Boxes)):
        np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name), strict=True)


@pytest.mark.parametrize("points", [0, 3000])
def test_counts_and_members_match_a_test_of_every_pair(points):
    rng = np.random.default_rng(1)
    boxes, xyz_m = random_boxes(rng, 60), rng.normal(0, 5, (points, 3)).astype(np.float32)
    boxes.centre_m[0, 0], boxes.size_m[1, 1], boxes.rpy_rad[2] = np.inf, -1, 0
    xyz_m[:2, 0] = np.nan
    turns = Rotation.from_euler("xyz", boxes.rpy_rad).as_matrix()
    with np.errstate(invalid="ignore"):
        local_m = (xyz_m - boxes.centre_m[:, None]) @ turns
    inside = (np.abs(local_m) <= boxes.size_m[:, None] / 2 + 0.1).all(axis=2)
    assert inside.sum() >= points  # so that the list of pairs has to grow
    assert count_members(boxes, xyz_m, 0.1).tolist() == inside.sum(axis=1).tolist()
    assert [m.tolist() for m in boxes.members(xyz_m, 0.1)] == [
        np.flatnonzero(row).tolist() for row in inside
    ]
    assert count_members(boxes[:2], xyz_m).tolist() == [0, 0]
    assert count_members(boxes[:0], xyz_m).tolist() == []


def test_passes_over_records_match_numpy():
    rng, points = np.random.default_rng(2), np.zeros(999, POINT_DTYPE)
    xyz_m = rng.normal(0, 30, (999, 3)).astype(np.float32)
    points["x"], points["y"], points["z"], points["intensity"] = *xyz_m.T, rng.random(999)
    pose = make_pose((1, 2, 3), (0.1, 0.2, 0.3))
    moved_m = transform_points(pose, xyz_m).astype(np.float32)
    np.testing.assert_allclose(records.moved_above(pose, xyz_m, 0.2), moved_m[moved_m[:, 2] > 0.2])
    records.move_in_place(pose, *records.xyz_columns(points))
    np.testing.assert_allclose(
        records.packed_xyzi(points, 255), np.column_stack([moved_m, points["intensity"] * 255])
    )
    assert records.quick_digest(xyz_m) == records.quick_digest(rng.permutation(xyz_m))
    assert records.quick_digest(xyz_m) != records.quick_digest(rng.permuted(xyz_m, axis=0))


def test_tokens_are_uuids_of_version_5():
    for k in range(50):
        assert token("é", k) == uuid.uuid5(uuid.NAMESPACE_OID, f"é/{k}").hex


def test_opv2v_text_is_what_pyyaml_writes():
    rng = np.random.default_rng(3)

    def numbers(count):
        values = rng.normal(size=count) * 10.0 ** rng.integers(-6, 3, count)
        special = rng.choice([0.0, -0.0, 1e-7, 1e22, np.nan, np.inf, -np.inf], count)
        return np.where(rng.random(count) < 0.2, special, values).tolist()

    for count in (0, *[3] * 40):
        vehicles = {
            int(id): {"location": numbers(3), "speed": numbers(1)[0], "obj_type": "Car"}
            for id in rng.integers(2**48, size=count)
        }
        camera = {"cords": numbers(6), "extrinsic": [numbers(k) for k in (4, 5, 12)]}
        data = {"vehicles": vehicles, "lidar_pose": numbers(6), "camera0": camera}
        assert yaml_text(data) == yaml.safe_dump(data, default_flow_style=None)


@pytest.fixture
def dataset(tmp_path):
    scene = flat([box((12, 0), speed_mps=5), box((9, 6))], model="vlp-16", height_m=2)
    return polecast.generate(scene, tmp_path / "data", frames=12)


def test_any_number_of_workers_exports_the_same_files(dataset, tmp_path):
    sorted(dataset.root.rglob("*.txt"))[3].unlink()
    for format in FORMATS:
        outputs = []
        for workers in (1, 3):
            out = tmp_path / f"{format}-{workers}"
            result = polecast.export_dataset(dataset, out, format=format, workers=workers)
            files = {p.relative_to(out): p.read_bytes() for p in out.rglob("*") if p.is_file()}
            outputs.append((files, result.frames, list(result.dropped.items())))
        assert outputs[0] == outputs[1], format


def test_workers_meet_damaged_clouds_in_order(dataset, tmp_path):
    damaged, threads = sorted(dataset.root.rglob("*.pcd"))[2:9], threading.active_count()
    for path in damaged:
        path.write_bytes(path.read_bytes()[:-1])
    audit = polecast.check(dataset, workers=3)
    assert audit == polecast.check(dataset, workers=1)
    (fault,) = (fault for fault in audit.faults if fault.kind == "unreadable-file")
    assert fault.count == 7
    assert [text.split(": ")[0] for text in fault.examples] == list(map(str, damaged[:5]))
    with pytest.raises(PolecastError, match=damaged[0].name):
        polecast.export_dataset(dataset, tmp_path / "out", format="openlabel", workers=3)
    assert not (tmp_path / "out").exists() and threading.active_count() <= threads
    with pytest.raises(PolecastError, match="Give 1 or more"):
        polecast.check(dataset, workers=0)
