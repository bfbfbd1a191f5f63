"""Writes recorded frames to a dataset, and adds sensors and sequences as they appear."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polecast.bridge.recording.cameras import ImageDecoder
from polecast.bridge.recording.labeller import Labeller
from polecast.core.frame import CameraFrame, Frame
from polecast.datasets import writer
from polecast.datasets.images import lens_fields
from polecast.datasets.manifest import (
    FISHEYE_FORMAT_VERSION,
    SEQUENCE_SPACING_NS,
    Manifest,
    SensorInfo,
    SequenceInfo,
)
from polecast.datasets.reader import frame_path

log = logging.getLogger(__name__)
_SWAY_M = 2.0  # a sensor that moves further is on a vehicle
_NEW_SEQUENCE_AFTER_NS = 3600 * 10**9


class DatasetSink:
    """Stores each frame from a `Recorder`, and keeps the manifest up to date."""

    def __init__(self, root: Path, origin: dict[str, Any], scenario: dict[str, Any] | None) -> None:
        self._root = root
        self._manifest = Manifest(origin=origin, scenario=scenario, sensors=[])
        self._sensors: dict[str, SensorInfo] = {}
        self._starts_m: dict[tuple[str, str], np.ndarray] = {}
        self._shifts_ns: dict[int, int] = {}
        self._latest_ns: dict[str, int] = {}
        self._next_free_ns: dict[str, tuple[int, int]] = {}
        self._has_repeated_stamps: set[str] = set()

    def __call__(
        self, frame: Frame | CameraFrame, labeller: Labeller | ImageDecoder, epoch: int
    ) -> None:
        key = f"{frame.unit}/{frame.sensor}"
        before = self._manifest_state(key)
        info = self._describe(key, labeller)
        notes: dict[str, Any] = {}
        if isinstance(frame, CameraFrame) and isinstance(labeller, ImageDecoder):
            lens = lens_fields(frame.lens)
            if frame.lens.is_fisheye:  # even if only this frame's notes say so
                self._manifest.format_version = FISHEYE_FORMAT_VERSION
            if info.K is None:
                vars(info).update(
                    lens, basis={"K": "guessed" if labeller.lens_is_guessed else "given"}
                )
            notes = {name: value for name, value in lens.items() if getattr(info, name) != value}
        stamp_ns = self._stored_stamp_ns(key, frame.stamp_ns, epoch)
        if self._manifest_state(key) != before:
            writer.write_manifest(self._root, self._manifest)
        # Only now are the files that a power cut left out of the way, so they take no stamp.
        stamp_ns = self._free_stamp_ns(key, stamp_ns)
        if labeller.world_from_sensor is not None and not (
            info.world_from_sensor
            and np.allclose(info.world_from_sensor, frame.world_from_sensor, rtol=0, atol=1e-9)
        ):
            notes["world_from_sensor"] = frame.world_from_sensor.tolist()
        if isinstance(frame, CameraFrame):
            writer.write_image(self._root, replace(frame, stamp_ns=stamp_ns), notes, ".png")
        else:
            writer.write_frame(self._root, replace(frame, stamp_ns=stamp_ns), notes)

    def _manifest_state(self, key: str) -> tuple[object, ...]:
        """Return the parts of the manifest that a frame of this sensor can change."""
        info = self._sensors.get(key)
        return (
            self._manifest.format_version,
            len(self._manifest.sequences),
            info
            and (
                info.intensity_max,
                info.world_from_sensor,
                info.on_vehicle,
            ),
        )

    def _describe(self, key: str, labeller: Labeller | ImageDecoder) -> SensorInfo:
        if key not in self._sensors:
            self._sensors[key] = SensorInfo(unit=labeller.unit, name=labeller.sensor)
            self._manifest.sensors = [self._sensors[name] for name in sorted(self._sensors)]
        info = self._sensors[key]
        if isinstance(labeller, Labeller):
            info.intensity_max = labeller.intensity_max
            if mount := labeller.mount:
                info.rate_hz, info.range_m = mount.rate_hz, mount.range_m
                info.labelled_region_m = mount.labelled_region_m
                info.basis = {"world_from_sensor": "local"} if mount.is_local else {}
        if info.world_from_sensor is None and labeller.world_from_sensor is not None:
            info.world_from_sensor = labeller.world_from_sensor.tolist()
        if isinstance(labeller, Labeller) and labeller.world_from_sensor is not None:
            here_m = labeller.world_from_sensor[:3, 3]
            start_m = self._starts_m.setdefault((key, labeller.root), here_m)
            if np.linalg.norm(here_m - start_m) > _SWAY_M:
                info.on_vehicle = True
        return info

    def _stored_stamp_ns(self, key: str, stamp_ns: int, epoch: int) -> int:
        """Return the stamp to store. After a backward jump, it is shifted past all earlier ones."""
        sequences = self._manifest.sequences
        if epoch not in self._shifts_ns:
            self._shifts_ns[epoch] = 0
            if self._latest_ns:
                start_ns = (
                    max(self._latest_ns.values()) // SEQUENCE_SPACING_NS + 2
                ) * SEQUENCE_SPACING_NS
                shift_ns = self._shifts_ns[epoch] = start_ns - stamp_ns // 10**9 * 10**9
                # It starts an hour early, for other sensors' first stamps.
                early_ns = start_ns - _NEW_SEQUENCE_AFTER_NS
                sequences.append(
                    SequenceInfo(
                        name=str(len(sequences)), start_ns=early_ns, stamp_shift_ns=shift_ns
                    )
                )
                log.warning("the clock jumped back. Sequence %s begins here.", sequences[-1].name)
        stored_ns = max(stamp_ns + self._shifts_ns[epoch], 0)
        last_ns = self._latest_ns.get(key, stored_ns)
        if stored_ns - last_ns > _NEW_SEQUENCE_AFTER_NS and sequences[-1].start_ns <= last_ns:
            start_ns = stored_ns - _NEW_SEQUENCE_AFTER_NS // 2
            sequences.append(
                SequenceInfo(
                    name=str(len(sequences)),
                    start_ns=start_ns,
                    stamp_shift_ns=self._shifts_ns[epoch],
                )
            )
        self._latest_ns[key] = max(stored_ns, last_ns)
        return stored_ns

    def _free_stamp_ns(self, key: str, stamp_ns: int) -> int:
        """Different clouds with one stamp, as from a stopped clock, are kept a nanosecond apart."""
        repeated_ns, next_ns = self._next_free_ns.get(key, (-1, -1))
        free_ns = next_ns if stamp_ns == repeated_ns else stamp_ns
        suffixes = (".jpg", ".png") if self._sensors[key].type == "camera" else (".pcd",)
        while any(frame_path(self._root, key, free_ns, end).exists() for end in suffixes):
            free_ns += 1
        if free_ns != stamp_ns and key not in self._has_repeated_stamps:
            self._has_repeated_stamps.add(key)
            log.warning(
                "%s has different frames with one stamp, which are stored a nanosecond apart. "
                "Speeds that are measured across them will be wrong.", key,
            )  # fmt: skip
        self._next_free_ns[key] = (stamp_ns, free_ns + 1)
        return free_ns
