"""Counts a camera's visible pixels for mounting studies, on a subsampled pixel grid."""

import functools
import math

import numpy as np

from polecast.core.geometry.lens import Lens
from polecast.scenarios.schema import Weather
from polecast.scenarios.sensors import Camera, Lidar
from polecast.scenarios.units import Unit
from polecast.sensors.background import cast_background
from polecast.sensors.camera.packets import directions_through
from polecast.sensors.echoes import response
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.rays import Rays, bare_rays
from polecast.sensors.scene import SensorScene

MOST_RAYS = 250_000


@functools.lru_cache(maxsize=4)
def _seeing_rays(lens: Lens, step: int) -> Rays:
    """Return the rays of every `step`-th pixel, without those outside the image circle."""
    directions = directions_through(lens, lens.pixel_grid(step).reshape(-1, 2))
    return bare_rays(directions[~np.isnan(directions[:, 0])])


class PixelCounter(SimulatedLidar):
    """A camera that is counted like an ideal LiDAR. Each ray stands for `weight` pixels."""

    def __init__(self, scene: SensorScene, unit: Unit, camera: Camera) -> None:
        step = math.ceil(math.sqrt(camera.rays / MOST_RAYS))
        self.scene, self.unit, self.weight, self.sweep_s = scene, unit, step**2, 0.0
        settings = {"name": camera.name, "height_m": camera.height_m, "range_m": camera.range_m}
        self.sensor = Lidar.model_validate(settings | {"model": "uniform", "ideal": True})
        self.response = response(self.sensor, self.sensor.resolve_model(), Weather())
        self.world_from_sensor = unit.world_from_mount(camera)
        self.rays = _seeing_rays(camera.lens(), step)
        scenes = scene.scenes(unit, camera)
        self.background_m = cast_background(
            scenes, self.world_from_sensor, self.rays.directions
        ).range_m
