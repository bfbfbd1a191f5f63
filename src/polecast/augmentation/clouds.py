"""Inserts actors into a real point cloud by casting the cloud's rays at them."""

from dataclasses import replace

import numpy as np

from polecast.core.frame import Frame
from polecast.core.geometry.boxes import Boxes
from polecast.core.points import count_returns
from polecast.scenarios.actors import Actors
from polecast.scenarios.schema import Weather
from polecast.scenarios.units import LidarModel
from polecast.sensors.echoes import echoes, physical_response
from polecast.sensors.foreground import ShapeCasters, occlude
from polecast.sensors.rays import bare_rays

# The real cloud supplies the rays, so this model has no beams. It sets the noise and the losses.
_RETURN_MODEL = LidarModel((), (), range_m=(0.3, 300), dark_range_m=300)
_LOST_SHARE = 0.005
_LEAST_TO_MATCH = 50


def insert_into_cloud(
    frame: Frame,
    origin_m: np.ndarray,
    actors: Actors,
    shapes: ShapeCasters,
    rng: np.random.Generator,
) -> Frame:
    """Return the frame with the actors inserted, and with their labels added.

    `actors` and the rays' `origin_m` are in the cloud's frame. Each return that an actor
    occludes is moved onto that actor.
    """
    real, xyz_m = frame.labels or Boxes.create(), frame.xyz_m
    if not len(xyz_m):
        return replace(
            frame,
            labels=Boxes.concatenate([real, replace(actors.boxes, points=np.zeros(len(actors)))]),
        )
    range_m = np.linalg.norm(xyz_m - origin_m, axis=1).clip(1e-6).astype(np.float32)
    rays = bare_rays((xyz_m - origin_m) / range_m[:, None])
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
    points, owner = frame.points.copy(), hits.actor[nearest[blocked]]
    moved_m = origin_m + rays.directions[blocked] * rng.normal(new_m, noise_m)[:, None]
    points["x"][blocked], points["y"][blocked], points["z"][blocked] = moved_m.T
    points["intensity"][blocked] = np.quantile(levels, (ranks + 0.5) / max(len(blocked), 1))
    if "instance" in (points.dtype.names or ()):
        points["instance"][blocked] = boxes.id[owner]
    returned = rng.random(len(blocked)) < chance

    left = (real.points - count_returns(real, xyz_m[blocked])).clip(0)
    real = replace(real, points=left, visibility=real.visibility * left / real.points.clip(1))
    returns = np.bincount(owner[returned], minlength=len(boxes)).astype(float)
    labels = Boxes.concatenate([real, replace(actors.boxes, points=returns, visibility=visibility)])
    return replace(frame, points=np.delete(points, blocked[~returned]), labels=labels)
