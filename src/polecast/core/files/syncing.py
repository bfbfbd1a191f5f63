"""Getting written files onto the disk, so that a power cut cannot take them back."""

import contextlib
import ctypes
import errno
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

# What a power cut can take from a live recording. It also leaves little for a run's last sync.
SYNC_EVERY_S = 2.0
# FAT rounds a file's time to two seconds, which is the coarsest in use.
_FILE_TIME_STEP_S = 2.0
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EACCES, errno.EPERM, errno.EBADF)


@functools.cache
def _syncfs() -> Any:
    if sys.platform != "linux":
        return None
    return getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)


def sync_path(path: Path) -> None:
    """Wait until a file's bytes, or a folder's names, are on the disk, if the system can tell."""
    try:
        # Windows syncs only what is open for writing, and no folder.
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def sync_tree(root: Path, since_s: float = 0.0) -> None:
    """Wait until all that changed under a folder since a time is on the disk.

    Linux does that for a whole file system in one call, which costs far less than one a file.
    """
    if _syncfs() and _sync_file_system(root):
        return
    for folder, _, names in os.walk(root):
        for name in names:
            with contextlib.suppress(FileNotFoundError):  # a scratch file has been renamed
                if Path(folder, name).stat().st_mtime >= since_s:
                    sync_path(Path(folder, name))
        with contextlib.suppress(FileNotFoundError):
            sync_path(Path(folder))


def _sync_file_system(folder: Path) -> bool:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        if _syncfs()(descriptor) == 0:
            return True
        number = ctypes.get_errno()
    finally:
        os.close(descriptor)
    if number not in _CANNOT_SYNC:
        raise OSError(number, os.strerror(number))
    return False


@contextlib.contextmanager
def kept_synced(root: Path, on_synced: Callable[[float], None]) -> Iterator[None]:
    """Sync a folder every few seconds on a thread, so that the writer never waits for the disk.

    `on_synced` gets a time. Every file that was last changed before it is on the disk.
    """
    stop = threading.Event()
    errors: list[OSError] = []

    def repeat() -> None:
        synced_s = 0.0
        while not stop.wait(SYNC_EVERY_S):
            started_s = time.time() - _FILE_TIME_STEP_S
            try:
                sync_tree(root, synced_s)
            except OSError as error:  # the system reports a failed write only once
                errors.append(error)
                continue
            synced_s = started_s
            if not errors:
                on_synced(synced_s)

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    if errors:
        raise errors[0]
