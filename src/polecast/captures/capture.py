"""Finds the LiDARs in a packet capture, and streams their sweeps."""

import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from polecast.captures.ouster import OusterDecoder, find_metadata
from polecast.captures.pcap import read_packets
from polecast.captures.sweeps import Decoder, Sweep, SweepStream
from polecast.captures.udp import Datagram, read_datagrams
from polecast.captures.velodyne import VelodyneDecoder
from polecast.captures.vendors import conversion_advice, packet_vendor
from polecast.core.errors import PolecastError
from polecast.core.running.progress import Progress

log = logging.getLogger(__name__)
_LEAST_COVERAGE = 0.5
_MOST_SENDERS = 256
# Position and IMU packets are this small.
_LARGEST_STATUS_BYTES = 512


def read_sweeps(
    path: Path, skipped: Counter[str], progress: Progress
) -> Iterator[tuple[str, Sweep]]:
    """Yield each sweep with its sensor's `ADDRESS:PORT`, and count what is left out.

    A sensor that cannot be decoded costs only itself, unless the capture has no other.
    """
    streams: dict[str, SweepStream] = {}
    errors: dict[str, PolecastError] = {}
    others: Counter[str] = Counter()
    count = 0
    for datagram in read_datagrams(read_packets(path, progress), skipped):
        sender, size = f"{datagram.address}:{datagram.port}", len(datagram.payload)
        vendor = packet_vendor(datagram.payload)
        if vendor is None or (sender not in streams and len(streams) >= _MOST_SENDERS):
            kind = "position, IMU and other small" if size <= _LARGEST_STATUS_BYTES else "unknown"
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
                decoder = _decoder(name, vendor, path, datagram, skipped)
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


def _decoder(name: str, vendor: str, path: Path, first: Datagram, skipped: Counter[str]) -> Decoder:
    if vendor == "Velodyne":
        return VelodyneDecoder(name, path, skipped)
    if vendor == "Ouster":
        return OusterDecoder(name, find_metadata(name, path, first.payload, first.port), skipped)
    raise PolecastError(f"{name}: is a LiDAR from {vendor}. {conversion_advice(vendor)}")


def _no_sweep(path: Path, others: Counter[str], skipped: Counter[str]) -> str:
    counts = ", ".join(f"{count:,} {what}" for what, count in (+skipped).items())
    largest = ", ".join(f"{count:,} of {what}" for what, count in others.most_common(5))
    return (
        f"{path}: has no sweep of a Velodyne or an Ouster. It has {counts or 'no UDP packets'}"
        f"{f' ({largest})' if largest else ''}. Capture on the interface that the LiDAR sends to."
    )
