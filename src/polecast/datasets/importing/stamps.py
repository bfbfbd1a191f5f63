"""Assignment of timestamps and sequences to imported frames."""

from collections import defaultdict
from collections.abc import Sequence

from polecast.datasets.importing.source import SourceFrame
from polecast.datasets.manifest import SEQUENCE_SPACING_NS, SequenceInfo

NUMBERED_PERIOD_NS = 100_000_000


def assign_stamps(frames: Sequence[SourceFrame]) -> tuple[list[int], list[SequenceInfo]]:
    """Stamps as given, or 10 Hz by number. Sequences that would overlap are shifted apart."""
    members: dict[str, list[int]] = defaultdict(list)
    counts: dict[tuple[str, ...], int] = defaultdict(int)
    stamps = []
    for k, frame in enumerate(frames):
        members[frame.sequence].append(k)
        key = (frame.sequence, frame.unit, frame.sensor)
        number = counts[key] if frame.number is None else frame.number
        counts[key] += 1
        stamps.append(number * NUMBERED_PERIOD_NS if frame.stamp_ns is None else frame.stamp_ns)

    sequences: list[SequenceInfo] = []
    taken: set[tuple[str, str, int]] = set()
    end_ns = -1
    for name, indices in sorted(members.items(), key=lambda item: min(stamps[k] for k in item[1])):
        first_ns = min(stamps[k] for k in indices)
        start_ns = (
            first_ns
            if first_ns > end_ns
            else (end_ns // SEQUENCE_SPACING_NS + 1) * SEQUENCE_SPACING_NS
        )
        sequences.append(
            SequenceInfo(name=name, start_ns=start_ns, stamp_shift_ns=start_ns - first_ns)
        )
        for k in indices:
            stamps[k] += start_ns - first_ns
            while (key_ns := (frames[k].unit, frames[k].sensor, stamps[k])) in taken:
                stamps[k] += 1
            taken.add(key_ns)
            end_ns = max(end_ns, stamps[k])
    return stamps, sequences
