"""Writing a dataset folder so that a kill, a full disk or a power cut never leaves half a frame."""

import contextlib
import json
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, cast

from polecast.core.errors import PolecastError
from polecast.core.files import claims
from polecast.core.files.bulk import LARGE_BYTES, preallocate, write_behind
from polecast.core.files.fingerprints import Chunk, fingerprint, is_remnant
from polecast.core.files.folders import contents, scratch_folder
from polecast.core.files.outputs import DiskError, explain_disk_errors, refuse_inputs
from polecast.core.files.syncing import sync_path
from polecast.core.files.unfinished import mark_path, unfinished_commands
from polecast.core.files.written import WrittenFiles, note_written
from polecast.core.frame import CameraFrame, Frame
from polecast.datasets.images import image_files
from polecast.datasets.labels import format_labels
from polecast.datasets.manifest import MANIFEST_NAME, Manifest, read_manifest
from polecast.datasets.pcd import write_pcd

log = logging.getLogger(__name__)
_FRAME_NAME = re.compile(r"[0-9]{19}\.(pcd|txt|json|jpg|jpeg|png|depth\.png|mask\.png)")
# The datasets that this process starts again, in which files of the user's may be in the way.
_restarted: dict[Path, claims.Output] = {}


@contextlib.contextmanager
def claim(
    root: Path,
    command: str | None = None,
    inputs: Iterable[Path] = (),
    *,
    keeps_part: bool = False,
) -> Iterator[None]:
    """Claim a folder for a new dataset.

    With a command's name, the dataset is marked as unfinished until the block succeeds, and the
    same command starts it again. If bad input stops the work, what was written is removed, unless
    `keeps_part` is set. A live recording gives no name, since it cannot be repeated.
    """
    sources = list(inputs)
    with claims.claim(
        command or "record", root, check=lambda: require_room(root, command, sources)
    ) as output:
        is_restart = output.is_unfinished
        output.begin(is_marked=command is not None)
        try:
            if is_restart:
                log.info("%s is unfinished, so its files are made again.", root)
                _clear(output)
                _restarted[root] = output
            yield
        except PolecastError as error:
            if command and not keeps_part and not isinstance(error, DiskError):
                _clear(output)
            raise
        finally:
            _restarted.pop(root, None)


def _clear(output: claims.Output) -> None:
    names = WrittenFiles(output.folder).names()
    refuse_other_datasets(output.folder, {name.rpartition("/")[0] for name in names})
    output.clear()


def require_room(root: Path, command: str | None = None, inputs: Iterable[Path] = ()) -> None:
    """Raise unless the folder is new, empty, or holds this command's unfinished dataset."""
    if command and mark_path(root, command).exists():
        inside = (path for path in inputs if path.resolve().is_relative_to(root.resolve()))
        refuse_inputs([root], inside)
        return
    refuse_unfinished(root)
    if existing_manifest(root):
        raise PolecastError(f"{root} holds a dataset already. Choose a new or empty folder.")


def existing_manifest(root: Path) -> Manifest | None:
    """The dataset already at `root`, or None if there is room for one. Refuses other files."""
    if (root / MANIFEST_NAME).exists():
        return read_manifest(root)
    if root.exists() and (not root.is_dir() or contents(root)):
        raise PolecastError(
            f"{root} holds files that are not a polecast dataset. Choose a new or empty folder."
        )
    return None


def refuse_unfinished(root: Path, but: str | None = None) -> None:
    """Raise if a command, other than this one, has not finished its work in the folder."""
    for command in unfinished_commands(root):
        if command != but:
            raise PolecastError(
                f"{root} holds the unfinished work of `polecast {command}`. Run that command "
                "again, or choose another folder."
            )


def refuse_other_datasets(root: Path, sensor_keys: Iterable[str]) -> None:
    """Raise if a link leads from a sensor's folder, or from its unit's, into another dataset."""
    home = root.resolve()
    for key in sorted(sensor_keys):
        target = (root / key).resolve()
        if target.is_relative_to(home):
            continue
        for folder in (target, *target.parents):
            if (folder / MANIFEST_NAME).is_file():
                raise PolecastError(
                    f"{root / key} leads through a link into the dataset {folder}, whose frames "
                    "would change. Remove the link, or choose another folder."
                )


def frame_files(root: Path, sensor_key: str) -> list[str]:
    """List a sensor's files that are named as a frame's are, by their paths from `root`."""
    folder = root / sensor_key
    names = sorted(path.name for path in folder.iterdir()) if folder.is_dir() else []
    return [f"{sensor_key}/{name}" for name in names if _FRAME_NAME.fullmatch(name)]


def write_manifest(root: Path, manifest: Manifest) -> None:
    """Write `dataset.json`, wait until it is on the disk, and make the sensors' folders."""
    keys = [sensor.key for sensor in manifest.sensors]
    refuse_other_datasets(root, keys)
    if output := _restarted.get(root):  # frames that it does not write would pass for its own
        for name in (name for key in keys for name in frame_files(root, key)):
            if name in output.others:
                output.set_aside(name)
    with whole_file(root, root / MANIFEST_NAME) as temporary:
        temporary.write_bytes(manifest.to_json().encode())
        sync_path(temporary)
    with explain_disk_errors(root):
        for key in keys:
            (root / key).mkdir(parents=True, exist_ok=True)
        sync_path(root)


@contextlib.contextmanager
def whole_file(root: Path, path: Path) -> Iterator[Path]:
    """Yield a temporary path, which is renamed to `path` if the block succeeds."""
    name = path.relative_to(root).as_posix()
    with explain_disk_errors(root):
        temporary = scratch_folder(root) / os.urandom(16).hex()
        yield temporary
        if (output := _restarted.get(root)) and name in output.others:
            output.set_aside(name)
        note_written(root, {name: fingerprint(name, [temporary.read_bytes()])})
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.replace(path)


def write_notes(root: Path, image: Path, notes: dict[str, Any]) -> None:
    with whole_file(root, image.with_suffix(".json")) as temporary:
        temporary.write_bytes(json.dumps(notes).encode())


class _Chunks:
    """Takes the place of a file, and holds what is written without copying it."""

    def __init__(self) -> None:
        self.all: list[Chunk] = []
        self.write: Callable[[Chunk], None] = self.all.append


def write_frame(
    root: Path, frame: Frame, notes: dict[str, Any] | None = None, *, keeps_edits: bool = False
) -> None:
    """Add a frame to a claimed dataset, from any process. `notes` go into `<stamp>.json`.

    With `keeps_edits`, a file that is there already stays, unless it is a remnant of the new one.
    """
    files: dict[str, Sequence[Chunk]] = {}
    if frame.labels is None:
        notes = {**(notes or {}), "labelled": False}
    else:
        files[".txt"] = [format_labels(frame.labels).encode()]
    if notes:
        files[".json"] = [f"{json.dumps(notes)}\n".encode()]
    cloud = _Chunks()
    with explain_disk_errors(root):
        write_pcd(cast(BinaryIO, cloud), frame.points)
        files[".pcd"] = cloud.all
        stem = _write_files(root, frame, files, keeps_edits)
    if frame.points.nbytes >= LARGE_BYTES:
        write_behind(f"{root}/{stem}.pcd")


def write_image(
    root: Path,
    frame: CameraFrame,
    notes: dict[str, Any] | None = None,
    suffix: str = ".jpg",
    *,
    keeps_edits: bool = False,
) -> Path:
    """Like `write_frame`, for a camera. Gives the picture's path."""
    files = {".json": json.dumps(notes).encode()} if notes else {}
    files |= image_files(frame, suffix)
    with explain_disk_errors(root):
        (root / frame.unit / frame.sensor).mkdir(parents=True, exist_ok=True)
        stem = _write_files(root, frame, {end: [data] for end, data in files.items()}, keeps_edits)
    return root / f"{stem}{list(files)[-1]}"


def _write_files(
    root: Path, frame: Frame | CameraFrame, files: Mapping[str, Sequence[Chunk]], keeps_edits: bool
) -> str:
    """Write a frame's files by their suffixes, and return their path from `root` up to the suffix.

    Readers list the clouds and pictures, which come last. So the last rename makes the frame exist.
    """
    # These paths are plain text, because pathlib would cost more than the label file does.
    stem = f"{frame.unit}/{frame.sensor}/{frame.stamp_ns:019d}"
    scratch = f"{scratch_folder(root)}/{os.urandom(16).hex()}"
    fingerprints = {}
    renames = {}
    for suffix, chunks in files.items():
        name = stem + suffix
        fingerprints[name] = fingerprint(name, chunks)
        final = f"{root}/{name}"
        if keeps_edits and _is_edited(final, chunks):
            continue
        temporary = scratch + suffix.replace(".", "")  # which no search for a suffix finds
        with open(temporary, "wb") as file:  # noqa: PTH123
            preallocate(file, fingerprints[name].size)
            file.writelines(chunks)
        renames[temporary] = final
    note_written(root, fingerprints)
    for temporary, final in renames.items():
        os.replace(temporary, final)  # noqa: PTH105
    return stem


def _is_edited(path: str, chunks: Sequence[Chunk]) -> bool:
    return os.access(path, os.F_OK) and not is_remnant(Path(path).read_bytes(), b"".join(chunks))
