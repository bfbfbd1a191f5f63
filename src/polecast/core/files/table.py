"""Tables of text: any common separator, decimal commas, a title above the header."""

import functools
import itertools
import logging
import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.cells import (
    AMBIGUOUS,
    decimal_marks,
    parse_number,
    parse_time,
    plain_number,
)
from polecast.core.files.csv_text import cell_text
from polecast.core.files.header import filled, first_rows, rows_with_content, split_line
from polecast.core.files.headings import (
    COLUMN_UNITS,
    column_names,
    describe_unused,
    heading_factor,
    warn,
)
from polecast.core.files.text import read_text
from polecast.core.names import normalise_name

log = logging.getLogger(__name__)
_SPREADSHEET_ERROR = re.compile(r"\s*#([A-Z/0]+[!?]|N/A|N/V|NV\b)")
_NUMBER = re.compile(r"[-+\u2212]?[\d.,]+(e[-+]?\d+)?°?|", re.IGNORECASE)
_GOES_ON_AFTER_UNIT = re.compile(r"[)\]}]\s*\S")
_NAME_COLUMNS = (None, "name", "id", "track_id")
_TOTAL = r"(?:grand |sub-?)?totals?|sum|summe|gesamt|totale|totaal|合计|总计|小计"
_AVERAGE = r"average|avg|mean|mittelwert|平均"
SUMMARY = re.compile(rf"\b(?:{_TOTAL}|{_AVERAGE})\b")  # in lower case
_TOTAL_CELL = re.compile(rf"(?:{_TOTAL})\W*")
_FIRST_SUMMARY_CELL = re.compile(rf"(?:\w+ )?(?:{_TOTAL})(?: \(.*)?\W*|(?:{_AVERAGE})\W*")
_LATEST_UNIX_S = 1e11
_SERIAL_DAYS = (36_526, 54_789)  # the years 2000 to 2050, as spreadsheets count days
_MOST_NAMED = 10


@dataclass(frozen=True)
class Header:
    """How a table's rows are laid out."""

    separator: str
    names: list[str | None]  # of each column; None where it was not asked for
    headings: list[str]  # as the file spells them
    first_data_line: int

    def heading_of(self, name: str) -> str:
        return self.headings[self.names.index(name)]

    @property
    def unused(self) -> list[str]:
        """The headings of the columns that were not asked for."""
        pairs = zip(self.names, self.headings, strict=True)
        return [heading for name, heading in pairs if heading and not name]


@dataclass(frozen=True)
class Table:
    """Cells by column name, with each row's line number for errors."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    headings: dict[str, str]  # each column's name as the file spells it
    unused: list[str]  # the header's other columns
    separator: str
    units: Mapping[str, str]  # what each column's numbers are converted to
    known_marks: Set[str] = frozenset()  # the decimal marks that the rest of the file has proved

    def error(self, row: int, column: str, problem: str) -> PolecastError:
        return PolecastError(f"{self.path}, line {self.lines[row]}, column '{column}': {problem}")

    def numbers(self, column: str, *, optional: bool = False, unit: str = "") -> np.ndarray:
        """(N,) float64, in `unit` or the column's usual one. What is optional and absent is NaN."""
        if column not in self.columns:
            return np.full(len(self.lines), np.nan)
        unit = unit or self.units.get(column, "")
        if unit == "s" and self._holds_dates(column):
            return self._times_s(column)
        factor = heading_factor(self.path, self.headings[column], unit)
        values = self._parsed(column, optional) * factor
        if unit == "s":
            self._check_seconds(column, values)
        return values

    def unconverted(self, column: str) -> np.ndarray:
        """(N,) float64, in the file's unit. An empty cell is NaN, and a date is Unix seconds."""
        if self.units.get(column) == "s" and self._holds_dates(column):
            return self._times_s(column)
        return self._parsed(column, optional=True)

    def warn_of_unused(self, *names: str) -> None:
        """Name those of these columns that the file has. They were asked for, but are of no use."""
        if headings := [self.headings[name] for name in names if name in self.headings]:
            warn(self.path, describe_unused(headings))

    def _holds_dates(self, column: str) -> bool:
        return any(":" in cell for cell in self.columns[column][:1])

    def _parsed(self, column: str, optional: bool) -> np.ndarray:
        cells = self.columns[column]
        values = np.empty(len(cells))
        may_group_by_points = (
            self.separator == ";" or "," in self.known_marks or any("," in cell for cell in cells)
        )
        for row, cell in enumerate(cells):
            try:
                value = self._unusual_number(row, column) if may_group_by_points else float(cell)
            except ValueError:
                value = self._unusual_number(row, column)
            if math.isinf(value) or (math.isnan(value) and not optional):
                raise self.error(row, column, f"expected a finite number, found '{cell}'.")
            values[row] = value
        return values

    def _check_seconds(self, column: str, times_s: np.ndarray) -> None:
        advice = "Give the unit in the header, as in 'time (ms)'."
        for row in np.flatnonzero(times_s > _LATEST_UNIX_S).tolist():
            cell = self.columns[column][row]
            raise self.error(row, column, f"'{cell}' is too large for its unit. {advice}")
        if (
            len(times_s) > 1
            and _SERIAL_DAYS[0] < times_s[0] < _SERIAL_DAYS[1]
            and np.ptp(times_s) < 1
        ):
            log.warning(
                "%s: the times are read as seconds, but look like a spreadsheet's days. If they "
                "are, save them as ISO times.",
                self.path,
            )
        if normalise_name(heading := self.headings[column]) == "timestamp":
            log.warning("%s: the column '%s' is read as seconds. %s", self.path, heading, advice)

    def _times_s(self, column: str) -> np.ndarray:
        times = []
        for row, cell in enumerate(self.columns[column]):
            try:
                times.append(parse_time(cell))
            except ValueError:
                problem = f"expected a time such as 2024-05-17T08:30:00.1, found '{cell}'."
                raise self.error(row, column, problem) from None
            if times[-1][1] != times[0][1]:
                raise self.error(row, column, "give a time zone in every row, or in none.")
        return np.array([time_s for time_s, _ in times])

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        numeric = (cells for name, cells in self.columns.items() if name not in _NAME_COLUMNS)
        if self.known_marks:
            return decimal_marks(itertools.chain(*numeric)) | set(self.known_marks)
        return decimal_marks(itertools.chain(*numeric), self.separator)

    def _unusual_number(self, row: int, column: str) -> float:
        cell = self.columns[column][row]
        text = plain_number(cell)
        mark = self._mark_of(row, column, text) if AMBIGUOUS.fullmatch(text) else None
        try:
            return parse_number(text, mark)
        except ValueError:
            raise self.error(row, column, f"expected a number, found '{cell}'.") from None

    def _mark_of(self, row: int, column: str, text: str) -> str:
        """Decide the decimal mark of a number such as 1,250 from the table's other cells."""
        mark, proved = text[-4], self._decimal_marks
        if proved == {mark}:
            return mark
        if proved == {"."} and self.separator == ",":
            return "."
        if proved or mark == self.separator:
            whole, decimal = text.replace(mark, ""), text.replace(",", ".") + "0"
            raise self.error(row, column, f"'{text}' is ambiguous. Write {whole} or {decimal}.")
        _warn_once(
            f"{self.path}: the '{mark}' in numbers such as 1{mark}250 is read as a decimal mark. "
            "If it separates thousands, remove it."
        )
        return mark


def read_table(
    path: Path,
    required: Mapping[str, Sequence[str]],
    optional: Mapping[str, Sequence[str]] | None = None,
    *,
    headerless: Sequence[str] = (),
    text: str | None = None,
    units: Mapping[str, str] = COLUMN_UNITS,
    tell_of_unused: Callable[[Path, str], None] = warn,
) -> Table:
    """Read the named columns, and name the others in a message.

    Args:
        path: The file.
        required: The name of each column that must be there, and its other spellings.
        optional: The same for the columns that may be there.
        headerless: The columns of a file that is all numbers, the required ones first.
        text: The file's content, where the caller has unpacked it.
        units: The unit that each column's numbers are converted to.
        tell_of_unused: What gets the file and the sentence that names its other columns.
    """
    text = read_text(path) if text is None else text
    header = find_header(path, text, required, optional, headerless=headerless, units=units)
    lines = text.split("\n")[header.first_data_line - 1 :]
    rows = list(rows_with_content(lines, header.separator, header.first_data_line))
    table = collect_rows(path, header, rows, units=units)
    if table.unused:
        absent = [name for name in optional or () if name not in table.columns]
        tell_of_unused(path, describe_unused(table.unused, absent))
    return table


def find_header(
    path: Path,
    text: str,
    required: Mapping[str, Sequence[str]],
    optional: Mapping[str, Sequence[str]] | None = None,
    *,
    headerless: Sequence[str] = (),
    units: Mapping[str, str] = COLUMN_UNITS,
) -> Header:
    """Find the named columns in the start of a file's text. See `read_table` for the arguments."""
    spellings = {
        normalise_name(spelling): name
        for name, others in {**required, **(optional or {})}.items()
        for spelling in (name, *others)
    }
    closest: list[str | None] = []
    last_numbers: dict[str, int] = {}  # of the line above, by separator
    for row in first_rows(text, path):
        if len(row.cells) == 1 and _GOES_ON_AFTER_UNIT.search(row.cells[0]):
            continue  # the separator is another, and the other headings would pass for a unit
        names = column_names(row.cells, spellings, units)
        if all(name in names for name in required):
            _refuse_repeats(path, names)
            return Header(row.separator, names, row.cells, row.next_number)
        closest = max(closest, names, key=lambda found: len(set(found) - {None}))
        is_numeric = all(map(_NUMBER.fullmatch, row.cells)) and filled(row.cells) >= len(required)
        if headerless and is_numeric and not any(closest):
            # More columns, or an unknown header, leave it open which column is which.
            above_number = last_numbers.get(row.separator, 0)
            above_line = text.split("\n", above_number)[above_number - 1] if above_number else ""
            above = split_line(above_line, row.separator, path)
            has_header = filled(above) == filled(row.cells) and not above[0].startswith("#")
            if has_header or filled(row.cells) > len(headerless):
                raise PolecastError(
                    f"{path}, line {above_number if has_header else row.number}: cannot tell which "
                    f"column is which. Give a header line with: {', '.join(required)}. With "
                    "decimal commas, separate the columns by semicolons."
                )
            given = list(headerless[: filled(row.cells)])
            return Header(row.separator, list(given), given, row.number)
        last_numbers[row.separator] = row.number
    missing = ", ".join(name for name in required if name not in closest)
    raise PolecastError(
        f"{path}: found no column named {missing}. Add a header line with: {', '.join(required)}."
    )


def _refuse_repeats(path: Path, names: Sequence[str | None]) -> None:
    for name in names:
        if name and names.count(name) > 1:
            raise PolecastError(f"{path}: two columns are named '{name}'. Keep one.")


def collect_rows(
    path: Path,
    header: Header,
    lines: list[tuple[int, str]],
    known_marks: Set[str] = frozenset(),
    units: Mapping[str, str] = COLUMN_UNITS,
) -> Table:
    """Split numbered rows into the header's columns."""
    separator = header.separator
    names = header.names
    pairs = zip(names, header.headings, strict=True)
    used = {name: heading for name, heading in pairs if name}
    columns: dict[str, list[str]] = {name: [] for name in used}
    numbers = []
    unnamed = [index for index, heading in enumerate(header.headings) if not heading]
    filled_unnamed: set[int] = set()
    needed = max(index for index, name in enumerate(names) if name) + 1
    for number, line in _data_lines(path, lines, separator, names):
        cells = split_line(line, separator, path)
        if len(cells) < needed or any(cells[len(names) :]):
            fix = "Give one value a column; with decimal commas, separate them by semicolons."
            if line.count('"') % 2:
                fix = 'A quote (") is not closed. Close it, or remove it.'
            raise PolecastError(
                f"{path}, line {number}: {len(cells)} values under {len(names)} columns. {fix}"
            )
        if "\n" in line and any(cell.count(separator) >= max(needed - 1, 1) for cell in cells):
            # Two stray quotes, such as ditto marks, make one cell of all that lies between them.
            _warn_once(
                f"{path}, line {number}: a quoted cell goes on over lines that look like rows. If "
                "they are rows, remove the quotes."
            )
        numbers.append(number)
        for name, cell in zip(names, cells, strict=False):
            if name:
                columns[name].append(cell_text(cell))
        if unnamed:
            filled_unnamed.update(index for index in unnamed if any(cells[index : index + 1]))
    unused = header.unused + [f"unnamed {index + 1}" for index in sorted(filled_unnamed)]
    return Table(path, columns, numbers, used, unused, separator, units, known_marks)


def _data_lines(
    path: Path, lines: list[tuple[int, str]], separator: str, names: list[str | None]
) -> list[tuple[int, str]]:
    """Leave out comments and rows of totals. A warning names each one that looks like data."""

    def is_marked(line: str) -> bool:
        return line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line)

    @functools.cache
    def starts_with_names() -> bool:
        if names[0] not in _NAME_COLUMNS or separator == " ":
            return False
        unmarked = (line for _, line in lines if not is_marked(line))
        first_cells = [
            split_line(line, separator, path)[0] for line in unmarked if not is_summary(line)
        ]
        return not first_cells or not all(map(_NUMBER.fullmatch, first_cells))

    def is_summary(line: str) -> bool:
        if not SUMMARY.search(line.lower()):
            return False
        cells = list(filter(None, split_line(line.lower(), separator, path)))
        return bool(_FIRST_SUMMARY_CELL.fullmatch(cells[0])) or any(
            map(_TOTAL_CELL.fullmatch, cells)
        )

    needed = max(index for index, name in enumerate(names) if name) + 1
    kept, notes = [], defaultdict(list)
    for number, line in lines:
        if is_marked(line):
            cells = split_line(line.lstrip("# "), separator, path)
            if len(cells) < needed or not any(c and _NUMBER.fullmatch(c) for c in cells[1:]):
                continue
            is_number = cells[0].isdecimal()
            if not (starts_with_names() and (is_number or re.match(r"\s*#\w", line))):
                notes["left out as a comment. If it is data, remove the '#'"].append(number)
                continue
            if not is_number:
                notes["read as data. If it is a comment, put a space after the '#'"].append(number)
        elif is_summary(line):
            notes["left out as a total or an average. If it is data, rename it"].append(number)
            continue
        kept.append((number, line))
    for note, numbers in notes.items():
        named = ", ".join(map(str, numbers[:_MOST_NAMED])) + " and more" * (
            len(numbers) > _MOST_NAMED
        )
        _warn_once(f"{path}, line {named}: the row is {note}.")
    return kept


@functools.lru_cache(maxsize=256)  # a file may be read many times
def _warn_once(message: str) -> None:
    log.warning("%s", message)
