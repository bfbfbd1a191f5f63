"""This module draws training samples: class-balanced crops with data augmentation.

Objects are pasted from other frames by ground-truth sampling (SECOND, Yan et al., 2018).
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import overlapping, upright
from polecast.core.geometry.pose import invert, transform_points
from polecast.core.running.progress import Progress
from polecast.datasets.images import CameraImage
from polecast.datasets.labels import read_labels
from polecast.datasets.levelled import LevelledDataset
from polecast.datasets.levelling import LevelFrame
from polecast.perception.augmentation import Augmentation
from polecast.perception.columns import SIZE, YAW
from polecast.perception.config import ModelConfig
from polecast.perception.dataset_history import DatasetHistory
from polecast.perception.groups import group_numbers
from polecast.perception.loss import Targets
from polecast.perception.pillars import HIGHEST_M, ROAD_M, Pillars
from polecast.perception.slices import thinned
from polecast.perception.views import Views, load_picture, make_views, recoloured
from polecast.perception.waiting import has_independent_frames, with_waiting

MIN_POINTS = 3
_MIN_PIXELS = 12  # once the picture is at the network's size
CACHED_FRAMES, _CACHED_PIXELS = 1500, 600_000_000
_ANYWHERE_SHARE, _PASTE_SHARE, _MAX_PASTED = 0.2, 0.3, 3
_BACKGROUND_FRAMES = 6  # fewer than in detection, since training reads frames in any order
_MAX_YAW_RAD = np.pi / 4


@dataclass(frozen=True, eq=False)
class TrainingFrame:
    boxes: np.ndarray  # (N, 7)
    group: np.ndarray  # (N,) -1 for objects with too few points or pixels to learn from
    points: Callable[[], np.ndarray]
    level_frame: LevelFrame
    images: Sequence[CameraImage] = ()

    @classmethod
    def create(
        cls,
        labels: Boxes,
        points: Callable[[], np.ndarray],
        level_frame: LevelFrame,
        config: ModelConfig,
        images: Sequence[CameraImage] = (),
    ) -> "TrainingFrame":
        group = group_numbers(config.classes, labels.class_name)
        kept = (group >= 0) & (np.hypot(*labels.centre_m[:, :2].T) < config.range_m + 20)
        seen = ~(labels.points < MIN_POINTS) & (config.inputs != "camera")
        centres_m = transform_points(invert(level_frame.level_from_sensor), labels.centre_m)
        for image in images:
            assert image.camera_from_sensor is not None
            pixels = image.lens.project(transform_points(image.camera_from_sensor, centres_m))
            shown = image.lens.holds(pixels)
            if (path := image.path.with_suffix(".txt")).exists():
                image_labels = read_labels(path)
                shrunk = math.prod(config.preset.image_size) / math.prod(image.lens.size)
                is_tiny = (image_labels.points * shrunk < _MIN_PIXELS) & (image_labels.id >= 0)
                shown &= ~np.isin(labels.id, image_labels.id[is_tiny])
            seen |= shown
        boxes = upright(config.preset.as_learnt(labels))
        return cls(boxes[kept], np.where(seen, group, -1)[kept], points, level_frame, images)


class Crop(NamedTuple):
    pillars: Pillars
    views: Views | None
    targets: Targets


class Sample(NamedTuple):
    """A part of a frame around an object, and the augmentation that it is to get."""

    points: np.ndarray  # (P, 4 or more), augmented already
    boxes: np.ndarray  # (N, 7), not yet augmented
    group: np.ndarray  # (N,)
    augmentation: Augmentation
    frame: TrainingFrame


class FramePool:
    """Frames to draw crops from. Simulated ones are plentiful, so nothing is pasted into them."""

    def __init__(
        self, frames: Sequence[TrainingFrame], config: ModelConfig, *, is_simulated: bool = False
    ) -> None:
        self._frames, self._config, self._is_simulated = frames, config, is_simulated
        self._load = functools.lru_cache(_CACHED_PIXELS // math.prod(config.preset.image_size))(
            load_picture
        )
        groups = np.concatenate([frame.group for frame in frames])
        sizes = [len(frame.group) for frame in frames]
        number = np.repeat(np.arange(len(frames)), sizes)
        rows = np.column_stack([number, np.arange(len(groups)) - np.searchsorted(number, number)])
        # By class: (K, 2) a frame and a box in it.
        self._objects = [rows[groups == k] for k in np.unique(groups[groups >= 0])]

    def sample(self, rng: np.random.Generator) -> Sample:
        """Draw the surroundings of an object, or sometimes of any point."""
        preset, frames, objects = self._config.preset, self._frames, self._objects
        side_m = preset.crop_cells * preset.cell_m
        weights = np.sqrt([len(rows) for rows in objects])  # this partly balances rare classes
        rows = objects[rng.choice(len(objects), p=weights / weights.sum())]
        number, k = rows[rng.integers(len(rows))]
        frame = frames[number]
        points, level_frame = frame.points(), frame.level_frame
        middle_m = frame.boxes[k, :2] + rng.uniform(-0.35, 0.35, 2) * side_m
        if rng.random() < _ANYWHERE_SHARE and len(points):  # far clutter must be learnt too
            spots = points[rng.integers(len(points), size=64)]
            odds = np.hypot(*spots[:, :2].T).astype(float) * level_frame.is_labelled(spots[:, :2])
            odds = odds * np.where(spots[:, 2] > ROAD_M, 1, 0.2) + 1e-6
            middle_m = spots[rng.choice(len(odds), p=odds / odds.sum()), :2]
        points, boxes, group = near(points, middle_m, side_m), frame.boxes, frame.group
        other = frames[int(rng.integers(len(frames)))]
        # A pasted object would be in no picture.
        may_paste = other.level_frame is level_frame and not (frame.images or self._is_simulated)
        if rng.random() < _PASTE_SHARE and may_paste:
            points, boxes, group = _pasted(points, frame, other, middle_m, side_m, rng)

        max_yaw_rad = np.pi if preset.is_two_stage else _MAX_YAW_RAD
        augmentation = Augmentation.draw(rng, preset, middle_m, max_yaw_rad)
        return Sample(augmentation.points(points, rng), boxes, group, augmentation, frame)

    def draw(self, rng: np.random.Generator) -> Crop:
        """Draw a sample as the input and the targets of a network with a dense grid."""
        points, boxes, group, augmentation, frame = self.sample(rng)
        preset = self._config.preset
        level_frame = frame.level_frame
        views = None
        if self._config.inputs != "lidar":
            grid_from_sensor = augmentation.matrix() @ level_frame.level_from_sensor
            views = make_views(
                frame.images, grid_from_sensor, augmentation.centres_m(), preset, self._load
            )
            views = recoloured(views, rng)
        targets = augmentation.targets(boxes, group, level_frame.is_labelled, self._config)
        return Crop(augmentation.pillars(points), views, replace(targets, points=points))


class DatasetCrops:
    """A stored dataset as a source of crops. Its most recently used point clouds stay in memory."""

    def __init__(self, source: LevelledDataset, config: ModelConfig, progress: Progress) -> None:
        self._source, self._config = source, config
        self._history = DatasetHistory(source, config.range_m + 20, _BACKGROUND_FRAMES)
        read, frames = functools.lru_cache(CACHED_FRAMES)(self._read_points), []
        for index in range(len(source)):
            if (labels := source.labels(index)) is not None:
                images = [] if config.inputs == "lidar" else source.dataset.images(index)
                labels = replace(labels, centre_m=self._flattened(index, labels.centre_m))
                points, level_frame = functools.partial(read, index), source.level_frame(index)
                frames.append(TrainingFrame.create(labels, points, level_frame, config, images))
            progress("Labels", index + 1, len(source))
        if config.inputs != "lidar" and not any(frame.images for frame in frames):
            raise PolecastError(
                f"{source.dataset.root} has no pictures with its clouds. Use --inputs lidar."
            )
        frames = [frame for frame in frames if frame.images or config.inputs != "camera"]
        if not any((frame.group >= 0).any() for frame in frames):
            raise PolecastError(
                f"{source.dataset.root}: no {', '.join(config.classes)} is labelled, in range "
                "and seen. Check --classes."
            )
        self._pool = FramePool(frames, config)

    def _flattened(self, index: int, rows: np.ndarray) -> np.ndarray:
        """Pictures cannot be flattened, so a model with a camera sees the level frame as it is."""
        is_lidar = self._config.inputs == "lidar"
        return self._source.height_map(index).flattened(rows) if is_lidar else rows

    def _read_points(self, index: int) -> np.ndarray:
        if self._config.preset.is_sparse:
            return self._points_with_history(index)
        points, range_m = (
            self._flattened(index, self._source.points(index)),
            self._config.range_m + 20,
        )
        if self._config.preset.is_two_stage:
            return thinned(points, range_m)
        return points[(points[:, 2] < HIGHEST_M + 0.5) & (np.hypot(*points[:, :2].T) < range_m)]

    def _points_with_history(self, index: int) -> np.ndarray:
        points = self._history.points(index)
        if not has_independent_frames(self._source.dataset):
            return points
        labels = self._source.labels(index)
        assert labels is not None
        labels = replace(labels, centre_m=self._flattened(index, labels.centre_m))
        return with_waiting(points, labels, np.random.default_rng(index))

    def pool(self, step: int) -> FramePool:
        """Return the frames for a step of training, which are the same in every step."""
        return self._pool


def _pasted(
    points: np.ndarray,
    frame: TrainingFrame,
    other: TrainingFrame,
    middle_m: np.ndarray,
    side_m: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, ...]:
    """Paste objects at their original positions, so that their returns suit this sensor."""
    free = (other.group >= 0) & (np.abs(other.boxes[:, :2] - middle_m) < side_m / 2).all(axis=1)
    free[overlapping(other.boxes, frame.boxes)[0]] = False
    chosen = rng.permutation(np.flatnonzero(free))[:_MAX_PASTED]
    rows = other.boxes[chosen]
    boxes = Boxes.create("", rows[:, :3], rows[:, SIZE], rows[:, YAW:] * (0, 0, 1))
    other_points = near(other.points(), middle_m, side_m)
    covered, added = (
        boxes.contains(cloud[:, :3], 0.05).any(axis=0) for cloud in (points, other_points)
    )
    return (
        np.concatenate([points[~covered], other_points[added]]),
        np.concatenate([frame.boxes, rows]),
        np.append(frame.group, other.group[chosen]),
    )


def near(points: np.ndarray, middle_m: np.ndarray, side_m: float) -> np.ndarray:
    """Return a copy of the points that can fall in a square crop at any rotation."""
    x, y = np.float32(middle_m[0]), np.float32(middle_m[1])
    is_near = (points[:, 0] - x) ** 2 + (points[:, 1] - y) ** 2 < (0.75 * side_m) ** 2
    return points.compress(is_near, axis=0)
