"""Writing nuScenes. Each stream is its own scene, since scoring knows only `LIDAR_TOP`."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.core.geometry.pose import make_pose
from polecast.datasets.exporting.sample import (
    Dropped,
    Instants,
    JsonList,
    Sample,
    made,
    token,
    write_json,
)
from polecast.datasets.splits import GAP

GROUND_Z_M = -1.84
VERSION = "v1.0-trainval"
_CATEGORIES = {
    "car": "vehicle.car",
    "van": "vehicle.car",
    "truck": "vehicle.truck",
    "trailer": "vehicle.trailer",
    "bus": "vehicle.bus.rigid",
    "motorcycle": "vehicle.motorcycle",
    "bicycle": "vehicle.bicycle",
    "pedestrian": "human.pedestrian.adult",
    "cone": "movable_object.trafficcone",
    "other": "movable_object.debris",
}
# Standing, and moving.
_ATTRIBUTES = dict.fromkeys(
    ("car", "van", "truck", "trailer", "bus"), ("vehicle.stopped", "vehicle.moving")
)
_ATTRIBUTES |= dict.fromkeys(("motorcycle", "bicycle"), ("cycle.with_rider", "cycle.with_rider"))
_ATTRIBUTES |= {"pedestrian": ("pedestrian.standing", "pedestrian.moving")}
_STREAMED = (
    "scene",
    "sample",
    "sample_data",
    "ego_pose",
    "instance",
    "sample_annotation",
    "calibrated_sensor",
)
_Record = dict[str, Any]


def _token(*parts: object) -> str:
    return token(*parts).hex


class _Chains:
    """Records linked by `prev` and `next`. Each chain's last is held until its next is known."""

    def __init__(self, table: JsonList) -> None:
        self._table = table
        self.open: dict[str, tuple[_Record, _Record, int]] = {}  # first, last, length

    def add(self, chain: str, record: _Record) -> None:
        record |= {"prev": "", "next": ""}
        first, last, length = self.open.get(chain, (record, None, 0))
        if last:
            record["prev"] = last["token"]
            self._table.add(last | {"next": record["token"]})
        self.open[chain] = (first, record, length + 1)

    def close(self, chain: str) -> tuple[_Record, _Record, int]:
        self._table.add(self.open[chain][1])
        return self.open.pop(chain)


class _Writer:
    def __init__(self, root: Path, tables: dict[str, JsonList]) -> None:
        self._root, self._tables = root, tables
        self._samples, self._clouds, self._boxes = (
            _Chains(tables[n]) for n in ("sample", "sample_data", "sample_annotation")
        )
        mount = {"token": _token("mount"), "sensor_token": _token("lidar"), "camera_intrinsic": []}
        tables["calibrated_sensor"].add(mount | _placed(np.array([0, 0, -GROUND_Z_M]), np.eye(3)))
        self._pictures = _Chains(tables["sample_data"])
        self.channels: dict[str, None] = {}
        self._category: dict[str, str] = {}
        self.splits: dict[str, list[str]] = {"train": [], "val": []}

    def add(self, sample: Sample) -> None:
        scene, id = f"{sample.stream}-{sample.sequence}-{sample.split}", _token("sample", sample.id)
        if scene not in self._samples.open and sample.split != GAP:
            self.splits.setdefault(sample.split, []).append(scene)
        timed = {"timestamp": sample.frame.stamp_ns // 1000}
        filename, points = f"samples/LIDAR_TOP/{sample.id}.pcd.bin", sample.frame.points
        ring = points["ring"] if "ring" in (points.dtype.names or ()) else np.zeros(len(points))
        np.column_stack([sample.xyzi(255), ring]).astype("<f4").tofile(made(self._root / filename))
        world_from_ego = sample.frame.world_from_sensor @ make_pose((0, 0, GROUND_Z_M))
        self._tables["ego_pose"].add(
            {
                "token": _token("ego", id),
                **timed,
                **_placed(world_from_ego[:3, 3], world_from_ego[:3, :3]),
            }
        )
        self._samples.add(scene, {"token": id, **timed, "scene_token": _token(scene)})
        links = {
            "sample_token": id,
            "ego_pose_token": _token("ego", id),
            "calibrated_sensor_token": _token("mount"),
        }
        file = {
            "filename": filename,
            "fileformat": "pcd",
            "width": 0,
            "height": 0,
            "is_key_frame": True,
        }
        self._clouds.add(scene, {"token": _token("cloud", id), **timed, **links, **file})
        for view in sample.cameras:
            channel = f"CAM_{view.name.upper()}"
            self.channels[channel], picture_token = None, _token(channel, id)
            filename = f"samples/{channel}/{sample.id}.jpg"
            made(self._root / filename).write_bytes(view.picture(".jpg"))
            pose = make_pose((0, 0, -GROUND_Z_M)) @ np.linalg.inv(view.camera_from_cloud)
            lens = {
                "token": picture_token,
                "sensor_token": _token(channel),
                "camera_intrinsic": view.lens.K.tolist(),
            }
            self._tables["calibrated_sensor"].add(lens | _placed(pose[:3, 3], pose[:3, :3]))
            picture = {
                "filename": filename,
                "fileformat": "jpg",
                "width": view.lens.width,
                "height": view.lens.height,
            }
            record = {
                "token": picture_token,
                **timed,
                **links,
                "calibrated_sensor_token": picture_token,
                **file,
                **picture,
            }
            self._pictures.add(f"{scene}/{channel}", record)

        boxes = sample.labels.transformed(sample.frame.world_from_sensor)
        for k, (key, rotation) in enumerate(
            zip(sample.track_keys(), boxes.rotations(), strict=True)
        ):
            instance, name = _token(scene, key), str(boxes.class_name[k])
            speed_mps = np.linalg.norm(boxes.velocity_mps[k])
            states = _ATTRIBUTES.get(name) if np.isfinite(speed_mps) else None
            self._category[instance] = _token(_CATEGORIES[name])
            record = {
                "token": _token(instance, id, k),
                "sample_token": id,
                "instance_token": instance,
                "attribute_tokens": [_token(states[int(speed_mps > 0.2)])] if states else [],
                "visibility_token": str(1 + np.searchsorted([0.4, 0.6, 0.8], boxes.visibility[k])),
                "size": boxes.size_m[k, [1, 0, 2]].tolist(),
                "num_lidar_pts": int(boxes.points[k]),
                "num_radar_pts": 0,
            }
            self._boxes.add(instance, record | _placed(boxes.centre_m[k], rotation))
            if boxes.id[k] < 0:
                self._end_instance(instance)

    def end_scenes(self) -> None:
        for scene in list(self._samples.open):
            first, last, length = self._samples.close(scene)
            self._clouds.close(scene)
            ends = {
                "nbr_samples": length,
                "first_sample_token": first["token"],
                "last_sample_token": last["token"],
            }
            self._tables["scene"].add(
                {
                    "token": _token(scene),
                    "name": scene,
                    "description": "",
                    "log_token": _token("log"),
                    **ends,
                }
            )
        for chain in list(self._pictures.open):
            self._pictures.close(chain)
        for instance in list(self._boxes.open):
            self._end_instance(instance)

    def _end_instance(self, instance: str) -> None:
        first, last, length = self._boxes.close(instance)
        ends = {
            "nbr_annotations": length,
            "first_annotation_token": first["token"],
            "last_annotation_token": last["token"],
        }
        self._tables["instance"].add(
            {"token": instance, "category_token": self._category.pop(instance), **ends}
        )


def _placed(position_m: np.ndarray, rotation: np.ndarray) -> _Record:
    return {
        "translation": position_m.tolist(),
        "rotation": Rotation.from_matrix(rotation).as_quat(scalar_first=True).tolist(),
    }


def write(root: Path, instants: Instants, dropped: Dropped) -> None:
    from PIL import Image

    folder = root / VERSION
    with contextlib.ExitStack() as stack:
        writer = _Writer(
            root,
            {name: stack.enter_context(JsonList(folder / f"{name}.json")) for name in _STREAMED},
        )
        sequence = None
        for sample in (sample for batch in instants for sample in batch):
            if sequence not in (None, sample.sequence):
                writer.end_scenes()
            sequence = sample.sequence
            writer.add(sample)
        writer.end_scenes()

    def named(names: Any) -> list[_Record]:
        return [
            {"token": _token(name), "name": name, "description": ""}
            for name in dict.fromkeys(names)
        ]

    Image.new("L", (16, 16)).save(made(root / "maps" / "blank.png"))  # its reader insists on a map
    tables = {
        "category": named(_CATEGORIES.values()),
        "attribute": named(name for pair in _ATTRIBUTES.values() for name in pair),
        "visibility": [
            {"token": str(k), "level": f"v{span}", "description": ""}
            for k, span in enumerate(("0-40", "40-60", "60-80", "80-100"), 1)
        ],
        "sensor": [
            {"token": _token("lidar"), "channel": "LIDAR_TOP", "modality": "lidar"},
            *({"token": _token(c), "channel": c, "modality": "camera"} for c in writer.channels),
        ],
        "log": [
            {
                "token": _token("log"),
                "logfile": "",
                "vehicle": "",
                "date_captured": "",
                "location": "polecast",
            }
        ],
        "map": [
            {
                "token": _token("map"),
                "log_tokens": [_token("log")],
                "category": "semantic_prior",
                "filename": "maps/blank.png",
            }
        ],
        # The devkit takes "train" and "val" for its own lists of scenes.
        "splits": {f"polecast_{split}": scenes for split, scenes in writer.splits.items()},
    }
    for name, rows in tables.items():
        write_json(folder / f"{name}.json", rows)
