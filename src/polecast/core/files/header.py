"""The search for a table's header, whatever the separator and whatever stands above it."""

import csv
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
_HAS_CONTENT = re.compile(r"[^\W_]")


@dataclass(frozen=True)
class Row:
    """One way to split a line that may be the header."""

    number: int  # of the line, from 1
    separator: str
    cells: list[str]

    @property
    def names(self) -> set[str]:
        """The cells without their units, letter case and punctuation."""
        return {normalise_name(split_heading(cell)[0]) for cell in self.cells}


def first_rows(text: str, path: Path) -> Iterator[Row]:
    """Split each of the first lines by each separator. The caller knows a header by its names."""
    lines = lines_with_content(io.StringIO(text, newline=None))
    for number, line in itertools.islice(lines, _HEADER_WITHIN_LINES):
        for separator in _SEPARATORS:
            yield Row(number, separator, split_line(line.lstrip("# "), separator, path))


def first_line(rows: Iterable[Row]) -> Row | None:
    """Return the first line, split by the first separator that it holds."""
    for _, group in itertools.groupby(rows, lambda row: row.number):
        splits = list(group)
        return next((row for row in splits if len(row.cells) > 1), splits[0])
    return None


def lines_with_content(lines: Iterable[str], first_number: int = 1) -> Iterator[tuple[int, str]]:
    """Yield the lines that hold a letter or a digit, each with its number."""
    for number, line in enumerate(lines, first_number):
        if _HAS_CONTENT.search(line):
            yield number, line.removesuffix("\n")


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
