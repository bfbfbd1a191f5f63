"""Reads the packets of pcap and pcapng files, one at a time.

dpkt is not used, since it reads every interface of a pcapng file with the first one's link type
and clock.
"""

import contextlib
import gzip
import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import NamedTuple

from polecast.captures.unread import Unread
from polecast.core.errors import PolecastError
from polecast.core.running.progress import Progress, silent

CAPTURE_SUFFIXES = (".pcap", ".pcapng", ".cap", ".pcap.gz", ".pcapng.gz")
# A pcap file's first bytes give its byte order and the nanoseconds in a tick of its clock.
_PCAP_MAGICS = {
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
    b"\xa1\xb2\x3c\x4d": (">", 1),
}
_PCAPNG_MAGIC = b"\x0a\x0d\x0d\x0a"
_INTERFACE_BLOCK, _OLD_PACKET_BLOCK, _SIMPLE_PACKET_BLOCK, _PACKET_BLOCK = 1, 2, 3, 6
_RESOLUTION_OPTION, _OFFSET_OPTION = 9, 14
_LARGEST_RECORD_BYTES = 2**24
_LARGEST_PACKET_BYTES = 2**18  # libpcap's largest snapshot length
_READ_ERRORS = (OSError, EOFError, ValueError, IndexError, struct.error, zlib.error)


class LinkPacket(NamedTuple):
    """A packet with its link-layer header."""

    time_ns: int
    link_type: int
    data: bytes


class _Interface(NamedTuple):
    link_type: int
    ticks_per_s: int
    offset_s: int


def is_capture(path: Path) -> bool:
    """Return whether the path is a file with a capture's suffix or first bytes."""
    if not path.is_file():
        return False
    if path.name.lower().endswith(CAPTURE_SUFFIXES):
        return True
    try:
        with path.open("rb") as file:
            return file.read(4) in (*_PCAP_MAGICS, _PCAPNG_MAGIC)
    except OSError:
        return False


def read_packets(
    path: Path, progress: Progress = silent, unread: Unread | None = None
) -> Iterator[LinkPacket]:
    """Yield a capture's packets. After damage, stop and fill in `unread`."""
    try:
        raw = path.open("rb")
    except OSError as error:
        raise _unreadable(path, error) from None
    count = 0
    read_bytes = 0
    with raw:
        stored_bytes = path.stat().st_size
        file: BufferedIOBase = raw
        try:
            if raw.peek(2)[:2] == b"\x1f\x8b":
                file = gzip.GzipFile(fileobj=raw)
            magic = file.read(4)
            if magic not in (*_PCAP_MAGICS, _PCAPNG_MAGIC):
                raise ValueError("it does not start like one")
            for packet in _pcapng(file) if magic == _PCAPNG_MAGIC else _pcap(file, magic):
                read_bytes = file.tell()
                yield packet
                count += 1
                if count % 500 == 0:
                    progress("Kilobytes", raw.tell() // 1000, stored_bytes // 1000)
            progress("Kilobytes", stored_bytes // 1000, stored_bytes // 1000)
        except _READ_ERRORS as error:
            if not count:
                raise _unreadable(path, error) from None
            total_bytes = stored_bytes if file is raw else _unpacked_bytes(path)
            unread_bytes = max(total_bytes - read_bytes, 0)
            (unread or Unread()).report(path, count, unread_bytes, total_bytes, str(error))


def _unreadable(path: Path, error: Exception) -> PolecastError:
    return PolecastError(
        f"{path}: not a readable pcap or pcapng file ({error}). Copy or capture it again."
    )


def _unpacked_bytes(path: Path) -> int:
    """Return a gzip file's size when unpacked. Past any damage, it is an estimate."""
    unpacked_bytes = 0
    with path.open("rb") as raw, gzip.GzipFile(fileobj=raw) as file:
        with contextlib.suppress(*_READ_ERRORS):
            while chunk := file.read1(2**12):
                unpacked_bytes += len(chunk)
        return round(unpacked_bytes * path.stat().st_size / raw.tell())


def _exactly(file: BufferedIOBase, size: int) -> bytes:
    if not 0 <= size <= _LARGEST_RECORD_BYTES:
        raise ValueError(f"a record claims {size:,} bytes")
    if len(data := file.read(size)) < size:
        raise EOFError("it is cut off")
    return data


def _pcap(file: BufferedIOBase, magic: bytes) -> Iterator[LinkPacket]:
    order, tick_ns = _PCAP_MAGICS[magic]
    link_type = struct.unpack(order + "16xI", _exactly(file, 20))[0] & 0xFFFF
    while start := file.read(1):
        seconds, ticks, size = struct.unpack(order + "3I4x", start + _exactly(file, 15))
        if seconds == size == 0:  # a power cut leaves blocks of zeros
            raise ValueError("zeros stand in place of packets")
        if size > _LARGEST_PACKET_BYTES:
            raise ValueError(f"a packet claims {size:,} bytes")
        yield LinkPacket(seconds * 10**9 + ticks * tick_ns, link_type, _exactly(file, size))


def _pcapng(file: BufferedIOBase) -> Iterator[LinkPacket]:
    interfaces: list[_Interface] = []
    head, order, time_ns = _PCAPNG_MAGIC, "<", 0
    while head:
        head += _exactly(file, 12 - len(head))
        if head.startswith(_PCAPNG_MAGIC):  # each section has a byte order and interfaces
            order, interfaces = "<" if head[8:] == b"\x4d\x3c\x2b\x1a" else ">", []
        kind, size = struct.unpack_from(order + "2I", head)
        if size < 12:
            raise ValueError(f"a record claims {size:,} bytes")
        rest = head[8:] + _exactly(file, size - 12)
        if rest[-4:] != head[4:8]:
            raise ValueError("a record does not end with its length")
        body = rest[:-4]
        if kind == _INTERFACE_BLOCK:
            interfaces.append(_interface(body, order))
        elif kind in (_PACKET_BLOCK, _OLD_PACKET_BLOCK):
            layout = "4I" if kind == _PACKET_BLOCK else "H2x3I"
            index, high, low, size = struct.unpack_from(order + layout, body)
            link_type, ticks_per_s, offset_s = interfaces[index]
            time_ns = (high << 32 | low) * 10**9 // ticks_per_s + offset_s * 10**9
            yield LinkPacket(time_ns, link_type, body[20 : 20 + size])
        elif kind == _SIMPLE_PACKET_BLOCK:  # it has no time
            yield LinkPacket(time_ns, interfaces[0].link_type, body[4:])
        head = file.read(4)


def _interface(body: bytes, order: str) -> _Interface:
    ticks_per_s, offset_s, at = 10**6, 0, 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(order + "2H", body, at)
        if code == _RESOLUTION_OPTION:
            ticks_per_s = (2 if body[at + 4] & 0x80 else 10) ** (body[at + 4] & 0x7F)
        elif code == _OFFSET_OPTION:
            (offset_s,) = struct.unpack_from(order + "q", body, at + 4)
        at += 4 + size + -size % 4
    return _Interface(struct.unpack_from(order + "H", body)[0], ticks_per_s, offset_s)
