"""Pixel correspondence between cameras, at a few depth anchors, and the overlap that follows."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polecast.core.geometry.lens import Lens
from polecast.core.geometry.pose import invert, transform_points

# Anchors are ranges along a pixel's ray, so that they serve a fisheye too.
_NEAREST_M, _FURTHEST_M = 5.0, 120.0
_OVERLAP_PX, _OVERLAP_ANCHORS = (16, 9), 8
_LEAST_OVERLAP = 0.02


@dataclass(frozen=True)
class Camera:
    """A lens and a pose. Two poses can be compared only if they are in the same `world`."""

    lens: Lens
    pose_bytes: bytes
    world: str = ""

    @classmethod
    def create(cls, lens: Lens, world_from_camera: np.ndarray, world: str = "") -> "Camera":
        return cls(lens, np.ascontiguousarray(world_from_camera, np.float64).tobytes(), world)

    @property
    def world_from_camera(self) -> np.ndarray:
        return np.frombuffer(self.pose_bytes).reshape(4, 4)


def depth_anchors_m(count: int) -> np.ndarray:
    return np.geomspace(_NEAREST_M, _FURTHEST_M, count)


@functools.lru_cache(maxsize=1024)
def pixel_rays(lens: Lens) -> np.ndarray:
    """Return the (H, W, 3) unit rays of a lens, with NaN where a pixel has none."""
    return lens.rays(lens.pixel_grid())


def correspondences(
    query: Camera, key: Camera, size_px: tuple[int, int], ranges_m: np.ndarray
) -> np.ndarray:
    """Follow each pixel of the query to (D, 1 or H, 1 or W) ranges, and project it into the key.

    Returns:
        (D, H, W, 2) positions, from -1 at the key's left or top edge to 1 at the opposite edge.
        They are NaN outside its picture.
    """
    points_m = ranges_m[..., None] * pixel_rays(query.lens.resized(*size_px))
    key_from_query = invert(key.world_from_camera) @ query.world_from_camera
    pixels = key.lens.project(transform_points(key_from_query, points_m))
    return np.where(
        key.lens.holds(pixels)[..., None], 2 * (pixels + 0.5) / key.lens.size - 1, np.nan
    )


@functools.lru_cache(maxsize=4096)
def anchored(query: Camera, key: Camera, size_px: tuple[int, int], anchors: int) -> np.ndarray:
    """Return `correspondences` at the depth anchors, as float32."""
    ranges_m = depth_anchors_m(anchors)[:, None, None]
    return correspondences(query, key, size_px, ranges_m).astype(np.float32)


@functools.lru_cache(maxsize=16384)
def overlap(query: Camera, key: Camera) -> float:
    """Return the share of the query's anchored points that fall inside the key's picture."""
    if query.world != key.world:
        return 0.0
    ranges_m = depth_anchors_m(_OVERLAP_ANCHORS)[:, None, None]
    return float(np.isfinite(correspondences(query, key, _OVERLAP_PX, ranges_m)).mean())


def target_views(query: Camera, keys: Sequence[Camera], most: int) -> list[int]:
    """Return the keys that overlap the query most. Of two that hold all of it, itself is first."""
    shares = [overlap(query, key) + (key == query) for key in keys]
    ranked = sorted(range(len(keys)), key=lambda k: -shares[k])
    return [k for k in ranked[:most] if shares[k] >= _LEAST_OVERLAP]
