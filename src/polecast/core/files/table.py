"""Tables of text: any common separator, decimal commas, a title above the header."""

import csv
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_text
from polecast.core.files.units import conversion_factor
from polecast.core.names import normalise_name

_SEPARATORS = ("\t", ";", ",", "|", " ")
_HEADER_WITHIN_LINES = 30
_HAS_CONTENT = re.compile(r"[^\W_]")
_SPREADSHEET_ERROR = re.compile(r"\s*#([A-Z/0]+[!?]|N/A|N/V|NV\b)")
_NUMBER = re.compile(r"[-+\u2212]?[\d.,]+(e[-+]?\d+)?°?|", re.IGNORECASE)
# The unit that a column of this name is converted to, if its header gives another in brackets.
_COLUMN_UNITS = {
    name: unit
    for unit, names in {
        "m": "x y z length width height",
        "s": "time time_s",
        "deg": "elevation azimuth yaw_deg",
        "rad": "roll pitch yaw yaw_rad",
        "m/s": "vx vy vz",
        "rad/s": "wx wy wz",
        "px": "u v left top right bottom",
        "0-1": "visibility score",
    }.items()
    for name in names.split()
}
_DECIMAL_POINT = re.compile(r"[-+]?\d*\.\d+")


@dataclass(frozen=True)
class Table:
    """Cells by column name, with each row's line number for errors."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    headings: dict[str, str]  # each column's name as the file spells it
    unused: list[str]  # the header's other columns

    def error(self, row: int, column: str, problem: str) -> PolecastError:
        return PolecastError(f"{self.path}, line {self.lines[row]}, column '{column}': {problem}")

    def numbers(self, column: str, *, optional: bool = False, unit: str = "") -> np.ndarray:
        """(N,) float64, in `unit` or the column's usual one. What is optional and absent is NaN."""
        if column not in self.columns:
            return np.full(len(self.lines), np.nan)
        factor = self._factor(column, unit or _COLUMN_UNITS.get(column))
        values = np.empty(len(self.lines))
        for row, cell in enumerate(self.columns[column]):
            try:
                values[row] = value = float(cell)
            except ValueError:
                values[row] = value = self._unusual_number(row, column)
            if math.isinf(value) or (math.isnan(value) and not optional):
                raise self.error(row, column, f"expected a finite number, found '{cell}'.")
        return values * factor

    def _factor(self, column: str, unit: str | None) -> float:
        heading = self.headings[column]
        try:
            return conversion_factor(split_heading(heading)[1], unit) if unit else 1.0
        except ValueError as error:
            raise PolecastError(f"{self.path}, column '{heading}': {error}") from None

    def _unusual_number(self, row: int, column: str) -> float:
        cell = self.columns[column][row]
        plain = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").lstrip("'").rstrip("°")
        if normalise_name(plain) in ("", "na", "null", "none"):
            return math.nan
        if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", plain) and any(
            _DECIMAL_POINT.fullmatch(other) for other in self.columns[column]
        ):
            raise self.error(row, column, f"'{cell}' is ambiguous. Drop thousands separators.")
        try:
            return float(plain.replace(",", "."))
        except ValueError:
            raise self.error(row, column, f"expected a number, found '{cell}'.") from None


def read_table(
    path: Path,
    required: Mapping[str, Sequence[str]],
    optional: Mapping[str, Sequence[str]] | None = None,
    *,
    headerless: Sequence[str] = (),
    text: str | None = None,
) -> Table:
    """Read the named columns. Each mapping gives a column's name and its other spellings.

    `headerless` names the columns of a file that is all numbers, the required ones first.
    `text` stands for the file's content, where the caller has unpacked it.
    """
    spellings = {
        normalise_name(spelling): name
        for name, others in {**required, **(optional or {})}.items()
        for spelling in (name, *others)
    }
    lines = [
        (n, line)
        for n, line in enumerate((read_text(path) if text is None else text).split("\n"), 1)
        if _HAS_CONTENT.search(line)
    ]
    closest: list[str | None] = []
    for index, (_, line) in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for separator in _SEPARATORS:
            cells = _split(line.lstrip("# "), separator, path)
            names = [
                spellings.get(normalise_name(cell))
                or spellings.get(normalise_name(split_heading(cell)[0]))
                for cell in cells
            ]
            if all(name in names for name in required):
                return _collect(path, lines[index + 1 :], separator, names, cells)
            closest = max(closest, names, key=lambda found: len(set(found) - {None}))
            numeric = all(map(_NUMBER.fullmatch, cells)) and _filled(cells) >= len(required)
            if headerless and numeric and not any(closest):
                # More columns, or an unknown header, leave it open which column is which.
                above = _split(lines[index - 1][1], separator, path) if index else []
                has_header = _filled(above) == _filled(cells) and not above[0].startswith("#")
                if has_header or _filled(cells) > len(headerless):
                    raise PolecastError(
                        f"{path}, line {lines[index - has_header][0]}: cannot tell which column "
                        f"is which. Give a header line with: {', '.join(required)}. With decimal "
                        "commas, separate the columns by semicolons."
                    )
                given = headerless[: _filled(cells)]
                return _collect(path, lines[index:], separator, list(given), given)
    missing = ", ".join(name for name in required if name not in closest)
    raise PolecastError(
        f"{path}: found no column named {missing}. Add a header line with: {', '.join(required)}."
    )


def _filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def split_heading(heading: str) -> tuple[str, str]:
    """A column's name, and the unit in its brackets."""
    heading = unicodedata.normalize("NFKC", heading)
    name, *units = re.split(r"[()\[\]{}]|(?=[°%])", heading)
    return name, " ".join(" ".join(units).split())


def _split(line: str, separator: str, path: Path) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise PolecastError(f"{path}: not a readable table: {error}.") from None
    return [cell.strip() for cell in cells]


def _collect(
    path: Path,
    lines: list[tuple[int, str]],
    separator: str,
    names: list[str | None],
    headings: Sequence[str],
) -> Table:
    for name in names:
        if name and names.count(name) > 1:
            raise PolecastError(f"{path}: two columns are named '{name}'. Keep one.")
    pairs = list(zip(names, headings, strict=True))
    used = {name: heading for name, heading in pairs if name}
    unused = [heading for name, heading in pairs if heading and not name]
    table = Table(path, {name: [] for name in used}, [], used, unused)
    needed = max(index for index, name in enumerate(names) if name) + 1
    for number, line in lines:
        if line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line):
            continue
        cells = _split(line, separator, path)
        if len(cells) < needed or any(cells[len(names) :]):
            raise PolecastError(
                f"{path}, line {number}: {len(cells)} values under {len(names)} columns. "
                "Give one value a column; with decimal commas, separate them by semicolons."
            )
        table.lines.append(number)
        for name, cell in zip(names, cells, strict=False):
            if name:
                table.columns[name].append(cell)
    return table
