"""A folder of clouds, with our label files, OpenPCDet's, or none."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polecast.core.text import read_text
from polecast.datasets.importing.clouds import CLOUD_SUFFIXES
from polecast.datasets.importing.source import (
    Details,
    Scan,
    Skipped,
    child,
    files,
    folders,
    named_boxes,
    numbers,
    reading,
    split_in,
    stamp_in,
)
from polecast.datasets.labels import read_labels
from polecast.datasets.splits import NAMES

_CLOUD_FOLDERS = ("points", "clouds", "lidar", "pcd", "velodyne")
_CLEARLY = 0.15


def read(root: Path, skipped: Skipped) -> Iterator[Scan]:
    """`<unit>/<sensor>/` folders become units and sensors; `train/` and the like become splits."""
    if root.is_file():
        groups = [(root.parent, {root.stem: root})] * (root.suffix.lower() in CLOUD_SUFFIXES)
        root = root.parent
    else:
        groups = [(folder, files(folder, *CLOUD_SUFFIXES)) for folder in folders(root, 3)]
    for folder, clouds in ((folder, clouds) for folder, clouds in groups if clouds):
        labels = files(child(folder, "labels", "label"), ".txt") | files(folder, ".txt")
        if folder != root and folder.name.lower() in _CLOUD_FOLDERS:
            labels = files(child(folder.parent, "labels", "label"), ".txt") | labels
        split = split_in(folder, root)
        parts = [
            part for part in folder.relative_to(root).parts if not split_in(Path(part), Path())
        ]
        unit, sensor = (
            ("pole", "lidar")
            if parts in ([], *([name] for name in _CLOUD_FOLDERS))
            else (parts[0], "_".join(parts[1:]))
        )
        lists = files(child(root, "ImageSets"), ".txt")
        listed = {id: s for s in NAMES if s in lists for id in read_text(lists[s]).split()}
        stamps = [stamp_in(stem) for stem in clouds]
        columns = _bin_columns([path for path in clouds.values() if path.suffix.lower() == ".bin"])
        for (stem, cloud), stamp_ns in zip(clouds.items(), stamps, strict=True):
            yield Scan(
                unit,
                sensor,
                cloud,
                functools.partial(
                    _details, labels.get(stem) or labels.get(stem.split(".")[0]), bool(lists)
                ),
                None if None in stamps else stamp_ns,
                (split or "0") if None in stamps else "0",
                split or listed.get(stem),
                bin_columns=columns,
                origin_is_sensor=False,
            )


def _details(path: Path | None, may_be_empty: bool, skipped: Skipped) -> Details:
    if path is None:
        return Details()
    rows = [line.split() for line in read_text(path).splitlines() if line.strip()]
    is_theirs = all(len(row) == 8 and re.match(r"[-+.\d]", row[0]) for row in rows)
    if not is_theirs or not (rows or may_be_empty):  # ours always have a header
        return Details(read_labels(path))
    with reading(path):  # OpenPCDet's: the centre, the size, the yaw and the class
        values = numbers([row[:7] for row in rows]).reshape(-1, 7)
    names = [row[7] for row in rows]
    return Details(named_boxes(names, values[:, :3], values[:, 3:6], values[:, 6:] * (0, 0, 1)))


def _bin_columns(paths: list[Path]) -> int:
    """Floats a point. With a wrong number, each column is a mixture, and so spreads wider."""
    if not paths:
        return 4
    sizes = np.array([path.stat().st_size for path in paths])
    fitting = [count for count in (4, 5, 3, 6) if (sizes % (4 * count) == 0).mean() > 0.5] or [4]
    values = np.fromfile(paths[int(sizes.argmax())], "<f4", 6_000_000)
    # Blocks that hold whole points of any width. Those with misses would tell nothing.
    blocks = values[: len(values) // 60 * 60].reshape(-1, 60)
    blocks = blocks[(np.abs(blocks) < 1e12).all(axis=1) & ((blocks == 0).mean(axis=1) < 0.55)]
    if len(blocks) < 2:  # too few to judge, and a truncated file fits three by chance
        ring = values[4::5]
        return 5 if 5 in fitting and len(ring) and (ring == ring.round()).all() else 4

    def spread(count: int) -> float:
        return float(np.log(blocks.reshape(-1, count).std(axis=0, dtype=float) + 1e-3).mean())

    best = 5 if fitting[0] == 5 else 4
    for count in fitting:
        best = count if spread(count) < spread(best) - _CLEARLY else best
    return best
