"""Assignment of timestamps and sequences to imported frames."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polecast.datasets.importing.clock import Clock, choose_clock
from polecast.datasets.importing.source import SourceFrame
from polecast.datasets.manifest import SEQUENCE_SPACING_NS, SequenceInfo

_MOST_NAMED = 3


@dataclass(frozen=True)
class Timeline:
    """The frames of an import in time."""

    frames: list[SourceFrame]
    stamps_ns: list[int]
    sequences: list[SequenceInfo]
    clocks: dict[str, Clock]  # by sensor: of its sequences' clocks, the least certain
    warnings: list[str]

    @property
    def is_guess(self) -> bool:
        return any(clock.is_guess for clock in self.clocks.values())

    def rate_hz(self, key: str) -> float | None:
        """Return a sensor's usual number of frames a second, unless its times are a guess."""
        clock = self.clocks[key]
        if clock.is_guess:
            return None
        if clock.rate_hz or len(set(clock.stamps_ns)) < 2:
            return clock.rate_hz
        step_ns = np.percentile(np.diff(np.unique(clock.stamps_ns)), 50, method="lower")
        return float(f"{1e9 / step_ns:.3g}")


def assign_stamps(frames: Sequence[SourceFrame], rate_hz: float | None) -> Timeline:
    """Stamp each sensor's frames by its best clock. Overlapping sequences are moved apart."""
    members: dict[tuple[str, str], list[int]] = defaultdict(list)
    for index, frame in enumerate(frames):
        members[frame.sequence, frame.key].append(index)
    clocks = {
        series: choose_clock([frames[index] for index in indices], rate_hz)
        for series, indices in members.items()
    }
    clocks = _with_shared_counters(clocks)

    timed = list(frames)
    stamps_ns = [0] * len(frames)
    by_sensor: dict[str, Clock] = {}
    for (sequence, key), clock in clocks.items():
        if key not in by_sensor or clock.is_guess:
            by_sensor[key] = clock
        for position, index in enumerate(members[sequence, key]):
            stamps_ns[index] = clock.stamps_ns[position]
            timed[index] = _on_clock(frames[index], clock, position)
    sequences = _separate(timed, stamps_ns)
    return Timeline(timed, stamps_ns, sequences, by_sensor, _warnings(clocks))


def _on_clock(frame: SourceFrame, clock: Clock, position: int) -> SourceFrame:
    if restart_count := sum(restart <= position for restart in clock.restarts):
        frame = replace(frame, sequence=f"{frame.sequence}-{restart_count + 1}")
    # Times that gave no stamp may count from the frame's stamp, which only the file itself keeps.
    if frame.piece and frame.piece.spool is None and clock.source != "points":
        frame = replace(frame, piece=None)
    return frame


def _with_shared_counters(clocks: dict[tuple[str, str], Clock]) -> dict[tuple[str, str], Clock]:
    """Keep frames of one number together, where a sequence's sensors seem to share a counter."""
    counted: dict[str, dict[str, tuple[int, float]]] = defaultdict(dict)
    for (sequence, key), clock in clocks.items():
        if clock.first_number is not None and clock.rate_hz:
            counted[sequence][key] = (clock.first_number, clock.rate_hz)
    shared = dict(clocks)
    for sequence, sensors in counted.items():
        lowest = min(number for number, _ in sensors.values())
        delays_ns = {key: round((n - lowest) * 1e9 / hz) for key, (n, hz) in sensors.items()}
        ends_ns = [ns + max(clocks[sequence, key].stamps_ns) for key, ns in delays_ns.items()]
        if max(delays_ns.values()) <= min(ends_ns):
            for key, delay_ns in delays_ns.items():
                clock = clocks[sequence, key]
                delayed_ns = [stamp_ns + delay_ns for stamp_ns in clock.stamps_ns]
                shared[sequence, key] = replace(clock, stamps_ns=delayed_ns)
    return shared


def _warnings(clocks: dict[tuple[str, str], Clock]) -> list[str]:
    """Return each warning once, with the sensors that it concerns."""
    warned: dict[str, dict[str, None]] = defaultdict(dict)
    by_sequence: dict[str, dict[str, Clock]] = defaultdict(dict)
    for (sequence, key), clock in clocks.items():
        by_sequence[sequence][key] = clock
        if clock.warning:
            warned[clock.warning][key] = None
    for sensors in by_sequence.values():
        first = min(sensors, key=lambda key: max(sensors[key].stamps_ns))
        last = max(sensors, key=lambda key: min(sensors[key].stamps_ns))
        is_apart = max(sensors[first].stamps_ns) + 10**9 < min(sensors[last].stamps_ns)
        if is_apart and sensors[last].source != "dataset":
            message = (
                f"it ends before {last} starts. If they ran together, each has its own clock, and "
                "their frames do not pair up."
            )
            warned[message][first] = None
    warnings = []
    for message, keys in warned.items():
        named = ", ".join(list(keys)[:_MOST_NAMED])
        more = f" and {len(keys) - _MOST_NAMED} more" if len(keys) > _MOST_NAMED else ""
        warnings.append(f"{named}{more}: {message}")
    return warnings


def _separate(frames: Sequence[SourceFrame], stamps_ns: list[int]) -> list[SequenceInfo]:
    """Shift the stamps in place, until no sequences overlap and no sensor has a stamp twice."""
    members: dict[str, list[int]] = defaultdict(list)
    for index, frame in enumerate(frames):
        members[frame.sequence].append(index)
    firsts_ns = {name: min(stamps_ns[k] for k in indices) for name, indices in members.items()}
    sequences: list[SequenceInfo] = []
    taken: set[tuple[str, int]] = set()
    end_ns = -1
    for name in sorted(members, key=lambda name: firsts_ns[name]):
        start_ns = firsts_ns[name]
        if start_ns <= end_ns:
            start_ns = (end_ns // SEQUENCE_SPACING_NS + 1) * SEQUENCE_SPACING_NS
        shift_ns = start_ns - firsts_ns[name]
        sequences.append(SequenceInfo(name=name, start_ns=start_ns, stamp_shift_ns=shift_ns))
        for index in members[name]:
            stamps_ns[index] += shift_ns
            while (frames[index].key, stamps_ns[index]) in taken:
                stamps_ns[index] += 1
            taken.add((frames[index].key, stamps_ns[index]))
            end_ns = max(end_ns, stamps_ns[index])
    return sequences
