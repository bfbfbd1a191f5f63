"""Counts each actor's returns over many frames, without building point clouds."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit

from polecast.core.geometry.pose import invert
from polecast.scenarios.actors import Actors
from polecast.sensors.cloud import is_returned
from polecast.sensors.echoes import Response, chances
from polecast.sensors.foreground import Hits, hit_spans, occlude_spans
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
    if not lidar.has_fixed_rays:
        return _count_by_scanning(lidar, batch)
    boxes = batch.poses.boxes.transformed(invert(lidar.world_from_sensor))
    hits = lidar.scene.shapes.cast(
        lidar.rays, boxes, batch.poses.shape, batch.poses.colour, lidar.sweep_s
    )
    keys = [lidar.noise_key(batch.first_index + k) for k in range(len(batch.starts) - 1)]
    chance = chances(hits.surfaces, lidar.response)
    return _count(
        hits,
        chance,
        hit_spans(hits, len(boxes))[batch.pose_of],
        batch.starts,
        np.array(keys),
        lidar.background_m,
        lidar.response,
    )


def _count_by_scanning(lidar: SimulatedLidar, batch: FrameBatch) -> tuple[np.ndarray, np.ndarray]:
    returns, visibility = (
        np.zeros(len(batch.pose_of), np.int32),
        np.zeros(len(batch.pose_of), np.float32),
    )
    for k, (first, end) in enumerate(itertools.pairwise(batch.starts)):
        actors = batch.poses[batch.pose_of[first:end]]
        labels = lidar.scan(actors, batch.first_index + k).labels
        assert labels is not None
        rows = first + np.flatnonzero(np.isin(actors.boxes.id, labels.id))
        returns[rows], visibility[rows] = labels.points, labels.visibility
    return returns, visibility


@njit(cache=True)
def _count(
    hits: Hits,
    chance: np.ndarray,
    spans: np.ndarray,
    starts: np.ndarray,
    keys: np.ndarray,
    background_m: np.ndarray,
    sensor: Response,
) -> tuple[np.ndarray, np.ndarray]:
    ray, range_m, reach_m = hits.ray.view(np.uint32), hits.surfaces.range_m, sensor.reach_m
    extinction_per_m = 0.0 if sensor.ideal else sensor.extinction_per_m
    returns, visibility = np.zeros(len(spans), np.int32), np.zeros(len(spans), np.float32)
    nearest = np.full(len(background_m), -1, np.int32)
    for frame in range(len(keys)):
        first, end = starts[frame], starts[frame + 1]
        visibility[first:end] = occlude_spans(
            nearest, hits, spans[first:end], background_m, reach_m
        )
        for k in range(first, end):
            returned = 0
            for h in range(spans[k, 0], spans[k, 1]):
                if nearest[ray[h]] == np.int64(h):
                    nearest[ray[h]] = -1  # ready for the next frame
                    returned += is_returned(
                        keys[frame], ray[h], range_m[h], chance[h], extinction_per_m, reach_m
                    )
            returns[k] = returned
    return returns, visibility
