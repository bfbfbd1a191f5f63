"""Writing output files so that no input is replaced, and no file is left half written."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from polecast.core.errors import PolecastError
from polecast.core.files.unfinished import mark_path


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


def partial_path(path: Path) -> Path:
    """Where a file waits until it is whole. The name is fixed, so the next run cleans it up."""
    stem = os.fsencode(path.name)[:240].decode(errors="ignore")  # a name has at most 255 bytes
    return path.with_name(f".{stem}.partial")


def is_partial(path: Path) -> bool:
    """Return whether `partial_path` gave this name."""
    return path.name.startswith(".") and path.name.endswith(".partial")


def write_file(path: Path, data: bytes | str) -> None:
    """Write a file in one step. After a kill or a failed write, the old file is whole."""
    with explain_disk_errors(path):
        if path.exists() and not path.is_file():  # a pipe or a device must not be renamed over
            path.write_bytes(_encoded(data))
            return
        with _staged(path, data) as (partial, final):
            partial.replace(final)


def _encoded(data: bytes | str) -> bytes:
    return data.encode() if isinstance(data, str) else data


@contextlib.contextmanager
def _staged(path: Path, data: bytes | str) -> Iterator[tuple[Path, Path]]:
    """Put the data on the disk beside its file, and yield both paths for the rename."""
    final = path.resolve()  # a link stays a link
    partial = partial_path(final)
    if final.exists() and not os.access(final, os.W_OK):
        raise PolecastError(f"{path} is read-only. Choose another name.")
    final.parent.mkdir(parents=True, exist_ok=True)
    try:
        partial.unlink(missing_ok=True)
        with partial.open("xb") as file:
            file.write(_encoded(data))
            file.flush()
            os.fsync(file.fileno())  # a network disk may report that it is full only now
        with contextlib.suppress(OSError):
            shutil.copymode(final, partial)
        yield partial, final
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def require_free(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise unless a command may write this file. It is called before the work begins."""
    if path.is_dir():
        raise PolecastError(f"{path} is a folder. Give the name of a file.")
    refuse_inputs([path], inputs)
    if path.exists() and not overwrite:
        raise PolecastError(
            f"{path} exists already. Choose another output with -o, or give --overwrite."
        )
    nearest = next(one for one in path.absolute().parents if one.exists())
    if not path.exists() and not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise PolecastError(f"{path.parent}: cannot write a folder here. Choose another.")


class Outputs:
    """Files that belong together, in a folder that may hold other files too.

    The folder is checked before the work, and the files are written together after it.
    """

    def __init__(
        self,
        command: str,
        folder: str | os.PathLike[str],
        names: Sequence[str],
        overwrite: bool,
        inputs: Iterable[Path] = (),
    ) -> None:
        self.folder = Path(folder)
        self._mark = mark_path(self.folder, command)
        refuse_inputs([self.folder / name for name in names], inputs)
        for name in names:
            require_free(self.folder / name, overwrite or self._mark.exists())

    def write(self, files: Mapping[str, bytes | str]) -> None:
        """Write the files by name. None is replaced until all of them are on the disk."""
        with explain_disk_errors(self.folder), contextlib.ExitStack() as stack:
            staged = [
                stack.enter_context(_staged(self.folder / name, data))
                for name, data in files.items()
            ]
            self._mark.touch()
            for partial, final in staged:
                partial.replace(final)
            self._mark.unlink()
