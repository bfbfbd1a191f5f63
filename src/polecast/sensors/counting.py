"""Counts each actor's returns over many frames, without building point clouds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from polecast.core.geometry.pose import invert
from polecast.scenarios.actors import Actors
from polecast.sensors.cloud import is_returned
from polecast.sensors.echoes import CHANCE, Response, echoes
from polecast.sensors.foreground import Hits
from polecast.sensors.lidar import SimulatedLidar


@dataclass(frozen=True, eq=False)
class FrameBatch:
    """Consecutive frames, in which a stationary actor is stored and ray cast only once."""

    poses: Actors  # the distinct ones
    pose_of: np.ndarray  # (O,) for each actor of each frame in turn
    starts: np.ndarray  # (F + 1,) where each frame's actors start
    first_index: int

    @classmethod
    def create(cls, frames: Sequence[Actors], first_index: int) -> "FrameBatch":
        all_actors = Actors.concatenate(frames)
        b = all_actors.boxes
        states = np.column_stack(
            [b.id, b.centre_m, b.rpy_rad, b.velocity_mps, b.angular_velocity_radps]
        )
        _, first, pose_of = np.unique(states, axis=0, return_index=True, return_inverse=True)
        return cls(
            all_actors[first], pose_of.ravel(), np.cumsum([0, *map(len, frames)]), first_index
        )


def count_returns_in_batch(
    lidar: SimulatedLidar, batch: FrameBatch
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (O,) return counts and the (O,) visibility of each actor, frame by frame."""
    boxes = batch.poses.boxes.transformed(invert(lidar.world_from_sensor))
    hits = lidar.scene.shapes.cast(
        lidar.rays, boxes, batch.poses.shape, batch.poses.colour, lidar.sweep_s
    )
    keys = [lidar.noise_key(batch.first_index + k) for k in range(len(batch.starts) - 1)]
    chance = echoes(hits.surfaces, lidar.response)[:, CHANCE]
    return _count(
        hits,
        chance,
        len(boxes),
        batch.pose_of,
        batch.starts,
        np.array(keys),
        lidar.background_m,
        lidar.response,
    )


@njit(cache=True)
def _count(
    hits: Hits,
    chance: np.ndarray,
    pose_count: int,
    pose_of: np.ndarray,
    starts: np.ndarray,
    keys: np.ndarray,
    background_m: np.ndarray,
    sensor: Response,
) -> tuple[np.ndarray, np.ndarray]:
    ray, range_m, reach_m = hits.ray.view(np.uint32), hits.surfaces.range_m, sensor.reach_m
    extinction_per_m = 0.0 if sensor.ideal else sensor.extinction_per_m
    first, end = np.zeros(pose_count, np.uint64), np.zeros(pose_count, np.uint64)
    for h in range(len(ray)):  # each pose's hits lie together
        if h == 0 or hits.actor[h] != hits.actor[h - 1]:
            first[hits.actor[h]] = h
        end[hits.actor[h]] = h + 1
    returns, visibility = np.zeros(len(pose_of), np.int32), np.zeros(len(pose_of), np.float32)
    nearest_m = background_m.copy()
    for frame in range(len(keys)):
        present = pose_of[starts[frame] : starts[frame + 1]]
        for pose in present:
            for h in range(first[pose], end[pose]):
                nearest_m[ray[h]] = min(nearest_m[ray[h]], range_m[h])
        for k, pose in enumerate(present):
            alone, reached, returned = 0, 0, 0
            for h in range(first[pose], end[pose]):
                if reach_m[0] <= range_m[h] <= reach_m[1]:
                    alone += 1
                    if range_m[h] == nearest_m[ray[h]] and range_m[h] < background_m[ray[h]]:
                        reached += 1
                        nearest_m[ray[h]] = -1  # where two bodies overlap, only one has the ray
                        returned += is_returned(
                            keys[frame], ray[h], range_m[h], chance[h], extinction_per_m, reach_m
                        )
            returns[starts[frame] + k] = returned
            visibility[starts[frame] + k] = reached / max(alone, 1)
        for pose in present:
            for h in range(first[pose], end[pose]):
                nearest_m[ray[h]] = background_m[ray[h]]
    return returns, visibility
