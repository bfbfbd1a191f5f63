"""Writing a dataset folder so that a kill or a full disk never leaves half a frame."""

import contextlib
import errno
import json
import os
import shutil
import uuid
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from polecast.core.errors import PolecastError
from polecast.core.frame import CameraFrame, Frame
from polecast.datasets.images import DEPTH_SUFFIX, MASK_SUFFIX, image_files
from polecast.datasets.labels import format_labels
from polecast.datasets.manifest import MANIFEST_NAME, Manifest, read_manifest
from polecast.datasets.pcd import read_header, write_pcd
from polecast.datasets.reader import frame_path

_SCRATCH = ".partial"
_LOCK = ".lock"
_WORTH_EVICTING_BYTES = 1_000_000
_recent: deque[Path] = deque(maxlen=8)
_NOT_DATA = {_SCRATCH, _LOCK, ".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}


def scratch_folder(root: Path) -> Path:
    """Where files wait until they are whole. It exists only while the dataset is claimed."""
    return root / _SCRATCH


class _DiskError(PolecastError):
    pass


@contextlib.contextmanager
def explain_disk_errors(root: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        fix = "Free some space; every finished frame is kept" if full else "Choose another folder"
        raise _DiskError(f"{root}: cannot write: {error.strerror or error}. {fix}.") from None


def existing_manifest(root: Path) -> Manifest | None:
    """The dataset already at `root`, or None if there is room for one. Refuses other files."""
    if (root / MANIFEST_NAME).exists():
        return read_manifest(root)
    if root.exists() and (not root.is_dir() or {p.name for p in root.iterdir()} - _NOT_DATA):
        raise PolecastError(
            f"{root} holds files that are not a polecast dataset. Choose a new or empty folder."
        )
    return None


@contextlib.contextmanager
def claim(root: Path) -> Iterator[Manifest | None]:
    """Hold a folder against other runs, and yield the manifest of the dataset in it, if any."""
    is_new = not root.exists()
    with explain_disk_errors(root):
        existing_manifest(root)  # before the lock file, so that a refused folder stays untouched
        root.mkdir(parents=True, exist_ok=True)
        lock = FileLock(root / _LOCK)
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
        yield existing_manifest(root)
    finally:
        shutil.rmtree(scratch_folder(root), ignore_errors=True)
        lock.release()
        if is_new and not (root / MANIFEST_NAME).exists():
            with contextlib.suppress(OSError):
                (root / _LOCK).unlink(missing_ok=True)
                root.rmdir()


def require_room(root: Path) -> None:
    if existing_manifest(root):
        raise PolecastError(f"{root} holds a dataset already. Choose a new or empty folder.")


@contextlib.contextmanager
def claim_new(root: Path) -> Iterator[None]:
    """Like `claim`, for work that cannot carry on in an existing dataset."""
    with claim(root):
        require_room(root)
        yield


@contextlib.contextmanager
def claim_derived(root: Path) -> Iterator[None]:
    """Claim a new folder, and remove the partial output if bad input stops the work. The command
    can then be run again once the input is fixed.
    """
    with claim_new(root):
        try:
            yield
        except PolecastError as error:
            if not isinstance(error, _DiskError) and (manifest := existing_manifest(root)):
                for unit in {sensor.unit for sensor in manifest.sensors}:
                    shutil.rmtree(root / unit, ignore_errors=True)
                (root / MANIFEST_NAME).unlink()
            raise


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
    stem = scratch_folder(root) / uuid.uuid4().hex
    with explain_disk_errors(root):
        for suffix, text in texts.items():
            stem.with_name(stem.name + suffix[1:]).write_bytes(text.encode())
        with stem.with_name(stem.name + "pcd").open("wb") as file:
            write_pcd(file, frame.points)
        # Readers list the clouds, so the last rename is what makes the frame exist.
        for suffix in (*texts, ".pcd"):
            final = frame_path(root, f"{frame.unit}/{frame.sensor}", frame.stamp_ns, suffix)
            stem.with_name(stem.name + suffix[1:]).replace(final)
    if frame.points.nbytes >= _WORTH_EVICTING_BYTES:
        write_behind(final)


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


def write_behind(path: Path) -> None:
    """Send a finished file to the disk, and free the memory of one that has got there by now.

    Otherwise a long run pushes everything else out of the system's cache, and each cloud lands in
    cold memory, which on a virtual machine costs more than the writing itself.
    """
    if not hasattr(os, "posix_fadvise"):
        return
    _recent.append(path)
    for each in {path, _recent[0]}:  # the advice starts dirty pages writing, and drops clean ones
        with contextlib.suppress(OSError), each.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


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
