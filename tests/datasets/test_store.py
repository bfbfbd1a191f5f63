import json

import numpy as np
import pytest
from helpers import box, first_frame, flat
from pypcd4 import PointCloud

import polecast
from polecast import Boxes, PolecastError
from polecast.datasets.labels import format_labels, read_labels

SCENARIO = flat([box([12, 3], yaw=25, speed_mps=5)], pitch_deg=20, ideal=False)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return polecast.generate(SCENARIO, tmp_path_factory.mktemp("store"), frames=3, seed=[0, 5]).root


def test_the_layout_is_the_contract(root):
    names = sorted(p.name for p in (root / "pole" / "lidar").iterdir())
    assert names[:3] == ["0" * 19 + ".pcd", "0" * 19 + ".txt", "0000000000100000000.pcd"]
    header, row = (root / "pole/lidar" / names[1]).read_text().splitlines()
    assert (
        header == "# id class x y z length width height roll pitch yaw "
        "vx vy vz wx wy wz points visibility score"
    )
    assert row.split()[:2] + row.split()[5:8] + row.split()[-1:] == [
        "1",
        "car",
        "4.600000",
        "1.800000",
        "1.400000",
        "nan",
    ]
    manifest = json.loads((root / "dataset.json").read_text())
    assert manifest["format_version"] == 1
    assert manifest["sensors"][0]["world_from_sensor"][2][3] == 6
    assert (
        first_frame(manifest["scenario"]).points.tobytes() == first_frame(SCENARIO).points.tobytes()
    )


def test_pypcd4_and_open3d_read_our_clouds(root, open3d):
    path, expected = root / "pole/lidar" / f"{0:019d}.pcd", first_frame(SCENARIO)
    assert (PointCloud.from_path(path).pc_data == expected.points).all()
    assert (np.asarray(open3d.io.read_point_cloud(str(path)).points) == expected.xyz_m).all()
    cloud = open3d.t.io.read_point_cloud(str(path))
    for name in ("intensity", "ring", "time", "instance"):
        assert (cloud.point[name].numpy().ravel() == expected.points[name]).all()


def test_the_reader_selects_and_slices(root):
    dataset = polecast.open_dataset(root)
    second = dataset.select("pole", sequence="seed-5")
    assert (len(dataset), len(second), len(dataset[1:3])) == (6, 3, 2)
    assert second[-1].stamp_ns == 10**14 + 200_000_000
    assert dataset.sequence_of(second[0].stamp_ns) == "seed-5"
    assert second[0].points.tobytes() == first_frame({**SCENARIO, "seed": 5}).points.tobytes()
    with pytest.raises(PolecastError, match="Did you mean 'pole/lidar'"):
        dataset.select("pole/lidr")


def test_the_reader_is_lazy_and_names_a_truncated_cloud(tmp_path):
    polecast.generate(SCENARIO, tmp_path, frames=2)
    cloud = tmp_path / "pole/lidar" / f"{0:019d}.pcd"
    cloud.write_bytes(cloud.read_bytes()[:5000])
    dataset = polecast.open_dataset(tmp_path)
    assert len(dataset[1].points) > 1000 and len(dataset.labels(0)) == 1
    with pytest.raises(PolecastError, match=r"0\.pcd.*truncated"):
        dataset[0]


def test_a_frame_may_be_empty(tmp_path):
    frame = polecast.generate(flat(top={"site": {"ground": False}}), tmp_path, frames=1)[0]
    assert (len(frame.points), len(frame.labels)) == (0, 0)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "dataset.json").write_text('{"format_version": 3}')
    with pytest.raises(PolecastError, match="Upgrade polecast"):
        polecast.open_dataset(tmp_path)


def test_labels_go_by_column_name(tmp_path):
    (tmp_path / "a.txt").write_text(
        "# yaw class extra height width length z y x\n0.5 Tram 9 3 2.4 30 1 2 3\n"
    )
    labels = read_labels(tmp_path / "a.txt")
    assert (labels.centre_m.tolist(), labels.size_m.tolist()) == ([[3, 2, 1]], [[30, 2.4, 3]])
    assert (labels.class_name[0], labels.source_class[0], labels.id[0]) == ("other", "Tram", -1)
    assert labels.rpy_rad.tolist() == [[0, 0, 0.5]] and np.isnan(labels.points[0])


def test_a_sources_class_name_cannot_break_a_row(tmp_path):
    boxes = Boxes.create("bus", [0, 0, 0], 1, source_class="School bus\n# 校车")
    (tmp_path / "a.txt").write_text(format_labels(boxes))
    assert [len(line.split()) for line in format_labels(boxes).splitlines()] == [22, 21]
    assert read_labels(tmp_path / "a.txt").source_class[0] == "School bus\n# 校车"
