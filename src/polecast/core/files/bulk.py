"""Writing many large files at little cost, without filling the system's file cache."""

import contextlib
import ctypes
import functools
import os
import sys
from collections import deque
from typing import Any, BinaryIO

LARGE_BYTES = 1_000_000
_KEEP_SIZE = 1  # FALLOC_FL_KEEP_SIZE
_recent: deque[str | os.PathLike[str]] = deque(maxlen=8)


@functools.cache
def _fallocate() -> Any:
    # Where a file system lacks the call, `os.posix_fallocate` writes to every block. It also sets
    # the file's size, so that a file of zeros would look whole after a power cut.
    is_usable = sys.platform == "linux" and sys.maxsize > 2**32
    function = getattr(ctypes.CDLL(None), "fallocate", None) if is_usable else None
    if function is not None:
        function.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]
    return function


def preallocate(file: BinaryIO, size_bytes: int) -> None:
    """Reserve a large file's blocks in one step, which is cheaper than one step for each page.

    A failure is ignored, because the write that follows reports a full disk.
    """
    if size_bytes >= LARGE_BYTES and (fallocate := _fallocate()):
        fallocate(file.fileno(), _KEEP_SIZE, 0, size_bytes)


def write_behind(path: str | os.PathLike[str]) -> None:
    """Send a finished file to the disk, and free the memory of one that has got there by now.

    Otherwise a long run pushes everything else out of the system's cache, and each cloud lands in
    cold memory, which on a virtual machine costs more than the writing itself.
    """
    _recent.append(path)
    for each in {path, _recent[0]}:
        evict(each)


def evict(path: str | os.PathLike[str]) -> None:
    """Advise the system to start writing a file's changed pages, and to free its other pages."""
    if hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            finally:
                os.close(descriptor)
