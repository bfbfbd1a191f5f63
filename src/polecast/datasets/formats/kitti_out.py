"""Writing KITTI's object detection set."""

from pathlib import Path

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import transform_points, wrap_angle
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

GROUND_Z_M = -1.73
_NAMES = {
    "trailer": "Truck",
    "bicycle": "Cyclist",
    "motorcycle": "Cyclist",
    "cone": "Misc",
    "other": "Misc",
}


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
