"""Finds how a sensor has turned between two of its clouds, from the background that both show.

The method is point-to-plane ICP (Chen and Medioni, 1992), with weights that leave out whatever has
moved. The clouds are thinned to one point for each cell, so that a truck just in front of the
sensor counts by its size and not by its many returns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from polecast.core.geometry.pose import invert, make_pose, transform_points
from polecast.datasets.ground_search import find_ground, heights_m, one_per_cell
from polecast.datasets.levelling import level_from_sensor

_CELL_M = 0.4
_RANGE_M = (2.0, 100.0)  # nearer returns are of the mount or the vehicle, which move with it
_MOST_RETURNS = 60_000
_MATCHED_POINTS = 2000
_GROUND_M = 0.35  # points this near to the ground's plane count as ground
_ABOVE_TRAFFIC_M = 4.6
_ABOVE_TRAFFIC_WEIGHT = 5.0  # so that a few facades outweigh a queue that creeps along as one
_BEYOND_TRUCK_M = 15.0
_NORMAL_NEIGHBOURS = 10
# Each round has the distance within which points are paired, and the residual at which a pair's
# weight has fallen to a quarter. The first round reaches a turn of a few degrees.
_ROUNDS_M = ((3.0, 1.0), (2.0, 0.5), (1.5, 0.3), (1.0, 0.15), (1.0, 0.08), (1.0, 0.05), (1.0, 0.05))
# A direction that fewer points than this constrain, at a usual range, stays as it is.
_DAMPING_POINTS = 2.0
_USUAL_RANGE_M = 20.0
_SAME_PLACE_M = 0.45  # a little more than a cell
_SAME_HEIGHT_M = 0.05
_LEAST_CELLS = 100
_COVERED_SHARE = 0.3  # of the reference's cells
_TIPPED_RAD = np.radians((3, 60))
_SAME_SCENE_SHARE = 0.5  # real poles gave over 0.7, and real cars between two places under 0.4
_SAME_GROUND_SHARE = 0.85
_BEARINGS = 360  # of the polar grid in which a large turn is looked for
_RINGS = 50


@dataclass(frozen=True, eq=False)
class Match:
    reference_from_sensor: np.ndarray | None  # (4, 4); None if the cloud shows too little to say
    is_elsewhere: bool = False  # the cloud shows another place


def thinned_m(xyz_m: np.ndarray) -> np.ndarray:
    """Keep one of the (P, 3) returns for each cell, in a random order."""
    rng = np.random.default_rng(0)
    drawn = rng.choice(len(xyz_m), min(len(xyz_m), _MOST_RETURNS), replace=False)
    xyz_m = xyz_m[drawn].astype(float)
    range_m = np.linalg.norm(xyz_m, axis=1)
    cells_m = one_per_cell(xyz_m[(range_m > _RANGE_M[0]) & (range_m < _RANGE_M[1])], _CELL_M)
    return cells_m[rng.permutation(len(cells_m))]


class ReferenceScan:
    """One thinned cloud, to which the sensor's other clouds are matched."""

    def __init__(self, cells_m: np.ndarray, plane: np.ndarray) -> None:
        self._cells_m = cells_m
        self._plane = plane
        self._tree = KDTree(cells_m, balanced_tree=False)
        self._normals = np.zeros_like(cells_m)
        if len(cells_m) >= _LEAST_CELLS:
            self._normals = self._surface_normals()

    def match(self, cells_m: np.ndarray) -> Match:
        """Match another thinned cloud to this one."""
        if min(len(cells_m), len(self._cells_m)) < _LEAST_CELLS:
            return Match(None)
        sample_m = cells_m[:_MATCHED_POINTS]
        pose = self._aligned(sample_m, np.eye(4))
        if self._shows_same_scene(cells_m, pose):
            return Match(pose)
        plane = find_ground([cells_m], up=self._plane[:3]).plane
        if plane is None:
            return Match(None)
        pose = self._aligned(sample_m, self._coarse_pose(cells_m, plane))
        if self._shows_same_scene(cells_m, pose):
            return Match(pose)
        # In open country only the traffic stands out, and the ground alone shows the tilt.
        pose = self._aligned(sample_m, _tilt_between(plane, self._plane), only_tilt=True)
        if self._shows_same_bare_ground(transform_points(pose, sample_m)):
            return Match(pose)
        # A cloud with little in it is of something that covers the sensor, unless its ground has
        # tipped by about as much as a knock can tip it.
        tipped_rad = np.arccos(np.clip(plane[:3] @ self._plane[:3], -1, 1))
        is_tipped = _TIPPED_RAD[0] < tipped_rad < _TIPPED_RAD[1]
        is_covered = len(cells_m) < _COVERED_SHARE * len(self._cells_m) and not is_tipped
        return Match(None, is_elsewhere=not is_covered)

    def _surface_normals(self) -> np.ndarray:
        """Return each cell's normal, or zeros where its neighbours form no surface."""
        patches_m = self._cells_m[self._tree.query(self._cells_m, _NORMAL_NEIGHBOURS)[1]]
        patches_m -= patches_m.mean(axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(patches_m.transpose(0, 2, 1) @ patches_m)
        is_flat = variances[:, 0] < 0.1 * variances[:, 1]
        is_broad = variances[:, 1] > 0.03 * variances[:, 2]
        normals = np.where((is_flat & is_broad)[:, None], axes[:, :, 0], 0.0)
        # Far rings on the ground are lines, which have no normal of their own.
        is_ground = np.abs(heights_m(self._cells_m, self._plane)) < _GROUND_M
        normals[is_ground & ~is_broad] = self._plane[:3]
        return normals

    def _aligned(
        self, sample_m: np.ndarray, pose: np.ndarray, *, only_tilt: bool = False
    ) -> np.ndarray:
        """Improve a `reference_from_sensor` pose by ICP."""
        damping = _DAMPING_POINTS * np.diag([_USUAL_RANGE_M**2] * 3 + [1.0] * 3)
        for reach_m, scale_m in _ROUNDS_M:
            moved_m = transform_points(pose, sample_m)
            distances_m, nearest = self._tree.query(moved_m, distance_upper_bound=reach_m)
            is_paired = np.isfinite(distances_m)
            if only_tilt:
                is_paired &= np.abs(heights_m(moved_m, self._plane)) < _GROUND_M
            moved_m = moved_m[is_paired]
            nearest = nearest[is_paired]
            normals = self._normals[nearest]
            if only_tilt:
                normals = np.broadcast_to(self._plane[:3], normals.shape)
            residuals_m = ((self._cells_m[nearest] - moved_m) * normals).sum(axis=1)
            weights = 1 / (1 + (residuals_m / scale_m) ** 2) ** 2  # Geman-McClure
            weights[heights_m(moved_m, self._plane) > _ABOVE_TRAFFIC_M] *= _ABOVE_TRAFFIC_WEIGHT
            jacobian = np.hstack([np.cross(moved_m, normals), normals])
            weighted = jacobian.T * weights
            step = np.linalg.solve(weighted @ jacobian + damping, weighted @ residuals_m)
            pose = pose_from_vector(step) @ pose
        return pose

    def _shows_same_scene(self, cells_m: np.ndarray, pose: np.ndarray) -> bool:
        """Whether most of what stands on the ground in either cloud is in the other too."""
        moved_m = transform_points(pose, cells_m)
        if self._standing_share(moved_m, self._tree) > _SAME_SCENE_SHARE:
            return True
        tree = KDTree(moved_m, balanced_tree=False)
        return self._standing_share(self._cells_m, tree) > _SAME_SCENE_SHARE

    def _standing_share(self, cells_m: np.ndarray, other: KDTree) -> float:
        """Return the share of the standing cells that the other cloud has too.

        Traffic may fill the foreground, so the far cells alone count if they do better, and so do
        those above all traffic.
        """
        standing_m = cells_m[heights_m(cells_m, self._plane) > _GROUND_M][:_MATCHED_POINTS]
        is_shared = np.isfinite(other.query(standing_m, distance_upper_bound=_SAME_PLACE_M)[0])
        is_far = np.linalg.norm(standing_m, axis=1) > _BEYOND_TRUCK_M
        is_high = heights_m(standing_m, self._plane) > _ABOVE_TRAFFIC_M
        parts = (is_shared, is_shared[is_far], is_shared[is_high])
        return max(float(part.sum() / max(len(part), _LEAST_CELLS)) for part in parts)

    def _shows_same_bare_ground(self, moved_m: np.ndarray) -> bool:
        """Whether the ground has the same shape, and nothing taller than traffic has changed."""
        height_m = heights_m(moved_m, self._plane)
        distances_m, nearest = self._tree.query(moved_m)
        is_new_structure = (height_m > _ABOVE_TRAFFIC_M) & (distances_m > 2 * _SAME_PLACE_M)
        if is_new_structure.mean() > 0.02:
            return False
        reference_height_m = heights_m(self._cells_m[nearest], self._plane)
        is_ground = np.maximum(height_m, reference_height_m) < _GROUND_M
        is_same = np.abs(height_m - reference_height_m)[is_ground] < _SAME_HEIGHT_M
        return bool(is_same.sum() > _SAME_GROUND_SHARE * max(len(is_same), _LEAST_CELLS))

    def _coarse_pose(self, cells_m: np.ndarray, plane: np.ndarray) -> np.ndarray:
        """Guess a turn of any size: level both clouds, and correlate their views from above."""
        level_from_reference = level_from_sensor(self._plane, 0.0)
        level_from_cloud = level_from_sensor(plane, 0.0)
        reference = _polar_spectrum(transform_points(level_from_reference, self._cells_m))
        cloud = _polar_spectrum(transform_points(level_from_cloud, cells_m))
        correlation = np.fft.irfft((reference * cloud.conj()).sum(axis=1), _BEARINGS)
        turn = make_pose((0, 0, 0), (0, 0, 2 * np.pi * correlation.argmax() / _BEARINGS))
        return invert(level_from_reference) @ turn @ level_from_cloud


def _polar_spectrum(level_m: np.ndarray) -> np.ndarray:
    """Return the Fourier transform, along the bearing, of where things stand around the sensor."""
    x_m, y_m = level_m[level_m[:, 2] > _GROUND_M, :2].T
    counts = np.histogram2d(
        np.arctan2(y_m, x_m),
        np.hypot(x_m, y_m),
        bins=(_BEARINGS, _RINGS),
        range=((-np.pi, np.pi), (0, _RANGE_M[1])),
    )[0]
    return np.fft.rfft(counts > 0, axis=0)


def _tilt_between(plane: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the least motion that lays one plane on another."""
    pose = np.eye(4)
    pose[:3, :3] = Rotation.align_vectors([target[:3]], [plane[:3]])[0].as_matrix()
    pose[:3, 3] = (plane[3] - target[3]) * target[:3]
    return pose


def pose_from_vector(vector: np.ndarray) -> np.ndarray:
    """Make a (4, 4) pose from a rotation vector in radians, followed by a shift in metres."""
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(vector[:3]).as_matrix()
    pose[:3, 3] = vector[3:]
    return pose


def vector_from_pose(pose: np.ndarray) -> np.ndarray:
    return np.append(Rotation.from_matrix(pose[:3, :3]).as_rotvec(), pose[:3, 3])
