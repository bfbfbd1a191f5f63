"""Tells the user why a first run is slow."""

import logging
import sys
import threading
import time

log = logging.getLogger(__name__)
_POLL_S = 0.5


def announce_compiling() -> None:
    """Say so once if numba compiles. It is not imported for this, since many commands never do."""
    threading.Thread(target=_listen, daemon=True).start()


def _listen() -> None:
    while not hasattr(event := sys.modules.get("numba.core.event"), "register"):
        time.sleep(_POLL_S)
    assert event is not None

    class Announcer(event.Listener):  # type: ignore[name-defined]
        has_spoken = False

        def on_start(self, _: object) -> None:
            if not self.has_spoken:
                self.has_spoken = True
                log.info("Compiling for this processor. It can take a minute, and is done once.")

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Announcer())
