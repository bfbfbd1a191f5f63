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
_MOST_UNFINISHED = 64
# IPv4 uses an id again after 65,536 datagrams, which takes an Ouster 25 s or more. The fragments of
# one datagram come within a millisecond. The count is for captures that have no times.
_FRAGMENTS_WITHIN_NS = 10**9
_FRAGMENTS_WITHIN_PACKETS = 4096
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
    destination: bytes
    id: int
    offset: int
    is_last: bool
    data: bytes


@dataclass
class _Unfinished:
    """A datagram of which some fragments have come."""

    time_ns: int
    packet_number: int
    parts: dict[int, bytes] = field(default_factory=dict)  # by offset
    size: int | None = None

    def can_take(self, fragment: _Fragment, time_ns: int, packet_number: int) -> bool:
        """Return whether a fragment with this datagram's id is not from another datagram."""
        return (
            abs(time_ns - self.time_ns) < _FRAGMENTS_WITHIN_NS
            and packet_number - self.packet_number < _FRAGMENTS_WITHIN_PACKETS
            and self.parts.get(fragment.offset, fragment.data) == fragment.data
        )


class _Reassembler:
    """Joins IP fragments, and never those of two datagrams that had the same id."""

    def __init__(self, skipped: Counter[str]) -> None:
        self._skipped = skipped
        self._unfinished: dict[tuple[bytes, bytes, int], _Unfinished] = {}

    def add(self, fragment: _Fragment, time_ns: int, packet_number: int) -> bytes | None:
        """Return the datagram that this fragment completes, if any."""
        if fragment.is_last and not fragment.offset:
            return fragment.data
        key = (fragment.source, fragment.destination, fragment.id)
        earlier = self._unfinished.get(key)
        if earlier and not earlier.can_take(fragment, time_ns, packet_number):
            self._give_up(key)
        datagram = self._unfinished.setdefault(key, _Unfinished(time_ns, packet_number))
        datagram.parts[fragment.offset] = fragment.data
        if fragment.is_last:
            datagram.size = fragment.offset + len(fragment.data)
        if sum(map(len, datagram.parts.values())) == datagram.size:
            del self._unfinished[key]
            return b"".join(part for _, part in sorted(datagram.parts.items()))
        if len(self._unfinished) > _MOST_UNFINISHED:
            self._give_up(next(iter(self._unfinished)))
        return None

    def finish(self) -> None:
        """Count the datagrams that never became whole."""
        self._skipped[_FRAGMENTS_LOST] += len(self._unfinished)

    def _give_up(self, key: tuple[bytes, bytes, int]) -> None:
        del self._unfinished[key]
        self._skipped[_FRAGMENTS_LOST] += 1


def read_datagrams(packets: Iterable[LinkPacket], skipped: Counter[str]) -> Iterator[Datagram]:
    """Yield the UDP datagrams in these packets, and count in `skipped` those that are lost."""
    reassembler = _Reassembler(skipped)
    for number, packet in enumerate(packets):
        fragment = _udp_fragment(_ip_packet(packet, skipped), skipped)
        if fragment is None:
            continue
        data = reassembler.add(fragment, packet.time_ns, number)
        if data is not None and len(data) > 8:
            port, size = struct.unpack_from(">2H", data, 2)
            family = socket.AF_INET if len(fragment.source) == 4 else socket.AF_INET6
            address = socket.inet_ntop(family, fragment.source)
            yield Datagram(packet.time_ns, address, port, data[8 : size if size > 8 else None])
    reassembler.finish()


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
        end, id, flags, protocol, source, destination = struct.unpack_from(">2x3HxB2x4s4s", ip)
        start, offset, is_last = (ip[0] & 15) * 4, (flags & 0x1FFF) * 8, not flags & 0x2000
    elif len(ip) >= 48 and ip[0] >> 4 == 6:
        size, protocol, source, destination = struct.unpack_from(">4xHBx16s16s", ip)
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
    return _Fragment(source, destination, id, offset, is_last, ip[start:end])
