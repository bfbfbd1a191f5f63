"""Parsing of network addresses."""

from typing import NamedTuple
from urllib.parse import urlsplit

from polecast.core.errors import PolecastError

LOOPBACK = "127.0.0.1"


class Address(NamedTuple):
    host: str
    port: int
    scheme: str = "ws"
    path: str = ""

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path}"


def parse_address(text: str, default_port: int = 9090, scheme: str = "ws") -> Address:
    """`HOST:PORT`, either alone, or a URL of the scheme. With no host, it is loopback."""
    text = text.strip()
    spelled = f":{text}" if text.isdecimal() else text
    try:
        parts = urlsplit(spelled if "://" in spelled else f"{scheme}://{spelled}")
        if parts.scheme not in (("ws", "wss") if scheme == "ws" else (scheme,)):
            raise ValueError
        port = (
            parts.port if parts.port is not None else 443 if parts.scheme == "wss" else default_port
        )
    except ValueError:
        raise PolecastError(
            f"'{text}' is not an address. Give HOST:PORT, such as {LOOPBACK}:{default_port}."
        ) from None
    path = parts.path + (f"?{parts.query}" if parts.query else "")
    return Address(parts.hostname or LOOPBACK, port, parts.scheme, path)
