import laspy
import numpy as np
import pytest

import polecast
from polecast import PolecastError

# A VLP-16's lasers 0, 1, 2 and 15, which are its rings 0, 8, 1 and 15.
LASERS = np.array([0, 1, 2, 15])
XYZ_M = np.column_stack(
    [[10, 0, -10, 6], [0, 10, 0, 8], 10 * np.tan(np.radians([-15, 1, -13, 15]))]
)
TIMES_S = np.array([0, 0.025, 0.05, 0.075])
INTENSITIES = np.array([0, 51, 102, 255])
VELOVIEW = (
    '"Points_m_XYZ:0","Points_m_XYZ:1","Points_m_XYZ:2","X","Y","Z","intensity","laser_id",'
    '"azimuth","timestamp"'
)
LAYOUTS = {
    "veloview": (VELOVIEW, [XYZ_M, XYZ_M, INTENSITIES, LASERS, LASERS, TIMES_S * 1e6 + 2e9]),
    "top of the hour": (
        "intensity,laser_id,timestamp,Points:0,Points:1,Points:2",
        [INTENSITIES, LASERS, (TIMES_S * 1e6 - 30_000) % 3.6e9, XYZ_M],
    ),
    "ouster": (
        "# TIMESTAMP (ns), RANGE (mm), REFLECTIVITY, X (mm), Y (mm), Z (mm)",
        [TIMES_S * 1e9 + 5e12, LASERS, INTENSITIES, XYZ_M * 1000],
    ),
    "ouster-cli": (
        "# frame num: 0\n# TIMESTAMP (ns), ROW, DESTAGGERED IMAGE COLUMN, MEASUREMENT_ID, "
        "REFLECTIVITY (%), X1 (m), Y1 (m), Z1 (m)",
        [TIMES_S * 1e9 + 5e12, [15, 7, 14, 0], LASERS, LASERS, INTENSITIES, XYZ_M],
    ),
    "semicolons": ("x(m);y(m);z(m);Reflectivity;Time", [XYZ_M, INTENSITIES, TIMES_S + 1.7e9]),
    "cloudcompare": ("//X,Y,Z,Intensity,Time", [XYZ_M, INTENSITIES, TIMES_S]),
}


def write_csv(path, header, columns):
    rows = [",".join(f"{value:.6f}" for value in row) for row in np.column_stack(columns)]
    if ";" in header:
        rows = [row.replace(",", ";").replace(".", ",") for row in rows]
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([header, *rows]) + "\n")


def assert_is_the_cloud(frame):
    assert frame.xyz_m == pytest.approx(XYZ_M, abs=1e-3)
    assert frame.points["intensity"] == pytest.approx(INTENSITIES / 255)
    assert frame.points["time"] == pytest.approx(TIMES_S, abs=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_csv_clouds(tmp_path, layout):
    for k in range(2):
        write_csv(tmp_path / "in" / f"site (Frame 000{k}).csv", *LAYOUTS[layout])
    (tmp_path / "in" / "log.csv").write_text("frame,time\n0,0\n")
    result = polecast.import_dataset(tmp_path / "in", tmp_path / "out")
    assert len(result.dataset) == 2
    assert result.skipped == {"CSV files with no columns x, y and z": 1}
    assert_is_the_cloud(result.dataset[1])
    if "laser_id" in LAYOUTS[layout][0] or layout == "ouster-cli":
        assert result.dataset[1].points["ring"].tolist() == [0, 8, 1, 15]


def test_an_ousters_second_returns_in_csv(tmp_path):
    header = "X1 (m),Y1 (m),Z1 (m),REFLECTIVITY,X2 (m),Y2 (m),Z2 (m),REFLECTIVITY2"
    rows = [[5, 0, 0, 255, 9, 0, 0, 51], [0, 8, 0, 255, 0, 4, 0, 51], [0, 0, 3, 255, 0, 0, 0, 0]]
    write_csv(tmp_path / "a.csv", header, [rows])
    frame = polecast.import_dataset(tmp_path / "a.csv", tmp_path / "out").dataset[0]
    assert frame.xyz_m.sum(axis=1).tolist() == [5, 8, 3, 9, 4]
    assert frame.points["return_number"].tolist() == [1, 2, 1, 2, 1]
    assert frame.points["intensity"] == pytest.approx([1, 1, 1, 0.2, 0.2])


def test_poses_beside_clouds_are_no_frame(tmp_path):
    write_csv(tmp_path / "in" / "poses.csv", "x,y,z", [XYZ_M])
    np.save(tmp_path / "in" / "0.npy", XYZ_M)
    result = polecast.import_dataset(tmp_path / "in", tmp_path / "out")
    assert (len(result.dataset), sum(result.skipped.values())) == (1, 1)


def test_a_bad_cell_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z\n1,2,3\n1,two,3\n")
    with pytest.raises(PolecastError, match="a.csv, line 3.*'two'"):
        polecast.import_dataset(tmp_path / "a.csv", tmp_path / "out")


@pytest.mark.parametrize(("suffix", "point_format"), [(".las", 1), (".laz", 6)])
def test_las_and_laz(tmp_path, suffix, point_format):
    las = laspy.create(point_format=point_format)
    las.header.scales, las.header.offsets = [0.001] * 3, [100, 0, -50]
    las.x, las.y, las.z = XYZ_M.T
    las.intensity, las.gps_time = INTENSITIES * 257, TIMES_S + 400_000
    las.return_number = [1, 1, 2, 1]
    las.write(path := tmp_path / f"a{suffix}")
    frame = polecast.import_dataset(path, tmp_path / "out").dataset[0]
    assert_is_the_cloud(frame)
    assert frame.points["return_number"].tolist() == [1, 1, 2, 1]
    whole = path.read_bytes()
    for size in (50, len(whole) - 28):
        path.write_bytes(whole[:size])
        with pytest.raises(PolecastError, match="truncated"):
            polecast.import_dataset(path, tmp_path / "other")
