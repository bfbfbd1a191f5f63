"""Writing output files so that no input is replaced, and no file is left half written."""

import contextlib
import errno
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from polecast.core.errors import PolecastError
from polecast.core.files.syncing import sync_path


class DiskError(PolecastError):
    """A write failed, as on a full disk. The input is not at fault."""


@contextlib.contextmanager
def explain_disk_errors(path: Path) -> Iterator[None]:
    """Turn an `OSError` into a `DiskError` that names the output and the fix."""
    try:
        yield
    except OSError as error:
        # numpy reports a short write without an error number.
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)
        fix = "Free some space; every finished file is kept" if full else "Choose another folder"
        raise DiskError(f"{path}: cannot write: {error.strerror or error}. {fix}.") from None


def refuse_inputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raise if an existing output is an input under any name, holds one, or lies inside one.

    `inputs` is read only if an output exists, so it may be a generator that is slow.
    """
    existing = [path for path in outputs if path.exists()]
    sources = [path for path in inputs if path.exists()] if existing else []
    identities = {_identity(path) for path in sources}
    folders = {_identity(folder) for path in sources for folder in path.resolve().parents}
    for path in existing if sources else ():
        if _identity(path) in folders or any(
            _identity(one) in identities for one in (path, *path.resolve().parents)
        ):
            raise PolecastError(
                f"{path} {'holds' if path.is_dir() else 'is'} an input of this command, and an "
                "input is never replaced. Choose another output with -o."
            )


def _identity(path: Path) -> tuple[int, int] | Path:
    """What stays the same through links, and through letter case where the disk ignores it."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def hidden_path(path: Path, suffix: str) -> Path:
    """Name a hidden file beside this one. The name is fixed, so the next run cleans it up."""
    stem = os.fsencode(path.name)[:235].decode(errors="ignore")  # a name has at most 255 bytes
    return path.with_name(f".{stem}{suffix}")


def is_partial(path: Path) -> bool:
    """Return whether this is where a file waits until it is whole."""
    return path.name.startswith(".") and path.name.endswith(".partial")


def write_file(path: Path, data: bytes | str) -> None:
    """Write a file in one step. A kill, a power cut or a full disk leaves the old one whole."""
    with explain_disk_errors(path), staged_file(path, data) as rename:
        rename()


def encoded(data: bytes | str) -> bytes:
    """Return the bytes that are written for this data."""
    return data.encode() if isinstance(data, str) else data


@contextlib.contextmanager
def staged_file(path: Path, data: bytes | str) -> Iterator[Callable[[], object]]:
    """Put the data on the disk beside its file, and yield the function that puts it in place."""
    if path.exists() and not path.is_file():  # a pipe or a device must not be renamed over
        yield lambda: path.write_bytes(encoded(data))
        return
    final = path.resolve()  # a link stays a link
    partial = hidden_path(final, ".partial")
    if final.exists() and not os.access(final, os.W_OK):
        raise PolecastError(f"{path} is read-only. Choose another name.")

    def rename() -> None:
        partial.replace(final)
        sync_path(final.parent)

    final.parent.mkdir(parents=True, exist_ok=True)
    try:
        partial.unlink(missing_ok=True)
        with partial.open("xb") as file:
            file.write(encoded(data))
            file.flush()
            os.fsync(file.fileno())  # a network disk may report that it is full only now
        with contextlib.suppress(OSError):
            shutil.copymode(final, partial)
        yield rename
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
