"""Data augmentation: a random rotation, flip and scale of one training crop.

The scene is rotated and flipped about the sensor, so occlusions stay physically correct.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polecast.perception.columns import INTENSITY, LENGTH, SIZE, YAW
from polecast.perception.config import ModelConfig, Preset
from polecast.perception.decoding import cell_centres_m, encode
from polecast.perception.loss import Targets, make_targets
from polecast.perception.pillars import Pillars


@dataclass(frozen=True, eq=False)
class Augmentation:
    preset: Preset
    yaw_rad: float
    mirror: int
    scale: float
    lift_m: float
    xy_transform: np.ndarray  # (2, 2) the rotation, flip and scale of x and y
    corner_m: np.ndarray  # the crop's lowest x and y, after augmentation

    @classmethod
    def draw(
        cls, rng: np.random.Generator, preset: Preset, middle_m: np.ndarray, max_yaw_rad: float
    ) -> "Augmentation":
        yaw = rng.uniform(-max_yaw_rad, max_yaw_rad)
        mirror = rng.choice([-1, 1])
        scale = rng.uniform(0.95, 1.05)
        xy_transform = (
            scale
            * np.array([[np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]])
            * (1, mirror)
        )
        corner_m = xy_transform @ middle_m - preset.crop_cells * preset.cell_m / 2
        return cls(preset, yaw, mirror, scale, rng.normal(0, 0.07), xy_transform, corner_m)

    def matrix(self) -> np.ndarray:
        """Return the (4, 4) transform from the level frame to the augmented frame."""
        transform = np.diag([1, 1, self.scale, 1.0])
        transform[:2, :2], transform[2, 3] = self.xy_transform, self.lift_m
        return transform

    def centres_m(self) -> np.ndarray:
        return cell_centres_m(self.corner_m, (self.preset.crop_cells,) * 2, self.preset.cell_m)

    def points(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Transform the points, drop some, and jitter their intensity."""
        points = points.compress(rng.random(len(points)) < min(rng.uniform(0.5, 1.5), 1), axis=0)
        points[:, :2] = points[:, :2] @ self.xy_transform.T.astype(np.float32)
        points[:, 2] = points[:, 2] * self.scale + self.lift_m
        power = np.float32(np.exp(rng.normal(0, 0.3)))
        points[:, INTENSITY] = (points[:, INTENSITY] ** power * np.exp(rng.normal(0, 0.4))).clip(
            0, 1
        )
        return points

    def pillars(self, points: np.ndarray, origin_m: np.ndarray | None = None) -> Pillars:
        """The crop's input grid, from points that are augmented already.

        `origin_m` is the x and y of the points' origin, if that differs from the crop's origin.
        """
        shift_m = 0 if origin_m is None else self.xy_transform @ origin_m
        return encode(points, self.corner_m - shift_m, (self.preset.crop_cells,) * 2, self.preset)

    def boxes(self, boxes: np.ndarray) -> np.ndarray:
        """Transform (N, 7) upright boxes like the points."""
        return np.column_stack(
            [
                boxes[:, :2] @ self.xy_transform.T,
                boxes[:, 2] * self.scale + self.lift_m,
                boxes[:, SIZE] * self.scale,
                self.mirror * boxes[:, YAW] + self.yaw_rad,
            ]
        )

    def is_counted(
        self, xy_m: np.ndarray, is_labelled: Callable[[np.ndarray], np.ndarray], range_m: float
    ) -> np.ndarray:
        """Return whether every object has a label at these (..., 2) augmented places."""
        in_range = np.linalg.norm(xy_m, axis=-1) < (range_m + 10) * self.scale
        return in_range & is_labelled(xy_m @ np.linalg.inv(self.xy_transform).T)

    def targets(
        self,
        boxes: np.ndarray,
        group: np.ndarray,
        is_labelled: Callable[[np.ndarray], np.ndarray],
        config: ModelConfig,
    ) -> Targets:
        """Transform (N, 7) upright boxes like the points, and make their training targets."""
        boxes = self.boxes(boxes)
        centres_m = self.centres_m()
        half_m = self.preset.crop_cells * self.preset.cell_m / 2
        counted = self.is_counted(centres_m, is_labelled, config.range_m)
        in_crop = (
            np.abs(boxes[:, :2] - self.corner_m - half_m) < half_m + boxes[:, [LENGTH]] / 2
        ).all(axis=1)
        return make_targets(boxes[in_crop], group[in_crop], centres_m, counted, len(config.classes))
