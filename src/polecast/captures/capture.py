"""Finds the LiDARs in a packet capture, and streams their sweeps."""

import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from polecast.captures.hesai import HesaiFormat
from polecast.captures.hesai_layouts import unread_kind
from polecast.captures.ouster import OusterDecoder
from polecast.captures.ouster_metadata import find_metadata
from polecast.captures.pcap import read_packets
from polecast.captures.spinning import SpinningDecoder
from polecast.captures.sweeps import Decoder, Sweep, SweepStream
from polecast.captures.udp import read_datagrams
from polecast.captures.unread import Unread
from polecast.captures.velodyne import VelodyneFormat
from polecast.captures.vendors import LARGEST_STATUS_BYTES, conversion_advice, packet_vendor
from polecast.core.errors import PolecastError
from polecast.core.running.progress import Progress

log = logging.getLogger(__name__)
_LEAST_COVERAGE = 0.5
_MOST_SENDERS = 256


def read_sweeps(
    path: Path, skipped: Counter[str], unread: Unread, progress: Progress
) -> Iterator[tuple[str, Sweep]]:
    """Yield each sweep with its sensor's `ADDRESS:PORT`, and count what is left out.

    A sensor that cannot be decoded costs only itself, unless the capture has no other.
    """
    streams: dict[str, SweepStream] = {}
    errors: dict[str, PolecastError] = {}
    others: Counter[str] = Counter()
    vendors: dict[tuple[str, int], str | None] = {}  # by sender and size, once it has a stream
    count = 0
    for datagram in read_datagrams(read_packets(path, progress, unread), skipped):
        sender = f"{datagram.address}:{datagram.port}"
        size = len(datagram.payload)
        vendor = vendors.get((sender, size)) or packet_vendor(datagram.payload)
        if vendor is None or (sender not in streams and len(streams) >= _MOST_SENDERS):
            kind = "position, IMU and other small" if size <= LARGEST_STATUS_BYTES else "unknown"
            skipped[f"{kind} packets"] += 1
            if (what := f"{size:,} bytes from {sender}") in others or len(others) < _MOST_SENDERS:
                others[what] += 1
            continue
        if sender in errors:
            skipped[f"{vendor} packets from {sender}"] += 1
            continue
        try:
            if sender not in streams:
                name = f"{path} ({sender})"
                decoder = open_decoder(
                    name, vendor, path, datagram.payload, skipped, datagram.address, datagram.port
                )
                vendors[sender, size] = vendor
                streams[sender] = SweepStream(name, decoder, skipped, _LEAST_COVERAGE)
            sweeps = streams[sender].add(datagram.time_ns, datagram.payload)
        except PolecastError as error:
            errors[sender], sweeps = error, []
            skipped[f"{vendor} packets from {sender}"] += 1
        count += len(sweeps)
        yield from ((sender, sweep) for sweep in sweeps)
    for sender in (sender for sender in streams if sender not in errors):
        try:
            sweeps = streams[sender].finish()
        except PolecastError as error:
            errors[sender], sweeps = error, []
        count += len(sweeps)
        yield from ((sender, sweep) for sweep in sweeps)
    if not count:
        raise PolecastError(" ".join(map(str, errors.values())) or _no_sweep(path, others, skipped))
    for problem in errors.values():
        log.warning("%s", problem)


def open_decoder(
    name: str,
    vendor: str,
    recording: Path,
    first_payload: bytes,
    skipped: Counter[str],
    sender: str,
    port: int | None = None,
) -> Decoder:
    """Return the decoder for a sensor at an address or a topic, or say why there is none."""
    if vendor == "Velodyne":
        return SpinningDecoder(name, VelodyneFormat(name, recording), skipped)
    if vendor == "Ouster":
        return OusterDecoder(name, find_metadata(name, recording, first_payload, port), skipped)
    sensor = unread_kind(first_payload) if vendor == "Hesai" else f"a LiDAR from {vendor}"
    if sensor is None:
        return SpinningDecoder(name, HesaiFormat(name, recording, sender), skipped)
    raise PolecastError(f"{name}: is {sensor}. {conversion_advice(vendor)}")


def _no_sweep(path: Path, others: Counter[str], skipped: Counter[str]) -> str:
    counts = ", ".join(f"{count:,} {what}" for what, count in (+skipped).items())
    largest = ", ".join(f"{count:,} of {what}" for what, count in others.most_common(5))
    return (
        f"{path}: has no sweep of a Velodyne, an Ouster or a Hesai. It has "
        f"{counts or 'no UDP packets'}{f' ({largest})' if largest else ''}. Capture on the "
        "interface that the LiDAR sends to."
    )
