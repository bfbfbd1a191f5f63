"""The callback by which long work reports its progress. The library never prints."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with (what is being done, steps done, steps in all). A total of 0 means unknown."""


def silent(task: str, done: int, total: int) -> None:
    """The default `Progress`."""
