"""OPV2V, V2X-Real and V2V4Real, as OpenCOOD reads them: half sizes, and angles in degrees.

Boxes are in the world's frame, but V2V4Real's are in the LiDAR's.
"""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from polecast.core.classes import track_id
from polecast.core.errors import PolecastError
from polecast.core.files.text import lower_keys, read_numpy_yaml
from polecast.core.geometry.pose import invert, make_pose, rpy_from_rotation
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

_MIRROR = np.diag([1.0, -1.0, 1.0, 1.0])
_CAMERA_FROM_CARLA = np.array([[0.0, 1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])


def _pose(position: Any, roll_yaw_pitch_deg: Any) -> np.ndarray:
    """In the files' own axes."""
    roll, yaw, pitch = np.radians(numbers(roll_yaw_pitch_deg))
    return make_pose(numbers(position), (-roll, -pitch, yaw))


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
            is_v2v4real = _is_v2v4real(notes.values())
            for stem in (stem for stem in notes if stem in clouds):
                # OPV2V comes from a left-handed simulator, and the others from real sensors.
                is_mirrored = clouds[stem].suffix.lower() == ".pcd" and not is_v2v4real
                yield SourceFrame(
                    f"roadside{id}" if id[0] == "-" and id != "-0" else f"vehicle-{id}",
                    "lidar",
                    clouds[stem],
                    functools.partial(_details, notes[stem], int(id), is_mirrored),
                    sequence=f"{scenario.parent.name}-{scenario.name}" if split else scenario.name,
                    split=split,
                    number=ranks[stem],
                    is_left_handed=is_mirrored,
                    labelled_all_round=True,
                    label_file=notes[stem],
                )


def _is_v2v4real(notes: Iterable[Path]) -> bool:
    """V2V4Real is known by a matrix for its pose, in the first file that can be read."""
    for path in notes:
        with contextlib.suppress(PolecastError), reading(path):
            return np.shape(lower_keys(read_numpy_yaml(path))["lidar_pose"]) == (4, 4)
    return False


def _object_id(key: str, entry: dict[str, Any], agent: int) -> int:
    """Each V2V4Real vehicle numbers its objects by itself. These are its kit's shared ids."""
    if "ass_id" not in entry:
        return track_id(key)
    shared = track_id(entry["ass_id"])
    return shared if shared >= 0 else track_id(key) + 100 * agent


def _holds_objects(node: Any) -> bool:
    entries = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return any(isinstance(entry, dict) and "extent" in entry for entry in entries)


def _details(path: Path, agent: int, is_mirrored: bool, skipped: Skipped) -> Details:
    flip = _MIRROR if is_mirrored else np.eye(4)
    with reading(path):
        data = lower_keys(read_numpy_yaml(path))
        given = np.array(data["lidar_pose"], dtype=object)
        is_v2v4real = given.shape == (4, 4)
        source_pose = numbers(given) if is_v2v4real else _pose(given[:3], given[3:])
        vehicles = data.get("vehicles") or {}
        if "vehicles" not in data or any(_holds_objects(data[k]) for k in {*data} - {"vehicles"}):
            skipped.name("label files whose objects are not all under `vehicles`", [path])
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
            id=[_object_id(key, entry, agent) for key, entry in vehicles.items()],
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
    if not is_v2v4real:
        boxes = boxes.transformed(invert(world_from_sensor))
    return Details(boxes if "vehicles" in data else None, world_from_sensor, photos)
