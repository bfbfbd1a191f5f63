"""Writing OPV2V, as OpenCOOD and V2X-Real read it: world-frame boxes, half sizes, degrees."""

from pathlib import Path
from typing import Any

import numpy as np
import yaml

from polecast.core.geometry.lens import MOUNT_FROM_CAMERA
from polecast.core.geometry.pose import invert, rpy_from_rotation
from polecast.datasets.exporting.consumer import Consumer
from polecast.datasets.exporting.sample import Dropped, Instants, Sample, made, token, write_text
from polecast.datasets.exporting.trainers.opencood import InstantTally
from polecast.datasets.pcd import write_pcd

# As in OPV2V itself. OpenCOOD's anchors stand on it, and it drops a box that dips below z = -3.
GROUND_Z_M = -1.9
_VEHICLES = ("car", "van", "truck", "trailer", "bus")
_NAMES = {"trailer": "Truck"}  # V2X-Real drops a name that it does not know
_SPLIT_FOLDERS = {"val": "validate"}
_MIRROR = np.diag([1.0, -1.0, 1.0, 1.0])


def _angles(rpy_rad: np.ndarray) -> list[float]:
    """Convert right-handed roll, pitch and yaw to OPV2V's left-handed roll, yaw and pitch."""
    return (np.degrees(rpy_rad[[0, 2, 1]]) * (1, -1, -1) + 0.0).tolist()


def write(root: Path, instants: Instants, dropped: Dropped) -> list[Consumer]:
    """Write a folder for each agent, with each cloud in OpenCOOD's form and in V2X-Real's."""
    tally = InstantTally()
    for number, batch in enumerate(instants):
        agents = _agents(batch)
        tally.add(list(agents.values()), _VEHICLES)
        for id, sample in agents.items():
            folder = (
                root
                / _SPLIT_FOLDERS.get(sample.split, sample.split)
                / f"sequence_{sample.sequence:04d}"
                / id
            )
            points = np.zeros(
                len(sample.frame.points), [(name, "<f4") for name in ("x", "y", "z", "rgb")]
            )
            xyzi = sample.xyzi() * np.array([1, -1, 1, 1], "<f4")
            made(folder / f"{number:06d}.bin").write_bytes(xyzi.tobytes())
            points["x"], points["y"], points["z"] = xyzi[:, :3].T
            points["rgb"] = (
                np.round(sample.frame.points["intensity"] * 255).astype("<u4") << 16
            ).view("<f4")
            with made(folder / f"{number:06d}.pcd").open("wb") as file:
                write_pcd(file, points)
            for k, view in enumerate(sample.cameras):
                (folder / f"{number:06d}_camera{k}.png").write_bytes(view.picture(".png"))
            write_text(
                folder / f"{number:06d}.yaml",
                yaml.safe_dump(_notes(sample, dropped), default_flow_style=None),
            )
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
    for k, key in enumerate(sample.track_keys()):
        if boxes.class_name[k] not in _VEHICLES:  # OpenCOOD would take it for a car
            dropped["boxes of classes that the format lacks"] += 1
            continue
        half_m = boxes.size_m[k] / 2
        vehicles[int(boxes.id[k]) if boxes.id[k] >= 0 else token(key).int % 2**48] = {
            "location": (boxes.centre_m[k] * (1, -1, 1) - half_m * (0, 0, 1)).tolist(),
            "center": [0.0, 0.0, float(half_m[2])],
            "extent": half_m.tolist(),
            "angle": _angles(boxes.rpy_rad[k]),
            "speed": float(np.nan_to_num(np.linalg.norm(boxes.velocity_mps[k])) * 3.6),
            "obj_type": _NAMES.get(boxes.class_name[k], str(boxes.class_name[k]).capitalize()),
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
        "true_ego_pos": lidar_pose.copy(),
        "predicted_ego_pos": lidar_pose.copy(),
        "ego_speed": 0.0,
        "vehicles": vehicles,
    }
