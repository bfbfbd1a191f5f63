"""Columns of long tables, which may be gzipped."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import io
import re
import warnings
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.cells import decimal_marks, plain_ids
from polecast.core.files.csv_text import cell_text
from polecast.core.files.header import Row, first_line, first_rows
from polecast.core.files.headings import describe_unused, inform
from polecast.core.files.table import SUMMARY, read_table
from polecast.core.files.text import decode_text, read_text, whole_characters
from polecast.core.files.xml_text import xml_encoding
from polecast.core.names import normalise_name

if TYPE_CHECKING:
    import pandas as pd

TEXT, COUNT = "text", ""  # in place of a column's unit
_HEAD_BYTES = 1 << 16
_CHUNK_ROWS = 100_000
_GROUPED_DIGITS = re.compile(r'"\d{1,3}(,\d{3}){2,}(\.\d+)?"')


@contextlib.contextmanager
def opened(path: Path) -> Iterator[io.BufferedIOBase]:
    """The file's bytes, unpacked if it is gzipped."""
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    except FileNotFoundError:
        raise PolecastError(f"{path}: no such file. Check the path.") from None
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise PolecastError(f"{path}: cannot be read: {reason}.") from None


def unpacked_text(path: Path) -> str | None:
    """The text of a gzipped file, and None for any other file."""
    with opened(path) as file:
        packed = isinstance(file, gzip.GzipFile)
        return decode_text(file.read(), path) if packed else None


def head(path: Path) -> str:
    """The start of the file's text."""
    with opened(path) as file:
        data = file.read(_HEAD_BYTES)
    if data.startswith((b"PAR1", b"PK\x03\x04")):
        raise PolecastError(f"{path}: is a Parquet, Excel or ZIP file. Give a CSV or XML file.")
    with contextlib.suppress(UnicodeDecodeError):
        if b"\0" not in data:
            return codecs.getincrementaldecoder("utf-8-sig")().decode(data)
    if b"\0" not in data and data.lstrip().startswith(b"<"):
        return data.decode(xml_encoding(whole_characters(data), path), errors="replace")
    return (unpacked_text(path) or read_text(path))[:_HEAD_BYTES]


def head_rows(path: Path) -> list[Row]:
    """The rows among which the file's header may stand."""
    return list(first_rows(head(path), path))


def read_columns(
    path: Path,
    units: Mapping[str, str],
    optional: Collection[str] = (),
    headerless: Sequence[str] = (),
    id_column: str | None = None,
) -> pd.DataFrame:
    """The columns that `units` names. In an optional one, what is absent is NaN or empty text.

    `headerless` names all the columns of a file that has no header. In `id_column`, ids that were
    saved as floats become whole numbers again.
    """
    # pandas reads a file as it was published. The table reader takes the forms in which
    # spreadsheets save it again, and names the line of a fault.
    try:
        rows = _read_published(path, units, optional, headerless)
    except (ValueError, Warning):
        rows = _read_any(path, units, optional, headerless)
    if not len(rows):
        raise PolecastError(f"{path}: has no rows under its header. Add the trajectories.")
    if id_column:
        given = list(rows[id_column].unique())
        plain = dict(zip(given, plain_ids(given), strict=True))
        rows[id_column] = rows[id_column].map(plain).astype("category")
    absent = [name for name in units if name not in rows]
    return rows.assign(**{name: "" if units[name] == TEXT else np.nan for name in absent})


def _read_published(
    path: Path, units: Mapping[str, str], optional: Collection[str], headerless: Sequence[str]
) -> pd.DataFrame:
    import pandas as pd

    text = head(path)
    line = text.partition("\n")[0]
    first = first_line(first_rows(line, path))
    if first is None:
        raise ValueError("The first line is empty.")
    separator = first.separator
    wanted = {normalise_name(name): name for name in units}
    cells = headerless or first.cells
    names = [wanted.get(normalise_name(cell), f"unused {k}") for k, cell in enumerate(cells)]
    used = [name for name in names if name in units]
    if set(units) - set(used) - set(optional) or re.search(r"[(\[{°%]", line):
        raise ValueError("The header is not the published one.")
    if separator == ";" and decimal_marks(re.split(r"[;\s]+", text), separator) != {"."}:
        raise ValueError("A point may separate thousands.")
    with opened(path) as file, warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        chunks = pd.read_csv(
            file,
            sep=r"\s+" if separator == " " else separator,
            names=names,
            header=None if headerless else 0,
            index_col=False,
            dtype={name: str if units[name] == TEXT else float for name in used},
            thousands="," if _GROUPED_DIGITS.search(text) else None,
            skipinitialspace=True,
            chunksize=_CHUNK_ROWS,
            low_memory=False,
        )
        rows = pd.concat([_without_line_breaks(chunk)[used] for chunk in chunks], ignore_index=True)
    for name in used:
        if name not in optional and rows[name].isna().any():
            raise ValueError("A cell is empty.")
        if units[name] == TEXT:
            rows[name] = rows[name].fillna("").str.strip().astype("category")
            texts = rows[name].cat.categories
            if any(cell_text(text) != text for text in texts):
                raise ValueError("A cell is marked as text.")
            if any(text.startswith("#") or SUMMARY.search(text.lower()) for text in texts):
                raise ValueError("A row may be a comment or a total.")
        elif np.isinf(rows[name]).any():
            raise ValueError("A number is infinite.")
    if unused := [cell for cell in cells if cell and normalise_name(cell) not in wanted]:
        inform(path, describe_unused(unused))
    return rows


def _without_line_breaks(chunk: pd.DataFrame) -> pd.DataFrame:
    """Raise if a cell goes over several lines, since a stray quote may have swallowed rows."""
    for _, cells in chunk.select_dtypes(exclude="number").items():
        if any("\n" in str(cell) for cell in cells.unique()):
            raise ValueError("A cell has a line break.")
    return chunk


def _read_any(
    path: Path, units: Mapping[str, str], optional: Collection[str], headerless: Sequence[str]
) -> pd.DataFrame:
    import pandas as pd

    text = unpacked_text(path)
    required = {name: () for name in units if name not in optional}
    table = read_table(
        path,
        required,
        dict.fromkeys(optional, ()),
        headerless=headerless,
        text=text,
        units={name: unit for name, unit in units.items() if unit != TEXT},
        tell_of_unused=inform,
    )
    columns: dict[str, np.ndarray | list[str]] = {}
    for name in units.keys() & table.columns.keys():
        if units[name] != TEXT:
            columns[name] = table.numbers(name, optional=name in optional)
        elif name in optional or all(table.columns[name]):
            columns[name] = table.columns[name]
        else:
            raise table.error(table.columns[name].index(""), name, "is empty. Fill it in.")
    return pd.DataFrame(columns)
