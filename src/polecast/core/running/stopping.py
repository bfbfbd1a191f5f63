"""Ctrl-C, SIGTERM and a closed terminal as requests to finish cleanly."""

import contextlib
import os
import select
import signal
import threading
from collections.abc import Iterator

_SIGNAL_EXIT_CODE = 128  # plus the signal's number, as shells report it
_HANG_UP = getattr(signal, "SIGHUP", None)  # Windows has none


def _ending_signals() -> list[signal.Signals]:
    """Return SIGTERM, and SIGHUP unless it is ignored, as it is under `nohup`."""
    if _HANG_UP is None or signal.getsignal(_HANG_UP) == signal.SIG_IGN:
        return [signal.SIGTERM]
    return [signal.SIGTERM, _HANG_UP]


def _survive_hang_up(*_: object) -> None:
    """Send what is printed nowhere if its terminal or pipe has gone, since printing would fail."""
    outputs = select.poll()
    for descriptor in (1, 2):
        outputs.register(descriptor, select.POLLHUP | select.POLLERR)
    for descriptor, _events in outputs.poll(0):
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, descriptor)
        os.close(nowhere)


def _expect_more_hang_ups(number: int) -> None:
    """A closed terminal sends SIGHUP twice, from the shell and from the system."""
    if _HANG_UP in _ending_signals():
        signal.signal(signal.SIGHUP, _survive_hang_up)
    if number == _HANG_UP:
        _survive_hang_up()


def exit_on_signal() -> None:
    """Let SIGTERM and SIGHUP end the process as Ctrl-C does, so that it syncs and cleans up."""

    def handle(number: int, _: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        _expect_more_hang_ups(number)
        raise SystemExit(_SIGNAL_EXIT_CODE + number)

    for number in _ending_signals():
        signal.signal(number, handle)


def signal_exit_code(error: BaseException | None) -> int | str | None:
    """Return the exit code if Ctrl-C or `exit_on_signal` is what caused an error."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            return _SIGNAL_EXIT_CODE + signal.SIGINT
        if isinstance(error, SystemExit):
            return error.code
        error = error.__cause__
    return None


@contextlib.contextmanager
def stop_on_signal(stop: threading.Event | None) -> Iterator[threading.Event]:
    """The first Ctrl-C, SIGTERM or SIGHUP sets the event. A later Ctrl-C or SIGTERM interrupts."""
    event = stop or threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield event
        return
    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, *_ending_signals())}

    def handle(number: int, _: object) -> None:
        for other in (signal.SIGINT, signal.SIGTERM):
            signal.signal(other, previous[other])
        _expect_more_hang_ups(number)
        # From another thread, since this one may be holding the event's lock.
        threading.Thread(target=event.set).start()

    for number in previous:
        signal.signal(number, handle)
    try:
        yield event
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
