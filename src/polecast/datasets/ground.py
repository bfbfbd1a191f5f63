"""A sensor's ground plane: as stored, as its scenario has it, or as its clouds show it."""

import contextlib
import logging
from collections.abc import Sequence

import numpy as np

from polecast.core.errors import PolecastError
from polecast.core.frame import Frame
from polecast.datasets.ground_search import (
    NEAR_M,
    ON_PLANE_M,
    Ground,
    face_the_same_way,
    find_ground,
    heights_m,
    plane_text,
)
from polecast.datasets.manifest import SensorInfo
from polecast.datasets.picture_frames import PictureFrames
from polecast.datasets.reader import Dataset

log = logging.getLogger(__name__)
_CLOUD_FRAMES = 4
_LABEL_FRAMES = 50
_LOWEST_MOUNT_M = 0.5  # a pose with less height and no tilt is only a driver's default
_ADVICE = (
    "Look at it with `polecast view`. Then set its ground_plane in dataset.json, with the basis "
    '"given".'
)


def fit_ground_plane(frames: Sequence[Frame]) -> np.ndarray | None:
    """Fit the ground to some frames of one sensor, and warn if it is in doubt.

    Returns:
        (a, b, c, d) in the sensor's frame, with ax + by + cz + d as the height above the ground.
    """
    ground = _fit_ground(frames, trusts_pose=True)
    if ground.doubt:
        warn_of_doubt(f"{frames[0].unit}/{frames[0].sensor}", ground.doubt)
    return ground.plane


def warn_of_doubt(sensor: str, doubt: str) -> None:
    log.warning("%s: its ground is in doubt, since %s. %s", sensor, doubt, _ADVICE)


def ground_plane(dataset: Dataset, sensor: str) -> np.ndarray | None:
    """Return the ground of one `unit/sensor`. A stored plane is taken without a look at a cloud."""
    stored = dataset.manifest.sensor(sensor).ground_plane
    return sensor_ground(dataset, sensor).plane if stored is None else _unit_plane(stored)


def sensor_ground(dataset: Dataset, sensor: str) -> Ground:
    """Return the ground of one `unit/sensor`, with any doubt that its clouds cast on it."""
    info = dataset.manifest.sensor(sensor)
    frames = dataset.select(sensor)
    if info.ground_plane is not None:
        stored = _unit_plane(info.ground_plane)
        if info.basis.get("ground_plane") != "estimated":
            return Ground(stored)
        return Ground(stored, _doubt_of_estimate(stored, _samples(frames), info))
    given = None
    if dataset.manifest.scenario and info.world_from_sensor:
        given = np.array(info.world_from_sensor[2])
        if is_bare_plane(dataset):
            return Ground(given)
    if info.type == "camera":
        has_pose = info.world_from_sensor is not None
        return Ground(_ground_under_camera(PictureFrames(frames), has_pose))
    samples = _samples(frames)
    fitted = _fit_ground(samples, trusts_pose=not info.has_local_pose)
    if given is None:
        return fitted
    # The world's z = 0 is exact where it is the ground, but a mesh's may lie elsewhere.
    if fitted.plane is None or _count_on(given, samples) > 0.7 * _count_on(fitted.plane, samples):
        return Ground(given)
    return fitted


def _unit_plane(row: Sequence[float]) -> np.ndarray:
    """A plane that was typed in may be rounded, or have any scale."""
    return np.array(row) / np.linalg.norm(row[:3])


def _samples(frames: Dataset) -> list[Frame]:
    samples = []
    for index in range(0, len(frames), len(frames) // _CLOUD_FRAMES + 1):
        # A frame that cannot be read is reported by whatever needs that frame itself.
        with contextlib.suppress(PolecastError):
            samples.append(frames[index])
    return samples


def _count_on(plane: np.ndarray, frames: Sequence[Frame]) -> int:
    is_on = (np.abs(heights_m(frame.xyz_m, plane)) < 2 * ON_PLANE_M for frame in frames)
    return sum(int(mask.sum()) for mask in is_on)


def _doubt_of_estimate(stored: np.ndarray, samples: list[Frame], info: SensorInfo) -> str | None:
    """An import's estimate may have been in doubt, and earlier releases could store a wall."""
    fitted = _fit_ground(samples, trusts_pose=not info.has_local_pose)
    if fitted.plane is None or face_the_same_way(fitted.plane, stored):
        return fitted.doubt
    return f"the plane {plane_text(fitted.plane)} looks more like the ground"


def _fit_ground(frames: Sequence[Frame], *, trusts_pose: bool) -> Ground:
    up = None
    if frames and trusts_pose and shows_gravity(frames[0].world_from_sensor):
        up = frames[0].world_from_sensor[2, :3]
    # Boxes that have only a heading fit as well under a sensor that hangs upside down.
    box_ups = [frame.labels.rotations()[:, :, 2] for frame in frames if frame.labels]
    axis = np.concatenate(box_ups).mean(axis=0) if box_ups else None
    ground = find_ground([frame.xyz_m for frame in frames], up=up, axis=axis)
    if up is None or ground.plane is None or ground.doubt or face_the_same_way(ground.plane, up):
        return ground
    apart_deg = np.degrees(np.arccos(np.clip(ground.plane[:3] @ up, -1, 1)))
    return Ground(ground.plane, f"it is tilted by {apart_deg:.0f} degrees in the world of the pose")


def shows_gravity(world_from_sensor: np.ndarray) -> bool:
    """Whether a pose says which way is up, and is not the identity or a link within the unit."""
    is_tilted = world_from_sensor[2, 2] < np.cos(np.radians(1))
    return bool(is_tilted or abs(world_from_sensor[2, 3]) > _LOWEST_MOUNT_M)


def _ground_under_camera(frames: Dataset, has_pose: bool) -> np.ndarray | None:
    """Return the plane that the labels stand on; or else the world's z = 0, if that is near."""
    indices = range(0, len(frames), len(frames) // _LABEL_FRAMES + 1)
    if labels := list(filter(None, map(frames.labels, indices))):
        ups = np.concatenate([boxes.rotations()[:, :, 2] for boxes in labels])
        half_heights_m = np.concatenate([boxes.size_m[:, 2:] / 2 for boxes in labels])
        feet_m = np.concatenate([boxes.centre_m for boxes in labels]) - ups * half_heights_m
        up = ups.sum(axis=0) / np.linalg.norm(ups.sum(axis=0))
        return np.append(up, -np.median(feet_m @ up))
    if has_pose and len(frames) and 0 < (plane := frames.world_from_sensor(0)[2])[3] < NEAR_M:
        return plane
    return None


def is_simulated(dataset: Dataset) -> bool:
    return "sha256" in dataset.manifest.origin  # of the scenario's files


def is_bare_plane(dataset: Dataset) -> bool:
    """Whether we simulated the dataset, on a ground that is known to be the plane z = 0."""
    site = (dataset.manifest.scenario or {}).get("site", {})
    is_flat = site.get("terrain", "flat") == "flat" and site.get("layout") != "random"
    return is_simulated(dataset) and is_flat and bool(site.get("ground")) and not site.get("meshes")
