"""DAIR-V2X: the single sides, and the cooperative set's pole and vehicle."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.classes import track_id
from polecast.core.geometry.boxes import Boxes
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
