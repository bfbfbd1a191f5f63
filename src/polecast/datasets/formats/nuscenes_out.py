"""Writing nuScenes. Each stream is its own scene, since scoring knows only `LIDAR_TOP`.

The trainers put every sample of `v1.0-trainval` that is not in train into val. So the test frames,
and those in the gaps between splits, are listed in `v1.0-test`.
"""

import contextlib
import functools
import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.core.geometry.lens import MOUNT_FROM_CAMERA, Lens
from polecast.core.geometry.pose import make_pose
from polecast.datasets.exporting.consumer import TRAINED_SPLITS, Consumer, LabelTally
from polecast.datasets.exporting.sample import (
    Dropped,
    Instants,
    JsonList,
    Sample,
    made,
    token,
    write_json,
    write_rows,
)
from polecast.datasets.exporting.trainers import mmdet3d, openpcdet
from polecast.datasets.formats.nuscenes_scenes import scene_names
from polecast.datasets.records import packed_xyzi
from polecast.datasets.splits import GAP, NAMES

GROUND_Z_M = -1.84
BLANK_PICTURE, _BLANK_CLOUD = "samples/blank.jpg", "samples/blank.pcd.bin"
_BLANK_LENS = Lens.create(1600, 900, [[1260, 0, 800], [0, 1260, 450], [0, 0, 1]])
# The trainers look all six up in every sample, even for a model that reads no picture.
_CAMERA_YAWS_DEG = {
    "CAM_FRONT": 0,
    "CAM_FRONT_LEFT": 60,
    "CAM_BACK_LEFT": 120,
    "CAM_BACK": 180,
    "CAM_BACK_RIGHT": -120,
    "CAM_FRONT_RIGHT": -60,
}
_DETECTION_NAMES = {"van": "car", "cone": "traffic_cone"}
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


class _File(NamedTuple):
    name: str
    mount: str  # the key of its calibration
    size_px: tuple[int, int] = (0, 0)


# Most tokens name something that lasts, such as a category or an instance.
_token = functools.lru_cache(maxsize=4096)(token)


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
    """One version's tables."""

    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        self._root, self._folder = folder.parent, folder
        self._tables = tables = {
            name: stack.enter_context(JsonList(folder / f"{name}.json")) for name in _STREAMED
        }
        self._samples, self._files, self._boxes = (
            _Chains(tables[n]) for n in ("sample", "sample_data", "sample_annotation")
        )
        self._modalities: dict[str, str] = {}  # by channel
        self._add_mount("LIDAR_TOP", "lidar", "LIDAR_TOP", np.eye(4))
        for channel, yaw_deg in _CAMERA_YAWS_DEG.items():
            pose = make_pose((0, 0, 0), (0, 0, np.radians(yaw_deg))) @ MOUNT_FROM_CAMERA
            self._add_mount(channel, "camera", channel, pose, _BLANK_LENS)
        self._category: dict[str, str] = {}
        # Past the last official name they start again, and a scene then holds several runs.
        self._unused = {split: itertools.cycle(scene_names(split)) for split in NAMES}
        self._scenes: dict[str, str] = {}  # by run: one stream in one sequence and split
        self._runs: dict[str, list[str]] = {}  # by scene
        self.splits: dict[str, list[str]] = {}

    def _add_mount(
        self, channel: str, modality: str, key: str, pose: np.ndarray, lens: Lens | None = None
    ) -> None:
        """`pose` is the sensor's, in the cloud's frame."""
        self._modalities[channel] = modality
        self._tables["calibrated_sensor"].add(
            {
                "token": _token("mount", key),
                "sensor_token": _token(channel),
                "camera_intrinsic": lens.K.tolist() if lens else [],
                **_placed(pose[:3, 3] - (0, 0, GROUND_Z_M), pose[:3, :3]),
            }
        )

    def _add_sample(
        self, run: str, split: str, id: str, stamp_ns: int, pose: np.ndarray
    ) -> _Record:
        """Returns the fields that all its files share. `pose` is the cloud's, in the world."""
        if run not in self._scenes:
            self._scenes[run] = scene = run if split == GAP else next(self._unused[split])
            if scene not in self._runs and split != GAP:
                self.splits.setdefault(split, []).append(scene)
            self._runs.setdefault(scene, []).append(run)
        scene, timed = self._scenes[run], {"timestamp": stamp_ns // 1000}
        world_from_ego = pose @ make_pose((0, 0, GROUND_Z_M))
        placed = _placed(world_from_ego[:3, 3], world_from_ego[:3, :3])
        self._tables["ego_pose"].add({"token": _token("ego", id), **timed, **placed})
        self._samples.add(scene, {"token": id, **timed, "scene_token": _token(scene)})
        return {"sample_token": id, "ego_pose_token": _token("ego", id), **timed}

    def _add_files(self, run: str, shared: _Record, files: dict[str, _File]) -> None:
        """Each of the six cameras that is not among `files` gets the blank picture."""
        blanks = {name: _File(BLANK_PICTURE, name, _BLANK_LENS.size) for name in _CAMERA_YAWS_DEG}
        for channel, file in (blanks | files).items():
            record = {
                "token": _token(channel, shared["sample_token"]),
                "calibrated_sensor_token": _token("mount", file.mount),
                "filename": file.name,
                "fileformat": "jpg" if file.name.endswith(".jpg") else "pcd",
                "width": file.size_px[0],
                "height": file.size_px[1],
                "is_key_frame": True,
            }
            self._files.add(f"{run}/{channel}", record | shared)

    def add_placeholder(self) -> None:
        """MMDetection3D cannot prepare a dataset with no test sample. This one has no points."""
        made(self._root / _BLANK_CLOUD).touch()
        self._add_mount("LIDAR_TOP/none", "none", "none", np.eye(4))
        shared = self._add_sample("placeholder", "test", _token("placeholder"), 0, np.eye(4))
        self._add_files("placeholder", shared, {"LIDAR_TOP": _File(_BLANK_CLOUD, "none")})

    def add(self, sample: Sample) -> None:
        run, id = f"{sample.stream}-{sample.sequence}-{sample.split}", _token("sample", sample.id)
        frame = sample.frame
        shared = self._add_sample(run, sample.split, id, frame.stamp_ns, frame.world_from_sensor)
        files = {"LIDAR_TOP": _File(_cloud_name(sample), "LIDAR_TOP")}
        for view in sample.cameras:
            channel = f"CAM_{view.name.upper().removeprefix('CAM_')}"
            file = _File(f"samples/{channel}/{sample.id}.jpg", f"{channel}/{id}", view.lens.size)
            made(self._root / file.name).write_bytes(view.picture(".jpg"))
            pose = np.linalg.inv(view.camera_from_cloud)
            self._add_mount(channel, "camera", file.mount, pose, view.lens)
            files[channel] = file
        self._add_files(run, shared, files)
        self._add_boxes(run, id, sample)

    def _add_boxes(self, run: str, id: str, sample: Sample) -> None:
        boxes = sample.labels.transformed(sample.frame.world_from_sensor)
        names, ids, points = boxes.class_name.tolist(), boxes.id.tolist(), boxes.points.tolist()
        speeds_mps = np.sqrt(np.vecdot(boxes.velocity_mps, boxes.velocity_mps)).tolist()
        levels = (1 + np.searchsorted([0.4, 0.6, 0.8], boxes.visibility)).tolist()
        sizes_m = boxes.size_m[:, [1, 0, 2]].tolist()
        placed = _placed(boxes.centre_m, boxes.rotations())
        for k, key in enumerate(sample.track_keys()):
            instance = _token(run, key)
            states = _ATTRIBUTES.get(names[k]) if math.isfinite(speeds_mps[k]) else None
            self._category[instance] = _token(_CATEGORIES[names[k]])
            record = {
                "token": token(instance, id, k),
                "sample_token": id,
                "instance_token": instance,
                "attribute_tokens": [_token(states[speeds_mps[k] > 0.2])] if states else [],
                "visibility_token": str(levels[k]),
                "size": sizes_m[k],
                "num_lidar_pts": int(points[k]),
                "num_radar_pts": 0,
                "translation": placed["translation"][k],
                "rotation": placed["rotation"][k],
            }
            self._boxes.add(instance, record)
            if ids[k] < 0:
                self._end_instance(instance)

    def end_sequence(self) -> None:
        for chain in list(self._files.open):
            self._files.close(chain)
        for instance in list(self._boxes.open):
            self._end_instance(instance)

    def finish(self) -> None:
        self.end_sequence()
        for scene, runs in self._runs.items():
            first, last, length = self._samples.close(scene)
            self._tables["scene"].add(
                {
                    "token": _token(scene),
                    "name": scene,
                    "description": ", ".join(runs),
                    "log_token": _token("log"),
                    "nbr_samples": length,
                    "first_sample_token": first["token"],
                    "last_sample_token": last["token"],
                }
            )
        for name, rows in _small_tables(self._modalities, self.splits).items():
            write_json(self._folder / f"{name}.json", rows)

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


def _cloud_name(sample: Sample) -> str:
    return f"samples/LIDAR_TOP/{sample.id}.pcd.bin"


def write_clouds(root: Path, number: int, batch: list[Sample]) -> None:
    """Write an instant's clouds, as x, y, z, intensity and ring."""
    for sample in batch:
        points = sample.frame.points
        cloud = packed_xyzi(points, 255, columns=5)
        cloud[:, 4] = points["ring"] if "ring" in (points.dtype.names or ()) else 0
        write_rows(root / _cloud_name(sample), cloud)


def write(root: Path, instants: Instants, dropped: Dropped) -> list[Consumer]:
    """Write the tables and the files, and what OpenPCDet needs to train."""
    from PIL import Image

    tally, sequence, ground_z_m = LabelTally(), None, GROUND_Z_M
    with contextlib.ExitStack() as stack:
        trainval, test = (_Writer(root / f"v1.0-{name}", stack) for name in ("trainval", "test"))
        trainval.splits = {split: [] for split in TRAINED_SPLITS}
        for sample in (sample for batch in instants for sample in batch):
            if sequence not in (None, sample.sequence):
                trainval.end_sequence()
                test.end_sequence()
            assert sample.ground_z_m is not None
            sequence, ground_z_m = sample.sequence, sample.ground_z_m
            (trainval if sample.split in TRAINED_SPLITS else test).add(sample)
            tally.add(
                sample, (_DETECTION_NAMES.get(n, n) for n in sample.labels.class_name.tolist())
            )
        if "test" not in test.splits:
            test.add_placeholder()
        trainval.finish()
        test.finish()
    Image.new("L", (16, 16)).save(made(root / "maps" / "blank.png"))  # its reader insists on a map
    Image.new("RGB", _BLANK_LENS.size).save(made(root / BLANK_PICTURE), optimize=True)
    consumers = [
        openpcdet.prepare_nuscenes(root, tally),
        mmdet3d.prepare_nuscenes(root, tally, ground_z_m),
    ]
    note = "nuScenes' metric scores only those within 30 to 50 m, by class."
    return [replace(consumer, notes=[*consumer.notes, note]) for consumer in consumers]


def _small_tables(modalities: dict[str, str], splits: dict[str, list[str]]) -> dict[str, Any]:
    def named(names: Any) -> list[_Record]:
        return [
            {"token": _token(name), "name": name, "description": ""}
            for name in dict.fromkeys(names)
        ]

    return {
        "category": named(_CATEGORIES.values()),
        "attribute": named(name for pair in _ATTRIBUTES.values() for name in pair),
        "visibility": [
            {"token": str(k), "level": f"v{span}", "description": ""}
            for k, span in enumerate(("0-40", "40-60", "60-80", "80-100"), 1)
        ],
        "sensor": [
            {"token": _token(key), "channel": key.removesuffix("/none"), "modality": modality}
            for key, modality in modalities.items()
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
        "splits": {f"polecast_{split}": scenes for split, scenes in splits.items()},
    }
