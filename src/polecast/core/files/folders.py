"""Output folders that one run holds at a time, and that are whole or marked as unfinished."""

import contextlib
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from polecast.core.errors import PolecastError
from polecast.core.files.outputs import (
    explain_disk_errors,
    is_partial,
    partial_path,
    refuse_inputs,
    write_file,
)
from polecast.core.files.unfinished import being_written, mark_path

_SCRATCH, _LOCK = ".partial", ".lock"
_NOT_DATA = {_LOCK, ".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}


def scratch_folder(root: Path) -> Path:
    """Where files wait until they are whole. It exists only while the folder is held."""
    return root / _SCRATCH


def contents(root: Path) -> set[str]:
    """Name what a folder holds, apart from scratch files and what the system puts there."""
    paths = root.iterdir() if root.exists() else ()
    return {path.name for path in paths if not is_partial(path)} - _NOT_DATA


@contextlib.contextmanager
def hold(root: Path) -> Iterator[None]:
    """Lock a folder against other runs, and give it an empty scratch folder.

    A folder that was made for the run is removed again if nothing is in it at the end.
    """
    is_new, lock = not root.exists(), FileLock(root / _LOCK)
    with explain_disk_errors(root):
        root.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise PolecastError(
                f"{root}: another run is writing here. Wait for it, or choose another folder."
            ) from None
    try:
        with explain_disk_errors(root):
            shutil.rmtree(scratch_folder(root), ignore_errors=True)
            scratch_folder(root).mkdir(exist_ok=True)
        with being_written(root):
            yield
    finally:
        shutil.rmtree(scratch_folder(root), ignore_errors=True)
        lock.release()
        with contextlib.suppress(OSError):
            if is_new and not contents(root):
                (root / _LOCK).unlink(missing_ok=True)
                root.rmdir()


def finish(root: Path, command: str) -> None:
    """Remove the scratch folder, and then the mark, which is the last step of a run."""
    shutil.rmtree(scratch_folder(root), ignore_errors=True)
    mark_path(root, command).unlink(missing_ok=True)


def require_empty(root: Path, command: str, inputs: Iterable[Path] = ()) -> set[str]:
    """Raise unless the folder is new, empty, or holds only this command's unfinished work.

    Returns:
        The names of the files and folders that the unfinished run had put in place.
    """
    mark = mark_path(root, command)
    left = set(mark.read_text(encoding="utf-8").splitlines()) if mark.exists() else set()
    if root.is_file() or contents(root) - left - {mark.name}:
        raise PolecastError(f"{root} exists and is not empty. Choose a new or empty folder.")
    left &= contents(root)
    refuse_inputs([root / name for name in left], inputs)
    return left


@contextlib.contextmanager
def whole_folder(root: Path, command: str) -> Iterator[Path]:
    """Yield a scratch folder, whose contents move into `root` if the block succeeds.

    Nothing is written outside `root`, so it may be a mount under a read-only parent.
    """
    mark = mark_path(root, command)
    require_empty(root, command)  # before the lock file, so that a refused folder stays untouched
    with hold(root), explain_disk_errors(root):
        for name in require_empty(root, command):
            shutil.rmtree(root / name) if (root / name).is_dir() else (root / name).unlink()
        try:
            mark.touch()
            (staging := scratch_folder(root) / command).mkdir()
            yield staging
            names = sorted(path.name for path in staging.iterdir())
            write_file(mark, "\n".join(names))  # what the next run may remove after a kill
        except BaseException:
            finish(root, command)
            raise
        for name in names:
            (staging / name).replace(root / name)
        finish(root, command)
        with contextlib.suppress(OSError):
            (root / _LOCK).unlink()


@contextlib.contextmanager
def file_from_folder(path: Path, name: str) -> Iterator[Path]:
    """Yield a scratch folder, whose file `name` becomes `path` if the block succeeds."""
    root, partial = partial_path(path.with_name(f"{path.name}.folder")), partial_path(path)
    with explain_disk_errors(path):
        with hold(root):
            try:
                yield scratch_folder(root)
                (scratch_folder(root) / name).replace(partial)
            finally:
                shutil.rmtree(root, ignore_errors=True)
        shutil.rmtree(root, ignore_errors=True)  # some systems keep a lock file while it is held
        if path.exists():  # another run has finished meanwhile
            partial.unlink()
            raise PolecastError(f"{path} exists already. Choose another name.")
        partial.replace(path)
