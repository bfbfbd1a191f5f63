"""KITTI's label columns, and the conventions with which converters fill them.

No file says which convention it follows, so the one whose boxes fit the points best is taken.
"""

import contextlib
import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_text
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import rpy_from_rotation, transform_points, wrap_angle
from polecast.core.points import standard_points
from polecast.datasets.importing.clouds import read_cloud_file
from polecast.datasets.importing.source import Details, Skipped, named_boxes, numbers, reading

log = logging.getLogger(__name__)
_SAMPLES = 12
_LONG_CLASSES = ("car", "van", "truck", "trailer", "bus", "motorcycle", "bicycle")
_ROAD_M, _SKIN_M, _SURROUNDINGS_M = 0.2, 0.05, 0.5
_SAME_RAD, _SAME_M = np.radians(1.5), 0.1
_HEADINGS = {
    "camera": "rotation_y as the heading that the camera sees",
    "openpcdet": "a yaw of -rotation_y - pi/2",
    "yaw": "rotation_y as the yaw",
}


@dataclass(frozen=True)
class Convention:
    """What a label's location, rotation_y and sizes mean. The defaults are KITTI's."""

    frame: Literal["camera", "lidar"] = "camera"
    upright_in: Literal["camera", "lidar"] = "camera"
    heading: Literal["camera", "openpcdet", "yaw"] = "camera"
    anchor: Literal["bottom", "centre"] = "bottom"
    is_turned: bool = False  # a quarter turn, with length and width swapped, as by dair2kitti

    def __str__(self) -> str:
        names = {"camera": "the camera's", "lidar": "the LiDAR's"}
        return (
            f"each box's {self.anchor} in {names[self.frame]} frame, upright in "
            f"{names[self.upright_in]}, with {_HEADINGS[self.heading]}"
            + ", turned a quarter since length and width are swapped"
            * self.is_turned
        )


KITTI = Convention()
_OPENPCDET = Convention("camera", "lidar", "openpcdet")  # also DAIR-V2X's converter
# Of two that fit alike, the earlier is taken.
_CONVENTIONS = (
    KITTI,
    Convention("camera", "lidar", "camera"),  # V2X-Seq's converter
    _OPENPCDET,
    Convention("lidar", "lidar", "yaw", "centre"),  # TUMTraf's converter
    Convention("lidar", "lidar", "yaw", "bottom"),
    Convention("lidar", "lidar", "openpcdet", "centre"),
    Convention("lidar", "lidar", "openpcdet", "bottom"),
)


@dataclass(frozen=True, eq=False)
class Sample:
    """One frame on which the conventions are tried."""

    columns: Boxes  # as `read_columns` gives them
    xyz_m: np.ndarray
    camera_from_lidar: np.ndarray | None


def read_columns(path: Path, skipped: Skipped) -> Boxes:
    """Read a label file as it stands, with each location as a centre and rotation_y as a yaw."""
    rows = [line.split() for line in read_text(path).splitlines() if line.strip()]
    objects = [row for row in rows if row[0].lower() != "dontcare"]
    skipped["DontCare regions"] += len(rows) - len(objects)
    with reading(path):
        if any(len(row) not in (15, 16) for row in objects):
            raise ValueError("a row must have 15 values, or 16 with a score")
        if any(not row[0].strip("+-.0123456789") for row in objects):
            raise ValueError("a row must start with the name of a class")
        values = numbers([[*row[8:], "nan"][:8] for row in objects]).reshape(-1, 8)
    hwl_m, location_m, rotation_y, score = np.split(values, [3, 6, 7], axis=1)
    names = [row[0] for row in objects]
    return named_boxes(names, location_m, hwl_m[:, ::-1], rotation_y * (0, 0, 1), score=score[:, 0])


def to_lidar(columns: Boxes, convention: Convention, camera_from_lidar: np.ndarray | None) -> Boxes:
    """Return the boxes in the LiDAR's frame. Labels in that frame need no calibration."""
    # The matrix is not always rigid: DAIR-V2X's has a scaling.
    lidar_from_labels = np.eye(4)
    if convention.frame == "camera":
        assert camera_from_lidar is not None
        lidar_from_labels = np.linalg.inv(camera_from_lidar)
    rotation, rotation_y = lidar_from_labels[:3, :3], columns.rpy_rad[:, 2]
    c, s, zero = np.cos(rotation_y), np.sin(rotation_y), 0 * rotation_y
    if convention.upright_in == "camera":
        axes = np.array([[c, s, zero], [zero, zero, zero - 1], [-s, c, zero]])  # length, width, up
        rpy_rad, up = rpy_from_rotation(rotation @ axes.transpose(2, 0, 1)), -rotation[:, 1]
    else:
        yaw = rotation_y if convention.heading == "yaw" else -rotation_y - np.pi / 2
        if convention.heading == "camera":
            # Slide the heading along the camera's y axis, which rotation_y ignores, until level.
            ahead, down = np.column_stack([c, zero, -s]) @ rotation.T, rotation[:, 1]
            level = (ahead * down[2] - np.outer(ahead[:, 2], down)) * np.sign(down[2])
            yaw = np.arctan2(level[:, 1], level[:, 0])
        rpy_rad, up = np.outer(wrap_angle(yaw), (0, 0, 1)), np.array([0.0, 0, 1])
    centre_m = transform_points(lidar_from_labels, columns.centre_m)
    if convention.anchor == "bottom":
        centre_m = centre_m + np.outer(columns.size_m[:, 2] / 2, up)
    boxes = replace(columns, centre_m=centre_m, rpy_rad=rpy_rad)
    if not convention.is_turned:
        return boxes
    turned = boxes.rotations() @ np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    return replace(boxes, size_m=boxes.size_m[:, [1, 0, 2]], rpy_rad=rpy_from_rotation(turned))


def read_samples(
    clouds: Mapping[str, Path],
    labels: Mapping[str, Path],
    calibration: Callable[[str], np.ndarray | None] = lambda id: None,
    bin_columns: int = 4,
) -> list[Sample]:
    """Read a few frames with boxes, spread over the set. Bad files are named on import."""
    ids, samples = [id for id in clouds if id in labels], []
    step = max(-(-len(ids) // _SAMPLES), 1)
    for first in range(0, len(ids), step):
        for id in ids[first : first + step]:
            with contextlib.suppress(PolecastError):
                columns = read_columns(labels[id], Skipped())
                values = np.hstack([columns.centre_m, columns.size_m, columns.rpy_rad])
                columns = columns[(np.abs(values) < 1e8).all(axis=1) & (columns.size_m > 0).all(1)]
                if len(columns):
                    points = standard_points(read_cloud_file(clouds[id], bin_columns))
                    xyz_m = np.column_stack([points[axis] for axis in "xyz"])
                    samples.append(Sample(columns, xyz_m, calibration(id)))
                    break
    return samples


def choose_convention(samples: Sequence[Sample], folder: Path) -> Convention | None:
    """Return the convention that fits best, and say so if it is not KITTI's.

    The result is None if there is no calibration and the boxes miss the points without one.
    """
    if not samples:
        return KITTI
    calibrated = [sample for sample in samples if sample.camera_from_lidar is not None]
    samples = calibrated or samples
    columns = Boxes.concatenate([sample.columns for sample in samples])
    length_m, width_m, _ = columns.size_m[np.isin(columns.class_name, _LONG_CLASSES)].T
    is_turned = bool((width_m > length_m).sum() > 0.75 * len(length_m))

    best, best_fit, tried = None, -np.inf, list[Boxes]()
    for convention in (_OPENPCDET, *_CONVENTIONS) if is_turned else _CONVENTIONS:
        if convention.frame == "camera" and not calibrated:
            continue
        frames = [to_lidar(s.columns, convention, s.camera_from_lidar) for s in samples]
        boxes = Boxes.concatenate(frames)
        if any(_are_alike(boxes, other) for other in tried):
            continue
        tried.append(boxes)
        fits = np.concatenate([_fits(b, s.xyz_m) for b, s in zip(frames, samples, strict=True)])
        is_chance = convention.frame == "lidar" and (fits > 0).mean() < 1 / 3
        if not is_chance and fits.sum() > 1.005 * best_fit + 0.5:
            best, best_fit = replace(convention, is_turned=is_turned), fits.sum()
    if best not in (None, KITTI):
        log.warning("%s: the labels are read as they fit the points best: %s.", folder, best)
    if best and best.frame == "lidar" and len(columns) >= 10 and _has_one_heading(columns):
        log.warning(
            "%s: every box has the same heading. TUMTraf's converter loses the headings, so import "
            "the original labels if you have them.",
            folder,
        )
    return best


def uncalibrated_reader(
    clouds: Mapping[str, Path], labels: Mapping[str, Path], bin_columns: int
) -> Callable[[Path | None, Skipped], Details] | None:
    """Return the reader of a plain folder's label files, if they have KITTI's columns."""
    if not (samples := read_samples(clouds, labels, bin_columns=bin_columns)):
        return None
    folder = next(iter(labels.values())).parent
    return functools.partial(_uncalibrated_details, choose_convention(samples, folder))


def _uncalibrated_details(
    convention: Convention | None, path: Path | None, skipped: Skipped
) -> Details:
    if path is None:
        return Details()
    if convention is None:
        raise PolecastError(
            f"{path}: has KITTI's columns, but its boxes miss the points in the LiDAR's frame. If "
            "they are in a camera's frame, lay the set out as velodyne/, label_2/ and calib/."
        )
    return Details(to_lidar(read_columns(path, skipped), convention, None))


def _has_one_heading(boxes: Boxes) -> bool:
    return bool(np.abs(np.sin(boxes.rpy_rad[:, 2] - boxes.rpy_rad[0, 2])).max() < 0.01)


def _are_alike(a: Boxes, b: Boxes) -> bool:
    """Whether two readings differ by less than the points can tell, as with a level camera."""
    return bool(
        np.abs(a.rotations() - b.rotations()).max() < _SAME_RAD
        and np.abs(a.centre_m - b.centre_m).max() < _SAME_M
    )


def _fits(boxes: Boxes, xyz_m: np.ndarray) -> np.ndarray:
    """(N,) scores that grow with a box's points above its floor, and fall with those around it.

    A box that is sunk into the road gains nothing by it, since the road is around it as well.
    """
    raised = replace(
        boxes,
        centre_m=boxes.centre_m + boxes.rotations()[:, :, 2] * _ROAD_M / 2,
        size_m=boxes.size_m - (0, 0, _ROAD_M),
    )
    wider = replace(raised, size_m=raised.size_m + np.array([2, 2, 0]) * _SURROUNDINGS_M)
    inside, near = (
        np.array([len(members) for members in one.members(xyz_m, _SKIN_M)])
        for one in (raised, wider)
    )
    return inside / np.sqrt(near + 1)
