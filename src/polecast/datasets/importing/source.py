"""What a format's reader hands to the importer."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from polecast.core.classes import class_of
from polecast.core.errors import PolecastError
from polecast.core.files.text import lower_keys, read_json, read_text
from polecast.core.files.unfinished import unfinished_commands
from polecast.core.files.written import LIST_NAME
from polecast.core.geometry.boxes import Boxes
from polecast.datasets.manifest import read_manifest

if TYPE_CHECKING:
    from polecast.datasets.importing.cutting import Piece

NO_CLOUD, NO_LABELS = "label files with no cloud", "clouds with no label file (kept unlabelled)"
_MOST_NAMED = 5
IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png")
_SPLITS = {
    "train": "train",
    "training": "train",
    "val": "val",
    "validate": "val",
    "test": "test",
    "testing": "test",
}


class Skipped(Counter[str]):
    """Counts by what it was, with the first few files where they are known."""

    def __init__(self) -> None:
        super().__init__()
        self.named: dict[str, list[str]] = {}
        self.paths: set[Path] = set()  # every file that was counted

    def clear(self) -> None:
        """Forget the counts and the files."""
        super().clear()
        self.named, self.paths = {}, set()

    def name(self, what: str, files: Sequence[object]) -> None:
        self[what] += len(files)
        self.paths.update(path for path in files if isinstance(path, Path))
        self.named[what] = [*self.named.get(what, ()), *map(str, files)][:_MOST_NAMED]


@dataclass(frozen=True, eq=False)
class Photo:
    camera: str
    path: Path
    K: np.ndarray  # (3, 3)
    camera_from_lidar: np.ndarray  # (4, 4), as the source gives it, rigid or not
    distortion: Sequence[float] = ()
    stamp_ns: int | None = None
    is_fisheye: bool = False


@dataclass(frozen=True, eq=False)
class Details:
    """All of a frame but its points. Labels are in the cloud's frame."""

    labels: Boxes | None = None
    world_from_sensor: np.ndarray | None = None
    photos: list[Photo] = field(default_factory=list)
    labelled_region_m: np.ndarray | None = None


@dataclass(frozen=True, slots=True)
class SourceFrame:
    """One cloud of the source. Nothing of it is read until asked for."""

    unit: str
    sensor: str
    cloud: Path
    details: Callable[[Skipped], Details]
    stamp_ns: int | None = None
    sequence: str = "0"
    split: str | None = None
    number: int | None = None  # its place in time, where there are no stamps
    bin_columns: int = 4
    is_left_handed: bool = False
    origin_is_sensor: bool = True  # whether the format defines the cloud's frame as the sensor's
    labelled_all_round: bool = False
    label_file: Path | None = None  # the one that `details` reads
    may_be_recording: bool = False  # whether the file may hold many frames
    # The importer fills in the rest.
    length_unit_m: float | None = None  # as the user gave it
    piece: "Piece | None" = None  # its points and their times, if the file was read for those
    offset_m: tuple[float, float, float] | None = None  # taken off its map coordinates

    @property
    def key(self) -> str:
        return f"{self.unit}/{self.sensor}"


@contextlib.contextmanager
def reading(path: object) -> Iterator[None]:
    """Turn the exceptions that a malformed file causes into an error that names the file."""
    try:
        yield
    except KeyError as error:
        raise PolecastError(
            f"{path}: lacks the field {error}. Add it, or remove the file."
        ) from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise PolecastError(
            f"{path}: is malformed ({str(error)[:150]}). Fix or remove it."
        ) from None


def load_json(path: Path) -> Any:
    """With keys in lower case."""
    return lower_keys(read_json(path))


def numbers(values: Any, keys: Sequence[str] | None = None) -> np.ndarray:
    """Floats from numbers or their text, nested or by key."""
    given = np.array(values if keys is None else [values[key] for key in keys], dtype=object)
    found = [float(v.replace(",", ".")) if isinstance(v, str) else float(v) for v in given.ravel()]
    return np.reshape(found, given.shape)


def matrix(rotation: Any, translation: Any) -> np.ndarray:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = numbers(rotation).reshape(3, 3), numbers(translation).ravel()
    return pose


def named_boxes(names: Sequence[Any], centres: Any, sizes: Any, rpy: Any, **more: Any) -> Boxes:
    given = [str(name).strip() for name in names]
    return Boxes.create(
        [class_of(name) for name in given], centres, sizes, rpy, source_class=given, **more
    )


def as_records(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Pack (P,) columns into (P,) records."""
    count = len(next(iter(columns.values())))
    records = np.empty(count, [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        records[name] = values
    return records


def natural_key(path: Path) -> tuple[list[int | str], str]:
    """Return what sorts `frame2` before `Frame10`."""
    parts = re.split(r"(\d+)", path.name.casefold())
    return [int(part) if part.isdecimal() else part for part in parts], path.name


def child(folder: Path, *names: str) -> Path | None:
    """The first of these that is in the folder, in any letter case."""
    if exact := next((folder / name for name in names if (folder / name).exists()), None):
        return exact
    present = {path.name.lower(): path for path in folder.iterdir()} if folder.is_dir() else {}
    return next((present[name.lower()] for name in names if name.lower() in present), None)


def files(folder: Path | None, *suffixes: str) -> dict[str, Path]:
    """A folder's files of these kinds, by stem, in natural order."""
    paths = (
        [p for p in folder.iterdir() if p.suffix.lower() in suffixes and p.name[0] != "."]
        if folder
        else []
    )
    paths.sort(key=natural_key)
    return {path.stem: path for path in paths}


def is_our_dataset(folder: Path) -> bool:
    """Return whether polecast has written a dataset in this folder, or has begun to."""
    if (folder / LIST_NAME).exists() or "import" in unfinished_commands(folder):
        return True
    try:
        read_manifest(folder)
    except (PolecastError, OSError):  # other tools have a dataset.json too
        return False
    return True


def our_datasets(root: Path, depth: int) -> list[Path]:
    """List the datasets under `root` that `folders` leaves out."""
    below = (path for folder in folders(root, depth - 1) for path in _subfolders(folder))
    return list(filter(is_our_dataset, below))


def _subfolders(folder: Path) -> list[Path]:
    inside = (p for p in folder.iterdir() if p.name[0] not in "._" and p.is_dir())
    return sorted(inside, key=natural_key)


def folders(root: Path, depth: int) -> Iterator[Path]:
    """`root` and the folders under it, each once however it is linked, without our datasets."""
    level = [root] * root.is_dir()
    seen: set[Path] = set()
    for _ in range(depth + 1):
        below = []
        for folder in sorted(level, key=Path.is_symlink):
            if folder.resolve() not in seen:
                seen.add(folder.resolve())
                yield folder
                below += [path for path in _subfolders(folder) if not is_our_dataset(path)]
        level = below


def split_in(path: Path, root: Path) -> str | None:
    parts = (root.name, *path.relative_to(root).parts)
    return next(
        (_SPLITS[part.lower()] for part in reversed(parts) if part.lower() in _SPLITS), None
    )


def image_sets(root: Path, names: Sequence[str]) -> dict[str, str]:
    """Each frame's split, by these lists in `ImageSets`. Of two that name it, the later wins."""
    lists = files(child(root, "ImageSets"), ".txt")
    return {id: name for name in names if name in lists for id in read_text(lists[name]).split()}


def stamp_in(stem: str) -> int | None:
    """Return the timestamp in nanoseconds with which a file's name starts, if any."""
    if match := re.match(r"(\d{9,10})([._-])(\d{1,9})(?!\d)", stem):
        # No unit of time has seven or eight digits: those are nanoseconds with no leading zeros.
        is_unpadded = match[2] != "." and len(match[3]) > 6
        return int(match[1]) * 10**9 + int(match[3] if is_unpadded else match[3].ljust(9, "0"))
    if (match := re.match(r"([0-8]\d{18}|[1-4](\d{15}|\d{12}|\d{9}))(?!\d)", stem)) is None:
        return None
    return int(match[1]) * 10 ** (19 - len(match[1]))
