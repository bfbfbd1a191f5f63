"""The ground under a sensor, and the level frame that stands on it."""

from collections.abc import Sequence

import numpy as np

from polecast.core.frame import Frame
from polecast.core.geometry.pose import transform_points
from polecast.datasets.reader import Dataset

_ON_PLANE_M = 0.12
_TRIALS, _SAMPLE = 400, 6000
_NEAR_M = 60.0
# Labellers draw boxes upright in a frame that is this nearly level, so it is left as it is.
_LEVEL_ENOUGH_RAD = np.radians(3)


def fit_ground_plane(frames: Sequence[Frame]) -> np.ndarray | None:
    """(a, b, c, d) in the sensor's frame, with ax + by + cz + d as the height above the ground."""
    rng = np.random.default_rng(0)
    xyz = np.concatenate(
        [np.empty((0, 3))] + [f.xyz_m[:: len(f.points) // _SAMPLE + 1] for f in frames]
    )
    xyz = xyz[np.linalg.norm(xyz, axis=1) < _NEAR_M]
    if len(xyz) < 20:
        return None
    xyz = xyz[rng.permutation(len(xyz))[:_SAMPLE]]
    ups = [f.labels.rotations()[:, :, 2] for f in frames if f.labels]
    up = np.concatenate(ups).mean(axis=0) if ups else np.array([0.0, 0.0, 1.0])

    a, b, c = xyz[rng.integers(len(xyz), size=(3, _TRIALS))]
    normals = np.cross(b - a, c - a)
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-12)
    offsets = -(normals * a).sum(axis=1)
    # Up is toward the sensor; for a frame whose origin is on the ground, it is along the prior.
    signs = np.where(np.abs(offsets) > 0.5, np.sign(offsets), np.sign(normals @ up))
    normals, offsets = normals * signs[:, None], offsets * signs
    heights = xyz.astype(np.float32) @ normals.T.astype(np.float32) + offsets.astype(np.float32)
    support = (np.abs(heights) < _ON_PLANE_M).sum(axis=0) - 0.5 * (heights < -0.5).sum(axis=0)
    agreement = normals @ up
    support *= (
        (agreement > 0.95) if ups else np.clip(0.3 + agreement, 0, None) * normals.any(axis=1)
    )
    if support.max() < 0.03 * len(xyz):
        return None
    normal, offset = normals[support.argmax()], offsets[support.argmax()]
    for tolerance_m in (_ON_PLANE_M, _ON_PLANE_M, _ON_PLANE_M / 2):
        on = xyz[np.abs(xyz @ normal + offset) < tolerance_m]
        if len(on) >= 3:
            flattest = np.linalg.eigh(np.cov(on.T))[1][:, 0]
            normal = flattest * np.sign(flattest @ normal)
            offset = -on.mean(axis=0) @ normal
    return np.append(normal, offset)


def ground_plane(dataset: Dataset, sensor: str) -> np.ndarray | None:
    """A sensor's ground: as stored, as its scenario has it, or as its clouds show it."""
    info = next(info for info in dataset.manifest.sensors if info.key == sensor)
    if info.ground_plane is not None:
        return np.array(info.ground_plane)
    if dataset.manifest.scenario and info.world_from_sensor:
        return np.array(info.world_from_sensor[2])
    own = dataset.select(sensor)
    return fit_ground_plane(list(own[:: len(own) // 4 + 1]))


def level_from_sensor(plane: np.ndarray | None, ground_z_m: float, *, is_exact: bool) -> np.ndarray:
    """A frame with z up, facing the way that the sensor faces, with the ground at this height."""
    pose = np.eye(4)
    if plane is None:
        return pose
    up = plane[:3]
    if not is_exact and np.arccos(min(up[2], 1.0)) < _LEVEL_ENOUGH_RAD:
        pose[2, 3] = ground_z_m + plane[3] / up[2]
        return pose
    # A sensor that looks straight down faces the way that its top points.
    ahead = np.array([1.0, 0, 0]) if abs(up[0]) < 1 - 1e-9 else np.array([0, 0, -up[0]])
    ahead = ahead - up * (ahead @ up)
    ahead /= np.linalg.norm(ahead)
    pose[:3, :3] = [ahead, np.cross(up, ahead), up]
    pose[2, 3] = ground_z_m + plane[3]
    return pose


def moved_points(new_from_old: np.ndarray, frame: Frame) -> np.ndarray:
    """A frame's point records in another frame of reference."""
    points = frame.points.copy()
    if not np.array_equal(new_from_old, np.eye(4)):
        points["x"], points["y"], points["z"] = transform_points(new_from_old, frame.xyz_m).T
    return points
