"""Opens websockets with the settings that all of polecast's clients share."""

import logging

from websockets.sync.client import ClientConnection, connect

from polecast.core.running.address import Address

# The library logs a traceback for every stray connection, such as a browser's.
QUIET_LOG = logging.Logger("websockets")
QUIET_LOG.disabled = True


def open_socket(
    address: Address, close_wait_s: float, max_bytes: int = 2**20, read_ahead: int = 16
) -> ClientConnection:
    """A direct connection, which the caller closes. A busy simulator may not answer pings."""
    return connect(
        address.url,
        compression=None,
        proxy=None,
        max_size=max_bytes,
        max_queue=read_ahead,
        ping_interval=None,
        close_timeout=close_wait_s,
        logger=QUIET_LOG,
    ).__enter__()
