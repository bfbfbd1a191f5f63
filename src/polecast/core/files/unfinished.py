"""The mark of unfinished work: a file `polecast-<command>.unfinished` in the output folder.

The command is in the file's name, because an empty file is made in one step even on a full disk.
"""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

log = logging.getLogger(__name__)
_PREFIX, _SUFFIX = "polecast-", ".unfinished"
_being_written: set[Path] = set()


def mark_path(folder: Path, command: str) -> Path:
    """Return the file that exists while the command's work in the folder is unfinished."""
    return folder / f"{_PREFIX}{command}{_SUFFIX}"


def unfinished_commands(folder: Path) -> list[str]:
    """List the commands that have begun to write in the folder, and have not finished."""
    marks = folder.glob(mark_path(Path(), "*").name)
    return sorted(mark.name.removeprefix(_PREFIX).removesuffix(_SUFFIX) for mark in marks)


def warn_if_unfinished(folder: Path) -> None:
    """Warn a reader of the folder, unless this process is the one that writes it."""
    for command in () if folder.resolve() in _being_written else unfinished_commands(folder):
        log.warning(
            "%s is unfinished: `polecast %s` was stopped, or is still at work. Run the same "
            "command again, or wait for it.",
            folder,
            command,
        )


@contextlib.contextmanager
def being_written(folder: Path) -> Iterator[None]:
    """Let this process read its own unfinished output without a warning."""
    _being_written.add(resolved := folder.resolve())
    try:
        yield
    finally:
        _being_written.discard(resolved)
