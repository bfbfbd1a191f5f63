"""Writing ASAM OpenLABEL, laid out as TUMTraf has it."""

import functools
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.datasets.exporting.camera import Pinhole
from polecast.datasets.exporting.consumer import OUTSIDE_RANGE, Consumer, LabelTally
from polecast.datasets.exporting.sample import (
    Dropped,
    Instants,
    Sample,
    made,
    occlusion_level,
    token,
    write_json,
    write_xyzi_pcd,
)

# The kit takes every cloud for that of its south LiDAR, which is this far above the road. It scores
# within 64 m of the foot of that LiDAR's gantry.
TUMTRAF_GROUND_Z_M = -7.48
_SCORED_CENTRE_M, _SCORED_RADIUS_M = (1.4, -16.2), 64
_OCCLUSION = ("NOT_OCCLUDED", "PARTIALLY_OCCLUDED", "MOSTLY_OCCLUDED")


def write_clouds(root: Path, number: int, batch: list[Sample]) -> None:
    """Write an instant's clouds."""
    for sample in batch:
        folder = root / sample.split / "point_clouds" / sample.stream
        write_xyzi_pcd(folder / f"{_stem(sample)}.pcd", sample.xyzi(255))


def write(root: Path, instants: Instants, dropped: Dropped) -> None:
    """Write files that follow the schema."""
    for sample in (sample for batch in instants for sample in batch):
        _write_sample(root, sample, as_tumtraf=False)


def write_tumtraf(root: Path, instants: Instants, dropped: Dropped) -> list[Consumer]:
    """Write files for TUMTraf's kit. It wants one cuboid an object, which the schema forbids."""
    tally, scored = LabelTally(), ""
    for sample in (sample for batch in instants for sample in batch):
        _write_sample(root, sample, as_tumtraf=True)
        tally.add(sample, sample.labels.class_name.tolist())
        if not scored or sample.split == "val":
            scored = f"{sample.split}/labels_point_clouds/{sample.stream}"
    is_near = np.hypot(*(tally.centres_m()[:, :2] - _SCORED_CENTRE_M).T) < _SCORED_RADIUS_M
    camera = "s110_camera_basler_south1_8mm"
    command = (
        f"PYTHONPATH=. python src/eval/evaluation.py --camera_id {camera} "
        f"--file_path_calibration_data calib/{camera}.json --prediction_format openlabel "
        f"--prediction_type lidar3d_supervised --folder_path_ground_truth {{out}}/{scored} "
        "--object_min_points 1 --folder_path_predictions PREDICTIONS"
    )
    notes = [
        "This is an estimate, since it first moves each box by the calibration of its own site.",
        "It has no trainer: to train, export with --format openpcdet.",
    ]
    lost = {OUTSIDE_RANGE: int((~is_near).sum())}
    purpose = "score a folder of predictions"
    return [Consumer("TUMTraf's kit", int(is_near.sum()), lost, [command], notes, purpose)]


def _stem(sample: Sample) -> str:
    seconds, nanoseconds = divmod(sample.frame.stamp_ns, 10**9)
    return f"{seconds:010d}_{nanoseconds:09d}_{sample.stream}"


@functools.lru_cache(maxsize=4096)
def _uid(track_key: str) -> str:
    return str(uuid.UUID(token(track_key)))


def _write_sample(root: Path, sample: Sample, *, as_tumtraf: bool) -> None:
    stem, folder = _stem(sample), root / sample.split
    for view in sample.cameras:
        path = folder / "images" / _camera_name(sample, view) / _image_name(sample, view)
        made(path).write_bytes(view.picture(".jpg"))
    write_json(
        folder / "labels_point_clouds" / sample.stream / f"{stem}.json",
        _document(sample, f"{stem}.pcd", as_tumtraf),
    )


def _camera_name(sample: Sample, view: Pinhole) -> str:
    return f"{sample.stream.partition('_')[0]}_{view.name}"


def _image_name(sample: Sample, view: Pinhole) -> str:
    seconds, nanoseconds = divmod(sample.frame.stamp_ns, 10**9)
    return f"{seconds:010d}_{nanoseconds:09d}_{_camera_name(sample, view)}.jpg"


def _document(sample: Sample, cloud_name: str, as_tumtraf: bool) -> dict[str, Any]:
    boxes, stream = sample.labels, sample.stream
    quaternions = Rotation.from_matrix(boxes.rotations()).as_quat()
    declared, objects = {}, {}
    values = np.hstack([boxes.centre_m, quaternions, boxes.size_m]).tolist()
    names, ids, points = boxes.class_name.tolist(), boxes.id.tolist(), boxes.points.tolist()
    visibility, scores = boxes.visibility.tolist(), np.nan_to_num(boxes.score, nan=-1).tolist()
    velocities = boxes.velocity_mps.tolist()
    has_velocity = np.isfinite(boxes.velocity_mps).all(axis=1).tolist()
    for k, key in enumerate(sample.track_keys()):
        uid, kind = _uid(key), "OTHER" if names[k] == "cone" else names[k].upper()
        occlusion = _OCCLUSION[occlusion_level(visibility[k]) or 0]
        attributes = {
            "text": [
                {"name": "occlusion_level", "val": occlusion},
                {"name": "sensor_id", "val": stream},
            ],
            "num": [
                {"name": "num_points", "val": int(points[k])},
                {"name": "score", "val": scores[k]},
                {"name": "track_id", "val": ids[k]},
            ],
            "vec": [{"name": "velocity", "val": velocities[k]}] if has_velocity[k] else [],
        }
        cuboid = {
            "name": "shape3D",
            "val": values[k],
            "coordinate_system": stream,
            "attributes": attributes,
        }
        declared[uid] = {"name": f"{kind}_{uid[:8]}", "type": kind}
        objects[uid] = {
            "object_data": {**declared[uid], "cuboid": cuboid}
            if as_tumtraf
            else {"cuboid": [cuboid]}
        }
    cameras = {_camera_name(sample, view): view for view in sample.cameras}
    mount = {
        "type": "sensor_cs",
        "parent": "world",
        "children": list(cameras),
        "pose_wrt_parent": {"matrix4x4": sample.frame.world_from_sensor.ravel().tolist()},
    }
    properties = {"timestamp": sample.frame.stamp_ns / 1e9, "point_cloud_file_name": cloud_name}
    properties["image_file_names"] = [_image_name(sample, view) for view in sample.cameras]
    systems: dict[str, Any] = {stream: mount}
    streams: dict[str, Any] = {stream: {"type": "lidar"}}
    for name, view in cameras.items():
        # The standard maps a child to its parent. TUMTraf's cameras go the other way.
        pose = view.camera_from_cloud if as_tumtraf else np.linalg.inv(view.camera_from_cloud)
        systems[name] = mount | {
            "parent": stream,
            "children": [],
            "pose_wrt_parent": {"matrix4x4": pose.ravel().tolist()},
        }
        matrix = view.lens.K @ np.eye(3, 4)
        lens = {"width_px": view.lens.width, "height_px": view.lens.height}
        lens_matrix = {"camera_matrix_3x4": (matrix if as_tumtraf else matrix.ravel()).tolist()}
        streams[name] = {
            "type": "camera",
            "stream_properties": {"intrinsics_pinhole": lens | lens_matrix},
        }
    return {
        "openlabel": {
            "metadata": {"schema_version": "1.0.0"},
            "coordinate_systems": {
                "world": {"type": "scene_cs", "parent": "", "children": [stream]},
                **systems,
            },
            "streams": streams,
            "objects": declared,
            "frames": {str(int(sample.id)): {"frame_properties": properties, "objects": objects}},
        }
    }
