"""Rows of numbers as text, exactly as Python's `%.6f` writes them, in one compiled pass."""

from collections.abc import Sequence

import numpy as np
from numba import njit

_LARGEST_SCALED = 1e15  # below it, a float holds every half exactly
_CELL_BYTES = 19  # a sign, 16 digits, a point and a separator
_SPACE, _NEWLINE, _MINUS, _POINT, _ZERO, _N, _A = b" \n-.0na"


def decimal_rows(values: np.ndarray, decimals: Sequence[int]) -> list[str]:
    """Format each row of an (N, C) array, with spaces between the numbers.

    Args:
        values: The numbers.
        decimals: The number of decimals in each column, from 0 to 15.
    """
    values = np.ascontiguousarray(values, np.float64)
    text, unsure = _formatted(values, np.array(decimals, np.int64))
    rows = text.tobytes().decode("ascii").splitlines()
    for k in unsure.tolist():
        cells = zip(values[k].tolist(), decimals, strict=True)
        rows[k] = " ".join([f"{value:.{places}f}" for value, places in cells])
    return rows


@njit(cache=True)
def _formatted(values: np.ndarray, decimals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The text, and the rows that it has wrong: those with a huge number or a tie in rounding."""
    text, end = np.empty(values.size * _CELL_BYTES, np.uint8), 0
    unsure, unsure_count = np.empty(len(values), np.int64), 0
    ten = np.uint64(10)
    for row in range(len(values)):
        is_sure = True
        for column in range(values.shape[1]):
            value, places = values[row, column], decimals[column]
            scaled = abs(value) * 10**places
            if np.isnan(value):
                text[end], text[end + 1], text[end + 2] = _N, _A, _N
                end += 3
            elif scaled >= _LARGEST_SCALED or scaled - np.floor(scaled) == 0.5:
                is_sure = False
            else:
                if np.signbit(value):
                    text[end] = _MINUS
                    end += 1
                rest, digits = np.uint64(np.rint(scaled)), places + 1
                limit = 10**digits
                while rest >= limit:
                    digits, limit = digits + 1, limit * 10
                end += digits + (places > 0)
                at = end - 1
                for digit in range(digits):
                    if digit == places and places:
                        text[at] = _POINT
                        at -= 1
                    text[at] = np.uint64(_ZERO) + rest % ten
                    rest, at = rest // ten, at - 1
            text[end] = _SPACE
            end += 1
        text[end - 1] = _NEWLINE
        if not is_sure:
            unsure[unsure_count] = row
            unsure_count += 1
    return text[:end], unsure[:unsure_count]
