"""A camera for mounting studies: a thinned grid of its pixels, which `count_clip` can count."""

import math

from polecast.scenarios.schema import Weather
from polecast.scenarios.units import Camera, Lidar, Unit
from polecast.sensors.background import cast_background
from polecast.sensors.camera.painter import pixel_rays
from polecast.sensors.echoes import response
from polecast.sensors.lidar import SimulatedLidar
from polecast.sensors.scene import SensorScene

MOST_RAYS = 250_000


class PixelCounter(SimulatedLidar):
    """Each ray stands for `weight` pixels. None is ever lost."""

    def __init__(self, stage: SensorScene, unit: Unit, camera: Camera) -> None:
        step = math.ceil(math.sqrt(camera.rays / MOST_RAYS))
        self.stage, self.unit, self.weight, self.sweep_s = stage, unit, step**2, 0.0
        settings = {"name": camera.name, "height_m": camera.height_m, "range_m": camera.range_m}
        self.sensor = Lidar.model_validate(settings | {"model": "uniform", "ideal": True})
        self.response = response(self.sensor, self.sensor.resolve_model(), Weather())
        self.world_from_sensor = unit.world_from_mount(camera)
        self.rays = pixel_rays(camera.lens(), step)
        scenes = stage.scenes(unit, camera)
        self.background_m = cast_background(
            scenes, self.world_from_sensor, self.rays.directions
        ).range_m
