"""The search for a table's header, whatever the separator and whatever stands above it."""

import csv
import functools
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from polecast.core.errors import PolecastError
from polecast.core.names import normalise_name

# In the order in which they are tried. A space stands for any run of white space.
_SEPARATORS = ("\t", ";", ",", "|", " ")
_HEADER_WITHIN_LINES = 30
# A quote that is still open after this many lines is a stray one.
MOST_LINES_IN_ROW = 100
_SEARCHED_LINES = 2000  # for the header, empty ones included
_HAS_CONTENT = re.compile(r"[^\W_]")


@dataclass(frozen=True)
class Row:
    """One way to split a line that may be the header."""

    number: int  # of the line, from 1
    separator: str
    cells: list[str]
    next_number: int  # of the line below, which a quoted line break moves down

    @property
    def names(self) -> set[str]:
        """The cells without their units, letter case and punctuation."""
        return {normalise_name(split_heading(cell)[0]) for cell in self.cells}


def first_rows(text: str, path: Path) -> Iterator[Row]:
    """Split each of the first lines by each separator. The caller knows a header by its names."""
    stream = itertools.islice(io.StringIO(text, newline=None), _SEARCHED_LINES)
    lines = [line.removesuffix("\n") for line in stream]
    filled_indices = (k for k, line in enumerate(lines) if _HAS_CONTENT.search(line))
    for index in itertools.islice(filled_indices, _HEADER_WITHIN_LINES):
        for separator in _SEPARATORS:
            end = _row_end(lines, index, separator)
            cells = split_line(" ".join(lines[index:end]).lstrip("# "), separator, path)
            yield Row(index + 1, separator, cells, end + 1)


def first_line(rows: Iterable[Row]) -> Row | None:
    """Return the first line, split by the first separator that it holds."""
    for _, group in itertools.groupby(rows, lambda row: row.number):
        splits = list(group)
        return next((row for row in splits if len(row.cells) > 1), splits[0])
    return None


def rows_with_content(
    lines: Sequence[str], separator: str, first_number: int
) -> Iterator[tuple[int, str]]:
    """Yield the text of each row that holds a letter or a digit, with its first line's number."""
    index = 0
    while index < len(lines):
        end = _row_end(lines, index, separator)
        row = "\n".join(lines[index:end])
        if _HAS_CONTENT.search(row):
            yield first_number + index, row
        index = end


def _row_end(lines: Sequence[str], start: int, separator: str) -> int:
    """Return the index after a row's last line. A row goes on while a quoted cell is open."""
    if '"' not in lines[start] or lines[start].startswith("# "):
        return start + 1
    opening, closing = _quote_patterns(separator)
    if not opening.fullmatch(lines[start]):
        return start + 1
    for index in range(start + 1, min(start + MOST_LINES_IN_ROW, len(lines))):
        continued = '"' + lines[index]
        if '"' in lines[index].replace('""', "") and not closing.match(continued):
            break  # this quote ends no cell, so the first one opened none
        if not opening.fullmatch(continued):
            return index + 1
    return start + 1


@functools.cache
def _quote_patterns(separator: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Return patterns for a line that ends inside quotes, and for a whole quoted cell."""
    between = r"\s" if separator == " " else re.escape(separator)
    opened = r' *+"(?:[^"]|"")*+'
    cell = rf'(?:{opened}"|(?! *"))[^{between}]*+'
    opening = re.compile(rf"(?:{cell}{between})*+{opened}")
    closing = re.compile(rf'{opened}" *(?:{between}|$)')
    return opening, closing


def split_line(line: str, separator: str, path: Path) -> list[str]:
    """Return a line's cells, without their quotes and the space around them."""
    if separator == " ":
        line = " ".join(line.split())
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise PolecastError(f"{path}: not a readable table: {error}.") from None
    return [cell.strip() for cell in cells]


def split_heading(heading: str) -> tuple[str, str]:
    """A column's name, and the unit in its brackets."""
    heading = unicodedata.normalize("NFKC", heading)
    name, *units = re.split(r"[()\[\]{}]|(?=[°%])", heading)
    return name, " ".join(" ".join(units).split())


def filled(cells: Sequence[str]) -> int:
    """Count the cells that are not empty."""
    return sum(map(bool, cells))
