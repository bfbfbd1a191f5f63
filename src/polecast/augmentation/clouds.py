"""Inserts actors into a real point cloud by casting the sensor's rays at them."""

from dataclasses import replace

import numpy as np

from polecast.augmentation.recorded_site import RecordedLidar
from polecast.augmentation.scan_pattern import Scan, missed_rays
from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.points import count_returns
from polecast.scenarios.actors import Actors
from polecast.scenarios.schema import Weather
from polecast.scenarios.sensors import LidarModel
from polecast.sensors.echoes import echoes, physical_response
from polecast.sensors.foreground import ShapeCasters, occlude
from polecast.sensors.rays import bare_rays

# The real cloud supplies the rays, so this model has no beams. It sets the noise and the losses.
_RETURN_MODEL = LidarModel((), (), range_m=(0.3, 300), dark_range_m=300)
_LOST_SHARE = 0.005
_LEAST_TO_MATCH = 50


def insert_into_cloud(
    frame: Frame,
    lidar: RecordedLidar,
    actors: Actors,
    shapes: ShapeCasters,
    rng: np.random.Generator,
) -> Frame:
    """Return the frame with the actors inserted, and with their labels added.

    `actors` are in the cloud's frame. Each return that an actor occludes is moved onto that
    actor, and the rays that had no return and that meet an actor add points at the end.
    """
    real, xyz_m, origin_m = frame.labels or Boxes.create(), frame.xyz_m, lidar.origin_m
    if not len(xyz_m) or not len(actors):
        return replace(
            frame,
            labels=Boxes.concatenate([real, replace(actors.boxes, points=np.zeros(len(actors)))]),
        )
    range_m = np.linalg.norm(xyz_m - origin_m, axis=1).clip(1e-6).astype(np.float32)
    missed = _missed(frame, lidar, actors.boxes, shapes)
    rays = bare_rays(np.vstack([(xyz_m - origin_m) / range_m[:, None], missed.directions]))
    range_m = np.append(range_m, missed.range_m).astype(np.float32)
    sensor = physical_response(_RETURN_MODEL, Weather(), _LOST_SHARE)
    boxes = replace(actors.boxes, centre_m=actors.boxes.centre_m - origin_m)
    hits = shapes.cast(rays, boxes, actors.shape, actors.colour)
    nearest, visibility = occlude(hits, range_m, len(boxes), sensor.reach_m)
    blocked = np.flatnonzero(nearest >= 0)
    new_m, noise_m, intensity, chance = echoes(hits.surfaces, sensor)[nearest[blocked]].T

    # Returns keep their order of brightness, and take the levels that real road users have here.
    levels = frame.points["intensity"][real.contains(xyz_m).any(axis=0)]
    levels = levels if len(levels) >= _LEAST_TO_MATCH else frame.points["intensity"]
    ranks = np.argsort(np.argsort(intensity * rng.lognormal(0, 0.1, len(blocked))))
    points = np.concatenate([frame.points, _blank_points(missed, frame.points.dtype)])
    owner = hits.actor[nearest[blocked]]
    moved_m = origin_m + rays.directions[blocked] * rng.normal(new_m, noise_m)[:, None]
    points["x"][blocked], points["y"][blocked], points["z"][blocked] = moved_m.T
    points["intensity"][blocked] = np.quantile(levels, (ranks + 0.5) / max(len(blocked), 1))
    if "instance" in (points.dtype.names or ()):
        points["instance"][blocked] = boxes.id[owner]
    returned = rng.random(len(blocked)) < chance

    left = (real.points - count_returns(real, xyz_m[blocked[blocked < len(xyz_m)]])).clip(0)
    real = replace(real, points=left, visibility=real.visibility * left / real.points.clip(1))
    returns = np.bincount(owner[returned], minlength=len(boxes)).astype(float)
    labels = Boxes.concatenate([real, replace(actors.boxes, points=returns, visibility=visibility)])
    is_kept = np.arange(len(points)) < len(xyz_m)
    is_kept[blocked] = returned
    return replace(frame, points=points[is_kept], labels=labels)


def _missed(frame: Frame, lidar: RecordedLidar, new: Boxes, shapes: ShapeCasters) -> Scan:
    """Return the rays with no return, each with the range up to which it is thought to be free."""
    offsets_m, radius_m = new.centre_m - lidar.origin_m, np.linalg.norm(new.size_m, axis=1) / 2
    outside_m2 = (offsets_m**2).sum(axis=1) - radius_m**2
    least_m = np.where(outside_m2 > 0, np.sqrt(np.abs(outside_m2)), -np.inf)

    def towards_new(scan: Scan) -> Scan:
        """Keep the rays that meet a sphere around one of the new boxes."""
        return scan[(np.einsum("ri,bi->rb", scan.directions, offsets_m) > least_m).any(axis=1)]

    missed = missed_rays(Scan.from_points(frame.points, lidar.origin_m), lidar.scans, towards_new)
    free_m = np.minimum(missed.range_m, lidar.reach_m)
    if frame.labels and len(missed):  # dark paint and glass stop a ray, though they return nothing
        boxes = replace(frame.labels, centre_m=frame.labels.centre_m - lidar.origin_m)
        shape, colour = np.full(len(boxes), "box"), np.zeros((len(boxes), 3), np.uint8)
        hits = shapes.cast(bare_rays(missed.directions), boxes, shape, colour)
        np.minimum.at(free_m, hits.ray, hits.surfaces.range_m)
    return replace(missed, range_m=free_m)


def _blank_points(missed: Scan, dtype: np.dtype) -> np.ndarray:
    points = np.zeros(len(missed), dtype)
    for name, values in (("ring", missed.ring), ("time", missed.time_s), ("return_number", 1)):
        if name in (dtype.names or ()):
            points[name] = values
    return points
