"""DAIR-V2X: the single sides, and the pole and vehicle of the cooperative set and of V2X-Seq."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.classes import track_id
from polecast.core.geometry.boxes import Boxes
from polecast.datasets.formats.dair_splits import frame_id, read_splits
from polecast.datasets.importing.source import (
    Details,
    Photo,
    Skipped,
    SourceFrame,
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
    pairs = _pairs(side) if is_pole else {}
    splits = read_splits(side, records, is_pole, skipped)
    several = is_pole and len({record.get("lidar_id") for record in records}) > 1
    for record in records:
        cloud = _path(side, record["pointcloud_path"])
        if not cloud.is_file():
            skipped["frames listed but absent"] += 1
            continue
        label_file = None
        with contextlib.suppress(ValueError, AttributeError):  # `_details` names a bad path
            label_file = _file(side, record, *_LABEL_KEYS)
        yield SourceFrame(
            f"infrastructure-{record.get('lidar_id')}"
            if several
            else "infrastructure"
            if is_pole
            else "vehicle",
            "lidar",
            cloud,
            functools.partial(_details, side, record, pairs.get(cloud.stem, {})),
            _stamp_ns(record.get("pointcloud_timestamp")),
            str(record.get("sequence_id", record.get("batch_id", 0))),
            splits.get(frame_id(record)),
            origin_is_sensor=not is_pole,
            label_file=label_file,
        )


def _path(side: Path, relative: str) -> Path:
    path = Path(relative.replace("\\", "/"))
    if path.is_absolute() or ".." in path.parts:
        raise ValueError(f"the path {relative} leads out of the dataset")
    return side / path


def _file(side: Path, record: dict[str, Any], *keys: str) -> Path | None:
    paths = (_path(side, record[key]) for key in keys if record.get(key))
    return next((path for path in paths if path.is_file()), None)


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
    return np.append(numbers(given, ("delta_x", "delta_y")), 0)


def _cooperative_index(side: Path) -> Path:
    return side.resolve().parent / "cooperative" / "data_info.json"


def _pairs(side: Path) -> dict[str, dict[str, Any]]:
    """The cooperative index's records, by the name of the pole's cloud."""
    path = _cooperative_index(side)
    with reading(path):
        return {
            Path(p.get("infrastructure_frame") or p["infrastructure_pointcloud_path"]).stem: p
            for p in (load_json(path) if path.is_file() else [])
        }


def _pair_offset_m(side: Path, pair: dict[str, Any], skipped: Skipped) -> np.ndarray | None:
    """The (3,) correction of a paired pole frame's position, along the world's axes."""
    with reading(_cooperative_index(side)):
        offset_m = _offset_m(pair.get("system_error_offset"))
        if offset_m is None or not offset_m.any():
            return None
        if "vehicle_frame" not in pair:
            return offset_m
        # V2X-Seq's kit adds it along the axes of the vehicle's LiDAR.
        vehicle = side.resolve().parent / "vehicle-side"
        pose, mount = (
            _path(vehicle, f"calib/{name}/{pair['vehicle_frame']}.json")
            for name in ("novatel_to_world", "lidar_to_novatel")
        )
    if not (pose.is_file() and mount.is_file()):
        skipped["offsets of a pole's pose, which need the vehicle's calibration"] += 1
        return None
    return (_transform(pose) @ _transform(mount))[:3, :3] @ offset_m


def _transform(path: Path) -> np.ndarray:
    with reading(path):
        data = load_json(path)
        data = data.get("transform", data)
        return matrix(data["rotation"], data["translation"])


def _details(side: Path, record: dict[str, Any], pair: dict[str, Any], skipped: Skipped) -> Details:
    file = functools.partial(_file, side, record)
    with reading(side / "data_info.json"):
        pose, photos = None, []
        if path := file("calib_virtuallidar_to_world_path"):
            pose, offset_m = _transform(path), _pair_offset_m(side, pair, skipped)
            if offset_m is None:
                with reading(path):
                    offset_m = _offset_m(load_json(path).get("relative_error"))
            pose[:3, 3] += 0 if offset_m is None else offset_m
        elif (path := file("calib_novatel_to_world_path")) and (
            mount := file("calib_lidar_to_novatel_path")
        ):
            pose = _transform(path) @ _transform(mount)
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
                    _transform(path),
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
