"""Text stays text in the CSV files that polecast writes."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

import polecast
from polecast.core.files.csv_text import csv_text
from polecast.core.files.table import read_table

NAMES = [
    "=1+1",
    "@SUM(1)",
    "+a",
    "-4711#2",
    "'=a",
    "'tis",
    'a,"b"',
    "a;=1",
    "a\nb",
    "\uff1d1",
    "北门",
]


def test_no_cell_is_a_formula_and_all_read_back(tmp_path):
    text = csv_text(pd.DataFrame({"name": NAMES, "x": -1.5, "=y": -2}), "%.6g")
    header, *rows = csv.reader(io.StringIO(text))
    assert header == ["name", "x", "'=y"]
    assert not any(name[0] in "=+-@\uff1d" for name, *_ in rows)
    assert {tuple(numbers) for _, *numbers in rows} == {("-1.5", "-2")}
    assert '"a;=1"' in text
    (tmp_path / "t.csv").write_text(text, "utf-8")
    assert read_table(tmp_path / "t.csv", {"name": (), "x": ()}).columns["name"] == NAMES


def test_other_values_are_written_as_pandas_writes_them():
    table = pd.DataFrame(
        {
            "float": [1 / 3, np.nan, -np.inf],
            "single": np.float32([0.1, 2, 3e9]),
            "whole": [1, -2, 10**12],
            "flag": [True, False, True],
            "text": ["a", None, ""],
        }
    )
    expected = table.to_csv(index=False, float_format="%.6g", lineterminator="\n")
    assert csv_text(table, "%.6g") == expected


def test_no_module_writes_csv_in_another_way():
    sources = Path(polecast.__file__).parent.rglob("*.py")
    writer = re.compile(r"\.to_csv\(|csv\.(writer|DictWriter)\(")
    assert [path.name for path in sources if writer.search(path.read_text("utf-8"))] == []
