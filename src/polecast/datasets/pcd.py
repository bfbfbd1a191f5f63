"""PCD files: a writer that copies nothing, and a reader that checks before it allocates."""

import codecs
import functools
import io
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_text
from polecast.core.frame import MAX_POINTS

_MAX_HEADER_LINES = 200
_LZF_BEST_RATIO = 100  # three bytes stand for 264 at the most


def write_pcd(file: BinaryIO, points: np.ndarray) -> None:
    """Binary PCD from packed little-endian records."""
    fields, packed = _layout(points.dtype)
    header = (
        f"VERSION 0.7\n{fields}WIDTH {len(points)}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\n"
        f"POINTS {len(points)}\nDATA binary\n"
    )
    file.write(header.encode("ascii"))
    file.write(np.ascontiguousarray(points, dtype=packed).view(np.uint8).data)


@functools.lru_cache(maxsize=16)
def _layout(records: np.dtype) -> tuple[str, np.dtype]:
    """The header's lines that describe these records, and their type in the file."""
    names = records.names or ()
    kinds = [records[name] for name in names]
    fields = (
        f"FIELDS {' '.join(names)}\n"
        f"SIZE {' '.join(str(kind.itemsize) for kind in kinds)}\n"
        f"TYPE {' '.join(kind.kind.upper() for kind in kinds)}\n"
        f"COUNT {' '.join('1' for _ in names)}\n"
    )
    packed = [(name, kind.newbyteorder("<")) for name, kind in zip(names, kinds, strict=True)]
    return fields, np.dtype(packed)


@dataclass(frozen=True)
class PcdHeader:
    fields: list[tuple[str, int, str, int]]  # name, bytes, type letter, count
    points: int
    encoding: str

    @property
    def point_bytes(self) -> int:
        return sum(size * count for _, size, _, count in self.fields)


def read_header(file: BinaryIO, path: Path, *, is_streamed: bool = False) -> PcdHeader:
    """Parse the header and check that the file can hold what it claims. Stops at the data."""
    entries: dict[str, list[str]] = {}
    for _ in range(_MAX_HEADER_LINES):
        line = file.readline(65536).removeprefix(b"\xef\xbb\xbf").decode("latin-1")
        # LGSVL pads its point counts with '#', which thus ends a line like any comment.
        if words := line.split("#")[0].split():
            entries[words[0].upper()] = words[1:]
        if "DATA" in entries:
            break
    try:
        header = _parse(entries)
    except (KeyError, IndexError, ValueError) as error:
        cause = f"no {error.args[0]} line" if isinstance(error, KeyError) else str(error)
        raise PolecastError(f"{path}: not a valid PCD header ({cause}). Save it again.") from None
    _check_length(file, path, header)
    if header.points > MAX_POINTS and not is_streamed:
        raise PolecastError(f"{path}: holds over {MAX_POINTS:,} points. Split the cloud.")
    return header


def _parse(entries: dict[str, list[str]]) -> PcdHeader:
    names, encoding = entries["FIELDS"], entries["DATA"][0].lower()
    counts = entries.get("COUNT", ["1"] * len(names))
    if not len(names) == len(entries["SIZE"]) == len(entries["TYPE"]) == len(counts):
        raise ValueError("FIELDS, SIZE, TYPE and COUNT differ in length")
    fields: list[tuple[str, int, str, int]] = []
    for k, row in enumerate(zip(names, entries["SIZE"], entries["TYPE"], counts, strict=True)):
        name, size, kind, count = row[0].lower(), int(row[1]), row[2].upper(), int(row[3])
        if not re.fullmatch(r"[UI][1248]|F[48]", f"{kind}{size}") or not 0 <= count <= 4096:
            raise ValueError(f"field {name} has type {kind}{size} and count {count}")
        if name == "_" or any(name == field[0] for field in fields):
            name = f"_padding{k}"
        if count:  # PCL writes padding with COUNT 0, which pypcd4 refuses
            fields.append((name, size, kind, count))
    if not {"x", "y", "z"} <= {name for name, _, _, count in fields if count == 1}:
        raise ValueError("no x, y and z among the FIELDS")
    if encoding not in ("ascii", "binary", "binary_compressed"):
        raise ValueError(f"DATA is '{encoding}'")
    if "POINTS" in entries:
        points = int(entries["POINTS"][0])
    else:
        points = int(entries["WIDTH"][0]) * int(entries.get("HEIGHT", ["1"])[0])
    if points < 0:
        raise ValueError(f"POINTS is {points}")
    return PcdHeader(fields, points, encoding)


def _check_length(file: BinaryIO, path: Path, header: PcdHeader) -> None:
    start = file.tell()
    sizes = file.read(8)
    held = file.seek(0, io.SEEK_END) - start
    file.seek(start)
    needed = header.points * header.point_bytes
    if header.encoding == "ascii":
        values = sum(count for name, *_, count in header.fields if not name.startswith("_padding"))
        needed = header.points * 2 * values - 1
    elif header.encoding == "binary_compressed" and header.points and len(sizes) == 8:
        compressed, raw = struct.unpack("<II", sizes)
        if raw == needed and raw <= compressed * _LZF_BEST_RATIO:
            needed = compressed + 8
        else:
            needed = held + 1
    if held < needed:
        raise _cut_short(path, header)


def _cut_short(path: Path, header: PcdHeader) -> PolecastError:
    return PolecastError(
        f"{path}: the header claims {header.points:,} points, which the file does not hold. "
        "It is truncated or damaged: copy or make it again."
    )


def _damaged(path: Path, error: Exception) -> PolecastError:
    return PolecastError(f"{path}: the points are damaged ({error}). Copy it again.")


def read_pcd(path: Path) -> np.ndarray:
    """(P,) records with the file's own fields, named in lower case."""
    try:
        with path.open("rb") as raw:
            # Editors may save an ASCII cloud in UTF-16, or with a bare CR to end each line.
            start = raw.read(100)
            is_wide = start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            file: Any = raw
            if is_wide or (b"\r" in start[:-1] and b"\n" not in start):
                file = io.BytesIO("\n".join(read_text(path).splitlines()).encode())
            file.seek(0)
            header = read_header(file, path)
            if header.encoding == "binary":
                points = np.empty(header.points, _columns(header))
                if file.readinto(points.view(np.uint8).data) < points.nbytes:
                    raise _cut_short(path, header)
                return points
            body = file.read()
    except OSError as error:
        raise PolecastError(f"{path}: cannot be read: {error.strerror}.") from None
    except ValueError as error:  # two fields have one name
        raise _damaged(path, error) from None
    try:
        points = (_ascii_points if header.encoding == "ascii" else _compressed_points)(header, body)
    except (ValueError, RuntimeError, TypeError, struct.error) as error:
        raise _damaged(path, error) from None
    if len(points) < header.points:
        raise _cut_short(path, header)
    return points if points.flags.writeable else points.copy()


def read_pcd_blocks(path: Path, block_points: int) -> Iterator[np.ndarray]:
    """Like `read_pcd`, but a binary file of any length comes in blocks of this many points."""
    with path.open("rb") as file:
        is_binary = b"\nDATA binary\n" in file.read(4096).replace(b"\r", b"")
        file.seek(0)
        if is_binary and (header := read_header(file, path, is_streamed=True)).points:
            for start in range(0, header.points, block_points):
                count = min(block_points, header.points - start)
                yield np.fromfile(file, _columns(header), count)
            return
    yield read_pcd(path)


def _columns(header: PcdHeader) -> list[tuple[str, str]]:
    return [
        (name if count == 1 else f"{name}__{k:04d}", f"<{kind.lower()}{size}")
        for name, size, kind, count in header.fields
        for k in range(count)
    ]


def _compressed_points(header: PcdHeader, body: bytes) -> np.ndarray:
    from pypcd4 import PointCloud

    names, sizes, kinds, counts = (" ".join(map(str, c)) for c in zip(*header.fields, strict=True))
    clean_header = (
        f"FIELDS {names}\nSIZE {sizes}\nTYPE {kinds}\nCOUNT {counts}\n"
        f"WIDTH {header.points}\nPOINTS {header.points}\nDATA {header.encoding}\n"
    )
    stream: Any = io.BytesIO(clean_header.encode() + body)
    return np.atleast_1d(PointCloud.from_fileobj(stream).pc_data)


def _ascii_points(header: PcdHeader, body: bytes) -> np.ndarray:
    """pypcd4 wants single spaces, a column for padding, and no decimal point in whole numbers."""
    columns = _columns(header)
    lines = [line for line in body.decode("latin-1").splitlines() if line.split("#")[0].strip()]
    table = np.loadtxt(lines, ndmin=2) if lines else np.empty((0, len(columns)))
    if table.shape[1] < len(columns):
        columns = [column for column in columns if not column[0].startswith("_padding")]
    if table.shape[1] != len(columns):
        raise ValueError(f"a row has {table.shape[1]} values for {len(columns)} fields")
    with np.errstate(invalid="ignore", over="ignore"):
        points = unstructured_to_structured(table, np.dtype(columns))
    for (name, kind), given in zip(columns, table.T, strict=True):
        if "f" not in kind and ((points[name] != given) & np.isfinite(given)).any():
            raise ValueError(f"a value of {name} does not fit its TYPE and SIZE")
    return points
