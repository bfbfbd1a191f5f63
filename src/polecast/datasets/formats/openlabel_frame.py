"""One frame of an OpenLABEL document: its cuboids, its LiDAR's pose and its pictures."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.core.classes import track_id
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import rpy_from_rotation
from polecast.datasets.importing.source import (
    IMAGE_SUFFIXES,
    Details,
    Photo,
    Skipped,
    matrix,
    named_boxes,
    numbers,
    stamp_in,
)


def read_frame(
    data: dict[str, Any], key: str, sensor: str, images: Mapping[str, Path], skipped: Skipped
) -> Details:
    """Read a frame in the axes of one LiDAR.

    Args:
        data: The document's `openlabel` object, with its keys in lower case.
        key: The frame's key. A document with no frames has only static objects.
        sensor: The LiDAR's name in lower case, as far as it is known.
        images: The pictures that are present, by the names that the frame gives them.
        skipped: The counts to add to.

    Returns:
        The labels, the LiDAR's pose and the pictures.
    """
    frame = (data.get("frames") or {}).get(key) or {}
    properties = frame.get("frame_properties") or {}
    systems = data.get("coordinate_systems") or {}
    lidars = [n for n, s in (data.get("streams") or {}).items() if s.get("type") == "lidar"]
    lidar = lidars[0] if sensor not in systems and len(lidars) == 1 else sensor
    tree = _Tree(systems, properties.get("transforms") or {}, lidar)

    boxes, given_in = _boxes(_objects(data, frame, key), lidar, skipped)
    if others := [name for name in given_in if name not in ("", lidar)]:
        if lidar in systems:
            poses = {name: tree.lidar_from(name or lidar) for name in dict.fromkeys(given_in)}
            moved = [boxes[k : k + 1].transformed(poses[name]) for k, name in enumerate(given_in)]
            boxes = Boxes.concatenate(moved)
        else:
            what = "coordinate systems of boxes, as the cloud's is unknown (boxes kept as given)"
            skipped[what] += sum(name in systems for name in others)
    photos = list(_photos(data, properties, tree, images, skipped))
    return Details(boxes, tree.world_from_lidar(), photos)


def image_names(properties: dict[str, Any]) -> dict[str, str]:
    """Return the camera of each picture that a frame's properties name."""
    return {
        name: re.sub(r"^[\d._-]+", "", Path(name).stem).lower()
        for name in properties.get("image_file_names") or ()
    } | {
        stream["uri"]: camera
        for camera, stream in (properties.get("streams") or {}).items()
        if PurePosixPath(stream.get("uri") or "").suffix.lower() in IMAGE_SUFFIXES
    }


def _transform(given: dict[str, Any] | None) -> np.ndarray | None:
    """The schema has three forms: a matrix, a quaternion, and Euler angles."""
    if not given:
        return None
    if "matrix4x4" in given:
        return numbers(given["matrix4x4"]).reshape(4, 4) if given["matrix4x4"] else None
    if "quaternion" in given:
        rotation = Rotation.from_quat(numbers(given["quaternion"]))
    else:
        order = given.get("sequence", "ZYX").upper()
        rotation = Rotation.from_euler(order, numbers(given["euler_angles"]))
    return matrix(rotation.as_matrix(), given["translation"])


class _Tree:
    """The coordinate systems at one frame, whose transforms replace the static poses."""

    def __init__(self, systems: dict[str, Any], transforms: dict[str, Any], lidar: str) -> None:
        self.lidar, self._systems = lidar, systems
        self._transforms = {
            (one.get("src", "").lower(), one.get("dst", "").lower()): one["transform_src_to_dst"]
            for one in transforms.values()
            if "transform_src_to_dst" in one
        }

    def parent(self, name: str) -> str:
        return str(self._systems.get(name, {}).get("parent") or "").lower()

    def link(self, name: str) -> tuple[np.ndarray | None, bool]:
        """Return `parent_from_child`, and whether the frame's transform gave it."""
        given = self._systems.get(name, {}).get("pose_wrt_parent")
        static = _transform(given)
        moving = _transform(self._transforms.get((name, self.parent(name))))
        if (back := _transform(self._transforms.get((self.parent(name), name)))) is not None:
            moving = np.linalg.inv(back) if moving is None else moving
        # TUMTraf repeats its static poses in each frame, but inverted.
        if moving is not None and (
            static is None
            or np.allclose(static, np.eye(4))
            or not np.allclose(moving @ static, np.eye(4), atol=0.01)
        ):
            return moving, True
        # Its files and its kit disagree on which way a LiDAR's maps. A LiDAR is above its base.
        if static is not None and name == self.lidar and "matrix4x4" in given:
            is_reversed = static[2, 3] < 0 < np.linalg.inv(static)[2, 3]
            return np.linalg.inv(static) if is_reversed else static, False
        return static, False

    def ancestors(self, name: str) -> dict[str, np.ndarray]:
        """Return `ancestor_from_system`, from the system itself upward."""
        found = {name: np.eye(4)}
        while (link := self.link(name)[0]) is not None and self.parent(name) not in found:
            found[self.parent(name)], name = link @ found[name], self.parent(name)
        return found

    def lidar_from(self, other: str) -> np.ndarray:
        from_lidar, from_other = self.ancestors(self.lidar), self.ancestors(other)
        if (shared := next((name for name in from_lidar if name in from_other), None)) is None:
            raise ValueError(
                f"no pose leads from the coordinate_system '{other}' to '{self.lidar}'"
            )
        return np.linalg.inv(from_lidar[shared]) @ from_other[shared]

    def world_from_lidar(self) -> np.ndarray | None:
        """The world is the LiDAR's parent, or else the system in which that parent moves."""
        poses = self.ancestors(self.lidar)
        moving = [name for name in list(poses)[:-1] if self.link(name)[1]]
        return poses[self.parent(moving[-1])] if moving else self.link(self.lidar)[0]


def _photos(
    data: dict[str, Any],
    properties: dict[str, Any],
    tree: _Tree,
    images: Mapping[str, Path],
    skipped: Skipped,
) -> Iterator[Photo]:
    for name, camera in image_names(properties).items():
        stream = (data.get("streams") or {}).get(camera, {})
        intrinsics = stream.get("stream_properties", {})
        lens = intrinsics.get("intrinsics_pinhole") or {}
        pose = tree.link(camera)[0]
        # TUMTraf maps the parent to a camera, and is known by its matrix in rows.
        is_tumtraf = np.ndim(lens.get("camera_matrix_3x4", ())) == 2
        is_linked = (
            tree.parent(camera) == tree.lidar
            if is_tumtraf
            else bool({*tree.ancestors(camera)} & {*tree.ancestors(tree.lidar)})
        )
        if name not in images:
            skipped["images listed but absent"] += 1
        elif not lens and intrinsics.get("intrinsics_fisheye"):
            skipped["images with `intrinsics_fisheye`, which is not OpenCV's fisheye model"] += 1
        elif not lens or pose is None or not is_linked:
            skipped["images without a calibration to this LiDAR"] += 1
        elif "camera_matrix_3x4" not in lens:
            skipped["images whose calibration's convention is not known"] += 1
        else:
            distortion = numbers(lens.get("distortion_coeffs_1xn") or ()).ravel().tolist()
            yield Photo(
                camera if camera in (properties.get("streams") or ()) else _without_unit(camera),
                images[name],
                numbers(lens["camera_matrix_3x4"]).reshape(3, 4)[:, :3],
                pose if is_tumtraf else np.linalg.inv(tree.lidar_from(camera)),
                distortion,
                stamp_in(images[name].name),
                # The schema gives a pinhole five or more, and `vcd` takes four for a fisheye's.
                is_fisheye=len(distortion) == 4 and not is_tumtraf,
            )


def _without_unit(name: str) -> str:
    return name.partition("_")[2] or name


def _objects(data: dict[str, Any], frame: dict[str, Any], key: str) -> dict[str, dict[str, Any]]:
    """Each object's data at a frame, over its static data."""
    declared, listed = data.get("objects") or {}, frame.get("objects") or {}

    def stands_here(entry: dict[str, Any]) -> bool:
        spans = entry.get("frame_intervals")
        return bool((entry.get("object_data") or {}).get("cuboid")) and (
            not (spans and key)
            or any(int(s["frame_start"]) <= int(key) <= int(s["frame_end"]) for s in spans)
        )

    static = [uid for uid, entry in declared.items() if uid not in listed and stands_here(entry)]
    return {
        uid: declared.get(uid, {})
        | (declared.get(uid, {}).get("object_data") or {})
        | (listed.get(uid, {}).get("object_data") or {})
        for uid in (*listed, *static)
    }


def _boxes(objects: dict[str, Any], lidar: str, skipped: Skipped) -> tuple[Boxes, list[str]]:
    """With the coordinate system that each names, if any."""
    names, ids, rows, velocities, given_in = [], [], [], [], []
    for key, entry in objects.items():
        cuboids = entry.get("cuboid") or [{}]
        cuboids = cuboids if isinstance(cuboids, list) else [cuboids]
        systems = [
            (one.get("coordinate_system") or entry.get("coordinate_system") or "").lower()
            for one in cuboids
        ]
        chosen = systems.index(lidar) if lidar in systems else 0
        cuboid = cuboids[chosen]
        skipped["cuboids beyond one for each object"] += systems.count(systems[chosen]) - 1
        values = numbers((cuboid and cuboid["val"]) or [0] * 10)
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
            for a in (cuboid.get("attributes") or {}).get(kind) or ()
        }
        names.append(entry["type"])
        ids.append(track_id(extras.get("track_id", key)))
        rows.append(np.append(values.reshape(10), numbers(extras.get("score", -1))))
        given_in.append(systems[chosen])
        velocity = extras.get("velocity") or ()
        velocities.append(numbers(velocity) if len(velocity) == 3 else np.full(3, np.nan))
    centre_m, quaternion, size_m, score = np.split(np.reshape(rows, (-1, 11)), [3, 7, 10], axis=1)
    rpy = rpy_from_rotation(Rotation.from_quat(quaternion).as_matrix())
    score = np.where(score < 0, np.nan, score).ravel()
    return named_boxes(
        names, centre_m, size_m, rpy, id=ids, velocity_mps=velocities, score=score
    ), given_in
