"""ASAM OpenLABEL, laid out as TUMTraf has it."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.core.classes import track_id
from polecast.core.files.text import read_text
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import rpy_from_rotation
from polecast.datasets.importing.source import (
    IMAGE_SUFFIXES,
    NO_CLOUD,
    Details,
    Photo,
    Skipped,
    SourceFrame,
    files,
    folders,
    load_json,
    named_boxes,
    numbers,
    reading,
    split_in,
    stamp_in,
)

_NEW_SEQUENCE_AFTER_NS = 60 * 10**9


def read(root: Path, skipped: Skipped) -> Iterator[SourceFrame]:
    """Clouds, labels and images are matched by name, wherever they lie under the root."""
    places = list(folders(root, 4))
    clouds = [
        (folder, stem, path) for folder in places for stem, path in files(folder, ".pcd").items()
    ]
    named = [
        (split_in(f, root), stem, path) for f in places for stem, path in files(f, ".json").items()
    ]
    stems = {stem for _, stem, _ in clouds}
    labels = {(split, stem): path for split, stem, path in named if stem in stems or stamp_in(stem)}
    if not any("openlabel" in read_text(path)[:2000].lower() for path in list(labels.values())[:5]):
        return
    skipped.name(
        NO_CLOUD, [p for (_, s), p in labels.items() if s not in stems and "camera" not in s]
    )
    images = {
        path.name: path for folder in places for path in files(folder, *IMAGE_SUFFIXES).values()
    }
    sequence, last_ns = 0, None
    for folder, stem, cloud in sorted(clouds, key=lambda cloud: stamp_in(cloud[1]) or 0):
        stamp_ns, split = stamp_in(stem), split_in(folder, root)
        sequence += bool(
            stamp_ns and last_ns is not None and stamp_ns - last_ns > _NEW_SEQUENCE_AFTER_NS
        )
        last_ns = stamp_ns
        name = re.sub(r"^[\d._-]+", "", stem) if stamp_ns is not None else ""
        unit, _, sensor = name.partition("_")
        details = functools.partial(_details, labels.get((split, stem)), name.lower(), images)
        yield SourceFrame(
            unit, sensor, cloud, details, stamp_ns, str(sequence), split, origin_is_sensor=False
        )


def _details(path: Path | None, sensor: str, images: dict[str, Path], skipped: Skipped) -> Details:
    if path is None:
        return Details()
    with reading(path):
        data = load_json(path)["openlabel"]
        if len(data["frames"]) != 1:
            raise ValueError(
                f"it has {len(data['frames'])} frames, where each cloud needs a file of its own"
            )
        (frame,) = data["frames"].values()
        systems, properties = data.get("coordinate_systems", {}), frame.get("frame_properties", {})
        pose = _lidar_link(systems, sensor)
        photos = []
        for name in properties.get("image_file_names", ()):
            camera = re.sub(r"^[\d._-]+", "", Path(name).stem).lower()
            lens = (
                data.get("streams", {})
                .get(camera, {})
                .get("stream_properties", {})
                .get("intrinsics_pinhole")
            )
            camera_from_lidar = _link(systems, camera)
            # TUMTraf maps the parent to a camera, and is known by its matrix in rows.
            if camera_from_lidar is not None and lens and np.ndim(lens["camera_matrix_3x4"]) == 1:
                camera_from_lidar = np.linalg.inv(camera_from_lidar)
            if name not in images:
                skipped["images listed but absent"] += 1
            elif (
                lens
                and camera_from_lidar is not None
                and systems[camera]["parent"].lower() == sensor
            ):
                k = numbers(lens["camera_matrix_3x4"]).reshape(3, 4)[:, :3]
                photos.append(
                    Photo(
                        camera.partition("_")[2] or camera,
                        images[name],
                        k,
                        camera_from_lidar,
                        stamp_ns=stamp_in(name),
                    )
                )
            else:
                skipped["images without a calibration to this LiDAR"] += 1
        boxes, given_in = _boxes(frame.get("objects") or {}, data.get("objects") or {}, skipped)
        lidars = [n for n, s in data.get("streams", {}).items() if s.get("type") == "lidar"]
        lidar_system = lidars[0] if sensor not in systems and len(lidars) == 1 else sensor
        if lidar_system in systems and not set(given_in) <= {"", lidar_system}:
            poses = {
                name: _between(systems, lidar_system, name or lidar_system)
                for name in dict.fromkeys(given_in)
            }
            moved = [boxes[k : k + 1].transformed(poses[name]) for k, name in enumerate(given_in)]
            boxes = Boxes.concatenate(moved)
        return Details(boxes, pose, photos)


def _link(systems: dict[str, Any], name: str) -> np.ndarray | None:
    given = systems.get(name, {}).get("pose_wrt_parent", {}).get("matrix4x4")
    return None if given is None else numbers(given).reshape(4, 4)


def _lidar_link(systems: dict[str, Any], name: str) -> np.ndarray | None:
    """TUMTraf's files and its kit disagree on which way this maps. A LiDAR is above its base."""
    pose = _link(systems, name)
    is_reversed = pose is not None and pose[2, 3] < 0 < np.linalg.inv(pose)[2, 3]
    return np.linalg.inv(pose) if pose is not None and is_reversed else pose


def _between(systems: dict[str, Any], lidar: str, other: str) -> np.ndarray:
    """`lidar_from_other`, through a system that both hang from."""

    def ancestors(name: str) -> dict[str, np.ndarray]:
        found = {name: np.eye(4)}
        while (link := (_lidar_link if name == lidar else _link)(systems, name)) is not None:
            if (parent := systems[name].get("parent", "").lower()) in found:
                break
            found[parent], name = link @ found[name], parent
        return found

    from_lidar, from_other = ancestors(lidar), ancestors(other)
    if (shared := next((name for name in from_lidar if name in from_other), None)) is None:
        raise ValueError(f"no matrix4x4 leads from the coordinate_system '{other}' to '{lidar}'")
    return np.linalg.inv(from_lidar[shared]) @ from_other[shared]


def _boxes(
    objects: dict[str, Any], declared: dict[str, Any], skipped: Skipped
) -> tuple[Boxes, list[str]]:
    """With the coordinate system that each names, if any."""
    names, ids, rows, velocities, given_in = [], [], [], [], []
    for key, entry in objects.items():
        cuboid = entry["object_data"].get("cuboid") or [{"val": [0] * 10}]
        cuboid = cuboid[0] if isinstance(cuboid, list) else cuboid
        values = numbers(cuboid["val"])
        if len(values) == 9:  # with Euler angles
            values = np.concatenate(
                [values[:3], Rotation.from_euler("xyz", values[3:6]).as_quat(), values[6:]]
            )
        if not (np.isfinite(values[3:7]).all() and values[3:7].any()):
            skipped["objects with no cuboid or no rotation"] += 1
            continue
        extras = {
            a["name"]: a["val"]
            for kind in ("num", "vec")
            for a in cuboid.get("attributes", {}).get(kind, ())
        }
        names.append(entry["object_data"].get("type") or declared[key]["type"])
        ids.append(track_id(extras.get("track_id", key)))
        rows.append(np.append(values.reshape(10), numbers(extras.get("score", -1))))
        given_in.append((cuboid.get("coordinate_system") or "").lower())
        velocity = extras.get("velocity") or ()
        velocities.append(numbers(velocity) if len(velocity) == 3 else np.full(3, np.nan))
    centre_m, quaternion, size_m, score = np.split(np.reshape(rows, (-1, 11)), [3, 7, 10], axis=1)
    rpy = rpy_from_rotation(Rotation.from_quat(quaternion).as_matrix())
    score = np.where(score < 0, np.nan, score).ravel()
    return named_boxes(
        names, centre_m, size_m, rpy, id=ids, velocity_mps=velocities, score=score
    ), given_in
