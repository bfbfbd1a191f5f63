"""Says how much of a damaged capture was not read."""

import logging
from dataclasses import dataclass
from pathlib import Path

log = logging.getLogger(__name__)


@dataclass
class Unread:
    """The part of a file that damage hid. A reader fills it in, and a whole file has no reason."""

    bytes: int = 0
    share: float = 0.0  # of the file
    reason: str = ""

    def report(self, path: Path, packets: int, unread: int, total: int, reason: str) -> None:
        """Note and warn that `unread` of `total` bytes were lost, after this many good packets."""
        self.bytes = unread
        self.share = round(unread / max(total, 1), 6)
        self.reason = reason
        log.warning(
            "%s is damaged after %d packets (%s). Those are kept, but %s bytes (%.3g%% of the "
            "file) were left unread.", path, packets, reason, f"{unread:,}", 100 * self.share,
        )  # fmt: skip
