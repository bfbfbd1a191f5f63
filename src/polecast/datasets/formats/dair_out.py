"""Writing DAIR-V2X's infrastructure side."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.files.decimals import decimal_rows
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import wrap_angle
from polecast.datasets.exporting import camera
from polecast.datasets.exporting.consumer import Consumer, LabelTally, without_height
from polecast.datasets.exporting.sample import (
    BLANK,
    Dropped,
    Instants,
    JsonList,
    Sample,
    json_text,
    occlusion_level,
    write_bytes,
    write_json,
    write_text,
    write_xyzi_pcd,
)

GROUND_Z_M = -1.7
_SIDE = "single-infrastructure-side"
_NAMES = {
    "trailer": "Truck",
    "bicycle": "Cyclist",
    "motorcycle": "Motorcyclist",
    "cone": "TrafficCone",
}
# What its PointPillars trains on, once its converter has made every vehicle a car.
_TRAINED_CLASSES = ("Car", "Van", "Truck", "Bus", "Pedestrian", "Cyclist")
_TRAINED_RANGE_M = (0, -39.68, -3, 69.12, 39.68, 1)
_COMMAND = (
    "PYTHONPATH=. python tools/dataset_converter/dair2kitti.py --sensor-view infrastructure "
    "--source-root data/polecast/single-infrastructure-side --target-root data/polecast/kitti "
    "--split-path data/polecast/single-infrastructure-split-data.json"
)


def write_clouds(root: Path, number: int, batch: list[Sample]) -> None:
    """Write an instant's clouds."""
    for sample in batch:
        write_xyzi_pcd(root / _SIDE / "velodyne" / f"{sample.id}.pcd", sample.xyzi(255))


def write(root: Path, instants: Instants, dropped: Dropped) -> list[Consumer]:
    """Write the single infrastructure side, and its split file."""
    tally = LabelTally()
    side = root / _SIDE
    splits: dict[str, list[str]] = {"train": [], "val": [], "test": []}
    with JsonList(side / "data_info.json") as index:
        for sample in (sample for batch in instants for sample in batch):
            id, pose = sample.id, sample.frame.world_from_sensor
            boxes = sample.labels[sample.labels.class_name != "other"]
            dropped["boxes of classes that the format lacks"] += len(sample.labels) - len(boxes)
            names = [
                _NAMES.get(name, name.capitalize()) for name in sample.labels.class_name.tolist()
            ]
            tally.add(sample, [None if name == "Other" else name for name in names])
            view = next(iter(sample.cameras), camera.STAND_IN)
            dropped[BLANK] += not view.source
            dropped["pictures beyond one for each cloud"] += len(sample.cameras[1:])
            lens = {
                "cam_K": view.lens.matrix,
                "cam_D": [0.0] * 5,
                "width": view.lens.width,
                "height": view.lens.height,
            }
            objects = json_text(_objects(boxes, view))
            contents = {
                "calib_camera_intrinsic_path": ("calib/camera_intrinsic", lens),
                "calib_virtuallidar_to_camera_path": (
                    "calib/virtuallidar_to_camera",
                    _calibration(view.camera_from_cloud[:3, :3], view.camera_from_cloud[:3, 3]),
                ),
                "calib_virtuallidar_to_world_path": (
                    "calib/virtuallidar_to_world",
                    _calibration(pose[:3, :3], pose[:3, 3])
                    | {"relative_error": {"delta_x": 0, "delta_y": 0}},
                ),
                "label_lidar_std_path": ("label/virtuallidar", objects),
                "label_camera_std_path": ("label/camera", objects),
            }
            record = {"image_path": f"image/{id}.jpg", "pointcloud_path": f"velodyne/{id}.pcd"}
            for key, (folder, data) in contents.items():
                record[key] = f"{folder}/{id}.json"
                write_text(side / record[key], data if isinstance(data, str) else json_text(data))
            write_bytes(side / record["image_path"], view.picture(".jpg"))
            # The format's README and its code name the label paths differently.
            record |= {
                "label_virtuallidar_path": record["label_lidar_std_path"],
                "label_camera_path": record["label_camera_std_path"],
            }
            record |= dict.fromkeys(
                ("pointcloud_timestamp", "image_timestamp"), str(sample.frame.stamp_ns // 1000)
            )
            index.add(record | {"lidar_id": sample.stream, "batch_id": str(sample.sequence)})
            splits.get(sample.split, []).append(id)
    write_json(root / "single-infrastructure-split-data.json", splits)
    with contextlib.suppress(OSError):  # the name that its dataset class expects
        (root / "infrastructure-side").symlink_to(side.name, target_is_directory=True)
    kept, lost = tally.count(_TRAINED_CLASSES, without_height(_TRAINED_RANGE_M))
    commands = ["ln -sfT {out} data/polecast", _COMMAND]
    note = "It trains through MMDetection3D, for which --format kitti gives a wider range."
    return [Consumer("DAIR-V2X's kit", kept, lost, commands, [note], "convert it for training")]


def _calibration(rotation: np.ndarray, translation: np.ndarray) -> dict[str, Any]:
    return {"rotation": rotation.tolist(), "translation": translation[:, None].tolist()}


def _objects(boxes: Boxes, view: camera.Pinhole) -> list[dict[str, Any]]:
    """Numbers are text, as in the originals: the official converter accepts no other rotation."""
    pixels, truncation = view.boxes_px(boxes)
    alpha = wrap_angle(
        -boxes.rpy_rad[:, 2] - np.pi / 2 + np.arctan2(boxes.centre_m[:, 1], boxes.centre_m[:, 0])
    )
    columns = [pixels, boxes.size_m[:, ::-1], boxes.centre_m, alpha, boxes.rpy_rad[:, 2]]
    rows = decimal_rows(np.column_stack(columns), (6,) * 12)
    ids, visibility = boxes.id.tolist(), boxes.visibility.tolist()
    is_truncated, objects = (truncation > 0.01).tolist(), []
    for k, name in enumerate(boxes.class_name.tolist()):
        xmin, ymin, xmax, ymax, height, width, length, x, y, z, angle, yaw = rows[k].split()
        objects.append(
            {
                "type": _NAMES.get(name, name.capitalize()),
                "truncated_state": str(int(is_truncated[k])),
                "occluded_state": str(occlusion_level(visibility[k]) or 0),
                "2d_box": {"xmin": xmin, "ymin": ymin, "xmax": xmax, "ymax": ymax},
                "3d_dimensions": {"h": height, "w": width, "l": length},
                "3d_location": {"x": x, "y": y, "z": z},
                "alpha": angle,
                "rotation": yaw,
                **({"track_id": str(ids[k])} if ids[k] >= 0 else {}),
            }
        )
    return objects
