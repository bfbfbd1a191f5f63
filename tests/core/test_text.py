import pytest

from polecast import PolecastError
from polecast.core.files.table import read_table
from polecast.core.files.text import parse_yaml, read_text
from polecast.core.names import is_folder_name

COLUMNS = {"x": (), "name": ()}


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "gbk"]
)
def test_encodings(tmp_path, encoding):
    (tmp_path / "f").write_bytes("name: 北门路口\r\nheight: 6\r\n".encode(encoding))
    assert read_text(tmp_path / "f") == "name: 北门路口\nheight: 6\n"


def test_western_code_page_is_not_taken_for_chinese(tmp_path):
    (tmp_path / "f").write_bytes("Hauptstraße Süd".encode("cp1252"))
    assert read_text(tmp_path / "f") == "Hauptstraße Süd"


@pytest.mark.parametrize(
    "text",
    [
        "x,name\n1.5,a\n-2,b\n",
        "Survey of the junction\n\nX;Name\n1,5;a\n;\n-2;b\n",
        "# name\tx (m)\na\t1.5\n\nb\t−2",
        'extra,"x",name,\n0,"1,5",a,\n0, -2 ,b,\n',
        "x   name\n 1.5  a\n-2e0 b\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    (tmp_path / "f").write_text(text, encoding="utf-8")
    table = read_table(tmp_path / "f", COLUMNS)
    assert (table.numbers("x").tolist(), table.columns["name"]) == ([1.5, -2], ["a", "b"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,name\n1,5,a\n", "line 2: 3 values under 2 columns"),
        ("x,name\n1,a\nten,b\n", "line 3, column 'x': expected a number"),
        ("x;name\n1.5;a\n1,234;b\n", "ambiguous"),
        ("x,name\n,a\n", "expected a finite number"),
        ("x,nom\n1,a\n", "no column named name"),
    ],
)
def test_bad_tables_name_the_cause(tmp_path, text, message):
    (tmp_path / "f").write_text(text)
    with pytest.raises(PolecastError, match=message):
        read_table(tmp_path / "f", COLUMNS).numbers("x")


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2", "line 2.*given twice"),
        ("a:\n\tb: 1", "spaces, not tabs"),
        ("a: !!python/name:os.getcwd ''", "not valid YAML"),
        ("[" * 500 + "]" * 500, "nest"),
        (LAUGHS, "values"),
        ("&a [*a]", "values"),
    ],
    ids=range(6),
)
def test_bad_yaml(text, message):
    with pytest.raises(PolecastError, match=message):
        parse_yaml(text, "f")


def test_leading_zeros_are_not_octal():
    assert parse_yaml("yaw: 045", "f") == {"yaw": 45}


def test_folder_names():
    assert all(map(is_folder_name, ["north", "北门 1", "a.b-c_"]))
    assert not any(
        map(is_folder_name, ["", "..", "a/b", "a\\b", ".partial", "CON", "a.", "x" * 300])
    )


def test_units_in_a_header_are_converted(tmp_path):
    (tmp_path / "f").write_text("time (ms),x [ft],Elevation (rad),yaw (°),u (px)\n500,10,1,90,7")
    table = read_table(tmp_path / "f", dict.fromkeys(["time", "x", "elevation", "yaw", "u"], ()))
    values = [table.numbers(name)[0] for name in table.columns]
    assert values == pytest.approx([0.5, 3.048, 57.29578, 1.570796, 7])


@pytest.mark.parametrize(
    "text", ["1,13.5,14\n2,-3,4", "north,east\n1,2", "1x,2\n3,4", "1,5,2,5\n3,4"]
)
def test_columns_without_a_known_header_are_not_guessed(tmp_path, text):
    (tmp_path / "f").write_text(text)
    with pytest.raises(PolecastError, match="line 1: cannot tell which column"):
        read_table(tmp_path / "f", {"x": (), "y": ()}, headerless=("x", "y"))


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        ("time (msec)", 0.001),
        ("time [µs]", 1e-6),
        ("time (h)", 3600),
        ("time (UTC)", 1),
        ("x (US ft)", 0.3048006096),
        ("x (in)", 0.0254),
        ("x (in) (east)", 0.0254),
        ("x (in feet)", 0.3048),
        ("x (east) [cm]", 0.01),
        ("x（米）", 1),
        ("vx (km/h)", 0.2777777778),
        ("wz (°/s)", 0.01745329252),
        ("yaw°", 0.01745329252),
        ("azimuth (gon)", 0.9),
        ("score (%)", 0.01),
        ("id (from the tracker)", 1),
    ],
)
def test_other_spellings_of_units(tmp_path, heading, value):
    (tmp_path / "f").write_text(f"name;{heading}\na;1", encoding="utf-8")
    names = ["time", "x", "vx", "wz", "yaw", "azimuth", "score", "id"]
    table = read_table(tmp_path / "f", {"name": ()}, dict.fromkeys(names, ()))
    assert table.numbers(list(table.columns)[1]) == pytest.approx([value], rel=1e-9)


@pytest.mark.parametrize(
    ("name", "unit"),
    [("x", "furlong"), ("x", "deg"), ("x", "px"), ("time", "frames"), ("time", "m"), ("u", "mm")],
)
def test_a_unit_that_cannot_be_converted_is_refused_by_name(tmp_path, name, unit):
    (tmp_path / "f").write_text(f"{name} ({unit}),name\n1,a")
    with pytest.raises(PolecastError, match=f"'{unit}' is not a known unit of .* Use one of"):
        read_table(tmp_path / "f", {name: (), "name": ()}).numbers(name)
