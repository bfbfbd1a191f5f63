"""Writing KITTI's object detection set."""

import contextlib
import functools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.decimals import decimal_rows
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import invert, transform_points, wrap_angle
from polecast.datasets.exporting import camera
from polecast.datasets.exporting.consumer import Consumer, LabelTally
from polecast.datasets.exporting.sample import (
    BLANK,
    Dropped,
    Instants,
    Sample,
    made,
    occlusion_level,
    write_bytes,
    write_rows,
    write_text,
)
from polecast.datasets.exporting.trainers import mmdet3d, openpcdet
from polecast.datasets.formats.openpcdet import list_in_split

GROUND_Z_M = -1.73
_NAMES = {
    "trailer": "Truck",
    "bicycle": "Cyclist",
    "motorcycle": "Cyclist",
    "cone": "Misc",
    "other": "Misc",
}


def write_clouds(root: Path, number: int, batch: list[Sample]) -> None:
    """Write an instant's clouds."""
    for sample in batch:
        write_rows(_folder(root, sample) / f"velodyne/{sample.id}.bin", sample.xyzi())


def _folder(root: Path, sample: Sample) -> Path:
    return root / ("testing" if sample.split == "test" else "training")


def write(root: Path, instants: Instants, dropped: Dropped) -> list[Consumer]:
    """Write KITTI's folders, and the files that OpenPCDet and MMDetection3D need to train."""
    tally, pastable, ground_z_m, in_val, scored = LabelTally(), set[str](), GROUND_Z_M, 0, 0
    for split in ("train", "val", "test"):
        made(root / "ImageSets" / f"{split}.txt").touch()
    for sample in (sample for batch in instants for sample in batch):
        assert sample.ground_z_m is not None
        ground_z_m, boxes = sample.ground_z_m, sample.labels
        lens = next(filter(None, (one.levelled() for one in sample.cameras)), camera.STAND_IN)
        dropped["pictures beyond the one that faces ahead"] += len(sample.cameras) - bool(
            lens.source
        )
        dropped[BLANK] += not lens.source
        names = _write_sample(root, sample, lens, dropped)
        tally.add(sample, names)
        pastable |= openpcdet.pastable_classes(sample, names, pastable)
        if sample.split == "val":
            is_scored = _is_scored(boxes[np.isin(names, openpcdet.KITTI.classes)], lens)
            in_val, scored = in_val + len(is_scored), scored + int(is_scored.sum())
    _fill_test_list(root)
    settings = {"DATASET": "KittiDataset", "GET_ITEM_LIST": ["points"], "FOV_POINTS_ONLY": False}
    consumers = [
        openpcdet.prepare(root, openpcdet.KITTI, tally, settings, pastable),
        mmdet3d.prepare_kitti(root, tally, ground_z_m),
    ]
    note = (
        f"KITTI's metric scores {scored:,} of the {in_val:,} in val: the rest are outside the "
        "camera's view, or too small in it. --format openpcdet scores all of them."
    )
    return [replace(c, notes=[*c.notes, note]) if scored < in_val else c for c in consumers]


def write_without_clouds(root: Path, instants: Instants, dropped: Dropped) -> str:
    """Write KITTI's folders without `velodyne`, as monocular detectors read them."""
    for split in ("train", "val", "test"):
        made(root / "ImageSets" / f"{split}.txt").touch()
    for sample in (sample for batch in instants for sample in batch):
        if (lens := sample.cameras[0].levelled()) is None:
            raise PolecastError(
                f"{sample.frame.unit}/{sample.frame.sensor} looks too steeply down for KITTI's "
                "level camera. Use --format coco, or choose another camera with --sensor."
            )
        _write_sample(root, sample, lens, dropped)
    return (
        "It has no velodyne folder, so it is for monocular detectors that read only image_2, calib "
        "and label_2.\nOpenPCDet and MMDetection3D's create_data.py need clouds."
    )


def _write_sample(root: Path, sample: Sample, lens: camera.Pinhole, dropped: Dropped) -> list[str]:
    """Write all but a sample's cloud, and return KITTI's names of its labels' classes."""
    assert sample.ground_z_m is not None
    folder, boxes = _folder(root, sample), sample.labels
    names = [_NAMES.get(name, name.capitalize()) for name in boxes.class_name.tolist()]
    write_text(folder / "label_2" / f"{sample.id}.txt", _label_text(boxes, names, lens))
    write_text(folder / "calib" / f"{sample.id}.txt", _calibration_text(lens))
    write_text(folder / "planes" / f"{sample.id}.txt", _plane_text(lens, sample.ground_z_m))
    write_bytes(folder / "image_2" / f"{sample.id}.png", lens.picture(".png"))
    list_in_split(root, sample, len(boxes), dropped)
    return names


def _fill_test_list(root: Path) -> None:
    """MMDetection3D cannot prepare a dataset with no test frames, so val stands in for them."""
    lists = root / "ImageSets"
    if not (root / "testing").exists():
        with contextlib.suppress(OSError):  # a file system may have no links
            (root / "testing").symlink_to("training", target_is_directory=True)
            (lists / "test.txt").write_bytes((lists / "val.txt").read_bytes())


def _is_scored(boxes: Boxes, lens: camera.Pinhole) -> np.ndarray:
    """Whether each box meets KITTI's limits for its hardest level."""
    pixels, truncation = lens.boxes_px(boxes)
    return np.asarray((pixels[:, 3] - pixels[:, 1] > 25) & (truncation.round(2) <= 0.5))


@functools.lru_cache(maxsize=1)  # the stand-in camera is the same in every frame
def _plane_text(lens: camera.Pinhole, ground_z_m: float) -> str:
    """The road in the camera's frame, on which the trainers' `gt_sampling` stands its objects."""
    plane = np.array([0, 0, 1, -ground_z_m]) @ invert(lens.camera_from_cloud)
    return f"# Plane\nWidth 4\nHeight 1\n{' '.join(f'{v + 0.0:.6e}' for v in plane)}\n"


@functools.lru_cache(maxsize=1)
def _calibration_text(lens: camera.Pinhole) -> str:
    matrices = dict.fromkeys(("P0", "P1", "P2", "P3"), lens.lens.K @ np.eye(3, 4)) | {
        "R0_rect": np.eye(3),
        "Tr_velo_to_cam": lens.camera_from_cloud[:3],
        "Tr_imu_to_velo": np.eye(3, 4),
    }
    return "".join(
        f"{name}: {' '.join(f'{v:.12e}' for v in m.ravel())}\n" for name, m in matrices.items()
    )


def _label_text(boxes: Boxes, names: list[str], lens: camera.Pinhole) -> str:
    bottom_m = transform_points(lens.camera_from_cloud, boxes.centre_m - boxes.size_m * (0, 0, 0.5))
    rotation_y = wrap_angle(-boxes.rpy_rad[:, 2] - np.pi / 2)
    alpha = wrap_angle(rotation_y - np.arctan2(bottom_m[:, 0], bottom_m[:, 2]))
    pixels, truncation = lens.boxes_px(boxes)
    # Scoring would ignore an occlusion of "unknown".
    occlusion = np.array([occlusion_level(share) or 0 for share in boxes.visibility.tolist()])
    columns = [truncation, occlusion, alpha, pixels, boxes.size_m[:, ::-1], bottom_m, rotation_y]
    rows = decimal_rows(np.column_stack(columns), (2, 0, 4) + (2,) * 4 + (6,) * 7)
    scores = [f" {score:.4f}" if math.isfinite(score) else "" for score in boxes.score.tolist()]
    lines = zip(names, rows, scores, strict=True)
    return "".join([f"{name} {row}{score}\n" for name, row, score in lines])
