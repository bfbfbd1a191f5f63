"""Writing OPV2V, as OpenCOOD and V2X-Real read it: world-frame boxes, half sizes, degrees."""

from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from polecast.core.geometry.lens import MOUNT_FROM_CAMERA
from polecast.core.geometry.pose import invert, rpy_from_rotation
from polecast.datasets.exporting.consumer import Consumer
from polecast.datasets.exporting.sample import (
    Dropped,
    Instants,
    Sample,
    token,
    write_rows,
    write_text,
    write_xyzi_pcd,
)
from polecast.datasets.exporting.trainers.opencood import InstantTally
from polecast.datasets.formats.opv2v_yaml import yaml_text

# As in OPV2V itself. OpenCOOD's anchors stand on it, and it drops a box that dips below z = -3.
GROUND_Z_M = -1.9
_VEHICLES = ("car", "van", "truck", "trailer", "bus")
_NAMES = {"trailer": "Truck"}  # V2X-Real drops a name that it does not know
_SPLIT_FOLDERS = {"val": "validate"}
_MIRROR = np.diag([1.0, -1.0, 1.0, 1.0])


def _angles(rpy_rad: np.ndarray) -> list[Any]:
    """Convert right-handed roll, pitch and yaw to OPV2V's left-handed roll, yaw and pitch."""
    return (np.degrees(rpy_rad[..., [0, 2, 1]]) * (1, -1, -1) + 0.0).tolist()


def write_clouds(root: Path, number: int, batch: list[Sample]) -> None:
    """Write each of an instant's clouds in V2X-Real's form, and then in OpenCOOD's."""
    for id, sample in _agents(batch).items():
        folder, xyzi = _folder(root, sample, id), sample.xyzi()
        _mirror(xyzi)
        write_rows(folder / f"{number:06d}.bin", xyzi)
        _as_red(sample.frame.points["intensity"], xyzi.view("<u4"))
        write_xyzi_pcd(folder / f"{number:06d}.pcd", xyzi, "rgb")


@njit(cache=True, nogil=True)
def _mirror(xyzi: np.ndarray) -> None:
    for i in range(len(xyzi)):
        xyzi[i, 1] = -xyzi[i, 1] if xyzi[i, 1] == xyzi[i, 1] else xyzi[i, 1]  # NaN keeps its sign


@njit(cache=True, nogil=True)
def _as_red(intensity: np.ndarray, rows: np.ndarray) -> None:
    for i in range(len(rows)):
        rows[i, 3] = np.int64(np.rint(intensity[i] * np.float32(255))) << 16


def _folder(root: Path, sample: Sample, agent: str) -> Path:
    split = _SPLIT_FOLDERS.get(sample.split, sample.split)
    return root / f"{split}/sequence_{sample.sequence:04d}/{agent}"


def write(root: Path, instants: Instants, dropped: Dropped) -> list[Consumer]:
    """Write the labels and pictures into each agent's folder."""
    tally = InstantTally()
    for number, batch in enumerate(instants):
        agents = _agents(batch)
        tally.add(list(agents.values()), _VEHICLES)
        for id, sample in agents.items():
            folder = _folder(root, sample, id)
            for k, view in enumerate(sample.cameras):
                (folder / f"{number:06d}_camera{k}.png").write_bytes(view.picture(".png"))
            write_text(folder / f"{number:06d}.yaml", yaml_text(_notes(sample, dropped)))
    return tally.prepare(root)


def _agents(batch: list[Sample]) -> dict[str, Sample]:
    """An instant's samples by the names of their folders, with the ego first.

    Poles have negative ids. OpenCOOD sorts the names as text, moves the first to the end if it is
    negative, and takes the one that then leads as the ego.
    """
    poles = [sample for sample in batch if not sample.on_vehicle]
    pole_ids = sorted(str(-k - 1) for k in range(len(poles)))
    vehicles = sorted((str(place), one) for place, one in enumerate(batch, 1) if one.on_vehicle)
    if vehicles and len(poles) > 1:
        vehicles[0] = ("-0", vehicles[0][1])  # sorts before every pole, and is not negative
    return dict([*vehicles, *zip(pole_ids[1:] + pole_ids[:1], poles, strict=True)])


def _cords(pose: np.ndarray) -> list[float]:
    return (pose[:3, 3] * (1, -1, 1) + 0.0).tolist() + _angles(rpy_from_rotation(pose[:3, :3]))


def _notes(sample: Sample, dropped: Dropped) -> dict[str, Any]:
    pose = sample.frame.world_from_sensor
    lidar_pose = _cords(pose)
    boxes, vehicles = sample.labels.transformed(pose), {}
    names, ids, half_m = boxes.class_name.tolist(), boxes.id.tolist(), boxes.size_m / 2
    locations_m = (boxes.centre_m * (1, -1, 1) - half_m * (0, 0, 1)).tolist()
    speeds_mps = np.nan_to_num(np.sqrt(np.vecdot(boxes.velocity_mps, boxes.velocity_mps)))
    extents_m, angles_deg = half_m.tolist(), _angles(boxes.rpy_rad)
    for k, key in enumerate(sample.track_keys()):
        if names[k] not in _VEHICLES:  # OpenCOOD would take it for a car
            dropped["boxes of classes that the format lacks"] += 1
            continue
        vehicles[ids[k] if ids[k] >= 0 else int(token(key), 16) % 2**48] = {
            "location": locations_m[k],
            "center": [0.0, 0.0, extents_m[k][2]],
            "extent": extents_m[k],
            "angle": angles_deg[k],
            "speed": float(speeds_mps[k]) * 3.6,
            "obj_type": _NAMES.get(names[k], names[k].capitalize()),
        }
    cameras = {}
    for k, view in enumerate(sample.cameras):
        mount = pose @ invert(view.camera_from_cloud) @ invert(MOUNT_FROM_CAMERA)
        cameras[f"camera{k}"] = {
            "cords": _cords(mount),
            "extrinsic": (_MIRROR @ MOUNT_FROM_CAMERA @ view.camera_from_cloud @ _MIRROR).tolist(),
            "intrinsic": view.lens.K.tolist(),
        }
    return {
        **cameras,
        "lidar_pose": lidar_pose,
        "true_ego_pos": lidar_pose,
        "predicted_ego_pos": lidar_pose,
        "ego_speed": 0.0,
        "vehicles": vehicles,
    }
