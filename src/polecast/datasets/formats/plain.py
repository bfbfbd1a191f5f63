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
    stamp_in,
)
from polecast.datasets.importing.viewer_clouds import is_csv_cloud
from polecast.datasets.labels import read_labels
from polecast.datasets.splits import NAMES

_CLOUD_FOLDERS = ("points", "clouds", "lidar", "pcd", "velodyne")
_LABEL_FOLDERS = ("labels", "label", "label_2")
_LAS_SUFFIXES = (".las", ".laz")
_CLEARLY = 0.15


def read(root: Path, skipped: Skipped) -> Iterator[SourceFrame]:
    """`<unit>/<sensor>/` folders become units and sensors; `train/` and the like become splits."""
    if root.is_file():
        is_cloud = root.suffix.lower() in (*CLOUD_SUFFIXES, *_LAS_SUFFIXES, ".csv")
        groups = [(root.parent, {root.stem: root})] * is_cloud
        root = root.parent
    else:
        groups = _clouds_by_folder(root, skipped)
    listed, has_lists = image_sets(root, NAMES), bool(files(child(root, "ImageSets"), ".txt"))
    for folder, clouds in ((folder, clouds) for folder, clouds in groups if clouds):
        is_arrays = all(path.suffix.lower() == ".npy" for path in clouds.values())
        if folder != root and folder.name.lower() in _LABEL_FOLDERS and is_arrays:
            continue  # arrays of labels are no clouds
        labels = files(child(folder, *_LABEL_FOLDERS), ".txt") | files(folder, ".txt")
        if folder != root and folder.name.lower() in _CLOUD_FOLDERS:
            labels = files(child(folder.parent, *_LABEL_FOLDERS), ".txt") | labels
        elif folder != root and (match := re.fullmatch(r"velodyne(_\d)", folder.name)):  # TUMTraf
            labels = files(child(folder.parent, f"label{match[1]}"), ".txt") | labels
        split = split_in(folder, root)
        parts = [
            part for part in folder.relative_to(root).parts if not split_in(Path(part), Path())
        ]
        unit, sensor = (
            ("pole", "lidar")
            if parts in ([], *([name] for name in _CLOUD_FOLDERS))
            else (parts[0], "_".join(parts[1:]))
        )
        is_openpcdet = has_lists or _is_openpcdet(labels.values())
        stamps = [stamp_in(stem) for stem in clouds]
        columns = _bin_columns([path for path in clouds.values() if path.suffix.lower() == ".bin"])
        as_kitti = kitti_labels.uncalibrated_reader(clouds, labels, columns)
        for (stem, cloud), stamp_ns in zip(clouds.items(), stamps, strict=True):
            label_file = labels.get(stem) or labels.get(stem.split(".")[0])
            yield SourceFrame(
                unit,
                sensor,
                cloud,
                functools.partial(as_kitti, label_file)
                if as_kitti
                else functools.partial(_details, label_file, is_openpcdet),
                None if None in stamps else stamp_ns,
                (split or "0") if None in stamps else "0",
                split or listed.get(stem),
                bin_columns=columns,
                origin_is_sensor=False,
                label_file=label_file,
            )


def _clouds_by_folder(root: Path, skipped: Skipped) -> list[tuple[Path, dict[str, Path]]]:
    """LAS and CSV files count only if there are no other clouds, since maps and poses use them."""
    below = list(folders(root, 3))
    kinds = [
        [(folder, files(folder, *suffixes)) for folder in below]
        for suffixes in (CLOUD_SUFFIXES, _LAS_SUFFIXES)
    ]
    tables = [(folder, files(folder, ".csv").items()) for folder in below]
    kinds.append([(f, {s: p for s, p in found if is_csv_cloud(p)}) for f, found in tables])
    used, *others = [groups for groups in kinds if any(clouds for _, clouds in groups)] or [[]]
    unused = [path for groups in others for _, clouds in groups for path in clouds.values()]
    skipped.name("LAS or CSV files beside other clouds (import them on their own)", unused)
    if used is kinds[-1]:
        unread = [path for _, found in tables for _, path in found if not is_csv_cloud(path)]
        skipped.name("CSV files with no columns x, y and z", unread)
    return used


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
    known = np.ma.masked_where(~np.isfinite(values) | (values == 0), values.clip(-1e15, 1e15))
    if known.count() < 120:  # too few to judge, and a truncated file fits three by chance
        ring = values[4::5]
        return 5 if 5 in fitting and len(ring) and (ring == ring.round()).all() else 4

    def spread(count: int) -> float:
        rows = known[: len(known) // count * count].reshape(-1, count).astype(float)
        has_numbers = np.isfinite(rows.data).any(axis=0)
        return float(np.log(rows.std(axis=0).filled(0)[has_numbers] + 1e-3).mean())

    best = 5 if fitting[0] == 5 else 4
    for count in fitting:
        best = count if spread(count) < spread(best) - _CLEARLY else best
    return best
