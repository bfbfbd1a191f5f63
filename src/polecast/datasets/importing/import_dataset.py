"""`import`: recognise a format, and stream its frames into a dataset."""

import contextlib
import json
import logging
import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.unfinished import warn_if_unfinished
from polecast.core.frame import Frame
from polecast.core.names import match_name, safe_folder_name
from polecast.core.running.progress import Progress, silent
from polecast.core.version import __version__
from polecast.datasets import writer
from polecast.datasets.exporting.sample import POSES_NAME
from polecast.datasets.formats import dair, kitti, nuscenes_in, openlabel, opv2v, plain, sustech
from polecast.datasets.importing import capture
from polecast.datasets.importing.frames import read_source_frame
from polecast.datasets.importing.sensor import ImportedSensor
from polecast.datasets.importing.source import (
    NO_LABELS,
    Details,
    Skipped,
    SourceFrame,
    numbers,
    reading,
)
from polecast.datasets.importing.stamps import assign_stamps
from polecast.datasets.importing.unread_labels import name_unread_labels
from polecast.datasets.manifest import MANIFEST_NAME, Manifest
from polecast.datasets.reader import Dataset, open_dataset

log = logging.getLogger(__name__)
_SAMPLES = 12
_MOST_WARNINGS = 20
# In the order in which they are tried. Each yields nothing for a folder in another format.
READERS: dict[str, Callable[[Path, Skipped], Iterator[SourceFrame]]] = {
    "dair-v2x": dair.read,
    "nuscenes": nuscenes_in.read,
    "kitti": kitti.read,
    "sustechpoints": sustech.read,
    "opv2v": opv2v.read,
    "openlabel": openlabel.read,
    "plain": plain.read,
}
_OTHER_NAMES = {
    "dair-v2x-i": "dair-v2x",
    "dair-v2x-c": "dair-v2x",
    "tumtraf": "openlabel",
    "v2x-real": "opv2v",
    "v2v4real": "opv2v",
    "v2x-seq": "dair-v2x",
}


@dataclass(frozen=True)
class Imported:
    """The result of `import_dataset`.

    Attributes:
        dataset: The new dataset.
        format: The name of the source's format.
        boxes: The number of imported boxes.
        skipped: The number of items that were skipped, by their description.
        examples: The first few files under each description, where they are known.
    """

    dataset: Dataset
    format: str
    boxes: int
    skipped: dict[str, int]
    examples: dict[str, list[str]]


def import_dataset(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    format: str | None = None,
    intensity_max: float | None = None,
    progress: Progress = silent,
) -> Imported:
    """Convert a dataset in another format into a polecast dataset.

    A frame that cannot be read is skipped and counted.

    Args:
        path: A dataset's root, the folder of one of its sides, a folder of point clouds, or a
            packet capture of Velodyne or Ouster LiDARs.
        out: A new or empty folder, or one that holds an unfinished import.
        format: `dair-v2x`, `nuscenes`, `kitti`, `sustechpoints`, `opv2v`, `openlabel` or `plain`.
            By default, the format is detected.
        intensity_max: The source's intensity that becomes 1. By default, it is estimated for each
            sensor.
        progress: A function that is called with the task's name, the steps done and their total.

    Returns:
        The new dataset, with the counts of what was imported and skipped.

    Raises:
        PolecastError: `path` holds no readable dataset, `out` is not empty, or an argument is not
            valid.
    """
    source, root, skipped = Path(path), Path(out), Skipped()
    if intensity_max is not None and not 0 < intensity_max < math.inf:
        raise PolecastError(f"--intensity-max is {intensity_max}. Give a number above 0.")
    writer.make_room(root, "import", [source])
    warn_if_unfinished(source)
    if format.lower() in ("pcap", "pcapng") if format else capture.holds_capture(source):
        capture.import_capture(source, root, intensity_max, skipped, progress)
        return Imported(open_dataset(root), capture.FORMAT, 0, dict(+skipped), {})
    format, source_frames = _recognise(source, format, skipped)
    stamps, sequences = assign_stamps(source_frames)
    shifts_ns = {sequence.name: sequence.stamp_shift_ns for sequence in sequences}
    origin = {
        "source": "import",
        "format": format,
        "name": source.resolve().name,
        "versions": {"polecast": __version__},
    }
    origin["stamps"] = (
        "numbered"
        if any(source_frame.stamp_ns is None for source_frame in source_frames)
        else "given"
    )
    sensors = _learn_sensors(source_frames, intensity_max, progress)
    exported = _exported_origins(source / POSES_NAME)

    def write_manifest() -> None:
        infos = [info for s in sensors.values() for info in (s.info, *s.cameras.values())]
        counts = {"skipped": dict(+skipped)}
        unique = list({info.key: info for info in infos}.values())
        writer.write_manifest(
            root, Manifest(origin=origin | counts, sensors=unique, sequences=sequences)
        )

    boxes, problems = 0, _Problems(skipped)
    unlabelled: list[SourceFrame] = []
    without_boxes: list[SourceFrame] = []
    labelled: set[tuple[str, str]] = set()
    with writer.claim_new(root, "import"):
        write_manifest()
        try:
            for done, (source_frame, stamp_ns) in enumerate(
                zip(source_frames, stamps, strict=True), 1
            ):
                details, frame = Details(), None
                with problems.counted("unreadable labels or calibrations (kept unlabelled)"):
                    details = source_frame.details(skipped)
                    if details.labels is not None:
                        labelled.add((source_frame.unit, source_frame.sensor))
                    elif source_frame.split != "test":
                        unlabelled.append(source_frame)
                without_boxes += [] if details.labels else [source_frame]
                with problems.counted("unreadable clouds"):
                    frame = read_source_frame(source_frame, details, stamp_ns, skipped)
                if frame and (sensor := sensors.get((source_frame.unit, source_frame.sensor))):
                    sensor.write(
                        root,
                        frame,
                        source_frame,
                        details,
                        shifts_ns[source_frame.sequence],
                        skipped,
                    )
                    boxes += len(frame.labels or ())
                progress("Frames", done, len(source_frames))
            name_unread_labels(source, root, source_frames, without_boxes, skipped)
        finally:  # what was imported before a Ctrl-C keeps its poses
            skipped.name(NO_LABELS, [s.cloud for s in unlabelled if (s.unit, s.sensor) in labelled])
            for sensor in sensors.values():
                sensor.finish()
                sensor.restore_origin(exported)
            write_manifest()
    return Imported(open_dataset(root), format, boxes, dict(+skipped), skipped.named)


def _recognise(source: Path, format: str | None, skipped: Skipped) -> tuple[str, list[SourceFrame]]:
    if not source.exists():
        raise PolecastError(f"{source}: no such file or folder. Check the path.")
    if format is None and (source / MANIFEST_NAME).exists():
        raise PolecastError(
            f"{source} is a polecast dataset already. Use it as it is, or give --format plain."
        )
    if format is not None:
        format = match_name(format, [*READERS, *_OTHER_NAMES], "format")
    for name in READERS if format is None else [_OTHER_NAMES.get(format, format)]:
        source_frames = [
            replace(
                s,
                unit=safe_folder_name(s.unit) or "pole",
                sensor=safe_folder_name(s.sensor) or "lidar",
            )
            for s in READERS[name](source, skipped)
        ]
        if source_frames:
            return name, source_frames
        if +skipped:
            counts = ", ".join(f"{count} {what}" for what, count in (+skipped).items())
            raise PolecastError(
                f"{source}: looks like {name}, but has no clouds ({counts}). Download them too."
            )
    raise PolecastError(
        f"{source}: found no {format or 'known'} dataset here. Give a dataset's root, a pcap "
        "file, or a folder of PCD, PLY, BIN, NPY, CSV or LAS files. Bags go through "
        "`polecast record --bag`."
    )


def _learn_sensors(
    source_frames: list[SourceFrame], intensity_max: float | None, progress: Progress
) -> dict[tuple[str, str], ImportedSensor]:
    """Each sensor's rules, from a few readable frames spread over its recording."""
    by_sensor: dict[tuple[str, str], list[SourceFrame]] = defaultdict(list)
    for source_frame in source_frames:
        by_sensor[source_frame.unit, source_frame.sensor].append(source_frame)
    sensors, errors = {}, []
    for done, (key, sensor_frames) in enumerate(by_sensor.items(), 1):
        samples: list[Frame] = []
        step = -(-len(sensor_frames) // _SAMPLES)
        for first in range(step):  # later rounds only if none could be read
            for source_frame in sensor_frames[first::step]:
                details = Details()
                with contextlib.suppress(PolecastError):
                    details = source_frame.details(Skipped())
                try:
                    samples.append(read_source_frame(source_frame, details, 0, Skipped()))
                except PolecastError as error:
                    errors.append(error)
            if samples:
                sensors[key] = ImportedSensor(sensor_frames[0], samples, intensity_max)
                break
        progress("Sensors", done, len(by_sensor))
    if not sensors:
        raise errors[0]
    return sensors


def _exported_origins(path: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each stream's first pose and ray origin (NaN if unknown), if polecast exported it."""
    firsts: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    if path.is_file():
        with reading(path), path.open("rb") as lines:
            for line in (one for one in map(json.loads, lines) if one["stream"] not in firsts):
                pose = numbers(line["world_from_cloud"]).reshape(4, 4)
                origin_m = [math.nan] * 3 if line["origin_m"] is None else line["origin_m"]
                firsts[line["stream"]] = pose, numbers(origin_m).reshape(3)
    return list(firsts.values())


class _Problems:
    """A bad file costs only itself. The first few are named, and all are counted."""

    def __init__(self, skipped: Skipped) -> None:
        self._skipped, self._named = skipped, 0

    @contextlib.contextmanager
    def counted(self, what: str) -> Iterator[None]:
        try:
            yield
        except PolecastError as error:
            self._skipped.name(what, [error])
            self._named += 1
            if self._named <= _MOST_WARNINGS:
                log.warning("%s", error)
