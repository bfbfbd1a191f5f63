"""What a power cut and a user do to the files of a run, for `faults.py`."""

import os
import random
from pathlib import Path

from polecast.core.files import syncing

_EDITABLE = (".txt", ".csv", ".html", ".yaml")


def _state(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns


class Disk:
    """Takes the place of this process's calls that sync, and notes what they would have saved."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._saved: set[tuple[int, int, int]] = set()
        self._save_all(folder)
        os.fsync = lambda descriptor: self._saved.add(_state(os.fstat(descriptor)))
        syncing._sync_file_system = self._save_all

    def _files(self) -> list[Path]:
        return sorted(path for path in self._folder.rglob("*") if path.is_file())

    def _save_all(self, _: Path) -> bool:
        self._saved |= {_state(path.stat()) for path in self._files()}
        return True

    def lose_power(self, rng: random.Random) -> None:
        """Tear the files that were not saved. Names and times stay, as a journal keeps them."""
        for path in self._files():
            status = path.stat()
            if _state(status) in self._saved or not status.st_size:
                continue
            data = path.read_bytes()
            cut = rng.randrange(len(data))
            whole_rows = data[: data.rfind(b"\n", 0, cut) + 1]
            zeroed = data[:cut].ljust(len(data), b"\0")
            path.write_bytes(rng.choice([data, b"", data[:cut], whole_rows, zeroed]))
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def edit_as_a_user(folder: Path, may_edit: bool) -> dict[str, bytes]:
    """Copy the last text files under names like ours, edit them, and return the user's bytes."""
    visible = (path for path in folder.rglob("*") if "/." not in f"/{path.relative_to(folder)}")
    last_of_kind = {path.suffix: path for path in sorted(visible) if path.suffix in _EDITABLE}
    mine = {}
    for path in last_of_kind.values():
        text = path.read_text(encoding="utf-8")
        corrected = path.with_stem(f"{path.stem}-corrected")
        backup = folder / "out/backup/lidar" / path.name
        mine[corrected] = f"{text}\n".encode()
        mine[backup] = f"{text}\n\n".encode()
        if may_edit:
            mine[path] = text.rstrip("\n").encode("utf-16")
    for path, data in mine.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    return {str(path.relative_to(folder)): data for path, data in mine.items()}
