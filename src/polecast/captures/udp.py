"""Unwraps UDP datagrams from link-layer packets, and joins their IP fragments."""

import socket
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from polecast.captures.pcap import LinkPacket

# By link type: the offset of the EtherType and the header's length. These are Ethernet, and the
# two versions of Linux's cooked capture.
_TYPED_LINKS = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
# The header's length, for loopback and raw IP.
_BARE_LINKS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_UDP, _IPV6_FRAGMENT = 17, 44
_MOST_UNFINISHED = 64  # far fewer than the 65,536 after which IPv4 uses an id again
_CUT_SHORT = "packets cut short by the snapshot length (capture with `tcpdump -s 0`)"
_FRAGMENTS_LOST = "packets with missing IP fragments (a capture filter on the port drops them)"


class Datagram(NamedTuple):
    """A UDP payload, with the sender's address and the port that it was sent to."""

    time_ns: int
    address: str
    port: int
    payload: bytes


class _Fragment(NamedTuple):
    source: bytes
    id: int
    offset: int
    is_last: bool
    data: bytes


@dataclass
class _Unfinished:
    parts: dict[int, bytes] = field(default_factory=dict)
    size: int | None = None


def read_datagrams(packets: Iterable[LinkPacket], skipped: Counter[str]) -> Iterator[Datagram]:
    """Yield the UDP datagrams in these packets, and count in `skipped` those that are lost."""
    unfinished: dict[tuple[bytes, int], _Unfinished] = {}
    for packet in packets:
        if (fragment := _udp_fragment(_ip_packet(packet, skipped), skipped)) is None:
            continue
        data = fragment.data
        if fragment.offset or not fragment.is_last:
            whole = unfinished.setdefault(key := (fragment.source, fragment.id), _Unfinished())
            whole.parts[fragment.offset] = data
            if fragment.is_last:
                whole.size = fragment.offset + len(data)
            if sum(map(len, whole.parts.values())) != whole.size:
                if len(unfinished) > _MOST_UNFINISHED:
                    del unfinished[next(iter(unfinished))]
                    skipped[_FRAGMENTS_LOST] += 1
                continue
            data = b"".join(part for _, part in sorted(unfinished.pop(key).parts.items()))
        if len(data) > 8:
            port, size = struct.unpack_from(">2H", data, 2)
            family = socket.AF_INET if len(fragment.source) == 4 else socket.AF_INET6
            address = socket.inet_ntop(family, fragment.source)
            yield Datagram(packet.time_ns, address, port, data[8 : size if size > 8 else None])
    skipped[_FRAGMENTS_LOST] += len(unfinished)


def _ip_packet(packet: LinkPacket, skipped: Counter[str]) -> bytes:
    """Return the IP packet inside, or no bytes if there is none."""
    _, link_type, data = packet
    if link_type in _BARE_LINKS:
        return data[_BARE_LINKS[link_type] :]
    if link_type not in _TYPED_LINKS:
        skipped[f"packets of link type {link_type} (capture on an Ethernet interface)"] += 1
        return b""
    type_at, start = _TYPED_LINKS[link_type]
    while data[type_at : type_at + 2] in _VLAN_TYPES:
        type_at, start = start + 2, start + 4
    return data[start:] if data[type_at : type_at + 2] in _IP_TYPES else b""


def _udp_fragment(ip: bytes, skipped: Counter[str]) -> _Fragment | None:
    if len(ip) >= 20 and ip[0] >> 4 == 4:
        end, id, flags, protocol, source = struct.unpack_from(">2x3HxB2x4s", ip)
        start, offset, is_last = (ip[0] & 15) * 4, (flags & 0x1FFF) * 8, not flags & 0x2000
    elif len(ip) >= 48 and ip[0] >> 4 == 6:
        size, protocol, source = struct.unpack_from(">4xHBx16s", ip)
        start, end, id, offset, is_last = 40, 40 + size, 0, 0, True
        if protocol == _IPV6_FRAGMENT:
            protocol, flags, id = struct.unpack_from(">BxHI", ip, 40)
            start, offset, is_last = 48, flags & 0xFFF8, not flags & 1
    else:
        return None
    if protocol != _UDP:
        return None
    if is_last and not offset:
        # Some sensors and recorders write a wrong IP length, so UDP's own length decides.
        end = start + int.from_bytes(ip[start + 4 : start + 6])
    if len(ip) < end:
        skipped[_CUT_SHORT] += 1
        return None
    return _Fragment(source, id, offset, is_last, ip[start:end])
