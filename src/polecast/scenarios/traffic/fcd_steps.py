"""Reads SUMO's floating car data (FCD) step by step, as SUMO writes it.

SUMO writes this XML itself, in one fixed form. A search for each attribute reads it several times
faster than an XML parser does. A user's FCD file goes through `replay/fcd.py` instead.
"""

import codecs
import functools
import html
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np

_ROW_START = "<(vehicle|person|container) "
_NUMBERS = ("x", "y", "angle", "speed", "z")


class FcdRow(NamedTuple):
    """One road user at one step."""

    name: str
    x_m: float  # of the front bumper
    y_m: float
    angle_deg: float  # clockwise from north
    speed_mps: float
    z_m: float = np.nan  # of the lane, where the network has heights


@dataclass(frozen=True, eq=False)
class FcdStep:
    """All road users at one step."""

    names: list[str]
    numbers: np.ndarray  # (5, N), the fields of `FcdRow` after the name

    @classmethod
    def of(cls, rows: Iterable[FcdRow] = ()) -> "FcdStep":
        """Collect rows into a step."""
        rows = list(rows)
        return cls([row.name for row in rows], np.reshape([row[1:] for row in rows], (-1, 5)).T)

    @classmethod
    def parse(cls, xml: str) -> "FcdStep":
        """Read the text of one `timestep` element."""
        names = _values(xml, "id")
        numbers = np.full((len(_NUMBERS), len(names)), np.nan)
        for row, name in zip(numbers, _NUMBERS, strict=True):
            if values := _values(xml, name):
                whole = values if len(values) == len(names) else attribute(xml, name, "nan")
                row[:] = np.fromiter(map(float, whole), float, len(names))
        return cls(names, numbers)

    def __add__(self, other: "FcdStep") -> "FcdStep":
        return FcdStep(self.names + other.names, np.concatenate([self.numbers, other.numbers], 1))

    def __iter__(self) -> Iterator[FcdRow]:
        return map(FcdRow, self.names, *self.numbers.tolist())


def read_steps(output: IO[bytes]) -> Iterator[str]:
    """Yield the text of each `timestep` element. A step that SUMO did not finish is left out."""
    decoder, rest, has_begun = codecs.getincrementaldecoder("utf-8")("replace"), "", False
    while chunk := output.read(1 << 16):
        *whole, rest = (rest + decoder.decode(chunk)).split("<timestep ")
        yield from whole if has_begun else whole[1:]
        has_begun |= bool(whole)
    if has_begun and "</fcd-export>" in rest:
        yield rest


def tags(xml: str) -> list[str]:
    """Return whether each row of a step is a vehicle, a person or a container."""
    return re.findall(_ROW_START, xml)


def attribute(xml: str, name: str, default: str = "") -> list[str]:
    """Return an attribute of each row of a step, or the default where a row lacks it."""
    found = re.findall(f'{_ROW_START}(?:(?:[^>]* )?{name}="([^"]*)")?', xml)
    return [html.unescape(value) or default for _, value in found]


def _values(xml: str, name: str) -> list[str]:
    values = _pattern(name).findall(xml)
    return list(map(html.unescape, values)) if "&" in xml else values


@functools.cache
def _pattern(name: str) -> re.Pattern[str]:
    return re.compile(f' {name}="([^"]*)"')
