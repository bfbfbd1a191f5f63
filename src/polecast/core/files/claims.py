"""`claim`: the one way in which a command takes an output, be it a folder or some files in one.

A claim refuses what may not be replaced, and locks the output against other runs. Its `Output`
removes or replaces only files that are as polecast wrote them, unless the user asked for more. Any
other file that is in the way moves to `polecast-kept`. Work counts as finished once it is on disk.
"""

import contextlib
import filecmp
import logging
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from polecast.core.errors import PolecastError
from polecast.core.files import folders, written
from polecast.core.files.outputs import (
    encoded,
    explain_disk_errors,
    hidden_path,
    refuse_inputs,
    staged_file,
    write_file,
)
from polecast.core.files.syncing import kept_synced, sync_path, sync_tree
from polecast.core.files.unfinished import being_written, mark_path

log = logging.getLogger(__name__)
_MOST_NAMED = 10


@contextlib.contextmanager
def claim(
    command: str,
    folder: str | os.PathLike[str],
    names: Sequence[str] | None = None,
    *,
    overwrite: bool | None = None,
    inputs: Iterable[Path] = (),
    check: Callable[[], object] | None = None,
) -> Iterator["Output"]:
    """Hold an output from before the work until it is written. A refused one stays untouched.

    Args:
        command: The command's name.
        folder: The folder to write in.
        names: The files to claim, in a folder that may hold others. By default, the whole folder.
        overwrite: Whether the named files may be replaced, or None if the command has no such flag.
        inputs: What the command reads, which is never replaced.
        check: Raises unless the command can carry on with what the whole folder holds. By default,
            the folder must be new, empty, or hold this command's unfinished work.
    """
    root = Path(folder)
    output = Output(command, root, names, bool(overwrite))

    def require_room(inputs: Iterable[Path]) -> None:
        with explain_disk_errors(root):
            if check:
                check()
            elif names is None:
                require_empty(root, command, inputs)
            else:
                paths = [root / name for name in names]
                _require_free(paths, output.is_unfinished or overwrite, inputs)

    require_room(inputs)
    with contextlib.ExitStack() as stack:
        stack.enter_context(folders.made_folder(root))
        for lock_file, path in _lock_files(root, names).items():
            stack.enter_context(folders.locked(lock_file, path))
        require_room(())  # another run may have ended meanwhile
        if names is None:
            stack.enter_context(being_written(root))
        stack.enter_context(output.held())
        yield output


def claim_if_given(
    command: str,
    folder: str | os.PathLike[str] | None,
    names: Sequence[str],
    *,
    overwrite: bool,
    inputs: Iterable[Path],
) -> contextlib.AbstractContextManager["Output | None"]:
    """`claim` for a function that writes its results only if it is given a folder."""
    if folder is None:
        return contextlib.nullcontext()
    return claim(command, folder, names, overwrite=overwrite, inputs=inputs)


def claim_file(
    command: str, path: Path, *, overwrite: bool | None = None, inputs: Iterable[Path] = ()
) -> contextlib.AbstractContextManager["Output"]:
    """`claim` for one file."""
    return claim(command, path.parent, [path.name], overwrite=overwrite, inputs=inputs)


def _lock_files(root: Path, names: Sequence[str] | None) -> dict[Path, Path]:
    """Return each lock file with what it guards. A pipe or a device needs none."""
    if names is None:
        return {root / folders.LOCK_SUFFIX: root}
    paths = (root / name for name in sorted(names))
    files = (path for path in paths if path.is_file() or not path.exists())
    return {hidden_path(path.resolve(), folders.LOCK_SUFFIX): path for path in files}


def _require_free(paths: list[Path], overwrite: bool | None, inputs: Iterable[Path]) -> None:
    for path in filter(Path.is_dir, paths):
        raise PolecastError(f"{path} is a folder. Give the name of a file.")
    refuse_inputs(paths, inputs)
    for path in paths:
        if path.exists() and not overwrite:
            flag = "" if overwrite is None else ", or give --overwrite"
            raise PolecastError(f"{path} exists already. Choose another output with -o{flag}.")
        nearest = next(one for one in path.absolute().parents if one.exists())
        if not path.exists() and not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise PolecastError(f"{path.parent}: cannot write a folder here. Choose another.")


def require_empty(root: Path, command: str, inputs: Iterable[Path] = ()) -> None:
    """Raise unless the folder is new, empty, or holds only what `staging` left unfinished."""
    left = set() if root.is_file() else _left_in_place(root, command)
    mark = mark_path(root, command)
    ours = {mark.name, folders.KEPT_NAME, *left} if mark.exists() else set()
    if root.is_file() or folders.contents(root) - ours:
        raise PolecastError(f"{root} exists and is not empty. Choose a new or empty folder.")
    refuse_inputs([root / name for name in left], inputs)


def _left_in_place(root: Path, command: str) -> set[str]:
    """Name the files and folders that a stopped run had moved out of its staging folder."""
    mark = mark_path(root, command)
    listed = mark.read_text(encoding="utf-8").splitlines() if mark.exists() else []
    return set(listed) & folders.contents(root)


def _are_alike(old: Path, new: Path) -> bool:
    if old.is_symlink():
        return new.is_symlink() and old.readlink() == new.readlink()
    return old.is_file() and new.is_file() and filecmp.cmp(old, new, shallow=False)


def listed(names: Sequence[object]) -> str:
    """Join the first few names for a message."""
    rest = len(names) - _MOST_NAMED
    return ", ".join(map(str, names[:_MOST_NAMED])) + (f" and {rest:,} more" if rest > 0 else "")


class Output:
    """A claimed output. It is written at once by `write` or `staging`, or bit by bit after `begin`.

    Attributes:
        folder: The folder that is written in.
        others: After `clear`, the files that stayed, by their paths from the folder.
    """

    def __init__(
        self, command: str, folder: Path, names: Sequence[str] | None, overwrite: bool
    ) -> None:
        self.folder = folder
        self.others: set[str] = set()
        self._command = command
        self._names = names
        self._overwrite = overwrite
        self._mark = mark_path(folder, command)
        self._scratch = folders.scratch_folder(folder)
        if names is not None:  # other runs may be writing other files here
            first = names[0] if names else command
            self._scratch = hidden_path(folder / first, ".folder.partial")
        self._ending = contextlib.ExitStack()
        self._kept_folder: Path | None = None
        self._kept: list[str] = []

    @property
    def is_unfinished(self) -> bool:
        """Whether this command has begun to write here, and has not finished."""
        return self._mark.exists()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Span the time for which `claim` holds the lock."""
        try:
            self._remove_scratch()
            if self._names is None:
                with explain_disk_errors(self.folder):
                    self._scratch.mkdir(exist_ok=True)
            with self._ending:
                yield
        finally:
            self._remove_scratch()
            if self._kept:
                log.warning(
                    "These files were in the way, and are not known to be as polecast wrote them, "
                    "so they are kept in %s: %s.", self._kept_folder, listed(self._kept),
                )  # fmt: skip

    def write(self, files: Mapping[str, bytes | str]) -> None:
        """Write files by name. None is replaced until all of them are on the disk."""
        with explain_disk_errors(self.folder), contextlib.ExitStack() as stack:
            renames = [
                stack.enter_context(staged_file(self.folder / name, data))
                for name, data in files.items()
            ]
            if len(files) > 1:
                self._mark_unfinished()
            for name, data in () if self._overwrite else files.items():
                path = self.folder / name
                if path.is_file() and path.read_bytes() != encoded(data):
                    self.set_aside(name)
            for rename in renames:
                rename()
            self._mark_finished()

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield an empty folder, whose claimed contents move into place if the block succeeds.

        Nothing is written outside the output, so it may be a mount under a read-only parent.
        """
        is_whole_folder = self._names is None
        with explain_disk_errors(self.folder):
            left = _left_in_place(self.folder, self._command) if is_whole_folder else set()
            staging = self._scratch / self._command
            try:
                if is_whole_folder:
                    self._mark_unfinished()
                staging.mkdir(parents=True)
                yield staging
                names = self._names or sorted(path.name for path in staging.iterdir())
                sync_tree(staging)
                if is_whole_folder:  # so that the next run knows them after a kill
                    write_file(self._mark, "\n".join(sorted({*names, *left})))
            except BaseException:
                if is_whole_folder and not left:
                    self._mark_finished()
                raise
            for name in sorted({*names, *left}):
                self._make_way(name, staging)
            for name in names:
                (staging / name).replace(self.folder / name)
            sync_path(self.folder)
            if is_whole_folder:
                self._mark_finished()

    def _make_way(self, name: str, staging: Path) -> None:
        """Remove the files under a name that are staged with the same bytes, and keep the rest."""
        if not os.path.lexists(self.folder / name):
            return
        for file in folders.files_under(self.folder, name):
            if _are_alike(self.folder / file, staging / file):
                (self.folder / file).unlink()
            else:
                self.set_aside(file)
        folders.remove_empty_folders(self.folder / name)

    def begin(self, *, is_marked: bool = True) -> None:
        """Start to fill the folder with files that `note_written` is told of.

        They are synced as the work goes on. When the claim ends well, the last of them are synced,
        and only then does the mark of unfinished work go.
        """
        root = self.folder
        with explain_disk_errors(root):
            if not folders.contents(root) - {self._mark.name}:
                written.start_list(root, self._command)
            elif not (root / written.LIST_NAME).exists():
                written.start_list(root, None)
            self._ending.enter_context(self._filling(is_marked))

    @contextlib.contextmanager
    def _filling(self, is_marked: bool) -> Iterator[None]:
        root = self.folder
        # An earlier run's files stay in doubt until this run has looked at them all.
        is_in_doubt = written.has_journals(root)

        def note_synced(time_s: float) -> None:
            if not is_in_doubt:
                written.note_synced(root, time_s)

        syncing = contextlib.ExitStack()
        try:
            if is_marked:
                self._mark_unfinished()
            syncing.enter_context(kept_synced(root, note_synced))
            yield
        except BaseException:
            with contextlib.suppress(OSError, PolecastError):  # the first error is the one to tell
                syncing.close()
                if not folders.contents(root) - {self._mark.name}:
                    written.remove_list(root)
                    self._mark_finished()
                elif not is_in_doubt:
                    self._sync_and_list()
            raise
        with explain_disk_errors(root):
            syncing.close()
            self._sync_and_list()
            if not folders.contents(root) - {self._mark.name}:
                written.remove_list(root)
            self._mark_finished()

    def _sync_and_list(self) -> None:
        self._remove_scratch()
        sync_tree(self.folder)
        written.WrittenFiles(self.folder).merge_journals()

    def clear(self) -> None:
        """Remove the files that are as polecast wrote them, and set aside those that have changed.

        The rest were not written by polecast, or by a release that kept no list. They stay.
        """
        root = self.folder
        with explain_disk_errors(root):
            files = written.WrittenFiles(root)
            for name in files.names():
                path = root / name
                if files.is_as_written(name) or (path.is_file() and not path.stat().st_size):
                    path.unlink()
                elif os.path.lexists(path):
                    self.set_aside(name)
            for name in {name.split("/")[0] for name in files.names()}:
                folders.remove_empty_folders(root / name)
            sync_tree(root)  # or a power cut could bring back files that are in no list
            written.start_list(root, self._command)
            rest = folders.contents(root) - {self._mark.name, folders.KEPT_NAME}
            self.others = {file for name in rest for file in folders.files_under(root, name)}

    def set_aside(self, name: str, *, as_copy: bool = False) -> None:
        """Move a file that may hold the user's work into `polecast-kept`, and say so at the end."""
        self._kept_folder = self._kept_folder or folders.new_kept_folder(self.folder)
        target = self._kept_folder / name
        with explain_disk_errors(self.folder):
            target.parent.mkdir(parents=True, exist_ok=True)
            if as_copy:
                write_file(target, (self.folder / name).read_bytes())
            else:
                shutil.move(self.folder / name, target)
        self.others.discard(name)
        self._kept.append(name)

    def _mark_unfinished(self) -> None:
        self._mark.touch()
        sync_path(self.folder)

    def _mark_finished(self) -> None:
        self._remove_scratch()
        if self._mark.exists():
            self._mark.unlink()
            sync_path(self.folder)

    def _remove_scratch(self) -> None:
        try:
            shutil.rmtree(self._scratch, ignore_errors=True)
        except BaseException:  # a signal; once the output exists, no later run would remove it
            shutil.rmtree(self._scratch, ignore_errors=True)
            raise
