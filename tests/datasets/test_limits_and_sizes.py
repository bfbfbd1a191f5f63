import os

import numpy as np
import pytest

from polecast import Boxes, PolecastError
from polecast.datasets.checks.boxes import BoxCheck
from polecast.datasets.checks.findings import Findings
from polecast.datasets.importing.clouds import read_cloud_file
from polecast.scenarios.mesh_files import companions, parts, read_mesh
from polecast.twin.traffic import fitted_traffic, lanes_from_labels

MANY = 60_000_000
PLY = f"ply\nformat binary_little_endian 1.0\nelement vertex {MANY}\n" + "".join(
    f"property float {axis}\n" for axis in "xyz"
)


def sparse(path, head, size):
    path.write_bytes(head)
    os.truncate(path, len(head) + size)
    return path


@pytest.mark.parametrize("suffix", ["ply", "bin", "npy"])
def test_too_many_points_are_refused_as_such(tmp_path, suffix):
    path = tmp_path / f"c.{suffix}"
    if suffix == "npy":
        np.lib.format.open_memmap(path, "w+", "<f4", (MANY, 4))
    else:
        sparse(path, f"{PLY}end_header\n".encode() * (suffix == "ply"), 16 * MANY)
    with pytest.raises(PolecastError, match="over 50,000,000 points"):
        read_cloud_file(path, 4)


@pytest.mark.parametrize(
    ("name", "head", "size"),
    [
        ("m.stl", bytes(80) + MANY.to_bytes(4, "little"), 50 * MANY),
        ("m.ply", f"{PLY}element face {MANY}\nend_header\n".encode(), 25 * MANY),
        ("m.obj", b"v 0 0 0\n", 4_400_000_000),
    ],
    ids=["stl", "ply", "obj"],
)
@pytest.mark.parametrize("read", [read_mesh, companions])
def test_too_large_a_mesh_is_refused_as_such(tmp_path, name, head, size, read):
    with pytest.raises(PolecastError, match="50,000,000 triangles"):
        read(sparse(tmp_path / name, head, size))


def test_an_obj_is_counted_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "MAX_TRIANGLES", 2)
    (tmp_path / "m.obj").write_text("v unreadable" + "\nf 1 2 3" * 3)
    with pytest.raises(PolecastError, match="over 2 triangles"):
        read_mesh(tmp_path / "m.obj")


def cars():
    centres_m, sizes_m = [[10, 0, 0.8], [10, 9, 0.2]], [[4.5, 1.8, 1.5], [0.3, 0.3, 0.3]]
    return Boxes.create(["car", "car"], centres_m, sizes_m, np.zeros((2, 3)), id=[1, 2])


def test_a_tiny_car_marks_no_lane_and_no_size(caplog):
    spots, for_vehicles = lanes_from_labels(cars())
    assert set(spots[for_vehicles, 1]) == {0}
    assert "implausible size" in caplog.text
    assert fitted_traffic(cars(), 1)["sampler"]["sizes_m"]["car"][0] == [4.5, 1.8, 1.5]


def test_check_names_a_tiny_car():
    findings = Findings()
    xyz_m = np.ones((5, 3), np.float32)
    BoxCheck("lidar", None, 0, findings).measure(xyz_m, cars(), 0, "frame 0", findings)
    (finding,) = findings.all.values()
    assert finding.examples == ["frame 0: id 2 is a car of 0.30 x 0.30 x 0.30 m"]
