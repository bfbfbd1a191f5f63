"""What a vendor's decoder yields, and the rules for stamps and partial sweeps that all share."""

import logging
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations, permutations
from typing import Protocol

import numpy as np

from polecast.core.frame import DUAL_POINT_DTYPE

log = logging.getLogger(__name__)
PARTIAL = "partial sweeps"
DAMAGED = "damaged or late packets"
_WHOLE = 0.98
_LONGEST_STEP_NS = 500_000_000
_MOST_DRIFT = 1e-3


@dataclass(frozen=True, eq=False)
class SensorModel:
    """What the packets and their metadata say about the sensor. None is unknown."""

    name: str
    rate_hz: float
    azimuth_step_deg: float | None = None
    horizontal_fov_deg: float | None = None
    origin_m: tuple[float, float, float] = (0.0, 0.0, 0.0)  # of the rays, in the points' frame
    beam_table: str | None = None  # the text of a file that a scenario's `model` reads
    beam_table_suffix: str = ""
    preset: str | None = None  # the scenario's `model` for a sensor that has no beam table
    angles_from: str | None = None  # the name of a correction file, or "nominal"
    world_from_sensor: np.ndarray | None = None  # (4, 4)


@dataclass(frozen=True, eq=False)
class Sweep:
    """One turn of the sensor, or one frame of a sensor that does not turn."""

    stamp_ns: int
    points: np.ndarray  # (P,) records from `sweep_points`, with intensity in the sensor's scale
    coverage: float  # the share of the turn's packets that arrived
    model: SensorModel

    @property
    def is_partial(self) -> bool:
        """Whether more than a packet or two of the turn are missing."""
        return self.coverage < _WHOLE


class Decoder(Protocol):
    """Gathers one sensor's packets into sweeps."""

    def add(self, host_ns: int, payload: bytes) -> Iterator[Sweep]:
        """Take a packet with its time of arrival, and yield the sweeps that it completes."""

    def finish(self) -> Iterator[Sweep]:
        """Yield the sweeps that remain."""


def sweep_points(count: int, is_dual: bool, has_rings: bool = True) -> np.ndarray:
    """Return (count,) zero records with the fields that a real sensor measures."""
    names = ["x", "y", "z", "intensity", "ring", "time"]
    if not has_rings:
        names.remove("ring")
    if is_dual:
        names.append("return_number")
    return np.zeros(count, [(name, DUAL_POINT_DTYPE[name]) for name in names])


def rings_from_lowest(elevations_deg: np.ndarray) -> np.ndarray:
    """Return each beam's ring, which is 0 for the lowest."""
    lowest_first = np.argsort(elevations_deg, kind="stable")
    rings = np.empty_like(lowest_first)
    rings[lowest_first] = np.arange(len(rings))
    return rings


def return_numbers(ranges: np.ndarray) -> np.ndarray:
    """Number each firing's returns from the nearest, given (returns, ...) ranges in any order.

    The number is 0 for a miss, which has range 0, and for a return that repeats an earlier one.
    """
    is_kept = ranges > 0
    for earlier, later in combinations(range(len(ranges)), 2):
        is_kept[later] &= ranges[later] != ranges[earlier]
    numbers = is_kept.astype(np.uint8)
    for this, other in permutations(range(len(ranges)), 2):
        numbers[this] += is_kept[this] & is_kept[other] & (ranges[other] < ranges[this])
    return numbers


class SweepClock:
    """Puts a sensor's times on the recording computer's clock, without the network's jitter.

    A sensor's clock often counts from power-on, so only the computer's is shared by all sensors.
    """

    def __init__(self) -> None:
        self._offset_ns = 0
        self._last_ns: int | None = None

    def stamp_ns(self, sensor_ns: int, offset_ns: int) -> int:
        """Return a sweep's stamp, given its start and its packets' least host-minus-sensor time."""
        step_ns = 0 if self._last_ns is None else sensor_ns - self._last_ns
        if 0 < step_ns < _LONGEST_STEP_NS:
            limit_ns = round(step_ns * _MOST_DRIFT)
            self._offset_ns += min(max(offset_ns - self._offset_ns, -limit_ns), limit_ns)
        else:
            self._offset_ns = offset_ns
        self._last_ns = sensor_ns
        return max(sensor_ns + self._offset_ns, 0)


class SweepFilter:
    """Drops and counts the sweeps of one sensor that lack too much."""

    def __init__(self, name: str, skipped: Counter[str], least_coverage: float) -> None:
        self._name = name
        self._skipped = skipped
        self._least_coverage = least_coverage
        self._fullest_dropped: Sweep | None = None
        self._is_first = True
        self._has_kept = False

    def usable(self, sweeps: Iterable[Sweep], is_last: bool = False) -> list[Sweep]:
        """Return those of the next sweeps that are kept."""
        kept = []
        for sweep in sweeps:
            is_cut = sweep.is_partial and (self._is_first or is_last)
            self._is_first = False
            if is_cut or sweep.coverage < self._least_coverage:
                self._skipped[PARTIAL] += 1
                if not self._fullest_dropped or sweep.coverage > self._fullest_dropped.coverage:
                    self._fullest_dropped = sweep
            else:
                kept.append(sweep)
                self._has_kept = True
        return kept

    def last_usable(self, sweeps: list[Sweep]) -> list[Sweep]:
        """Likewise for the last sweeps. If none was ever usable, return the fullest partial one."""
        kept = self.usable(sweeps[:-1]) + self.usable(sweeps[-1:], is_last=True)
        if self._has_kept or self._fullest_dropped is None:
            return kept
        self._skipped[PARTIAL] -= 1
        log.warning(
            "%s has no whole sweep. The fullest is kept, with %.0f%% of its packets.",
            self._name,
            100 * self._fullest_dropped.coverage,
        )
        return [self._fullest_dropped]


class SweepStream:
    """One sensor's usable sweeps. Repeated packets, and sweeps that lack too much, are dropped."""

    def __init__(
        self, name: str, decoder: Decoder, skipped: Counter[str], least_coverage: float
    ) -> None:
        self.decoder = decoder
        self._skipped = skipped
        self._filter = SweepFilter(name, skipped, least_coverage)
        self._recent: deque[bytes] = deque(maxlen=8)

    def add(self, host_ns: int, payload: bytes) -> list[Sweep]:
        """Take a packet with its time of arrival, and return the sweeps that it completes."""
        if payload in self._recent:  # a capture of several interfaces sees a packet on each
            self._skipped["repeated packets"] += 1
            return []
        self._recent.append(payload)
        return self._filter.usable(self.decoder.add(host_ns, payload))

    def finish(self) -> list[Sweep]:
        """Return the last sweeps."""
        return self._filter.last_usable(list(self.decoder.finish()))
