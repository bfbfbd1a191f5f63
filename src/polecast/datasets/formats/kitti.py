"""KITTI's object detection set: boxes in the rectified camera's frame, standing on their anchor."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polecast.core.files.text import read_text
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import rpy_from_rotation, transform_points, wrap_angle
from polecast.datasets.exporting import camera
from polecast.datasets.exporting.sample import (
    BLANK,
    Dropped,
    Instants,
    made,
    occlusion_level,
    write_text,
)
from polecast.datasets.formats import openpcdet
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

GROUND_Z_M = -1.73
_NAMES = {
    "trailer": "Truck",
    "bicycle": "Cyclist",
    "motorcycle": "Cyclist",
    "cone": "Misc",
    "other": "Misc",
}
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


def write(root: Path, instants: Instants, dropped: Dropped) -> None:
    for sample in (sample for batch in instants for sample in batch):
        folder = root / ("testing" if sample.split == "test" else "training")
        sample.xyzi().tofile(made(folder / "velodyne" / f"{sample.id}.bin"))
        lens = next(filter(None, (one.levelled() for one in sample.cameras)), camera.STAND_IN)
        dropped["pictures beyond the one that faces ahead"] += len(sample.cameras) - bool(
            lens.source
        )
        dropped[BLANK] += not lens.source
        write_text(folder / "label_2" / f"{sample.id}.txt", _label_text(sample.labels, lens))
        write_text(folder / "calib" / f"{sample.id}.txt", _calibration_text(lens))
        made(folder / "image_2" / f"{sample.id}.png").write_bytes(lens.picture(".png"))
        openpcdet.list_in_split(root, sample, len(sample.labels), dropped)
    made(root / "ImageSets" / "test.txt").touch()
    config = {"DATASET": "KittiDataset", "GET_ITEM_LIST": ["points"], "FOV_POINTS_ONLY": False}
    openpcdet.write_config(
        root, "kitti", config, [0, -40, -3, 70.4, 40, 1], [0.05, 0.05, 0.1], ["x"]
    )


def _calibration_text(lens: camera.Pinhole) -> str:
    matrices = dict.fromkeys(("P0", "P1", "P2", "P3"), lens.lens.K @ np.eye(3, 4)) | {
        "R0_rect": np.eye(3),
        "Tr_velo_to_cam": lens.camera_from_cloud[:3],
        "Tr_imu_to_velo": np.eye(3, 4),
    }
    return "".join(
        f"{name}: {' '.join(f'{v:.12e}' for v in m.ravel())}\n" for name, m in matrices.items()
    )


def _label_text(boxes: Boxes, lens: camera.Pinhole) -> str:
    bottom_m = transform_points(lens.camera_from_cloud, boxes.centre_m - boxes.size_m * (0, 0, 0.5))
    rotation_y = wrap_angle(-boxes.rpy_rad[:, 2] - np.pi / 2)
    alpha = wrap_angle(rotation_y - np.arctan2(bottom_m[:, 0], bottom_m[:, 2]))
    pixels, truncation = lens.boxes_px(boxes)
    lines = []
    for k, name in enumerate(boxes.class_name.tolist()):
        occlusion = occlusion_level(boxes.visibility[k]) or 0  # scoring would ignore "unknown"
        words = [
            _NAMES.get(name, name.capitalize()),
            f"{truncation[k]:.2f}",
            str(occlusion),
            f"{alpha[k]:.4f}",
        ]
        words += [f"{v:.2f}" for v in pixels[k]] + [
            f"{v:.6f}" for v in (*boxes.size_m[k, ::-1], *bottom_m[k], rotation_y[k])
        ]
        lines.append(
            " ".join(words + [f"{boxes.score[k]:.4f}"] * bool(np.isfinite(boxes.score[k]))) + "\n"
        )
    return "".join(lines)
