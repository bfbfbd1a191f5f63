"""Joins the frames of one instant in the world frame, and colours their points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polecast.core.classes import CLASS_COLOURS
from polecast.core.errors import PolecastError
from polecast.core.frame import CameraFrame, Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.pose import transform_points
from polecast.datasets.ground import shows_gravity
from polecast.datasets.levelling import level_frame
from polecast.datasets.merging import instants, merge_labels
from polecast.datasets.reader import SAME_INSTANT_NS, Dataset

BACKDROP = (13, 17, 23)
_NEARLY_LEVEL = np.cos(np.radians(3))  # a smaller tilt does not show in a picture
_INTENSITY_STOPS = (0.0, 0.06, 0.2, 0.45)
_INTENSITY_COLOURS = np.array([(44, 66, 104), (74, 112, 164), (128, 176, 214), (240, 246, 255)])


@dataclass(frozen=True, eq=False)
class Scene:
    xyz_m: np.ndarray  # (P, 3)
    colours: np.ndarray  # (P, 3) uint8
    boxes: Boxes  # each object once
    sensors: dict[str, np.ndarray]  # world_from_sensor, by `unit/sensor`


def class_colours(boxes: Boxes) -> np.ndarray:
    """Return each box's (N, 3) uint8 colour. An object with no returns is dimmed."""
    colours = [CLASS_COLOURS.get(name, CLASS_COLOURS["other"]) for name in boxes.class_name]
    dimming = np.where(boxes.points == 0, 0.45, 1.0)[:, None]
    return (np.reshape(colours, (-1, 3)) * dimming).astype(np.uint8)


def join_frames(frames: Sequence[Frame]) -> Scene:
    """Join frames in the world frame. Points in boxes get class colours, and others intensity."""
    xyz, colours, parts = [], [], []
    for frame in frames:
        shade = np.column_stack(
            [
                np.interp(frame.points["intensity"], _INTENSITY_STOPS, c)
                for c in _INTENSITY_COLOURS.T
            ]
        ).astype(np.uint8)
        local_m = frame.xyz_m
        if frame.labels is not None:
            # By geometry and not by `instance`, so that a box that misses its points shows.
            members = frame.labels.members(local_m, 0.03)
            for inside, colour in zip(members, class_colours(frame.labels), strict=True):
                shade[inside] = colour
            parts.append(frame.labels.transformed(frame.world_from_sensor))
        xyz.append(transform_points(frame.world_from_sensor, local_m))
        colours.append(shade)
    sensors = {f"{frame.unit}/{frame.sensor}": frame.world_from_sensor for frame in frames}
    return Scene(np.concatenate(xyz), np.concatenate(colours), merge_labels(parts), sensors)


class Timeline:
    """A dataset as numbered instants, each with the frames of the sensors that have one then."""

    def __init__(self, dataset: Dataset) -> None:
        if not len(dataset) and not dataset.cameras:
            raise PolecastError(f"{dataset.root} has no frames to show. Generate some first.")
        self.dataset = dataset
        self._instants = instants(dataset)
        self._level_from_sensor: dict[str, np.ndarray] = {}
        self.stamps_ns = dataset.stamps_ns[self._instants.max(axis=1, initial=0)]
        self._picture_stamps_ns = dataset.pictures.stamps_ns
        if not len(dataset):
            self.stamps_ns = np.unique(self._picture_stamps_ns)

    def check(self, index: int) -> None:
        if not 0 <= index < len(self.stamps_ns):
            raise PolecastError(
                f"{self.dataset.root} has no frame {index}. Give 0 to {len(self.stamps_ns) - 1}."
            )

    def scene(self, index: int) -> Scene:
        frames = [self.dataset[int(k)] for k in self._instants[index] if k >= 0]
        return join_frames([self._upright(frame) for frame in frames])

    def _upright(self, frame: Frame) -> Frame:
        """Level a tilted sensor, unless its pose shows gravity or ties it to another sensor."""
        key = f"{frame.unit}/{frame.sensor}"
        info = self.dataset.manifest.sensor(key)
        if info.world_from_sensor is None:
            says_nothing = np.array_equal(frame.world_from_sensor, np.eye(4))
        else:
            is_alone = len(self.dataset.sensors) == 1 and not info.on_vehicle
            says_nothing = is_alone and not shows_gravity(frame.world_from_sensor)
        if self.dataset.cameras or not says_nothing:
            return frame
        if key not in self._level_from_sensor:
            self._level_from_sensor[key] = level_frame(self.dataset, key).level_from_sensor
        pose = self._level_from_sensor[key]
        return frame if pose[2, 2] > _NEARLY_LEVEL else replace(frame, world_from_sensor=pose)

    def photos(self, index: int) -> list[CameraFrame]:
        """For each camera, the picture that a cloud names, or else its nearest within 50 ms."""
        apart_ns = np.abs(self._picture_stamps_ns - self.stamps_ns[index])
        near = np.flatnonzero(apart_ns <= SAME_INSTANT_NS)
        images = [
            self.dataset.pictures[k] for k in near[np.argsort(-apart_ns[near], kind="stable")]
        ]
        for k in self._instants[index] if len(self.dataset) else ():
            images += self.dataset.images(int(k)) if k >= 0 else []
        by_camera = {f"{image.unit}/{image.camera}": image for image in images}
        return [by_camera[key].read() for key in self.dataset.cameras if key in by_camera]

    def caption(self, index: int) -> str:
        stamp_ns = int(self.stamps_ns[index])
        sequence = self.dataset.sequence_of(stamp_ns)
        first_ns = next(int(s) for s in self.stamps_ns if self.dataset.sequence_of(s) == sequence)
        return f"sequence {sequence}, frame {index}, {(stamp_ns - first_ns) / 1e9:.2f} s"
