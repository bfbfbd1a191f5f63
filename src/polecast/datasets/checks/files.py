"""Faults in a dataset's pictures and file names."""

import numpy as np

from polecast.core.errors import PolecastError
from polecast.datasets.checks.findings import Findings
from polecast.datasets.images import list_pictures
from polecast.datasets.picture_frames import PictureFrames
from polecast.datasets.reader import Dataset, frame_path, list_stamps

_GAP_PERIODS = 1.75
_RAGGED_NS = 10**9


def check_files(dataset: Dataset, findings: Findings) -> None:
    root, manifest = dataset.root, dataset.manifest
    listed = {root / info.key for info in manifest.sensors}
    for folder in {path.parent for path in root.glob("*/*/*.pcd")} - listed:
        findings.add("unlisted-sensor", "folders of clouds that dataset.json does not list", folder)
    for k in range(len(dataset.pictures)):
        try:
            dataset.pictures[k].read()
        except PolecastError as error:
            findings.add("unreadable-file", "files that cannot be read", error)
    for info in (info for info in manifest.sensors if info.type == "lidar"):
        frames = dataset.select(info.key)
        names = {f"{stamp:019d}" for stamp in list_stamps(root / info.key)}
        if not names:
            findings.add("no-frames", "sensors with no frames", root / info.key)
        for path in sorted((root / info.key).glob("*")):
            if path.suffix == ".pcd" and path.stem not in names:
                findings.add("misnamed-file", "clouds not named by a stamp of 19 digits", path)
            elif path.suffix == ".txt" and path.stem not in names:
                findings.add("unpaired-file", "label files with no cloud", path)
        for index, stamp_ns in enumerate(frames.stamps_ns.tolist()):
            cloud = frame_path(root, info.key, stamp_ns, ".pcd")
            try:
                if not frames.is_labelled(index) and frames.notes(index).get("labelled", True):
                    findings.add(
                        "unpaired-file", "clouds with no label file, not marked unlabelled", cloud
                    )
                frames.images(index)
            except PolecastError as error:
                findings.add("unreadable-file", "files that cannot be read", error)
        if manifest.origin.get("stamps") != "numbered":
            _check_gaps(frames, info.key, info.rate_hz, findings)
    if isinstance(dataset, PictureFrames):
        _check_cameras(dataset, findings)
    else:
        _check_ends(dataset, findings)


def _check_cameras(frames: Dataset, findings: Findings) -> None:
    """Check the files of a dataset that has only pictures."""
    for info in (info for info in frames.manifest.sensors if info.type == "camera"):
        folder = frames.root / info.key
        names = {f"{stamp:019d}" for stamp in list_pictures(folder)}
        if not names:
            findings.add("no-frames", "sensors with no frames", folder)
        labelled = {path.stem for path in folder.glob("*.txt")}
        for stem in sorted(labelled - names):
            findings.add("unpaired-file", "label files with no picture", folder / f"{stem}.txt")
        for stem in sorted(names - labelled) if labelled else ():
            message = "pictures with no label file, from a camera that has labels"
            findings.add("unpaired-file", message, folder / stem)
        _check_gaps(frames.select(info.key), info.key, info.rate_hz, findings)


def _check_ends(dataset: Dataset, findings: Findings) -> None:
    """A simulation's sensors run together. Real ones need not, so there it is only a note."""
    stamps, sensors = dataset.stamps_ns, dataset.sensor_numbers()
    sequences = dataset.sequence_numbers()
    is_fault = dataset.manifest.origin.get("source") == "generate"
    for sequence in np.unique(sequences):
        here = sequences == sequence
        span_ns = np.ptp(stamps[here])
        for number in np.unique(sensors[here]):
            sensor_stamps = stamps[here & (sensors == number)]
            lacking_ns = span_ns - np.ptp(sensor_stamps)
            if lacking_ns > (0 if is_fault else _RAGGED_NS):
                where = f"{dataset.root / dataset.sensors[number]}: {lacking_ns / 1e9:.2f} s"
                message = "sensors that start later or stop sooner than the others"
                findings.add("stamp-gap", message, where, is_fault=is_fault)


def _check_gaps(frames: Dataset, key: str, rate_hz: float | None, findings: Findings) -> None:
    stamps = frames.stamps_ns
    within = np.flatnonzero(np.diff(frames.sequence_numbers()) == 0)
    gaps_ns = np.diff(stamps)[within]
    if not len(gaps_ns):
        return
    is_generated = frames.manifest.origin.get("source") == "generate"
    period_ns = (
        1e9 / rate_hz if rate_hz and is_generated else np.percentile(gaps_ns, 50, method="lower")
    )
    for k in within[gaps_ns > _GAP_PERIODS * period_ns]:
        where = (
            f"{frames.root / key}: {(stamps[k + 1] - stamps[k]) / 1e9:.2f} s after {stamps[k]:019d}"
        )
        findings.add("stamp-gap", "gaps in a sensor's stamps", where)
