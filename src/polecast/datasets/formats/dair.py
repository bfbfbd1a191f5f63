"""DAIR-V2X: the single sides, and the cooperative set's pole and vehicle."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.classes import track_id
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import wrap_angle
from polecast.datasets.exporting import camera
from polecast.datasets.exporting.sample import (
    BLANK,
    Dropped,
    Instants,
    JsonList,
    made,
    occlusion_level,
    write_json,
    write_xyzi_pcd,
)
from polecast.datasets.importing.source import (
    Details,
    Photo,
    Skipped,
    SourceFrame,
    files,
    folders,
    load_json,
    matrix,
    named_boxes,
    numbers,
    reading,
)

GROUND_Z_M = -1.7
_NAMES = {
    "trailer": "Truck",
    "bicycle": "Cyclist",
    "motorcycle": "Motorcyclist",
    "cone": "TrafficCone",
}
_LABEL_KEYS = ("label_lidar_std_path", "label_virtuallidar_path", "label_lidar_path")


def read(root: Path, skipped: Skipped) -> Iterator[SourceFrame]:
    for side in (folder for folder in folders(root, 2) if (folder / "data_info.json").is_file()):
        with reading(side / "data_info.json"):
            records = [
                record
                for record in load_json(side / "data_info.json")
                if "pointcloud_path" in record
            ]
            if records:
                yield from _source_frames(side, records, skipped)


def _source_frames(
    side: Path, records: list[dict[str, Any]], skipped: Skipped
) -> Iterator[SourceFrame]:
    is_pole = (
        "calib_virtuallidar_to_camera_path" in records[0] or "infrastructure" in side.resolve().name
    )
    offsets, splits = _offsets(side) if is_pole else {}, _splits(side)
    several = is_pole and len({record.get("lidar_id") for record in records}) > 1
    for record in records:
        cloud = _path(side, record["pointcloud_path"])
        if not cloud.is_file():
            skipped["frames listed but absent"] += 1
            continue
        yield SourceFrame(
            f"infrastructure-{record.get('lidar_id')}"
            if several
            else "infrastructure"
            if is_pole
            else "vehicle",
            "lidar",
            cloud,
            functools.partial(_details, side, record, offsets.get(cloud.stem)),
            _stamp_ns(record.get("pointcloud_timestamp")),
            str(record.get("batch_id", 0)),
            splits.get(cloud.stem),
            origin_is_sensor=not is_pole,
        )


def _path(side: Path, relative: str) -> Path:
    path = Path(relative.replace("\\", "/"))
    if path.is_absolute() or ".." in path.parts:
        raise ValueError(f"the path {relative} leads out of the dataset")
    return side / path


def _stamp_ns(microseconds: Any) -> int | None:
    if microseconds in (None, ""):
        return None
    if not 0 <= int(microseconds) < 9e15:
        raise ValueError(f"the timestamp {microseconds} is not in microseconds")
    return int(microseconds) * 1000


def _offset_m(given: Any) -> np.ndarray | None:
    """An offset's values may be empty strings, and so may the whole of it."""
    if not given or given["delta_x"] == "" or given["delta_y"] == "":
        return None
    return numbers(given, ("delta_x", "delta_y"))


def _offsets(side: Path) -> dict[str, np.ndarray | None]:
    """The cooperative index corrects each paired pole frame's position."""
    path = side.resolve().parent / "cooperative" / "data_info.json"
    with reading(path):
        pairs = load_json(path) if path.is_file() else []
        return {
            Path(p["infrastructure_pointcloud_path"]).stem: _offset_m(p.get("system_error_offset"))
            for p in pairs
        }


def _splits(side: Path) -> dict[str, str]:
    for stem, path in files(side.resolve().parent, ".json").items():
        if "split" in stem and isinstance(lists := load_json(path), dict):
            return {
                str(id): split for split in ("train", "val", "test") for id in lists.get(split, ())
            }
    return {}


def _details(
    side: Path, record: dict[str, Any], offset_m: np.ndarray | None, skipped: Skipped
) -> Details:
    def file(*keys: str) -> Path | None:
        paths = (_path(side, record[key]) for key in keys if record.get(key))
        return next((path for path in paths if path.is_file()), None)

    def transform(path: Path) -> np.ndarray:
        with reading(path):
            data = load_json(path)
            data = data.get("transform", data)
            pose = matrix(data["rotation"], data["translation"])
            error_m = _offset_m(data.get("relative_error"))
            if "virtuallidar_to_world" in str(path):
                pose[:2, 3] += next(
                    (m for m in (offset_m, error_m) if m is not None and m.any()), 0
                )
        return pose

    with reading(side / "data_info.json"):
        pose, photos = None, []
        if path := file("calib_virtuallidar_to_world_path"):
            pose = transform(path)
        elif (path := file("calib_novatel_to_world_path")) and (
            mount := file("calib_lidar_to_novatel_path")
        ):
            pose = transform(path) @ transform(mount)
        image, lens = file("image_path"), file("calib_camera_intrinsic_path")
        if (
            image
            and lens
            and (path := file("calib_virtuallidar_to_camera_path", "calib_lidar_to_camera_path"))
        ):
            with reading(lens):
                # Its pictures are undistorted already: with `cam_D`, boxes miss their objects.
                k = numbers(load_json(lens)["cam_k"]).reshape(3, 3)
            photos = [
                Photo(
                    "camera",
                    image,
                    k,
                    transform(path),
                    stamp_ns=_stamp_ns(record.get("image_timestamp")),
                )
            ]
        elif record.get("image_path"):
            skipped["images listed but absent"] += 1
        labels = file(*_LABEL_KEYS)
        skipped["label files listed but absent"] += labels is None and any(
            key in record for key in _LABEL_KEYS
        )
    return Details(_boxes(labels) if labels else None, pose, photos)


def _boxes(path: Path) -> Boxes:
    with reading(path):
        objects = load_json(path)
        return named_boxes(
            [o["type"] for o in objects],
            [numbers(o["3d_location"], "xyz") for o in objects],
            [numbers(o["3d_dimensions"], "lwh") for o in objects],
            [numbers([0, 0, o["rotation"]]) for o in objects],
            id=[track_id(o.get("track_id")) for o in objects],
        )


def write(root: Path, instants: Instants, dropped: Dropped) -> None:
    side = root / "single-infrastructure-side"
    splits: dict[str, list[str]] = {"train": [], "val": [], "test": []}
    with JsonList(side / "data_info.json") as index:
        for sample in (sample for batch in instants for sample in batch):
            id, pose = sample.id, sample.frame.world_from_sensor
            boxes = sample.labels[sample.labels.class_name != "other"]
            dropped["boxes of classes that the format lacks"] += len(sample.labels) - len(boxes)
            view = next(iter(sample.cameras), camera.STAND_IN)
            dropped[BLANK] += not view.source
            dropped["pictures beyond one for each cloud"] += len(sample.cameras[1:])
            lens = {
                "cam_K": view.lens.matrix,
                "cam_D": [0.0] * 5,
                "width": view.lens.width,
                "height": view.lens.height,
            }
            objects = _objects(boxes, view)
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
                write_json(side / record[key], data)
            write_xyzi_pcd(side / record["pointcloud_path"], sample.xyzi(255))
            made(side / record["image_path"]).write_bytes(view.picture(".jpg"))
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


def _calibration(rotation: np.ndarray, translation: np.ndarray) -> dict[str, Any]:
    return {"rotation": rotation.tolist(), "translation": translation[:, None].tolist()}


def _objects(boxes: Boxes, view: camera.Pinhole) -> list[dict[str, Any]]:
    """Numbers are text, as in the originals: the official converter accepts no other rotation."""

    def texts(keys: Any, values: np.ndarray) -> dict[str, str]:
        return {key: f"{value:.6f}" for key, value in zip(keys, values, strict=True)}

    pixels, truncation = view.boxes_px(boxes)
    alpha = wrap_angle(
        -boxes.rpy_rad[:, 2] - np.pi / 2 + np.arctan2(boxes.centre_m[:, 1], boxes.centre_m[:, 0])
    )
    return [
        {
            "type": _NAMES.get(name, name.capitalize()),
            "truncated_state": str(int(truncation[k] > 0.01)),
            "occluded_state": str(occlusion_level(boxes.visibility[k]) or 0),
            "2d_box": texts(("xmin", "ymin", "xmax", "ymax"), pixels[k]),
            "3d_dimensions": texts("hwl", boxes.size_m[k, ::-1]),
            "3d_location": texts("xyz", boxes.centre_m[k]),
            **texts(("alpha", "rotation"), np.array([alpha[k], boxes.rpy_rad[k, 2]])),
            **({"track_id": str(boxes.id[k])} if boxes.id[k] >= 0 else {}),
        }
        for k, name in enumerate(boxes.class_name.tolist())
    ]
