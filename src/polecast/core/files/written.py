"""The list of the files that polecast wrote in a folder, with a fingerprint of each.

`.polecast-files` is sorted and holds no times, so it is the same for any number of workers. While a
run is at work, each process appends to a journal of its own, before it puts a file in place. When
the files are on the disk, the journals are merged into the list. So a file that is only in a
journal may have been torn by a power cut, and one in the list was not.
"""

import contextlib
import functools
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from polecast.core.files.fingerprints import SMALL_BYTES, Fingerprint, fingerprint, is_blank
from polecast.core.files.outputs import write_file

LIST_NAME = ".polecast-files"
_HEADER = "polecast files 1:"  # the command that made the folder follows
_LINE = re.compile(r"([0-9]{1,19}) ([0-9a-f]{8}) ([0-9a-f]+|-) ([^\0]+)\n")


def _line(name: str, one: Fingerprint) -> str:
    return f"{one.size} {one.checksum:08x} {one.line_marks} {name}\n"


@functools.cache
def _journal_name(process: int) -> str:
    return f"{LIST_NAME}-{process}-{os.urandom(4).hex()}"  # a cluster's machines share numbers


def note_written(root: Path, files: Mapping[str, Fingerprint]) -> None:
    """Add files to this process's journal, by their paths from `root`."""
    # The first line break ends a line that a full disk has cut.
    text = "\n" + "".join(_line(name, one) for name, one in files.items())
    with open(f"{root}/{_journal_name(os.getpid())}", "ab") as journal:  # noqa: PTH123
        journal.write(text.encode(errors="surrogateescape"))


def _entries(path: Path) -> Iterator[tuple[str, Fingerprint]]:
    """Read a list or a journal. Lines that are damaged, or lead out of the folder, are left out."""
    with (
        contextlib.suppress(FileNotFoundError),
        path.open(encoding="utf-8", errors="surrogateescape", newline="\n") as file,
    ):
        for line in file:
            if not (match := _LINE.fullmatch(line)):
                continue
            size, checksum, marks, name = match.groups()
            if {"", ".."}.isdisjoint(re.split(r"[/\\]", name)) and not os.path.splitdrive(name)[0]:
                yield name, Fingerprint(int(size), int(checksum, 16), marks)


def _journals(root: Path) -> list[Path]:
    return sorted(root.glob(f"{LIST_NAME}-*"))


def has_journals(root: Path) -> bool:
    """Return whether a run is at work in the folder, or ended before it could sync its files."""
    return bool(_journals(root))


def start_list(root: Path, command: str | None) -> None:
    """Forget every file. Without a command, the list will not cover the whole folder."""
    for journal in _journals(root):
        journal.unlink()
    write_file(root / LIST_NAME, f"{_HEADER} {command or ''}\n")


def remove_list(root: Path) -> None:
    """Remove the list and the journals."""
    for path in (*_journals(root), root / LIST_NAME):
        path.unlink(missing_ok=True)


def note_synced(root: Path, time_s: float) -> None:
    """Remember, as the list's own time, that every older file is on the disk."""
    with contextlib.suppress(OSError):
        os.utime(root / LIST_NAME, (time_s, time_s))


class WrittenFiles:
    """A folder's list and journals, as they were when this was made.

    Attributes:
        command: The command that made the folder. It is None if the folder is older than its list
            or has none, so that a file which is not listed may be polecast's too.
    """

    def __init__(self, root: Path) -> None:
        self.root = root
        self.command: str | None = None
        self._synced_s = 0.0
        with contextlib.suppress(FileNotFoundError), (root / LIST_NAME).open("rb") as file:
            header = file.readline().decode(errors="replace")
            self._synced_s = os.fstat(file.fileno()).st_mtime
            if header.startswith(_HEADER):
                self.command = header.removeprefix(_HEADER).strip() or None
        self._synced = dict(_entries(root / LIST_NAME))
        self._journals = _journals(root)
        self._unsynced: dict[str, list[Fingerprint]] = {}
        for journal in self._journals:
            for name, one in _entries(journal):
                self._unsynced.setdefault(name, []).append(one)

    def __contains__(self, name: str) -> bool:
        return name in self._synced or name in self._unsynced

    def names(self) -> list[str]:
        """List the files by their paths from the folder. Some may be gone."""
        return sorted(self._synced.keys() | self._unsynced.keys())

    def versions(self, name: str) -> list[Fingerprint]:
        """List what a file may hold. A kill can come between a journal's line and the rename."""
        synced = [self._synced[name]] if name in self._synced else []
        return synced + self._unsynced.get(name, [])

    def is_synced(self, name: str) -> bool:
        """Return whether the file is known to have reached the disk."""
        return name in self._synced and name not in self._unsynced

    def is_as_written(self, name: str) -> bool:
        """Return whether a file is there with the bytes that were written, by reading all of it."""
        return self._version_on_disk(name) is not None

    def seems_as_written(self, name: str) -> bool:
        """Like `is_as_written`, but trust a large file that has not changed since the last sync.

        That is enough for keeping a file, and never for removing it.
        """
        path = self.root / name
        status = path.stat()
        if status.st_size not in [one.size for one in self.versions(name)]:
            return False
        is_trusted = status.st_size > SMALL_BYTES and status.st_mtime < self._synced_s
        return (is_trusted and not is_blank(path)) or self.is_as_written(name)

    def _version_on_disk(self, name: str) -> Fingerprint | None:
        path = self.root / name
        versions = self.versions(name)
        if not path.is_file() or path.stat().st_size not in [one.size for one in versions]:
            return None
        found = fingerprint(name, [path.read_bytes()])
        return found if found in versions else None

    def merge_journals(self) -> None:
        """Move the journals' lines into the list. Their files must be on the disk by now."""
        merged = dict(self._synced)
        for name in self._unsynced:
            versions = self.versions(name)
            if len(set(versions)) > 1:
                merged[name] = self._version_on_disk(name) or versions[-1]
            elif os.path.lexists(f"{self.root}/{name}"):
                merged[name] = versions[0]
        lines = "".join(_line(name, merged[name]) for name in sorted(merged))
        text = f"{_HEADER} {self.command or ''}\n{lines}"
        write_file(self.root / LIST_NAME, text.encode(errors="surrogateescape"))
        for journal in self._journals:
            journal.unlink()
