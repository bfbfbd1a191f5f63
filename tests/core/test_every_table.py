"""Each habit of people and spreadsheets, over each reader of tables."""

import csv
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import polecast
from polecast import PolecastError
from polecast.analysis.mounting.poles import given_poles
from polecast.captures import hesai_angles
from polecast.core.files.table import read_table
from polecast.datasets.importing.clouds import read_cloud_file
from polecast.datasets.labels import read_labels
from polecast.scenarios import beam_tables
from polecast.scenarios.traffic import counts
from polecast.scenarios.traffic.replay.formats import find_format
from polecast.scenarios.traffic.replay.recording import Source


def tracks(path):
    scenario = polecast.Scenario.model_construct(shapes={})
    return find_format(path).read(Source(path, scenario))


def track_x(path):
    return [track.poses[0, 0] for track in tracks(path)]


def keypoints(path):
    seen = []

    def solve(lens, pose, xyz_m, *_):
        seen.extend(xyz_m[:, 0])

    camera = path.with_name("camera.yaml")
    camera.write_text(
        "{width: 9, height: 9, K: [9,0,4,0,9,4,0,0,1], world_from_camera: "
        "[1,0,0,0,0,1,0,0,0,0,1,0]}"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("polecast.calibration.files.solve", solve)
        polecast.calibrate(camera, path)
    return seen


def hesai_azimuths(path):
    lasers = len(read_table(path, {"azimuth": ()}).lines)
    return hesai_angles._read_correction(path, SimpleNamespace(lasers=lasers)).azimuths_deg


# By the module that calls `read_table`: a header, a row, and what gives the rows' values.
READERS = {
    "poles": ("name,x,y", "{name},{value},2", lambda path: given_poles(path).xy_m[:, 0]),
    "files": ("name,x,y,z,u,v", "{name},{value},2,0,5,5", keypoints),
    "plain": ("id,time_s,x,y", "{name},0,{value},2", track_x),
    "columns": ("track_id,timestamp_ms,agent_type,x,y", "{name},0,car,{value},2", track_x),
    "counts": ("name,approach,left", "{name},n,{value}", lambda p: [r[2] for r in counts._rows(p)]),
    "beam_tables": (
        "name,elevation,azimuth",
        "{name},{value},2",
        lambda path: beam_tables._text_table(path)["elevations_deg"],
    ),
    "hesai_angles": ("name,azimuth,elevation", "{name},{value},2", hesai_azimuths),
    "csv_clouds": ("name,x,y,z", "{name},{value},2,1", lambda path: read_cloud_file(path, 4)["x"]),
    "labels": (
        "name,class,x,y,z,length,width,height,yaw",
        "{name},car,{value},2,1,4,2,2,0",
        lambda path: read_labels(path).centre_m[:, 0],
    ),
}


@pytest.fixture(params=READERS)
def read(request, tmp_path):
    header, row, reader = READERS[request.param]

    def read(rows, separator=","):
        lines = [row.replace(",", separator).format(name=n, value=v) for n, v in rows.items()]
        (tmp_path / "t.csv").write_text("\n".join([header.replace(",", separator), *lines]))
        return list(reader(tmp_path / "t.csv"))

    return read


def test_every_reader_of_tables_is_listed():
    sources = Path(polecast.__file__).parent.rglob("*.py")
    callers = {
        path.stem
        for path in sources
        if re.search(r"(=|return|in) (read_table|read_blocks)\(", path.read_text("utf-8"))
    }
    assert callers == set(READERS)


def test_names_may_start_with_a_hash(read, caplog):
    assert read({"#1": 3, "#2": 4, "P3": 5}) == [3, 4, 5]
    assert "the row is" not in caplog.text


@pytest.mark.parametrize(
    ("names", "values", "note"),
    [
        (["A", "# B", "C"], [3, 5], "left out as a comment"),
        (["1", "#2", "3"], [3, 5], "left out as a comment"),
        (["A", "#B", "C"], [3, 4, 5], "read as data"),
        (["A", "Total", "C"], [3, 5], "left out as a total"),
        (["1", "Grand total:", "3"], [3, 5], "left out as a total"),
    ],
)
def test_a_doubtful_row_is_named(read, caplog, names, values, note):
    assert read(dict(zip(names, [3, 4, 5], strict=True))) == values
    assert f"line 3: the row is {note}" in caplog.text


@pytest.mark.parametrize(
    ("separator", "cells", "values"),
    [
        (",", ['"1,250"', "2.5"], [1250, 2.5]),
        (",", ['"1,250"', '"2,5"'], [1.25, 2.5]),
        (",", ['"1,250.5"', '"1,300"'], [1250.5, 1300]),
        (";", ["1,250", "2"], [1.25, 2]),
        (";", ["1.250,5", "1\u202f300,5"], [1250.5, 1300.5]),
        (";", ["1'250.5", "1.250"], [1250.5, 1.25]),
    ],
)
def test_thousands_separators(read, separator, cells, values):
    assert read(dict(zip("AB", cells, strict=True)), separator) == values


@pytest.mark.parametrize(("separator", "cells"), [(",", ['"1,250"', "2"]), (";", ["1.250", "2,5"])])
def test_an_ambiguous_number_is_refused(read, separator, cells):
    with pytest.raises(PolecastError, match=r"line 2.*ambiguous"):
        read(dict(zip("AB", cells, strict=True)), separator)


@pytest.mark.parametrize(("separator", "cell"), [(";", "1.250"), ("\t", "1,250")])
def test_a_likely_decimal_mark_is_named(read, caplog, separator, cell):
    assert read({"A": cell, "B": 2}, separator) == [1.25, 2]
    assert "is read as a decimal mark" in caplog.text


@pytest.fixture(params=READERS)
def read_edited(request, tmp_path, caplog):
    """Read two rows with the values 3 and 4, after `edit` has changed the table's three lines."""
    header, row, reader = READERS[request.param]
    caplog.set_level("INFO")

    def read(edit, encoding="utf-8"):
        lines = edit(header, row.format(name="A", value=3), row.format(name="B", value=4))
        (tmp_path / "t.csv").write_bytes("\r\n".join(lines).encode(encoding))
        return list(reader(tmp_path / "t.csv"))

    return read


def test_an_unused_column_is_named(read_edited, caplog):
    assert read_edited(lambda head, a, b: [f"{head},Owner", f"{a},city", f"{b},state"]) == [3, 4]
    assert re.search(r"t\.csv: the column.*'Owner'.* not used", caplog.text)


def test_an_unknown_unit_is_refused(read_edited):
    def edit(head, *rows):
        return [re.sub(r"\b(x|left|elevation)\b", r"\1 (cubits)", head), *rows]

    with pytest.raises(PolecastError, match="'cubits' is not a known unit"):
        read_edited(edit)


@pytest.mark.parametrize("encoding", ["utf-8", "gbk", "utf-16"])
@pytest.mark.parametrize("heading", ["note", '"a\nnote"'])
def test_quoted_line_breaks(read_edited, caplog, heading, encoding):
    def edit(head, a, b):
        return [f"{heading},{head}", f'"北门\n\n# 5"" pipe\r\n7",{a}', f'"x\n",{b}']

    assert read_edited(edit, encoding) == [3, 4]
    assert "the row is" not in caplog.text


def test_a_stray_quote_swallows_no_row(read_edited):
    assert read_edited(lambda head, a, b: [f"{head},note", f'{a},"old', f'{b},"new" one']) == [3, 4]


def test_any_text_that_python_writes_is_read(tmp_path):
    rng = np.random.default_rng(0)
    for separator in ",;\t":
        notes = ["a" + "".join(rng.choice(list('b1 ,;"\n#'), 6)) + "z" for _ in range(200)]
        with (tmp_path / "t.csv").open("w", newline="") as file:
            csv.writer(file, delimiter=separator).writerows([("x", "name"), *enumerate(notes)])
        assert read_table(tmp_path / "t.csv", {"x": (), "name": ()}).columns["name"] == notes


def test_a_long_cloud_is_never_cut_inside_quotes(tmp_path, monkeypatch):
    monkeypatch.setattr("polecast.core.files.long_table._BLOCK_CHARACTERS", 1000)
    monkeypatch.setattr("polecast.core.files.long_table._FEW_CHARACTERS", 300)
    rows = [f'{k},2,1,"pole\n#{k}\nnorth"\n' for k in range(300)]
    (tmp_path / "t.csv").write_text("x,y,z,note\n" + "".join(rows))
    assert read_cloud_file(tmp_path / "t.csv", 4)["x"].tolist() == list(range(300))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,\n1,2,3", "'unnamed 3' is not used"),
        ('x,y,name\n1,2,"\n3,4,"', "lines that look like rows"),
    ],
)
def test_values_that_would_be_lost_are_named(tmp_path, caplog, text, message):
    (tmp_path / "t.csv").write_text(text)
    given_poles(tmp_path / "t.csv")
    assert message in caplog.text


@pytest.mark.parametrize(
    ("header", "row", "per_hour"),
    [
        ("turn,count (veh/15min)", "left,30", 120),
        ("turn,Volume [vehicles per 5 minutes]", "left,30", 360),
        ("turn,count (veh/0.5h)", "left,30", 60),
        ("turn,flow (veh/day)", "left,48", 2),
        ("turn,count (veh)", "left,30", 30),
        ("turn,count,vehicles_per_hour", "left,30,90", 90),
        ("left (veh/h)", "30", 30),
        ("left (15-min)", "30", 120),
        ("left_vph", "30", 30),
    ],
)
def test_units_of_turning_counts(tmp_path, header, row, per_hour):
    (tmp_path / "t.csv").write_text(f"approach,{header}\nnorth,{row}")
    assert list(counts._rows(tmp_path / "t.csv")) == [("north", "left", pytest.approx(per_hour))]


@pytest.mark.parametrize("unit", ["%", "px", "pcu/h", "min", "veh/0min"])
def test_what_is_no_flow_of_vehicles_is_refused(tmp_path, unit):
    (tmp_path / "t.csv").write_text(f"approach,left ({unit})\nnorth,30")
    with pytest.raises(PolecastError, match="not a known unit of traffic flow"):
        list(counts._rows(tmp_path / "t.csv"))


def test_units_in_label_files(tmp_path, caplog):
    for name in ("0.txt", "1.txt"):
        (tmp_path / name).write_text(
            "class,x,y,z,length,width,height,roll_deg,pitch_deg,yaw (deg),vx_kmh,points (k),tag\n"
            "car,10,2,0,4.5,1.8,1.5,5,10,90,36,2,a"
        )
        boxes = read_labels(tmp_path / name)
        assert np.degrees(boxes.rpy_rad[0]) == pytest.approx([5, 10, 90])
        assert boxes.velocity_mps[0, 0] == pytest.approx(10)
    assert caplog.text.count("'tag' is not used") == 1
    assert caplog.text.count("the unit 'k' of the column 'points (k)' is not used") == 1


def test_units_of_other_columns(tmp_path, caplog):
    path = tmp_path / "t.csv"
    path.write_text("Channel,fire time (ms)\n1,0.05")
    assert beam_tables.read_firing_times(path, np.array([1.0])) == pytest.approx([50e-6])
    path.write_text("id,time,x,y,Yaw (°)\n1,0,0,0,90")
    assert tracks(path)[0].poses[0, 3] == pytest.approx(np.pi / 2)
    path.write_text("time (ms);id;x;y;angle;type;speed;pos\n1500;a;300;0;90;car;1;0")
    assert tracks(path)[0].times_s == pytest.approx([1.5])
    path.write_text("x,y,z,intensity (dB),time (ticks)\n1,2,3,4,5")
    read_cloud_file(path, 4)
    assert "the unit 'dB'" in caplog.text
    assert "the unit 'ticks'" in caplog.text


@pytest.mark.parametrize("reader", ["plain", "columns"])
@pytest.mark.parametrize(
    ("given", "names"),
    [
        (["7.0", "12.00", "3"], {"7", "12", "3"}),
        (['"7,0"', "8.000"], {"7", "8"}),
        (["1.0", "1.1", "1"], {"1.0", "1.1", "1"}),
        (["1", "1.000"], {"1", "1.000"}),
    ],
)
def test_ids_that_were_saved_as_floats(tmp_path, reader, given, names):
    header, row, _ = READERS[reader]
    rows = [row.format(name=name, value=1) for name in given]
    (tmp_path / "t.csv").write_text("\n".join([header, *rows]))
    assert {track.name for track in tracks(tmp_path / "t.csv")} == names


@pytest.mark.parametrize(
    ("text", "pole_m"),
    [
        ("Easting, Northing\n10,20", [10, 20]),
        ("Northing (ft),Easting_ft\n10,20", [6.096, 3.048]),
        ("x,y,Easting,Northing,x_ft\n1,2,3,4,5", [1, 2]),
        ("x_cm (east),y_m\n100,2", [1, 2]),
    ],
)
def test_other_names_of_coordinates(tmp_path, text, pole_m):
    (tmp_path / "t.csv").write_text(text)
    assert given_poles(tmp_path / "t.csv").xy_m[0] == pytest.approx(pole_m)


@pytest.mark.parametrize(
    ("heading", "cells", "times_s"),
    [
        ("timestamp_ms", ["100", "350"], [0.1, 0.35]),
        ("time", ["1970-01-02T00:00:00", "1970-01-02 00:00:01.5"], [86400, 86401.5]),
        ("Timestamp", ["2001-09-09T01:46:40Z", "2001-09-09T03:46:41+02:00"], [1e9, 1e9 + 1]),
    ],
)
def test_times_and_class_names_of_a_tracker(tmp_path, heading, cells, times_s):
    rows = [
        f"{k},{cell},0,0,{name}" for k, name in enumerate(["Person", "Cyclist"]) for cell in cells
    ]
    (tmp_path / "t.csv").write_text("\n".join([f"track_id,{heading},x,y,class", *rows]))
    found = tracks(tmp_path / "t.csv")
    assert [track.class_name for track in found] == ["pedestrian", "bicycle"]
    np.testing.assert_allclose(found[0].times_s, times_s, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("1700000000000", "too large for its unit"),
        ("2024-01-01T00:00:00Z\n2024-01-01T00:00:01", "time zone in every row"),
        ("2024-01-01T00:00:00\n5", "line 3.*expected a time"),
    ],
)
def test_doubtful_times_are_refused(tmp_path, cells, message):
    (tmp_path / "t.csv").write_text(f"timestamp\n{cells}")
    with pytest.raises(PolecastError, match=message):
        read_table(tmp_path / "t.csv", {"time_s": ()}).numbers("time_s")


def test_a_spreadsheets_days_are_named(tmp_path, caplog):
    (tmp_path / "t.csv").write_text("time_s\n45429.354167\n45429.354178")
    read_table(tmp_path / "t.csv", {"time_s": ()}).numbers("time_s")
    assert "look like a spreadsheet's days" in caplog.text
