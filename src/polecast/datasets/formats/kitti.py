"""KITTI's object detection set, and the roadside sets that are converted to its layout."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_text
from polecast.datasets.formats import kitti_labels
from polecast.datasets.formats.kitti_labels import KITTI, Convention
from polecast.datasets.importing.source import (
    IMAGE_SUFFIXES,
    NO_CLOUD,
    Details,
    Photo,
    Skipped,
    SourceFrame,
    child,
    files,
    folders,
    image_sets,
    numbers,
    reading,
)
from polecast.datasets.regions import sector_m
from polecast.datasets.splits import NAMES

_LABELLED_TO_M = 100.0
_SAME_MOUNT_M = 2.0


def read(root: Path, skipped: Skipped) -> Iterator[SourceFrame]:
    """Yield the frames of every folder that has `velodyne` and `calib`."""
    for folder in folders(root, 2):
        if not child(folder, "calib"):
            continue
        labels = files(child(folder, "label_2", "label", "labels"), ".txt")
        clouds = files(child(folder, "velodyne"), ".bin")
        if not clouds and child(folder, "label_2"):
            clouds = files(child(folder, "velodyne"), ".pcd")
        if not clouds:
            continue
        calibrations = {id: folder / "calib" / f"{id}.txt" for id in clouds}
        calibrations |= files(child(folder, "calib"), ".txt")
        images = files(child(folder, "image_2"), *IMAGE_SUFFIXES)
        is_test = folder.name.lower() == "testing"
        has_test = is_test or not child(folder.parent, "testing")  # whose ids start again
        splits = image_sets(folder.parent, NAMES if has_test else NAMES[:2])
        splits = {id: split for id, split in splits.items() if split == "test" or not is_test}
        skipped["frames listed but absent"] += len({*splits} - {*clouds, *labels})
        skipped.name(NO_CLOUD, [path for id, path in labels.items() if id not in clouds])

        samples = kitti_labels.read_samples(
            clouds, labels, functools.partial(_readable_pose, calibrations)
        )
        convention = kitti_labels.choose_convention(samples, folder) or KITTI
        # A pole's levelled cloud has its origin far below the camera, and so below the LiDAR.
        is_levelled = convention != KITTI and any(
            np.linalg.inv(sample.camera_from_lidar)[2, 3] > _SAME_MOUNT_M
            for sample in samples
            if sample.camera_from_lidar is not None
        )
        for id, cloud in clouds.items():
            yield SourceFrame(
                "vehicle",
                "velodyne",
                cloud,
                functools.partial(
                    _details, calibrations[id], labels.get(id), images.get(id), convention
                ),
                sequence=folder.name,
                split="test" if is_test else splits.get(id),
                number=int(id) if id.isdecimal() and len(id) < 10 else None,
                origin_is_sensor=convention.frame == "camera" and not is_levelled,
                label_file=labels.get(id),
            )


def _calibration(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the (3, 4) projection and the (4, 4) `rectified_from_lidar`."""
    with reading(path):
        lines = [line.replace(":", " ").split() for line in read_text(path).splitlines()]
        values = {words[0].lower(): words[1:] for words in lines if words}
        projection = numbers(values["p2"]).reshape(3, 4)
        rectified_from_lidar = np.eye(4)
        rectified_from_lidar[:3] = numbers(values["r0_rect"]).reshape(3, 3) @ numbers(
            values["tr_velo_to_cam"]
        ).reshape(3, 4)
        if not abs(np.linalg.det(projection[:, :3] @ rectified_from_lidar[:3, :3])) > 1e-9:
            raise ValueError("P2, R0_rect or Tr_velo_to_cam has no inverse")
    return projection, rectified_from_lidar


def _readable_pose(calibrations: dict[str, Path], id: str) -> np.ndarray | None:
    with contextlib.suppress(PolecastError):
        return _calibration(calibrations[id])[1]
    return None


def _details(
    calibration: Path,
    labels: Path | None,
    image: Path | None,
    convention: Convention,
    skipped: Skipped,
) -> Details:
    rectified_from_lidar, photos, region_m = None, [], None
    try:
        projection, rectified_from_lidar = _calibration(calibration)
    except PolecastError as error:
        if convention.frame == "camera":
            raise
        skipped.name("unreadable calibrations (their images are left out)", [error] * bool(image))
    else:
        camera_from_lidar = rectified_from_lidar.copy()
        camera_from_lidar[:3, 3] += np.linalg.solve(projection[:, :3], projection[:, 3])
        photos = [Photo("camera", image, projection[:, :3], camera_from_lidar)] if image else []
        if convention == KITTI:  # only what the camera sees is labelled
            x, y = np.linalg.inv(rectified_from_lidar)[:2, 2]
            ahead, half = np.arctan2(y, x), np.arctan2(projection[0, 2], projection[0, 0])
            region_m = sector_m(ahead - half, ahead + half, _LABELLED_TO_M)
    skipped["images absent"] += image is None
    boxes = None
    if labels:
        columns = kitti_labels.read_columns(labels, skipped)
        boxes = kitti_labels.to_lidar(columns, convention, rectified_from_lidar)
    return Details(boxes, photos=photos, labelled_region_m=region_m)
