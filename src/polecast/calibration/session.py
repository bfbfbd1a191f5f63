"""Gives the calibration page its images and boxes, and solves and saves its keypoints."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from polecast.calibration.files import write_camera
from polecast.calibration.solve import Calibration, solve
from polecast.core.errors import PolecastError
from polecast.core.files.claims import claim
from polecast.core.files.syncing import sync_path
from polecast.core.geometry.pose import invert, transform_points
from polecast.core.names import match_name
from polecast.datasets import writer
from polecast.datasets.images import CameraImage
from polecast.datasets.manifest import MANIFEST_NAME, read_manifest
from polecast.datasets.reader import Dataset

_MAX_PICTURES, _MAX_FRAMES = 30, 600


class CalibrationSession:
    """Corners are held in each picture's camera frame, so one correction serves them all."""

    def __init__(self, dataset: Dataset, sensor: str | None) -> None:
        found: dict[str, list[tuple[int, CameraImage]]] = {}
        for index in range(len(dataset)):
            if index % (len(dataset) // _MAX_FRAMES + 1) == 0 or "images" in dataset.notes(index):
                for image in dataset.images(index):
                    found.setdefault(f"{image.unit}/{image.camera}", []).append((index, image))
        names = {key.split("/")[k]: key for key in reversed(found) for k in (0, 1)} | {
            key: key for key in found
        }
        self.key = (
            names[match_name(sensor, names, "camera")]
            if sensor and found
            else next(iter(found), "")
        )
        self._dataset, self.images, self._corners_m, self._classes = dataset, [], [], []
        pairs = found.get(self.key, [])
        for index, image in pairs[:: len(pairs) // _MAX_PICTURES + 1]:
            if (labels := dataset.labels(index)) and image.camera_from_sensor is not None:
                self.images.append(image)
                self._corners_m.append(labels.transformed(image.camera_from_sensor).corners_m())
                self._classes.append(labels.class_name.tolist())
        if not self.images:
            raise PolecastError(
                f"{dataset.root} has no pictures with labelled clouds, so there are no corners to "
                "drag. Give a camera's JSON and --keypoints."
            )
        self._lens = self.images[0].lens

    def scene(self, correction: np.ndarray | None = None) -> dict[str, Any]:
        """For each picture, each box's class and corners. One that cannot be seen is null."""
        pose = invert(np.eye(4) if correction is None else correction)
        pictures = []
        for corners_m, classes in zip(self._corners_m, self._classes, strict=True):
            pixels = self._lens.project(transform_points(pose, corners_m)).round(2)
            shown = np.isfinite(pixels).all(axis=(1, 2)) & self._lens.holds(pixels).any(axis=1)
            pictures.append(
                [
                    {"name": name, "corners": corners_px.tolist()} if ok else None
                    for name, corners_px, ok in zip(classes, pixels, shown, strict=True)
                ]
            )
        return {
            "camera": self.key,
            "width": self._lens.width,
            "height": self._lens.height,
            "pictures": pictures,
        }

    def solve(self, keypoints: Any) -> Calibration:
        """Solve from rows of [picture, box, corner, u, v]. The result's pose is the correction."""
        try:
            xyz_m = np.reshape([self._corners_m[p][b, c] for p, b, c, _, _ in keypoints], (-1, 3))
            pixels = np.array([row[3:] for row in keypoints], dtype=float).reshape(-1, 2)
            names = [
                f"picture {p + 1}, {self._classes[p][b]} {b + 1}, corner {c + 1}"
                for p, b, c, _, _ in keypoints
            ]
        except (TypeError, ValueError, IndexError):
            raise PolecastError("the keypoints are malformed. Reload the page.") from None
        return solve(self._lens, np.eye(4), xyz_m, np.nan_to_num(pixels).clip(-1e6, 1e6), names)

    def save(self, found: Calibration, out: Path, apply: bool) -> Calibration:
        """Write the corrected camera. With `apply`, also store the correction in the dataset."""
        pose = self.images[0].world_from_camera @ found.world_from_camera
        with contextlib.ExitStack() as stack:
            if apply:  # the new manifest waits on the disk, and is used once the camera is saved
                root = self._dataset.root
                dataset = stack.enter_context(
                    claim("calibrate", root, check=lambda: read_manifest(root))
                )
                dataset.begin(is_marked=False)
                manifest = read_manifest(root)
                info = next(info for info in manifest.sensors if info.key == self.key)
                info.correction = (
                    np.array(info.correction or np.eye(4)) @ found.world_from_camera
                ).tolist()
                waiting = stack.enter_context(writer.whole_file(root, root / MANIFEST_NAME))
                waiting.write_bytes(manifest.to_json().encode())
                sync_path(waiting)
            write_camera(out, self._lens, pose, {"camera": self.key})
        return replace(found, world_from_camera=pose)
