"""Numbers and times, as spreadsheets in different countries write them in a cell."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from polecast.core.names import normalise_name

# In 1,250 and 1.250, the mark may separate either thousands or decimals.
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_WHOLE_NUMBER = re.compile(r"(-?\d+)(?:[.,]0+)?")
_NUMBER_WITH_MARK = {
    point: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+)([{point}]\d*)?([eE][-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}


def plain_number(cell: str) -> str:
    """Return the cell without typographic forms, a leading apostrophe or a degree sign."""
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").lstrip("'").rstrip("°")


def _possible_marks(text: str) -> list[str]:
    return [mark for mark, number in _NUMBER_WITH_MARK.items() if number.fullmatch(text)]


def decimal_marks(cells: Iterable[str], separator: str = "") -> set[str]:
    """Return the decimal marks that a table's cells prove. It is empty if they leave it open."""
    numbers = [plain_number(cell) for cell in cells if "," in cell or "." in cell]
    proved = {marks[0] for marks in map(_possible_marks, numbers) if len(marks) == 1}
    # Spreadsheets separate by semicolons in the countries that write decimal commas.
    if not proved and separator == ";" and not any(map(_has_ambiguous_point, numbers)):
        return {","}
    return proved


def _has_ambiguous_point(text: str) -> bool:
    return "." in text and AMBIGUOUS.fullmatch(text) is not None


def parse_number(text: str, mark: str | None = None) -> float:
    """Convert a `plain_number`. An empty one is NaN, and `mark` settles an ambiguous one."""
    if normalise_name(text) in ("", "na", "null", "none"):
        return math.nan
    marks = _possible_marks(text)
    if not marks:
        return float(text)
    mark = mark if mark in marks else marks[0]
    return float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))


def plain_ids(ids: Sequence[str]) -> list[str]:
    """Return ids that were saved as floats, such as `12.0`, as the whole numbers that they are.

    Nothing changes if the mark may mean something else: beside `12.1`, or in `1,000` beside `999`.
    """
    distinct = set(ids)
    whole = {id: found[1] for id in distinct if (found := _WHOLE_NUMBER.fullmatch(id))}
    has_fractions = any(re.fullmatch(r"-?\d+[.,]\d+", id) for id in distinct - whole.keys())
    may_be_grouped = any(map(AMBIGUOUS.fullmatch, whole)) and any(map(str.isdecimal, whole))
    if has_fractions or may_be_grouped:
        return list(ids)
    return [whole.get(id, id) for id in ids]


def parse_time(cell: str) -> tuple[float, bool]:
    """Return an ISO 8601 time in Unix seconds, and whether it has a zone. The default is UTC."""
    if not _ISO_TIME.match(cell):
        raise ValueError(cell)
    time = datetime.fromisoformat(re.sub(r" ?UTC$", "Z", cell))
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp(), time.tzinfo is not None
