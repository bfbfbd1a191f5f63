import numpy as np
import pyproj
import pytest
from recordings import save, save_las, spin

import polecast
from polecast import PolecastError, import_dataset

XYZ_M = spin()[0]
UTM_M = np.array([690_123.456, 5_340_654.321, 520])


def in_world_m(frame):
    return frame.xyz_m @ frame.world_from_sensor[:3, :3].T + frame.world_from_sensor[:3, 3]


@pytest.mark.parametrize(
    ("suffix", "unit", "per_metre", "word"),
    [
        (".npy", "mm", 1000, "millimetres"),
        (".pcd", "cm", 100, "centimetres"),
        (".csv", "km", 0.001, "kilometres"),
        (".las", "mm", 1000, "millimetres"),
    ],
)
def test_other_units_are_refused_until_they_are_given(tmp_path, suffix, unit, per_metre, word):
    save(path := tmp_path / f"a{suffix}", XYZ_M * per_metre)
    with pytest.raises(PolecastError, match=f"a{suffix}.*{word}.*--length-unit {unit}"):
        import_dataset(path, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    dataset = import_dataset(path, tmp_path / "out", length_unit=unit).dataset
    assert dataset[0].xyz_m == pytest.approx(XYZ_M, abs=1e-4)
    assert dataset.manifest.origin["length_unit"] == unit


def test_a_given_unit_replaces_the_headings(tmp_path):
    (tmp_path / "a.csv").write_text("X (mm),Y (mm),Z (mm)\n1000,2000,-3000\n")
    frame = import_dataset(tmp_path / "a.csv", tmp_path / "out", length_unit="cm").dataset[0]
    assert frame.xyz_m.tolist() == [[10, 20, -30]]
    with pytest.raises(PolecastError, match="--length-unit.*'s'.*mm"):
        import_dataset(tmp_path / "a.csv", tmp_path / "other", length_unit="s")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.random.default_rng(0).bytes(4800), "integers, packets"),
        (np.random.default_rng(0).bytes(4801), "integers, packets"),
        ((XYZ_M * 1000).astype("<i4").tobytes(), "integers"),
        ((XYZ_M * 100).astype("<i2").tobytes(), "integers"),
        (XYZ_M.astype(">f4").tobytes(), "little-endian"),
        (XYZ_M.tobytes(), "64-bit floats"),
    ],
    ids=range(6),
)
@pytest.mark.filterwarnings("error")
def test_bytes_that_are_no_floats_are_refused(tmp_path, data, cause):
    (tmp_path / "0.bin").write_bytes(data)
    with pytest.raises(PolecastError, match=f"0.bin.*not float32 points.*{cause}"):
        import_dataset(tmp_path, tmp_path / "out")


@pytest.mark.parametrize("suffix", [".las", ".csv", ".pcd", ".ply", ".npy"])
def test_map_coordinates_keep_their_millimetres(tmp_path, suffix):
    xyz_m = XYZ_M + UTM_M
    save(tmp_path / f"a{suffix}", xyz_m if suffix == ".las" else np.vstack([xyz_m, [0, 0, 0]]))
    dataset = import_dataset(tmp_path, tmp_path / "out").dataset
    assert in_world_m(dataset[0]) == pytest.approx(xyz_m, abs=1e-3, rel=0)
    assert np.abs(dataset[0].xyz_m).max() < 30
    assert dataset.manifest.sensors[0].ground_plane[:3] == pytest.approx([0, 0, 1], abs=1e-3)
    assert dataset.manifest.origin["map_offsets_m"] == {"pole/lidar": [690_123, 5_340_654, 521]}


def test_labels_move_with_their_cloud(tmp_path):
    np.save(tmp_path / "a.npy", XYZ_M + UTM_M)
    x_m, y_m, z_m = XYZ_M[0] + UTM_M
    (tmp_path / "a.txt").write_text(f"{x_m} {y_m} {z_m} 1 1 1 0 Pedestrian\n")
    frame = import_dataset(tmp_path, tmp_path / "out").dataset[0]
    assert frame.labels.centre_m[0] == pytest.approx(frame.xyz_m[0], abs=1e-3)
    assert frame.labels.points.tolist() == [1]


def test_a_las_in_feet_keeps_its_place_on_earth(tmp_path):
    xyz_ft = XYZ_M * 3937 / 1200 + (987_000, 210_000, 50)
    save_las(tmp_path / "a.las", xyz_ft, crs="EPSG:2263")
    dataset = import_dataset(tmp_path, tmp_path / "out").dataset
    place = dataset.manifest.georeference
    x_m, y_m = (in_world_m(dataset[0])[:, :2] - place.offset_m).T
    found_deg = pyproj.Proj(place.projection)(x_m, y_m, inverse=True)
    true_deg = pyproj.Proj("EPSG:2263", preserve_units=True)(*xyz_ft[:, :2].T, inverse=True)
    assert np.array(found_deg) == pytest.approx(np.array(true_deg), abs=1e-8, rel=0)
    assert in_world_m(dataset[0])[:, 2] == pytest.approx(50 * 1200 / 3937 - 4, abs=1e-3)


def test_rounded_map_coordinates_and_degrees_are_named(tmp_path, caplog):
    np.save(tmp_path / "a.npy", (XYZ_M + UTM_M).astype("f4"))
    import_dataset(tmp_path / "a.npy", tmp_path / "out")
    assert "rounded them to 0.5 m" in caplog.text
    np.save(tmp_path / "a.npy", XYZ_M * (1e-5, 1e-5, 1) + (11.6, 48.2, 520))
    with pytest.raises(PolecastError, match="degrees of longitude"):
        import_dataset(tmp_path / "a.npy", tmp_path / "other")


def heights_m(dataset):
    return {info.key: round(info.ground_plane[3], 2) for info in dataset.manifest.sensors}


def test_two_ousters_in_one_folder(tmp_path):
    for sensor, height_m in enumerate([6, 3]):
        for k in range(2):
            save(tmp_path / f"in/site_s{sensor}_{k}.csv", spin(height_m=height_m)[0])
    dataset = import_dataset(tmp_path / "in", tmp_path / "out").dataset
    assert heights_m(dataset) == {"s0/lidar": 6, "s1/lidar": 3} and len(dataset) == 4


def test_each_folder_is_a_sensor_whatever_its_format_and_name(tmp_path):
    long_name = "a very long name for the pole at the "
    folders = {f"{long_name}north": ".pcd", f"{long_name}south": ".pcd", "east": ".csv"}
    for index, (folder, suffix) in enumerate(folders.items()):
        for number in range(index + 5, 9):
            save(tmp_path / f"in/{folder}/{number}{suffix}", spin(height_m=3 + index)[0])
    save(tmp_path / "in/poses/all.csv", XYZ_M)
    (tmp_path / "in/west.osf").touch()
    result = import_dataset(tmp_path / "in", tmp_path / "out")
    assert list(heights_m(result.dataset).values()) == [3, 4, 5]
    assert result.dataset.select("east").stamps_ns.tolist() == [2 * 10**8, 3 * 10**8]
    assert [len(named) for named in result.examples.values() if named] == [1, 1]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("a.osf", "Ouster OSF.*ouster-cli source"),
        ("scans/a.E57", "E57.*CloudCompare"),
        ("a.bag", "record --bag"),
        ("a.tar.gz", "Unpack"),
    ],
)
def test_other_formats_are_named(tmp_path, name, words):
    (tmp_path / "in/scans").mkdir(parents=True)
    (tmp_path / "in/readme.txt").touch()
    (tmp_path / "in" / name).write_bytes(bytes(100))
    for source in (tmp_path / "in", tmp_path / "in" / name):
        with pytest.raises(PolecastError, match=words):
            polecast.import_dataset(source, tmp_path / "out")
