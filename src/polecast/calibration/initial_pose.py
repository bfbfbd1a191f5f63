"""Estimates a rough pose from keypoints, for a camera file that holds only intrinsics."""

import itertools

import numpy as np
from scipy.spatial.transform import Rotation

from polecast.core.errors import PolecastError
from polecast.core.geometry.lens import MOUNT_FROM_CAMERA, Lens


def initial_pose(lens: Lens, xyz_m: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Search a grid of rotations for the `world_from_camera` with the least median error."""
    rays = lens.rays(pixels)
    is_valid = np.isfinite(rays).all(axis=1)
    if is_valid.sum() < 5:
        raise PolecastError("at least five keypoints must lie in the image. Add more.")
    step = is_valid.sum() // 100 + 1
    rays, xyz_m = rays[is_valid][::step], xyz_m[is_valid][::step]
    angles_deg = itertools.product(range(0, 360, 10), range(-30, 91, 5), range(0, 360, 90))
    mounts = Rotation.from_euler("ZYX", list(angles_deg), degrees=True).as_matrix()
    rotations = mounts @ MOUNT_FROM_CAMERA[:3, :3]
    directions = np.einsum("rij,nj->rni", rotations, rays)
    across = np.eye(3) - directions[..., None] * directions[..., None, :]
    weights = np.ones(directions.shape[:2])
    for _ in range(6):
        # The camera lies where the rays meet. Reweighting takes the pull from wrong keypoints.
        normal = np.einsum("rn,rnij->rij", weights, across) + 1e-9 * np.eye(3)
        target = np.einsum("rn,rnij,nj->ri", weights, across, xyz_m)
        origins_m = np.linalg.solve(normal, target[..., None])[..., 0]
        offsets_m = xyz_m - origins_m[:, None]
        ranges_m = np.linalg.norm(offsets_m, axis=2) + 1e-3
        errors = np.linalg.norm(offsets_m / ranges_m[..., None] - directions, axis=2)
        weights = 1 / (errors**2 + 0.05**2)
    best = np.argmin(np.median(errors, axis=1))
    return np.vstack([np.column_stack([rotations[best], origins_m[best]]), (0, 0, 0, 1)])
