"""Writing a dataset folder so that a kill or a full disk never leaves half a frame."""

import contextlib
import json
import logging
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from polecast.core.errors import PolecastError
from polecast.core.files.bulk import LARGE_BYTES, preallocate, write_behind
from polecast.core.files.folders import contents, finish, hold, scratch_folder
from polecast.core.files.outputs import DiskError, explain_disk_errors, refuse_inputs
from polecast.core.files.unfinished import mark_path, unfinished_commands
from polecast.core.frame import CameraFrame, Frame
from polecast.datasets.images import DEPTH_SUFFIX, MASK_SUFFIX, image_files
from polecast.datasets.labels import format_labels
from polecast.datasets.manifest import MANIFEST_NAME, Manifest, read_manifest
from polecast.datasets.pcd import read_header, write_pcd
from polecast.datasets.reader import frame_path

log = logging.getLogger(__name__)
_FRAME_NAME = re.compile(r"[0-9]{19}\.(pcd|txt|json|jpg|jpeg|png|depth\.png|mask\.png)")
_REPORT_NAME = re.compile(r"report\.html|trajectories(-.+)?\.csv")


def existing_manifest(root: Path) -> Manifest | None:
    """The dataset already at `root`, or None if there is room for one. Refuses other files."""
    if (root / MANIFEST_NAME).exists():
        return read_manifest(root)
    if root.exists() and (not root.is_dir() or contents(root) - {mark_path(root, "generate").name}):
        _refuse_unfinished(root)
        raise PolecastError(
            f"{root} holds files that are not a polecast dataset. Choose a new or empty folder."
        )
    return None


def _refuse_unfinished(root: Path) -> None:
    for command in unfinished_commands(root):
        raise PolecastError(
            f"{root} holds the unfinished work of `polecast {command}`. Run that command again, "
            "or choose another folder."
        )


@contextlib.contextmanager
def claim(root: Path) -> Iterator[Manifest | None]:
    """Hold a folder against other runs, and yield the manifest of the dataset in it, if any."""
    with explain_disk_errors(root):
        existing_manifest(root)  # before the lock file, so that a refused folder stays untouched
    with hold(root):
        yield existing_manifest(root)


def require_room(root: Path, command: str | None = None, inputs: Iterable[Path] = ()) -> None:
    """Raise unless the folder is new, empty, or holds this command's unfinished dataset."""
    if command and mark_path(root, command).exists():
        refuse_inputs([root], (path for path in inputs if _lies_in(path, root)))
        return
    _refuse_unfinished(root)
    if existing_manifest(root):
        raise PolecastError(f"{root} holds a dataset already. Choose a new or empty folder.")


def _lies_in(path: Path, root: Path) -> bool:
    return path.resolve().is_relative_to(root.resolve())


@contextlib.contextmanager
def claim_new(
    root: Path, command: str | None = None, inputs: Iterable[Path] = ()
) -> Iterator[None]:
    """Like `claim`, for work that cannot carry on in an existing dataset.

    With a command's name, the dataset is marked as unfinished until the block succeeds, and the
    same command starts it again. A live recording gives no name, since it cannot be repeated.
    """
    with explain_disk_errors(root):
        require_room(root, command, inputs)
    with hold(root):
        require_room(root, command)
        if command is None:
            yield
            return
        with explain_disk_errors(root):
            if mark_path(root, command).exists():
                log.info("%s is unfinished, so the work starts again.", root)
                _remove_dataset(root)
            mark_unfinished(root, command)
        try:
            yield
        except BaseException:
            if contents(root) == {mark_path(root, command).name}:  # nothing was written
                finish(root, command)
            raise
        mark_finished(root, command)


@contextlib.contextmanager
def claim_derived(root: Path, command: str, inputs: Iterable[Path] = ()) -> Iterator[None]:
    """Like `claim_new`, but the partial output is removed if bad input stops the work."""
    with claim_new(root, command, inputs):
        try:
            yield
        except PolecastError as error:
            if not isinstance(error, DiskError):
                _remove_dataset(root)
            raise


def make_room(root: Path, command: str, inputs: Iterable[Path]) -> None:
    """Like `require_room`, but also remove the frames of the command's unfinished dataset.

    A command that searches a folder for its input would otherwise find them there.
    """
    require_room(root, command, inputs)
    if mark_path(root, command).exists():
        with hold(root), explain_disk_errors(root):
            require_room(root, command)
            _remove_dataset(root)


def mark_unfinished(root: Path, command: str) -> None:
    """Make readers warn of a claimed dataset, until `mark_finished` is called."""
    with explain_disk_errors(root):
        mark_path(root, command).touch()


def mark_finished(root: Path, command: str) -> None:
    """End the work on a claimed dataset. No frame can be written after this."""
    with explain_disk_errors(root):
        finish(root, command)


def frame_files(folder: Path) -> list[Path]:
    """List the files in a sensor's folder that have the name of a frame, the clouds first."""
    paths = folder.iterdir() if folder.is_dir() else ()
    named = (path for path in paths if _FRAME_NAME.fullmatch(path.name))
    return sorted(named, key=lambda path: (path.suffix != ".pcd", path.name))


def remove_frames(folders: Iterable[Path]) -> None:
    """Remove the frames of these sensors, and their folders unless a user's files are in them."""
    for folder in folders:
        for path in frame_files(folder):
            path.unlink()
        for emptied in (folder, folder.parent):
            with contextlib.suppress(OSError):
                emptied.rmdir()


def _remove_dataset(root: Path) -> None:
    """Remove what an unfinished run wrote. Its manifest may not list all of its sensors yet."""
    units = [root / name for name in sorted(contents(root)) if _is_plain_folder(root / name)]
    remove_frames([path for unit in units for path in unit.iterdir() if _is_plain_folder(path)])
    for unit in units:
        with contextlib.suppress(OSError):
            unit.rmdir()
    for name in filter(_REPORT_NAME.fullmatch, contents(root)):
        (root / name).unlink()
    (root / MANIFEST_NAME).unlink(missing_ok=True)


def _is_plain_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def write_manifest(root: Path, manifest: Manifest) -> None:
    with whole_file(root, root / MANIFEST_NAME) as temporary:
        temporary.write_bytes(manifest.to_json().encode())
    with explain_disk_errors(root):
        for sensor in manifest.sensors:
            (root / sensor.key).mkdir(parents=True, exist_ok=True)


@contextlib.contextmanager
def whole_file(root: Path, path: Path) -> Iterator[Path]:
    """Yield a temporary path, which is renamed to `path` if the block succeeds."""
    with explain_disk_errors(root):
        temporary = scratch_folder(root) / uuid.uuid4().hex
        yield temporary
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.replace(path)


def write_notes(root: Path, image: Path, notes: dict[str, Any]) -> None:
    with whole_file(root, image.with_suffix(".json")) as temporary:
        temporary.write_bytes(json.dumps(notes).encode())


def write_frame(root: Path, frame: Frame, notes: dict[str, Any] | None = None) -> None:
    """Add a frame to a claimed dataset, from any process. `notes` go into `<stamp>.json`."""
    texts = {}
    if frame.labels is None:
        notes = {**(notes or {}), "labelled": False}
    else:
        texts[".txt"] = format_labels(frame.labels)
    if notes:
        texts[".json"] = json.dumps(notes) + "\n"
    # These paths are plain text, because pathlib would cost more than the label file does.
    scratch = f"{scratch_folder(root)}/{os.urandom(16).hex()}"
    final = f"{root}/{frame.unit}/{frame.sensor}/{frame.stamp_ns:019d}"
    with explain_disk_errors(root):
        for suffix, text in texts.items():
            with open(scratch + suffix[1:], "wb") as file:  # noqa: PTH123
                file.write(text.encode())
        with open(scratch + "pcd", "wb") as file:  # noqa: PTH123
            preallocate(file, frame.points.nbytes)
            write_pcd(file, frame.points)
        # Readers list the clouds, so the last rename is what makes the frame exist.
        for suffix in (*texts, ".pcd"):
            os.replace(scratch + suffix[1:], final + suffix)  # noqa: PTH105
    if frame.points.nbytes >= LARGE_BYTES:
        write_behind(final + ".pcd")


def write_image(
    root: Path, frame: CameraFrame, notes: dict[str, Any] | None = None, suffix: str = ".jpg"
) -> Path:
    """Like `write_frame`, for a camera. Gives the picture's path."""
    files = {".json": json.dumps(notes).encode()} if notes else {}
    for file_suffix, data in (files | image_files(frame, suffix)).items():
        path = frame_path(root, f"{frame.unit}/{frame.sensor}", frame.stamp_ns, file_suffix)
        with whole_file(root, path) as temporary:
            temporary.write_bytes(data)
    return path


def is_whole_pair(root: Path, sensor_key: str, stamp_ns: int) -> bool:
    """Whether a cloud and its labels are both there. A power cut can truncate either."""
    cloud = frame_path(root, sensor_key, stamp_ns, ".pcd")
    try:
        with cloud.open("rb") as file:
            read_header(file, cloud)
        return cloud.with_suffix(".txt").read_bytes().endswith(b"\n")
    except (OSError, PolecastError):
        return False


def is_whole_image(picture: Path) -> bool:
    """Whether a generated picture and the files beside it all end as they should."""
    png = b"IEND\xaeB`\x82"
    endings = {".jpg": b"\xff\xd9", ".txt": b"\n"}
    try:
        for suffix in (picture.suffix, ".txt", DEPTH_SUFFIX, MASK_SUFFIX):
            with picture.with_suffix(suffix).open("rb") as file:
                file.seek(-len(ending := endings.get(suffix, png)), os.SEEK_END)
                if file.read() != ending:
                    return False
    except OSError:
        return False
    return True
