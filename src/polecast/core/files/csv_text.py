"""Writing CSV so that a spreadsheet takes text for text, and never for a formula."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet evaluates a cell that starts with one of these signs, or with its full-width form.
# Apostrophes before the sign count too, so that removing one always gives the original back.
_FORMULA = re.compile(r"'*\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
# Spreadsheets also split at semicolons and tabs, which would start a new cell inside the text.
_NEEDS_QUOTES = re.compile(r'[,;\t"\r\n]')


def text_cell(text: str) -> str:
    """Return text as a cell of a CSV file. `cell_text` gives it back."""
    if _FORMULA.match(text):
        text = f"'{text}"
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text


def cell_text(cell: str) -> str:
    """Return an unquoted cell without the apostrophe that keeps it from being a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def csv_text(table: pd.DataFrame, float_format: str) -> str:
    """Return a table as CSV. `float_format` is like `%.6g`, and a missing value is left empty."""
    import pandas as pd

    def cell(value: object) -> str:
        if isinstance(value, str):
            return text_cell(value)
        if pd.isna(value) is True:
            return ""
        if pd.api.types.is_float(value):
            return float_format % value
        return str(value) if pd.api.types.is_number(value) else text_cell(str(value))

    rows = [table.columns, *table.itertuples(index=False, name=None)]
    return "".join(",".join(map(cell, row)) + "\n" for row in rows)
