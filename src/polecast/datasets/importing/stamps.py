"""Stamps and sequences for a source's scans."""

from collections import defaultdict
from collections.abc import Sequence

from polecast.datasets.importing.source import SourceFrame
from polecast.datasets.manifest import SEQUENCE_SPACING_NS, SequenceInfo

NUMBERED_PERIOD_NS = 100_000_000


def assign_stamps(scans: Sequence[SourceFrame]) -> tuple[list[int], list[SequenceInfo]]:
    """Stamps as given, or 10 Hz by number. Sequences that would overlap are shifted apart."""
    members: dict[str, list[int]] = defaultdict(list)
    counts: dict[tuple[str, ...], int] = defaultdict(int)
    stamps = []
    for k, scan in enumerate(scans):
        members[scan.sequence].append(k)
        key = (scan.sequence, scan.unit, scan.sensor)
        number = counts[key] if scan.number is None else scan.number
        counts[key] += 1
        stamps.append(number * NUMBERED_PERIOD_NS if scan.stamp_ns is None else scan.stamp_ns)

    sequences: list[SequenceInfo] = []
    taken: set[tuple[str, str, int]] = set()
    end_ns = -1
    for name, own in sorted(members.items(), key=lambda item: min(stamps[k] for k in item[1])):
        first_ns = min(stamps[k] for k in own)
        start_ns = (
            first_ns
            if first_ns > end_ns
            else (end_ns // SEQUENCE_SPACING_NS + 1) * SEQUENCE_SPACING_NS
        )
        sequences.append(
            SequenceInfo(name=name, start_ns=start_ns, stamp_shift_ns=start_ns - first_ns)
        )
        for k in own:
            stamps[k] += start_ns - first_ns
            while (key_ns := (scans[k].unit, scans[k].sensor, stamps[k])) in taken:
                stamps[k] += 1
            taken.add(key_ns)
            end_ns = max(end_ns, stamps[k])
    return stamps, sequences
