"""Columns of numbers from a table that may be larger than memory, a block of rows at a time.

pandas reads each block. Where it might read a block otherwise than `table.py` does, as with a
comment, a total or a faulty cell, the block is halved until the unusual lines stand nearly alone.
`table.py` then reads those, or names the fault. So both readers give the same numbers.
"""

import io
import math
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

import numpy as np

from polecast.core.files.cells import decimal_marks
from polecast.core.files.header import MOST_LINES_IN_ROW, rows_with_content, split_line
from polecast.core.files.table import SUMMARY, Header, collect_rows
from polecast.core.files.text import END_PADDING, open_text
from polecast.core.running.progress import Progress, silent

Columns = dict[str, np.ndarray]
_BLOCK_CHARACTERS = 4_000_000
_FEW_CHARACTERS = 10_000  # `table.py` reads these in about the time that pandas takes to start
_SAMPLED_LINES = 24
_ROW_OF_SEPARATORS = re.compile(rb"^[,;|\t][,;|\t ]*$", re.MULTILINE)  # a spreadsheet's empty row
_NAN_CELLS = ["nan", "-nan", "NaN", "NAN", "NA", "null"]
# Of numbers, hexadecimal ones, NaN and ISO times. No word for a total can be spelled with these.
_PLAIN_BYTES = b'0123456789+-.,;|"\t\n abcdefnxABCDEFNX:TZ'


def read_blocks(path: Path, header: Header, progress: Progress = silent) -> Iterator[Columns]:
    """Yield the header's named columns as (N,) float64 arrays, in the file's own units.

    An empty cell is NaN. A date and time becomes Unix seconds.
    """
    reader = _BlockReader(path, header)
    with open_text(path) as file:
        size_mb = math.ceil(path.stat().st_size / 1e6)
        number = header.first_data_line
        for _ in range(number - 1):
            file.readline()
        while text := _whole_rows(file, _BLOCK_CHARACTERS):
            if not text.endswith("\n"):
                text = text.rstrip(END_PADDING) + "\n"
            parts = list(reader.read(text, number))
            yield parts[0] if len(parts) == 1 else _joined(parts)
            number += _count(text.encode(), "\n")
            done_bytes = os.lseek(file.fileno(), 0, os.SEEK_CUR)
            progress("Megabytes", math.ceil(done_bytes / 1e6), size_mb)


def _whole_rows(file: TextIO, characters: int) -> str:
    """Read this many characters, and then on to the end of a line that is not inside quotes."""
    text = file.read(characters) + file.readline()
    if '"' not in text:
        return text
    lines = [text]
    quotes = text.count('"')
    while quotes % 2 and len(lines) < MOST_LINES_IN_ROW:
        lines.append(file.readline())
        quotes += lines[-1].count('"')
    return "".join(lines)


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _count(data: bytes, character: str) -> int:
    """Like `bytes.count`, and several times faster."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _has_open_quote(data: bytes) -> bool:
    """Return whether a line ends inside quotes. pandas would take a stray one for a line break."""
    characters = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(characters == ord('"'))
    line_ends = np.flatnonzero(characters == ord("\n"))
    return bool((np.searchsorted(quotes, line_ends) % 2).any())


@dataclass
class _BlockReader:
    path: Path
    header: Header
    marks: set[str] = field(default_factory=set)  # the decimal marks that early cells have proved

    def read(self, text: str, number: int) -> Iterator[Columns]:
        """Read whole lines, of which the first has this number in the file."""
        self.marks = self.marks or decimal_marks(self._sampled_cells(text))
        if (columns := self._with_pandas(text)) is not None:
            yield columns
            return
        middle = len(_whole_rows(io.StringIO(text), len(text) // 2))
        if len(text) > _FEW_CHARACTERS and middle < len(text):
            yield from self.read(text[:middle], number)
            yield from self.read(text[middle:], number + text.count("\n", 0, middle))
            return
        lines = list(rows_with_content(text.split("\n"), self.header.separator, number))
        table = collect_rows(self.path, self.header, lines, self.marks)
        yield {name: table.unconverted(name) for name in table.columns}

    def _sampled_cells(self, text: str) -> Iterator[str]:
        """Yield the named columns' cells from a few lines, spread over the text."""
        for position in range(0, len(text), len(text) // _SAMPLED_LINES + 1):
            line = text[text.rfind("\n", 0, position) + 1 : text.find("\n", position)]
            if "#" not in line and line.count('"') % 2 == 0:
                cells = split_line(line, self.header.separator, self.path)
                named = zip(self.header.names, cells, strict=False)
                yield from (cell for name, cell in named if name)

    def _with_pandas(self, text: str) -> Columns | None:
        """Return the columns, or None if the text is not plain enough for pandas."""
        import pandas as pd

        separator = self.header.separator
        data = text.encode()
        unusual = data.translate(None, _PLAIN_BYTES)
        if b"#" in unusual or b"\0" in unusual or (unusual and SUMMARY.search(text.lower())):
            return None
        if b'"' in data and _has_open_quote(data):
            return None
        if len(self.marks) > 1 or (not self.marks and separator == ";" and "." in text):
            return None
        used = {index: name for index, name in enumerate(self.header.names) if name}
        dates = self._date_columns(text)
        # pandas is faster if it may leave columns out, but then it does not count a row's cells.
        is_counted = separator != " " and '"' not in text
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", pd.errors.ParserWarning)
                rows = pd.read_csv(
                    io.BytesIO(data),
                    sep=r"\s+" if separator == " " else separator,
                    header=None,
                    usecols=list(used) if is_counted else None,
                    dtype={index: str if index in dates else np.float64 for index in used},
                    decimal="," if self.marks == {","} else ".",
                    na_values=[*_NAN_CELLS, ""] if is_counted else _NAN_CELLS,
                    keep_default_na=False,
                    skipinitialspace=b" " in data,
                    low_memory=False,
                )
            for index in dates:
                times = pd.to_datetime(rows[index], format="ISO8601", utc=True)
                rows[index] = (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
        except (ValueError, Warning):
            return None
        if is_counted and not self._has_even_rows(data, len(rows)):
            return None
        if not is_counted and not max(used) < rows.shape[1] <= len(self.header.names):
            return None
        columns = {name: rows[index].to_numpy() for index, name in used.items()}
        if np.isnan(columns[used[min(used)]]).any() and _ROW_OF_SEPARATORS.search(data):
            is_filled = rows.notna().any(axis=1).to_numpy()
            columns = {name: values[is_filled] for name, values in columns.items()}
        return None if any(np.isinf(values).any() for values in columns.values()) else columns

    def _date_columns(self, text: str) -> list[int]:
        """Return the columns of times whose first cell is a date."""
        cells = split_line(text[: text.find("\n")], self.header.separator, self.path)
        named = enumerate(zip(self.header.names, cells, strict=False))
        return [index for index, (name, cell) in named if name == "time" and ":" in cell]

    def _has_even_rows(self, data: bytes, row_count: int) -> bool:
        """Return whether each row has the cells of the first, and no value past the last column."""
        separator = self.header.separator.encode()
        per_row = data.count(separator, 0, data.find(b"\n"))
        extra = per_row + 1 - len(self.header.names)
        if extra > 0 and data.count(separator * extra + b"\n") != row_count:
            return False
        return _count(data, self.header.separator) == per_row * row_count
