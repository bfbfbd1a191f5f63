"""Streams the sweeps of a packet capture, or of an LVX or LVX2 file, into a dataset."""

import logging
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from polecast.captures.capture import read_sweeps
from polecast.captures.hesai_angles import is_correction_file
from polecast.captures.livox import read_livox_sweeps
from polecast.captures.lvx import LVX_SUFFIXES, is_lvx
from polecast.captures.pcap import CAPTURE_SUFFIXES, is_capture
from polecast.captures.sweeps import Sweep
from polecast.captures.unread import Unread
from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.core.points import full_scale
from polecast.core.running.progress import Progress
from polecast.core.version import __version__
from polecast.datasets import writer
from polecast.datasets.ground import fit_ground_plane
from polecast.datasets.importing.source import is_our_dataset
from polecast.datasets.lidar_models import store_model
from polecast.datasets.manifest import Manifest, SensorInfo
from polecast.datasets.reader import frame_path

log = logging.getLogger(__name__)
FORMAT = "pcap"
_NOTE_SUFFIXES = (".json", ".yaml", ".yml", ".xml", ".txt", ".md")
_GROUND_FRAMES = 4


def holds_capture(path: Path) -> bool:
    """Return whether the path is a capture, or a folder of captures and their metadata alone."""
    if not path.is_dir():
        return is_capture(path) or is_lvx(path)
    captures = _captures(path)
    others = (p for p in path.iterdir() if p not in captures and p.name[0] != ".")
    return bool(captures) and all(_is_note(other) or is_our_dataset(other) for other in others)


def _is_note(path: Path) -> bool:
    return path.suffix.lower() in _NOTE_SUFFIXES or is_correction_file(path)


def _captures(folder: Path) -> list[Path]:
    paths = sorted(path for path in folder.iterdir() if path.name[0] != ".")
    return [path for path in paths if path.name.lower().endswith(CAPTURE_SUFFIXES + LVX_SUFFIXES)]


def _only_capture(path: Path) -> Path:
    if not path.exists():
        raise PolecastError(f"{path}: no such file or folder. Check the path.")
    found = _captures(path) if path.is_dir() else [path]
    if len(found) != 1:
        raise PolecastError(
            f"{path}: holds {len(found)} captures. Name one. To join the parts of one recording, "
            "use Wireshark's `mergecap`."
        )
    return found[0]


def import_capture(
    path: Path, root: Path, intensity_max: float | None, skipped: Counter[str], progress: Progress
) -> None:
    """Write a new dataset with a unit for each LiDAR in the capture, a sweep at a time."""
    path = _only_capture(path)
    is_livox = is_lvx(path)
    read = read_livox_sweeps if is_livox else read_sweeps
    unread = Unread()
    origin = {
        "source": "import",
        "format": "lvx" if is_livox else FORMAT,
        "name": path.name,
        "versions": {"polecast": __version__},
        "stamps": "given",
    }
    manifest = Manifest(origin=origin, sensors=[])
    sensors: dict[str, _CapturedSensor] = {}
    with writer.claim(root, "import", keeps_part=True):
        try:
            for sender, sweep in read(path, skipped, unread, progress):
                if sender not in sensors:
                    unit = f"pole-{len(sensors) + 1}" if sensors else "pole"
                    sensors[sender] = sensor = _CapturedSensor(unit, sweep, intensity_max)
                    manifest.sensors.append(sensor.info)
                    store_model(root, manifest, sensor.info, sweep.model)
                    manifest.origin["lidars"][sensor.info.key]["sender"] = sender
                    writer.write_manifest(root, manifest)
                    log.info("%s is the %s (%s).", sensor.info.key, sweep.model.name, sender)
                sensors[sender].write(root, sweep, skipped)
        finally:  # what was imported before a Ctrl-C keeps its ground
            for sensor in sensors.values():
                sensor.finish()
            if sensors:
                manifest.origin["skipped"] = dict(+skipped)
                if unread.reason:
                    manifest.origin["unread"] = asdict(unread)
                writer.write_manifest(root, manifest)


class _CapturedSensor:
    def __init__(self, unit: str, first: Sweep, intensity_max: float | None) -> None:
        self.info = SensorInfo(
            unit=unit,
            name="lidar",
            # Reflectivity is a byte, except from an Ouster with firmware older than 2.1.
            intensity_max=intensity_max or max(full_scale([first.points["intensity"]]), 255.0),
            basis={"ground_plane": "unknown", "labelled_region_m": "unknown"},
        )
        self._samples: list[Frame] = []
        self._last_ns = -1
        self._partial_count = self._backward_count = 0

    def write(self, root: Path, sweep: Sweep, skipped: Counter[str]) -> None:
        intensity = sweep.points["intensity"] / np.float32(self.info.intensity_max or 1)
        skipped["intensities clipped (see --intensity-max)"] += int((intensity > 1).sum())
        sweep.points["intensity"] = intensity.clip(0, 1)
        self._backward_count += sweep.stamp_ns <= self._last_ns
        self._last_ns = stamp_ns = sweep.stamp_ns
        while frame_path(root, self.info.key, stamp_ns, ".pcd").exists():
            stamp_ns += 1
        notes: dict[str, Any] = {}
        if sweep.is_partial:
            notes["coverage"] = round(sweep.coverage, 3)
            self._partial_count += 1
        pose = np.array(self.info.world_from_sensor or np.eye(4))
        frame = Frame(self.info.unit, self.info.name, stamp_ns, pose, sweep.points, None)
        writer.write_frame(root, frame, notes)
        if len(self._samples) < _GROUND_FRAMES:
            self._samples.append(frame)

    def finish(self) -> None:
        if (plane := fit_ground_plane(self._samples)) is not None:
            self.info.ground_plane = plane.round(6).tolist()
            self.info.basis["ground_plane"] = "estimated"
        if self._partial_count:
            log.warning(
                "%s: packets are missing from %d of the frames. Each has its `coverage` in its "
                "JSON file.", self.info.key, self._partial_count,
            )  # fmt: skip
        if self._backward_count:
            log.warning(
                "%s: the capture's clock goes back %d times, so the frames are not in the "
                "capture's order. Split the capture there.", self.info.key, self._backward_count,
            )  # fmt: skip
