"""Ground plane estimation by RANSAC (Fischler and Bolles, 1981), where the plane is not known."""

from collections.abc import Sequence

import numpy as np

from polecast.core.frame import Frame
from polecast.datasets.picture_frames import PictureFrames
from polecast.datasets.reader import Dataset

_ON_PLANE_M = 0.12
_TRIALS, _SAMPLE = 400, 6000
_LABEL_FRAMES = 50
_NEAR_M, _CELL_M = 60.0, 1.0
_PARALLEL = np.cos(np.radians(15))


def fit_ground_plane(frames: Sequence[Frame]) -> np.ndarray | None:
    """(a, b, c, d) in the sensor's frame, with ax + by + cz + d as the height above the ground."""
    rng = np.random.default_rng(0)
    xyz = np.concatenate(
        [np.empty((0, 3))] + [f.xyz_m[:: len(f.points) // _SAMPLE + 1] for f in frames]
    )
    xyz = xyz[np.linalg.norm(xyz, axis=1) < _NEAR_M]
    if len(xyz) < 20:
        return None
    xyz = xyz[rng.permutation(len(xyz))]
    # A wall beside the sensor may hold most of the returns, but the ground has the larger area.
    cells = np.floor(xyz / _CELL_M) @ (1, 1e3, 1e6)
    by_area = xyz[np.sort(np.unique(cells, return_index=True)[1])[:_SAMPLE]]
    xyz = xyz[:_SAMPLE]
    ups = [f.labels.rotations()[:, :, 2] for f in frames if f.labels]
    up = np.concatenate(ups).mean(axis=0) if ups else np.array([0.0, 0.0, 1.0])

    a, b, c = np.hstack([p[rng.integers(len(p), size=(3, _TRIALS))] for p in (xyz, by_area)])
    normals = np.cross(b - a, c - a)
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-12)
    offsets = -(normals * a).sum(axis=1)
    # Up is toward the sensor; for a frame whose origin is on the ground, it is along the prior.
    signs = np.where(np.abs(offsets) > 0.5, np.sign(offsets), np.sign(normals @ up))
    normals, offsets = normals * signs[:, None], offsets * signs
    agreement = normals @ up
    prior = (agreement > 0.95) if ups else np.clip(0.3 + agreement, 0, 0.8) * normals.any(axis=1)
    area = _support(by_area, normals, offsets, 2 * _ON_PLANE_M, 2.0)
    if (area * prior).max() <= 0:  # steps and dips put much of the ground beneath any plane
        area = _support(by_area, normals, offsets, 2 * _ON_PLANE_M, 0.5)
    widest = np.where(prior > 0, area * prior, -np.inf).argmax()
    # Among the planes that lie like the widest, the returns choose, which favours the near road.
    support = _support(xyz, normals, offsets, _ON_PLANE_M, 0.5) * (prior > 0)
    support *= normals @ normals[widest] > _PARALLEL
    if support.max() < 0.02 * len(xyz):
        return None
    normal, offset = normals[support.argmax()], offsets[support.argmax()]
    for tolerance_m in (_ON_PLANE_M, _ON_PLANE_M, _ON_PLANE_M / 2):
        on = xyz[np.abs(xyz @ normal + offset) < tolerance_m]
        if len(on) >= 3:
            flattest = np.linalg.eigh(np.cov(on.T))[1][:, 0]
            normal = flattest * np.sign(flattest @ normal)
            offset = -on.mean(axis=0) @ normal
    return np.append(normal, offset)


def _support(
    xyz_m: np.ndarray, normals: np.ndarray, offsets_m: np.ndarray, within_m: float, penalty: float
) -> np.ndarray:
    """Count the points on each plane, less a penalty for each point that is well beneath it."""
    heights_m = xyz_m.astype(np.float32) @ normals.T.astype(np.float32)
    heights_m += offsets_m.astype(np.float32)
    return (np.abs(heights_m) < within_m).sum(axis=0) - penalty * (heights_m < -0.5).sum(axis=0)


def ground_plane(dataset: Dataset, sensor: str) -> np.ndarray | None:
    """A sensor's ground: as stored, as its scenario has it, or as its clouds show it."""
    info = next(info for info in dataset.manifest.sensors if info.key == sensor)
    if info.ground_plane is not None:
        return np.array(info.ground_plane)
    given = (
        np.array(info.world_from_sensor[2])
        if dataset.manifest.scenario and info.world_from_sensor
        else None
    )
    if given is not None and is_bare_plane(dataset):
        return given
    frames = dataset.select(sensor)
    if info.type == "camera":
        return _ground_under_camera(PictureFrames(frames), info.world_from_sensor is not None)
    samples = list(frames[:: len(frames) // 4 + 1])
    fitted = fit_ground_plane(samples)
    if given is None or fitted is None:
        return given if fitted is None else fitted
    # The world's z = 0 is exact where it is the ground, but a mesh's may lie elsewhere.
    xyz_m = np.concatenate([frame.xyz_m[::7] for frame in samples])
    on_given, on_fitted = (
        (np.abs(xyz_m @ p[:3] + p[3]) < 2 * _ON_PLANE_M).sum() for p in (given, fitted)
    )
    return given if on_given > 0.7 * on_fitted else fitted


def _ground_under_camera(frames: Dataset, has_pose: bool) -> np.ndarray | None:
    """Return the plane that the labels stand on; or else the world's z = 0, if that is near."""
    indices = range(0, len(frames), len(frames) // _LABEL_FRAMES + 1)
    if labels := list(filter(None, map(frames.labels, indices))):
        ups = np.concatenate([boxes.rotations()[:, :, 2] for boxes in labels])
        half_heights_m = np.concatenate([boxes.size_m[:, 2:] / 2 for boxes in labels])
        feet_m = np.concatenate([boxes.centre_m for boxes in labels]) - ups * half_heights_m
        up = ups.sum(axis=0) / np.linalg.norm(ups.sum(axis=0))
        return np.append(up, -np.median(feet_m @ up))
    if has_pose and len(frames) and 0 < (plane := frames.world_from_sensor(0)[2])[3] < _NEAR_M:
        return plane
    return None


def is_bare_plane(dataset: Dataset) -> bool:
    """Whether we simulated the dataset, on a ground that is known to be the plane z = 0."""
    site = (dataset.manifest.scenario or {}).get("site", {})
    is_simulated = "sha256" in dataset.manifest.origin  # of the scenario's files
    is_flat = site.get("terrain", "flat") == "flat" and site.get("layout") != "random"
    return is_simulated and is_flat and bool(site.get("ground")) and not site.get("meshes")
