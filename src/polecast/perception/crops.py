"""This module draws training samples: class-balanced crops with data augmentation.

Objects are pasted from other frames by ground-truth sampling (SECOND, Yan et al., 2018).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import overlapping, upright
from polecast.core.geometry.pose import invert, transform_points
from polecast.core.running.progress import Progress
from polecast.datasets.images import CameraImage
from polecast.datasets.labels import read_labels
from polecast.perception.augmentation import Augmentation
from polecast.perception.columns import SIZE, YAW
from polecast.perception.config import ModelConfig
from polecast.perception.groups import group_numbers
from polecast.perception.levelled import LevelledDataset
from polecast.perception.loss import Targets
from polecast.perception.pillars import HIGHEST_M, Pillars
from polecast.perception.views import Views, load_picture, make_views, recoloured

MIN_POINTS = 3
_MIN_PIXELS = 12  # once the picture is at the network's size
CACHED_FRAMES, _CACHED_PIXELS = 1500, 600_000_000
_ANYWHERE_SHARE, _PASTE_SHARE, _MAX_PASTED = 0.2, 0.3, 3
_MAX_YAW_RAD = np.pi / 4


@dataclass(frozen=True, eq=False)
class _Frame:
    source: LevelledDataset
    index: int
    boxes: np.ndarray  # (N, 7)
    group: np.ndarray  # (N,) -1 for objects with too few points or pixels to learn from
    images: list[CameraImage]


class Crop(NamedTuple):
    pillars: Pillars
    views: Views | None
    targets: Targets


class Crops:
    """Each source is drawn from equally, so a few real frames are not lost among simulated ones."""

    def __init__(
        self, sources: Sequence[LevelledDataset], config: ModelConfig, progress: Progress
    ) -> None:
        self._config = config
        self._points = functools.lru_cache(CACHED_FRAMES)(self._read_points)
        self._load = functools.lru_cache(_CACHED_PIXELS // math.prod(config.preset.image_size))(
            load_picture
        )
        self._frames: list[list[_Frame]] = []
        self._objects: list[list[np.ndarray]] = []  # by source and class: (K, 2) frame and box
        for source in sources:
            frames = []
            for index in range(len(source)):
                if (labels := source.labels(index)) is not None:
                    frames.append(self._frame(source, index, labels))
                progress("Labels", index + 1, len(source))
            if config.inputs != "lidar" and not any(frame.images for frame in frames):
                raise PolecastError(
                    f"{source.dataset.root} has no pictures with its clouds. Use --inputs lidar."
                )
            frames = [frame for frame in frames if frame.images or config.inputs != "camera"]
            by_class = [
                [(f, k) for f, frame in enumerate(frames) for k in np.flatnonzero(frame.group == c)]
                for c in range(len(config.classes))
            ]
            if not any(by_class):
                raise PolecastError(
                    f"{source.dataset.root}: no {', '.join(config.classes)} is labelled, in range "
                    "and seen. Check --classes."
                )
            self._frames.append(frames)
            self._objects.append([np.array(rows) for rows in by_class if rows])

    def _frame(self, source: LevelledDataset, index: int, labels: Boxes) -> _Frame:
        group = group_numbers(self._config.classes, labels.class_name)
        kept = (group >= 0) & (np.hypot(*labels.centre_m[:, :2].T) < self._config.range_m + 20)
        images = [] if self._config.inputs == "lidar" else source.dataset.images(index)
        seen = ~(labels.points < MIN_POINTS) & (self._config.inputs != "camera")
        centres_m = transform_points(
            invert(source.level_frame(index).level_from_sensor), labels.centre_m
        )
        for image in images:
            assert image.camera_from_sensor is not None
            pixels = image.lens.project(transform_points(image.camera_from_sensor, centres_m))
            shown = image.lens.holds(pixels)
            if (path := image.path.with_suffix(".txt")).exists():
                image_labels = read_labels(path)
                shrunk = math.prod(self._config.preset.image_size) / math.prod(image.lens.size)
                shown &= ~np.isin(
                    labels.id,
                    image_labels.id[
                        (image_labels.points * shrunk < _MIN_PIXELS) & (image_labels.id >= 0)
                    ],
                )
            seen |= shown
        return _Frame(source, index, upright(labels)[kept], np.where(seen, group, -1)[kept], images)

    def _read_points(self, frame: _Frame) -> np.ndarray:
        points = frame.source.points(frame.index)
        return points[
            (points[:, 2] < HIGHEST_M + 0.5)
            & (np.hypot(points[:, 0], points[:, 1]) < self._config.range_m + 20)
        ]

    def draw(self, rng: np.random.Generator) -> Crop:
        preset, which = self._config.preset, rng.integers(len(self._frames))
        frames = self._frames[which]
        objects = self._objects[which]
        side_m = preset.crop_cells * preset.cell_m
        weights = np.sqrt([len(rows) for rows in objects])  # this partly balances rare classes
        rows = objects[rng.choice(len(objects), p=weights / weights.sum())]
        number, k = rows[rng.integers(len(rows))]
        frame = frames[number]
        points = self._points(frame)
        middle_m = frame.boxes[k, :2] + rng.uniform(-0.35, 0.35, 2) * side_m
        if rng.random() < _ANYWHERE_SHARE:  # clutter far from any object must be learnt too
            spots_m = (
                points[rng.integers(len(points), size=64), :2] if len(points) else middle_m[None]
            )
            weights_by_spot = (
                np.hypot(*spots_m.T) * frame.source.level_frame(frame.index).is_labelled(spots_m)
                + 1e-6
            )
            middle_m = spots_m[
                rng.choice(
                    len(weights_by_spot),
                    p=weights_by_spot.astype(float) / weights_by_spot.sum(dtype=float),
                )
            ]
        points, boxes, group = near(points, middle_m, side_m), frame.boxes, frame.group
        other = frames[rng.integers(len(frames))]
        level_frame = frame.source.level_frame(frame.index)
        may_paste = other.source.level_frame(other.index) is level_frame and not frame.images
        if rng.random() < _PASTE_SHARE and may_paste:  # a pasted object would be in no picture
            points, boxes, group = self._pasted(points, frame, other, middle_m, side_m, rng)

        augmentation, views = Augmentation.draw(rng, preset, middle_m, _MAX_YAW_RAD), None
        pillars = augmentation.pillars(points, rng)
        if self._config.inputs != "lidar":
            grid_from_sensor = augmentation.matrix() @ level_frame.level_from_sensor
            views = make_views(
                frame.images, grid_from_sensor, augmentation.centres_m(), preset, self._load
            )
            views = recoloured(views, rng)
        targets = augmentation.targets(boxes, group, level_frame.is_labelled, self._config)
        return Crop(pillars, views, targets)

    def _pasted(
        self,
        points: np.ndarray,
        frame: _Frame,
        other: _Frame,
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
        other_points = near(self._points(other), middle_m, side_m)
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
    return points[(points[:, 0] - x) ** 2 + (points[:, 1] - y) ** 2 < (0.75 * side_m) ** 2]
