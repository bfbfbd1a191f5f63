"""One crop's random change of scene. Turning and mirroring about a sensor keep its view true."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polecast.perception.config import ModelConfig, Preset
from polecast.perception.loss import Targets, make_targets
from polecast.perception.network import cell_centres_m
from polecast.perception.pillars import Pillars, build_pillars


@dataclass(frozen=True, eq=False)
class Augmentation:
    preset: Preset
    yaw_rad: float
    mirror: int
    scale: float
    lift_m: float
    turn: np.ndarray  # (2, 2) all that is done to x and y
    corner_m: np.ndarray  # of the crop, once varied

    @classmethod
    def draw(
        cls, rng: np.random.Generator, preset: Preset, middle_m: np.ndarray, most_rad: float
    ) -> "Augmentation":
        yaw = rng.uniform(-most_rad, most_rad)
        mirror = rng.choice([-1, 1])
        scale = rng.uniform(0.95, 1.05)
        turn = (
            scale
            * np.array([[np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]])
            * (1, mirror)
        )
        corner_m = turn @ middle_m - preset.crop_cells * preset.cell_m / 2
        return cls(preset, yaw, mirror, scale, rng.normal(0, 0.07), turn, corner_m)

    def matrix(self) -> np.ndarray:
        varied = np.diag([1, 1, self.scale, 1.0])
        varied[:2, :2], varied[2, 3] = self.turn, self.lift_m
        return varied

    def centres_m(self) -> np.ndarray:
        return cell_centres_m(self.corner_m, (self.preset.crop_cells,) * 2, self.preset.cell_m)

    def pillars(
        self, points: np.ndarray, rng: np.random.Generator, eye_m: np.ndarray | None = None
    ) -> Pillars:
        """Thinned, and of another brightness. `eye_m` is their origin, if it is not the crop's."""
        points = points[rng.random(len(points)) < min(rng.uniform(0.5, 1.5), 1)]
        points[:, :2] = points[:, :2] @ self.turn.T.astype(np.float32)
        points[:, 2] = points[:, 2] * self.scale + self.lift_m
        power = np.float32(np.exp(rng.normal(0, 0.3)))
        points[:, 3] = (points[:, 3] ** power * np.exp(rng.normal(0, 0.4))).clip(0, 1)
        corner_m = self.corner_m if eye_m is None else self.corner_m - self.turn @ eye_m
        preset = self.preset
        return build_pillars(
            points, tuple(corner_m), (preset.crop_cells,) * 2, preset.cell_m, preset.pillar_points
        )

    def targets(
        self,
        boxes: np.ndarray,
        group: np.ndarray,
        is_labelled: Callable[[np.ndarray], np.ndarray],
        config: ModelConfig,
    ) -> Targets:
        boxes = np.column_stack(
            [
                boxes[:, :2] @ self.turn.T,
                boxes[:, 2] * self.scale + self.lift_m,
                boxes[:, 3:6] * self.scale,
                self.mirror * boxes[:, 6] + self.yaw_rad,
            ]
        )
        centres_m, half_m = self.centres_m(), self.preset.crop_cells * self.preset.cell_m / 2
        counted = is_labelled(centres_m @ np.linalg.inv(self.turn).T)
        counted &= np.linalg.norm(centres_m, axis=2) < (config.range_m + 10) * self.scale
        here = (np.abs(boxes[:, :2] - self.corner_m - half_m) < half_m + boxes[:, 3:4] / 2).all(
            axis=1
        )
        return make_targets(boxes[here], group[here], centres_m, counted, len(config.classes))
