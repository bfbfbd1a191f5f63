"""The limit on the size of OpenStreetMap data, checked before any of it is parsed.

osmium makes a Python object for each element, so it takes ten seconds merely to count up to the
limit. A PBF file is a series of compressed protocol buffers, whose elements are counted here
without being decoded. The numbers of the fields are those of `fileformat.proto` and
`osmformat.proto`.
"""

import contextlib
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from polecast.core.errors import PolecastError

MAX_NODES = 3_000_000
_LARGEST_BLOCK_BYTES = 32 << 20  # the format allows no more
_HEADER_TYPE, _HEADER_DATA_SIZE = 1, 3
_BLOB_RAW, _BLOB_ZLIB = 1, 3
_BLOCK_GROUP = 2
_GROUP_NODE, _GROUP_DENSE_NODES, _GROUP_WAY = 1, 2, 3
_DENSE_IDS = 1
_WIRE_VARINT, _WIRE_BYTES = 0, 2
_CONTINUING_BYTES = bytes(range(0x80, 0x100))  # each varint has exactly one byte that is not these


def check_counts(path: Path, nodes: int, ways: int = 0) -> None:
    """Refuse a map with too many nodes or ways."""
    if max(nodes, ways) > MAX_NODES:
        kind = "nodes" if nodes > MAX_NODES else "ways"
        raise PolecastError(
            f"{path}: has over {MAX_NODES:,} {kind}. Cut out the site first, for example with "
            "`osmium extract --bbox`."
        )


def nodes_in_text(chunk: bytes) -> int:
    """Count the nodes in a part of OpenStreetMap's XML, or of Overpass's JSON."""
    return chunk.count(b"<node") + chunk.count(b'"lat"')


def check_pbf(file: BinaryIO, path: Path) -> None:
    """Refuse a PBF file as soon as it passes the limit. Damage is left for osmium to name."""
    nodes = 0
    ways = 0
    with contextlib.suppress(ValueError, LookupError, zlib.error):
        for block in _data_blocks(file):
            for group in _values(block, _BLOCK_GROUP):
                for number, element in _fields(group):
                    if number == _GROUP_DENSE_NODES:
                        for ids in _values(element, _DENSE_IDS):
                            nodes += len(ids.translate(None, _CONTINUING_BYTES))
                    elif number == _GROUP_NODE:
                        nodes += 1
                    elif number == _GROUP_WAY:
                        ways += 1
            check_counts(path, nodes, ways)


def _data_blocks(file: BinaryIO) -> Iterator[bytes]:
    """Yield each block of elements, unpacked. Blocks in a rare compression are passed over."""

    def read(size_bytes: int) -> dict[int, bytes]:
        if size_bytes > _LARGEST_BLOCK_BYTES:
            raise ValueError("A block is too large.")
        return dict(_fields(file.read(size_bytes)))

    while header_size := file.read(4):
        header = read(int.from_bytes(header_size, "big"))
        blob = read(_varint(header[_HEADER_DATA_SIZE], 0)[0])
        if header[_HEADER_TYPE] != b"OSMData":
            continue
        if _BLOB_ZLIB in blob:
            yield zlib.decompressobj().decompress(blob[_BLOB_ZLIB], _LARGEST_BLOCK_BYTES)
        else:
            yield blob.get(_BLOB_RAW, b"")


def _values(message: bytes, wanted_number: int) -> Iterator[bytes]:
    return (value for number, value in _fields(message) if number == wanted_number)


def _fields(message: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the number and the bytes of each field in a protocol buffer."""
    end = 0
    while end < len(message):
        key, start = _varint(message, end)
        number, wire_type = divmod(key, 8)
        value, end = _varint(message, start)
        if wire_type == _WIRE_BYTES:
            start = end
            end += value
        elif wire_type != _WIRE_VARINT:
            raise ValueError("The format has no such field.")
        yield number, message[start:end]


def _varint(message: bytes, position: int) -> tuple[int, int]:
    """Return the number that starts at `position`, and the position after it."""
    value = 0
    for shift in range(0, 64, 7):
        byte = message[position]
        position += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, position
    raise ValueError("A number is too long.")
