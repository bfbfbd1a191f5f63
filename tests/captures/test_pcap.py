import gzip
import struct
from collections import Counter

import dpkt
import numpy as np
import pytest
from packets import START_S, ethernet, ip_packets, write_capture

from polecast import PolecastError
from polecast.captures.pcap import LinkPacket, read_packets
from polecast.captures.udp import read_datagrams
from polecast.captures.unread import Unread

PAYLOAD = np.random.default_rng(0).bytes(6000)
LINKS = {
    "ethernet": (1, bytes(12) + b"\x08\x00"),
    "vlan": (1, bytes(12) + b"\x81\x00\x00\x05\x08\x00"),
    "two vlans": (1, bytes(12) + b"\x88\xa8\x00\x05\x81\x00\x00\x06\x08\x00"),
    "cooked": (113, bytes(dpkt.sll.SLL())),
    "cooked vlan": (113, bytes(dpkt.sll.SLL(ethtype=0x8100)) + b"\x00\x05\x08\x00"),
    "cooked 2": (276, bytes(dpkt.sll2.SLL2())),
    "loopback": (0, b"\x02\x00\x00\x00"),
    "raw": (101, b""),
}


def datagrams(path):
    skipped = Counter()
    return list(read_datagrams(read_packets(path), skipped)), +skipped


@pytest.mark.parametrize("suffix", [".pcap", ".pcapng"])
@pytest.mark.parametrize("link", LINKS)
def test_shuffled_fragments_are_joined_on_every_link(tmp_path, link, suffix):
    link_type, header = LINKS[link]
    parts = ip_packets(PAYLOAD, 7) + ip_packets(PAYLOAD[::-1], 8)
    order = np.random.default_rng(1).permutation(len(parts))
    frames = [(START_S + 0.25, header + parts[k] + b"CRC!") for k in order]
    found, skipped = datagrams(write_capture(tmp_path / f"a{suffix}", frames, link_type))
    assert sorted(found) == [
        (START_S * 10**9 + 250_000_000, "192.168.1.7", 2368, PAYLOAD),
        (START_S * 10**9 + 250_000_000, "192.168.1.8", 2368, PAYLOAD[::-1]),
    ]
    assert not skipped


def test_ipv6_nanoseconds_and_gzip(tmp_path):
    frames = [(1.000000123, bytes(12) + b"\x86\xdd" + ip_packets(PAYLOAD, 1, version=6)[0])]
    path = write_capture(tmp_path / "a.pcap", frames, nano=True)
    (tmp_path / "a.pcap.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert datagrams(tmp_path / "a.pcap.gz")[0] == [(1_000_000_123, "::1", 2368, PAYLOAD)]


def test_each_interface_of_a_pcapng_has_its_own_link_and_clock(tmp_path):
    ng, (ip,) = dpkt.pcapng, ip_packets(b"points")
    nanoseconds = [ng.PcapngOption(code=9, data=b"\x09"), ng.PcapngOption(code=0)]
    blocks = [
        ng.SectionHeaderBlock(),
        ng.InterfaceDescriptionBlock(linktype=1),
        ng.InterfaceDescriptionBlock(linktype=113, opts=nanoseconds),
        ng.EnhancedPacketBlock(iface_id=1, ts_low=5, pkt_data=LINKS["cooked"][1] + ip),
        ng.EnhancedPacketBlock(iface_id=0, ts_low=5, pkt_data=LINKS["ethernet"][1] + ip),
    ]
    (path := tmp_path / "a.pcapng").write_bytes(b"".join(map(bytes, blocks)))
    assert [(d.time_ns, d.payload) for d in datagrams(path)[0]] == [
        (5, b"points"),
        (5000, b"points"),
    ]


def test_lost_fragments_and_short_snapshots_are_counted(tmp_path):
    frames = ethernet([(1, PAYLOAD), (2, PAYLOAD), (3, PAYLOAD[:1206])])
    frames = [*frames[1:-1], (3, frames[-1][1][:96])]
    found, skipped = datagrams(write_capture(tmp_path / "a.pcap", frames))
    assert [d.time_ns for d in found] == [2 * 10**9]
    assert sorted(skipped.values()) == [1, 1]
    assert "snapshot length" in str(skipped) and "missing IP fragments" in str(skipped)


@pytest.mark.parametrize("lost", range(5))
@pytest.mark.parametrize("separation", ["time", "packets"])
def test_a_stale_fragment_never_joins_a_later_datagram(lost, separation):
    def arriving(time_s, ips):
        return [LinkPacket(time_s * 10**9, 101, ip) for ip in ips]

    old = ip_packets(PAYLOAD, id=7)
    new = ip_packets(PAYLOAD[::-1], id=7)
    del old[lost]
    new.insert(0, new.pop(lost))  # it would complete the old datagram
    between = ip_packets(b"other") * 5000 if separation == "packets" else []
    later_s = 200 if separation == "time" else 0
    skipped = Counter()
    found = read_datagrams(arriving(0, old + between) + arriving(later_s, new), skipped)
    assert [d.payload for d in found if d.payload != b"other"] == [PAYLOAD[::-1]]
    assert skipped.total() == 1


@pytest.mark.parametrize("name", ["a.pcap", "a.pcapng", "a.pcap.gz"])
def test_what_follows_a_block_of_zeros_is_counted_as_unread(tmp_path, name):
    plain = tmp_path / name.removesuffix(".gz")
    frames = ethernet([(START_S + k, PAYLOAD[k : k + 1000]) for k in range(100)])
    good_bytes = write_capture(plain, frames[:40]).stat().st_size
    data = bytearray(write_capture(plain, frames).read_bytes())
    data[good_bytes : good_bytes + 4096] = bytes(4096)
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    unread = Unread()
    assert len(list(read_packets(tmp_path / name, unread=unread))) == 40
    assert unread.bytes == len(data) - good_bytes
    assert unread.share == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize("suffix", [".pcap", ".pcapng"])
def test_damage_keeps_the_packets_before_it(tmp_path, suffix, caplog):
    frames = ethernet([(k, PAYLOAD[: 30 + k]) for k in range(3)])
    whole = write_capture(path := tmp_path / f"a{suffix}", frames).read_bytes()
    path.write_bytes(whole[:-20])
    assert len(datagrams(path)[0]) == 2
    assert "damaged after 2 packets" in caplog.text

    rng, refused = np.random.default_rng(2), 0
    for _ in range(200):
        data = bytearray(whole[: rng.integers(4, len(whole))])
        struct.pack_into("B", data, rng.integers(len(data)), rng.integers(256))
        path.write_bytes(data)
        try:
            assert len(datagrams(path)[0]) <= 2
        except PolecastError as error:
            refused += str(path) in str(error)
    assert 20 < refused < 180
