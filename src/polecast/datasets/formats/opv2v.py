"""OPV2V and V2X-Real, as OpenCOOD reads them: world-frame boxes, half sizes, degrees."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from polecast.core.classes import track_id
from polecast.core.files.text import lower_keys, read_numpy_yaml
from polecast.core.geometry.lens import MOUNT_FROM_CAMERA
from polecast.core.geometry.pose import invert, make_pose, rpy_from_rotation
from polecast.datasets.exporting.sample import Dropped, Instants, Sample, made, token, write_text
from polecast.datasets.importing.source import (
    NO_CLOUD,
    Details,
    Photo,
    Skipped,
    SourceFrame,
    files,
    folders,
    named_boxes,
    numbers,
    reading,
    split_in,
)
from polecast.datasets.pcd import write_pcd

# OpenCOOD drops a box with any corner outside z -3 to 1, so this leaves room for 3.9 m.
GROUND_Z_M = -2.9
_VEHICLES = ("car", "van", "truck", "trailer", "bus")
_SPLIT_FOLDERS = {"val": "validate"}
_MIRROR = np.diag([1.0, -1.0, 1.0, 1.0])
_CAMERA_FROM_CARLA = np.array([[0.0, 1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])


def _pose(position: Any, roll_yaw_pitch_deg: Any) -> np.ndarray:
    """In the files' own axes."""
    roll, yaw, pitch = np.radians(numbers(roll_yaw_pitch_deg))
    return make_pose(numbers(position), (-roll, -pitch, yaw))


def _angles(rpy_rad: np.ndarray) -> list[float]:
    """Convert right-handed roll, pitch and yaw to OPV2V's left-handed roll, yaw and pitch."""
    return (np.degrees(rpy_rad[[0, 2, 1]]) * (1, -1, -1) + 0.0).tolist()


def read(root: Path, skipped: Skipped) -> Iterator[SourceFrame]:
    scenarios: dict[Path, list[tuple[Path, dict[str, Path], dict[str, Path]]]] = defaultdict(list)
    for agent in folders(root, 4):
        if agent.resolve().name.lstrip("-").isdecimal() and (notes := files(agent, ".yaml")):
            notes = {stem: path for stem, path in notes.items() if stem.isdecimal()}
            scenarios[agent.resolve().parent].append((agent, notes, files(agent, ".pcd", ".bin")))
    for scenario, agents in scenarios.items():
        ranks = {
            stem: k
            for k, stem in enumerate(sorted({s for _, notes, _ in agents for s in notes}, key=int))
        }
        for agent, notes, clouds in agents:
            id, split = agent.resolve().name, split_in(agent, root)
            skipped.name(NO_CLOUD, [path for stem, path in notes.items() if stem not in clouds])
            for stem in (stem for stem in notes if stem in clouds):
                # OPV2V comes from a left-handed simulator, and V2X-Real's .bin from real sensors.
                is_mirrored = clouds[stem].suffix.lower() == ".pcd"
                yield SourceFrame(
                    f"roadside{id}" if id[0] == "-" else f"vehicle-{id}",
                    "lidar",
                    clouds[stem],
                    functools.partial(_details, notes[stem], is_mirrored),
                    sequence=f"{scenario.parent.name}-{scenario.name}" if split else scenario.name,
                    split=split,
                    number=ranks[stem],
                    is_left_handed=is_mirrored,
                    labelled_all_round=True,
                )


def _details(path: Path, is_mirrored: bool, skipped: Skipped) -> Details:
    flip = _MIRROR if is_mirrored else np.eye(4)
    with reading(path):
        data = lower_keys(read_numpy_yaml(path))
        given = np.array(data["lidar_pose"], dtype=object)
        source_pose = numbers(given) if given.shape == (4, 4) else _pose(given[:3], given[3:])
        vehicles = data.get("vehicles") or {}
        objects = list(vehicles.values())
        # `center` is added without rotation.
        poses = np.reshape(
            [
                flip @ _pose(numbers(o["location"]) + numbers(o["center"]), o["angle"]) @ flip
                for o in objects
            ],
            (-1, 4, 4),
        )
        boxes = named_boxes(
            [o.get("obj_type", "vehicle") for o in objects],
            poses[:, :3, 3],
            [2 * numbers(o["extent"]) for o in objects],
            rpy_from_rotation(poses[:, :3, :3]),
            id=[track_id(id) for id in vehicles],
            velocity_mps=poses[:, :3, 0]
            * numbers([o.get("speed", "nan") for o in objects])[:, None]
            / 3.6,
        )
        photos = []
        for name, lens in data.items():
            if isinstance(lens, dict) and {"intrinsic", "extrinsic"} <= set(lens):
                images = [
                    path.with_name(f"{path.stem}_{name}{suffix}")
                    for suffix in (".png", ".jpeg", ".jpg")
                ]
                image = next((image for image in images if image.exists()), None)
                skipped["images listed but absent"] += image is None
                if image and is_mirrored:
                    from_lidar = _CAMERA_FROM_CARLA @ numbers(lens["extrinsic"]) @ flip
                    photos.append(Photo(name, image, numbers(lens["intrinsic"]), from_lidar))
                elif image:
                    skipped["images whose calibration's convention is not known"] += 1
    world_from_sensor = flip @ source_pose @ flip
    return Details(boxes.transformed(invert(world_from_sensor)), world_from_sensor, photos)


def write(root: Path, instants: Instants, dropped: Dropped) -> None:
    for number, batch in enumerate(instants):
        # OpenCOOD moves one negative id to the end and takes the next as ego: the first pole.
        ids = sorted(str(-k - 1) for k in range(sum(not one.on_vehicle for one in batch)))
        roadside = iter(ids[1:] + ids[:1])
        for place, sample in enumerate(batch, 1):
            id = str(place) if sample.on_vehicle else next(roadside)
            folder = (
                root
                / _SPLIT_FOLDERS.get(sample.split, sample.split)
                / f"sequence_{sample.sequence:04d}"
                / id
            )
            points = np.zeros(
                len(sample.frame.points), [(name, "<f4") for name in ("x", "y", "z", "rgb")]
            )
            points["x"], points["y"], points["z"] = (sample.frame.xyz_m * (1, -1, 1)).T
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
            "obj_type": str(boxes.class_name[k]).capitalize(),
        }
    cameras = {}
    for k, view in enumerate(sample.cameras):
        mount = pose @ invert(view.camera_from_cloud) @ invert(MOUNT_FROM_CAMERA)
        cameras[f"camera{k}"] = {
            "cords": _cords(mount),
            "extrinsic": (_CAMERA_FROM_CARLA.T @ view.camera_from_cloud @ _MIRROR).tolist(),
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
