"""What an output folder holds beside its data: locks, scratch files, and the user's kept files."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from polecast.core.errors import PolecastError
from polecast.core.files.outputs import explain_disk_errors, is_partial
from polecast.core.files.written import LIST_NAME

KEPT_NAME = "polecast-kept"
LOCK_SUFFIX = ".lock"
_SYSTEM_FILES = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}


def scratch_folder(root: Path) -> Path:
    """Where files wait until they are whole. It exists only while the folder is claimed."""
    return root / ".partial"


def contents(root: Path) -> set[str]:
    """Name what a folder holds, apart from polecast's hidden files and those of the system."""
    paths = root.iterdir() if root.exists() else ()
    return {path.name for path in paths if not _is_bookkeeping(path)} - _SYSTEM_FILES


def _is_bookkeeping(path: Path) -> bool:
    is_lock = path.name.startswith(".") and path.name.endswith(LOCK_SUFFIX)
    return is_lock or is_partial(path) or path.name.startswith(LIST_NAME)


def files_under(root: Path, name: str) -> list[str]:
    """List the files at or below `root / name` by their paths from `root`. A link is a file."""
    path = root / name
    if path.is_symlink() or not path.is_dir():
        return [name]
    children = sorted(child.name for child in path.iterdir())
    return [file for child in children for file in files_under(root, f"{name}/{child}")]


def remove_empty_folders(path: Path) -> None:
    """Remove the folders at and below a path that hold no file. Links are not followed."""
    for folder, _, _ in () if path.is_symlink() else os.walk(path, topdown=False):
        with contextlib.suppress(OSError):
            Path(folder).rmdir()


def new_kept_folder(root: Path) -> Path:
    """Name a folder, not yet made, for the user's files that one run moves out of its way."""
    numbered = (root / KEPT_NAME / str(number) for number in itertools.count(1))
    return next(folder for folder in numbered if not folder.exists())


@contextlib.contextmanager
def made_folder(folder: Path) -> Iterator[None]:
    """Make a folder and its parents. Those that were made go again if they stay empty."""
    missing = [one for one in (folder, *folder.parents) if not one.exists()]
    try:
        with explain_disk_errors(folder):
            folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for one in missing:
            with contextlib.suppress(OSError):
                one.rmdir()


@contextlib.contextmanager
def locked(lock_file: Path, output: Path) -> Iterator[None]:
    """Hold a lock against other runs. The system releases it if this process dies."""
    lock = FileLock(lock_file)
    with explain_disk_errors(output):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise PolecastError(
                f"{output}: another run is writing here. Wait for it, or choose another output."
            ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # while it is held, so that it is nobody else's lock
            lock_file.unlink()
        lock.release()
