"""A folder of clouds, with or without our label files."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polecast.datasets.importing.clouds import CLOUD_SUFFIXES
from polecast.datasets.importing.source import (
    Details,
    Scan,
    Skipped,
    child,
    files,
    folders,
    split_in,
    stamp_in,
)
from polecast.datasets.labels import read_labels

_CLOUD_FOLDERS = ("points", "clouds", "lidar", "pcd", "velodyne")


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
        stamps = [stamp_in(stem) for stem in clouds]
        columns = _bin_columns([path for path in clouds.values() if path.suffix.lower() == ".bin"])
        for (stem, cloud), stamp_ns in zip(clouds.items(), stamps, strict=True):
            yield Scan(
                unit,
                sensor,
                cloud,
                functools.partial(_details, labels.get(stem) or labels.get(stem.split(".")[0])),
                None if None in stamps else stamp_ns,
                (split or "0") if None in stamps else "0",
                split,
                bin_columns=columns,
                origin_is_sensor=False,
            )


def _details(labels: Path | None, skipped: Skipped) -> Details:
    return Details(read_labels(labels) if labels else None)


def _bin_columns(paths: list[Path]) -> int:
    """Four floats a point, unless the files fit five and the fifth looks like a ring."""
    sizes = np.array([path.stat().st_size for path in paths])
    if not paths or (sizes % 20 == 0).mean() <= 0.5:
        return 4
    ring = np.fromfile(paths[int(sizes.argmax())], "<f4", 5000)[4::5]
    return 5 if len(ring) and ((ring >= 0) & (ring < 1024) & (ring == ring.round())).all() else 4
