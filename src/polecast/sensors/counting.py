"""Each actor's returns over many frames, counted without making point clouds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from polecast.core.geometry.pose import invert
from polecast.scenarios.actors import Actors
from polecast.sensors.cloud import is_returned
from polecast.sensors.echoes import Response, echoes
from polecast.sensors.foreground import Hits
from polecast.sensors.lidar import SimulatedLidar


@dataclass(frozen=True, eq=False)
class FrameBatch:
    """Some frames, in which an actor that stands still is held, and cast, only once."""

    poses: Actors  # the distinct ones
    pose_of: np.ndarray  # (O,) for each actor of each frame in turn
    starts: np.ndarray  # (F + 1,) where each frame's actors start
    first_index: int

    @classmethod
    def create(cls, frames: Sequence[Actors], first_index: int) -> "FrameBatch":
        everyone = Actors.concatenate(frames)
        b = everyone.boxes
        states = np.column_stack(
            [b.id, b.centre_m, b.rpy_rad, b.velocity_mps, b.angular_velocity_radps]
        )
        _, first, pose_of = np.unique(states, axis=0, return_index=True, return_inverse=True)
        return cls(everyone[first], pose_of.ravel(), np.cumsum([0, *map(len, frames)]), first_index)


def count_returns_in_batch(
    scanner: SimulatedLidar, clip: FrameBatch
) -> tuple[np.ndarray, np.ndarray]:
    """(O,) returns and (O,) visibility, for each actor of each frame in turn."""
    boxes = clip.poses.boxes.transformed(invert(scanner.world_from_sensor))
    hits = scanner.stage.shapes.cast(
        scanner.rays, boxes, clip.poses.shape, clip.poses.colour, scanner.sweep_s
    )
    keys = [scanner.noise_key(clip.first_index + k) for k in range(len(clip.starts) - 1)]
    chance = echoes(hits.surfaces, scanner.response)[:, 3]
    return _count(
        hits,
        chance,
        len(boxes),
        clip.pose_of,
        clip.starts,
        np.array(keys),
        scanner.background_m,
        scanner.response,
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
