"""This module draws cooperative training samples: one place seen by several agents, with delays."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import upright
from polecast.core.geometry.pose import invert, transform_points
from polecast.datasets.merging import merge_labels
from polecast.perception.agent_group import AgentGroup
from polecast.perception.augmentation import Augmentation
from polecast.perception.config import ModelConfig
from polecast.perception.crops import CACHED_FRAMES, MIN_POINTS, near
from polecast.perception.groups import group_numbers
from polecast.perception.loss import Targets
from polecast.perception.pillars import HIGHEST_M, Pillars

_LATE_SHARE, _LATEST_S = 0.4, 0.3
_POSE_ERROR_M = 0.05


@dataclass(frozen=True, eq=False)
class _View:
    """One agent's frame, along the world's axes, from the ground under the agent."""

    ground_m: np.ndarray  # (3,) in the world
    points: np.ndarray
    labels: Boxes


@dataclass(frozen=True, eq=False)
class SharedCrop:
    clouds: list[Pillars]  # the receiver's comes first; early fusion has one merged cloud
    on_vehicle: list[bool]
    delays_s: list[float]
    targets: Targets


class SharedCrops:
    def __init__(self, agent_groups: Sequence[AgentGroup], config: ModelConfig) -> None:
        self._agent_groups, self._config = agent_groups, config
        self._view = functools.lru_cache(2 * CACHED_FRAMES)(self._read)

    def _read(self, agent_group: AgentGroup, index: int) -> _View:
        frame, pose = agent_group.dataset[index], agent_group.aligned_from_sensor(index)
        points = np.column_stack(
            [transform_points(pose, frame.xyz_m), frame.points["intensity"]]
        ).astype(np.float32)
        kept = (points[:, 2] < HIGHEST_M + 0.5) & (
            np.hypot(points[:, 0], points[:, 1]) < self._config.range_m + 5
        )
        ground_m = (frame.world_from_sensor @ invert(pose))[:3, 3]
        return _View(ground_m, points[kept], (frame.labels or Boxes.create()).transformed(pose))

    def draw(self, rng: np.random.Generator, max_agents: int, *, merged: bool) -> SharedCrop:
        config, agent_group = (
            self._config,
            self._agent_groups[int(rng.integers(len(self._agent_groups)))],
        )
        row = agent_group.instants[rng.integers(len(agent_group.instants))]
        agents = rng.permutation(np.flatnonzero(row >= 0))[:max_agents]
        views = [self._view(agent_group, int(row[a])) for a in agents]
        shifts_m = [(view.ground_m - views[0].ground_m) * (1, 1, 0) for view in views]
        labels = merge_labels(
            [
                replace(
                    v.labels,
                    centre_m=v.labels.centre_m + shift_m,
                    points=v.labels.points
                    * (np.hypot(*v.labels.centre_m[:, :2].T) < config.range_m + 3),
                )
                for v, shift_m in zip(views, shifts_m, strict=True)
            ]
        )
        group = group_numbers(config.classes, labels.class_name)
        boxes = upright(labels)[group >= 0]
        group = np.where(labels.points < MIN_POINTS, -1, group)[group >= 0]

        side_m, middle_m = config.preset.crop_cells * config.preset.cell_m, np.zeros(2)
        if len(seen := np.flatnonzero((group >= 0) & (np.hypot(*boxes[:, :2].T) < config.range_m))):
            weights = np.bincount(group[seen])[group[seen]] ** -0.5
            middle_m = boxes[rng.choice(seen, p=weights / weights.sum()), :2]
        middle_m = middle_m + rng.uniform(-0.4, 0.4, 2) * side_m
        is_late = rng.random() < _LATE_SHARE
        delays_s = [
            0.0,
            *(is_late * rng.uniform(0.03, 1, len(views) - 1) ** 1.5 * _LATEST_S).tolist(),
        ]
        clouds = [
            _earlier(view, middle_m - shift_m[:2], side_m, delay_s)
            for view, shift_m, delay_s in zip(views, shifts_m, delays_s, strict=True)
        ]
        origins_m = [
            shift_m[:2] + rng.normal(0, _POSE_ERROR_M, 2) * (k > 0)
            for k, shift_m in enumerate(shifts_m)
        ]
        if merged:
            moved = [
                cloud + np.array([*origin_m, 0, 0], np.float32)
                for cloud, origin_m in zip(clouds, origins_m, strict=True)
            ]
            clouds, origins_m = [np.concatenate(moved)], origins_m[:1]

        augmentation = Augmentation.draw(rng, config.preset, middle_m, np.pi)
        level_from_aligned = agent_group.levelled.level_frame(
            row[agents[0]]
        ).level_from_sensor @ invert(agent_group.aligned_from_sensor(int(row[agents[0]])))
        level_frame = agent_group.levelled.level_frame(row[agents[0]])
        return SharedCrop(
            [
                augmentation.pillars(augmentation.points(cloud, rng), origin_m)
                for cloud, origin_m in zip(clouds, origins_m, strict=True)
            ],
            [bool(agent_group.infos[a].on_vehicle) for a in agents],
            delays_s,
            augmentation.targets(
                boxes,
                group,
                lambda xy_m: level_frame.is_labelled(xy_m @ level_from_aligned[:2, :2].T),
                config,
            ),
        )


def _earlier(view: _View, middle_m: np.ndarray, side_m: float, delay_s: float) -> np.ndarray:
    """The returns near a place, with each road user moved back to where it was."""
    points = near(view.points, middle_m, side_m)
    if delay_s:
        moving = view.labels[np.linalg.norm(view.labels.velocity_mps, axis=1) > 0.2]
        for members, velocity_mps in zip(
            moving.members(points[:, :3], 0.05), moving.velocity_mps, strict=True
        ):
            points[members, :2] -= velocity_mps[:2] * delay_s
    return points
