"""`import`: recognise a format, and stream its frames into a dataset."""

import contextlib
import json
import logging
import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.folders import scratch_folder
from polecast.core.files.unfinished import warn_if_unfinished
from polecast.core.files.units import conversion_factor
from polecast.core.frame import Frame
from polecast.core.names import match_name, safe_folder_name
from polecast.core.running.progress import Progress, silent
from polecast.core.version import __version__
from polecast.datasets import writer
from polecast.datasets.exporting.sample import POSES_NAME
from polecast.datasets.formats import dair, kitti, nuscenes_in, openlabel, opv2v, plain, sustech
from polecast.datasets.importing import capture
from polecast.datasets.importing.cutting import cut_into_frames
from polecast.datasets.importing.frames import read_source_frame
from polecast.datasets.importing.other_formats import explain_other_format
from polecast.datasets.importing.placement import georeference, place_sensor
from polecast.datasets.importing.sensor import ImportedSensor
from polecast.datasets.importing.source import (
    NO_LABELS,
    Details,
    Skipped,
    SourceFrame,
    numbers,
    our_datasets,
    reading,
)
from polecast.datasets.importing.stamps import Timeline, assign_stamps
from polecast.datasets.importing.unread_labels import name_unread_labels
from polecast.datasets.manifest import MANIFEST_NAME, Manifest
from polecast.datasets.reader import Dataset, open_dataset

log = logging.getLogger(__name__)
_SAMPLES = 12
_MOST_WARNINGS = 20
_RATES_HZ = (1e-4, 1e3)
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
_DEEPEST_SEARCH = 4  # the most levels of folders that a reader looks through
_CAPTURE_FORMATS = ("pcap", "pcapng", "lvx", "lvx2")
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
    rate_hz: float | None = None,
    length_unit: str | None = None,
    progress: Progress = silent,
) -> Imported:
    """Convert a dataset in another format into a polecast dataset.

    A frame that cannot be read is skipped and counted. The manifest's `origin["clocks"]` says where
    each sensor's stamps came from, and `origin["stamps"]` is `numbered` if any are a guess.

    Args:
        path: A dataset's root, the folder of one of its sides, a folder of point clouds, a folder
            with such a folder for each sensor, or a file that holds a whole recording. It may also
            be a packet capture of Velodyne, Ouster or Hesai LiDARs, or a Livox LVX or LVX2 file.
        out: A new or empty folder, or one that holds an unfinished import.
        format: `dair-v2x`, `nuscenes`, `kitti`, `sustechpoints`, `opv2v`, `openlabel` or `plain`.
            By default, the format is detected.
        intensity_max: The source's intensity that becomes 1. By default, it is estimated for each
            sensor.
        rate_hz: The frames a second. It overrides the times that the files suggest, and sets the
            length of the frames that a whole recording is cut into.
        length_unit: The unit of the points' coordinates, such as `mm`, `cm` or `ft`. It overrides
            the unit that a file declares. By default, it is that unit or else metres.
        progress: A function that is called with the task's name, the steps done and their total.

    Returns:
        The new dataset, with the counts of what was imported and skipped.

    Raises:
        PolecastError: `path` holds no readable dataset, its points do not seem to be in metres,
            `out` is not empty, or an argument is not valid.
    """
    source = Path(path)
    root = Path(out)
    skipped = Skipped()
    if intensity_max is not None and not 0 < intensity_max < math.inf:
        raise PolecastError(f"--intensity-max is {intensity_max}. Give a number above 0.")
    if rate_hz is not None and not _RATES_HZ[0] <= rate_hz <= _RATES_HZ[1]:
        raise PolecastError(f"--rate is {rate_hz:g}. Give the frames a second, such as 10.")
    length_unit_m = _length_unit_m(length_unit)
    writer.require_room(root, "import", [source])
    warn_if_unfinished(source)
    for folder in our_datasets(source, _DEEPEST_SEARCH):
        if folder.resolve() != root.resolve():
            log.warning("%s is a polecast dataset already, and is left out.", folder)
    if format.lower() in _CAPTURE_FORMATS if format else capture.holds_capture(source):
        if rate_hz or length_unit:
            raise PolecastError(
                f"{source}: packets have their own times and units. Leave out --rate and "
                "--length-unit."
            )
        capture.import_capture(source, root, intensity_max, skipped, progress)
        dataset = open_dataset(root)
        return Imported(dataset, dataset.manifest.origin["format"], 0, dict(+skipped), {})

    format, files = _recognise(source, format, skipped)
    files = [replace(file, length_unit_m=length_unit_m) for file in files]
    with writer.claim(root, "import", keeps_part=True):
        frames = _frames_of(files, rate_hz, scratch_folder(root), progress)
        timeline = assign_stamps(frames, rate_hz)
        sensors = _learn_sensors(timeline.frames, intensity_max, progress)
        for warning in timeline.warnings:
            log.warning("%s", warning)
        for key, sensor in sensors.items():
            sensor.info.rate_hz = timeline.rate_hz(key)
        manifest = Manifest(
            origin=_origin(source, format, timeline, length_unit),
            georeference=georeference(frames),
            sensors=[],
            sequences=timeline.sequences,
        )
        boxes = _write(source, root, manifest, timeline, sensors, skipped, progress)
    if boxes and length_unit_m not in (None, 1):
        log.warning("--length-unit applies to the points. Labels and poses are read as metres.")
    return Imported(open_dataset(root), format, boxes, dict(+skipped), skipped.named)


def _length_unit_m(length_unit: str | None) -> float | None:
    try:
        return conversion_factor(length_unit, "m") if length_unit else None
    except ValueError as error:
        raise PolecastError(f"--length-unit: {error}") from None


def _frames_of(
    files: list[SourceFrame], rate_hz: float | None, scratch: Path, progress: Progress
) -> list[SourceFrame]:
    """Cut and place each sensor's files. They keep the order in which labels read fastest."""
    by_file: dict[tuple[str, Path], list[SourceFrame]] = defaultdict(list)
    for sensor_files in _by_sensor(files).values():
        for frame in place_sensor(cut_into_frames(sensor_files, rate_hz, scratch, progress)):
            by_file[frame.key, frame.cloud].append(frame)
    return [frame for file in files for frame in by_file.pop((file.key, file.cloud), [])]


def _origin(
    source: Path, format: str, timeline: Timeline, length_unit: str | None
) -> dict[str, object]:
    """Return the manifest's account of where the dataset came from, and how it was read."""
    origin: dict[str, object] = {
        "source": "import",
        "format": format,
        "name": source.resolve().name,
        "versions": {"polecast": __version__},
        "stamps": "numbered" if timeline.is_guess else "given",
        "clocks": {
            key: {"source": clock.source, "description": clock.description}
            for key, clock in timeline.clocks.items()
        },
    }
    if length_unit:
        origin["length_unit"] = length_unit
    if offsets_m := {frame.key: frame.offset_m for frame in timeline.frames if frame.offset_m}:
        origin["map_offsets_m"] = offsets_m
    return origin


def _write(
    source: Path,
    root: Path,
    manifest: Manifest,
    timeline: Timeline,
    sensors: dict[str, ImportedSensor],
    skipped: Skipped,
    progress: Progress,
) -> int:
    """Write the manifest and every frame that can be read, and return the number of boxes."""
    shifts_ns = {sequence.name: sequence.stamp_shift_ns for sequence in timeline.sequences}
    exported = _exported_origins(source / POSES_NAME)

    def write_manifest() -> None:
        infos = [info for s in sensors.values() for info in (s.info, *s.cameras.values())]
        manifest.sensors = list({info.key: info for info in infos}.values())
        manifest.origin["skipped"] = dict(+skipped)
        writer.write_manifest(root, manifest)

    boxes = 0
    problems = _Problems(skipped)
    unlabelled: list[SourceFrame] = []
    without_boxes: list[SourceFrame] = []
    labelled: set[str] = set()
    write_manifest()
    try:
        for index, source_frame in enumerate(timeline.frames):
            details = Details()
            with problems.counted("unreadable labels or calibrations (kept unlabelled)"):
                details = source_frame.details(skipped)
                if details.labels is not None:
                    labelled.add(source_frame.key)
                elif source_frame.split != "test":
                    unlabelled.append(source_frame)
            if not details.labels:
                without_boxes.append(source_frame)
            frame = None
            with problems.counted("unreadable clouds"):
                frame = read_source_frame(source_frame, details, timeline.stamps_ns[index], skipped)
            if frame and (sensor := sensors.get(source_frame.key)):
                shift_ns = shifts_ns[source_frame.sequence]
                sensor.write(root, frame, source_frame, details, shift_ns, skipped)
                boxes += len(frame.labels or ())
            progress("Frames", index + 1, len(timeline.frames))
        name_unread_labels(source, root, timeline.frames, without_boxes, skipped)
    finally:  # what was imported before a Ctrl-C keeps its poses
        skipped.name(NO_LABELS, [frame.cloud for frame in unlabelled if frame.key in labelled])
        for sensor in sensors.values():
            sensor.finish()
            sensor.restore_origin(exported)
        write_manifest()
    return boxes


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
        if source_frames := list(READERS[name](source, skipped)):
            return name, _with_folder_names(source_frames)
        if +skipped:
            counts = ", ".join(f"{count} {what}" for what, count in (+skipped).items())
            raise PolecastError(
                f"{source}: looks like {name}, but has no clouds ({counts}). Download them too."
            )
    explanation = explain_other_format(source)
    if explanation and source.is_file():
        raise PolecastError(explanation)
    advice = explanation or (
        "Give a dataset's root, a pcap, LVX or LVX2 file, or a folder of PCD, PLY, BIN, NPY, LAS "
        "or CSV files. A CSV file needs a header with x, y and z. Bags go through "
        "`polecast record --bag`."
    )
    raise PolecastError(f"{source}: found no {format or 'known'} dataset here. {advice}")


def _with_folder_names(frames: list[SourceFrame]) -> list[SourceFrame]:
    """Make units and sensors fit to name folders, and keep those apart that then look alike."""
    names: dict[tuple[str, str], tuple[str, str]] = {}
    taken: set[str] = set()
    for given in dict.fromkeys((frame.unit, frame.sensor) for frame in frames):
        unit = first_choice = safe_folder_name(given[0]) or "pole"
        sensor = safe_folder_name(given[1]) or "lidar"
        number = 1
        while (key := f"{unit}/{sensor}".casefold()) in taken:
            number += 1
            unit = f"{first_choice}-{number}"
        taken.add(key)
        names[given] = (unit, sensor)
    renamed = ((frame, *names[frame.unit, frame.sensor]) for frame in frames)
    return [replace(frame, unit=unit, sensor=sensor) for frame, unit, sensor in renamed]


def _by_sensor(frames: Iterable[SourceFrame]) -> dict[str, list[SourceFrame]]:
    by_sensor: dict[str, list[SourceFrame]] = defaultdict(list)
    for frame in frames:
        by_sensor[frame.key].append(frame)
    return by_sensor


def _learn_sensors(
    source_frames: list[SourceFrame], intensity_max: float | None, progress: Progress
) -> dict[str, ImportedSensor]:
    """Each sensor's rules, from a few readable frames spread over its recording."""
    by_sensor = _by_sensor(source_frames)
    sensors = {}
    errors = []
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
