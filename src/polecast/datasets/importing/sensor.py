"""Estimation of an imported LiDAR's properties, and the writing of its frames."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.outputs import DiskError
from polecast.core.files.pictures import SAFE_FORMATS, open_picture
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.names import safe_folder_name
from polecast.core.points import full_scale
from polecast.datasets import writer
from polecast.datasets.ground import fit_ground_plane
from polecast.datasets.importing.estimates import LabelledRegion
from polecast.datasets.importing.origin import estimate_origin_m
from polecast.datasets.importing.source import Details, Photo, Skipped, SourceFrame
from polecast.datasets.levelling import level_from_sensor
from polecast.datasets.manifest import SensorInfo
from polecast.datasets.reader import frame_path
from polecast.datasets.regions import level_outline_m, set_labelled_region


class ImportedSensor:
    def __init__(
        self, source_frame: SourceFrame, samples: Sequence[Frame], intensity_max: float | None
    ) -> None:
        plane = fit_ground_plane(samples)
        origin_m = (
            np.zeros(3)
            if source_frame.origin_is_sensor
            else estimate_origin_m([frame.xyz_m for frame in samples], plane)
        )
        origin_basis = "given" if source_frame.origin_is_sensor else "estimated"
        self.info = SensorInfo(
            unit=source_frame.unit,
            name=source_frame.sensor,
            on_vehicle=source_frame.unit.startswith("vehicle") or None,
            intensity_max=intensity_max
            or full_scale(frame.points["intensity"] for frame in samples),
            ground_plane=None if plane is None else plane.round(6).tolist(),
            origin_m=None if origin_m is None else (origin_m.round(2) + 0.0).tolist(),
            basis={
                "ground_plane": "unknown" if plane is None else "estimated",
                "origin_m": "unknown" if origin_m is None else origin_basis,
                "labelled_region_m": "given" if source_frame.labelled_all_round else "unknown",
            },
        )
        self.cameras: dict[str, SensorInfo] = {}
        self._region = LabelledRegion()
        self._level_from_sensor = level_from_sensor(plane, 0.0)

    def write(
        self,
        root: Path,
        frame: Frame,
        source_frame: SourceFrame,
        details: Details,
        shift_ns: int,
        skipped: Skipped,
    ) -> None:
        intensity = frame.points["intensity"] / np.float32(self.info.intensity_max or 1)
        skipped["intensities clipped (see --intensity-max)"] += int((intensity > 1).sum())
        frame.points["intensity"] = intensity.clip(0, 1)
        if frame.labels is not None:
            inside = [len(members) for members in frame.labels.members(frame.xyz_m)]
            points = np.where(np.isnan(frame.labels.points), inside, frame.labels.points)
            frame = replace(frame, labels=replace(frame.labels, points=points))
            self._region.add((frame.labels or Boxes.create()).transformed(self._level_from_sensor))
        if details.labelled_region_m is not None and self.info.labelled_region_m is None:
            outline_m = level_outline_m(details.labelled_region_m, self._level_from_sensor)
            self._set_region(outline_m, "given")

        notes: dict[str, Any] = {"source": source_frame.cloud.name} | (
            {"split": source_frame.split} if source_frame.split else {}
        )
        if details.world_from_sensor is not None:
            notes |= _differing(self.info, world_from_sensor=details.world_from_sensor.tolist())
        for photo in details.photos:
            stamp_ns = (
                frame.stamp_ns if photo.stamp_ns is None else max(photo.stamp_ns + shift_ns, 0)
            )
            try:
                name, path = self._copy(root, photo, stamp_ns, frame.world_from_sensor)
                notes.setdefault("images", {})[name] = path.name
            except DiskError:
                raise
            except PolecastError:
                skipped["unreadable images"] += 1
        writer.write_frame(root, frame, notes)

    def finish(self) -> None:
        if (
            self.info.basis["labelled_region_m"] == "unknown"
            and (outline := self._region.outline_m()) is not None
        ):
            self._set_region(outline, "estimated")

    def restore_origin(self, exported: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        """Restore the ray origin that an export's levelling moved. Streams are matched by pose."""
        pose = self.info.world_from_sensor
        matching_m = [
            at_m
            for exported_pose, at_m in exported
            if pose and np.allclose(pose, exported_pose, 0, 0.01)
        ]
        if not (origins_m := matching_m or [at_m for _, at_m in exported]):
            return
        if np.ptp(origins_m, axis=0).max() < 0.1:
            self.info.origin_m = (origins_m[0].round(2) + 0.0).tolist()
            self.info.basis["origin_m"] = "given"
        elif self.info.basis["origin_m"] == "given":
            self.info.origin_m, self.info.basis["origin_m"] = None, "unknown"

    def _set_region(self, outline_m: np.ndarray, basis: str) -> None:
        set_labelled_region(self.info, outline_m, basis)
        if self.info.ground_plane is None:  # it stays right when the user supplies the ground
            self.info.labelled_region_frame = None

    def _copy(
        self, root: Path, photo: Photo, stamp_ns: int, world_from_lidar: np.ndarray
    ) -> tuple[str, Path]:
        try:
            with photo.path.open("rb") as file:
                width, height = open_picture(file, photo.path, SAFE_FORMATS).size
            world_from_camera = world_from_lidar @ np.linalg.inv(photo.camera_from_lidar)
        except (OSError, ValueError) as error:
            raise PolecastError(f"{photo.path}: {error}") from None
        name = safe_folder_name(photo.camera) or "camera"
        name += "-camera" * (name.lower() == self.info.name.lower())
        camera = self.cameras.setdefault(
            name, SensorInfo(unit=self.info.unit, name=name, type="camera")
        )
        if camera.K is None:
            camera.lens_model = "fisheye" if photo.is_fisheye else None
        elif (camera.lens_model == "fisheye") != photo.is_fisheye:
            raise PolecastError(f"{photo.path}: its camera's other images have another lens model.")
        notes = _differing(
            camera,
            world_from_sensor=world_from_camera.tolist(),
            width=width,
            height=height,
            K=photo.K.tolist(),
            distortion=list(photo.distortion),
        )
        path = frame_path(root, camera.key, stamp_ns, photo.path.suffix.lower())
        with writer.whole_file(root, path) as temporary:
            shutil.copyfile(photo.path, temporary)
        if notes:
            writer.write_notes(root, path, notes)
        return name, path


def _differing(info: SensorInfo, **values: Any) -> dict[str, Any]:
    """The first value of each kind becomes the sensor's. Later ones that differ are the frame's."""
    for key, value in values.items():
        if getattr(info, key) is None:
            setattr(info, key, value)
    return {key: value for key, value in values.items() if getattr(info, key) != value}
