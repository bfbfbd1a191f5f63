"""Reading of a folder of point clouds, with polecast's labels, OpenPCDet's, or none."""

import contextlib
import functools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_text
from polecast.datasets.formats import kitti_labels
from polecast.datasets.importing.clouds import CLOUD_SUFFIXES
from polecast.datasets.importing.csv_clouds import is_csv_cloud
from polecast.datasets.importing.las_clouds import LAS_SUFFIXES
from polecast.datasets.importing.listed_times import listed_times_ns
from polecast.datasets.importing.name_times import sensors_in, times_in
from polecast.datasets.importing.other_formats import LIDAR_SUFFIXES
from polecast.datasets.importing.source import (
    Details,
    Skipped,
    SourceFrame,
    child,
    files,
    folders,
    image_sets,
    named_boxes,
    numbers,
    reading,
    split_in,
)
from polecast.datasets.labels import read_labels
from polecast.datasets.splits import NAMES

_CLOUD_FOLDERS = ("points", "clouds", "lidar", "pcd", "velodyne")
_LABEL_FOLDERS = ("labels", "label", "label_2")
# Beside other clouds, folders of LAS or CSV files with these names hold copies, maps or tables.
_NO_SENSOR_FOLDER = re.compile(r"^(csv|las|laz)|label|anno|box|pose|traj|track|calib|map|(\b|_)gt")
_CLEARLY = 0.15
_Clouds = dict[str, Path]  # by stem, in natural order


def read(root: Path, skipped: Skipped) -> Iterator[SourceFrame]:
    """`<unit>/<sensor>/` folders become units and sensors; `train/` and the like become splits."""
    if root.is_file():
        is_cloud = root.suffix.lower() in (*CLOUD_SUFFIXES, *LAS_SUFFIXES, ".csv")
        by_folder = {root.parent: {root.stem: root}} if is_cloud else {}
        root = root.parent
    else:
        by_folder = _clouds_by_folder(root, skipped)
    listed = image_sets(root, NAMES)
    has_lists = bool(files(child(root, "ImageSets"), ".txt"))
    names = _sensor_names(root, by_folder)
    for folder, clouds in by_folder.items():
        labels = _label_files(root, folder)
        split = split_in(folder, root)
        is_openpcdet = has_lists or _is_openpcdet(labels.values())
        columns = _bin_columns([path for path in clouds.values() if path.suffix.lower() == ".bin"])
        as_kitti = kitti_labels.uncalibrated_reader(clouds, labels, columns)
        unit, sensor = names[folder]
        is_inner = folder != root and folder.name.lower() in (*_CLOUD_FOLDERS, "data")
        list_folders = [folder, folder.parent] if is_inner else [folder]
        suffix = next(iter(clouds.values())).suffix.lower()
        for tag, stems in sensors_in(list(clouds), suffix).items():
            times = times_in(stems)
            is_on_calendar = times is not None and times.is_on_calendar
            are_single_frames = times is not None and times.are_single_frames
            listed_ns = None if is_on_calendar else listed_times_ns(list_folders, len(stems))
            for index, stem in enumerate(stems):
                label_file = labels.get(stem) or labels.get(stem.split(".")[0])
                yield SourceFrame(
                    _tagged(unit, tag),
                    sensor,
                    clouds[stem],
                    functools.partial(as_kitti, label_file)
                    if as_kitti
                    else functools.partial(_details, label_file, is_openpcdet),
                    stamp_ns=listed_ns[index] if listed_ns else None,
                    sequence="0" if is_on_calendar else split or "0",
                    split=split or listed.get(stem),
                    bin_columns=columns,
                    origin_is_sensor=False,
                    label_file=label_file,
                    may_be_recording=label_file is None and not are_single_frames,
                )


def _tagged(unit: str, tag: str) -> str:
    """Name the unit of one of several sensors whose files share a folder."""
    if not tag:
        return unit
    return tag if unit == "pole" else f"{unit}-{tag}"


def _sensor_names(root: Path, by_folder: dict[Path, _Clouds]) -> dict[Path, tuple[str, str]]:
    """Return each folder's unit and sensor. Folders that differ only in their split share them."""
    parts = {
        folder: [p for p in folder.relative_to(root).parts if not split_in(Path(p), Path())]
        for folder in by_folder
    }
    unnamed = {
        tuple(p) for p in parts.values() if not p or (len(p) == 1 and p[0] in _CLOUD_FOLDERS)
    }
    names = {}
    for folder, found in parts.items():
        is_the_pole = not found or unnamed == {tuple(found)}
        names[folder] = ("pole", "lidar") if is_the_pole else (found[0], "_".join(found[1:]))
    return names


def _label_files(root: Path, folder: Path) -> dict[str, Path]:
    labels = files(child(folder, *_LABEL_FOLDERS), ".txt") | files(folder, ".txt")
    if folder != root and folder.name.lower() in _CLOUD_FOLDERS:
        return files(child(folder.parent, *_LABEL_FOLDERS), ".txt") | labels
    if folder != root and (match := re.fullmatch(r"velodyne(_\d)", folder.name)):  # TUMTraf
        return files(child(folder.parent, f"label{match[1]}"), ".txt") | labels
    return labels


def _clouds_by_folder(root: Path, skipped: Skipped) -> dict[Path, _Clouds]:
    """Return the folders that hold clouds, each with those of one kind.

    Maps and poses use LAS and CSV too. So beside clouds of an earlier kind, they count only in a
    folder that seems to be another sensor's.
    """
    below = list(folders(root, 3))
    tables = {folder: files(folder, ".csv") for folder in below}
    kinds = [
        {folder: _without_labels(root, folder, files(folder, *CLOUD_SUFFIXES)) for folder in below},
        {folder: files(folder, *LAS_SUFFIXES) for folder in below},
        {f: {s: p for s, p in found.items() if is_csv_cloud(p)} for f, found in tables.items()},
    ]
    used: dict[Path, _Clouds] = {}
    unused: list[Path] = []
    for kind in kinds:
        earlier = list(used)
        for folder, clouds in kind.items():
            if clouds and (not earlier or _is_another_sensor(root, folder, earlier)):
                used[folder] = clouds
            else:
                unused += clouds.values()
    skipped.name("LAS or CSV files beside other clouds (import them on their own)", unused)
    if any(used.get(folder) is clouds for folder, clouds in kinds[-1].items()):
        unread = [p for f in below for stem, p in tables[f].items() if stem not in kinds[-1][f]]
        skipped.name("CSV files with no columns x, y and z", unread)
    if used:
        others = [path for folder in below for path in files(folder, *LIDAR_SUFFIXES).values()]
        skipped.name("files in other formats (import one to see how to convert it)", others)
    return {folder: used[folder] for folder in below if folder in used}


def _without_labels(root: Path, folder: Path, clouds: _Clouds) -> _Clouds:
    """Arrays of labels are no clouds."""
    is_arrays = all(path.suffix.lower() == ".npy" for path in clouds.values())
    return {} if folder != root and folder.name.lower() in _LABEL_FOLDERS and is_arrays else clouds


def _is_another_sensor(root: Path, folder: Path, others: list[Path]) -> bool:
    is_apart = not any(folder.is_relative_to(o) or o.is_relative_to(folder) for o in others)
    parts = folder.relative_to(root).parts
    return is_apart and not any(_NO_SENSOR_FOLDER.search(part.lower()) for part in parts)


def _is_openpcdet(labels: Iterable[Path]) -> bool:
    """By the first file that has anything. OpenPCDet's have no header, and may be empty."""
    with contextlib.suppress(PolecastError):
        return bool(next((_rows(path) for path in labels if path.stat().st_size), None))
    return False


def _rows(path: Path) -> list[list[str]] | None:
    """The words of OpenPCDet's label file, or None if it is not one."""
    rows = [line.split() for line in read_text(path).splitlines() if line.strip()]
    return rows if all(len(row) == 8 and re.match(r"[-+.\d]", row[0]) for row in rows) else None


def _details(path: Path | None, is_openpcdet: bool, skipped: Skipped) -> Details:
    if path is None:
        return Details()
    if (rows := _rows(path)) is None or not (rows or is_openpcdet):
        return Details(read_labels(path))
    with reading(path):  # OpenPCDet's: the centre, the size, the yaw and the class
        values = numbers([row[:7] for row in rows]).reshape(-1, 7)
    names = [row[7] for row in rows]
    centre_m, size_m, yaw_rad = np.split(values, [3, 6], axis=1)
    return Details(named_boxes(names, centre_m, size_m, yaw_rad * (0, 0, 1)))


def _bin_columns(paths: list[Path]) -> int:
    """Floats a point. With a wrong number, each column is a mixture, and so spreads wider."""
    if not paths:
        return 4
    sizes = np.array([path.stat().st_size for path in paths])
    fitting = [count for count in (4, 5, 3, 6) if (sizes % (4 * count) == 0).mean() > 0.5] or [4]
    values = np.fromfile(paths[int(sizes.argmax())], "<f4", 600_000)
    # Rays with no return, as NaN or as zeros, tell nothing.
    with np.errstate(invalid="ignore"):  # bytes that are no floats hold signalling NaNs
        values = values.astype(np.float64)
    known = np.ma.masked_where(~np.isfinite(values) | (values == 0), values.clip(-1e15, 1e15))
    if known.count() < 120:  # too few to judge, and a truncated file fits three by chance
        ring = values[4::5]
        return 5 if 5 in fitting and len(ring) and (ring == ring.round()).all() else 4

    def spread(count: int) -> float:
        rows = known[: len(known) // count * count].reshape(-1, count)
        has_numbers = np.isfinite(rows.data).any(axis=0)
        return float(np.log(rows.std(axis=0).filled(0)[has_numbers] + 1e-3).mean())

    best = 5 if fitting[0] == 5 else 4
    for count in fitting:
        best = count if spread(count) < spread(best) - _CLEARLY else best
    return best
