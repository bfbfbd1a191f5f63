"""The fast reader of long tables must agree with the careful one, which is its reference."""

import numpy as np
import pytest

from polecast import PolecastError
from polecast.core.files import long_table
from polecast.core.files.table import find_header, read_table
from polecast.core.files.text import read_head

WANTED = dict.fromkeys("xyz", ())
VALUES = np.random.default_rng(0).uniform(-40, 40, (120, 3)).round(3)
FORMS = {
    "commas": (",", ".", "{}"),
    "padded": (", ", ".", "{}"),
    "semicolons": (";", ".", "{}"),
    "decimal commas": (";", ",", "{}"),
    "tabs": ("\t", ",", "{}"),
    "bars": ("|", ".", "{}"),
    "spaces": ("  ", ".", "{}"),
    "quoted": (",", ",", '"{}"'),
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(long_table, "_BLOCK_CHARACTERS", 1500)
    monkeypatch.setattr(long_table, "_FEW_CHARACTERS", 400)


def lines_in(form):
    separator, mark, cell = FORMS[form]
    rows = [["top", *(cell.format(f"{v:.4f}".replace(".", mark)) for v in row)] for row in VALUES]
    return ["Straße 5", *(separator.join(row) for row in [["name", *"xyz"], *rows])]


def fast(path):
    blocks = long_table.read_blocks(path, find_header(path, read_head(path), WANTED))
    return np.vstack([np.column_stack([block[axis] for axis in "xyz"]) for block in blocks])


def careful(path):
    table = read_table(path, WANTED)
    return np.column_stack([table.numbers(axis, optional=True) for axis in "xyz"])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_usual_forms_need_only_pandas(tmp_path, monkeypatch, form, encoding, newline):
    monkeypatch.delattr(long_table, "collect_rows")
    (tmp_path / "t.csv").write_text("\n".join(lines_in(form)), encoding, newline=newline)
    assert fast(tmp_path / "t.csv") == pytest.approx(VALUES, abs=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_an_odd_line_gives_the_same_numbers_or_the_same_error(tmp_path, form):
    rng = np.random.default_rng(0)
    odd_rows = [
        ["# a comment"],
        ["# b", "1", "2", "3"],
        ["Total", "1", "2", "3"],
        ["a", "1", "2"],
        ["a", "1", "2", "3", "4"],
        ["a", "1", "2", "3", ""],
        ["a", "1", "", "3"],
        ["a", "nan", "inf", "3"],
        ["a", "1", "two", "3"],
        ["a", "True", "2", "3"],
        ["a", "1.250", "2", "−3"],
        ["", "", "", ""],
        [],
    ]
    path = tmp_path / "t.csv"
    for cells in odd_rows:
        lines = lines_in(form)
        lines.insert(rng.choice([2, 60, len(lines)]), FORMS[form][0].join(cells))
        path.write_text("\n".join(lines), "utf-8")
        try:
            expected = careful(path)
        except PolecastError as error:
            with pytest.raises(PolecastError) as raised:
                fast(path)
            assert str(raised.value) == str(error)
        else:
            np.testing.assert_allclose(fast(path), expected, atol=1e-12)
