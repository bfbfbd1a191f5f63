"""Distinguishes late and duplicate messages from a clock that has jumped back."""

import bisect

import numpy as np

from polecast.bridge.recording.inbox import Event

_REMEMBERED = 600
_TO_CONFIRM, _STEADY_OVER = 3, 10
_MOST_HELD = 12
_LONG_BEFORE_NS = 5 * 10**9
_FOLLOW_AFTER = 50
_OVERRUN_NS, _FAR_BEHIND_NS = 500_000_000, 10**9


class ClockMonitor:
    """Follows the stamps of one topic. Each backward jump of the clock begins a new epoch.

    A late message fills a gap among the stamps seen. After a jump, messages instead cover the same
    time again, or a time long before it, and continue to do so. An ambiguous message is held until
    the next few messages show which case applies.
    """

    def __init__(self, epoch: int) -> None:
        self.epoch, self.duplicates = epoch, 0
        self.conflicting_stamps: set[int] = set()  # stamps that came with different contents
        self._stamps: list[int] = []
        self._checksums: dict[int, int] = {}
        self._held: list[Event] = []
        self._behind_for = self._in_order_for = 0
        self.old_end_ns = 0  # no topic's stamps of the epoch before lie beyond this

    def admit(self, event: Event, leader: "ClockMonitor") -> list[tuple[int, Event]]:
        """Take a message, and return the messages whose epoch is now decided, with that epoch.

        `leader` is the monitor in the latest epoch, among the topics that share this clock.
        """
        partner_epoch = leader.epoch
        partner_jumped = partner_epoch > self.epoch
        self._behind_for = self._behind_for + 1 if partner_jumped else 0
        if not self._is_ambiguous(event.stamp_ns):
            if self._ends_a_short_jump(event.stamp_ns):
                self._begin(max(self.epoch + 1, partner_epoch))
            settled = self._accept([])
            # It was silent through the jump, or the jump was too short for it to show.
            is_beyond = partner_jumped and event.stamp_ns > leader.old_end_ns
            if is_beyond or self._behind_for > _FOLLOW_AFTER:
                self._begin(partner_epoch)
            return settled + self._accept([event])
        settled = []
        if event.stamp_ns == self._stamps[-1] and not self._is_duplicate(event):
            self.conflicting_stamps.add(event.stamp_ns)
        if self._held and (
            event.stamp_ns <= self._held[-1].stamp_ns or len(self._held) >= _MOST_HELD
        ):
            if (
                event.stamp_ns == self._held[-1].stamp_ns
                and event.checksum == self._held[-1].checksum
            ):
                self.duplicates += 1
                return []
            settled = self._accept([])
        self._held.append(event)
        fresh = sum(not self._is_duplicate(held) for held in self._held)
        if fresh >= _TO_CONFIRM or (partner_jumped and (fresh or len(self._held) >= _TO_CONFIRM)):
            self._begin(max(self.epoch + 1, partner_epoch))
            settled += self._accept([])
        return settled

    def finish(self, partner_epoch: int) -> list[tuple[int, Event]]:
        """Return the held messages. At the end, new data with old stamps counts as a jump."""
        stepped_back = [held for held in self._held if held.stamp_ns < self._stamps[-1]]
        if any(partner_epoch > self.epoch or not self._is_duplicate(held) for held in stepped_back):
            self._begin(max(self.epoch + 1, partner_epoch))
        return self._accept([])

    def _is_duplicate(self, event: Event) -> bool:
        return self._checksums.get(event.stamp_ns) == event.checksum

    def _is_ambiguous(self, stamp_ns: int) -> bool:
        stamps = self._stamps
        if not stamps or stamp_ns > stamps[-1]:
            return False
        if stamp_ns in self._checksums:
            return True
        # In an orderly stream, a stamp this old is ambiguous even if it fills a gap.
        if self._in_order_for >= _STEADY_OVER and stamp_ns < stamps[-1] - _FAR_BEHIND_NS:
            return True
        if stamp_ns < stamps[0]:
            return stamp_ns < stamps[0] - _LONG_BEFORE_NS or len(stamps) >= _REMEMBERED
        after = bisect.bisect(stamps, stamp_ns)
        period_ns = np.percentile(np.diff(stamps), 25)
        return len(stamps) >= 5 and bool(stamps[after] - stamps[after - 1] < 1.5 * period_ns)

    def _ends_a_short_jump(self, stamp_ns: int) -> bool:
        """Return whether this stamp continues from held messages in a steady stream's past.

        A steady stream has no gaps for late messages to fill. After a single stray message, it
        would keep its previous phase.
        """
        fresh = sum(h.stamp_ns < self._stamps[-1] and not self._is_duplicate(h) for h in self._held)
        if len(self._stamps) < _STEADY_OVER or not fresh:
            return False
        gaps_ns = np.diff(self._stamps[-_STEADY_OVER:])
        longest_ns = max(gaps_ns.max(), stamp_ns - self._held[-1].stamp_ns)
        is_out_of_phase = stamp_ns - self._stamps[-1] < 0.8 * gaps_ns.min()
        return bool(longest_ns < 1.3 * gaps_ns.min() and (fresh > 1 or is_out_of_phase))

    def _begin(self, epoch: int) -> None:
        last_ns = self._stamps[-2:] or [0]
        self.old_end_ns = last_ns[-1] + max(2 * (last_ns[-1] - last_ns[0]), _OVERRUN_NS)
        self.conflicting_stamps = set()
        self.epoch, self._stamps, self._checksums, self._behind_for = epoch, [], {}, 0

    def _accept(self, events: list[Event]) -> list[tuple[int, Event]]:
        """Take the held messages, and these, into the present epoch."""
        accepted = []
        for event in [*self._held, *events]:
            if self._is_duplicate(event):
                self.duplicates += 1
                continue
            is_prompt = not self._stamps or event.stamp_ns > self._stamps[-1] - _FAR_BEHIND_NS
            self._in_order_for = self._in_order_for + 1 if is_prompt else 0
            if event.stamp_ns not in self._checksums:
                bisect.insort(self._stamps, event.stamp_ns)
            self._checksums[event.stamp_ns] = event.checksum
            if len(self._stamps) > _REMEMBERED:
                self.conflicting_stamps.discard(self._stamps[0])
                del self._checksums[self._stamps.pop(0)]
            accepted.append((self.epoch, event))
        self._held = []
        return accepted
