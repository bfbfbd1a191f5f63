"""KITTI's object detection set: boxes in the rectified camera's frame, standing on their anchor."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polecast.core.files.text import read_text
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import rpy_from_rotation, transform_points
from polecast.datasets.importing.estimates import sector_m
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
    named_boxes,
    numbers,
    reading,
)
from polecast.datasets.splits import NAMES

_LABELLED_TO_M = 100.0


def read(root: Path, skipped: Skipped) -> Iterator[SourceFrame]:
    for folder in folders(root, 2):
        if not child(folder, "calib") or not (clouds := files(child(folder, "velodyne"), ".bin")):
            continue
        labels = files(child(folder, "label_2"), ".txt")
        calibrations = files(child(folder, "calib"), ".txt")
        images = files(child(folder, "image_2"), *IMAGE_SUFFIXES)
        is_test = folder.name.lower() == "testing"
        has_test = is_test or not child(folder.parent, "testing")  # whose ids start again
        splits = image_sets(folder.parent, NAMES if has_test else NAMES[:2])
        splits = {id: split for id, split in splits.items() if split == "test" or not is_test}
        skipped["frames listed but absent"] += len({*splits} - {*clouds, *labels})
        skipped.name(NO_CLOUD, [path for id, path in labels.items() if id not in clouds])
        for id, cloud in clouds.items():
            details = functools.partial(
                _details,
                calibrations.get(id, folder / "calib" / f"{id}.txt"),
                labels.get(id),
                images.get(id),
            )
            number = int(id) if id.isdecimal() and len(id) < 10 else None
            yield SourceFrame(
                "vehicle",
                "velodyne",
                cloud,
                details,
                None,
                folder.name,
                "test" if is_test else splits.get(id),
                number,
            )


def _details(
    calibration: Path, labels: Path | None, image: Path | None, skipped: Skipped
) -> Details:
    with reading(calibration):
        lines = [line.replace(":", " ").split() for line in read_text(calibration).splitlines()]
        values = {words[0].lower(): words[1:] for words in lines if words}
        projection = numbers(values["p2"]).reshape(3, 4)
        rectified_from_lidar = np.eye(4)
        rectified_from_lidar[:3] = numbers(values["r0_rect"]).reshape(3, 3) @ numbers(
            values["tr_velo_to_cam"]
        ).reshape(3, 4)
        lidar_from_rectified = np.linalg.inv(rectified_from_lidar)
        camera_from_lidar = rectified_from_lidar.copy()
        camera_from_lidar[:3, 3] += np.linalg.solve(projection[:, :3], projection[:, 3])
    skipped["images absent"] += image is None
    # Only what the camera sees is labelled.
    ahead = np.arctan2(lidar_from_rectified[1, 2], lidar_from_rectified[0, 2])
    half = np.arctan2(projection[0, 2], projection[0, 0])
    return Details(
        _boxes(labels, lidar_from_rectified, skipped) if labels else None,
        photos=[Photo("camera", image, projection[:, :3], camera_from_lidar)] if image else [],
        labelled_region_m=sector_m(ahead - half, ahead + half, _LABELLED_TO_M),
    )


def _boxes(path: Path, lidar_from_rectified: np.ndarray, skipped: Skipped) -> Boxes:
    rows = [line.split() for line in read_text(path).splitlines() if line.strip()]
    objects = [row for row in rows if row[0].lower() != "dontcare"]
    skipped["DontCare regions"] += len(rows) - len(objects)
    with reading(path):
        if any(len(row) not in (15, 16) for row in objects):
            raise ValueError("a row must have 15 values, or 16 with a score")
        values = numbers([[*row[8:], "nan"][:8] for row in objects]).reshape(-1, 8)
    height, width, length, *bottom_m, rotation_y, score = values.T
    c, s, zero = np.cos(rotation_y), np.sin(rotation_y), 0 * rotation_y
    axes = np.array([[c, s, zero], [zero, zero, zero - 1], [-s, c, zero]]).transpose(
        2, 0, 1
    )  # length, width, up
    return named_boxes(
        [row[0] for row in objects],
        transform_points(
            lidar_from_rectified, np.column_stack(bottom_m) - np.outer(height / 2, (0, 1, 0))
        ),
        np.column_stack([length, width, height]),
        rpy_from_rotation(lidar_from_rectified[:3, :3] @ axes),
        score=score,
    )
